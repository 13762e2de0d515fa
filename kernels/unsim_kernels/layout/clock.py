"""The settings of a run, and everything about its time grid that is known in advance."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from unsim_kernels.layout.classes import Table
from unsim_kernels.rules import Rule

_ON_STEP = 1e-6  # a time this close to a step, in steps, falls on it

Cuts = tuple[np.ndarray, np.ndarray]


class Settings(NamedTuple):
    """What shapes the compiled code, apart from the network."""

    dt: float
    steps: int
    duration: float
    rule: Rule  # in its `static` form
    interval: float = math.inf
    feedback: float = 1.0
    composition: str = "fifo"  # or "mixed", "cumulative"
    apex: int = 0  # vertex of a concave diagram at which flow peaks
    record_turns: bool = False
    resumable: bool = False
    lead: int = 0  # of the `steps`, those before time 0: a history that is given, and never run
    knot_steps: int = 1  # under given routes, the steps between the rows of their table
    gap_steps: int = 0  # the last steps, whose flows a turn yields to. 0 if none yields.
    rare_turn: float = 0.0  # a turn with a smaller share can wait within its junction
    whole_intervals: bool = False  # a block is a route interval, however long that is


class Clock(NamedTuple):
    """Demand periods against steps, and the blocks of steps that share their routes."""

    period: Table  # (E,) column of the demand for each span between edges, or their number
    span: Table  # (E,) s
    cut: Table  # (E + 1,) the edges of the spans, in steps
    span_step: Table  # (E,) the step in which the span starts
    edge: Table  # (steps + 1,) first edge at or after each step
    edge_lag: Table  # (steps + 1,) how far before that edge the step lies, as a share of the span
    block: Table  # (blocks + 1,) first step of each block
    route_step: Table  # (blocks,) the step whose traffic sets the block's routes
    update: Table  # (blocks,) the number of that route update


def demand_cuts(demand_times: Sequence[float], dt: float, lead: int, grid: np.ndarray) -> Cuts:
    """In steps: the edges of the demand periods, and those within `grid` together with it."""
    edges = _snap(np.asarray(demand_times, dtype=float) / dt) + lead
    return edges, np.union1d(edges.clip(0, grid[-1]), grid)


def build_clock(settings: Settings, demand_times: list[float]) -> Clock:
    grid = np.arange(settings.steps + 1)
    # A run that can be resumed needs an edge wherever the demand may be replaced.
    forced = grid if settings.resumable else grid[[0, -1]]
    edges, cuts = demand_cuts(demand_times, settings.dt, settings.lead, forced)
    period = np.searchsorted(edges, cuts[:-1], side="right") - 1
    edge = np.searchsorted(cuts, grid).clip(1)
    block, route_step = blocks(settings)
    return Clock(
        period=np.where(period < 0, len(edges) - 1, period).astype(np.int32),
        span=np.diff(cuts) * settings.dt,
        cut=cuts,
        span_step=cuts[:-1].astype(np.int32),
        edge=edge.astype(np.int32),
        edge_lag=(cuts[edge] - grid) / (cuts[edge] - cuts[edge - 1]),
        block=block,
        route_step=route_step,
        update=np.unique(route_step, return_inverse=True)[1].astype(np.int32),
    )


def blocks(settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Block edges and route steps. Long route intervals are cut, to bound the replay's memory."""
    steps = settings.steps - settings.lead
    every = min(max(settings.interval / settings.dt, 1), steps)
    updates = np.ceil(_snap(np.arange(math.ceil(steps / every)) * every)).astype(int)
    longest = steps if settings.whole_intervals else math.ceil(2 * math.sqrt(steps))
    starts = [
        (start, update)
        for update, end in pairwise([*(updates + settings.lead), settings.steps])
        for start in range(update, end, longest)
    ]
    first, route_step = zip(*starts, strict=True)
    return np.array([*first, settings.steps], np.int32), np.array(route_step, np.int32)


def count_knots(settings: Settings) -> int:
    """The rows of the table of given routes: they span the run, and one more follows it."""
    return math.ceil(settings.steps / settings.knot_steps) + 2


def longest_block(settings: Settings) -> int:
    return int(np.diff(blocks(settings)[0]).max())


def period_weights(settings: Settings, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the equal periods that it overlaps and its share in each: (m, steps) twice.

    The steps of the lead repeat the first one after it.
    """
    edges = _snap(np.linspace(0, settings.duration / settings.dt, periods + 1))
    edges[-1] = max(edges[-1], settings.steps - settings.lead)
    step = (np.arange(settings.steps) - settings.lead).clip(0)
    first = np.searchsorted(edges, step, side="right") - 1
    last = np.searchsorted(edges, step + 1) - 1
    index = first + np.arange((last - first).max() + 1)[:, None]
    period = np.minimum(index, last)
    share = np.minimum(edges[period + 1], step + 1) - np.maximum(edges[period], step)
    return period.astype(np.int32), np.where(index <= last, share, 0)


def _snap(steps: np.ndarray) -> np.ndarray:
    return np.where(abs(steps - steps.round()) < _ON_STEP, steps.round(), steps)
