"""Traffic on given routes, which needs no destinations.

Vehicles leave a link first in, first out. So the routes reduce to `T[o](N)`: how many of the first
`N` vehicles to leave take turn `o`. The order of vehicles is that of free flow, and `T` and `N` are
tabulated at times called *knots*. A queue delays vehicles and changes no turn's total.
"""

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.clock import Settings, count_knots
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.links import Curves, between
from unsim_kernels.model.parameters import by_class
from unsim_kernels.numerics import divide, known, rounding_of, take


def tabulate(settings: Settings, network: Network, cuts: Array, departed: Array) -> Array:
    """A flat table with a row of `T` and `N` for each knot.

    `departed` is (cuts, routes), the trips that have begun by each of the steps `cuts`. The last
    row holds all the trips, however late they pass.
    """
    routes = network.routes
    assert routes is not None
    dtype = departed.dtype
    knot = jnp.arange(count_knots(settings), dtype=dtype)
    left = (knot * settings.knot_steps).at[-1].set(jnp.inf) - routes.lag[:, None]
    edge = jnp.searchsorted(cuts, left).clip(1, len(cuts) - 1)
    start, end = take(cuts, edge - 1), take(cuts, edge)
    curves = Curves(routes.route[:, None], jnp.int32(departed.shape[1]))
    pair = take(departed.ravel(), curves.around(edge))
    passed = between(pair, ((end - left) / (end - start)).clip(0, 1))
    turned = jnp.zeros((len(routes.sender), len(knot)), dtype).at[routes.turn].add(passed)
    total = jnp.zeros((len(network.sender), len(knot)), dtype).at[routes.sender].add(turned)
    return jnp.concatenate([turned, total]).T.ravel()


def find_knot(
    settings: Settings, network: Network, table: Array, target: Array, step: Array
) -> Array:
    """Find by bisection the knot that ends the interval of `N` around each sender's `target`.

    `N` is flat while no vehicle passes, so several knots may fit. The one nearest to the present is
    taken, so that one more vehicle on an empty link has the derivative of its own route.
    """
    totals, last = _curves(network)[1], count_knots(settings) - 1
    now, rounding = step // settings.knot_steps + 1, rounding_of(target)

    def halve(_: int, span: tuple[Array, Array]) -> tuple[Array, Array]:
        before, after = span
        middle = (before + after + 1) >> 1
        total = take(table, totals.at(middle))
        reached = jnp.where(middle < now, total > target + rounding, total >= target - rounding)
        reached |= middle == after
        return jnp.where(reached, before, middle), jnp.where(reached, middle, after)

    start = jnp.zeros(target.shape, jnp.int32), jnp.full(target.shape, last, jnp.int32)
    return lax.fori_loop(0, last.bit_length(), halve, start)[1]


def addresses(network: Network, knot: Array) -> tuple[Array, Array]:
    """The addresses of `T` and of `N`, at each sender's knot and at the knot before."""
    assert network.routes is not None
    turns, totals = _curves(network)
    return turns.around(take(knot, network.routes.sender)), totals.around(knot)


def turn_demand(
    network: Network, rows: tuple[Array, ...], target: Array, turned: Array, sending: list[Array]
) -> list[tuple[Array, Array]]:
    """By class, the sending flow of each turn, and the next vehicle's turning fractions.

    A turn sends `T[o]` at `N = target`, minus the count `turned`. Both results are (I, O + 1, n).
    """
    routes = network.routes
    assert routes is not None
    (before, after), (low, high) = rows[0], take(rows[1].T, routes.sender).T
    fraction = divide(after - before, high - low, high - low > rounding_of(high), routes.even)
    due = after - fraction * (high - take(target, routes.sender)) - turned
    # Rounding residue is dropped, since it could wait for a closed link and block its inlink.
    cleaned = jnp.where(due > rounding_of(after), due, 0)

    def offer(flow: Array, due: Array, cleaned: Array, even: Array) -> Array:
        total = cleaned.sum(1, keepdims=True)
        return known(divide(cleaned, total, total > 0, even) * flow[:, None], due)

    parts = (by_class(network, x, "turn") for x in (due, cleaned, routes.even))
    return list(zip(map(offer, sending, *parts), by_class(network, fraction, "turn"), strict=True))


def _curves(network: Network) -> tuple[Curves, Curves]:
    """Where `T` and `N` lie in the table."""
    assert network.routes is not None
    turns, width = len(network.routes.sender), len(network.routes.sender) + len(network.sender)
    column = jnp.arange(width, dtype=jnp.int32)
    return Curves(column[:turns], jnp.int32(width)), Curves(column[turns:], jnp.int32(width))
