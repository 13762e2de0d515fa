"""Scenarios as pandas frames, in SI units and with the argument names of `Scenario`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.errors import some, warn
from unsim_torch._core.records import Demand, Link, Node
from unsim_torch.io import _osm
from unsim_torch.io._extras import require
from unsim_torch.io._network import TURN_COLUMNS, add_road, add_turns, turn_rows
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse import units
from unsim_torch.io._parse.table import ROW_LABELS, Table
from unsim_torch.io._parse.text import MISSING, plain_id
from unsim_torch.io._streets import AT_NODES, Edge, Namer, add_streets, name_control
from unsim_torch.io._trips import Profile, Trips, add_trips
from unsim_torch.io.demand import DESTINATION, ORIGIN, VOLUME, load_demand
from unsim_torch.scenario import Scenario

_NODE = "node_id name osmid"
_LINK = "link_id name"
_ENDS = ("from_node from_node_id u source", "to_node to_node_id v target")
_TAGS = "highway maxspeed speed_kph oneway osmid"


def to_pandas(scenario: Scenario, demand: Any = None) -> dict[str, Any]:
    """The frames "nodes", "links", "demand" and "turns", which `from_pandas` takes as keywords.

    `demand` is (OD pairs, periods) in veh/s, in place of the scenario's.
    """
    frame = require("pandas", "pandas").DataFrame
    nodes = frame(list(map(scenario.node, scenario.nodes)), columns=Node._fields)
    nodes.attrs["crs"] = scenario.crs
    return {
        "nodes": nodes,
        "links": frame(list(map(scenario.link, scenario.links)), columns=Link._fields),
        "demand": frame(demand_rows(scenario, demand), columns=Demand._fields),
        "turns": frame(turn_rows(scenario), columns=("inlink", "outlink", "banned", "fraction")),
    }


def demand_rows(scenario: Scenario, demand: Any) -> list[Demand]:
    """The demand's rows as they were added, or by period if `demand` or periods are given.

    The tables cannot hold routes or junctions, so a warning says if the scenario has any.
    """
    if scenario.has_junctions:
        warn("Left out the lane groups, movements and signals. save_scenario keeps them.")
    if given := [route for route in scenario.routes if route.links or route.scheduled]:
        warn(
            f"Left out the given routes and timetables of {some({x[:2]: 0 for x in given}, 3)}. "
            "Their trips stay, as plain demand between origin and destination. save_scenario "
            "keeps both."
        )
    if demand is None and scenario._demand_times is None:
        return scenario.demands
    edges = scenario.demand_times
    return [
        Demand(*pair, *period)
        for pair, flows in zip(scenario.od_pairs, checked_demand(scenario, demand), strict=True)
        for period in zip(edges, edges[1:], flows.tolist(), strict=False)
    ]


def from_pandas(
    nodes: Any,
    links: Any,
    demand: Any = None,
    turns: Any = None,
    *,
    duration: float,
    dt: float | None = None,
    profile: Profile | None = None,
    check: bool = True,
) -> Scenario:
    """Build a scenario from frames or CSV files in m, s and veh. A named index counts as a column.

    An absent or empty optional value takes the default of `Scenario`'s method, except that jam
    density follows from a wave speed of 5 m/s. Links with OpenStreetMap's tags, such as OSMnx's
    frames, are read as in `from_networkx`. One warning names all that could change traffic and
    is left out.

    Args:
        nodes: name, and optionally x, y, through, capacity.
        links: name, from_node, to_node, length, and optionally `add_link`'s other arguments.
        demand: origin, destination, and either start, end, flow, or a volume with optional times.
        turns: inlink, outlink, and banned or fraction.
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one.
        profile: When the trips of a demand without times depart, as in `read_tntp`.
        check: Refuse values that suggest other units than SI.
    """
    scenario = Scenario(duration, dt)
    omissions = Omissions()
    # In geopandas `crs` is a property. In a plain frame it could be a column, which is ignored.
    crs = nodes.crs if hasattr(nodes, "set_crs") and hasattr(nodes, "crs") else None
    crs = crs or getattr(nodes, "attrs", {}).get("crs")
    scenario.crs = crs and str(crs)
    _add_nodes(scenario, Table(nodes, [_NODE], "nodes"), omissions)
    table = Table(links, [*_ENDS, "length"], "links", header_hints=[_LINK])
    if table.has(_TAGS):
        add_streets(scenario, table.name, _edges(scenario, table), omissions, check)
    else:
        _add_links(scenario, table, omissions, check)
    if turns is not None:
        table = Table(turns, TURN_COLUMNS, "turns")
        add_turns(scenario, table)
        omissions.add_fields(f"columns of {table.name}", table.unread(), "node(_id)?")
    add_demand_table(scenario, demand, profile, omissions)
    omissions.warn("The frames")
    return scenario


def add_demand_table(
    scenario: Scenario, source: Any, profile: Profile | None, omissions: Omissions | None = None
) -> None:
    """Add demand between nodes, given as flows (veh/s) or volumes, if there is a `source`."""
    omissions = omissions or Omissions()
    if source is None:
        omissions.add_all("arguments that need a demand", ["profile"] * (profile is not None))
        return
    table = Table(
        source, [f"origin {ORIGIN}", f"destination {DESTINATION}", f"{VOLUME} flow"], "demand"
    )
    if table.has(VOLUME):
        load_demand(scenario, table, {node: [node] for node in scenario.nodes}, profile=profile)
    else:
        _add_flows(scenario, table, profile)
        omissions.add_fields(f"columns of {table.name}", table.unread(), ROW_LABELS)


def _add_flows(scenario: Scenario, table: Table, profile: Profile | None) -> None:
    if profile is not None or not (table.has("start") and table.has("end")):
        raise ValueError(f"{table.name} gives flows, so it needs start and end, and no profile.")
    origins = table.names(ORIGIN, "node", scenario.nodes)
    destinations = table.names(DESTINATION, "node", scenario.nodes, required=False)
    starts, ends, flows = (table.numbers(name, required=True) for name in ("start", "end", "flow"))
    if (ends <= starts).any():
        raise table.error(int(np.argmax(ends <= starts)), "end must be after start.")
    rows = zip(origins, destinations, flows * (ends - starts), starts, ends, strict=True)
    add_trips(scenario, table.name, [Trips(o, d or None, v, [(a, b, 1)]) for o, d, v, a, b in rows])


def _add_nodes(scenario: Scenario, table: Table, omissions: Omissions) -> None:
    numbers = _values(table, ("x", "y", "capacity"))
    # OSMnx's nodes may also have a "name" column. If it has gaps, the ids come from osmid.
    names = table.ids(_NODE if all(table.text(_NODE)) else "node_id osmid name")
    rows = zip(names, table.flags("through", True), table.text("highway"), numbers, strict=True)
    for row, (name, through, highway, values) in enumerate(rows):
        with table.at(row):
            scenario.add_node(name, through=through, **values)
        name_control(omissions, name, highway)
    omissions.add_fields(f"columns of {table.name}", table.unread(), AT_NODES)


def _add_links(scenario: Scenario, table: Table, omissions: Omissions, check: bool) -> None:
    lengths = table.numbers("length", required=True)
    if check:
        units.check_si(
            table.name, lengths, table.numbers("free_flow_speed"), table.numbers("capacity")
        )
    numbers = _values(table, [field for field in Link._fields[3:] if field != "lanes"])
    lanes = _osm.numbers(table, "lanes", _osm.lanes)
    for row, (name, tail, head) in enumerate(_names(scenario, table)):
        values = numbers[row] | ({} if np.isnan(lanes[row]) else {"lanes": lanes[row]})
        with table.at(row):
            add_road(scenario, name, tail, head, values)
        if lanes[row] > 1 and "capacity" not in values:
            omissions.add("the lanes of links without a capacity, which get 0.8 veh/s", name)
    omissions.add_fields(f"columns of {table.name}", table.unread())


def _edges(scenario: Scenario, table: Table) -> list[Edge]:
    names = _names(scenario, table)
    table.numbers("length", required=True)
    numbers = _values(
        table, [field for field in Link._fields[3:] if field not in ("lanes", "toll")]
    )
    tags = {title.lower(): table.header.index(title) for title in table.unread()}
    blank = {*MISSING, *map(str.upper, MISSING), "NaN", "None"} - {"none"}  # a value of maxspeed
    return [
        Edge(*name, {tag: cells[i] for tag, i in tags.items() if cells[i] not in blank} | values)
        for name, cells, values in zip(names, table.rows, numbers, strict=True)
    ]


def _names(scenario: Scenario, table: Table) -> list[tuple[str, str, str]]:
    """Each link's name, tail and head. In a graph's edge list, "name" is the street's name."""
    tails, heads = (table.names(column, "node", scenario.nodes) for column in _ENDS)
    if table.has(_LINK if table.has("from_node from_node_id") else "link_id"):
        names = table.ids(_LINK)
    else:
        names = list(map(Namer(), tails, heads, map(plain_id, table.text("key"))))
    return list(zip(names, tails, heads, strict=True))


def _values(table: Table, names: Sequence[str]) -> list[dict[str, Any]]:
    """Each row's values that are filled in, by column."""
    cells = np.column_stack([table.numbers(name, signed=True) for name in names])
    return [{n: v for n, v in zip(names, row, strict=True) if not np.isnan(v)} for row in cells]
