"""Detectors' readings as arrays on one grid of time."""

import numpy as np

from unsim_torch._core.errors import some, warn
from unsim_torch.observations import Observations


def interval_of(counts: Observations, names: list[str], duration: float) -> float:
    """The one length (s) of the named detectors' intervals, which must tile the duration."""
    rows = np.isin(counts.detectors or [], names)
    if not rows.any():
        raise ValueError(f"The detectors {some(names)} have no counts within the simulated time.")
    interval = float(np.median((counts.end - counts.start)[rows]))
    start, end = counts.start[rows] / interval, counts.end[rows] / interval
    edges = np.r_[start, duration / interval]
    if not (np.allclose(end - start, 1) and np.allclose(edges, edges.round(), rtol=0, atol=1e-6)):
        raise ValueError(
            f"The detectors' intervals must all last {interval:g} s and tile the simulation. Start "
            f"it on an interval's edge, and make its duration a multiple of {interval:g} s."
        )
    return interval


def on_grid(data: Observations, names: list[str], interval: float, count: int) -> np.ndarray:
    """The readings as (days, detectors, intervals), with NaN where one is missing."""
    grid = np.full((len(data.days), len(names), count), np.nan)
    owner, column = np.array(data.detectors or [], dtype=str), np.rint(data.start / interval)
    for position, name in enumerate(names):
        grid[:, position, column[owner == name].astype(int)] = data.values[:, owner == name]
    return grid


def filled(grid: np.ndarray, names: list[str], days: list[str], what: str) -> np.ndarray:
    """`grid` with its gaps interpolated in time, since a boundary needs a value at every moment."""
    gaps, full, time = np.isnan(grid), grid.copy(), np.arange(grid.shape[-1])
    for day, position in np.argwhere(gaps.any(-1)):
        seen = ~gaps[day, position]
        if not seen.any():
            raise ValueError(
                f"Detector {names[position]!r} drives the corridor, but has no {what} on day "
                f"{days[day]}. Leave out that day, or exclude the detector."
            )
        full[day, position] = np.interp(time, time[seen], grid[day, position, seen])
    if gaps.any():
        broken = some(name for name, bad in zip(names, gaps.any((0, 2)), strict=True) if bad)
        warn(f"{gaps.sum():,} missing {what} of detectors {broken} are interpolated in time.")
    return full


def mean(values: np.ndarray, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """The mean of the readings along `axis`, and NaN where there are none."""
    count = np.isfinite(values).sum(axis)
    return np.where(count > 0, np.nansum(values, axis) / np.maximum(count, 1), np.nan)


def usual(grid: np.ndarray, reach: int) -> np.ndarray:
    """(detectors, intervals): the mean over the days, and over `reach` intervals either way."""
    padded = np.pad(grid, [(0, 0), (0, 0), (reach, reach)], constant_values=np.nan)
    return mean(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, -1), (0, -1))
