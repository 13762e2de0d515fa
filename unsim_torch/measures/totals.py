"""Measures of the whole run and the whole network."""

from typing import NamedTuple

from torch import Tensor

from unsim_torch.measures._curves import divide
from unsim_torch.measures._edie import on_links
from unsim_torch.measures._run import Names, Numbers, Run
from unsim_torch.measures.junctions import group_delay


class MacroscopicDiagram(NamedTuple):
    """The state of a set of links: (..., intervals) each.

    Attributes:
        density: `accumulation` over the links' total length, veh/m.
        flow: `production` over that length, veh/s.
        speed: `production` over `accumulation`, m/s. The free-flow speed if the links are empty.
        accumulation: Mean number of vehicles on the links.
        production: Distance that they cover in a second, veh m/s.
    """

    density: Tensor
    flow: Tensor
    speed: Tensor
    accumulation: Tensor
    production: Tensor


class Totals(Run):
    """Network totals. A trip that is under way at the start or end counts only within the run."""

    def link_total_time(self) -> Tensor:
        """Time spent on each link: (..., links), veh s."""
        return (self.cum_in - self.cum_out)[..., :-1].sum(-1) * self.dt

    def total_travel_time(self) -> Tensor:
        """Time spent on links and in origin queues: (...), veh s."""
        return self.link_total_time().sum(-1) + self._origin_time()

    def average_travel_time(self) -> Tensor:
        """`total_travel_time` for each trip that has begun, or 0 if none has: (...), s."""
        trips = (self.departed[..., -1] + self.origin_queue[..., -1]).sum(-1)
        trips = trips + self.cum_in[..., 0].sum(-1)
        return divide(self.total_travel_time(), trips, trips > 1e-9)

    def link_delay(self) -> Tensor:
        """Time on each link beyond the free-flow time of the distance: (..., links), veh s."""
        return self._narrow(self._plan.lanes.by_link(group_delay(self, None))[..., 0])

    def total_delay(self) -> Tensor:
        """Delay on links plus the time in origin queues: (...), veh s."""
        return self.link_delay().sum(-1) + self._origin_time()

    def link_distance(self) -> Tensor:
        """Distance travelled on each link: (..., links), veh m."""
        use = on_links(self._road(), self._links(None)[:, None], self._edges(None))
        return self._narrow((use.distance / use.free_time)[..., 0] * self._length)

    def total_distance(self) -> Tensor:
        """Distance travelled on all links: (...), veh m."""
        return self.link_distance().sum(-1)

    def completed_trips(self) -> Tensor:
        """Vehicles that have left the network when the run ends: (...)."""
        return self.arrived[..., -1].sum(-1)

    def unfinished(self) -> Tensor:
        """Vehicles still on a link or waiting at an origin when the run ends: (...)."""
        on_road = self.cum_in[..., -1] - self.cum_out[..., -1]
        return on_road.sum(-1) + self.origin_queue[..., -1].sum(-1)

    def macroscopic_diagram(
        self, interval: Numbers | None = None, links: Names | None = None
    ) -> MacroscopicDiagram:
        """Edie's measures of the network, or of the region `links`. Origin queues are left out."""
        road, link, edges = self._road(), self._links(links).reshape(-1, 1), self._edges(interval)
        if len(link) == 0:
            raise ValueError("links is empty. Name the region's links, or pass None for all.")
        use, length = on_links(road, link, edges), self._length[link]
        free_time = use.free_time * self.dt
        accumulation = use.time.sum(-2) / edges.diff()
        production = (use.distance * length / free_time).sum(-2) / edges.diff()
        total = length.sum()
        speed = divide(production, accumulation, use.occupied.any(-2), total / free_time.sum(-2))
        density, flow = (divide(x, total, total > 0) for x in (accumulation, production))
        return MacroscopicDiagram(
            *map(self._narrow, (density, flow, speed, accumulation, production))
        )

    def _origin_time(self) -> Tensor:
        return self.origin_queue[..., :-1].sum((-2, -1)) * self.dt
