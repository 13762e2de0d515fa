"""What a junction lets through from each lane group: signals, right of way and turning lanes.

Each vehicle in the sending flow uses some of the group's time, and a slower turn uses more. A
*rate* here is a share of the capacity of the lanes that the turn may use.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.junctions import Movements, MovementSlots
from unsim_kernels.numerics import EMPTY, divide, known, not_negative, take

# In a lane group with green for some turns and red for others, a vehicle facing red takes as long
# as ten vehicles. Traffic is a fluid, so at a rate of 0 any trace of it would stop the group.
_BLOCKED_RATE = 0.1
_SAME_LIGHT = 1e-5  # green shares within this relative difference count as equal
DARK = 1e-9  # a green share of a step below this counts as red
_TRACE = 1e-6  # vehicles. So small a flow leaves in any green, or a lane group would never empty.
_TIE = 64  # machine epsilons, the relative margin of a tie
_LONGEST_HOLD = 6.0  # s. In a longer step, most vehicles that meet red leave before the step ends.


def red_hold(dt: float) -> float:
    """The share of the vehicles that meet red in a step and are still waiting at its end."""
    return min(_LONGEST_HOLD / dt, 1.0)


def by_movement(slots: MovementSlots, values: Array) -> Array:
    """Sum `values` by turn slot into values by movement."""
    return jax.ops.segment_sum(values, slots.of_slot, len(slots.sender) + 1)[:-1]


def rates(moves: Movements, green: Array | None, flow: Array | None) -> tuple[Array, Array]:
    """Each movement's share of green and its rate, from a step's `green` and the recent `flow`.

    A turn that yields finds gaps as in Siegloch's formula (1973). `flow` is in veh/s.
    """
    protected, permitted = (
        jnp.zeros((2, 0), moves.lanes.dtype) if green is None else green.reshape(2, -1)
    )
    always = jnp.array([1, 0], protected.dtype)
    protected = take(jnp.concatenate([protected, always]), moves.head)
    permitted = take(jnp.concatenate([permitted, 1 - always]), moves.head)
    gaps = moves.gap_flow
    if flow is not None:
        crossed = take(flow, moves.foe) * moves.foe_weight
        opposing = jax.ops.segment_sum(crossed, moves.yielder, len(gaps), indices_are_sorted=True)
        gaps = gaps * jnp.exp(-moves.least_gap * opposing)
    return protected + permitted, protected * moves.saturation + permitted * gaps


def work(
    moves: Movements, slots: MovementSlots, shown: Array, rate: Array, offered: Array
) -> tuple[Array, Array]:
    """By sender, the capacity that the sending flow needs, Σ offered / rate, and its mean green."""
    senders, offered = len(slots.is_held), not_negative(offered)
    total = _by_sender(slots, offered)
    mean = divide(_by_sender(slots, offered * shown), total, total > EMPTY)
    around = take(mean, slots.sender)
    spare = around - shown
    rate = rate + jnp.where(spare > _SAME_LIGHT * around, _BLOCKED_RATE * spare, 0)
    time = offered / jnp.where(rate > EMPTY, rate, EMPTY)

    # A turn that may use only some of the lanes can saturate those lanes before the group.
    whole, own = _by_sender(slots, time), jnp.where(moves.lanes < 1, time / moves.lanes, 0)
    fixed, tie = lax.stop_gradient(own), 1 + _TIE * jnp.finfo(time.dtype).eps
    most = jax.ops.segment_max(fixed, slots.sender, senders)
    number = jnp.arange(len(own), dtype=jnp.int32)
    tied = jnp.where(fixed * tie >= take(most, slots.sender), number, len(own) - 1)
    worst = jnp.minimum(jax.ops.segment_min(tied, slots.sender, senders), len(own) - 1)
    return jnp.where(most > whole * tie, take(own, worst), whole), mean


def exit_share(
    moves: Movements,
    slots: MovementSlots,
    lights: tuple[Array, Array],
    offered: Array,
    sending: Array,
    capacity: Array,
    most: Array,
    limited: Array | None,
    dt: float,
) -> Array:
    """The lesser of `most` and the share of `sending` that the junction lets through."""
    needed, green = work(moves, slots, *lights, offered)
    # Red also delays flows below capacity. Otherwise delay would be a staircase in the durations.
    passing = jnp.where(sending > _TRACE, 1 - red_hold(dt) * (1 - green), 1)
    is_red = green <= DARK
    # At a tie, a binding outflow limit takes precedence, then the capacity, and then the signal.
    tie = _TIE * jnp.finfo(most.dtype).eps
    above = most * (1 + (tie if limited is None else jnp.where(limited, -tie, tie)))
    is_used = slots.is_held & (sending > EMPTY) & ~is_red
    binds = is_used & (capacity < needed * jnp.minimum(above, passing * (1 + tie)))
    is_lit = is_used & (sending > _TRACE) & (passing < above)
    share = divide(capacity, needed, binds, jnp.where(is_lit, passing, most))
    # An empty lane group is also shut at red, so that the gradient sees a first vehicle's wait.
    signalled = _by_sender(slots, moves.weight) > 0
    is_dark = signalled & (_by_sender(slots, moves.weight * lights[0]) <= DARK)
    shut = slots.is_held & jnp.where(sending > EMPTY, is_red, is_dark)
    return jnp.where(shut, 0, known(jnp.minimum(share, most), share))


def _by_sender(slots: MovementSlots, values: Array) -> Array:
    return jax.ops.segment_sum(values, slots.sender, len(slots.is_held))
