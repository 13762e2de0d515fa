"""The only part of the PyTorch side that imports JAX.

`autograd` tells torch how to differentiate and batch a `Call`, `engine` evaluates one, `programs`
holds what JAX compiles, and `exchange` passes tensors by DLPack. `compiled` serves `torch.compile`,
and `private` guards every use of a private name of torch.
"""

import torch
from torch import Tensor

from unsim_torch._bridge.autograd import simulate
from unsim_torch._bridge.engine import Engine, RouteReplay
from unsim_torch._layer.plan import Plan

__all__ = ["Engine", "replay_routes", "run"]


def run(
    engine: Engine,
    inputs: dict[str, Tensor],
    rank: int,
    apex: int,
    resumable: bool,
    window: tuple[int, int],
) -> dict[str, Tensor]:
    """The kernels' outputs over the steps of `window`. Inputs left out are the scenario's.

    Every input has `rank` leading batch axes, which broadcast.
    """
    arguments = engine.key, apex, resumable, window, rank, tuple(inputs), list(inputs.values())
    if torch.compiler.is_dynamo_compiling():
        from unsim_torch._bridge import compiled

        names = compiled.output_names(engine.key, resumable)
        return dict(zip(names, compiled.simulate(*arguments), strict=True))
    outputs = simulate(*arguments)
    return dict(zip(engine.output_shapes(resumable), outputs, strict=True))


def replay_routes(plan: Plan, inputs: dict[str, Tensor], rank: int, apex: int) -> dict[str, Tensor]:
    """The outputs of the kernel of that name, differentiable like those of `run`."""
    if torch.compiler.is_dynamo_compiling():  # an engine cannot be made inside a traced graph
        return torch.compiler.disable(replay_routes)(plan, inputs, rank, apex)
    engine = RouteReplay(plan, {name: tuple(x.shape[rank:]) for name, x in inputs.items()})
    return run(engine, inputs, rank, apex, False, (0, plan.settings.steps))
