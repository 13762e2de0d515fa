"""The part of a scenario that describes its trips."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from unsim_torch._core.errors import number
from unsim_torch._core.network import Name, NetworkData
from unsim_torch._core.records import Demand, DemandLayout, Route


class TripData(NetworkData):
    """Demand, its given routes and its periods."""

    _duration: float

    def __init__(self) -> None:
        self._demands: list[Demand] = []
        self._routes: dict[int, Route] = {}  # by position in `_demands`, where one was given
        self._demand_times: tuple[float, ...] | None = None
        self._layout: DemandLayout | None = None

    def add_demand(
        self,
        origin: Name,
        destination: Name | None,
        start: float,
        end: float,
        flow: float | None = None,
        *,
        volume: float | None = None,
        route: Sequence[Name] | None = None,
        scheduled: bool = False,
    ) -> None:
        """Add trips at a steady rate from `start` to `end` (s). Overlapping demand adds up.

        Give either `flow` (veh/s) or `volume` (veh). Zero is allowed, and declares a pair to be
        estimated. `destination=None` suits `FixedTurns`, whose traffic has no destination.

        Args:
            route: The links from `origin` to `destination`, which the trips take under
                `GivenRoutes`.
            scheduled: The trips run to a timetable, so no estimate of demand changes them.
        """
        origin = self._known_node(origin, "a demand")
        if destination is not None:
            destination = self._known_node(destination, "a demand")
        what = f"Demand from {origin!r} to {destination!r}:"
        if origin == destination:
            raise ValueError(f"{what} a trip within one node uses no link. Leave it out.")
        start, end = number(f"{what} start", start, least=0), number(f"{what} end", end)
        if end <= start:
            raise ValueError(f"{what} end ({end:g} s) must be after start ({start:g} s).")
        if (flow is None) == (volume is None):
            raise ValueError(f"{what} give exactly one of flow (veh/s) and volume (veh).")
        if flow is None:
            flow = number(f"{what} volume", volume, least=0) / (end - start)
        demand = Demand(origin, destination, start, end, number(f"{what} flow", flow, least=0))
        if self._demand_times is not None:
            _check_covered(self._demand_times, [demand])
        if route is not None or scheduled:
            links = () if route is None else self._path(what, origin, destination, route)
            self._routes[len(self._demands)] = Route(origin, destination, links, bool(scheduled))
        self._demands.append(demand)
        self._mention("OD pair", (origin, destination))
        self._mention("origin", origin)
        if destination is not None:
            self._mention("destination", destination)

    @property
    def od_pairs(self) -> list[tuple[str, str | None]]:
        """(origin, destination) of each row of the demand."""
        return list(self._index["OD pair"])

    @property
    def origins(self) -> list[str]:
        """Nodes where trips start."""
        return list(self._index["origin"])

    @property
    def destinations(self) -> list[str]:
        """Nodes where trips end."""
        return list(self._index["destination"])

    @property
    def demands(self) -> list[Demand]:
        """Every demand as it was added."""
        return list(self._demands)

    @property
    def routes(self) -> list[Route]:
        """The rows of `route_matrix`, in the order of `od_pairs`. Each pair has at least one."""
        pairs = self._index["OD pair"]
        return sorted(dict.fromkeys(self.demand_routes), key=lambda route: pairs[route[:2]])

    @property
    def demand_routes(self) -> list[Route]:
        """The route of each of `demands`."""
        return [self._routes.get(k) or Route(*x[:2]) for k, x in enumerate(self._demands)]

    @property
    def demand_times(self) -> list[float]:
        """Edges (s) of the demand periods: by default every start and end that was added.

        Assign other edges to get other periods. Each period keeps its volume.
        """
        if self._demand_times is not None:
            return list(self._demand_times)
        edges = {time for demand in self._demands for time in (demand.start, demand.end)}
        return sorted(edges) or [0.0, self._duration]

    @demand_times.setter
    def demand_times(self, times: Iterable[float]) -> None:
        edges = tuple(number("demand_times", time, least=0) for time in times)
        if len(edges) < 2 or np.any(np.diff(edges) <= 0):
            raise ValueError(f"demand_times needs two or more increasing times, got {edges}.")
        _check_covered(edges, self._demands)
        self._demand_times = edges

    def demand_matrix(self) -> np.ndarray:
        """Mean demand in each period: (OD pairs, periods), veh/s."""
        return self._matrix(self._index["OD pair"], [demand[:2] for demand in self._demands])

    def route_matrix(self) -> np.ndarray:
        """Mean demand of each route in each period: (routes, periods), veh/s."""
        return self._matrix({x: row for row, x in enumerate(self.routes)}, self.demand_routes)

    def origin_index(self, name: Name) -> int:
        """Position of a node in `origins`."""
        return self._find("origin", str(name))

    def destination_index(self, name: Name) -> int:
        """Position of a node in `destinations`."""
        return self._find("destination", str(name))

    def od_index(self, origin: Name, destination: Name | None) -> int:
        """Position of a pair in `od_pairs`."""
        pair = (str(origin), None if destination is None else str(destination))
        return self._find("OD pair", pair)

    def _matrix(self, rows: dict[Any, int], keys: Sequence[Any]) -> np.ndarray:
        """Each demand's mean flow in each period, added to the row of its key."""
        edges = np.array(self.demand_times)
        flows = np.zeros((len(rows), len(edges) - 1))
        shares: dict[tuple[float, float], np.ndarray] = {}
        for key, (_, _, start, end, flow) in zip(keys, self._demands, strict=True):
            if (start, end) not in shares:
                shares[start, end] = np.diff(edges.clip(start, end)) / np.diff(edges)
            flows[rows[key]] += flow * shares[start, end]
        return flows

    def _path(
        self, what: str, origin: str, destination: str | None, route: Sequence[Name]
    ) -> tuple[str, ...]:
        """The names of a route's links, if a vehicle can drive them in that order."""
        if isinstance(route, str) or not isinstance(route, Iterable):
            raise ValueError(f"{what} route must be a list of links, got {route!r}.")
        try:
            links = [self.link(name) for name in route]
            turns = [self._turn(a.name, b.name) for a, b in itertools.pairwise(links)]
        except ValueError as error:
            raise ValueError(f"{what} its route is broken. {error}") from None
        if not links:
            raise ValueError(f"{what} route is empty. List its links, or leave it out.")
        if (links[0].from_node, links[-1].to_node) != (origin, destination):
            raise ValueError(
                f"{what} its route leads from {links[0].from_node!r} to {links[-1].to_node!r}. "
                "List the links from the origin to the destination."
            )
        for turn in turns:
            if not (self._nodes[turn.node].through and self._banned.get(turn, True)):
                raise ValueError(
                    f"{what} its route takes {turn}, which is banned or passes a node with "
                    "through=False. Give another route, or ban the turn with except_routes=True."
                )
        return tuple(link.name for link in links)


def _check_covered(edges: tuple[float, ...], demands: Iterable[Demand]) -> None:
    for demand in demands:
        if demand.start < edges[0] or demand.end > edges[-1]:
            raise ValueError(
                f"Demand from {demand.origin!r} to {demand.destination!r} over {demand.start:g}-"
                f"{demand.end:g} s lies outside demand_times ({edges[0]:g}-{edges[-1]:g} s). "
                "Widen demand_times."
            )
