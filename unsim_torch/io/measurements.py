"""Readers of counts, speeds and detector data."""

from collections.abc import Collection
from typing import Any, Literal

import numpy as np

from unsim_torch._core.errors import some, warn
from unsim_torch._core.files import FilePath
from unsim_torch.io._intervals import START, Intervals, clock_of, read_intervals, report_unused
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.clock import ClockTime
from unsim_torch.io._parse.table import ROW_LABELS, Table
from unsim_torch.io._parse.text import absent, files_in, loose_id
from unsim_torch.io._parse.times import Clock
from unsim_torch.io._parse.units import HOUR, Unit, suggest, unit_size
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io._sites import LINK, PLACE, link_keys, place_keys, read_links, read_sites
from unsim_torch.io.probes import read_probes as read_probes  # a released import path
from unsim_torch.io.sumo import data as sumo
from unsim_torch.io.sumo._detectors import has_loops, loop_rows
from unsim_torch.observations import Detectors, Observations, Site
from unsim_torch.scenario import Scenario

DETECTOR = "detector_id detector station_id station sensor_id"
KIND = "kind type"
_COUNT = "count counts volume vehicles"
_RATE = "flow_vph flow_veh_h volume_vph"
_SPEED_UNITS = {"speed_mph": "mph", "speed_kph": "kph", "speed_kmh": "kph", "speed_mps": "m/s"}
_SPEED = " ".join(["speed", *_SPEED_UNITS])
_WEIGHT = "weight"
_FASTEST_MEDIAN = 45.0
_MOST_CELLS = 100_000_000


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
    says "leaving". In place of link_id, a row may give from_node_id and to_node_id, link_ids (a
    screenline), inlink and outlink (a turn), o_zone_id (a zone's departures) or d_zone_id (its
    arrivals). A column flow_vph may replace count, and a column weight says how much each row
    counts in a fit. An empty count or a missing row is a gap. Times are seconds from the
    simulation's start, clock times or timestamps.

    Args:
        source: A CSV file, a pandas frame, or one of SUMO's: edgeData, edgeRelations, the output
            of induction loops, or dfrouter's table. The scenario's detectors place the loops, and
            those on the lanes of one cross-section are added up.
        scenario: Its links and duration check the rows.
        start_time: The clock time at which the simulation starts, such as "07:00". With a date,
            only that run is read. By default that of the scenario's demand, or else the earliest.
        interval: Seconds that a row covers, for a table without an end column. Without any
            times, every row starts with the simulation.
        day_first: Is 01/02/2024 in February? Needed only where the dates leave it open.
        drop_outside: Leave out rows in seconds that pass the duration, instead of refusing them.
            Rows with clock times are always left out, with a warning.
    """
    if has_loops(source):
        source = loop_rows(source, scenario, start_time, interval)
    elif is_xml(source):
        source = sumo.count_rows(source, scenario, start_time)
    table = Table(source, [PLACE, f"{_COUNT} {_RATE}"], "counts", header_hints=[START])
    clock, omissions = clock_of(scenario, start_time, interval, day_first), Omissions()
    times, timing = read_intervals(table, place_keys(table), clock, drop_outside, omissions)
    names, sites = read_sites(table, scenario)
    counts = _counts(table, times)
    _check_counts(table, scenario, names, sites, counts, times)
    found = _measured(table, _gather(table, "count", names, None, times, counts, sites))
    report_unused(table, omissions, scenario, start_time, timing)
    return found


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
    are as in `read_counts`. SUMO's files state their unit.
    """
    if has_loops(source):
        source = loop_rows(source, scenario, start_time, interval, speeds=True)
    elif is_xml(source):
        source = sumo.speed_rows(source, scenario, start_time)
    table = Table(source, [LINK, START, _SPEED], "speeds")
    clock, omissions = clock_of(scenario, start_time, interval, day_first), Omissions()
    times, timing = read_intervals(table, link_keys(table), clock, drop_outside, omissions)
    links = read_links(table, scenario)
    speeds = _speeds(table, scenario, links, unit, "unit", check)
    found = _measured(table, _gather(table, "speed", links, None, times, speeds))
    report_unused(table, omissions, scenario, start_time, timing)
    return found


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
    sites, table = detector_tables(folder, LINK)
    link_of = dict(zip(detector_ids(sites), read_links(sites, scenario), strict=True))
    clock = clock_of(scenario, start_time, interval, day_first)
    return read_measurements(sites, table, link_of, scenario, clock, days, speed_unit, check)


def detector_tables(folder: FilePath, *columns: str) -> tuple[Table, Table]:
    """A folder's detectors.csv, which must have `columns`, and its measurements.csv."""
    files = files_in(folder)
    for name in ("detectors.csv", "measurements.csv"):
        if name not in files:
            raise absent(folder, name)
    sites = Table(files["detectors.csv"], [DETECTOR, *columns])
    sites.require_rows()
    return sites, Table(files["measurements.csv"], [DETECTOR, START, f"{_COUNT} {_RATE}"])


def detector_ids(sites: Table) -> list[str]:
    ids = sites.ids(DETECTOR)
    for row, name in enumerate(ids):
        if ids.index(name) < row:
            raise sites.error(row, f"detector {name!r} is listed twice. Remove one.")
    return ids


def read_measurements(
    sites: Table,
    table: Table,
    link_of: dict[str, str],
    scenario: Scenario,
    clock: Clock,
    days: Collection[object] | None,
    speed_unit: Unit | None,
    check: bool,
) -> Detectors:
    """Build `Detectors` from the two `detector_tables`. `link_of` maps detectors to links."""
    omissions = Omissions()
    times, timing = read_intervals(table, table.text(DETECTOR), clock, True, omissions, quiet=True)
    detectors = table.names(DETECTOR, "detector", link_of)
    links = [link_of[detector] for detector in detectors]
    counts = _gather(table, "count", links, detectors, times, _counts(table, times))
    measured = _speeds(table, scenario, links, speed_unit, "speed_unit", check)
    speeds = _gather(table, "speed", links, detectors, times, measured).select(days=days)
    with_speed = {detectors[row] for row in np.flatnonzero(~np.isnan(measured))}
    kinds = dict(zip(link_of, map(loose_id, sites.text(KIND)), strict=True))
    omissions.add_fields("columns of detectors.csv", sites.unread(), ROW_LABELS)
    report_unused(table, omissions, scenario, clock.start_time, timing)
    return Detectors(
        _measured(table, counts.select(days=days)),
        speeds.select(detectors=with_speed),
        link_of,
        kinds,
        timing.start_time,
    )


def _counts(table: Table, times: Intervals) -> np.ndarray:
    if table.has(_COUNT):
        return table.numbers(_COUNT)
    return table.numbers(_RATE) * (times.end - times.start) / HOUR


def _check_counts(
    table: Table,
    scenario: Scenario,
    links: list[str],
    sites: list[Site] | None,
    counts: np.ndarray,
    times: Intervals,
) -> None:
    def capacity(site: Site) -> float:
        crossed = (*site.entering, *site.leaving, *(inlink for inlink, _ in site.turns))
        return sum(scenario.link(link).capacity for link in crossed) or np.inf

    flows = map(capacity, sites) if sites else (scenario.link(link).capacity for link in links)
    most = np.array(list(flows)) * (times.end - times.start)
    over = np.flatnonzero(counts > 1.25 * most + 3 * np.sqrt(most))
    if len(over):
        hourly = (times.end - times.start)[over].min() < HOUR and table.has(_COUNT)
        cure = "Check the links' capacities and the rows' times."
        cure = "If these are veh/h, name the column flow_vph." if hourly else cure
        warn(
            f"{table.where(over[0])}: {len(over):,} counts are well above capacity, on links "
            f"{some(dict.fromkeys(links[row] for row in over))}. A count is the vehicles in its "
            f"interval. {cure}"
        )


def _speeds(
    table: Table,
    scenario: Scenario,
    links: list[str],
    unit: Unit | None,
    argument: str,
    check: bool,
) -> np.ndarray:
    named = next((name for name in _SPEED_UNITS if table.has(name)), None)
    raw = table.numbers(named or _SPEED)
    if np.isnan(raw).all():
        return raw
    unit = _SPEED_UNITS[named] if unit is None and named else unit
    if unit is None:
        raise ValueError(
            f"{table.name} does not give the unit of its speeds. Name the column speed_kph, "
            f"speed_mph or speed_mps, or pass {argument}='km/h', 'mph' or 'm/s'."
        )
    speeds = raw * unit_size("speed", unit, argument)
    if check and np.nanmedian(speeds) > _FASTEST_MEDIAN:
        raise ValueError(
            f"{table.name}: the median speed would be {np.nanmedian(speeds) * 3.6:,.0f} km/h, so "
            f"the unit is probably wrong. {suggest(argument, 'speed', float(np.nanmedian(raw)))} "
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
    times: Intervals,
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
                + _repeat_cure(table, kind, row, earlier),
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


def _repeat_cure(table: Table, kind: str, row: int, earlier: int) -> str:
    """Advice that follows from the columns in which two rows of one place and time differ."""
    first, second = table.rows[earlier], table.rows[row]
    if first == second:
        return "Remove one."
    merge = "add them up" if kind == "count" else "average them"
    unread = table.unread().keys() - {""}
    differ = [
        n for n, a, b in zip(table.header, first, second, strict=True) if a != b and n in unread
    ]
    if not differ:
        return f"Remove one, {merge} if they are lanes, or tell them apart with a day column."
    return (
        f"They differ in {some(differ)}, which is not read. If they are lanes or classes of "
        f"vehicles, {merge}. If they are directions, give each its own link."
    )


def _weights(table: Table, seen: np.ndarray) -> np.ndarray:
    """Each column's weight, the same on all days. `seen` holds table rows, and -1 for a gap."""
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
