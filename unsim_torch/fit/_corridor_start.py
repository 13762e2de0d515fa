"""The initial fundamental diagrams of a corridor's calibration, estimated from its detectors."""

import torch
from torch import Tensor

from unsim_torch.diagram import Diagram
from unsim_torch.fit.corridor_model import Corridor

# Capacity and free-flow speed come from these quantiles of flow and speed.
_FULL, _FAST = 0.98, 0.85
_HEADROOM = 1.2  # Most links never run full, so their capacity is above their highest flows.
_DISCHARGE = 0.9  # An active bottleneck's capacity is this quantile of its flows.
_QUEUED = 0.7  # A detector is in a queue below this share of its free-flow speed.
_HEAD_SHARE = 0.3  # A bottleneck is at the head of at least this share of the queues just upstream.
_LEAST_QUEUE = 900.0  # A queue must last this many seconds a day, on average, to be used.
_WAVE_SPEEDS = 2.0, 12.0  # m/s


def measured_diagram(corridor: Corridor, days: list[str]) -> Diagram:
    """Triangular diagrams fitted to the readings of `days`, with low capacities at bottlenecks.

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

    # The congested branch passes through the mean of each detector's readings in a queue.
    slow_flow, slow_speed = (x.where(queued, torch.nan).nanmean(1) for x in (flow, speed))
    excess = slow_flow / slow_speed - (capacity / free)[sites]
    wave = ((capacity[sites] - slow_flow) / excess.clamp(min=1e-6)).clamp(*_WAVE_SPEEDS)
    wave = on_links(wave.where(queued.sum(1) >= enough, torch.nan), given("wave_speed"))
    return Diagram.triangle(free, capacity, capacity / free + capacity / wave)


def _by_place(values: Tensor) -> Tensor:
    """Reshape (days, places, intervals) to (places, readings)."""
    return values.transpose(0, 1).flatten(1)
