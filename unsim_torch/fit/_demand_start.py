"""Where the descent of `estimate_od` starts: its prior, its route choice and its first demand."""

import time
import warnings
from typing import Any

import torch
from torch import Tensor

from unsim_torch._core.errors import TrafficWarning
from unsim_torch.fit._demand_objective import Objective
from unsim_torch.fit._light_fit import LightFit
from unsim_torch.fit.demand_problem import _STARTS, misfit
from unsim_torch.fit.solve.adam import Adam as Descent
from unsim_torch.layer import TrafficLayer
from unsim_torch.result import Result
from unsim_torch.routing import FreeFlowRoutes, LogitDUO, SmoothDUO
from unsim_torch.scenario import Scenario

# Twice the log odds for light traffic. Queues and detours that the data hardly ask for would fit
# our model's details, and not carry over to the street or to another simulator.
_LIGHT_ODDS = 20.0
_SAME_COUNTS, _SAME_ROUTES = 0.01, 0.1  # normalised RMSE against light traffic's counts
_CLEAR_LEAD = 0.1  # in the objective, about 5% of the error: what a later rule must gain
_SAME_START = 0.05


def candidates(scenario: Scenario | TrafficLayer, record_turns: bool) -> list[TrafficLayer]:
    """The layers that a fit chooses among. The last one simulates the fit in light traffic."""
    if isinstance(scenario, TrafficLayer):
        return [scenario]
    first = TrafficLayer(scenario, LogitDUO(feedback=0), record_turns=record_turns)
    with warnings.catch_warnings(action="ignore", category=TrafficWarning):  # said once already
        smooth = TrafficLayer(scenario, SmoothDUO(), record_turns=record_turns)
        if first.default("toll").any():
            return [first, smooth, first]
        return [first, smooth, TrafficLayer(scenario, FreeFlowRoutes(), record_turns=record_turns)]


@torch.no_grad()
def begin(objective: Objective, descent: Descent, steps: int) -> None:
    """Enter the fit in light traffic as step 0, and move to the best start as step 1.

    A jam lowers counts, which asks for yet more demand, so every start lies outside one.
    """
    began = time.perf_counter()
    unknowns, problem, counts = objective.unknowns, objective.problem, objective.counts
    model, starts = unknowns.demand, []
    pattern = model.scores.new_zeros(model.scores.shape[-1])
    unhindered = problem.unhindered(model._factors(pattern))
    ratio = problem.level(unhindered, counts)

    def trial(scores: Tensor, choice: int) -> Result:
        model.scores.copy_(scores)
        unknowns.choice.fill_(choice)
        return objective.simulate()

    light, routes_known = None, False
    if problem.layer.routing.has_destinations:
        light = LightFit(problem, model)
        routes_known = light.gap(model._factors(pattern), unhindered) < _SAME_ROUTES
        prior = light.choose_prior(problem.values.nanmean(0), routes_known)
        if prior.centre.any():
            pattern = prior.centre.to(pattern)
            ratio = problem.level(problem.unhindered(model._factors(pattern)), counts)
        unknowns.precision.copy_(prior.precision)
        unknowns.looseness.fill_(prior.looseness)
        starts.append(light.solve(prior, counts).to(pattern))
    unknowns.centre.copy_(pattern + model.scores_for(ratio))
    starts += [pattern + model.scores_for(share * ratio) for share in _STARTS]

    result = trial(starts[0], len(objective.layers) - 1 if routes_known else 0)
    value = float(objective(result))
    if light and light.gap(model(), result.counts_at(problem.counts)) < _SAME_COUNTS:
        value -= float((_LIGHT_ODDS / objective.evidence).mean())
    descent.elapsed = time.perf_counter() - began
    descent.record(value)
    if steps:
        trials = [(x, rule) for rule in range(max(len(objective.layers) - 1, 1)) for x in starts]
        scores, choice = min(trials, key=lambda x: objective(trial(*x)) + _CLEAR_LEAD * (x[1] > 0))
        model.scores.copy_(scores)
        unknowns.choice.fill_(choice)
        if unknowns.roads is not None:
            unknowns.roads.place_bottlenecks(objective.simulate, model())
        descent.step, descent.elapsed = 1, time.perf_counter() - began


@torch.no_grad()
def migrate(objective: Objective, state: dict[str, Any]) -> bool:
    """Turn the state of a fit of version 0.1.0 into one of `objective`, if it is the same fit.

    Its fingerprint hashed simulated numbers, which need not come out alike to the last bit. So
    the prior is compared, and the objective at the start. The fit keeps the prior that it had.
    """
    unknowns, problem = objective.unknowns, objective.problem
    model, own = unknowns.demand, unknowns.demand.state_dict()
    saved = state.get("module", {})
    if (
        objective.speeds
        or objective.probes
        or unknowns.roads
        or hasattr(model, "_bounds")
        or saved.keys() != own.keys()
    ):
        return False
    for name, value in own.items():
        if saved[name].shape != value.shape:
            return False
        if name != "scores" and not torch.allclose(saved[name].to(value), value):
            return False
    unknowns.centre.copy_(problem.start(model, objective.counts))
    first = misfit(problem.error(model(), objective.counts)).mean()
    if any(abs(loss - first) > _SAME_START for loss in state["history"]["loss"][:1]):
        return False
    for part in ("module", "best"):
        state[part] = unknowns.state_dict() | {f"demand.{k}": x for k, x in state[part].items()}
    return True
