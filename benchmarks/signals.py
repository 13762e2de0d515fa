"""`optimize-signals` with its defaults, beside SUMO's own tools, judged by microscopic SUMO.

    python benchmarks/signals.py DATA --judge PATH

PATH is as for cities.py, and its `run(config, seed=)` gives the trips' statistics. A trip's lost
time includes its wait to depart. A wall time is that of the whole command, in its own process.
"""

import argparse
import gzip
import statistics
import sys
import tempfile
import time
from pathlib import Path
from xml.etree import ElementTree

import unsim_torch as ut
from cities import TOOLS, driven_routes, load_judge, quietly

CITIES = {"cologne8": "run", "ingolstadt7": "run", "bologna": "run", "zurich": "truth"}


def published(config, work):
    return config


def optimize_signals(config, work):
    quietly(sys.executable, "-m", "unsim_torch", "optimize-signals", config, "--out", work)
    return work / "run.sumocfg"


def with_plans(config, work, *files):
    ut.io.write_sumo_config(work / "run.sumocfg", config, additional=files)
    return work / "run.sumocfg"


def webster(config, work, coordinate=False):
    """tlsCycleAdaptation.py on the first hour's routes, and then perhaps tlsCoordinator.py."""
    settings = {x.tag: x.get("value") for x in ElementTree.parse(config).iter()}
    inputs = "-n", config.parent / settings["net-file"], "-r", driven_routes(config, work)
    plans, offsets = work / "plans.xml", work / "offsets.xml"
    begin = int(float(settings["begin"]))
    quietly(sys.executable, TOOLS / "tlsCycleAdaptation.py", *inputs, "-b", begin, "-o", plans)
    if coordinate:
        quietly(sys.executable, TOOLS / "tlsCoordinator.py", *inputs, "-a", plans, "-o", offsets)
    return with_plans(config, work, plans, *[offsets] * coordinate)


def actuated(config, work):
    """The running programs under SUMO's gap control. A green without limits gets 5 to 50 s."""
    settings = {x.tag: x.get("value") for x in ElementTree.parse(config).iter()}
    names = f"{settings['net-file']},{settings.get('additional-files', '')}".strip(",").split(",")
    programs = {}
    for name in names:
        with (gzip.open if name.endswith(".gz") else open)(config.parent / name, "rb") as file:
            programs |= {x.get("id"): x for x in ElementTree.parse(file).iter("tlLogic")}
    for program in programs.values():
        program.attrib |= {"type": "actuated", "programID": "gap"}
        for phase in program.iter("phase"):
            if set(phase.get("state")) & set("Gg") and not set(phase.get("state")) & set("yu"):
                time = float(phase.get("duration"))
                limits = {"minDur": str(min(time, 5)), "maxDur": str(max(time, 50))}
                phase.attrib = limits | phase.attrib
    root = ElementTree.Element("additional")
    root.extend(programs.values())
    ElementTree.ElementTree(root).write(work / "actuated.xml")
    return with_plans(config, work, work / "actuated.xml")


METHODS = {
    "published": published,
    "optimize-signals": optimize_signals,
    "tlsCycleAdaptation": webster,
    "tlsCoordinator": lambda *x: webster(*x, coordinate=True),
    "actuated": actuated,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--judge", type=Path, required=True, metavar="PATH")
    parser.add_argument("--cities", nargs="+", choices=CITIES, default=list(CITIES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    judge = load_judge(args.judge)
    print("| city | method | lost, s a trip | finished | wall time, s |")
    for city in args.cities:
        config = (args.data / "cities" / city / f"{CITIES[city]}.sumocfg").resolve()
        for name in args.methods:
            with tempfile.TemporaryDirectory() as work:
                start = time.perf_counter()
                result = METHODS[name](config, Path(work))
                seconds = time.perf_counter() - start
                runs = [judge.run(result, seed=seed + 1)[1] for seed in range(args.seeds)]
            lost, finished = (statistics.mean(run[x] for run in runs) for x in ("lost", "finished"))
            print(f"| {city} | {name} | {lost:.1f} | {finished:.0f} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
