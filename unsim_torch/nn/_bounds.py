"""Limits on the trips of each OD pair and period, which leave a gradient everywhere."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unsim_torch._layer.inputs import label
from unsim_torch.layer import TrafficLayer

_CORNER = 0.05  # the width of the bend at a bound, in the logarithm of the demand
_NO_LIMIT = 1e-12, 1e12  # veh/s


class Bounds(nn.Module):
    """Bends demand (..., OD pairs, periods) into `bounds`, in trips. Only `entries` get any."""

    low: Tensor
    high: Tensor

    def __init__(self, layer: TrafficLayer, bounds: Any, entries: Tensor) -> None:
        super().__init__()
        if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise ValueError(f"bounds must be (fewest, most) trips, such as (1, 2000): {bounds!r}.")
        plan, shape = layer._plan, tuple(entries.shape)
        low, high = _trips(bounds[0], 0, shape), _trips(bounds[1], np.inf, shape)
        for pair, period in np.argwhere(~(np.isfinite(low) & (low >= 0) & (low <= high)))[:1]:
            raise ValueError(
                f"bounds for {label(plan, 'OD pairs', pair)}, {label(plan, 'periods', period)}, "
                f"are {low[pair, period]:g} to {high[pair, period]:g} trips. Give a finite lower "
                "bound of 0 or more, and an upper bound that is not below it."
            )
        like = layer.default("demand")
        for name, trips in (("low", low), ("high", high)):
            flow = torch.from_numpy(trips / np.diff(plan.demand_times)).to(like)
            self.register_buffer(name, flow.where(entries, 0), persistent=False)

    def forward(self, demand: Tensor) -> Tensor:
        value, low, high = (x.clamp(*_NO_LIMIT).log() for x in (demand, self.low, self.high))
        bent = value + _ramp(low - value) - _ramp(value - high)
        return bent.exp().clamp(self.low, self.high)


def _ramp(x: Tensor) -> Tensor:
    """max(x, 0), rounded. Its slope fades only as a square, so a fit can come back off a bound."""
    return (x + (x.square() + _CORNER**2).sqrt()) / 2


def _trips(bound: Any, default: float, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(bound, Tensor):
        bound = bound.detach().cpu().double()
    try:
        trips = np.asarray(default if bound is None else bound, dtype=float)
        return np.broadcast_to(trips[:, None] if trips.ndim == 1 else trips, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"Each of bounds must be a number, or an array of shape (OD pairs,) = ({shape[0]},) or "
            f"(OD pairs, periods) = {shape}."
        ) from None
