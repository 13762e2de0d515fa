"""The derivative of a fixed point, whatever found it.

At a solution `x = respond(x, load(x, p), p)`, the adjoint of `x` is the Neumann series of that
iteration's transpose. Every term reuses one recorded iteration, so memory does not grow with them.
Where the iteration overshoots, the terms would grow without bound, so they are then damped. That
changes how fast the series converges, and not its limit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from unsim_kernels.numerics import divide

Arrays = dict[str, Array]
Load = Callable[[Any, Array, Arrays], Arrays]
Respond = Callable[[Any, Array, Arrays, Arrays], tuple[Array, Any]]

_GROWING, _RECOVERY = 1.05, 1.1  # from one term to the next: of its size, and of its weight


class _Sums(NamedTuple):
    total: Array  # the adjoint of the response's result, so far
    d_point: Array  # that adjoint, passed back through the response
    d_outputs: Arrays
    d_inputs: Arrays
    size: Array  # of the last term
    weight: Array


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def at_fixed_point(
    load: Load, respond: Respond, fixed: Any, terms: Array, point: Array, inputs: Arrays
) -> tuple[Arrays, Array, Any]:
    """`load`'s outputs and `point`, differentiated with `terms` terms, and all that `respond` gave.

    `point` and the tables `fixed` get no gradient, and the last result passes none.
    """
    outputs = load(fixed, point, inputs)
    return outputs, point, respond(fixed, point, outputs, inputs)


def _record(load: Load, respond: Respond, *primals: Any) -> Any:
    fixed, terms, point, inputs = custom_vjp_primal_tree_values(primals)
    moving = {name: x.value for name, x in primals[-1].items() if x.perturbed}
    outputs, undo_load = jax.vjp(lambda x, p: load(fixed, x, inputs | p), point, moving)
    following, undo_response, notes = jax.vjp(
        lambda x, y, p: respond(fixed, x, y, inputs | p), point, outputs, moving, has_aux=True
    )
    saved = undo_load, undo_response, terms, moving, dict.fromkeys(inputs)
    return (outputs, point, (following, notes)), saved


def _sum_series(load: Load, respond: Respond, saved: Any, adjoint: Any) -> Any:
    undo_load, undo_response, terms, moving, nothing = saved
    d_outputs, d_given = jax.tree.map(
        lambda d: jnp.zeros(d.shape, d.dtype) if type(d) is SymbolicZero else d, adjoint[:2]
    )

    def add_term(_: Array, sums: _Sums) -> _Sums:
        d_loaded, by_load = undo_load(jax.tree.map(jnp.add, d_outputs, sums.d_outputs))
        term = d_given + sums.d_point + d_loaded - sums.total
        size = jnp.linalg.norm(term.ravel())
        growth = divide(size, sums.size, size > sums.size, 1)
        weight = jnp.where(growth > _GROWING, sums.weight / growth / 2, sums.weight * _RECOVERY)
        weight = jnp.minimum(weight, 1)
        total = sums.total + weight * term
        d_point, d_answered, by_response = undo_response(total)
        d_inputs = jax.tree.map(jnp.add, by_load, by_response)
        return _Sums(total, d_point, d_answered, d_inputs, size, weight)

    zeros, one = jnp.zeros_like(d_given), jnp.ones((), d_given.dtype)
    blank = jax.tree.map(jnp.zeros_like, (d_outputs, moving))
    start = _Sums(zeros, zeros, blank[0], blank[1], one * jnp.inf, one)
    return None, None, None, nothing | lax.fori_loop(jnp.int32(0), terms, add_term, start).d_inputs


at_fixed_point.defvjp(_record, _sum_series, symbolic_zeros=True)
