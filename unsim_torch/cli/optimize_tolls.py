"""`unsim-torch optimize-tolls`: tolls that lower the total travel time."""

import argparse
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from unsim_torch.cli import _common
from unsim_torch.cli._common import Job, non_negative, positive, positive_int
from unsim_torch.cli._messages import say, warn_of_unfinished
from unsim_torch.cli._model import rule_for_options
from unsim_torch.cli._report.tolls import add_nothing_to_price, add_tolls
from unsim_torch.fit.solve.checkpoint import OtherProblem
from unsim_torch.fit.tolls import TollFit, _chosen, _periods, _uncongested, optimize_tolls
from unsim_torch.layer import TrafficLayer
from unsim_torch.scenario import Scenario

_CHECKPOINT = "checkpoint.pt"
_DESCRIPTION = """\
Find a toll for each link and period that lowers the total travel time, by Adam
through the simulation. A toll is in seconds of travel time, and is not negative.
On a network without congestion there is nothing to price, and the tolls are 0.

Writes tolls.csv (link_id, start, end, toll), history.csv and report.html.
An interrupted run resumes from checkpoint.pt when the command is repeated."""
_EXAMPLES = """
unsim-torch optimize-tolls city --duration 7200 --dt 30 --out tolls
unsim-torch optimize-tolls city --duration 7200 --links congested --out tolls
unsim-torch optimize-tolls city --duration 7200 --link 12 --link 40 --periods 4 --out tolls
"""


def add_parser(subparsers: Any) -> None:
    summary = "find tolls that lower the total travel time"
    parser = _common.add_command(
        subparsers, "optimize-tolls", run, summary, _DESCRIPTION, _EXAMPLES
    )
    _common.add_scenario_arguments(parser)
    _common.add_model_arguments(
        parser, routing="smooth, or logit with an option that only it takes", feedback=1.0
    )
    group = parser.add_argument_group("tolls")
    which, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    which(
        "--links",
        default="all",
        metavar="WHICH",
        help="all, congested, or link ids with commas between them (default: all)",
    )
    which("--link", action="append", metavar="ID", help="toll this link; may be repeated")
    add(
        "--threshold",
        type=non_negative,
        default=0.2,
        metavar="X",
        help="delay over free-flow time from which a link is congested (default: 0.2)",
    )
    add(
        "--periods",
        type=positive_int,
        metavar="N",
        help="(default: one for each 300 s; with logit, for each route interval)",
    )
    add(
        "--penalty",
        type=non_negative,
        default=1e-3,
        metavar="X",
        help="weight of the squared tolls (default: 0.001)",
    )
    add = parser.add_argument_group("optimizer").add_argument
    add("--method", choices=["adam", "spsa"], default="adam", help="(default: adam)")
    add("--steps", type=positive_int, default=100, metavar="N", help="(default: 100)")
    add("--seconds", type=positive, metavar="S", help="stop after this much time")
    add("--lr", type=positive, metavar="X", help="Adam's rate (default: 7; with equilibrium, 3)")
    add("--clip", type=positive, default=2e6, metavar="X", help="gradient norm (default: 2e6)")
    add("--patience", type=positive_int, metavar="N", help="stop after N steps without gain")
    add("--seed", type=int, default=0, metavar="N", help="for SPSA (default: 0)")
    add("--restart", action="store_true", help="ignore the checkpoint of an earlier run")


def run(args: argparse.Namespace) -> None:
    job = Job(args, "Toll optimization for", ["tolls.csv", "history.csv", _CHECKPOINT])
    rule_is_open = args.routing is None
    args.routing = args.routing or rule_for_options(args, "smooth", "logit")
    with job.reading("the network"):
        scenario = _common.read_scenario(args)
        job.record_scenario(scenario)
        layer = _common.build_layer(args, scenario)
    links = args.link or args.links
    if isinstance(links, str) and links not in ("all", "congested"):
        links = [name.strip() for name in links.split(",")]
    if args.restart:
        (args.out / _CHECKPOINT).unlink(missing_ok=True)
    if (args.out / _CHECKPOINT).exists() or not _nothing_to_price(job, args, layer, links):
        try:
            fit = _fit(job, args, layer, links)
        except OtherProblem:
            # In version 0.1.0, the default rule of this command was logit.
            if not rule_is_open or rule_for_options(args, "logit", "smooth") == args.routing:
                raise
            args.routing = "logit"
            layer = _common.build_layer(args, scenario)
            fit = _fit(job, args, layer, links)
            job.settings["Resumed"] = "from a checkpoint of --routing logit, and with that rule"
            if job.progress:
                say("The checkpoint is of --routing logit, which was kept. --restart uses smooth.")
        history = fit.history
        columns = history.step, history.seconds, history.loss, fit.total_times, fit.gradient_norms
        _write(job, scenario, fit.toll.tolist(), itertools.zip_longest(*columns))
        warn_of_unfinished(fit.before, " before tolling")
        warn_of_unfinished(fit.after, " with the tolls")
        add_tolls(job.report, fit)
    job.record_layer(layer)
    job.finish()


def _nothing_to_price(job: Job, args: argparse.Namespace, layer: TrafficLayer, links: Any) -> bool:
    """If the network has neither congestion nor tolls, write results that say so."""
    periods = _periods(layer, args.periods, args.method)
    if layer.default("toll").any():
        return False
    with job.stage("Simulating without tolls"):
        toll = layer.default("toll").expand(-1, periods)
        result = layer(toll=toll)
    if not _uncongested(result, args.threshold):
        return False
    if links != "congested":
        _chosen(result, links, args.threshold)  # a wrong name is still an error
    total = float(result.total_travel_time())
    _write(job, result.scenario, toll.tolist(), [(0, 0, total, total, None)])
    add_nothing_to_price(job.report, result)
    return True


def _fit(job: Job, args: argparse.Namespace, layer: TrafficLayer, links: Any) -> TollFit:
    passed = "periods penalty threshold method steps seconds lr clip patience seed"
    return optimize_tolls(
        layer,
        links,
        progress=job.progress and "Optimizing tolls",
        checkpoint=job.path(_CHECKPOINT),
        **{name: getattr(args, name) for name in passed.split()},
    )


def _write(
    job: Job, scenario: Scenario, tolls: list[list[float]], history: Iterable[Iterable[object]]
) -> None:
    edges = np.linspace(0, scenario.duration, len(tolls[0]) + 1).tolist()
    job.write_csv(
        "tolls.csv",
        ("link_id", "start", "end", "toll"),
        (
            (link, *span, round(toll, 4))
            for link, row in zip(scenario.links, tolls, strict=True)
            for span, toll in zip(itertools.pairwise(edges), row, strict=True)
        ),
    )
    header = ("step", "seconds", "objective", "total_travel_time", "gradient_norm")
    job.write_csv("history.csv", header, history)
