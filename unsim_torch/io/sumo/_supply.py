"""The lanes, green shares and mean vehicle of each edge, for the traffic that is routed over it."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from unsim_torch.io.sumo._roads import CAR, Roads
from unsim_torch.io.sumo.network import Network, _edge
from unsim_torch.io.sumo.vehicles import Vehicle

# Volumes by vehicle class and vehicle parameters.
Mix = dict[tuple[str, Vehicle], float]


class Supply(NamedTuple):
    """An edge's mean vehicle, the lanes that its traffic can fill, and their green shares' sum.

    The speed (m/s) and lane capacity (veh/s) are `None` where those of SUMO's queue model apply.
    """

    vehicle: Vehicle
    lanes: float
    green_lanes: float | None
    speed: float | None = None
    lane_capacity: float | None = None


def users_of(routes: Mapping[tuple[str, ...], Mix]) -> dict[str, Mix]:
    """The vehicles on each edge, from those on each route."""
    users: dict[str, Mix] = defaultdict(lambda: defaultdict(float))
    for edges, mix in routes.items():
        for user, volume in mix.items():
            for edge in edges:
                users[edge][user] += volume
    return dict(users)


def widened(
    network: Network, users: Mapping[str, Mix], routes: Iterable[tuple[str, ...]]
) -> Network:
    """The cars' network, with the other edges and turns that some route takes."""
    edges = {}
    for name, road in network.roads.edges.items():
        if name in network.edges:
            edges[name] = network.edges[name]
        elif name in users:
            edges[name] = _edge(road, {k for user in users[name] for k in road.lanes_for(user[0])})
    onward = {name: set(network.onward.get(name, ())) for name in edges}
    for route in routes:
        for before, after in itertools.pairwise(route):
            onward[before].add(after)
    return network._replace(edges=edges, onward=onward, closed=network.closed - edges.keys())


def supply_of(
    network: Network, users: Mapping[str, Mix], fleet: Mix, mean: Vehicle
) -> dict[str, Supply]:
    """Each edge's supply. Unused edges get the mix `fleet`, whose mean vehicle is `mean`."""
    alike = len({vehicle for _, vehicle in fleet}) <= 1
    usual: dict[float, Vehicle] = {}
    supply = {}
    for name, edge in network.edges.items():
        mix = users.get(name, {})
        if alike:
            vehicle = mean
        elif any(mix.values()):
            vehicle = _mean(mix, edge.speed, mean.capacity_scale)
        else:
            if edge.speed not in usual:
                usual[edge.speed] = _mean(fleet, edge.speed, mean.capacity_scale)
            vehicle = usual[edge.speed]
        if all(vehicle_class == CAR for vehicle_class, _ in mix):
            supply[name] = Supply(vehicle, len(edge.lanes), network.green_lanes.get(name))
        else:
            supply[name] = Supply(vehicle, *_shared_lanes(network.roads, name, mix, edge.speed))
    return supply


def _mean(mix: Mix, limit: float, capacity_scale: float) -> Vehicle:
    weights = [(v, volume if any(mix.values()) else 1.0) for (_, v), volume in mix.items()]
    total = sum(weight for _, weight in weights)
    means = {
        field: sum(weight * getattr(v, field) for v, weight in weights) / total
        for field in ("spacing", "tau", "accel", "decel", "sigma")
    }
    speed = sum(weight * v.speed(limit) for v, weight in weights) / total
    return Vehicle(max_speed=speed, speed_factor=math.inf, capacity_scale=capacity_scale, **means)


def _shared_lanes(roads: Roads, name: str, mix: Mix, limit: float) -> tuple[float, float | None]:
    """The lanes and the green that a mix of classes can fill.

    A link has one queue, so it is full as soon as some classes have filled the lanes that they may
    use. A bus lane thus adds only the room that its buses would have taken from the cars.
    """
    road = roads.edges[name]
    loads: dict[str, float] = defaultdict(float)
    for (vehicle_class, vehicle), volume in mix.items():
        loads[vehicle_class] += volume / vehicle.lane_capacity(limit)
    lanes = {vehicle_class: road.lanes_for(vehicle_class) for vehicle_class in loads}
    sets = {*lanes.values(), frozenset().union(*lanes.values())}
    groups = [frozenset(c for c in lanes if lanes[c] <= allowed) for allowed in sets]

    def least(room: Callable[[frozenset[str]], float | None]) -> float | None:
        # A class with no volume may be estimated later, so it counts as all of the traffic.
        shares = [sum(loads[c] for c in sorted(group)) / total or 1.0 for group in groups]
        rooms = zip(map(room, groups), shares, strict=True)
        return min((size / share for size, share in rooms if size is not None), default=None)

    total = sum(loads[c] for c in sorted(loads)) or 1.0
    width = least(lambda group: len(frozenset().union(*(lanes[c] for c in group))))
    return width or 1.0, least(lambda group: roads.green_lanes(name, group))
