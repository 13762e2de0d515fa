"""The solver of an equilibrium: one compiled iteration, repeated until the gap is small.

The loop runs in Python, so that it can show progress and be interrupted. Every iteration is a whole
call that records its own tape, and the gradient comes from the last iteration's tape.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from unsim_kernels.equilibrium.tasks import first_routes, iterate
from unsim_torch._bridge.engine import Engine, Shapes
from unsim_torch._bridge.programs import Arrays, Program
from unsim_torch._core.compiling import PATIENCE, Progress
from unsim_torch._core.errors import warn
from unsim_torch._layer.plan import Plan
from unsim_torch.routing import Equilibrium

_GAIN = 0.18  # the first iteration's step size (1/s), or "rate", times the route interval
_HALF_LIFE = 40  # iterations after which the rate has fallen to half
_CARRIED = 0.5  # the factor on the first rate for routes that are already near a solution
_SMALL_GAP, _LARGE_GAP = 2e-4, 5e-3  # With `gap=None`, the solver's target and its warning level.
_LAGGING_GAP = 0.03  # Above this gap, the routes passed in have fallen behind the inputs.
_CATCHING_UP = 10  # the most loadings that are added to a short call whose routes lag behind
_SETTLED, _LEVEL = 20, 1.02  # The solver stops if this many successive gaps are within this factor.
_MOST_LOST = 1e-3  # the share of the vehicles by which conservation may fail


class Solver(Engine):
    """The engine of a layer under `Equilibrium`."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, iterate)
        assert isinstance(plan.routing, Equilibrium)
        self._rule = plan.routing
        self._first_rate = _GAIN / max(plan.settings.interval, plan.settings.dt)
        self._warned_of_lag = False

    def _record(self, program: Program, fixed: Any, inputs: Arrays) -> Any:
        return self._solve(program, fixed, inputs)[0]

    def _derive(self, program: Program, fixed: Any, *arrays: Arrays) -> Any:
        """Without a tape, solve the equilibrium again and differentiate its last iteration."""
        forward = program._replace(wanted=frozenset(), seeded=())
        _, inputs = self._solve(forward, fixed, arrays[0])
        return super()._derive(_with_routes(program), fixed, inputs, *arrays[1:])

    def _solve(self, program: Program, fixed: Any, given: Arrays) -> tuple[Any, Arrays]:
        """Iterate to equilibrium. Return the last loading's outputs and tape, and its inputs."""
        record, inputs = super()._record, dict[str, Any](given)
        asked = int(np.asarray(inputs.pop("iterations", self._rule.iterations)).max())
        is_carried, dtype = "routes" in inputs, inputs["demand"].dtype
        runs = next((inputs[name].shape[:1] for name in program.batched), ())
        if not is_carried:
            start = program._replace(task=first_routes, wanted=frozenset())
            inputs |= record(start, fixed, inputs)[0]
        elif runs and "routes" not in program.batched:
            inputs["routes"] = jnp.broadcast_to(inputs["routes"], runs + inputs["routes"].shape)
        inputs["terms"] = np.array(min(max(asked, 1), self._rule.terms), dtype)

        def load(pace: float) -> Any:
            inputs["rate"] = np.array(self._first_rate * pace * bool(asked), dtype)
            return record(_with_routes(program), fixed, inputs)

        return self._iterate(load, inputs, asked, is_carried), inputs

    def _iterate(
        self, load: Callable[[float], Any], inputs: dict[str, Any], asked: int, is_carried: bool
    ) -> Any:
        """Leave the routes of the lowest gap in `inputs["routes"]`, and return their loading."""
        goal = _SMALL_GAP if self._rule.gap is None else self._rule.gap
        most = max(asked, 1) + _CATCHING_UP * _is_step(asked, is_carried)
        gaps: list[np.ndarray] = []
        going, best, lowest = np.array(True), None, np.array(np.inf)
        with Progress(desc="Equilibrium", total=asked, delay=PATIENCE, leave=False) as bar:
            for count in range(1, most + 1):
                age = min(((count - 1) / _HALF_LIFE) ** 2, 2.5 * (count - 1) / _HALF_LIFE)
                pace = 1 / (age + (1 / _CARRIED if is_carried else 1))
                recorded = None  # Free the last loading before the next one is allocated.
                recorded = load(pace)
                gaps.append(gap := _gap(recorded[0]["gap"]))
                best = _where((gap <= lowest) | (count == 1), inputs["routes"], best)
                lowest = np.fmin(gap, lowest)
                recent = np.array(gaps[-_SETTLED:])
                going = going & (gap > (goal if count < asked else max(goal, _LAGGING_GAP)))
                going &= (count < _SETTLED) | (recent.max(0) > _LEVEL * recent.min(0))
                if count == most or not going.any():
                    break
                inputs["routes"] = _where(going, recorded[0]["routes"], inputs["routes"])
                bar.set_postfix_str(f"gap {gap.max():.2%}", refresh=False)
                bar.update()
        if count == 1 and is_carried:
            return recorded
        # The last rate is fixed, so a run's gradient and next routes do not depend on its batch.
        inputs["routes"], recorded = best, None
        return load(_CARRIED)

    def _review(self, inputs: dict[str, Tensor], outputs: dict[str, Tensor]) -> None:
        super()._review(inputs, outputs)
        if "routes" in inputs:
            _check_conserved(outputs)
        asked = int(inputs["iterations"].max()) if "iterations" in inputs else self._rule.iterations
        gap, goal = float(_gap(outputs["gap"].cpu()).max()), self._rule.gap
        jams = "spillback=0.5 helps where links jam"
        if _is_step(asked, "routes" in inputs):
            if gap > max(_LAGGING_GAP, goal or 0) and not self._warned_of_lag:
                self._warned_of_lag = True
                warn(
                    f"The routes have fallen behind the inputs: the relative gap is {gap:.1%}. "
                    f"Lower the learning rate, or raise iterations. And {jams}."
                )
        elif asked and gap > (_LARGE_GAP if goal is None else goal):
            wanted = "" if goal is None else f", and {goal:.3g} was asked for"
            warn(
                f"The equilibrium has not converged: its relative gap is {gap:.3g}{wanted}. Raise "
                f"iterations ({asked}), or if the gap has levelled off, lower band and interval. "
                f"And {jams}."
            )

    def _input_shapes(self) -> Shapes:
        plan = self.plan
        intervals, rows = len(plan.clock().route_step), len(plan.network.by_node.share_links)
        own = {"routes": (intervals, rows, len(plan.destinations)), "rate": (), "terms": ()}
        return super()._input_shapes() | own

    def _is_native(self, device: torch.device, directions: bool) -> bool:
        if directions:
            raise RuntimeError(
                "Equilibrium has no forward mode and no derivatives beyond the first. Use "
                "backward, grad or jacrev, or routing=SmoothDUO()."
            )
        return super()._is_native(device, directions)


def _is_step(asked: int, is_carried: bool) -> bool:
    """Whether the call only updates given routes, as in a training loop, and is no full solve."""
    return is_carried and 0 < asked < _CATCHING_UP


def _gap(sums: Any) -> np.ndarray:
    excess, least = np.moveaxis(np.asarray(sums)[..., 0, :], -1, 0)
    return np.asarray(excess / np.where(least > 0, least, 1))


def _with_routes(program: Program) -> Program:
    """Mark "routes" as batched if any input is, since each run of a batch has its own routes."""
    return program._replace(batched=program.batched | {"routes"}) if program.batched else program


def _where(chosen: np.ndarray, routes: Any, others: Any) -> Any:
    """Pick `routes` or `others` for each run, so that a run in a batch ends as it would alone."""
    if chosen.all() or not chosen.any():
        return routes if chosen.all() else others
    return jnp.where(chosen[:, None, None, None], routes, others)


def _check_conserved(outputs: dict[str, Tensor]) -> None:
    """Refuse routes that lose or create vehicles, as shares that do not sum to 1 would."""
    entered, left, departed, arrived = (
        outputs[name][..., -1].sum(-1) for name in ("cum_in", "cum_out", "departed", "arrived")
    )
    on_links = outputs["remaining"][..., : outputs["cum_in"].shape[-2], :].sum((-2, -1))
    errors = torch.stack([entered - left + arrived - departed, entered - left - on_links])
    if (errors.abs() > _MOST_LOST * departed.clamp(min=1)).any():
        raise ValueError(
            "routes do not lead every trip to its destination. Pass Result.routes unchanged, from "
            "a layer with the same network, bans and OD pairs."
        )
