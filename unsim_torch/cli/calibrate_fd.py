"""`unsim-torch calibrate-fd`: a corridor's fundamental diagrams from its detectors."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unsim_torch.cli import _common
from unsim_torch.cli._common import Job, non_negative, positive, positive_int
from unsim_torch.cli._report.corridor import add_corridor
from unsim_torch.fit.corridor import METHODS, CorridorFit, calibrate_fd, checkpoint_of
from unsim_torch.io import read_detectors
from unsim_torch.plot._axes import PER_HOUR, PER_KM

_KPH = PER_HOUR / PER_KM
_CHECKPOINT = "checkpoint.pt"
_DETECTOR_FILES = ("detectors.csv", "measurements.csv")
_DESCRIPTION = """\
Learn the fundamental diagrams of a freeway corridor. The two end detectors and
the ramps drive the simulation; the detectors between them are predicted.
The folder holds a GMNS network, detectors.csv (detector_id, link_id, kind) and
measurements.csv (time, detector_id, flow_vph, speed_mph or speed_kph).
Each day is simulated from --start-time for --duration seconds.

Writes diagrams.csv, predictions.csv, errors.csv and report.html.
An interrupted run resumes from its checkpoints when the command is repeated."""
_EXAMPLES = """
unsim-torch calibrate-fd road --start-time 04:45 --duration 18900 --dt 5 --out fd
unsim-torch calibrate-fd road --start-time 14:45 --duration 15300 --out fd \\
    --train 2014-02-03,2014-02-04 --test 2014-02-05 --exclude 717686,717678
"""


def add_parser(subparsers: Any) -> None:
    summary = "learn a corridor's fundamental diagrams from detectors"
    parser = _common.add_command(subparsers, "calibrate-fd", run, summary, _DESCRIPTION, _EXAMPLES)
    _common.add_scenario_arguments(parser, demand=False)
    add = parser.add_argument_group("detectors and days (lists have commas)").add_argument
    listed: dict[str, Any] = {"type": _names, "metavar": "LIST"}
    add("--detectors", type=Path, metavar="DIR", help="their folder (default: the network's)")
    add("--upstream", metavar="ID", help="the first detector (default: the main line's first)")
    add("--downstream", metavar="ID", help="the last detector (default: the main line's last)")
    add("--exclude", default=(), help="faulty detectors", **listed)
    add("--train", help="days to learn from (default: all with no other use)", **listed)
    add("--validation", default=(), help="days that decide when to stop", **listed)
    add("--test", help="days to predict (default: the rest, or the last)", **listed)
    add("--day-first", action=argparse.BooleanOptionalAction, help="is 01/02/2024 in February?")
    add(
        "--warm-up",
        type=non_negative,
        default=900.0,
        metavar="S",
        help="first seconds of each day, which are not compared (default: 900)",
    )
    add = parser.add_argument_group("fit").add_argument
    add("--methods", default=METHODS, help=f"(default: {','.join(METHODS)})", **listed)
    add(
        "--pieces",
        type=positive_int,
        nargs=2,
        default=(3, 2),
        metavar="N",
        help="of the neural diagram's free-flow and congested sides (default: 3 2)",
    )
    add("--steps", type=positive_int, default=80, metavar="N", help="a method (default: 80)")
    add("--lr", type=positive, default=0.04, metavar="X", help="Adam's rate (default: 0.04)")
    add("--patience", type=positive_int, default=25, metavar="N", help="steps (default: 25)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--restart", action="store_true", help="ignore the checkpoints of an earlier run")


def run(args: argparse.Namespace) -> None:
    checkpoints = [checkpoint_of(_CHECKPOINT, method).name for method in METHODS]
    outputs = ["diagrams.csv", "predictions.csv", "errors.csv", *checkpoints]
    folder = args.network if args.network.is_dir() else args.network.parent
    inputs = [args.detectors] if args.detectors else [folder / name for name in _DETECTOR_FILES]
    job = Job(args, "Fundamental diagrams of", outputs, inputs)
    with job.reading("the network and the detectors"):
        scenario = _common.read_scenario(args, demand=False)
        data = read_detectors(args.detectors or folder, scenario, day_first=args.day_first)
    for path in map(job.path, checkpoints):
        if args.restart:
            path.unlink(missing_ok=True)
    passed = (
        "train test validation warm_up upstream downstream exclude methods pieces steps lr "
        "patience seed"
    )
    fit = calibrate_fd(
        scenario,
        data,
        progress=job.progress,
        checkpoint=args.out / _CHECKPOINT,
        **{name: getattr(args, name) for name in passed.split()},
    )
    _write(job, fit)
    road = fit.corridor.scenario.copy()  # the main line alone, which may pick its own time step
    road._layout = scenario._layout
    job.record_scenario(road)
    job.record_layer(fit.corridor.layer)
    add_corridor(job.report, fit, _uses(fit), data.links)
    job.finish()


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _uses(fit: CorridorFit) -> dict[str, list[str]]:
    uses = {"train": fit.train, "validation": fit.validation, "test": fit.test}
    return {use: days for use, days in uses.items() if days}


def _write(job: Job, fit: CorridorFit) -> None:
    corridor = fit.corridor
    job.write_csv(
        "diagrams.csv",
        ("method", "link_id", "vertex", "density_veh_km", "flow_vph"),
        (
            (method, link, vertex, round(k * PER_KM, 4), round(q * PER_HOUR, 3))
            for method, model in fit.models.items()
            for link, points in zip(
                corridor.scenario.links, torch.stack(model.diagram[:2], -1).tolist(), strict=True
            )
            for vertex, (k, q) in enumerate(points, 1)
        ),
    )
    edges = (corridor.interval * np.arange(corridor.measured().flow.shape[-1] + 1)).tolist()
    spans = list(itertools.pairwise(edges))[fit.first :]
    job.write_csv(
        "predictions.csv",
        ("method", "day", "detector_id", "start", "end", "flow_vph", "speed_kph"),
        (
            (method, day, name, *span, round(flow * PER_HOUR, 2), round(speed * _KPH, 3))
            for method, readings in ({"measured": corridor.measured()} | fit.predictions).items()
            for (day, name, span), (flow, speed) in zip(
                itertools.product(corridor.days, corridor.detectors, spans),
                torch.stack(readings, -1)[:, :, fit.first :].reshape(-1, 2).tolist(),
                strict=True,
            )
        ),
    )
    job.write_csv(
        "errors.csv",
        ("method", "use", "day", "detector_id", "flow_rmse_vph", "speed_rmse_kph"),
        (
            (method, use, day, name, round(flow * PER_HOUR, 2), round(speed * _KPH, 3))
            for use, days in _uses(fit).items()
            for day, name in itertools.product(days, corridor.detectors[1:-1])
            for method, (flow, speed) in fit.errors([day], [name]).items()
        ),
    )
