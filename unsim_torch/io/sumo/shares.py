"""New demand, shared out in whole vehicles among the flows and trips that it was read from."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unsim_torch.io._parse.xml import Element
from unsim_torch.io._trips import layout_of
from unsim_torch.io.sumo.demand import ZONES, Entry, Place
from unsim_torch.io.sumo.terminals import END, START, terminal_edges
from unsim_torch.scenario import Scenario


class Piece(NamedTuple):
    """A flow to write, or with `single` one of the file's own vehicles. Times are SUMO's."""

    entry: Entry | None
    edges: tuple[str, str]
    begin: float
    end: float
    volume: float
    single: bool = False


def share_out(
    scenario: Scenario, demand: np.ndarray, entries: Sequence[Entry], start: float
) -> tuple[list[Piece], list[Element]]:
    """The pieces that make up `demand`, and the elements that were not simulated."""
    first, last = _Ends(scenario, START), _Ends(scenario, END)
    times = start + np.array(scenario.demand_times)
    rows = {pair: row for row, pair in enumerate(scenario.od_pairs)}
    claims: dict[int, list[tuple[Entry, float]]] = defaultdict(list)
    untouched = []
    for entry in entries:
        pairs = itertools.product(first.nodes(entry.origin), last.nodes(entry.destination))
        served = [rows[pair] for pair in pairs if pair in rows]
        inside = entry.begin < times[-1] and (entry.end > times[0] or entry.begin == times[0])
        if served and (inside or not (entry.origin.edge and entry.destination.edge)):
            for row in served:
                claims[row].append((entry, 1 / len(served)))
        elif entry.origin.edge and entry.destination.edge:
            kept = {k: v for k, v in entry.element.attributes.items() if k not in ZONES}
            untouched.append(replace(entry.element, attributes=kept))
    pieces: list[Piece] = []
    for row, (origin, destination) in enumerate(scenario.od_pairs):
        edges = first.edge(origin), last.edge(destination)
        pieces += _pair(edges, claims[row], times, demand[row] * np.diff(times))
    counts = rounded([piece.volume for piece in pieces])
    pieces = [piece._replace(volume=count) for piece, count in zip(pieces, counts, strict=True)]
    return list(_without_empty(pieces)), untouched


def rounded(volumes: Sequence[float]) -> list[int]:
    """Whole numbers, such that every run of neighbours keeps its sum to within one."""
    whole = np.round(volumes)
    exact = np.isclose(volumes, whole, rtol=1e-6, atol=0)  # whole but for float32's rounding
    below = np.where(exact, whole, np.floor(volumes))
    carried = np.floor(np.cumsum([0.5, *np.where(exact, 0, volumes - below)]))
    return (below + np.diff(carried)).astype(int).tolist()


def _pair(
    edges: tuple[str, str], claims: list[tuple[Entry, float]], times: np.ndarray, wanted: np.ndarray
) -> list[Piece]:
    """One pair's pieces. A period's vehicles go to its entries in proportion to their own."""
    periods: dict[int, list[Piece]] = defaultdict(list)
    pieces: list[Piece] = []
    cuts = [-math.inf, *times.tolist(), math.inf]
    for entry, share in claims:
        first = int(np.searchsorted(times, entry.begin, side="right"))
        for cut in range(first, max(int(np.searchsorted(times, entry.end)), first) + 1):
            begin, end = max(entry.begin, cuts[cut]), min(entry.end, cuts[cut + 1])
            part = (end - begin) / (entry.end - entry.begin) if entry.end > entry.begin else 1.0
            single = entry.element.tag in ("trip", "vehicle")
            piece = Piece(entry, edges, begin, end, entry.volume * share * part, single)
            (periods[cut - 1] if 0 < cut < len(times) else pieces).append(piece)
    for period, volume in enumerate(wanted.tolist()):
        own = periods[period]
        prior = sum(piece.volume for piece in own)
        scaled = [volume * (piece.volume / prior if prior else 1 / len(own)) for piece in own]
        kept = [min(v, 1.0) if piece.single else v for piece, v in zip(own, scaled, strict=True)]
        pieces += [piece._replace(volume=v) for piece, v in zip(own, kept, strict=True)]
        if (more := volume - sum(kept)) > 1e-6 * volume or not claims:
            model = own[0].entry if own else claims[0][0] if claims else None
            pieces.append(Piece(model, edges, cuts[period + 1], cuts[period + 2], more))
    return _merged(pieces)


def _merged(pieces: list[Piece]) -> list[Piece]:
    """By time, with the pieces of one flow joined where its rate does not change."""
    merged: list[Piece] = []
    latest: dict[int, int] = {}
    for piece in sorted(pieces, key=lambda piece: piece.begin):
        index = latest.get(id(piece.entry))
        before = None if index is None else merged[index]
        if index is not None and before is not None and _continues(before, piece):
            merged[index] = before._replace(end=piece.end, volume=before.volume + piece.volume)
        else:
            latest[id(piece.entry)] = len(merged)
            merged.append(piece)
    return merged


def _continues(before: Piece, after: Piece) -> bool:
    if not before.begin < before.end == after.begin < after.end:
        return False
    rates = (piece.volume / (piece.end - piece.begin) for piece in (before, after))
    return math.isclose(*rates, rel_tol=1e-6)


def _without_empty(pieces: list[Piece]) -> Iterator[Piece]:
    """A flow with no vehicle left stays once, so that the file still declares its pair."""
    present = {id(piece.entry) for piece in pieces if piece.volume}
    for piece in pieces:
        is_flow = piece.entry is not None and piece.entry.element.tag == "flow"
        if piece.volume or (is_flow and id(piece.entry) not in present):
            present.add(id(piece.entry))
            yield piece


class _Ends:
    """A scenario's origins or destinations, by edge and by zone."""

    def __init__(self, scenario: Scenario, side: str) -> None:
        layout = layout_of(scenario)
        self._side = side
        self._edges = terminal_edges(scenario, side)
        self._zones = {} if layout is None else layout.zones
        self._nodes = defaultdict(list)
        for node, edge in self._edges.items():
            self._nodes[edge].append(node)

    def edge(self, node: str | None) -> str:
        if node not in self._edges:
            raise ValueError(
                f"Trips that {self._side} at node {node!r} have no one edge to {self._side} on, "
                "and SUMO needs one. Use a scenario from read_sumo."
            )
        return self._edges[node]

    def nodes(self, place: Place) -> list[str]:
        members = self._zones.get(place.zone, [])
        if not place.edge:
            return [node for node in members if node in self._edges]
        nodes = self._nodes[place.edge]
        return [node for node in nodes if node in members] or nodes
