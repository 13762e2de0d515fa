"""The fit of demand in the linear model, by Gauss-Newton steps."""

import copy

import numpy as np
import torch
from scipy import sparse
from threadpoolctl import ThreadpoolController
from torch import Tensor

from unsim_torch.fit.od.linear import LightTraffic
from unsim_torch.fit.od.problem import Problem
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.solve.gauss_newton import Curvature, GaussNewton
from unsim_torch.fit.solve.loop import Stopping, solve
from unsim_torch.fit.terms import ERRORS, Prior, Term, level_of
from unsim_torch.losses import _HALF_VEHICLE, _level, _masked, relative_rmse
from unsim_torch.nn.demand_factors import FactorDemand

_NEGLIGIBLE = 1e-3  # Loads whose crowding cost has less curvature are left out of the Hessian.


class LinearFit:
    """Fits the scores of `model` to counts (rows,), in float64 on the CPU.

    The objective is that of the fit through the simulation, with a crowding cost on loads
    (flow over capacity) in place of queues.

    Attributes:
        trips: (OD pairs,) the prior's trips, without those that run to a timetable.
        is_flat: Whether all pairs with trips have about the same number.
    """

    def __init__(self, problem: Problem, model: FactorDemand, traffic: LightTraffic) -> None:
        routes = model._factors.routes  # The copy shares the routes, which are many and constant.
        self.traffic, self.model = (
            traffic,
            copy.deepcopy(model, {id(routes): routes}).cpu().double(),
        )
        self._problem, self._pools = problem, ThreadpoolController()
        periods = sparse.eye_array(model._factors.base.shape[-1])
        self._loading = sparse.kron(traffic.use, periods, format="csr")
        spans = torch.tensor(problem.layer._plan.demand_times, dtype=torch.float64).diff()
        self.trips = self.model.by_pair(self.model._factors.base) @ spans
        given = self.trips[self.trips > 0]
        self.is_flat = bool(given.std(correction=0) <= SETTINGS.flat * given.mean())

    def counts(self, scores: Tensor) -> Tensor:
        return self.traffic.counts(self.model(scores))

    def gap(self, demand: Tensor, simulated: Tensor) -> float:
        """The normalised RMSE of `simulated` counts against the linear model's for `demand`."""
        return relative_rmse(simulated.cpu(), self.traffic.counts(demand.cpu().double()))

    def term(self, observed: Tensor, looseness: float) -> Term:
        count = self._problem.count_under(looseness)
        return Term(
            count.kind, count.predict, observed, count.weights.cpu().double(), [], count.loss
        )

    def precision(self, looseness: float) -> Tensor:
        """The prior precision (inverse variance) of each score: (scores,)."""
        precision = torch.ones(self.model.scores.shape[-1], dtype=torch.float64)
        for kind in ("pair", "entry"):
            precision[self.model.positions(kind)] = SETTINGS.unshared
        for kind in SETTINGS.pattern:
            precision[self.model.positions(kind)] /= looseness**2
        return precision

    def climb(
        self, centre: Tensor, observed: Tensor, loosest: float, exact: bool = False
    ) -> list[Tensor]:
        """The fitted scores under each prior, from the tightest to the one of looseness `loosest`.

        Each fit starts from the one before, which keeps the scores that the counts do not determine
        near the prior mean. All fits stop early, except the last one if `exact`.
        """
        centre, found = self.at_level(centre, observed), list[Tensor]()
        rough = Stopping(SETTINGS.trial_steps, patience=2, tolerance=SETTINGS.trial_tolerance)
        fine = Stopping(SETTINGS.linear_steps, patience=2, tolerance=SETTINGS.linear_tolerance)
        for looseness in (x for x in SETTINGS.loosenesses if x <= loosest):
            term = self.term(observed, looseness)
            pull = self._problem.regularization * self.precision(looseness) / term.evidence
            is_last = exact and looseness == loosest
            # Under the loosest prior the delay cost would empty the uncounted roads, so it applies
            # only above `free_load`.
            free = SETTINGS.free_load * (is_last and looseness == SETTINGS.loosenesses[-1])
            solver = self._solver(term, Prior(centre, pull), found[-1] if found else centre, free)
            # Idle threads busy-wait, so SciPy's BLAS and torch would starve each other of cores.
            with self._pools.limit(limits=1, user_api="blas"):
                solve(solver, fine if is_last else rough)
            found.append(solver.best)
        return found

    def at_level(self, centre: Tensor, observed: Tensor) -> Tensor:
        """The scores `centre`, with the demand scaled to match the total of the counts."""
        factors, weights = self.model._factors, self._problem.count.weights.cpu().double()
        free, every = (self.traffic.counts(x) for x in (factors.free(centre), factors(centre)))
        ratio = level_of(free, (observed - (every - free)).clamp(min=0), weights)
        return centre + self.model.scores_for(ratio).reshape(-1, len(centre))[0]

    def _solver(self, term: Term, prior: Prior, start: Tensor, free: float) -> GaussNewton:
        relief, weight = self._crowding_factors(prior.centre)

        def loss(scores: Tensor) -> Tensor:
            demand = self.model(scores)
            crowding = weight * _crowding(relief * self.traffic.loads(demand), free).sum(-1).mean()
            return term.misfit(self.traffic.counts(demand)) + prior.cost(scores) + crowding

        def curvature(scores: Tensor) -> Curvature:
            demand = self.model(scores)
            bend = weight * relief**2 * _crowding_curvature(relief * self.traffic.loads(demand))
            bend = bend.T.flatten() / demand.shape[-1]
            crowded = np.flatnonzero(bend > _NEGLIGIBLE)
            weights = torch.cat([_curvature(term, self.traffic.counts(demand)), bend[crowded]])
            rows = sparse.vstack([self.traffic.assignment, self._loading[crowded]], format="csr")
            rows = sparse.diags_array(weights.sqrt().numpy()) @ rows @ self._slopes(scores)
            return Curvature(rows, 2 * prior.precision.numpy())

        return GaussNewton(loss, curvature, start)

    def _crowding_factors(self, centre: Tensor) -> tuple[Tensor | float, float]:
        """The factors on the loads (lane groups,) and on the crowding cost.

        A prior that is not flat and has given routes is evidence of what the junctions carry, and
        many signals do run at capacity. So its peak loads do not count as overload, and the
        crowding cost gets less weight.
        """
        if self.is_flat or not self._problem.by_route:
            return 1.0, 1.0
        peak = self.traffic.loads(self.model(centre)).amax(0).clamp(min=SETTINGS.most_load)
        return SETTINGS.most_load / peak, SETTINGS.proven_crowding

    def _slopes(self, scores: Tensor) -> sparse.csr_array:
        """The Jacobian of the flattened demand with respect to the scores: (entries, scores)."""
        factors = self.model._factors
        with torch.enable_grad():
            free = factors.free(scores).requires_grad_()
            passed = torch.autograd.grad(self.model._bounded(free).sum(), free)[0]
        by_log = (free.detach() * passed).flatten().numpy()
        return sparse.diags_array(by_log) @ factors.log_slopes(scores)


def _curvature(term: Term, fitted: Tensor) -> Tensor:
    """The misfit's Gauss-Newton curvature in each count, at a fixed noise variance: (rows,)."""
    noise = SETTINGS.close_enough**2 + ERRORS[term.loss](fitted, term.observed, term.weights)
    _, observed, share = _masked(fitted, term.observed, term.weights)
    level = _level(observed, share)
    variance = fitted + _HALF_VEHICLE if term.loss == "poisson" else level
    return 2 * share / (noise * level * variance)


def _crowding(loads: Tensor, free: float) -> Tensor:
    """The crowding cost: a steep penalty near capacity, and a mild delay cost above load `free`."""
    wall = SETTINGS.overload * (loads - SETTINGS.most_load).relu().square()
    return wall + SETTINGS.delay * loads.clamp(free, 1) ** SETTINGS.delay_power


def _crowding_curvature(loads: Tensor) -> Tensor:
    """At least the second derivative of `_crowding`. Any excess only shortens the steps."""
    power = SETTINGS.delay_power
    mild = SETTINGS.delay * power * (power - 1) * loads.clamp(max=1) ** (power - 2)
    return mild + 2 * SETTINGS.overload * (loads > SETTINGS.most_load)
