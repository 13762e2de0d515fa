"""`unsim-torch estimate-od`: time-dependent OD demand from counts, speeds and probe times."""

import argparse
import contextlib
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from unsim_torch._core.errors import some, warn
from unsim_torch.cli import _common, _demand_files, _sumo_check
from unsim_torch.cli._job import Job
from unsim_torch.cli._messages import say
from unsim_torch.cli._model import layer_options, rule_for_options, rule_is_tuned
from unsim_torch.cli._options import given_options
from unsim_torch.cli._report.counts import HEADER, SUMO_HEADER, UNSEEN, Comparison, table_rows
from unsim_torch.cli._report.demand import add_capacities, add_estimate, add_times
from unsim_torch.cli._report.text import change as change
from unsim_torch.fit.demand import DemandEstimate, estimate_od
from unsim_torch.fit.od.checks import has_turns
from unsim_torch.fit.solve.checkpoint import UnusableCheckpoint
from unsim_torch.io import read_bounds, read_counts, read_probes, read_speeds, write_demand
from unsim_torch.io._parse.units import HOUR
from unsim_torch.io._parse.xml import is_xml
from unsim_torch.io.sumo._check import SumoRun
from unsim_torch.io.sumo._config import is_config
from unsim_torch.layer import TrafficLayer
from unsim_torch.observations import Observations, _sites_of
from unsim_torch.scenario import Scenario

OUTPUTS = ("demand.csv", "link_counts.csv", "count_fit.csv")
_CHECKPOINT, _CAPACITIES = "demand_checkpoint.pt", "capacities.csv"
_DEFAULTS = estimate_od.__kwdefaults__ or {}
_MOST_ENTRIES = 5_000_000
_SHORTEST_PERIOD = 300.0  # s

_DESCRIPTION = """\
Estimate time-dependent OD demand from counts, and from speeds and probe times if
there are any. The network's demand is the prior, and says which pairs and periods
to estimate; its volumes may be 0. Counts are a table (link_id,start,end,count), or
SUMO's edgeData, edgeRelations, loop output or dfrouter table. Several days give the
demand of their mean. A bare net.xml has junctions only with --junctions.
Writes into DIR:

  demand.csv            the estimate, with the columns of the input's demand
  demand.rou.xml        the same for SUMO, if the network is SUMO's
  run.sumocfg           that scenario with the estimate in place, for sumo -c
  link_counts.csv       its counts on every link, on the observations' intervals
  count_fit.csv         each observed count beside the modelled one, with its GEH
  capacities.csv        with --learn-capacity
  report.html           a verdict, the fit, its residuals, and the matrix before and after
  demand_checkpoint.pt  repeat the command to resume, or to go on with more --steps"""
_EXAMPLES = """
unsim-torch estimate-od my-gmns --counts counts.csv --duration 5400 --dt 30 --out results
unsim-torch estimate-od my-gmns --counts links.csv --counts turns.csv --speeds speeds.csv \\
    --learn-capacity --validation other.csv --duration 5400 --period 900 --out results
unsim-torch estimate-od run.sumocfg --counts counts.xml --check-in-sumo --out results
unsim-torch estimate-od net.xml --demand flows.rou.xml --counts counts.xml --duration 4200 \\
    --bounds 1,2000 --out results
"""


def add_parser(subparsers: Any) -> None:
    parser = _common.add_command(
        subparsers, "estimate-od", run, "estimate OD demand from counts", _DESCRIPTION, _EXAMPLES
    )
    add = parser.add_argument_group(
        "observations (looked for here, then by the network)"
    ).add_argument
    file: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    add("--counts", required=True, action="append", help="counts; may be repeated", **file)
    add("--speeds", help="mean link speeds", **file)
    add("--probes", help="timed trips", **file)
    add("--validation", help="other counts, which are only scored", **file)
    add("--interval", type=_common.positive, metavar="S", help="a row's length, if it has no end")
    add("--day-first", action=argparse.BooleanOptionalAction, help="is 01/02/2024 in February?")
    add("--drop-outside", action="store_true", help="leave out rows that pass the duration")

    add = parser.add_argument_group("estimation").add_argument
    add(
        "--period",
        type=_common.positive,
        metavar="S",
        help="cut the demand's periods into pieces of at most this length "
        "(default: for a .sumocfg, the counts' interval)",
    )
    add(
        "--bounds",
        type=_bounds,
        metavar="LOW,HIGH",
        help="trips of a pair in a period; or a table with o_zone_id,d_zone_id,lower,upper",
    )
    add("--learn-capacity", action="store_true", help="estimate the links' capacities too")
    for name, kind, text in (
        ("loss", {"choices": ["squared", "poisson"]}, "how misses of counts are weighed"),
        ("regularization", {"type": _common.non_negative, "metavar": "X"}, "weight of the prior"),
        ("steps", {"type": _common.positive_int, "metavar": "N"}, "most steps"),
        ("lr", {"type": _common.positive, "metavar": "X"}, "Adam's first learning rate"),
        (
            "patience",
            {"type": _common.positive_int, "metavar": "N"},
            "steps without a gain to stop",
        ),
    ):
        default = _DEFAULTS[name]
        shown = "chosen by the fit" if default in (None, "auto") else default
        add(
            f"--{name}",
            default=None if default == "auto" else default,
            help=f"{text} (default: {shown})",
            **kind,
        )
    add(
        "--cross-validate",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="fit four more times, to score sites that a fit did not see (default: on)",
    )
    add("--checkpoint", help=f"save progress here, in place of DIR/{_CHECKPOINT}", **file)
    add("--restart", action="store_true", help="ignore the checkpoint of an earlier run")
    add("--check-in-sumo", action="store_true", help="run SUMO on the result, and compare counts")
    _common.add_scenario_arguments(parser)
    _common.add_model_arguments(parser, routing="chosen by the fit; given for SUMO", feedback=0.0)


def run(args: argparse.Namespace) -> None:
    args.counts = [_common.locate(path, args.network) for path in args.counts]
    names = [
        x for x in ("speeds", "probes", "validation", "bounds") if isinstance(vars(args)[x], Path)
    ]
    vars(args).update({name: _common.locate(vars(args)[name], args.network) for name in names})
    outputs = [*OUTPUTS, *_demand_files.sumo_outputs(args)]
    outputs += [_CAPACITIES] * args.learn_capacity + [_CHECKPOINT] * (args.checkpoint is None)
    inputs = [*args.counts, *(vars(args)[name] for name in names), args.checkpoint]
    job = Job(args, "Demand estimate for", outputs, inputs)
    results = [(args.out / name).resolve() for name in (*outputs, "report.html")]
    if args.checkpoint and args.checkpoint.resolve() in results:
        raise ValueError(
            f"--checkpoint {args.checkpoint} is one of the results. Name another file."
        )
    if args.check_in_sumo:
        _sumo_check.require_sumo(args)
    if args.junctions is None and is_xml(args.network) and not is_config(args.network):
        # A bare network does not say which SUMO model runs it, and the mesoscopic model ignores
        # junctions by default.
        args.junctions = False
    with job.reading(args.network):
        scenario = _common.read_scenario(args)
        if not scenario.od_pairs:
            raise ValueError(
                f"{args.network} has no demand, so no OD pairs to estimate. Add a demand.csv with "
                "the columns o_zone_id,d_zone_id,start,end,volume, or pass --demand; a volume may "
                "be 0."
            )
        job.record_scenario(scenario)
        if args.period is not None:
            _cut_periods(scenario, args.period)
        data = _read_observations(args, scenario)
        counts, validation = data["counts"], data.get("validation")
        if args.period is None and is_config(args.network) and (period := _interval(counts)):
            # If the cut would give too many unknowns, the periods stay as they are.
            with contextlib.suppress(ValueError):
                _cut_periods(scenario, period)
        model = _model(args, scenario, has_turns(counts, validation))
    if validation is not None and (shared := _rows(counts).keys() & _rows(validation).keys()):
        links = some(sorted({_rows(counts)[row] for row in shared}))
        warn(
            f"Links {links} are in both files, so the validation error is not an independent test."
        )
    edges = scenario.demand_times
    if args.period is None and len(edges) == 2 and len(set(counts.start)) > 2:
        warn(
            f"The demand has one period, {edges[0]:g}-{edges[1]:g} s, so the estimate is constant. "
            f"Pass --period {np.median(counts.end - counts.start):g} to let it follow the counts."
        )
    estimate = _fit(job, args, model, data)
    by_route = estimate.route_demand
    config = _demand_files.write_for_sumo(job, args, scenario, estimate.demand, by_route)
    given = [counts] if validation is None else [counts, validation]
    sumo = _sumo_check.run(job, config, scenario, given) if config and args.check_in_sumo else None
    like = _demand_files.table_layout(args)
    write_results(job, scenario, estimate, counts, validation, like, sumo)
    if estimate.roads is not None:
        _write_capacities(job, scenario, estimate.roads)
    add_times(job.report, estimate, data.get("speeds"), data.get("probes"))
    job.finish()
    if args.check_in_sumo and sumo is None:
        raise ValueError("The estimate is written, but SUMO could not check it. See the warning.")


def _read_observations(args: argparse.Namespace, scenario: Scenario) -> dict[str, Any]:
    """The arguments of `estimate_od` that come from files."""
    clock = {key: getattr(args, key) for key in ("start_time", "day_first", "drop_outside")}
    rows = clock | {"interval": args.interval}
    counts = [read_counts(path, scenario, **rows) for path in args.counts]
    data = {"counts": Observations.join(counts), "bounds": args.bounds}
    if isinstance(args.bounds, Path):
        data["bounds"] = read_bounds(args.bounds, scenario)
    for name, read, options in (
        ("validation", read_counts, rows),
        ("speeds", read_speeds, rows),
        ("probes", read_probes, clock),
    ):
        if path := getattr(args, name):
            data[name] = read(path, scenario, **options)
    return data


def _model(args: argparse.Namespace, scenario: Scenario, turns: bool) -> Scenario | TrafficLayer:
    """The layer that the options describe, or the scenario if the fit is to choose."""
    if args.routing is None:
        if not rule_is_tuned(args):
            return scenario
        args.routing = rule_for_options(args, "logit", "smooth")
    return _common.build_layer(args, scenario, record_turns=turns)


def _fit(
    job: Job, args: argparse.Namespace, model: Scenario | TrafficLayer, data: dict[str, Any]
) -> DemandEstimate:
    names = ("learn_capacity", "loss", "regularization", "steps", "lr", "patience")
    checkpoint = args.checkpoint or job.path(_CHECKPOINT)
    options = given_options(args, names, names, "the fit")
    if isinstance(model, Scenario) and layer_options(args):
        options["layer_options"] = layer_options(args)
    options |= data | {"progress": job.progress, "checkpoint": checkpoint}
    options["cross_validate"] = args.cross_validate
    if args.restart:
        checkpoint.unlink(missing_ok=True)
    if job.progress:
        say("Resuming ..." if checkpoint.exists() else "Compiling, and fitting ...")
    try:
        return estimate_od(model, **options)
    except UnusableCheckpoint:
        if args.checkpoint:
            raise
    # The job's own checkpoint is a result like the others, so this run may replace it.
    if job.progress:
        say(f"{checkpoint} is from other inputs or settings, so the fit starts afresh.")
    checkpoint.unlink()
    return estimate_od(model, **options)


def _write_capacities(job: Job, scenario: Scenario, roads: dict[str, Any]) -> None:
    capacity = roads["capacity"]
    exits = roads.get("outflow_capacity", capacity[:, None]).mean(-1).minimum(capacity)
    given = [scenario.link(link).capacity * HOUR for link in scenario.links]
    found = (x.tolist() for x in (capacity * HOUR, exits * HOUR, roads["free_flow_speed"] * 3.6))
    rows = [
        (link, *(round(value, 1) for value in values))
        for link, *values in zip(scenario.links, given, *found, strict=True)
    ]
    header = "link_id", "given_capacity_vph", "capacity_vph", "exit_capacity_vph", "free_speed_kph"
    job.write_csv(_CAPACITIES, header, rows)
    add_capacities(job.report, rows)


def write_results(
    job: Job,
    scenario: Scenario,
    estimate: DemandEstimate,
    counts: Observations,
    validation: Observations | None,
    like: Path | None = None,
    sumo: SumoRun | None = None,
) -> None:
    """Write `OUTPUTS`, and fill in the report. demand.csv has the columns of `like`.

    `sumo` is SUMO's run of the estimate, with the sites of `counts` and then of `validation`.
    """
    given = {"calibration": counts} | ({} if validation is None else {"validation": validation})
    sets = {use: Comparison(data, estimate) for use, data in given.items()}
    if estimate.cross_validation is not None:
        sets["calibration"].add(UNSEEN, estimate.cross_validation.counts)
    if sumo is not None:
        _sumo_check.compare(sets, sumo)
    write_demand(job.path("demand.csv"), scenario, estimate.demand, like=like)
    spans = (row[1:] for data in given.values() for row in _rows(data))
    job.write_link_counts(estimate.result, spans)
    job.write_csv("count_fit.csv", HEADER + SUMO_HEADER * (sumo is not None), table_rows(sets))
    if estimate.layer is not None:
        job.record_layer(estimate.layer)
    add_estimate(job.report, scenario, estimate, sets, max(len(x.days) for x in given.values()))
    if sumo is not None:
        _sumo_check.summarize(job, sumo)


def _bounds(text: str) -> tuple[float | None, ...] | Path:
    cells = [cell.strip() for cell in text.split(",")]
    if len(cells) == 2 and not Path(text).exists():
        return tuple(None if x in ("", "inf") else _common.non_negative(x) for x in cells)
    if not Path(text).suffix[1:].isalpha():
        raise argparse.ArgumentTypeError(f"give LOW,HIGH, such as 1,2000, or a file; got {text}.")
    return Path(text)


def _rows(counts: Observations) -> dict[tuple[Any, float, float], str]:
    """The name of each distinct site and interval."""
    keys = zip(_sites_of(counts), counts.start.tolist(), counts.end.tolist(), strict=True)
    return dict(zip(keys, counts.links, strict=True))


def _interval(counts: Observations) -> float | None:
    """The counts' usual length, if they have several intervals that demand could follow."""
    if len(set(counts.start.tolist())) < 2:
        return None
    return max(float(np.median(counts.end - counts.start)), _SHORTEST_PERIOD)


def _cut_periods(scenario: Scenario, longest: float) -> None:
    # Periods after the end of the run are not cut.
    edges, last = scenario.demand_times, scenario.duration
    if longest < scenario.dt:
        raise ValueError(f"--period {longest:g} is under one step of {scenario.dt:g} s. Raise it.")
    if (
        entries := len(scenario.od_pairs) * (min(edges[-1], last) - edges[0]) / longest
    ) > _MOST_ENTRIES:
        raise ValueError(
            f"--period {longest:g} would give {entries:,.0f} values to estimate, and the limit is "
            f"{_MOST_ENTRIES:,}. Lengthen it."
        )
    edges = sorted({*edges, min(max(last, edges[0]), edges[-1])})
    pieces = np.ceil(np.diff(np.minimum(edges, last)) / longest - 1e-9).clip(1).astype(int)
    starts = [
        np.linspace(*span, count, endpoint=False)
        for span, count in zip(itertools.pairwise(edges), pieces, strict=True)
    ]
    scenario.demand_times = [*np.concatenate(starts), edges[-1]]
