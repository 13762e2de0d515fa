"""The drivers' response to a run's travel times: the costs to go, the gap, and the next shares.

A table of shares is (intervals, rows of `layout.choices`, destinations).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.equilibrium.times import Times
from unsim_kernels.layout.choices import Choices
from unsim_kernels.layout.clock import Clock
from unsim_kernels.layout.slots import Graph, Network
from unsim_kernels.model import links, paths
from unsim_kernels.model.routing import CLOSED
from unsim_kernels.numerics import take, take_or
from unsim_kernels.updates import get, put

FAR = 1e30  # s, the cost where no path leads. Interpolation would turn inf into NaN.
DAMPING, FADING = 0.4, 0.5  # the weight of `z`, the earlier intervals' changes, and its decay
# This weight on the excess cost X beyond a link keeps drivers off links whose onward shares are
# still wrong. Without it, they fill side streets that are fast only with the right later turns.
CAUTION = 0.3
CUT_OFF = CLOSED / 4  # s. A trip whose best route costs more is no part of the gap.


class Step(NamedTuple):
    """The step size and the indifference band of an update of the shares."""

    rate: Array  # 1/s
    band: float  # s


class Gap(NamedTuple):
    """Sums over the trips, in veh s."""

    excess: Array  # the mean cost under the shares, minus the least cost
    least: Array


def respond(
    network: Network,
    clock: Clock,
    shares: Array,
    times: Times,
    demand: Array,
    dt: float,
    step: Step,
) -> tuple[Array, Gap]:
    """Return the next shares, and the gap of the given `shares`.

    `demand` is cumulative, with the shape (demand edges, origins, destinations).
    """
    choices = _choices(network)
    graph = extended_graph(network)
    last = paths.shortest(graph, times.cost[-1], shares.shape[-1])
    last = paths.along_tree(last, times.cost[-1], graph)
    least = _least_costs(graph, times.time, times.cost, jnp.where(last < FAR, last, FAR))
    known = lax.stop_gradient((times, least))
    excess = _excess_costs(graph, choices, clock, lax.stop_gradient(shares), *known)
    gap = _gap(choices, clock, excess, *known, demand, dt)

    def advance(change: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        before, end = interval
        link = take(choices.link, choices.sets)
        time, cost = get((times.time, times.cost), end)
        astray = _onward(graph, link, lax.stop_gradient(time), jnp.zeros_like(cost), end, excess)
        total = _onward(graph, link, time, cost, end, least)
        total += CAUTION * jnp.maximum(astray - step.band, 0)
        usable = (total < FAR / 2) & ~_is_there(choices.set_destination, total)[:, None]
        lowest = lax.stop_gradient(jnp.where(usable, total, FAR).min(1, keepdims=True))
        before = take_or(before, choices.sets, 0)
        wish = before - step.rate * jnp.where(usable, total - lowest, 0) - DAMPING * change
        after = _nearest_shares(wish / (1 + step.rate * step.band), usable)
        return FADING * change + after - before, take_or(
            lax.collapse(after, 0, 2), choices.in_sets, 0
        )

    still = jnp.zeros((*choices.sets.shape, shares.shape[-1]), shares.dtype)
    return lax.scan(advance, still, (shares, clock.block[1:]))[1], gap


def extended_graph(network: Network) -> Graph:
    """The shortest-path graph, extended so that every origin has a place to start from."""
    choices = _choices(network)
    options = take(choices.link, choices.place_rows)
    return network.graph._replace(options=options, destination=choices.place_destination)


def _choices(network: Network) -> Choices:
    assert network.choices is not None
    return network.choices


def _nearest_shares(wish: Array, usable: Array) -> Array:
    """Project `wish` onto the simplex over the outlinks, axis 1, by Michelot's method (1986)."""

    def level(values: Array, used: Array) -> Array:
        count = jnp.maximum(used.sum(1, keepdims=True), 1).astype(values.dtype)
        return (jnp.where(used, values, 0).sum(1, keepdims=True) - 1) / count

    fixed = lax.stop_gradient(wish)
    used = lax.fori_loop(1, wish.shape[1], lambda _, x: x & (fixed > level(fixed, x)), usable)
    return jnp.where(used, wish - level(wish, used), 0)


def _ahead(table: Array, place: Array, now: Array, lag: Array) -> Array:
    """Where the rows of `place` lie in the flattened table, just before and after `now + lag`."""
    early = now + links.whole(lag)
    return jnp.minimum(jnp.stack([early, early + 1]), len(table) - 1) * table.shape[1] + place


def _between(pair: Array, lag: Array) -> Array:
    return pair[0] + (lag - jnp.floor(lag))[..., None] * (pair[1] - pair[0])


def _by_way_of(link: Array, time: Array, cost: Array, pair: Array) -> Array:
    return take_or(cost, link, FAR)[..., None] + _between(pair, take_or(time, link, 1))


def _rows_beyond(graph: Graph, link: Array, time: Array, now: Array, table: Array) -> Array:
    return _ahead(table, take(graph.head, link), now, take_or(time, link, 1))


def _onward(graph: Graph, link: Array, time: Array, cost: Array, now: Array, table: Array) -> Array:
    """Q: the cost of entering `link` at `now`, plus the cost in `table` from the link's end."""
    rows = _rows_beyond(graph, link, time, now, table)
    return _by_way_of(link, time, cost, take(lax.collapse(table, 0, 2), rows))


def _is_there(destination: Array, like: Array) -> Array:
    return destination[:, None] == jnp.arange(like.shape[-1], dtype=jnp.int32)


def _best(graph: Graph, total: Array) -> Array:
    """V: the least Q over the outlinks of each place."""
    choice = paths.first_best(lax.stop_gradient(total), 1)
    least = jnp.take_along_axis(total, choice, 1)[:, 0]
    return jnp.where(_is_there(graph.destination, total), 0, jnp.where(least < FAR, least, FAR))


def _backwards(last: Array, steps: int, row: Any) -> Array:
    """Fill a table by time and place backwards from `last`. `row(now, table)` reads later rows."""

    def fill(count: Array, table: Array) -> Array:
        return put(table, steps - 1 - count, row(steps - 1 - count, table))

    table = jnp.broadcast_to(last, (steps + 1, *last.shape))
    return lax.fori_loop(jnp.int32(0), jnp.int32(steps), fill, table)


@jax.custom_vjp
def _least_costs(graph: Graph, time: Array, cost: Array, last: Array) -> Array:
    """V by time, place and destination. After the run, travel times keep their last values."""

    def row(now: Array, table: Array) -> Array:
        total = _onward(graph, graph.options, get(time, now), get(cost, now), now, table)
        return _best(graph, total)

    return _backwards(last, len(time) - 1, row)


def _keep_costs(graph: Graph, time: Array, cost: Array, last: Array) -> tuple[Array, Any]:
    table = _least_costs(graph, time, cost, last)
    return table, (graph, time, cost, table)


def _undo_costs(saved: Any, d_table: Array) -> Any:
    """Reverse `_least_costs` in place, since JAX's own reverse would copy the table each step."""
    graph, time, cost, table = saved

    def undo(d_flat: Array, now: Array) -> tuple[Array, tuple[Array, Array]]:
        rows = _rows_beyond(graph, graph.options, get(time, now), now, table)
        _, pull = jax.vjp(
            lambda *given: _best(graph, _by_way_of(graph.options, *given)),
            *get((time, cost), now),
            take(lax.collapse(table, 0, 2), rows),
        )
        d_time, d_cost, d_pair = pull(get(d_flat.reshape(table.shape), now))
        return d_flat.at[rows].add(d_pair), (d_time, d_cost)

    steps = jnp.arange(len(time) - 1, dtype=jnp.int32)
    d_flat, by_step = lax.scan(undo, lax.collapse(d_table, 0, 2), steps)
    d_time, d_cost = (jnp.pad(x, [(0, 1), (0, 0)]) for x in by_step)
    return None, d_time, d_cost, d_flat[-table.shape[1] :]


_least_costs.defvjp(_keep_costs, _undo_costs)


def _excess_costs(
    graph: Graph, choices: Choices, clock: Clock, shares: Array, times: Times, least: Array
) -> Array:
    """X by time, place and destination: the mean cost under `shares`, minus the `least` cost."""

    def excess_at(now: Array, excess: Array) -> Array:
        """X = Σo S (Q - V + X at the end of outlink o), where S are the shares."""
        time, cost = get((times.time, times.cost), now)
        lost = _onward(graph, graph.options, time, cost, now, least) - get(least, now)[:, None]
        lost += _onward(graph, graph.options, time, jnp.zeros_like(cost), now, excess)
        block = (clock.block[1:-1] < now).sum()
        share = take_or(get(shares, block), choices.place_rows, 0)
        return jnp.where(share > 0, share * lost, 0).sum(1)

    return _backwards(jnp.zeros_like(least[0]), len(least) - 1, excess_at)


def _gap(
    choices: Choices,
    clock: Clock,
    excess: Array,
    times: Times,
    least: Array,
    demand: Array,
    dt: float,
) -> Gap:
    def started(now: Array) -> Array:
        edge = clock.edge[now]
        return links.between((get(demand, edge - 1), get(demand, edge)), clock.edge_lag[now])

    def add(now: Array, gap: Gap) -> Gap:
        wait = get(times.start, now)
        rows = _ahead(least, choices.start, now, wait)
        lost, best = (_between(take(lax.collapse(x, 0, 2), rows), wait) for x in (excess, least))
        best += wait[:, None] * dt
        trips = jnp.where(best < CUT_OFF, started(now) - started(now - 1), 0)
        return Gap(gap.excess + (trips * lost).sum(), gap.least + (trips * best).sum())

    zero = jnp.zeros((), least.dtype)
    return lax.fori_loop(jnp.int32(1), jnp.int32(len(least)), add, Gap(zero, zero))
