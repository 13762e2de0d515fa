"""`estimate-od` with its defaults on published SUMO cities, judged by microscopic SUMO.

    python benchmarks/cities.py DATA --judge PATH
    python benchmarks/cities.py DATA --judge PATH --cities zurich --methods prior routeSampler

PATH is a script whose `score(config, *counts)` runs SUMO and gives the RMSE over the mean count.
Each fold hides a quarter of the sites. A time is that of the whole command, in its own process.
"""

import argparse
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sumo

CITIES = ("bologna", "wildau", "zurich", "chattanooga")
TOOLS = Path(sumo.SUMO_HOME, "tools")


def quietly(*words):
    subprocess.run(list(map(str, words)), check=True, capture_output=True)


def load_judge(path):
    os.environ["PATH"] = f"{Path(sumo.SUMO_HOME, 'bin')}{os.pathsep}{os.environ['PATH']}"
    spec = importlib.util.spec_from_file_location("judge", path)
    spec.loader.exec_module(judge := importlib.util.module_from_spec(spec))
    return judge


def driven_routes(config, work):
    """A file of every vehicle, with the route that it drives in SUMO."""
    flags = (f"--vehroute-output.{x}" for x in ("write-unfinished", "last-route", "sorted"))
    quietly("sumo", "-c", config, "--vehroute-output", work / "driven.xml", *flags)
    return work / "driven.xml"


def prior(config, counts, work):
    return config


def estimate_od(config, counts, work, *options):
    command = "estimate-od", config, "--counts", counts, "--out", work, "--quiet"
    quietly(sys.executable, "-m", "unsim_torch", *command, *options)
    return work / "run.sumocfg"


def route_sampler(config, counts, work, *options):
    """SUMO's own tool, which draws from the routes that the prior's vehicles drive."""
    routes, sampled, result = driven_routes(config, work), work / "out.xml", work / "run.sumocfg"
    is_turns = "edgeRelation" in counts.read_text()
    data = ("--turn-files", counts) if is_turns else ("--edgedata-files", counts)
    # A sampled vehicle has lost its type, and some routes are for buses alone.
    insertion = "--attributes", 'type="any" departLane="best" departSpeed="max"'
    quietly(
        sys.executable,
        TOOLS / "routeSampler.py",
        "-r",
        routes,
        *data,
        "-o",
        sampled,
        *insertion,
        *options,
    )
    types = work / "types.xml"
    types.write_text('<routes><vType id="any" vClass="ignoring"/></routes>')
    quietly(
        "sumo", "-c", config, "--route-files", f"{types},{sampled}", "--save-configuration", result
    )
    return result


METHODS = {
    "prior": prior,
    "routeSampler": route_sampler,
    "routeSampler-optimized": lambda *x: route_sampler(*x, "--optimize", "full", "--weighted"),
    "estimate-od": estimate_od,
    "estimate-od-alone": lambda *x: estimate_od(*x, "--no-cross-validate"),
}


def score(judge, folder, method, folds):
    """For each fold: the errors on the fitted and the hidden sites, and the method's seconds."""
    if method is prior:
        files = [folder / f"{part}_{fold}.xml" for fold in folds for part in ("fit", "held")]
        errors = judge.score(folder / "run.sumocfg", *files)[0]
        return [(*errors[2 * k : 2 * k + 2], 0) for k in range(len(folds))]
    found = []
    for fold in folds:
        fitted, hidden = (folder / f"{part}_{fold}.xml" for part in ("fit", "held"))
        with tempfile.TemporaryDirectory() as work:
            start = time.perf_counter()
            config = method(folder / "run.sumocfg", fitted, Path(work))
            seconds = time.perf_counter() - start
            found.append((*judge.score(config, fitted, hidden)[0], seconds))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--judge", type=Path, required=True, metavar="PATH")
    parser.add_argument("--cities", nargs="+", default=CITIES)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=["prior", "routeSampler", "estimate-od"]
    )
    parser.add_argument("--folds", nargs="+", type=int, default=range(4))
    args = parser.parse_args()
    judge = load_judge(args.judge)
    print("| city | method | fitted | hidden | slowest fold, s | folds |")
    for city in args.cities:
        for name in args.methods:
            found = score(judge, (args.data / "cities" / city).resolve(), METHODS[name], args.folds)
            fitted, hidden, seconds = zip(*found, strict=True)
            means = " | ".join(f"{statistics.mean(x):.3f}" for x in (fitted, hidden))
            each = ", ".join(f"{a:.2f}/{b:.2f}" for a, b, _ in found)
            print(f"| {city} | {name} | {means} | {max(seconds):.0f} | {each} |", flush=True)


if __name__ == "__main__":
    main()
