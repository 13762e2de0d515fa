"""Route choice: from the traffic on the links to each node's shares by destination."""

import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.history import Addresses, Layout, Rows
from unsim_kernels.layout.slots import Network, NodeClass
from unsim_kernels.model import links, paths
from unsim_kernels.model.links import Curves, Waves
from unsim_kernels.model.parameters import Parameters, by_class
from unsim_kernels.numerics import divide, known, take_or
from unsim_kernels.xla.row_moves import reorder

Shares = tuple[Array, ...]  # per class: (n, O, destinations), or (n, I, O, destinations) with bans


def addresses(settings: Settings, layout: Layout, params: Parameters, step: Array) -> Addresses:
    """The counts that the travel times at `step` depend on."""
    if settings.segments == 1:
        return {"counts": (layout.link_in.at(step), layout.link_out.at(step))}

    def behind(curves: Curves, waves: Waves) -> Array:
        lags = links.whole(_cuts(settings, waves.lag) * waves.lag[None])
        return Curves(*(part[None, None] for part in curves)).around(step - lags)

    return {
        "counts": (behind(layout.link_in, params.forward), behind(layout.link_out, params.backward))
    }


def choose(
    settings: Settings, network: Network, params: Parameters, rows: Rows, distance: Array | None
) -> tuple[Shares, Array]:
    """Route shares, and the shortest costs behind them. Saved costs spare the search."""
    cost = _travel_time(settings, params, rows["counts"]) * settings.dt
    if "toll" in rows:
        cost = cost + rows["toll"][0]
    if settings.routing != "logit":
        cost = lax.stop_gradient(cost)
    if distance is None:
        distance = paths.shortest(network.graph, cost, len(network.exit_of))
    onward = paths.along_tree(distance, cost, network.graph)
    graph = network.graph
    source = take_or(graph.head[:-1], network.receiver, -1)[:, None]
    beyond = reorder(onward, source, take_or(network.receiver_of, graph.inlinks, -1))
    shares = [
        _shares(settings, group, params, cost, part[:, None])
        for group, part in zip(network.classes, by_class(network, beyond, "outlink"), strict=True)
    ]
    return tuple(part[:, 0] if part.shape[1] == 1 else part for part in shares), distance


def _travel_time(settings: Settings, params: Parameters, counts: tuple[Array, ...]) -> Array:
    def cross(vehicles: Array) -> Array:
        if settings.feedback == 0:
            vehicles = lax.stop_gradient(vehicles)
        elif settings.feedback != 1:
            vehicles = known(vehicles, settings.feedback * vehicles)
        return links.travel_time(params.forward, params.backward, vehicles)

    if settings.segments == 1:
        return cross(counts[0] - counts[1])

    def newell(rows: Array, waves: Waves) -> Array:
        cuts = _cuts(settings, waves.lag)
        return (links.look_back(rows, cuts * waves.lag[None]) + cuts * waves.offset[None]).min(1)

    free, jammed = newell(counts[0], params.forward), newell(counts[1], params.backward)[::-1]
    passed = jnp.where(jammed < free, jammed, free)
    return sum(map(cross, (passed[:-1] - passed[1:]) * settings.segments)) / jnp.asarray(
        settings.segments, passed.dtype
    )


def _cuts(settings: Settings, like: Array) -> Array:
    return (jnp.arange(settings.segments + 1, dtype=like.dtype) / settings.segments)[:, None, None]


def _shares(
    settings: Settings, group: NodeClass, params: Parameters, cost: Array, beyond: Array
) -> Array:
    """From the cost of each link and the cost `beyond` each outlink, (n, 1, O, destinations)."""
    column = jnp.arange(beyond.shape[-1], dtype=jnp.int32)
    passing = group.destination[:, None] != column[None]
    usable = group.allowed[..., None] & jnp.isfinite(beyond) & passing[:, None, None]
    total = take_or(cost, group.outlink, 0)[:, None, :, None] + beyond
    ranked = lax.stop_gradient(jnp.where(usable, total, jnp.inf))
    best = lax.broadcasted_iota(jnp.int32, ranked.shape, 2) == paths.first_best(ranked, 2)
    if settings.routing != "logit":
        return (best & usable).astype(cost.dtype)

    least = ranked.min(2, keepdims=True)
    if settings.loop_free:
        usable &= best | (beyond < least * (1 - 8 * jnp.finfo(cost.dtype).eps))
    assert params.logit_scale is not None
    utility = -params.logit_scale * jnp.where(usable, total - least, 0)
    if params.route_bias is not None:
        utility = utility + take_or(params.route_bias, group.outlink, 0)[:, None]
        utility -= lax.stop_gradient(jnp.where(usable, utility, -jnp.inf).max(2, keepdims=True))
    weight = jnp.where(usable, jnp.exp(jnp.where(usable, utility, 0)), 0)
    whole = weight.sum(2, keepdims=True)
    return weight * divide(jnp.ones_like(whole), whole, whole > 0)
