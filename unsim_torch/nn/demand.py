"""Networks from zone features and the time of day to demand."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from unsim_torch._layer import topology
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_factors import open_entries, typical_flow

_HARMONICS = 6
_LARGEST_EXPONENT = 15.0


class _ZoneDemand(nn.Module):
    """What the three networks share. Each gives the logarithm of demand over a typical flow."""

    _features: Tensor
    _centre: Tensor
    _scale: Tensor
    _flow: Tensor
    _ends: Tensor
    _clock: Tensor

    def __init__(self, layer: TrafficLayer, features: Any) -> None:
        super().__init__()
        entries, s, like = open_entries(layer), layer.scenario, layer.default("demand")
        if any(destination is None for _, destination in s.od_pairs):
            raise ValueError("Some demand has no destination. Name one, or use FactorDemand.")
        features = torch.as_tensor(features).detach().to(like, copy=True)
        if features.dim() != 2 or len(features) != len(s.nodes) or not features.shape[1]:
            raise ValueError(
                f"features must have shape ({len(s.nodes)}, F), one row for each of "
                f"scenario.nodes; got {tuple(features.shape)}."
            )
        ends = torch.tensor([[s.node_index(str(end)) for end in pair] for pair in s.od_pairs])
        self._zones = {int(node): s.nodes[node] for node in ends.unique()}
        zones = self._checked(features)[list(self._zones)]
        spread = zones.std(0, correction=0)
        edges = torch.tensor(s.demand_times, dtype=torch.float64)
        phase = ((edges[:-1] + edges[1:]) / 2 - edges[0]) / (edges[-1] - edges[0])
        self.register_buffer("_features", features)
        self.register_buffer("_centre", zones.mean(0))
        self.register_buffer("_scale", torch.where(spread > 1e-6 * zones.abs().amax(0), spread, 1))
        self.register_buffer("_flow", entries.to(like) * typical_flow(layer, like, entries))
        self.register_buffer("_ends", ends.T.to(like.device), persistent=False)
        waves = (math.pi * phase[:, None] * torch.arange(1, _HARMONICS + 1)).cos()
        self.register_buffer("_clock", waves.to(like), persistent=False)

    def forward(self, features: Tensor | None = None) -> Tensor:
        """Demand: (..., OD pairs, periods), veh/s. It is 0 where undeclared or without a path.

        Args:
            features: (..., nodes, F), for other days or land uses. By default those first given.
        """
        features = self._features if features is None else self._checked(features)
        if features.shape[-2:] != self._features.shape:
            raise ValueError(
                f"features must have shape {tuple(self._features.shape)} after any batch axes; "
                f"got {tuple(features.shape)}."
            )
        ends = ((features[..., end, :] - self._centre) / self._scale for end in self._ends)
        return self._flow * self._log_ratio(*ends).clamp(max=_LARGEST_EXPONENT).exp()

    def _log_ratio(self, origin: Tensor, destination: Tensor) -> Tensor:
        raise NotImplementedError

    def _checked(self, features: Tensor) -> Tensor:
        for *_, node, column in (~features.isfinite()).nonzero().tolist():
            if node in self._zones:
                raise ValueError(
                    f"Feature {column} of zone {self._zones[node]!r} is not finite. Fill it in."
                )
        return features


class GravityDemand(_ZoneDemand):
    """Production times attraction times `exp(-deterrence * time)` times one time profile.

    It starts near the mean of the scenario's demand.

    Args:
        layer: The simulator that the demand is for. It gives the pairs' free-flow times.
        features: (nodes, F), in any units. Rows of nodes that are no zone are ignored.
        hidden: Width of the network that gives each zone's production and attraction.
    """

    _time: Tensor

    def __init__(self, layer: TrafficLayer, features: Any, *, hidden: int = 16) -> None:
        super().__init__(layer, features)
        time, self._unit = _free_flow_times(layer)
        self.register_buffer("_time", time)
        self.production, self.attraction = (_mlp(len(self._centre), hidden, 1) for _ in range(2))
        self.profile = nn.Linear(_HARMONICS, 1)
        nn.init.zeros_(self.profile.weight)
        nn.init.zeros_(self.profile.bias)
        self.decay = nn.Parameter(torch.tensor(-1.0))
        self.to(time)

    @property
    def deterrence(self) -> Tensor:
        """How fast demand falls with free-flow time (1/s). Always positive."""
        return nn.functional.softplus(self.decay) / self._unit

    def _log_ratio(self, origin: Tensor, destination: Tensor) -> Tensor:
        zones = self.production(origin) + self.attraction(destination)
        return zones - self.deterrence * self._unit * self._time + self.profile(self._clock).T


class LowRankDemand(_ZoneDemand):
    """A sum of `rank` trip purposes, each a production times an attraction times a time profile.

    Args:
        layer: The simulator that the demand is for.
        features: (nodes, F), as for `GravityDemand`. `torch.eye(nodes)` frees every zone.
        rank: The number of terms.
        hidden: Width of the networks.
    """

    def __init__(
        self, layer: TrafficLayer, features: Any, *, rank: int = 3, hidden: int = 16
    ) -> None:
        super().__init__(layer, features)
        self.production, self.attraction = (_mlp(len(self._centre), hidden, rank) for _ in range(2))
        self.profile = _mlp(_HARMONICS, hidden, rank)
        self.to(self._flow)

    def _log_ratio(self, origin: Tensor, destination: Tensor) -> Tensor:
        zones = self.production(origin) + self.attraction(destination)
        terms = zones[..., None, :] + self.profile(self._clock)
        return terms.logsumexp(-1) - math.log(terms.shape[-1])


class MLPDemand(_ZoneDemand):
    """One network from both zones' features, the free-flow time and the time of day.

    Arguments as for `GravityDemand`.
    """

    _time: Tensor

    def __init__(self, layer: TrafficLayer, features: Any, *, hidden: int = 32) -> None:
        super().__init__(layer, features)
        self.register_buffer("_time", _free_flow_times(layer)[0])
        self.pair = nn.Linear(2 * len(self._centre) + 1, _width(hidden))
        self.period = nn.Linear(_HARMONICS, hidden, bias=False)
        self.head = nn.Sequential(nn.SiLU(), _mlp(hidden, hidden, 1))
        self.to(self._flow)

    def _log_ratio(self, origin: Tensor, destination: Tensor) -> Tensor:
        time = self._time.expand(*origin.shape[:-1], 1)
        pairs = self.pair(torch.cat([origin, destination, time], -1))
        return self.head(pairs[..., None, :] + self.period(self._clock))[..., 0]


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(_width(hidden), _width(outputs))
    with torch.no_grad():  # start near a flat demand, which jams nothing
        last.weight *= 0.1
        last.bias.zero_()
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), last)


def _width(size: int) -> int:
    if size < 1:
        raise ValueError(f"hidden and rank must be at least 1, got {size}.")
    return size


def _free_flow_times(layer: TrafficLayer) -> tuple[Tensor, float]:
    """Each pair's time over the mean, less 1, as (OD pairs, 1); and that mean (s)."""
    plan, s = layer._plan, layer.scenario
    paths = topology.FreeFlowPaths(s, plan.destinations)
    crossing: dict[str | None, float] = {
        link.name: max(link.length / link.free_flow_speed, plan.settings.dt)
        for link in map(s.link, s.links)
    }
    time = torch.tensor(
        [sum(crossing.get(t.outlink, 0.0) for t in paths.turns(o, str(d))) for o, d in s.od_pairs],
        dtype=torch.float64,
    )
    mean = float(time[plan.has_path].mean())
    return (time[:, None] / mean - 1).to(layer.default("demand")), mean
