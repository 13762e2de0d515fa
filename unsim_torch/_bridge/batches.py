"""Folding of any number of batch axes into the two that the compiled programs take."""

import math
from collections.abc import Iterable

from torch import Tensor


def batch_shape(rank: int, tensors: Iterable[Tensor]) -> list[int]:
    shape = [1] * rank
    for tensor in tensors if rank else ():
        shape = [old if new == 1 else new for old, new in zip(shape, tensor.shape, strict=False)]
    return shape


class Batch:
    """The batch axes of a call, in two kinds.

    The inputs vary along the axes in `runs`. Along those in `seeds` only the weights and the
    directions vary, as they do for the rows of a Jacobian.
    """

    def __init__(self, rank: int, inputs: Iterable[Tensor], tensors: Iterable[Tensor]) -> None:
        self.shape = batch_shape(rank, tensors)
        self.size = math.prod(self.shape)
        self.runs = [axis for axis, size in enumerate(batch_shape(rank, inputs)) if size != 1]
        self.seeds = [a for a, size in enumerate(self.shape) if size != 1 and a not in self.runs]
        self._is_plain = rank == 1 and bool(self.runs)  # The usual batch needs no folding.

    def varies(self, tensor: Tensor, axes: list[int]) -> bool:
        return any(tensor.shape[axis] != 1 for axis in axes)

    def fold(self, tensor: Tensor, seeds: bool, runs: bool) -> Tensor:
        """Reshape to (seeds, runs, ...), leaving out an axis that is absent or not asked for."""
        if not self.shape or (self._is_plain and runs and len(tensor) > 1):
            return tensor
        parts = [axes for axes in (self.seeds * seeds, self.runs * runs) if axes]
        kept, tail = self.seeds * seeds + self.runs * runs, tensor.shape[len(self.shape) :]
        full = [size if axis in kept else 1 for axis, size in enumerate(self.shape)]
        lead = [math.prod(self.shape[axis] for axis in axes) for axes in parts]
        moved = tensor.expand(*full, *tail).movedim(kept, list(range(len(kept))))
        return moved.reshape((*lead, *tail))

    def unfold(self, tensor: Tensor) -> Tensor:
        """Restore the whole batch shape of a result of a compiled program."""
        if not self.shape or self._is_plain:
            return tensor
        kept, tail = self.seeds + self.runs, tensor.shape[bool(self.seeds) + bool(self.runs) :]
        sizes = [self.shape[axis] for axis in kept] + [1] * (len(self.shape) - len(kept))
        moved = tensor.reshape(*sizes, *tail).movedim(list(range(len(kept))), kept)
        return moved.contiguous().detach()  # Torch forbids writing to a view that a Function made.
