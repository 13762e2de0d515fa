"""Demand files as trips between places: flows, trips, routed vehicles and tazRelations."""

import math
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from unsim_torch._core.errors import unknown, warn
from unsim_torch._core.files import FilePath
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.clock import DAY
from unsim_torch.io._parse.units import HOUR
from unsim_torch.io._parse.xml import Element
from unsim_torch.io._trips import periods_of
from unsim_torch.io.demand import demand_table, read_trips, report_omissions
from unsim_torch.io.sumo import _unused
from unsim_torch.io.sumo._additional import (
    DEFINITIONS,
    STOPPING_PLACES,
    VEHICLES,
    Additional,
    edge_of,
)
from unsim_torch.io.sumo._config import Files, listed, with_includes
from unsim_torch.io.sumo._given import Given, GivenRoutes
from unsim_torch.io.sumo.vehicles import DEFAULT_TYPE, ROAD_CLASSES, Fleet
from unsim_torch.scenario import Scenario

RATES = ("vehsPerHour", "perHour", "period", "probability")
ZONES = ("fromTaz", "toTaz")
_UNTIMED = ("triggered", "containerTriggered", "split")
_COORDINATES = {"fromXY", "toXY", "fromLonLat", "toLonLat"}
_PUBLIC = {"bus", "coach"}
_RANDOM_PERIOD = re.compile(r"exp\((.*)\)")


class Place(NamedTuple):
    """Where a trip starts or ends: an edge, a zone, or an edge of a zone. "" is not given.

    As in SUMO, a junction is a zone of its own name.
    """

    edge: str
    zone: str


class Entry(NamedTuple):
    """`volume` vehicles from `begin` to `end` on SUMO's clock. For one vehicle the two are equal.

    Attributes:
        via: The places that a trip without a route passes.
        routes: Its given routes.
        scale: SUMO's factor on the number that the element states. `volume` includes it.
        scheduled: Whether the vehicles run to a timetable.
    """

    element: Element
    origin: Place
    destination: Place
    begin: float
    end: float
    volume: float
    via: tuple[Place, ...] = ()
    routes: tuple[Given, ...] = ()
    scale: float = 1.0
    scheduled: bool = False


class DemandFile:
    """What route files or files of tazRelations hold.

    Args:
        path: The files.
        start: The time at which a flow without `begin` begins.
        end: The time at which a flow without `end` ends. By default it lasts a day.
        scale: SUMO's option of that name.
        additional: The additional files, whose types, routes, stops and vehicles come first.

    Attributes:
        entries: The trips that can be simulated.
        definitions: The vehicle types and routes in `path`, in their order.
        others: All other elements, such as persons and cyclists.
        order: The position of each element in the files.
    """

    def __init__(
        self,
        path: Files,
        start: float,
        end: float | None = None,
        scale: float = 1.0,
        additional: Additional | None = None,
        omissions: Omissions | None = None,
    ) -> None:
        self.entries: list[Entry] = []
        self.definitions: list[Element] = []
        self.others: list[Element] = []
        self.order: dict[Element, int] = {}
        self.fleet, self.omissions = Fleet(), omissions or Omissions()
        self._start, self._end, self._scale = start, end, scale
        self._routes, self._types = GivenRoutes(), set[str]()
        additional = additional or Additional()
        self._stops = additional.stops
        self._read(additional.traffic)
        self.definitions.clear()
        files = listed(path)
        for file in files:
            first = len(self.entries)
            self._read(with_includes(file))
            self._note_order(self.entries[first:])
        if files and not self.entries:
            names = ", ".join(map(str, files))
            self.omissions.warn(names)
            raise ValueError(
                f"{names} has no flow, trip, vehicle or tazRelation of cars between edges or "
                "zones. Give a route file or a file of tazRelations."
            )

    def time(self, element: Element, key: str) -> float:
        return self._start if element.get(key) in ("begin", "now") else element.number(key)

    def scale_of(self, element: Element) -> float:
        """The factor by which SUMO multiplies a vehicle, a person or a flow of them."""
        kind = element.get("type", DEFAULT_TYPE if element.tag in VEHICLES else "")
        return self._scale * self.fleet.scale(kind)

    def _read(self, elements: Iterable[Element]) -> None:
        for element in elements:
            if element.tag != "interval":
                self._add(element)
                continue
            span = {key: element.get(key) for key in ("begin", "end") if key in element}
            for child in element.children:
                counted = "number" in child and any(key in child for key in RATES)
                for key in span.keys() - child.attributes.keys() - ({"end"} if counted else set()):
                    child.attributes[key] = span[key]
                self._add(child)

    def _add(self, element: Element) -> None:
        name = element.get("id", element.tag)
        self.order[element] = len(self.order)
        if element.tag in DEFINITIONS:
            self.definitions.append(element)
            (self.fleet if element.tag.startswith("vType") else self._routes).add(element)
        elif element.tag == "tazRelation":
            ends = (Place("", element.text(key).strip()) for key in ("from", "to"))
            span, count = self._span(element, None), self._scale * element.number("count")
            self.entries.append(Entry(element, next(ends), next(ends), *span, count))
        elif element.tag not in VEHICLES:
            self._leave(element, f"<{element.tag}> elements", name)
        elif not self.fleet.drives(element.get("type", DEFAULT_TYPE)):
            self._leave(element, "vehicles of classes that use no car lane", name)
        elif element.get("depart", element.get("begin")) in _UNTIMED:
            self._leave(element, "vehicles without a departure time", name)
        elif (entry := self._entry(element)) is None:
            self._leave(element, "trips that are not between edges, junctions or zones", name)
        else:
            self.entries.append(entry)

    def _leave(self, element: Element, what: str, name: str) -> None:
        self.others.append(element)
        self.omissions.add(what, name)

    def _entry(self, element: Element) -> Entry | None:
        routes = self._routes.of(element)
        stops = element.all("stop") + [s for route in routes for s in route.element.all("stop")]
        if routes:
            ends = routes[0].edges[0], routes[0].edges[-1]
            places = [Place(e, element.get(key)) for e, key in zip(ends, ZONES, strict=True)]
        elif not (places := self._places(element, stops)):
            return None
        kinds = self.fleet.members(element.get("type", DEFAULT_TYPE))
        self._note(element, kinds, stops)
        public = all(self.fleet.vehicle_class(kind) in _PUBLIC for kind in kinds)
        scheduled = bool(element.get("line") or (public and stops))
        begin, end, volume = self._departures(element)
        scale, via = self.scale_of(element), tuple(places[1:-1])
        return Entry(
            element,
            places[0],
            places[-1],
            begin,
            end,
            volume * scale,
            via,
            routes,
            scale,
            scheduled,
        )

    def _places(self, element: Element, stops: list[Element]) -> list[Place]:
        """The places that a trip visits. A trip without a destination ends at the last of them."""
        if not _COORDINATES.isdisjoint(element.attributes):
            return []
        first, last = (
            Place(
                element.get(key).strip(),
                (element.get(f"{key}Taz") or element.get(f"{key}Junction")).strip(),
            )
            for key in ("from", "to")
        )
        via = [Place(edge, "") for edge in element.get("via").split()]
        via = via or [Place("", junction) for junction in element.get("viaJunctions").split()]
        via = via or [Place(self._stop_edge(stop), "") for stop in stops]
        return [place for place in (first, *via, last) if any(place)]

    def _stop_edge(self, stop: Element) -> str:
        for kind in (kind for kind in STOPPING_PLACES if kind in stop):
            key = kind.replace("train", "bus"), stop.get(kind)
            if key in self._stops:
                return self._stops[key]
            if self._stops:
                raise stop.error(unknown(kind, key[1], (name for _, name in self._stops)))
            self.omissions.add("the way to stops that no additional file defines", key[1])
        edge = stop.get("edge").strip() or edge_of(stop.get("lane"))
        return "" if edge.startswith(":") else edge

    def _note(self, element: Element, kinds: Iterable[str], stops: list[Element]) -> None:
        _unused.note_trip(element, self.omissions)
        if stops:
            self.omissions.add("the time spent at stops", element.get("id"))
        for stop in stops:
            names = [name for name in ("jump", "speed", "lon", "x") if name in stop]
            self.omissions.add_all("attributes of stops", names)
        for kind in (kind for kind in kinds if kind not in self._types):
            self._types.add(kind)
            if self.fleet.vehicle_class(kind) in ROAD_CLASSES:
                _unused.note_type(self.fleet.definition(kind), self.omissions)
            else:
                self.omissions.add("vehicles of classes that use no car lane", kind)

    def _note_order(self, entries: list[Entry]) -> None:
        latest = 0.0
        for entry in (entry for entry in entries if entry.element.tag in VEHICLES):
            if entry.begin < latest and not entry.element.get("line"):
                what = "SUMO's skipping of vehicles that are not sorted by departure"
                self.omissions.add(what, entry.element.get("id"))
            elif not entry.element.get("line"):
                latest = entry.begin

    def _departures(self, element: Element) -> tuple[float, float, float]:
        if element.tag != "flow":
            depart = self.time(element, "depart")
            return depart, depart, 1.0
        rate = _rate(element)
        if rate is None:
            if "number" not in element:
                raise element.error("the flow needs number, vehsPerHour, period or probability.")
            return *self._span(element, DAY, self._end), element.number("number")
        if "number" in element:
            number = element.number("number")
            begin, end = self._span(element, number / rate if number and rate else DAY)
            return begin, end, number if rate or "end" in element else 0.0
        begin, end = self._span(element, DAY, self._end)
        mean = rate * (end - begin)
        if _is_random(element) or ("end" not in element and self._end is None):
            return begin, end, mean
        # A regular flow's first vehicle leaves at `begin`, so the number of vehicles rounds up.
        return (
            begin,
            end,
            mean if math.isclose(mean, round(mean), rel_tol=1e-3) else math.ceil(mean),
        )

    def _span(
        self, element: Element, length: float | None, until: float | None = None
    ) -> tuple[float, float]:
        begin = self.time(element, "begin") if "begin" in element else self._start
        usual = None if length is None else begin + length
        end = element.number("end", usual if until is None else max(until, begin))
        if end < begin:
            raise element.error(f"end ({end:g} s) must not be before begin ({begin:g} s).")
        return begin, end


def table_entries(
    path: FilePath, places: Collection[str], zoned: bool, start: float, duration: float
) -> list[Entry]:
    """The rows of a CSV demand table, whose ids are `places`: zones if `zoned`, or else edges."""
    table = demand_table(path)
    if not len(table):
        warn(f"{table.name} has no rows, so the scenario has no demand.")
    zones: dict[str, list[str]] = {place: [] for place in places}
    trips, _ = read_trips(table, Scenario(duration), zones, periods_of(None, duration), start)
    report_omissions(table)
    entries = []
    for row, trip in enumerate(trips):
        if trip.destination is None:
            raise table.error(row, "the trips have no destination. Fill it in.")
        first, last = (
            Place("", name) if zoned else Place(name, "")
            for name in (trip.origin, trip.destination)
        )
        entries += [
            Entry(Element("row", {}), first, last, start + a, start + b, trip.volume * share)
            for a, b, share in trip.periods
        ]
    return entries


def _is_random(flow: Element) -> bool:
    return "probability" in flow or "exp" in flow.get("period")


def _rate(flow: Element) -> float | None:
    """veh/s, if the flow states a rate."""
    given = [key for key in RATES if key in flow]
    if len(given) > 1:
        raise flow.error(f"the flow has both {given[0]} and {given[1]}. Remove one.")
    if not given:
        return None
    if given == ["probability"]:
        return flow.number("probability")
    if given != ["period"]:
        return flow.number(given[0]) / HOUR
    if random := _RANDOM_PERIOD.fullmatch(flow.get("period")):
        return flow.with_text("period", random[1]).number("period")
    return 1 / flow.number("period", positive=True)
