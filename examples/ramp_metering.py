"""Train a neural ramp meter through the simulation, in closed loop, on simulated days.

A queue from the merge blocks an exit upstream, and so delays drivers who never reach the merge.
Holding vehicles on the ramp keeps the exit open. Time on the ramp and before it counts too.
"""

import argparse

import torch
from torch import nn

import unsim_torch as ut

DURATION, CYCLE = 3600, 180  # s; the meter picks a rate at the start of each cycle
LINKS = ["upstream", "between", "downstream", "ramp"]
RAMP_CAPACITY = 0.5  # veh/s


def freeway():
    s = ut.Scenario(DURATION, dt=20)
    for node in ("start", "exit", "merge", "end", "street"):
        s.add_node(node)
    s.add_link("upstream", "start", "exit", 2000, 25, capacity=1.6, jam_density=0.4)
    s.add_link("between", "exit", "merge", 600, 25, capacity=1.6, jam_density=0.4)
    s.add_link("downstream", "merge", "end", 1000, 25, capacity=1.1, jam_density=0.27)
    s.add_link("ramp", "street", "merge", 400, 15, capacity=RAMP_CAPACITY, jam_density=0.15)
    s.set_turning_fraction("upstream", None, 0.35)
    for origin in ("start", "street"):
        s.add_demand(origin, "end", 0, 1800, flow=0)
    s.demand_times = [0, 600, 1200, 1800]
    return ut.TrafficLayer(s, ut.FixedTurns())


def random_days(count):
    """(days, origins, periods), veh/s."""
    return torch.tensor([[1.1], [0.3]]) + torch.tensor([[0.5], [0.2]]) * torch.rand(count, 2, 3)


def hours(layer, demand, meter):
    """Total travel time on each day, when `meter` maps the links' fullness to the ramp's rate."""
    storage = torch.tensor([2000, 600, 1000, 400]) * layer.default("jam_density")
    vehicles, state, total = torch.zeros(len(demand), len(LINKS)), None, 0
    for _ in range(DURATION // CYCLE):
        rate = meter(vehicles / storage).expand(len(demand), 1)
        limit = torch.cat([torch.full((len(demand), 3), torch.inf), rate], 1)
        run = layer.step(state, CYCLE, demand=demand, outflow_capacity=limit[..., None])
        vehicles, state = run.cum_in[..., -1] - run.cum_out[..., -1], run.state
        total = total + run.total_travel_time()
    return total / 3600


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    steps = 15 if parser.parse_args(argv).quick else 60

    torch.manual_seed(0)
    layer, unseen = freeway(), random_days(32)
    policy = nn.Sequential(nn.Linear(len(LINKS), 16), nn.Tanh(), nn.Linear(16, 1), nn.Sigmoid())

    def meter(fullness):
        return RAMP_CAPACITY * policy(10 * fullness - 1)

    optimizer = torch.optim.Adam(policy.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        hours(layer, random_days(32), meter).mean().backward()
        optimizer.step()
        schedule.step()

    with torch.no_grad():
        rates = torch.linspace(0.2, RAMP_CAPACITY, 7)
        fixed = [hours(layer, unseen, lambda _, rate=rate: rate).mean().item() for rate in rates]
        found = {"no control": fixed[-1], "best fixed rate": min(fixed)}
        found["neural policy"] = hours(layer, unseen, meter).mean().item()
    for name, value in found.items():
        print(f"{name:16} {value:6.1f} veh h a day, {1 - value / fixed[-1]:.1%} saved")
    return found


if __name__ == "__main__":
    main()
