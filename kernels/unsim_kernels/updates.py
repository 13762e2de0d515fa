"""The link costs of each route update and their reverse, as both sweeps use them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from unsim_kernels.layout import history
from unsim_kernels.layout.clock import Settings
from unsim_kernels.layout.history import Rows, Tables
from unsim_kernels.layout.rows import apart
from unsim_kernels.model import routing
from unsim_kernels.model.parameters import Parameters
from unsim_kernels.model.step import Frame
from unsim_kernels.model.traffic import Reader

# This optional scalar input does not affect the run. As its "gradient", the sweep reports the peak
# of the counts' adjoint, over the largest total adjoint that the loss puts on any one curve.
GROWTH = "adjoint_growth"


def count_blocks(frame: Frame) -> Array:
    """The number of the clock's blocks that are not empty."""
    return (frame.clock.block < frame.stop).sum(dtype=jnp.int32)


def find_costs(
    settings: Settings, frame: Frame, params: Parameters, tables: Tables, block: Array
) -> tuple[Array, Tables]:
    """The block's link costs, and the tables with the rule's next memory."""
    read = history.reader(tables)

    def read_apart(name: str, at: Array) -> Array | None:
        if name != "memory" or name not in tables:
            return read(name, at)
        # If XLA fused the memory's read with its write, it would copy the whole table each block.
        return apart(get, tables[name], at)

    cost, memory = _costs(settings, frame, params, read_apart, block)
    if not settings.rule.has_gradient:
        cost, memory = lax.stop_gradient((cost, memory))
    if "memory" in tables:
        tables = tables | {"memory": put(tables["memory"], frame.clock.update[block] + 1, memory)}
    return cost, tables


def undo_costs(
    settings: Settings,
    frame: Frame,
    params: Parameters,
    tables: Tables,
    block: Array,
    d_cost: Array,
    d_params: Parameters,
    d_tables: Tables,
) -> tuple[Parameters, Tables]:
    """Add the adjoint of `find_costs` to `d_params` and `d_tables`, skipping absent entries."""
    logged: dict[str, list[Array]] = {}
    _costs(settings, frame, params, history.reader(tables, logged), block)
    at = {name: tuple(addresses) for name, addresses in logged.items()}
    rows = history.read(tables, at)

    def local(moving: Parameters, moving_rows: Rows) -> routing.Costs:
        whole = _map(lambda part, fixed: fixed if part is None else part, moving, params)
        return _costs(settings, frame, whole, history.rereader(rows | moving_rows), block)

    at = {name: addresses for name, addresses in at.items() if name in d_tables}
    moving = _map(lambda part, value: None if part is None else value, d_params, params)
    (_, memory), undo = jax.vjp(local, moving, {name: rows[name] for name in at})
    d_memory = jnp.zeros_like(memory)
    if "memory" in tables:
        row, table = frame.clock.update[block] + 1, d_tables["memory"]
        d_memory = apart(get, table, row)
        # The zeros depend on the read, which lets XLA clear the row in place after reading it.
        d_tables = d_tables | {"memory": put(table, row, d_memory - d_memory)}
    gain, d_rows = undo(routing.Costs(d_cost, d_memory))
    if "counts" in at:  # One scatter takes XLA less time than several small ones.
        at["counts"], d_rows["counts"] = (
            (jnp.concatenate([x.ravel() for x in parts["counts"]]),) for parts in (at, d_rows)
        )
    return jax.tree.map(jnp.add, d_params, gain), history.add(d_tables, at, d_rows)


def put(stacks: Any, index: Array, entry: Any) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), stacks, entry)


def get(stacks: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), stacks)


def _costs(
    settings: Settings, frame: Frame, params: Parameters, read: Reader, block: Array
) -> routing.Costs:
    network, clock, ends = frame.network, frame.clock, frame.layout.ends
    memory = read("memory", clock.update[block])
    if memory is None:
        memory = jnp.zeros((0, len(network.length)), params.priority.dtype)
    return routing.link_costs(settings, network, clock, params, ends, read, block, memory)


def _map(function: Any, partial: Any, whole: Any) -> Any:
    return jax.tree.map(function, partial, whole, is_leaf=lambda part: part is None)
