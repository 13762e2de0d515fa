"""Time-dependent OD demand from link counts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.errors import warn
from unsim_torch._core.files import FilePath
from unsim_torch.fit._loop import History
from unsim_torch.fit.demand_problem import DemandProblem, Loss, checked, predicted
from unsim_torch.layer import TrafficLayer
from unsim_torch.losses import relative_rmse
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations
from unsim_torch.result import Result
from unsim_torch.scenario import Scenario

_UNFINISHED = 0.5  # share of trips


@dataclass(frozen=True, eq=False)
class DemandEstimate:
    """What `estimate_od` found. An error is the RMSE over the mean count.

    Attributes:
        demand: (OD pairs, periods), veh/s; with `each_day`, the days come first.
        prior: (OD pairs, periods), veh/s.
        result: The simulation of `demand`.
        prior_result: The simulation of `prior`.
        error: Of `demand`, on the counts that were fitted.
        prior_error: Of `prior`, on them.
        validation_error: Of `demand`, on the validation counts if there were any.
        prior_validation_error: Of `prior`, on those.
        history: The objective at each step.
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


def estimate_od(
    scenario: Scenario | TrafficLayer,
    counts: Observations,
    *,
    prior: Any = None,
    validation: Observations | None = None,
    each_day: bool = False,
    loss: Loss = "squared",
    regularization: float = 3.0,
    spreads: Mapping[str, float] | None = None,
    steps: int = 150,
    lr: float = 0.08,
    patience: int | None = 50,
    seed: int = 0,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> DemandEstimate:
    """Find the demand that reproduces `counts` and stays near a prior, by fitting `FactorDemand`.

    Args:
        scenario: The network, and the OD pairs and periods to estimate. It runs with
            `LogitDUO(feedback=0.5)`; pass a `TrafficLayer` for other settings.
        counts: Vehicles that enter some links in any intervals, with NaN gaps.
        prior: (OD pairs, periods), veh/s. By default the scenario's demand. It may be zero in
            places or everywhere. Its pattern matters, and the counts set its level.
        validation: Counts to score the estimate on. They have no influence on it.
        each_day: With several days, estimate a demand for each, not one for their mean.
        loss: "squared" weighs all counts alike; "poisson" expects larger errors on busier links.
        regularization: The weight of the prior. 0 fits the counts alone.
        spreads: How far the prior may be off; see `FactorDemand`.
        steps: The most steps of Adam.
        lr: Its first learning rate, in spreads. It falls to a tenth.
        patience: Stop after this many steps without a gain.
        seed: For uniformity with the other fitting functions. This fit draws no random numbers.
        progress: Show a progress bar.
        checkpoint: A file from which the same call resumes after an interruption.
    """
    problem = DemandProblem(scenario, counts, loss, regularization)
    layer = problem.layer
    if validation is not None:
        checked(layer, validation, "validation")
        if each_day and len(counts.days) > 1 and validation.days != counts.days:
            raise ValueError(
                f"With each_day=True, validation needs the days of the counts, {counts.days}, in "
                f"that order; got {validation.days}."
            )
    observed = problem.values if each_day else problem.values.nanmean(0)
    for day, row in zip(counts.days, problem.values, strict=True):
        if each_day and row.isnan().all():
            raise ValueError(f"Day {day!r} has only gaps. Leave it out with counts.select(days=).")
    model = FactorDemand(layer, prior, batch=observed.shape[:-1], spreads=spreads)
    history = problem.fit(
        model,
        observed,
        steps=steps,
        lr=lr,
        patience=patience,
        seed=seed,
        progress=progress and "Estimating demand",
        checkpoint=checkpoint,
    )
    with torch.no_grad():
        demand = model()
        prior = torch.from_numpy(checked_demand(layer.scenario, prior)).to(demand)
        after, before = layer(demand=demand), layer(demand=prior)
    stuck = float((after.unfinished() / (after.unfinished() + after.completed_trips())).max())
    if stuck > _UNFINISHED:
        warn(
            f"With the estimated demand, {stuck:.0%} of the trips have not finished when the run "
            "ends. Counts say little about trips that wait, so check the capacities and duration."
        )

    def score(result: Result, data: Observations) -> float:
        return relative_rmse(predicted(result, data), data.values)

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
    )
