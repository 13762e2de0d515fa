"""The bridge as Dynamo sees it. Imported on demand, since it loads the compiler."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unsim_torch._bridge import autograd
from unsim_torch._bridge.engine import Engine

# Dynamo cannot trace a Function that has a jvp. AOTAutograd can, and reaches `operator`.
simulate = torch.compiler.allow_in_graph(autograd.simulate)


@torch.compiler.assume_constant_result
def output_names(engine: str) -> tuple[str, ...]:
    return tuple(Engine.find(engine).output_shapes())


@torch.compiler.assume_constant_result
def for_part(engine: str, form: tuple[Any, ...], shapes: tuple[Any, ...]) -> str:
    return Engine.find(engine).for_part(form, shapes).key


@torch.compiler.assume_constant_result
def of_plan(function: Callable[..., tuple[Tensor, ...]], engine: str) -> tuple[Tensor, ...]:
    return tuple(function(Engine.find(engine).plan))
