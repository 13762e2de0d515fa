"""Finding the detectors of a corridor that are dead, stuck or implausible."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from unsim_torch._core.errors import unknown, warn
from unsim_torch._corridor.balance import SUSPECT, gaps
from unsim_torch._corridor.grid import interval_of, on_grid
from unsim_torch._corridor.layout import Layout, find_layout, with_readings
from unsim_torch.observations import Detectors, Observations
from unsim_torch.scenario import Scenario

_MOST_PER_LANE = 1.0  # veh/s
_FASTEST = 60.0  # m/s
# A value is stuck once it has lasted this many intervals, and this many seconds.
_STUCK_AFTER = {"count": (12, 3600), "speed": (24, 7200)}
_FEW = 3  # A quiet ramp can repeat a count this low by chance.
_AGREE, _DISAGREE = 0.6, 0.25  # correlations between two detectors' speeds
_QUEUES = 3.0  # Speeds that vary by less than this (m/s) show no queues, and need not agree.


def screen(scenario: Scenario, data: Detectors, trust: Collection[str]) -> Detectors:
    """Remove faulty detectors and readings from `data`. `faults` and a warning list them."""
    for name in set(trust) - data.links.keys():
        raise unknown("detector", name, data.links)
    alive = with_readings(data.counts) | with_readings(data.speeds)
    for name in [name for name in data.links if name not in alive]:
        data = without(data, name, "is dead: it has no readings")
    data = _without_bad_readings(scenario, data, trust)
    for test in (_odd_speeds, _odd_counts):
        # A faulty detector casts doubt on its neighbours, so each round removes only the worst.
        while suspects := [
            x for x in test(scenario, data, find_layout(scenario, data)) if x[1] not in trust
        ]:
            data = without(data, *max(suspects)[1:])
    by_fault: dict[str, list[str]] = {}
    for name, fault in data.faults:
        by_fault.setdefault(fault, []).append(repr(name))
    if by_fault:
        listed = " ".join(
            f"{'Each of' if names[1:] else 'Detector'} {', '.join(names)} {fault}."
            for fault, names in by_fault.items()
        )
        warn(f"Some readings are left out. {listed} To keep some, pass trust with their ids.")
    return data


def without(data: Detectors, name: str, fault: str) -> Detectors:
    """`data` less one detector, which is entered in `faults`."""
    counts, speeds = (
        x.select(detectors=set(x.detectors or ()) - {name}) for x in (data.counts, data.speeds)
    )
    links, kinds = ({k: x[k] for k in x if k != name} for x in (data.links, data.kinds))
    return Detectors(counts, speeds, links, kinds, data.start_time, (*data.faults, (name, fault)))


def _grids(scenario: Scenario, data: Detectors, names: list[str]) -> tuple[np.ndarray, ...]:
    """Counts and speeds, (days, detectors, intervals) each."""
    interval = interval_of(data.counts, list(data.links), scenario.duration)
    size = round(scenario.duration / interval)
    return tuple(on_grid(x, names, interval, size) for x in (data.counts, data.speeds))


def _without_bad_readings(scenario: Scenario, data: Detectors, trust: Collection[str]) -> Detectors:
    """Turn stuck and impossible readings into gaps, and drop detectors that have mostly those."""
    names, main = list(data.links), find_layout(scenario, data).detectors
    interval = interval_of(data.counts, names, scenario.duration)
    counts, speeds = _grids(scenario, data, names)
    on_main = np.isin(names, main)[:, None]
    links = [scenario.link(link) for link in data.links.values()]
    # A network may leave its lanes at 1, and give the capacity of the whole road.
    most = np.array([[max(_MOST_PER_LANE * x.lanes, 1.5 * x.capacity)] for x in links]) * interval
    silent = ~(counts > 0).any(-1, keepdims=True) & (counts == 0)
    tests = {
        "is dead: it counts nothing": silent & ~silent[:, on_main[:, 0]].all(1, keepdims=True),
        "is stuck at one count": _stuck(counts, "count", interval, on_main)
        & (on_main | (counts > _FEW)),
        "is stuck at one speed": _stuck(speeds, "speed", interval, on_main),
        "counts more than its lanes can carry": counts > most + 3 * np.sqrt(most),
        "reads impossible speeds": speeds > _FASTEST,
    }
    bad, read = np.zeros(counts.shape, dtype=bool), np.isfinite(counts) | np.isfinite(speeds)
    for fault, found in tests.items():
        found = found & ~bad & ~np.isin(names, list(trust))[:, None]
        bad |= found
        for k in np.flatnonzero(found.any((0, 2))):
            if names[k] not in data.links:
                continue
            if bad[:, k].sum() > read[:, k].sum() / 2:
                data = without(data, names[k], fault)
            else:
                part = f"{fault} in {found[:, k].sum():,} of its {read[:, k].sum():,} intervals"
                data = replace(data, faults=(*data.faults, (names[k], f"{part}, now gaps")))

    def blanked(x: Observations) -> Observations:
        place = {name: k for k, name in enumerate(names)}
        cells = [place[name] for name in x.detectors or ()], np.rint(x.start / interval).astype(int)
        return replace(x, values=np.where(bad[:, cells[0], cells[1]], np.nan, x.values))

    return replace(data, counts=blanked(data.counts), speeds=blanked(data.speeds))


def _stuck(grid: np.ndarray, kind: str, interval: float, on_main: np.ndarray) -> np.ndarray:
    """Mark readings that repeat for long, unless most main-line detectors repeat then too."""
    intervals, seconds = _STUCK_AFTER[kind]
    run = (np.diff(grid, prepend=np.nan) != 0).cumsum()
    length = np.bincount(run)[run].reshape(grid.shape)
    stuck = length >= max(intervals, min(seconds / interval, grid.shape[-1]))
    repeating, reading = ((x & on_main).sum(1, keepdims=True) for x in (stuck, np.isfinite(grid)))
    return stuck & (2 * repeating <= reading)


def _odd_speeds(
    scenario: Scenario, data: Detectors, layout: Layout
) -> Iterator[tuple[float, str, str]]:
    """Yield (severity, detector, fault) where speeds miss queues that both neighbours show."""
    names = [name for name in layout.detectors if name in with_readings(data.speeds)]
    speeds = _grids(scenario, data, names)[1]
    for k in range(1, len(names) - 1):
        three = speeds[:, k - 1 : k + 2].swapaxes(0, 1).reshape(3, -1)
        three = three[:, np.isfinite(three).all(0)]
        if three.shape[1] < _STUCK_AFTER["speed"][0]:
            continue
        if (three.std(1) > [_QUEUES, 0, _QUEUES]).all():
            (_, before, across), (_, _, after), _ = np.corrcoef(three)
            if across > _AGREE and max(before, after) < min(_AGREE, across - _DISAGREE):
                neighbours = f"{names[k - 1]!r} and {names[k + 1]!r}"
                fault = f"has speeds that follow neither of {neighbours}, which agree"
                yield across - max(before, after), names[k], fault


def _odd_counts(
    scenario: Scenario, data: Detectors, layout: Layout
) -> Iterator[tuple[float, str, str]]:
    """Yield (severity, detector, fault) where one gap's surplus is the next gap's deficit."""
    if not layout.ramps:  # Where the ramps are unknown, they could explain any count.
        return
    counts = (_grids(scenario, data, names)[0] for names in (layout.detectors, layout.counted))
    for before, after in itertools.pairwise(gaps(layout, *counts)):
        least, left = min(abs(before.share), abs(after.share)), abs(before.share + after.share)
        # The threshold rises for each gap whose imbalance an uncounted ramp could explain.
        bar = SUSPECT * (1, 2, np.inf)[before.is_explained + after.is_explained]
        if least > bar and left < least:
            more = "more" if before.share > 0 else "fewer"
            fault = f"counts clearly {more} vehicles than the detectors either side imply"
            yield least - left, layout.detectors[before.downstream], fault
