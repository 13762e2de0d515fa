"""The bridge as Dynamo sees it. Imported on demand, since it loads the compiler."""

from collections.abc import Callable

import torch
from torch import Tensor

from unsim_torch._bridge import autograd
from unsim_torch._bridge.engine import Engine

# Dynamo cannot trace a Function that has a jvp. The stage after it can, down to `operator`.
simulate = torch.compiler.allow_in_graph(autograd.simulate)


@torch.compiler.assume_constant_result
def output_names(engine: str, resumable: bool) -> tuple[str, ...]:
    return tuple(Engine.find(engine).output_shapes(resumable))


@torch.compiler.assume_constant_result
def with_lead(engine: str, lead: int, steps: int) -> str:
    return Engine.find(engine).with_lead(lead, steps).key


@torch.compiler.assume_constant_result
def of_plan(function: Callable[..., tuple[Tensor, ...]], engine: str) -> tuple[Tensor, ...]:
    return tuple(function(Engine.find(engine).plan))
