"""`unsim-torch calibrate-fd`: a corridor's fundamental diagrams from its detectors."""

import argparse
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unsim_torch.cli import _common
from unsim_torch.cli._common import Job, non_negative, positive, positive_int
from unsim_torch.cli._options import given_options
from unsim_torch.cli._report.corridor import add_corridor
from unsim_torch.fit._compat import resuming
from unsim_torch.fit.corridor import METHODS, CorridorFit, calibrate_fd, checkpoint_of
from unsim_torch.io._parse.clock import DAY
from unsim_torch.io._parse.text import files_in
from unsim_torch.io._parse.times import Clock
from unsim_torch.io.corridor import has_network, read_corridor, window_of
from unsim_torch.io.measurements import detector_tables, read_detectors
from unsim_torch.observations import Detectors
from unsim_torch.plot._axes import PER_HOUR, PER_KM
from unsim_torch.scenario import Scenario

_KPH = PER_HOUR / PER_KM
_CHECKPOINT = "checkpoint.pt"
_DETECTOR_FILES = ("detectors.csv", "measurements.csv")
_WITHOUT_NETWORK = ("start_time", "duration", "dt", "speed_unit", "check")
_DESCRIPTION = """\
Learn the fundamental diagrams of a freeway corridor. The two end detectors and
the ramps drive the simulation; the detectors between them are predicted.
The folder holds measurements.csv (time, detector_id, flow_vph, speed_mph or
speed_kph) and detectors.csv (detector_id, kind, lanes, position_m). With a GMNS
network in the folder, detectors.csv gives each link_id in place of a position.
Faulty detectors are left out, and the flows of uncounted ramps are inferred.
Each day is simulated from --start-time for --duration seconds, by default over
all its readings.

Writes diagrams.csv, predictions.csv, errors.csv and report.html.
An interrupted run resumes from its checkpoints when the command is repeated."""
_EXAMPLES = """
unsim-torch calibrate-fd road --out fd
unsim-torch calibrate-fd road --start-time 14:45 --duration 15300 --out fd \\
    --train 2014-02-03,2014-02-04 --test 2014-02-05 --starts 3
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
    add("--exclude", default=(), help="detectors to leave out", **listed)
    add("--trust", default=(), help="detectors to keep, though they look faulty", **listed)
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
    add("--lr", type=positive, default=0.02, metavar="X", help="Adam's rate (default: 0.02)")
    add("--patience", type=positive_int, default=25, metavar="N", help="steps (default: 25)")
    add("--starts", type=positive_int, default=1, metavar="N", help="fits to average (default: 1)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add("--restart", action="store_true", help="ignore the checkpoints of an earlier run")


def run(args: argparse.Namespace) -> None:
    checkpoints = [
        checkpoint_of(_CHECKPOINT, method, start).name
        for method, start in itertools.product(METHODS, range(args.starts))
    ]
    outputs = ["diagrams.csv", "predictions.csv", "errors.csv", *checkpoints]
    folder = args.network if args.network.is_dir() else args.network.parent
    inputs = [args.detectors] if args.detectors else [folder / name for name in _DETECTOR_FILES]
    job = Job(args, "Fundamental diagrams of", outputs, inputs)
    with job.reading("the network and the detectors"):
        scenario, data = _read(args, args.detectors or folder)
    for path in map(job.path, checkpoints):
        if args.restart:
            path.unlink(missing_ok=True)
    passed = (
        "train test validation warm_up upstream downstream exclude methods pieces steps lr "
        "patience starts seed"
    )
    options = {name: getattr(args, name) for name in passed.split()}
    options |= {"progress": job.progress, "checkpoint": args.out / _CHECKPOINT}

    def unscreened() -> tuple[Detectors, CorridorFit]:
        """Fit to every reading, faulty or not, as a checkpoint of version 0.2 requires."""
        every = read_detectors(args.detectors or folder, scenario, day_first=args.day_first)
        found = calibrate_fd(scenario, every, **options)
        job.settings["Resumed"] = "from a checkpoint that left out no detector, and with them all"
        return every, found

    is_mapped = not (args.network.is_dir() and _has_only_detectors(args.network))
    data, fit = resuming(
        lambda: (data, calibrate_fd(scenario, data, **options)), iter([unscreened] * is_mapped)
    )
    _write(job, fit)
    road = fit.corridor.scenario.copy()  # the main line alone, which may pick its own time step
    road._layout = scenario._layout
    job.record_scenario(road)
    job.record_layer(fit.corridor.layer)
    add_corridor(job.report, fit, _uses(fit), data)
    job.finish()


def _read(args: argparse.Namespace, folder: Path) -> tuple[Scenario, Detectors]:
    ends = [name for name in (args.upstream, args.downstream) if name is not None]
    options: dict[str, Any] = {"trust": [*args.trust, *ends], "day_first": args.day_first}
    if args.network.is_dir() and _has_only_detectors(args.network):
        every = (*_common._SHARED, *_common._GMNS, *_common._TNTP, *_common._SUMO)
        given = given_options(args, every, _WITHOUT_NETWORK, "detectors alone")
        return read_corridor(folder, **given, **options)
    if args.duration is None and args.network.is_dir():
        clock = Clock(DAY, args.start_time, day_first=args.day_first)
        start, duration = window_of(detector_tables(folder)[1], clock, None)
        args = argparse.Namespace(**vars(args) | {"start_time": start, "duration": duration})
    return read_corridor(folder, _common.read_scenario(args, demand=False), **options)


def _has_only_detectors(folder: Path) -> bool:
    names = files_in(folder)
    is_tntp = any(name.endswith(".tntp") for name in names)
    return _DETECTOR_FILES[0] in names and not (has_network(folder) or is_tntp)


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
