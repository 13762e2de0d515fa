"""The link model: how far the count at one end of a link bounds the count at the other.

Time is in steps and flow in vehicles per step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.numerics import EMPTY, divide, known, take

_JAM_GAP = 0.01  # travel time stops growing when this share of the storage is left


class Waves(NamedTuple):
    """The straight pieces on one side of a concave diagram, fastest first: (pieces, links) each.

    A count at the far end, `lag` steps ago, plus `offset` vehicles bounds the count at this end.
    `flow` is the flow where the piece ends, so the last row is the capacity.
    """

    lag: Array
    offset: Array
    flow: Array


class Curves(NamedTuple):
    """Where each slot's cumulative curve lies in a flat table."""

    base: Array
    stride: Array

    def at(self, time: Array) -> Array:
        return self.base + jnp.maximum(time, 0) * self.stride

    def around(self, time: Array) -> Array:
        """Addresses at `time - 1` and `time`, on a new first axis."""
        return jnp.stack([self.at(time - 1), self.at(time)])


def triangle(
    reach: Array, speed: Array, capacity: Array, jam_density: Array, dt: float
) -> tuple[Waves, Waves]:
    """Forward and backward waves of triangular diagrams on links of length `reach`."""
    flow = capacity[None] * dt
    backward_pace = jam_density / capacity - 1 / speed
    return _waves((reach / speed / dt)[None], flow, (reach * backward_pace / dt)[None], flow)


def polygon(reach: Array, density: Array, flow: Array, apex: int, dt: float) -> tuple[Waves, Waves]:
    """The same for concave diagrams by their vertices after the origin, (links, vertices) each."""
    pace = jnp.diff(density, prepend=0) / jnp.diff(flow, prepend=0)
    lag, volume = (reach[:, None] * pace / dt).T, flow.T * dt
    return _waves(lag[: apex + 1], volume[: apex + 1], -lag[:apex:-1], volume[apex:-1][::-1])


def _waves(lag: Array, flow: Array, back_lag: Array, back_flow: Array) -> tuple[Waves, Waves]:
    def side(lag: Array, flow: Array) -> Waves:
        # A link of exactly one step keeps its derivative, whichever way the division rounded.
        lag = known(jnp.maximum(lag, 1), jnp.where(lag > 1 - 1e-6, lag, 1))
        gains = flow[:-1] * jnp.diff(lag, axis=0)
        return Waves(lag, jnp.concatenate([jnp.zeros_like(lag[:1]), gains.cumsum(0)]), flow)

    forward, backward = side(lag, flow), side(back_lag, back_flow)
    # Storage follows from the lags, so a link stretched to one step keeps its capacity.
    storage = sum(
        waves.flow[-1] * waves.lag[-1] - waves.offset[-1] for waves in (forward, backward)
    )
    return forward, backward._replace(offset=backward.offset + storage)


def whole(lag: Array) -> Array:
    """Whole steps of a lag. Kept apart from the fraction, which then stays exact late in a run."""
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
        return jnp.minimum(value, best[0]), jnp.where(value < best[0], lag, best[1])

    width = (jnp.minimum(last, time) - first).max() + 1
    return lax.fori_loop(0, width, tighten, (jnp.full_like(waves.lag[0], jnp.inf), first))[1]


def addresses(waves: Waves, curves: Curves, fan: Array | None, time: Array) -> Array:
    """What `bound` reads for `time`: (2, pieces and fan, slots)."""
    lags = whole(waves.lag) if fan is None else jnp.concatenate([whole(waves.lag), fan[None]])
    return Curves(curves.base[None], curves.stride[None]).around(time - lags)


def bound(
    waves: Waves, rows: Array, fan: Array | None, wave: Array | None = None
) -> tuple[Array, Array | None]:
    """The highest count that the far end allows, and which wave sets it, if there are several."""
    pieces = len(waves.lag)
    values = look_back(rows[:, :pieces], waves.lag) + waves.offset
    if fan is None:
        return values[0], None
    values = jnp.concatenate([values, (rows[1, pieces] + fan_offset(waves, fan))[None]])
    if wave is None:
        wave = lax.argmin(values, 0, jnp.int32)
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
        time = jnp.where(slower > time, slower, time)
    return time
