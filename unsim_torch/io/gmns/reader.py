"""A scenario from a GMNS folder."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Literal

import numpy as np

from unsim_torch._core.errors import number
from unsim_torch._core.files import FilePath, locate
from unsim_torch._core.records import DemandLayout
from unsim_torch.io._network import TURN_COLUMNS, add_turns
from unsim_torch.io._parse.clock import ClockTime, clock_time
from unsim_torch.io._parse.text import MISSING, plain_id
from unsim_torch.io._parse.units import WAVE_SPEED, Unit, unit_size
from unsim_torch.io._trips import Profile, periods_of, remember
from unsim_torch.io.demand import demand_table, load_demand
from unsim_torch.io.gmns import links
from unsim_torch.io.gmns.folder import ENDS, LINK_ID, NODE_ID, Folder
from unsim_torch.io.gmns.geometry import could_be_degrees
from unsim_torch.io.gmns.junctions import add_junctions
from unsim_torch.io.gmns.movements import apply_movements
from unsim_torch.io.gmns.nodes import add_nodes, close_zones, read_zones
from unsim_torch.io.gmns.uses import ALLOWED, CAR_USES, Uses
from unsim_torch.scenario import Scenario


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
    uses: Collection[str] = CAR_USES,
    movements: bool = True,
    check: bool = True,
    junctions: bool = False,
) -> Scenario:
    """Read node.csv and link.csv, and the folder's units, zones, demand and movements.

    Names are the files' ids as text. One `TrafficWarning` names all that could change traffic and
    is left out. Others report what is filled in.

    Args:
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one.
        length_unit: "m", "km", "ft", "mi" or a size in m, in place of config.csv's.
        speed_unit: "km/h", "mph", "m/s" or a size in m/s, in place of config.csv's.
        demand: Another demand file, looked for as named and then in the folder. `False` for none.
        demand_scale: Factor on every volume.
        profile: When the trips of a table without times depart: (start, end, weight) for each
            period. The default is the first hour, or the first half of a duration under two hours.
            Weights alone cut that time into equal parts.
        start_time: The clock time at which the simulation starts, such as "07:00".
        zone_ids: The column of node.csv that the demand's ids refer to. By default they are
            the zones of zone.csv and zone_id, unless only node_id has them all.
        through_zones: May routes pass through nodes where trips start or end? By default they
            may, except through centroids.
        capacity: veh/h, in place of every capacity in the file.
        capacity_per: Whether a capacity is that of one lane, as GMNS says, or of the whole link.
        wave_speed: m/s. Sets the jam density of links that have none.
        value_of_time: Currency per hour. Turns the toll column into seconds.
        uses: The values of allowed_uses that open a link to the simulated traffic.
        movements: Ban the turns that movement.csv omits.
        check: Refuse lengths, speeds and capacities that suggest a wrong unit.
        junctions: Read lane groups, right of way and signal plans, from movement.csv, ctrl_type
            and the signal tables. `start_time` picks among a controller's plans.
    """
    scenario = Scenario(duration, dt)
    files = Folder(folder)
    files.needed("node", [NODE_ID])
    table = files.needed("link", ENDS, [LINK_ID])
    files.table("config", [], ["long_length", "speed", "crs"])
    options = links.Options(
        _unit(files, "length", length_unit, "long_length", links.MILES),
        _unit(files, "speed", speed_unit, "speed", links.MPH),
        Uses(files, uses),
        capacity_per,
        capacity,
        number("wave_speed", wave_speed, positive=True),
        value_of_time,
        check,
    )
    source = files.files.get("demand.csv") if demand is True else demand or None
    if isinstance(demand, str | os.PathLike) and demand:
        source = locate(demand, folder)
    trips = None if source is None else demand_table(source)
    if demand is True:
        files.name_other_demand()

    points = add_nodes(scenario, files)
    scenario.crs = _crs(files, points)
    added = links.add_links(scenario, files, points, options)
    # Path4GMNS writes syn_demand.csv for the zones of syn_zone.csv.
    synthetic = trips is not None and Path(trips.name).name.lower() == "syn_demand.csv"
    zones = read_zones(files, points, trips, zone_ids, "syn_zone" if synthetic else "zone")
    close_zones(scenario, files, zones, trips, through_zones, added.connectors)
    rows = apply_movements(scenario, files, added.by_id, options.uses) if movements else {}
    if (turns := files.table("turn", TURN_COLUMNS)) is not None:
        add_turns(scenario, turns)
    origin = None if start_time is None else clock_time("start_time", start_time)[1]
    if junctions:
        try:
            add_junctions(scenario, files, rows, origin)
        except ValueError as error:
            raise ValueError(f"{error} Or pass junctions=False.") from None
    if trips is not None:
        load_demand(scenario, trips, zones, demand_scale, profile, start_time)
    else:
        remember(scenario, DemandLayout(zones, periods_of(profile, scenario.duration), origin))

    idle = {
        "demand_scale": demand_scale != 1 and demand is True and trips is None,
        "wave_speed": wave_speed != WAVE_SPEED and all(table.text("jam_density")),
        "value_of_time": value_of_time is not None and not table.has(links.TOLL),
        "uses": uses is not CAR_USES and not table.has(ALLOWED),
    }
    unused = [name for name, is_idle in idle.items() if is_idle]
    files.omissions.add_all("arguments that apply to nothing in the files", unused)
    files.warn()
    return scenario


def _unit(
    folder: Folder, quantity: str, unit: Unit | None, column: str, restated: str
) -> float | None:
    """A unit's size, or None if it is not stated and the link column `restated` has its own."""
    argument, config = f"{quantity}_unit", folder.tables.get("config")
    if unit is not None:
        return unit_size(quantity, unit, argument)
    stated = set() if config is None else set(config.text(column)) - {""}
    if config is not None and len(stated) == 1:
        return unit_size(quantity, stated.pop(), config.where(0))
    if not stated and any(folder.tables["link"].text(restated)):
        return None
    if config is not None:
        raise ValueError(f"{config.name} must give one unit under {column!r}. Or pass {argument}.")
    raise ValueError(
        f"{folder.path} has no config.csv to give its units. Pass length_unit and speed_unit: "
        "'m' and 'km/h' for osm2gmns, 'km' and 'km/h' for AequilibraE, and usually 'mi' and 'mph' "
        "for Path4GMNS."
    )


def _crs(folder: Folder, points: dict[str, np.ndarray]) -> str | None:
    cells = folder.tables["config"].text("crs") if "config" in folder.tables else []
    if stated := [cell for cell in cells if cell.lower() not in MISSING]:
        return plain_id(stated[0])
    from_osm = folder.tables["link"].has("osm_way_id osm_id") and not folder.is_gmns_plus
    return "EPSG:4326" if from_osm and could_be_degrees(np.array(list(points.values()))) else None
