"""Recover known fundamental diagrams from simulated detectors, through the simulation.

python examples/learn_diagram.py
python examples/learn_diagram.py DATA/fd-scatter    # fit measured points instead
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import unsim_torch as ut
from unsim_torch.fit import fit_diagram
from unsim_torch.losses import squared_error
from unsim_torch.nn import ConcaveDiagram, link_features

MILE, HOUR = 1609.344, 3600
# The truth, by its vertices: a two-lane road, and after it a slower one with three lanes.
FAST = [0.016, 0.032, 0.05, 0.14, 0.26], [0.48, 0.86, 1.1, 0.8, 0]
SLOW = [0.024, 0.045, 0.075, 0.2, 0.42], [0.54, 0.9, 1.2, 0.9, 0]
TRUTH = ut.Diagram(*torch.tensor([FAST, FAST, SLOW, SLOW]).unbind(1), apex=2)


def recover(steps):
    torch.manual_seed(0)
    s = ut.Scenario(duration=3600, dt=10)
    for node in range(5):
        s.add_node(node)
    for link, lanes in enumerate([2, 2, 3, 3]):  # the starting values are 15-35% off
        s.add_link(
            link, link, link + 1, 500, 26 - lanes, 0.1 + 0.4 * lanes, 0.17 * lanes, lanes=lanes
        )
    s.add_demand(0, 4, 0, 3600, flow=0)
    s.demand_times = range(0, 3601, 300)
    layer = ut.TrafficLayer(s, ut.FixedTurns())

    # A diagram shows only where traffic has been: six days from light flow to a closed exit.
    demand = torch.rand(6, 1, 12) * torch.linspace(0.8, 1.6, 6)[:, None, None]
    limit = torch.full((6, 4, 12), torch.inf)
    limit[1:, -1] = (2.4 * torch.rand(5, 12) - 0.3).clamp(min=0)

    def detectors(diagram):
        run = layer(diagram=diagram, demand=demand, outflow_capacity=limit)
        return run.link_counts(60), run.link_speed(60)

    measured = [x * (1 + 0.03 * torch.randn_like(x)) for x in detectors(TRUTH)]
    features = link_features(s)
    features = 5 * (features - features.mean(0))  # of order 1
    network = ConcaveDiagram(s, features=4, hidden=(8,), pieces=(3, 2))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    start = errors(network(features))
    for _ in range(steps):
        optimizer.zero_grad()
        sum(map(squared_error, detectors(network(features)), measured)).backward()
        optimizer.step()
        schedule.step()

    end = errors(network(features))
    print("Largest error over the links   start  learned")
    for name in end:
        print(f"{name:29} {start[name]:6.1%}   {end[name]:6.1%}")
    return start, end


@torch.no_grad()
def errors(diagram):
    found = {
        name: float((getattr(diagram, name) / getattr(TRUTH, name) - 1).abs().max())
        for name in ("free_flow_speed", "capacity", "jam_density")
    }
    density = TRUTH.jam_density[:, None] * torch.linspace(0, 1, 500)
    gap = (diagram.flow_at(density) - TRUTH.flow_at(density)) / TRUTH.capacity[:, None]
    return found | {"flow at any density": float(gap.abs().max())}


def fit_points(folder, steps):
    table = np.loadtxt(Path(folder) / "flow_speed_density.csv", delimiter=",", skiprows=1)
    flow, _, density = torch.tensor(table / [HOUR, 1, MILE], dtype=torch.float32).T
    held_out = torch.arange(len(flow)) % 5 == 0
    scores = {}
    for name, pieces in {"triangle": (1, 1), "concave": (4, 3)}.items():
        diagram, _ = fit_diagram(density[~held_out], flow[~held_out], pieces=pieces, steps=steps)
        error = diagram.flow_at(density[held_out][None]) - flow[held_out]
        scores[name] = float(error.square().mean().sqrt()) * HOUR
        print(
            f"{name:9} held-out RMSE {scores[name]:.1f} veh/h/lane, "
            f"free-flow speed {diagram.free_flow_speed.item() * HOUR / MILE:.1f} mph, "
            f"capacity {diagram.capacity.item() * HOUR:.0f} veh/h/lane, "
            f"jam density {diagram.jam_density.item() * MILE:.0f} veh/mi/lane"
        )
    return scores


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", help="holds flow_speed_density.csv")
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    args = parser.parse_args(argv)
    steps = 150 if args.quick else 300
    return fit_points(args.folder, steps) if args.folder else recover(steps)


if __name__ == "__main__":
    main()
