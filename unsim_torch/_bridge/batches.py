"""Any number of broadcasting batch axes, folded into the two that the programs know."""

import math
from collections.abc import Iterable

from torch import Tensor


def batch_shape(rank: int, tensors: Iterable[Tensor]) -> list[int]:
    shape = [1] * rank
    for tensor in tensors if rank else ():
        shape = [old if new == 1 else new for old, new in zip(shape, tensor.shape, strict=False)]
    return shape


class Batch:
    """Inputs vary along `runs`. Only weights and directions vary along `seeds` (a Jacobian)."""

    def __init__(self, rank: int, inputs: Iterable[Tensor], tensors: Iterable[Tensor]) -> None:
        self.shape = batch_shape(rank, tensors)
        self.size = math.prod(self.shape)
        self.runs = [axis for axis, size in enumerate(batch_shape(rank, inputs)) if size != 1]
        self.seeds = [a for a, size in enumerate(self.shape) if size != 1 and a not in self.runs]
        self._is_plain = rank == 1 and bool(self.runs)  # the usual batch needs no folding

    def varies(self, tensor: Tensor, axes: list[int]) -> bool:
        return any(tensor.shape[axis] != 1 for axis in axes)

    def fold(self, tensor: Tensor, seeds: bool, runs: bool) -> Tensor:
        """As (seeds, runs, ...), without the axes that are not asked for or do not exist."""
        if not self.shape or (self._is_plain and runs and len(tensor) > 1):
            return tensor
        parts = [axes for axes in (self.seeds * seeds, self.runs * runs) if axes]
        kept, tail = self.seeds * seeds + self.runs * runs, tensor.shape[len(self.shape) :]
        full = [size if axis in kept else 1 for axis, size in enumerate(self.shape)]
        lead = [math.prod(self.shape[axis] for axis in axes) for axes in parts]
        moved = tensor.expand(*full, *tail).movedim(kept, list(range(len(kept))))
        return moved.reshape((*lead, *tail))

    def unfold(self, tensor: Tensor) -> Tensor:
        """A result of the programs, in the whole batch shape."""
        if not self.shape or self._is_plain:
            return tensor
        kept, tail = self.seeds + self.runs, tensor.shape[bool(self.seeds) + bool(self.runs) :]
        sizes = [self.shape[axis] for axis in kept] + [1] * (len(self.shape) - len(kept))
        moved = tensor.reshape(*sizes, *tail).movedim(list(range(len(kept))), kept)
        return moved.contiguous().detach()  # torch forbids writing to a view that a Function made
