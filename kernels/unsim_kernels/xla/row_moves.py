"""Moves of whole rows of destinations, in the forms that XLA's CPU back end does quickly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@custom_vmap
def add_between(table: Array, before: Array, after: Array, lag: Array, rows: Array) -> Array:
    """The transpose of an interpolated read: share each of `rows` between two rows of `table`."""
    return lax.platform_dependent(table, before, after, lag, rows, cpu=_in_turn, default=_at_once)


def _at_once(table: Array, before: Array, after: Array, lag: Array, rows: Array) -> Array:
    early = lag[:, None] * rows
    return table.at[before].add(early).at[after].add(rows - early)


def _in_turn(table: Array, before: Array, after: Array, lag: Array, rows: Array) -> Array:
    def row(values: Array, index: Array) -> Array:
        return lax.dynamic_slice_in_dim(values, index, 1, allow_negative_indices=False)

    @jax.jit
    def add_all(table: Array, before: Array, after: Array, lag: Array, rows: Array) -> Array:
        def add_one(k: Array, table: Array) -> Array:
            share = row(lag, k)[0]
            for at, weight in ((row(before, k)[0], share), (row(after, k)[0], 1 - share)):
                total = row(table, at) + weight * row(rows, k)
                table = lax.dynamic_update_slice_in_dim(
                    table, total, at, 0, allow_negative_indices=False
                )
            return table

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), add_one, table)

    # These hints make the loop one vectorised kernel, where a scatter adds number by number.
    added = add_all(table, before, after, lag, rows)
    return set_xla_metadata(added, inlineable="false", xla_cpu_small_call="true")


@add_between.def_vmap
def _add_between_batch(size: int, batched: Any, *operands: Array) -> tuple[Array, bool]:
    table, before, after, lag, rows = (
        x if has else jnp.broadcast_to(x, (size, *x.shape))
        for x, has in zip(operands, batched, strict=True)
    )
    first = jnp.arange(size, dtype=before.dtype)[:, None] * table.shape[1]
    flat = (lax.collapse(x, 0, 2) for x in (table, first + before, first + after, lag, rows))
    return add_between(*flat).reshape(table.shape), True


_reorder = Primitive("reorder")


def reorder(rows: Array, source: Array, target: Array) -> Array:
    """At each `i`, the sum of the rows that `source[i]` lists. -1 lists none.

    `target[j]` lists where row `j` goes, so the transpose is a gather too, and no scatter.
    """
    return _reorder.bind(rows, source, target)


def _gather(rows: Array, source: Array, target: Array) -> Array:
    total = jnp.zeros((), rows.dtype)
    for index in source.T:
        found = jnp.take(rows, index, axis=-2, mode="clip")
        total = total + jnp.where(jnp.broadcast_to(index[:, None] >= 0, found.shape), found, 0)
    return total


def _reorder_batch(_: Any, operands: Any, places: Any) -> tuple[Array, int | None]:
    if places[0] is None:  # the indices are the network's, and never batched
        return reorder(*operands), None
    return reorder(jnp.moveaxis(operands[0], places[0], 0), *operands[1:]), 0


_reorder.def_impl(_gather)
_reorder.def_abstract_eval(
    lambda rows, source, _: ShapedArray(
        (*rows.shape[:-2], source.shape[0], rows.shape[-1]), rows.dtype
    )
)
mlir.register_lowering(_reorder, mlir.lower_fun(_gather, multiple_results=False))
ad.defjvp(_reorder, lambda change, _, source, target: reorder(change, source, target), None, None)
ad.primitive_transposes[_reorder] = lambda adjoint, _, source, target: (
    reorder(ad.instantiate_zeros(adjoint), target, source),
    None,
    None,
)
batching.fancy_primitive_batchers[_reorder] = _reorder_batch
