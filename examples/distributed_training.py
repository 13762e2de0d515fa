"""Train on many days of simulated counts, with the days shared out among processes.

    torchrun --standalone --nproc-per-node 2 examples/distributed_training.py
    python examples/distributed_training.py    # one process, with the same gradients

The model learns how two features of a day change its demand, and the capacity of a bridge.
"""

import argparse
import os

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import unsim_torch as ut

FEATURES = 2
TRUE_CAPACITY = 0.55  # veh/s


def network(capacity):
    s = ut.Scenario(duration=1200, dt=20)
    for node in ("north", "south", "junction", "town"):
        s.add_node(node)
    s.add_link("from north", "north", "junction", length=1000)
    s.add_link("from south", "south", "junction", length=700)
    s.add_link("bridge", "junction", "town", length=500, capacity=capacity)
    s.add_demand("north", "town", start=0, end=600, flow=0.45)
    s.add_demand("south", "town", start=0, end=600, flow=0.3)
    return s


class Model(nn.Module):
    def __init__(self, capacity):
        super().__init__()
        self.effect = nn.Linear(FEATURES, 2)
        self.traffic = ut.TrafficLayer(network(capacity), ut.FixedTurns(), learn=["capacity"])

    def forward(self, features):
        """Counts (days, links, intervals) from features (days, FEATURES)."""
        factor = torch.exp(0.2 * self.effect(features))
        demand = self.traffic.default("demand") * factor[..., None]
        return self.traffic(demand=demand).link_counts(120)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=64, help="of counts (default: 64)")
    parser.add_argument("--steps", type=int, default=150, help="of Adam (default: 150)")
    parser.add_argument("--quick", action="store_true", help="8 days and 40 steps")
    args = parser.parse_args(argv)
    days, steps = (8, 40) if args.quick else (args.days, args.steps)
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if days < 1 or days % ranks:
        parser.error(f"--days must be a multiple of {ranks}, so that every day weighs the same.")

    torch.manual_seed(0)  # every rank draws the same days, and keeps its share
    features = torch.randn(days, FEATURES).double()[rank::ranks]
    noise = torch.randn(days, 3, 10).double()[rank::ranks]
    with torch.no_grad():
        counts = Model(TRUE_CAPACITY).double()(features) * (1 + 0.03 * noise)

    model = trainee = Model(capacity=0.65).double()
    if ranks > 1:
        dist.init_process_group("gloo")
        trainee = DistributedDataParallel(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for step in range(steps):
        optimizer.zero_grad()
        loss = (trainee(features) - counts).square().mean()
        loss.backward()  # averages the gradients over the ranks
        optimizer.step()
        if step % 25 == 0 or step == steps - 1:
            total = loss.detach()
            if ranks > 1:
                dist.all_reduce(total)
            if rank == 0:
                error, capacity = (total / ranks).sqrt(), model.traffic.capacity[2].item()
                print(
                    f"step {step:3}: RMSE {error:5.2f} veh, "
                    f"bridge {capacity:.3f} veh/s (true: {TRUE_CAPACITY})"
                )
    if ranks > 1:
        dist.destroy_process_group()
    return model


if __name__ == "__main__":
    main()
