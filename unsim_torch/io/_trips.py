"""Putting a table of trips into a scenario: time profiles, zones, and trips that cannot be made."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unsim_torch._core.errors import number, some, warn
from unsim_torch._core.records import DemandLayout, Period
from unsim_torch._core.turn_graph import turn_graph
from unsim_torch.scenario import Scenario

# (start, end, weight) of each period, or weights alone for equal parts of the default period.
Profile = Sequence[tuple[float, float, float]] | Sequence[float]
Pair = tuple[str, str | None]

_MOST_DEMANDS = 5_000_000


class Trips(NamedTuple):
    """`volume` vehicles between two zones, shared among `periods` of (start, end, share)."""

    origin: str
    destination: str | None
    volume: float
    periods: Sequence[Period]


def layout_of(scenario: Scenario) -> DemandLayout | None:
    return scenario._layout


def remember(scenario: Scenario, layout: DemandLayout) -> None:
    scenario._layout = layout


def periods_of(profile: Profile | None, duration: float) -> list[Period]:
    """(start, end, share) of each period over which a static table departs."""
    span = min(3600.0, duration / 2)
    try:
        table = np.array([1.0] if profile is None else profile, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim == 1:
        edges = np.linspace(0, span, len(table) + 1)
        table = np.column_stack([edges[:-1], edges[1:], table])
    if not (
        table.shape[1:] == (3,)
        and np.isfinite(table).all()
        and (table >= 0).all()
        and (table[:, 0] < table[:, 1]).all()
        and table[:, 2].sum() > 0
    ):
        raise ValueError(
            "profile must list weights, or (start, end, weight) with 0 <= start < end in seconds. "
            f"No weight may be negative, and one must be positive. Got {profile!r}."
        )
    table[:, 2] /= table[:, 2].sum()
    return [(start, end, share) for start, end, share in table.tolist()]


def add_trips(
    scenario: Scenario,
    source: str,
    trips: Sequence[Trips],
    zones: Mapping[str, Sequence[str]] | None = None,
    scale: float = 1.0,
) -> None:
    """Add trips, split evenly among the connected pairs of their zones' nodes.

    Without `zones` each zone is the node of that name. Warns of trips that are left out.
    """
    scale = number("demand_scale", scale, least=0)
    if zones is None:
        zones = {node: [node] for node in scenario.nodes}
    _check_size(source, trips, zones)
    pairs = _node_pairs(scenario, {(trip.origin, trip.destination) for trip in trips}, zones)
    lost: defaultdict[Pair, float] = defaultdict(float)
    total = late = 0.0
    for origin, destination, volume, periods in trips:
        volume *= scale
        total += volume
        served = pairs[origin, destination]
        if not served:
            lost[origin, destination] += volume
            continue
        for start, end, share in periods:
            if end > scenario.duration:
                late += volume * share * min(1, (end - scenario.duration) / (end - start))
            for pair in served:
                scenario.add_demand(*pair, start, end, volume=volume * share / len(served))
    within = {pair: volume for pair, volume in lost.items() if volume and pair[0] == pair[1]}
    cut_off = {pair: volume for pair, volume in lost.items() if pair[0] != pair[1]}
    if within:
        warn(
            f"{source}: left out {_share(sum(within.values()), total)} that are intrazonal and "
            f"use no link, in zones {some(origin for origin, _ in within)}."
        )
    if cut_off:
        warn(
            f"{source}: left out {_share(sum(cut_off.values()), total)} that are unreachable. No "
            f"path joins {some(cut_off)}. Check link directions, closed links and banned turns."
        )
    if late:
        warn(
            f"{source}: {_share(late, total)} depart after the duration of "
            f"{scenario.duration:g} s and will not be simulated. Raise the duration."
        )


def _share(part: float, total: float) -> str:
    def amount(value: float) -> str:
        return f"{value:,.1f}".removesuffix(".0") if value >= 1 else f"{value:.2g}"

    return f"{amount(part)} of {amount(total)} trips ({part / (total or 1):.1%})"


def _check_size(source: str, trips: Sequence[Trips], zones: Mapping[str, Sequence[str]]) -> None:
    sizes = Counter({zone: len(nodes) for zone, nodes in zones.items()})
    count = sum(
        sizes[trip.origin] * (sizes[trip.destination or ""] or 1) * len(trip.periods)
        for trip in trips
    )
    if count > _MOST_DEMANDS:
        raise ValueError(
            f"{source} gives {count:,} demands (node pairs times periods), and the limit is "
            f"{_MOST_DEMANDS:,}. Use fewer periods or zones, or one centroid for each zone."
        )


def _node_pairs(
    scenario: Scenario, pairs: Iterable[Pair], zones: Mapping[str, Sequence[str]]
) -> dict[Pair, list[Pair]]:
    """For each pair of zones, the pairs of their nodes that a path joins."""
    graph = turn_graph(scenario, scenario.nodes)
    index = {node: position for position, node in enumerate(scenario.nodes)}
    reached: dict[str, np.ndarray] = {}

    def joined(origin: str, destination: str) -> bool:
        if origin not in reached:
            reached[origin] = np.zeros(len(index), dtype=bool)
            reached[origin][graph.reached(graph.links + index[origin])] = True
        return origin != destination and reached[origin][index[destination]]

    result: dict[Pair, list[Pair]] = {}
    for origin, destination in pairs:
        if destination is None:
            result[origin, None] = [(node, None) for node in zones[origin]]
        else:
            ends = zones[destination] if origin != destination else ()
            result[origin, destination] = [
                (a, b) for a in zones[origin] for b in ends if joined(a, b)
            ]
    return result
