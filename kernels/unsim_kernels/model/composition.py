"""The composition by destination of the vehicles that leave a link, and their turns.

A sender's *packet* is its sending flow by destination, `(stock + front) * weight`.

| rule | stock | front | weight |
| --- | --- | --- | --- |
| FIFO, and origins | minus all that left | all that entered up to the packet's last vehicle | 1 |
| mixed | vehicles on the link | 0 | sending over their total |
| cumulative | all that entered | 0 | sending over their total |
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.classes import NodeClass
from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.history import Layout, Present, Tally, keeps_destinations
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.links import Curves, between
from unsim_kernels.model.parameters import by_class
from unsim_kernels.numerics import EMPTY, divide, known, recalled, rounding_of, take, take_or


class Packets(NamedTuple):
    """One class's packets, before the weight."""

    held: Array  # (n, I, destinations) stock + front
    weight: Array  # (n, I)
    drains: Array  # (n, I) 1 where the outflow is subtracted from the stock


def find_front(
    curves: Curves, counts: Array, target: Array, queued: Array, latest: Array
) -> tuple[Array, Array]:
    """Find by bisection the first time at which a queued sender's inflow reached `target`.

    The second result is `queued` as the search saw it, since a recomputed tie could differ.
    """

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        before, after = span
        middle = (before + after + 1) >> 1
        reached = (take(counts, curves.at(middle)) >= target - rounding_of(target)) | (
            middle == after
        )
        return jnp.where(reached, before, middle), jnp.where(reached, middle, after)

    start = (jnp.where(queued, curves.oldest, latest), latest)
    before, after = lax.while_loop(lambda span: (span[1] - span[0] > 1).any(), halve, start)
    return after, before < after


def front_rows(
    settings: Settings, network: Network, layout: Layout, front: Array
) -> tuple[Array, ...]:
    """For each class, the rows of `entered` just before and after the front, on a first axis."""
    before, after = (_fronts(settings, network, side) for side in layout.fifo_rows.around(front))
    return tuple(map(jnp.stack, zip(before, after, strict=True)))


def _fronts(settings: Settings, network: Network, values: Array) -> list[Array]:
    """By class, the values of the senders that may have a front: (n, I), (n, 1) or (n, 0)."""
    return [
        part if keeps_destinations(settings) else part[:, : int(group.origin is not None)]
        for group, part in zip(network.classes, by_class(network, values, "inlink"), strict=True)
    ]


def weights(
    settings: Settings, network: Network, layout: Layout, tally: Tally, sending: Array, lag: Array
) -> Array:
    """The weight of each sender's packet."""
    if keeps_destinations(settings):
        return jnp.ones_like(sending)
    receiver = take_or(network.receiver_of, jnp.minimum(network.sender, len(network.length)), 0)
    total = take(tally.cum_in, receiver) - (tally.cum_out if settings.composition == "mixed" else 0)
    # On an empty link, the weight is 1 over the free-flow time, a first vehicle's mean stay.
    first = lax.stop_gradient(1 / jnp.maximum(lag, 1))
    return jnp.where(layout.is_origin, 1, divide(sending, total, total > EMPTY, first))


def offer(
    settings: Settings,
    network: Network,
    layout: Layout,
    state: Present,
    pairs: tuple[Array, ...],
    front_lag: Array,
    weight: Array,
    replayed: tuple[Array, ...] | None,
) -> list[Packets]:
    """Each class's packets. A front lies `front_lag` of the way back between its pair of rows."""
    drains = (layout.is_origin | (settings.composition != "cumulative")).astype(weight.dtype)
    scales, drained = (by_class(network, values, "inlink") for values in (weight, drains))
    lags, packets = _fronts(settings, network, front_lag), []
    for number, held in enumerate(state.stock):
        front = between(pairs[number], lags[number][..., None])
        if front.shape == held.shape:
            held = held + front
        elif front.size:
            held = held + jnp.where(lax.broadcasted_iota(jnp.int32, held.shape, 1) == 0, front, 0)
        if replayed is not None:
            held = recalled(replayed[number], held)
        packets.append(Packets(held, scales[number], drained[number]))
    return packets


def turn_demand(
    packets: Packets, shares: Array, group: NodeClass, sending: Array
) -> tuple[Array, Array]:
    """Vehicles that each sender would send to each outlink, (I, O, n), and to the exit, (I, n)."""
    turn = jnp.einsum("nid,niod->nio", packets.held, shares, precision="highest")
    turn = (turn * packets.weight[..., None]).transpose(1, 2, 0)
    ending = (bound_here(packets.held, group.destination) * packets.weight).T
    # Rescaling the turns to sum to `sending` keeps rounding by destination out of the link counts.
    total = turn.sum(1) + ending
    scale = divide(sending, total, abs(total - sending) < sending / 2, 1)
    return known(turn * scale[:, None], turn), known(ending * scale, ending)


def bound_here(values: Array, destination: Array) -> Array:
    """Pick each node's own column from (n, ..., destinations), or 0 if it is no destination."""
    shape = (-1,) + (1,) * (values.ndim - 1)
    column = jnp.take_along_axis(values, jnp.maximum(destination, 0).reshape(shape), -1)
    return jnp.where(destination.reshape(shape) >= 0, column, 0)[..., 0]


def move(packets: Packets, stock: Array, shares: Array, admitted: Array) -> tuple[Array, Array]:
    """Return the stock that stays on each sender, and each outlink's inflow by destination."""
    leaving = admitted.T * packets.weight
    moved = packets.held * leaving[..., None]
    if shares.shape[1] == 1:  # without bans, all inlinks turn alike
        inflow = moved.sum(1, keepdims=True) * shares[:, 0]
    else:
        inflow = (moved[:, :, None] * shares).sum(1)
    return stock - moved * packets.drains[..., None], inflow


def receive(
    settings: Settings, network: Network, state: Present, stock: list[Array], inflow: list[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """`entered` and `stock` after the step."""
    if keeps_destinations(settings):
        return tuple(map(jnp.add, state.entered, inflow)), tuple(stock)
    link = jnp.minimum(network.sender, len(network.length))
    by_link = take(as_rows(inflow), network.receiver_of)
    arrivals = by_class(network, take_or(by_link, link, 0), "inlink")
    return (), tuple(map(jnp.add, stock, arrivals))


def as_rows(parts: Sequence[Array]) -> Array:
    """The classes' arrays as one, in slot order: (slots, destinations)."""
    return jnp.concatenate([lax.collapse(part, 0, 2) for part in parts])
