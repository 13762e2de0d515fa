"""Measures at a place inside a link."""

from typing import NamedTuple

import torch
from torch import Tensor

from unsim_torch._core.errors import number
from unsim_torch.measures._curves import split
from unsim_torch.measures._edie import on_stretches
from unsim_torch.measures._run import Names, Numbers, Run, broadcast
from unsim_torch.measures._waves import Road


class DetectorReadings(NamedTuple):
    """What virtual detectors read: (..., detectors, intervals) each.

    Attributes:
        count: Vehicles that pass.
        flow: The count over the interval's length, veh/s.
        density: Mean over the detection zone, veh/m.
        speed: Space-mean speed in that zone, m/s. The free-flow speed if it is empty.
    """

    count: Tensor  # type: ignore[assignment]
    flow: Tensor
    density: Tensor
    speed: Tensor


class DetectorMeasures(Run):
    """Measures at a place `x` on a link, in metres from the link's entrance."""

    def cumulative_count(self, link: Names, t: Numbers, x: Numbers) -> Tensor:
        """N(t, x), the vehicles that have passed `x` (m) by `t` (s).

        `link`, `t` and `x` broadcast to a shape S, and the result is (..., *S). This is Newell's
        formula, with rarefaction fans where the diagram has more than two pieces.
        """
        index, time, place = broadcast(
            link=self._links(link), t=self._when("t", t), x=self._numbers("x", x)
        )
        share = self._share(index, place)
        count = self._count(self._road(), index[..., None], time[..., None], share[..., None])
        return self._narrow(count[..., 0])

    def detector(
        self, links: Names, x: Numbers, interval: Numbers | None = None, *, zone: float = 50.0
    ) -> DetectorReadings:
        """Virtual detectors at `x[i]` (m) on `links[i]`. A single one has no detectors axis.

        Density and speed are Edie's over `zone` metres around `x`, cut off at the link's ends.
        """
        half = number("zone (m)", zone, positive=True) / 2
        link, place = broadcast(links=self._links(links), x=self._numbers("x", x))
        shape = (*self.cum_in.shape[:-2], *link.shape)
        link, share = link.reshape(-1, 1), self._share(link, place).reshape(-1, 1)
        road, edges = self._road(), self._edges(interval)
        count = self._count(road, link, edges[None], share).diff()

        reach = half / self._length[link].clamp(min=half)
        first, last = (share - reach).clamp(min=0), (share + reach).clamp(max=1)
        use = on_stretches(road, link, edges, first, last)
        speed, seconds = use.free_speed, edges.diff() * self.dt
        metres = (last - first) * use.free_time * self.dt * speed
        density = use.time / (edges.diff() * metres)
        readings = count, count / seconds, density, use.relative_speed * speed
        return DetectorReadings(*(self._narrow(x).reshape(*shape, len(seconds)) for x in readings))

    def _count(self, road: Road, link: Tensor, time: Tensor, share: Tensor) -> Tensor:
        step, part = split(time, self._steps)
        return torch.lerp(road.passed(link, step, share), road.passed(link, step + 1, share), part)
