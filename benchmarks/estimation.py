"""`estimate-od` with its defaults, on measured counts and on congested networks.

    python benchmarks/estimation.py DATA bo4mob hours speeds --sumo PATH
    python benchmarks/estimation.py DATA anaheim sioux-falls steadiness anaheim-smooth anaheim-loop

PATH is the `sumo` of `pip install eclipse-sumo==1.12.0`, which the published figures of BO4Mob
used. Errors are normalised RMSE. A time is that of the whole command, in a process of its own.
"""

import argparse
import csv
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import torch

import unsim_torch as ut
from unsim_torch.losses import relative_rmse

DURATIONS = {"2corridor": 3900, "3junction": 3900, "4smallRegion": 4200}
REGION, HOUR, BOUNDS = "4smallRegion", 3600, (1, 2000)


def command(arguments, out):
    """Run `estimate-od` without its cross-validation, and return its seconds."""
    options = ["--out", out, "--quiet", "--no-cross-validate"]
    words = [sys.executable, "-m", "unsim_torch", "estimate-od", *arguments, *options]
    start = time.perf_counter()
    subprocess.run(list(map(str, words)), check=True)
    return time.perf_counter() - start


def error(found, measured):
    return relative_rmse(torch.tensor([found[key] for key in measured]), list(measured.values()))


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def leaving(path):
    edges = ElementTree.parse(path).iter("edge")
    counts = {e.get("id"): float(e.get("left", 0)) + float(e.get("arrived", 0)) for e in edges}
    return defaultdict(float, counts)


def through_sumo(args, name):
    """SUMO's counts for the demand that is fitted to counts.xml, and the command's seconds."""
    folder, end = ut.datasets.fetch(name, mirror=args.data), DURATIONS[name]
    span = f'begin="{end - HOUR}" end="{end}"'
    with tempfile.TemporaryDirectory() as work:
        work, counts = Path(work), folder / "counts.xml"
        options = [folder / "net.xml", "--demand", folder / "flows.rou.xml", "--counts", counts]
        options += ["--duration", end, "--bounds", "{},{}".format(*BOUNDS)]
        seconds = command(options, work / "fit")
        (work / "add.xml").write_text(
            f'<additional><edgeData id="e" file="e.xml" {span}/></additional>'
        )
        judge = [args.sumo, "-n", folder / "net.xml", "-r", work / "fit" / "demand.rou.xml"]
        judge += ["-a", work / "add.xml", "--mesosim", "--seed", "0", "--end", str(end)]
        judge += ["--xml-validation", "never", "--xml-validation.net", "never"]
        subprocess.run(judge, check=True, capture_output=True)
        return leaving(work / "e.xml"), seconds


def by_hour(args):
    found = defaultdict(dict)
    for row in rows(args.data / "bo4mob" / REGION / "counts_by_hour.csv"):
        found[row["date"], row["hour"]][row["link_id"]] = float(row["count"])
    return found


def bo4mob(args):
    for name in DURATIONS:
        found, seconds = through_sumo(args, name)
        measured = leaving(args.data / "bo4mob" / name / "counts.xml")
        print(f"{name}: {error(found, measured):.4f} in SUMO, {seconds:.0f} s")


def read_region(args):
    folder = ut.datasets.fetch(REGION, mirror=args.data)
    flows = folder / "flows.rou.xml"
    return folder, ut.read_sumo(folder / "net.xml", demand=flows, duration=DURATIONS[REGION])


def hours(args):
    """Each hour's four-fold score over its detectors, in our model."""
    layer, end = ut.TrafficLayer(read_region(args)[1], ut.GivenRoutes()), DURATIONS[REGION]
    found = []
    for hour, measured in by_hour(args).items():
        spans = [end - HOUR] * len(measured), [end] * len(measured)
        sites = [ut.Site(leaving=[edge]) for edge in measured]
        counts = ut.Observations(list(measured), *spans, list(measured.values()), sites=sites)
        fit = ut.estimate_od(layer, counts, bounds=BOUNDS, cross_validate=True, progress=False)
        found.append((fit.error, fit.cross_validation.error, fit.cross_validation.constant_error))
        print(*hour, *(f"{x:.3f}" for x in found[-1]), flush=True)
    fitted, unseen, constant = map(statistics.mean, zip(*found, strict=True))
    print(
        f"Means of {len(found)} hours: fitted {fitted:.3f}, unseen {unseen:.3f}, a constant "
        f"{constant:.3f}. The estimate beats the constant in {sum(x[1] < x[2] for x in found)}."
    )


def speeds(args):
    folder, s = read_region(args)
    counts, measured = (
        read(folder / "counts.xml", s) for read in (ut.read_counts, ut.io.read_speeds)
    )
    fit = ut.estimate_od(
        s, counts, speeds=measured, learn_capacity=True, bounds=BOUNDS, progress=False
    )
    print(
        f"With speeds: counts {fit.error:.3f}, speed RMSE "
        f"{3.6 * fit.speed_error * measured.values.mean():.1f} km/h; the mean speed gives "
        f"{3.6 * measured.values.std():.1f}. {fit.layer.routing}, {fit.history}"
    )


def read_case(folder, dt, demand):
    return ut.read_gmns(folder, duration=5400, dt=dt, demand=demand)


def simulated_counts(folder, dt):
    with tempfile.TemporaryDirectory() as out:
        options = [folder, "--counts", folder / "counts.csv", "--duration", 5400, "--dt", dt]
        seconds = command(options, out)
        found, fitted, others = (
            {(row["link_id"], float(row["start"])): float(row["count"]) for row in rows(path)}
            for path in (
                Path(out, "link_counts.csv"),
                *(folder / f"counts{x}.csv" for x in ("", "_validation")),
            )
        )
        estimate, truth = (
            read_case(folder, dt, x) for x in (Path(out, "demand.csv"), folder / "demand_true.csv")
        )
    demand = estimate.demand_matrix()[[estimate.od_index(*pair) for pair in truth.od_pairs]]
    print(
        f"{folder.name}: fitted links {error(found, fitted):.3f}, other links "
        f"{error(found, others):.3f}, demand "
        f"{relative_rmse(torch.from_numpy(demand), truth.demand_matrix()):.3f}, {seconds:.0f} s"
    )


def steadiness(args):
    """The errors again, with a random change of a millionth in each entry of the prior."""
    for name, dt in (("sioux-falls-counts", 30), ("anaheim-counts", 15)):
        folder = args.data / name
        s, truth = (read_case(folder, dt, folder / f"demand{x}.csv") for x in ("", "_true"))
        counts, others = (ut.read_counts(folder / f"counts{x}.csv", s) for x in ("", "_validation"))
        true = truth.demand_matrix()[[truth.od_index(*pair) for pair in s.od_pairs]]
        for seed in (1, 2, 3):
            prior = s.demand_matrix()
            prior = prior * np.random.default_rng(seed).normal(1, 1e-6, prior.shape)
            fit = ut.estimate_od(s, counts, prior=prior, validation=others, progress=False)
            demand = relative_rmse(fit.demand, true)
            print(
                f"{name}: other links {fit.validation_error:.3f}, demand {demand:.3f}", flush=True
            )


def smooth_case(args):
    """Anaheim's prior, and counts that `SmoothDUO` makes from the true demand: fitted, others."""
    folder = args.data / "anaheim-counts"
    prior, truth = (read_case(folder, 15, folder / f"demand{x}.csv") for x in ("", "_true"))
    run = ut.TrafficLayer(truth, ut.SmoothDUO())()
    sites = (ut.read_counts(folder / f"counts{x}.csv", prior) for x in ("", "_validation"))
    return prior, *(
        ut.Observations(x.links, x.start, x.end, run.counts_at(x).clamp(min=0)) for x in sites
    )


def anaheim_smooth(args):
    prior, counts, others = smooth_case(args)
    fit = ut.estimate_od(prior, counts, validation=others, progress=False)
    print(
        f"Counts by SmoothDUO: fitted links {fit.prior_error:.3f} to {fit.error:.3f}, other links "
        f"{fit.prior_validation_error:.3f} to {fit.validation_error:.3f}. {fit.layer.routing}, "
        f"{fit.history}"
    )


def anaheim_loop(args):
    """The README's loop, for 100 steps."""
    prior, counts, _ = smooth_case(args)
    layer, losses = ut.TrafficLayer(prior, ut.SmoothDUO(), learn=["demand"]), []
    observed = torch.from_numpy(counts.values[0]).float()
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.02)
    for _ in range(100):
        loss = (layer().counts_at(counts) - observed).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    print(f"The plain loop lowers its loss {losses[0] / losses[-1]:.1f} times")


PARTS = {
    "bo4mob": bo4mob,
    "hours": hours,
    "speeds": speeds,
    "anaheim": lambda args: simulated_counts(args.data / "anaheim-counts", 15),
    "sioux-falls": lambda args: simulated_counts(args.data / "sioux-falls-counts", 30),
    "steadiness": steadiness,
    "anaheim-smooth": anaheim_smooth,
    "anaheim-loop": anaheim_loop,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--sumo", default="sumo", metavar="PATH")
    args = parser.parse_args()
    warnings.simplefilter("ignore", ut.TrafficWarning)
    for part in args.parts:
        PARTS[part](args)


if __name__ == "__main__":
    main()
