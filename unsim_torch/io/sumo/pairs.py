"""The trips of a demand file, shared among pairs of edges and put into periods."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from unsim_torch._core.errors import some, warn
from unsim_torch.io.sumo.demand import Entry, Place
from unsim_torch.io.sumo.network import Network
from unsim_torch.io.sumo.terminals import END, START, Terminal
from unsim_torch.io.sumo.zones import Zones

Pair = tuple[Terminal, Terminal]
Span = tuple[float, float]

_MOST_DEMANDS = 5_000_000
_MOST_SPANS = 100


def edge_demand(
    source: str, entries: Sequence[Entry], network: Network, zones: Zones, window: Span
) -> dict[Pair, dict[Span, float]]:
    """Vehicles by pair and span, in seconds from the start of `window`, which is on SUMO's clock.

    Warns of trips that are left out.
    """
    volumes = _timed(source, entries, window)
    first = {(entry.origin, entry.destination): entry.element for entry in reversed(entries)}
    choices = {}
    for places, element in first.items():
        for place, side in zip(places, (START, END), strict=True):
            if (place, side) not in choices:
                choices[place, side] = zones.choices(place, side, element)
    size = sum(
        len(choices[o, START]) * len(choices[d, END]) * len(volumes[o, d]) for o, d in volumes
    )
    if size > _MOST_DEMANDS:
        raise ValueError(
            f"{source} gives {size:,} demands (pairs of edges times periods), and the limit is "
            f"{_MOST_DEMANDS:,}. Give each zone fewer sources and sinks, or use fewer periods."
        )
    reach = _Reach(network)
    demand: dict[Pair, dict[Span, float]] = defaultdict(lambda: defaultdict(float))
    lost = {}
    for (origin, destination), spans in volumes.items():
        weights = {
            (Terminal(*a, START), Terminal(*b, END)): source_weight * sink_weight
            for a, source_weight in choices[origin, START].items()
            for b, sink_weight in choices[destination, END].items()
            if reach.joins(a.edge, b.edge)
        }
        if not weights:
            lost[origin.edge or origin.zone, destination.edge or destination.zone] = spans
        total = sum(weights.values())
        for pair, weight in weights.items():
            for span, volume in spans.items():
                demand[pair][span] += volume * weight / total
    if lost:
        trips = sum(sum(spans.values()) for spans in lost.values())
        warn(
            f"{source}: left out {len(lost):,} pairs with {trips:,.0f} trips, since no path of car "
            f"lanes joins {some(lost)}. Check the connections, and the lanes' permissions."
        )
    return demand


def _timed(
    source: str, entries: Sequence[Entry], window: Span
) -> dict[tuple[Place, Place], dict[Span, float]]:
    """Flows keep their times, unless those are too many. Single vehicles are put into bins."""
    start, duration = window[0], window[1] - window[0]
    inside = [entry for entry in entries if _overlaps(entry, window)]
    if entries and not inside:
        raise ValueError(
            f"{source} has no departure in the simulated {start:g}-{window[1]:g} s. The first is "
            f"at {min(entry.begin for entry in entries):g} s. Pass that as start_time."
        )
    times = {time for e in inside if e.begin < e.end for time in (e.begin, e.end)}
    width = 300.0 if duration <= 7200 else 900.0 * math.ceil(duration / 900 / _MOST_SPANS)
    volumes: dict[tuple[Place, Place], dict[Span, float]] = defaultdict(lambda: defaultdict(float))
    for entry in inside:
        spans = volumes[entry.origin, entry.destination]
        begin, end = max(entry.begin - start, 0.0), min(entry.end - start, duration)
        if entry.begin == entry.end:
            spans[next(_bins(begin, end, width, duration))] += entry.volume
            continue
        rate = entry.volume / (entry.end - entry.begin)
        for a, b in (
            _bins(begin, end, width, duration) if len(times) > _MOST_SPANS else [(begin, end)]
        ):
            spans[a, b] += rate * (min(b, end) - max(a, begin))
    total = sum(entry.volume for entry in entries)
    outside = total - sum(sum(spans.values()) for spans in volumes.values())
    if outside > 1e-9 * total:
        warn(
            f"{source}: left out {outside:,.0f} of {total:,.0f} trips, which depart outside the "
            f"simulated {start:g}-{window[1]:g} s."
        )
    return volumes


def _overlaps(entry: Entry, window: Span) -> bool:
    return entry.begin < window[1] and (entry.end > window[0] or entry.begin == window[0])


def _bins(begin: float, end: float, width: float, duration: float) -> Iterator[Span]:
    first = int(begin // width)
    for index in range(first, max(math.ceil(end / width), first + 1)):
        yield index * width, min((index + 1) * width, duration)


class _Reach:
    """Which edges a car can get to from which."""

    def __init__(self, network: Network) -> None:
        self._index = index = {edge: number for number, edge in enumerate(network.edges)}
        turns = [(index[a], index[b]) for a, onward in network.onward.items() for b in onward]
        tails, heads = np.array(turns, dtype=np.int32).reshape(-1, 2).T
        self._graph = csr_array((np.ones(len(turns)), (tails, heads)), shape=(len(index),) * 2)
        self._seen: dict[str, np.ndarray] = {}

    def joins(self, first: str, last: str) -> bool:
        if first not in self._seen:
            found = breadth_first_order(self._graph, self._index[first], return_predecessors=False)
            self._seen[first] = np.zeros(len(self._index), dtype=bool)
            self._seen[first][found] = True
        return bool(self._seen[first][self._index[last]])
