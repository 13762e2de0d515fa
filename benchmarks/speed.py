"""Time this project and the peer (`unsim`) on the same work, each job in its own process.

    python benchmarks/speed.py DATA [--only chicago sioux-falls scale] [--no-peer]

DATA holds `chicago-paper` and `sioux-falls-counts`. Run nothing else meanwhile.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple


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
        Job("ours", case, "toll", 2, composition="mixed")
        for case in ("chicago", "grid", "chicago-fine")
    ],
}


def measure(job: Job, data: Path) -> dict[str, float]:
    import _work

    warnings.simplefilter("ignore")
    scenario = _work.load(job.case, data)
    start = time.perf_counter()
    if job.who == "ours":
        run = _work.ours(scenario, job.by, job.batch, job.composition)
    else:
        run = _work.peer(scenario, job.by, job.checkpoint, job.windowed)
    ends = [time.perf_counter()]
    for _ in range(job.repeats):
        total = run()
        ends.append(time.perf_counter())
    best = min(after - before for before, after in pairwise(ends))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {"time": best / job.batch, "first": ends[1] - start, "peak": peak / 1e9, "total": total}


def report(jobs: list[Job], data: Path) -> None:
    found = {}
    for job in jobs:
        command = [sys.executable, __file__, str(data), "--job", json.dumps(job)]
        done = subprocess.run(command, capture_output=True, text=True)
        settings = job[4:6] if job.who == "ours" else job[6:]
        label = f"{job.who} | {job.case} | {job.by or 'forward'} | {settings}"
        if done.returncode:
            print(
                f"| {label} | failed ({done.returncode}): {done.stderr.strip()[-200:]} |",
                flush=True,
            )
            continue
        found[job] = row = json.loads(done.stdout.splitlines()[-1])
        print(
            f"| {label} | {row['time']:.4g} | {row['first']:.1f} | {row['peak']:.2f} | {row['total']:,.0f} |",
            flush=True,
        )
    for job, row in found.items():
        peers = [r["time"] for j, r in found.items() if j.who == "peer" and j[1:3] == job[1:3]]
        if job.who == "ours" and peers and job.batch == 1 and job.composition == "fifo":
            print(
                f"{job.case}, {job.by or 'forward'}: {min(peers) / row['time']:.1f}x the peer's best"
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        print(json.dumps(measure(Job(*json.loads(args.job)), args.data)))
        return
    print(
        "| who | case | work | settings | s per sample | set-up and first call, s | peak GB | veh h |"
    )
    jobs = [job for group in args.only for job in GROUPS[group]]
    report([job for job in jobs if job.who == "ours" or not args.no_peer], args.data)


if __name__ == "__main__":
    main()
