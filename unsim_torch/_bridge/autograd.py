"""Reverse mode, forward mode and vmap of a `Call`, each expressed as further calls."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unsim_kernels.state.records import CUTS
from unsim_torch._bridge import private
from unsim_torch._bridge.call import Call, Names
from unsim_torch._bridge.engine import Engine

Group = dict[str, Tensor]


def simulate(
    engine: str,
    apex: int,
    window: Sequence[int],
    rank: int,
    names: Sequence[str],
    tensors: list[Tensor],
) -> tuple[Tensor, ...]:
    """The outputs in the order of `Engine.output_shapes`. The arguments are those of `Call`."""
    steps = int(window[0]), int(window[1])
    call = Call(engine, int(apex), steps, rank, (tuple(names), ()), ())
    return _apply(call, None, tensors)[:-1]


class _Simulate(torch.autograd.Function):
    """The autograd node of a `Call`. A simulation also returns its tape, which `backward` uses."""

    @staticmethod
    def forward(call: Call, tape: Tensor | None, *tensors: Tensor) -> tuple[Tensor, ...]:
        if torch.compiler.is_compiling() or any(map(_has_no_data, tensors)):
            from unsim_torch._bridge import operator

            return operator.evaluate(call, tape, tensors)
        private.refuse_unseen_batches(tensors)
        return Engine.find(call.engine).evaluate(call, tape, tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        call, tape, *tensors = inputs
        ctx.call, ctx.engine = call, Engine.find(call.engine)
        if call.is_simulation and ctx.engine.cuts:
            found = dict(zip(ctx.engine.output_shapes(), output, strict=False))
            tensors += [found[name] for name in ctx.engine.cuts]
        # As a saved tensor, the tape is freed by backward and dropped by checkpointing.
        ctx.save_for_backward(output[-1] if call.is_simulation else None, *tensors)
        ctx.save_for_forward(tape, *tensors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.compiler.is_dynamo_compiling():  # A compiled function runs this backward eagerly.
            return torch.compiler.disable(_Simulate.backward)(ctx, *grads)
        call, (tape, *tensors) = ctx.call, ctx.saved_tensors
        inputs, weights, *directions = _groups(ctx, tensors)
        needs = [tuple(name for name in g if g[name]) for g in call.split(_needed(ctx))]
        seed = _present(dict(zip(_result_names(ctx), grads, strict=False)))
        if not seed:
            return (None,) * len(ctx.needs_input_grad)
        # Mixed derivatives commute, so the cotangent of a gradient acts as one more direction.
        weights, along = (weights, [*directions, seed]) if call.is_gradient else (seed, directions)

        def gradient(wanted: Names, along: list[Group]) -> Group:
            return _derive(ctx, tape, [inputs, weights, *along], wanted) if wanted else {}

        found = [
            gradient(needs[0], along),
            _derive(ctx, None, [inputs, {}, *along], ()) if needs[1] else {},
            *(gradient(names, along[:i] + along[i + 1 :]) for i, names in enumerate(needs[2:])),
        ]
        results = [
            _summed(found[number][name], tensor) if name in needs[number] else None
            for number, group in enumerate(call.split(tensors))
            for name, tensor in group.items()
        ]
        return None, None, *results

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        call, (tape, *tensors) = ctx.call, ctx.saved_tensors
        groups, terms = _groups(ctx, tensors), []
        wanted = call.wanted if call.is_gradient else ()
        for number, change in enumerate(map(_present, call.split(tangents[2:]))):
            if change and number == 0:
                terms.append(_derive(ctx, None, [*groups, change], wanted))
            elif change:  # A call is linear in its weights and in each direction.
                changed = [*groups[:number], change, *groups[number + 1 :]]
                terms.append(_derive(ctx, tape, changed, wanted))
        total = [_total([term[name] for term in terms]) for name in _result_names(ctx)]
        return (*total, None) if call.is_simulation else tuple(total)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], call: Call, tape: Tensor | None, *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], tuple[int | None, ...]]:
        moved = [
            tensor[None] if axis is None else tensor.movedim(axis, 0)
            for tensor, axis in zip(tensors, in_dims[2:], strict=True)
        ]
        results = _apply(call._replace(rank=call.rank + 1), tape, moved)
        return results, (0,) * (len(results) - 1) + (None if call.is_simulation else 0,)


# Torch inspects `forward` at every call, which is slow unless the signature is cached.
_Simulate.forward.__signature__ = inspect.signature(_Simulate.forward)  # type: ignore[attr-defined]


def _apply(call: Call, tape: Tensor | None, tensors: list[Tensor]) -> tuple[Tensor, ...]:
    if call.is_simulation and torch.is_grad_enabled():
        inputs = call.split(tensors)[0]
        varied = {name for name in inputs if inputs[name].requires_grad}.union(call.wanted)
        call = call._replace(wanted=tuple(name for name in inputs if name in varied))
    # `is_grads_batched` and `vectorize` use torch's older vmap, which ignores `_Simulate.vmap`.
    if (level := private.legacy_level(tensors)) is not None:
        plain = [private.remove_legacy_batch(tensor, level) for tensor in tensors]
        return tuple(
            private.add_legacy_batch(result, level) if result.is_floating_point() else result
            for result in _apply(call._replace(rank=call.rank + 1), tape, plain)
        )
    results: tuple[Tensor, ...] = _Simulate.apply(call, tape, *tensors)
    return results


def _groups(ctx: Any, saved: list[Tensor]) -> list[Group]:
    """The call's tensors, with a simulation's `Engine.cuts` among the inputs."""
    groups = ctx.call.split(saved)
    if ctx.call.is_simulation:
        cuts = zip(ctx.engine.cuts, saved[len(groups[0]) :], strict=True)
        groups[0] |= {CUTS[name]: tensor.detach() for name, tensor in cuts}
    return groups


def _derive(ctx: Any, tape: Tensor | None, groups: list[Group], wanted: Names) -> Group:
    call = ctx.call._replace(groups=tuple(map(tuple, groups)), wanted=wanted)
    results = _apply(call, tape, [tensor for group in groups for tensor in group.values()])
    return dict(zip(wanted or ctx.engine.output_shapes(), results, strict=True))


def _needed(ctx: Any) -> Sequence[bool]:
    """Which tensors this backward pass wants gradients for."""
    flags: Sequence[bool] = ctx.needs_input_grad[2:]
    if ctx.call.is_simulation:
        return flags
    # Beyond first order each gradient costs a run, and `autograd.grad` often needs only some.
    edges = ctx.next_functions[-len(flags) :]
    return [flag and private.may_execute(edge[0]) for flag, edge in zip(flags, edges, strict=True)]


def _total(terms: list[Tensor]) -> Tensor | None:
    if len(terms) < 2:
        return terms[0] if terms else None
    with private.forward_mode():  # Otherwise an outer jvp would treat the sum as a constant.
        return sum(terms[1:], terms[0])


def _result_names(ctx: Any) -> Names:
    call = ctx.call
    return call.wanted if call.is_gradient else tuple(ctx.engine.output_shapes())


def _present(group: dict[str, Tensor | None]) -> Group:
    return {name: tensor for name, tensor in group.items() if tensor is not None}


def _summed(gradient: Tensor, like: Tensor) -> Tensor:
    return gradient if gradient.shape == like.shape else gradient.sum_to_size(like.shape)


def _has_no_data(tensor: Tensor) -> bool:
    """Whether `tensor` is a meta tensor, or of a subclass that torch uses for tracing."""
    return tensor.is_meta or type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
