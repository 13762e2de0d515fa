"""The report of a retiming: what it saves, each junction's plan, and the busiest route."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch._core.records import Signal
from unsim_torch._layer.routes import RouteTable
from unsim_torch.cli._report.maps import Network, Scale
from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import TEXT, change, shown
from unsim_torch.fit.signals import SignalFit, signal_delay
from unsim_torch.io.sumo._check import SumoRun
from unsim_torch.plot._axes import MINUTE, PER_HOUR, PER_KM, array
from unsim_torch.result import Result

_WAIT = Scale((5, 15, 30, 60))
_WINDOW, _VEHICLES = 360.0, 45  # The seconds and the trajectories of a time-space diagram.


def plans_of(fit: SignalFit) -> Iterator[tuple[Signal, Signal]]:
    """Each signal with its old plan, and with its new one."""
    durations = iter(fit.phase_duration.tolist())
    for old, offset in zip(fit.before.scenario.signals, fit.signal_offset.tolist(), strict=True):
        phases = tuple(phase._replace(duration=next(durations)) for phase in old.phases)
        yield old, old._replace(phases=phases, offset=offset) if old.name in fit.retimed else old


def add_signals(report: Report, fit: SignalFit, sumo: Sequence[SumoRun]) -> None:
    """`sumo` has SUMO's runs of the old and the new plans, or nothing."""
    scenario, runs = fit.before.scenario, {"before": fit.before, "after": fit.after}
    report.verdict += _verdict(fit, sumo)
    delay = [float(run.total_delay()) / PER_HOUR for run in runs.values()]
    trip = [float(run.average_travel_time()) for run in runs.values()]
    left = [float(run.unfinished()) for run in runs.values()]
    report.summary(
        {
            "Signals retimed": f"{len(fit.retimed):,} of {len(scenario.signals):,}",
            "Total delay (veh h)": change(delay[0], delay[1], ",.1f"),
            "Mean trip (s)": change(trip[0], trip[1], ",.1f"),
            "Unfinished trips": change(left[0], left[1], ",.0f"),
        }
    )
    if sumo:
        old, new = sumo
        report.summary(
            {
                "Time lost in SUMO (s a trip)": change(old.time_lost, new.time_lost, ",.1f"),
                "Trips finished in SUMO": change(old.finished, new.finished, ",.0f"),
            }
        )
    report.section("Junctions", "Phases are in their order. Y marks yellow, and R all red.")
    _add_plans(report, fit)
    network = Network(scenario, report)
    for name, run in runs.items():
        wait = array(run.link_delay()) / np.maximum(array(run.cum_in[:, -1]), 1)
        texts = [f"Delay of {x:z.0f} s a vehicle." for x in wait]
        report.map(f"Delay (s a vehicle), {name}", network.draw(wait, _WAIT, texts, ""))
    if path := _busiest_route(fit.before):
        start = _busiest_time(fit.before, path[0])
        report.section(
            "The busiest route",
            f"From {path[0]} to {path[-1]}, at its busiest time. Each line is a vehicle, and each "
            "red bar is a red light for this route.",
        )
        for name, run in runs.items():
            draw = functools.partial(_time_space, run, path, start)
            report.plot(f"Time and space, {name}", draw, wide=True)


def _verdict(fit: SignalFit, sumo: Sequence[SumoRun]) -> Iterator[str]:
    if not fit.retimed:
        yield "No signal was retimed: none that may change would gain enough to trust."
        return
    yield (
        f"Retiming {len(fit.retimed):,} of {len(fit.signal_offset):,} signals saves "
        f"{shown(fit.saving, '.0%')} of the delay in the model. The model has no pedestrians, so "
        "check that the shortest greens still let them cross."
    )
    if sumo:
        before, after = sumo
        gain = 1 - after.time_lost / before.time_lost if before.time_lost > 0 else 0
        yield (
            f"In one run of SUMO, a trip loses {after.time_lost:,.1f} s in place of "
            f"{before.time_lost:,.1f}, which is {abs(gain):.0%} {'less' if gain > 0 else 'more'}. "
            "SUMO's lost time includes slowing for turns and slow drivers, which no plan saves."
        )


def _add_plans(report: Report, fit: SignalFit) -> None:
    scenario = fit.before.scenario
    delays = zip(*(array(signal_delay(run)) for run in (fit.before, fit.after)), strict=True)
    entered, rows = array(fit.before.cum_in[:, -1]), []
    for (old, new), delay in zip(plans_of(fit), delays, strict=True):
        links = dict.fromkeys(inlink for inlink, _ in old.turns)
        vehicles = sum(entered[scenario.link_index(link)] for link in links)
        streets = " / ".join(dict.fromkeys(filter(None, map(report.streets.get, links))))
        kept = "kept, actuated" if old.actuated else "kept"
        rows.append(
            (
                old.name,
                streets,
                vehicles,
                *(x / max(vehicles, 1) for x in delay),
                *(old.cycle, new.cycle, old.offset, new.offset),
                _phases(old),
                kept if new is old else _phases(new),
            )
        )
    pairs = {"Delay (s a vehicle)": ",.1f", "Cycle (s)": ",.0f", "Offset (s)": ",.0f"}
    columns: dict[Any, str] = {"Signal": TEXT, "Streets": TEXT, "Vehicles": ",.0f"}
    for group, form in (pairs | {"Phases (s)": TEXT}).items():
        columns |= {(group, "Before"): form, (group, "After"): form}
    if not any(row[1] for row in rows):
        del columns["Streets"]
        rows = [(row[0], *row[2:]) for row in rows]
    report.table("Plans", columns, rows, "Delay is on the links that end at the signal.")


def _phases(signal: Signal) -> str:
    marks = {"green": "", "yellow": "Y", "red": "R"}
    return " ".join(f"{round(x.duration, 1):g}{marks[x.kind]}" for x in signal.phases)


def _busiest_route(result: Result) -> list[str]:
    """The route with the most passages of signals: its trips, times the signals on it."""
    scenario = result.scenario
    signalled = {turn for signal in scenario.signals for turn in signal.turns}
    trips, passages = scenario.route_matrix() @ np.diff(scenario.demand_times), Counter[Any]()
    for links, volume in zip(_paths(result), trips.tolist(), strict=True):
        passages[links] += volume * len(signalled.intersection(itertools.pairwise(links)))
    return next((list(links) for links, count in passages.most_common(1) if count), [])


def _paths(result: Result) -> list[tuple[str, ...]]:
    """For each of the scenario's routes, its links or else the free-flow path."""
    table = result._plan.routes or RouteTable(result.scenario)
    return [route.links for route in table.routes]


def _busiest_time(result: Result, link: str) -> float:
    """The start of the window in which the most vehicles enter `link`, s."""
    entered = array(result.cum_in[result.scenario.link_index(link)])
    steps = min(round(_WINDOW / result.dt), len(entered) - 1)
    return float((entered[steps:] - entered[: len(entered) - steps]).argmax()) * result.dt


def _time_space(result: Result, path: list[str], start: float, ax: Any) -> None:
    end = min(start + _WINDOW, result.scenario.duration)
    departures = np.linspace(max(start - _WINDOW / 2, 0), end, _VEHICLES, endpoint=False)
    plot.time_space(result, path, departures=departures, during=(start, end), ax=ax)
    stop_lines = np.cumsum([result.scenario.link(link).length for link in path]) / PER_KM
    times = array(result.times) / MINUTE
    green = array(result.green_share(list(itertools.pairwise(path))))
    for place, shares in zip(stop_lines, green, strict=False):
        red = np.flatnonzero(shares < 0.5)
        ax.hlines(np.full(len(red), place), times[red], times[red + 1], color="#c1272d", lw=3)
