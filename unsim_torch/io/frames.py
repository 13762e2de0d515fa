"""Scenarios as pandas frames, in SI units and with the argument names of `Scenario`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from unsim_torch._core.demand import checked_demand
from unsim_torch._core.errors import some, warn
from unsim_torch._core.records import Demand, Link, Node
from unsim_torch.io import _network
from unsim_torch.io._extras import require
from unsim_torch.io._parse import units
from unsim_torch.io._parse.table import Column, Table
from unsim_torch.io._trips import Profile, Trips, add_trips
from unsim_torch.io.demand import DESTINATION, ORIGIN, VOLUME, load_demand
from unsim_torch.scenario import Scenario

_NODE = "node_id name"
_LINK = ("link_id name", "from_node from_node_id", "to_node to_node_id")


def to_pandas(scenario: Scenario, demand: Any = None) -> dict[str, Any]:
    """The frames "nodes", "links", "demand" and "turns", which `from_pandas` takes as keywords.

    `demand` is (OD pairs, periods) in veh/s, in place of the scenario's.
    """
    frame = require("pandas", "pandas").DataFrame
    return {
        "nodes": frame(list(map(scenario.node, scenario.nodes)), columns=Node._fields),
        "links": frame(list(map(scenario.link, scenario.links)), columns=Link._fields),
        "demand": frame(demand_rows(scenario, demand), columns=Demand._fields),
        "turns": frame(
            _network.turn_rows(scenario), columns=("inlink", "outlink", "banned", "fraction")
        ),
    }


def demand_rows(scenario: Scenario, demand: Any) -> list[Demand]:
    """Demand as it was added, or by period where that would lose `demand` or the periods."""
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
    density follows from a wave speed of 5 m/s. Unused columns are named in a warning.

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
    table = Table(nodes, [_NODE], "nodes")
    numeric = ("x", "y", "capacity")
    columns = zip(
        table.ids(_NODE),
        table.flags("through", True),
        _values(table, numeric),
        strict=True,
    )
    for row, (name, through, values) in enumerate(columns):
        with table.at(row):
            scenario.add_node(name, through=through, **values)
    _name_unused(table, [_NODE, "through", *numeric])
    _add_links(scenario, Table(links, [*_LINK, "length"], "links"), check)
    if turns is not None:
        _network.add_turns(scenario, Table(turns, _network.TURN_COLUMNS, "turns"))
    if demand is not None:
        add_demand_table(scenario, demand, profile)
    return scenario


def add_demand_table(scenario: Scenario, source: Any, profile: Profile | None) -> None:
    """Add demand between nodes, given as flows (veh/s) or volumes."""
    table = Table(
        source, [f"origin {ORIGIN}", f"destination {DESTINATION}", f"{VOLUME} flow"], "demand"
    )
    if table.has(VOLUME):
        load_demand(scenario, table, {node: [node] for node in scenario.nodes}, profile=profile)
        return
    if profile is not None or not (table.has("start") and table.has("end")):
        raise ValueError(f"{table.name} gives flows, so it needs start and end, and no profile.")
    origins = table.names(ORIGIN, "node", scenario.nodes)
    destinations = table.names(DESTINATION, "node", scenario.nodes, required=False)
    starts, ends, flows = (table.numbers(name, required=True) for name in ("start", "end", "flow"))
    if (ends <= starts).any():
        raise table.error(int(np.argmax(ends <= starts)), "end must be after start.")
    rows = zip(origins, destinations, flows * (ends - starts), starts, ends, strict=True)
    add_trips(scenario, table.name, [Trips(o, d or None, v, [(a, b, 1)]) for o, d, v, a, b in rows])


def _add_links(scenario: Scenario, table: Table, check: bool) -> None:
    numeric = Link._fields[3:]
    lengths = table.numbers("length", required=True)
    if check:
        units.check_si(
            table.name, lengths, table.numbers("free_flow_speed"), table.numbers("capacity")
        )
    tails, heads = (table.names(column, "node", scenario.nodes) for column in _LINK[1:])
    rows = zip(table.ids(_LINK[0]), tails, heads, _values(table, numeric), strict=True)
    for row, (name, tail, head, values) in enumerate(rows):
        with table.at(row):
            add_road(scenario, name, tail, head, values)
    _name_unused(table, [*_LINK, *numeric])


def add_road(scenario: Scenario, name: str, tail: str, head: str, values: dict[str, Any]) -> None:
    """`add_link`, with a default jam density that suits the link's capacity and speed."""
    values = {"capacity": 0.8, "free_flow_speed": 20.0} | values
    if "jam_density" not in values and values["free_flow_speed"]:
        diagram = (values["capacity"], values["free_flow_speed"], units.WAVE_SPEED)
        values["jam_density"] = units.jam_density(*diagram)
    scenario.add_link(name, tail, head, **values)


def _values(table: Table, names: Sequence[str]) -> list[dict[str, Any]]:
    """Each row's values that are filled in, by column."""
    cells = np.column_stack([table.numbers(name, signed=True) for name in names])
    return [{n: v for n, v in zip(names, row, strict=True) if not np.isnan(v)} for row in cells]


def _name_unused(table: Table, used: Sequence[Column]) -> None:
    read = set(map(table.find, used))
    if unused := [name for position, name in enumerate(table.header) if position not in read]:
        warn(f"{table.name}: the columns {some(unused, 12)} are not carried over.")
