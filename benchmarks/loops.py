"""How much further than the shortest path the logit sends vehicles, in free flow on a grid.

Usage: python benchmarks/loops.py
"""

from itertools import product

import torch

import unsim_torch as ut

SIDE = 6  # nodes
SPEED = 10.0  # m/s


def grid(length: float) -> tuple[ut.Scenario, float]:
    """Two-way streets with light traffic between all nodes, and its shortest distance (veh m)."""
    dt = length / SPEED
    scenario = ut.Scenario(duration=600 * dt, dt=dt)
    points = list(product(range(SIDE), repeat=2))
    for x, y in points:
        scenario.add_node(f"{x},{y}", x, y)
    shortest, volume = 0.0, 0.001
    for (x, y), (to_x, to_y) in product(points, repeat=2):
        ends, blocks = (f"{x},{y}", f"{to_x},{to_y}"), abs(to_x - x) + abs(to_y - y)
        if blocks == 1:
            scenario.add_link(">".join(ends), *ends, length, SPEED, capacity=0.5)
        if blocks:
            scenario.add_demand(*ends, start=0, end=dt, volume=volume)
            shortest += volume * blocks * length
    return scenario, shortest


def excess_distance(length: float, scales: list[float], loop_free: bool) -> list[float]:
    """Distance driven over the shortest, minus 1, for each logit scale (1/s)."""
    scenario, shortest = grid(length)
    routing = ut.LogitDUO(interval=scenario.duration, loop_free=loop_free)
    layer = ut.TrafficLayer(scenario, routing).double()
    excess = []
    for scale in scales:
        out = layer(logit_scale=torch.tensor(scale))
        if out.unfinished() > 1e-6 * out.completed_trips():
            raise RuntimeError(f"At a scale of {scale:g}, trips are still under way at the end.")
        excess.append(float(out.total_distance()) / shortest - 1)
    return excess


def main() -> None:
    scales = [1 / 60, 0.05, 0.1, 0.2, 0.5]
    print(f"Excess distance on a {SIDE} by {SIDE} grid at {SPEED:g} m/s, by logit scale (1/s)")
    print(f"{'':24}" + "".join(f"{scale:>10.3g}" for scale in scales))
    for length, loop_free in [(100, False), (500, False), (100, True)]:
        cells = "".join(f"{x:>z10.2%}" for x in excess_distance(length, scales, loop_free))
        print(f"{f'{length} m, loop_free={loop_free}':24}{cells}")


if __name__ == "__main__":
    main()
