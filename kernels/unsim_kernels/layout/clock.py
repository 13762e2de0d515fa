"""The settings of a run, and everything about its time grid that is known in advance."""

import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from unsim_kernels.layout.classes import Table
from unsim_kernels.rules import Rule

_ON_STEP = 1e-6  # steps. A time this close to a whole step is rounded to that step.


class Part(NamedTuple):
    """Static settings of a part: a run from one `State` to the next. Its steps count from 0."""

    whole: int  # the steps of the scenario
    lead: int = 0  # the steps that a wave may look back
    rows: int = 0  # the number of rows in `State.queue`
    shifts: int = 0  # the columns of `State.shift`
    from_zero: bool = False  # the outputs and the state hold every curve since time 0
    resumes: bool = False  # the starting state is past time 0, and also holds every curve since 0
    own_periods: bool = False  # the periods of the inputs split this part, and not the scenario
    own_demand: bool = False  # the demand has one column, which holds for this part
    is_full: bool = False  # the part takes exactly `Settings.steps`, which saves copying curves


class Settings(NamedTuple):
    """The static settings that, with the network, determine the compiled code."""

    dt: float
    steps: int  # for a part, the most steps that it may take
    duration: float  # s, the time that the periods of the inputs divide
    rule: Rule  # in its `static` form
    interval: float = math.inf
    feedback: float = 1.0
    composition: str = "fifo"  # or "mixed", "cumulative"
    apex: int = 0  # vertex of a concave diagram at which flow peaks
    record_turns: bool = False
    knot_steps: int = 1  # under given routes, the steps between the rows of the table `routed`
    gap_steps: int = 0  # the steps over which opposing flow is averaged, or 0 if no turn yields
    rare_turn: float = 0.0  # a turn with a smaller fraction can wait inside its junction
    whole_intervals: bool = False  # do not cut long route intervals into several blocks
    part: Part | None = None

    @property
    def whole(self) -> int:
        """The steps of the scenario."""
        return self.part.whole if self.part else self.steps


class Clock(NamedTuple):
    """Tables that map steps to demand periods, and to blocks of steps that share their routes.

    An *edge* is a time at which demand may change, and a *span* lies between two edges. A part's
    tables are padded with empty spans and blocks, so their shapes do not depend on its start.
    """

    first: Table  # () the scenario's step at which the run begins
    period: Table  # (E,) column of the demand for each span between edges, or their number
    span: Table  # (E,) s
    cut: Table  # (E + 1,) the edges of the spans, in steps
    edge: Table  # (steps + 1,) first edge at or after each step
    edge_lag: Table  # (steps + 1,) how far before that edge the step lies, as a share of the span
    block: Table  # (blocks + 1,) first step of each block
    block_of: Table  # (steps,)
    route_step: Table  # (blocks,) the step whose traffic sets the routes; negative before a part
    update: Table  # (blocks,) the number of that route update
    update_block: Table  # (updates,) the first block of each route update


def demand_cuts(
    demand_times: Sequence[float], dt: float, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge `grid` with the period edges inside it, in steps, and give each span's period."""
    edges = _in_steps(demand_times, dt)
    cuts = np.union1d(edges.clip(grid[0], grid[-1]), grid)
    period = np.searchsorted(edges, cuts[:-1], side="right") - 1
    return cuts, np.where(period < 0, len(edges) - 1, period)


def build_clock(settings: Settings, demand_times: Sequence[float], first: int, stop: int) -> Clock:
    """Build the clock for the scenario's steps `first` to `stop`."""
    if settings.part and settings.part.own_demand:
        demand_times = [0, settings.whole * settings.dt]
    cuts, period = demand_cuts(demand_times, settings.dt, np.array([first, stop]))
    grid = (first + np.arange(settings.steps + 1)).clip(max=stop)
    edge = np.searchsorted(cuts, grid).clip(1)
    edge_lag = (cuts[edge] - grid) / (cuts[edge] - cuts[edge - 1])
    edges, updates = blocks(settings)
    low, high = np.searchsorted(edges, [first + 1, stop])
    block, route_step = edges[low - 1 : high + 1].clip(first, stop), updates[low - 1 : high]
    is_update = np.diff(route_step, prepend=-1) > 0

    def filled(values: np.ndarray, marks: np.ndarray, more: int = 0) -> np.ndarray:
        count = _most_pieces(settings, marks) + more if settings.part else len(values)
        return values[np.arange(count).clip(max=len(values) - 1)]

    times = _in_steps(demand_times, settings.dt)
    cuts = filled(cuts, times, 1) - first
    return Clock(
        first=np.array(first, np.int32),
        period=filled(period, times).astype(np.int32),
        span=np.diff(cuts) * settings.dt,
        cut=cuts,
        edge=edge.astype(np.int32),
        edge_lag=edge_lag,
        block=(filled(block, edges, 1) - first).astype(np.int32),
        block_of=np.searchsorted(block[1:-1], grid[:-1], "right").astype(np.int32),
        route_step=(filled(route_step, edges) - first).astype(np.int32),
        update=filled(is_update.cumsum() - 1, edges).astype(np.int32),
        update_block=filled(np.flatnonzero(is_update), np.unique(updates)).astype(np.int32),
    )


def blocks(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The scenario's block edges and route steps."""
    return _blocks(settings.whole, settings.interval / settings.dt, settings.whole_intervals)


@functools.lru_cache(maxsize=64)
def _blocks(steps: int, interval: float, whole_intervals: bool) -> tuple[np.ndarray, np.ndarray]:
    every = min(max(interval, 1), steps)
    updates = np.ceil(_snap(np.arange(math.ceil(steps / every)) * every)).astype(int)
    # Long route intervals are cut, to bound the memory of the reverse sweep's replay.
    longest = steps if whole_intervals else math.ceil(2 * math.sqrt(steps))
    starts = [
        (start, update)
        for update, end in pairwise([*updates, steps])
        for start in range(update, end, longest)
    ]
    first, route_step = zip(*starts, strict=True)
    return np.array([*first, steps], np.int32), np.array(route_step, np.int32)


def count_knots(settings: Settings) -> int:
    """The rows of the table of given routes: knots that span the scenario, and one after it."""
    return math.ceil(settings.whole / settings.knot_steps) + 2


def longest_block(settings: Settings) -> int:
    return min(int(np.diff(blocks(settings)[0]).max()), settings.steps)


def period_steps(settings: Settings) -> int:
    """The steps that the periods of the inputs cover."""
    own = settings.part and settings.part.own_periods
    return round(settings.duration / settings.dt) if own else settings.whole


def period_weights(settings: Settings, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the periods that it overlaps and the share of the step in each period.

    Both tables are (most periods in a step, steps).
    """
    step = np.arange(period_steps(settings))
    edges = _snap(np.linspace(0, settings.duration / settings.dt, periods + 1))
    edges[-1] = max(edges[-1], len(step))
    first = np.searchsorted(edges, step, side="right") - 1
    last = np.searchsorted(edges, step + 1) - 1
    index = first + np.arange((last - first).max() + 1)[:, None]
    period = np.minimum(index, last)
    share = np.minimum(edges[period + 1], step + 1) - np.maximum(edges[period], step)
    return period.astype(np.int32), np.where(index <= last, share, 0)


def _most_pieces(settings: Settings, marks: np.ndarray) -> int:
    """The most pieces into which the sorted steps `marks` can cut a part."""
    assert settings.part is not None
    marks = marks[(marks > 0) & (marks < settings.whole)]
    if settings.part.from_zero and not settings.part.resumes:
        return int((marks < settings.steps).sum()) + 1
    within = np.searchsorted(marks, marks + settings.steps) - np.arange(len(marks))
    return int(within.max(initial=0)) + 1


def _in_steps(times: Sequence[float], dt: float) -> np.ndarray:
    return _snap(np.asarray(times, dtype=float) / dt)


def _snap(steps: np.ndarray) -> np.ndarray:
    return np.where(abs(steps - steps.round()) < _ON_STEP, steps.round(), steps)
