"""The report of a demand estimate: its fit, and what it did to the matrix."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch._core.records import Route
from unsim_torch.cli._report.counts import DEMANDS, SUMO, Comparison, add_counts
from unsim_torch.cli._report.maps import Network, Scale
from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import LINK, TEXT, change, counted, round_up, shown
from unsim_torch.cli._report.verdict import verdict
from unsim_torch.cli._trip_lengths import route_lengths
from unsim_torch.fit.demand import DemandEstimate
from unsim_torch.observations import Observations, ProbeTrips
from unsim_torch.plot._axes import (
    GREY,
    MINUTE,
    PER_HOUR,
    PER_KM,
    WARM,
    array,
    chart,
    colours,
    literal,
    shortened,
)
from unsim_torch.scenario import Scenario

_LARGEST, _MOST_TICKS, _BINS = 15, 30, 12
_CHANGE = {"Prior": ",.0f", "Estimate": ",.0f", "Change": "+,.0f", "Relative": "+,.0%"}


def add_estimate(
    report: Report,
    scenario: Scenario,
    estimate: DemandEstimate,
    sets: Mapping[str, Comparison],
    days: int,
) -> None:
    """`sets` and `days` are as for `add_counts`."""
    spans = np.diff(scenario.demand_times)
    trips = np.stack([array(estimate.prior), array(estimate.demand)]) * spans
    sites = " and ".join(counted(len(set(x.places)), f"{use} site") for use, x in sets.items())
    report.note(
        f"Demand of {counted(len(scenario.od_pairs), 'OD pair')} in {counted(len(spans), 'period')}"
        f", with counts at {sites} on a network of {counted(len(scenario.links), 'link')}. "
        '"Before" is the prior and "after" the estimate. Many OD matrices give the same counts, '
        "and this is one that stays near the prior."
    )
    report.verdict += verdict(estimate, sets)
    _summarize(report, estimate, sets, trips)
    network = Network(scenario, report)
    add_counts(report, network, sets, days)
    _add_matrix(report, scenario, trips)
    if getattr(estimate, "route_demand", None) is None:
        _add_lengths(report, scenario, [Route(*x) for x in scenario.od_pairs], trips.sum(-1))
    else:
        by_route = np.stack([scenario.route_matrix(), array(estimate.route_demand)]) @ spans
        _add_lengths(report, scenario, scenario.routes, by_route)

    report.section("Traffic and convergence")
    volume, prior = (array(run.cum_in[:, -1]) for run in (estimate.result, estimate.prior_result))
    texts = [f"Vehicles: {change(*pair, ',.0f')}." for pair in zip(prior, volume, strict=True)]
    drawing = network.draw(volume, Scale.even(volume), texts, "")
    report.map("Volume with the estimate (vehicles)", drawing, "Over the whole run.")
    if len(loss := estimate.history.loss) > 1:
        report.plot(
            "Convergence",
            lambda ax: plot.convergence(loss, ylabel="Objective", kept=True, ax=ax),
            "Step 0 is the fit of the linear model. Later steps go through the simulation.",
        )


def add_times(
    report: Report, estimate: DemandEstimate, speeds: Observations | None, probes: ProbeTrips | None
) -> None:
    """The fit to the other kinds of observation, if there are any."""
    report.section("Fit to speeds and probe times")
    result = estimate.result

    def add(title: str, observed: Any, modelled: Any, factor: float, unit: str) -> None:
        pair = observed * factor, array(modelled) * factor
        report.plot(title, lambda ax: plot.observed_vs_fitted(*pair, unit=unit, ax=ax))

    if speeds is not None:
        modelled = result.speeds_between(speeds.links, speeds.start, speeds.end)
        add("Speeds with the estimate", speeds.values, modelled, PER_HOUR / PER_KM, "km/h")
    if probes is not None:
        trips = probes.origins, probes.destinations, probes.depart
        modelled = result.od_travel_time(*trips, unfinished="estimate")
        add("Probe times with the estimate", probes.travel_time, modelled, 1 / MINUTE, "min")


def add_capacities(report: Report, rows: Sequence[Sequence[Any]]) -> None:
    """`rows` are those of capacities.csv."""
    report.section(
        "Learned capacities",
        "Traffic behaved as if the roads had these limits. One speed cannot tell a low capacity "
        "from a high demand or a blocked lane downstream.",
    )
    flows = {("Capacity (veh/h)", name): ",.0f" for name in ("Given", "Learned", "At the exit")}
    changed = sorted(rows, key=lambda row: -max(abs(x / (row[1] or 1) - 1) for x in row[2:4]))
    report.table(
        "Links whose capacity changed most",
        {"Link": LINK, **flows, "Free-flow speed (km/h)": ".1f"},
        changed[:_LARGEST],
    )


def _summarize(
    report: Report, estimate: DemandEstimate, sets: Mapping[str, Comparison], trips: np.ndarray
) -> None:
    errors: dict[str, Any] = {
        "calibration": (estimate.prior_error, estimate.error),
        "validation": (estimate.prior_validation_error, estimate.validation_error),
    }
    figures: dict[str, str] = {}
    for use, data in sets.items():
        before, after = map(data.scores, DEMANDS)
        figures |= {
            f"Error on {use} counts (normalised RMSE)": change(*errors[use]),
            f"GEH under 5, {use} counts": change(before.under_5, after.under_5, ".0%"),
            f"R², {use} counts": change(before.r_squared, after.r_squared),
            f"Slope, {use} counts": change(before.slope, after.slope),
        }
        if SUMO in data.modelled:
            figures[f"In SUMO, {use} counts"] = (
                f"error {shown(data.error(SUMO), '.3f')}, "
                f"{shown(data.scores(SUMO).under_5, '.0%')} under GEH 5"
            )
    for name, error in (("speeds", estimate.speed_error), ("probe times", estimate.probe_error)):
        if error is not None:
            figures[f"Error on {name} (normalised RMSE)"] = f"{error:.3f}"
    figures["Trips"] = change(trips[0].sum(), trips[1].sum(), ",.0f")
    history = estimate.history
    kept = f"step {history.step[history.best]}" if history.best else "the linear model's fit"
    figures["Steps"] = f"{history.step[-1]}, of which {kept} is kept"
    if estimate.layer is not None:
        figures["Route choice"] = type(estimate.layer.routing).__name__
    if estimate.looseness > 1:
        figures["Prior"] = f"loosened {estimate.looseness:g} times"
    report.summary(figures)


def _changes(before: float, after: float) -> tuple[float | None, ...]:
    return before, after, after - before, after / before - 1 if before else None


def _add_matrix(report: Report, scenario: Scenario, trips: np.ndarray) -> None:
    """`trips` is (prior and estimate, OD pairs, periods)."""
    zones = scenario._layout.zones if scenario._layout else {}
    zone_of: dict[str | None, str] = {node: zone for zone in zones for node in zones[zone]}
    ends = [[zone_of.get(node, node or "any") for node in pair] for pair in scenario.od_pairs]
    sides = [sorted(set(side), key=_natural) for side in zip(*ends, strict=True)]
    row, column = ({name: i for i, name in enumerate(side)} for side in sides)
    cells, which = np.unique([(row[o], column[d]) for o, d in ends], axis=0, return_inverse=True)
    totals = np.stack([np.bincount(which.ravel(), part) for part in trips.sum(-1)])

    report.section("The OD matrix, before and after")
    for demand, values in zip(DEMANDS, totals, strict=True):
        draw = functools.partial(_matrix, sides, cells, values, totals.max())
        report.plot(f"Trips of the {demand}", draw, "Over all periods. White cells have no pair.")
    edges = scenario.demand_times
    spans = map(report.clock.span, edges[:-1], edges[1:])
    periods = [*zip(spans, trips.sum(1).T, strict=True), ("All", totals.sum(1))]
    rows = ((name, *_changes(*pair)) for name, pair in periods)
    report.table("Trips in each period", {report.clock.label: TEXT, **_CHANGE}, rows)
    largest = np.argsort(-np.abs(totals[1] - totals[0]), kind="stable")[:_LARGEST]
    report.table(
        "OD pairs whose trips changed most",
        {"Origin": TEXT, "Destination": TEXT, **_CHANGE},
        ((sides[0][cells[i, 0]], sides[1][cells[i, 1]], *_changes(*totals[:, i])) for i in largest),
    )


def _natural(name: str) -> list[Any]:
    """A key that puts zone 9 before zone 10."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part), part) if i % 2 else part for i, part in enumerate(parts)]


def _matrix(
    sides: Sequence[Sequence[str]], cells: np.ndarray, trips: np.ndarray, top: float, ax: Any
) -> None:
    from matplotlib.colors import PowerNorm

    grid = np.full([len(side) for side in sides], np.nan, dtype=np.float32)
    grid[tuple(cells.T)] = trips
    shades = {"cmap": colours("#eef0f4", *WARM), "norm": PowerNorm(0.5, 0, top or 1)}
    image = ax.imshow(grid, aspect="auto", interpolation="nearest", **shades)
    for axis, side, turn in zip((ax.yaxis, ax.xaxis), sides, (0, 90), strict=True):
        ticks = range(0, len(side), math.ceil(len(side) / _MOST_TICKS))
        axis.set_ticks(ticks, [literal(shortened(side[i])) for i in ticks], size=7, rotation=turn)
    ax.set(xlabel="Destination", ylabel="Origin")
    ax.figure.colorbar(image, ax=ax, label="Trips", aspect=28).ax.set_frame_on(False)


def _add_lengths(
    report: Report, scenario: Scenario, routes: Sequence[Route], trips: np.ndarray
) -> None:
    """`trips` is (prior and estimate, routes)."""
    km = route_lengths(scenario, routes) / PER_KM
    km = km[known := ~np.isnan(km)]
    if not km.any():
        return
    totals = trips[:, known].sum(1, keepdims=True)
    shares = trips[:, known] / np.where(totals > 0, totals, np.nan)
    report.summary({"Mean trip length (km)": change(shares[0] @ km, shares[1] @ km, ",.2f")})
    width = round_up(km.max() / _BINS)
    band = (km / width + 1e-9).astype(int)
    before, after = bands = np.stack([np.bincount(band, part) for part in shares])
    starts = width * np.arange(len(before))
    overlap = np.minimum(before, after).sum() / np.maximum(before, after).sum()

    def draw(ax: Any) -> None:
        chart(ax, "Trip length (km)", "Share of trips (%)")
        ax.bar(starts + 0.3 * width, 100 * before, 0.4 * width, color=GREY, label="Prior")
        ax.bar(starts + 0.7 * width, 100 * after, 0.4 * width, label="Estimate")
        ax.legend(frameon=False)

    report.section(
        "Trip lengths, before and after",
        "A trip's length is that of its given route, or else of its fastest path on the empty "
        "network. A fit that buys its match with many short trips shows here as a shift to the "
        "left.",
    )
    report.plot("Distribution of trip lengths", draw)
    report.table(
        "Share of trips by length",
        {"Length (km)": TEXT, "Prior": ".1%", "Estimate": ".1%"},
        ((f"{x:g} to {x + width:g}", *pair) for x, pair in zip(starts, bands.T, strict=True)),
        f"The coincidence ratio is {shown(overlap, '.2f')}: the sum of each row's smaller share "
        "over the sum of its larger one, which is 1 for equal distributions.",
        wide=False,
    )
