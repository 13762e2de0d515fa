"""Node, link and turn tables with GMNS columns, put into a scenario."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from unsim_torch._core.errors import number, some, warn
from unsim_torch.io._parse import units
from unsim_torch.io._parse.table import Table
from unsim_torch.io._parse.text import MISSING, key, plain_id
from unsim_torch.io._parse.units import HOUR, LANE_CAPACITY
from unsim_torch.scenario import Scenario

NODE_ID = "node_id"
LINK_COLUMNS = ("link_id road_link_id", "from_node_id", "to_node_id")
TURN_COLUMNS = ("ib_link_id inlink", "ob_link_id outlink")
CAR_USES = ("all", "auto", "car", "sov", "drive", "passenger", "vehicle", "motor_vehicle", "mv")

_SPEED = "free_speed free_flow_speed"
_MOST_PER_LANE = 3000.0
_EARTH_RADIUS = 6_371_000.0


class LinkOptions(NamedTuple):
    """How to read a link table. `length` and `speed` are the sizes of its units in SI."""

    length: float
    speed: float
    lon_lat: bool
    uses: Collection[str]
    capacity_per: str
    capacity: float | None
    wave_speed: float
    value_of_time: float | None
    check: bool


def zone_nodes(table: Table) -> dict[str, list[str]]:
    """Each zone's centroids or, if it has none, all its nodes."""
    members: dict[str, list[str]] = defaultdict(list)
    centroids: dict[str, list[str]] = defaultdict(list)
    rows = zip(table.ids(NODE_ID), table.text("zone_id"), _centroids(table), strict=True)
    for node, zone, is_centroid in rows:
        if zone.lower() in MISSING and zone != node:
            zone = node if is_centroid else ""
        if zone:
            (centroids if is_centroid else members)[plain_id(zone)].append(node)
    return {**members, **centroids}


def add_nodes(scenario: Scenario, table: Table, closed: Collection[str] | None) -> None:
    """Add nodes. No route passes those in `closed`, which by default are the centroids."""
    names = table.ids(NODE_ID)
    x, y = (table.numbers(f"{axis}_coord {axis}", signed=True) for axis in "xy")
    unplaced = np.flatnonzero(np.isnan(x + y))
    if 0 < len(unplaced) < len(table):
        warn(f"{table.where(unplaced[0])}: {len(unplaced):,} nodes lack a coordinate, and get 0.")
    capacities = table.numbers("node_capacity") / HOUR
    through = table.flags("through", True)
    if closed is None:
        closed = {name for name, flag in zip(names, _centroids(table), strict=True) if flag}
    for row, name in enumerate(names):
        with table.at(row):
            scenario.add_node(
                name,
                *np.nan_to_num([x[row], y[row]]),
                through=through[row] and name not in closed,
                capacity=_optional(capacities[row]),
            )
    if signals := [n for n, c in zip(names, table.text("ctrl_type"), strict=True) if "signal" in c]:
        warn(f"{table.name}: signals are not carried over, at nodes {some(signals)}.")


def add_links(scenario: Scenario, table: Table, options: LinkOptions) -> None:
    """Add the links that cars may use, and both directions of an undirected link."""
    _keep_open(table, options)
    names = table.ids(LINK_COLUMNS[0])
    tails, heads = (table.names(column, "node", scenario.nodes) for column in LINK_COLUMNS[1:])
    lengths = _lengths(scenario, table, tails, heads, options)
    speeds = table.numbers(_SPEED) * options.speed
    if options.check:
        units.check_speeds(table.name, speeds, options.speed)
    speeds = _filled(table, "free_speed", speeds, units.STREET_SPEED, "50 km/h")
    lanes = table.numbers("lanes") if table.has("lanes") else np.ones(len(table))
    lanes = _filled(table, "lanes", lanes, 1.0, "1")
    capacities = _capacities(table, lanes, options) / HOUR
    densities = table.numbers("jam_density") * lanes / options.length
    priorities = np.nan_to_num(table.numbers("merge_priority"), nan=1.0)
    tolls = _tolls(table, options.value_of_time)
    exits, entries = (table.numbers(f"{end}flow_capacity") / HOUR for end in ("out", "in"))
    directed = table.flags("directed", True)
    for row, name in enumerate(names):
        ways = [(name, tails[row], heads[row]), (f"{name}_reverse", heads[row], tails[row])]
        usual = units.jam_density(capacities[row], speeds[row], options.wave_speed)
        for way in ways[: 1 if directed[row] else 2]:
            with table.at(row):
                scenario.add_link(
                    *way,
                    lengths[row],
                    speeds[row],
                    capacities[row],
                    usual if np.isnan(densities[row]) else densities[row],
                    priorities[row],
                    lanes=lanes[row],
                    toll=tolls[row],
                    outflow_capacity=_optional(exits[row]),
                    inflow_capacity=_optional(entries[row]),
                )


def add_turns(scenario: Scenario, table: Table) -> None:
    """Apply a table of banned turns and turning fractions."""
    links = scenario.links
    inlinks, outlinks = (table.names(name, "link", links, required=False) for name in TURN_COLUMNS)
    rows = zip(
        inlinks, outlinks, table.flags("banned", False), table.numbers("fraction"), strict=True
    )
    for row, (inlink, outlink, banned, fraction) in enumerate(rows):
        with table.at(row):
            if banned:
                scenario.ban_turn(inlink, outlink)
            if not np.isnan(fraction):
                scenario.set_turning_fraction(inlink or None, outlink or None, fraction)


def turn_rows(scenario: Scenario) -> list[tuple[str | None, str | None, bool, float | None]]:
    """The rows that `add_turns` reads: inlink, outlink, banned, fraction."""
    banned, fractions = dict.fromkeys(scenario.banned_turns), scenario.turning_fractions
    return [(t.inlink, t.outlink, t in banned, fractions.get(t)) for t in {**fractions, **banned}]


def apply_movements(scenario: Scenario, table: Table, uses: Collection[str]) -> None:
    """Ban the turns that a GMNS movement table omits from an inlink that it lists."""
    links = {name: scenario.link(name) for name in scenario.links}
    leaving = defaultdict(list)
    for link in links.values():
        leaving[link.from_node].append(link.name)
    allowed: dict[str, set[str]] = defaultdict(set)
    columns = [table.names(NODE_ID, "node", scenario.nodes), *map(table.text, TURN_COLUMNS)]
    for node, inlink, outlink, is_open in zip(*columns, _permits(table, uses), strict=True):
        for name in (inlink, plain_id(inlink), f"{inlink}_reverse"):
            if name in links and links[name].to_node == node:
                allowed[name] |= (
                    {outlink, plain_id(outlink), f"{outlink}_reverse"} if is_open else set()
                )
    for inlink, outlinks in allowed.items():
        for outlink in leaving[links[inlink].to_node]:
            if outlink not in outlinks:
                scenario.ban_turn(inlink, outlink)
    if scenario.banned_turns:
        warn(
            f"{table.name}: {len(scenario.banned_turns):,} turns that it omits are banned. Its "
            "penalties and capacities are not carried over. Pass movements=False to ignore it."
        )


def car_uses(uses: Collection[str], groups: Mapping[str, str]) -> set[str]:
    """`uses`, and every group that holds one of them."""
    found = {"all", *map(key, _tokens(uses) if isinstance(uses, str) else uses)}
    for _ in groups:
        found |= {key(group) for group, members in groups.items() if _tokens(members) & found}
    return found


def _tokens(text: str) -> set[str]:
    return set(map(key, re.split(r"[,;|]", text)))


def _permits(table: Table, uses: Collection[str]) -> list[bool]:
    cells = table.text("allowed_uses allowed_use")
    blank = MISSING - {"none"}
    return [cell.lower() in blank or not _tokens(cell).isdisjoint(uses) for cell in cells]


def _keep_open(table: Table, options: LinkOptions) -> None:
    reasons = {"allowed_uses has no cars": ~np.array(_permits(table, options.uses), dtype=bool)}
    for column in ("lanes", _SPEED, *(["capacity"] if options.capacity is None else [])):
        reasons[f"{column.split()[0]} is 0"] = table.numbers(column) == 0
    closed = np.any(list(reasons.values()), axis=0)
    why = " or ".join(reason for reason, rows in reasons.items() if rows.any())
    if closed.all():
        cure = f": {why}. See the arguments uses and capacity" if why else ""
        raise ValueError(f"{table.name} has no link that cars can use{cure}.")
    if closed.any():
        names = np.array(table.ids(LINK_COLUMNS[0]), dtype=object)[closed]
        warn(f"{table.name}: left out {len(names):,} links where {why}: {some(names)}.")
        table.keep(np.flatnonzero(~closed).tolist())


def _centroids(table: Table) -> list[bool]:
    kinds = zip(table.text("node_type"), table.flags("is_centroid", False), strict=True)
    return [flag or "centroid" in kind.lower() for kind, flag in kinds]


def _optional(value: float) -> float | None:
    return None if np.isnan(value) else value


def _filled(
    table: Table, column: str, values: np.ndarray, default: object, text: str
) -> np.ndarray:
    empty = np.flatnonzero(np.isnan(values))
    if len(empty):
        warn(f"{table.where(empty[0])}: {len(empty):,} links have no {column}, and get {text}.")
    return np.where(np.isnan(values), np.asarray(default), values)


def _lengths(
    scenario: Scenario, table: Table, tails: list[str], heads: list[str], options: LinkOptions
) -> np.ndarray:
    if not options.lon_lat and not table.has("length"):
        raise ValueError(f"{table.name} has no column 'length'. Add or rename the column.")
    lengths = table.numbers("length", required=not options.lon_lat) * options.length
    if not options.lon_lat:
        if options.check:
            units.check_lengths(table.name, lengths, options.length)
        return lengths
    a, b = (np.radians([scenario.node(n)[1:3] for n in nodes]).T for nodes in (tails, heads))
    half = np.sin((b - a) / 2) ** 2
    chord = np.sqrt((half[1] + np.cos(a[1]) * np.cos(b[1]) * half[0]).clip(0, 1))
    straight = 2 * _EARTH_RADIUS * np.arcsin(chord)
    both = (lengths > 0) & (straight > 0)
    ratio = float(np.median(lengths[both] / straight[both])) if both.any() else 1.0
    if options.check and not 0.8 < ratio < 1.55:
        sizes = units.common_units("length")
        best = min(sizes, key=lambda name: abs(np.log(ratio * sizes[name] / options.length)))
        raise ValueError(
            f"{table.name}: links would be {ratio:,.4g} times as long as the distance between "
            f"their nodes, so the lengths are probably in another unit. Pass length_unit={best!r}. "
            "If the values are right, pass check=False."
        )
    return _filled(table, "length", lengths, straight, "the distance between their nodes")


def _capacities(table: Table, lanes: np.ndarray, options: LinkOptions) -> np.ndarray:
    """veh/h, all lanes together."""
    if options.capacity_per not in ("lane", "link"):
        raise ValueError(f"capacity_per must be 'lane' or 'link', got {options.capacity_per!r}.")
    factor = lanes if options.capacity_per == "lane" else np.ones_like(lanes)
    if options.capacity is not None:
        return number("capacity", options.capacity, positive=True) * factor
    capacities = table.numbers("capacity") * factor
    if options.check:
        cure = "Give capacities in veh/h, or pass capacity=1800 to use that for every lane."
        units.check_capacities(table.name, capacities, cure)
        wide = (capacities / lanes)[(lanes > 1) & (capacities > 0)]
        if options.capacity_per == "lane" and len(wide) and np.median(wide) > _MOST_PER_LANE:
            warn(
                f"{table.name}: links of several lanes carry a median of {np.median(wide):,.0f} "
                "veh/h in each. If capacity counts all lanes together, pass capacity_per='link'."
            )
    return _filled(table, "capacity", capacities, LANE_CAPACITY * lanes, "1,800 veh/h per lane")


def _tolls(table: Table, value_of_time: float | None) -> np.ndarray:
    money = np.nan_to_num(table.numbers("toll", signed=True))
    seconds = np.nan_to_num(table.numbers("toll_time", signed=True))
    return seconds + toll_seconds(table.name, money, value_of_time)


def toll_seconds(source: str, money: np.ndarray, value_of_time: float | None) -> np.ndarray:
    """Tolls in seconds, at `value_of_time` in the tolls' currency per hour."""
    if value_of_time is not None:
        return money * HOUR / number("value_of_time", value_of_time, positive=True)
    if money.any():
        warn(
            f"{source}: the tolls of {np.count_nonzero(money):,} links are not carried over. "
            "Pass value_of_time (their currency per hour) to turn them into time."
        )
    return np.zeros_like(money)
