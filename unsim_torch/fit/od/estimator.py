"""The estimator of OD demand: a prior, the linear fit, and a descent through the simulation."""

import functools
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from unsim_torch._core.errors import number, whole
from unsim_torch._core.files import FilePath
from unsim_torch.fit._compat import migrate
from unsim_torch.fit.od.capacities import Capacities
from unsim_torch.fit.od.checks import usable_weights, warn_of_fast_links
from unsim_torch.fit.od.objective import Objective
from unsim_torch.fit.od.problem import Problem
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.od.start import Start, move_to_best
from unsim_torch.fit.od.unknowns import Unknowns
from unsim_torch.fit.solve.adam import Adam
from unsim_torch.fit.solve.checkpoint import Checkpoint
from unsim_torch.fit.solve.loop import History, Stopping, solve
from unsim_torch.fit.terms import misfit
from unsim_torch.nn.demand_factors import FactorDemand

Patience = int | Literal["auto"] | None


@dataclass(frozen=True)
class Descent:
    """The optimiser's arguments of `estimate_od`. `label` names the progress bar."""

    steps: int | None
    lr: float
    patience: Patience
    seed: int
    label: str | None = None
    checkpoint: FilePath | None = None

    def __post_init__(self) -> None:
        vars(self)["lr"] = number("lr", self.lr, positive=True)
        if self.steps is not None:
            whole("steps", self.steps)
        if self.patience not in (None, "auto"):
            whole("patience", self.patience, 1)

    def stopping(self, problem: Problem) -> tuple[int, int | None]:
        """The steps and the patience, with the defaults that suit `problem`."""
        steps, patience = (x[problem.by_route] for x in (SETTINGS.steps, SETTINGS.patience))
        return (
            steps if self.steps is None else int(self.steps),
            patience if isinstance(self.patience, str) else self.patience,
        )


class Fit(NamedTuple):
    """A finished fit. The estimate is in `objective.unknowns`."""

    objective: Objective[Unknowns]
    history: History


class Estimator:
    """Fits demand to the counts of `problem`, or to other values at the same sites.

    The arguments are those of `estimate_od`.
    """

    def __init__(
        self,
        problem: Problem,
        prior: Any,
        spreads: Mapping[str, float] | None,
        bounds: tuple[Any, Any] | None,
        learn_capacity: bool,
    ) -> None:
        spreads, layer = dict(spreads or {}), problem.layer
        spread = spreads.pop("capacity", SETTINGS.capacity_spread)
        self._spread = number("The spread of 'capacity'", spread, least=0)
        self._learn_capacity = learn_capacity
        self._factors = functools.partial(
            FactorDemand, layer, prior, spreads=spreads, bounds=bounds, by_route=problem.by_route
        )
        self.model = self._factors()
        used = self.model._factors.base.any(-1)
        weights = usable_weights(layer, problem.counts, problem.count, used)
        self.problem = problem.with_counts(replace(problem.count, weights=weights))
        if problem.speeds is not None:
            warn_of_fast_links(layer, problem.speeds, learn_capacity)

    @functools.cached_property
    def _start(self) -> Start:
        return Start(self.problem, self.model)

    def fit(
        self, descent: Descent, observed: Tensor | None = None, draw: Tensor | None = None
    ) -> Fit:
        """Fit each entry of `observed` (..., rows), by default the problem's own counts.

        With a `draw` from the prior (see `Start.open`), the entries are ensemble members. Their
        counts are resamples of the problem's own, so the prior is chosen on the original counts.
        """
        began, problem = time.perf_counter(), self.problem
        if observed is not None:
            problem = problem.with_counts(problem.count.of(observed))
        layer, speeds, (steps, patience) = problem.layer, problem.speeds, descent.stopping(problem)
        roads = Capacities(layer, speeds, self._spread) if self._learn_capacity else None
        unknowns = Unknowns(self._factors(batch=problem.count.observed.shape[:-1]), roads)
        objective = Objective(problem, unknowns)

        def rate(step: int) -> float:
            return descent.lr * _pace(step, adam.history)

        # In congestion a few gradients are far larger than the rest, so all are scaled to norm 1.
        adam: Adam = Adam(objective, unknowns, rate, unit=True, seed=descent.seed)
        fixed = len(problem.layers), speeds, problem.probes, list(unknowns.buffers()), self._spread
        identity = (problem.identity, *fixed), unknowns, descent.lr
        file = Checkpoint(descent.checkpoint, identity + (() if draw is None else (observed, draw)))
        if saved := file.load(steps, lambda state: draw is None and migrate(objective, state)):
            adam.restore(saved)
        else:
            prior = self._start.choose_prior(problem if draw is None else self.problem)
            opening = self._start.open(objective, prior, draw)
            adam.elapsed = time.perf_counter() - began
            adam.record(opening.value)
            if opening.final:
                adam.history.stopped = "converged"
                with file:
                    file.remember(**adam.state())
            if opening.final or not steps:
                return Fit(objective, adam.history)
            move_to_best(objective, opening.starts)
            adam.step, adam.elapsed = 1, time.perf_counter() - began
        if adam.step or adam.history.stopped != "converged":
            solve(adam, Stopping(steps, patience=patience), file, descent.label)
        return Fit(objective, adam.history)


def _pace(step: int, history: History) -> float:
    """The factor on the learning rate, which falls with the steps and as the error shrinks."""
    best = min(history.loss[1:] or history.loss)
    rough = float(misfit(torch.tensor(SETTINGS.rough_error**2)))
    return min(math.exp((best - rough) / 2), 1) / math.hypot(1, step / SETTINGS.slowing)
