"""Scenarios from the `World` of UNsim or UXsim. Neither package is imported."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from unsim_torch._core.errors import number, some, warn
from unsim_torch.io._trips import Pair, Trips, add_trips
from unsim_torch.scenario import Scenario

# What is not carried over, and where it occurs.
Losses = defaultdict[str, list[object]]

_NO_LIMIT = 1e9
_ROUTING = {"aon": "FreeFlowRoutes()", "duo_multipoint": "DUO(travel_time='segments')"}


def from_world(
    world: Any, *, duration: float | None = None, dt: float | None = None, interval: float = 300.0
) -> Scenario:
    """Build a scenario from a UNsim or UXsim `World`, which is left as it is.

    One `TrafficWarning` names what is not carried over, and the routing that comes nearest.

    Args:
        duration: Simulated time (s). By default the world's, or an hour past the last departure.
        dt: Time step (s). By default the world's.
        interval: UXsim vehicles that did not come from `adddemand` are counted into demand
            periods of this length (s).
    """
    if not all(hasattr(world, name) for name in ("NODES", "LINKS", "TMAX", "DELTAT")):
        raise ValueError(f"Expected a UNsim or UXsim World, got {type(world).__name__}.")
    interval = number("interval", interval, positive=True)
    losses: Losses = defaultdict(list)
    is_uxsim = hasattr(world, "VEHICLES")
    if is_uxsim:
        trips = _uxsim_trips(world, interval, losses)
    else:
        trips = [_steady(*demand) for demand in world.demand_info]
    if duration is None:
        duration = world.TMAX or 3600 + max((trip.periods[0][1] for trip in trips), default=0)
    scenario = Scenario(duration, world.DELTAT if dt is None else dt)
    for node in world.NODES:
        scenario.add_node(node.name, node.x, node.y, capacity=_limit(node.flow_capacity, _NO_LIMIT))
        if len(getattr(node, "signal", ())) > 1:
            losses["signals (vary outflow_capacity instead) at nodes"].append(node.name)
    for link in world.LINKS:
        _add_link(scenario, link, losses)
    for item in (world, *world.NODES, *world.LINKS):
        if getattr(item, "user_function", None):
            losses["the user_function of"].append(item.name or "the world")
    add_trips(scenario, "The world", trips)
    notes = [f"{what} {some(names)}" for what, names in losses.items()]
    if not is_uxsim and world.ROUTE_CHOICE == "fix" and not world.AUTO_DIVERGE:
        if any(len(n.outlinks) > 1 or n._user_absorption_ratio for n in world.NODES):
            _add_fractions(scenario, world)
            notes.append("the choice of fixed turns (give the layer routing=FixedTurns())")
    elif any(len(node.outlinks) > 1 for node in world.NODES):
        notes.append(f"route choice (the nearest for the layer is routing={_routing(world)})")
    if notes:
        warn(f"Not carried over from the world: {'; '.join(notes)}.")
    return scenario


def _steady(origin: Any, destination: Any, start: float, end: float, flow: float) -> Trips:
    return Trips(_name(origin), _name(destination), flow * (end - start), [(start, end, 1.0)])


def _name(node: Any) -> str:
    return str(getattr(node, "name", node))


def _limit(value: float | None, most: float) -> float | None:
    return None if value is None or value >= most else value


def _add_link(scenario: Scenario, link: Any, losses: Losses) -> None:
    tolls = {0.0}
    if pricing := getattr(link, "congestion_pricing", None):
        tolls = {float(pricing(time)) for time in np.arange(scenario.steps) * scenario.dt}
    if len(tolls) > 1:
        losses["tolls that vary in time (pass toll= to the layer) on links"].append(link.name)
    # The peers' stand-ins for "no limit" start at twice the capacity.
    exit_limit, entry_limit = (
        _limit(limit, 2 * link.capacity * (1 - 1e-9))
        for limit in (link.capacity_out, link.capacity_in)
    )
    scenario.add_link(
        link.name,
        link.start_node.name,
        link.end_node.name,
        link.length,
        link.u,
        link.capacity,
        link.kappa,
        link.merge_priority,
        lanes=getattr(link, "number_of_lanes", 1),
        toll=tolls.pop() if len(tolls) == 1 else 0.0,
        outflow_capacity=exit_limit,
        inflow_capacity=entry_limit,
    )


def _routing(world: Any) -> str:
    if hasattr(world, "DUO_UPDATE_TIME"):
        return f"DUO(interval={world.DUO_UPDATE_TIME:g})"
    if world.ROUTE_CHOICE == "duo_logit":
        return f"LogitDUO(scale={1 / world.LOGIT_TEMPERATURE:.6g})"
    return _ROUTING.get("aon" if world.ROUTE_CHOICE == "fix" else world.ROUTE_CHOICE, "DUO()")


def _add_fractions(scenario: Scenario, world: Any) -> None:
    """UNsim's fixed splits. Where none is given it splits evenly."""
    origins = set(scenario.origins)
    for node in world.NODES:
        even = {outlink: 1 / len(node.outlinks) for outlink in node.outlinks}
        ratios = node._user_diverge_ratio or even
        is_junction = min(len(node.inlinks), len(node.outlinks)) > 1
        leaving = 0.0 if node.outlinks else 1.0
        if len(node.inlinks) == len(node.outlinks) == 1:
            leaving = node._user_absorption_ratio or 0.0
        for inlink in node.inlinks:
            given = node._user_turning_fractions
            shares = (given.get(inlink, {}) if given else even) if is_junction else ratios
            for outlink in node.outlinks:
                scenario.set_turning_fraction(
                    inlink, outlink, shares.get(outlink, 0) * (1 - leaving)
                )
            if leaving:
                scenario.set_turning_fraction(inlink, None, leaving)
        for outlink in node.outlinks if str(node.name) in origins else ():
            scenario.set_turning_fraction(None, outlink, ratios.get(outlink, 0))


def _uxsim_trips(world: Any, interval: float, losses: Losses) -> list[Trips]:
    """The rates given to `adddemand` where they explain a pair's vehicles, else the vehicles."""
    declared: defaultdict[Pair, list[Trips]] = defaultdict(list)
    for call in world.demand_info.get("adddemand", ()):
        start, end = call["t_start"], call["t_end"]
        flow = call["volume"] / (end - start) if call["volume"] > 0 else max(call["flow"], 0)
        trip = _steady(call["orig"], call["dest"], start, end, flow)
        declared[trip.origin, trip.destination].append(trip)
    departures: defaultdict[Pair, Counter[int]] = defaultdict(Counter)
    for vehicle in world.VEHICLES.values():
        if getattr(vehicle, "mode", "single_trip") != "single_trip" or vehicle.dest is None:
            losses["the taxis"].append(vehicle.name)
            continue
        if any(
            getattr(vehicle, a, None) for a in ("links_prefer", "links_avoid", "specified_route")
        ):
            losses["the own routes of vehicles"].append(vehicle.name)
        period = int(vehicle.departure_time * world.DELTAT // interval)
        departures[_name(vehicle.orig), _name(vehicle.dest)][period] += world.DELTAN
    trips = []
    for pair in dict.fromkeys([*declared, *departures]):
        if departures[pair].total() <= sum(_generated(world, trip) for trip in declared[pair]):
            trips += declared[pair]
            continue
        losses[f"departure times finer than {interval:g} s for"].append(pair)
        for period, volume in sorted(departures[pair].items()):
            trips.append(Trips(*pair, volume, [(period * interval, (period + 1) * interval, 1.0)]))
    return trips


def _generated(world: Any, trip: Trips) -> int:
    """The most vehicles that UXsim, with whole steps and platoons, makes of a demand."""
    start, end, _ = trip.periods[0]
    span = (int(end / world.DELTAT) - int(start / world.DELTAT)) * world.DELTAT
    return math.floor(trip.volume * span / (end - start) / world.DELTAN + 1e-6) * world.DELTAN
