"""Fixed-time signals: the green time in each step, and the mean wait at red.

A head's cumulative green time is piecewise linear in time, in the durations and in the offset.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.junctions import Signals
from unsim_kernels.numerics import divide, take, take_or


class Windows(NamedTuple):
    """The effective green of each window, in seconds from the start of its signal's first phase."""

    start: Array
    end: Array
    cycle: Array


def windows(signals: Signals, duration: Array) -> Windows:
    durations = take_or(duration, signals.phases, 0)
    edges = jnp.pad(durations.cumsum(1), [(0, 0), (1, 0)])
    begins, ends = (edges[signals.signal, signals.phase + k] for k in (0, 1))
    start = jnp.where(begins + signals.loss < ends, begins + signals.loss, ends)
    end = jnp.where(begins + signals.longest < ends, begins + signals.longest, ends)
    return Windows(start, end, take(edges[:, -1], signals.signal))


def green_by_step(signals: Signals, inputs: dict[str, Array], times: Array, dt: float) -> Array:
    """The protected and then the permitted share of each step between `times`: (steps, 2 heads)."""
    start, end, cycle = windows(signals, inputs["phase_duration"])
    since = times[:, None] - take(inputs["signal_offset"], signals.signal)
    cycles = lax.stop_gradient(jnp.floor(since / cycle))
    now = since - cycles * cycle
    # Where the start or end of green falls on a step, the derivative is that of the green side.
    begun = jnp.where(signals.follows_red, now > start, now >= start)
    shown = jnp.where(now >= end, end - start, jnp.where(begun, now - start, 0))
    # Whole cycles are differenced separately, so the share is exactly 0 in red even late in a run.
    green = (jnp.diff(cycles, axis=0) * (end - start) + jnp.diff(shown, axis=0)) / dt

    heads = len(signals.sneaking)
    column = signals.head + heads * signals.is_permitted.astype(jnp.int32)
    table = jnp.zeros((2 * heads, len(green)), green.dtype).at[column].add(green.T).T
    protected, permitted = table[:, :heads], table[:, heads:]
    time = _by_head(signals, jnp.where(signals.is_permitted, end - start, 0))
    free = divide(signals.sneaking, time, time > signals.sneaking, 1)
    return jnp.concatenate([protected + free * permitted, (1 - free) * permitted], 1)


def in_the_mean(signals: Signals, duration: Array) -> tuple[Array, Array]:
    """By head, the green share of the cycle, and a lone driver's wait Σ red² / (2 cycle) in s."""
    start, end, cycle = windows(signals, duration)
    wraps = signals.following <= jnp.arange(len(start), dtype=jnp.int32)
    red = take(start, signals.following) + jnp.where(wraps, cycle, 0) - end
    return _by_head(signals, (end - start) / cycle), _by_head(signals, red * red / (2 * cycle))


def _by_head(signals: Signals, values: Array) -> Array:
    return jnp.zeros(len(signals.sneaking), values.dtype).at[signals.head].add(values)
