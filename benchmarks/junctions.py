"""How close `simulate` comes to microscopic SUMO in five cities, beside SUMO's mesoscopic model.

The error is the RMSE of 15-minute counts over their mean, on the edges that microscopic SUMO uses:
over the hour in which trips depart, and over the whole run. A trip includes the wait to depart.
Needs the package eclipse-sumo.

    python benchmarks/junctions.py DATA [--cities NAME ...] [--runs NAME ...] [--keep FOLDER]
"""

import argparse
import csv
import json
import math
import subprocess
import sys
import tempfile
import time
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import NamedTuple

import sumo

CITIES = {
    "bologna": "run",
    "wildau": "run",
    "zurich": "truth",
    "cologne8": "run",
    "ingolstadt7": "run",
}
RUNS = {
    "given": [],
    "duo": ["--routing", "duo"],
    "given-plain": ["--no-junctions"],
    "duo-plain": ["--routing", "duo", "--no-junctions"],
}
INTERVAL = 900


class Run(NamedTuple):
    """Each edge's counts by interval, the mean trip (s), and the wall time (s)."""

    counts: dict[str, list[float]]
    trip: float
    seconds: float


def timed(command: list) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def in_sumo(config: Path, folder: Path, name: str, *options: str) -> Run:
    """A result that `folder` holds already is used again."""
    kept = folder / f"{config.parent.name}-{name}.json"
    if kept.exists():
        return Run(*json.loads(kept.read_text()))
    meter, counts, totals = (folder / f"{x}.xml" for x in ("meter", "counts", "totals"))
    meter.write_text(
        f'<additional><edgeData id="all" file="{counts.name}" period="{INTERVAL}"/></additional>'
    )
    named = [x.get("value", "") for x in ET.parse(config).iter("additional-files")]
    files = [config.parent / file for names in named for file in names.split(",")]
    seconds = timed(
        [
            *(f"{sumo.SUMO_HOME}/bin/sumo", "-c", config, "-X", "never", "--no-warnings"),
            *("-a", ",".join(map(str, [*files, meter])), "--statistic-output", totals),
            *("--duration-log.statistics", *options),
        ]
    )
    found: dict[str, list[float]] = {}
    for edge in ET.parse(counts).iter("edge"):
        count = float(edge.get("entered", 0)) + float(edge.get("departed", 0))
        found.setdefault(edge.attrib["id"], []).append(count)
    trips = next(ET.parse(totals).iter("vehicleTripStatistics")).attrib
    run = Run(found, float(trips["duration"]) + float(trips["departDelay"]), seconds)
    kept.write_text(json.dumps(run))
    return run


def ours(config: Path, options: list[str]) -> Run:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "unsim_torch", "simulate", config, "--out", out]
        seconds = timed([*command, "--interval", str(INTERVAL), "--quiet", *options])
        with Path(out, "link_counts.csv").open() as file:
            counts: dict[str, list[float]] = {}
            for row in csv.DictReader(file):
                counts.setdefault(row["link_id"].lstrip("'"), []).append(float(row["count"]))
        with Path(out, "summary.csv").open() as file:
            summary = {row["measure"]: row["value"] for row in csv.DictReader(file)}
    return Run(counts, 60 * float(summary["mean_trip_time"]), seconds)


def error(run: Run, truth: Run, intervals: int | None = None) -> float:
    pairs = [
        pair
        for edge, counts in truth.counts.items()
        if any(counts)
        for pair in zip(run.counts.get(edge, [0] * len(counts)), counts[:intervals], strict=False)
    ]
    squares = sum((found - count) ** 2 for found, count in pairs)
    return math.sqrt(squares * len(pairs)) / sum(count for _, count in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cities", nargs="+", choices=CITIES, default=list(CITIES))
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--keep", type=Path, help="a folder that keeps SUMO's results")
    args = parser.parse_args()
    print("| city | run | error in the hour | in all | mean trip, s | over SUMO's | wall time, s |")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (args.keep or Path(temporary)).resolve()
        folder.mkdir(exist_ok=True)
        for city in args.cities:
            config = (args.data / "cities" / city / f"{CITIES[city]}.sumocfg").resolve()
            truth = in_sumo(config, folder, "micro", "--seed", "1")
            runs = {
                "SUMO": truth,
                "SUMO, another seed": in_sumo(config, folder, "again", "--seed", "2"),
                "SUMO, mesoscopic": in_sumo(config, folder, "meso", "--seed", "1", "--mesosim"),
                "SUMO, mesoscopic with junctions": in_sumo(
                    config, folder, "control", "--seed", "1", "--mesosim", "--meso-junction-control"
                ),
            }
            runs |= {name: ours(config, RUNS[name]) for name in args.runs}
            for name, run in runs.items():
                cells = f"{error(run, truth, 3600 // INTERVAL):.3f} | {error(run, truth):.3f} | "
                cells += f"{run.trip:.0f} | {run.trip / truth.trip:.2f}"
                print(f"| {city} | {name} | {cells} | {run.seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
