"""A freeway corridor and its measurements, from a list of detectors and their readings."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace

import numpy as np

from unsim_torch._core.errors import number, warn
from unsim_torch._core.files import FilePath
from unsim_torch._core.records import DemandLayout
from unsim_torch._corridor.screening import screen, without
from unsim_torch.io._detector_road import POSITION, build_road, kinds_of
from unsim_torch.io._intervals import clock_of, read_intervals
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.clock import DAY, ClockTime, clock_time
from unsim_torch.io._parse.table import Table
from unsim_torch.io._parse.text import files_in
from unsim_torch.io._parse.times import Clock
from unsim_torch.io._parse.units import Unit
from unsim_torch.io._sites import LINK, read_links
from unsim_torch.io._trips import layout_of
from unsim_torch.io.gmns import read_gmns
from unsim_torch.io.measurements import DETECTOR, detector_ids, detector_tables, read_measurements
from unsim_torch.observations import Detectors
from unsim_torch.scenario import Scenario


def read_corridor(
    folder: FilePath,
    network: Scenario | None = None,
    *,
    start_time: ClockTime | None = None,
    duration: float | None = None,
    dt: float | None = None,
    days: Collection[object] | None = None,
    trust: Collection[str | int] = (),
    speed_unit: Unit | None = None,
    interval: float | None = None,
    day_first: bool | None = None,
    check: bool = True,
) -> tuple[Scenario, Detectors]:
    """Read one direction of a freeway from detectors.csv and measurements.csv.

    Without a network, the road is built from the detectors' positions, with textbook diagrams.
    Dead, stuck and implausible detectors are left out. A warning and `Detectors.faults` name them.

    Args:
        folder: Holds the two files. measurements.csv is as for `read_detectors`. detectors.csv has
            detector_id, kind, lanes and position_m, which rises in the direction of travel.
        network: The road with its ramps, on which detectors.csv then gives each one's link_id. By
            default the folder's GMNS files, if it has any.
        start_time: The clock time from which each day is read. By default the earliest.
        duration: Seconds to read of each day. By default `network`'s, or up to the last reading.
        dt: Time step (s). `None` picks one.
        days: The days to read, such as ["2019-04-01"]. By default all.
        trust: Ids of detectors whose readings are kept, however they look.
        speed_unit: The unit of the measured speeds, if their column's name does not give it.
        interval: Seconds that a row covers. By default the spacing of the rows.
        day_first: Is 01/02/2024 in February? Needed only where the dates leave it open.
        check: Refuse values that suggest a wrong unit.

    Returns:
        The road, without demand, and the measurements, whose times count from `start_time`.
    """
    is_mapped = network is not None or has_network(folder)
    sites, table = detector_tables(folder, *[LINK] * is_mapped)
    if network is None:
        clock = Clock(DAY, start_time, interval and number("interval", interval, positive=True))
        start_time, duration = window_of(table, clock._replace(day_first=day_first), duration)
    elif duration not in (None, network.duration) or dt not in (None, network.dt):
        raise ValueError("network has its own duration and dt. Leave those arguments out.")
    else:
        duration = network.duration
    ids, unplaced = detector_ids(sites), dict[str, str]()
    if is_mapped:
        road = network or read_gmns(folder, duration=duration, dt=dt, demand=False, check=check)
        links = read_links(sites, road)
        # The network gives these values, so mark the columns as read.
        for column in (*POSITION, "lanes"):
            sites.text(column)
    else:
        road = Scenario(duration, dt)
        links, unplaced = build_road(road, sites, ids, check)
    clock = clock_of(road, start_time, interval, day_first)
    link_of = dict(zip(ids, links, strict=True))
    data = read_measurements(sites, table, link_of, road, clock, days, speed_unit, check)
    if network is None:
        road._layout = (layout_of(road) or DemandLayout({}, [], None))._replace(
            start_time=data.start_time
        )
    if not is_mapped:
        data = replace(data, kinds=dict(zip(ids, kinds_of(sites), strict=True)))
    for name, reason in unplaced.items():
        data = without(data, name, reason)
    trusted = [trust] if isinstance(trust, str | int) else trust
    return road, screen(road, data, [str(name) for name in trusted])


def has_network(folder: FilePath) -> bool:
    """Whether a folder holds GMNS links."""
    return any(name.endswith(("link.csv", "links.csv")) for name in files_in(folder))


def window_of(table: Table, clock: Clock, duration: float | None) -> tuple[ClockTime | None, float]:
    """The start and the duration (s): as given, or else the part of the day that has readings."""
    start_time = clock.start_time
    if start_time is not None and duration is not None:
        return start_time, duration
    origin = 0.0 if start_time is None else clock_time("start_time", start_time)[1]
    rows = copy(table)  # Reading the times drops the rows outside the window.
    clock = clock._replace(duration=DAY - origin % DAY, start_time=start_time or origin)
    times, timing = read_intervals(rows, rows.text(DETECTOR), clock, True, Omissions(), quiet=True)
    first = 0.0
    if start_time is None and timing.start_time is not None:
        start_time = first = float(times.start.min())
    elif timing.start_time is None and duration is None and len(rows) < len(table):
        warn(
            f"{table.name}: left out {len(table) - len(rows):,} rows that are more than a day from "
            "time 0. Give each day a label in a column day, or pass duration."
        )
    return start_time, float(np.max(times.end)) - first if duration is None else duration
