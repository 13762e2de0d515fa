"""The fit of demand in light traffic, which is cheap enough to test the prior as well."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from unsim_torch.fit.demand_problem import DemandProblem, errors, evidence, level_of, misfit
from unsim_torch.fit.od.linear import LightTraffic
from unsim_torch.losses import relative_rmse
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import _sites_of

_LOOSENESS = (1.0, 3.0, 10.0, 50.0)  # factors on the spreads of the matrix's pattern
_PATTERN = ("origin", "destination", "pair", "blank")
_FLAT = 0.05  # pairs that differ by less than this share have no pattern
_SIZE_POWER = 0.3  # a pair's spread falls as this power of its trips, above the mean pair's
_UNSHARED = 2.0  # the weight on one pair's own factors, which would soak up errors in the routes
_MOST_LOAD = 0.9  # of capacity. Nearer to it, real and simulated roads break down at random
_OVERLOAD, _DELAY, _DELAY_POWER = 30.0, 0.02, 8
_FOLDS = 4
# Standard errors that make a difference clear, by whether the prior is flat and routes are known.
_CLEARLY = {(False, False): 2.0, (False, True): 2.0, (True, False): 1.0, (True, True): 3.0}
_HARDLY = 0.2  # a share of the squared error that is never a clear difference
_ITERATIONS, _TRIAL_ITERATIONS = 1000, 60


class Prior(NamedTuple):
    """A normal distribution of the scores of a `FactorDemand`: (scores,) each."""

    centre: Tensor
    precision: Tensor
    looseness: float


class LightFit:
    """Lowers the objective of `problem` over the scores of `model`, with `LightTraffic`."""

    def __init__(self, problem: DemandProblem, model: FactorDemand) -> None:
        self.traffic = LightTraffic(problem.layer, problem.counts)
        self._problem, self._model = problem, copy.deepcopy(model).cpu().double()
        self._weights = problem.weights.cpu().double()
        self._pools = ThreadpoolController()

    def gap(self, demand: Tensor, simulated: Tensor) -> float:
        """The normalised RMSE between `simulated` counts and those of `demand` in light traffic."""
        return relative_rmse(simulated.cpu(), self.traffic.counts(demand.cpu().double()))

    def choose_prior(self, observed: Tensor, routes_known: bool) -> Prior:
        """The prior for counts (rows,), judged by its errors on sites that a fit has not seen.

        A prior is loosened only if that is clearly better, since a loose one explains errors in
        the routes by wild demand. But where routes are known and the prior is flat, it has no say
        against the counts, unless loosening is clearly worse.
        """
        observed, trips = observed.cpu().double(), self._trips()
        flat = bool(trips[trips > 0].std(correction=0) <= _FLAT * trips[trips > 0].mean())
        centres = [torch.zeros(self._model.scores.shape[-1], dtype=torch.float64)]
        if flat:
            centres.append(self._even_use(centres[0]))
        ladders = [[Prior(c, self._precision(x), x) for x in _LOOSENESS] for c in centres]
        site, preferred = self._site_numbers(observed), -1 if flat and routes_known else 0
        if site.max() + 1 < _FOLDS:
            return ladders[0][preferred]
        trials = torch.stack([self._cross_validate(ladder, observed, site) for ladder in ladders])
        which = int(trials.sum(-1).amin(-1).argmin())
        missed = trials[which]
        best = missed[missed.sum(-1).argmin()]
        doubt = (missed - best).std(-1) * len(best) ** 0.5
        allowance = (_CLEARLY[flat, routes_known] * doubt).clamp(min=_HARDLY * best.sum())
        fair = (missed - best).sum(-1) <= allowance
        return [prior for prior, ok in zip(ladders[which], fair, strict=True) if ok][preferred]

    def solve(self, prior: Prior, observed: Tensor) -> Tensor:
        """The best scores for each entry of `observed` (..., rows), about the prior's centre."""
        # Loosened by degrees, the fit stays near the prior in what the counts leave open.
        tighter = [x for x in _LOOSENESS if x < prior.looseness]
        ladder = [Prior(prior.centre, self._precision(x), x) for x in tighter]
        found = []
        for counts in observed.cpu().double().reshape(-1, observed.shape[-1]):
            start = self._climb(ladder, counts)[-1] if ladder else None
            found.append(self._descend(prior, counts, start, _ITERATIONS))
        return torch.stack(found).view(*observed.shape[:-1], -1)

    def _trips(self) -> Tensor:
        return self._model._factors.base @ _spans(self._problem)

    def _even_use(self, zero: Tensor) -> Tensor:
        pairs, exists = self._model.positions("pair"), self._trips() > 0
        scores = zero.clone()
        if pairs.stop:
            logs = self.traffic.even_use().log()
            scores[pairs] = (logs - logs[exists].mean()) * exists / self._model._spreads["pair"]
        return scores

    def _precision(self, looseness: float) -> Tensor:
        model, trips = self._model, self._trips()
        precision = torch.ones(model.scores.shape[-1], dtype=torch.float64)
        # Surveys sample trips, so they know large flows better than small ones.
        for kind, size in (("pair", trips), ("entry", model._factors.base.flatten())):
            if model.positions(kind).stop:
                relative = (size / size[size > 0].mean()).clamp(min=1)
                precision[model.positions(kind)] = _UNSHARED * relative ** (2 * _SIZE_POWER)
        for kind in _PATTERN:
            precision[model.positions(kind)] /= looseness**2
        return precision

    def _site_numbers(self, observed: Tensor) -> Tensor:
        """A number for the site of each row, or -1 where the row says nothing."""
        numbers: dict[object, int] = {}
        rows = zip(
            _sites_of(self._problem.counts), ~observed.isnan() & (self._weights > 0), strict=True
        )
        return torch.tensor(
            [numbers.setdefault(x, len(numbers)) if used else -1 for x, used in rows]
        )

    def _cross_validate(self, ladder: list[Prior], observed: Tensor, site: Tensor) -> Tensor:
        """The squared error of each site when it is left out: (priors, sites)."""
        missed = torch.zeros(len(ladder), int(site.max()) + 1, dtype=torch.float64)
        for fold in range(_FOLDS):
            hidden = (site >= 0) & (site % _FOLDS == fold)
            scores = torch.stack(self._climb(ladder, observed.where(~hidden, torch.nan)))
            squares = (self.traffic.counts(self._model(scores)) - observed).square() * self._weights
            missed.index_add_(1, site[hidden], squares[:, hidden])
        return missed

    def _climb(self, ladder: list[Prior], observed: Tensor) -> list[Tensor]:
        """A rough fit under each prior, from the fit under the one before."""
        found: list[Tensor] = []
        for prior in ladder:
            found.append(
                self._descend(prior, observed, found[-1] if found else None, _TRIAL_ITERATIONS)
            )
        return found

    def _descend(self, prior: Prior, observed: Tensor, start: Tensor | None, most: int) -> Tensor:
        model, traffic, weights = self._model, self.traffic, self._weights
        centre = self._at_level(prior.centre, observed)
        pull = self._problem.regularization * prior.precision / evidence(observed, weights)

        @torch.enable_grad()
        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            scores = torch.tensor(values, requires_grad=True)
            demand = model(scores)
            value = misfit(errors(self._problem.loss, traffic.counts(demand), observed, weights))
            value = value + (pull * (scores - centre).square()).sum()
            value = value + _crowding(traffic.loads(demand))
            return value.item(), torch.autograd.grad(value, scores)[0].numpy()

        first = (centre if start is None else start).numpy()
        options = {"maxiter": most, "maxcor": 20}
        # Idle threads spin, so those of SciPy's BLAS and of torch would starve each other.
        with self._pools.limit(limits=1, user_api="blas"):
            found = optimize.minimize(
                objective, first, jac=True, method="L-BFGS-B", options=options
            )
        return torch.from_numpy(found.x)

    def _at_level(self, centre: Tensor, observed: Tensor) -> Tensor:
        """`centre`, scaled to the total of the counts."""
        fitted = self.traffic.counts(self._model._factors(centre))
        ratio = level_of(fitted, observed, self._weights)
        return centre + self._model.scores_for(ratio).reshape(-1, len(centre))[0]


def _crowding(loads: Tensor) -> Tensor:
    """A wall near capacity, and before it a mild cost on the delay that no count asks for."""
    wall = _OVERLOAD * (loads - _MOST_LOAD).relu().square()
    return (wall + _DELAY * loads.clamp(max=1) ** _DELAY_POWER).sum(-1).mean()


def _spans(problem: DemandProblem) -> Tensor:
    return torch.tensor(problem.layer._plan.demand_times, dtype=torch.float64).diff()
