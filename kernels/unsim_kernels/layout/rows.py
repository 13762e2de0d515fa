"""Gather and scatter-add of whole rows of a table, which XLA on a CPU does element by element.

With XLA's scatter, the JAX form's gradient on a network of 200 destinations takes twice as long.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from unsim_kernels.numerics import take


def apart(function: Callable[..., Array], *arguments: Any) -> Array:
    """Call `function` without letting XLA fuse it with nearby code, which would repeat work."""
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


@jax.custom_vjp
def take_rows(table: Array, at: Array) -> Array:
    """`table[at]`, for a flat `at`. It has no forward mode."""
    return apart(take, table, at)


def _undo_take(saved: tuple[Array, Array], d_rows: Array) -> tuple[Array, None]:
    no_columns, at = saved
    return add_rows(jnp.zeros((len(no_columns), d_rows.shape[1]), d_rows.dtype), at, d_rows), None


take_rows.defvjp(lambda table, at: (take_rows(table, at), (table[:, :0], at)), _undo_take)


@custom_vmap
def add_rows(table: Array, at: Array, rows: Array) -> Array:
    """`table.at[at].add(rows)`, for a flat `at`."""
    return lax.platform_dependent(table, at, rows, cpu=_in_turn, default=_at_once)


def _at_once(table: Array, at: Array, rows: Array) -> Array:
    return table.at[at].add(rows)


def _in_turn(table: Array, at: Array, rows: Array) -> Array:
    def row(values: Array, index: Array) -> Array:
        return lax.dynamic_slice_in_dim(values, index, 1, allow_negative_indices=False)

    @jax.jit
    def add_all(table: Array, at: Array, rows: Array) -> Array:
        def add_one(k: Array, table: Array) -> Array:
            index = row(at, k)[0]
            total = row(table, index) + row(rows, k)
            return lax.dynamic_update_slice_in_dim(
                table, total, index, 0, allow_negative_indices=False
            )

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), add_one, table)

    # These hints make the loop one vectorised kernel.
    return set_xla_metadata(add_all(table, at, rows), inlineable="false", xla_cpu_small_call="true")


@add_rows.def_vmap
def _add_rows_batch(size: int, batched: Any, *operands: Array) -> tuple[Array, bool]:
    table, at, rows = (
        x if has else jnp.broadcast_to(x, (size, *x.shape))
        for x, has in zip(operands, batched, strict=True)
    )
    first = jnp.arange(size, dtype=at.dtype)[:, None] * table.shape[1]
    flat = (lax.collapse(x, 0, 2) for x in (table, first + at, rows))
    return add_rows(*flat).reshape(table.shape), True
