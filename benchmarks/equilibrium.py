"""Dynamic user equilibrium: its gap, its cost, its gradient, and the tolls that it finds.

    python benchmarks/equilibrium.py DATA PART ... [--networks NAME ...]

The parts are gaps, probes, gradients, tolls, demand and cost. Run cost alone, with one network.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import _work
import networks
import unsim_torch as ut

NETWORKS = ("sioux-falls-counts", "anaheim-counts", "Anaheim", "chicago-paper")
DIRECTIONS = 8
DEMAND_STEP, TOLL_STEP = 0.02, 3.0  # a share, and seconds


def load(data, name, demand="demand_true.csv"):
    if name.endswith("-counts"):
        dt, folder = 30 if name.startswith("sioux") else 15, data / name
        return ut.read_gmns(folder, demand=folder / demand, duration=5400, dt=dt)
    return _work.load("chicago", data) if name == "chicago-paper" else networks.load(data, name)


def hours(result):
    return float(result.total_travel_time()) / 3600


def gaps(scenario):
    """The relative gap in %, and the total time in veh h."""
    for rule in (ut.LogitDUO(), ut.SmoothDUO(), ut.Equilibrium(iterations=20), ut.Equilibrium()):
        result = ut.TrafficLayer(scenario, rule)()
        yield f"{rule}: {100 * float(result.gap()):.3f}%, {hours(result):,.0f} veh h"


def probes(scenario, trips=2000):
    """The gap again, from the mean and the fastest time of vehicles drawn from the demand."""
    random, edges = np.random.default_rng(0), np.array(scenario.demand_times)
    volume = scenario.demand_matrix() * np.diff(edges)
    drawn = random.choice(volume.size, trips, p=volume.ravel() / volume.sum())
    pair, period = np.unravel_index(drawn, volume.shape)
    ends = list(zip(*(scenario.od_pairs[k] for k in pair), strict=True))
    trip = list(ends[0]), list(ends[1]), random.uniform(edges[period], edges[period + 1])
    for rule in (ut.SmoothDUO(), ut.Equilibrium()):
        result = ut.TrafficLayer(scenario, rule)()
        mean = result.expected_travel_time(*trip, unfinished="estimate").sum()
        least = result.od_travel_time(*trip, unfinished="estimate").sum()
        yield f"{rule.name}: gap {float(result.gap()):.3%}, by probes {mean / least - 1:.3%}"


def gradients(scenario):
    """Cosine and size of the total time's slopes, against differences that are solved afresh."""
    layer, random = ut.TrafficLayer(scenario, ut.Equilibrium()), torch.Generator().manual_seed(0)
    start = {"demand": layer.default("demand"), "toll": layer.default("toll")}
    origin = [scenario.origin_index(name) for name, _ in scenario.od_pairs]
    by_origin = torch.randn(DIRECTIONS, len(scenario.origins), 1, generator=random)[:, origin]
    moves = {
        "demand": DEMAND_STEP * by_origin * start["demand"],
        "toll": TOLL_STEP * torch.randn(DIRECTIONS, len(scenario.links), 1, generator=random),
    }
    # A subsidy must leave a link some cost.
    links = map(scenario.link, scenario.links)
    most = torch.tensor([[0.5 * link.length / link.free_flow_speed] for link in links])
    moves["toll"] = moves["toll"].clamp(-most, most)

    def difference(name, move):
        up, down = (layer(**start | {name: start[name] + x}) for x in (move, -move))
        return (up.total_travel_time() - down.total_travel_time()) / 2

    differences = {k: torch.stack([difference(k, x) for x in own]) for k, own in moves.items()}
    for name, values in differences.items():
        yield f"differences by {name}, veh h: {', '.join(f'{x / 3600:.2f}' for x in values)}"
    # The differences have an error of their own, which shows when their step is halved.
    halved = torch.stack([difference("toll", x / 2) for x in moves["toll"]])
    cosine = torch.cosine_similarity(halved, differences["toll"], 0)
    yield f"differences by toll, at half the step: cosine {cosine:.3f} with those above"
    for terms in (1, 40, 100):
        inputs = {name: value.clone().requires_grad_() for name, value in start.items()}
        result = ut.TrafficLayer(scenario, ut.Equilibrium(terms=terms))(**inputs)
        result.total_travel_time().backward()
        for name, expected in differences.items():
            slopes = (moves[name] * inputs[name].grad).sum((1, 2))
            cosine, size = (
                torch.cosine_similarity(slopes, expected, 0),
                slopes.norm() / expected.norm(),
            )
            yield f"{terms} terms, by {name}: cosine {cosine:.3f}, size {size:.2f}"


def tolls(scenario):
    """100 steps under each rule. Both sets of tolls are scored by a fresh equilibrium."""
    layer, start = ut.TrafficLayer(scenario, ut.Equilibrium()), time.perf_counter()
    fit = ut.optimize_tolls(layer)
    before, seconds = hours(fit.before), time.perf_counter() - start
    yield (
        f"equilibrium: {before:,.0f} to {hours(fit.after):,.0f} veh h, {fit.saving:.1%} less, at a "
        f"gap of {float(fit.after.gap()):.2%}, in {seconds:.0f} s"
    )
    fit = ut.optimize_tolls(ut.TrafficLayer(scenario, ut.SmoothDUO()))
    saving = 1 - hours(layer(toll=fit.toll)) / before
    yield f"smooth: {fit.saving:.1%} less under its own rule, and {saving:.1%} at equilibrium"


def demand(prior, folder):
    """`estimate_od` from the case's prior. Each error is that of a fresh run under the rule."""
    counts, others = (ut.read_counts(folder / f"counts{x}.csv", prior) for x in ("", "_validation"))
    for rule in (ut.Equilibrium(), ut.SmoothDUO()):
        layer = ut.TrafficLayer(prior, rule)
        fit = ut.estimate_od(layer, counts, validation=others, progress=False)
        yield (
            f"{rule.name}: fitted links {fit.prior_error:.3f} to {fit.error:.3f}, other links "
            f"{fit.prior_validation_error:.3f} to {fit.validation_error:.3f}, "
            f"{hours(fit.result):,.0f} veh h, {float(fit.result.unfinished()):,.0f} trips "
            f"unfinished, at a gap of {float(fit.result.gap()):.2%}. {fit.history}"
        )


def cost(scenario):
    """The time includes building the layer and compiling, and the memory is the process's peak."""
    for rule in (ut.Equilibrium(gap=0.005), ut.Equilibrium()):
        start = time.perf_counter()
        gap = float(ut.TrafficLayer(scenario, rule)().gap())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        yield f"{rule}: {gap:.3%} in {time.perf_counter() - start:.0f} s and {peak:.2f} GB"


PARTS = {part.__name__: part for part in (gaps, probes, gradients, tolls, demand, cost)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS[:2])
    args = parser.parse_args()
    if "demand" in args.parts and not set(args.networks) <= set(NETWORKS[:2]):
        parser.error(f"The part demand needs counts. Choose among {', '.join(NETWORKS[:2])}.")
    warnings.simplefilter("ignore", ut.TrafficWarning)
    for name in args.networks:
        for part in args.parts:
            if part == "demand":
                lines = demand(load(args.data, name, "demand.csv"), args.data / name)
            else:
                lines = PARTS[part](load(args.data, name))
            for line in lines:
                print(f"{name}, {part}, {line}", flush=True)


if __name__ == "__main__":
    main()
