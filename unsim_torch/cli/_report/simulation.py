"""The report of one simulation: where and when traffic is heavy or slow."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch.cli._link_states import LinkStates
from unsim_torch.cli._report.maps import Network, Scale
from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import LINK, TEXT, shown
from unsim_torch.layer import TrafficLayer
from unsim_torch.plot._axes import MINUTE, PER_HOUR, PER_KM, array, chart
from unsim_torch.plot._scores import EMPTY
from unsim_torch.plot.traffic import _draw_macroscopic
from unsim_torch.result import Result

_WORST = 15
_MOST_TRACED = 5_000_000  # Trajectories need tables of links times steps, so larger runs get none.
_KPH = PER_HOUR / PER_KM
_LEAST_DELAY = 0.01  # veh h
_LOAD = Scale((0.5, 0.7, 0.85, 0.95))
_SLOWING = Scale((0.25, 0.5, 0.75, 0.9), ".0%").reversed()


def add_simulation(
    report: Report, layer: TrafficLayer, result: Result, states: LinkStates, edges: Sequence[float]
) -> None:
    """`edges` (s) are those of the intervals of link_states.csv."""
    scenario, delay = result.scenario, states.delay / PER_HOUR
    volume = array(result.cum_in[:, -1])
    _add_links(report, result, states, edges, delay, volume)

    path, worst = _corridor(layer, delay, volume)
    delayed = delay.max() >= _LEAST_DELAY
    name = f"{worst} ({report.streets[worst]})" if worst in report.streets else worst
    which = f"link {name}, " + ("which has the most delay" if delayed else "the busiest")
    span = 0, scenario.steps * result.dt, MINUTE
    report.section("Through time")
    report.plot(
        "Vehicles under way",
        lambda ax: report.clock.mark(_under_way(result, ax), *span),
        "The wait at origins counts in the total time and delay, and is on no link.",
    )
    report.plot(
        "Cumulative curves",
        lambda ax: report.clock.mark(plot.cumulative_curves(result, worst, ax=ax), *span),
        f"Of {which}.",
    )
    traced = result.cum_in.numel() <= _MOST_TRACED
    report.plot(
        "Time-space diagram",
        lambda ax: report.clock.mark(
            plot.time_space(result, path, departures=30 * traced, ax=ax), *span
        ),
        f"A path through {which}: {', '.join(path)}. "
        + "Lines are trajectories. " * traced
        + "Nodes are named on the right.",
        wide=True,
    )


def _add_links(
    report: Report,
    result: Result,
    states: LinkStates,
    edges: Sequence[float],
    delay: np.ndarray,
    volume: np.ndarray,
) -> None:
    scenario, unused = result.scenario, np.where(volume < EMPTY, np.nan, 1)
    spans = [report.clock.span(*span) for span in itertools.pairwise(edges)]
    inputs, ends = result._inputs, ("inflow_capacity", "outflow_capacity")
    limits = (array(inputs[name]).max(1) for name in ends if name in inputs)
    capacity = np.min([array(inputs["capacity"]), *limits], axis=0) * PER_HOUR
    flows, speeds = states.flow * PER_HOUR, states.speed * _KPH
    peak, lowest = flows.max(1), speeds.min(1) * unused
    load = peak / np.where(capacity > 0, capacity, np.nan)
    free, mean = array(inputs["free_flow_speed"]) * _KPH, states.mean_speed * _KPH * unused

    network = Network(scenario, report)
    report.section(
        "Links",
        f"The busiest and the slowest interval are each link's own, among those of "
        f"{edges[1] - edges[0]:g} s in link_states.csv.",
    )

    def add(title: str, values: np.ndarray, scale: Scale, text: Any, *note: str) -> None:
        texts = [text(i) if np.isfinite(values[i]) else "" for i in range(len(values))]
        missing = "closed" if values is load else "no traffic"
        report.map(title, network.draw(values, scale, texts, missing), *note)

    add(
        "Volume over capacity",
        load,
        _LOAD,
        lambda i: (
            f"V/C {load[i]:z.2f}: {peak[i]:z,.0f} of {capacity[i]:,.0f} veh/h, "
            f"{spans[flows[i].argmax()]}."
        ),
        "In the busiest interval. Capacity is the lowest of the link's own and of any limit at "
        "its ends. A queue lowers the flow, so a jammed link can have a low ratio.",
    )
    add(
        "Lowest speed, as a share of the free-flow speed",
        lowest / free,
        _SLOWING,
        lambda i: f"{lowest[i]:z.0f} of {free[i]:.0f} km/h, {spans[speeds[i].argmin()]}.",
        "In the slowest interval.",
    )
    add(
        "Mean speed (km/h)",
        mean,
        Scale.even(mean).reversed(),
        lambda i: f"{mean[i]:z.1f} km/h, of {free[i]:.1f} in free flow.",
        "Distance covered over time spent, in the whole run.",
    )
    add("Volume (vehicles)", volume, Scale.even(volume), lambda i: f"{volume[i]:,.0f} veh.")
    scale = Scale.rising(delay, _LEAST_DELAY)
    add("Delay (veh h)", delay, scale, lambda i: f"{shown(delay[i], ',.2f')} veh h of delay.")
    report.plot(
        "Macroscopic diagram",
        lambda ax: _draw_macroscopic(states.network_density, states.network_flow, None, ax),
        "All links together. Arrows follow time.",
    )
    worst = np.argsort(-delay, kind="stable")[:_WORST]
    if rows := [
        (*scenario.link(scenario.links[i])[:3], volume[i], load[i], mean[i], lowest[i], delay[i])
        for i in worst[delay[worst] >= _LEAST_DELAY]
    ]:
        columns = {"Link": LINK, "From": TEXT, "To": TEXT, "Vehicles": ",.0f", "Peak V/C": ".2f"}
        columns |= {"Mean speed (km/h)": ".1f", "Lowest speed (km/h)": ".1f"}
        report.table("Links with the most delay", columns | {"Delay (veh h)": ",.2f"}, rows)


def _under_way(result: Result, ax: Any) -> Any:
    times = array(result.times) / MINUTE
    parts = (array(x.sum(0)) for x in (result.cum_in - result.cum_out, result.origin_queue))
    chart(ax, "", "Vehicles").stackplot(times, *parts, labels=["On links", "Waiting at origins"])
    ax.legend(framealpha=1)  # The areas fill the plot, and would hide keys of their own colour.
    return ax


def _corridor(layer: TrafficLayer, delay: np.ndarray, volume: np.ndarray) -> tuple[list[str], str]:
    """A path through the link with the most delay, along the worst neighbours, and that link."""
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
