"""`unsim-torch simulate`: run a scenario, and write what happened on each link."""

import argparse
import itertools
import math
from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch._core.errors import some, warn
from unsim_torch.cli import _common
from unsim_torch.cli._job import Job
from unsim_torch.io._parse.units import HOUR
from unsim_torch.layer import TrafficLayer
from unsim_torch.result import Result

_OUTPUTS = ("summary.csv", "link_counts.csv", "link_states.csv", "link_totals.csv", "trip_ends.csv")
_MOST_ROWS = 2_000_000
_KM = 1000.0
_UNFINISHED = 0.01  # share of trips from which totals mislead
_WORST = 15

_DESCRIPTION = """\
Simulate a network with its demand. Writes into DIR:

  summary.csv      trips, travel time, delay and distance in all
  link_counts.csv  vehicles that enter each link in each interval
  link_states.csv  flow, density, speed and travel time in each interval
  link_totals.csv  vehicles, time and delay on each link
  trip_ends.csv    vehicles that start, wait and arrive at each node
  report.html      summary, warnings and plots"""
_EXAMPLES = """
unsim-torch simulate my-gmns --duration 5400 --dt 30 --out results
unsim-torch simulate Anaheim --length-unit ft --time-unit min --duration 7200 --out results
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
    job = Job(args, f"Simulation of {args.network.resolve().name}", _OUTPUTS)
    with job.stage(f"Reading {args.network}"):
        scenario = _common.read_scenario(args)
        if (rows := len(scenario.links) * scenario.duration / args.interval) > _MOST_ROWS:
            raise ValueError(
                f"--interval {args.interval:g} would give {rows:,.0f} rows in a table, and the "
                f"limit is {_MOST_ROWS:,}. Lengthen it."
            )
        layer = _common.build_layer(args, scenario)
    with job.stage(f"Simulating {scenario.steps:,} steps"):
        result = layer()
    with job.stage("Writing the tables"):
        job.report.note(
            f"{len(scenario.nodes):,} nodes, {len(scenario.links):,} links and "
            f"{len(scenario.od_pairs):,} OD pairs, for {scenario.duration:g} s in steps of "
            f"{scenario.dt:g} s. Routing: {args.routing}. Composition: {args.composition}."
        )
        _write_summary(job, result)
        _write_intervals(job, result, args.interval)
        _write_trip_ends(job, result)
        delay = _write_link_totals(job, result)
    _add_plots(job, layer, result, delay)
    job.finish()


def _write_summary(job: Job, result: Result) -> None:
    finished, unfinished = float(result.completed_trips()), max(float(result.unfinished()), 0)
    trips = finished + unfinished
    figures = [
        ("Trips", "veh", trips),
        ("Unfinished trips", "veh", unfinished),
        ("Total travel time", "veh h", float(result.total_travel_time()) / HOUR),
        ("Total delay", "veh h", float(result.total_delay()) / HOUR),
        ("Mean trip time", "min", float(result.average_travel_time()) / 60),
        ("Total distance", "veh km", float(result.total_distance()) / _KM),
    ]
    job.report.summary({f"{name} ({unit})": round(value, 2) for name, unit, value in figures})
    rows = [(name.lower().replace(" ", "_"), round(x, 4), unit) for name, unit, x in figures]
    job.write_csv("summary.csv", ("measure", "value", "unit"), rows)
    if gridlock := result.gridlock():
        warn(
            f"Gridlock from {gridlock.time:,.0f} s, on links {some(gridlock.links)}. Try "
            "--spillback 0.5, with --routing smooth. Or check capacities and demand."
        )
    if unfinished > _UNFINISHED * trips:
        warn(
            f"{unfinished / trips:.1%} of the trips have not finished when the run ends, so the "
            "totals fall short. Simulate for longer, or lower the demand."
        )


def _write_intervals(job: Job, result: Result, interval: float) -> None:
    scenario = result.scenario
    end = min(scenario.duration, scenario.steps * scenario.dt)
    count = max(math.ceil(end / interval - 1e-6), 1)
    edges = [*(round(i * interval, 6) for i in range(count)), end]
    spans = list(itertools.pairwise(edges))
    job.write_link_counts(result, spans)
    columns = {
        "flow_vph": result.link_flow(edges) * HOUR,
        "density_vpkm": result.link_density(edges) * _KM,
        "speed_kph": result.link_speed(edges) * HOUR / _KM,
        "travel_time_s": result.link_travel_time(edges),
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


def _write_link_totals(job: Job, result: Result) -> np.ndarray:
    """Also returns each link's delay, veh h."""
    scenario, delay = result.scenario, result.link_delay() / HOUR
    values = map(_rounded, (result.cum_in[:, -1], result.link_total_time() / HOUR, delay))
    rows: list[tuple[Any, ...]] = [
        (*scenario.link(name)[:3], *row) for name, *row in zip(scenario.links, *values, strict=True)
    ]
    header = ("link_id", "from_node_id", "to_node_id", "vehicles", "time_veh_h", "delay_veh_h")
    job.write_csv("link_totals.csv", header, rows)
    if worst := sorted((row for row in rows if row[-1] >= 0.01), key=lambda row: -row[-1])[:_WORST]:
        header = ("Link", "From", "To", "Vehicles", "Time (veh h)", "Delay (veh h)")
        job.report.table("Links with the most delay", header, worst)
    return np.array([row[-1] for row in rows])


def _add_plots(job: Job, layer: TrafficLayer, result: Result, delay: np.ndarray) -> None:
    scenario, add = result.scenario, job.report.plot
    volume = result.cum_in[:, -1].numpy()
    path, worst = _corridor(layer, delay, volume)
    which = f"link {worst}, " + ("which has the most delay" if delay.any() else "the busiest")
    add("Volume", lambda ax: plot.network_map(scenario, volume, label="Vehicles", ax=ax))
    add("Delay", lambda ax: plot.network_map(scenario, delay, label="Delay (veh h)", ax=ax))
    add(
        "Macroscopic diagram",
        lambda ax: plot.macroscopic_diagram(result, max(scenario.duration / 40, result.dt), ax=ax),
        "All links together. Arrows follow time.",
    )
    add(
        "Cumulative curves", lambda ax: plot.cumulative_curves(result, worst, ax=ax), f"Of {which}."
    )
    add(
        "Time-space diagram",
        lambda ax: plot.time_space(result, path, ax=ax),
        f"A path through {which}. Lines are trajectories, and nodes are named on the right.",
        wide=True,
    )


def _corridor(layer: TrafficLayer, delay: np.ndarray, volume: np.ndarray) -> tuple[list[str], str]:
    """The worst link, and a path through it that follows its queue back and its traffic on."""
    scenario = layer.scenario
    links = {name: scenario.link(name) for name in scenario.links}
    rank = dict(zip(links, zip(delay.tolist(), volume.tolist(), strict=True), strict=True))
    worst = max(links, key=rank.__getitem__)
    turns = [(turn.inlink, turn.outlink) for turn in layer.turns if turn.inlink and turn.outlink]
    path, nodes = [worst], set(links[worst][1:3])
    for _ in range(4):
        before = [a for a, b in turns if b == path[0] and links[a].from_node not in nodes]
        path[:0] = sorted(before, key=rank.__getitem__)[-1:]
        nodes.add(links[path[0]].from_node)
    for _ in range(2):
        after = [b for a, b in turns if a == path[-1] and links[b].to_node not in nodes]
        path += sorted(after, key=rank.__getitem__)[-1:]
        nodes.add(links[path[-1]].to_node)
    return path, worst


def _rounded(values: Any) -> list[float]:
    return (values.double().flatten().clamp(min=0).numpy().round(4) + 0.0).tolist()
