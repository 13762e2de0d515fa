"""The derivative of a fixed point, whatever found it.

At a solution `x = respond(x, load(x, p), p)`, the adjoint of `x` is the Neumann series of that
iteration's transpose. Every term reuses one recorded iteration, so memory does not grow with them.

In congestion a few directions make the terms grow without bound. Damping would slow all the others,
and cannot stop a direction that grows without changing sign. So the sum is solved for along those
few by least squares, as in Anderson's method (1965), which leaves its limit as it is.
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

_GROWING = 1.05  # the ratio of two terms' sizes above which their difference is solved along
_DIRECTIONS = 2  # The latest such differences are kept, and each takes two tables of shares.


class _Estimate(NamedTuple):
    """All parts are affine in `total`, so estimates can be combined without another pass."""

    total: Array  # the adjoint of the response's result
    term: Array  # what the series would add to it next
    by_load: Arrays  # the inputs' adjoint through the loading


class _Sums(NamedTuple):
    last: _Estimate
    size: Array  # of its term
    directions: tuple[_Estimate, ...]  # differences of estimates, with orthonormal terms
    d_point: Array  # the last total with its term, passed back through the response
    d_outputs: Arrays
    least: Array  # the smallest size so far
    d_inputs: Arrays  # the gradient at that size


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
        total = sums.last.total + sums.last.term
        found = _Estimate(total, d_given + sums.d_point + d_loaded - total, by_load)
        kept = _solved_along(sums.directions, found)
        kept, directions = lax.cond(
            _size(kept) > _GROWING * sums.size,
            lambda: _with_new_direction(sums, found),
            lambda: (kept, sums.directions),
        )
        d_point, d_answered, by_response = undo_response(kept.total + kept.term)
        # A solution that is slightly unstable has terms that shrink at first, and then creep up.
        size = _size(kept)
        least, d_inputs = jax.tree.map(
            partial(jnp.where, size > sums.least),
            (sums.least, sums.d_inputs),
            (size, jax.tree.map(jnp.add, kept.by_load, by_response)),
        )
        return _Sums(kept, size, directions, d_point, d_answered, least, d_inputs)

    def all_terms() -> Arrays:
        zero = jax.tree.map(jnp.zeros_like, _Estimate(d_given, d_given, moving))
        none, inf = jax.tree.map(jnp.zeros_like, d_outputs), jnp.full((), jnp.inf, d_given.dtype)
        start = _Sums(zero, inf, (zero,) * _DIRECTIONS, zero.total, none, inf, zero.by_load)
        return lax.fori_loop(jnp.int32(0), terms, add_term, start).d_inputs

    def first_term() -> Arrays:
        """A step of training has one term, and is spared the memory of the directions."""
        d_loaded, by_load = undo_load(d_outputs)
        return jax.tree.map(jnp.add, by_load, undo_response(d_given + d_loaded)[2])

    return None, None, None, nothing | lax.cond(terms > 1, all_terms, first_term)


def _size(estimate: _Estimate) -> Array:
    return jnp.linalg.norm(estimate.term.ravel())


def _solved_along(directions: tuple[_Estimate, ...], estimate: _Estimate) -> _Estimate:
    """The estimate with the smallest term that a move along `directions` can reach."""
    moves = [(direction.term * estimate.term).sum() for direction in directions]
    return jax.tree.map(
        lambda x, *along: x - sum(move * y for move, y in zip(moves, along, strict=True)),
        estimate,
        *directions,
    )


def _with_new_direction(sums: _Sums, found: _Estimate) -> tuple[_Estimate, tuple[_Estimate, ...]]:
    """The step to `found` takes the place of the oldest direction."""
    others = sums.directions[:-1]
    step = _solved_along(others, jax.tree.map(jnp.subtract, found, sums.last))
    size = _size(step)
    directions = jax.tree.map(lambda x: divide(x, size, size > 0), step), *others
    return _solved_along(directions, found), directions


at_fixed_point.defvjp(_record, _sum_series, symbolic_zeros=True)
