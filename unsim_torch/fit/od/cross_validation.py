"""The error of an estimate at sites that its fit did not see."""

import math
import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from unsim_torch._core.compiling import Progress
from unsim_torch._core.errors import TrafficWarning
from unsim_torch.fit.od.estimator import Descent, Estimator
from unsim_torch.fit.od.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Errors at held-out sites. Each is a normalised RMSE: the RMSE over the mean count.

    Attributes:
        counts: (rows,), veh. Each count as it was simulated by the fit that did not see its site.
            With `each_day`, the days come first.
        error: Of `counts`.
        prior_error: Of the prior's counts.
        constant_error: Of a constant prediction, the mean flow at the sites that each fit did see.
        folds: The number of fits.
    """

    counts: Tensor = field(repr=False)
    error: float
    prior_error: float
    constant_error: float
    folds: int


def cross_validate(
    estimator: Estimator, descent: Descent, prior_counts: Tensor, given: Tensor
) -> CrossValidation | None:
    """Repeat the fit without each fold of the sites in turn. Returns `None` for too few sites.

    Each fit chooses its own prior and routing rule. The errors cover the rows where `given` (rows,)
    is true, so they include sites that no trip can reach.
    """
    problem, folds = estimator.problem, SETTINGS.folds
    count, site = problem.count, problem.site_numbers()
    if site.max() + 1 < folds:
        return None
    steps = math.ceil(SETTINGS.fold_steps * descent.stopping(problem)[0])
    short = replace(descent, steps=steps, label=None, checkpoint=None)
    seconds = torch.from_numpy(problem.counts.end - problem.counts.start).to(count.observed)
    unseen, constant = torch.zeros_like(count.observed), torch.zeros_like(count.observed)
    with Progress(desc="Cross-validating", total=folds, disable=not descent.label) as bar:
        for fold in range(folds):
            hidden = site % folds == fold
            seen = count.observed.where(~hidden & (site >= 0), torch.nan)
            with warnings.catch_warnings(action="ignore", category=TrafficWarning):
                objective = estimator.fit(short, seen).objective
                with torch.no_grad():
                    unseen = count.predict(objective.simulate()).where(hidden, unseen)
            flow = (seen / seconds).nanmean(-1, keepdim=True)
            constant = (flow * seconds).where(hidden, constant)
            bar.update()
    scored = replace(count, weights=given.to(count.weights))
    errors = (scored.error(x) for x in (unseen, prior_counts, constant))
    return CrossValidation(unseen, next(errors), next(errors), next(errors), folds)
