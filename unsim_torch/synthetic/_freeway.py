"""A generated freeway with simulated detectors, for trying `calibrate_fd` without files."""

import itertools
from typing import Literal

import numpy as np
import torch

from unsim_torch.diagram import Diagram
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Detectors, Observations
from unsim_torch.routing import FixedTurns
from unsim_torch.scenario import Scenario

_DURATION, _INTERVAL, _SECTIONS = 5400, 300, 8
_LANE_DENSITY, _LANE_FLOW = (0.008, 0.015, 0.024, 0.06, 0.1), (0.26, 0.44, 0.56, 0.36, 0.0)
_KINDS = {"m0": "freeway", "m2": "freeway", "m4": "freeway", "m6": "freeway"}
_KINDS |= {"on": "on-ramp", "off": "off-ramp"}


@torch.no_grad()
def freeway(days: int = 3, *, noise: float = 0.02, seed: int = 0) -> tuple[Scenario, Detectors]:
    """A 4.8 km, three-lane road with two ramps, and 90 minutes of readings on each day.

    A queue comes from beyond the last detector. The scenario has textbook triangles, while the
    simulated traffic follows a curved diagram that is slower in the middle of the road.

    Args:
        days: They differ in demand, and in the time and the severity of the queue.
        noise: Spread of the relative error of each reading.
    """
    if days not in range(1, 1001):
        raise ValueError(f"days must be a whole number from 1 to 1000, got {days!r}.")
    rng, s = np.random.default_rng([5, seed]), _network()
    layer = TrafficLayer(s, FixedTurns())
    time = (np.arange(_DURATION // _INTERVAL) + 0.5) * _INTERVAL / _DURATION

    def peak() -> np.ndarray:
        middle, height = rng.uniform([0.4, 0.8], [0.55, 1], (days, 2)).T[..., None]
        return height * np.exp(-(((time - middle) / 0.2) ** 2))

    demand = np.stack([0.7 + 0.6 * peak(), 0.1 + 0.2 * peak()], 1)
    limit = np.full((days, len(s.links), len(time)), np.inf)
    limit[:, _SECTIONS - 1] = 1.7 - peak()
    lanes = torch.tensor([[s.link(name).lanes] for name in s.links])
    slowness = torch.tensor([[1.15 if name in ("m3", "m4") else 1.0] for name in s.links])
    density, flow = lanes * torch.tensor(_LANE_DENSITY), lanes * torch.tensor(_LANE_FLOW)
    run = layer(demand=demand, outflow_capacity=limit, diagram=Diagram(density * slowness, flow, 2))

    def observed(kind: Literal["count", "speed"], links: list[str]) -> Observations:
        measure = run.link_counts if kind == "count" else run.link_speed
        exact = measure(_INTERVAL, links).clamp(min=0).flatten(1).numpy()
        start = np.tile(s.demand_times[:-1], len(links))
        rows = np.repeat(links, len(time)).tolist()
        values = exact * np.exp(noise * rng.standard_normal(exact.shape))
        return Observations(rows, start, start + _INTERVAL, values, kind=kind, detectors=rows)

    counts = observed("count", list(_KINDS))
    speeds = observed("speed", [name for name, kind in _KINDS.items() if kind == "freeway"])
    return s, Detectors(counts, speeds, {name: name for name in _KINDS}, dict(_KINDS))


def _network() -> Scenario:
    s = Scenario(_DURATION, dt=15)
    for node in range(_SECTIONS + 1):
        s.add_node(node, 600 * node)
    s.add_node("street", 1400, -200)
    s.add_node("exit", 3400, -200)
    for tail, head in itertools.pairwise(range(_SECTIONS + 1)):
        s.add_link(f"m{tail}", tail, head, 600, 29, 1.65, 0.39, lanes=3)
    s.add_link("on", "street", 3, 500, 20, 0.5, 0.13, merge_priority=3)
    s.add_link("off", 5, "exit", 500, 20, 0.5, 0.13)
    s.set_turning_fraction("m4", "off", 0.1)
    s.set_turning_fraction("off", None, 1)
    s.set_turning_fraction(f"m{_SECTIONS - 1}", None, 1)
    s.add_demand(0, None, 0, _DURATION, 0.7)
    s.add_demand("street", None, 0, _DURATION, 0.1)
    s.demand_times = list(range(0, _DURATION + 1, _INTERVAL))
    return s
