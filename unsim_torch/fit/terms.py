"""The terms of an objective: one for each kind of observation, and the prior.

Each term's cost is twice a negative log probability, so the costs add up without weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unsim_torch import losses
from unsim_torch._core.errors import unknown
from unsim_torch.fit.od.settings import SETTINGS
from unsim_torch.observations import Observations, ProbeTrips, _weights_of
from unsim_torch.result import Result

Loss = Literal["poisson", "squared"]
ERRORS: dict[str, Callable[..., Tensor]] = {
    "poisson": losses.poisson_deviance,
    "squared": losses.squared_error,
}


@dataclass(frozen=True, eq=False)
class Term:
    """The likelihood of one kind of observation.

    The noise variance is unknown and is set to its maximum-likelihood value. That leaves a cost of
    `evidence * log(1 + (error / close_enough)²)`, so the closer the model can fit, the more the
    observations weigh against a prior.

    Attributes:
        kind: "count", "speed" or "probe".
        predict: Maps a `Result` to the predicted values, (..., rows).
        observed: (..., rows), with NaN gaps. In a newly built term, the leading axis is `days`.
        weights: (rows,).
    """

    kind: str
    predict: Callable[[Result], Tensor]
    observed: Tensor
    weights: Tensor
    days: list[str]
    loss: Loss = "squared"

    @property
    def evidence(self) -> Tensor:
        """The effective number of observations in each batch entry: (...)."""
        return evidence(self.observed, self.weights)

    def misfit(self, predicted: Tensor) -> Tensor:
        """The cost per observation in each batch entry: (...)."""
        return misfit(errors(self.loss, predicted, self.observed, self.weights))

    def cost(self, predicted: Tensor) -> Tensor:
        """Twice the negative log likelihood of each batch entry: (...)."""
        return self.evidence * self.misfit(predicted)

    def error(self, predicted: Tensor) -> float:
        """The RMSE over the mean, on the rows that have any weight."""
        return losses.relative_rmse(predicted, self.observed.where(self.weights > 0, torch.nan))

    def excess(self, predicted: Tensor) -> float:
        """The weighted normalised RMSE of counts, with the variance of Poisson noise subtracted."""
        squared = float(losses.squared_error(predicted, self.observed, self.weights))
        return max(squared - 1 / max(float(self.observed.nanmean()), 1), 0) ** 0.5

    def of(self, observed: Tensor) -> "Term":
        """The same rows with other values."""
        return replace(self, observed=observed)

    def on(self, days: list[str]) -> "Term":
        """The term with a batch entry for each of `days`, which must include its own days."""
        observed = self.observed.new_full((len(days), len(self.weights)), torch.nan)
        for day, row in zip(self.days, self.observed, strict=True):
            if day not in days:
                raise unknown(f"day of the {self.kind}s", day, days, "Each day needs counts.")
            observed[days.index(day)] = row
        return replace(self, observed=observed, days=days)


class Prior(NamedTuple):
    """Independent normal priors on scores (..., scores), with the mean `centre`."""

    centre: Tensor
    precision: Tensor

    def cost(self, scores: Tensor) -> Tensor:
        """Twice the negative log prior, up to a constant: (...)."""
        return (self.precision * (scores - self.centre).square()).sum(-1)


def count_term(counts: Observations, like: Tensor) -> Term:
    """Vehicles at sites, in the dtype and on the device of `like`."""
    values = _tensors(like, counts.values, _weights_of(counts))
    return Term("count", lambda run: run.counts_at(counts), *values, counts.days)


def speed_term(speeds: Observations, like: Tensor) -> Term:
    """Mean link speeds, m/s."""
    rows = speeds.links, speeds.start, speeds.end
    values = _tensors(like, speeds.values, _weights_of(speeds))
    return Term("speed", lambda run: run.speeds_between(*rows), *values, speeds.days)


def probe_term(probes: ProbeTrips, like: Tensor) -> Term:
    """Timed trips, against the fastest path's time, s."""
    if not isinstance(probes, ProbeTrips) or not len(probes):
        raise TypeError("probes must be ProbeTrips with trips, as read_probes returns.")
    days = list(dict.fromkeys(probes.day))
    trips = probes.origins, probes.destinations, probes.depart
    times = np.where(np.array(days)[:, None] == probes.day, probes.travel_time, np.nan)
    values = _tensors(like, times, np.ones(len(probes)))
    return Term(
        "probe", lambda run: run.od_travel_time(*trips, unfinished="estimate"), *values, days
    )


def errors(loss: str, fitted: Tensor, observed: Tensor, weights: Tensor | None = None) -> Tensor:
    """The loss of each batch entry, for (..., rows) that broadcast."""
    fitted, observed = torch.broadcast_tensors(fitted, observed)
    pairs = zip(*(x.reshape(-1, x.shape[-1]) for x in (fitted, observed)), strict=True)
    return torch.stack([ERRORS[loss](*pair, weights) for pair in pairs]).view(fitted.shape[:-1])


def misfit(error: Tensor) -> Tensor:
    """Twice the negative log likelihood per observation, at the best-fitting noise variance."""
    return (error / SETTINGS.close_enough**2).log1p()


def evidence(observed: Tensor, weights: Tensor) -> Tensor:
    """The summed weights of the values in `observed` (..., rows), plus `SETTINGS.trust`: (...)."""
    return (~observed.isnan() * weights).sum(-1) + SETTINGS.trust


def level_of(fitted: Tensor, observed: Tensor, weights: Tensor) -> Tensor:
    """The factor that scales the counts `fitted` to the total of `observed`: (...).

    A batch entry without usable counts gets the mean factor of the others, or else 1.
    """
    useful = (fitted > 0) & ~observed.isnan() & (weights > 0)
    ratio = observed.where(useful, 0).sum(-1) / (fitted * useful).sum(-1)
    return ratio.nan_to_num(float(ratio.nanmean().nan_to_num(1))).clamp(min=SETTINGS.trickle**3)


def _tensors(like: Tensor, observed: np.ndarray, weights: np.ndarray) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(observed).to(like), torch.from_numpy(weights).to(like)
