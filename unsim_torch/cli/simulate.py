"""`unsim-torch simulate`: run a scenario, and write what happened on each link."""

import argparse
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from unsim_torch._core.errors import warn
from unsim_torch.cli import _common
from unsim_torch.cli._job import Job
from unsim_torch.cli._link_states import LinkStates, link_states, one_thread
from unsim_torch.cli._messages import warn_of_unfinished
from unsim_torch.cli._report.changes import Comparison, add_changes
from unsim_torch.cli._report.simulation import add_simulation
from unsim_torch.cli._report.text import counted, shown
from unsim_torch.cli._trip_lengths import warn_of_detours
from unsim_torch.cli._what_if import check_changes, run_changed, zone_changes
from unsim_torch.io._parse.units import HOUR
from unsim_torch.io.changes import read_changes
from unsim_torch.io.skims import by_zone
from unsim_torch.layer import TrafficLayer
from unsim_torch.plot._axes import array
from unsim_torch.result import Result
from unsim_torch.scenario import Scenario

_OUTPUTS = ("summary.csv", "link_counts.csv", "link_states.csv", "link_totals.csv", "trip_ends.csv")
_CHANGE_OUTPUTS = ("summary_changes.csv", "link_changes.csv", "zone_changes.csv")
_MOST_ROWS = 2_000_000
_KM = 1000.0

_DESCRIPTION = """\
Simulate a network with its demand. Writes into DIR:

  summary.csv      trips, travel time, delay and distance in all
  link_counts.csv  vehicles that enter each link in each interval
  link_states.csv  flow, density, speed and travel time in each interval
  link_totals.csv  vehicles, time and delay on each link
  trip_ends.csv    vehicles that start, wait and arrive at each node
  report.html      summary, warnings, maps and plots

With --skim it adds the times between zones, as skim.csv and skim.omx.

With --changes it runs the base case and the changed one. The files above then describe the latter,
and summary_changes.csv, link_changes.csv, zone_changes.csv and the report compare the two."""
_EXAMPLES = """
unsim-torch simulate my-gmns --duration 5400 --dt 30 --out results
unsim-torch simulate Anaheim --length-unit ft --time-unit min --duration 7200 --out results
unsim-torch simulate run.sumocfg --interval 900 --out results
unsim-torch simulate scenario.json --routing duo --interval 900 --out results
unsim-torch simulate Anaheim --routing equilibrium --changes works.csv --skim 1800 --out results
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
    parser.add_argument(
        "--changes",
        type=Path,
        metavar="FILE",
        help="a table with link_id, any of closed, capacity_vph, capacity_factor, speed_kph and "
        "toll_s, and optionally start and end",
    )
    parser.add_argument(
        "--skim",
        type=lambda text: [_common.non_negative(part) for part in text.split(",")],
        metavar="S,...",
        help="write the times between zones for these departures, in seconds from the start",
    )
    _common.add_scenario_arguments(parser)
    _common.add_model_arguments(parser)


def run(args: argparse.Namespace) -> None:
    cases = ("", "_base") if args.changes else ("",)
    skims = [f"skim{case}.{kind}" for case in cases for kind in ("csv", "omx") if args.skim]
    job = Job(args, "Simulation of", [*_OUTPUTS, *skims, *_CHANGE_OUTPUTS * bool(args.changes)])
    with job.reading(args.network):
        scenario = _common.read_scenario(args)
        if (rows := len(scenario.links) * scenario.duration / args.interval) > _MOST_ROWS:
            raise ValueError(
                f"--interval {args.interval:g} would give {rows:,.0f} rows in a table, and the "
                f"limit is {_MOST_ROWS:,}. Lengthen it, or shorten --duration."
            )
        _check_skim(scenario, args.skim or [])
        job.record_scenario(scenario)
        changes = args.changes and read_changes(
            _common.locate(args.changes, args.network), scenario
        )
        layer = _common.build_layer(args, scenario)
        changed = check_changes(layer, changes) if changes else {}
        job.record_layer(layer)
    with job.stage(f"Simulating {scenario.steps:,} steps"):
        base = result = layer()
    if changes:
        with job.stage("Simulating the changes"):
            result = run_changed(layer, changed)
    if args.skim:
        with job.stage("Finding the times between zones"), one_thread():
            for case, run in zip(cases, (result, base), strict=False):
                _write_skim(job, run, args.skim, f"skim{case}")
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
        warn_of_detours(layer, states.distance)
        _write_intervals(job, result, states, edges)
        _write_trip_ends(job, result)
        _write_link_totals(job, result, states)
        if changes:
            warn_of_unfinished(base, " without the changes")
            found = _compare(job, layer, (base, result), (link_states(base, edges), states))
            add_changes(job.report, scenario, changes, found)
        add_simulation(job.report, layer, result, states, edges)
    job.finish()


def _figures(result: Result, states: LinkStates) -> list[tuple[str, str, float]]:
    finished, unfinished = float(result.completed_trips()), max(float(result.unfinished()), 0)
    trips = finished + unfinished
    waiting = float(result._origin_time())
    gap = [("Relative gap", "%", 100 * float(result.gap()))] if result._gap is not None else []
    return [
        ("Trips", "veh", trips),
        ("Unfinished trips", "veh", unfinished),
        ("Total travel time", "veh h", float(result.total_travel_time()) / HOUR),
        ("Total delay", "veh h", (float(states.delay.sum()) + waiting) / HOUR),
        ("Mean trip time", "min", float(result.average_travel_time()) / 60),
        ("Total distance", "veh km", float(states.distance.sum()) / _KM),
        *gap,
    ]


def _key(name: str) -> str:
    return name.lower().replace(" ", "_")


def _write_summary(job: Job, result: Result, states: LinkStates) -> None:
    figures = _figures(result, states)
    for name, unit, x in figures:
        job.report.summary({f"{name} ({unit})": shown(x, ".2f" if unit == "%" else ",.1f")})
    rows = [(_key(name), round(x, 4), unit) for name, unit, x in figures]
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


def _check_skim(scenario: Scenario, departures: list[float]) -> None:
    if late := [time for time in departures if time >= scenario.duration]:
        raise ValueError(
            f"--skim {late[0]:g} is not within the run of {scenario.duration:g} s. Give the "
            "departures in seconds from its start."
        )
    size = len(departures) * len(scenario.origins) * len(scenario.destinations)
    if size > _MOST_ROWS or (departures and not size):
        raise ValueError(
            f"--skim would time {size:,} trips between origins and destinations, and it takes from "
            f"1 to {_MOST_ROWS:,}. Give fewer departures, or demand between fewer zones."
        )


def _write_skim(job: Job, result: Result, departures: list[float], name: str) -> None:
    skim = by_zone(result.scenario, departures, array(result.skim(departures)))
    skim.write_csv(job.path(f"{name}.csv"))
    try:
        skim.write_omx(job.path(f"{name}.omx"))
    except ImportError as error:
        warn(f"{name}.omx is left out. {error}")


def _compare(
    job: Job,
    layer: TrafficLayer,
    runs: tuple[Result, Result],
    states: tuple[LinkStates, LinkStates],
) -> Comparison:
    """Write the tables of differences. Each pair has the base case first."""
    totals = [(*old, new[2]) for old, new in zip(*map(_figures, runs, states), strict=True)]
    volume = np.array([array(run.cum_in[:, -1]) for run in runs])
    delay = np.array([x.delay / HOUR for x in states])
    with one_thread():
        zones = zone_changes(layer, *runs)

    def cells(old: float, new: float) -> list[float]:
        return [round(x, 4) + 0.0 for x in (old, new, new - old)]

    def titles(name: str) -> list[str]:
        return [f"{name}{case}" for case in ("_base", "_changed", "_difference")]

    rows: Any = [(_key(name), *cells(old, new), unit) for name, unit, old, new in totals]
    job.write_csv("summary_changes.csv", ("measure", "base", "changed", "difference", "unit"), rows)
    links = zip(layer.scenario.links, volume.T.tolist(), delay.T.tolist(), strict=True)
    rows = ((name, *cells(*vehicles), *cells(*hours)) for name, vehicles, hours in links)
    job.write_csv(
        "link_changes.csv", ("link_id", *titles("vehicles"), *titles("delay_veh_h")), rows
    )
    starts = zip(zones.zones, _rounded(zones.trips), zones.times.T.tolist(), strict=True)
    rows = ((zone, trips, *cells(*times)) for zone, trips, times in starts)
    job.write_csv("zone_changes.csv", ("o_zone_id", "trips", *titles("trip_time_s")), rows)
    return Comparison(totals, volume, delay, zones)


def _rounded(values: Any) -> list[float]:
    return (array(values).ravel().clip(0).round(4) + 0.0).tolist()
