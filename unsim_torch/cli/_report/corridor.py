"""The report of a corridor's calibration: its diagrams, and how well they predict."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import TEXT, counted
from unsim_torch.fit.corridor import HISTORY, CorridorFit
from unsim_torch.fit.corridor_model import Readings
from unsim_torch.observations import Detectors
from unsim_torch.plot._axes import (
    INK,
    PER_HOUR,
    PER_KM,
    WARM,
    array,
    chart,
    colours,
    name_places,
)

_KPH = PER_HOUR / PER_KM
_MOST_PLOTTED = 8


def add_corridor(
    report: Report, fit: CorridorFit, uses: Mapping[str, list[str]], data: Detectors
) -> None:
    """`uses` has the days of "train", "validation" and "test"."""
    corridor, sites, judged = fit.corridor, data.links, "test" if fit.test else "train"
    report.verdict += _verdict(fit, judged)
    first, *inner, last = corridor.detectors
    window = report.clock.span(fit.first * corridor.interval, corridor.scenario.duration)
    if report.clock.start is None:
        window += " (h:mm) from the start"
    report.note(
        f"{float(corridor.position[-1] - corridor.position[0]) / PER_KM:,.1f} km of main line, "
        f"driven by the detectors {first} and {last} at its ends and by "
        f"{counted(len(corridor.ramps), 'counted ramp')}. Errors are those of the "
        f"{counted(len(inner), 'detector')} between the ends, over {window} of each day. "
        '"Textbook" keeps the network\'s own diagrams. "Interpolation" is a straight line '
        'between the ends, and "historical mean" each detector\'s mean over the training days at '
        "that time of day, without the day itself."
        + (" Test days had no part in the fit." if fit.test else " No day was kept for a test.")
    )
    report.summary({f"Days ({use})": ", ".join(days) for use, days in uses.items()})
    for method, (flow, speed) in fit.errors().items():
        text = f"{speed * _KPH:.2f} km/h, {flow * PER_HOUR:.0f} veh/h"
        report.summary({f"RMSE ({judged}), {method}": text})
    _add_detectors(report, fit, data)
    _add_parameters(report, fit, sites)

    day = uses[judged][0]
    report.section(
        "Speed contours",
        f"Day {day}, a {judged} day. Traffic moves up the picture. Each band is one detector, "
        "named on the right, and white is a gap in the data.",
    )
    shown = {"measured": corridor.measured()} | {x: fit.predictions[x] for x in fit.models}
    for name, readings in shown.items():
        title = "Measured" if name == "measured" else f"Predicted, {name}"
        report.plot(title, functools.partial(_contours, report, fit, day, readings))
    _add_errors(report, fit, uses, judged)

    report.section("At the detectors")
    for name in inner[:: -(-len(inner) // _MOST_PLOTTED)]:
        speeds = functools.partial(_speeds, report, fit, day, name)
        report.plot(f"Speed at {name}, day {day}", speeds)
        report.plot(
            f"Diagram at {name}",
            functools.partial(_diagrams, fit, name, sites[name]),
            "All lanes together. The points are the training days' readings.",
        )

    report.section("The fit")
    losses = {method: model.history.loss for method, model in fit.models.items()}
    label = "Loss on the validation days" if fit.validation else "Loss on the training days"
    report.plot("Convergence", lambda ax: plot.convergence(losses, ylabel=label, kept=True, ax=ax))
    scales = [model.corridor.scales.tolist() for model in fit.models.values()]
    report.table(
        "Learned factors on the driving counts",
        {"Detector": TEXT} | {method.capitalize(): ".3f" for method in fit.models},
        zip((first, last, *corridor.ramps), *scales, strict=True),
        "They also absorb errors of the model, so they are no calibration of the detectors.",
        wide=False,
    )


def _verdict(fit: CorridorFit, judged: str) -> list[str]:
    """Whether the best model predicts speeds better than the past does."""
    speed = {method: errors.speed * _KPH for method, errors in fit.errors().items()}
    best = min(fit.models, key=lambda method: speed[method], default=None)
    if best is None or np.isnan(speed[best]):
        return ["No speeds between the ends were measured on those days, so none are compared."]
    days = "test" if judged == "test" else "training"
    text = f"On the {days} days the best model, {best}, errs {speed[best]:.1f} km/h in speed"
    if np.isnan(speed[HISTORY]):
        text += ". There is no other training day to give a historical mean."
    elif speed[best] < speed[HISTORY]:
        text += f", which beats the historical mean's {speed[HISTORY]:.1f}."
    else:
        text += (
            f". It does not beat the historical mean, which errs {speed[HISTORY]:.1f}: the "
            "detectors' own past predicts these days at least as well as the simulation."
        )
    if not fit.starts:
        return [text, "Each method was fitted once. --starts 3 shows how far other fits differ."]
    ranges = (
        f"{method} {min(x.speed for x in errors) * _KPH:.1f} to "
        f"{max(x.speed for x in errors) * _KPH:.1f}"
        for method, errors in fit.spread().items()
    )
    count = len(fit.starts[best])
    return [
        text,
        f"Each prediction is the mean of {count} fits. Singly they err: {', '.join(ranges)}.",
    ]


def _add_detectors(report: Report, fit: CorridorFit, data: Detectors) -> None:
    report.section("Detectors")
    if data.faults:
        columns = {"Detector": TEXT, "Fault": TEXT}
        report.table("Left out", columns, data.faults, "--trust keeps a detector.")
    report.table(
        "Balance of each gap",
        {"From": TEXT, "To": TEXT, "Surplus (veh/h)": "+,.0f", "Share of the flow": "+.0%"}
        | {"Ramps without counts": TEXT, "Finding": TEXT},
        (
            (*gap[:2], gap.flow * PER_HOUR, gap.share, ", ".join(gap.uncounted), finding)
            for gap in fit.corridor.imbalances
            for finding in ["No known ramp explains it" * gap.is_suspect]
        ),
        "The surplus is what the second detector counts beyond the first and the counted ramps, on "
        "the training days. It is inferred as a ramp's flow where a ramp has no counts, and in "
        "every gap if no ramps are known.",
    )


def _add_parameters(report: Report, fit: CorridorFit, sites: Mapping[str, str]) -> None:
    road = fit.corridor.scenario
    lanes = np.array([road.link(name).lanes for name in road.links])
    columns: dict[Any, str] = {"Link": TEXT, "Detector": TEXT, "Lanes": "g"}
    values = [lanes]
    for heading, style, name, factor in (
        ("Capacity (veh/h/lane)", ",.0f", "capacity", PER_HOUR / lanes),
        ("Free-flow speed (km/h)", ".1f", "free_flow_speed", _KPH),
        ("Jam density (veh/km/lane)", ".1f", "jam_density", PER_KM / lanes),
    ):
        for method, model in fit.models.items():
            columns[heading, method.capitalize()] = style
            values.append(array(getattr(model.diagram, name)) * factor)
    at = [", ".join(x for x in fit.corridor.detectors if sites[x] == link) for link in road.links]
    report.section(
        "Fitted diagrams",
        "Links are in driving order, and those without a detector take after their neighbours. "
        "A diagram is known only where traffic has been: jam density is extrapolated, and so is "
        "the capacity of a link that never ran full.",
    )
    rows = zip(road.links, at, *values, strict=True)
    report.table("Capacity, speed and jam density", columns, rows, "diagrams.csv has the vertices.")


def _add_errors(
    report: Report, fit: CorridorFit, uses: Mapping[str, list[str]], judged: str
) -> None:
    def row(name: str, days: list[str], detectors: list[str] | None = None) -> list[Any]:
        errors = fit.errors(days, detectors).values()
        return [name, *(x.speed * _KPH for x in errors), *(x.flow * PER_HOUR for x in errors)]

    columns = {
        (heading, method.capitalize()): style
        for heading, style in (("Speed RMSE (km/h)", ".2f"), ("Flow RMSE (veh/h)", ",.0f"))
        for method in fit.predictions
    }
    report.section("Errors")
    rows = (row(use.capitalize(), days) for use, days in uses.items())
    report.table("By days", {"Days": TEXT, **columns}, rows)
    rows = (row(name, uses[judged], [name]) for name in fit.corridor.detectors[1:-1])
    report.table(f"By detector, on the {judged} days", {"Detector": TEXT, **columns}, rows)


def _edges(fit: CorridorFit) -> np.ndarray:
    """The edges of the intervals after the warm-up, s."""
    return fit.corridor.interval * np.arange(fit.first, fit.corridor.measured().flow.shape[-1] + 1)


def _contours(report: Report, fit: CorridorFit, day: str, readings: Readings, ax: Any) -> None:
    corridor, edges = fit.corridor, _edges(fit)
    km, row = array(corridor.position) / PER_KM, corridor.days.index(day)
    middles = (km[1:] + km[:-1]) / 2
    bands = np.r_[2 * km[0] - middles[0], middles, 2 * km[-1] - middles[-1]] - km[0]
    top = np.nanmax(array(corridor.measured().speed[row])) * _KPH
    speed = array(readings.speed[row, :, fit.first :]) * _KPH
    shades = colours(*WARM[::-1], "#d9e6ef")
    mesh = ax.pcolormesh(edges, bands, speed, cmap=shades, vmin=0, vmax=top)
    ax.set_ylabel("Distance from the first detector (km)")
    report.clock.mark(ax, edges[0], edges[-1])
    name_places(ax, km - km[0], corridor.detectors)
    ax.figure.colorbar(mesh, ax=ax, label="Speed (km/h)", aspect=28).ax.set_frame_on(False)


def _speeds(report: Report, fit: CorridorFit, day: str, name: str, ax: Any) -> None:
    corridor, edges = fit.corridor, _edges(fit)
    place = corridor.days.index(day), corridor.detectors.index(name), slice(fit.first, None)
    times = edges[1:] - corridor.interval / 2
    chart(ax, "", "Speed (km/h)")
    for method, readings in fit.predictions.items():
        ax.plot(times, array(readings.speed[place]) * _KPH, lw=1.2, label=method)
    measured = array(corridor.measured().speed[place]) * _KPH
    ax.plot(times, measured, "o", color=INK, ms=3, label="measured")
    report.clock.mark(ax, edges[0], edges[-1])
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)


def _diagrams(fit: CorridorFit, name: str, link: str, ax: Any) -> None:
    corridor = fit.corridor
    flow, speed = (x[:, corridor.detectors.index(name)] for x in corridor.measured(fit.train))
    plot.fundamental_diagram(density=flow / speed, flow=flow, ax=ax)
    for method, model in fit.models.items():
        position = corridor.scenario.link_index(link)
        plot.fundamental_diagram(model.diagram, position, label=method, ax=ax)
