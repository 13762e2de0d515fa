"""The link measures for a simulation's tables and report, computed in one pass.

Each of `Result`'s measures works through every link and step again, which takes minutes for a city.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch

from unsim_torch.measures._edie import Use, on_links
from unsim_torch.measures._waves import Road
from unsim_torch.plot._axes import array
from unsim_torch.result import Result

_BLOCK = 250_000  # Tables of this many links times steps stay in the processor's cache.
_NETWORK_INTERVALS = 40


class LinkStates(NamedTuple):
    """The values of `Result`'s measures of these names, in SI units.

    Attributes:
        flow: (links, intervals), like `density`, `speed` and `travel_time`.
        mean_speed: (links,) over the whole run, like `delay` and `distance`.
        network_density: The macroscopic diagram, with `network_flow`, on intervals of its own.
    """

    flow: np.ndarray
    density: np.ndarray
    speed: np.ndarray
    travel_time: np.ndarray
    mean_speed: np.ndarray
    delay: np.ndarray
    distance: np.ndarray
    network_density: np.ndarray
    network_flow: np.ndarray


def link_states(result: Result, edges: Sequence[float]) -> LinkStates:
    """Measure every link, on the intervals between `edges` (s)."""
    road, dt = result._road(), result.dt
    short = max(result.scenario.duration / _NETWORK_INTERVALS, dt)
    clocks = [result._edges(interval) for interval in (edges, None, short)]
    with one_thread():
        rows, whole, network = _uses(road, clocks)
    seconds, _, network_seconds = (array(clock.diff()) * dt for clock in clocks)
    free_time, free_speed = array(rows.free_time) * dt, array(rows.free_speed)
    length = array(result._length)[:, None]
    crossings = [array(use.distance / use.free_time) for use in (rows, whole, network)]
    share, longest = array(rows.relative_speed), np.maximum(free_time, result._steps * dt)
    total_length = length.sum() or np.inf
    delay = array(whole.time - whole.distance)[:, 0].clip(0) * dt
    # Lane groups of one link may differ in their crossing times.
    if (groups := result._by_group()) is not result:
        with one_thread():
            (use,) = _uses(groups._road(), clocks[1:2])
        lost = array(use.time - use.distance)[:, 0].clip(0) * dt
        delay = np.bincount(result._plan.lanes.link, lost)
    return LinkStates(
        flow=crossings[0] / seconds,
        density=array(rows.time) * dt / (seconds * free_time * free_speed),
        speed=share * free_speed,
        travel_time=free_time / np.maximum(share, free_time / longest),
        mean_speed=array(whole.relative_speed * whole.free_speed)[:, 0],
        delay=delay,
        distance=(crossings[1] * length)[:, 0],
        network_density=array(network.time).sum(0) * dt / network_seconds / total_length,
        network_flow=(crossings[2] * length).sum(0) / network_seconds / total_length,
    )


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread. On a busy machine, threads wait far longer than a block takes."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _uses(road: Road, clocks: Sequence[torch.Tensor]) -> list[Use]:
    """Each link's `Use` on the intervals of each of `clocks`. Unused links are skipped."""
    edges = torch.cat(list(clocks))
    time = edges.new_zeros(len(road.cum_in), len(edges) - 1)
    free = (x[:, None].to(time).expand_as(time).clone() for x in (road.free_time, road.free_speed))
    tables = Use(time, torch.zeros_like(time), torch.zeros_like(time, dtype=torch.bool), *free)
    used = road.cum_in[:, -1].nonzero()[:, 0]
    for rows in used.split(max(_BLOCK // road.cum_in.shape[-1], 1)) if len(used) else ():
        part = road.only(rows)
        found = on_links(part, part.grid()[0], edges)
        for table, values in zip(tables, found, strict=True):
            table[rows] = values.to(table)
    # The interval from one clock's last edge to the next one's first is dropped.
    ends = np.cumsum([len(clock) for clock in clocks]).tolist()
    spans = (slice(end - len(clock), end - 1) for clock, end in zip(clocks, ends, strict=True))
    return [Use(*(table[:, span] for table in tables)) for span in spans]
