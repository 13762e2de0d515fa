"""The fastest paths on the empty network, at the costs of SUMO's own router."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from unsim_torch.io.sumo._roads import Connection, Roads
from unsim_torch.io.sumo.vehicles import Vehicle

Edges = tuple[str, ...]

_KEPT_LABELS = 8_000_000  # about 100 MB of shortest-path trees
_INSTANT = 1e-9  # SciPy's sparse graphs treat a cost of 0 as a missing arc.


class Costs(NamedTuple):
    """SUMO's penalties (s) for giving way and for turning round, and whether junctions count."""

    minor: float = 1.5
    turnaround: float = 5.0
    internal_lanes: bool = True


class _Driver(NamedTuple):
    vehicle_class: str
    speed_factor: float
    max_speed: float

    def time(self, length: float, limit: float) -> float:
        return length / min(limit * self.speed_factor, self.max_speed) if limit else math.inf


class Router:
    """Paths from edge to edge, for any class and speed of vehicle."""

    def __init__(self, roads: Roads, costs: Costs) -> None:
        self._roads, self._costs = roads, costs
        self._names = list(roads.edges)
        self._index = {name: number for number, name in enumerate(self._names)}
        self._limits = [max(x.speed for x in road.lanes.values()) for road in roads.edges.values()]
        self._top_limit = max(self._limits, default=0.0)
        self._graph = functools.lru_cache(64)(self._new_graph)
        self._tree = functools.lru_cache(1 + _KEPT_LABELS // (1 + len(self._names)))(self._new_tree)

    def path(
        self, stages: Sequence[Sequence[str]], vehicle_class: str, vehicle: Vehicle
    ) -> Edges | None:
        """The fastest way that takes one edge of each stage in turn, if there is one."""
        top = min(vehicle.max_speed, self._top_limit * vehicle.speed_factor)
        driver = _Driver(vehicle_class, vehicle.speed_factor, top)
        times = self._graph(driver)[1]
        starts = [self._index[edge] for edge in stages[0]]
        best = {k: (times[k], [k]) for k in starts if times[k] < math.inf}
        for stage in stages[1:]:
            reached = {}
            for last in (self._index[edge] for edge in stage) if best else ():
                cost, first = min((best[k][0] + self._tree(driver, k)[0][last], k) for k in best)
                if cost < math.inf:
                    reached[last] = cost, best[first][1] + self._leg(driver, first, last)
            best = reached
        return tuple(self._names[k] for k in min(best.values())[1]) if best else None

    def drivable(self, edges: Edges, vehicle_class: str) -> bool:
        """May the class drive these edges in this order?"""
        return bool(self._roads.edges[edges[0]].lanes_for(vehicle_class)) and all(
            self._roads.allows(before, after, vehicle_class)
            for before, after in itertools.pairwise(edges)
        )

    def _leg(self, driver: _Driver, first: int, last: int) -> list[int]:
        before, leg = self._tree(driver, first)[1], []
        while last != first:
            leg.append(last)
            last = before.item(last)
        return leg[::-1]

    def _new_tree(self, driver: _Driver, first: int) -> tuple[np.ndarray, np.ndarray]:
        return dijkstra(self._graph(driver)[0], indices=first, return_predecessors=True)

    def _new_graph(self, driver: _Driver) -> tuple[csr_array, list[float]]:
        """The graph of turns, each costing its junction and next edge, and each edge's time."""
        times = [
            driver.time(next(iter(road.lanes.values())).length, limit)
            if road.lanes_for(driver.vehicle_class)
            else math.inf
            for road, limit in zip(self._roads.edges.values(), self._limits, strict=True)
        ]
        tails, heads, costs = [], [], []
        for before, turns in self._roads.turns.items():
            for after, ways in turns.items():
                cost = min(self._crossing(way, driver) for way in ways) + times[self._index[after]]
                if cost < math.inf:
                    tails.append(self._index[before])
                    heads.append(self._index[after])
                    costs.append(max(cost, _INSTANT))
        arcs = np.array(tails, dtype=np.int32), np.array(heads, dtype=np.int32)
        return csr_array((np.array(costs), arcs), shape=(len(times), len(times))), times

    def _crossing(self, way: Connection, driver: _Driver) -> float:
        if driver.vehicle_class not in way.classes or way.green == 0:
            return math.inf
        return sum(
            driver.time(lane.length, lane.speed)
            + gives_way * (self._costs.turnaround if turnaround else self._costs.minor)
            for lane, gives_way, turnaround in way.crossings * self._costs.internal_lanes
        )
