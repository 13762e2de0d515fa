"""Lane groups, right of way and signals, from a network's connections."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from unsim_torch._core.errors import some, warn
from unsim_torch._core.records import Phase
from unsim_torch.io._lane_groups import sharing_lanes
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.xml import Element
from unsim_torch.io.sumo import _driving
from unsim_torch.io.sumo._programs import State, fixed_cycle
from unsim_torch.io.sumo._roads import CAR, Connection
from unsim_torch.io.sumo._supply import Mix, Supply
from unsim_torch.io.sumo.network import Network
from unsim_torch.io.sumo.signals import NOT_FIXED
from unsim_torch.io.sumo.vehicles import Vehicle
from unsim_torch.scenario import Scenario

Pair = tuple[str, str]

_MINOR, _STOP, _ALL_WAY = "m=os", "s", "w"  # states of a connection without a running signal
_LIGHTS = {"green": "GO", "permitted": "gos", "yellow": "yY"}  # from the best to the worst
_SOME = 1e-3  # A small volume on every turn keeps the means of unused junctions defined.


class _Group(NamedTuple):
    """A lane group, with its lanes counted on the same scale as those of its link."""

    outlinks: list[str]
    lanes: float
    crossing_time: float


class JunctionReader:
    """The junctions of `network`, for the vehicles that `routes` bring to them.

    Args:
        supply: The supply of each edge, as computed without junctions.
        follows: A factor on the saturation flows of SUMO's car-following model. With `None`, queues
            discharge at their lanes' capacity, as in SUMO's queue model.

    Attributes:
        supply: Each edge's supply without green shares, and including the lanes that cars may not
            use.
    """

    def __init__(
        self,
        network: Network,
        routes: Mapping[tuple[str, ...], Mix],
        supply: Mapping[str, Supply],
        follows: float | None,
    ) -> None:
        self._network, self._roads, self._follows = network, network.roads, follows
        self._volume: dict[tuple[str, str | None], float] = defaultdict(float)
        for edges, mix in routes.items():
            for before, after in itertools.pairwise([*edges, None]):
                self._volume[str(before), after] += sum(mix.values())
        self._ways = {
            (before, after): ways
            for before, onward in network.onward.items()
            for after in sorted(onward)
            if (ways := self._connections(before, after))
        }
        self._turn_of = {way.element: turn for turn, ways in self._ways.items() for way in ways}
        self._vehicle = {
            x: _at_any_limit(supply[x].vehicle, e.speed) for x, e in network.edges.items()
        }
        self._width = {x: supply[x].lanes / len(edge.lanes) for x, edge in network.edges.items()}
        self._groups = {name: self._lane_groups(name) for name in network.edges}
        self.supply = {
            name: own._replace(
                lanes=sum(group.lanes for group in self._groups[name]) or own.lanes,
                green_lanes=None,
            )
            for name, own in supply.items()
        }

    def crossing_time(self, edge: str) -> float:
        """The shortest crossing time among an edge's lane groups, s."""
        return min((group.crossing_time for group in self._groups[edge]), default=0.0)

    def add_to(self, scenario: Scenario, begin: float, omissions: Omissions) -> None:
        """Add the junctions to `scenario`, which has the links and starts at SUMO's `begin` (s)."""
        for name, groups in self._groups.items():
            widest = max(groups, key=lambda group: group.lanes, default=None)
            for group in groups:
                outlinks = [] if group is widest else group.outlinks
                lanes, time = group[1:]
                scenario.add_lane_group(name, outlinks, lanes=lanes, crossing_time=time)
                for after in group.outlinks:
                    self._add_movement(scenario, (name, after), lanes)
        controlled = defaultdict(list)
        for turn in self._ways:
            if (program := self._program(turn)) is not None:
                controlled[program].append(turn)
        for program in sorted(controlled, key=lambda program: program.get("id")):
            self._add_signal(scenario, program, controlled[program], begin, omissions)
        omissions.withdraw(NOT_FIXED, [program.get("id") for program in controlled])
        if actuated := [x.get("id") for x in controlled if x.get("type", "static") != "static"]:
            warn(
                f"Signals that respond to traffic ({some(actuated)}) run as fixed plans, with the "
                "durations of their phases, or for NEMA the longest greens."
            )

    def _connections(self, before: str, after: str) -> list[Connection]:
        """The connections that a turn's traffic takes: those for cars, if there are any."""
        ways = [way for way in self._roads.turns[before].get(after, ()) if way.green != 0]
        lanes = self._network.edges[before].lanes
        return (
            [way for way in ways if CAR in way.classes]
            or [way for way in ways if way.from_lane in lanes and len(way.classes) > 1]
            or [way for way in ways if len(way.classes) > 1]
            or ways
        )

    def _lane_groups(self, name: str) -> list[_Group]:
        edge, order = self._network.edges[name], list(self._roads.edges[name].lanes)
        onward = sorted(x for x in self._network.onward[name] if (name, x) in self._ways)
        found = sharing_lanes(
            {x: {way.from_lane for way in self._ways[name, x]} & {*order} for x in onward}
        )
        found.sort(key=lambda group: min(map(order.index, group[0])))
        # A lane without a connection joins the nearest lane group, whose queue it stores.
        for lane in sorted(edge.lanes.difference(*(x[0] for x in found))) if found else ():
            apart = [min(abs(order.index(lane) - order.index(x)) for x in own) for own, _ in found]
            found[apart.index(min(apart))][0].add(lane)
        widths = [len(x & edge.lanes) * self._width[name] or len(x) for x, _ in found]
        groups = []
        for k, (_, outlinks) in enumerate(found):
            ending = self._volume[name, None] * (k == widths.index(max(widths)))
            weights = [self._weight((name, after)) for after in outlinks]
            times = [self._crossing((name, after)) for after in outlinks]
            mean = _dot(weights, times)
            groups.append(_Group(outlinks, widths[k], mean / (sum(weights) + ending)))
        return groups

    def _weight(self, turn: Pair) -> float:
        is_straight = self._ways[turn][0].element.get("dir") == "s"
        return self._volume[turn] + _SOME * (10 if is_straight else 1)

    def _program(self, turn: Pair) -> Element | None:
        programs = (self._roads.signals.program_at(way.element) for way in self._ways[turn])
        return next((program for program in programs if program is not None), None)

    def _has_state(self, turn: Pair, states: str) -> bool:
        """Whether all of a turn's connections are in one of `states`, and have no signal."""
        shown = (way.element.get("state", "M") for way in self._ways[turn])
        return self._program(turn) is None and all(state in states for state in shown)

    def _turn_limit(self, turn: Pair) -> float:
        """The lowest speed limit on the way through the junction, m/s."""
        inner = (crossing.lane.speed for crossing in self._ways[turn][0].crossings)
        return min([*(self._network.edges[x].speed for x in turn), *filter(None, inner)])

    def _crossing(self, turn: Pair) -> float:
        vehicle, lanes = self._vehicle[turn[0]], [x.lane for x in self._ways[turn][0].crossings]
        if self._follows is None:
            return sum(lane.length / vehicle.speed(lane.speed) for lane in lanes if lane.speed)
        time = sum(x.length / _driving.cruising_speed(vehicle, x.speed) for x in lanes if x.speed)
        before, after = (self._network.edges[name].speed for name in turn)
        looks, halts = (self._has_state(turn, x) for x in (_MINOR, _STOP + _ALL_WAY))
        limits = before, self._turn_limit(turn), after
        return time + _driving.slowing_time(vehicle, limits, looks, halts)

    def _add_movement(self, scenario: Scenario, turn: Pair, width: float) -> None:
        ways, vehicle = self._ways[turn], self._vehicle[turn[0]]
        lanes = min(len({way.from_lane for way in ways}), len({way.to_lane for way in ways}))
        limits = self._network.edges[turn[0]].speed, self._turn_limit(turn)
        program = self._program(turn)
        lights = set() if program is None else self._letters(turn, program)
        halts = self._has_state(turn, _STOP + _ALL_WAY) or lights & set("gos") == {_STOP}
        foes = self._foes(turn, halts) if program is None or lights & set("gos") else {}
        flow = follow_up = None
        if self._follows is not None:
            flow = self._follows * _driving.saturation_flow(vehicle, *limits)
        if halts or foes:
            looking = _driving.yielding_flow(vehicle, *limits)
            follow_up = (_driving.STOP_HEADWAY if halts else 1 / looking) / (self._follows or 1)
        gap = _driving.least_gap(vehicle, halts)
        scenario.set_movement(
            *turn,
            lanes=min(lanes * self._width[turn[0]], width),
            saturation_flow=flow,
            yields_to=[(*foe, time / gap) for foe, time in foes.items()],
            critical_gap=gap + (follow_up or 0) / 2,
            follow_up=follow_up,
        )

    def _foes(self, turn: Pair, halts: bool) -> dict[Pair, float]:
        """The gap (s) that the turn needs in each conflicting turn, averaged over their lanes."""
        found: dict[Pair, float] = defaultdict(float)
        ways, signalled = self._ways[turn], self._program(turn) is not None
        for way in ways:
            if not signalled and way.element.get("state", "M") not in _MINOR:
                continue
            for other in self._roads.gives_way_to.get(way.element, ()):
                foe = self._turn_of.get(other)
                if foe is not None and foe[0] != turn[0]:
                    joins = (other.get("to"), other.get("toLane")) == (turn[1], way.to_lane)
                    speed = self._turn_limit(foe) if joins else None
                    gap = _driving.least_gap(self._vehicle[turn[0]], halts, speed)
                    found[foe] += gap / (len(ways) * len(self._ways[foe]))
        return found

    def _letters(self, turn: Pair, program: Element) -> set[str]:
        """Every light that the program shows to the turn."""
        states = [phase.text("state") for phase in program.all("phase")]
        return {self._light(turn, program, state) for state in states}

    def _light(self, turn: Pair, program: Element, state: str) -> str:
        """The most permissive light that `state` shows to any of the turn's connections."""
        shown = ""
        for way in self._ways[turn]:
            if self._roads.signals.program_at(way.element) is not program:
                return "G"
            if (index := int(way.element.number("linkIndex"))) >= len(state):
                raise program.error(f"a state has no entry for link {index}. Rebuild the network.")
            shown += state[index]
        return next((letter for letter in "".join(_LIGHTS.values()) if letter in shown), "r")

    def _add_signal(
        self,
        scenario: Scenario,
        program: Element,
        turns: list[Pair],
        begin: float,
        omissions: Omissions,
    ) -> None:
        states, offset = fixed_cycle(program, begin)
        lights = {x: [self._light(x, program, state.lights) for state in states] for x in turns}
        for turn in [x for x in turns if set(lights[x]) <= set("ryY")]:
            omissions.add("the signals of turns that never get green", " to ".join(turn))
            del lights[turn]
        if not lights:
            return

        def phase(number: int, state: State) -> Phase:
            green, permitted, yellow = (
                [turn for turn, shown in lights.items() if shown[number] in letters]
                for letters in _LIGHTS.values()
            )
            least = state.min_duration
            # A phase that only allows turns on red is a clearance or a pedestrian phase, so it
            # keeps its duration as a minimum.
            if least is None and all(shown[number] in "rs" for shown in lights.values()):
                least = state.duration
            return Phase(state.duration, green, permitted, yellow, least, state.lights)

        weights = [self._weight(turn) for turn in lights]
        losses = [_driving.start_loss(self._vehicle[x[0]], self._turn_limit(x)) for x in lights]
        follows, loss = self._follows is not None, _dot(weights, losses) / sum(weights)
        if not any(set(shown) & set("yY") for shown in lights.values()):
            loss = max(loss - _driving.GAIN_WITHOUT_YELLOW, 0)
        scenario.add_signal(
            program.text("id"),
            list(itertools.starmap(phase, enumerate(states))),
            offset=offset,
            start_loss=loss * follows,
            end_gain=_driving.END_GAIN * follows,
            sneakers=_driving.SNEAKERS,
            actuated=program.get("type", "static") != "static",
        )


def _at_any_limit(vehicle: Vehicle, limit: float) -> Vehicle:
    """Turn a mean vehicle's speed at `limit` into a speed factor, which also applies in turns."""
    if math.isfinite(vehicle.speed_factor):
        return vehicle
    return vehicle._replace(speed_factor=vehicle.max_speed / limit, max_speed=math.inf)


def _dot(weights: list[float], values: list[float]) -> float:
    return sum(weight * value for weight, value in zip(weights, values, strict=True))
