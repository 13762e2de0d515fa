"""A table of closures and other changes to links, as inputs of a layer."""

import math
from typing import Any, NamedTuple

import numpy as np

from unsim_torch._core.errors import some
from unsim_torch.io._intervals import clock_of
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.table import Table
from unsim_torch.io._parse.times import END, read_timing
from unsim_torch.io._parse.units import HOUR
from unsim_torch.scenario import Scenario

_LINK = "link_id link edge_id edge"
_TIMES = "start start_time start_s begin from_time", f"{END} end_s"
# Each kind of change, with its column and the size of that column's unit.
_KINDS = {
    "capacity": ("capacity_vph capacity_veh_h", 1 / HOUR),
    "capacity_factor": ("capacity_factor", 1.0),
    "speed": ("speed_kph speed_kmh", 1000 / HOUR),
    "toll": ("toll_s", 1.0),
}
# These column names are refused, because network files use them for values per lane, in other units
# or in money. Each maps to the column to use instead.
_VAGUE = {
    "capacity": "capacity_vph, for all lanes together",
    "speed free_speed free_flow_speed speed_mph": "speed_kph",
    "toll": "toll_s, in seconds of travel time",
}
_CLOSED = "closed close closure"
_ON_STEP = 1e-6


class Change(NamedTuple):
    """A change of one `kind`: "capacity" (veh/s, 0 if closed), "speed" (m/s) or "toll" (s)."""

    link: str
    kind: str
    value: float
    first: int  # step
    end: int
    where: str


def read_changes(source: Any, scenario: Scenario) -> list[Change]:
    """Read link_id, optional start and end, and the columns that say what changes."""
    table = Table(source, [_LINK], "changes")
    table.require_rows()
    for column, cure in _VAGUE.items():
        if any(table.text(column)):
            raise ValueError(
                f"{table.name}: the column {table.title(column)!r} is not read, since its unit may "
                f"differ. Give the values as {cure}."
            )
    links, closed = table.names(_LINK, "link", scenario.links), table.flags(_CLOSED, False)
    values = {kind: table.numbers(x, signed=kind == "toll") * u for kind, (x, u) in _KINDS.items()}
    spans = _spans(table, scenario)
    omissions, changes = Omissions(), []
    omissions.add_fields("the columns", table.unread(), "reason|street")
    for row, link in enumerate(links):
        given = {kind: x[row] for kind, x in values.items() if not math.isnan(x[row])}
        if closed[row] + len(given.keys() & {"capacity", "capacity_factor"}) > 1:
            raise table.error(row, "give only one of closed, capacity_vph and capacity_factor.")
        if "capacity_factor" in given or closed[row]:
            given["capacity"] = given.pop("capacity_factor", 0) * scenario.link(link).capacity
        if not given:
            unread = f" These are not read: {some(table.unread())}." if table.unread() else ""
            raise table.error(
                row,
                f"link {link!r} has no change. Fill in one of the columns closed, capacity_vph, "
                f"capacity_factor, speed_kph and toll_s, or remove the row.{unread}",
            )
        if given.get("speed") == 0:
            raise table.error(row, "a speed must be positive. Use the column closed instead.")
        changes += [Change(link, *x, *spans[row], table.where(row)) for x in given.items()]
    _refuse_overlaps(changes)
    omissions.warn(table.name)
    return changes


def changed_inputs(scenario: Scenario, changes: list[Change]) -> dict[str, np.ndarray]:
    """Arguments of the layer, for the kinds of change that occur. Speeds are (links, K) too."""
    period = math.gcd(scenario.steps, *(step for x in changes for step in (x.first, x.end)))
    links = [scenario.link(name) for name in scenario.links]

    def own(field: str) -> np.ndarray:
        values = np.array([getattr(link, field) for link in links], dtype=float)[:, None]
        return np.nan_to_num(values, nan=np.inf)

    def schedule(kind: str, field: str) -> np.ndarray:
        values = own(field).repeat(scenario.steps // period, 1)
        for x in (x for x in changes if x.kind == kind):
            values[scenario.link_index(x.link), x.first // period : x.end // period] = x.value
        return values[:, :1] if (values == values[:, :1]).all() else values

    kinds, inputs = {x.kind for x in changes}, {}
    if "toll" in kinds:
        inputs["toll"] = schedule("toll", "toll")
    if "speed" in kinds:
        inputs["free_flow_speed"] = speed = schedule("speed", "free_flow_speed")
        most = speed.min(1) * own("jam_density")[:, 0]
        for x in (x for x in changes if x.kind == "speed"):
            if (capacity := scenario.link(x.link).capacity) >= most[scenario.link_index(x.link)]:
                least = capacity / scenario.link(x.link).jam_density * HOUR / 1000
                raise ValueError(
                    f"{x.where}: link {x.link!r} cannot carry its capacity at {least:.3g} km/h or "
                    "less. Give a higher speed, and lower the capacity to slow it further."
                )
    if "capacity" in kinds:
        rates = schedule("capacity", "capacity")
        # A change of capacity stands for a change of lanes, so jam density scales with the highest
        # capacity. Lower capacities in other periods are limits at the link's ends.
        widest = rates.max(1, keepdims=True)
        widest = np.where(widest > 0, widest, own("capacity"))
        limit = np.where(rates < widest, rates, np.inf)
        inputs["capacity"] = widest[:, 0]
        inputs["jam_density"] = (own("jam_density") * widest / own("capacity"))[:, 0]
        inputs["inflow_capacity"] = np.minimum(limit, own("inflow_capacity"))
        # Vehicles that are on a link when it closes may still leave it.
        at_exit = np.where(limit > 0, limit, np.inf)
        inputs["outflow_capacity"] = np.minimum(at_exit, own("outflow_capacity"))
    return inputs


def _spans(table: Table, scenario: Scenario) -> list[tuple[int, int]]:
    """Each row's first and end step. An empty start or end is that of the run."""
    times = [np.zeros(len(table)), np.full(len(table), np.inf)]
    clock = clock_of(scenario, None, None, None)._replace(one_run=True, instants=True)
    # The rows are too few to infer a time format from, so a plain number is always in seconds.
    table.in_seconds = True
    for column, seconds in zip(_TIMES, times, strict=True):
        if rows := [row for row, cell in enumerate(table.text(column)) if cell]:
            part = table.part(rows)
            has_clock = any(":" in cell for cell in part.text(column))
            own = clock._replace(start_time="00:00") if clock.start_time is None else clock
            timing = read_timing(part, column, None, own if has_clock else clock)
            seconds[rows] = timing.start
    for row, (start, end) in enumerate(zip(*times, strict=True)):
        if end <= start:
            raise table.error(row, "end must be after start.")
        if end <= 0 or start >= scenario.duration:
            raise table.error(
                row,
                f"its time lies outside the run of {scenario.duration:g} s. Give seconds from the "
                "start, or pass start_time to place clock times.",
            )
    first = np.floor(times[0] / scenario.dt + _ON_STEP).clip(0, scenario.steps - 1)
    end = np.ceil(times[1] / scenario.dt - _ON_STEP).clip(first + 1, scenario.steps)
    return list(zip(first.astype(int).tolist(), end.astype(int).tolist(), strict=True))


def _refuse_overlaps(changes: list[Change]) -> None:
    last: dict[tuple[str, str], Change] = {}
    for change in sorted(changes, key=lambda x: x.first):
        if (before := last.get(change[:2])) and before.end > change.first:
            raise ValueError(
                f"{change.where}: the {change.kind} of link {change.link!r} is also changed at "
                f"that time by {before.where}. Give the two rows times that fall in other steps."
            )
        last[change[:2]] = change
