"""The readings of induction loops, as SUMO writes them and as dfrouter takes them."""

import itertools
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from unsim_torch._core.errors import number, some, warn
from unsim_torch._core.files import FilePath
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.clock import ClockTime
from unsim_torch.io._parse.table import Rows, Table
from unsim_torch.io._parse.text import key, loose_id, read_text
from unsim_torch.io._parse.units import HOUR
from unsim_torch.io._parse.xml import is_xml, read_elements
from unsim_torch.io.sumo._loops import Loop, cross_sections, read_loops
from unsim_torch.io.sumo.data import start_of
from unsim_torch.scenario import Scenario

_MINUTE, _KPH = 60.0, 3.6
_DFROUTER_STEP = 60.0
_HEADER = re.compile(r"^(?=.*\bdetector\b)(?=.*\bq_?pkw\b)", re.IGNORECASE | re.MULTILINE)


class _Reading(NamedTuple):
    """A loop's vehicles in an interval of SUMO's clock. `speed` is in m/s, and NaN is unknown."""

    line: int
    start: float
    end: float
    vehicles: float
    speed: float


_Readings = dict[str, list[_Reading]]


def has_loops(source: Any) -> bool:
    """Is this induction loops' output, or a table of dfrouter's?"""
    if is_xml(source):
        first = next((x for x in read_elements(source) if x.tag == "interval"), None)
        return first is not None and ("nVehContrib" in first or "flow" in first)
    if isinstance(source, str | os.PathLike):
        return bool(_HEADER.search("\n".join(x[:500] for x in read_text(source).split("\n", 50))))
    return {"detector", "qpkw"} <= set(map(key, getattr(source, "columns", ())))


def loop_rows(
    source: Any,
    scenario: Scenario,
    start_time: ClockTime | None,
    interval: float | None,
    *,
    speeds: bool = False,
) -> Rows:
    """A table of each link's counts, or speeds. The arguments are those of `read_counts`."""
    start = start_of(scenario, start_time)
    loops, omissions = read_loops(scenario), Omissions()
    if is_xml(source):
        name, readings = os.fspath(source), _read_output(source)
    else:
        name, readings = _read_flows(source, loops, interval, omissions)
    if (unplaced := [x for x in readings if x not in loops]) and len(unplaced) == len(readings):
        raise ValueError(
            f"{name} has the readings of the loops {some(unplaced)}, and nothing says where they "
            "lie. Pass additional='loops.add.xml', the file that defines them, with the network. "
            "Or list that file in the .sumocfg."
        )
    omissions.add("loops that no additional file defines", *unplaced)
    used = {x: loops[x] for x in readings if x in loops}
    rows = Rows(
        name, ["link_id", "start", "end", *(["speed_mps"] if speeds else ["count", "counted"])]
    )
    for link, section in cross_sections(name, scenario, used, omissions).items():
        late = loops[section[0]].position > scenario.link(link).length / 2
        for total in _added_up(name, {x: readings[x] for x in section}, omissions):
            values = (
                [total.speed] if speeds else [total.vehicles, "leaving" if late else "entering"]
            )
            if not (speeds and math.isnan(total.speed)):
                rows.add(total.line, link, total.start - start, total.end - start, *values)
    omissions.warn(name)
    if not rows.cells:
        raise ValueError(
            f"{name} has no {'speed' if speeds else 'count'} of a loop on the scenario's links. "
            "Check that the loops belong to this network."
        )
    return rows


def _read_output(path: FilePath) -> _Readings:
    readings: _Readings = defaultdict(list)
    for row in (x for x in read_elements(path) if x.tag == "interval"):
        start, end = row.number("begin"), row.number("end")
        if "flow" in row and "nVehContrib" not in row:
            vehicles = row.number("flow") * (end - start) / HOUR
        else:
            vehicles = row.number("nVehContrib")
        # The harmonic mean over vehicles that pass a point is the mean speed on the road.
        speed = row.number("harmonicMeanSpeed", row.number("speed", -1, least=-1), least=-1)
        reading = _Reading(row.line, start, end, vehicles, speed if speed > 0 else math.nan)
        readings[row.text("id")] += [reading] * (end > start)
    return readings


def _read_flows(
    source: Any, loops: dict[str, Loop], interval: float | None, omissions: Omissions
) -> tuple[str, _Readings]:
    """Read dfrouter's table: times in minutes, and counts and km/h for cars and for lorries."""
    table = Table(source, ["Detector", "Time", "qPKW"], "counts")
    table.require_rows()
    spellings = {loose_id(name): name for name in loops} | {name: name for name in loops}
    names = [
        spellings.get(cell, spellings.get(loose_id(cell), cell))
        for cell in table.text("Detector", required=True)
    ]
    starts = (_MINUTE * table.numbers("Time", required=True)).round(3).tolist()
    cars, lorries, *speeds = (
        table.numbers(x, signed=True) for x in ("qPKW", "qLKW", "vPKW", "vLKW")
    )
    # A negative number marks a fault of the detector.
    vehicles = np.where(cars < 0, np.nan, [cars, np.nan_to_num(lorries).clip(0)])
    omissions.add_fields("columns", table.unread())
    if interval is None:
        interval = _interval(table.name, names, starts, loops)
    length, readings = number("interval", interval, positive=True), defaultdict(list)
    for row, (name, start) in enumerate(zip(names, starts, strict=True)):
        classes = [(q, v[row] / _KPH) for q, v in zip(vehicles[:, row], speeds, strict=True)]
        values = vehicles[:, row].sum(), _mean_speed(classes)
        readings[name].append(_Reading(table.line(row), start, round(start + length, 3), *values))
    return table.name, readings


def _interval(source: str, names: list[str], starts: list[float], loops: dict[str, Loop]) -> float:
    """Infer the length of a row's interval (s), which dfrouter's table does not state."""
    times = defaultdict(set)
    for name, start in zip(names, starts, strict=True):
        times[name].add(start)
    lengths = {float(np.diff(sorted(x)).min().round(2)) for x in times.values() if len(x) > 1}
    reason = "the spacing of its times"
    if not lengths:
        lengths = {loops[name].period for name in times if name in loops} - {0}
        reason = "the loops' period"
    if not lengths:
        lengths, reason = {_DFROUTER_STEP}, "dfrouter's default"
    if len(lengths) > 1:
        raise ValueError(
            f"{source} does not say how long a row lasts, and {reason} differs between loops: "
            f"{some(sorted(lengths))} s. Pass interval in seconds, or split the file."
        )
    (length,) = lengths
    warn(f"{source}: each row is taken to cover {length:g} s, {reason}. Pass interval for another.")
    return length


def _added_up(source: str, lanes: _Readings, omissions: Omissions) -> Iterator[_Reading]:
    """Add up a cross-section's loops, over the shortest intervals that all of them share."""
    for name, readings in lanes.items():
        readings.sort(key=lambda reading: reading.start)
        for first, second in itertools.pairwise(readings):
            if second.start < first.end - 1e-3:
                raise ValueError(
                    f"{source}, line {second.line}: loop {name!r} is read again at {second.start:g}"
                    f" s, within {first.start:g}-{first.end:g} s of line {first.line}. Remove one, "
                    "or pass interval if the rows are shorter."
                )
    groups: list[list[_Reading]] = []
    end = -math.inf
    for reading in sorted(itertools.chain(*lanes.values()), key=lambda reading: reading.start):
        groups += [[]] * (reading.start >= end - 1e-3)
        groups[-1].append(reading)
        end = max(end, reading.end)
    for group in groups:
        line, start, end = group[0].line, group[0].start, max(x.end for x in group)
        vehicles = sum(x.vehicles for x in group)
        whole = sum(x.end - x.start for x in group) > len(lanes) * (end - start) - 0.1
        if whole and not math.isnan(vehicles):
            yield _Reading(line, start, end, vehicles, _mean_speed([x[-2:] for x in group]))
        else:
            omissions.add(
                "intervals that a lane's loop missed", f"{next(iter(lanes))} at {start:g} s"
            )


def _mean_speed(streams: list[tuple[float, float]]) -> float:
    """The harmonic mean of (vehicles, speed), over those that have both."""
    known = [(vehicles, speed) for vehicles, speed in streams if vehicles > 0 and speed > 0]
    return sum(q for q, _ in known) / sum(q / v for q, v in known) if known else math.nan
