"""Time this project beside its last release and the peers, each job in a process of its own.

    python benchmarks/speed.py DATA [--only GROUP ...] [--no-peer]

DATA holds `chicago-paper`, `anaheim-counts`, `sioux-falls-counts` and `cities/cologne8`. The last
release is taken from this clone's history. The peers need the extra `peer`, and `libsumo`. The jobs
of a group take turns, so that a drift in the machine's speed falls on all alike. Together they need
18 GB. Run nothing else meanwhile.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

import _work

RELEASE = "bc45d40"  # version 0.2.0


class Job(NamedTuple):
    who: str  # "ours", "released", or a peer
    case: str
    calls: int  # in a turn
    by: str | None = "demand"  # the input that the gradient is taken by
    options: tuple[tuple[str, object], ...] = ()  # for the function of `_work` that sets it up
    work: str = "ours"  # that function

    @property
    def name(self) -> str:
        return f"{self.who}, {self.case}, {self.by or 'forward'} {dict(self.options) or ''}".strip()


def options(**values: object) -> dict[str, tuple[tuple[str, object], ...]]:
    return {"options": tuple(values.items())}


_BOTH = ("ours", "released")
# Each group's rounds and jobs. Times are compared with those of its first job.
GROUPS = {
    "sioux-falls": (
        20,
        Job("ours", "sioux-falls", 30),
        Job("ours", "sioux-falls", 3, **options(batch=16)),
        Job("ours", "sioux-falls", 6, **options(backend="jax")),
        Job("unsim", "sioux-falls", 2, work="peer"),
    ),
    "anaheim": (
        6,
        Job("ours", "anaheim", 8),
        Job("ours", "anaheim", 2, **options(batch=8)),
        Job("ours", "anaheim", 1, **options(batch=8, threads=1)),
        Job("ours", "anaheim", 1, **options(backend="jax")),
        Job("ours", "anaheim", 8, None),
        Job("uxsim", "anaheim", 1, None, **options(runs=6), work="uxsim_run"),
    ),
    "chicago": (
        3,
        Job("ours", "chicago", 5),
        Job("ours", "chicago", 3, **options(smooth=True)),
        Job("ours", "chicago", 1, **options(backend="jax")),
        Job("unsim", "chicago", 1, **options(checkpoint=19), work="peer"),
    ),
    "scale": (
        4,
        Job("ours", "chicago", 6),
        Job("ours", "grid", 1),
        Job("ours", "chicago-fine", 1),
    ),
    **{
        f"steps-{'gradient' if by else 'forward'}": (
            6,
            Job("ours", "anaheim-2h", 3, by, work="stepped"),
            Job("ours", "anaheim-2h", 1, by, **options(seconds=60), work="stepped"),
        )
        for by in (None, "outflow_capacity")
    },
    **{
        name: (
            10,
            *(Job(who, case, 20, "start", **options(batch=n), work="corridors") for who in _BOTH),
        )
        for name, case, n in [
            ("corridors", "corridor 24 120", 32),
            ("long-corridors", "corridor 96 240", 8),
            ("many-corridors", "corridor 12 60", 256),
        ]
    },
    **{
        f"speeds-{case}": (
            rounds,
            *(Job(who, case, calls, **options(smooth=True, speeds=True)) for who in _BOTH),
        )
        for case, rounds, calls in [("sioux-falls", 10, 30), ("chicago", 6, 2)]
    },
    "episodes": (
        2,
        Job("sumo", "cologne8", 1, None),
        *(Job("ours", "cologne8", 1, None, **options(batch=n), work="episodes") for n in (1, 64)),
    ),
}


def serve(job: Job, data: Path) -> None:
    """For each number on the input, time so many calls."""
    scenario, settings = _work.load(job.case, data), dict(job.options)
    if job.who == "sumo":
        run = _work.sumo_episode(data / "cities" / job.case / "run.sumocfg")
    else:
        run = getattr(_work, job.work)(scenario, job.by, **settings)
    total = 0.0
    for line in sys.stdin:
        times = []
        for _ in range(int(line)):
            start = time.perf_counter()
            total = run()
            times.append(time.perf_counter() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        print(json.dumps([times, total, peak]), flush=True)


class Worker:
    def __init__(self, job: Job, data: Path, release: str) -> None:
        path = {"PYTHONPATH": os.pathsep.join([release, f"{release}/kernels"])}
        settings = os.environ | (path if job.who == "released" else {})
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, __file__, str(data), "--job", json.dumps(job)]
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=settings)
        self.job, self.times = job, []
        # The peers compile while they are set up.
        self.first = sum(self.ask(1 if job.who in _BOTH else 0))

    def ask(self, calls: int) -> list[float]:
        print(calls, file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        if not answer:
            raise SystemExit(f"{self.job.name} failed ({self.process.wait()}).")
        times, self.total, self.peak = json.loads(answer)
        return times


def report(rounds: int, jobs: list[Job], data: Path, release: str) -> None:
    workers = [Worker(job, data, release) for job in jobs]
    for _ in range(rounds):
        for worker in workers:
            worker.times += worker.ask(worker.job.calls)
    base = statistics.median(workers[0].times) / dict(jobs[0].options).get("batch", 1)
    for worker in workers:
        worker.process.communicate()
        usual, batch = statistics.median(worker.times), dict(worker.job.options).get("batch", 1)
        row = {
            "s a sample": usual / batch,
            "times the first job": usual / batch / base,
            "s at best": min(worker.times) / batch,
            "s more for the first call": worker.first and worker.first - usual,
            "GB at peak": worker.peak / 1e9,
            "as the result": worker.total,
        }
        found = ", ".join(f"{value:.4g} {unit}" for unit, value in row.items() if value)
        print(f"{worker.job.name}: {found}", flush=True)


def bridge(data: Path, case: str, repeats: int) -> None:
    """The layer against its kernel, in turns, so that the machine's drift falls on both."""
    scenario = _work.load(case, data)
    runs = _work.ours(scenario, "demand"), _work.kernel(scenario)
    turns = [[timeit.timeit(run, number=1) for run in runs] for _ in range(1 + repeats)][1:]
    for pick in (statistics.median, min):
        layer, kernel = (1000 * pick(times) for times in zip(*turns, strict=True))
        print(f"bridge, {pick.__name__}: {layer:.2f} ms by the layer, {kernel:.2f} ms from JAX")


def copying() -> None:
    """The memory's limit, for arrays far larger than the caches."""
    source, target = torch.ones(250_000_000), torch.ones(250_000_000)
    best = min(timeit.repeat(lambda: target.copy_(source), number=1, repeat=10))
    print(f"copy: {2 * source.nbytes / best / 1e9:.1f} GB/s read and written")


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
        serve(Job(*json.loads(args.job)), args.data)
        return
    with tempfile.TemporaryDirectory() as release:
        root = Path(__file__).resolve().parents[1]
        archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for group in args.only:
            rounds, *jobs = GROUPS[group]
            jobs = [job for job in jobs if job.who in _BOTH or not args.no_peer]
            if jobs[-1].who == "released" and not Path(release, "kernels/native/build").exists():
                build = [sys.executable, f"{release}/kernels/native/build.py"]
                subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
            report(rounds, jobs, args.data, release)
    if "sioux-falls" in args.only:
        bridge(args.data, "sioux-falls", 400)
    if "chicago" in args.only:
        copying()


if __name__ == "__main__":
    main()
