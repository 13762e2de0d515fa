"""SUMO's measurements as the tables that the readers of observations take."""

from collections.abc import Iterator

from unsim_torch._core.files import FilePath
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.clock import ClockTime, clock_time
from unsim_torch.io._parse.table import Rows
from unsim_torch.io._parse.xml import Element, read_elements
from unsim_torch.io._trips import layout_of
from unsim_torch.io.sumo.terminals import END, START, terminal_edges
from unsim_torch.scenario import Scenario

# The attributes that add up to a count. An edge uses the first entry whose attribute it has.
_COUNTS = (
    ("entering", ("entered", "departed")),
    ("leaving", ("left", "arrived")),
    ("entering", ("count",)),
)
_FOREIGN = "edges that the scenario lacks"


def start_of(scenario: Scenario, start_time: ClockTime | None = None) -> float:
    """The time on SUMO's clock at which the simulation starts."""
    if start_time is not None:
        return clock_time("start_time", start_time)[1]
    layout = layout_of(scenario)
    return (layout and layout.start_time) or 0.0


def count_rows(path: FilePath, scenario: Scenario, start_time: ClockTime | None) -> Rows:
    """The counts of an edgeData or edgeRelation file."""
    rows = Rows(str(path), ["link_id", "counted", "inlink", "outlink", "start", "end", "count"])
    links, omissions = set(scenario.links), Omissions()
    for element, span in _measured(path, start_of(scenario, start_time)):
        if element.tag == "edgeRelation" and "count" in element:
            edges = [element.text("from"), element.text("to")]
            place, count = ["", "", *edges], element.number("count")
        elif element.tag == "edge" and (found := _count(element)):
            edges = [element.text("id")]
            place, count = [*edges, found[0], "", ""], found[1]
        else:
            if element.tag != "edge":
                omissions.add("elements that are no count of an edge or a turn", element.tag)
            continue
        if links.issuperset(edges):
            rows.add(element.line, *place, *span, count)
        elif count:
            omissions.add(_FOREIGN, " to ".join(edges))
    return _filled(rows, omissions, "<edge> with entered, left or count, or <edgeRelation>")


def speed_rows(path: FilePath, scenario: Scenario, start_time: ClockTime | None) -> Rows:
    """The speeds of an edgeData file. Lanes are weighted by the time spent on them."""
    rows = Rows(str(path), ["link_id", "start", "end", "speed_mps"])
    links, omissions = set(scenario.links), Omissions()
    for element, span in _measured(path, start_of(scenario, start_time)):
        parts = [part for part in element.all("lane") or [element] if "speed" in part]
        parts = [part for part in parts if part.get("speed") not in ("-1", "-1.00")]  # no vehicle
        weights = [part.number("sampledSeconds", 1.0) for part in parts]
        if element.tag != "edge" or not sum(weights):
            continue
        if element.text("id") in links:
            total = sum(w * part.number("speed") for w, part in zip(weights, parts, strict=True))
            rows.add(element.line, element.get("id"), *span, total / sum(weights))
        else:
            omissions.add(_FOREIGN, element.get("id"))
    return _filled(rows, omissions, "<edge> with a speed")


def probe_rows(path: FilePath, scenario: Scenario, start_time: ClockTime | None) -> Rows:
    """The trips of a tripinfo file, timed from when they wanted to depart."""
    rows = Rows(str(path), ["origin", "destination", "depart", "travel_time"])
    start, omissions = start_of(scenario, start_time), Omissions()
    origins, destinations = (
        {edge: node for node, edge in terminal_edges(scenario, side).items()}
        for side in (START, END)
    )
    for trip in read_elements(path):
        if trip.tag != "tripinfo":
            continue
        first, last = (trip.get(key).rpartition("_")[0] for key in ("departLane", "arrivalLane"))
        if (
            not last
            or trip.get("arrival").startswith("-")
            or trip.get("vaporized") not in ("", "0")
        ):
            omissions.add("unfinished trips", trip.get("id"))
        elif first not in origins or last not in destinations:
            omissions.add("trips between edges that the demand does not have", trip.get("id"))
        else:
            wait = trip.number("departDelay", 0.0)
            depart, time = round(trip.number("depart") - wait, 3), trip.number("duration") + wait
            rows.add(trip.line, origins[first], destinations[last], depart - start, time)
    return _filled(rows, omissions, "finished <tripinfo>")


def _measured(path: FilePath, start: float) -> Iterator[tuple[Element, tuple[float, float]]]:
    """Each measurement, with its interval on the simulation's clock."""
    for interval in read_elements(path):
        if interval.tag == "interval":
            span = interval.number("begin") - start, interval.number("end") - start
            # The ids of the edges within junctions start with a colon.
            yield from ((e, span) for e in interval.children if not e.get("id").startswith(":"))


def _count(edge: Element) -> tuple[str, float] | None:
    parts = edge.all("lane") or [edge]
    for side, names in _COUNTS:
        if any(names[0] in part for part in parts):
            return side, sum(part.number(name, 0.0) for part in parts for name in names)
    return None


def _filled(rows: Rows, omissions: Omissions, wanted: str) -> Rows:
    omissions.warn(rows.name)
    if not rows.cells:
        raise ValueError(
            f"{rows.name} has no {wanted} on the scenario's links. Counts and speeds come from "
            "edgeData or induction loops, and trips from tripinfo."
        )
    return rows
