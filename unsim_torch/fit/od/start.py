"""The start of the gradient descent: its prior, its routing rule and its initial demand."""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch.fit.od.checks import require_reach
from unsim_torch.fit.od.linear import LightTraffic
from unsim_torch.fit.od.linear_fit import LinearFit
from unsim_torch.fit.od.objective import Objective, run
from unsim_torch.fit.od.prior_choice import Choice, choose_prior, ratios
from unsim_torch.fit.od.problem import Problem
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.od.unknowns import Unknowns
from unsim_torch.fit.terms import level_of
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.result import Result


class Opening(NamedTuple):
    """The first point of a fit.

    Attributes:
        value: The objective at that point.
        final: Whether the simulation confirms the linear fit, so that no descent is needed.
        starts: The scores that a descent could start from.
    """

    value: float
    final: bool
    starts: list[Tensor]


class Start:
    """The linear model and free-flow counts, which all fits at the sites of `problem` share."""

    @torch.no_grad()
    def __init__(self, problem: Problem, model: FactorDemand) -> None:
        self._problem, self._factors = problem, model._factors
        self._zero = model.scores.new_zeros(model.scores.shape[-1])
        self._linear: LinearFit | None = None
        if problem.layer.routing.has_destinations or problem.by_route:
            self._linear = LinearFit(problem, model, LightTraffic(problem.layer, problem.counts))
        self._free_counts = self._unhindered(self._zero)
        require_reach(problem.counts, problem.count, self._free_counts)
        prior = self._factors.free(self._zero)
        gap = self._linear.gap(prior, self._free_counts) if self._linear else 1
        self._routes_known = gap < SETTINGS.same_routes
        if self._linear and problem.layer.scenario.has_junctions:
            for _ in range(SETTINGS.junction_rounds):
                self._linear = self._with_junctions(self._linear, model)

    @torch.no_grad()
    def choose_prior(self, problem: Problem) -> Choice:
        if self._linear is None:
            return Choice(self._zero, 1)
        return choose_prior(problem, self._linear, self._routes_known)

    @torch.no_grad()
    def open(self, objective: Objective[Unknowns], prior: Choice, draw: Tensor | None) -> Opening:
        """Set the prior of the unknowns, and set their scores to the linear fit.

        `draw` (..., scores) shifts each batch entry's prior mean, in prior standard deviations.
        """
        problem, unknowns, linear = objective.problem, objective.unknowns, self._linear
        model, count, pattern = unknowns.demand, problem.count, prior.centre.to(self._zero)
        free = self._unhindered(pattern) if pattern.any() else self._free_counts
        ratio = level_of(free, count.observed, count.weights)
        if draw is not None:
            for kind in SETTINGS.pattern:
                draw[..., model.positions(kind)] *= min(prior.looseness, SETTINGS.widest_draw)
            pattern = pattern + draw
        unknowns.centre.copy_(pattern + model.scores_for(ratio))
        unknowns.looseness.fill_(prior.looseness)
        # A jam lowers counts, so the gradient asks for yet more demand. Lower starts avoid that.
        starts = [pattern + model.scores_for(share * ratio) for share in SETTINGS.levels]
        if linear is not None:
            unknowns.precision.copy_(linear.precision(prior.looseness))
            centres, counts = _entries(pattern.expand_as(model.scores)), _entries(count.observed)
            found = [
                linear.climb(centre, observed, prior.looseness, exact=True)[-1]
                for centre, observed in zip(centres, counts, strict=True)
            ]
            starts.insert(0, torch.stack(found).view_as(model.scores).to(pattern))

        result = _trial(objective, starts[0], len(problem.layers) - 1 if self._routes_known else 0)
        value = float(objective(result))
        counts_only = len(problem.terms) == 1 and unknowns.roads is None
        return Opening(value, counts_only and self._is_light(objective, result), starts)

    def _is_light(self, objective: Objective[Unknowns], result: Result) -> bool:
        """Whether the simulation confirms the linear fit.

        On given routes it is enough that the simulation does not fit the counts clearly worse or,
        with junctions, that its error is at most `bad_error`. A descent would gain by loading this
        model's junctions to capacity, and such demand could jam another simulator.
        """
        problem, demand = objective.problem, objective.unknowns.demand()
        if self._linear is None:
            return False
        simulated = problem.count.predict(result)
        if self._linear.gap(demand, simulated) < SETTINGS.same_counts:
            return True
        linear = self._linear.traffic.counts(demand.cpu().double()).to(simulated)
        errors = torch.tensor([problem.count.excess(x) for x in (simulated, linear)])
        is_fair = problem.layer.scenario.has_junctions and errors[0] <= SETTINGS.bad_error
        return problem.by_route and bool(is_fair or ratios(errors**2)[0] <= SETTINGS.clearly)

    def _with_junctions(self, linear: LinearFit, model: FactorDemand) -> LinearFit:
        """Rebuild the linear model with the junction delays and capacities of a rough fit's run."""
        problem, layer = self._problem, self._problem.layers[-1]
        observed = _entries(problem.count.observed).nanmean(0)
        scores = linear.climb(self._zero.cpu().double(), observed, SETTINGS.loosenesses[0])[-1]
        # A rough fit may overload a junction. Point queues keep that from blocking the others.
        point_queues = torch.zeros_like(layer.default("spillback"))
        demand = linear.model(scores).to(self._zero)
        around = run(layer, demand, problem.by_route, spillback=point_queues)
        return LinearFit(problem, model, LightTraffic(problem.layer, problem.counts, around))

    def _unhindered(self, scores: Tensor) -> Tensor:
        """The counts of the trips without a timetable, if nobody were delayed: (rows,), veh."""
        demand = self._factors.free(scores)
        if self._problem.by_route and self._linear:
            return self._linear.traffic.counts(demand.cpu().double()).to(demand)
        shrink = trickle(self._problem.layer, demand)
        result = run(self._problem.layer, demand * shrink, self._problem.by_route)
        return self._problem.count.predict(result) / shrink


@torch.no_grad()
def move_to_best(objective: Objective[Unknowns], starts: list[Tensor]) -> None:
    """Set the unknowns to the pair of start and routing rule with the lowest objective."""
    unknowns, rules = objective.unknowns, range(max(len(objective.problem.layers) - 1, 1))
    scores, rule = min(
        ((scores, rule) for rule in rules for scores in starts),
        key=lambda x: objective(_trial(objective, *x)),
    )
    unknowns.demand.scores.copy_(scores)
    unknowns.choice.fill_(rule)
    if unknowns.roads is not None:
        unknowns.roads.place_bottlenecks(objective.simulate, unknowns.demand())


def trickle(layer: TrafficLayer, demand: Tensor) -> float:
    """A factor that makes `demand` small enough to flow freely on every link."""
    return SETTINGS.trickle * float(layer.default("capacity").min() / demand.sum(0).max())


def _trial(objective: Objective[Unknowns], scores: Tensor, rule: int) -> Result:
    objective.unknowns.demand.scores.copy_(scores)
    objective.unknowns.choice.fill_(rule)
    return objective.simulate()


def _entries(values: Tensor) -> Tensor:
    return values.reshape(-1, values.shape[-1]).cpu().double()
