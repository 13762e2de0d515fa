"""Demand as a route file, or as tazRelations."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.errors import some, warn
from unsim_torch._core.files import FilePath
from unsim_torch.io._parse.xml import Element, is_xml
from unsim_torch.io._trips import layout_of
from unsim_torch.io.demand import zone_volumes
from unsim_torch.io.sumo._additional import Additional
from unsim_torch.io.sumo._config import Files, distinct, is_config, listed, read_config
from unsim_torch.io.sumo._output import time_text, without_scale, write_xml
from unsim_torch.io.sumo._source import source_of
from unsim_torch.io.sumo.data import start_of
from unsim_torch.io.sumo.demand import RATES, ZONES, DemandFile, _is_random, _rate
from unsim_torch.io.sumo.shares import Piece, rounded, share_out
from unsim_torch.io.sumo.terminals import route_edges
from unsim_torch.io.sumo.vehicles import DEFAULT_TYPE
from unsim_torch.scenario import Scenario

# By default SUMO inserts every vehicle at rest in one lane, at a rate far below capacity.
_ENTRY = {"departLane": "best", "departSpeed": "max"}
_TIMING = {"depart", "begin", "end", "number", *RATES}
_PLACES = {"from", "to", *ZONES, "fromJunction", "toJunction"}
_WAYS = {"route", "reroute", "viaJunctions", "viaXY", "viaLonLat"}
_NOT_IN_ID = re.compile(r"[\s|\\'\";,<>&]")


def write_sumo_demand(
    path: FilePath,
    scenario: Scenario,
    demand: Any = None,
    *,
    like: Files = None,
    route_demand: Any = None,
) -> None:
    """Write demand as a route file for SUMO. `write_sumo_config` writes a run with it.

    It has whole vehicles, sorted by departure. Rounding keeps the total, each pair's total to
    within one vehicle, and the links' totals in each period as well as it can. The numbers are
    final: they include SUMO's `scale` and that of the vehicle types.

    Args:
        path: The file to write. A name that ends in .gz is gzipped.
        scenario: A scenario from `read_sumo`.
        demand: (OD pairs, periods), veh/s, as an array or tensor. By default the scenario's.
            Each pair keeps its mix of routes and types, and SUMO routes the trips that have none.
        like: The .sumocfg or the demand files that the scenario was read from. Their ids, types,
            stops and other attributes are kept. Scheduled vehicles and what was not simulated
            stay as they are. The vehicles of the scenario's additional files are written too.
        route_demand: (routes, periods), veh/s, in place of `demand`. Every vehicle then carries
            the route that the scenario has for it.
    """
    by_route = route_demand is not None
    if by_route and demand is not None:
        raise ValueError("Give demand or route_demand, not both.")
    flows = (
        _checked_routes(scenario, route_demand) if by_route else checked_demand(scenario, demand)
    )
    start = start_of(scenario)
    file = _read_again(like, scenario, start)
    pieces, untouched = share_out(scenario, flows, file.entries, start, file.fleet, by_route)
    writer, due = _Writer(scenario, file, by_route), _departures(file, start)
    last = len(file.order)
    pieces.sort(key=lambda piece: piece.added)  # Originals come first, so they keep their ids.
    timed = [
        (p.begin, last if p.entry is None else file.order.get(p.entry.element, last), element)
        for p in pieces
        for element in [writer.element(p)]
    ]
    for element in sorted([*untouched, *file.others], key=file.order.__getitem__):
        timed += [(due[element], file.order[element], copy) for copy in writer.kept(element)]
    elements = [element for *_, element in sorted(timed, key=lambda item: item[:2])]
    definitions = [*map(without_scale, file.definitions), *writer.new_types.values()]
    write_xml(path, "routes", [*definitions, *elements])


def write_sumo_od(path: FilePath, scenario: Scenario, demand: Any = None) -> None:
    """Write demand as tazRelations between the zones that the scenario was read with.

    Each period is an interval, with whole vehicles. The arguments are as in `write_sumo_demand`.
    """
    layout, start = layout_of(scenario), start_of(scenario)
    if layout is None:
        raise ValueError("The scenario has no zones. Read it from files that have some.")
    volumes = zone_volumes(scenario, demand)
    zones = layout.zones
    if outside := [pair for pair in volumes if not zones.keys() >= set(pair)]:
        warn(f"{path}: left out the trips that are not between zones: {some(outside)}.")
        volumes = {pair: volumes[pair] for pair in volumes if zones.keys() >= set(pair)}
    intervals = [
        Element(
            "interval",
            {"id": DEFAULT_TYPE, "begin": time_text(start + a), "end": time_text(start + b)},
        )
        for a, b in itertools.pairwise(scenario.demand_times)
    ]
    counts = iter(rounded([volume for row in volumes.values() for volume in row]))
    for (origin, destination), interval in itertools.product(volumes, intervals):
        relation = {"from": origin, "to": str(destination), "count": str(next(counts))}
        interval.children.append(Element("tazRelation", relation))
    write_xml(path, "data", intervals)


def _checked_routes(scenario: Scenario, demand: Any) -> np.ndarray:
    flows = np.array(
        demand.detach().cpu().double().numpy() if hasattr(demand, "detach") else demand, float
    )
    shape = len(scenario.routes), len(scenario.demand_times) - 1
    if flows.shape != shape:
        raise ValueError(
            f"route_demand must have shape (routes, periods) = {shape}, got {flows.shape}."
        )
    for row, period in np.argwhere(~(np.isfinite(flows) & (flows >= 0))):
        raise ValueError(
            f"route_demand must be finite and not negative, got {flows[row, period]} for route "
            f"{row} in period {period}."
        )
    return flows


def _read_again(like: Files, scenario: Scenario, start: float) -> DemandFile:
    """The demand of `like`, with the additional files and options that the scenario had."""
    source = source_of(scenario)
    additional, scale, end = [*map(Path, source.additional)], source.scale, source.end
    routes: list[Path] = []
    for path in listed(like, map(Path, source.folders)):
        if str(path.resolve()) == source.config:
            routes += map(Path, source.routes)
        elif is_config(path):
            config = read_config(path)
            routes += config.routes
            additional += config.additional
            scale = config.number("scale", 1.0)
            end = end if source.folders else config.end
        elif is_xml(path):  # A CSV table has no attributes to keep.
            routes.append(path)
    additional = distinct(additional)
    routes = distinct([*additional, *routes])[len(additional) :]
    return DemandFile(routes, start, end, scale, Additional(additional))


def _departures(file: DemandFile, start: float) -> dict[Element, float]:
    """Each element's departure. One without a time, such as a triggered car, keeps its order."""
    due, latest = {}, start
    for element in file.order:
        key = "depart" if "depart" in element else "begin"
        if element.get(key).strip()[:1].isdigit():
            latest = element.number(key)
        elif element.get(key) in ("", "begin", "now"):
            latest = start
        due[element] = latest
    return due


class _Ids:
    """Hands out each id once: first as it is, then with a number."""

    def __init__(self, present: Iterable[str]) -> None:
        self._taken = set(present)
        self._uses: dict[str, int] = defaultdict(int)

    def next(self, name: str, own: bool) -> str:
        while True:
            self._uses[name] += 1
            found = name if self._uses[name] == 1 else f"{name}#{self._uses[name]}"
            if found not in self._taken or (own and found == name):
                self._taken.add(found)
                return found


class _Writer:
    """Makes the elements of a route file.

    Attributes:
        new_types: Types for new vehicles that copy no element, on routes that cars may not drive.
    """

    def __init__(self, scenario: Scenario, file: DemandFile, by_route: bool) -> None:
        self.new_types: dict[str, Element] = {}
        self._file, self._by_route = file, by_route
        self._routes, self._source = scenario.routes, source_of(scenario)
        self._ids = _Ids(element.get("id") for element in file.order)
        self._owed: dict[str, float] = defaultdict(lambda: 0.5)

    def element(self, piece: Piece) -> Element:
        row, _, kind, _ = piece.claim
        edges = () if row is None else route_edges(self._routes[row].links)
        source = None if piece.entry is None else piece.entry.element
        if source is None or source.tag == "tazRelation":
            element = self._new_flow(piece, source, edges)
        else:
            name = source.get("id", "trip") + "_more" * piece.added
            attributes = source.attributes | {"id": self._ids.next(name, not piece.added)}
            element = Element(source.tag, attributes, children=source.children)
            element.attributes |= {"type": kind} if kind else {}
            if row is not None:
                self._direct(element, piece, edges)
        self._time(element, piece)
        return element

    def kept(self, element: Element) -> Iterator[Element]:
        """An element that was not simulated, as often as SUMO would load it."""
        attributes = dict(element.attributes)
        if element.tag == "tazRelation":
            return
        if not self._source.has_zones and element.tag in ("flow", "trip", "vehicle"):
            routed = "route" in element or element.all("route", "routeDistribution")
            for zone, edge in zip(ZONES, ("from", "to"), strict=True):
                if attributes.pop(zone, None) and not (routed or edge in element):
                    return  # The element needs zones that SUMO does not load.
        scale = self._file.scale_of(element)
        if scale == 1 or not ("depart" in element or element.tag.lower().endswith("flow")):
            yield replace(element, attributes=attributes)
        elif "depart" in element:
            self._owed[element.tag] += scale
            copies, self._owed[element.tag] = divmod(self._owed[element.tag], 1)
            for _ in range(int(copies)):
                name = self._ids.next(element.get("id"), own=True)
                yield replace(element, attributes=attributes | {"id": name})
        elif scale:
            yield replace(element, attributes=_scaled_flow(element, attributes, scale))

    def _new_flow(self, piece: Piece, relation: Element | None, edges: tuple[str, ...]) -> Element:
        ends = piece.edges if relation is None else (relation.get("from"), relation.get("to"))
        element = Element(
            "flow", {"id": self._ids.next(_NOT_IN_ID.sub("_", "-".join(ends)), False)}
        )
        if vehicle_class := self._source.classes.get(edges):
            if vehicle_class not in self.new_types:
                kind = {"id": self._ids.next(vehicle_class, False), "vClass": vehicle_class}
                self.new_types[vehicle_class] = Element("vType", kind)
            element.attributes["type"] = self.new_types[vehicle_class].get("id")
        if self._by_route and edges:
            element.children = [Element("route", {"edges": " ".join(edges)})]
        else:
            element.attributes |= dict(zip(("from", "to"), piece.edges, strict=True))
        element.attributes |= _ENTRY
        return element

    def _direct(self, element: Element, piece: Piece, edges: tuple[str, ...]) -> None:
        """Say where the vehicles go: by their route, or by their first and last edge."""
        assert piece.entry is not None
        routes, given = piece.entry.routes, piece.claim.given
        fixed = self._by_route and edges and not (piece.entry.scheduled and len(routes) > 1)
        dropped, route = set(ZONES), None
        if given is not None and len(routes) > 1:
            route = routes[given].element
            kept = {k: v for k, v in route.attributes.items() if k not in ("id", "probability")}
            route = replace(route, attributes=kept)
        elif given is None and fixed:
            stops = routes[0].element.children if len(routes) == 1 else []
            route = Element("route", {"edges": " ".join(edges)}, children=stops)
            dropped |= {"departEdge", "arrivalEdge"}
        elif not routes:
            places = piece.entry.origin, piece.entry.destination
            for key, place, edge in zip(("from", "to"), places, piece.edges, strict=True):
                if not place.edge:
                    element.attributes[key] = edge
                    dropped.add(f"{key}Junction")
        if route is not None:
            dropped |= _PLACES | _WAYS
            rest = [c for c in element.children if c.tag not in ("route", "routeDistribution")]
            element.children = [route, *rest]
            element.tag = "vehicle" if element.tag == "trip" else element.tag
        dropped |= {"reroute"} if fixed else set()
        element.attributes = {k: v for k, v in element.attributes.items() if k not in dropped}

    def _time(self, element: Element, piece: Piece) -> None:
        if piece.single:
            element.attributes |= {"depart": time_text(piece.begin)} if piece.added else {}
            return
        span = {"begin": time_text(piece.begin), "end": time_text(piece.end)}
        timetabled = piece.entry is not None and piece.entry.scheduled
        if piece.intact and (timetabled or not _is_counted(element, piece.end - piece.begin)):
            # State the times that would default to SUMO's begin and end, which may change.
            open_ended = "end" not in element and not any(key in element for key in RATES)
            element.attributes.setdefault("begin", span["begin"])
            element.attributes |= {"end": span["end"]} if open_ended else {}
            return
        kept = {k: v for k, v in element.attributes.items() if k not in _TIMING}
        element.attributes = kept | span | {"number": f"{piece.volume:.0f}"}


def _is_counted(flow: Element, length: float) -> bool:
    """Does a number in place of the flow's rate give the same departures?"""
    if _is_random(flow) or "number" in flow or "end" not in flow:
        return False
    mean = (_rate(flow) or 0.0) * length
    return mean > 0 and math.isclose(mean, round(mean))


def _scaled_flow(flow: Element, attributes: dict[str, str], scale: float) -> dict[str, str]:
    if "number" in flow:
        attributes["number"] = str(math.floor(flow.number("number") * scale + 0.5))
    for key in ("personsPerHour", "containersPerHour"):
        if key in flow:
            attributes[key] = repr(flow.number(key) * scale)
    if rate := _rate(flow):
        attributes = {name: text for name, text in attributes.items() if name not in RATES}
        period = math.ceil(1000 / (rate * scale) - 1e-6) / 1000  # SUMO counts milliseconds
        attributes["period"] = f"exp({rate * scale!r})" if _is_random(flow) else repr(period)
    return attributes
