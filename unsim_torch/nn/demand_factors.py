"""Demand as a prior times factors that zones and periods share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.errors import number, unknown
from unsim_torch._layer.inputs import check_name, has_path
from unsim_torch._layer.routes import RouteTable
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn._bounds import Bounds
from unsim_torch.scenario import Scenario

# Standard deviations of the logarithm of each kind of factor; "blank" is additive.
SPREADS = {
    "total": 1.0,
    "period": 0.5,
    "origin": 0.3,
    "destination": 0.3,
    "pair": 0.3,
    "origin_period": 0.15,
    "destination_period": 0.15,
    "entry": 0.15,
    "blank": 0.5,
    "route": 0.3,
}
_BLANK_SHARE = 0.05  # A zero in the prior starts at this share of the prior's mean.
_LARGEST_EXPONENT = 30.0


def open_entries(layer: TrafficLayer, by_route: bool = False) -> Tensor:
    """The entries to estimate: those with declared, unscheduled trips (even zero) and a path.

    The shape is (OD pairs, periods), or (routes, periods) `by_route`.
    """
    if not isinstance(layer, TrafficLayer):
        raise TypeError(f"Expected a TrafficLayer, got {type(layer).__name__}.")
    s = layer.scenario
    edges, rows = np.array(s.demand_times), {route: row for row, route in enumerate(s.routes)}
    reachable = has_path(layer._plan, "route_demand" if by_route else "demand")
    declared = np.zeros((len(reachable), len(edges) - 1), dtype=bool)
    for trips, route in zip(s.demands, s.demand_routes, strict=True):
        overlap = (edges[:-1] < trips.end) & (edges[1:] > trips.start) & (not route.scheduled)
        declared[rows[route] if by_route else s.od_index(*route[:2])] |= overlap
    return torch.from_numpy(declared) & reachable[:, None]


def typical_flow(layer: TrafficLayer, demand: Tensor, entries: Tensor) -> float:
    """The mean of `demand` over `entries` (veh/s), or a light load if that is zero."""
    if not entries.any():
        raise ValueError(
            "No OD pair has a path and trips that keep no timetable, so there is no demand to "
            "model. Check the links."
        )
    mean = float(demand.cpu()[entries].mean())
    return mean or 0.02 * float(layer.default("capacity").sum()) / int(entries.any(-1).sum())


class Factors(nn.Module):
    """Maps (..., size) standard scores to demand. It has no parameters; see `FactorDemand`."""

    base: Tensor
    _index: Tensor
    _spread: Tensor
    scheduled: Tensor  # This buffer exists only if some trips run to a timetable.
    routes: RouteTable | None = None  # set if the rows of the demand are routes

    def __init__(
        self, layer: TrafficLayer, prior: Any, spreads: Mapping[str, float], by_route: bool = False
    ) -> None:
        super().__init__()
        if by_route:
            check_name(layer._plan, "route_demand")
        entries, s, like = open_entries(layer, by_route), layer.scenario, layer.default("demand")
        base, scheduled = _free_and_scheduled(s, prior)
        stranded = (base > 0).any(-1) & ~layer._plan.has_path
        if stranded.any():
            first = s.od_pairs[int(stranded.nonzero()[0])]
            raise ValueError(f"The prior has trips for OD pair {first}, which has no path. Use 0.")
        pair = torch.arange(len(base))
        if by_route and (routes := layer._plan.routes):
            base, scheduled = routes.share_out(base)
            pair, self.routes = routes.pair, routes
        if scheduled.any():
            self.register_buffer("scheduled", scheduled.to(like), persistent=False)
        entries = entries | (base > 0)
        flow, blank = typical_flow(layer, base, entries), entries & (base == 0)
        base = torch.where(blank, flow * (_BLANK_SHARE if base.any() else 1), base)

        rows, periods = base.shape
        row, pair, period = torch.arange(rows)[:, None], pair[:, None], torch.arange(periods)
        origin, destination = (_numbered(ends)[pair] for ends in zip(*s.od_pairs, strict=True))
        groups = {
            "total": torch.tensor(0),
            "period": period,
            "origin": origin,
            "destination": destination,
            "pair": pair,
            "origin_period": origin * periods + period,
            "destination_period": destination * periods + period,
            "entry": pair * periods + period,
            "blank": row,
            "route": row,
        }
        # If the whole prior is zero, it says nothing, and no entry gets a "blank" factor.
        only = {"blank": blank & (blank != entries).any()}
        only["route"] = entries & (pair[entries.any(-1), 0].bincount(minlength=rows)[pair] > 1)
        self.size, self.slices, indices, weights = 0, {}, [], []
        for name, spread in spreads.items():
            if name not in groups:
                raise unknown("kind of factor", name, groups)
            spread = number(f"The spread of {name!r}", spread, least=0)
            where = only.get(name, entries)
            if spread and where.any():
                index = groups[name].expand(rows, periods)
                self.slices[name] = slice(self.size, self.size + int(index.max()) + 1)
                indices.append(self.size + index)
                weights.append((1.0 if name == "blank" else spread) * where.double())
                self.size = self.slices[name].stop
        if not self.size:
            raise ValueError("Every spread is 0, so nothing could change. Raise one.")
        self._blank_gain = spreads.get("blank", 0) / (2 * _BLANK_SHARE)
        self.register_buffer("base", base.to(like))
        self.register_buffer("_index", torch.stack(indices).to(like.device), persistent=False)
        self.register_buffer("_spread", torch.stack(weights).to(like))

    def forward(self, scores: Tensor) -> Tensor:
        return self.with_scheduled(self.free(scores))

    def with_scheduled(self, free: Tensor) -> Tensor:
        return free + self.scheduled if hasattr(self, "scheduled") else free

    def free(self, scores: Tensor) -> Tensor:
        """The demand without the scheduled trips."""
        if "blank" in self.slices:
            # exp(asinh(x)) tends to 2x. Exponential growth would give a few blanks all the trips.
            blank = self.slices["blank"]
            bent = (self._blank_gain * scores[..., blank]).asinh()
            scores = scores.slice_scatter(bent, -1, blank.start, blank.stop)
        exponent = (scores[..., self._index] * self._spread).sum(-3)
        return self.base * exponent.clamp(max=_LARGEST_EXPONENT).exp()

    def log_slopes(self, scores: Tensor) -> Any:
        """The Jacobian of `log(free(scores))` for `scores` (size,): sparse, (entries, size)."""
        slope, blank = torch.ones_like(scores), self.slices.get("blank", slice(0))
        slope[blank] = self._blank_gain / (self._blank_gain * scores[blank]).hypot(slope[blank])
        values, columns = (x.flatten(1).T for x in (self._spread * slope[self._index], self._index))
        starts = np.arange(len(values) + 1) * values.shape[1]
        tables = values.cpu().numpy().ravel(), columns.cpu().numpy().ravel(), starts
        return sparse.csr_array(tables, shape=(len(values), self.size))


class FactorDemand(nn.Module):
    """A prior demand times learned factors. `forward()` gives (*batch, OD pairs, periods), veh/s.

    Counts are far fewer than OD entries. Factors that many entries share let a few counts move
    them together, and the narrow factors of single entries take up only what is left.

    An entry is estimated if the scenario declares it and a path exists; the others stay zero. A
    zero in the prior starts at 5% of the prior's mean, and may gain about "blank" times that mean.
    Scheduled trips stay as they are.

    Args:
        layer: The simulator that the demand is for.
        prior: (OD pairs, periods), veh/s. By default the scenario's demand.
        batch: Leading axes, for days or ensemble members that each have their own factors.
        spreads: How far the prior may be off, as the standard deviation of a factor's logarithm.
            It replaces some of the defaults: total 1, period 0.5, origin 0.3, destination 0.3,
            pair 0.3, origin_period 0.15, destination_period 0.15, entry 0.15, blank 0.5,
            route 0.3.
        bounds: The fewest and the most trips of a pair in a period. Each is a number, `None`, or
            an array of shape (OD pairs,) or (OD pairs, periods).
        by_route: Under `GivenRoutes`, give (*batch, routes, periods) for the input `route_demand`.
            Where a pair has several routes, each then has a factor too.

    Attributes:
        scores: The parameter: each factor's logarithm over its spread. It starts at 0.
    """

    def __init__(
        self,
        layer: TrafficLayer,
        prior: Any = None,
        *,
        batch: Sequence[int] = (),
        spreads: Mapping[str, float] | None = None,
        bounds: tuple[Any, Any] | None = None,
        by_route: bool = False,
    ) -> None:
        super().__init__()
        self._spreads = SPREADS | dict(spreads or {})
        self._factors = Factors(layer, prior, self._spreads, by_route)
        if bounds is not None:
            self._bounds = Bounds(layer, bounds, self.by_pair(self._factors.base) > 0)
        self.scores = nn.Parameter(self._factors.base.new_zeros(*batch, self._factors.size))

    def forward(self, scores: Tensor | None = None) -> Tensor:
        """The demand for `scores`, by default its own. Standard normal scores sample the prior."""
        free = self._factors.free(self.scores if scores is None else scores)
        return self._factors.with_scheduled(self._bounded(free))

    @property
    def by_route(self) -> bool:
        """Whether the demand has a row for each given route, and not for each OD pair."""
        return self._factors.routes is not None

    def by_pair(self, demand: Tensor) -> Tensor:
        """This module's demand summed over each pair's routes: (..., OD pairs, periods), veh/s."""
        routes = self._factors.routes
        return demand if routes is None else routes.by_pair(demand)

    def penalty(self) -> Tensor:
        """The sum of the squared scores, which is twice the negative log prior: (*batch,)."""
        return self.scores.square().sum(-1)

    def positions(self, kind: str) -> slice:
        """Where one kind of factor, such as "origin", lies on the last axis of `scores`."""
        if kind not in SPREADS:
            raise unknown("kind of factor", kind, SPREADS)
        return self._factors.slices.get(kind, slice(0))

    def scores_for(self, ratio: Tensor | float) -> Tensor:
        """Scores that multiply the prior by `ratio`, () or (*batch,), through the "total" factor.

        If that factor's spread is 0, they are all 0.
        """
        ratio = torch.as_tensor(ratio).to(self.scores)
        if not ((ratio > 0) & ratio.isfinite()).all():
            raise ValueError(f"ratio must be positive and finite, got {ratio.tolist()}.")
        scores = torch.zeros_like(self.scores)
        scores[..., self.positions("total")] = ratio.log()[..., None] / self._spreads["total"]
        return scores

    def _bounded(self, free: Tensor) -> Tensor:
        """Apply the bounds to each OD pair's demand. A pair's routes keep their shares."""
        if not hasattr(self, "_bounds"):
            return free
        if (routes := self._factors.routes) is None:
            return self._bounds(free)
        total = routes.by_pair(free)
        ratio = self._bounds(total) / total.where(total > 0, 1)
        return free * ratio[..., routes.pair.to(free.device), :]


def _free_and_scheduled(scenario: Scenario, prior: Any) -> tuple[Tensor, Tensor]:
    """The prior as its trips without and with a timetable: (OD pairs, periods) twice, veh/s."""
    whole, routes = checked_demand(scenario, prior), scenario.routes
    scheduled, rows = np.zeros_like(whole), [k for k, x in enumerate(routes) if x.scheduled]
    if rows:
        pairs = [scenario.od_index(*routes[row][:2]) for row in rows]
        np.add.at(scheduled, pairs, scenario.route_matrix()[rows])
    free = np.where(whole > scheduled * (1 + 1e-6), whole - scheduled, 0)
    return torch.from_numpy(free), torch.from_numpy(scheduled)


def _numbered(names: Sequence[str | None]) -> Tensor:
    numbers: dict[str | None, int] = {}
    return torch.tensor([numbers.setdefault(name, len(numbers)) for name in names])
