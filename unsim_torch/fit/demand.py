"""Time-dependent OD demand from counts, speeds and probe times."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.errors import number
from unsim_torch._core.files import FilePath
from unsim_torch.fit._capacities import SPREAD, Capacities
from unsim_torch.fit._demand_diagnosis import diagnose, leave_out_unusable, warn_of_fast_links
from unsim_torch.fit._demand_objective import Objective, Unknowns
from unsim_torch.fit._demand_start import begin, candidates, migrate
from unsim_torch.fit.demand_problem import DemandProblem, Loss, checked, has_turns, misfit
from unsim_torch.fit.solve.adam import Adam as Descent
from unsim_torch.fit.solve.checkpoint import Checkpoint
from unsim_torch.fit.solve.loop import History, Stopping, solve, whole
from unsim_torch.layer import TrafficLayer
from unsim_torch.losses import relative_rmse
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations, ProbeTrips, _weights_of
from unsim_torch.result import Result
from unsim_torch.scenario import Scenario

_SLOWING = 30  # steps
_ROUGH = 0.3**2  # the squared error above which steps have their full length


@dataclass(frozen=True, eq=False)
class DemandEstimate:
    """What `estimate_od` found. Each error is a normalised RMSE: the RMSE divided by the mean.

    Attributes:
        demand: (OD pairs, periods), veh/s; with `each_day`, the days come first.
        prior: (OD pairs, periods), veh/s.
        result: The simulation of `demand`.
        prior_result: The simulation of `prior`.
        error: Of `demand`, on the counts that were fitted.
        prior_error: Of `prior`, on them.
        validation_error: Of `demand`, on the validation counts if there were any.
        prior_validation_error: Of `prior`, on those.
        history: The objective at each step. Step 0 is the fit in light traffic.
        layer: The layer that made both simulations, with the route choice that the fit chose.
        roads: With `learn_capacity`, the other inputs of `result`, by their names in `forward`.
        looseness: The factor by which the fit widened the spreads of the prior's pattern.
        speed_error: Of `demand`, on the speeds if there were any.
        probe_error: Of `demand`, on the probe times if there were any.
    """

    demand: Tensor = field(repr=False)
    prior: Tensor = field(repr=False)
    result: Result = field(repr=False)
    prior_result: Result = field(repr=False)
    error: float
    prior_error: float
    validation_error: float | None
    prior_validation_error: float | None
    history: History
    layer: TrafficLayer | None = field(default=None, repr=False)
    roads: dict[str, Tensor] | None = field(default=None, repr=False)
    looseness: float = 1.0
    speed_error: float | None = None
    probe_error: float | None = None


def estimate_od(
    scenario: Scenario | TrafficLayer,
    counts: Observations,
    *,
    speeds: Observations | None = None,
    probes: ProbeTrips | None = None,
    prior: Any = None,
    bounds: tuple[Any, Any] | None = None,
    learn_capacity: bool = False,
    validation: Observations | None = None,
    each_day: bool = False,
    loss: Loss = "squared",
    regularization: float = 3.0,
    spreads: Mapping[str, float] | None = None,
    steps: int = 200,
    lr: float = 0.1,
    patience: int | None = 80,
    seed: int = 0,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> DemandEstimate:
    """Find the demand that reproduces the observations and stays near a prior.

    It fits `FactorDemand` in light traffic first, then by Adam through the simulation, and warns
    of a poor fit with its likely cause.

    Args:
        scenario: The network, and the OD pairs and periods to estimate. The fit chooses the route
            choice rule; pass a `TrafficLayer` to fix the rule and the other settings.
        counts: Vehicles at any sites in any intervals, with NaN gaps.
        speeds: Mean link speeds, m/s.
        probes: Timed trips, which are compared with the fastest path's time.
        prior: (OD pairs, periods), veh/s. By default the scenario's demand. It may be zero in
            places or everywhere. Its pattern matters, and the counts set its level.
        bounds: The fewest and the most trips of a pair in a period, as for `FactorDemand`.
        learn_capacity: Estimate each link's capacity too. It takes speeds to find a bottleneck.
        validation: Counts to score the estimate on. They have no influence on it.
        each_day: With several days, estimate a demand for each, not one for their mean.
        loss: "squared" weighs all counts alike; "poisson" expects larger errors on busier links.
        regularization: The weight of the demand's prior. 0 fits the observations alone.
        spreads: How far the prior may be off; see `FactorDemand`. "capacity" (0.2) is the same
            for learned capacities.
        steps: The most steps.
        lr: Adam's first learning rate, in spreads. It falls with time and with the error.
        patience: Stop after this many steps without a gain.
        seed: For uniformity with the other fitting functions. This fit draws no random numbers.
        progress: Show a progress bar.
        checkpoint: A file from which the same call resumes, also with more `steps`.
    """
    steps, lr = whole("steps", steps), number("lr", lr, positive=True)
    if patience is not None:
        whole("patience", patience, 1)
    layers = candidates(scenario, has_turns(counts, validation))
    problem = DemandProblem(layers[0], counts, loss, regularization)
    _check_days(problem, validation, each_day)
    spreads = dict(spreads or {})
    spread = number("The spread of 'capacity'", spreads.pop("capacity", SPREAD), least=0)
    batch = problem.values.shape[:1] if each_day else ()
    model = FactorDemand(layers[0], prior, batch=batch, spreads=spreads, bounds=bounds)
    leave_out_unusable(problem, model._factors.base.any(-1))
    if speeds is not None:
        checked(layers[0], speeds, "speeds", "speed")
        warn_of_fast_links(layers[0], speeds, learn_capacity)
    unknowns = Unknowns(model, Capacities(layers[0], speeds, spread) if learn_capacity else None)
    objective = Objective(layers, problem, unknowns, speeds, probes, each_day)

    descent = Descent(
        objective, unknowns, lambda step: lr * _pace(step, descent.history), clip=1.0, seed=seed
    )
    identity = problem.identity, len(layers), speeds, probes, list(unknowns.buffers()), spread
    file = Checkpoint(checkpoint, (identity, unknowns, lr))
    if saved := file.load(steps, lambda state: migrate(objective, state)):
        descent.restore(saved)
    else:
        begin(objective, descent, steps)
    history = descent.history
    if descent.step or saved:
        history = solve(
            descent,
            Stopping(steps, patience=patience),
            file,
            "Estimating demand" if progress else None,
        )
    return _estimate(objective, prior, validation, history)


def _pace(step: int, history: History) -> float:
    """The share of the learning rate: it falls with time, and as the fit gets close."""
    best = min(history.loss[1:] or history.loss)
    return min(math.exp((best - float(misfit(torch.tensor(_ROUGH)))) / 2), 1) / math.hypot(
        1, step / _SLOWING
    )


def _check_days(problem: DemandProblem, validation: Observations | None, each_day: bool) -> None:
    days = problem.counts.days
    if validation is not None:
        checked(problem.layer, validation, "validation")
        if each_day and len(days) > 1 and validation.days != days:
            raise ValueError(
                f"With each_day=True, validation needs the days of the counts, {days}, in "
                f"that order; got {validation.days}."
            )
    for day, row in zip(days, problem.values, strict=True):
        if each_day and row.isnan().all():
            raise ValueError(f"Day {day!r} has only gaps. Leave it out with counts.select(days=).")


@torch.no_grad()
def _estimate(
    objective: Objective, prior: Any, validation: Observations | None, history: History
) -> DemandEstimate:
    layer, counts, roads = objective.layer, objective.problem.counts, objective.inputs()
    demand = roads.pop("demand")
    prior = torch.from_numpy(checked_demand(layer.scenario, prior)).to(demand)
    after, before = objective.simulate(), layer(demand=prior)
    diagnose(objective, after, before, history)

    def score(result: Result, data: Observations) -> float:
        return relative_rmse(
            result.counts_at(data), np.where(_weights_of(data), data.values, np.nan)
        )

    return DemandEstimate(
        demand,
        prior,
        after,
        before,
        score(after, counts),
        score(before, counts),
        None if validation is None else score(after, validation),
        None if validation is None else score(before, validation),
        history,
        layer,
        roads or None,
        float(objective.unknowns.looseness),
        objective.error("speed", after),
        objective.error("probe", after),
    )
