"""Native versions of `equilibrium.response` and of a reactive rule's table of shares."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.equilibrium import response
from unsim_kernels.equilibrium.times import Times
from unsim_kernels.layout.clock import Clock, Settings
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.model.step import build_frame
from unsim_kernels.native import library, operations, sweep
from unsim_kernels.native.library import Arrays


def respond(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Array,
    shares: Array,
    times: Times,
    demand: Array,
    step: response.Step,
) -> tuple[Array, response.Gap]:
    """The native version of `equilibrium.response.respond`."""
    choices, graph, dtype = network.choices, response.extended_graph(network), shares.dtype
    assert choices is not None
    weights = response.DAMPING, response.FADING, response.CAUTION
    numbers = step.rate, step.band, *weights, response.CUT_OFF, settings.dt
    tables = {
        "window": window,
        "numbers": jnp.stack([jnp.asarray(number, dtype) for number in numbers]),
        "blocks": clock.block,
        "place_options": graph.options,
        "place_destination": graph.destination,
        "link_head": graph.head,
        "row_link": choices.link,
        "sets": choices.sets,
        "set_destination": choices.set_destination,
        "cost": lax.stop_gradient(times.cost[-1]),
    }
    for_gap = {
        "place_rows": choices.place_rows,
        "start": choices.start,
        "start_waits": lax.stop_gradient(times.start),
        "demand": sweep.padded(settings, network, demand),
        "edge": clock.edge,
        "edge_lag": clock.edge_lag.astype(dtype),
    }
    padded = sweep.padded(settings, network, shares)
    following, gap = _respond(tables, for_gap, padded, times.time, times.cost)
    return following[..., : shares.shape[-1]], response.Gap(*gap)


def choose(
    settings: Settings,
    network: Network,
    clock: Clock,
    window: Array,
    params: Parameters,
    costs: Array,
) -> Array:
    """The table of a reactive rule's shares, from the link costs of each block."""
    frame, dtype = build_frame(settings, network, clock, window), costs.dtype
    run = operations.Operations(settings, frame, dtype)
    choice = sweep.steady_inputs(settings, network, params)[1]
    width = operations.columns(settings, network, dtype.itemsize)
    shapes: dict[str, tuple[int, ...]] = {
        "shares": (len(costs), len(network.by_node.share_links), width),
        "distances": (1, len(network.graph.options), width),
    }

    def fill(block: Array, tables: Arrays) -> Arrays:
        return run("route", block, choice | {"cost": costs[block]}, tables)

    tables = run.reserve(shapes, (costs, choice))
    tables = lax.fori_loop(jnp.int32(0), jnp.int32(len(costs)), fill, tables)
    return tables["shares"][..., : len(network.exit_of)]


def _call(operation: str, reads: Arrays, updates: Arrays, **makes: tuple[int, ...]) -> Arrays:
    like = reads["following" if updates else "shares"]
    shapes = {name: jax.ShapeDtypeStruct(shape, like.dtype) for name, shape in makes.items()}
    settings = {"is_double": like.dtype == jnp.float64, "columns": like.shape[-1]}
    return library.call(operation, reads, updates, shapes, settings)


@jax.custom_vjp
def _respond(
    tables: Arrays, for_gap: Arrays, shares: Array, time: Array, cost: Array
) -> tuple[Array, Array]:
    reads = tables | for_gap | {"shares": shares, "times": time, "costs": cost}
    found = _call("respond", reads, {}, following=shares.shape, gap=(2,))
    return found["following"], found["gap"]


def _record(tables: Arrays, for_gap: Arrays, shares: Array, time: Array, cost: Array) -> Any:
    following, gap = _respond(tables, for_gap, shares, time, cost)
    return (following, gap), tables | {"following": following, "times": time, "costs": cost}


def _reverse(reads: Arrays, adjoint: tuple[Array, Array]) -> Any:
    table, by_link = adjoint[0].shape, reads["times"].shape
    reverse = partial(_call, "respond_reverse", d_shares=table, d_times=by_link, d_costs=by_link)
    d = reverse(reads, {"d_following": adjoint[0]})
    return None, None, d["d_shares"], d["d_times"], d["d_costs"]


_respond.defvjp(_record, _reverse)
