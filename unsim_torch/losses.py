"""Losses that compare a run with measurements, and penalties on what is estimated.

Each returns a scalar without a unit, so that weights carry over from one data set to another.
NaN in a measurement is a gap: it adds nothing to the loss and nothing to any gradient.
"""

from typing import Any, Literal

import torch
from torch import Tensor

from unsim_torch._core.errors import unknown
from unsim_torch.observations import Observations, ProbeTrips
from unsim_torch.result import Result

__all__ = [
    "count_loss",
    "poisson_deviance",
    "prior_loss",
    "probe_loss",
    "relative_rmse",
    "smoothness_loss",
    "speed_loss",
    "squared_error",
]

# Added to both counts in the deviance, which keeps it finite at zero and its minimum in place.
_HALF_VEHICLE = 0.5


def squared_error(predicted: Tensor, observed: Any, weight: Any = None) -> Tensor:
    """Mean squared error over the squared mean observation (over 1 if all are zero).

    Args:
        predicted: Any shape.
        observed: Broadcasts with `predicted`. NaN is a gap.
        weight: Broadcasts with them, and is not negative. Only its ratios matter.
    """
    predicted, observed, share = _masked(predicted, observed, weight)
    return (share * ((predicted - observed) / _level(observed, share)).square()).sum()


def relative_rmse(predicted: Tensor, observed: Any) -> float:
    """Root mean squared error over the mean observation, as a score. NaN if all are gaps."""
    with torch.no_grad():
        if _like(observed, predicted).isnan().all():
            return float("nan")
        return float(squared_error(predicted.double(), observed).sqrt())


def poisson_deviance(predicted: Tensor, observed: Any, weight: Any = None) -> Tensor:
    """Mean Poisson deviance of counts (veh) over the mean count. Arguments as `squared_error`.

    An error weighs less on a busy link than on a quiet one. Where all counts are alike, it is
    close to `squared_error`.
    """
    predicted, observed, share = _masked(predicted, observed, weight)
    mean, count = predicted + _HALF_VEHICLE, observed + _HALF_VEHICLE
    deviance = 2 * (count * (count / mean).log() + mean - count)
    return (share * deviance).sum() / _level(observed, share)


def count_loss(
    result: Result,
    counts: Observations,
    kind: Literal["squared", "poisson"] = "squared",
    *,
    days: Any = None,
    weight: Any = None,
) -> Tensor:
    """How far the simulated counts are from `counts`.

    Args:
        result: A run with no batch axis, which is compared with every day, or one whose last
            batch axis is the days.
        counts: The observations.
        kind: `squared_error` or `poisson_deviance`.
        days: Positions of the days to use, for a minibatch. By default all.
        weight: (rows,) or (days, rows). By default the observations' own weights.
    """
    if kind not in ("squared", "poisson"):
        raise unknown("kind of count loss", kind, ["squared", "poisson"])
    observed = _values(counts, "count", days)
    error = squared_error if kind == "squared" else poisson_deviance
    return error(result.counts_at(counts), observed, counts.weights if weight is None else weight)


def speed_loss(
    result: Result, speeds: Observations, *, days: Any = None, weight: Any = None
) -> Tensor:
    """`squared_error` of mean link speeds. Arguments as `count_loss`."""
    observed = _values(speeds, "speed", days)
    predicted = result.speeds_between(speeds.links, speeds.start, speeds.end)
    return squared_error(predicted, observed, speeds.weights if weight is None else weight)


def probe_loss(result: Result, probes: ProbeTrips) -> Tensor:
    """`squared_error` of the travel times of timed trips.

    A run with no batch axis is compared with the trips of every day. Otherwise its last batch
    axis is the days, in order of first mention in `probes.day`.
    """
    if not len(probes):
        raise ValueError("probes has no trips. Pass at least one.")
    predicted = result.od_travel_time(
        probes.origins, probes.destinations, probes.depart, unfinished="estimate"
    )
    days = {day: position for position, day in enumerate(dict.fromkeys(probes.day))}
    if predicted.dim() > 1 and len(days) > 1:
        if predicted.shape[-2] != len(days):
            raise ValueError(
                f"probes has {len(days)} days, but the run's last batch axis has length "
                f"{predicted.shape[-2]}. Simulate one entry for each day, or no batch at all."
            )
        predicted = predicted[..., [days[day] for day in probes.day], range(len(probes))]
    return squared_error(predicted, probes.travel_time)


def prior_loss(value: Tensor, prior: Any, *, floor: float = 0.1) -> Tensor:
    """Mean squared log ratio of `value` to `prior`: twice and half the prior cost the same.

    Args:
        value: Not negative, such as demand.
        prior: Broadcasts with `value`. NaN where there is none.
        floor: This share of the prior's mean is added to both, so that zeros are allowed.
    """
    if not floor > 0:
        raise ValueError(f"floor must be positive, got {floor}.")
    value, prior, share = _masked(value, prior, None)
    shift = floor * _level(prior, share)
    return (share * ((value + shift) / (prior + shift)).log().square()).sum()


def smoothness_loss(value: Tensor, *, order: int = 1, dim: int = -1) -> Tensor:
    """Mean squared difference between neighbouring periods, over the mean square of `value`.

    `order=2` takes second differences, which leave a steady rise free.
    """
    if order < 1:
        raise ValueError(f"order must be at least 1, got {order}.")
    if value.shape[dim] <= order:
        return value.sum() * 0
    level = value.square().mean()
    return value.diff(n=order, dim=dim).square().mean() / torch.where(level > 0, level, 1)


def _like(values: Any, like: Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=like.dtype, device=like.device)


def _values(observations: Observations, kind: str, days: Any) -> Tensor:
    if not isinstance(observations, Observations):
        raise TypeError(f"Expected Observations, got {type(observations).__name__}.")
    if observations.kind != kind:
        raise ValueError(f"These observations are {observations.kind}s. Pass {kind}s.")
    values = torch.from_numpy(observations.values)
    return values if days is None else values[torch.as_tensor(days, device="cpu")]


def _masked(predicted: Tensor, observed: Any, weight: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Both with zeros in the gaps, and each entry's share of the mean."""
    observed, weight = _like(observed, predicted), _like(1 if weight is None else weight, predicted)
    try:
        predicted, observed, weight = torch.broadcast_tensors(predicted, observed, weight)
    except RuntimeError:
        raise ValueError(
            f"The shapes of the prediction {tuple(predicted.shape)}, the observations "
            f"{tuple(observed.shape)} and the weight {tuple(weight.shape)} do not broadcast. "
            "With several days, the last batch axis of the run must be the days."
        ) from None
    seen = ~observed.isnan()
    weight = torch.where(seen, weight, 0)
    if not ((weight >= 0) & weight.isfinite()).all():
        raise ValueError("weight must be finite and not negative wherever there is an observation.")
    total = weight.sum()
    share = weight / torch.where(total > 0, total, 1)
    return torch.where(seen, predicted, 0), torch.where(seen, observed, 0), share


def _level(observed: Tensor, share: Tensor) -> Tensor:
    mean = (share * observed.abs()).sum()
    return torch.where(mean > 0, mean, 1)
