"""The derivative of a fixed point, whatever found it.

At a solution `x = respond(x, load(x, p), p)`, the adjoint of `x` is the Neumann series of that
iteration's transpose. Every term reuses one recorded iteration, so memory does not grow with them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

Arrays = dict[str, Array]
Load = Callable[[Any, Array, Arrays], Arrays]
Respond = Callable[[Any, Array, Arrays, Arrays], tuple[Array, Any]]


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

    def add_term(_: Array, carry: Any) -> Any:
        d_point, d_answered, _ = carry
        d_loaded, by_load = undo_load(jax.tree.map(jnp.add, d_outputs, d_answered))
        d_point, d_answered, by_response = undo_response(d_given + d_point + d_loaded)
        return d_point, d_answered, jax.tree.map(jnp.add, by_load, by_response)

    start = jax.tree.map(jnp.zeros_like, (d_given, d_outputs, moving))
    return None, None, None, nothing | lax.fori_loop(jnp.int32(0), terms, add_term, start)[2]


at_fixed_point.defvjp(_record, _sum_series, symbolic_zeros=True)
