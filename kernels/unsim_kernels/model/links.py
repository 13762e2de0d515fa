"""The link model: how far the count at one end of a link bounds the count at the other.

Time is in steps and flow in vehicles per step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.model import diagrams
from unsim_kernels.numerics import EMPTY, divide, known, rounding_of, take

OPS = diagrams.Ops(jnp.where, known)
_JAM_GAP = 0.01  # travel time stops growing when this share of the storage is left
# At capacity, two pieces of the diagram tie. The margin is wide because the number of vehicles on a
# link is a difference of far larger cumulative counts.
_AT_CAPACITY = 256  # multiples of `rounding_of`


class Waves(NamedTuple):
    """The `diagrams.Piece`s of one side, stacked: (pieces, links) each. `flow[-1]` is capacity."""

    lag: Array
    offset: Array
    flow: Array


class Curves(NamedTuple):
    """Where each slot's cumulative curve lies in a flat table. It is constant before its start.

    In a run from a state, the `depth` steps before time 0 lie just before the address `past`.
    """

    base: Array
    stride: Array
    past: Array | None = None
    depth: Array | None = None

    @property
    def oldest(self) -> Array | int:
        return 0 if self.depth is None else -self.depth

    def at(self, time: Array) -> Array:
        address = self.base + jnp.maximum(time, 0) * self.stride
        if self.past is None:
            return address
        return jnp.where(time < 0, self.past + jnp.maximum(time, self.oldest), address)

    def each(self, change: Callable[[Array], Array]) -> "Curves":
        return jax.tree.map(change, self)

    def around(self, time: Array) -> Array:
        """Addresses at `time - 1` and `time`, on a new first axis."""
        return jnp.stack([self.at(time - 1), self.at(time)])


def waves(length: Array, inputs: dict[str, Array], apex: int, dt: float) -> tuple[Waves, Waves]:
    """The forward and the backward waves of the links' diagrams."""
    forward, backward = (
        Waves(*map(jnp.stack, zip(*pieces, strict=True)))
        for pieces in diagrams.waves(OPS, length, inputs, apex, dt)
    )
    return forward, backward


def whole(lag: Array) -> Array:
    """The whole steps of a lag. Kept separate, the lag's fraction stays exact late in a run."""
    return jnp.minimum(lag, 2.0**30).astype(jnp.int32)


def between(pair: Array | tuple[Array, Array], lag: Array) -> Array:
    """The value `lag` of the way back from `pair[1]` to `pair[0]`. Exact on a flat curve."""
    return pair[1] - lag * (pair[1] - pair[0])


def look_back(pair: Array, lag: Array) -> Array:
    return between(pair, lag - jnp.floor(lag))


def fan_offset(waves: Waves, lag: Array) -> Array:
    """The offset at a lag between the pieces' own, where a rarefaction fan sets the bound."""
    return (waves.offset + waves.flow * (lag.astype(waves.lag.dtype)[None] - waves.lag)).max(0)


def find_fan(waves: Waves, curves: Curves, counts: Array, time: Array) -> Array | None:
    """The whole lag that gives the tightest bound at `time`. A triangle has no fans."""
    if len(waves.lag) == 1:
        return None
    first, last = whole(jnp.ceil(waves.lag[0])), whole(waves.lag[-1])

    def tighten(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        lag = first + k
        value = take(counts, curves.at(time - lag)) + fan_offset(waves, lag)
        lower = (value + rounding_of(value) < best[0]) & ((lag <= last) | (k == 0))
        return jnp.where(lower, value, best[0]), jnp.where(lower, lag, best[1])

    width = (jnp.minimum(last, time - curves.oldest) - first).max() + 1
    return lax.fori_loop(0, width, tighten, (jnp.full_like(waves.lag[0], jnp.inf), first))[1]


def addresses(waves: Waves, curves: Curves, fan: Array | None, time: Array) -> Array:
    """What `bound` reads for `time`: (2, pieces and fan, slots)."""
    lags = whole(waves.lag) if fan is None else jnp.concatenate([whole(waves.lag), fan[None]])
    return curves.each(lambda part: part[None]).around(time - lags)


def bound(
    waves: Waves, rows: Array, fan: Array | None, wave: Array | None = None
) -> tuple[Array, Array | None]:
    """Newell's bound on the count from the link's far end, and which of several waves sets it."""
    pieces = len(waves.lag)
    values = look_back(rows[:, :pieces], waves.lag) + waves.offset
    if fan is None:
        return values[0], None
    values = jnp.concatenate([values, (rows[1, pieces] + fan_offset(waves, fan))[None]])
    if wave is None:  # among waves that tie, the first is chosen
        least = values.min(0)
        wave = lax.argmax(values <= least + rounding_of(least), 0, jnp.int32)
    return lax.select_n(wave, *values), wave


def travel_time(forward: Waves, backward: Waves, vehicles: Array) -> Array:
    """Steps to cross a link that holds `vehicles`, evenly spread."""
    time = forward.lag[0]
    gaps = [
        (lag, offset + vehicles)
        for lag, offset in zip(forward.lag[1:], forward.offset[1:], strict=True)
    ] + [
        (lag, jnp.maximum(offset - vehicles, _JAM_GAP * offset))
        for lag, offset in zip(backward.lag, backward.offset, strict=True)
    ]
    for lag, gap in gaps:
        slower = divide(lag * vehicles, gap, gap > EMPTY)
        congested = slower > time + _AT_CAPACITY * rounding_of(time)
        time = known(jnp.maximum(slower, time), jnp.where(congested, slower, time))
    return time
