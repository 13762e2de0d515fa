"""Implicit differentiation of a fixed point, independent of the solver that found the point.

At a solution `x = respond(x, load(x, p), p)`, the adjoint of `x` is the Neumann series of the
iteration's transposed Jacobian. All terms reuse one recorded iteration, so memory is constant.

In congestion, the terms grow without bound along a few directions. Damping would slow convergence
along all other directions, and cannot stop growth without a change of sign. So the sum along the
growing directions is found by least squares, as in Anderson's method (1965), with the same limit.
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

_GROWING = 1.05  # a term that grows by more than this factor adds a least-squares direction
_DIRECTIONS = 2  # This many of the latest directions are kept. Each takes two tables of shares.


class _Estimate(NamedTuple):
    """A partial sum of the series. All fields are affine in `total`, so estimates combine."""

    total: Array  # the adjoint of the response's result
    term: Array  # the next term of the series
    by_load: Arrays  # the inputs' adjoint through the loading


class _Sums(NamedTuple):
    last: _Estimate
    size: Array  # the norm of `last.term`
    directions: tuple[_Estimate, ...]  # differences of estimates, with orthonormal terms
    d_point: Array  # the shares' adjoint from passing `last.total + last.term` through the response
    d_outputs: Arrays
    least: Array  # the smallest `size` so far
    d_inputs: Arrays  # the gradient at the term with that smallest size


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def at_fixed_point(
    load: Load, respond: Respond, fixed: Any, terms: Array, point: Array, inputs: Arrays
) -> tuple[Arrays, Array, Any]:
    """Return the outputs of `load`, `point`, and the result of `respond`.

    The first two results are differentiated as a fixed point, with `terms` terms of the series. The
    third result passes no gradient, and the arguments `point` and `fixed` receive none.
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
        # Near a slightly unstable solution the terms shrink and then grow, so the gradient is taken
        # at the smallest term.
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
        """A training step uses one term, and so needs no memory for the directions."""
        d_loaded, by_load = undo_load(d_outputs)
        return jax.tree.map(jnp.add, by_load, undo_response(d_given + d_loaded)[2])

    return None, None, None, nothing | lax.cond(terms > 1, all_terms, first_term)


def _size(estimate: _Estimate) -> Array:
    return jnp.linalg.norm(estimate.term.ravel())


def _solved_along(directions: tuple[_Estimate, ...], estimate: _Estimate) -> _Estimate:
    """Move `estimate` along `directions` to minimise the norm of its next term."""
    moves = [(direction.term * estimate.term).sum() for direction in directions]
    return jax.tree.map(
        lambda x, *along: x - sum(move * y for move, y in zip(moves, along, strict=True)),
        estimate,
        *directions,
    )


def _with_new_direction(sums: _Sums, found: _Estimate) -> tuple[_Estimate, tuple[_Estimate, ...]]:
    """Replace the oldest direction by the step to `found`, and solve along the new set."""
    others = sums.directions[:-1]
    step = _solved_along(others, jax.tree.map(jnp.subtract, found, sums.last))
    size = _size(step)
    directions = jax.tree.map(lambda x: divide(x, size, size > 0), step), *others
    return _solved_along(directions, found), directions


at_fixed_point.defvjp(_record, _sum_series, symbolic_zeros=True)
