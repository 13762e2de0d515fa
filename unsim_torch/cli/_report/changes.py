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
_MARGIN = f"{_LEAST_TIME:g} s a trip or more"
_GAP = "Relative gap"
# Each kind of change, with the link's field, and the factor and name of the unit that is shown.
_KINDS = {
    "capacity": ("capacity", HOUR, "veh/h"),
    "speed": ("free_flow_speed", HOUR / 1000, "km/h"),
    "toll": ("toll", 1.0, "s"),
}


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
    left = f", and unfinished trips from {unfinished[0]:,.0f} to {unfinished[1]:,.0f}"
    report.verdict.append(
        f"With changes to {links}, the total travel time goes from {before:,.1f} to {after:,.1f} "
        f"veh h{share}{left if round(max(unfinished)) else ''}."
    )
    text = "The summary and the later sections describe the changed case."
    absent = [f"{verb}s" for verb, zones in _affected(found.zones).items() if not len(zones)]
    if absent and found.zones.zones:
        text += f" No zone {' or '.join(absent)} {_MARGIN}."
    report.section("What changed", text)
    columns = {"Measure": TEXT, "Base": ",.1f", "Changed": ",.1f", "Difference": "+,.1f"}
    # The gaps say how well each case is solved, and would round to 0 among the totals.
    rows = [(f"{name} ({unit})", a, b, b - a) for name, unit, a, b in found.totals if name != _GAP]
    gaps = totals.get(_GAP)
    note = f"The relative gap is {gaps[0]:.2f}% before, and {gaps[1]:.2f}% after." if gaps else ""
    report.table("Totals", columns, rows, note, wide=False)
    dt = scenario.dt
    listed = [
        (x.link, _in_words(x, scenario), report.clock.span(x.first * dt, x.end * dt))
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


def _affected(found: ZoneChanges) -> dict[str, np.ndarray]:
    """The positions of the zones that lose, and of those that gain."""
    change = found.times[1] - found.times[0]
    signs = {"lose": 1, "gain": -1}
    return {verb: np.flatnonzero(sign * change >= _LEAST_TIME) for verb, sign in signs.items()}


def _add_zones(report: Report, found: ZoneChanges) -> None:
    change = found.times[1] - found.times[0]
    columns = {"Zone": TEXT, "Trips": ",.0f", "Base (s)": ",.0f", "Changed (s)": ",.0f"}
    for verb, chosen in _affected(found).items():
        if not len(chosen):
            continue
        part = f" These {_SHOWN} {verb} most in all." if len(chosen) > _SHOWN else ""
        first = chosen[np.argsort(-abs(change * found.trips)[chosen], kind="stable")][:_SHOWN]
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
            f"By {_MARGIN}: {len(chosen):,} of {counted(len(change), 'zone')}.{part} Times are the "
            "means of the trips that start there, on their given routes or else the fastest. See "
            "zone_changes.csv.",
            wide=False,
        )


def _in_words(change: Change, scenario: Scenario) -> str:
    if change.kind == "capacity" and not change.value:
        return "closed"
    field, factor, unit = _KINDS[change.kind]
    values = getattr(scenario.link(change.link), field), change.value
    old, new = (f"{round(x * factor, 1):,.12g}" for x in values)
    return f"{change.kind} from {old} to {new} {unit}"
