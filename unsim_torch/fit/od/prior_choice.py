"""The choice of the prior's width, by cross-validation over the counted sites."""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch.fit.od.linear_fit import LinearFit
from unsim_torch.fit.od.problem import Problem
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.terms import errors


class Choice(NamedTuple):
    """A prior: its mean (scores,), and the factor on the OD pattern's standard deviations."""

    centre: Tensor
    looseness: float


def choose_prior(problem: Problem, fit: LinearFit, routes_known: bool) -> Choice:
    """Choose the tightest prior whose cross-validated error is not clearly worse than another's.

    A loose prior would explain errors in route choice by implausible demand. Given routes have no
    such errors, so there the prior must also not fit the counts clearly worse than a looser one. A
    flat prior on known routes gets the largest looseness, so that the counts decide, unless that
    raises the cross-validated error too much or the prior fits the counts already.
    """
    rungs, site = SETTINGS.loosenesses, problem.site_numbers().cpu()
    observed = problem.count.observed.reshape(-1, len(site)).nanmean(0).cpu().double()
    centres = [torch.zeros(fit.model.scores.shape[-1], dtype=torch.float64)]
    flat, term = fit.is_flat, fit.term(observed, rungs[0])
    if term.excess(fit.counts(fit.at_level(centres[0], observed))) <= SETTINGS.close_enough:
        return Choice(centres[0], rungs[0])
    centre, unseen = centres[0], torch.zeros(len(rungs), dtype=torch.float64)
    if site.max() + 1 >= SETTINGS.folds:
        centres += [_even_use(fit)] if flat else []
        trials = [(x, _unseen_errors(fit, x, observed, site)) for x in centres]
        centre, unseen = min(trials, key=lambda trial: trial[1].min())
    is_harmless = ratios(unseen)[-1] <= SETTINGS.harmless or unseen[-1] <= SETTINGS.good_error**2
    if flat and routes_known and is_harmless:
        return Choice(centre, rungs[-1])
    fair = (ratios(unseen) <= SETTINGS.clearly).nonzero()[:, 0].tolist()
    if problem.by_route or (flat and routes_known):
        fair = [k for k in fair if rungs[k] <= SETTINGS.loosest_to_fit] or fair[:1]
        fits = fit.climb(centre, observed, rungs[fair[-1]])
        left = torch.tensor([term.excess(fit.counts(fits[k])) ** 2 for k in fair])
        fair = [k for k, ratio in zip(fair, ratios(left), strict=True) if ratio <= SETTINGS.clearly]
    return Choice(centre, rungs[fair[0]])


def ratios(squares: Tensor) -> Tensor:
    """Each squared error over the smallest. `good_error`² is added to all, so small errors tie."""
    squares = squares + SETTINGS.good_error**2
    return squares / squares.min()


def _even_use(fit: LinearFit) -> Tensor:
    """The scores that turn a flat prior into the pattern of `LightTraffic.even_use`."""
    model, exists = fit.model, fit.trips > 0
    scores = torch.zeros(model.scores.shape[-1], dtype=torch.float64)
    if (pairs := model.positions("pair")).stop:
        logs = model.by_pair(fit.traffic.even_use()[:, None])[:, 0].log()
        scores[pairs] = (logs - logs[exists].mean()) * exists / model._spreads["pair"]
    return scores


def _unseen_errors(fit: LinearFit, centre: Tensor, observed: Tensor, site: Tensor) -> Tensor:
    """The cross-validated squared error under each looseness."""
    unseen = observed.new_zeros(len(SETTINGS.loosenesses), len(observed))
    for fold in range(SETTINGS.folds):
        hidden = (site >= 0) & (site % SETTINGS.folds == fold)
        seen = observed.where(~hidden, torch.nan)
        scores = torch.stack(fit.climb(centre, seen, SETTINGS.loosenesses[-1]))
        unseen = fit.counts(scores).where(hidden, unseen)
    return errors("squared", unseen, observed, fit.term(observed, 1).weights)
