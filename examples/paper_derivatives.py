"""The two derivative tables of Seo (arXiv:2604.11380): automatic beside finite differences.

The scenarios' round numbers sit on kinks, so the left and right differences can disagree. Demand
is varied only while it flows, which is another quantity than the first two rows of the paper.
"""

import torch

import unsim_torch as ut

STEP = 1e-6


def merge_network():
    s = ut.Scenario(duration=2000, dt=5)
    for node in ("o1", "m", "o2", "d"):
        s.add_node(node)
    for name, tail, head in [("1", "o1", "m"), ("2", "o2", "m"), ("3", "m", "d")]:
        s.add_link(name, tail, head, length=1000)
    s.add_demand("o1", "d", start=0, end=1000, flow=0.45)
    s.add_demand("o2", "d", start=400, end=1000, flow=0.6)
    return ut.TrafficLayer(s).double()


def two_route_network():
    s = ut.Scenario(duration=4000, dt=5)
    for node in ("o", "f", "d", "s"):
        s.add_node(node)
    s.add_link("fast1", "o", "f", length=1000)
    s.add_link("fast2", "f", "d", length=500, capacity=0.6, jam_density=0.15)
    s.add_link("slow1", "o", "s", length=1000, free_flow_speed=10, jam_density=0.24)
    s.add_link("slow2", "s", "d", length=500, free_flow_speed=10, jam_density=0.24)
    s.add_demand("o", "d", start=0, end=3000, flow=0.6)
    s.add_demand("o", "d", start=500, end=2000, flow=0.2)
    return ut.TrafficLayer(s, ut.LogitDUO(scale=1 / 60, interval=5)).double()


def differentiate(layer, directions, rows):
    """{label: (automatic, left, right)} for rows of (label, measure, name of a direction)."""

    def simulate(amounts):
        inputs = {name: layer.default(name) for name, _ in directions.values()}
        for amount, (name, direction) in zip(amounts, directions.values(), strict=True):
            inputs[name] = inputs[name] + amount * torch.tensor(direction)
        return layer(**inputs)

    zero = torch.zeros(len(directions), dtype=torch.float64, requires_grad=True)
    base, unit = simulate(zero), torch.eye(len(directions), dtype=torch.float64)
    moved = [(simulate(zero - STEP * axis), simulate(zero + STEP * axis)) for axis in unit]
    table = {}
    for label, measure, by in rows:
        axis, value = list(directions).index(by), measure(base)
        (gradient,) = torch.autograd.grad(value, zero, retain_graph=True)
        below, above = map(measure, moved[axis])
        slopes = gradient[axis], (value - below) / STEP, (above - value) / STEP
        table[f"{label} by {by}"] = tuple(slope.item() for slope in slopes)
    return table


def merge_table():
    directions = {
        "q1": ("demand", [[1, 1], [0, 0]]),
        "q2": ("demand", [[0, 0], [0, 1]]),
        "u1": ("free_flow_speed", [1, 0, 0]),
        "u2": ("free_flow_speed", [0, 1, 0]),
        "u3": ("free_flow_speed", [0, 0, 1]),
        "priority 1": ("merge_priority", [1, 0, 0]),
    }
    rows = [("total time", ut.Result.total_travel_time, by) for by in list(directions)[:5]]
    rows += [
        (f"time on link {i + 1}", lambda out, i=i: out.link_total_time()[i], "priority 1")
        for i in range(3)
    ]
    rows += [
        (
            f"trip from {o} at {t} s",
            lambda out, o=o, t=t: out.od_travel_time(o, "d", t),
            "priority 1",
        )
        for o in ("o1", "o2")
        for t in (100, 500)
    ]
    return differentiate(merge_network(), directions, rows)


def two_route_table():
    layer = two_route_network()
    measures = {"total time": ut.Result.total_travel_time}
    for link in layer.scenario.links:
        measures[f"average time on {link}"] = lambda out, k=link: out.link_travel_time(links=k)[0]
    for route in ("fast", "slow"):
        for t in (100, 1500):
            measures[f"{route} path at {t} s"] = lambda out, route=route, t=t: out.path_travel_time(
                [f"{route}1", f"{route}2"], t
            )
    rows = [(label, measure, "capacity") for label, measure in measures.items()]
    return differentiate(layer, {"capacity": ("capacity", [0, 1, 0, 0])}, rows)


def show(title, table):
    print(f"{title:<42}{'automatic':>14}{'left':>14}{'right':>14}")
    for label, slopes in table.items():
        print(f"  {label:<40}" + "".join(f"{round(slope, 2) + 0:>14,.2f}" for slope in slopes))


if __name__ == "__main__":
    show("Merge network", merge_table())
    show("Two routes, by the capacity of fast2", two_route_table())
