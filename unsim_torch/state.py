"""Traffic at one moment, for a run to start from or to go on from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_kernels.state import records
from unsim_torch._bridge.private import register_container
from unsim_torch._layer.inputs import sample
from unsim_torch._layer.plan import Plan
from unsim_torch._parts import released
from unsim_torch._start.columns import alike
from unsim_torch._start.outline import Outline
from unsim_torch._start.rebase import rebase
from unsim_torch.measures._earlier import EARLIER

_RAGGED = ("state.queue", "state.queue_count", EARLIER)  # Their shapes depend on the traffic.


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """The traffic at `time` (s), with the history that later steps may look back on.

    A state at time 0 is a start, which `TrafficLayer.state_from` and `as_start` make. Gradients
    pass through a state to what it was made from, unless it is detached. `state[i]` indexes its
    batch axes.

    Attributes:
        time: Seconds from the start of its run.
    """

    time: float
    _step: int
    _owner: str
    _past: dict[str, Tensor]  # Each tensor has the batch axes and two more.
    _outline: Outline | None = None
    _lead: int = 0  # the steps of history before the first step of its run's result
    _reach: float = 0.0  # the longest time that a wave took along a link in its run, in steps
    _from_zero: bool = True  # whether it has all curves since time 0; False after `layer.step`
    _rows: int = 0  # an upper bound on the rows of "state.queue" that are in use

    @property
    def batch_shape(self) -> torch.Size:
        """The batch axes, which broadcast with those of the layer's other inputs."""
        return next(iter(self._past.values())).shape[:-2]

    def as_start(self) -> "State":
        """This traffic at time 0 of a new run, on any layer with the same network and step.

        The start keeps only the history that the waves and the waiting vehicles still need, so its
        size does not grow with `time`.
        """
        if self._step == 0:
            return self
        if self._outline is None:
            raise ValueError(
                "This state was stored by version 0.1.0, without its network. Pass it to its layer "
                "as state=, and call as_start() on the state of that run."
            )
        past, steps = self._past, self._lead + self._step * self._from_zero
        if released.is_released(past):
            past = released.migrated(past, self._outline, self._lead, self._step, None)
        start = rebase(self._outline, records.among(records.State, past), steps, self._reach)
        return State(0.0, 0, "", start, self._outline)

    @staticmethod
    def stack(states: Iterable["State"]) -> "State":
        """The states along a new first batch axis. Also a `collate_fn` for a `DataLoader`.

        The states must be starts with the same OD pairs, or come from one layer at one time.
        """
        states = list(states)
        if not states or not all(isinstance(state, State) for state in states):
            raise ValueError("stack needs a list of one or more State.")
        first, parts = states[0], [state._past for state in states]
        for number, state in enumerate(states):
            if fault := _misfit(first, state):
                raise ValueError(f"State {number} cannot be stacked with the first: {fault}.")
        parts = _of_one_shape(parts) if first._step else alike(parts)
        past = {name: torch.stack([part[name] for part in parts]) for name in parts[0]}
        return replace(
            first,
            _past=past,
            _reach=max(x._reach for x in states),
            _rows=max(x._rows for x in states),
        )

    def detach(self) -> "State":
        """The same traffic, cut off from the gradient: for truncated backpropagation."""
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "State":
        """On another device or in another dtype, as for `Tensor.to`."""
        return self._map(lambda part: part.to(*args, **kwargs))

    def __getitem__(self, index: Any) -> "State":
        pick = sample("State", self.batch_shape, index)
        # The sample is cloned, since saving a view would store the whole batch.
        return self._map(lambda part: pick(part, 2).clone())

    def __repr__(self) -> str:
        batch = tuple(getattr(next(iter(self._past.values())), "shape", ())[:-2])
        return f"State(time={self.time!r}{f', batch {batch}' if batch else ''})"

    def _current(self, plan: Plan) -> "State":
        """This state for the layer of `plan`, migrated if version 0.1.0 or 0.2.0 stored it."""
        if not released.is_released(self._past):
            return self
        past = released.migrated(self._past, plan.outline, self._lead, self._step, plan.network)
        rows = past["state.queue"].shape[-2] if "state.queue" in past else 0
        return replace(self, _past=past, _outline=plan.outline, _rows=rows)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "State":
        return replace(self, _past={name: change(part) for name, part in self._past.items()})


def _misfit(first: State, other: State) -> str | None:
    if first.batch_shape != other.batch_shape:
        return f"its batch shape is {tuple(other.batch_shape)}, not {tuple(first.batch_shape)}"
    if first._step or other._step:
        runs = [
            (x._step, x._owner, x._lead, x._from_zero, _fixed_shapes(x)) for x in (first, other)
        ]
        return (
            None if runs[0] == runs[1] else "it is of another time or run. Stack their as_start()"
        )
    assert first._outline is not None and other._outline is not None
    if first._outline.network != other._outline.network:
        return "it is of another network or time step"
    if first._outline.pairs != other._outline.pairs:
        return "it has other OD pairs. List the same ones in each scenario; flow=0 declares a pair"
    return None


def _fixed_shapes(state: State) -> dict[str, Any]:
    return {
        name: part.shape[-1 if "queue" in name else -2] if name in _RAGGED else part.shape
        for name, part in state._past.items()
    }


def _of_one_shape(parts: list[dict[str, Tensor]]) -> list[dict[str, Tensor]]:
    """Give the states one shape: pad the queues, and repeat a constant diagram for each step."""
    sizes = {name: max(x[name].shape[-2:] for x in parts) for name in _RAGGED if name in parts[0]}

    def widened(name: str, part: Tensor) -> Tensor:
        rows, columns = sizes[name]
        spare = pad(part, (0, 0, 0, rows - part.shape[-2]))
        return spare.expand(*part.shape[:-2], rows, columns)

    return [part | {name: widened(name, part[name]) for name in sizes} for part in parts]


def _flatten(state: State) -> tuple[dict[str, Any], Any]:
    fields = state.time, state._step, state._owner, state._outline, state._lead, state._reach
    return {"_past": state._past}, (*fields, state._from_zero, state._rows)


def _unflatten(children: Any, fields: Any) -> State:
    (past,), (time, step, owner, *rest) = children, fields
    return State(time, step, owner, past, *rest)


register_container(State, "unsim_torch.State", _flatten, _unflatten)
