"""What happened in a run: along a path, on a link, and in the whole network."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from unsim_torch.plot._axes import (
    GREY,
    INK,
    MINUTE,
    PER_HOUR,
    PER_KM,
    WARM,
    array,
    chart,
    colours,
    from_zero,
    legend_name,
    name_places,
    one_run,
    shortened,
)
from unsim_torch.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS, _MOST_TIMES = 240, 600  # of the time-space picture


def time_space(
    result: Result,
    links: Sequence[str | int] | str | int,
    *,
    departures: Any = 30,
    during: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Density along a path over time, with the trajectories of vehicles that follow it.

    Args:
        links: The path, as names (str) or indices (int).
        departures: Times (s) at which vehicles enter the first link, or how many to draw. A number
            spaces them evenly in the cumulative count, so the lines crowd where traffic does.
        during: The start and the end of what is shown, s. By default the whole run.
    """
    one_run(result)
    scenario = result.scenario
    index = np.atleast_1d(result._links(links).cpu().numpy())
    path = [scenario.link(name) for name in np.array(scenario.links, dtype=object)[index]]
    for a, b in pairwise(path):
        if a.to_node != b.from_node:
            raise ValueError(
                f"links is not a path: {b.name!r} does not start where {a.name!r} ends."
            )
    if during is not None and not 0 <= during[0] < during[1] <= scenario.duration:
        raise ValueError(f"during must be (start, end) within 0-{scenario.duration:g} s: {during}.")
    starts = np.cumsum([0, *(link.length for link in path)])
    if not starts[-1]:
        raise ValueError("links must be a path of some length.")
    ax = chart(ax, "Time (min)", "Distance (km)")
    ax.grid(False)
    times, storage = array(result.times), array(result._road().storage)
    first, last = (0, times[-1]) if during is None else during
    edges = np.linspace(first, last, min(round((last - first) / result.dt) + 1, _MOST_TIMES))
    heights, rows = [np.zeros(1)], []
    for row, link, start in zip(index.tolist(), path, starts, strict=False):
        if link.length:
            x = np.linspace(0, link.length, 2 + int(_CELLS * link.length / starts[-1]))
            with torch.no_grad():
                count = array(result.cumulative_count(row, edges[None], x[:, None]))
            filled = -np.diff(count, axis=0) * (len(x) - 1) / storage[row]
            rows.append((filled[:, 1:] + filled[:, :-1]) / 2)
            heights.append(start + x[1:])
    grid = edges / MINUTE, np.concatenate(heights) / PER_KM, np.concatenate(rows)
    mesh = ax.pcolormesh(*grid, cmap=colours("white", *WARM), vmin=0, vmax=1, rasterized=True)

    if isinstance(departures, int):
        entered = array(result.cum_in[index[0]] - result.cum_in[index[0], 0])
        numbers = (np.arange(departures) + 0.5) / max(departures, 1) * entered[-1]
        departures = np.interp(numbers, entered, times) if entered[-1] > 0 else []
    if len(departures := array(departures).reshape(-1)):
        with torch.no_grad():
            t, x = map(array, result.trajectory(index.tolist(), departures, points=40))
        ax.plot(t.T / MINUTE, x / PER_KM, color=INK, lw=0.6)
    ax.set(xlim=(first / MINUTE, last / MINUTE), ylim=(0, starts[-1] / PER_KM))
    name_places(ax, starts / PER_KM, [path[0].from_node, *(link.to_node for link in path)])
    bar = ax.figure.colorbar(mesh, ax=ax, label="Density / jam density", aspect=28)
    bar.ax.set_frame_on(False)
    return ax


def cumulative_curves(result: Result, link: str | int, *, ax: "Axes | None" = None) -> "Axes":
    """The vehicles that have entered and left a link, by name (str) or index (int).

    The shaded area is the delay, between the exit curve and the exit curve of free flow.
    """
    one_run(result)
    scenario, row = result.scenario, int(result._links(link))
    record = scenario.link(scenario.links[row])
    times, entered, left = map(array, (result.times, result.cum_in[row], result.cum_out[row]))
    road = result._road()
    link_of, step = road.grid()
    # Vehicles that are on the link at time 0 continue from their positions.
    place = 1 - step / road.free_time[row]
    started = road.passed(link_of[row, None], 0 * step, place.clamp(min=0))
    unhindered = array(started.where(place > 0, road.unhindered(link_of[row, None], step))[0])
    ax = chart(ax, "Time (min)", f"Vehicles on link {shortened(record.name)}, cumulative")
    ax.plot(times / MINUTE, entered, label="Entered")
    ax.plot(times / MINUTE, left, label="Left")
    ax.fill_between(times / MINUTE, left, unhindered, color=GREY, alpha=0.5, lw=0, label="Delay")
    return from_zero(ax, legend=True)


def macroscopic_diagram(
    result: Result,
    interval: Any = 300.0,
    *,
    links: Sequence[str | int] | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The network's mean flow against its mean density, with arrows that follow time.

    Call it again with the same `ax` to compare runs.

    Args:
        interval: Seconds to a point, or the edges of the intervals.
        links: A region, as names (str) or indices (int). By default all links.
        label: The run's name in the legend.
    """
    one_run(result)
    with torch.no_grad():
        state = result.macroscopic_diagram(interval, links)
    return _draw_macroscopic(array(state.density), array(state.flow), label, ax)


def _draw_macroscopic(
    density: np.ndarray, flow: np.ndarray, label: str | None, ax: "Axes | None"
) -> "Axes":
    k, q = density * PER_KM, flow * PER_HOUR
    ax = chart(ax, "Mean density (veh/km)", "Mean flow (veh/h)")
    (line,) = ax.plot(k, q, marker="o", ms=3.5, lw=1.2, label=legend_name(label))
    travel = np.cumsum(np.hypot(np.diff(k) / (k.max() or 1), np.diff(q) / (q.max() or 1)))
    if len(travel) and travel[-1] > 0:
        arrow = {"arrowstyle": "->", "color": line.get_color(), "lw": 1.4, "mutation_scale": 18}
        for i in set(np.searchsorted(travel, travel[-1] * np.array([0.2, 0.5, 0.8]))):
            tip = 0.35 * k[i] + 0.65 * k[i + 1], 0.35 * q[i] + 0.65 * q[i + 1]
            ax.annotate("", tip, (k[i], q[i]), arrowprops=arrow)
    return from_zero(ax, legend=label is not None)
