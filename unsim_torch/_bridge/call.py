"""A simulation, or one of its derivatives, described by plain values."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

Item = TypeVar("Item")
Names = tuple[str, ...]


class Call(NamedTuple):
    """One of two quantities, where `f` is the simulation and `v1 .. vk` are directions in `x`.

    Without weights, the call is the derivative `D^k f(x)[v1 .. vk]`, which for k = 0 is `f(x)`.
    With weights `c` on the outputs, it is the gradient of `c . D^k f(x)[v1 .. vk]` in the inputs
    `x`.

    Every derivative of either is a sum of such calls, so any order needs only forward mode and one
    reverse sweep. The tensors come flat, in the order of `groups`. Each has `rank` leading batch
    axes that broadcast, and every result has the whole batch shape.
    """

    engine: str
    apex: int
    window: tuple[int, int]
    rank: int
    groups: tuple[Names, ...]  # the names in x, in c, and in each direction
    wanted: Names  # the inputs to differentiate by; for f(x), those that `backward` may ask for

    @property
    def is_gradient(self) -> bool:
        return bool(self.groups[1])

    @property
    def is_simulation(self) -> bool:
        return self.groups[1:] == ((),)

    def split(self, items: Iterable[Item]) -> list[dict[str, Item]]:
        """Split a flat sequence into one dict for each of `groups`."""
        rest = iter(items)
        return [{name: next(rest) for name in names} for names in self.groups]
