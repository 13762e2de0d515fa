"""Uncertainty of a demand estimate, from an ensemble that is fitted as one batch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from unsim_torch._core.errors import number
from unsim_torch._core.files import FilePath
from unsim_torch.fit.demand_problem import DemandProblem, Loss, predicted, smooth_by_default
from unsim_torch.fit.solve.loop import History, seeded, whole
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations
from unsim_torch.result import Result
from unsim_torch.scenario import Scenario

_FOLDS = 4
_POISSON = 0.25  # the variance of the square root of a Poisson count


@dataclass(frozen=True, eq=False)
class DemandEnsemble:
    """Demands that all agree with the counts and the prior.

    Attributes:
        members: (members, OD pairs, periods), veh/s.
        result: Their simulations, as one batch.
        widening: The factor on the width of `count_interval`: how much larger the members' errors
            were than their spread, on the links that they did not see. At least 1.
        history: The members' mean objective at each step.
    """

    members: Tensor = field(repr=False)
    result: Result = field(repr=False)
    widening: float
    history: History

    @property
    def demand(self) -> Tensor:
        """The members' mean: (OD pairs, periods), veh/s."""
        return self.members.mean(0)

    def demand_interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds on each entry of the demand: two of (OD pairs, periods), veh/s.

        Counts cannot check these, so they are only as good as the spreads of the prior.
        """
        exists = self.members.amax(0) > 0
        logs = self.members.clamp(min=torch.finfo(self.members.dtype).tiny).log()
        reach = self._quantile(level) * logs.std(0)
        return exists * (logs.mean(0) - reach).exp(), exists * (logs.mean(0) + reach).exp()

    def count_interval(self, rows: Observations, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Bounds on what a detector would count, noise included: two of (rows,), veh.

        Args:
            rows: The links and intervals. Their values are not used.
            level: The share of counts that should fall inside.
        """
        roots = _roots(predicted(self.result, rows))
        reach = self._quantile(level) * self.widening * (roots.var(0) + _POISSON).sqrt()
        return (roots.mean(0) - reach).clamp(min=0).square(), (roots.mean(0) + reach).square()

    def _quantile(self, level: float) -> float:
        """For one more draw from a normal distribution that is known from the members."""
        if not 0 < number("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9; got {level}.")
        count = len(self.members)
        return float(stats.t.ppf((1 + level) / 2, count - 1)) * math.sqrt(1 + 1 / count)


@smooth_by_default
def estimate_od_ensemble(
    scenario: Scenario | TrafficLayer,
    counts: Observations,
    *,
    members: int = 12,
    prior: Any = None,
    loss: Loss = "squared",
    regularization: float = 3.0,
    spreads: Mapping[str, float] | None = None,
    steps: int = 100,
    lr: float = 0.08,
    patience: int | None = 50,
    seed: int = 0,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> DemandEnsemble:
    """Many estimates of demand in one batch, to see what the counts leave open.

    Each member has its own draw from the prior and its own Poisson resample of the counts (of
    their mean, for several days). Each also goes without a quarter of the counted links, and the
    errors there calibrate the intervals on counts. Time and memory grow with `members`, which
    must be at least 8. The prior keeps its spreads. A scenario runs with `SmoothDUO()`; pass a
    layer, such as that of an `estimate_od`, for another rule. The other arguments are as there.
    """
    members = whole("members", members, 2 * _FOLDS)
    problem = DemandProblem(scenario, counts, loss, regularization)
    model = FactorDemand(problem.layer, prior, batch=[members], spreads=spreads)
    mean, days = problem.values.nanmean(0), (~problem.values.isnan()).sum(0).clamp(min=1)
    counted = (link for link, gap in zip(counts.links, mean.isnan(), strict=True) if not gap)
    links = list(dict.fromkeys(counted))
    with seeded(seed):
        anchor = torch.randn(model.scores.shape, device="cpu").to(mean)
        totals = (mean.nan_to_num() * days).expand(members, -1)
        resampled = torch.poisson(totals.cpu()).to(mean) / days
        order = dict(zip(links, torch.randperm(len(links), device="cpu").tolist(), strict=True))
    fold = torch.tensor([order.get(link, 0) % _FOLDS for link in counts.links], device=mean.device)
    hidden = fold == torch.arange(members, device=mean.device)[:, None] % _FOLDS
    hidden &= len(links) >= _FOLDS
    # The counts settle the level, and a random one could start a member in a jam.
    anchor[:, model.positions("total")] = 0
    with torch.no_grad():
        model.scores.copy_(anchor)
        model.scores[:, model.positions("period")] = 0
    history = problem.fit(
        model,
        torch.where(hidden | mean.isnan(), torch.nan, resampled),
        anchor,
        steps=steps,
        lr=lr,
        patience=patience,
        seed=seed,
        progress=progress and "Fitting the ensemble",
        checkpoint=checkpoint,
    )
    with torch.no_grad():
        demand = model()
        result = problem.layer(demand=demand)
    widening = _widening(predicted(result, counts), problem.values, hidden)
    return DemandEnsemble(demand, result, widening, history)


def _widening(fitted: Tensor, observed: Tensor, hidden: Tensor) -> float:
    """Errors of (members, rows) against (days, rows) where `hidden`, over the expected ones."""
    if not hidden.any():
        return 1.0
    roots, count = _roots(fitted), hidden.sum(0)
    mean = (roots * hidden).sum(0) / count
    variance = ((roots - mean).square() * hidden).sum(0) / (count - 1)
    error = (observed.sqrt() - mean).square() - variance / count
    expected = torch.where(error.isnan(), torch.nan, variance + _POISSON)
    return math.sqrt(max(float(error.nanmean() / expected.nanmean()), 1.0))


def _roots(counts: Tensor) -> Tensor:
    return counts.clamp(min=0).sqrt()
