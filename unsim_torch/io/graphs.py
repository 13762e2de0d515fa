"""Scenarios from NetworkX graphs, such as those of OSMnx."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from unsim_torch._core.errors import number, some, warn
from unsim_torch._core.records import Link
from unsim_torch.io._parse import units
from unsim_torch.io._trips import Profile
from unsim_torch.io.frames import add_demand_table, add_road
from unsim_torch.scenario import Scenario

_NO_CARS = {"footway", "cycleway", "path", "pedestrian", "steps", "bridleway", "corridor", "busway"}
_READ = {*Link._fields[3:], "link_id", "speed_kph", "maxspeed", "highway", "oneway"}
_READ_AT_NODES = {"x", "y", "pos", "through", "capacity"}
_TAG = re.compile(r"(\d+(?:\.\d+)?)\s*(mph)?")


def from_networkx(
    graph: Any,
    demand: Any = None,
    *,
    duration: float,
    dt: float | None = None,
    default_speed: float = units.STREET_SPEED,
    lane_capacity: float = units.LANE_CAPACITY / units.HOUR,
    profile: Profile | None = None,
    check: bool = True,
) -> Scenario:
    """Build a scenario from a graph whose edges have a `length` in metres.

    Edges may have `add_link`'s other arguments, in SI units, or OpenStreetMap's speed_kph,
    maxspeed, lanes, oneway and highway. Nodes may have x and y or pos, through and capacity. A
    link is named by its link_id, or else "u-v", with "-key" for a parallel edge. An undirected
    edge gives a link each way. Warnings name what is filled in or not carried over.

    Args:
        demand: A frame or CSV file, as in `from_pandas`.
        duration: Simulated time (s).
        dt: Time step (s). `None` picks one.
        default_speed: m/s, for edges without a speed.
        lane_capacity: veh/s in each lane, for edges without a capacity.
        profile: When the trips of a demand without times depart, as in `read_tntp`.
        check: Refuse values that suggest other units than SI.
    """
    if not hasattr(graph, "is_multigraph"):
        raise ValueError(f"Expected a NetworkX graph, got {type(graph).__name__}.")
    scenario = Scenario(duration, dt)
    defaults = {
        "free_flow_speed": number("default_speed", default_speed, positive=True),
        "capacity": number("lane_capacity", lane_capacity, positive=True),
    }
    notes: defaultdict[str, list[object]] = defaultdict(list)
    unused: set[str] = set()
    for node, data in graph.nodes(data=True):
        x, y = data["pos"][:2] if "pos" in data else (data.get("x", 0), data.get("y", 0))
        scenario.add_node(
            node, x, y, through=data.get("through", True), capacity=data.get("capacity")
        )
        unused |= data.keys() - _READ_AT_NODES
        if data.get("highway") == "traffic_signals":
            notes["nodes have signals, which are not carried over"].append(node)
    roads = []
    for name, tail, head, data in _edges(graph):
        unused |= data.keys() - _READ
        if set(_listed(data.get("highway", ""))) <= _NO_CARS:
            notes["edges are closed to cars, and are left out"].append(name)
        elif tail == head:
            notes["edges end where they start, and are left out"].append(name)
        else:
            roads.append((name, tail, head, _link_values(name, data, defaults, notes)))
    if check:
        columns = ("length", "free_flow_speed", "capacity")
        units.check_si("The graph", *(np.array([r[3][c] for r in roads]) for c in columns))
    for road in roads:
        add_road(scenario, *road)
    for note, names in notes.items():
        warn(f"The graph: {len(names):,} {note}: {some(names, 3)}.")
    if unused:
        warn(f"The graph's attributes {some(sorted(map(str, unused)), 20)} are not carried over.")
    if demand is not None:
        add_demand_table(scenario, demand, profile)
    return scenario


def _edges(graph: Any) -> Iterator[tuple[str, str, str, dict[str, Any]]]:
    """Name, tail, head and the attributes that have a value, for each direction of travel."""
    edges = graph.edges(keys=True, data=True) if graph.is_multigraph() else graph.edges(data=True)
    taken: Counter[str] = Counter()
    for u, v, *keys, attributes in edges:
        data = {
            name: value
            for name, value in attributes.items()
            if value is not None and not (isinstance(value, float) and math.isnan(value))
        }
        ways = [(u, v)] if graph.is_directed() else [(u, v), (v, u)]
        if not graph.is_directed() and _flag(data.get("oneway")):
            if "from" not in data or "to" not in data:
                raise ValueError(f"Edge {(u, v)} is one-way in an undirected graph. Use a DiGraph.")
            ways = [(data["from"], data["to"])]
        for suffix, (tail, head) in zip(("", "_reverse"), ways, strict=False):
            name = "-".join(map(str, [tail, head, *(key for key in keys if key != 0)]))
            taken[name] += 1  # node names with hyphens can collide
            name = name if taken[name] == 1 else f"{name}#{taken[name]}"
            yield (
                f"{data['link_id']}{suffix}" if "link_id" in data else name,
                str(tail),
                str(head),
                data,
            )


def _link_values(
    name: str,
    data: Mapping[str, Any],
    defaults: Mapping[str, float],
    notes: defaultdict[str, list[object]],
) -> dict[str, float]:
    if "length" not in data:
        raise ValueError(f"Edge {name!r} has no length. Set that attribute, in metres.")
    fields = (field for field in Link._fields[3:] if field in data and field != "lanes")
    values = {field: number(f"Edge {name!r}: {field}", data[field]) for field in fields}
    lanes = min(_tag_numbers(data.get("lanes")), default=0)
    if "oneway" in data and not _flag(data["oneway"]):
        lanes /= 2  # OpenStreetMap counts both directions
    values["lanes"] = max(lanes, 1)
    if "free_flow_speed" not in values:
        speeds = _tag_numbers(data.get("speed_kph")) or _tag_numbers(data.get("maxspeed"))
        default = defaults["free_flow_speed"]
        values["free_flow_speed"] = sum(speeds) / len(speeds) / 3.6 if speeds else default
        if not speeds:
            notes[f"edges have no speed, and get {default * 3.6:.0f} km/h"].append(name)
    if "capacity" not in values:
        values["capacity"] = defaults["capacity"] * values["lanes"]
        rate = f"{defaults['capacity'] * units.HOUR:,.0f} veh/h"
        basis = f"{rate} per lane" if lanes else f"one lane of {rate}"
        notes[f"edges have no capacity, and get {basis}"].append(name)
    return values


def _listed(value: Any) -> list[Any]:
    """A simplified OSMnx edge lists the values of the ways that it joins."""
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _tag_numbers(value: Any) -> list[float]:
    """The positive numbers in a tag such as "2", "30 mph" or ["50", "60"]; mph become km/h."""
    parts = (part.strip() for item in _listed(value) for part in re.split("[;|]", str(item)))
    matches = (match for match in map(_TAG.match, parts) if match and float(match[1]))
    return [float(match[1]) * (1.609344 if match[2] else 1) for match in matches]


def _flag(value: Any) -> bool:
    return str(value).lower() in ("true", "yes", "1", "-1")
