"""Time this project and the peer (`unsim`) on the same work, each job in its own process.

    python benchmarks/speed.py DATA [--only chicago sioux-falls scale bridge] [--no-peer]

DATA holds `chicago-paper` and `sioux-falls-counts`. Run nothing else meanwhile.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import time
import timeit
import warnings
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import _work


class Job(NamedTuple):
    who: str
    case: str
    by: str | None = None  # the input that the gradient is taken by
    repeats: int = 3
    batch: int = 1
    composition: str = "fifo"
    checkpoint: int | None = None  # the peer's two settings
    windowed: bool = True


GROUPS = {
    "chicago": [
        *(Job("ours", "chicago", by, 4) for by in (None, "toll", "demand")),
        Job("peer", "chicago", repeats=1),
        Job("peer", "chicago", repeats=1, windowed=False),
        *(Job("peer", "chicago", by, 1, checkpoint=19) for by in ("toll", "demand")),
    ],
    "sioux-falls": [
        Job("ours", "sioux-falls", "demand", 100),
        Job("ours", "sioux-falls", "demand", 10, batch=16),
        *(Job("peer", "sioux-falls", "demand", 15, checkpoint=every) for every in (None, 13)),
    ],
    "scale": [
        Job("ours", case, "toll", 2, composition=composition)
        for case in ("grid", "chicago-fine")
        for composition in ("mixed", "fifo")
    ],
    "bridge": [],
}


def measure(job: Job, data: Path) -> dict[str, float]:
    scenario = _work.load(job.case, data)
    start, estimate = time.perf_counter(), 0
    if job.who == "ours":
        run, estimate = _work.ours(scenario, job.by, job.batch, job.composition)
    else:
        run = _work.peer(scenario, job.by, job.checkpoint, job.windowed)
    ends = [time.perf_counter()]
    for _ in range(job.repeats):
        total = run()
        ends.append(time.perf_counter())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "s a sample": min(after - before for before, after in pairwise(ends)) / job.batch,
        "s for set-up and first call": ends[1] - start,
        "GB at peak": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "GB estimated": estimate / 1e9,
        "veh h": total,
    }


def report(jobs: list[Job], data: Path) -> None:
    times = {}
    for job in jobs:
        command = [sys.executable, __file__, str(data), "--job", json.dumps(job)]
        done = subprocess.run(command, capture_output=True, text=True)
        settings = f"batch {job.batch}, {job.composition}"
        if job.who == "peer":
            settings = f"checkpoint_every={job.checkpoint}, differentiable={job.windowed}"
        found = f"failed ({done.returncode}): {done.stderr.strip()[-300:]}"
        if not done.returncode:
            row = json.loads(done.stdout.splitlines()[-1])
            times[job] = row["s a sample"]
            found = ", ".join(f"{value:.7g} {name}" for name, value in row.items() if value)
        print(f"{job.who}, {job.case}, {job.by or 'forward'} ({settings}): {found}", flush=True)
    for job, seconds in times.items():
        peers = [s for other, s in times.items() if other.who == "peer" and other[1:3] == job[1:3]]
        if job.who == "ours" and peers and job.batch == 1:
            print(f"{job.case}, {job.by or 'forward'}: {min(peers) / seconds:.1f}x the peer's best")


def bridge(data: Path, case: str, repeats: int) -> None:
    """The layer against its kernel, in turns, so that the machine's drift falls on both."""
    scenario = _work.load(case, data)
    runs = _work.ours(scenario, "demand", 1, "fifo")[0], _work.kernel(scenario)
    turns = [[timeit.timeit(run, number=1) for run in runs] for _ in range(1 + repeats)][1:]
    layer, kernel = (1000 * statistics.median(times) for times in zip(*turns, strict=True))
    print(f"bridge, {case}: {layer:.2f} ms through the layer, {kernel:.2f} ms from JAX (medians)")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.job:
        print(json.dumps(measure(Job(*json.loads(args.job)), args.data)))
        return
    jobs = [job for group in args.only for job in GROUPS[group]]
    report([job for job in jobs if job.who == "ours" or not args.no_peer], args.data)
    if "bridge" in args.only:
        bridge(args.data, "sioux-falls", 300)
        bridge(args.data, "chicago", 7)


if __name__ == "__main__":
    main()
