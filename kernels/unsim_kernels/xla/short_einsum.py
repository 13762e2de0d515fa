"""A two-operand `einsum` for short axes.

XLA's CPU back end hands small matrix products to a library, one node at a time, and does not
vectorise a sum over a short middle axis. Here such a sum is unrolled into elementwise terms, which
fuse with their neighbours. As a primitive whose transposes are contractions too, it keeps that
form in every derivative.
"""

import functools
import operator
import string
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from unsim_kernels.numerics import fence

_LONGEST_UNROLLED = 16

Axes = tuple[str, str, str]

_primitive = Primitive("short_einsum")


def short_einsum(formula: str, a: Array, b: Array) -> Array:
    """As `einsum(formula, a, b)`. Every axis appears in two or three places, and one is summed."""
    return _primitive.bind(a, b, axes=tuple(formula.replace("->", ",").split(",")))


def _evaluate(a: Array, b: Array, *, axes: Axes) -> Array:
    left, right, result = axes
    if len(left) != len(right) or left[-1] != right[-1]:
        a, b = (fence(a), b) if a.size < b.size else (a, fence(b))
    summed = [axis for axis in left if axis not in result]
    if not summed:
        return _align(a, left, result) * _align(b, right, result)
    (axis,) = summed
    size = a.shape[left.index(axis)]
    if size > _LONGEST_UNROLLED:
        return fence((_align(a, left, result + axis) * _align(b, right, result + axis)).sum(-1))

    def part(x: Array, names: str, k: int) -> Array:
        return _align(
            lax.index_in_dim(x, k, names.index(axis), False), names.replace(axis, ""), result
        )

    terms = (part(a, left, k) * part(b, right, k) for k in range(size))
    total = functools.reduce(operator.add, terms)
    return fence(total) if total.ndim < max(a.ndim, b.ndim) else total


def _align(x: Array, names: str, target: str) -> Array:
    x = x.transpose([names.index(axis) for axis in target if axis in names])
    return jnp.expand_dims(x, [place for place, axis in enumerate(target) if axis not in names])


def _shape(a: ShapedArray, b: ShapedArray, *, axes: Axes) -> ShapedArray:
    sizes = dict(zip(axes[0] + axes[1], a.shape + b.shape, strict=True))
    return ShapedArray(tuple(sizes[axis] for axis in axes[2]), a.dtype)


def _transpose(adjoint: Any, a: Any, b: Any, *, axes: Axes) -> tuple[Array | None, Array | None]:
    left, right, result = axes
    adjoint = ad.instantiate_zeros(adjoint)
    if ad.is_undefined_primal(a):
        return _primitive.bind(adjoint, b, axes=(result, right, left)), None
    return None, _primitive.bind(adjoint, a, axes=(result, left, right))


def _batch(_: Any, operands: Any, places: Any, *, axes: Axes) -> tuple[Array, int | None]:
    if all(at is None for at in places):
        return _primitive.bind(*operands, axes=axes), None
    new = next(letter for letter in string.ascii_uppercase if letter not in "".join(axes))
    size = next(x.shape[at] for x, at in zip(operands, places, strict=True) if at is not None)
    # Both operands get the axis, so that a transpose never sums over two.
    a, b = (
        jnp.broadcast_to(x, (size, *x.shape)) if at is None else jnp.moveaxis(x, at, 0)
        for x, at in zip(operands, places, strict=True)
    )
    return _primitive.bind(a, b, axes=tuple(new + names for names in axes)), 0


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(_shape)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(
    _primitive,
    lambda change, _, b, axes: _primitive.bind(change, b, axes=axes),
    lambda change, a, _, axes: _primitive.bind(a, change, axes=axes),
)
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
