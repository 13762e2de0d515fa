"""The scan over route intervals with the native operations inside, and its reverse."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from unsim_kernels import updates
from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.history import Tables
from unsim_kernels.layout.slots import Network
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.model.step import Frame, build_frame
from unsim_kernels.native import operations
from unsim_kernels.native.library import Arrays
from unsim_kernels.native.operations import Operations, link_inputs, with_link_inputs
from unsim_kernels.numerics import divide
from unsim_kernels.updates import GROWTH

_ENDS = ("rounding", "remaining", "fronts")


class _Past(NamedTuple):
    """A finished run."""

    frame: Frame
    params: Parameters
    tables: Tables
    flows: Arrays
    record: Arrays
    costs: Array  # (blocks, links)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def swept(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    flows: Arrays,
    marks: Arrays,
) -> tuple[Tables, Arrays]:
    """Run all steps, which fills the table `counts` after its first row.

    `flows` holds rows of destinations, padded to `operations.columns`: "volumes" by demand span and
    origin, and optionally "shares" by block, which replace the route updates. A run from a state
    adds "present" (`State.held`) and "queued" (the differences of `State.queue`). Such a run also
    has `marks`, which have no derivative: "rounding" and "first_fronts".

    The second result holds "remaining", "rounding" and "fronts" at the end of the run, and under
    `operations.keeps_links` the "inflows" by step and receiver.
    """
    return _scan(settings, frame, params, tables, flows, marks, gradient=False)[0]


def _scan(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    flows: Arrays,
    marks: Arrays,
    gradient: bool,
) -> tuple[tuple[Tables, Arrays], _Past]:
    network, dtype = frame.network, tables["counts"].dtype
    run = Operations(settings, frame, dtype)
    blocks = len(frame.clock.route_step)
    shapes = operations.record_shapes(settings, network, blocks, dtype.itemsize, gradient)
    fresh = {name: shape for name, shape in shapes.items() if name not in flows}
    record = run.reserve(fresh, (params, tables, flows, marks))
    no_rounding = jnp.zeros(sum(history.tally_sizes(settings, network)), dtype)
    record["rounding"] = marks.get("rounding", no_rounding)
    flows = flows | _only(marks, "first_fronts")
    if flows:
        record["remaining"] = jnp.zeros(shapes["stocks"][1:], dtype)
    if "first_fronts" in marks:
        record["fronts"] = jnp.zeros_like(marks["first_fronts"])
    steady, choice = steady_inputs(settings, network, params)

    def run_block(block: Array, carry: Any) -> Any:
        tables, record, costs = carry
        if "shares" in record:
            cost, tables = updates.find_costs(settings, frame, params, tables, block)
            costs = updates.put(costs, block, cost) if len(costs) else costs
            routes = _only(record, "shares", "distances")
            record |= run("route", block, choice | {"cost": cost}, routes)
        changed = _only(record, "passages", "inflows", "stocks", *_ENDS)
        reads = link_inputs(params, tables) | steady | flows | _only(record, "shares")
        found = run("load", block, reads, changed | _only(tables, "counts"))
        return tables | {"counts": found.pop("counts")}, record | found, costs

    kept = blocks * (gradient and settings.rule.has_gradient and "shares" in record)
    carry = tables, record, jnp.zeros((kept, len(network.length)), dtype)
    tables, record, costs = _by_block(settings, frame, run_block, carry)
    ends = _only(record, *_ENDS, *["inflows"] * operations.keeps_links(settings))
    record = _only(record, *shapes)
    return (tables, ends), _Past(frame, params, tables, flows, record, costs)


def _record(settings: Settings, *primals: Any) -> Any:
    """The forward pass. It also saves the shape of each differentiated input, or else `None`."""
    frame, params, tables, flows, marks = custom_vjp_primal_tree_values(primals)
    outputs, past = _scan(settings, frame, params, tables, flows, marks, gradient=True)
    wanted = jax.tree.map(lambda x: _Like(x.value.shape) if x.perturbed else None, primals[1:4])
    # The reverse pass rebuilds the layout, which costs less than saving the layout's arrays.
    return outputs, (past._replace(frame=frame._replace(layout=None)), wanted)


@jax.tree_util.register_static
class _Like(NamedTuple):
    shape: tuple[int, ...]


def _sweep(settings: Settings, saved: Any, adjoint: tuple[Tables, Arrays]) -> Any:
    (frame, params, tables, flows, record, costs), (of_params, of_tables, of_flows) = saved
    network, dtype = frame.network, tables["counts"].dtype
    frame = build_frame(settings, *frame[:-1])
    run = Operations(settings, frame, dtype)
    steady, choice = steady_inputs(settings, network, params)

    def zeros(like: Any) -> Array:
        return jnp.zeros(like.shape, dtype)

    given, d_ends = jax.tree.map(lambda d: zeros(d) if type(d) is SymbolicZero else d, adjoint)
    d_params = jax.tree.map(zeros, of_params, is_leaf=lambda x: type(x) is _Like)
    d_tables = {
        name: d for name, d in given.items() if of_tables[name] or name in ("counts", "memory")
    }
    d_tally = jnp.zeros(sum(history.tally_sizes(settings, network)), dtype)
    d_loading = {name: zeros(like) for name, like in of_flows.items() if like}
    d_loading |= _only(d_ends, "inflows") | {"tally": d_tally}
    if d_params.spillback is not None:
        d_loading["spillback"] = zeros(steady["spillback"])
    d_choice = {name: zeros(x) for name, x in choice.items() if d_params.routing[name] is not None}
    reads = link_inputs(params, tables) | steady | flows | record
    shares = {"d_shares": reads["shares"].shape[1:]} if len(costs) or "shares" in d_loading else {}
    reads |= _adjoints(_only(d_ends, "remaining"))

    def undo_block(block: Array, carry: Any) -> Any:
        d_params, d_tables, d_loading, d_choice, address, peak = carry
        changed = _adjoints(link_inputs(d_params, d_tables) | d_loading)
        d_table = changed.pop("d_shares", None)
        changed |= {"adjoint": address, "peak": peak}
        found = run("load_reverse", block, reads, changed, **shares)
        address, peak, d = found.pop("adjoint"), found.pop("peak"), _plain(found)
        d_params, d_tables = with_link_inputs(d_params, d_tables, d)
        if d_table is not None:
            d["shares"] = updates.put(d_table, block, d["shares"])
        elif shares:
            routes = choice | _only(record, "shares", "distances")
            # The adjoint's address is passed so that the operation can free it if memory runs out.
            routes |= {"cost": updates.get(costs, block), "adjoint": address}
            changed = _adjoints(d_choice | _only(d, "shares"))
            d |= _plain(run("route_reverse", block, routes, changed, d_cost=costs.shape[1:]))
            d_params, d_tables = updates.undo_costs(
                settings, frame, params, tables, block, d["cost"], d_params, d_tables
            )
        return d_params, d_tables, _only(d, *d_loading), _only(d, *d_choice), address, peak

    carry = d_params, d_tables, d_loading, d_choice, jnp.zeros(2, jnp.uint32), zeros(_Like((2,)))
    d_params, d_tables, d, d_choice, _, peak = _by_block(
        settings, frame, undo_block, carry, backwards=True
    )

    d_first, d_rest = jnp.split(d_tables["counts"], [len(d_tally)])
    d_tables["counts"] = jnp.concatenate([d_first + d["tally"], d_rest])
    if GROWTH in tables:
        d_tables[GROWTH] = divide(peak[0], peak[1], peak[1] > 0)
    if "spillback" in d:
        d_params = d_params._replace(spillback=d_params.spillback + d["spillback"].sum())
    for name, gain in d_choice.items():
        d_params.routing[name] += gain[:, : len(network.exit_of)] if gain.ndim else gain
    d_tables, d = (
        {name: x.get(name) for name in names} for x, names in ((d_tables, tables), (d, of_flows))
    )
    return None, d_params, d_tables, d, None


swept.defvjp(_record, _sweep, symbolic_zeros=True)


def _by_block(
    settings: Settings, frame: Frame, body: Any, carry: Any, backwards: bool = False
) -> Any:
    """Call `body` for each block. Without destinations, a call for the last block runs them all."""
    count = updates.count_blocks(frame)
    if not settings.rule.has_destinations:
        return body(count - 1, carry)
    return lax.fori_loop(
        jnp.int32(0), count, lambda k, x: body(count - 1 - k if backwards else k, x), carry
    )


def padded(settings: Settings, network: Network, rows: Array) -> Array:
    """Pad rows of destinations with zeros to the width that the library expects."""
    width = operations.columns(settings, network, rows.dtype.itemsize)
    return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, width - rows.shape[-1])])


def steady_inputs(
    settings: Settings, network: Network, params: Parameters
) -> tuple[Arrays, Arrays]:
    """The loading's inputs that `link_inputs` leaves out, and the inputs of route choice."""
    steady = {}
    if params.spillback is not None:  # by link, so that no two threads add to one adjoint
        steady["spillback"] = jnp.broadcast_to(params.spillback, len(network.receiver))
    choice = _only(params.routing, *operations.CHOICE_INPUTS)
    return steady, {k: padded(settings, network, x) if x.ndim else x for k, x in choice.items()}


def _only(arrays: Arrays, *names: str) -> Arrays:
    return {name: arrays[name] for name in names if name in arrays}


def _adjoints(arrays: Arrays) -> Arrays:
    return {f"d_{name}": value for name, value in arrays.items()}


def _plain(arrays: Arrays) -> Arrays:
    return {name.removeprefix("d_"): value for name, value in arrays.items()}
