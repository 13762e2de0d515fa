"""The numbers in the reports, against values worked out by hand."""

import csv
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import problems
import unsim_torch as ut
from report_support import Page
from unsim_torch.cli import _common, _link_states, _parser, estimate_od, main
from unsim_torch.cli._report import Report
from unsim_torch.cli._report.maps import RISING, Network, Scale
from unsim_torch.cli._report.text import Clock, shown
from unsim_torch.fit import DemandEstimate, History
from unsim_torch.io import write_gmns

DASH = "\u2013"


@pytest.fixture(autouse=True)
def no_plots(request, monkeypatch):
    if "plots" not in request.node.name:
        monkeypatch.setitem(sys.modules, "matplotlib", None)


def report_of(out, counts, validation=None, scale=1.0, **found):
    """The fork's own demand as the estimate, and half of it as the prior.

    1,440 veh/h enter the trunk for 1,000 s. They enter a from 50 s, and b from 550 s, for 500 s.
    """
    layer = ut.TrafficLayer(problems.fork())
    demand = scale * layer.default("demand")
    runs = layer(demand=demand), layer(demand=demand / 2)
    history = History([0, 1, 2], [3, 1, 2], [0, 1, 2])
    estimate = DemandEstimate(
        demand, demand / 2, *runs, 0.1, 0.5, 0.2, 0.6, history, layer, **found
    )
    args = _parser().parse_args(["demo", "--quiet", "--out", str(out)])
    args.warnings = []
    job = _common.Job(args, "", estimate_od.OUTPUTS)
    estimate_od.write_results(job, layer.scenario, estimate, counts, validation)
    job.finish()
    return Page(out / "report.html")


def observed(*rows, **options):
    return ut.Observations(*zip(*rows, strict=True), **options)


COUNTS = observed(
    # link, start, end, count     observed and modelled veh/h, GEH
    ("trunk", 0, 500, 200),  #    1440 1440  0
    ("trunk", 500, 1000, 250),  # 1800 1440  8.944
    ("a", 0, 500, 200),  #        1440 1296  3.893
    ("a", 500, 1000, 50),  #       360  144 13.607
    ("b", 0, 500, 0),  #          empty
    ("b", 500, 1000, np.nan),
    ("b", 1000, 1500, 20),  #      144  144, after the demand
    ("b", 1500, 2000, 0),  #      empty, after the demand
)


def test_agreement_covers_the_counts_with_traffic_during_the_demand(tmp_path):
    page = report_of(tmp_path, COUNTS)
    # In units of 72 veh/h, x = 20, 25, 20, 5 and y = 20, 20, 18, 2. The slope is 1270 / 1450,
    # and R² is 220² / (225 * 228). The sites' means are 1620 and 1440, and 900 and 720.
    prior, estimate = page.tables["Agreement"]
    assert estimate[2:] == [
        "4",
        "50%",
        "75%",
        "0.943",
        "0.876",
        "2",
        "50%",
        "100%",
        "1.000",
        "0.868",
    ]
    assert prior[:7] == ["Calibration", "Prior", "4", "0%", "0%", "0.943", "0.438"]
    assert page.summary["GEH under 5, calibration counts"] == "0% before, 50% after"
    assert page.summary["Slope, calibration counts"] == "0.438 before, 0.876 after"
    assert page.summary["Steps"] == "2, of which step 1 is kept"
    assert page.tables["Agreement by period"] == [
        [f"0:00{DASH}0:08:20", "2", "0%", "100%", DASH, "0.950"],
        [f"0:08:20{DASH}0:16:40", "2", "0%", "0%", "1.000", "0.785"],
        [f"0:16:40{DASH}0:25 (no departures)", "1", "0%", "100%", DASH, "1.000"],
    ]
    late = f"0:08:20{DASH}0:16:40"
    assert page.tables["Sites with the worst fit"] == [
        ["a", "Calibration", "900", "720", "-180", "-20%", "6.3", late, "13.6"],
        ["trunk", "Calibration", "1,620", "1,440", "-180", "-11%", "4.6", late, "8.9"],
    ]
    hover, colour = (x["Residuals with the estimate"] for x in (page.maps, page.colours))
    assert hover["a"] == "a: calibration count. Observed 900 veh/h, modelled 720, GEH 6.3."
    assert len({colour["a"], colour["b"], colour["trunk"]}) == 3
    with (tmp_path / "count_fit.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["geh"]) for row in rows] == pytest.approx(
        [0, 8.944, 3.893, 13.607, 0, 0, 0], abs=1e-3
    )
    assert "".join(row["scored"] for row in rows) == "1111000"


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (0.2, "better than the prior, and better than a constant"),
        (0.39, "no better than the prior, and better than a constant"),
        (0.7, "worse than the prior, and worse than a constant"),
    ],
)
def test_the_verdict_says_what_the_estimate_beats(tmp_path, error, words):
    errors = {"error": error, "prior_error": 0.4, "constant_error": 0.6}
    test = SimpleNamespace(counts=np.nan_to_num(COUNTS.values[0]), folds=3, **errors)
    page = report_of(tmp_path, COUNTS, cross_validation=test)
    unseen, standard = [text for text in page.text if text.strip()][1:3]
    assert unseen.startswith(
        f"At sites that the fit did not see, the estimate is {words}. Its cross-validated error is "
        f"{error:.2f}, the prior's 0.40, and that of the other sites' mean 0.60."
    )
    assert standard.endswith("85% of the counts, is not met: 50% of the fitted counts pass.")
    assert page.tables["Agreement"][2][1:4] == ["Estimate, cross-validated", "4", "100%"]


@pytest.mark.parametrize(("places", "bar"), [((0, 1, 4), "500 m"), ((0, 1, 2), None)])
def test_a_map_has_a_scale_only_if_its_links_agree_on_one(places, bar):
    s = ut.Scenario(100)
    for name, x in zip("abc", places, strict=True):
        s.add_node(name, x)
    s.add_link("ab", "a", "b", 1000), s.add_link("bc", "b", "c", 3000)
    drawing = Network(s, Report("")).draw(np.ones(2), Scale((1, 2, 3, 4)), ["", ""], "")
    # The road's 4,000 m take 556 units of the drawing.
    found = re.findall(r'v4h([\d.]+)v-4"/><text[^>]*>([^<]*)', drawing)
    assert found == ([("69.50", bar)] if bar else [])


def test_days_are_averaged_and_sites_of_any_kind_are_mapped(tmp_path):
    sites = [ut.Site(origins=["o"]), ut.Site(entering=["a", "b"]), ut.Site(leaving=["trunk"])]
    values = [[380, 300, 9], [420, np.nan, 9]]
    rows = ["zone", "line", "ignored"], [0] * 3, [2000] * 3, values
    page = report_of(tmp_path, COUNTS, ut.Observations(*rows, weights=[1, 1, 0], sites=sites))
    hover = page.maps["Residuals with the estimate"]
    assert hover["zone"] == "zone: validation count. Observed 720 veh/h, modelled 720, GEH 0.0."
    assert hover["line"] == "line: validation count. Observed 540 veh/h, modelled 720, GEH 7.2."
    assert "ignored" not in hover
    assert page.summary["GEH under 5, validation counts"] == "0% before, 50% after"


def test_the_matrix_and_trip_lengths_are_compared(tmp_path):
    page = report_of(tmp_path, COUNTS)
    assert page.tables["Trips in each period"][-1] == ["All", "200", "400", "+200", "+100%"]
    assert [row[:4] for row in page.tables["OD pairs whose trips changed most"]] == [
        ["o", "A", "100", "200"],
        ["o", "B", "100", "200"],
    ]
    assert page.summary["Mean trip length (km)"] == "2.00 before, 2.00 after"
    assert page.tables["Share of trips by length"][-1] == ["2 to 2.2", "100.0%", "100.0%"]


def test_many_intervals_are_joined(tmp_path):
    page = report_of(tmp_path, observed(*(("trunk", t, t + 10, 4) for t in range(0, 1000, 10))))
    rows = page.tables["Agreement by period"]
    assert len(rows) == 20 and rows[1][:4] == [f"0:00:50{DASH}0:01:40", "5", "0%", "100%"]


@pytest.mark.filterwarnings("error")
def test_plots_and_tables_bear_an_estimate_without_traffic(tmp_path):
    pytest.importorskip("matplotlib")
    page = report_of(tmp_path, observed(("a", 0, 500, 0)), scale=0)
    assert page.summary["GEH under 5, calibration counts"] == f"{DASH} before, {DASH} after"
    assert not re.search(r"\bnan\b", " ".join(page.text))


@pytest.fixture
def simulated(tmp_path):
    """0.4 veh/s for 1,000 s meet a neck of 0.25 veh/s. The time step is left open."""
    links = [("wide", "o", "m", {"length": 3000}), ("neck", "m", "d", {"capacity": 0.25})]
    write_gmns(tmp_path / "my net", problems.build(3000, links, [("o", "d", 0, 1000, 0.4)]))
    words = ["simulate", str(tmp_path / "my net"), "--duration", "3000", "--start-time", "07:00"]
    words += ["--out", str(tmp_path / "out")]
    assert main(words) == 0
    return words, tmp_path / "out" / "report.html"


def test_a_simulation_maps_speed_and_load(simulated):
    page = Page(simulated[1])
    load = page.maps["Volume over capacity"]
    assert load["neck"].startswith("neck: from m to d. V/C 1.00: 900 of 900 veh/h, 07:")
    assert page.colours["Volume over capacity"]["neck"] == RISING[-1]
    # The queue grows to 150 vehicles and lasts 1,600 s, so the mean delay is 300 s, after 150 s.
    speed = page.maps["Mean speed (km/h)"]
    assert speed["wide"] == "wide: from o to m. 24.0 km/h, of 72.0 in free flow."
    (row,) = page.tables["Links with the most delay"]
    assert row[:4] == ["wide", "o", "m", "400"] and float(row[-1]) == pytest.approx(33.3, abs=0.1)


def test_the_links_measured_in_one_pass_are_the_results_measures(monkeypatch):
    monkeypatch.setattr(_link_states, "_BLOCK", 1)
    s = problems.merge()
    s.add_node("far")
    s.add_link("unused", "far", s.nodes[0], 300)
    result, edges = ut.TrafficLayer(s)(), [0, 333, 600, s.duration]
    names = "flow", "density", "speed", "travel_time"
    expected = [getattr(result, f"link_{name}")(edges) for name in names]
    expected += [result.link_speed()[:, 0], result.link_delay(), result.link_distance()]
    expected += result.macroscopic_diagram(s.duration / 40)[:2]
    assert result.link_delay().max() > 1000
    for found, values in zip(_link_states.link_states(result, edges), expected, strict=True):
        assert found == pytest.approx(values.numpy(), rel=1e-5, abs=1e-7)


def test_a_report_records_its_run(simulated, tmp_path):
    words, path = simulated
    page = Page(path)
    assert "Simulation of my net" in page.text
    assert shlex.join(["unsim-torch", *words]) in "".join(page.text)
    settings = dict(page.tables["Model and version"])
    assert settings["Time step"] == "30 s, in 100 steps, picked from the links"
    assert page.text[page.text.index("Warnings") + 1] == "None."
    assert settings["Simulated time"] == f"3000 s, 07:00{DASH}07:50"
    assert settings["Route choice"] == repr(ut.LogitDUO())
    assert settings["Version"].startswith("unsim-torch 0.")
    options = dict(page.tables["Options, as given or by default"])
    assert (options["--duration"], options["--interval"]) == ("3000", "300")
    links = tmp_path / "my net" / "link.csv"
    digest = hashlib.sha256(links.read_bytes()).hexdigest()
    assert [str(links), f"{links.stat().st_size:,}", digest] in page.tables["Input files"]


@pytest.mark.slow
def test_a_browser_finds_a_link_by_its_id(simulated, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs chromium")

    def shown_by_browser(path):
        flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
        flags += "disable-component-update disable-sync virtual-time-budget=2000 dump-dom"
        flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [browser, *(f"--{flag}" for flag in flags.split()), path.as_uri()]
        command.insert(1, f"--user-data-dir={tmp_path / 'profile'}")
        return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout

    path = simulated[1]
    assert shown_by_browser(path).count(">neck</text>") == 5  # so the page's policy lets it run
    typing = "const box = document.querySelector('[type=search]'); box.value = 'NEC'; box.oninput()"
    unguarded = re.sub("<meta http-equiv.*", "", path.read_text("utf-8"))
    (tmp_path / "typed.html").write_text(f"{unguarded}<script>{typing}</script>", "utf-8")
    assert shown_by_browser(tmp_path / "typed.html").count('polite">neck: from m to d.') == 5


def test_calibration_offers_no_options_for_trips_but_still_takes_them(tmp_path, capsys):
    assert main(["calibrate-fd", "--help"]) == 0
    assert not re.search("--(demand|profile|zone)", capsys.readouterr().out)
    write_gmns(tmp_path / "net", problems.fork())
    words = ["calibrate-fd", str(tmp_path / "net"), "--duration", "900", "--demand-scale", "2"]
    main([*words, "--out", str(tmp_path / "out")])
    assert "warning: --demand-scale has no effect" in capsys.readouterr().err


def test_a_speed_at_the_limit_is_not_in_the_class_below():
    speeds = np.array([59.9, 59.99999, 60, np.nan])
    assert Scale([50, 60]).classes(speeds).tolist() == [1, 2, 2, -1]


def test_numbers_and_times_read_plainly():
    found = [shown(x, "+,.1f") for x in (1.03e-8, -1e-8, -1234.56, np.nan)]
    assert found == ["+0.0", "+0.0", "-1,234.6", DASH]
    assert Clock(23.5 * 3600).span(0, 3630) == f"23:30{DASH}00:30:30"
    assert Clock().time(90000) == "25:00"
    assert Scale.rising(np.array([1e-8, 0, 0]), 0.1).edges == [0.1, 0.2, 0.5, 1]
    assert Scale.even(np.arange(250.0, 800)).edges == [400, 500, 600, 700]
    assert Scale.rising(np.arange(300.0), 0.1).edges == pytest.approx([20, 50, 100, 200])
