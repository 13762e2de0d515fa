"""What JAX compiles: a simulation, its saved reverse sweep, and derivatives of any order."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from unsim_kernels.layout.clock import Settings
from unsim_kernels.updates import GROWTH
from unsim_torch._core import compiling
from unsim_torch._core.memory_limits import short_of_mappings

Arrays = dict[str, jax.Array]
Function = Callable[[Arrays], Arrays]
Task = Callable[..., Arrays]  # `simulate`, or a kernel that is called like it

# XLA has little to optimise around the native kernels, and its older code generator compiles that
# in two thirds of the time. The version is checked, as an unknown option can abort the process.
_AROUND_NATIVE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None

_held: list[Any] = []  # for each compiled program, the jitted function that holds it
_FEWEST_DROPPED = 8  # With no minimum, a process short of mappings would recompile at every call.


class Program(NamedTuple):
    """The static argument of a program: what decides its code, apart from the array shapes."""

    task: Task
    settings: Settings
    batched: frozenset[str]  # inputs with a batch axis, which all weights and directions have too
    seeded: tuple[bool, ...] = ()  # whether the weights and each direction have a leading seed axis
    wanted: frozenset[str] = frozenset()
    native: bool = False  # whether the native kernels run it, as they can up to a first gradient


class Pull(NamedTuple):
    """The static argument of `pull`, which computes a gradient from a recorded pullback."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the outputs
    seeded: bool
    native: bool


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jit `function`, whose first argument is a static `Program` or `Pull`. All layers share it."""

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        compiling.begin()  # This function body runs only when JAX traces a new program.
        _held.append(native if arguments[0].native else plain)
        return function(*arguments)

    plain = jax.jit(traced, static_argnums=0)
    native = jax.jit(traced, static_argnums=0, compiler_options=_AROUND_NATIVE)

    def call(static: Program | Pull, *arguments: Any) -> Any:
        held = len(_held)
        try:
            program = native if static.native else plain
            if jax.debug_nans.value or jax.debug_infs.value:
                return _checked(program, static, *arguments)
            return program(static, *arguments)
        finally:
            compiling.end()
            if len(_held) > max(held, _FEWEST_DROPPED) and short_of_mappings():
                _drop_programs()

    return call


def _checked(program: Callable[..., Any], *arguments: Any) -> Any:
    """Check only the results for NaN, since JAX's checkers would trip on unused tape entries."""
    with jax.debug_nans(False), jax.debug_infs(False):
        found = program(*arguments)
    results = found[0] if isinstance(found, tuple) else found
    for name, value in results.items() if isinstance(results, dict) else ():
        if jax.debug_nans.value and name != GROWTH and np.isnan(value).any():
            raise FloatingPointError(f"The simulator gave a NaN in {name!r}.")
    return found


def _drop_programs() -> None:
    """Free all programs. Each holds hundreds of memory mappings, and XLA crashes at the limit."""
    jitted = set(_held)
    _held.clear()
    for function in jitted:
        function.clear_cache()


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["own"], meta_fields=["tree", "at"]
)
@dataclass(frozen=True)
class Pullback:
    """A pullback without the network's tables, since each array that a program returns is slow."""

    own: list[Any]
    tree: Any
    at: tuple[int | None, ...]  # each leaf's position among the fixed tables, or `None` if in `own`


def record(program: Program, fixed: Any, inputs: Arrays) -> tuple[Arrays, Pullback | None]:
    """The outputs, and their pullback if any gradient is wanted."""
    if not program.wanted:
        return _simulation(program, fixed, _reverse_mode(program))(inputs), None
    outputs, pullback = _vjp(program, fixed, inputs)
    leaves, tree = jax.tree.flatten(pullback)
    places = {id(table): place for place, table in enumerate(jax.tree.leaves(fixed))}
    at = tuple(places.get(id(leaf)) for leaf in leaves)
    return outputs, Pullback([x for x in leaves if id(x) not in places], tree, at)


def pull(static: Pull, fixed: Any, saved: Pullback, weights: Arrays) -> Arrays:
    """The gradient from a recorded pullback."""
    shapes, seeded, _ = static
    dtype = next(iter(weights.values())).dtype
    tables, own = jax.tree.leaves(fixed), iter(saved.own)
    pullback = saved.tree.unflatten([next(own) if at is None else tables[at] for at in saved.at])

    def gradient(weights: Arrays) -> Arrays:
        return pullback({name: jnp.zeros(shape, dtype) for name, shape in shapes} | weights)[0]

    return (jax.vmap(gradient) if seeded else gradient)(weights)


def derive(program: Program, fixed: Any, inputs: Arrays, *seeds: Arrays) -> Arrays:
    """Evaluate a `Call` without a tape. `seeds` has the weights (maybe empty), then directions."""

    def one(weights: Arrays, *directions: Arrays) -> Arrays:
        def gradient(inputs: Arrays) -> Arrays:
            outputs, pullback = _vjp(program, fixed, inputs)
            return pullback(jax.tree.map(jnp.zeros_like, outputs) | weights)[0]

        base: Function = gradient if weights else _simulation(program, fixed, "forward")
        return functools.reduce(_along, directions, base)(inputs)

    if any(program.seeded):
        return jax.vmap(one, [0 if seeded else None for seeded in program.seeded])(*seeds)
    return one(*seeds)


def output_shapes(
    task: Task, settings: Settings, fixed: Any, shapes: dict[str, Any]
) -> dict[str, tuple[int, ...]]:
    """The shape of each output for inputs of `shapes`, without running anything."""
    inputs = {name: jax.ShapeDtypeStruct(shape, jnp.float32) for name, shape in shapes.items()}
    with jax.enable_x64(False):
        outputs = jax.eval_shape(functools.partial(task, settings), *fixed, inputs)
    return {name: output.shape for name, output in outputs.items()}


def _vjp(program: Program, fixed: Any, inputs: Arrays) -> tuple[Arrays, Any]:
    run = _simulation(program, fixed, _reverse_mode(program))
    return jax.vjp(lambda varied: run(inputs | varied), _only(inputs, program.wanted))


def _reverse_mode(program: Program) -> str:
    return "native" if program.native else "sweep"


def _simulation(program: Program, fixed: Any, derivative: str) -> Function:
    network, clock, window = fixed

    def one(inputs: Arrays) -> Arrays:
        return program.task(program.settings, network, clock, window, inputs, derivative)

    def many(inputs: Arrays) -> Arrays:
        axes = {name: 0 if name in program.batched else None for name in inputs}
        return jax.vmap(one, (axes,))(inputs)

    return many if program.batched else one


def _along(function: Function, direction: Arrays) -> Function:
    def derivative(inputs: Arrays) -> Arrays:
        start = _only(inputs, direction)
        return jax.jvp(lambda moved: function(inputs | moved), (start,), (direction,))[1]

    return derivative


def _only(inputs: Arrays, names: Any) -> Arrays:
    return {name: inputs[name] for name in names}
