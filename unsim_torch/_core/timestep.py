"""Choice of the time step."""

import math
from collections.abc import Sequence

import numpy as np

# Divisors of five minutes, so that route updates and count intervals fall on steps.
_ROUND_STEPS = (30, 20, 15, 12, 10, 6, 5, 4, 3, 2, 1, 0.5, 0.25, 0.1)
_ADDED_TIME = 0.02
_FEWEST_STEPS = 20


def count_steps(duration: float, dt: float) -> int:
    """Steps that cover `duration`; rounding in `dt` adds none."""
    return max(1, math.ceil(duration / dt - min(1e-7 * duration / dt, 0.01)))


def pick_step(
    duration: float, free_flow_times: Sequence[float], share: float = _ADDED_TIME
) -> float:
    """The longest round step at which short links add at most `share` to the links' total time."""
    times = np.asarray(free_flow_times, dtype=float)
    times = times[times >= _ROUND_STEPS[-1]]  # no step is short enough for a connector
    steps = [dt for dt in _ROUND_STEPS if dt <= duration / _FEWEST_STEPS] or [duration]
    added = {dt: np.maximum(dt - times * (1 + 1e-9), 0).sum() for dt in steps}
    longest = next((dt for dt in steps if added[dt] <= share * times.sum()), steps[-1])
    chosen = next((dt for dt in steps if longest / 2 <= dt <= longest and not added[dt]), longest)
    return duration / count_steps(duration, chosen)
