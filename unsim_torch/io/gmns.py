"""Networks in the General Modeling Network Specification (GMNS)."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Literal

from unsim_torch._core.errors import number, some, warn
from unsim_torch._core.files import FilePath, tidy, write_csv
from unsim_torch._core.records import DemandLayout, Link, Node
from unsim_torch.io import _network
from unsim_torch.io._parse.clock import ClockTime, clock_time
from unsim_torch.io._parse.table import Table
from unsim_torch.io._parse.text import absent, files_in, key
from unsim_torch.io._parse.units import HOUR, WAVE_SPEED, Unit, unit_size
from unsim_torch.io._trips import Profile, periods_of, remember
from unsim_torch.io.demand import DESTINATION, HEADER, ORIGIN, demand_table, load_demand, zones_of
from unsim_torch.io.frames import demand_rows
from unsim_torch.scenario import Scenario

_UNUSED_TABLES = ("signal_", "segment", "lane.", "lane_tod", "link_tod", "movement_tod")


def read_gmns(
    folder: FilePath,
    *,
    duration: float,
    dt: float | None = None,
    length_unit: Unit | None = None,
    speed_unit: Unit | None = None,
    demand: FilePath | bool = True,
    demand_scale: float = 1.0,
    profile: Profile | None = None,
    start_time: ClockTime | None = None,
    zone_ids: Literal["zone_id", "node_id"] | None = None,
    through_zones: bool | None = None,
    capacity: float | None = None,
    capacity_per: Literal["lane", "link"] = "lane",
    wave_speed: float = WAVE_SPEED,
    value_of_time: float | None = None,
    uses: Collection[str] = _network.CAR_USES,
    movements: bool = True,
    check: bool = True,
) -> Scenario:
    """Read node.csv and link.csv, and config.csv, demand.csv and movement.csv if they exist.

    Names are the files' ids as text. A `TrafficWarning` reports whatever is left out or filled in.

    Args:
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one.
        length_unit: "m", "km", "ft", "mi" or a size in m, in place of config.csv's.
        speed_unit: "km/h", "mph", "m/s" or a size in m/s, in place of config.csv's.
        demand: Another demand file, or `False` for no demand.
        demand_scale: Factor on every volume.
        profile: When the trips of a table without times depart: (start, end, weight) for each
            period. The default is the first hour, or the first half of a duration under two hours.
            Weights alone cut that time into equal parts.
        start_time: The clock time at which the simulation starts, such as "07:00".
        zone_ids: The column of node.csv that the demand's ids refer to. By default zone_id,
            unless only node_id has them all.
        through_zones: May routes pass through nodes where trips start or end? By default they
            may, except through centroids.
        capacity: veh/h, in place of every capacity in the file.
        capacity_per: Whether a capacity is that of one lane, as GMNS says, or of the whole link.
        wave_speed: m/s. Sets the jam density of links that have none.
        value_of_time: Currency per hour. Turns the toll column into seconds.
        uses: The values of allowed_uses that open a link to the simulated traffic.
        movements: Ban the turns that movement.csv omits.
        check: Refuse lengths, speeds and capacities that suggest a wrong unit.
    """
    scenario = Scenario(duration, dt)
    files = files_in(folder)
    nodes = Table(_needed(folder, files, "node"), [_network.NODE_ID])
    links = Table(_needed(folder, files, "link"), _network.LINK_COLUMNS)
    length, speed, lon_lat = _config(folder, files, length_unit, speed_unit)
    source = files.get("demand.csv") if demand is True else demand or None
    trips = None if source is None else demand_table(source)
    zones = zones_of(trips, nodes.ids(_network.NODE_ID), _network.zone_nodes(nodes), zone_ids)
    closed: set[str] | None = None if through_zones is None else set()
    if through_zones is False:
        if trips is None and all(node in zones for node in nodes.ids(_network.NODE_ID)):
            raise ValueError("through_zones=False needs a demand file to tell which are zones.")
        used = zones.keys() if trips is None else _used_zones(trips, zones)
        closed = {node for zone in used for node in zones[zone]}
    _network.add_nodes(scenario, nodes, closed)
    uses = _network.car_uses(uses, _use_groups(files))
    wave_speed = number("wave_speed", wave_speed, positive=True)
    options = _network.LinkOptions(
        length, speed, lon_lat, uses, capacity_per, capacity, wave_speed, value_of_time, check
    )
    _network.add_links(scenario, links, options)
    if movements and "movement.csv" in files:
        table = Table(files["movement.csv"], [_network.NODE_ID, *_network.TURN_COLUMNS])
        _network.apply_movements(scenario, table, uses)
    if "turn.csv" in files:
        _network.add_turns(scenario, Table(files["turn.csv"], _network.TURN_COLUMNS))
    if unused := [name for name in files if name.startswith(_UNUSED_TABLES)]:
        warn(f"{folder}: {some(unused, 12)} are not carried over.")
    if trips is not None:
        load_demand(scenario, trips, zones, demand_scale, profile, start_time)
    else:
        origin = None if start_time is None else clock_time("start_time", start_time)[1]
        remember(scenario, DemandLayout(zones, periods_of(profile, scenario.duration), origin))
    return scenario


def write_gmns(folder: FilePath, scenario: Scenario, demand: Any = None) -> None:
    """Write config.csv, node.csv and link.csv, and demand.csv and turn.csv if they have rows.

    Units are km and km/h. Each node where trips start or end is a zone of its own. `demand` is
    (OD pairs, periods) in veh/s, in place of the scenario's. GMNS has no place for the duration
    and the time step; `save_scenario` keeps those too.
    """
    folder = Path(folder)
    present = files_in(folder) if folder.exists() else {}
    if "movement.csv" in present:
        raise ValueError(f"{folder} holds another network's movement.csv. Use a new folder.")
    if not scenario.links:
        raise ValueError("The scenario has no links to write.")
    trips = [(*d[:4], tidy(d.flow * (d.end - d.start))) for d in demand_rows(scenario, demand)]
    zones = {*scenario.origins, *scenario.destinations}
    config = {"dataset_name": folder.resolve().name, "short_length": "meter"}
    tables: dict[str, list[dict[str, Any]]] = {
        "config": [config | {"long_length": "kilometer", "speed": "kph"}],
        "node": [_node_row(scenario.node(name), name in zones) for name in scenario.nodes],
        "link": [_link_row(scenario.link(name)) for name in scenario.links],
    }
    for name, rows in tables.items():
        write_csv(folder / f"{name}.csv", list(rows[0]), (row.values() for row in rows))
    if trips or "demand.csv" in present:
        write_csv(folder / "demand.csv", HEADER, trips)
    turns = _network.turn_rows(scenario)
    if turns or "turn.csv" in present:
        write_csv(folder / "turn.csv", ("ib_link_id", "ob_link_id", "banned", "fraction"), turns)


def _hourly(flow: float | None) -> float | None:
    return None if flow is None else tidy(flow * HOUR)


def _node_row(node: Node, is_zone: bool) -> dict[str, Any]:
    return {
        "node_id": node.name,
        "x_coord": node.x,
        "y_coord": node.y,
        "node_type": "" if node.through else "centroid",
        "zone_id": node.name if is_zone else "",
        "node_capacity": _hourly(node.capacity),
    }


def _link_row(link: Link) -> dict[str, Any]:
    return {
        "link_id": link.name,
        "from_node_id": link.from_node,
        "to_node_id": link.to_node,
        "directed": True,
        "length": tidy(link.length / 1000),
        "free_speed": tidy(link.free_flow_speed * 3.6),
        "lanes": link.lanes,
        "capacity": _hourly(link.capacity / link.lanes),
        "jam_density": tidy(link.jam_density * 1000 / link.lanes),
        "merge_priority": link.merge_priority,
        "toll_time": link.toll,
        "outflow_capacity": _hourly(link.outflow_capacity),
        "inflow_capacity": _hourly(link.inflow_capacity),
    }


def _needed(folder: FilePath, files: Mapping[str, Path], table: str) -> Path:
    for name in (table, f"{table}s", f"road_{table}"):
        if f"{name}.csv" in files:
            return files[f"{name}.csv"]
    raise absent(folder, f"{table}.csv")


def _used_zones(trips: Table, zones: Mapping[str, list[str]]) -> set[str]:
    ends = (trips.names(end, "zone", zones, required=False) for end in (ORIGIN, DESTINATION))
    return {zone for column in ends for zone in column if zone}


def _use_groups(files: Mapping[str, Path]) -> dict[str, str]:
    if "use_group.csv" not in files:
        return {}
    table = Table(files["use_group.csv"], ["use_group", "uses"])
    return dict(zip(table.text("use_group"), table.text("uses"), strict=True))


def _config(
    folder: FilePath, files: Mapping[str, Path], length: Unit | None, speed: Unit | None
) -> tuple[float, float, bool]:
    """The sizes of the units of length and speed, and whether coordinates are degrees."""
    wanted = {"long_length": length, "speed": speed}
    needed = [column for column, unit in wanted.items() if unit is None]
    if "config.csv" not in files:
        if needed:
            raise ValueError(
                f"{folder} has no config.csv to give its units. Pass length_unit and speed_unit, "
                "such as 'mi' and 'mph', 'km' and 'km/h', or 'm' and 'km/h'."
            )
        table = None
    else:
        table = Table(files["config.csv"], [], header_hints=["long_length", "speed", "crs"])
    sizes = []
    for (column, unit), quantity in zip(wanted.items(), ("length", "speed"), strict=True):
        what = f"{quantity}_unit"
        if unit is None and table is not None:
            stated = set(table.text(column)) - {""}
            if len(stated) != 1:
                raise ValueError(
                    f"{table.name} must give one unit under {column!r}. Or pass {what}."
                )
            unit, what = stated.pop(), table.where(0)
        sizes.append(unit_size(quantity, unit or 0.0, what))
    crs = [] if table is None else table.text("crs")
    return sizes[0], sizes[1], any(key(cell) in ("4326", "epsg4326", "wgs84") for cell in crs)
