"""Six public networks as published: do they load, simulate, conserve vehicles and differentiate?

    python benchmarks/networks.py [DATA] [NAME ...]

Five come from `ut.datasets`. The folder DATA (see README.md) serves as its mirror, and holds the
sixth, Lima. Each network runs in its own process, and gives one row of a Markdown table. The exit
code is 1 if a check fails.
"""

import argparse
import json
import resource
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import unsim_torch as ut

NETWORKS: dict[str, dict[str, Any]] = {
    "SiouxFalls": {"length_unit": "km"},
    "Anaheim": {},
    "Eastern-Massachusetts": {},
    "Berlin-Friedrichshain": {},
    "Chicago-Sketch": {},
    "Lima": {"length_unit": "ft", "duration": 4800, "dt": 12, "profile": [(0, 3600, 1)]},
}
MIXED = {"Lima"}  # the largest, whose FIFO gradient would take twice the memory
LIGHT = 0.1


def load(data: Path | None, name: str) -> ut.Scenario:
    if name == "Lima":
        return ut.read_gmns(data / "gmns" / name, **NETWORKS[name])
    return ut.datasets.load(name, mirror=data, **NETWORKS[name])


def shortest_times(scenario: ut.Scenario, least: float) -> np.ndarray:
    """Each OD pair's free-flow time (s) if no link takes less than `least`, by SciPy alone."""
    count, costs = len(scenario.nodes), {}

    def arrival(node: str) -> int:  # a node that cannot be passed gets a dead-end copy
        return scenario.node_index(node) + count * (not scenario.node(node).through)

    for link in map(scenario.link, scenario.links):
        pair = scenario.node_index(link.from_node), arrival(link.to_node)
        cost = max(link.length / link.free_flow_speed, least)
        costs[pair] = min(cost, costs.get(pair, cost))
    graph = csr_array((list(costs.values()), np.transpose(list(costs))), shape=(2 * count,) * 2)
    times = dijkstra(graph, indices=[scenario.node_index(name) for name in scenario.origins])
    return np.array([times[scenario.origin_index(o), arrival(d)] for o, d in scenario.od_pairs])


def gradient(layer: ut.TrafficLayer, demand: torch.Tensor) -> tuple[ut.Result, float]:
    """A run, and the derivative of its total time by a factor on all demand."""
    demand = demand.clone().requires_grad_()
    result = layer(demand=demand)
    result.total_travel_time().backward()
    return result, float((demand.grad.double() * demand.detach()).sum())


@torch.no_grad()
def difference(layer: ut.TrafficLayer, demand: torch.Tensor) -> float:
    """That derivative, from runs with 1% more and 1% less demand."""
    more, less = (float(layer(demand=demand * x).total_travel_time()) for x in (1.01, 0.99))
    return (more - less) / 0.02


@torch.no_grad()
def conservation_error(scenario: ut.Scenario, result: ut.Result) -> float:
    """Vehicles missing or in excess at the end, summed over destinations, as a share of trips."""
    trips = scenario.demand_matrix() @ np.diff(scenario.demand_times)
    wanted = np.bincount([scenario.destination_index(d) for _, d in scenario.od_pairs], trips)
    under_way = sum(x.double().sum(0) for x in result.unfinished_by_destination())
    return np.abs((result.arrived[:, -1] + under_way).numpy() - wanted).sum() / trips.sum()


def measure(data: Path | None, name: str) -> dict[str, str]:
    scenario = load(data, name)
    composition = "mixed" if name in MIXED else "fifo"
    layer = ut.TrafficLayer(scenario, composition=composition)
    demand = layer.default("demand")
    trips = scenario.demand_matrix() @ np.diff(scenario.demand_times)
    exact, stretched = (shortest_times(scenario, least) @ trips for least in (1e-9, scenario.dt))

    light, light_slope = gradient(layer, LIGHT * demand)
    light_done = light.completed_trips().item() / (LIGHT * trips.sum())
    detour = light.total_travel_time().item() / (LIGHT * stretched) - 1
    del light
    with torch.no_grad():
        direct = ut.TrafficLayer(scenario, ut.LogitDUO(loop_free=True), composition=composition)
        loop_free = direct(demand=LIGHT * demand).total_travel_time().item() / (LIGHT * stretched)
    del direct
    light_ratio = light_slope / difference(layer, LIGHT * demand)

    full, slope = gradient(layer, demand)
    error, done = conservation_error(scenario, full), full.completed_trips().item() / trips.sum()
    del full
    ratio = slope / difference(layer, demand)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024

    checks = {
        "conservation": error < 1e-4,
        "finish": light_done >= 0.99,
        "gradient": abs(light_ratio - 1) < 0.01 and np.isfinite(slope),
    }
    return {
        "network": name,
        "links": f"{len(scenario.links):,}",
        "destinations": f"{len(scenario.destinations):,}",
        "trips": f"{trips.sum():,.0f}",
        "dt": f"{scenario.dt:g} s",
        "steps": f"{scenario.steps:,}",
        "added by short links": f"{stretched / exact - 1:.1%}",
        "memory": f"{peak / 1e9:.1f} GB",
        "conservation error": f"{error:.0e}",
        "finished": f"{done:.1%}",
        "slope ratio": f"{ratio:.3g}",
        "finished, 1/10": f"{light_done:.2%}",
        "over shortest, 1/10": f"{detour:.1%}",
        "the same without loops": f"{loop_free - 1:.1%}",
        "slope ratio, 1/10": f"{light_ratio:.4f}",
        "failed": ", ".join(check for check, passed in checks.items() if not passed) or "none",
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="[DATA] NAME", help=", ".join(NETWORKS))
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    has_data = args.names and args.names[0] not in NETWORKS and Path(args.names[0]).is_dir()
    folder = [args.names.pop(0)] if has_data else []
    if "Lima" in args.names and not folder:
        parser.error("Lima needs DATA")
    if unknown := set(args.names) - set(NETWORKS):
        parser.error(f"unknown networks {sorted(unknown)}; choose from {', '.join(NETWORKS)}")
    if args.child:
        warnings.simplefilter("ignore", ut.TrafficWarning)
        print(json.dumps(measure(Path(*folder) if folder else None, args.names[0])))
        return 0
    failed = False
    for number, name in enumerate(args.names or [n for n in NETWORKS if folder or n != "Lima"]):
        command = [sys.executable, __file__, *folder, name, "--child"]
        row = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        if number == 0:
            print("| " + " | ".join(row) + " |\n" + "| --- " * len(row) + "|")
        print("| " + " | ".join(row.values()) + " |", flush=True)
        failed |= row["failed"] != "none"
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
