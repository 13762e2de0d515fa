"""Guards and loops that keep values exact and derivatives right."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")

# Fewer vehicles than this count as none. The value's inverse cube still fits in float32.
EMPTY = 1e-12

_FEW_ROWS = 32


def divide(top: Array, bottom: Array, valid: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom` where `valid`, with no NaN in the derivative elsewhere.

    The division comes last, because XLA may compile a later `where` separately. That `where` could
    recompute `valid` with other rounding, and at a tie pick `top / 1`.
    """
    return jnp.where(valid, top, otherwise) / jnp.where(valid, bottom, 1)


def rounding_of(count: Array) -> Array:
    """The rounding error to allow in `count`. Two counts that are closer than this tie."""
    return 4 * jnp.finfo(count.dtype).eps * abs(lax.stop_gradient(count))


def take(table: Array, index: Array) -> Array:
    """Rows of `table`. Every index in this package is in bounds by construction."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_often(table: Array, index: Array) -> Array:
    """`take` of finite rows. A one-hot product is faster for few rows, above all in reverse."""
    if len(table) > _FEW_ROWS:
        return take(table, index)
    picks = jax.nn.one_hot(index, len(table), dtype=table.dtype)
    return jnp.matmul(picks, table, precision="highest")


def take_or(table: Array, index: Array, fill: float) -> Array:
    """Rows of `table`, and `fill` where the index is one past the end (a padding slot)."""
    return take(jnp.concatenate([table, jnp.full((1, *table.shape[1:]), fill, table.dtype)]), index)


def with_columns(curves: Array, columns: int) -> Array:
    """The last `columns` along the second axis. Where there are fewer, the oldest is repeated."""
    have = curves.shape[1]
    if have >= columns:
        return curves[:, have - columns :]
    return jnp.concatenate([curves[:, :1].repeat(columns - have, 1), curves], 1)


@jax.custom_jvp
def known(value: Array, formula: Array) -> Array:
    """Return `value` with the derivative of `formula`, as for a value cleaned of rounding."""
    return value


@known.defjvp
def _known_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return known(*primals), tangents[1]


@jax.custom_jvp
def recalled(value: Array, formula: Array) -> Array:
    """Return the saved `value` of `formula`, so that only the formula's derivative is computed."""
    return value


@recalled.defjvp
def _recalled_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return primals[0], tangents[1]


def not_negative(count: Array) -> Array:
    """Clip rounding noise. Unlike `maximum`, this keeps the whole derivative at zero flow."""
    return known(jnp.maximum(count, 0), count)


def compensated_sum(total: Array, rounding: Array, gain: Array) -> tuple[Array, Array]:
    """Add by Kahan summation. A bottleneck adds the same flow each step, so errors would grow."""
    owed = gain + lax.stop_gradient(rounding)
    after = total + not_negative(owed)  # a count never falls, even by its last bit
    return after, lax.stop_gradient(owed - (after - total))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(update: Callable[..., Array], x: Array, given: Any, fixed: Any, depth: Array) -> Array:
    """`x`, differentiated as the solution of `x = update(x, given, fixed)`.

    The system must be triangular, with a depth of at most `depth`. `fixed` has no derivative.
    """
    return x


@solved.defjvp
def _solved_jvp(update: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, given, fixed, depth = primals
    x = solved(update, *primals)
    _, direct = jax.jvp(lambda given: update(x, given, fixed), (given,), (tangents[1],))
    _, coupling = jax.linearize(lambda x: update(x, given, fixed), x)

    def substitute(system: Callable[[Array], Array], target: Array) -> Array:
        return lax.fori_loop(0, depth, lambda _, v: v + (target - system(v)), target)

    return x, lax.custom_linear_solve(lambda v: v - coupling(v), direct, substitute, substitute)


def loop(
    first: Array, end: Array, body: Callable[[Array, Carry], Carry], carry: Carry, most: int | None
) -> Carry:
    """A `fori_loop` that plain reverse mode can differentiate if `most` bounds its length."""
    if most is None:
        return lax.fori_loop(first, end, body, carry)

    def guarded(carry: Carry, offset: Array) -> tuple[Carry, None]:
        index = first + offset
        return lax.cond(index < end, body, lambda _, same: same, index, carry), None

    return lax.scan(guarded, carry, jnp.arange(most, dtype=jnp.int32))[0]
