"""The terms of an objective. Observations predict their values from a run, and each has a cost.

A cost is twice a negative log probability, so terms add up without weights.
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
    """One kind of observation.

    The size of its noise is unknown and is maximised out, which leaves the logarithm of the
    error: the closer the model can fit, the more the observations weigh against a prior.

    Attributes:
        kind: "count", "speed" or "probe".
        predict: From a run to (..., rows).
        observed: (..., rows), with NaN gaps. At first, the leading axis is `days`.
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
        """How many observations each batch entry stands for: (...)."""
        return evidence(self.observed, self.weights)

    def misfit(self, predicted: Tensor) -> Tensor:
        """The cost of one observation in each batch entry: (...)."""
        return misfit(errors(self.loss, predicted, self.observed, self.weights))

    def cost(self, predicted: Tensor) -> Tensor:
        """(...)."""
        return self.evidence * self.misfit(predicted)

    def error(self, predicted: Tensor) -> float:
        """The RMSE over the mean, on the rows that have any weight."""
        return losses.relative_rmse(predicted, self.observed.where(self.weights > 0, torch.nan))

    def excess(self, predicted: Tensor) -> float:
        """The weighted error of counts, less what Poisson noise gives in counts of their size."""
        squared = float(losses.squared_error(predicted, self.observed, self.weights))
        return max(squared - 1 / max(float(self.observed.nanmean()), 1), 0) ** 0.5

    def of(self, observed: Tensor) -> "Term":
        """The same rows with other values."""
        return replace(self, observed=observed)

    def on(self, days: list[str]) -> "Term":
        """With an entry for each of `days`, which must include its own."""
        observed = self.observed.new_full((len(days), len(self.weights)), torch.nan)
        for day, row in zip(self.days, self.observed, strict=True):
            if day not in days:
                raise unknown(f"day of the {self.kind}s", day, days, "Each day needs counts.")
            observed[days.index(day)] = row
        return replace(self, observed=observed, days=days)


class Prior(NamedTuple):
    """Independent normal distributions of scores (..., scores)."""

    centre: Tensor
    precision: Tensor

    def cost(self, scores: Tensor) -> Tensor:
        """(...)."""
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
    """Twice the negative log likelihood of one observation, at the likeliest level of noise."""
    return (error / SETTINGS.close_enough**2).log1p()


def evidence(observed: Tensor, weights: Tensor) -> Tensor:
    """How many observations `observed` (..., rows) stands for: (...)."""
    return (~observed.isnan() * weights).sum(-1) + SETTINGS.trust


def level_of(fitted: Tensor, observed: Tensor, weights: Tensor) -> Tensor:
    """The factor on counts `fitted` that gives the total of `observed`, or 1 if they are silent."""
    useful = (fitted > 0) & ~observed.isnan() & (weights > 0)
    ratio = observed.where(useful, 0).sum(-1) / (fitted * useful).sum(-1)
    return ratio.nan_to_num(float(ratio.nanmean().nan_to_num(1))).clamp(min=SETTINGS.trickle**3)


def _tensors(like: Tensor, observed: np.ndarray, weights: np.ndarray) -> tuple[Tensor, Tensor]:
    return torch.from_numpy(observed).to(like), torch.from_numpy(weights).to(like)
