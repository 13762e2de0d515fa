"""The part of a simulation's report that compares the changed case with the base case."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unsim_torch.cli._report.maps import Network, Scale
from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import LINK, TEXT, counted, shown
from unsim_torch.cli._what_if import ZoneChanges
from unsim_torch.io._parse.units import HOUR
from unsim_torch.io.changes import Change
from unsim_torch.scenario import Scenario

_SHOWN = 15
_LEAST_TIME = 1.0  # s a trip, for a zone to count as gaining or losing
_UNITS = {"capacity": (HOUR, "veh/h"), "speed": (HOUR / 1000, "km/h"), "toll": (1.0, "s")}


class Comparison(NamedTuple):
    """Arrays have the base case first, and then the changed one."""

    totals: Sequence[tuple[str, str, float, float]]  # name, unit and the two values
    volume: np.ndarray  # (2, links) veh
    delay: np.ndarray  # (2, links) veh h
    zones: ZoneChanges


def add_changes(
    report: Report, scenario: Scenario, changes: list[Change], found: Comparison
) -> None:
    totals = {name: values for name, _, *values in found.totals}
    (before, after), unfinished = totals["Total travel time"], totals["Unfinished trips"]
    links = counted(len({change.link for change in changes}), "link")
    share = f" ({shown(after / before - 1, '+.1%')})" if before else ""
    report.verdict.append(
        f"With changes to {links}, the total travel time goes from {before:,.1f} to {after:,.1f} "
        f"veh h{share}, and unfinished trips from {unfinished[0]:,.0f} to {unfinished[1]:,.0f}."
    )
    report.section("What changed", "The summary and the later sections describe the changed case.")
    columns = {"Measure": TEXT, "Base": ",.1f", "Changed": ",.1f", "Difference": "+,.1f"}
    rows = [(f"{name} ({unit})", old, new, new - old) for name, unit, old, new in found.totals]
    report.table("Totals", columns, rows, wide=False)
    listed = [
        (x.link, _in_words(x), report.clock.span(x.first * scenario.dt, x.end * scenario.dt))
        for x in changes
    ]
    report.table("The changes", {"Link": LINK, "Change": TEXT, "Time": TEXT}, listed, wide=False)

    network, unused = Network(scenario, report), found.volume.max(0) < 0.5
    for title, unit, pair, least in (
        ("Change in volume", "veh", found.volume, 1.0),
        ("Change in delay", "veh h", found.delay, 0.01),
    ):
        change = np.where(unused, np.nan, pair[1] - pair[0])
        texts = [f"{old:,.1f} {unit} before, {new:,.1f} after." for old, new in pair.T.tolist()]
        drawing = network.draw(change, Scale.diverging(change, least), texts, "no traffic")
        report.map(f"{title} ({unit})", drawing)
    _add_zones(report, found.zones)


def _add_zones(report: Report, found: ZoneChanges) -> None:
    change = found.times[1] - found.times[0]
    columns = {"Zone": TEXT, "Trips": ",.0f", "Base (s)": ",.0f", "Changed (s)": ",.0f"}
    for verb, sign in (("lose", 1), ("gain", -1)):
        chosen = np.flatnonzero(sign * change >= _LEAST_TIME)
        first = chosen[np.argsort(-sign * (change * found.trips)[chosen], kind="stable")][:_SHOWN]
        report.table(
            f"Zones that {verb}",
            columns | {"In all (veh h)": "+,.1f"},
            [
                (
                    found.zones[k],
                    found.trips[k],
                    *found.times[:, k],
                    change[k] * found.trips[k] / HOUR,
                )
                for k in first
            ],
            f"{len(chosen):,} of {counted(len(change), 'zone')}, by the mean time of the trips "
            "that start there, on their given routes or else the fastest. See zone_changes.csv.",
            wide=False,
        )


def _in_words(change: Change) -> str:
    if change.kind == "capacity" and not change.value:
        return "closed"
    factor, unit = _UNITS[change.kind]
    return f"{change.kind} {change.value * factor:,.6g} {unit}"
