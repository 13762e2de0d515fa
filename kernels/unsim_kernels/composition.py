"""Which destinations leave a link, and where they go.

A sender offers the packet `(stock + front) * weight`.

| rule | stock | front | weight |
| --- | --- | --- | --- |
| FIFO, and every origin | minus all that left | all that entered up to the packet's last vehicle | 1 |
| mixed | vehicles on the link | 0 | sending over their total |
| cumulative | all that entered | 0 | sending over their total |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels import links
from unsim_kernels.clock import Rules
from unsim_kernels.history import Layout, State, Tally, keeps_destinations
from unsim_kernels.links import Curves
from unsim_kernels.model import by_class
from unsim_kernels.network import Network
from unsim_kernels.numerics import EMPTY, divide, take, take_or


class Packets(NamedTuple):
    """One class's packets, before the weight."""

    held: Array  # (n, I, destinations) stock + front
    front: Array | float
    weight: Array  # (n, I)
    drains: Array | float  # (n, I) 1 where what leaves is taken off the stock


def find_front(curves: Curves, counts: Array, target: Array, queued: Array, latest: Array) -> Array:
    """By bisection, the first time at which a queued sender's inflow reached `target`."""

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        before, after = span
        middle = (before + after + 1) >> 1
        reached = (take(counts, curves.at(middle)) >= target) | (middle == after)
        return jnp.where(reached, before, middle), jnp.where(reached, middle, after)

    start = (jnp.where(queued, 0, latest), latest)
    return lax.while_loop(lambda span: (span[1] - span[0] > 1).any(), halve, start)[1]


def addresses(rules: Rules, network: Network, layout: Layout, front: Array) -> tuple[Array, ...]:
    """Rows of `entered` on both sides of the front: two arrays for each class that reads any."""
    sides = [by_class(network, side, "inlink") for side in layout.fifo_rows.around(front)]
    if keeps_destinations(rules):
        return tuple(side for pair in zip(*sides, strict=True) for side in pair)
    return tuple(
        side[:, :1]
        for group, *pair in zip(network.classes, *sides, strict=True)
        if group.origin is not None
        for side in pair
    )


def weights(
    rules: Rules, network: Network, layout: Layout, tally: Tally, sending: Array, lag: Array
) -> Array:
    """The weight of each sender's packet."""
    if keeps_destinations(rules):
        return jnp.ones_like(sending)
    receiver = take_or(network.receiver_of, jnp.minimum(network.sender, len(network.length)), 0)
    total = take(tally.cum_in, receiver) - (tally.cum_out if rules.composition == "mixed" else 0)
    # A first vehicle on an empty link stays, on average, for the free-flow time.
    first = lax.stop_gradient(1 / jnp.maximum(lag, 1))
    return jnp.where(layout.is_origin, 1, divide(sending, total, total > EMPTY, first))


def offer(
    rules: Rules,
    network: Network,
    layout: Layout,
    state: State,
    rows: tuple[Array, ...],
    front_lag: Array,
    weight: Array,
) -> list[Packets]:
    pairs = iter(zip(rows[::2], rows[1::2], strict=True))
    drains = (layout.is_origin | (rules.composition != "cumulative")).astype(weight.dtype)
    packets = []
    parts = (by_class(network, values, "inlink") for values in (front_lag, weight, drains))
    for group, stock, lag, scale, drain in zip(network.classes, state.stock, *parts, strict=True):
        front: Array | float = 0.0
        if keeps_destinations(rules):
            front = links.between(next(pairs), lag[..., None])
        elif group.origin is not None:
            first = links.between(next(pairs), lag[:, :1, None])
            front = jnp.where(lax.broadcasted_iota(jnp.int32, stock.shape, 1) == 0, first, 0)
        packets.append(Packets(stock + front, front, scale, drain))
    return packets


def turn_demand(packets: Packets, shares: Array) -> Array:
    """Vehicles that each sender would send to each outlink: (I, O, n)."""
    if shares.shape[1] == 1:
        turn = jnp.einsum("nid,nod->nio", packets.held, shares[:, 0], precision="highest")
    else:
        turn = (packets.held[:, :, None] * shares).sum(3)
    return (turn * packets.weight[..., None]).transpose(1, 2, 0)


def bound_here(values: Array, destination: Array) -> Array:
    """From (n, ..., destinations), each node's own column; zero where it is no destination."""
    shape = (-1,) + (1,) * (values.ndim - 1)
    column = jnp.take_along_axis(values, jnp.maximum(destination, 0).reshape(shape), -1)
    return jnp.where(destination.reshape(shape) >= 0, column, 0)[..., 0]


def move(packets: Packets, shares: Array, admitted: Array) -> tuple[Array, Array, Array]:
    """The stock that stays, the flow through each node and the inflow of its outlinks."""
    leaving = admitted.T * packets.weight
    # In this form a packet that passes whole leaves exactly nothing behind.
    stock = packets.held * (1 - leaving * packets.drains)[..., None] - packets.front
    through = jnp.einsum("nid,ni->nd", packets.held, leaving, precision="highest")
    if shares.shape[1] == 1:
        return stock, through, shares[:, 0] * through[:, None]
    return stock, through, ((packets.held * leaving[..., None])[:, :, None] * shares).sum(1)


def receive(
    rules: Rules, network: Network, state: State, stock: list[Array], inflow: list[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """`entered` and `stock` after the step."""
    if keeps_destinations(rules):
        return tuple(map(jnp.add, state.entered, inflow)), tuple(stock)
    rows = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in inflow])
    return (), tuple(
        part
        + jnp.where(
            (group.inlink < len(network.length))[..., None],
            take(rows, take_or(network.receiver_of, group.inlink, 0)),
            0,
        )
        for group, part in zip(network.classes, stock, strict=True)
    )
