"""The only module that imports JAX: tensors in by DLPack, `jax.vjp` as the backward."""

import functools
import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from unsim_kernels.clock import Rules
from unsim_kernels.simulate import simulate
from unsim_torch._checks import check_values
from unsim_torch._plan import Plan


class _Job(NamedTuple):
    """What shapes the compiled code, apart from the arrays' shapes."""

    rules: Rules
    batched: frozenset[str]


def run(
    plan: Plan,
    rules: Rules,
    window: tuple[int, int],
    inputs: dict[str, Tensor],
    batched: frozenset[str],
) -> dict[str, Tensor]:
    """The kernels' outputs. The inputs in `batched` have one leading batch axis."""
    keep = torch.is_grad_enabled()
    varied = [name for name, value in inputs.items() if keep and value.requires_grad]
    names: list[str] = []
    outputs = _Simulate.apply(
        plan, _Job(rules, batched), window, list(inputs), varied, names, *inputs.values()
    )
    return dict(zip(names, outputs, strict=True))


def _call(job: _Job, fixed: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    def one(inputs: dict[str, Any]) -> dict[str, Any]:
        return simulate(job.rules, *fixed, inputs)

    if not job.batched:
        return one(inputs)
    return jax.vmap(one, ({name: 0 if name in job.batched else None for name in inputs},))(inputs)


@functools.partial(jax.jit, static_argnums=0)
def _forward(job: _Job, fixed: Any, constant: Any, varied: Any) -> Any:
    if not varied:
        return _call(job, fixed, constant), None
    return jax.vjp(lambda varied: _call(job, fixed, constant | varied), varied)


@functools.partial(jax.jit, static_argnums=2)
def _backward(pullback: Any, given: dict[str, Any], unused: Any) -> Any:
    return pullback(given | {name: jnp.zeros(shape, dtype) for name, shape, dtype in unused})[0]


_placed: "weakref.WeakKeyDictionary[Plan, dict[Any, Any]]" = weakref.WeakKeyDictionary()


def _fixed(plan: Plan, rules: Rules, like: jax.Array) -> Any:
    cache = _placed.setdefault(plan, {})
    key = (rules.resumable, like.dtype, like.device)
    if key not in cache:
        tables = jax.tree.map(
            lambda x: x.astype(like.dtype) if x.dtype.kind == "f" else x,
            (plan.network, plan.clock(rules.resumable)),
        )
        cache[key] = jax.device_put(tables, like.device)
    return cache[key]


def _to_jax(tensor: Tensor) -> jax.Array:
    return jnp.from_dlpack(tensor.detach().resolve_neg().contiguous())


class _Simulate(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        plan: Plan,
        job: _Job,
        window: tuple[int, int],
        names: list[str],
        varied: list[str],
        output_names: list[str],
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        check_values(plan, dict(zip(names, tensors, strict=True)), job.rules.apex)
        ctx.double = tensors[0].dtype == torch.float64
        with jax.enable_x64(ctx.double):
            arrays = dict(zip(names, map(_to_jax, tensors), strict=True))
            fixed = (*_fixed(plan, job.rules, arrays["demand"]), np.array(window, np.int32))
            chosen = {name: arrays.pop(name) for name in varied}
            outputs, ctx.pullback = jax.block_until_ready(_forward(job, fixed, arrays, chosen))
        output_names.extend(outputs)
        ctx.names = names
        ctx.outputs = [(name, x.shape, x.dtype) for name, x in outputs.items()]
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return tuple(map(torch.from_dlpack, outputs.values()))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if an input was overwritten
        pairs = list(zip(ctx.outputs, grads, strict=True))
        with jax.enable_x64(ctx.double):
            given = {out[0]: _to_jax(grad) for out, grad in pairs if grad is not None}
            unused = tuple(out for out, grad in pairs if grad is None)
            found = jax.block_until_ready(_backward(ctx.pullback, given, unused))
        return (None,) * 6 + tuple(
            torch.from_dlpack(found[name]) if name in found else None for name in ctx.names
        )
