"""The incremental node model. Nodes are the last axis: turns are (inlinks, outlinks, nodes)."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.numerics import EMPTY, divide, known, rounding_of, solved

# A turn with a smaller turning fraction never blocks its inlink.
NEGLIGIBLE = 1e-9
# Outlinks whose levels are within this many machine epsilons fill at once, and the first one wins.
_TIE = 64
# Each waiting inlink sends its priority times a common *level*, which rises until an outlink fills.
# A turn's part of a full outlink is then the flow of an inlink that was already settled (_USED), a
# claim that grew with the level (_CLAIMED), or room for the turn's whole demand (_GRANTED).
_USED, _CLAIMED, _GRANTED = range(3)


class Claims(NamedTuple):
    """The demands of a node's inlinks and the supplies of its outlinks, in vehicles."""

    turn: Array  # (I, O, n) what each inlink would send to each outlink
    sending: Array  # (I, n)
    most: Array  # (I, n) the share of `sending` that the inlink's own exit lets through
    priority: Array  # (I, n)
    receiving: Array  # (O, n)


class Verdict(NamedTuple):
    admitted: Array  # (I, n) share of `sending` that passes
    blocker: Array  # (I, n) the outlink that stopped each inlink, or -1
    part: Array  # (I, O, n) _USED, _CLAIMED or _GRANTED
    depth: Array  # () rounds in which some inlink was stopped


def node_model(
    claims: Claims, verdict: Verdict | None, floor: Array | float, least: float
) -> tuple[Array, Verdict]:
    """The share of each inlink's sending flow that passes. A saved `verdict` skips the search.

    A turn whose fraction is at most `floor`, which may be (1, O, n), never blocks its inlink. A
    fraction below `least` claims space as if it were `least`, so blocking fades with the fraction.
    """
    sending = claims.sending[:, None]
    feeds = (claims.turn > floor * sending) & (sending > EMPTY)
    # An unused turn keeps its derivative, since one more vehicle on it would take others' space.
    unused = (claims.turn <= EMPTY) | (sending <= EMPTY)
    turn = known(jnp.where(feeds, claims.turn, 0), jnp.where(feeds | unused, claims.turn, 0))
    claims = claims._replace(turn=turn)
    if verdict is None:
        verdict = _search(lax.stop_gradient(claims), least)
    equations, fixed = partial(_share_out, least), (verdict.blocker, verdict.part)
    return solved(equations, verdict.admitted, claims, fixed, verdict.depth), verdict


def hold_at_closed_turns(claims: Claims, fraction: Array, floor: Array | float) -> Claims:
    """Shut an empty inlink whose first vehicle would wait, so that the gradient sees the wait."""
    floor = floor if isinstance(floor, float) else floor[:, : fraction.shape[1]]
    closed = (fraction > floor) & (claims.receiving[None, : fraction.shape[1]] <= EMPTY)
    return claims._replace(
        most=jnp.where(closed.any(1) & (claims.sending <= EMPTY), 0, claims.most)
    )


def _search(claims: Claims, least: float) -> Verdict:
    """In each round, settle every inlink whose demand fits, or else fill the tightest outlink."""
    turn, sending, most, priority, receiving = claims
    feeds, (claim, boost) = turn > 0, _claim(claims, least)
    pace = divide(priority, sending, sending > EMPTY)  # admitted share per unit of the level
    outlinks = jnp.arange(turn.shape[1], dtype=jnp.int32)[None, :, None]
    slack = rounding_of(receiving)  # an inlink that just fills an outlink is not held up
    tie = 1 + _TIE * jnp.finfo(sending.dtype).eps

    def first(among: Array) -> Array:
        return jnp.where(among, outlinks, turn.shape[1]).min(1)

    def settle(carry: tuple[Array, Array, Verdict]) -> tuple[Array, Array, Verdict]:
        waiting, filled_at, (admitted, blocker, part, depth) = carry
        asks, is_full = feeds & waiting[:, None] & (part != _GRANTED), filled_at < jnp.inf
        taken = _load(jnp.where(asks, 0, turn), jnp.where(waiting, most, admitted))
        left = jnp.maximum(receiving - taken, 0)
        scarce = _load(jnp.where(asks, turn, 0), most) > left + slack
        full_at = divide(left, _load(jnp.where(asks, claim, 0), pace), scarce, jnp.inf)
        levels = jnp.where(asks, jnp.where(is_full, filled_at, full_at)[None] * boost, jnp.inf)
        level = levels.min(1)
        fits = waiting & ~(level * pace * tie < most)
        full_at = jnp.where(is_full, jnp.inf, full_at)
        tightest = (full_at <= full_at.min(0, keepdims=True) * tie) & (full_at < jnp.inf)

        # A rare turn's boosted claim may cover its whole demand, or keep its inlink flowing after
        # the outlink has filled.
        suffices = ~(levels * pace[:, None] * tie < most[:, None])
        granted = asks & (boost > 1) & suffices & ~is_full[None]
        binds = asks & (levels <= level[:, None] * tie) & ~fits[:, None]
        capped = (binds & is_full[None]).any(1)
        eased = ((granted | (asks & (fits | capped)[:, None])) & tightest[None]).any((0, 1))
        fills = tightest & ~eased[None]
        stops = binds & (is_full | fills)[None]
        stopped = stops.any(1)

        part = jnp.where(granted, _GRANTED, jnp.where(asks & fills[None], _CLAIMED, part))
        before = is_full[None] | (fills[None] & (outlinks <= first(stops)[:, None]))
        done = (fits | stopped)[:, None] & ~before
        return (
            waiting & ~fits & ~stopped,
            jnp.where(fills, full_at, filled_at),
            Verdict(
                jnp.where(stopped, level * pace, admitted),
                jnp.where(stopped, first(stops), blocker),
                jnp.where(done, _USED, part),
                depth + stopped.any().astype(jnp.int32),
            ),
        )

    waiting = (feeds & (_load(turn, most) > receiving + slack)[None]).any(1)
    nobody, used = jnp.full(most.shape, -1, jnp.int32), jnp.full(turn.shape, _USED, jnp.int8)
    start = waiting, jnp.full_like(receiving, jnp.inf), Verdict(most, nobody, used, jnp.int32(0))
    return lax.while_loop(lambda carry: carry[0].any(), settle, start)[2]


def _share_out(least: float, admitted: Array, claims: Claims, fixed: tuple[Array, Array]) -> Array:
    """The equations that a verdict satisfies: a full outlink's space left is shared by priority."""
    (turn, sending, most, priority, receiving), (blocker, part) = claims, fixed
    stops = blocker[:, None] == jnp.arange(turn.shape[1], dtype=jnp.int32)[None, :, None]
    claim, boost = _claim(claims, least)
    claimed = part == _CLAIMED if least else stops
    pace = divide(priority, sending, claimed.any(1))
    sent = jnp.where(part == _GRANTED, most[:, None], admitted[:, None])
    left = receiving - (jnp.where(claimed, 0, turn) * sent).sum(0)
    rate = _load(jnp.where(claimed, claim, 0), pace)
    level = divide(left, rate, rate > 0)
    return jnp.where(blocker >= 0, pace * jnp.where(stops, level[None] * boost, 0).sum(1), most)


def _claim(claims: Claims, least: float) -> tuple[Array, Array]:
    """The vehicles that each turn claims space for, and the boost: that claim over its demand."""
    turn, smallest = claims.turn, least * claims.sending[:, None]
    if not least:
        return turn, jnp.ones((), turn.dtype)
    is_rare = (turn > 0) & (turn < smallest)
    return jnp.where(is_rare, smallest, turn), divide(smallest, turn, is_rare, 1)


def _load(turn: Array, share: Array) -> Array:
    return (turn * share[:, None]).sum(0)
