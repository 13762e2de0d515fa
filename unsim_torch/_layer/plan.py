"""Everything about a layer that is fixed when it is built."""

import functools
import hashlib
import math
import warnings
from typing import Any

import numpy as np
import torch

from unsim_kernels.layout.clock import Clock, Part, Settings, build_clock
from unsim_kernels.layout.slots import build_network
from unsim_kernels.rules import RULES, rules_that
from unsim_torch._core.errors import TrafficWarning, number, some, unknown, warn
from unsim_torch._layer import memory, topology
from unsim_torch._layer.backend import Backend
from unsim_torch._layer.input_table import Sources, defaults
from unsim_torch._layer.junctions import RARE_TURN, gap_steps, number_junctions
from unsim_torch._layer.lanes import LaneNetwork
from unsim_torch._layer.routes import RouteTable, knot_steps, warn_of_ignored
from unsim_torch._start.outline import Outline
from unsim_torch.routing import Routing
from unsim_torch.scenario import Scenario


class Plan:
    """A frozen scenario with its kernel layout, its rules and the default of every input."""

    def __init__(
        self,
        scenario: Scenario,
        routing: Routing,
        composition: str,
        short_links: str,
        record_turns: bool,
        spillback: float = 1.0,
        backend: str = "auto",
    ) -> None:
        _check_options(scenario, routing, composition, short_links)
        self.scenario = scenario = scenario.copy()
        self._options = {
            "routing": routing,
            "composition": composition,
            "short_links": short_links,
            "record_turns": record_turns,
            "spillback": spillback,
            "backend": backend,
        }
        self.backend = Backend(backend, routing)
        self.spillback = _spillback(spillback)
        self.short_links = short_links
        self.short_link_warnings = 0
        fixed = "turning_fraction" in routing.inputs
        self.links, self.od_pairs = scenario.links, scenario.od_pairs
        self.demand_times = scenario.demand_times
        self.destinations = topology.exits(scenario, fixed)
        self.turns = topology.list_turns(scenario, self.destinations, routing.has_routes)
        self.routes = routes = RouteTable(scenario) if routing.has_routes else None
        self.lanes = lanes = LaneNetwork(
            scenario, self.turns, self.destinations, routing.has_routes
        )
        numbered = topology.number_topology(lanes.scenario, self.destinations, lanes.turns)
        numbered = numbered._replace(junctions=number_junctions(scenario, self.turns, lanes))
        if routes:
            origins = [numbered.od_origin[pair] for pair in routes.pair.tolist()]
            numbered = numbered._replace(od_origin=origins, passages=routes.passages(lanes))
        self.network = build_network(numbered)
        # The paths are found lazily, so that too large a network is refused before any search.
        paths = functools.cache(lambda: topology.FreeFlowPaths(scenario, self.destinations))
        self.routing = routing = routing.for_trips(lambda: _trip_time(scenario), scenario.dt)
        self.settings = _settings(scenario, routing, composition, record_turns)._replace(
            gap_steps=gap_steps(numbered.junctions, scenario.dt),
            rare_turn=RARE_TURN * scenario.has_junctions,
        )
        if routing.is_iterated:
            self.network = self.network.with_choices()
        if given := self.network.routes:
            steps = knot_steps(scenario, len(given.route) + len(given.sender))
            self.settings = self.settings._replace(knot_steps=steps)
        edges, native = len(self.demand_times), self.backend.is_native()
        memory.require(memory.Work(self.settings, self.network, edges, native), building=True)
        memory.require_addresses(memory.Work(self.settings, self.network, edges, native))

        starts = {turn.node for turn in self.turns if turn.inlink is None}
        if routes:
            self.has_path = routes.by_pair(routes.share)[:, 0] > 0
        else:
            self.has_path = torch.tensor(
                [o in starts if d is None else paths().exists(o, d) for o, d in self.od_pairs]
            )
        self.length = torch.tensor(
            [scenario.link(x).length for x in self.links], dtype=torch.float64
        )
        self.group_length = torch.from_numpy(self.network.length)
        sources = Sources(
            scenario, routing, self.turns, self.destinations, paths, self.spillback, lanes.groups
        )
        values, self.always = defaults(sources)
        self.defaults = {name: torch.from_numpy(value) for name, value in values.items()}
        rows: dict[tuple[str, str | None], int] = {}
        self.turn_row = torch.tensor([rows.setdefault(turn[:2], len(rows)) for turn in self.turns])
        if "toll" not in routing.inputs and sources.of_links("toll").any():
            others = rules_that(lambda rule: "toll" in rule.inputs)
            warn(f"The scenario's tolls have no effect with {routing}. Use {others}.")
        if scenario._routes and not routes:
            warn_of_ignored(scenario, routing, paths())
        self.outline = _outline(self)
        self.free_steps = _free_steps(self)
        _announce(scenario, self.settings)

    def clock(self, window: tuple[int, int] | None = None) -> Clock:
        """The clock of the scenario's steps `window[0]` to `window[1]`, by default of all."""
        return build_clock(self.settings, self.demand_times, *(window or (0, self.settings.steps)))

    def for_part(self, steps: int, duration: float, part: Part) -> "Plan":
        """A copy of the plan with the `Settings` of one part of a run."""
        plan = object.__new__(Plan)
        settings = self.settings._replace(steps=steps, duration=duration, part=part)
        vars(plan).update(vars(self), settings=settings)
        return plan

    @functools.cached_property
    def with_choices(self) -> "Plan":
        """A copy of the plan whose network has the `choices` tables, which the gap needs."""
        plan = object.__new__(Plan)
        vars(plan).update(vars(self), network=self.network.with_choices())
        return plan

    @functools.cached_property
    def by_group(self) -> "Plan":
        """A copy of the plan whose links are the lane groups, for the measures."""
        plan, lanes = object.__new__(Plan), self.lanes
        vars(plan).update(vars(self), scenario=lanes.scenario, turns=lanes.turns)
        plan.links, plan.length = lanes.scenario.links, self.group_length
        return plan

    @functools.cached_property
    def longest_path(self) -> int:
        """The most links on a free-flow path."""
        return topology.FreeFlowPaths(self.scenario, self.destinations).most_links()

    def __getstate__(self) -> dict[str, Any]:
        """Store only the plan's arguments, so that no pickle depends on the kernels' tables."""
        kept = ("scenario", "_options", "short_link_warnings")
        return {name: vars(self)[name] for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = state.get("_options") or {  # Version 0.1.0 stored every attribute.
            "routing": state["routing"],
            "composition": state["rules"][8],
            "short_links": state["short_links"],
            "record_turns": state["rules"][10],
        }
        with warnings.catch_warnings(action="ignore", category=TrafficWarning):
            Plan.__init__(self, state["scenario"], **options)
        self.short_link_warnings = state["short_link_warnings"]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Plan":
        return self  # A plan is frozen, and slow to build.


def _check_options(
    scenario: Scenario, routing: Routing, composition: str, short_links: str
) -> None:
    if not isinstance(scenario, Scenario):
        raise TypeError(f"Expected a Scenario, got {type(scenario).__name__}.")
    if type(routing) not in RULES.values():
        raise TypeError(f"routing must be {rules_that(lambda _: True)}, got {routing!r}.")
    if composition not in ("fifo", "mixed", "cumulative"):
        raise unknown("composition", composition, ["fifo", "mixed", "cumulative"])
    if short_links not in ("warn", "error"):
        raise unknown("short_links", short_links, ["warn", "error"])
    if not scenario.links:
        raise ValueError("The scenario has no links. Add some with add_link.")
    if not scenario.od_pairs:
        raise ValueError(
            "The scenario has no demand. Add some with add_demand; flow=0 declares a pair."
        )
    aimless = [origin for origin, destination in scenario.od_pairs if destination is None]
    if aimless and "turning_fraction" not in routing.inputs:
        raise ValueError(
            f"Demand from {some(aimless)} has no destination. Name one, or use FixedTurns()."
        )


def _spillback(value: float) -> float:
    if (share := number("spillback", value, least=0)) > 1:
        raise ValueError(f"spillback must be from 0 (point queues) to 1, got {share:g}.")
    return share


def _trip_time(scenario: Scenario) -> float:
    """The OD pairs' mean free-flow time. It is unweighted, so volumes do not change the rule."""
    paths = topology.FreeFlowPaths(scenario, scenario.destinations, stretched=True)
    times = [paths.time(origin, str(destination)) for origin, destination in scenario.od_pairs]
    found = [time for time in times if math.isfinite(time)]
    return sum(found) / len(found) if found else 0.0


def _settings(
    scenario: Scenario, routing: Routing, composition: str, record_turns: bool
) -> Settings:
    return Settings(
        scenario.dt,
        scenario.steps,
        scenario.duration,
        routing.static(),
        interval=float(routing.interval),
        feedback=float(routing.feedback),
        composition=composition,
        record_turns=record_turns,
        whole_intervals=routing.is_iterated,
    )


def _announce(scenario: Scenario, settings: Settings) -> None:
    if scenario._dt is None:
        warn(
            f"Picked dt = {settings.dt:g} s ({settings.steps:,} steps). Pass dt to choose your own."
        )
    end = settings.steps * settings.dt
    if not math.isclose(end, settings.duration, rel_tol=1e-6):
        warn(
            f"The duration ({settings.duration:g} s) is no multiple of dt ({settings.dt:g} s), "
            f"so the run ends at {end:g} s. dt = {settings.duration / settings.steps:g} would fit."
        )
    late = sum(d.flow * max(d.end - max(d.start, end), 0) for d in scenario.demands)
    if late > 1e-3:
        warn(
            f"{late:,.6g} vehicles depart after the run ends at {end:g} s, and are not simulated. "
            "Raise the duration to include them."
        )


def _free_steps(plan: Plan) -> tuple[float, float]:
    """The longest free-flow time of a lane group, and the sum of them all, in steps."""
    time = plan.network.length / plan.defaults["free_flow_speed"].numpy()[plan.lanes.link]
    if plan.scenario.has_junctions:
        time = time + plan.defaults["crossing_time"].numpy()
    steps = (time / plan.settings.dt).clip(1, plan.settings.steps)
    return float(steps.max()), float(steps.sum())


def _outline(plan: Plan) -> Outline:
    scenario, network, dt = plan.scenario, plan.network, plan.settings.dt
    links = [scenario.link(name)[:4] for name in plan.links]
    moves = sorted(turn[1:] for turn in plan.turns if None not in turn)
    slowest = np.minimum(*(plan.defaults[x].numpy() for x in ("free_flow_speed", "wave_speed")))
    slowest = slowest[plan.lanes.link]
    crossing = plan.defaults["crossing_time"].numpy() if scenario.has_junctions else 0
    if plan.lanes.split:  # Trip ends are left out, since they change no queue that a state holds.
        moves += [(x.link, str(sorted(filter(None, x.outlinks)))) for x in plan.lanes.groups]
    origins, routed = tuple(scenario.origins), plan.routing.has_destinations
    return Outline(
        network=hashlib.sha256(repr((links, moves, dt)).encode()).hexdigest(),
        dt=dt,
        rule=plan.routing.name,
        reach=max(float((network.length / slowest + crossing).max()) / dt, 1),
        demand_times=tuple(plan.demand_times),
        origins=origins,
        destinations=tuple(plan.destinations) * routed,
        pairs=tuple(plan.od_pairs) if routed else tuple((origin, None) for origin in origins),
        pair_origin=tuple(network.od_origin.tolist() if routed else range(len(origins))),
        pair_destination=tuple(network.od_destination.tolist()) * routed,
        receiver_of=tuple(network.receiver_of.tolist()),
        sender_of=tuple(network.sender_of.tolist()),
        receivers=len(network.receiver),
    )
