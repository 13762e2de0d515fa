"""A scenario in one JSON file."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from unsim_torch._core.errors import number
from unsim_torch._core.files import FilePath, atomic
from unsim_torch._core.records import Demand, DemandLayout, LaneGroup, Link, Movement, Node, Phase
from unsim_torch.io._parse.text import read_text
from unsim_torch.io._trips import layout_of, remember
from unsim_torch.scenario import Scenario

_FORMAT = "unsim-torch scenario"
_VERSION = 2  # a scenario that needs nothing of version 2 is written as version 1


def save_scenario(path: FilePath, scenario: Scenario) -> None:
    """Write everything that a scenario holds to a JSON file, atomically."""
    text = json.dumps({"format": _FORMAT, **_state(scenario)}, allow_nan=False)
    with atomic(path) as temporary:
        temporary.write_text(text + "\n", encoding="ascii")


def load_scenario(path: FilePath) -> Scenario:
    """Read a file from `save_scenario`. It runs no code, and checks every value."""
    text = read_text(path)
    try:
        state = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a scenario file, or is damaged: {error}.") from None
    if not isinstance(state, dict) or state.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a scenario file. Those are written by save_scenario.")
    version = state.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise ValueError(
            f"{path} has scenario format {version}, and this unsim-torch reads up to format "
            f"{_VERSION}. Upgrade unsim-torch."
        )
    if version not in range(1, _VERSION + 1):
        raise ValueError(f"{path} is damaged: its version is {version!r}.")
    try:
        return _restore(state)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def without_demand(scenario: Scenario) -> Scenario:
    """A copy of the network and its clock."""
    nothing = {"demand": _table(Demand._fields, []), "demand_times": None, "routes": None}
    return _restore(_state(scenario) | nothing)


def _table(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, Any]:
    return {"columns": columns, "rows": rows}


def _rows(table: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    return (dict(zip(table["columns"], row, strict=True)) for row in table["rows"])


def _state(scenario: Scenario) -> dict[str, Any]:
    fractions = [(*turn[1:], value) for turn, value in scenario.turning_fractions.items()]
    layout, later = layout_of(scenario), _version_2(scenario)
    return {
        "version": 2 if later else 1,
        "duration": scenario.duration,
        "dt": scenario._dt,
        "demand_times": scenario._demand_times,
        "nodes": _table(Node._fields, [scenario.node(name) for name in scenario.nodes]),
        "links": _table(Link._fields, [scenario.link(name) for name in scenario.links]),
        "demand": _table(Demand._fields, scenario.demands),
        "banned_turns": _table(("inlink", "outlink"), [t[1:] for t in scenario.banned_turns]),
        "turning_fractions": _table(("inlink", "outlink", "fraction"), fractions),
        "destinations": scenario.destinations,
        "layout": layout and layout._asdict(),
        **later,
    } | ({} if scenario.crs is None else {"crs": str(scenario.crs)})


def _version_2(scenario: Scenario) -> dict[str, Any]:
    """The parts that version 1 has no place for, as far as the scenario has them."""
    users = defaultdict(list)
    for demand, route in scenario._routes.items():
        users[route.links, route.scheduled].append(demand)
    routes = [(*route, demands) for route, demands in users.items()]
    parts = {
        "routes": routes and _table(("links", "scheduled", "demand_rows"), routes),
        "open_to_routes": [turn[1:] for turn, exempt in scenario._banned.items() if exempt],
        "street_names": scenario.street_names,
        "detector_links": scenario.detector_links,
        "lane_groups": scenario.lane_groups and _table(LaneGroup._fields, scenario.lane_groups),
        "movements": scenario.movements and _table(Movement._fields, scenario.movements),
        "signals": [
            signal._asdict() | {"phases": _table(Phase._fields, signal.phases)}
            for signal in scenario.signals
        ],
    }
    return {name: part for name, part in parts.items() if part}


def _restore(state: Mapping[str, Any]) -> Scenario:
    scenario = Scenario(state["duration"], state["dt"])
    if state.get("crs") is not None:
        scenario.crs = str(state["crs"])
    for name in ("street_names", "detector_links"):
        setattr(scenario, name, {key: str(text) for key, text in state.get(name, {}).items()})
    numbers = itertools.count()
    exempt = set(map(tuple, state.get("open_to_routes", ())))
    routes = {
        demand: {"route": row["links"] or None, "scheduled": row["scheduled"]}
        for row in _rows(state.get("routes") or _table((), []))
        for demand in row["demand_rows"]
    }
    adders: dict[str, Any] = {
        "nodes": scenario.add_node,
        "links": scenario.add_link,
        "banned_turns": lambda inlink, outlink: scenario.ban_turn(
            inlink, outlink, except_routes=(inlink, outlink) in exempt
        ),
        "demand": lambda **row: scenario.add_demand(**row, **routes.pop(next(numbers), {})),
        "turning_fractions": scenario.set_turning_fraction,
    }
    for table, add in adders.items():
        for row in _rows(state[table]):
            add(**row)
    for table, add in (
        ("lane_groups", scenario.add_lane_group),
        ("movements", scenario.set_movement),
    ):
        for row in _rows(state.get(table) or _table((), [])):
            add(**row)
    for signal in state.get("signals", ()):
        scenario.add_signal(**signal | {"phases": [Phase(**x) for x in _rows(signal["phases"])]})
    if routes:
        raise ValueError(
            f"a route names row {next(iter(routes))!r} of the demand, which is missing."
        )
    if state["demand_times"] is not None:
        scenario.demand_times = state["demand_times"]
    # Demand and turning fractions both name destinations, in an order that neither table shows.
    found = set(scenario.destinations)
    order = dict.fromkeys([name for name in state["destinations"] if name in found])
    order |= dict.fromkeys(scenario.destinations)
    scenario._index["destination"] = {name: index for index, name in enumerate(order)}
    if layout := state["layout"]:
        zones = {z: [scenario.node(n).name for n in nodes] for z, nodes in layout["zones"].items()}
        periods = [(float(a), float(b), float(share)) for a, b, share in layout["periods"]]
        start = layout["start_time"]
        remember(scenario, DemandLayout(zones, periods, start and number("start_time", start)))
    return scenario
