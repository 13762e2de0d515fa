"""The traffic model inside `CorridorForecaster`: a freeway simulated from its last readings.

Flows are shares of each detector's highest flow, and speeds of its free-flow speed. In those units
the road is uniform, whatever its lanes, and a detector that miscounts by a factor does no harm.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from unsim_torch.layer import TrafficLayer
from unsim_torch.routing import FixedTurns
from unsim_torch.scenario import Scenario

_SPEED, _WAVE_SPEED = 30.0, 5.0  # m/s
_LONGEST_STEP = 30.0  # s. A link takes one step in free flow.
_CAPACITY = 1.2  # of a link. Bottlenecks come from the learned outflow limits, which are near 1.
_TRICKLE = 0.02  # the least flow or pace to divide by
_RECENT = 3  # intervals over which today's deviation from the usual day is averaged
_LARGEST_EXIT_SHARE = 0.9
_FEATURES = 8


class FreewayModel(nn.Module):
    """Maps `past` and `usual`, (batch, 2, detectors, intervals), to the readings now and next.

    Axis 1 holds flow and speed. "Pace" here means a link's speed over its free-flow speed.

    Args:
        position: (detectors,), m, rising.
        interval: Seconds that a reading covers.
        future: The number of intervals to forecast.
        simulate: If false, the traffic stays as it starts.
    """

    _to_links: Tensor
    _to_nodes: Tensor
    _to_detectors: Tensor
    _turn_rows: Tensor

    def __init__(self, position: np.ndarray, interval: float, future: int, simulate: bool) -> None:
        super().__init__()
        self._interval, self._simulate = interval, simulate
        self._steps = math.ceil(interval / _LONGEST_STEP - 1e-9)
        self._length = _SPEED * interval / self._steps
        links = math.ceil(np.ptp(position) / self._length) + 1
        nodes = position[[0, -1]].mean() + self._length * (np.arange(links + 1) - links / 2)
        middles = (nodes[1:] + nodes[:-1]) / 2
        self.layer = TrafficLayer(self._road(links, future), FixedTurns())
        # `_boundaries` stacks the links' exit shares, their through shares, and then a 1 and a 0.
        rows = [
            2 * links + (outlink is None) if inlink is None else int(inlink) + links * bool(outlink)
            for _, inlink, outlink in self.layer.turns
        ]
        for name, value in {
            "_to_links": _interpolation(middles, position),
            "_to_nodes": _interpolation(nodes, position),
            "_to_detectors": _interpolation(position, middles),
            "_turn_rows": torch.tensor(rows),
        }.items():
            self.register_buffer(name, value, persistent=False)
        # Each detector has a factor on its flow, and three parameters of its speed-flow curve.
        self.detectors = nn.Parameter(torch.zeros(4, len(position), 1))
        # Each link has a factor on its exit's capacity, an extra ramp flow, and a wave speed.
        self.links = nn.Parameter(torch.zeros(3, links, 1))
        # These weights say how far the usual queue discharge, today's discharge, today's flows and
        # today's growth in density persist into each future interval.
        self.persistence = nn.Parameter(torch.zeros(4, future))
        self.correction = nn.Parameter(torch.zeros(_FEATURES, 2))

    def forward(self, past: Tensor, usual: Tensor) -> tuple[Tensor, Tensor]:
        """The model's readings at the start, for one interval, and over the future ones."""
        gain, count = (0.3 * self.detectors[0]).exp(), past.shape[-1]
        # The usual day is appended to today's past, so that one pass converts both.
        both = torch.cat([past, usual], -1)
        measured = both[:, 0] * gain
        pace = (both[:, 1] / self._free_speed(measured)).clamp(_TRICKLE, 1)
        pace = self._to_links @ pace ** (-self.detectors[3]).exp()
        flow = self._to_links @ measured
        start = flow[..., count - 1 : count], pace[..., count - 1 : count]
        if self._simulate:
            coming = self._run(flow, pace, self._to_nodes @ measured, count)
        else:
            coming = tuple(x.expand(-1, -1, usual.shape[-1] - count) for x in start)

        def read(flow: Tensor, pace: Tensor) -> Tensor:
            flow, pace = self._to_detectors @ flow, (self._to_detectors @ pace).clamp(min=_TRICKLE)
            speed = self._free_speed(flow) * pace ** self.detectors[3].exp()
            return torch.stack([flow / gain, speed], 1)

        return read(*start), read(*coming)

    def _free_speed(self, flow: Tensor) -> Tensor:
        """The speed that each detector reads in uncongested traffic, which falls with the flow."""
        drop = 0.8 * (self.detectors[2] - 2).sigmoid() * flow.clamp(max=1.1) ** 2
        return (0.3 * self.detectors[1]).exp() * (1 - drop)

    def _run(self, flow: Tensor, pace: Tensor, passing: Tensor, count: int) -> tuple[Tensor, ...]:
        """Simulate each link's future flow and pace. `passing` is the flow at the nodes."""
        jam = _CAPACITY / _SPEED + 0.9 / (_WAVE_SPEED * (0.5 * self.links[2].tanh()).exp())
        density = (flow / (_SPEED * pace.clamp(min=_TRICKLE))).minimum(0.99 * jam)
        inputs = self._boundaries(*(_Course(x, count) for x in (flow, pace, density, passing)))
        now = {"flow": flow[..., count - 1], "jam_density": jam[:, 0]}
        state = self.layer.state_from(density[..., count - 1], **now)
        out = self.layer(state=state, jam_density=jam[:, 0], **inputs)
        flow = (out.cum_in + out.cum_out)[..., :: self._steps].diff() / (2 * self._interval)
        vehicles = out.cum_in - out.cum_out
        vehicles = (vehicles[..., 1:] + vehicles[..., :-1]).unflatten(-1, (-1, self._steps))
        at_free_speed = _SPEED * vehicles.mean(-1) / (2 * self._length)
        return flow, ((flow + 1e-3) / (at_free_speed + 1e-3)).clamp(max=1)

    def _boundaries(
        self, flow: "_Course", pace: "_Course", density: "_Course", passing: "_Course"
    ) -> dict[str, Tensor]:
        """The layer's demand, turning fractions and exit capacities over the future."""
        usual_queue, queue_now, flow_now, storage_now = self.persistence.sigmoid()
        tighter, more = (_local_features(flow, pace) @ self.correction).unbind(-1)
        usual = passing.coming.clamp(min=_TRICKLE)

        # A queued link discharges at its usual flow for that time, or at today's flow.
        today = passing.past[..., -2:].mean(-1, keepdim=True)
        today = usual * today / passing.before[..., -2:].mean(-1, keepdim=True).clamp(min=_TRICKLE)
        queued = (10 * (0.85 - pace.coming)).sigmoid() * usual_queue
        limit = torch.lerp(torch.ones_like(queued), 1.05 * usual[:, 1:], queued)
        queued = (10 * (0.75 - pace.past[..., -2:].mean(-1, keepdim=True))).sigmoid() * queue_now
        limit = torch.lerp(limit, today[:, 1:].clamp(min=0.05), queued)

        # The ramps carry the change in flow along a link, plus the vehicles that it stores.
        expected = (usual + flow_now * passing.recent).clamp(min=_TRICKLE)
        trend = density.unusual[..., -_RECENT - 1 :].diff().mean(-1, keepdim=True)
        stored = (density.usual_rise + storage_now * trend) * self._length / self._interval
        net = expected.diff(dim=1) + stored + 0.03 * (self.links[1] + more) * usual[:, 1:]
        leaving = ((-net).clamp(min=0) / expected[:, :-1]).clamp(max=_LARGEST_EXIT_SHARE)
        everybody = torch.ones_like(leaving[:, :1])
        leaving = torch.cat([leaving[:, :-1], everybody], 1)
        fractions = torch.cat([leaving, 1 - leaving, everybody, 0 * everybody], 1)
        return {
            "demand": torch.cat([expected[:, :1], net[:, :-1].clamp(min=0)], 1),
            "turning_fraction": fractions[:, self._turn_rows],
            "outflow_capacity": limit * (0.2 * (self.links[0] + tighter)).clamp(-3, 3).exp(),
        }

    def _road(self, links: int, future: int) -> Scenario:
        """Links in a row, with an entrance before each and an exit after it."""
        road = Scenario(future * self._interval, self._interval / self._steps)
        jam = _CAPACITY / _SPEED + _CAPACITY / _WAVE_SPEED
        road.add_node(0)
        for link in range(links):
            road.add_node(link + 1)
            road.add_link(link, link, link + 1, self._length, _SPEED, _CAPACITY, jam)
            road.add_demand(link, None, 0, road.duration, 0)
            road.set_turning_fraction(link, None, float(link == links - 1))
        road.demand_times = np.linspace(0, road.duration, future + 1).tolist()
        return road


class _Course:
    """One quantity, split into today's `past` and the usual day's `before` and `coming` parts."""

    def __init__(self, values: Tensor, count: int) -> None:
        self.past, self.before, self.coming = values.tensor_split([count, 2 * count], -1)
        self.unusual = self.past - self.before
        self.recent = self.unusual[..., -_RECENT:].mean(-1, keepdim=True)
        self.usual_rise = torch.gradient(values[..., count:], dim=-1)[0][..., count:]


def _local_features(flow: _Course, pace: _Course) -> Tensor:
    """Inputs of the linear correction: (batch, links, future, features), each of order 1."""

    def next_link(values: Tensor) -> Tensor:
        return torch.cat([values[:, 1:], values[:, -1:]], 1)

    now = pace.past[..., -1:]
    features = (
        3 * flow.recent,
        3 * (next_link(flow.recent) - flow.recent),
        3 * (flow.coming - flow.before[..., -1:]),
        1 - now,
        1 - next_link(now),
        1 - pace.coming,
        pace.unusual[..., -1:],
        2 * pace.past[..., -2:].diff(),
    )
    return torch.stack(torch.broadcast_tensors(*features), -1)


def _interpolation(at: np.ndarray, known: np.ndarray) -> Tensor:
    """The matrix that interpolates linearly from the positions `known` to the positions `at`."""
    columns = [np.interp(at, known, one) for one in np.eye(len(known))]
    return torch.tensor(np.stack(columns, 1), dtype=torch.get_default_dtype())
