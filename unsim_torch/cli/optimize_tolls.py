"""`unsim-torch optimize-tolls`: tolls that lower the total travel time."""

import argparse
import itertools
from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch.cli import _common
from unsim_torch.cli._common import Job, non_negative, positive, positive_int
from unsim_torch.fit.tolls import TollFit, delay_ratio, optimize_tolls
from unsim_torch.io._parse.units import HOUR

_DESCRIPTION = """\
Find a toll for each link and period that lowers the total travel time, by Adam
through the simulation. A toll is in seconds of travel time, and is not negative.

Writes tolls.csv (link_id, start, end, toll), history.csv and report.html.
An interrupted run resumes from checkpoint.pt when the command is repeated."""
_EXAMPLES = """
unsim-torch optimize-tolls city --duration 7200 --dt 30 --out tolls
unsim-torch optimize-tolls city --duration 7200 --links congested --feedback 0 --out tolls
unsim-torch optimize-tolls city --duration 7200 --link 12 --link 40 --periods 4 --out tolls
"""


def add_parser(subparsers: Any) -> None:
    summary = "find tolls that lower the total travel time"
    parser = _common.add_command(
        subparsers, "optimize-tolls", run, summary, _DESCRIPTION, _EXAMPLES
    )
    _common.add_scenario_arguments(parser)
    _common.add_model_arguments(parser, feedback=1.0)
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
    add("--periods", type=positive_int, metavar="N", help="(default: one a route interval)")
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
    add("--lr", type=positive, default=7.0, metavar="X", help="Adam's rate (default: 7)")
    add("--clip", type=positive, default=2e6, metavar="X", help="gradient norm (default: 2e6)")
    add("--patience", type=positive_int, metavar="N", help="stop after N steps without gain")
    add("--seed", type=int, default=0, metavar="N", help="for SPSA (default: 0)")
    add("--restart", action="store_true", help="ignore the checkpoint of an earlier run")


def run(args: argparse.Namespace) -> None:
    job = Job(args, "Toll optimization", ["tolls.csv", "history.csv", "checkpoint.pt"])
    with job.stage("Reading the network"):
        layer = _common.build_layer(args, _common.read_scenario(args))
    links = args.link or args.links
    if isinstance(links, str) and links not in ("all", "congested"):
        links = [name.strip() for name in links.split(",")]
    checkpoint = job.path("checkpoint.pt")
    if args.restart:
        checkpoint.unlink(missing_ok=True)
    passed = "periods penalty threshold method steps seconds lr clip patience seed"
    fit = optimize_tolls(
        layer,
        links,
        progress=job.progress and "Optimizing tolls",
        checkpoint=checkpoint,
        **{name: getattr(args, name) for name in passed.split()},
    )
    _write(job, fit)
    _report(job, fit)
    job.finish()


def _write(job: Job, fit: TollFit) -> None:
    scenario, history = fit.after.scenario, fit.history
    edges = np.linspace(0, scenario.duration, fit.toll.shape[1] + 1).tolist()
    job.write_csv(
        "tolls.csv",
        ("link_id", "start", "end", "toll"),
        (
            (link, *span, round(toll, 4))
            for link, row in zip(scenario.links, fit.toll.tolist(), strict=True)
            for span, toll in zip(itertools.pairwise(edges), row, strict=True)
        ),
    )
    columns = history.step, history.seconds, history.loss, fit.total_times, fit.gradient_norms
    job.write_csv(
        "history.csv",
        ("step", "seconds", "objective", "total_travel_time", "gradient_norm"),
        itertools.zip_longest(*columns),
    )


def _report(job: Job, fit: TollFit) -> None:
    scenario, history, report = fit.after.scenario, fit.history, job.report
    runs = {"before": fit.before, "after": fit.after}
    mean = fit.toll.mean(1)
    for name, result in runs.items():
        hours = float(result.total_travel_time()) / HOUR
        report.summary({f"Total travel time {name} (veh h)": hours})
    report.summary({"Time saved": f"{fit.saving:.1%}"})
    for name, result in runs.items():
        report.summary({f"Unfinished trips {name}": round(float(result.unfinished()))})
    report.summary(
        {
            "Links with free tolls": len(fit.links),
            "Their mean toll (s)": float(mean[list(map(scenario.link_index, fit.links))].mean()),
            "Steps": f"{history.step[-1]}, the best at {history.step[history.best]}",
        }
    )
    delay = {name: delay_ratio(result).numpy() for name, result in runs.items()}
    limits = 0, float(delay["before"].max().clip(0.1, 2))  # a connector's ratio can be far higher

    def delay_map(name: str) -> None:
        report.plot(
            f"Delay {name}",
            lambda ax: plot.network_map(
                scenario, delay[name], label="Delay / free-flow time", limits=limits, ax=ax
            ),
        )

    def macroscopic(ax: Any) -> None:
        for name, result in runs.items():
            plot.macroscopic_diagram(result, label=name.capitalize(), ax=ax)

    for name in runs:
        delay_map(name)
    report.plot("Tolls", lambda ax: plot.network_map(scenario, mean, label="Mean toll (s)", ax=ax))
    hours_along = np.array(history.loss) / HOUR
    report.plot(
        "Convergence",
        lambda ax: plot.convergence(hours_along, x=history.step, ylabel="Objective (veh h)", ax=ax),
    )
    report.plot("Macroscopic diagram", macroscopic)
    report.table(
        "Highest tolls",
        ("Link", "Mean toll (s)", "Highest toll (s)", "Delay ratio before", "Delay ratio after"),
        (
            (
                scenario.links[i],
                float(mean[i]),
                float(fit.toll[i].max()),
                *(float(x[i]) for x in delay.values()),
            )
            for i in mean.argsort(descending=True)[:20].tolist()
        ),
    )
