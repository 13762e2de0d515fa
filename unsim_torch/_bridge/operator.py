"""A `Call` as one operator in a traced graph. Imported on demand, since it loads the compiler."""

import ast
import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from unsim_torch._bridge.call import Call
from unsim_torch._bridge.engine import Engine, blank_results


@torch.compiler.disable
def evaluate(call: Call, tape: Tensor | None, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    # The text includes the shapes, since torch's disk cache identifies a graph by its text.
    shapes = Engine.find(call.engine).output_shapes()
    return tuple(_operator(repr((tuple(call), shapes)), tape, list(tensors)))


@torch.library.custom_op("unsim_torch::simulate", mutates_args=())
def _operator(text: str, tape: Tensor | None, tensors: list[Tensor]) -> list[Tensor]:
    call, _ = _parse(text)
    return list(Engine.find(call.engine).evaluate(call, tape, tensors))


@_operator.register_fake
def _(text: str, tape: Tensor | None, tensors: list[Tensor]) -> list[Tensor]:
    return list(blank_results(*_parse(text), tensors))


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Call, dict[str, tuple[int, ...]]]:
    fields, shapes = ast.literal_eval(text)
    return Call(*fields), shapes
