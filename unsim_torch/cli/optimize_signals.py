"""`unsim-torch optimize-signals`: fixed-time plans that lower the delay."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from unsim_torch._core.errors import warn
from unsim_torch.cli import _common, _sumo_check
from unsim_torch.cli._job import Job
from unsim_torch.cli._messages import warn_of_unfinished
from unsim_torch.cli._options import non_negative, positive, positive_int
from unsim_torch.cli._report.signals import add_signals, plans_of
from unsim_torch.fit.signals import SignalFit, optimize_signals
from unsim_torch.io import write_sumo_config, write_sumo_signals
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io.sumo._check import SumoRun
from unsim_torch.scenario import Scenario

_TABLE, _PLANS, _CONFIG, _BEFORE = "signals.csv", "signals.add.xml", "run.sumocfg", "before.sumocfg"
_HEADER = "signal_id phase kind min_duration duration_before duration offset_before offset"
_DEFAULTS = optimize_signals.__kwdefaults__ or {}
_DESCRIPTION = """\
Retime fixed-time signals: their splits, offsets and cycles. Phase order, yellow and
all-red times and least greens are kept, and a signal that would gain too little
stays as it is. Writes into DIR:

  signals.csv       each phase's duration and each signal's offset, before and after
  signals.add.xml   the new plans for SUMO, if the network is SUMO's
  run.sumocfg       that scenario with the new plans in place, for sumo -c
  before.sumocfg    with --check-in-sumo, the same with the old plans
  report.html       each junction's plan and delay, and the busiest route in time and space"""
_EXAMPLES = """
unsim-torch optimize-signals run.sumocfg --check-in-sumo --out retimed
unsim-torch optimize-signals my-gmns --duration 3600 --cycles none --signal 6 --out retimed
"""


def add_parser(subparsers: Any) -> None:
    summary = "retime signals to lower the delay"
    parser = _common.add_command(
        subparsers, "optimize-signals", run, summary, _DESCRIPTION, _EXAMPLES
    )
    add = parser.add_argument_group("retiming").add_argument
    add(
        "--signal",
        dest="signals",
        action="append",
        metavar="ID",
        help="retime this signal; may be repeated (default: all with fixed plans)",
    )
    cycles = ",".join(f"{cycle:g}" for cycle in _DEFAULTS["cycles"])
    for name, kind, metavar, text in (
        ("cycles", _cycles, "S,S", "cycles to try beside each signal's own, or none"),
        ("variation", non_negative, "X", "how much demand varies by day; 0 for not at all"),
        ("least_gain", non_negative, "X", "share of its delay that a signal must save to change"),
        ("steps", positive_int, "N", "Adam's steps for each cycle, and again for the best"),
        ("lr", positive, "X", "Adam's first learning rate"),
        ("seed", int, "N", "fixes the varied demand"),
    ):
        default = _DEFAULTS[name]
        text = f"{text} (default: {cycles if name == 'cycles' else default})"
        add(f"--{name.replace('_', '-')}", type=kind, default=default, metavar=metavar, help=text)
    add("--check-in-sumo", action="store_true", help="run SUMO on the old and the new plans")
    _common.add_scenario_arguments(parser)
    _common.add_model_arguments(
        parser, routing="given for SUMO and other scenarios with routes, or else smooth"
    )


def run(args: argparse.Namespace) -> None:
    for_sumo = [_PLANS, _CONFIG, *[_BEFORE] * args.check_in_sumo] * is_xml(args.network)
    job = Job(args, "Signal retiming for", [_TABLE, *for_sumo])
    if args.check_in_sumo:
        _sumo_check.require_sumo(args)
    with job.reading(args.network):
        scenario = _common.read_scenario(args)
        if not scenario.signals:
            cure = "Leave out --no-junctions." if args.junctions is False else "Check the network."
            raise ValueError(f"{args.network} has no signal plans to retime. {cure}")
        job.record_scenario(scenario)
        layer = _common.build_layer(args, scenario, usual="smooth")
    options = {name: vars(args)[name] for name in _DEFAULTS if name != "progress"}
    fit = optimize_signals(layer, args.signals, progress=job.progress, **options)
    warn_of_unfinished(fit.before, " with the old plans")
    warn_of_unfinished(fit.after, " with the new plans")
    job.write_csv(_TABLE, _HEADER.split(), _rows(fit))
    runs: list[SumoRun | None] = []
    if for_sumo:
        plans = job.path(_PLANS)
        write_sumo_signals(
            plans, scenario, fit.phase_duration, fit.signal_offset, signals=fit.retimed
        )
        config = _write_config(job, args, scenario, _CONFIG, [plans])
        if args.check_in_sumo:
            configs = _write_config(job, args, scenario, _BEFORE, []), config
            runs = [_sumo_check.run(job, path, scenario) for path in configs]
    checked = [run for run in runs if run is not None] if None not in runs else []
    if checked and fit.retimed and checked[1].time_lost > checked[0].time_lost:
        warn("SUMO does not confirm the gain. Keep the old plans, or try --cycles none.")
    add_signals(job.report, fit, checked)
    job.record_layer(layer)
    job.finish()
    if None in runs:
        raise ValueError("The plans are written, but SUMO could not check them. See the warning.")


def _write_config(
    job: Job, args: argparse.Namespace, scenario: Scenario, name: str, plans: list[Path]
) -> Path:
    path = job.path(name)
    job.wrote(write_sumo_config(path, args.network, scenario=scenario, additional=plans))
    return path


def _rows(fit: SignalFit) -> Iterator[tuple[object, ...]]:
    for old, new in plans_of(fit):
        for number, (before, after) in enumerate(zip(old.phases, new.phases, strict=True)):
            times = (
                before.min_duration or 0,
                before.duration,
                after.duration,
                old.offset,
                new.offset,
            )
            yield old.name, number, before.kind, *(round(time, 3) for time in times)


def _cycles(text: str) -> list[float]:
    return [] if text.strip() == "none" else [positive(cell.strip()) for cell in text.split(",")]
