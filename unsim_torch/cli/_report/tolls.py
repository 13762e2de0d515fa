"""The report of a toll optimization: whether tolls pay, and where and when they apply."""

from typing import Any

import numpy as np

from unsim_torch import plot
from unsim_torch.cli._report.maps import Network, Scale
from unsim_torch.cli._report.page import Report
from unsim_torch.cli._report.text import LINK, TEXT, change, shown
from unsim_torch.fit.tolls import TollFit, delay_ratio
from unsim_torch.plot._axes import PER_HOUR, PER_KM, WARM, array, colours, literal, shortened
from unsim_torch.result import Result

_HIGHEST = 20
_LEAST_TOLL = 0.05  # s, which rounds to 0.1
_SMALL_GAIN = 0.01
_DELAY = Scale((0.1, 0.2, 0.5, 1))


def add_nothing_to_price(report: Report, result: Result) -> None:
    """For a network without congestion, on which no search was made."""
    hours, delay = (float(x) / PER_HOUR for x in (result.total_travel_time(), result.total_delay()))
    report.note(
        "There is nothing to price: the network is not congested, so no tolls are recommended, and "
        "those in tolls.csv are all 0. If you expected queues, check the demand and the capacities."
    )
    report.summary(
        {
            "Recommendation": "No tolls: nothing to price",
            "Total travel time (veh h)": shown(hours, ",.1f"),
            "Total delay (veh h)": shown(delay, ",.1f"),
            "Unfinished trips": shown(float(result.unfinished()), ",.0f"),
        }
    )
    report.section("Delay")
    _add_delay(report, Network(result.scenario, report), "without tolls", result)


def add_tolls(report: Report, fit: TollFit) -> None:
    scenario, history, toll = fit.after.scenario, fit.history, array(fit.toll)
    runs, mean, top = {"before": fit.before, "after": fit.after}, toll.mean(1), toll.max(1)
    hours = [float(run.total_travel_time()) / PER_HOUR for run in runs.values()]
    unfinished = [float(run.unfinished()) for run in runs.values()]
    saving = shown(fit.saving, ".1%")
    verdict = f"The tolls save {saving} of the total travel time in the model."
    if fit.saving < _SMALL_GAIN:
        verdict = f"No tolls are recommended: the best that were found save only {saving}."
        report.summary({"Recommendation": "No tolls: they save too little"})
    report.verdict.append(verdict)
    report.note(
        "A toll is in seconds of travel time. It changes routes, but not the number of trips or "
        'when they depart, and is not part of the total time. "Before" has the network\'s own '
        "tolls."
    )
    report.summary(
        {
            "Time saved": saving,
            "Total travel time (veh h)": change(hours[0], hours[1], ",.1f"),
            "Links that may be tolled": f"{len(fit.links):,} of {len(scenario.links):,}",
            "Links with a mean toll of 1 s or more": f"{(mean >= 1).sum():,}",
            "Highest toll (s)": shown(top.max(), ",.1f"),
            "Toll periods": f"{toll.shape[1]:,} of {scenario.duration / toll.shape[1]:,.6g} s",
            "Steps": f"{history.step[-1]}, of which step {history.step[history.best]} is kept",
            "Unfinished trips": change(unfinished[0], unfinished[1], ",.0f"),
        }
    )
    network = Network(scenario, report)
    report.section("Tolls", "A mean toll is the mean over the whole run, with or without traffic.")
    texts = [f"Mean toll {a:z.1f} s, highest {b:z.1f} s." for a, b in zip(mean, top, strict=True)]
    report.map("Mean toll (s)", network.draw(mean, Scale.rising(mean, 0.1), texts, ""))
    highest = np.argsort(-mean, kind="stable")[:_HIGHEST]
    if len(highest := highest[top[highest] >= _LEAST_TOLL]):
        names = [scenario.links[i] for i in highest]
        report.plot(
            "The highest tolls through time",
            lambda ax: _schedule(report, names, toll[highest], scenario.duration, ax),
        )
        volumes = [array(run.cum_in[:, -1]) for run in runs.values()]
        values = np.stack([mean, top, *volumes, *(array(delay_ratio(x)) for x in runs.values())], 1)
        pairs = {"Vehicles": ",.0f", "Delay / free-flow time": ".2f"}
        report.table(
            "Highest tolls",
            {"Link": LINK, ("Toll (s)", "Mean"): ",.1f", ("Toll (s)", "Highest"): ",.1f"}
            | {(group, name.capitalize()): x for group, x in pairs.items() for name in runs},
            ((name, *row) for name, row in zip(names, values[highest], strict=True)),
            "A toll on a link without delay steers drivers away from a queue elsewhere, or from a "
            "detour. For a leaner scheme, raise --penalty or toll fewer --links.",
        )
    _add_effects(report, network, runs)
    loss = np.array(history.loss) / PER_HOUR
    report.plot(
        "Convergence",
        lambda ax: plot.convergence(
            loss, x=history.step, ylabel="Objective (veh h)", kept=True, ax=ax
        ),
        "The objective is the total travel time plus the penalty on the squared tolls.",
    )


def _add_effects(report: Report, network: Network, runs: dict[str, Result]) -> None:
    report.section("Effects")
    rows = []
    for name, measure, unit in (
        ("Total travel time (veh h)", Result.total_travel_time, PER_HOUR),
        ("of which delay", Result.total_delay, PER_HOUR),
        ("of which free-flow time", lambda x: x.total_travel_time() - x.total_delay(), PER_HOUR),
        ("Total distance (veh km)", Result.total_distance, PER_KM),
        ("Unfinished trips", Result.unfinished, 1),
    ):
        before, after = (float(measure(run)) / unit for run in runs.values())
        rows.append((name, before, after, after / before - 1 if before >= 0.5 else None))
    columns = {"Measure": TEXT, "Before": ",.1f", "After": ",.1f", "Change": "+.1%"}
    report.table("Totals", columns, rows, "Unfinished trips count only up to the end of the run.")
    for name, result in runs.items():
        _add_delay(report, network, name, result)

    def macroscopic(ax: Any) -> None:
        for name, result in runs.items():
            interval = max(result.scenario.duration / 40, result.dt)
            plot.macroscopic_diagram(result, interval, label=name.capitalize(), ax=ax)

    report.plot("Macroscopic diagram", macroscopic, "All links together. Arrows follow time.")


def _add_delay(report: Report, network: Network, name: str, result: Result) -> None:
    ratio, hours = array(delay_ratio(result)), array(result.link_delay()) / PER_HOUR
    texts = [
        f"Delay of {a:z,.1f} veh h, {b:z.2f} times the free-flow time."
        for a, b in zip(hours, ratio, strict=True)
    ]
    report.map(f"Delay over free-flow time, {name}", network.draw(ratio, _DELAY, texts, ""))


def _schedule(report: Report, names: list[str], toll: np.ndarray, end: float, ax: Any) -> None:
    image = ax.imshow(
        toll,
        cmap=colours("#eef0f4", *WARM),
        vmin=0,
        extent=(0, end, len(names) - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
    )
    ax.set_yticks(range(len(names)), [literal(shortened(name)) for name in names], size=8)
    ax.set_ylabel("Link")
    report.clock.mark(ax, 0, end)
    ax.figure.colorbar(image, ax=ax, label="Toll (s)", aspect=28).ax.set_frame_on(False)
