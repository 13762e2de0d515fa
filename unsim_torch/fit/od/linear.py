"""The linear model of light traffic, in which no queue grows and nobody changes route."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from unsim_torch._core.records import Route
from unsim_torch._layer.topology import FreeFlowPaths
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, _terms_of
from unsim_torch.result import Result

_CLOSED = 1e-3  # A closed link or turn keeps this share of its capacity.
# For each link end, turn or zone of a `Site`: the routes that pass it, and their time to it (s).
Passages = dict[tuple[str, Any], list[tuple[int, float]]]


class LightTraffic:
    """Counts and loads as linear functions of demand (..., routes, periods), veh/s.

    The demand is float64 and on the CPU. Under a rule other than `GivenRoutes`, each OD pair has
    one route, its free-flow path. One evaluation is a sparse product, hundreds of times cheaper
    than a simulation.

    Args:
        around: A simulation from which the model takes the delays and capacities at junctions.

    Attributes:
        assignment: The sparse assignment matrix, from the flattened demand to the counts.
        use: A sparse matrix from route flows to each lane group's load, its flow over capacity.
    """

    def __init__(
        self, layer: TrafficLayer, counts: Observations, around: Result | None = None
    ) -> None:
        plan = self._plan = layer._plan
        self._routes = _routes(layer)
        limits = [layer.value(f"{end}_capacity").mean(-1) for end in ("inflow", "outflow")]
        capacity = layer.value("capacity")
        # A closed link keeps a small capacity, so that its load is finite and a fit can lower it.
        self._capacity = _plain(torch.minimum(*limits).clamp(_CLOSED * capacity, capacity))
        self._passages = _passages(layer, self._routes, _group_times(layer, around))
        routes, edges = len(self._routes), np.array(plan.demand_times)
        self.assignment = _assignment(self._passages, counts, routes, edges)
        self.use = self._use(around)

    def counts(self, demand: Tensor) -> Tensor:
        """The counts that `demand` gives: (..., rows), veh."""
        return _Product.apply(self.assignment, demand.flatten(-2))

    def loads(self, demand: Tensor) -> Tensor:
        """A period's flow on each lane group, over its capacity: (..., periods, groups)."""
        return _Product.apply(self.use, demand.mT)

    def even_use(self) -> Tensor:
        """Route flows that load the roads in proportion to their capacities: (routes,).

        Each origin fills its outlinks to capacity. At every fork its traffic splits in proportion
        to the capacities ahead. A destination counts as a branch with half its inlink's capacity.
        """
        plan = self._plan
        capacity = dict(zip(plan.links, self._capacity.tolist(), strict=True))
        turns = {turn: found for (kind, turn), found in self._passages.items() if kind == "turns"}
        width = {turn: capacity[turn[1]] if turn[1] else capacity[turn[0]] / 2 for turn in turns}
        ahead: dict[tuple[str, str | None], float] = defaultdict(float)
        for turn, found in turns.items():
            for origin in {self._routes[route].origin for route, _ in found}:
                ahead[origin, turn[0]] += width[turn]
        flow = np.ones(len(self._routes))
        for turn, found in turns.items():
            for route, _ in found:
                flow[route] *= width[turn] / (
                    ahead[self._routes[route].origin, turn[0]] if turn[0] else 1
                )
        return torch.from_numpy(flow)

    def _use(self, around: Result | None) -> Any:
        """The matrix `use`. A turn adds its flow over its own capacity to its lane group's load."""
        plan, lanes = self._plan, self._plan.lanes
        widest = self._capacity.numpy()[lanes.link] * lanes.share
        limit = {}
        if around is not None and plan.settings.record_turns:
            found = _plain(around.turn_capacity())[:, 0].tolist()
            limit = dict(zip((turn[1:] for turn in plan.turns), found, strict=True))
        rows, columns, loads = [], [], []
        for (kind, turn), users in self._passages.items():
            if kind == "turns" and turn[0] is not None:
                group = lanes.owner[turn]
                most = np.clip(limit.get(turn, np.inf), _CLOSED * widest[group], widest[group])
                rows += [group] * len(users)
                columns += [route for route, _ in users]
                loads += [1 / most] * len(users)
        return sparse.csr_array((loads, (rows, columns)), shape=(len(widest), len(self._routes)))


class _Product(torch.autograd.Function):
    """Multiplies the last axis by a SciPy matrix. Torch's sparse backward pass is far slower."""

    @staticmethod
    def forward(ctx: Any, matrix: Any, values: Tensor) -> Tensor:
        ctx.matrix = matrix
        product = matrix @ values.detach().reshape(-1, values.shape[-1]).numpy().T
        return torch.from_numpy(product.T).reshape(*values.shape[:-1], -1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        return None, _Product.apply(ctx.matrix.T, gradients[0])


def _plain(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def _routes(layer: TrafficLayer) -> list[Route]:
    plan = layer._plan
    if plan.routes:
        return plan.routes.routes
    paths = FreeFlowPaths(plan.scenario, plan.destinations)
    return [Route(*pair, paths.links(*pair) if pair[1] else ()) for pair in plan.od_pairs]


def _group_times(layer: TrafficLayer, around: Result | None) -> list[float]:
    """The time from the start of each lane group to that of the next link, s."""
    plan = layer._plan
    times = (plan.length / _plain(layer.value("free_flow_speed")))[plan.lanes.link]
    if plan.scenario.has_junctions:
        times = times + _plain(layer.value("crossing_time"))
    times = times.clamp(min=plan.settings.dt)
    if around is not None:
        delay = around.lane_group_delay() / around.lane_group_counts().clamp(min=1)
        times = times + _plain(delay[:, 0]).clamp(max=SETTINGS.longest_wait)
    return times.tolist()


def _passages(layer: TrafficLayer, routes: list[Route], group_times: list[float]) -> Passages:
    found: Passages = defaultdict(list)
    for route, (origin, destination, links, _) in enumerate(routes):
        lag, groups = 0.0, iter(layer._plan.lanes.path(links))
        for inlink, outlink in itertools.pairwise([None, *links, None] if links else []):
            before = ("origins", origin) if inlink is None else ("leaving", inlink)
            after = ("destinations", destination) if outlink is None else ("entering", outlink)
            for place in (before, after, ("turns", (inlink, outlink))):
                found[place].append((route, lag))
            lag += 0 if outlink is None else group_times[next(groups)]
    return dict(found)


def _assignment(passages: Passages, counts: Observations, routes: int, edges: np.ndarray) -> Any:
    """The assignment matrix: how many seconds of each route's and period's flow each row counts."""
    periods = len(edges) - 1
    rows, columns, seconds = [], [], []
    for kind, terms in _terms_of(counts).items():
        tables = {x: np.reshape(passages.get((kind, x), []), (-1, 2)).T for x in set(terms[1])}
        for row, place in zip(*terms, strict=True):
            route, lag = tables[place]
            window = counts.start[row] - lag[:, None], counts.end[row] - lag[:, None]
            overlap = np.diff(edges.clip(*window))
            which, period = overlap.nonzero()
            rows.append(np.full(len(which), row))
            columns.append(route[which].astype(int) * periods + period)
            seconds.append(overlap[which, period])
    entries = np.concatenate(seconds), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(counts), routes * periods))
