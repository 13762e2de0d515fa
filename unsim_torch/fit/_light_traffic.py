"""Light traffic, in which counts are linear in demand: every trip takes its free-flow path."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from unsim_torch._layer.topology import FreeFlowPaths
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, _terms_of


class LightTraffic:
    """Maps demand (..., OD pairs, periods) in veh/s to `counts` and `loads`, in float64 on the CPU.

    One evaluation is a sparse product, hundreds of times cheaper than a simulation.
    """

    def __init__(self, layer: TrafficLayer, counts: Observations) -> None:
        plan = layer._plan
        self.passages = _passages(layer)
        edges, pairs = np.array(plan.demand_times), len(plan.od_pairs)
        self._counts = _assignment(self.passages, counts, pairs, edges)
        use = sparse.lil_array((len(plan.links), pairs))
        for row, link in enumerate(plan.links):
            if found := self.passages.get(("entering", link)):
                use[row, [pair for pair, _ in found]] = 1
        limits = [layer.value(f"{end}_capacity").mean(-1) for end in ("inflow", "outflow")]
        self.capacity = (
            torch.stack([layer.value("capacity"), *limits]).amin(0).detach().cpu().double()
        )
        self._use = use.tocsr()

    def counts(self, demand: Tensor) -> Tensor:
        """(..., rows), veh."""
        return _Product.apply(self._counts, demand.flatten(-2))

    def flows(self, demand: Tensor) -> Tensor:
        """What each period's trips ask of each link: (..., periods, links), veh/s."""
        return _Product.apply(self._use, demand.mT)


class _Product(torch.autograd.Function):
    """A SciPy matrix times the last axis. Torch's own sparse products are far slower backward."""

    @staticmethod
    def forward(ctx: Any, matrix: Any, values: Tensor) -> Tensor:
        ctx.matrix = matrix
        product = matrix @ values.detach().reshape(-1, values.shape[-1]).numpy().T
        return torch.from_numpy(product.T).reshape(*values.shape[:-1], -1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        return None, _Product.apply(ctx.matrix.T, gradients[0])


def _passages(layer: TrafficLayer) -> dict[tuple[str, Any], list[tuple[int, float]]]:
    """For each thing that a `Site` can list: the OD pairs that pass, and how long after leaving."""
    plan = layer._plan
    paths = FreeFlowPaths(plan.scenario, plan.destinations)
    times = (plan.length / layer.value("free_flow_speed").detach().cpu()).clamp(
        min=plan.scenario.dt
    )
    time_on = dict(zip(plan.links, times.tolist(), strict=True))
    found = defaultdict(list)
    for pair, (origin, destination) in enumerate(plan.od_pairs):
        lag = 0.0
        for node, inlink, outlink in (
            () if destination is None else paths.turns(origin, destination)
        ):
            before = ("origins", node) if inlink is None else ("leaving", inlink)
            after = ("destinations", node) if outlink is None else ("entering", outlink)
            for place in (before, after, ("turns", (inlink, outlink))):
                found[place].append((pair, lag))
            lag += 0 if outlink is None else time_on[outlink]
    return dict(found)


def _assignment(passages: Any, counts: Observations, pairs: int, edges: np.ndarray) -> Any:
    """Seconds of each pair's and period's departures that each row counts."""
    periods = len(edges) - 1
    rows, columns, seconds = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    for kind, terms in _terms_of(counts).items():
        for row, place in zip(*terms, strict=True):
            pair, lag = np.reshape(passages.get((kind, place), []), (-1, 2)).T
            window = counts.start[row] - lag[:, None], counts.end[row] - lag[:, None]
            overlap = np.diff(edges.clip(*window))
            which, period = overlap.nonzero()
            rows.append(np.full(len(which), row))
            columns.append(pair[which].astype(int) * periods + period)
            seconds.append(overlap[which, period])
    entries = np.concatenate(seconds), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(len(counts), pairs * periods))
