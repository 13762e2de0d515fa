"""`unsim-torch simulate`: run a scenario, and write what happened on each link."""

import argparse
import itertools
import math
from typing import Any

from unsim_torch.cli import _common
from unsim_torch.cli._job import Job
from unsim_torch.cli._link_states import LinkStates, link_states
from unsim_torch.cli._messages import warn_of_unfinished
from unsim_torch.cli._report.simulation import add_simulation
from unsim_torch.cli._report.text import counted, shown
from unsim_torch.cli._trip_lengths import warn_of_detours
from unsim_torch.io._parse.units import HOUR
from unsim_torch.plot._axes import array
from unsim_torch.result import Result

_OUTPUTS = ("summary.csv", "link_counts.csv", "link_states.csv", "link_totals.csv", "trip_ends.csv")
_MOST_ROWS = 2_000_000
_KM = 1000.0

_DESCRIPTION = """\
Simulate a network with its demand. Writes into DIR:

  summary.csv      trips, travel time, delay and distance in all
  link_counts.csv  vehicles that enter each link in each interval
  link_states.csv  flow, density, speed and travel time in each interval
  link_totals.csv  vehicles, time and delay on each link
  trip_ends.csv    vehicles that start, wait and arrive at each node
  report.html      summary, warnings, maps and plots"""
_EXAMPLES = """
unsim-torch simulate my-gmns --duration 5400 --dt 30 --out results
unsim-torch simulate Anaheim --length-unit ft --time-unit min --duration 7200 --out results
unsim-torch simulate run.sumocfg --interval 900 --out results
unsim-torch simulate scenario.json --routing duo --interval 900 --out results
"""


def add_parser(subparsers: Any) -> None:
    parser = _common.add_command(
        subparsers, "simulate", run, "simulate a network with its demand", _DESCRIPTION, _EXAMPLES
    )
    parser.add_argument(
        "--interval",
        type=_common.positive,
        default=300.0,
        metavar="S",
        help="seconds that a row of the results covers (default: 300)",
    )
    _common.add_scenario_arguments(parser)
    _common.add_model_arguments(parser)


def run(args: argparse.Namespace) -> None:
    job = Job(args, "Simulation of", _OUTPUTS)
    with job.reading(args.network):
        scenario = _common.read_scenario(args)
        if (rows := len(scenario.links) * scenario.duration / args.interval) > _MOST_ROWS:
            raise ValueError(
                f"--interval {args.interval:g} would give {rows:,.0f} rows in a table, and the "
                f"limit is {_MOST_ROWS:,}. Lengthen it, or shorten --duration."
            )
        job.record_scenario(scenario)
        layer = _common.build_layer(args, scenario)
        job.record_layer(layer)
    with job.stage(f"Simulating {scenario.steps:,} steps"):
        result = layer()
    with job.stage("Writing the tables"):
        job.report.note(
            f"{counted(len(scenario.od_pairs), 'OD pair')} on a network of "
            f"{counted(len(scenario.links), 'link')}, simulated for {scenario.duration:g} s in "
            f"steps of {scenario.dt:g} s with the route choice of {type(layer.routing).__name__}."
        )
        end = min(scenario.duration, scenario.steps * scenario.dt)
        count = max(math.ceil(end / args.interval - 1e-6), 1)
        edges = [*(round(i * args.interval, 6) for i in range(count)), end]
        states = link_states(result, edges)
        _write_summary(job, result, states)
        warn_of_detours(layer, states.distance.sum())
        _write_intervals(job, result, states, edges)
        _write_trip_ends(job, result)
        _write_link_totals(job, result, states)
        add_simulation(job.report, layer, result, states, edges)
    job.finish()


def _write_summary(job: Job, result: Result, states: LinkStates) -> None:
    finished, unfinished = float(result.completed_trips()), max(float(result.unfinished()), 0)
    trips = finished + unfinished
    waiting = float(result._origin_time())
    figures = [
        ("Trips", "veh", trips),
        ("Unfinished trips", "veh", unfinished),
        ("Total travel time", "veh h", float(result.total_travel_time()) / HOUR),
        ("Total delay", "veh h", (float(states.delay.sum()) + waiting) / HOUR),
        ("Mean trip time", "min", float(result.average_travel_time()) / 60),
        ("Total distance", "veh km", float(states.distance.sum()) / _KM),
    ]
    job.report.summary({f"{name} ({unit})": shown(x, ",.1f") for name, unit, x in figures})
    rows = [(name.lower().replace(" ", "_"), round(x, 4), unit) for name, unit, x in figures]
    job.write_csv("summary.csv", ("measure", "value", "unit"), rows)
    warn_of_unfinished(result)


def _write_intervals(job: Job, result: Result, states: LinkStates, edges: list[float]) -> None:
    scenario, spans = result.scenario, list(itertools.pairwise(edges))
    job.write_link_counts(result, spans)
    columns = {
        "flow_vph": states.flow * HOUR,
        "density_vpkm": states.density * _KM,
        "speed_kph": states.speed * HOUR / _KM,
        "travel_time_s": states.travel_time,
    }
    keys = itertools.product(scenario.links, spans)
    values = zip(*map(_rounded, columns.values()), strict=True)
    rows = ((link, *span, *row) for (link, span), row in zip(keys, values, strict=True))
    job.write_csv("link_states.csv", ("link_id", "start", "end", *columns), rows)


def _write_trip_ends(job: Job, result: Result) -> None:
    scenario = result.scenario
    columns = {
        "departed": (scenario.origins, result.departed),
        "waiting": (scenario.origins, result.origin_queue),
        "arrived": (result._plan.destinations, result.arrived),
    }
    totals = [dict(zip(nodes, _rounded(x[:, -1]), strict=True)) for nodes, x in columns.values()]
    ends = [node for node in scenario.nodes if any(node in total for total in totals)]
    rows = ((node, *(total.get(node, 0) for total in totals)) for node in ends)
    job.write_csv("trip_ends.csv", ("node_id", *columns), rows)


def _write_link_totals(job: Job, result: Result, states: LinkStates) -> None:
    scenario, delay = result.scenario, states.delay / HOUR
    values = map(_rounded, (result.cum_in[:, -1], result.link_total_time() / HOUR, delay))
    rows = [
        (*scenario.link(name)[:3], *row) for name, *row in zip(scenario.links, *values, strict=True)
    ]
    header = ("link_id", "from_node_id", "to_node_id", "vehicles", "time_veh_h", "delay_veh_h")
    job.write_csv("link_totals.csv", header, rows)


def _rounded(values: Any) -> list[float]:
    return (array(values).ravel().clip(0).round(4) + 0.0).tolist()
