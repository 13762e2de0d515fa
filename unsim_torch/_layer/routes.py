"""The routes of a layer under `GivenRoutes`, and its demand by route and by OD pair."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from unsim_kernels.layout.slots import Passages
from unsim_torch._core.errors import warn
from unsim_torch._core.records import Route
from unsim_torch._layer.lanes import LaneNetwork
from unsim_torch._layer.topology import FreeFlowPaths, choice_times
from unsim_torch.routing import Routing
from unsim_torch.scenario import Scenario

_KNOT_ENTRIES = 4_000_000  # This many (turns + passages) * knots take about 0.1 s to tabulate.
_LONGEST_KNOT = 60.0  # s
_DETOUR = 1.1  # A route is a detour if it takes this many times as long as the fastest path.


class RouteTable:
    """Every route of `scenario.routes`, with the free-flow path for those that list no links.

    Attributes:
        routes: The record of each route. A route without a path has no links.
        pair: (routes,) the position of each in `scenario.od_pairs`.
        has_path: (routes,).
        flow: (routes, periods), veh/s.
        share: (routes, periods), each route's share of its pair's demand.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, routes = scenario, scenario.routes
        ends = dict.fromkeys(str(route.destination) for route in routes if not route.links)
        paths = FreeFlowPaths(scenario, list(ends))
        self.routes = [x if x.links else x._replace(links=paths.links(*x[:2])) for x in routes]
        self.pair = torch.tensor([scenario.od_index(*route[:2]) for route in routes])
        self.has_path = torch.tensor([bool(route.links) for route in self.routes])
        self.flow = torch.from_numpy(scenario.route_matrix())
        self.share = self._shares(torch.ones_like(self.has_path))

    def by_pair(self, flow: Tensor) -> Tensor:
        """Sum (..., routes, periods) to (..., OD pairs, periods)."""
        total = flow.new_zeros(*flow.shape[:-2], len(self._scenario.od_pairs), flow.shape[-1])
        return total.index_add(-2, self.pair.to(flow.device), flow)

    def by_route(self, demand: Tensor) -> Tensor:
        """Split (..., OD pairs, periods) among the routes, by the scenario's shares."""
        return demand[..., self.pair.to(demand.device), :] * self.share.to(demand)

    def share_out(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Split the unscheduled demand `free` by route. Also return the scheduled demand."""
        scheduled = torch.tensor([route.scheduled for route in self.routes])
        return free[self.pair] * self._shares(~scheduled), self.flow * scheduled[:, None]

    def passages(self, lanes: LaneNetwork) -> Passages:
        """Each turn of each route, as a position in the turns between lane groups."""
        names, dt = lanes.scenario.links, self._scenario.dt
        position = {turn[1:]: k for k, turn in enumerate(lanes.turns)}
        steps = [
            max((link.length / link.free_flow_speed + group.crossing_time) / dt, 1)
            for link, group in zip(map(lanes.scenario.link, names), lanes.groups, strict=True)
        ]
        number, turn = [], []
        lag: list[float] = []
        for row, route in enumerate(self.routes):
            if groups := lanes.path(route.links):
                taken = [None, *map(names.__getitem__, groups), None]
                number += [row] * (len(groups) + 1)
                turn += [position[x] for x in itertools.pairwise(taken)]
                lag += itertools.accumulate(map(steps.__getitem__, groups), initial=0.0)
        return Passages(np.array(number, np.int32), np.array(turn, np.int32), np.array(lag))

    def _shares(self, among: Tensor) -> Tensor:
        """Shares of the routes `among`. An empty period takes the whole run's, or even ones."""
        spans = torch.tensor(self._scenario.demand_times, dtype=torch.float64).diff()
        share = torch.zeros_like(self.flow)
        for weight in (self.has_path[:, None].double(), self.flow @ spans[:, None], self.flow):
            total = self.by_pair(weight * among[:, None])[self.pair]
            share = torch.where(total > 0, weight * among[:, None] / total, share)
        return share


def knot_steps(scenario: Scenario, entries: int) -> int:
    """Steps between the route table's knots: 1, unless `entries` per knot make it too large."""
    wanted = math.ceil(entries * scenario.steps / _KNOT_ENTRIES)
    return max(min(wanted, int(_LONGEST_KNOT / scenario.dt)), 1)


def warn_of_ignored(scenario: Scenario, routing: Routing, paths: FreeFlowPaths) -> None:
    """Warn if a rule that ignores given routes will clearly send their trips another way."""
    time = dict(zip(scenario.links, choice_times(scenario).tolist(), strict=True))
    banned = {turn[1:] for turn in scenario.banned_turns}

    def differs(route: Route) -> bool:
        fastest = paths.time(route.origin, str(route.destination))
        is_longer = sum(time[link] for link in route.links) > _DETOUR * fastest
        return is_longer or not banned.isdisjoint(itertools.pairwise(route.links))

    volumes = scenario.route_matrix() @ np.diff(scenario.demand_times)
    pairs = zip(scenario.routes, volumes.tolist(), strict=True)
    if moved := [(x, volume) for x, volume in pairs if volume and x.links and differs(x)]:
        warn(
            f"{type(routing).__name__} ignores the given routes. {sum(x[1] for x in moved):,.0f} "
            "trips have one that is clearly longer than the fastest path, or closed to others, "
            f"such as from {moved[0][0].origin!r} to {moved[0][0].destination!r}. Use "
            "GivenRoutes() to keep them on it."
        )
