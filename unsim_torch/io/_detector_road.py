"""A freeway's links and ramps, laid out from the positions of its detectors."""

import itertools
import unicodedata

import numpy as np

from unsim_torch._core.errors import some, warn
from unsim_torch._corridor.layout import MAIN_KINDS
from unsim_torch.io._parse.table import Table
from unsim_torch.io._parse.text import key
from unsim_torch.io._parse.units import HOUR, MILE, UNCHECKED, WAVE_SPEED, jam_density
from unsim_torch.io.measurements import KIND
from unsim_torch.scenario import Scenario

_POSTMILE = "abs_pm abs_postmile postmile milepost"
# Each column of positions, with its unit in metres.
POSITION = {"position_m": 1.0, "position_km": 1000.0, "position_mi": MILE, _POSTMILE: MILE}
_COORDINATES = "latitude lat", "longitude lon"
_KINDS = {
    **dict.fromkeys(("", *MAIN_KINDS), "freeway"),
    **dict.fromkeys(("onramp", "on", "or", "entry", "entryslip"), "on-ramp"),
    **dict.fromkeys(("offramp", "off", "fr", "exit", "exitslip"), "off-ramp"),
}
_LINK_LENGTH, _RAMP_LENGTH = 450.0, 400.0  # m
_SPEED, _RAMP_SPEED = 30.0, 17.0  # m/s
_LANE_CAPACITY = 2000 / HOUR
_USUAL_LANES = 3
_USUAL_SPACING = 50.0, 20_000.0  # m, the range of the median distance between detectors
_EARTH_RADIUS = 6_371_000.0  # m


def build_road(
    road: Scenario, sites: Table, ids: list[str], check: bool
) -> tuple[list[str], dict[str, str]]:
    """Build the freeway in `road`. Returns each detector's link, and why any have none."""
    kinds = kinds_of(sites)
    position = _positions(sites)
    main = sorted(
        (row for row, kind in enumerate(kinds) if kind == "freeway"),
        key=lambda row: position[row],
    )
    _check_spacing(sites, ids, position, main, check)
    lanes = _lanes(sites, ids, position, main)
    nodes = _nodes(position[main])
    for node, x in enumerate(nodes):
        road.add_node(node, x)
    for tail, (start, end) in enumerate(itertools.pairwise(nodes)):
        nearest = min(main, key=lambda row: abs(position[row] - (start + end) / 2))
        _add_link(road, f"main {tail}", tail, tail + 1, end - start, _SPEED, lanes[nearest])

    places = (np.searchsorted(nodes, position) - 1).clip(0, len(nodes) - 2)
    links, unplaced = [f"main {place}" for place in places], {}
    for row in sorted(set(range(len(ids))) - set(main)):
        if kinds[row] not in _KINDS.values():
            unplaced[ids[row]] = f"is of the kind {kinds[row]!r}, not freeway, on-ramp or off-ramp"
            continue
        # A main-line detector at a ramp's own position lies between the exit and the entrance.
        enters = kinds[row] == "on-ramp"
        gap = int(np.searchsorted(position[main], position[row], "right" if enters else "left"))
        if not 0 < gap < len(main):
            unplaced[ids[row]] = "is on a ramp beyond the ends of the main line"
            continue
        joins = range(places[main[gap - 1]] + 1, places[main[gap]] + 1)
        join, links[row] = (
            min(joins, key=lambda k: abs(nodes[k] - position[row])),
            f"ramp {ids[row]}",
        )
        road.add_node(links[row], nodes[join] + (-1 if enters else 1) * _RAMP_LENGTH, -100)
        ends = (links[row], join) if enters else (join, links[row])
        _add_link(road, links[row], *ends, _RAMP_LENGTH, _RAMP_SPEED, lanes[row])
    return links, unplaced


def kinds_of(sites: Table) -> list[str]:
    """Each detector's kind: "freeway", "on-ramp", "off-ramp", or else as it is written."""
    return [_KINDS.get(key(unicodedata.normalize("NFKC", x)), x) for x in sites.text(KIND)]


def _positions(sites: Table) -> np.ndarray:
    """Metres along the road, rising in the direction of travel."""
    directions = {key(cell) for cell in sites.text("direction dir")} - {""}
    if len(directions) > 1:
        raise ValueError(
            f"{sites.name} has the directions {some(sorted(directions))}. Keep the rows of one."
        )
    for column, unit in POSITION.items():
        if sites.has(column):
            position = unit * sites.numbers(column, required=True, signed=True)
            if column == _POSTMILE and not directions:
                warn(
                    f"{sites.name}: traffic is taken to move towards higher postmiles. If it does "
                    "not, add a column direction that says S or W."
                )
            # Postmiles rise to the north and to the east, whichever way the traffic moves.
            falling = column == _POSTMILE and any(name[0] in "sw" for name in directions)
            return -position if falling else position
    if not all(map(sites.has, _COORDINATES)):
        raise ValueError(
            f"{sites.name} has no column position_m (or position_km, position_mi, abs_pm, or "
            "latitude and longitude), and its folder has no link.csv. Add one or the other."
        )
    north, east = (np.radians(sites.numbers(x, required=True, signed=True)) for x in _COORDINATES)
    warn(f"{sites.name} has only coordinates, so its rows are taken to be in driving order.")
    steps = np.hypot(np.diff(north), np.diff(east) * np.cos((north[1:] + north[:-1]) / 2))
    return _EARTH_RADIUS * np.r_[0, steps.cumsum()]


def _check_spacing(
    sites: Table, ids: list[str], position: np.ndarray, main: list[int], check: bool
) -> None:
    if len(main) < 2:
        raise ValueError(
            f"{sites.name} needs two or more detectors of the kind freeway, and has {len(main)}. "
            f"Its kinds are {some(dict.fromkeys(sites.text(KIND)))}."
        )
    for first, second in itertools.pairwise(main):
        if position[first] == position[second]:
            raise sites.error(
                second,
                f"detector {ids[second]!r} is at the position of {ids[first]!r}. If they are "
                "lanes, add their counts up. If they are directions, keep one.",
            )
    spacing = np.median(np.diff(position[main]))
    if check and not _USUAL_SPACING[0] <= spacing <= _USUAL_SPACING[1]:
        raise ValueError(
            f"{sites.name}: the detectors would be {spacing:,.4g} m apart, so the positions are "
            f"probably in another unit. Name the column position_m, position_km or position_mi to "
            f"match. {UNCHECKED}"
        )


def _lanes(sites: Table, ids: list[str], position: np.ndarray, main: list[int]) -> np.ndarray:
    """The lanes at each detector. By default a ramp has one, and the main line is interpolated."""
    lanes = sites.numbers("lanes")
    for row in np.flatnonzero(lanes == 0)[:1]:
        raise sites.error(row, "lanes is 0. Give their number, or leave the cell empty.")
    known = [row for row in main if lanes[row] > 0]
    if missing := [row for row in main if row not in known]:
        near = np.interp(position[missing], position[known], lanes[known]) if known else None
        lanes[missing] = _USUAL_LANES if near is None else near.round()
        warn(
            f"{sites.name} gives no lanes for {some(ids[row] for row in missing)}, so they are "
            f"taken to have {'those of their neighbours' if known else _USUAL_LANES}."
        )
    return np.nan_to_num(lanes, nan=1.0)


def _nodes(position: np.ndarray) -> np.ndarray:
    """Node positions, with one or more between any two detectors, so each has its own link."""
    cuts = []
    for start, end in itertools.pairwise(position):
        count = max(round((end - start) / _LINK_LENGTH), 1)
        cuts += (start + (np.arange(count) + 0.5) * (end - start) / count).tolist()
    return np.array([2 * position[0] - cuts[0], *cuts, 2 * position[-1] - cuts[-1]])


def _add_link(road: Scenario, name: str, tail: str | int, head: str | int, *shape: float) -> None:
    length, speed, lanes = shape
    capacity = lanes * _LANE_CAPACITY
    jam = jam_density(capacity, speed, WAVE_SPEED)
    road.add_link(name, tail, head, length, speed, capacity, jam, lanes, lanes=lanes)
