"""Which of a scenario's routes each flow and trip of a demand file belongs to."""

import itertools
from collections import defaultdict
from typing import NamedTuple

from unsim_torch._core.records import Route
from unsim_torch.io._trips import layout_of
from unsim_torch.io.sumo._journeys import key_of
from unsim_torch.io.sumo._source import source_of
from unsim_torch.io.sumo.demand import Entry, Place
from unsim_torch.io.sumo.terminals import END, START, route_edges, terminal_edges
from unsim_torch.io.sumo.vehicles import DEFAULT_TYPE, Fleet
from unsim_torch.scenario import Scenario

_WHOLE = 1 - 1e-9


class Claim(NamedTuple):
    """A share of an entry's vehicles.

    Attributes:
        row: The index of their route in `scenario.routes`, or `None` if they were not simulated.
        kind: Their vehicle type, or "" if they have the entry's own type or mix of types.
        given: Which of the entry's routes they follow, if any.
    """

    row: int | None
    share: float
    kind: str = ""
    given: int | None = None


class Claims:
    """Matches entries with routes: as they were read, or else by their ends and edges."""

    def __init__(self, scenario: Scenario, fleet: Fleet) -> None:
        self.routes, self._fleet, self._scenario = scenario.routes, fleet, scenario
        self._first, self._last = _Ends(scenario, START), _Ends(scenario, END)
        self._known = source_of(scenario).journeys
        self._rows = {route: row for row, route in enumerate(self.routes)}
        self._by_pair: dict[tuple[str, str | None], list[Route]] = defaultdict(list)
        for route in self.routes:
            self._by_pair[route.origin, route.destination].append(route)
        self._banned = {turn[1:] for turn in scenario.banned_turns}

    def ends(self, row: int) -> tuple[str, str]:
        """The first and the last edge of a route."""
        origin, destination, links, _ = self.routes[row]
        if edges := route_edges(links):
            return edges[0], edges[-1]
        return self._first.edge(origin), self._last.edge(destination)

    def of(self, entry: Entry) -> list[Claim]:
        """The claims on an entry's vehicles, or an empty list if none of them were simulated."""
        journeys = self._known.get(key_of(entry))
        if journeys is None or any(route not in self._rows for route, *_ in journeys):
            return self._guess(entry)
        members = self._fleet.members(entry.element.get("type", DEFAULT_TYPE))
        ways: dict[tuple[int, int | None], dict[str, float]] = defaultdict(lambda: defaultdict(int))
        left = dict(members)
        for route, share, kind, given in journeys:
            ways[self._rows[route], given][kind] += share
            left[kind] = left.get(kind, 0.0) - share
        claims = []
        for (row, given), kinds in ways.items():
            total = sum(kinds.values())
            if all(abs(kinds[kind] - total * part) < 1e-9 for kind, part in members.items()):
                claims.append(Claim(row, total, "", given))
            else:
                claims += [Claim(row, share, kind, given) for kind, share in kinds.items() if share]
        if claims and entry.element.tag != "tazRelation":
            claims += [
                Claim(None, left[kind], kind) for kind in members if not self._fleet.drives(kind)
            ]
        return claims

    def _guess(self, entry: Entry) -> list[Claim]:
        claims = []
        for given, (edges, share, _) in enumerate(entry.routes):
            places = Place(edges[0], entry.origin.zone), Place(edges[-1], entry.destination.zone)
            for routes in self._between(*places)[:1]:
                same = [route for route in routes if route_edges(route.links) == edges]
                claims.append(Claim(self._likeliest(entry, same or routes), share, "", given))
        if entry.routes:
            return claims
        pairs = self._between(entry.origin, entry.destination)
        return [Claim(self._likeliest(entry, routes), 1 / len(pairs)) for routes in pairs]

    def _between(self, origin: Place, destination: Place) -> list[list[Route]]:
        pairs = itertools.product(self._first.nodes(origin), self._last.nodes(destination))
        return [self._by_pair[pair] for pair in pairs if pair in self._by_pair]

    def _likeliest(self, entry: Entry, routes: list[Route]) -> int:
        kinds = self._fleet.members(entry.element.get("type", DEFAULT_TYPE))
        cars = any(self._fleet.vehicle_class(kind) == "passenger" for kind in kinds)

        def doubt(route: Route) -> tuple[bool, bool, int, float]:
            links = [self._scenario.link(name) for name in route.links]
            return (
                route.scheduled != entry.scheduled,
                cars and not self._banned.isdisjoint(itertools.pairwise(route.links)),
                sum(place.edge not in route.links for place in entry.via),
                sum(link.length / link.free_flow_speed for link in links),
            )

        return self._rows[min(routes, key=doubt) if len(routes) > 1 else routes[0]]


def is_whole(claims: list[Claim]) -> bool:
    """Do these claims stand for all of an entry's vehicles?"""
    return sum(claim.share for claim in claims) > _WHOLE


class _Ends:
    """A scenario's origins or destinations, by edge and by zone."""

    def __init__(self, scenario: Scenario, side: str) -> None:
        layout = layout_of(scenario)
        self._side = side
        self._edges = terminal_edges(scenario, side)
        self._zones = {} if layout is None else layout.zones
        self._nodes = defaultdict(list)
        for node, edge in self._edges.items():
            self._nodes[edge].append(node)

    def edge(self, node: str | None) -> str:
        if node not in self._edges:
            raise ValueError(
                f"Trips that {self._side} at node {node!r} have no one edge to {self._side} on, "
                "and SUMO needs one. Use a scenario from read_sumo."
            )
        return self._edges[node]

    def nodes(self, place: Place) -> list[str]:
        members = self._zones.get(place.zone, [])
        if not place.edge:
            return [node for node in members if node in self._edges]
        nodes = self._nodes[place.edge]
        return [node for node in nodes if node in members] or nodes
