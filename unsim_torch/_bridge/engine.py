"""Evaluation of a `Call` on real tensors, which are checked and then passed to JAX."""

import itertools
import math
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import torch
from torch import Tensor

from unsim_kernels.simulate import simulate
from unsim_kernels.state.records import CUTS, is_differentiable, is_named
from unsim_kernels.updates import GROWTH
from unsim_torch._bridge import cores, exchange, programs
from unsim_torch._bridge.batches import Batch, batch_shape
from unsim_torch._bridge.call import Call
from unsim_torch._core.memory_limits import as_memory_error
from unsim_torch._layer import inputs as _inputs
from unsim_torch._layer import memory
from unsim_torch._layer.checks import check_values, warn_of_noise, warn_of_rounding
from unsim_torch._layer.plan import Plan
from unsim_torch._layer.stuck import warn_of_stuck
from unsim_torch._parts.form import Form, check_history

Shapes = dict[str, tuple[int, ...]]

_MOST_CLOCK_STEPS = 100_000


class _Tape(NamedTuple):
    """What a simulation keeps for its gradient."""

    pullbacks: tuple[Any, ...]  # one for each chunk of the batch, as `cores` splits it
    fixed: Any  # the network, clock and window that the pullbacks need
    wanted: frozenset[str]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the outputs of one chunk
    engine: "Engine"  # A compiled backward may outlive its layer, so the tape keeps the engine.


_numbers = itertools.count(1)
_engines: "weakref.WeakValueDictionary[str, Engine]" = weakref.WeakValueDictionary()
_tapes: dict[int, _Tape] = {}


class Engine:
    """Evaluates calls for one plan, and caches its JAX tables. Traced graphs name it by `key`."""

    carried: frozenset[str] = frozenset()  # inputs that are differentiated whenever any input is
    keeps_tape = True  # Without a tape, a gradient repeats the simulation.
    cuts: tuple[str, ...] = ()  # outputs that the derivatives take as inputs: see `CUTS`

    def __init__(self, plan: Plan, task: programs.Task = simulate) -> None:
        self.plan, self.task, self.key = plan, task, f"layer {next(_numbers)}"
        self._placed: dict[Any, Any] = {}
        self._small: set[tuple[Any, ...]] = set()  # kinds of call too small for a memory check
        self._clocks: dict[Any, Any] = {}
        self._shapes: Shapes | None = None
        self._parts: dict[tuple[Any, ...], Engine] = {}
        self._warned_of_rounding = self._warned_of_noise = self._warned_of_stuck = False
        _engines[self.key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.plan,)

    @staticmethod
    def find(key: str) -> "Engine":
        if key not in _engines:
            raise RuntimeError("The TrafficLayer that this graph was traced from no longer exists.")
        return _engines[key]

    def for_part(self, form: tuple[Any, ...], shapes: tuple[Any, ...]) -> "Engine":
        """The engine for a flattened `Form` and inputs of `shapes`, cached on this engine."""
        if (key := (form, shapes)) not in self._parts:
            tails = {name: tuple(tail) for name, *tail in shapes}
            self._parts.setdefault(key, _PartEngine(self, Form.from_flat(form), tails))
        return self._parts[key]

    def output_shapes(self) -> Shapes:
        """Each output's shape after the batch axes, in the order in which calls return them."""
        if self._shapes is None:
            exchange.start()
            plan = self.plan
            fixed = (
                plan.network,
                plan.clock((0, 1) if plan.settings.part else None),
                np.zeros(3, np.int32),
            )
            self._shapes = programs.output_shapes(
                self.task, plan.settings, fixed, self._input_shapes()
            )
        return self._shapes

    def evaluate(
        self, call: Call, tape: Tensor | None, tensors: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        with as_memory_error(on_gpu=not tensors[0].is_cpu):
            return self._evaluate(call, tape, tensors)

    def _evaluate(
        self, call: Call, tape: Tensor | None, tensors: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        exchange.start()
        device = exchange.jax_device(tensors[0].device)
        inputs, *seeds = call.split(tensors)
        asked = call.wanted
        if asked and len(seeds) == 1:
            wanted = (name for name in inputs if name in asked or name in self.carried)
            call = call._replace(
                wanted=tuple(wanted) if call.is_gradient or self.keeps_tape else ()
            )
        # The sweep's batching rule needs a value to be batched wherever its tangent is, so each row
        # of a Hessian is treated as a separate run.
        as_runs = call.is_gradient and len(seeds) > 1
        batch = Batch(call.rank, tensors if as_runs else inputs.values(), tensors)
        if call.is_simulation:
            self._check(call, inputs, batch)
        if not batch.size:
            return blank_results(call._replace(wanted=asked), self.output_shapes(), tensors)

        saved = _tapes.get(int(tape)) if tape is not None and len(seeds) == 1 else None
        if saved is not None and not saved.wanted.issuperset(call.wanted):
            saved = None
        native = self._is_native(tensors[0].device, directions=len(seeds) > 1)
        if saved is None or batch.seeds:
            self._require_room(call, native, tensors[0], batch.size)
        seeded = tuple(any(batch.varies(x, batch.seeds) for x in seed.values()) for seed in seeds)
        recorded, double = None, tensors[0].dtype == torch.float64
        with jax.enable_x64(double):
            arrays = [
                {name: exchange.to_jax(batch.fold(x, flag, True)) for name, x in seed.items()}
                for seed, flag in zip(seeds, seeded, strict=True)
            ]
            if call.is_gradient:
                arrays[0] = self._padded(arrays[0], tensors[0])
            if saved is not None:
                pull = programs.compiled(programs.pull)
                axis, static = int(seeded[0]), programs.Pull(saved.shapes, seeded[0], native)
                weights = cores.split(arrays[0], arrays[0], len(saved.pullbacks), axis)
                calls = [
                    (static, saved.fixed, *x) for x in zip(saved.pullbacks, weights, strict=True)
                ]
                found = cores.join(cores.each(pull, calls, double), axis)
            elif call.is_simulation:
                program, fixed, values = self._arguments(call, inputs, batch, (), device, native)
                shares = cores.count_shares(batch.size) if tensors[0].is_cpu and not native else 1
                runs = [(program, fixed, x) for x in cores.split(values, program.batched, shares)]
                outputs, pullbacks = zip(*cores.each(self._record, runs, double), strict=True)
                found = cores.join(list(outputs))
                recorded = self._keep(call, outputs[0], (pullbacks, fixed), len(batch.runs) > 0)
            else:
                found = self._derive(
                    *self._arguments(call, inputs, batch, seeded, device, native), *arrays
                )
            names = asked if call.is_gradient else found
            results = {name: batch.unfold(exchange.to_torch(found[name])) for name in names}
        self._warn(found, results if call.is_simulation else {})
        if call.is_simulation and call.window[1] == self.plan.settings.whole:
            self._review(inputs, results)
        return tuple(results.values()) if recorded is None else (*results.values(), recorded)

    def _record(self, program: programs.Program, fixed: Any, inputs: programs.Arrays) -> Any:
        return programs.compiled(programs.record)(program, fixed, inputs)

    def _derive(self, program: programs.Program, fixed: Any, *arrays: programs.Arrays) -> Any:
        return programs.compiled(programs.derive)(program, fixed, *arrays)

    def _input_shapes(self) -> Shapes:
        return {name: tuple(value.shape) for name, value in _inputs.missing(self.plan, ()).items()}

    def _is_native(self, device: torch.device, directions: bool) -> bool:
        self.plan.backend.start(device)
        return self.plan.backend.choose(device, directions)

    def _check(self, call: Call, inputs: dict[str, Tensor], batch: Batch) -> None:
        own = {
            name: x if batch.varies(x, batch.runs) else batch.fold(x, False, False)
            for name, x in inputs.items()
        }
        check_values(self.plan, own, call.apex)

    def _warn(self, found: programs.Arrays, curves: dict[str, Tensor]) -> None:
        if "cum_in" in curves and not self._warned_of_rounding:
            self._warned_of_rounding = warn_of_rounding(self.plan, curves["cum_in"])
        if GROWTH in found and not self._warned_of_noise:
            self._warned_of_noise = warn_of_noise(self.plan, float(np.asarray(found[GROWTH]).max()))

    def _review(self, inputs: dict[str, Tensor], outputs: dict[str, Tensor]) -> None:
        """Warn of problems that show only at the end of a whole run."""
        if not self._warned_of_stuck:
            self._warned_of_stuck = warn_of_stuck(self.plan, inputs, outputs)

    def _arguments(
        self,
        call: Call,
        inputs: dict[str, Tensor],
        batch: Batch,
        seeded: tuple[bool, ...],
        device: Any,
        native: bool,
    ) -> tuple[programs.Program, Any, programs.Arrays]:
        # A shared input that is differentiated is broadcast, so each run gets its own derivative.
        moving = set(call.wanted).union(*call.groups[2:])
        batched = frozenset(
            name
            for name, x in inputs.items()
            if batch.runs and (name in moving or batch.varies(x, batch.runs))
        )
        network, defaults = self._place(inputs["demand"].dtype, device)
        clock = self._place_clock(call.window, inputs["demand"].dtype, device)
        arrays = {name: defaults[name] for name in _inputs.missing(self.plan, inputs)}
        for name, x in inputs.items():
            arrays[name] = exchange.to_jax(batch.fold(x, False, name in batched))
        settings = self.plan.settings._replace(apex=call.apex)
        wanted = frozenset(call.wanted)
        if wanted and not call.groups[2:] and self.task is simulate:
            runs = math.prod(batch.shape[axis] for axis in batch.runs)
            arrays[GROWTH] = exchange.zeros((runs,) if batch.runs else (), inputs["demand"])
            wanted |= {GROWTH}
            batched |= {GROWTH} if batch.runs else set()
        program = programs.Program(self.task, settings, batched, seeded, wanted, native)
        window = np.array([*call.window, torch.get_num_threads()], np.int32)
        return program, (network, clock, window), arrays

    def _padded(self, weights: programs.Arrays, like: Tensor) -> programs.Arrays:
        """Add zero weights for unused outputs, so that all losses share a compiled gradient."""
        shapes, (first, weight) = self.output_shapes(), next(iter(weights.items()))
        batch = weight.shape[: weight.ndim - len(shapes[first])]
        unused = (name for name in self._weighted(weights) if name not in weights)
        return weights | {name: exchange.zeros(batch + shapes[name], like) for name in unused}

    def _weighted(self, weights: programs.Arrays) -> Iterable[str]:
        """The outputs that get zero weights if unused: all but an equilibrium's large tables."""
        return (name for name in self.output_shapes() if name not in ("shares", "routes"))

    def _place(self, dtype: torch.dtype, device: Any) -> Any:
        """The network and the scenario's inputs, on `device`."""
        if (key := (dtype, device)) not in self._placed:
            defaults = {k: x.numpy() for k, x in _inputs.missing(self.plan, ["demand"]).items()}
            tables = _cast((self.plan.network, defaults), dtype)
            network, placed = jax.device_put(tables, device)
            # On a CPU the inputs are NumPy arrays. Defaults of another type would recompile.
            self._placed[key] = network, tables[1] if device.platform == "cpu" else placed
        return self._placed[key]

    def _place_clock(self, window: tuple[int, int], dtype: torch.dtype, device: Any) -> Any:
        """The clock of `window`. The cache is bounded, since a long episode has many windows."""
        if (clock := self._clocks.get(key := (window, dtype, device))) is None:
            clock = _cast(self.plan.clock(window), dtype)
            clock = clock if self.plan.settings.part else jax.device_put(clock, device)
            if len(self._clocks) * self.plan.settings.steps < _MOST_CLOCK_STEPS:
                self._clocks[key] = clock
        return clock

    def _keep(
        self, call: Call, outputs: programs.Arrays, saved: tuple[Any, Any], batched: bool
    ) -> Tensor:
        """Store the tape, and return a tensor with its number. Freeing the tensor frees it."""
        shapes = tuple((name, output.shape) for name, output in outputs.items())
        self._shapes = self._shapes or {name: shape[batched:] for name, shape in shapes}
        number = next(_numbers)
        ticket = np.array([number], np.int64)
        if call.wanted:
            _tapes[number] = _Tape(*saved, frozenset(call.wanted), shapes, self)
            weakref.finalize(ticket, _tapes.pop, number)
        return torch.from_numpy(ticket)

    def _require_room(self, call: Call, native: bool, like: Tensor, size: int) -> None:
        # Each forward-mode direction doubles the size of every array.
        itemsize = like.element_size() * 2 ** len(call.groups[2:])
        key = native, itemsize, size, bool(call.wanted)
        if key in self._small:
            return
        plan = self.plan
        work = memory.Work(plan.settings, plan.network, len(plan.demand_times), *key)
        if like.is_cpu:
            memory.require(work)
        memory.require_addresses(work)
        if memory.is_small(work):
            self._small.add(key)


class _PartEngine(Engine):
    """The engine of a part of a run. The layer's engine checks and warns, so no warning repeats."""

    def __init__(self, own: Engine, form: Form, shapes: Shapes) -> None:
        super().__init__(own.plan.for_part(*form[:3]))
        self._own, self._form, self._given, self._placed = own, form, shapes, own._placed
        self.cuts = tuple(CUTS) if own.plan.routing.has_destinations else ()
        if not form.part.from_zero:  # An episode's first step then compiles the program for all.
            self.carried = frozenset(filter(is_differentiable, shapes))
            # A short step's tape is mostly a copy of the queues, and costs more than a rerun.
            self.keeps_tape = form.part.rows < form.steps * len(own.plan.network.length)

    def _input_shapes(self) -> Shapes:
        missing = _inputs.missing(self.plan, self._given)
        return {name: tuple(value.shape) for name, value in missing.items()} | self._given

    def _weighted(self, weights: programs.Arrays) -> Iterable[str]:
        """Skip the state if it holds every curve since time 0, which is large, and is unused."""
        has_state = not self._form.part.from_zero or any(map(is_named, weights))
        return (
            x
            for x in self.output_shapes()
            if not is_named(x) or (has_state and is_differentiable(x))
        )

    def _check(self, call: Call, inputs: dict[str, Tensor], batch: Batch) -> None:
        self._own._check(call, inputs, batch)
        check_history(self._own.plan, inputs, call.apex, self._form, call.window[0])

    def _warn(self, found: programs.Arrays, curves: dict[str, Tensor]) -> None:
        # The outputs count from zero in each part, so the state has the counts that may round.
        self._own._warn(found, {"cum_in": curves["state.entered"]} if curves else {})

    def _review(self, inputs: dict[str, Tensor], outputs: dict[str, Tensor]) -> None:
        if self._form.part.from_zero:
            self._own._review(inputs, outputs)


class Replay(Engine):
    """A kernel that reads a finished run, for inputs of `shapes` after their batch axes."""

    def __init__(self, task: programs.Task, plan: Plan, shapes: Shapes) -> None:
        super().__init__(plan, task)
        self._given = shapes

    def _input_shapes(self) -> Shapes:
        return self._given

    def _is_native(self, device: torch.device, directions: bool) -> bool:
        return False

    def _check(self, call: Call, inputs: dict[str, Tensor], batch: Batch) -> None:
        """Check nothing, since the inputs were checked when the run was simulated."""

    def _review(self, inputs: dict[str, Tensor], outputs: dict[str, Tensor]) -> None:
        """Warn of nothing, since the run was reviewed when it was simulated."""

    def _require_room(self, call: Call, native: bool, like: Tensor, size: int) -> None:
        """Skip the memory check: a replay keeps no history, and the measure sizes its result."""


def _cast(tables: Any, dtype: torch.dtype) -> Any:
    real = np.float64 if dtype == torch.float64 else np.float32
    return jax.tree.map(lambda x: x.astype(real) if x.dtype.kind == "f" else x, tables)


def blank_results(call: Call, outputs: Shapes, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Uninitialised results of the right shapes, for an empty batch or for tracing."""
    inputs, batch = call.split(tensors)[0], batch_shape(call.rank, tensors)
    gradients = [inputs[name].shape[call.rank :] for name in call.wanted]
    tails = gradients if call.is_gradient else outputs.values()
    results = [tensors[0].new_empty((*batch, *tail)) for tail in tails]
    if call.is_simulation:
        results.append(torch.zeros(1, dtype=torch.int64, device="cpu"))
    return tuple(results)
