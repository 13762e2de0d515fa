"""The base of all measures: a run's curves, and the conversion of names and times to indices."""

import copy
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unsim_kernels.layout.clock import Part
from unsim_torch._layer.plan import Plan
from unsim_torch.diagram import Diagram
from unsim_torch.measures._curves import known, wide
from unsim_torch.measures._earlier import EARLIER, as_inputs
from unsim_torch.measures._waves import Road, build_road, with_earlier
from unsim_torch.scenario import Scenario

Names = str | int | Sequence[str | int] | np.ndarray | Tensor
Numbers = float | Sequence[float] | np.ndarray | Tensor

_MOST_INTERVALS = 1_000_000
_ROUNDING = 1e-6  # share of a range by which a value may overshoot it


# DistributedDataParallel looks for a module's output tensors in the fields of a dataclass.
@dataclass(init=False, repr=False, eq=False)
class Run:
    """The part of `Result` that the measures read."""

    cum_in: Tensor
    cum_out: Tensor
    origin_queue: Tensor
    departed: Tensor
    arrived: Tensor
    dt: float
    _cum_turn: Tensor | None
    _plan: Plan
    _inputs: dict[str, Tensor]  # After a state, this includes the history that the measures need.
    _apex: int
    _first: int = 0  # the scenario's step at which the curves begin
    _is_step: bool = False  # whether the inputs' periods split this run, not the whole scenario
    # The links' curves by lane group, if some link has several.
    _group_cum_in: Tensor | None = None
    _group_cum_out: Tensor | None = None
    _green: Tensor | None = None  # (..., heads, steps + 1) the green share of each step
    # Under `Equilibrium`, the outputs of `unsim_kernels.equilibrium.tasks.iterate`.
    _shares: Tensor | None = None
    _routes: Tensor | None = None
    _gap: Tensor | None = None

    @property
    def scenario(self) -> Scenario:
        """A copy of the scenario, whose lists name the rows of every measure."""
        return self._plan.scenario.copy()

    @property
    def times(self) -> Tensor:
        """The time of each column of the curves: (steps + 1,), s."""
        steps = torch.arange(self._steps + 1, dtype=wide(self.cum_in), device=self.cum_in.device)
        return self._narrow(steps * self.dt)

    @property
    def diagram(self) -> Diagram:
        """The fundamental diagrams that were simulated."""
        values = self._inputs
        if "diagram_flow" in values:
            return Diagram(values["diagram_density"], values["diagram_flow"], self._apex)
        return Diagram.triangle(
            values["free_flow_speed"], values["capacity"], values["jam_density"]
        )

    def interval_edges(self, interval: Numbers | None = None) -> Tensor:
        """The edges that the measures use for `interval`: (intervals + 1,), s.

        `interval` is a length in seconds (the last may be shorter), a sequence of increasing
        edges, or `None` for the whole run. Edges need not fall on steps.
        """
        return self._narrow(self._edges(interval) * self.dt)

    @property
    def _steps(self) -> int:
        return self.cum_in.shape[-1] - 1

    @property
    def _length(self) -> Tensor:
        return self._plan.length.to(self.cum_in.device, wide(self.cum_in))

    def _road(self) -> Road:
        inputs, lanes = self._inputs, self._plan.lanes
        by_link = self._group_cum_in is not None
        curves = [self.cum_in, self.cum_out]
        for name in ("state.entered", "state.left"):
            if name not in inputs:
                curves.append(self.cum_in.detach()[..., :0])
                continue
            lead = inputs[name][..., :-1] - inputs["state.left"][..., -1:]
            lead = lanes.by_link(lead) if by_link else lead
            curves.append(lead.expand(*self.cum_in.shape[:-1], -1))
        shift, earlier = inputs.get("state.shift"), None
        if EARLIER in inputs:
            earlier = as_inputs(inputs, self._apex)
            earlier = earlier if by_link else lanes.by_group(earlier | {"demand": self.cum_in})
        if by_link and shift is not None:
            shift = lanes.by_link(shift * torch.from_numpy(lanes.share).to(shift)[:, None])
        if by_link and "crossing_time" in inputs:
            inputs = inputs | {"crossing_time": lanes.least_crossing(inputs)}
        road = build_road(curves, self._length, inputs, self._apex, self.dt)
        is_traced = torch.compiler.is_compiling()
        native = not is_traced and self._plan.backend.is_native(self.cum_in.device)
        road = road._replace(shift=shift, is_native=native)
        if earlier is None:
            return road
        return with_earlier(road, self._length, inputs, earlier, self._apex, self.dt)

    def _replay_plan(self, plan: Plan, steps: int) -> Plan:
        """The plan for a kernel that replays `steps` steps of this run."""
        _, whole, duration = plan.settings[:3]
        from_zero = not (self._first or self._is_step)
        if from_zero and steps == whole and "state.entered" not in self._inputs:
            return plan
        own_demand = self._inputs["demand"].shape[-1] != len(plan.demand_times) - 1
        part = Part(whole, from_zero=from_zero, own_periods=self._is_step, own_demand=own_demand)
        return plan.for_part(steps, steps * self.dt if self._is_step else duration, part)

    def _by_group(self) -> Self:
        """The run whose links are the lane groups, each of which is first in, first out."""
        if self._group_cum_in is None or self._group_cum_out is None:
            return self
        run = copy.copy(self)
        run.cum_in, run.cum_out = self._group_cum_in, self._group_cum_out
        run._plan, run._inputs = self._plan.by_group, self._plan.lanes.by_group(self._inputs)
        run._group_cum_in = run._group_cum_out = None
        return run

    def _narrow(self, measure: Tensor) -> Tensor:
        return measure.to(self.cum_in.dtype)

    def _links(self, links: Names | None) -> Tensor:
        count = self.cum_in.shape[-2]
        if links is None:
            return torch.arange(count, device=self.cum_in.device)
        return self._positions("link", links, count, self._plan.scenario.link_index)

    def _positions(self, kind: str, names: Any, count: int, find: Callable[[Any], int]) -> Tensor:
        """Positions from names and indices: () for one, (n,) for a sequence."""

        def refuse(index: Any) -> ValueError:
            return ValueError(
                f"There is no {kind} at index {index}: indices run from 0 to {count - 1}. "
                "An int is a position and a str is a name."
            )

        def position(name: Any) -> Any:
            if isinstance(name, list) and kind == "node":
                return [position(inner) for inner in name]
            if isinstance(name, str | tuple):
                return find(name)
            if isinstance(name, bool) or not hasattr(name, "__index__"):
                raise ValueError(f"A {kind} is a name (str) or an index (int), got {name!r}.")
            if not 0 <= operator.index(name) < count:
                raise refuse(name)
            return operator.index(name)

        if not isinstance(names, Tensor | str | list | tuple | int):
            if isinstance(names, np.ndarray) and not torch.compiler.is_compiling():
                names = names.tolist()
            elif isinstance(names, np.ndarray):
                names = torch.as_tensor(names)
            elif hasattr(names, "__iter__"):
                names = list(names)
        if isinstance(names, Tensor):
            if names.is_floating_point() or names.dtype == torch.bool:
                raise ValueError(f"A tensor of {kind}s must hold indices, got {names.dtype}.")
            if (index := first_where((names < 0) | (names >= count), names)) is not None:
                raise refuse(index)
            return names.to(self.cum_in.device, torch.long)
        found = [position(n) for n in names] if isinstance(names, list | tuple) else position(names)
        try:
            return torch.tensor(found, dtype=torch.long, device=self.cum_in.device)
        except (TypeError, ValueError):
            raise ValueError(f"Nested lists of {kind}s must all have one length.") from None

    def _numbers(self, what: str, values: Any) -> Tensor:
        try:
            if isinstance(values, np.ndarray) and not torch.compiler.is_compiling():
                values = values.copy()  # Torch refuses reversed arrays and warns of read-only ones.
            return torch.as_tensor(values, dtype=wide(self.cum_in), device=self.cum_in.device)
        except (TypeError, ValueError, RuntimeError):
            raise ValueError(f"{what} must be a number or numbers, got {values!r}.") from None

    def _when(self, what: str, seconds: Any) -> Tensor:
        """Convert `seconds` to steps, and refuse a time outside the run."""
        time, end = self._numbers(what, seconds), self._steps * self.dt
        inside = (time >= 0) & (time <= end * (1 + _ROUNDING))
        if (outside := first_where(~inside, time)) is not None:
            raise ValueError(
                f"{what} ({outside:g} s) lies outside the run, which covers 0 to {end:g} s. "
                "Leave it out, or simulate for longer."
            )
        return known((time / self.dt).clamp(0, self._steps), time / self.dt)

    def _edges(self, interval: Numbers | None) -> Tensor:
        if interval is None:
            return self._numbers("interval", [0, self._steps])
        if not isinstance(interval, Real | int | float):
            edges = self._numbers("interval", interval)
            if edges.dim() > 0:
                if edges.dim() > 1 or len(edges) < 2 or first_where(edges.diff() <= 0) is not None:
                    raise ValueError(
                        "interval must be a length in seconds, or two or more increasing edges; "
                        f"got {interval!r}."
                    )
                return self._when("An edge of interval", edges)
        length = float(interval) / self.dt  # type: ignore[arg-type]
        if not 0 < length < math.inf:
            raise ValueError(f"interval must be a positive number of seconds, got {interval}.")
        if self._steps / length > _MOST_INTERVALS:
            raise ValueError(
                f"interval={interval} s makes more than {_MOST_INTERVALS:,} intervals. Lengthen it."
            )
        count = max(math.ceil(self._steps / length - _ROUNDING), 1)
        starts = torch.arange(count, dtype=wide(self.cum_in), device=self.cum_in.device) * length
        return torch.cat([starts, starts.new_full((1,), self._steps)])

    def _spans(self, links: Names, start: Numbers, end: Numbers) -> tuple[Tensor, Tensor]:
        """Rows of observations: their links (*S, 1), and their starts and ends (*S, 2)."""
        link, first, last = broadcast(
            links=self._links(links), start=self._when("start", start), end=self._when("end", end)
        )
        if (early := first_where(last <= first, last)) is not None:
            raise ValueError(
                f"Each end must come after its start, but {early * self.dt:g} s does not."
            )
        return link[..., None], torch.stack([first, last], -1)

    def _share(self, link: Tensor, x: Tensor) -> Tensor:
        """Convert `x`, in metres from the entrance, to a share of the length of `link`."""
        length = self._length[link]
        outside = ~((x >= 0) & (x <= length * (1 + _ROUNDING)))
        if (index := first_where(outside, link)) is not None:
            raise ValueError(
                f"x ({first_where(outside, x):g} m) lies outside link {self._plan.links[index]!r}, "
                f"which runs from 0 to {float(self._length[index]):g} m."
            )
        share = x / torch.where(length > 0, length, 1)
        return known(share.clamp(0, 1), share)


def first_where(wrong: Tensor, values: Tensor | None = None) -> Any:
    """The first of `values` that is `wrong`, or `None`. Values being traced cannot be checked."""
    if torch.compiler.is_compiling():
        return None
    try:
        if not wrong.any():
            return None
    except RuntimeError:  # under vmap
        return None
    return True if values is None else values.detach()[wrong][0].item()


def broadcast(**named: Tensor) -> tuple[Tensor, ...]:
    try:
        return tuple(torch.broadcast_tensors(*named.values()))
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(value.shape)}" for name, value in named.items())
        raise ValueError(f"These must have one length, or broadcast: {shapes}.") from None
