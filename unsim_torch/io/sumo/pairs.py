"""The trips of a demand file, put on routes between pairs of edges and into periods."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from unsim_torch._core.errors import some, warn
from unsim_torch.io.sumo._journeys import Journey, Key, Planner, key_of
from unsim_torch.io.sumo.demand import Entry
from unsim_torch.io.sumo.network import Network
from unsim_torch.io.sumo.terminals import Terminal
from unsim_torch.io.sumo.zones import Zones

Pair = tuple[Terminal, Terminal]
Span = tuple[float, float]

_MOST_DEMANDS = 5_000_000
_MOST_SPANS = 100


class _Stream(NamedTuple):
    """Entries with the same routes and types: the first entry, volumes by span, and journeys."""

    entry: Entry
    volumes: dict[Span, float]
    journeys: list[Journey]


def edge_demand(
    source: str, entries: Sequence[Entry], network: Network, zones: Zones, window: Span
) -> dict[Pair, dict[Span, float]]:
    """Cars by pair and span, in seconds from the start of `window`, which is on SUMO's clock."""
    demand: dict[Pair, dict[Span, float]] = defaultdict(lambda: defaultdict(float))
    for stream in routed_demand(source, entries, Planner(network, zones), window):
        for journey in stream.journeys:
            for span, volume in stream.volumes.items():
                demand[journey.origin, journey.destination][span] += volume * journey.share
    return demand


def routed_demand(
    source: str, entries: Sequence[Entry], planner: Planner, window: Span
) -> list[_Stream]:
    """The trips within `window`, with spans from its start. Warns of trips that are left out."""
    volumes, first = _timed(source, entries, window)
    size = sum(planner.most_routes(first[key]) * len(spans) for key, spans in volumes.items())
    if size > _MOST_DEMANDS:
        raise ValueError(
            f"{source} gives {size:,} demands (routes times periods), and the limit is "
            f"{_MOST_DEMANDS:,}. Give each zone fewer sources and sinks, or use fewer periods."
        )
    streams = []
    lost: dict[tuple[str, str], float] = defaultdict(float)
    for key, entry in first.items():
        journeys, stranded = planner.journeys(entry)
        streams.append(_Stream(entry, volumes[key], journeys))
        if stranded:
            ends = (place.edge or place.zone for place in (entry.origin, entry.destination))
            lost[next(ends), next(ends)] += stranded * sum(volumes[key].values())
    if lost:
        warn(
            f"{source}: left out {len(lost):,} pairs with {sum(lost.values()):,.0f} trips, since "
            f"no path of lanes that they may use joins {some(lost)}. Check the connections, and "
            "the lanes' permissions."
        )
    return streams


def _timed(
    source: str, entries: Sequence[Entry], window: Span
) -> tuple[dict[Key, dict[Span, float]], dict[Key, Entry]]:
    """The volumes by span of each group of entries with one `key_of`, and its first entry.

    Flows keep their times, unless there are too many distinct times. Single vehicles are binned.
    """
    start, duration = window[0], window[1] - window[0]
    inside = [entry for entry in entries if _overlaps(entry, window)]
    if entries and not inside:
        raise ValueError(
            f"{source} has no departure in the simulated {start:g}-{window[1]:g} s. The first is "
            f"at {min(entry.begin for entry in entries):g} s. Pass that as start_time."
        )
    times = {time for e in inside if e.begin < e.end for time in (e.begin, e.end)}
    width = 300.0 if duration <= 7200 else 900.0 * math.ceil(duration / 900 / _MOST_SPANS)
    volumes: dict[Key, dict[Span, float]] = defaultdict(lambda: defaultdict(float))
    first: dict[Key, Entry] = {}
    for entry in inside:
        first.setdefault(key := key_of(entry), entry)
        spans = volumes[key]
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
    return volumes, first


def _overlaps(entry: Entry, window: Span) -> bool:
    return entry.begin < window[1] and (entry.end > window[0] or entry.begin == window[0])


def _bins(begin: float, end: float, width: float, duration: float) -> Iterator[Span]:
    first = int(begin // width)
    for index in range(first, max(math.ceil(end / width), first + 1)):
        yield index * width, min((index + 1) * width, duration)
