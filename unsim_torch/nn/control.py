"""Closed-loop control as actions, observations and rewards, for gradients or for Gymnasium."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.errors import number, unknown
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.signals import SignalTiming
from unsim_torch.result import Result
from unsim_torch.state import State

Inputs = dict[str, Tensor]

_CONTROLS = ("signals", "ramp_meters", "speed_limits")
_SPLIT_SCORE = 1.5  # Opposite actions give two equal greens 95% and 5% of the spare time.
_LOWEST_SPEED = 0.4  # The lowest limit is this share of the free-flow speed.


class ControlTask:
    """What a controller sets and sees, every `seconds`. All of it is differentiable.

    An action has entries from -1 to 1:

    - "signals": one for each green phase that can change. 0 keeps its share of the cycle, and 1
      claims more. Cycles and offsets stay. A change within a cycle can skip a yellow, so let each
      step begin with the cycles.
    - "ramp_meters": one for each link, whose exit goes from shut to its capacity.
    - "speed_limits": one for each link, from 40% to all of its free-flow speed. Jam density and
      backward wave speed stay, so the capacity falls with the limit.

    Args:
        layer: The simulator.
        control: "signals", "ramp_meters" or "speed_limits".
        seconds: The time between decisions, a multiple of the scenario's `dt`.
        names: The links to control. For signals, their names, and by default all.
        draw: Gives one episode's other inputs of `TrafficLayer.step`, such as a random `demand`.

    Attributes:
        actions: The number of entries in an action.
        observations: The number of entries in an observation.
        steps: The number of decisions in an episode, which lasts the scenario's duration.
    """

    def __init__(
        self,
        layer: TrafficLayer,
        control: Literal["signals", "ramp_meters", "speed_limits"],
        seconds: float,
        names: Sequence[str] | None = None,
        *,
        draw: Callable[[np.random.Generator], Mapping[str, Tensor]] | None = None,
    ) -> None:
        if not isinstance(layer, TrafficLayer):
            raise TypeError(f"Expected a TrafficLayer, got {type(layer).__name__}.")
        if control not in _CONTROLS:
            raise unknown("control", control, _CONTROLS)
        scenario, seconds = layer.scenario, number("seconds", seconds, positive=True)
        self._layer, self._control, self._seconds, self._draw = layer, control, seconds, draw
        self._end = layer._plan.settings.steps * scenario.dt
        self.steps = int(np.ceil(self._end / seconds - 1e-9))
        names = [names] if isinstance(names, str) else names
        if control == "signals":
            self._timing = SignalTiming(layer, names)
            self._rows = self._timing._is_free.nonzero()[:, 0]
        else:
            rows = [scenario.link_index(name) for name in names or ()]
            self._rows = torch.tensor(rows, dtype=torch.long, device=layer._like.device)
        if len(set(self._rows.tolist())) != len(self._rows) or not len(self._rows):
            what = "signals that have green phases" if control == "signals" else "links"
            raise ValueError(f"names must list the {what} to control, each once. Got {names!r}.")
        self.actions, self.observations = len(self._rows), 2 * len(scenario.links) + 1
        # A link holds at least what enters it in one step, however short it is.
        self._capacity = layer.value("capacity").detach()
        storage = layer.value("jam_density").detach() * layer._plan.length.to(self._capacity)
        self._storage = storage.maximum(self._capacity * scenario.dt)

    def episodes(self, random: np.random.Generator, count: int | None = None) -> Inputs:
        """The inputs that `draw` gives: of one episode, or of `count` along a batch axis."""
        if self._draw is None:
            return {}
        drawn = [self._checked(self._draw(random)) for _ in range(count or 1)]
        if count is None:
            return drawn[0]
        return {name: torch.stack([own[name] for own in drawn]) for name in drawn[0]}

    def step(self, state: State | None, action: Tensor, **inputs: Tensor) -> Result:
        """`TrafficLayer.step` under `action`, (..., actions), which is clipped to its range."""
        if action.shape[-1:] != (self.actions,):
            raise ValueError(
                f"action must have shape (..., {self.actions}), got {tuple(action.shape)}."
            )
        if action.isnan().any():
            raise ValueError("action holds a NaN. Check the controller that made it.")
        left = self._end - (0 if state is None else state.time)
        inputs = self._checked(inputs)
        own = self._inputs(action.to(self._capacity).clamp(-1, 1), inputs)
        seconds = min(self._seconds, left) or self._seconds  # The layer refuses steps past the end.
        return self._layer.step(state, seconds, diagram=None, **inputs | own)

    def observe(self, result: Result | None) -> Tensor:
        """The observation after `result`, or at time 0 for `None`: (..., observations), 0 to 1.

        The entries are the share of each link's storage that is in use, then each link's inflow
        during the step over its capacity, and last the share of the episode that has passed.
        """
        if result is None:
            return self._capacity.new_zeros(self.observations)
        fullness = (result.cum_in[..., -1] - result.cum_out[..., -1]) / self._storage
        flow = (result.cum_in[..., -1] - result.cum_in[..., 0]) / result.times[-1]
        time = torch.full_like(flow[..., :1], result.state.time / self._end)
        return torch.cat([fullness, flow / self._capacity, time], -1).clamp(0, 1)

    def reward(self, result: Result) -> Tensor:
        """Minus the time that vehicles spent in the step, on links or waiting to enter: veh h."""
        return -result.total_travel_time() / 3600

    def _checked(self, inputs: Mapping[str, Tensor]) -> Inputs:
        """Check `inputs`, and give them all their axes so that they can be stacked."""
        found = self._layer._given(dict(inputs), None, is_step=True)
        return {name: found[name] for name in inputs if inputs[name] is not None}

    def _inputs(self, action: Tensor, given: Inputs) -> Inputs:
        def placed(values: Tensor, others: Tensor) -> Tensor:
            return others.expand(*action.shape[:-1], -1).index_copy(-1, self._rows, values)

        def usual(name: str) -> Tensor:
            return given[name] if name in given else self._layer.value(name)

        if self._control == "signals":
            scores = placed(_SPLIT_SCORE * action, action.new_zeros(self._timing.size))
            return {"phase_duration": self._timing(scores)["phase_duration"]}
        if self._control == "ramp_meters":
            rate = (action + 1) / 2 * usual("capacity")[..., self._rows]
            limit = placed(rate, torch.full_like(self._capacity, torch.inf))
            return {"outflow_capacity": limit[..., None].minimum(usual("outflow_capacity"))}
        share = placed(1 + (1 - _LOWEST_SPEED) * (action - 1) / 2, torch.ones_like(self._capacity))
        speed, capacity, jam = map(usual, ("free_flow_speed", "capacity", "jam_density"))
        pace = jam / capacity - 1 / speed + 1 / (share * speed)
        return {"free_flow_speed": share * speed, "capacity": jam / pace}
