"""The count inside a link, from the counts at its ends: Newell's formula and its concave form.

A place on a link is a `share` of its length. `link`, `step` and `share` have the same number of
axes and broadcast to a shape S. Results are (..., *S).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unsim_kernels.model import diagrams
from unsim_torch.measures._curves import divide, known, look_back, pick_each, split, wide

OPS = diagrams.Ops(torch.where, known)
_CELLS = 16  # cells per link or stretch in the integral over space
# That integral samples a few lags of a fan and then bisects, so its cost and shapes are fixed.
_FAN_TRIALS, _FAN_HALVINGS = 6, 3


class Waves(NamedTuple):
    """The `diagrams.Piece`s of one side, stacked: (..., links, pieces) each."""

    lag: Tensor
    offset: Tensor
    flow: Tensor


class Earlier(NamedTuple):
    """The diagrams of each step, in a run where they changed."""

    forward: Waves  # (..., steps x links, pieces)
    backward: Waves
    free_speed: Tensor  # (..., links, steps), m/s


class Road(NamedTuple):
    """The links of a run as the simulator saw them, short ones stretched to one step."""

    cum_in: Tensor
    cum_out: Tensor
    lead_in: Tensor  # `cum_in` in the steps before time 0, from which waves still arrive
    lead_out: Tensor
    forward: Waves  # under the diagrams of the last step
    backward: Waves
    free_speed: Tensor  # (..., links), m/s
    shift: Tensor | None = None  # (..., links, steps) as in `unsim_kernels.state.speeds`
    earlier: Earlier | None = None
    is_native: bool = False  # whether the layer's backend allows the native kernel

    @property
    def lead(self) -> int:
        return self.lead_in.shape[-1]

    @property
    def entered(self) -> Tensor:
        return torch.cat([self.lead_in, self.cum_in], -1) if self.lead else self.cum_in

    @property
    def left(self) -> Tensor:
        return torch.cat([self.lead_out, self.cum_out], -1) if self.lead else self.cum_out

    @property
    def free_time(self) -> Tensor:
        return self.forward.lag[..., 0]

    @property
    def free_times(self) -> Tensor:
        """The free-flow time in steps: (..., links, steps), or one column if it is constant."""
        if self.earlier is None:
            return self.forward.lag[..., :1]
        return self.earlier.forward.lag[..., 0].unflatten(-1, (-1, self.cum_in.shape[-2])).mT

    @property
    def capacity(self) -> Tensor:
        return self.forward.flow[..., -1]

    @property
    def storage(self) -> Tensor:
        return self.backward.offset[..., 0]

    def only(self, links: Tensor) -> "Road":
        """The road of just these `links`, for a run without batch axes."""
        sides = (Waves(*(x[links] for x in side)) for side in (self.forward, self.backward))
        shift, earlier = None if self.shift is None else self.shift[links], self.earlier
        if earlier is not None:
            rows = (
                torch.arange(0, len(earlier.forward.lag), len(self.cum_in))[:, None] + links
            ).flatten()
            forward, backward = (Waves(*(x[rows] for x in side)) for side in earlier[:2])
            earlier = Earlier(forward, backward, earlier.free_speed[links])
        return Road._make(
            [*(x[links] for x in self[:4]), *sides, self.free_speed[links], shift, earlier, False]
        )

    def grid(self) -> tuple[Tensor, Tensor]:
        """Every link and step: (links, 1) and (1, steps + 1)."""
        link, step = (torch.arange(n, device=self.cum_in.device) for n in self.cum_in.shape[-2:])
        return link[:, None], step[None]

    def unhindered(self, link: Tensor, step: Tensor, share: Tensor | float = 1.0) -> Tensor:
        """The cumulative count at `share` if every vehicle crossed the link in free flow."""
        lag = self._waves(0, link, step).lag[..., 0]
        return look_back(
            self.entered, link, step + self.lead, lag * share + self._shift(link, step, share, lag)
        )

    def passed(self, link: Tensor, step: Tensor, share: Tensor) -> Tensor:
        """Newell's N(t, x). A tie goes to the forward wave, as the first vehicle needs."""
        ahead, behind = self._ahead(link, step, share), self._behind(link, step, share)
        return torch.where((share >= 1) | ((behind < ahead) & (share > 0)), behind, ahead)

    def room(self) -> Tensor:
        """The space at each link's entrance in each step, below 0 if it is overfull."""
        link, step = self.grid()
        most = self._behind(link, step[:, 1:], torch.zeros_like(link))
        return most - self.cum_in[..., :-1]

    def lost_ground(self, link: Tensor, step: Tensor, first: Tensor, last: Tensor) -> Tensor:
        """The integral of `unhindered - passed` over the shares from `first` to `last`."""
        cuts = torch.linspace(0, 1, _CELLS + 1, dtype=first.dtype, device=first.device)
        share = torch.lerp(first[..., None], last[..., None], cuts)
        link, step = link[..., None], step[..., None]
        ahead = self._ahead(link, step, share, _FAN_TRIALS)
        gap = ahead - self._behind(link, step, share, _FAN_TRIALS)
        # A queue's tail is placed inside its cell, so the gradient follows the shock.
        left, right = gap[..., :-1], gap[..., 1:]
        low, high = torch.minimum(left, right), torch.maximum(left, right)
        tail = high * divide(high, high - low, (high > 1e-12) & (low <= 0))
        lost = torch.where(low > 0, left + right, tail).sum(-1) / 2
        if self.forward.lag.shape[-1] > 1:
            lost = lost + torch.trapezoid(self.unhindered(link, step, share) - ahead)
        return lost * (last - first) / _CELLS

    def _ahead(self, link: Tensor, step: Tensor, share: Tensor, trials: int = 0) -> Tensor:
        waves = self._waves(0, link, step)
        lag = waves.lag * share[..., None]
        if self.shift is not None:
            lag = lag + self._shift(link, step, share, waves.lag[..., 0])[..., None]  # type: ignore[index]
        scaled = Waves(lag, waves.offset * share[..., None], waves.flow)
        return _bound(self.entered, scaled, link, step + self.lead, trials)

    def _behind(self, link: Tensor, step: Tensor, share: Tensor, trials: int = 0) -> Tensor:
        waves, rest = self._waves(1, link, step), 1 - share[..., None]
        scaled = Waves(waves.lag * rest, waves.offset * rest, waves.flow)
        return _bound(self.left, scaled, link, step + self.lead, trials)

    def _waves(self, side: int, link: Tensor, step: Tensor) -> Waves:
        """The forward (0) or backward (1) waves that arrive at `step`: (..., *S, pieces)."""
        waves = (self.forward, self.backward)[side]
        if self.earlier is not None:
            links, steps = self.earlier.free_speed.shape[-2:]
            waves, link = self.earlier[:2][side], (step - 1).clamp(0, steps - 1) * links + link
        return Waves(*(x[..., link, :] for x in waves))

    def _shift(
        self, link: Tensor, step: Tensor, share: Tensor | float, lag: Tensor
    ) -> Tensor | float:
        """The `shift` in the lag of the vehicle that in free flow passes `share` at `step`."""
        if self.shift is None:
            return 0.0
        table = pad(self.shift, (0, 1)).expand(*self.cum_in.shape[:-1], -1)
        column, part = split(step + lag * (1 - share), table.shape[-1] - 1)
        before, after = (pick_each(table, link, column + k) for k in (0, 1))
        return torch.lerp(before, after, part.clamp(max=1))


def build_road(
    curves: Sequence[Tensor], length: Tensor, inputs: dict[str, Tensor], apex: int, dt: float
) -> Road:
    """Build a `Road`. `curves` holds `cum_in`, `cum_out`, `lead_in` and `lead_out`."""
    cum_in, cum_out, lead_in, lead_out = curves
    sides = _sides(cum_in, cum_in.shape[:-1], length, inputs, apex, dt)
    return Road(cum_in, cum_out, lead_in, lead_out, *sides)


def with_earlier(
    road: Road,
    length: Tensor,
    inputs: dict[str, Tensor],
    earlier: dict[str, Tensor],
    apex: int,
    dt: float,
) -> Road:
    """Add the diagrams `earlier`, given by input name with the steps as the last batch axis."""
    if "crossing_time" in inputs:
        earlier = earlier | {"crossing_time": inputs["crossing_time"][..., None, :]}
    *batch, links, times = road.cum_in.shape
    *sides, speed = _sides(road.cum_in, (*batch, times - 1, links), length, earlier, apex, dt)
    forward, backward = (Waves(*(x.flatten(-3, -2) for x in side)) for side in sides)
    return road._replace(earlier=Earlier(forward, backward, speed.mT))


def _sides(
    like: Tensor,
    shape: Sequence[int],
    length: Tensor,
    inputs: dict[str, Tensor],
    apex: int,
    dt: float,
) -> tuple[Waves, Waves, Tensor]:
    """Compute the waves in the run's dtype, so measures and kernels take one side of each kink."""

    def stack(values: tuple[Tensor, ...]) -> Tensor:
        return torch.stack([x.expand(shape) for x in values], -1).to(wide(like))

    forward, backward = (
        Waves(*map(stack, zip(*pieces, strict=True)))
        for pieces in diagrams.waves(OPS, length.to(like), inputs, apex, dt)
    )
    if "diagram_flow" in inputs:
        speed = inputs["diagram_flow"][..., 0] / inputs["diagram_density"][..., 0]
    else:
        speed = inputs["free_flow_speed"]
    return forward, backward, speed.expand(shape)


def _bound(curves: Tensor, waves: Waves, link: Tensor, step: Tensor, trials: int = 0) -> Tensor:
    """The bound that one end of a link puts on the count, by `waves` (..., *S, pieces).

    A fan is sampled at `trials` lags and then refined, or at every whole lag if `trials` is 0.
    """
    lag, offset, flow = waves
    values = look_back(curves, link[..., None], step[..., None], lag) + offset
    if lag.shape[-1] == 1:
        return values[..., 0]

    def fan(whole: Tensor) -> Tensor:
        passing = (offset + flow * (whole[..., None] - lag)).max(-1).values
        return pick_each(curves, link, step - whole) + passing

    def lower(whole: Tensor, best: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
        value = fan(whole)
        return torch.where(value < least, whole, best), torch.minimum(value, least)

    # Between the pieces' lags a rarefaction fan sets the bound, which is least at a whole lag.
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
