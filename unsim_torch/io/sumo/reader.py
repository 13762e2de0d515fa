"""A scenario from SUMO's files."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence

from unsim_torch._core.errors import number, warn
from unsim_torch._core.files import FilePath
from unsim_torch._core.records import DemandLayout
from unsim_torch._core.timestep import count_steps, pick_step
from unsim_torch.io._omissions import Omissions
from unsim_torch.io._parse.clock import ClockTime, clock_time
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io._trips import periods_of, remember
from unsim_torch.io.sumo import _driving, _supply, _unused, terminals
from unsim_torch.io.sumo._additional import Additional
from unsim_torch.io.sumo._config import Config, Files, distinct, read_config
from unsim_torch.io.sumo._journeys import Planner, key_of
from unsim_torch.io.sumo._roads import CAR
from unsim_torch.io.sumo._router import Costs, Edges, Router
from unsim_torch.io.sumo._source import Source, remember_source
from unsim_torch.io.sumo.demand import DemandFile, Entry, table_entries
from unsim_torch.io.sumo.junctions import JunctionReader
from unsim_torch.io.sumo.network import Edge, Network, read_network
from unsim_torch.io.sumo.pairs import Span, _Stream, routed_demand
from unsim_torch.io.sumo.signals import Signals
from unsim_torch.io.sumo.terminals import Terminal
from unsim_torch.io.sumo.vehicles import DEFAULT_TYPE, Vehicle
from unsim_torch.io.sumo.zones import Zones
from unsim_torch.scenario import Scenario

# Links shorter than a step may add this share to the links' total time. SUMO starts a new edge
# wherever a lane is added, so many edges are short.
_ADDED_TIME = 0.05
_LONGEST_STEP = 10.0  # The step (s) is limited because each connector takes one step.
_LONGEST_JUNCTION_STEP = 2.0  # about one headway, so that short greens and queues are resolved
_TIME_TO_ARRIVE = 1800.0
_QUARTER_HOUR = 900.0
_DENSEST = 0.9  # The critical density is at most this share of the jam density.


def read_sumo(
    net: FilePath,
    *,
    duration: float | None = None,
    dt: float | None = None,
    demand: Files = None,
    zones: FilePath | None = None,
    demand_scale: float = 1.0,
    capacity_scale: float = 1.0,
    start_time: ClockTime | None = None,
    additional: Files = None,
    junctions: bool | None = None,
) -> Scenario:
    """Read a SUMO configuration, or a network and its demand. Any of the files may be gzipped.

    Links are the edges that cars may use or that some route takes, under their ids. Every trip has
    a route, for `GivenRoutes`: its own, or else the fastest on the empty network. It starts at the
    start of its first edge and ends at the end of its last. A `TrafficWarning` reports whatever is
    left out. Arguments override the configuration, and a file that is not found is looked for
    beside it and beside the network.

    Args:
        net: A .sumocfg or a net.xml file.
        duration: Simulated time (s). A configuration gives it by its end or its last departure.
        dt: Time step (s). `None` picks one.
        demand: Files of flows, trips, vehicles or tazRelations, as a list or with commas between
            them. Or a CSV table as for `read_gmns`, between edges or the `zones`. They replace
            the configuration's route files.
        zones: The taz file, for demand between zones.
        demand_scale: Factor on every volume but that of scheduled vehicles.
        capacity_scale: Factor on every capacity. A configuration has those of the model that it
            names. A bare network has the most that SUMO's mesoscopic model carries, and about 0.75
            gives what its car-following model does.
        start_time: The time on SUMO's clock at which the simulation starts, such as 25200 or
            "07:00". By default the configuration's begin, or 0.
        additional: Further additional files: signal programs, types, routes, vehicles, zones,
            stops and detectors.
        junctions: Read lane groups, signal plans, right of way and the time to cross. Without
            them a signal is its green share, and nobody yields. By default a configuration has
            them and a bare network has not.
    """
    scale = number("demand_scale", demand_scale, least=0)
    capacity_scale = number("capacity_scale", capacity_scale, positive=True)
    config, omissions = read_config(net, additional), Omissions()
    _unused.note_options(config, omissions)
    start = config.number("begin", 0.0) or None
    start = start if start_time is None else clock_time("start_time", start_time)[1]
    begin = start or 0.0
    duration = _stated_duration(config, begin, duration, dt)
    end = None if config.end is None or duration is None else begin + duration

    files = config.routes if demand is None else distinct(config.locate(demand))
    known = {path.resolve() for path in config.additional}
    extras, factor = Additional(config.additional, omissions), config.number("scale", 1.0)
    routes = [path for path in files if is_xml(path) and path.resolve() not in known]
    tables = [path for path in files if not is_xml(path)]
    file = DemandFile(routes, begin, end, factor, extras, omissions)
    duration = duration or _duration_for(config, () if tables else file.entries, begin)
    window = begin, begin + duration

    def set_signals(signals: Signals) -> None:
        signals.load(extras.signals, window, omissions)
        if config.flag("tls.all-off"):
            signals.switch_off()

    network = read_network(config.net, omissions, set_signals)
    taz = config.locate(zones)
    if len(taz) > 1:
        raise ValueError(f"zones takes one file, got {len(taz)}. Pass the others as additional.")
    districts = Zones(taz[0] if taz else None, network, extras.zones)
    for table in tables:
        rows = table_entries(table, districts.names, districts.given, begin, duration)
        file.entries += [row._replace(volume=factor * row.volume) for row in rows]
    planner = Planner(network, districts, file.fleet, _costs(config), omissions)
    streams = routed_demand(
        ", ".join(map(str, files or [config.net])), file.entries, planner, window
    )

    mixes = _mixes(streams, scale)
    users = _supply.users_of(mixes)
    wide = _supply.widened(network, users, mixes)
    vehicle, fleet = _fleet(file, mixes.values())
    supply = _supply.supply_of(wide, users, fleet, vehicle._replace(capacity_scale=capacity_scale))
    omissions.add("edges without a car lane", *(e for e in network.roads.edges if e in wide.closed))
    junctions = config.path is not None if junctions is None else junctions
    follows = None
    if (junctions or config.path) and not config.flag("mesosim"):
        # On a bare network, `supply` keeps the queue model's capacities times capacity_scale, so
        # the saturation flows are not scaled again.
        follows = capacity_scale if config.path else 1.0
        supply = _car_following(wide, supply, capacity_scale if config.path else None)
        omissions.withdraw("attributes of vehicle types", ["accel", "decel", "sigma"])
    reader = JunctionReader(wide, mixes, supply, follows) if junctions else None
    supply = supply if reader is None else reader.supply

    timed = users if config.path and users else wide.edges
    step = _step(duration, {edge: wide.edges[edge] for edge in timed}, supply, reader)
    scenario = Scenario(duration, dt or duration / count_steps(duration, step))
    ends = dict.fromkeys(end for s in streams for journey in s.journeys for end in journey[:2])
    reserved = _reserved_turns(network, mixes, planner.router)
    nodes = terminals.build(scenario, wide, vehicle, ends, supply, reserved)
    if reader is not None:
        reader.add_to(scenario, begin, omissions)
    omissions.warn(config.path or ", ".join(map(str, [net, *config.additional, *routes])))
    source = Source(
        folders=[str(path.resolve().parent) for path in (config.path, config.net) if path],
        config="" if config.path is None else str(config.path.resolve()),
        routes=[os.path.abspath(path) for path in routes],
        additional=[os.path.abspath(path) for path in config.additional],
        scale=factor,
        end=end,
        has_zones=bool(extras.zones),
        journeys={},
        classes={},
        programs=tuple(sorted({x for ids in network.roads.signals.programs.values() for x in ids})),
        switched=tuple(network.roads.signals.switched),
    )
    source.classes.update(
        (edges, next(iter(mix))[0])
        for edges, mix in mixes.items()
        if all(user[0] != CAR for user in mix) and not planner.router.drivable(edges, CAR)
    )
    _add_demand(scenario, streams, nodes, scale, source)
    members = defaultdict(list)
    for terminal in ends:
        if terminal.zone:
            members[terminal.zone].append(nodes[terminal])
    remember(scenario, DemandLayout(dict(members), periods_of(None, duration), start))
    remember_source(scenario, source)
    streets = {name: network.roads.edges[name].street for name in wide.edges}
    scenario.street_names = {name: street for name, street in streets.items() if street}
    scenario.detector_links = extras.detectors
    return scenario


def _stated_duration(
    config: Config, begin: float, duration: float | None, dt: float | None
) -> float | None:
    if duration is None and config.path is None:
        raise ValueError(f"{config.net} has no clock. Pass a duration (s), or give a .sumocfg.")
    if duration is None and config.end is not None:
        if config.end <= begin:
            raise config.options["end"].error(
                f"end ({config.end:g} s) must be after the start ({begin:g} s). Raise it, or pass "
                "a duration."
            )
        duration = config.end - begin
    return None if duration is None else Scenario(duration, dt).duration


def _duration_for(config: Config, entries: Sequence[Entry], begin: float) -> float:
    """A duration for a configuration without an end, which SUMO runs until all have arrived."""
    if not entries:
        raise ValueError(f"{config.path} has no end, and no vehicles to tell one. Pass a duration.")
    last = max(begin, *(entry.end for entry in entries))
    duration = _QUARTER_HOUR * math.ceil((last - begin + _TIME_TO_ARRIVE) / _QUARTER_HOUR)
    warn(
        f"{config.path} has no end, so {duration:,.0f} s are simulated: until half an hour or so "
        f"after the last departure, at {last:g} s. Pass a duration to change that."
    )
    return duration


def _car_following(
    network: Network, supply: dict[str, _supply.Supply], capacity_scale: float | None
) -> dict[str, _supply.Supply]:
    """`supply` with the car-following model's speeds, and its capacities if a scale is given."""
    found = {}
    for name, own in supply.items():
        limit = network.edges[name].speed
        speed, capacity = (
            _driving.cruising_speed(own.vehicle, limit),
            own.vehicle.lane_capacity(limit),
        )
        if capacity_scale is not None:
            capacity = capacity_scale * _driving.saturation_flow(own.vehicle, limit)
        else:  # At very low speeds, that capacity would not fit in a triangular diagram.
            capacity = min(capacity, _DENSEST * speed / own.vehicle.spacing)
        found[name] = own._replace(speed=speed, lane_capacity=capacity)
    return found


def _step(
    duration: float,
    edges: dict[str, Edge],
    supply: dict[str, _supply.Supply],
    junctions: JunctionReader | None,
) -> float:
    times = [
        edge.length / (supply[name].speed or supply[name].vehicle.speed(edge.speed))
        + (junctions.crossing_time(name) if junctions else 0)
        for name, edge in edges.items()
    ]
    longest = _LONGEST_JUNCTION_STEP if junctions else _LONGEST_STEP
    return min(pick_step(duration, times, _ADDED_TIME), longest)


def _costs(config: Config) -> Costs:
    usual = Costs()
    return Costs(
        config.number("weights.minor-penalty", usual.minor),
        config.number("weights.turnaround-penalty", usual.turnaround),
        not config.flag("no-internal-links"),
    )


def _mixes(streams: Iterable[_Stream], scale: float) -> dict[Edges, _supply.Mix]:
    """The vehicles on each route."""
    mixes: dict[Edges, _supply.Mix] = defaultdict(lambda: defaultdict(float))
    for entry, volumes, journeys in streams:
        total = sum(volumes.values()) * (1.0 if entry.scheduled else scale)
        for journey in journeys:
            mixes[journey.edges][journey.vehicle_class, journey.vehicle] += total * journey.share
    return mixes


def _fleet(file: DemandFile, mixes: Iterable[_supply.Mix]) -> tuple[Vehicle, _supply.Mix]:
    """The mean vehicle, and the total volumes by vehicle class and parameters."""
    by_type: dict[str, float] = defaultdict(float)
    for entry in file.entries:
        by_type[entry.element.get("type", DEFAULT_TYPE)] += entry.volume
    mean = file.fleet.mean(by_type, file.omissions)
    fleet: _supply.Mix = defaultdict(float)
    for user, volume in (item for mix in mixes for item in mix.items()):
        fleet[user] += volume
    # Types that depart only outside the window must not affect the mean of a single type.
    builds = {vehicle for _, vehicle in fleet}
    if len(builds) == 1 and not all(map(math.isclose, mean, only := builds.pop())):
        mean = only
    return mean, fleet


def _reserved_turns(
    network: Network, routes: Iterable[Edges], router: Router
) -> set[tuple[str, str]]:
    """The turns that only given routes may take: closed to cars, and not needed by route choice."""

    def barred(edges: Edges) -> set[tuple[str, str]]:
        return {(a, b) for a, b in itertools.pairwise(edges) if b not in network.onward.get(a, ())}

    def joined(first: str, last: str) -> bool:
        return router.path([[first], [last]], CAR, Vehicle()) is not None

    restricted = [edges for edges in routes if barred(edges)]
    reserved = {turn for edges in restricted for turn in barred(edges)}
    needed = set()
    for edges in {(edges[0], edges[-1]): edges for edges in restricted}.values():
        # Usually only the way from a depot to the car network, and back, has to be opened.
        shared = [k for k, edge in enumerate(edges) if edge in network.edges]
        if shared and joined(edges[shared[0]], edges[shared[-1]]):
            needed |= barred(edges[: shared[0] + 1]) | barred(edges[shared[-1] :])
        else:
            needed |= barred(edges)
    return reserved - needed


def _add_demand(
    scenario: Scenario,
    streams: Iterable[_Stream],
    nodes: dict[Terminal, str],
    scale: float,
    source: Source,
) -> None:
    """Add each route's trips, and note in `source` which entries they came from."""
    demand: dict[tuple[str, str, Edges, bool], dict[Span, float]] = {}
    for entry, volumes, journeys in streams:
        found = source.journeys[key_of(entry)] = []
        for journey in journeys:
            pair = nodes[journey.origin], nodes[journey.destination]
            route = *pair, terminals.route_links(scenario, *pair, journey.edges), entry.scheduled
            found.append((route, journey.share, journey.kind, journey.given))
            spans = demand.setdefault(route, defaultdict(float))
            for span, volume in volumes.items():
                spans[span] += volume * journey.share
    for (origin, destination, links, scheduled), spans in demand.items():
        for span, volume in spans.items():
            volume *= 1.0 if scheduled else scale
            scenario.add_demand(
                origin, destination, *span, volume=volume, route=links, scheduled=scheduled
            )
