"""The routes that an entry's vehicles take: those that were given, or the fastest."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo._router import Costs, Edges, Router
from unsim_torch.io.sumo.demand import Entry, Place
from unsim_torch.io.sumo.network import Network
from unsim_torch.io.sumo.terminals import END, START, Terminal
from unsim_torch.io.sumo.vehicles import DEFAULT_TYPE, ROAD_CLASSES, Fleet, Vehicle
from unsim_torch.io.sumo.zones import Zones

Key = tuple[Any, ...]
_STEERING = ("type", "speedFactor", "departEdge", "arrivalEdge")


class Journey(NamedTuple):
    """The `share` of an entry's vehicles that are of one type and go one way.

    Attributes:
        kind: The id of the type.
        given: Which of the entry's routes they follow, or `None` if our router found the route.
    """

    origin: Terminal
    destination: Terminal
    edges: Edges
    share: float
    kind: str
    vehicle_class: str
    vehicle: Vehicle
    given: int | None


def key_of(entry: Entry) -> Key:
    """All that decides an entry's journeys, in plain tuples that any pickle can hold."""
    element = entry.element
    return (
        tuple(tuple(place) for place in (entry.origin, *entry.via, entry.destination)),
        tuple(route[:2] for route in entry.routes),
        tuple(map(element.get, _STEERING)),
        entry.scheduled,
        element.tag == "tazRelation",
        _turns_back(entry),
    )


class Planner:
    """Finds the journeys of entries."""

    def __init__(
        self,
        network: Network,
        zones: Zones,
        fleet: Fleet | None = None,
        costs: Costs | None = None,
        omissions: Omissions | None = None,
    ) -> None:
        self.router = Router(network.roads, costs or Costs())
        self._network, self._zones = network, zones
        self._fleet, self._omissions = fleet or Fleet(), omissions or Omissions()

    def most_routes(self, entry: Entry) -> int:
        if entry.routes:
            return len(entry.routes)
        starts, ends = self._ends(entry)
        return len(starts) * len(ends)

    def journeys(self, entry: Entry) -> tuple[list[Journey], float]:
        """An entry's journeys, and the share of its road vehicles that find no way."""
        element, journeys, stranded = entry.element, [], 0.0
        for kind, part in self._fleet.members(element.get("type", DEFAULT_TYPE)).items():
            vehicle_class = self._fleet.vehicle_class(kind)
            if vehicle_class not in ROAD_CLASSES:
                continue
            vehicle = self._fleet.vehicle(kind)
            factor = element.number("speedFactor", vehicle.speed_factor, positive=True)
            driver = vehicle_class, vehicle._replace(speed_factor=factor)
            find = self._given if entry.routes else self._fastest
            for whole, share, given in find(entry, *driver):
                if whole is None:
                    stranded += part * share
                    continue
                edges = _driven(whole, element)
                origin = self._terminal(edges[0], entry.origin, START, element)
                destination = self._terminal(edges[-1], entry.destination, END, element)
                journeys.append(
                    Journey(origin, destination, edges, part * share, kind, *driver, given)
                )
        return journeys, stranded

    def _terminal(self, edge: str, place: Place, side: str, user: Element) -> Terminal:
        (found,) = self._zones.choices(Place(edge, place.zone), side, user)
        return Terminal(*found, side)

    def _given(
        self, entry: Entry, vehicle_class: str, vehicle: Vehicle
    ) -> Iterator[tuple[Edges | None, float, int | None]]:
        for number, (edges, share, element) in enumerate(entry.routes):
            if any(edge.startswith(":") for edge in edges):  # as in vehroute-output.internal
                edges = tuple(edge for edge in edges if not edge.startswith(":")) or edges
            for edge in edges:
                self._network.is_open(edge, element)
            if self.router.drivable(edges, vehicle_class):
                yield edges, share, number
                continue
            mended = self.router.path([[edge] for edge in edges], vehicle_class, vehicle)
            if mended is not None:
                what = "gaps in given routes, which the fastest path fills"
                self._omissions.add(what, entry.element.get("id"))
            yield mended, share, None

    def _fastest(
        self, entry: Entry, vehicle_class: str, vehicle: Vehicle
    ) -> Iterator[tuple[Edges | None, float, int | None]]:
        via = [
            [choice.edge for choice in self._zones.choices(place, END, entry.element)]
            for place in entry.via
        ]
        if _turns_back(entry):
            via = [list(self._network.roads.turns[entry.origin.edge])]
        paths = [
            (path, source * sink)
            for (first, source), (last, sink) in itertools.product(*self._ends(entry))
            if (path := self.router.path([first, *via, last], vehicle_class, vehicle))
        ]
        total = sum(weight for _, weight in paths)
        yield from ((path, weight / total, None) for path, weight in paths)
        if not paths:
            yield None, 1.0, None

    def _ends(self, entry: Entry) -> list[list[tuple[list[str], float]]]:
        """For each end, the sets of edges among which the router picks, with their weights."""
        ends = []
        for place, side in ((entry.origin, START), (entry.destination, END)):
            choices = self._zones.choices(place, side, entry.element)
            if self._zones.by_weight(place, entry.element):
                ends.append([([choice.edge], weight) for choice, weight in choices.items()])
            else:
                ends.append([([choice.edge for choice in choices], 1.0)])
        return ends


def _turns_back(entry: Entry) -> bool:
    """Does the trip end behind its start on the same edge, and so have to go round?"""
    if entry.origin.edge and entry.origin == entry.destination and not (entry.via or entry.routes):
        with contextlib.suppress(ValueError):  # a position may be a word, such as "random"
            return (
                0 <= float(entry.element.get("arrivalPos")) < float(entry.element.get("departPos"))
            )
    return False


def _driven(edges: Edges, element: Element) -> Edges:
    """The part of a route from departEdge to arrivalEdge. SUMO ignores an index past the end."""
    first, last = (
        int(text) if text.isdecimal() and len(text) < 10 and int(text) < len(edges) else usual
        for key, usual in (("departEdge", 0), ("arrivalEdge", len(edges) - 1))
        for text in [element.get(key).strip()]
    )
    if last < first:
        raise element.error("arrivalEdge is before departEdge. Swap them.")
    return edges[first : last + 1]
