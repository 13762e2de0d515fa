"""New demand, shared out in whole vehicles among the flows and trips that it was read from."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo._claims import Claim, Claims, is_whole
from unsim_torch.io.sumo._rounding import whole_vehicles
from unsim_torch.io.sumo.demand import Entry
from unsim_torch.io.sumo.vehicles import Fleet
from unsim_torch.scenario import Scenario

_GOLDEN = (5**0.5 - 1) / 2  # The multiples of this number, modulo 1, spread evenly.
_CROWD = 10  # Up to this many small flows may begin at the same time.
_FEW = 30  # A flow with fewer vehicles is small, so its first departure matters.
_MOST_ADDED = 5_000_000


class Piece(NamedTuple):
    """A flow to write, or with `single` one vehicle. Times are SUMO's.

    Attributes:
        claim: Which of the entry's vehicles these are, and their route.
        added: Whether the vehicles are copies, beyond those that the entry has.
        intact: Whether the piece is the whole entry, with its own departures.
    """

    entry: Entry | None
    edges: tuple[str, str]
    begin: float
    end: float
    volume: float
    single: bool = False
    claim: Claim = Claim(None, 1.0)
    added: bool = False
    intact: bool = False


def share_out(
    scenario: Scenario,
    demand: np.ndarray,
    entries: Sequence[Entry],
    start: float,
    fleet: Fleet | None = None,
    by_route: bool = False,
) -> tuple[list[Piece], list[Element]]:
    """The pieces that make up `demand`, and the elements that were not simulated.

    `demand` is in veh/s, by period and by OD pair or, with `by_route`, by route.
    """
    claims = Claims(scenario, fleet or Fleet())
    times = start + np.array(scenario.demand_times)
    parts, untouched = [], []
    for entry in entries:
        inside = entry.begin < times[-1] and (entry.end > times[0] or entry.begin == times[0])
        zoned = not (entry.origin.edge and entry.destination.edge)
        if (inside or zoned) and (own := claims.of(entry)):
            parts.append((entry, own, list(_cut(entry, own, claims, times))))
        else:
            untouched.append(entry.element)
    prior = np.zeros((len(claims.routes), len(times) - 1))
    for period, piece in (item for _, _, cut in parts for item in cut):
        if period is not None:
            prior[piece.claim.row, period] += piece.volume
    wanted = (demand if by_route else _by_route(scenario, demand)) * np.diff(times)
    _keep_timing(wanted, scenario.route_matrix() * np.diff(times), prior)
    # Scheduled vehicles keep the file's timetable, whatever the demand says.
    timetabled = np.array([route.scheduled for route in claims.routes], dtype=bool) & prior.any(1)
    wanted[timetabled] = prior[timetabled]
    same = np.isclose(wanted, prior, rtol=1e-5, atol=0)
    wanted[same] = prior[same]

    pieces, outside = [], []
    cells: dict[int, dict[int, list[Piece]]] = defaultdict(lambda: defaultdict(list))
    for entry, own, cut in parts:
        unchanged = all(k is None or same[piece.claim.row, k] for k, piece in cut)
        if intact := unchanged and _can_stay(entry, own, by_route, claims):
            claim = own[0] if len(own) == 1 else Claim(own[0].row, 1.0)
            whole = cut[0][1]._replace(begin=entry.begin, end=entry.end, volume=entry.volume)
            pieces.append(whole._replace(claim=claim, intact=True))
        elif intact := entry.scheduled and bool(entry.origin.edge and entry.destination.edge):
            untouched.append(entry.element)  # Cutting it into periods would shift its timetable.
        for period, piece in cut:
            if period is None or piece.claim.row is None:
                outside += [] if intact else [piece]
            else:
                cells[piece.claim.row][period].append(piece._replace(intact=intact))
                wanted[piece.claim.row, period] -= piece.volume * intact
    pairs = [route[:2] for route in claims.routes]
    counts = whole_vehicles(wanted.clip(0), [route.links for route in claims.routes], pairs)
    shared = list(_filled(counts, cells, claims, times.tolist()))
    for piece, count in zip(outside, rounded([piece.volume for piece in outside]), strict=True):
        single = [piece._replace(volume=1, added=k > 0) for k in range(count * piece.single)]
        shared += single if piece.single else [piece._replace(volume=count)]
    return pieces + _staggered(_merged(list(_without_empty(shared)))), untouched


def rounded(volumes: Sequence[float]) -> list[int]:
    """Whole numbers, such that every run of neighbours keeps its sum to within one."""
    whole = np.round(volumes)
    exact = np.isclose(volumes, whole, rtol=1e-6, atol=0)  # whole but for float32's rounding
    below = np.where(exact, whole, np.floor(volumes))
    carried = np.floor(np.cumsum([0.5, *np.where(exact, 0, volumes - below)]))
    return (below + np.diff(carried)).astype(int).tolist()


def _by_route(scenario: Scenario, demand: np.ndarray) -> np.ndarray:
    """Demand by route: each pair's unscheduled demand, split as the scenario splits it."""
    routes, prior = scenario.routes, scenario.route_matrix()
    pair = np.array([scenario.od_index(*route[:2]) for route in routes], dtype=int)
    free = np.array([not route.scheduled for route in routes], dtype=bool)[:, None]

    def by_pair(values: np.ndarray) -> np.ndarray:
        sums = np.zeros(demand.shape)
        np.add.at(sums, pair, values)
        return sums[pair]

    weights = prior * free
    # A period without trips uses the split of all periods, and a pair without trips an even split.
    for fallback in (weights.sum(1, keepdims=True), free):
        weights = np.where(by_pair(weights) > 0, weights, fallback)
    shares = weights / np.where(by_pair(weights) > 0, by_pair(weights), 1)
    return np.where(free, shares * (demand[pair] - by_pair(prior * ~free)).clip(0), prior)


def _keep_timing(wanted: np.ndarray, read: np.ndarray, actual: np.ndarray) -> None:
    """Give `wanted` the file's own timing, wherever it is only a multiple of `read`.

    All three arrays are vehicles by route and period. The reader spreads a single vehicle over a
    bin, which may span several periods. So `read` can have part of that vehicle in periods where
    the file, `actual`, has none.
    """
    totals = read.sum(1, keepdims=True)
    read = read * actual.sum(1, keepdims=True) / np.where(totals > 0, totals, 1)
    agrees = np.abs(np.cumsum(read - actual, axis=1)) < 1e-6
    for row in np.flatnonzero(~agrees.all(1) & (totals[:, 0] > 0)):
        for span in np.split(np.arange(read.shape[1]), np.flatnonzero(agrees[row, :-1]) + 1):
            if len(span) > 1 and (total := read[row, span].sum()):
                factor = wanted[row, span].sum() / total
                if np.allclose(wanted[row, span], factor * read[row, span], rtol=1e-5, atol=0):
                    wanted[row, span] = factor * actual[row, span]


def _cut(
    entry: Entry, own: list[Claim], claims: Claims, times: np.ndarray
) -> Iterator[tuple[int | None, Piece]]:
    """Cut an entry into pieces by claim and period. Unsimulated pieces have the period `None`."""
    single = entry.element.tag in ("trip", "vehicle")
    first = int(np.searchsorted(times, entry.begin, side="right"))
    last = first if single else max(int(np.searchsorted(times, entry.end)), first)
    for claim in own:
        volume = entry.volume * claim.share
        if claim.row is None:
            yield None, Piece(entry, ("", ""), entry.begin, entry.end, volume, single, claim)
            continue
        for cut in range(first, last + 1):
            begin = entry.begin if cut == first else times.item(cut - 1)
            end = entry.end if cut == last else times.item(cut)
            part = (end - begin) / (entry.end - entry.begin) if entry.end > entry.begin else 1.0
            piece = Piece(entry, claims.ends(claim.row), begin, end, volume * part, single, claim)
            yield cut - 1 if 0 < cut < len(times) else None, piece


def _can_stay(entry: Entry, own: list[Claim], by_route: bool, claims: Claims) -> bool:
    """Whether the entry's element can be written as it is, provided its volume is unchanged."""
    if entry.element.tag == "tazRelation" or entry.scale != 1 or not is_whole(own):
        return False
    between_edges = bool(entry.origin.edge and entry.destination.edge)
    return len(own) == 1 or (between_edges and (entry.scheduled or not by_route))


def _filled(
    counts: np.ndarray, cells: dict[int, dict[int, list[Piece]]], claims: Claims, times: list[float]
) -> Iterator[Piece]:
    """Distribute each route's and period's vehicles among the entries that it was read from."""
    turn = added = 0
    for row, wanted in enumerate(counts):
        periods = cells.get(row, {})
        everyone = [piece for period in periods.values() for piece in period]
        for period in sorted({*periods, *np.flatnonzero(wanted).tolist()}):
            count, begin, end = wanted.item(period), times[period], times[period + 1]
            own = [piece for piece in periods.get(period, ()) if not piece.intact]
            if not (own or count):
                continue
            blank = Piece(None, claims.ends(row), begin, end, count, claim=Claim(row, 1.0))
            models = own or everyone or [blank]
            turn += 1
            phase = 0.01 + 0.98 * (turn * _GOLDEN % 1)
            extra: list[Piece] = []
            for piece, number in _apportioned(models, count, phase):
                piece = piece._replace(intact=False)
                if not piece.single and (own or number):
                    span = (piece.begin, piece.end) if own else (begin, end)
                    yield piece._replace(begin=span[0], end=span[1], volume=number)
                elif number:
                    if (added := added + number - bool(own)) > _MOST_ADDED:
                        raise ValueError(
                            f"The demand adds over {_MOST_ADDED:,} single vehicles to the file. "
                            "Check that it is in veh/s, or write it without like."
                        )
                    yield from [piece._replace(volume=1)] if own else []
                    copy = piece._replace(volume=1, added=True)
                    extra += [copy] * (number - bool(own))
            # Shuffling by the golden ratio keeps copies of one type from departing in a row.
            for place, k in enumerate(sorted(range(len(extra)), key=lambda k: k * _GOLDEN % 1)):
                time = begin + (place + phase) / len(extra) * (end - begin)
                yield extra[k]._replace(begin=time, end=time)


def _apportioned(pieces: list[Piece], count: int, phase: float) -> Iterator[tuple[Piece, int]]:
    """Share `count` vehicles by systematic sampling, which keeps the mix of types and times."""

    def order(piece: Piece) -> tuple[str, float]:
        kind = "" if piece.entry is None else piece.entry.element.get("type")
        return piece.claim.kind or kind, piece.begin

    pieces = sorted(pieces, key=order)
    total = sum(piece.volume for piece in pieces)
    reached, given = 0.0, 0
    for piece in pieces:
        reached += piece.volume / total if total else 1 / len(pieces)
        number = math.floor(count * reached + phase) - given
        given += number
        yield piece, number


def _without_empty(pieces: list[Piece]) -> Iterator[Piece]:
    """Drop empty pieces, but keep one of each flow, so that the file still declares its pair."""
    present = {id(piece.entry) for piece in pieces if piece.volume}
    for piece in pieces:
        is_flow = piece.entry is not None and piece.entry.element.tag == "flow"
        if piece.volume or (is_flow and id(piece.entry) not in present):
            present.add(id(piece.entry))
            yield piece


def _merged(pieces: list[Piece]) -> list[Piece]:
    """The pieces sorted by time, with those of one flow joined where its rate does not change."""
    merged: list[Piece] = []
    latest: dict[tuple[int, Claim], int] = {}
    for piece in sorted(pieces, key=lambda piece: piece.begin):
        index = latest.get((id(piece.entry), piece.claim))
        before = None if index is None else merged[index]
        if index is not None and before is not None and _continues(before, piece):
            merged[index] = before._replace(end=piece.end, volume=before.volume + piece.volume)
        else:
            latest[id(piece.entry), piece.claim] = len(merged)
            merged.append(piece)
    return merged


def _continues(before: Piece, after: Piece) -> bool:
    if not before.begin < before.end == after.begin < after.end:
        return False
    rates = (piece.volume / (piece.end - piece.begin) for piece in (before, after))
    return math.isclose(*rates, rel_tol=1e-6)


def _staggered(pieces: list[Piece]) -> list[Piece]:
    """Delay small flows that would all begin at once, each by a fraction of its headway.

    SUMO sends a flow's first vehicle at its begin. The last vehicle still leaves within the period.
    """

    def is_small(piece: Piece) -> bool:
        timetabled = piece.entry is not None and piece.entry.scheduled
        return not (piece.single or timetabled) and 0 < piece.volume < _FEW

    crowds = Counter(piece.begin for piece in pieces if is_small(piece))
    staggered = []
    for turn, piece in enumerate(pieces):
        if is_small(piece) and crowds[piece.begin] > _CROWD:
            delay = 0.99 * (turn * _GOLDEN % 1) * (piece.end - piece.begin) / piece.volume
            end = piece.end + delay * (piece.volume > 1)  # the headway stays as it was
            piece = piece._replace(begin=piece.begin + delay, end=end)
        staggered.append(piece)
    return staggered
