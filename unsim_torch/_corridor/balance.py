"""Conservation of vehicles in each gap, the road between two neighbouring main-line detectors."""

import itertools
from typing import NamedTuple

import numpy as np

from unsim_torch._corridor.grid import mean, usual
from unsim_torch._corridor.layout import Layout, Ramp

SUSPECT = 0.15  # The counts of sound detectors balance to within this share of the flow.
_SMOOTHING = 900.0  # s, the half-width of the moving average of an inferred flow


class Gap(NamedTuple):
    """The road between two detectors.

    Attributes:
        upstream: The position of the upstream detector in `Layout.detectors`.
        downstream: The position of the downstream detector.
        uncounted: The ramps in between that have no detector.
        surplus: (days, intervals), the downstream flow less the upstream and net ramp flows.
        share: The surplus over the two detectors' mean flow, averaged over the times of day.
    """

    upstream: int
    downstream: int
    uncounted: list[Ramp]
    surplus: np.ndarray
    share: float

    @property
    def is_explained(self) -> bool:
        """Whether a ramp without a detector could carry the surplus."""
        return any(ramp.entering == (self.share > 0) for ramp in self.uncounted)


def gaps(layout: Layout, flow: np.ndarray, ramp_flow: np.ndarray) -> list[Gap]:
    """The gaps, from flows (days, detectors, intervals) at `layout.detectors` and `.counted`.

    A detector bounds a gap only if it has counts and is the first such detector on its link.
    """
    with_counts = np.flatnonzero(np.isfinite(flow).any((0, 2))).tolist()
    bounds = sorted({layout.sites[k]: k for k in reversed(with_counts)}.values())
    # A ramp's missing readings take their mean over the days, or the surplus would be NaN there.
    ramp_flow = np.where(np.isnan(ramp_flow), mean(ramp_flow, 0), ramp_flow)
    found = []
    for first, second in itertools.pairwise(bounds):
        ramps = [x for x in layout.ramps if layout.sites[first] < x.join <= layout.sites[second]]
        surplus = flow[:, second] - flow[:, first]
        for ramp in ramps:
            if ramp.detector is not None:
                count = ramp_flow[:, layout.counted.index(ramp.detector)]
                surplus = surplus + (-count if ramp.entering else count)
        level = mean((flow[:, first] + flow[:, second]) / 2, 0).clip(1e-9)
        uncounted = [ramp for ramp in ramps if ramp.detector is None]
        found.append(Gap(first, second, uncounted, surplus, float(mean(mean(surplus, 0) / level))))
    return found


def inferred_ramps(
    layout: Layout, found: list[Gap], density: np.ndarray, interval: float
) -> tuple[list[Ramp], np.ndarray]:
    """An entrance and an exit for each open gap, and the usual flows (ramps, intervals) on them.

    Flows are in veh/s, and `density` is (days, detectors, intervals) in veh/m. A gap is open if one
    of its ramps has no detector, or if no ramps are known at all. The inferred flows restore the
    usual count at the gap's downstream detector. They use an uncounted ramp of the right direction,
    or else a new ramp in the middle of the gap.
    """
    ramps, flows, reach = [], [], round(_SMOOTHING / interval)
    net = np.zeros(density.shape[-1])
    for gap in found:
        first, second = layout.sites[gap.upstream], layout.sites[gap.downstream]
        # Vehicles that a growing queue stores have not left by a ramp.
        vehicles = usual(density[:, [gap.upstream, gap.downstream]], reach).mean(0)
        vehicles *= layout.middles[second] - layout.middles[first]
        stored = np.gradient(vehicles, interval) if len(vehicles) > 1 else 0
        own = usual(gap.surplus[:, None], reach)[0] + np.nan_to_num(stored)
        net = net + np.where(np.isnan(own), np.nan_to_num(mean(own)), own)
        if layout.ramps and not gap.uncounted:
            continue
        for entering, flow in ((True, net), (False, -net)):
            middle = Ramp("", None, (first + second + 1) // 2, entering)
            ramps.append(next((x for x in gap.uncounted if x.entering == entering), middle))
            flows.append(flow.clip(0))
        net = np.zeros_like(net)
    return ramps, np.reshape(flows, (len(ramps), density.shape[-1]))
