"""Readers of counts, speeds, detector data and probe trips."""

from collections import defaultdict
from collections.abc import Collection
from typing import Any, Literal, NamedTuple

import numpy as np

from unsim_torch._core.errors import number, some, warn
from unsim_torch._core.files import FilePath
from unsim_torch.io._parse import clock
from unsim_torch.io._parse.clock import END, START, ClockTime
from unsim_torch.io._parse.table import Column, Table
from unsim_torch.io._parse.text import MISSING, absent, files_in, loose_id
from unsim_torch.io._parse.units import HOUR, Unit, suggest, unit_size
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io._sites import LINK, PLACE, place_keys, read_sites
from unsim_torch.io._trips import layout_of
from unsim_torch.io.demand import DESTINATION, ORIGIN
from unsim_torch.io.sumo import data as sumo
from unsim_torch.observations import ONLY_DAY, Detectors, Observations, ProbeTrips, Site
from unsim_torch.scenario import Scenario

_DETECTOR = "detector_id detector station_id station sensor_id"
_COUNT = "count counts volume vehicles"
_RATE = "flow_vph flow_veh_h volume_vph"
_SPEED_UNITS = {"speed_mph": "mph", "speed_kph": "kph", "speed_kmh": "kph", "speed_mps": "m/s"}
_SPEED = " ".join(["speed", *_SPEED_UNITS])
_DEPART = "depart departure departure_time depart_time start start_time time timestamp"
_TRAVEL_TIME = "travel_time travel_time_s duration"
_WEIGHT = "weight"
_FASTEST_MEDIAN = 45.0
_MOST_CELLS = 100_000_000


class _Intervals(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    days: list[str]


def read_counts(
    source: Any,
    scenario: Scenario,
    *,
    start_time: ClockTime | None = None,
    interval: float | None = None,
    day_first: bool | None = None,
    drop_outside: bool = False,
) -> Observations:
    """Read counts with the columns link_id, start, end, count and, optionally, day.

    A count is the number of vehicles that enter the link, or that leave it where a column counted
    says "leaving". In place of link_id, a row may give link_ids (a screenline), inlink and outlink
    (a turn), o_zone_id (a zone's departures) or d_zone_id (its arrivals). A column flow_vph may
    replace count, and a column weight says how much each row counts in a fit. An empty count or a
    missing row is a gap. Times are seconds from the simulation's start, clock times or timestamps.

    Args:
        source: A CSV file, a pandas frame, or a SUMO file of edgeData or edgeRelations.
        scenario: Its links and duration check the rows.
        start_time: The clock time at which the simulation starts, such as "07:00". With a date,
            only that run is read. By default that of the scenario's demand, or else the earliest.
        interval: Seconds that a row covers, for a table without an end column.
        day_first: Is 01/02/2024 in February? Needed only where the dates leave it open.
        drop_outside: Leave out rows in seconds that pass the duration, instead of refusing them.
            Rows with clock times are always left out, with a warning.
    """
    if is_xml(source):
        source = sumo.count_rows(source, scenario, start_time)
    table = Table(source, [PLACE, START, f"{_COUNT} {_RATE}"], "counts")
    times = _intervals(table, None, scenario, start_time, interval, day_first, drop_outside)
    names, sites = read_sites(table, scenario)
    counts = _counts(table, times)
    _check_counts(table, scenario, names, sites, counts, times)
    return _measured(table, _gather(table, "count", names, None, times, counts, sites))


def read_speeds(
    source: Any,
    scenario: Scenario,
    *,
    unit: Unit | None = None,
    start_time: ClockTime | None = None,
    interval: float | None = None,
    day_first: bool | None = None,
    drop_outside: bool = False,
    check: bool = True,
) -> Observations:
    """Read mean speeds, as m/s, with the columns link_id, start, end, speed and, optionally, day.

    The column's name gives its unit (speed_mph, speed_kph, speed_mps), or else `unit` must.
    `check` refuses speeds that suggest a wrong unit. The other arguments, and the column weight,
    are as in `read_counts`. A SUMO file of edgeData gives m/s.
    """
    if is_xml(source):
        source = sumo.speed_rows(source, scenario, start_time)
    table = Table(source, [LINK, START, _SPEED], "speeds")
    times = _intervals(table, LINK, scenario, start_time, interval, day_first, drop_outside)
    links = table.names(LINK, "link", scenario.links)
    speeds = _speeds(table, scenario, links, unit, check)
    return _measured(table, _gather(table, "speed", links, None, times, speeds))


def read_detectors(
    folder: FilePath,
    scenario: Scenario,
    *,
    start_time: ClockTime | None = None,
    days: Collection[object] | None = None,
    speed_unit: Unit | None = None,
    interval: float | None = None,
    day_first: bool | None = None,
    check: bool = True,
) -> Detectors:
    """Read detectors.csv (detector_id, link_id, kind) and measurements.csv from a folder.

    The columns of measurements.csv are time (the start of an interval), detector_id, flow_vph or
    count, and optionally a speed as in `read_speeds`. The window read from each day starts at
    `start_time` and lasts the scenario's duration. `days`, such as ["2014-02-03"], picks days.
    """
    files = files_in(folder)
    for name in ("detectors.csv", "measurements.csv"):
        if name not in files:
            raise absent(folder, name)
    sites = Table(files["detectors.csv"], [_DETECTOR, LINK])
    _need_rows(sites)
    ids = sites.ids(_DETECTOR)
    link_of: dict[str, str] = {}
    for row, link in enumerate(sites.names(LINK, "link", scenario.links)):
        if ids[row] in link_of:
            raise sites.error(row, f"detector {ids[row]!r} is listed twice. Remove one.")
        link_of[ids[row]] = link
    table = Table(files["measurements.csv"], [_DETECTOR, START, f"{_COUNT} {_RATE}"])
    times = _intervals(
        table, _DETECTOR, scenario, start_time, interval, day_first, True, quiet=True
    )
    detectors = table.names(_DETECTOR, "detector", ids)
    links = [link_of[detector] for detector in detectors]
    counts = _gather(table, "count", links, detectors, times, _counts(table, times))
    measured = _speeds(table, scenario, links, speed_unit, check)
    speeds = _gather(table, "speed", links, detectors, times, measured).select(days=days)
    with_speed = {detectors[row] for row in np.flatnonzero(~np.isnan(measured))}
    return Detectors(
        _measured(table, counts.select(days=days)),
        speeds.select(detectors=with_speed),
        link_of,
        dict(zip(ids, map(loose_id, sites.text("kind type")), strict=True)),
    )


def read_probes(
    source: Any,
    scenario: Scenario,
    *,
    start_time: ClockTime | None = None,
    day_first: bool | None = None,
    drop_outside: bool = False,
) -> ProbeTrips:
    """Read trips with the columns origin, destination, depart, travel_time and, optionally, day.

    Origins and destinations are nodes, or zones of one node under o_zone_id and d_zone_id.
    travel_time is in seconds or H:MM:SS, and a column arrive may replace it. `source` may also be
    a SUMO tripinfo file. The arguments are as in `read_counts`.
    """
    if is_xml(source):
        source = sumo.probe_rows(source, scenario, start_time)
    arrive = f"arrive arrival arrival_time {END}"
    ends = [f"origin {ORIGIN}", f"destination {DESTINATION}"]
    table = Table(source, [*ends, _DEPART, f"{_TRAVEL_TIME} {arrive}"], "probes")
    _need_rows(table)
    timed = np.array(
        [cell.lower() not in MISSING for cell in table.text(f"{_TRAVEL_TIME} {arrive}")]
    )
    if not timed.any():
        raise ValueError(f"{table.name} has no trip with a travel time or an arrival.")
    if not timed.all():
        warn(f"{table.where(int(timed.argmin()))}: left out {(~timed).sum():,} unfinished trips.")
        table.keep(np.flatnonzero(timed).tolist())
    times = clock.read_times(table, _DEPART, day_first)
    if table.has(_TRAVEL_TIME):
        travel = clock.read_spans(table, _TRAVEL_TIME)
    else:
        travel = clock.read_lengths(table, times, day_first, arrive)
    placed = clock.place(table, times, _start(scenario, start_time), scenario.duration, day_first)
    drop = drop_outside or times.clock
    rows = _keep_inside(table, placed.seconds, placed.seconds, scenario.duration, drop, False)
    origins, destinations = (_trip_ends(table, column, scenario) for column in ends)
    for row, (origin, destination) in enumerate(zip(origins, destinations, strict=True)):
        if origin == destination:
            raise table.error(row, f"the trip starts and ends at {origin!r}. Remove it.")
    days = [placed.days[row] or ONLY_DAY for row in rows]
    return ProbeTrips(origins, destinations, placed.seconds[rows], travel[rows], days)


def _trip_ends(table: Table, column: Column, scenario: Scenario) -> list[str]:
    layout, title = layout_of(scenario), table.title(column).lower()
    if layout is None or not layout.zones or not ("zone" in title or "taz" in title):
        return table.names(column, "node", scenario.nodes)
    zones = table.names(column, "zone", layout.zones)
    for row, zone in enumerate(zones):
        if len(layout.zones[zone]) > 1:
            raise table.error(
                row, f"zone {zone!r} has several nodes. Give nodes, under origin and destination."
            )
    return [layout.zones[zone][0] for zone in zones]


def _start(scenario: Scenario, start_time: ClockTime | None) -> ClockTime | None:
    layout = layout_of(scenario)
    return layout.start_time if start_time is None and layout is not None else start_time


def _need_rows(table: Table) -> None:
    if not len(table):
        raise ValueError(f"{table.name} has a header but no rows.")


def _intervals(
    table: Table,
    site: Column | None,
    scenario: Scenario,
    start_time: ClockTime | None,
    interval: float | None,
    day_first: bool | None,
    drop_outside: bool,
    quiet: bool = False,
) -> _Intervals:
    """The interval and day of each row. Rows outside the simulation leave the table."""
    _need_rows(table)
    times = clock.read_times(table, START, day_first)
    placed = clock.place(table, times, _start(scenario, start_time), scenario.duration, day_first)
    if table.has(END):
        lengths = clock.read_lengths(table, times, day_first)
    elif interval is not None:
        lengths = np.full(len(table), number("interval", interval, positive=True))
    else:
        sites = place_keys(table) if site is None else table.text(site)
        lengths = np.full(len(table), _spacing(table, sites, placed))
        if not quiet:
            warn(f"{table.name} has no end column, so each row is taken to cover {lengths[0]:g} s.")
    start, end = placed.seconds, placed.seconds + lengths
    if table.has(END) and not times.clock:
        end = table.numbers(END, signed=True)  # to the last digit
    rows = _keep_inside(table, start, end, scenario.duration, drop_outside or times.clock, quiet)
    return _Intervals(start[rows], end[rows], [placed.days[row] or ONLY_DAY for row in rows])


def _spacing(table: Table, sites: list[str], placed: clock.Placed) -> float:
    starts = defaultdict(set)
    for site, start in zip(sites, placed.seconds.tolist(), strict=True):
        starts[site].add(start)
    steps = {round(np.diff(sorted(times)).min(), 6) for times in starts.values() if len(times) > 1}
    if len(steps) != 1:
        raise ValueError(
            f"{table.name} has no end column, and its times have no one spacing that tells how "
            "long a row lasts. Add the column, or pass interval in seconds."
        )
    return float(steps.pop())


def _keep_inside(
    table: Table, start: np.ndarray, end: np.ndarray, duration: float, drop: bool, quiet: bool
) -> list[int]:
    inside = (start >= 0) & (start < duration) & (end <= duration * (1 + 1e-9))
    row = int(inside.argmin())
    if not inside.any() or not (drop or inside.all()):
        span = f"{start[row]:g} s" if start[row] == end[row] else f"{start[row]:g}-{end[row]:g} s"
        cure = "Check start_time and the duration." if drop else "Raise the duration."
        cure += " Or pass drop_outside=True." if inside.any() else " Plain numbers are seconds."
        raise table.error(row, f"{span} is outside the simulation (0-{duration:g} s). {cure}")
    if not inside.all() and not quiet:
        warn(
            f"{table.where(row)}: left out {(~inside).sum():,} of {len(table):,} rows, which are "
            f"outside the simulation's {duration:g} s."
        )
    rows = np.flatnonzero(inside).tolist()
    table.keep(rows)
    return rows


def _counts(table: Table, times: _Intervals) -> np.ndarray:
    if table.has(_COUNT):
        return table.numbers(_COUNT)
    return table.numbers(_RATE) * (times.end - times.start) / HOUR


def _check_counts(
    table: Table,
    scenario: Scenario,
    links: list[str],
    sites: list[Site] | None,
    counts: np.ndarray,
    times: _Intervals,
) -> None:
    def capacity(site: Site) -> float:
        crossed = (*site.entering, *site.leaving, *(inlink for inlink, _ in site.turns))
        return sum(scenario.link(link).capacity for link in crossed) or np.inf

    flows = map(capacity, sites) if sites else (scenario.link(link).capacity for link in links)
    most = np.array(list(flows)) * (times.end - times.start)
    over = np.flatnonzero(counts > 1.25 * most + 3 * np.sqrt(most))
    if len(over):
        warn(
            f"{table.where(over[0])}: {len(over):,} counts are well above capacity, on links "
            f"{some(dict.fromkeys(links[row] for row in over))}. A count is the vehicles in its "
            "interval. If these are veh/h, name the column flow_vph."
        )


def _speeds(
    table: Table, scenario: Scenario, links: list[str], unit: Unit | None, check: bool
) -> np.ndarray:
    named = next((name for name in _SPEED_UNITS if table.has(name)), None)
    raw = table.numbers(named or _SPEED)
    if np.isnan(raw).all():
        return raw
    unit = _SPEED_UNITS[named] if unit is None and named else unit
    if unit is None:
        raise ValueError(
            f"{table.name} does not give the unit of its speeds. Name the column speed_kph, "
            "speed_mph or speed_mps, or pass the unit."
        )
    speeds = raw * unit_size("speed", unit, "unit")
    if check and np.nanmedian(speeds) > _FASTEST_MEDIAN:
        raise ValueError(
            f"{table.name}: the median speed would be {np.nanmedian(speeds) * 3.6:,.0f} km/h, so "
            f"the unit is probably wrong. {suggest('unit', 'speed', float(np.nanmedian(raw)))} "
            "If the values are right, pass check=False."
        )
    ratio = np.nanmedian(speeds / [scenario.link(link).free_flow_speed for link in links])
    if check and ratio > 1.4:
        warn(f"{table.name}: speeds are {ratio:.1f} times the free-flow speeds. Check the unit.")
    return speeds


def _gather(
    table: Table,
    kind: Literal["count", "speed"],
    links: list[str],
    detectors: list[str] | None,
    times: _Intervals,
    values: np.ndarray,
    sites: list[Site] | None = None,
) -> Observations:
    """One column of values for each place and interval, one row for each day."""
    labels = list(dict.fromkeys(times.days))
    if all(label.replace("-", "").isdecimal() for label in labels):
        labels.sort(key=lambda label: (len(label), label))
    days = {label: index for index, label in enumerate(labels)}
    names = detectors or links
    keys = list(zip(sites or names, times.start.tolist(), times.end.tolist(), strict=True))
    columns = {place: index for index, place in enumerate(dict.fromkeys(keys))}
    if len(days) * len(columns) > _MOST_CELLS:
        raise ValueError(
            f"{table.name} has {len(days):,} days and {len(columns):,} distinct intervals on "
            f"links, past the limit of {_MOST_CELLS:,} values. Use the same intervals each day."
        )
    seen = np.full((len(days), len(columns)), -1)
    for row, (day, place) in enumerate(zip(times.days, keys, strict=True)):
        earlier = seen[days[day], columns[place]]
        if earlier >= 0:
            raise table.error(
                row,
                f"{names[row]!r} over {place[1]:g}-{place[2]:g} s repeats {table.where(earlier)}. "
                "Remove one, sum them if they are lanes, or tell them apart with a day column.",
            )
        seen[days[day], columns[place]] = row
    rows = seen.max(axis=0)
    return Observations(
        [links[row] for row in rows],
        times.start[rows],
        times.end[rows],
        np.where(seen >= 0, values[seen], np.nan),
        labels,
        kind,
        detectors and [detectors[row] for row in rows],
        _weights(table, seen) if table.has(_WEIGHT) else None,
        sites and [sites[row] for row in rows],
    )


def _weights(table: Table, seen: np.ndarray) -> np.ndarray:
    """The one weight of each column of `seen`, which holds the table's rows and -1 for a gap."""
    weights = np.nan_to_num(table.numbers(_WEIGHT), nan=1.0)
    last = seen.max(axis=0)
    for day, column in np.argwhere((seen >= 0) & (weights[seen] != weights[last]))[:1]:
        raise table.error(
            seen[day, column],
            f"its weight differs from that of {table.where(last[column])}. Give a place and "
            "interval one weight on all days, and leave a count empty to ignore it on one.",
        )
    return weights[last]


def _measured(table: Table, observations: Observations) -> Observations:
    if np.isnan(observations.values).all():
        raise ValueError(f"{table.name} has no {observations.kind} within the simulation's time.")
    return observations
