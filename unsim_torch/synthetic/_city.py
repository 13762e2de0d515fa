"""A generated city, with simulated days and detectors, for trying things without files."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unsim_torch._core.errors import number
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations
from unsim_torch.scenario import Scenario

_BLOCK = 1000.0  # m
_LANE_CAPACITY, _LANE_JAM_DENSITY = 0.45, 0.15  # veh/s, veh/m
_PEAK_USE = 0.5  # of the network's capacity in vehicle-metres, at load 1
_LARGEST = 20


@dataclass(frozen=True, eq=False)
class City:
    """A generated city. Every node is a zone.

    Attributes:
        scenario: The network, with the true demand of an ordinary day.
        features: (nodes, 4): residents and jobs (each 1 on average), and x and y in km.
    """

    scenario: Scenario
    features: Tensor

    def days(self, count: int, *, variation: float = 0.2, seed: int = 0) -> Tensor:
        """Demand on random days, whose mean is the scenario's: (count, OD pairs, periods), veh/s.

        Each day has its own earlier or later peak and its own factor for each origin and each
        destination, log-normal with spread `variation`. Its level and its single entries vary by
        half as much.
        """
        spread = number("variation", variation, least=0)
        rng, s = np.random.default_rng([1, seed]), self.scenario
        demand = s.demand_matrix()
        ends = np.array([[s.node_index(o), s.node_index(str(d))] for o, d in s.od_pairs])
        lateness = np.linspace(-1, 1, demand.shape[1])

        def factor(sigma: float | np.ndarray, *shape: int) -> np.ndarray:
            return np.exp(sigma * rng.standard_normal((count, *shape)) - np.square(sigma) / 2)

        shift = rng.standard_normal((count, 1, 1)) * spread * lateness
        days = demand * factor(spread / 2, 1, 1) * np.exp(shift - (spread * lateness) ** 2 / 2)
        for end in ends.T:
            days *= factor(spread, len(s.nodes), 1)[:, end]
        return torch.from_numpy(days * factor(spread / 2, *demand.shape)).float()

    def survey(self, *, level: float = 0.6, error: float = 0.3, seed: int = 0) -> Scenario:
        """The city as an old survey has it: a poor prior for estimation.

        Its demand is flat in time and about `level` times the true one, with a log-normal error
        of spread `error` for each origin, each destination and each pair.
        """
        level, error = number("level", level, least=0), number("error", error, least=0)
        rng, s = np.random.default_rng([2, seed]), self.scenario
        origin, destination = (
            dict(zip(s.nodes, row, strict=True)) for row in rng.standard_normal((2, len(s.nodes)))
        )
        old = Scenario(s.duration, s.dt)
        for node in map(s.node, s.nodes):
            old.add_node(node.name, node.x, node.y)
        for link in map(s.link, s.links):
            old.add_link(**link._asdict())
        for (o, d), flows in zip(s.od_pairs, s.demand_matrix(), strict=True):
            noise = error * (origin[o] + destination[str(d)] + rng.standard_normal())
            flow = level * flows.mean() * np.exp(noise - 1.5 * error**2)
            for start, end in itertools.pairwise(s.demand_times):
                old.add_demand(o, d, start, end, flow)
        return old

    def detectors(self, share: float = 0.6, *, seed: int = 0) -> tuple[list[str], list[str]]:
        """A random `share` of the links to put detectors on, and the other links."""
        if number("share", share, least=0) > 1:
            raise ValueError(f"share must be from 0 to 1, got {share}.")
        links = np.array(self.scenario.links)
        chosen = np.random.default_rng([3, seed]).permutation(len(links)) < share * len(links)
        return links[chosen].tolist(), links[~chosen].tolist()


def city(
    size: int = 4,
    *,
    duration: float = 3600.0,
    dt: float = 30.0,
    periods: int = 4,
    load: float = 1.0,
    seed: int = 0,
) -> City:
    """A grid of two-way streets inside a faster two-lane ring, in its morning peak.

    Trips follow a gravity model from homes, mostly outside, to jobs, mostly in the centre.

    Args:
        size: Nodes along each side, about 1 km apart.
        duration: Simulated time (s). Trips start in its first two thirds.
        dt: Time step (s). Up to 40 s, no link is shorter than a step.
        periods: The number of demand periods.
        load: Scales the demand. At 1, queues form in the peak and clear before the end.
        seed: Varies the geometry and the zones. Cities of one size share their compiled code.
    """
    if size not in range(2, _LARGEST + 1):
        raise ValueError(f"size must be a whole number from 2 to {_LARGEST}, got {size!r}.")
    if periods not in range(1, 289):
        raise ValueError(f"periods must be a whole number from 1 to 288, got {periods!r}.")
    rng, s = np.random.default_rng([0, seed]), Scenario(duration, dt)
    cells = np.array(list(itertools.product(range(size), repeat=2)))
    places = _BLOCK * (cells + rng.uniform(-0.1, 0.1, cells.shape))
    for node, (x, y) in enumerate(places):
        s.add_node(node + 1, x, y)
    blocks = np.abs(cells[:, None] - cells).sum(-1)
    for tail, head in np.argwhere(blocks == 1):
        ring = ((cells[tail] == cells[head]) & (cells[tail] % (size - 1) == 0)).any()
        lanes = 2 if ring else 1
        s.add_link(
            f"{tail + 1}-{head + 1}",
            tail + 1,
            head + 1,
            length=round(float(np.linalg.norm(places[tail] - places[head]))),
            free_flow_speed=16 if ring else 13,
            capacity=lanes * _LANE_CAPACITY,
            jam_density=lanes * _LANE_JAM_DENSITY,
            merge_priority=lanes,
            lanes=lanes,
        )

    outward = np.linalg.norm(cells / (size - 1) - 0.5, axis=1)
    zones = np.exp(np.outer(outward, [1, -2.5]) + 0.3 * rng.standard_normal((len(cells), 2)))
    zones /= zones.mean(0)
    trips = np.outer(*zones.T) * np.exp(-0.25 * blocks) * (blocks > 0)
    room = sum(link.capacity * link.length for link in map(s.link, s.links))
    trips *= number("load", load, least=0) * _PEAK_USE * room / (trips * blocks * _BLOCK).sum()
    edges = np.linspace(0, 2 * s.duration / 3, periods + 1)
    peak = 0.4 + np.exp(-((((np.arange(periods) + 0.5) / periods - 0.45) / 0.25) ** 2))
    for origin, destination in np.argwhere(blocks > 0):
        flows = trips[origin, destination] * peak / peak.max()
        for (start, end), flow in zip(itertools.pairwise(edges), flows, strict=True):
            s.add_demand(origin + 1, destination + 1, start, end, flow)
    return City(s, torch.from_numpy(np.hstack([zones, places / 1000])).float())


@torch.no_grad()
def simulate_counts(
    layer: TrafficLayer,
    demand: Tensor | None = None,
    *,
    interval: float = 600.0,
    noise: bool = True,
    gaps: float = 0.0,
    seed: int = 0,
) -> Observations:
    """Simulated counts on every link. `.select(links=...)` keeps those with detectors.

    Args:
        demand: (OD pairs, periods) or (days, OD pairs, periods), veh/s. By default the layer's.
        interval: Seconds that a count covers.
        noise: Draw each count from a Poisson distribution about the simulated one.
        gaps: The share of the counts to replace with NaN, at random.
    """
    if number("gaps", gaps, least=0) > 1:
        raise ValueError(f"gaps must be from 0 to 1, got {gaps}.")
    rng, s = np.random.default_rng([4, seed]), layer.scenario
    starts = np.arange(0, s.duration * (1 - 1e-9), number("interval", interval, positive=True))
    links, start = np.repeat(s.links, len(starts)).tolist(), np.tile(starts, len(s.links))
    end = np.minimum(start + interval, s.duration)
    counts = layer(demand=demand).counts_between(links, start, end).clamp(min=0).cpu().numpy()
    values = rng.poisson(counts) if noise else counts
    return Observations(
        links, start, end, np.where(rng.random(counts.shape) < gaps, np.nan, values)
    )
