"""Networks in the TNTP format of the Transportation Networks for Research collection."""

import math
import re
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from unsim_torch._core.errors import number, some, warn
from unsim_torch._core.files import FilePath
from unsim_torch._core.records import DemandLayout
from unsim_torch.io._network import toll_seconds
from unsim_torch.io._parse import units
from unsim_torch.io._parse.text import absent, decimal_mark, files_in, key, parse_number, read_text
from unsim_torch.io._parse.units import CONNECTOR_SPEED, HOUR, LANE_CAPACITY, WAVE_SPEED, Unit
from unsim_torch.io._trips import Period, Profile, Trips, add_trips, periods_of, remember
from unsim_torch.scenario import Scenario

_FIELDS = ("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power", "toll")
_STANDARD_ORDER = (*_FIELDS[:7], "speed", "toll")
_BPR_B = 0.15
_ORIGIN = re.compile(r"origin\s*(\S+)", re.IGNORECASE)
_CELL = re.compile(r"(\d+)\s*:\s*([^\s;:]+)")


def read_tntp(
    folder: FilePath,
    *,
    length_unit: Unit,
    time_unit: Unit,
    duration: float,
    dt: float | None = None,
    demand_scale: float = 1.0,
    profile: Profile | None = None,
    capacity: float | Literal["from_b"] | None = None,
    capacity_scale: float = 1.0,
    wave_speed: float = WAVE_SPEED,
    value_of_time: float | None = None,
    net: FilePath | None = None,
    trips: FilePath | bool = True,
    check: bool = True,
) -> Scenario:
    """Read a folder's *_net.tntp, and its *_trips.tntp and *_node.tntp if they exist.

    Nodes keep their numbers, and links are numbered from 1 in the file's order. No route passes a
    node below FIRST THRU NODE. A `TrafficWarning` reports whatever is left out or filled in.

    Args:
        length_unit: "m", "km", "ft", "mi" or a size in m.
        time_unit: "s", "min", "h" or a size in s.
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one.
        demand_scale: Factor on every volume.
        profile: When trips depart: (start, end, weight) for each period. The default is the first
            hour, or the first half of a duration under two hours. Weights alone cut that time
            into equal parts.
        capacity: veh/h, in place of every capacity in the file. "from_b" suits files that fold
            capacity into b: it is the flow at which the BPR function adds 15% to a link's time.
        capacity_scale: Factor on every capacity, for files whose period is not an hour.
        wave_speed: m/s. Jam density is capacity / free-flow speed + capacity / `wave_speed`.
        value_of_time: The tolls' unit per hour. Turns the toll column into seconds.
        net: The network file, if the folder has several.
        trips: Likewise the trip table, or `False` for no demand.
        check: Refuse a wrong number of links, and values that suggest a wrong unit.
    """
    scenario = Scenario(duration, dt)
    metre = units.unit_size("length", length_unit, "length_unit")
    second = units.unit_size("time", time_unit, "time_unit")
    wave_speed = number("wave_speed", wave_speed, positive=True)
    periods = periods_of(profile, scenario.duration)
    net_path = _locate(folder, "net", net)
    if net_path is None:
        raise absent(folder, "file named *_net.tntp")
    file = _File(net_path)
    links = _link_columns(file, check)
    capacities = _capacities(links, capacity) * number(
        "capacity_scale", capacity_scale, positive=True
    )
    if check:
        cure = "If it is folded into b, pass capacity='from_b'. Or pass capacity in veh/h."
        units.check_capacities(file.name, capacities, cure)
    is_open = (capacities > 0) & np.isfinite(links["free_flow_time"])
    if not is_open.all():
        closed = (np.flatnonzero(~is_open) + 1).tolist()
        warn(f"{file.name}: left out links of no capacity or infinite time: {some(closed)}.")
    times = np.where(is_open, links["free_flow_time"], 0) * second
    lengths, speeds = _geometry(file.name, links["length"] * metre, times, metre, second, check)
    tolls = toll_seconds(file.name, links["toll"], value_of_time)

    ends = np.stack([links["init_node"], links["term_node"]], axis=1).astype(int)
    nodes = set(ends.ravel().tolist())
    trips_path = trips and _locate(folder, "trips", None if trips is True else trips)
    table = _trip_table(_File(trips_path), nodes, periods) if trips_path else []
    nodes.update(int(zone) for zone in {end for trip in table for end in trip[:2]} if zone)
    _add_nodes(scenario, nodes, file, folder)
    for row in np.flatnonzero(is_open).tolist():
        flow, is_road = capacities[row] / HOUR, speeds[row] < CONNECTOR_SPEED
        scenario.add_link(
            row + 1,
            ends[row, 0],
            ends[row, 1],
            length=lengths[row],
            free_flow_speed=speeds[row],
            capacity=flow,
            jam_density=units.jam_density(flow, speeds[row], wave_speed),
            lanes=max(1, round(capacities[row] / LANE_CAPACITY)) if is_road else 1,
            toll=tolls[row],
        )
    add_trips(scenario, str(trips_path), table, scale=demand_scale)
    zones = range(1, int(file.stated("number of zones") or max(nodes)) + 1)
    centroids = {node: [node] for node in scenario.nodes if int(node) in zones}
    remember(scenario, DemandLayout(centroids, periods, None))
    return scenario


class _File:
    """A TNTP file: its <metadata>, its last ~ comment above the data, and numbered data lines."""

    def __init__(self, path: FilePath) -> None:
        self.name = str(path)
        self.metadata: dict[str, tuple[int, str]] = {}
        self.header: list[str] = []
        self.lines: list[tuple[int, str]] = []
        for row, line in enumerate(read_text(path).split("\n"), 1):
            line = line.strip().strip('"').strip()
            if match := re.match(r"<([^>]*)>(.*)", line):
                self.metadata[key(match[1])] = (row, match[2].strip(" \t;"))
            elif line[:1].isdigit() or _ORIGIN.match(line):
                self.lines.append((row, line.split("~")[0]))
            elif not self.lines and line:
                self.header = [key(name) for name in line.lstrip("~").split()]
            elif line.strip(";") and line[0] not in "~#":
                raise self.error(
                    row, f"expected numbers, got {line[:60]!r}. Start comments with ~."
                )

    def error(self, row: int, message: object) -> ValueError:
        return ValueError(f"{self.name}, row {row}: {message}")

    def stated(self, name: str) -> float | None:
        row, text = self.metadata.get(key(name), (0, ""))
        return self.number(row, f"<{name.upper()}>", text, signed=True) if text else None

    def number(self, row: int, what: str, text: str, signed: bool = False) -> float:
        try:
            value = parse_number(text, self._mark)
        except ValueError as error:
            raise self.error(row, f"{what} {error}") from None
        if math.isinf(value) or (value < 0 and not signed):
            raise self.error(row, f"{what} must be finite and not negative, got {text}.")
        return value

    def node(self, row: int, text: str) -> int:
        value = int(text) if text.isdecimal() else self.number(row, "node", text)
        if value != int(value):
            raise self.error(row, f"node {text!r} is not a whole number.")
        return int(value)

    @cached_property
    def _mark(self) -> str | None:
        if not any("," in line for _, line in self.lines):
            return "."
        return decimal_mark({cell for _, line in self.lines for cell in re.split(r"[\s;:]+", line)})


def _locate(folder: FilePath, part: str, given: FilePath | None) -> Path | None:
    if given is not None:
        return Path(folder, given) if Path(folder, given).is_file() else Path(given)
    found = _named(folder, part)
    if len(found) > 1:
        names = some(path.name for path in found)
        raise ValueError(f"{folder} has several {part} files: {names}. Choose one with {part}=.")
    return found[0] if found else None


def _named(folder: FilePath, part: str) -> list[Path]:
    pattern = rf"(.*[\W_])?{part}(s|work)?([\W_].*)?\.(tntp|txt)"
    return [path for name, path in files_in(folder).items() if re.fullmatch(pattern, name)]


def _cells(line: str) -> list[str]:
    return line.replace(";", " ").split()


def _link_columns(file: _File, check: bool) -> dict[str, np.ndarray]:
    named = all(key(name) in file.header for name in _FIELDS[:5])
    order = file.header if named else [key(name) for name in _STANDARD_ORDER]
    places = {name: order.index(key(name)) for name in _FIELDS if key(name) in order}
    if not file.lines:
        raise ValueError(f"{file.name} has no links.")
    widths = [len(_cells(line)) for _, line in file.lines]
    usual = max(int(np.median(widths)), 1 + max(places[name] for name in _FIELDS[:5]))
    columns = {name: np.zeros(len(file.lines)) for name in _FIELDS}
    for index, (row, line) in enumerate(file.lines):
        cells = _cells(line)
        if len(cells) < usual:
            raise file.error(row, f"a link needs {usual} values, got {len(cells)}.")
        for name, place in places.items():
            cell = cells[place] if place < len(cells) else "0"
            if name.endswith("node"):
                columns[name][index] = file.node(row, cell)
            elif name == "free_flow_time" and cell.lower() == "inf":
                columns[name][index] = math.inf
            else:
                columns[name][index] = file.number(row, name, cell, signed=name == "toll")
    stated = file.stated("number of links")
    if check and stated is not None and stated != len(file.lines):
        raise ValueError(
            f"{file.name} has {len(file.lines):,} links, but <NUMBER OF LINKS> says {stated:,.0f}. "
            "If no row is missing or repeated, correct that line or pass check=False."
        )
    return columns


def _capacities(links: dict[str, np.ndarray], capacity: float | str | None) -> np.ndarray:
    """veh/h."""
    if capacity is None:
        return links["capacity"]
    if capacity != "from_b":
        return np.full_like(links["capacity"], number("capacity", capacity, positive=True))
    delays = (links["b"] > 0) & (links["power"] > 0)
    if not delays.any():
        raise ValueError("capacity='from_b' needs links with positive b and power. Give veh/h.")
    found = links["capacity"][delays] * (_BPR_B / links["b"][delays]) ** (
        1 / links["power"][delays]
    )
    capacities = np.full_like(links["capacity"], found.max())
    capacities[delays] = found
    if not delays.all():
        warn(
            f"{(~delays).sum():,} links have no delay in their BPR function, and get the largest "
            f"capacity of the others, {found.max():,.0f} veh/h."
        )
    return capacities


def _geometry(
    name: str, lengths: np.ndarray, times: np.ndarray, metre: float, second: float, check: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and speeds that give each link its free-flow time."""
    roads = (lengths > 0) & (times * CONNECTOR_SPEED > lengths)
    speeds = np.full_like(lengths, CONNECTOR_SPEED)
    speeds[roads] = lengths[roads] / times[roads]
    usual = float(np.median(speeds[roads])) if roads.any() else units.STREET_SPEED
    if check:
        units.check_lengths(name, lengths, metre)
        units.check_speeds(name, speeds, 1.0, units.suggest_time_unit(usual * second))
    pointlike = (lengths == 0) & (times > 0)
    if pointlike.any():
        warn(
            f"{name}: {pointlike.sum():,} links take time but have no length, and get the length "
            f"that takes that time at {usual * 3.6:.0f} km/h."
        )
    return np.where(pointlike, usual * times, lengths), np.where(pointlike, usual, speeds)


def _add_nodes(scenario: Scenario, nodes: set[int], net: _File, folder: FilePath) -> None:
    places: dict[int, list[float]] = {}
    for path in _named(folder, "node")[:1]:
        file = _File(path)
        for row, line in file.lines:
            cells = _cells(line)
            cells = line.strip("; \t").split(",") if len(cells) == 1 else cells
            if len(cells) < 3:
                raise file.error(row, "a node needs its number, x and y.")
            xy = [file.number(row, "coordinate", cell, signed=True) for cell in cells[1:3]]
            if places.setdefault(file.node(row, cells[0]), xy) != xy:
                raise file.error(row, f"node {cells[0]} is listed twice. Remove one.")
        if missing := nodes - places.keys():
            warn(f"{file.name} lacks nodes {some(sorted(missing))}, which are drawn at (0, 0).")
    first_through = net.stated("first thru node") or 0
    for node in sorted(nodes):
        scenario.add_node(node, *places.get(node, ()), through=node >= first_through)


def _trip_table(file: _File, nodes: Collection[int], periods: list[Period]) -> list[Trips]:
    zones = file.stated("number of zones") or 0

    def zone(row: int, text: str) -> str:
        node = file.node(row, text)
        if node not in nodes and not 1 <= node <= zones:
            raise file.error(row, f"zone {text} is not a node of the network.")
        return str(node)

    origin, volumes = None, {}
    for row, line in file.lines:
        if match := _ORIGIN.match(line):
            origin, line = zone(row, match[1].rstrip(":;")), line[match.end() :]
        cells = _CELL.findall(line)
        if _CELL.sub("", line).strip("; ,\t") or origin is None:
            raise file.error(row, "expected 'Origin N' and then cells like '2 : 100.0;'.")
        for destination, text in cells:
            if volume := file.number(row, "volume", text.rstrip(",")):
                pair = (origin, zone(row, destination))
                if pair in volumes:
                    raise file.error(row, f"the pair {pair} is listed twice. Remove one.")
                volumes[pair] = volume
    if origin is None:
        raise ValueError(f"{file.name} has no 'Origin' line. Pass trips=False for no demand.")
    stated, total = file.stated("total od flow"), sum(volumes.values())
    if stated is not None and not math.isclose(stated, total, rel_tol=1e-3):
        warn(f"{file.name} holds {total:,.1f} trips, but <TOTAL OD FLOW> says {stated:,.1f}.")
    return [Trips(*pair, volume, periods) for pair, volume in volumes.items()]
