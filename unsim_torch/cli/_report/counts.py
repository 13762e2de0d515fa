"""Modelled against observed counts: GEH, R² and slope, by period, by site and on a map."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from unsim_torch import plot
from unsim_torch.cli._report.maps import Marker, Network, Scale
from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import LINK, TEXT, shown
from unsim_torch.fit.demand import DemandEstimate
from unsim_torch.observations import Observations, Site, _sites_of, _weights_of
from unsim_torch.plot._axes import PER_HOUR, array
from unsim_torch.plot._scores import Scores, geh, has_traffic, scores

DEMANDS = ("prior", "estimate")
SUMO, UNSEEN = "sumo", "unseen"
HEADER = ("site", "use", "start", "end", "observed", *DEMANDS, "geh", "scored")
SUMO_HEADER = (SUMO, "sumo_geh")
_NAMES = {SUMO: "estimate in SUMO", UNSEEN: "estimate, cross-validated"}
_MOST_PERIODS, _WORST = 24, 15
_RESIDUALS = Scale(
    (-10, -5, 5, 10),
    "+g",
    ("#123c7c", "#4b9be0", "#7d9b84", "#f08a3c", "#b3182f"),
    (3, 2, 1, 2, 3),
)
_SCORES = {
    "Number": ",.0f",
    "GEH < 5": ".0%",
    "GEH < 10": ".0%",
    "R²": ".3f",
    "Slope": ".3f",
}


class SiteMean(NamedTuple):
    """A site's mean flows (veh/h), and the row of its worst interval."""

    name: str
    site: Site
    observed: float
    modelled: float
    geh: float
    worst: int


class Comparison:
    """The rows of one set of counts that have a value and a weight, as means over the days.

    Attributes:
        observed: (rows,), veh.
        modelled: The same for each of `DEMANDS`, and for whatever `add` was given.
        during: (rows,), whether trips depart in the row's interval. All true if that holds for no
            row.
    """

    def __init__(self, counts: Observations, estimate: DemandEstimate) -> None:
        mean = torch.from_numpy(counts.values).nanmean(0).numpy()
        rows = np.flatnonzero(~np.isnan(mean) & (_weights_of(counts) > 0))
        self._rows, self._days = rows, counts.values[:, rows]
        places = list(zip(counts.links, _sites_of(counts), strict=True))
        self.places = [places[row] for row in rows]
        self.start, self.end, self.observed = counts.start[rows], counts.end[rows], mean[rows]
        self.hourly = PER_HOUR / (self.end - self.start)
        self.modelled = {
            name: array(result.counts_at(counts)).clip(0)[rows]
            for name, result in zip(DEMANDS, (estimate.prior_result, estimate.result), strict=True)
        }
        self.geh = geh(self.observed * self.hourly, self.modelled["estimate"] * self.hourly)
        edges = np.array(estimate.result.scenario.demand_times)
        busy = np.flatnonzero(array(estimate.demand + estimate.prior).any(0))
        during = (self.start[:, None] < edges[busy + 1]) & (self.end[:, None] > edges[busy])
        self.during = during.any(1) | ~during.any()

    def add(self, name: str, counts: Any) -> None:
        """Add other modelled counts, one for each row of the observations. NaN is unknown."""
        self.modelled[name] = array(counts).clip(0)[self._rows]

    def error(self, demand: str) -> float:
        """The RMSE over the mean count, on all days."""
        misses = self.modelled[demand] - self._days
        known = ~np.isnan(misses)
        if not self._days[known].any():
            return math.nan
        return float(np.sqrt(np.mean(misses[known] ** 2)) / self._days[known].mean())

    def scored(self, demand: str, rows: Any = None) -> np.ndarray:
        """Which of `rows` have traffic. By default `rows` are those in which trips depart."""
        chosen = self.during if rows is None else rows
        return chosen & has_traffic(self.observed, self.modelled[demand])

    def scores(self, demand: str, rows: Any = None) -> Scores:
        keep = self.scored(demand, rows)
        return scores(*((x * self.hourly)[keep] for x in (self.observed, self.modelled[demand])))

    def site_means(self, demand: str) -> list[SiteMean]:
        """Each site's mean over the intervals with departures. GEH is NaN without traffic."""
        members, modelled, found = defaultdict(list), self.modelled[demand], []
        for row in np.flatnonzero(self.during).tolist():
            members[self.places[row]].append(row)
        for place, rows in members.items():
            totals = np.array([self.observed[rows].sum(), modelled[rows].sum()])
            a, b = totals * PER_HOUR / (self.end[rows] - self.start[rows]).sum()
            value = float(geh(a, b)) if has_traffic(*totals) else math.nan
            found.append(SiteMean(*place, a, b, value, rows[self.geh[rows].argmax()]))
        return found

    def site_scores(self, demand: str) -> Scores:
        flows = [(x.observed, x.modelled) for x in self.site_means(demand) if not math.isnan(x.geh)]
        return scores(*np.reshape(flows, (-1, 2)).T)


def table_rows(sets: Mapping[str, Comparison]) -> Iterator[Sequence[object]]:
    """The rows of count_fit.csv, under `HEADER` and, after a check in SUMO, `SUMO_HEADER`."""
    for use, data in sets.items():
        columns = [data.start, data.end, data.observed, *(data.modelled[x] for x in DEMANDS)]
        columns += [data.geh, data.scored("estimate")]
        if (sumo := data.modelled.get(SUMO)) is not None:
            columns += [sumo, geh(data.observed * data.hourly, sumo * data.hourly)]
        rows = zip(data.places, np.stack(columns).T.round(4).tolist(), strict=True)
        yield from ((name, use, *values) for (name, _), values in rows)


def add_counts(report: Report, network: Network, sets: Mapping[str, Comparison], days: int) -> None:
    """`sets` are the "calibration" counts, and the "validation" counts if there are any."""
    for name, site in {place for data in sets.values() for place in data.places}:
        links = (*site.entering, *site.leaving, *(link for turn in site.turns for link in turn))
        if streets := dict.fromkeys(filter(None, map(report.streets.get, links))):
            report.streets.setdefault(name, (" to " if site.turns else ", ").join(streets))
    modelled = list(sets["calibration"].modelled)
    report.section(
        "Fit to the counts",
        "Counts are scaled to hourly flows, and GEH = √(2 (modelled \u2212 observed)² / (modelled "
        "+ observed)). A GEH under 5 is the usual mark of a good match. R² is the squared "
        "correlation, and the slope is that of modelled on observed flows, through the origin. "
        "These figures cover the intervals in which trips depart, and leave out counts that are "
        "empty both on the street and in the model. The normalised RMSE of the summary is the RMSE "
        "over the mean count, and covers them all. count_fit.csv lists every count."
        + f" Each observed count is the mean of up to {days} days."
        * (days > 1),
    )
    columns = {
        (group, name): x
        for group in ("Each site in each interval", "Each site's mean flow")
        for name, x in _SCORES.items()
    }
    report.table(
        "Agreement",
        {"Counts": TEXT, "Demand": TEXT, **columns},
        (
            (use.capitalize(), _title(demand), *data.scores(demand), *data.site_scores(demand))
            for use, data in sets.items()
            for demand in data.modelled
        ),
        "Calibration counts are those that were fitted."
        + " Validation counts had no part in the fit." * ("validation" in sets)
        + " Cross-validation predicts each site by a fit that did not see it."
        * (UNSEEN in modelled),
    )
    _add_periods(report, sets)
    for demand in modelled:
        report.plot(
            f"Counts with the {_NAMES.get(demand, demand)}",
            functools.partial(_scatter, sets, demand),
            "The grey band is where GEH is under 5.",
        )
    report.section("Detectors", "Flows are each site's mean over the intervals with departures.")
    for demand in (x for x in modelled if x != UNSEEN):
        markers = [
            Marker(
                x.name,
                x.site,
                math.copysign(x.geh, x.modelled - x.observed),
                f"{use} count. Observed {x.observed:,.0f} veh/h, modelled "
                f"{shown(x.modelled, ',.0f')}, GEH {shown(x.geh, '.1f')}.",
                square=use != "calibration",
            )
            for use, data in sets.items()
            for x in data.site_means(demand)
        ]
        report.map(
            f"Residuals with the {_NAMES.get(demand, demand)}",
            network.draw_sites(markers, _RESIDUALS),
            "GEH, with a minus where the model has too few vehicles."
            + " Circles are calibration counts, and squares validation counts."
            * ("validation" in sets),
        )
    _add_worst(report, sets)


def _title(demand: str) -> str:
    name = _NAMES.get(demand, demand)
    return name[0].upper() + name[1:]


def _scatter(sets: Mapping[str, Comparison], demand: str, ax: Any) -> None:
    flows = (x * y.hourly for y in sets.values() for x in (y.observed, *y.modelled.values()))
    ax.set_xlim(0, 1.05 * np.nanmax(np.concatenate([*flows])) or 1)  # All plots share the range.
    for use, data in sets.items():
        if demand in data.modelled and (keep := data.scored(demand)).any():
            plot.observed_vs_fitted(
                data.observed[keep],
                data.modelled[demand][keep],
                interval=(data.end - data.start)[keep],
                label=f"{use.capitalize()} counts",
                ax=ax,
            )
    ax.set(xlabel="Observed (veh/h)", ylabel=f"{_title(demand)} (veh/h)")


def _add_periods(report: Report, sets: Mapping[str, Comparison]) -> None:
    spans = [np.stack([~data.during, data.start, data.end], 1) for data in sets.values()]
    distinct, which = np.unique(np.concatenate(spans), axis=0, return_inverse=True)
    parts = np.split(which.ravel(), np.cumsum([len(x) for x in spans])[:-1])
    together, rows = math.ceil(len(distinct) / _MOST_PERIODS), []
    for idle in (False, True):
        numbers = np.flatnonzero(distinct[:, 0] == idle)
        for group in (numbers[i : i + together] for i in range(0, len(numbers), together)):
            span = report.clock.span(distinct[group, 1].min(), distinct[group, 2].max())
            row: list[Any] = [span + " (no departures)" * idle]
            for data, part in zip(sets.values(), parts, strict=True):
                before, after = (data.scores(demand, np.isin(part, group)) for demand in DEMANDS)
                row += [after.size, before.under_5, after.under_5, after.r_squared, after.slope]
            if any(row[1::5]):
                rows.append(row)
    names = {
        "Number": ",.0f",
        "GEH < 5, prior": ".0%",
        "GEH < 5": ".0%",
        "R²": ".3f",
        "Slope": ".3f",
    }
    columns = {(f"{use.capitalize()} counts", name): x for use in sets for name, x in names.items()}
    report.table(
        "Agreement by period",
        {report.clock.label: TEXT, **columns},
        rows,
        "Columns are for the estimate unless they name the prior. A period without departures is "
        "in no other figure of this section, and one without traffic is not listed."
        + f" A row joins up to {together} intervals."
        * (together > 1),
    )


def _add_worst(report: Report, sets: Mapping[str, Comparison]) -> None:
    sites = [(x, use) for use, data in sets.items() for x in data.site_means("estimate")]
    worst = sorted((x for x in sites if not math.isnan(x[0].geh)), key=lambda x: -x[0].geh)
    mean = {"Observed": ",.0f", "Modelled": ",.0f", "Difference": "+,.0f", "Relative": "+,.0%"}
    checked = {use: data for use, data in sets.items() if SUMO in data.modelled}
    in_sumo = {
        (x.site, use): (x.modelled, x.geh)
        for use, data in checked.items()
        for x in data.site_means(SUMO)
    }
    report.table(
        "Sites with the worst fit",
        {"Link or site": LINK, "Counts": TEXT}
        | {("Mean flow (veh/h)", name): style for name, style in (mean | {"GEH": ".1f"}).items()}
        | {("Worst interval", "Time"): TEXT, ("Worst interval", "GEH"): ".1f"}
        | ({("In SUMO", "Flow"): ",.0f", ("In SUMO", "GEH"): ".1f"} if checked else {}),
        (
            (
                x.name,
                use.capitalize(),
                x.observed,
                x.modelled,
                x.modelled - x.observed,
                x.modelled / x.observed - 1 if x.observed else None,
                x.geh,
                report.clock.span(sets[use].start[x.worst], sets[use].end[x.worst]),
                sets[use].geh[x.worst],
                *in_sumo.get((x.site, use), ()),
            )
            for x, use in worst[:_WORST]
        ),
    )
