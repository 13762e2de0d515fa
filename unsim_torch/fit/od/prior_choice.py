"""How far to trust the prior's pattern, judged by errors at sites that a fit has not seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch.fit.od.linear_fit import LinearFit
from unsim_torch.fit.od.problem import Problem
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.terms import errors

DEBUG = False


class Choice(NamedTuple):
    """The scores (scores,) at which a prior peaks, and the factor on its pattern's spreads."""

    centre: Tensor
    looseness: float


def choose_prior(problem: Problem, fit: LinearFit, routes_known: bool) -> Choice:
    """Among the priors that are not clearly worse than the best, the one that suits the routes.

    Where routes are uncertain, that is the tightest, since a loose prior explains errors in the
    routes by wild demand. On given routes, it is the tightest that fits the counts well. A flat
    prior on known routes has no say against the counts, so there it is the loosest.
    """
    rungs, site = SETTINGS.loosenesses, problem.site_numbers().cpu()
    observed = problem.count.observed.reshape(-1, len(site)).nanmean(0).cpu().double()
    centres = [torch.zeros(fit.model.scores.shape[-1], dtype=torch.float64)]
    trips = _trips(problem, fit)
    flat = bool(trips[trips > 0].std(correction=0) <= SETTINGS.flat * trips[trips > 0].mean())
    centre, fair = centres[0], list(rungs)
    if site.max() + 1 >= SETTINGS.folds:
        centres += [_even_use(fit, trips > 0)] if flat and SETTINGS.even_use else []
        missed = torch.stack([_missed(fit, x, observed, site) for x in centres])
        which = int(missed.amin(-1).argmin())
        worse = (missed[which] > SETTINGS.clearly * missed.min()).tolist()
        centre, fair = centres[which], [x for x, no in zip(rungs, worse, strict=True) if not no]
        if DEBUG:
            print("  ", flat, missed.sqrt().numpy().round(2).tolist())
    if flat and routes_known:
        return Choice(centre, fair[-1])
    if problem.by_route:
        fair = [x for x in fair if x < rungs[-1]] or fair
        for looseness, scores in zip(rungs, fit.climb(centre, observed, fair[-1]), strict=False):
            excess = fit.term(observed, looseness).excess(fit.counts(scores))
            if looseness in fair and excess <= SETTINGS.good_error:
                return Choice(centre, looseness)
        return Choice(centre, fair[-1])
    return Choice(centre, fair[0])


def _trips(problem: Problem, fit: LinearFit) -> Tensor:
    """The prior's trips that keep no timetable: (OD pairs,)."""
    spans = torch.tensor(problem.layer._plan.demand_times, dtype=torch.float64).diff()
    return fit.model._by_pair(fit.model._factors.base) @ spans


def _even_use(fit: LinearFit, exists: Tensor) -> Tensor:
    """The scores that turn a flat prior into the pattern of `LightTraffic.even_use`."""
    model = fit.model
    scores, pairs = (
        torch.zeros(model.scores.shape[-1], dtype=torch.float64),
        model.positions("pair"),
    )
    if pairs.stop:
        logs = model._by_pair(fit.traffic.even_use()[:, None])[:, 0].log()
        scores[pairs] = (logs - logs[exists].mean()) * exists / model._spreads["pair"]
    return scores


def _missed(fit: LinearFit, centre: Tensor, observed: Tensor, site: Tensor) -> Tensor:
    """The squared error of the sites when they are left out, for each looseness.

    That of a good fit is added, so that no ratio of two small errors decides anything.
    """
    unseen = observed.new_zeros(len(SETTINGS.loosenesses), len(observed))
    for fold in range(SETTINGS.folds):
        hidden = (site >= 0) & (site % SETTINGS.folds == fold)
        seen = observed.where(~hidden, torch.nan)
        scores = torch.stack(fit.climb(centre, seen, SETTINGS.loosenesses[-1]))
        unseen = fit.counts(scores).where(hidden, unseen)
    return (
        errors("squared", unseen, observed, fit.term(observed, 1).weights) + SETTINGS.good_error**2
    )
