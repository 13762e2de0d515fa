"""The sending flow S and the receiving flow R of a step, in vehicles.

Each is a least of a few terms, and traffic at capacity sits on a tie between two of them. The value
is the same either way and the derivative is not, so a tie goes to one side by a margin of rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from unsim_kernels.model import diagrams, links
from unsim_kernels.numerics import EMPTY, divide, known, not_negative, rounding_of


class Sending(NamedTuple):
    flow: Array
    target: Array  # the count of the last vehicle on offer
    drains: Array  # everybody who has reached the exit is on offer
    early: Array  # more have left than reached it, as after a cut to a lower speed


def is_queued(reached: Array, cum_out: Array, capacity: Array) -> Array:
    """More have `reached` the exit than can leave in a step."""
    return reached > cum_out + capacity + rounding_of(reached)


def sending_flow(reached: Array, cum_out: Array, capacity: Array, queued: Array) -> Sending:
    """S = min(U(t + dt - τu) - D(t), q dt), where `reached` is that U."""
    fits = reached <= cum_out + capacity
    formula = jnp.where(queued, capacity, reached - cum_out)
    flow = not_negative(known(jnp.where(fits, formula, capacity), formula))
    target = jnp.where(queued, cum_out + capacity, reached)
    return Sending(flow, target, fits & (flow > 0), reached < cum_out - rounding_of(cum_out))


def is_limited(sending: Sending, limit: Array) -> Array:
    """The outflow limit binds. It does at a tie, so that a limit at capacity can be learned."""
    return sending.flow >= limit - rounding_of(sending.target)


def demand_share(sending: Array, limit: Array, limited: Array) -> Array:
    """min(S, outflow limit), over S."""
    share = divide(limit, sending, limited & (sending > EMPTY), 1)
    return jnp.where((limit > 0) | (sending > EMPTY), known(jnp.minimum(share, 1), share), 0)


def receiving_flow(
    room: Array,
    cum_in: Array,
    capacity: Array,
    most: Array,
    spillback: Array | None,
    stalled: Array,
) -> Array:
    """R = min(max(D(t + dt - τw) + M - U(t), (1 - spillback) q dt), `most`).

    `room` is that D + M, and `most` the capacity or the inflow limit. A link is `stalled` if
    nobody entered it in the step before.
    """
    space, least = room - cum_in, jnp.zeros_like(most)
    if spillback is not None:
        least = diagrams.least_inflow(links.OPS, capacity, most, spillback)
    # A jam that stays shut offers a flat zero. Differentiated, the rounding in it would be divided
    # by a turning fraction at each node, and overflow on its way round a gridlock.
    rounding = rounding_of(cum_in)
    full = space < least + jnp.where(stalled, rounding, -rounding)
    # At capacity the two tie, and the lower of two noisy numbers would lose a little each step.
    short = space < most - rounding
    formula = jnp.where(short, jnp.where(full, least, space), most)
    return known(jnp.maximum(jnp.where(short, space, most), least), formula)
