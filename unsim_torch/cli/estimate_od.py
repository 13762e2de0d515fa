"""`unsim-torch estimate-od`: time-dependent OD demand from link counts."""

import argparse
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch._core.errors import some, warn
from unsim_torch.cli import _common
from unsim_torch.cli._job import Job
from unsim_torch.fit.demand import DemandEstimate, estimate_od
from unsim_torch.fit.demand_problem import FEEDBACK, predicted
from unsim_torch.io import Observations, read_counts, write_demand
from unsim_torch.io._parse.text import files_in
from unsim_torch.scenario import Scenario

OUTPUTS = ("demand.csv", "link_counts.csv")
_DEFAULTS = estimate_od.__kwdefaults__ or {}
_MOST_ENTRIES = 5_000_000

_DESCRIPTION = """\
Estimate time-dependent OD demand from counts on some links. The network's demand
is the prior, and says which pairs and periods to estimate; its volumes may be 0.
Counts have the columns link_id,start,end,count. An empty cell is a gap, and
several days give the demand of their mean. Writes into DIR:

  demand.csv       the estimate, with the columns of the input's demand
  link_counts.csv  its counts on every link, on the intervals of the observations
  report.html      errors before and after, warnings and plots"""
_EXAMPLES = """
unsim-torch estimate-od my-gmns --counts counts.csv --duration 5400 --dt 30 --out results
unsim-torch estimate-od my-gmns --counts counts.csv --validation other.csv --duration 5400 \\
    --period 900 --checkpoint fit.pt --out results
"""


def add_parser(subparsers: Any) -> None:
    parser = _common.add_command(
        subparsers, "estimate-od", run, "estimate OD demand from counts", _DESCRIPTION, _EXAMPLES
    )
    add = parser.add_argument_group("counts").add_argument
    where = "link counts; looked for here, then in the network's folder"
    add("--counts", type=Path, required=True, metavar="FILE", help=where)
    add("--validation", type=Path, metavar="FILE", help="other counts, which are only scored")
    add("--interval", type=_common.positive, metavar="S", help="a row's length, if it has no end")
    add("--day-first", action=argparse.BooleanOptionalAction, help="is 01/02/2024 in February?")
    add("--drop-outside", action="store_true", help="leave out rows that pass the duration")

    add = parser.add_argument_group("estimation").add_argument
    add(
        "--period",
        type=_common.positive,
        metavar="S",
        help="cut the demand's periods into pieces of at most this length",
    )
    for name, kind, text in (
        ("regularization", _common.non_negative, "weight of the prior"),
        ("steps", _common.positive_int, "most steps of Adam"),
        ("lr", _common.positive, "first learning rate"),
        ("patience", _common.positive_int, "stop after this many steps without a gain"),
    ):
        default = _DEFAULTS[name]
        add(
            f"--{name}",
            type=kind,
            default=default,
            metavar="X",
            help=f"{text} (default: {default})",
        )
    add("--loss", choices=["squared", "poisson"], default="squared", help="(default: squared)")
    add("--checkpoint", type=Path, metavar="FILE", help="save progress here, and resume from it")
    _common.add_scenario_arguments(parser)
    _common.add_model_arguments(parser, feedback=FEEDBACK)


def run(args: argparse.Namespace) -> None:
    files = [path and _locate(path, args.network) for path in (args.counts, args.validation)]
    title = f"Demand estimate for {args.network.resolve().name}"
    job = Job(args, title, OUTPUTS, [*files, args.checkpoint])
    outputs = [(args.out / name).resolve() for name in (*OUTPUTS, "report.html")]
    if args.checkpoint and args.checkpoint.resolve() in outputs:
        raise ValueError(
            f"--checkpoint {args.checkpoint} is one of the results. Name another file."
        )
    with job.stage(f"Reading {args.network}"):
        scenario = _common.read_scenario(args)
        if not scenario.od_pairs:
            raise ValueError(
                f"{args.network} has no demand, so no OD pairs to estimate. Add a demand.csv with "
                "the columns o_zone_id,d_zone_id,start,end,volume; a volume may be 0."
            )
        if args.period is not None:
            _cut_periods(scenario, args.period)
        reading = {key: getattr(args, key) for key in ("interval", "day_first", "drop_outside")}
        reading["start_time"] = args.start_time
        counts = read_counts(files[0], scenario, **reading)
        validation = read_counts(files[1], scenario, **reading) if args.validation else None
        layer = _common.build_layer(args, scenario)
    if validation is not None and (shared := _rows(counts) & _rows(validation)):
        links = some(sorted({link for link, *_ in shared}))
        warn(
            f"Links {links} are in both files, so the validation error is not an independent test."
        )
    edges = scenario.demand_times
    if args.period is None and len(edges) == 2 and len(set(counts.start)) > 2:
        warn(
            f"The demand has one period, {edges[0]:g}-{edges[1]:g} s, so the estimate is constant. "
            f"Pass --period {np.median(counts.end - counts.start):g} to let it follow the counts."
        )
    names = ("loss", "regularization", "steps", "lr", "patience", "checkpoint")
    options = {name: getattr(args, name) for name in names}
    estimate = estimate_od(layer, counts, validation=validation, progress=job.progress, **options)
    write_results(job, scenario, estimate, counts, validation, like=_demand_file(args))
    job.finish()


def write_results(
    job: Job,
    scenario: Scenario,
    estimate: DemandEstimate,
    counts: Observations,
    validation: Observations | None,
    like: Path | None = None,
) -> None:
    """Write the two tables, and fill in the report."""
    sets = {"Fitted": counts} | ({} if validation is None else {"Validation": validation})
    write_demand(job.path("demand.csv"), scenario, estimate.demand, like=like)
    job.write_link_counts(
        estimate.result, (row[1:] for data in sets.values() for row in _rows(data))
    )

    report, edges = job.report, np.array(scenario.demand_times)
    before, after = (q.sum(0).numpy() * np.diff(edges) for q in (estimate.prior, estimate.demand))
    report.note(
        f"{len(scenario.od_pairs):,} OD pairs in {len(before)} periods, from counts on "
        f"{len(set(counts.links)):,} of {len(scenario.links):,} links. An error is the RMSE over "
        "the mean count. Many demands give the same counts: this is one near the prior."
    )
    figures = {"Error on fitted counts": change(estimate.prior_error, estimate.error)}
    if estimate.prior_validation_error is not None and estimate.validation_error is not None:
        errors = estimate.prior_validation_error, estimate.validation_error
        figures["Error on validation counts"] = change(*errors)
    figures["Trips"] = change(before.sum(), after.sum(), ",.0f")
    report.summary(figures | {"Steps": estimate.history.step[-1]})
    rows = zip(edges[:-1], edges[1:], before, after, strict=True)
    report.table("Trips in each period", ("Start (s)", "End (s)", "Prior", "Estimate"), rows)

    for title, result in (("prior", estimate.prior_result), ("estimate", estimate.result)):

        def draw(ax: Any, result: Any = result) -> None:
            for label, data in sets.items():
                fitted, interval = predicted(result, data), data.end - data.start
                plot.observed_vs_fitted(data.values, fitted, interval=interval, label=label, ax=ax)

        report.plot(f"Counts with the {title}", draw)
    volume = estimate.result.cum_in[:, -1]
    report.plot("Volume", lambda ax: plot.network_map(scenario, volume, label="Vehicles", ax=ax))
    losses = estimate.history.loss
    report.plot("Convergence", lambda ax: plot.convergence(losses, ylabel="Objective", ax=ax))


def change(before: float, after: float, style: str = ".3f") -> str:
    return f"{before:{style}} before, {after:{style}} after"


def _locate(path: Path, network: Path) -> Path:
    return network / path if not path.exists() and (network / path).is_file() else path


def _rows(counts: Observations) -> set[tuple[str, float, float]]:
    return set(zip(counts.links, counts.start.tolist(), counts.end.tolist(), strict=True))


def _cut_periods(scenario: Scenario, longest: float) -> None:
    edges = scenario.demand_times
    if longest < scenario.dt:
        raise ValueError(f"--period {longest:g} is under one step of {scenario.dt:g} s. Raise it.")
    if (entries := len(scenario.od_pairs) * (edges[-1] - edges[0]) / longest) > _MOST_ENTRIES:
        raise ValueError(
            f"--period {longest:g} would give {entries:,.0f} values to estimate, and the limit is "
            f"{_MOST_ENTRIES:,}. Lengthen it."
        )
    starts = [
        np.linspace(start, end, max(math.ceil((end - start) / longest - 1e-9), 1), endpoint=False)
        for start, end in itertools.pairwise(edges)
    ]
    scenario.demand_times = [*np.concatenate(starts), edges[-1]]


def _demand_file(args: argparse.Namespace) -> Path | None:
    """The GMNS table that the prior came from, if it came from one."""
    if not args.network.is_dir() or args.time_unit is not None:
        return None
    return args.demand or files_in(args.network).get("demand.csv")
