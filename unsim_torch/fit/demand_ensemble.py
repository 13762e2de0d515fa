"""Uncertainty of a demand estimate, from an ensemble that is fitted as one batch."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from unsim_torch._core.errors import number, whole
from unsim_torch._core.files import FilePath
from unsim_torch.fit import _compat
from unsim_torch.fit.od.checks import has_turns
from unsim_torch.fit.od.estimator import Descent, Estimator
from unsim_torch.fit.od.objective import run
from unsim_torch.fit.od.problem import Problem, candidates
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.fit.solve.loop import History, label_of, seeded
from unsim_torch.fit.terms import Loss
from unsim_torch.layer import TrafficLayer
from unsim_torch.nn.demand_factors import FactorDemand
from unsim_torch.observations import Observations, ProbeTrips
from unsim_torch.result import Result
from unsim_torch.scenario import Scenario

_POISSON = 0.25  # the variance of the square root of a Poisson count


@dataclass(frozen=True, eq=False)
class DemandEnsemble:
    """Demands that all agree with the counts and the prior.

    Attributes:
        members: (members, OD pairs, periods), veh/s.
        result: Their simulations, as one batch.
        widening: The factor on the width of `count_interval`, at least 1. It is the members' error
            on their held-out links over the error that their spread predicts.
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

        Counts cannot validate these bounds, so they are only as good as the prior's `spreads`.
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
        roots = _roots(self.result.counts_at(rows))
        reach = self._quantile(level) * self.widening * (roots.var(0) + _POISSON).sqrt()
        return (roots.mean(0) - reach).clamp(min=0).square(), (roots.mean(0) + reach).square()

    def _quantile(self, level: float) -> float:
        """The half-width of Student's t prediction interval, in sample standard deviations."""
        if not 0 < number("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.9; got {level}.")
        count = len(self.members)
        return float(stats.t.ppf((1 + level) / 2, count - 1)) * math.sqrt(1 + 1 / count)


def estimate_od_ensemble(
    scenario: Scenario | TrafficLayer,
    counts: Observations,
    *,
    members: int = 12,
    speeds: Observations | None = None,
    probes: ProbeTrips | None = None,
    prior: Any = None,
    bounds: tuple[Any, Any] | None = None,
    layer_options: Mapping[str, Any] | None = None,
    loss: Loss | None = None,
    regularization: float = 3.0,
    spreads: Mapping[str, float] | None = None,
    steps: int = 100,
    lr: float = 0.08,
    patience: int | None = 50,
    seed: int = 0,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> DemandEnsemble:
    """Fit a batch of `estimate_od` estimates, to measure the uncertainty of the demand.

    Each member has its own draw from the prior and its own Poisson resample of the counts (of their
    mean, for several days). Each member also holds out a quarter of the counted links, and the
    errors there calibrate the intervals on counts. Time and memory grow with `members`, which must
    be at least 8. The other arguments are those of `estimate_od`.
    """
    members, turns = whole("members", members, 2 * SETTINGS.folds), has_turns(counts)
    label = label_of(progress, "Fitting the ensemble")
    descent = Descent(steps, lr, patience, seed, label, checkpoint)

    def now() -> DemandEnsemble:
        options: dict[str, Any] = {"loss": loss, "regularization": regularization}
        layers = candidates(scenario, turns, layer_options)
        problem = Problem.of(layers, counts, speeds, probes, **options, each_day=False)
        estimator = Estimator(problem, prior, spreads, bounds, learn_capacity=False)
        draw, observed, hidden = _variants(estimator.model, counts, members, seed)
        objective, history = estimator.fit(descent, observed, draw)
        return _ensemble(objective.layer, objective.unknowns.demand, counts, hidden, history)

    def released(layer: TrafficLayer) -> DemandEnsemble:
        problem = _compat.DemandProblem(layer, counts, loss or "squared", regularization)
        model = FactorDemand(layer, prior, batch=[members], spreads=spreads)
        draw, observed, hidden = _variants(model, counts, members, seed)
        _compat.start_members(model, draw)
        options = {"patience": patience, "seed": seed, "progress": label, "checkpoint": checkpoint}
        history = problem.fit(model, observed, draw, steps=steps, lr=lr, **options)
        return _ensemble(layer, model, counts, hidden, history)

    newer = any(x is not None for x in (speeds, probes, bounds, layer_options))
    earlier = () if newer else _compat.batch_layers(scenario, turns)
    return _compat.resuming(now, (functools.partial(released, layer) for layer in earlier))


def _variants(
    model: FactorDemand, counts: Observations, members: int, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each member's prior draw (members, scores), counts and held-out mask (members, rows)."""
    values, folds = torch.from_numpy(counts.values).to(model.scores), SETTINGS.folds
    mean, days = values.nanmean(0), (~values.isnan()).sum(0).clamp(min=1)
    counted = (link for link, gap in zip(counts.links, mean.isnan(), strict=True) if not gap)
    links = list(dict.fromkeys(counted))
    with seeded(seed):
        draw = torch.randn(members, model.scores.shape[-1], device="cpu").to(mean)
        totals = (mean.nan_to_num() * days).expand(members, -1)
        resampled = torch.poisson(totals.cpu()).to(mean) / days
        order = dict(zip(links, torch.randperm(len(links), device="cpu").tolist(), strict=True))
    fold = torch.tensor([order.get(link, 0) % folds for link in counts.links], device=mean.device)
    hidden = fold == torch.arange(members, device=mean.device)[:, None] % folds
    hidden &= len(links) >= folds
    # The counts determine the total demand, and a random total could start a member in a jam.
    draw[:, model.positions("total")] = 0
    return draw, torch.where(hidden | mean.isnan(), torch.nan, resampled), hidden


@torch.no_grad()
def _ensemble(
    layer: TrafficLayer, model: FactorDemand, counts: Observations, hidden: Tensor, history: History
) -> DemandEnsemble:
    demand = model()
    result, observed = (
        run(layer, demand, model.by_route),
        torch.from_numpy(counts.values).to(demand),
    )
    widening = _widening(result.counts_at(counts), observed, hidden)
    return DemandEnsemble(model.by_pair(demand), result, widening, history)


def _widening(fitted: Tensor, observed: Tensor, hidden: Tensor) -> float:
    """The RMS error on held-out rows over the error that the ensemble predicts, at least 1.

    `fitted` and `hidden` are (members, rows), and `observed` is (days, rows).
    """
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
