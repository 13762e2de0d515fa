"""The diagrams from which a corridor's calibration starts, read off its detectors."""

import torch
from torch import Tensor

from unsim_torch.diagram import Diagram
from unsim_torch.fit.corridor_model import Corridor

_FULL, _FAST = 0.98, 0.85  # the quantiles of flow and speed that stand for capacity and free flow
_HEADROOM = 1.2  # Most links never run full, so their capacity is above their highest flows.
_DISCHARGE = 0.9  # the quantile of a bottleneck's flows, while it is active, that is its capacity
_QUEUED = 0.7  # of a detector's free-flow speed
_HEAD_SHARE = 0.3  # A bottleneck heads at least this share of the queues just upstream of it.
_LEAST_QUEUE = 900.0  # s a day
_WAVE_SPEEDS = 2.0, 12.0  # m/s


def measured_diagram(corridor: Corridor, days: list[str]) -> Diagram:
    """Triangles through the readings of `days`, with low capacities where the queues begin.

    A capacity that no flow reaches has no gradient, so a fit cannot find a bottleneck by itself.
    """
    given = corridor.layer.default
    flow, speed = (_by_place(x) for x in corridor.measured(days))
    through = _by_place(corridor._through(corridor._drive[corridor._rows(days)]))
    weights = corridor.features[:, -len(speed) :]

    def on_links(values: Tensor, otherwise: Tensor) -> Tensor:
        known = weights * values.isfinite()
        found = known @ values.nan_to_num(0, 0, 0) / known.sum(1)
        return found.where(found.isfinite(), otherwise)

    # A detector that is queued all day says nothing of the free-flow speed.
    free = on_links(speed.nanquantile(_FAST, 1), given("free_flow_speed"))
    free = free.maximum(_QUEUED * given("free_flow_speed"))
    sites = [corridor.scenario.link_index(link) for link in corridor._sites]
    queued = speed < _QUEUED * free[sites, None]
    enough = len(days) * _LEAST_QUEUE / corridor.interval

    capacity = _HEADROOM * through.quantile(_FULL, 1)
    heads = queued[:-1] & ~queued[1:] & speed[1:].isfinite()
    for gap, active in enumerate(heads):
        if active.sum() >= max(enough, _HEAD_SHARE * int(queued[gap].sum())):
            capacity[sites[gap + 1]] = through[sites[gap + 1], active].quantile(_DISCHARGE)
    capacity = capacity.maximum(given("capacity") / 4)

    # The congested side passes through the mean of each detector's readings in a queue.
    slow_flow, slow_speed = (x.where(queued, torch.nan).nanmean(1) for x in (flow, speed))
    excess = slow_flow / slow_speed - (capacity / free)[sites]
    wave = ((capacity[sites] - slow_flow) / excess.clamp(min=1e-6)).clamp(*_WAVE_SPEEDS)
    wave = on_links(wave.where(queued.sum(1) >= enough, torch.nan), given("wave_speed"))
    return Diagram.triangle(free, capacity, capacity / free + capacity / wave)


def _by_place(values: Tensor) -> Tensor:
    """(days, places, intervals) as (places, readings)."""
    return values.transpose(0, 1).flatten(1)
