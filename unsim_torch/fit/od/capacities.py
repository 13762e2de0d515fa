"""Link capacities that are estimated with the demand, with a bottleneck at each measured queue."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from unsim_torch._core.turn_graph import turn_graph
from unsim_torch.fit.od.linear import LightTraffic
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, _weights_of
from unsim_torch.result import Result

_HALVINGS = 20


class Capacities(nn.Module):
    """Learned capacities under a Cauchy prior. `forward(demand)` gives them as the layer's inputs.

    Every link has a factor on its capacity. Those factors alone would not find a bottleneck,
    because in free flow no capacity has a gradient. So the link at the head of each measured queue
    (a "head") also gets an outflow capacity just below its arriving flow. The learned parameter is
    the relative excess of arrivals over that limit, because the queue depends on the excess alone,
    and an excess of one percent can fill a link.
    """

    _limit: Tensor  # Each head's initial outflow capacity, veh/s.
    _light_flow: Tensor  # Each head's initial arriving flow in the linear model, veh/s.
    # The steady relative excess of arrivals that would give each head's measured delay.
    _unit: Tensor

    def __init__(self, layer: TrafficLayer, speeds: Observations | None, spread: float) -> None:
        super().__init__()
        names = ("capacity", "free_flow_speed", "jam_density", "outflow_capacity")
        self._given, self._spread = {name: layer.value(name).detach() for name in names}, spread
        like = self._given["capacity"]
        self.scores = nn.Parameter(torch.zeros_like(like))
        self._queues = None if speeds is None else self._find_queues(layer, speeds)
        heads = 0 if self._queues is None else len(self._heads)
        self.excess = nn.Parameter(like.new_zeros(heads))
        for name in ("_limit", "_light_flow", "_unit"):
            self.register_buffer(name, like.new_zeros(heads))

    def forward(self, demand: Tensor) -> dict[str, Tensor]:
        given, speed = self._given["capacity"], self._given["free_flow_speed"]
        most = torch.maximum(SETTINGS.most_of_triangle * speed * self._given["jam_density"], given)
        capacity = (given * (self._spread * self.scores).exp()).clamp(1e-3 * given, most)
        inputs = {"capacity": capacity, "free_flow_speed": speed}
        if self._queues is not None:
            exits = self._given["outflow_capacity"]
            # An outflow capacity that equals the link's given capacity follows the learned one.
            exits = exits.where(exits != given[:, None], capacity[:, None])
            limits = torch.minimum(exits[self._heads], self._limits(demand, most)[:, None])
            inputs["outflow_capacity"] = exits.index_copy(0, self._heads, limits)
        return inputs

    def penalty(self) -> Tensor:
        """Twice the negative log Cauchy prior, whose heavy tails let a few links be far off."""
        return 2 * (self.scores.square().log1p().sum() + self.excess.square().log1p().sum())

    def place_bottlenecks(self, simulate: Callable[[], Result], demand: Tensor) -> None:
        """Set each head's outflow capacity so that its arrivals would have the measured delay."""
        if self._queues is None:
            return
        self._light_flow.copy_(self._light(demand))
        for _ in range(SETTINGS.bottleneck_rounds):  # Each limit changes the arrivals downstream.
            result = simulate()
            arrivals = result.cum_in[..., self._heads, :]
            arrivals = arrivals.reshape(-1, *arrivals.shape[-2:]).mean(0)
            wanted = self._by_head(self._delay * _mean(result.counts_at(self._queues)))
            start, end = (
                arrivals.new_tensor(x)[:, None] for x in (self._queues.start, self._queues.end)
            )
            window = self._by_head(((result.times >= start) & (result.times < end)).to(arrivals))
            peak = arrivals.diff().amax(-1) / result.dt
            # Bisect on the limit c. With cumulative arrivals A, the point queue at time t is the
            # maximum over s <= t of A(t) - A(s) - c (t - s).
            low, high = torch.zeros_like(peak), peak
            for _ in range(_HALVINGS):
                limit = (low + high) / 2
                ahead = arrivals - limit[:, None] * result.times
                delay = ((ahead - ahead.cummin(-1).values) * window).sum(-1) * result.dt
                low, high = low.where(delay < wanted, limit), high.where(delay >= wanted, limit)
            self._limit.copy_(high)
            self._unit.copy_(
                (2 * wanted / (high * self._by_head(self._seconds) ** 2))
                .nan_to_num()
                .clamp(*SETTINGS.excess_range)
            )

    def guided(self, result: Result, speed: Tensor) -> Tensor:
        """The speeds (..., rows), raised where a measured queue is missing from the simulation.

        The raise is proportional to the exit's spare capacity. It gives a gradient to a bottleneck
        whose arrivals are below its capacity, which would otherwise have none.
        """
        if self._queues is None:
            return speed
        link, limits = self._heads[self._head_of], result._inputs
        flow = result.counts_at(self._queues) / self._seconds
        spare = 1 - flow / limits["outflow_capacity"][link].mean(-1).clamp(min=1e-6)
        free = limits["free_flow_speed"][link]
        missing = (
            ((speed[..., self._rows] / free - SETTINGS.free) / (1 - SETTINGS.free)).relu().detach()
        )
        return speed.index_add(-1, self._rows, missing * spare.relu() * free)

    def _limits(self, demand: Tensor, most: Tensor) -> Tensor:
        growth = (self._light(demand) + 1e-3) / (self._light_flow + 1e-3)
        excess = self._unit * self.excess.sinh()
        limits = self._limit * growth * (-excess.clamp(-5, 5)).exp()
        return limits.where(self._limit > 0, most[self._heads])

    def _light(self, demand: Tensor) -> Tensor:
        """The linear model's flow into each head during its slow intervals: (heads,), veh/s."""
        counts = _mean(self._traffic.counts(demand.cpu().double()).to(demand))
        return self._by_head(counts) / self._by_head(self._seconds)

    def _by_head(self, values: Tensor) -> Tensor:
        """Sum values (slow rows, ...) by the head that each row measures: (heads, ...)."""
        total = values.new_zeros(len(self._heads), *values.shape[1:])
        return total.index_add(0, self._head_of, values)

    def _find_queues(self, layer: TrafficLayer, speeds: Observations) -> Observations | None:
        """The slow rows of links that head a queue. Raises free-flow speeds to those measured."""
        scenario, like = layer.scenario, self._given["capacity"]
        link = np.array([scenario.link_index(name) for name in speeds.links])
        measured = torch.from_numpy(speeds.values).nanmean(0).numpy()
        measured[_weights_of(speeds) == 0] = np.nan
        free = self._given["free_flow_speed"].cpu().double().numpy().copy()
        slow = np.flatnonzero(measured < SETTINGS.slow * free[link])
        np.fmax.at(free, link, measured)
        self._given["free_flow_speed"] = torch.from_numpy(free).to(like)

        graph, queued = turn_graph(scenario, []), set(link[slow].tolist())
        heads = [
            own
            for own in sorted(queued)
            if queued.isdisjoint(graph.after[graph.first[own] : graph.first[own + 1]].tolist())
        ]
        rows = slow[np.isin(link[slow], heads)]
        if not len(rows):
            return None
        names, start, end = (
            [speeds.links[row] for row in rows],
            speeds.start[rows],
            speeds.end[rows],
        )
        queues = Observations(names, start, end, np.zeros(len(rows)))
        self._traffic = LightTraffic(layer, queues)
        indices = heads, rows, np.searchsorted(heads, link[rows])
        self._heads, self._rows, self._head_of = (
            torch.tensor(x, device=like.device) for x in indices
        )
        self._seconds = torch.from_numpy(end - start).to(like)
        pace = 1 / measured[rows].clip(min=1) - 1 / free[link[rows]]
        self._delay = torch.from_numpy(layer._plan.length.numpy()[link[rows]] * pace).to(like)
        return queues


def _mean(counts: Tensor) -> Tensor:
    """The mean over the days: (rows,)."""
    return counts.reshape(-1, counts.shape[-1]).mean(0)
