"""The only part of the PyTorch side that imports JAX.

`autograd` tells torch how to differentiate and batch a `Call`, `engine` evaluates one, `programs`
holds what JAX compiles, and `exchange` passes tensors by DLPack. `equilibrium` repeats a program
until the routes settle. `compiled` and `operator` serve `torch.compile`, and `private` guards every
use of a private name of torch.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unsim_torch._bridge.autograd import simulate
from unsim_torch._bridge.engine import Engine, Replay
from unsim_torch._bridge.equilibrium import Solver
from unsim_torch._bridge.programs import Task
from unsim_torch._layer.plan import Plan
from unsim_torch._parts.form import Form

__all__ = ["Engine", "engine_for", "of_plan", "replay", "run"]


def engine_for(plan: Plan) -> Engine:
    return Solver(plan) if plan.routing.is_iterated else Engine(plan)


def run(
    engine: Engine,
    inputs: dict[str, Tensor],
    rank: int,
    apex: int,
    window: tuple[int, int],
    form: Form | None = None,
) -> dict[str, Tensor]:
    """The kernels' outputs over the steps of `window`. Inputs left out are the scenario's.

    Every input has `rank` leading batch axes, which broadcast. A run from a state has a `form`.
    """
    arguments = apex, window, rank, tuple(inputs), list(inputs.values())
    shapes = tuple((name, *map(int, x.shape[rank:])) for name, x in inputs.items()) if form else ()
    if torch.compiler.is_dynamo_compiling():
        from unsim_torch._bridge import compiled

        key = compiled.for_part(engine.key, form.flat(), shapes) if form else engine.key
        return dict(
            zip(compiled.output_names(key), compiled.simulate(key, *arguments), strict=True)
        )
    engine = engine.for_part(form.flat(), shapes) if form else engine
    outputs = simulate(engine.key, *arguments)
    return dict(zip(engine.output_shapes(), outputs, strict=True))


def of_plan(function: Callable[[Plan], tuple[Tensor, ...]], engine: Engine) -> tuple[Tensor, ...]:
    """Return `function(plan)`, whose tables are constants in a graph that torch traces."""
    if torch.compiler.is_dynamo_compiling():
        from unsim_torch._bridge import compiled

        return compiled.of_plan(function, engine.key)
    return function(engine.plan)


def replay(
    task: Task, plan: Plan, inputs: dict[str, Tensor], rank: int, apex: int, first: int = 0
) -> dict[str, Tensor]:
    """Run a kernel that reads a finished run. Its outputs are differentiable, as in `run`.

    `first` is the step of the scenario at which the finished run began.
    """
    if torch.compiler.is_dynamo_compiling():  # An engine cannot be made inside a traced graph.
        return torch.compiler.disable(replay)(task, plan, inputs, rank, apex, first)
    engine = Replay(task, plan, {name: tuple(x.shape[rank:]) for name, x in inputs.items()})
    return run(engine, inputs, rank, apex, (first, first + plan.settings.steps))
