"""Time-dependent OD demand from counts, speeds and probe times."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.files import FilePath
from unsim_torch.fit import _compat
from unsim_torch.fit.od import cross_validation
from unsim_torch.fit.od.checks import checked, has_turns
from unsim_torch.fit.od.cross_validation import CrossValidation
from unsim_torch.fit.od.diagnosis import diagnose
from unsim_torch.fit.od.estimator import Descent, Estimator, Fit, Patience
from unsim_torch.fit.od.objective import run
from unsim_torch.fit.od.problem import Problem, candidates
from unsim_torch.fit.solve.loop import History, label_of
from unsim_torch.fit.terms import Loss, count_term
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, ProbeTrips
from unsim_torch.result import Result
from unsim_torch.scenario import Scenario


@dataclass(frozen=True, eq=False)
class DemandEstimate:
    """What `estimate_od` found. Each error is a normalised RMSE: the RMSE divided by the mean.

    Attributes:
        demand: (OD pairs, periods), veh/s; with `each_day`, the days come first.
        prior: (OD pairs, periods), veh/s.
        result: The simulation of `demand`.
        prior_result: The simulation of `prior`.
        error: Of `demand`, on the counts that were fitted.
        prior_error: Of `prior`, on the same counts.
        validation_error: Of `demand`, on the validation counts if there were any.
        prior_validation_error: Of `prior`, on the validation counts.
        history: The objective at each step. Step 0 is the fit in the linear model.
        layer: The layer that made both simulations, with the route choice that the fit chose.
        roads: With `learn_capacity`, the other inputs of `result`, by their names in `forward`.
        looseness: The factor by which the fit widened the prior standard deviations (`spreads`) of
            the OD pattern.
        speed_error: Of `demand`, on the speeds if there were any.
        probe_error: Of `demand`, on the probe times if there were any.
        route_demand: Under `GivenRoutes`, the estimate by route: (routes, periods), veh/s, in the
            order of `scenario.routes`. `result` then simulates this demand.
        cross_validation: With `cross_validate`, the errors at sites that a fit did not see, if
            there are at least four sites.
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
    route_demand: Tensor | None = field(default=None, repr=False)
    cross_validation: CrossValidation | None = None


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
    cross_validate: bool = False,
    layer_options: Mapping[str, Any] | None = None,
    loss: Loss | None = None,
    regularization: float = 3.0,
    spreads: Mapping[str, float] | None = None,
    steps: int | None = None,
    lr: float = 0.1,
    patience: Patience = "auto",
    seed: int = 0,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> DemandEstimate:
    """Find the demand that reproduces the observations and stays near a prior.

    The function first fits `FactorDemand` in a linear model without queues. If the simulation
    disagrees with that model, Adam continues with gradients through the simulation. A poor fit
    gives a warning that names the likely cause.

    Args:
        scenario: The network, and the OD pairs and periods to estimate. If it has routes, trips
            keep them. Otherwise the fit chooses a rule. Pass a `TrafficLayer` to fix the rule.
        counts: Vehicles at any sites in any intervals, with NaN gaps.
        speeds: Mean link speeds, m/s.
        probes: Timed trips, which are compared with the fastest path's time.
        prior: (OD pairs, periods), veh/s. By default the scenario's demand. It may be zero in
            places or everywhere. Its pattern matters, and the counts set its level.
        bounds: The fewest and the most trips of a pair in a period, as for `FactorDemand`.
        learn_capacity: Estimate each link's capacity too. Finding a bottleneck requires `speeds`.
        validation: Counts to score the estimate on. They have no influence on it.
        each_day: With several days, estimate a demand for each, not one for their mean.
        cross_validate: Repeat the fit four times, each without a quarter of the counted sites.
        layer_options: Arguments of `TrafficLayer` for a scenario, such as `spillback`.
        loss: "squared" weighs all counts alike; "poisson" expects larger errors on busier links.
            By default it is "poisson" on given routes, and otherwise "squared".
        regularization: The weight of the demand's prior. 0 fits the observations alone.
        spreads: The prior standard deviation of the logarithm of each kind of factor; see
            `FactorDemand`. The key "capacity" (0.2) is for learned capacities.
        steps: The most steps through the simulation: by default 200, or 40 on given routes.
        lr: Adam's initial learning rate, in prior standard deviations. It falls with the steps and
            as the error shrinks.
        patience: Stop after this many steps without a gain: by default 80, or 8 on given routes.
        seed: For uniformity with the other fitting functions. This fit draws no random numbers.
        progress: Show a progress bar.
        checkpoint: A file from which the same call resumes, also with more `steps`.
    """
    label, turns = label_of(progress, "Estimating demand"), has_turns(counts, validation)
    descent = Descent(steps, lr, patience, seed, label, checkpoint)

    def fit(layers: list[TrafficLayer]) -> tuple[Estimator, Fit]:
        options: dict[str, Any] = {"loss": loss, "regularization": regularization}
        problem = Problem.of(layers, counts, speeds, probes, **options, each_day=each_day)
        _check_days(problem, validation, each_day)
        estimator = Estimator(problem, prior, spreads, bounds, learn_capacity)
        return estimator, estimator.fit(descent)

    estimator, found = _compat.resuming(
        lambda: fit(candidates(scenario, turns, layer_options)),
        (functools.partial(fit, x) for x in _compat.estimate_layers(scenario, turns)),
    )
    estimate = _estimate(found, prior, validation)
    if not cross_validate:
        return estimate
    term = count_term(counts, estimate.demand)
    test = cross_validation.cross_validate(
        estimator, descent, term.predict(estimate.prior_result), term.weights > 0
    )
    return replace(estimate, cross_validation=test)


def _check_days(problem: Problem, validation: Observations | None, each_day: bool) -> None:
    days = problem.counts.days
    if validation is not None:
        checked(problem.layer, validation, "validation")
        if each_day and len(days) > 1 and validation.days != days:
            raise ValueError(
                f"With each_day=True, validation needs the days of the counts, {days}, in "
                f"that order; got {validation.days}."
            )
    for day, row in zip(days, problem.count.observed, strict=False):
        if each_day and row.isnan().all():
            raise ValueError(f"Day {day!r} has only gaps. Leave it out with counts.select(days=).")


@torch.no_grad()
def _estimate(fit: Fit, prior: Any, validation: Observations | None) -> DemandEstimate:
    objective, history = fit
    problem, layer, found = objective.problem, objective.layer, objective.propose()
    routes = layer._plan.routes
    prior = torch.from_numpy(checked_demand(layer.scenario, prior)).to(found.demand)
    after = objective.simulate(found)
    before = run(layer, routes.by_route(prior) if routes else prior, problem.by_route)
    diagnose(objective, after, before, history)

    def errors(counts: Observations) -> tuple[float, float]:
        term = count_term(counts, torch.zeros((), dtype=torch.float64, device=prior.device))
        return term.error(term.predict(after)), term.error(term.predict(before))

    error, prior_error = errors(problem.counts)
    validation_error, prior_validation_error = (
        (None, None) if validation is None else errors(validation)
    )
    others = {kind: term.error(term.predict(after)) for kind, term in problem.terms.items()}
    return DemandEstimate(
        routes.by_pair(found.demand) if routes else found.demand,
        prior,
        after,
        before,
        error,
        prior_error,
        validation_error,
        prior_validation_error,
        history,
        layer,
        None if found.roads is None else found.roads(found.demand),
        found.looseness,
        others.get("speed"),
        others.get("probe"),
        found.demand if routes else None,
    )
