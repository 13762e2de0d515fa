"""A network from recent readings to the traffic now."""

import torch
from torch import Tensor, nn

from unsim_torch.layer import TrafficLayer
from unsim_torch.nn._readings import Recent, head, nearest
from unsim_torch.state import State
from unsim_torch.windows import Windows

_NEIGHBOURS = 4
_SLOWEST = 0.02  # of the free-flow speed
_STANDING = 0.1
_LONGEST_WAIT = 600.0  # s at capacity that an origin's queue can take to clear


class StateEncoder(nn.Module):
    """The traffic on every link, from detectors on some.

    Each link takes a learned mean of its nearest detectors' flows over capacity and speeds over
    free-flow speed, which starts as an interpolation. A small network, the same for all links,
    corrects the latest values and adds a queue at origins whose links are slow. Every output is a
    valid state, so the layer never refuses one during training.

    Args:
        layer: The simulator that the state is for. The encoder uses its learned diagrams.
        history: The windows to train on. They fix the channels, and their mean values.
        hidden: The width of the correcting network.
    """

    _usable: Tensor
    _starts: Tensor
    _tail: Tensor

    def __init__(self, layer: TrafficLayer, history: Windows, *, hidden: int = 16) -> None:
        super().__init__()
        self._recent = Recent(history)
        vars(self)["_layer"] = layer  # As a submodule, the layer would add its parameters to ours.
        plan, mean = layer._plan, self._recent.mean
        self.flow = _Interpolation(layer, history, "count", mean / history.interval, "capacity")
        self.speed = _Interpolation(layer, history, "speed", mean, "free_flow_speed")
        if not self.flow.attention.numel():
            raise ValueError("history has no counts on links, so nothing tells of the density.")
        self.correction = head(2 * history.past, hidden, 3)
        routed = plan.routing.has_destinations
        usable = layer.usual_mix().any(-1).cpu() if routed else torch.ones(len(plan.links))
        starts = torch.zeros(len(plan.outline.origins) + 1)
        starts[plan.network.od_origin[plan.has_path.numpy()]] = 1
        first_groups = [groups[0] for groups in plan.lanes.members.values()]
        for name, value in {
            "_usable": usable.to(mean),
            "_starts": starts.to(mean),
            "_tail": torch.from_numpy(plan.network.tail_origin[first_groups]).long(),
        }.items():
            self.register_buffer(name, value, persistent=False)

    def forward(self, past: Tensor, usual: Tensor) -> State:
        """The `State` at the end of `past`, from a `Window`'s `past` and `usual`."""
        layer: TrafficLayer = vars(self)["_layer"]
        past, _ = self._recent(past, usual)
        use, pace = self.flow(past), self.speed(past)
        change = self.correction(2 * torch.cat([use - 0.5, pace - 1], -1)).unbind(-1)
        use, pace = use[..., -1] * change[0].tanh().exp(), pace[..., -1] * change[1].tanh().exp()
        pace = pace.clamp(_SLOWEST, 1)
        flow = use * layer.default("capacity") * self._usable
        speed, capacity, jam = map(layer.value, ("free_flow_speed", "capacity", "jam_density"))
        # A standing queue has no flow, so its density is inferred from its speed alone.
        standing = jam * (1 - pace / _STANDING) * self._usable
        density = (flow / (pace * speed)).maximum(standing).minimum(jam)
        waiting = _LONGEST_WAIT * capacity * (1 - pace) * (change[2] - 3).sigmoid()
        queue = waiting.new_zeros(*waiting.shape[:-1], len(self._starts))
        queue = (queue.index_add(-1, self._tail, waiting) * self._starts)[..., :-1]
        return layer.state_from(density, flow=flow, origin_queue=queue)


class _Interpolation(nn.Module):
    """Readings of one kind on every link, over the scenario's value of the input `reference`."""

    _channel: Tensor
    _prior: Tensor
    _unit: Tensor

    def __init__(
        self, layer: TrafficLayer, history: Windows, kind: str, mean: Tensor, reference: str
    ) -> None:
        super().__init__()
        channel, apart = nearest(layer, history, kind, _NEIGHBOURS)
        index = layer._plan.scenario.link_index
        links = [0 if link is None else index(link) for link in history.links]
        unit = mean[:, 0] / layer._plan.defaults[reference][links].to(mean)
        self.register_buffer("_channel", channel)
        self.register_buffer("_prior", -2 * (apart + 0.05).log().to(mean))
        self.register_buffer("_unit", unit[channel])
        self.attention = nn.Parameter(torch.zeros_like(self._prior))

    def forward(self, past: Tensor) -> Tensor:
        """The relative readings: (..., links, intervals). They are 1 without such detectors."""
        if not self.attention.numel():
            return past.new_ones(*past.shape[:-2], len(self._channel), past.shape[-1])
        weight = (self._prior + self.attention).softmax(-1) * self._unit
        return (past[..., self._channel, :] * weight[..., None]).sum(-2)
