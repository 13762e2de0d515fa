"""The incremental node model. Nodes are the last axis: turns are (inlinks, outlinks, nodes)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.numerics import EMPTY, divide, known, rounding_of, solved

# A turn with a smaller share of its inlink's flow holds nobody up.
NEGLIGIBLE = 1e-9
_TIE = 64  # roundings, within which two outlinks fill at once, and the first counts


class Claims(NamedTuple):
    """What the links of a node ask and offer, in vehicles."""

    turn: Array  # (I, O, n) what each inlink would send to each outlink
    sending: Array  # (I, n)
    most: Array  # (I, n) the share of `sending` that the inlink's own exit lets through
    priority: Array  # (I, n)
    receiving: Array  # (O, n)


class Verdict(NamedTuple):
    admitted: Array  # (I, n) share of `sending` that passes
    blocker: Array  # (I, n) the outlink that stopped each inlink, or -1
    depth: Array  # () rounds in which some inlink was stopped


def node_model(
    claims: Claims, verdict: Verdict | None, floor: Array | float
) -> tuple[Array, Verdict]:
    """The share of each inlink's vehicles that pass. A saved verdict spares the search.

    A turn whose share is at most `floor`, which may be (1, O, n), holds nobody up.
    """
    sending = claims.sending[:, None]
    feeds = (claims.turn > floor * sending) & (sending > EMPTY)
    # One more vehicle on an unused turn takes space from the others, so that keeps its derivative.
    unused = (claims.turn <= EMPTY) | (sending <= EMPTY)
    turn = known(jnp.where(feeds, claims.turn, 0), jnp.where(feeds | unused, claims.turn, 0))
    claims = claims._replace(turn=turn)
    if verdict is None:
        verdict = _search(lax.stop_gradient(claims))
    return solved(_share_out, verdict.admitted, claims, verdict.blocker, verdict.depth), verdict


def hold_at_closed_turns(claims: Claims, fraction: Array, floor: Array | float) -> Claims:
    """Shut an empty inlink whose first vehicle would wait, so that the gradient sees the wait."""
    floor = floor if isinstance(floor, float) else floor[:, : fraction.shape[1]]
    closed = (fraction > floor) & (claims.receiving[None, : fraction.shape[1]] <= EMPTY)
    return claims._replace(
        most=jnp.where(closed.any(1) & (claims.sending <= EMPTY), 0, claims.most)
    )


def _search(claims: Claims) -> Verdict:
    """Settle, each round, every inlink that fits, or else those at the node's tightest outlink."""
    turn, sending, most, priority, receiving = claims
    feeds = turn > 0
    pace = divide(priority, sending, sending > EMPTY)  # admitted share per unit of the level
    outlinks = jnp.arange(turn.shape[1], dtype=jnp.int32)[None, :, None]
    slack = rounding_of(receiving)  # an inlink that just fills an outlink is not held up
    tie = 1 + _TIE * jnp.finfo(sending.dtype).eps

    def settle(carry: tuple[Array, Verdict]) -> tuple[Array, Verdict]:
        waiting, (admitted, blocker, depth) = carry
        left = jnp.maximum(receiving - _load(turn, jnp.where(waiting, 0, admitted)), 0)
        scarce = _load(turn, jnp.where(waiting, most, 0)) > left + slack
        full_at = divide(left, _load(turn, jnp.where(waiting, pace, 0)), scarce, jnp.inf)
        levels = jnp.where(feeds, full_at[None], jnp.inf)
        level = jnp.where(waiting, levels.min(1), jnp.inf)
        fits = ~(level * pace * tie < most)
        lowest = level.min(0, keepdims=True)
        tightest = waiting & (level <= lowest * tie)
        stopped = tightest & ~(tightest & fits).any(0, keepdims=True)
        first = jnp.where(levels <= lowest[:, None] * tie, outlinks, turn.shape[1]).min(1)
        return waiting & ~fits & ~stopped, Verdict(
            jnp.where(stopped, level * pace, admitted),
            jnp.where(stopped, first, blocker),
            depth + stopped.any().astype(jnp.int32),
        )

    waiting = (feeds & (_load(turn, most) > receiving + slack)[None]).any(1)
    start = Verdict(most, jnp.full(most.shape, -1, jnp.int32), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[0].any(), settle, (waiting, start))[1]


def _share_out(admitted: Array, claims: Claims, blocker: Array) -> Array:
    """The equations that a verdict satisfies: a full outlink's rest is shared by priority."""
    turn, sending, most, priority, receiving = claims
    stopped = blocker >= 0
    stops = blocker[:, None] == jnp.arange(turn.shape[1], dtype=jnp.int32)[None, :, None]
    pace = divide(priority, sending, stopped)
    left = receiving - _load(jnp.where(stops, 0, turn), admitted)
    rate = _load(jnp.where(stops, turn, 0), pace)
    level = divide(left, rate, rate > 0)
    return jnp.where(stopped, pace * jnp.where(stops, level[None], 0).sum(1), most)


def _load(turn: Array, share: Array) -> Array:
    return (turn * share[:, None]).sum(0)
