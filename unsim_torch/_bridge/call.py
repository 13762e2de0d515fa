"""A simulation, or one of its derivatives, described by plain values."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

Item = TypeVar("Item")
Names = tuple[str, ...]


class Call(NamedTuple):
    """With `f` the simulation and `v1 .. vk` directions in its inputs `x`, one of two things.

    Without weights: the outputs' derivative `D^k f(x)[v1 .. vk]`, which for k = 0 is `f(x)`.
    With weights `c` on the outputs: the gradient by `x` of `c . D^k f(x)[v1 .. vk]`.

    Every derivative of either is a sum of such calls, so any order needs only forward mode and one
    reverse sweep. The tensors come flat, in the order of `groups`. Each has `rank` leading batch
    axes that broadcast, and every result has the whole batch shape.
    """

    engine: str
    apex: int
    window: tuple[int, int]
    rank: int
    groups: tuple[Names, ...]  # the names in x, in c, and in each direction
    wanted: Names  # inputs whose gradient is the result; for f(x), those that may be asked later

    @property
    def is_gradient(self) -> bool:
        return bool(self.groups[1])

    @property
    def is_simulation(self) -> bool:
        return self.groups[1:] == ((),)

    def split(self, items: Iterable[Item]) -> list[dict[str, Item]]:
        """Flat items as one dict per group."""
        rest = iter(items)
        return [{name: next(rest) for name in names} for names in self.groups]
