"""Lane groups and right of way, from movement.csv and the nodes' ctrl_type."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from unsim_torch._core.errors import some, warn
from unsim_torch.io._lane_groups import sharing_lanes
from unsim_torch.io._omissions import CONTROLS
from unsim_torch.io._parse.text import key
from unsim_torch.io._parse.units import HOUR
from unsim_torch.io.gmns.conflicts import Crossroads, Pair
from unsim_torch.io.gmns.folder import NODE_ID, Folder
from unsim_torch.io.gmns.signals import add_signals
from unsim_torch.scenario import Scenario

# The critical gap and the follow-up time (s) of the Highway Capacity Manual, for two-lane roads.
_GAPS = {"right": (6.2, 3.3), "thru": (6.5, 4.0), "left": (7.1, 3.5)}
_MAJOR_LEFT, _PERMITTED = (4.1, 2.2), (4.5, 2.5)
_ALL_WAY_HEADWAY = 6.3  # s
_RANKS = ("thru", "right", "left")  # Priority among turns under the same control, highest first.
_MOST_LANES = 50


class _Turn(NamedTuple):
    """What the table says of a turn. `control` is "", "minor", "all-way" or "signal"."""

    lanes: frozenset[int] = frozenset()
    capacity: float = 0.0  # veh/s, or 0
    penalty: float = 0.0
    control: str = ""
    kind: str = ""


def add_junctions(
    scenario: Scenario, folder: Folder, rows: Mapping[int, list[Pair]], start: float | None
) -> None:
    """Add lane groups, right of way and signals.

    `rows` has the open turns of each row of movement.csv, and `start` is the time of day (s).
    """
    given, on_red = _read(folder, rows)
    if table := folder.tables.get("movement"):
        named: dict[str, list[Pair]] = defaultdict(list)
        for row, name in enumerate(table.text("mvmt_id")):
            named[name] += rows.get(row, [])
        add_signals(scenario, folder, named, on_red, start)
    nodes = folder.tables["node"]
    control = dict(zip(nodes.ids(NODE_ID), map(_control, nodes.text("ctrl_type")), strict=True))
    at_nodes = _turns_by_node(scenario)
    onward = defaultdict(list)
    for inlink, outlink in (turn for turns in at_nodes.values() for turn in turns):
        onward[inlink].append(outlink)
    lanes: dict[Pair, float] = {}
    before = {name: scenario.link(name).lanes for name in onward}
    for inlink in dict.fromkeys(turn[0] for turn in given):
        lanes |= _add_groups(
            scenario, inlink, {x: given.get((inlink, x), _Turn()) for x in onward[inlink]}
        )

    if widened := [name for name, count in before.items() if scenario.link(name).lanes > count]:
        warn(
            f"The movements of {some(widened)} start from more lanes than link.csv gives. Each "
            "turning pocket counts as a lane along its whole link."
        )

    permitted = {
        (x[0], x[1])
        for signal in scenario.signals
        for phase in signal.phases
        for x in phase.permitted
    }
    is_placed = any(scenario.node(name)[1:3] != (0, 0) for name in scenario.nodes)
    for node, turns in at_nodes.items():
        own = {turn: given.get(turn, _Turn()) for turn in turns}
        own = _controlled(scenario, own, control[node])
        signs = any(x.control in ("minor", "all-way") for x in own.values())
        yields = {}
        if is_placed and (signs or not permitted.isdisjoint(turns)):
            yields = _right_of_way(Crossroads(scenario, turns), own, permitted, on_red)
            for what in ("stop", "yield") if signs else ():
                folder.omissions.withdraw(CONTROLS[what], [node])
        if any(turn in scenario._signal_of for turn in turns):
            folder.omissions.withdraw(CONTROLS["signal"], [node])
        for turn, data in own.items():
            link = scenario.link(turn[0])
            flow = data.capacity / lanes.get(turn, link.lanes) or None
            if turn in yields or turn in lanes or flow:
                gaps = yields.get(turn, {})
                scenario.set_movement(*turn, lanes=lanes.get(turn), saturation_flow=flow, **gaps)


def _read(folder: Folder, rows: Mapping[int, list[Pair]]) -> tuple[dict[Pair, _Turn], set[Pair]]:
    """Each listed turn, and those that may be made on red."""
    given: dict[Pair, _Turn] = {}
    on_red: set[Pair] = set()
    if not rows:
        return given, on_red
    table = folder.tables["movement"]
    first, last = (table.numbers(x, signed=True).tolist() for x in ("start_ib_lane", "end_ib_lane"))
    capacity, penalty = (
        table.numbers("capacity").tolist(),
        table.numbers("penalty", signed=True).tolist(),
    )
    controls, kinds = table.text("ctrl_type"), [key(cell) for cell in table.text("type")]
    for row, turns in rows.items():
        ends = [int(x) for x in (first[row], last[row]) if not math.isnan(x)] or [0]
        if max(ends) - min(ends) > _MOST_LANES:
            raise table.error(
                row, "start_ib_lane and end_ib_lane are too far apart. Number the lanes."
            )
        lanes = frozenset(range(min(ends), max(ends) + 1)) - {0}
        flow, delay = (x if x > 0 else 0.0 for x in (capacity[row] / HOUR, penalty[row]))
        if penalty[row] < 0:
            folder.omissions.add_all("columns of movement.csv", ["penalty"])
        kind = {"uturn": "left", "merge": "right", "diverge": "thru"}.get(kinds[row], kinds[row])
        for turn in turns:
            given.setdefault(turn, _Turn(lanes, flow, delay, _control(controls[row]), kind))
            given[turn] = given[turn]._replace(lanes=given[turn].lanes | lanes)
        if "rtor" in key(controls[row]) and kind == "right":
            on_red.update(turns)
    return given, on_red


def _control(cell: str) -> str:
    name = key(cell)
    if "signal" in name:
        return "signal"
    if "stop" in name and ("4" in name or "all" in name):
        return "all-way"
    return "minor" if "stop" in name or "yield" in name else ""


def _turns_by_node(scenario: Scenario) -> dict[str, list[Pair]]:
    leaving = defaultdict(list)
    found: dict[str, list[Pair]] = defaultdict(list)
    banned = {turn[1:] for turn in scenario.banned_turns}
    for link in map(scenario.link, scenario.links):
        leaving[link.from_node].append(link.name)
    for link in map(scenario.link, scenario.links):
        if scenario.node(link.to_node).through:
            turns = ((link.name, outlink) for outlink in leaving[link.to_node])
            found[link.to_node] += [turn for turn in turns if turn not in banned]
    return found


def _add_groups(scenario: Scenario, inlink: str, turns: dict[str, _Turn]) -> dict[Pair, float]:
    """Add a link's lane groups. Returns each turn's lanes, if the table numbers them all."""
    numbered = bool(turns) and all(turn.lanes for turn in turns.values())
    if not numbered:
        if penalty := sum(turn.penalty for turn in turns.values()):
            scenario.add_lane_group(inlink, crossing_time=penalty / len(turns))
        return {}
    link, groups = scenario.link(inlink), sharing_lanes({x: turns[x].lanes for x in turns})
    # Turning pockets add lanes at the stop line, where the link's capacity is shared out.
    width = sum(len(lanes) for lanes, _ in groups)
    if width > link.lanes:
        factor = width / link.lanes
        scenario._links[inlink] = link._replace(
            lanes=float(width),
            capacity=link.capacity * factor,
            jam_density=link.jam_density * factor,
        )
    for lanes, outlinks in groups:
        penalty = sum(turns[name].penalty for name in outlinks) / len(outlinks)
        share = len(lanes) * max(link.lanes / width, 1)
        scenario.add_lane_group(inlink, outlinks, lanes=share, crossing_time=penalty)
    return {(inlink, name): len(turn.lanes) for name, turn in turns.items()}


def _controlled(scenario: Scenario, turns: dict[Pair, _Turn], control: str) -> dict[Pair, _Turn]:
    """If no movement has a control, use the node's. Two-way signs face roads of lower capacity."""
    if any(turn.control for turn in turns.values()) or control not in ("minor", "all-way"):
        return turns
    capacity = {inlink: scenario.link(inlink).capacity for inlink, _ in turns}
    most = max(capacity.values(), default=0.0)
    if control == "minor" and min(capacity.values(), default=0.0) == most:
        return turns  # No road can be identified as the major one, so the warning remains.
    faced = {x for x in capacity if control == "all-way" or capacity[x] < most}
    return {x: turn._replace(control=control * (x[0] in faced)) for x, turn in turns.items()}


def _right_of_way(
    node: Crossroads, turns: dict[Pair, _Turn], permitted: set[Pair], on_red: set[Pair]
) -> dict[Pair, dict]:
    """The arguments of `set_movement` for each turn that yields or stops."""
    kinds = {x: turn.kind if turn.kind in _RANKS else node.kind(x) for x, turn in turns.items()}

    def rank(turn: Pair) -> tuple[bool, int]:
        return turns[turn].control == "minor" or turn in on_red, _RANKS.index(kinds[turn])

    found: dict[Pair, dict] = {}
    for turn, own in turns.items():
        is_minor = rank(turn)[0]
        if own.control == "all-way":
            found[turn] = {"follow_up": _ALL_WAY_HEADWAY}
        elif is_minor or turn in permitted or (kinds[turn] == "left" and own.control != "signal"):
            gap, follow_up = (
                _GAPS[kinds[turn]] if is_minor else _PERMITTED if turn in permitted else _MAJOR_LEFT
            )
            foes = [other for other in node.conflicts(turn) if rank(other) < rank(turn)]
            if foes or is_minor:
                found[turn] = {"yields_to": foes, "critical_gap": gap, "follow_up": follow_up}
    return found
