"""The count inside a link, from the counts at its ends: Newell's formula and its concave form.

A place on a link is a `share` of its length. `link`, `step` and `share` have the same number of
axes and broadcast to a shape S. Results are (..., *S).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch.measures._curves import divide, known, look_back, pick_each, wide

_CELLS = 16  # of the integral over space
# That integral tries a few lags of a fan and then closes in, so its cost and shapes are fixed.
_FAN_TRIALS, _FAN_HALVINGS = 6, 3


class Waves(NamedTuple):
    """The straight pieces on one side of a diagram, fastest first: (..., links, pieces) each.

    The count at the far end `lag` steps ago, plus `offset` vehicles, bounds the count at this end.
    `flow` (veh/step) is where the piece ends, so the last is the capacity.
    """

    lag: Tensor
    offset: Tensor
    flow: Tensor


class Road(NamedTuple):
    """The links of a run as the simulator saw them, short ones stretched to one step."""

    cum_in: Tensor
    cum_out: Tensor
    forward: Waves
    backward: Waves

    @property
    def free_time(self) -> Tensor:
        return self.forward.lag[..., 0]

    @property
    def capacity(self) -> Tensor:
        return self.forward.flow[..., -1]

    @property
    def storage(self) -> Tensor:
        return self.backward.offset[..., 0]

    def grid(self) -> tuple[Tensor, Tensor]:
        """Every link and step: (links, 1) and (1, steps + 1)."""
        link, step = (torch.arange(n, device=self.cum_in.device) for n in self.cum_in.shape[-2:])
        return link[:, None], step[None]

    def unhindered(self, link: Tensor, step: Tensor, share: Tensor | float = 1.0) -> Tensor:
        """The count if nobody had been slowed on the link."""
        return look_back(self.cum_in, link, step, self.free_time[..., link] * share)

    def passed(self, link: Tensor, step: Tensor, share: Tensor) -> Tensor:
        """N(t, x). A tie goes to the entrance's wave, which is right for the first vehicle."""
        ahead = _bound(self.cum_in, self.forward, link, step, share)
        behind = _bound(self.cum_out, self.backward, link, step, 1 - share)
        return torch.where((share >= 1) | ((behind < ahead) & (share > 0)), behind, ahead)

    def room(self) -> Tensor:
        """What each link can take in each step, before its inflow capacity: (..., links, steps)."""
        link, step = self.grid()
        most = _bound(self.cum_out, self.backward, link, step[:, 1:], torch.ones_like(link))
        return torch.minimum(most - self.cum_in[..., :-1], self.capacity[..., None])

    def lost_ground(self, link: Tensor, step: Tensor, first: Tensor, last: Tensor) -> Tensor:
        """The integral of `unhindered - passed` over the shares from `first` to `last`."""
        cuts = torch.linspace(0, 1, _CELLS + 1, dtype=first.dtype, device=first.device)
        share = torch.lerp(first[..., None], last[..., None], cuts)
        link, step = link[..., None], step[..., None]
        ahead = _bound(self.cum_in, self.forward, link, step, share, _FAN_TRIALS)
        gap = ahead - _bound(self.cum_out, self.backward, link, step, 1 - share, _FAN_TRIALS)
        # A queue's tail is placed inside its cell, so the gradient follows the shock.
        left, right = gap[..., :-1], gap[..., 1:]
        low, high = torch.minimum(left, right), torch.maximum(left, right)
        tail = high * divide(high, high - low, (high > 1e-12) & (low <= 0))
        lost = torch.where(low > 0, left + right, tail).sum(-1) / 2
        if self.forward.lag.shape[-1] > 1:
            lost = lost + torch.trapezoid(self.unhindered(link, step, share) - ahead)
        return lost * (last - first) / _CELLS


def build_road(
    cum_in: Tensor, cum_out: Tensor, length: Tensor, inputs: dict[str, Tensor], apex: int, dt: float
) -> Road:
    """Lags are rounded as in the kernels, so that both stand on the same side of a kink."""
    length = length.to(cum_in)
    if "diagram_flow" in inputs:
        density, flow = torch.broadcast_tensors(inputs["diagram_density"], inputs["diagram_flow"])
        run, rise = (x.diff(prepend=torch.zeros_like(x[..., :1])) for x in (density, flow))
        lag, flow = length[:, None] * (run / rise) / dt, flow * dt
        sides = (
            (lag[..., : apex + 1], flow[..., : apex + 1]),
            (-lag[..., apex + 1 :].flip(-1), flow[..., apex:-1].flip(-1)),
        )
    else:
        speed, capacity = inputs["free_flow_speed"], inputs["capacity"]
        pace, flow = inputs["jam_density"] / capacity - 1 / speed, capacity[..., None] * dt
        sides = ((length / speed / dt)[..., None], flow), ((length * pace / dt)[..., None], flow)

    def side(lag: Tensor, flow: Tensor) -> Waves:
        lag, flow = (x.to(wide(x)).expand(*cum_in.shape[:-1], -1) for x in (lag, flow))
        lag = known(lag.clamp(min=1), torch.where(lag > 1 - 1e-6, lag, 1))
        gains = (flow[..., :-1] * lag.diff()).cumsum(-1)
        return Waves(lag, torch.cat([torch.zeros_like(lag[..., :1]), gains], -1), flow)

    forward, backward = side(*sides[0]), side(*sides[1])
    held = [(waves.flow * waves.lag - waves.offset)[..., -1:] for waves in (forward, backward)]
    backward = Waves(backward.lag, backward.offset + held[0] + held[1], backward.flow)
    return Road(cum_in, cum_out, forward, backward)


def _bound(
    curves: Tensor, waves: Waves, link: Tensor, step: Tensor, share: Tensor, trials: int = 0
) -> Tensor:
    """The highest count that one end allows, `share` of the link away. No `trials`: try all."""
    lag, offset = (x[..., link, :] * share[..., None] for x in (waves.lag, waves.offset))
    values = look_back(curves, link[..., None], step[..., None], lag) + offset
    if lag.shape[-1] == 1:
        return values[..., 0]
    flow = waves.flow[..., link, :]

    def fan(whole: Tensor) -> Tensor:
        passing = (offset + flow * (whole[..., None] - lag)).max(-1).values
        return pick_each(curves, link, step - whole) + passing

    def lower(whole: Tensor, best: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        value = fan(whole)
        return torch.where(value < least, whole, best), torch.minimum(value, least)

    # Between the pieces' lags the bound is a rarefaction fan's, lowest where the curve bends.
    with torch.no_grad():
        longest = lag.clamp(max=curves.shape[-1])
        last = torch.minimum(longest[..., -1].floor().long(), step)
        first = longest[..., 0].ceil().long().expand_as(last)
        width = (last - first + 1).clamp(min=0)
        count = trials or (int(width.max()) if width.numel() else 0)
        best, least = first, fan(first)
        for trial in range(1, count):
            best, least = lower(first + width * trial // count, best, least)
        for halving in range(1, _FAN_HALVINGS + 1) if trials else ():
            reach = -(-width // (trials << halving))
            for whole in (
                (best - reach).maximum(first),
                (best + reach).minimum(last).maximum(first),
            ):
                best, least = lower(whole, best, least)
    lowest, fanned = values.min(-1).values, fan(best)
    return torch.where((width > 0) & (fanned < lowest), fanned, lowest)
