"""Where a run stopped, so that another can go on from there."""

from dataclasses import dataclass, field, replace

from torch import Tensor


@dataclass(frozen=True, eq=False)
class State:
    """The traffic at `time` (s), with all the history that later steps may look back on.

    Gradients pass through it to the earlier run, unless it is detached.
    """

    time: float
    _step: int = field(repr=False)
    _owner: str = field(repr=False)
    _past: dict[str, Tensor] = field(repr=False)

    def detach(self) -> "State":
        """The same traffic, cut off from the gradient: for truncated backpropagation."""
        return replace(self, _past={name: value.detach() for name, value in self._past.items()})
