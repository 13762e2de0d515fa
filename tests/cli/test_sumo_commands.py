"""The commands on SUMO's scenarios, with SUMO itself as the judge."""

import csv
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import unsim_torch as ut
from problems import build
from report_support import Page
from sumo_support import ENTRY, SUMO_HOME, call, convert, elements, xml
from unsim_torch.cli import main
from unsim_torch.cli._trip_lengths import warn_of_detours
from unsim_torch.io.sumo._check import find_sumo, run_sumo

LOOP = '<inductionLoop id="d1" lane="in_0" pos="10" period="3600" file="loops.xml"/>'
COUNT = '<interval begin="0" end="3600"><edge id="in" entered="300"/></interval>'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A road that forks, with 100 trips an hour to one side. It is the current folder."""
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setenv("SUMO", f"{SUMO_HOME}/bin/sumo")
    monkeypatch.chdir(tmp_path)
    nodes = {"o": (0, 0), "a": (300, 0), "d": (600, 0), "e": (300, 300)}
    edges = (
        '<edge id="in" from="o" to="a" name="High &lt;b&gt; St"/><edge id="out" from="a" to="d"/>'
    )
    convert(tmp_path, nodes, edges + '<edge id="side" from="a" to="e"/>')
    trips("cars.xml", 100)
    xml(tmp_path, "counts.xml", "data", COUNT)
    xml(tmp_path, "loops.add.xml", "additional", LOOP)
    configure()
    return tmp_path


def trips(name, number, to="out", begin=0):
    flow = f'<flow id="f{number}" begin="{begin}" end="{begin + 3600}" number="{number}" from="in"'
    xml(Path(), name, "routes", f'{flow} to="{to}" {ENTRY}/>')


def configure(name="city.sumocfg", routes="cars.xml", additional="loops.add.xml", begin=0):
    values = {"net-file": "net.xml", "route-files": routes, "additional-files": additional}
    values |= {"begin": begin, "end": begin + 4000}
    xml(Path(), name, "configuration", "".join(f'<{k} value="{v}"/>' for k, v in values.items()))


def run(line, *more):
    return main([*line.split(), *more, *["--out", "r"] * ("--out" not in line)])


def table(name):
    with Path("r", name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def summary():
    return {row["measure"]: float(row["value"]) for row in table("summary.csv")}


def page():
    return Page(Path("r/report.html"))


def test_a_configuration_is_simulated_on_its_routes_and_its_files_are_listed():
    assert run("simulate city.sumocfg") == 0
    assert summary()["trips"] == pytest.approx(100, abs=0.01)
    report = page()
    assert dict(report.tables["Model and version"])["Route choice"].startswith("GivenRoutes")
    listed = {Path(row[0]).name for row in report.tables["Input files"]}
    assert listed == {"city.sumocfg", "net.xml", "cars.xml", "loops.add.xml"}
    assert report.maps["Volume (vehicles)"]["in"].startswith("in (High <b> St): from o to a.")
    assert "b" not in report.tags and "100 m" in report.text
    assert run("simulate city.sumocfg --duration 1800 --logit-scale 1") == 0
    assert summary()["trips"] == pytest.approx(50, abs=0.5)
    assert dict(page().tables["Model and version"])["Route choice"].startswith("LogitDUO")


@pytest.mark.parametrize(
    "words",
    [
        ("--demand", "cars.xml", "--demand", "vans,new.xml"),
        ("--demand", "cars.xml,vans,new.xml"),
        ("--demand", "vans,new.xml, cars.xml"),
    ],
)
def test_every_demand_file_is_used(words):
    trips("vans,new.xml", 20)
    assert run("simulate net.xml --duration 4000", *words) == 0
    assert summary()["trips"] == pytest.approx(120, abs=0.01)


@pytest.mark.parametrize(
    "scenario", ["city.sumocfg", "net.xml --demand cars.xml --additional plan.xml"]
)
def test_a_signal_runs_the_plan_of_an_additional_file(folder, scenario):
    nodes = {"o": (0, 0), "a": (300, 0, "traffic_light"), "d": (600, 0)}
    convert(folder, nodes, '<edge id="in" from="o" to="a"/><edge id="out" from="a" to="d"/>')
    phases = '<phase duration="9" state="G"/><phase duration="81" state="r"/>'
    xml(folder, "plan.xml", "additional", f'<tlLogic id="a" programID="peak">{phases}</tlLogic>')
    trips("cars.xml", 1300)
    configure(additional="plan.xml")
    assert run(f"simulate {scenario} --duration 3600") == 0
    through = {row["link_id"]: float(row["vehicles"]) for row in table("link_totals.csv")}["out"]
    assert 150 < through < 250  # A lane passes about 2,000 vehicles in an hour of green.


def test_a_logits_detours_are_warned_of(folder, capsys):
    call(folder, "netgenerate", "--grid", "--grid.number", 4, "--grid.length", 60, "-o", "net.xml")
    flow = '<flow id="f" begin="0" end="3600" number="100" from="A1B1" to="C1D1"/>'
    xml(folder, "cars.xml", "routes", flow)
    line = "simulate net.xml --demand cars.xml --duration 4000 --dt 2"
    assert run(line) == 0 and "Detours" not in capsys.readouterr().err
    roads = [row for row in table("link_totals.csv") if "|" not in row["link_id"]]
    assert sum(float(row["vehicles"]) for row in roads) == pytest.approx(300, abs=0.1)
    direct = summary()["total_distance"]
    assert run(f"{line} --routing logit") == 0
    figures = f"{summary()['total_distance']:,.1f} km, where their fastest free-flow paths have"
    assert f"{figures} {direct:,.1f} km" in capsys.readouterr().err


def test_detours_are_warned_of_when_they_add_time_but_little_distance():
    """One of ten trips of 50 s takes a loop of two 10 m links, each a step of 50 s."""
    loop = [("out", "o", "x", {"length": 10}), ("back", "x", "o", {"length": 10})]
    scenario = build(600, [("road", "o", "d"), *loop], [("o", "d", 0, 100, 0.1)], dt=50)
    with warnings.catch_warnings(action="ignore"):
        layer = ut.TrafficLayer(scenario)
    with pytest.warns(ut.TrafficWarning, match=" 0% to the distance and 20% to the free-flow time"):
        warn_of_detours(layer, np.array([10 * 1000, 10, 10]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate .", "holds a SUMO scenario. Give its file, city.sumocfg."),
        ("simulate net.xml", "Pass --duration"),
        ("simulate city.sumocfg --demand cars.xml,absent.xml", "absent.xml not found"),
        ("simulate city.sumocfg --demand ,", "--demand names no file"),
        (
            "estimate-od net.xml --demand cars.xml --duration 4000 --counts loops.xml",
            "Pass --additional loops.add.xml",
        ),
    ],
)
def test_mistakes_are_explained(folder, capsys, line, message):
    xml(folder, "loops.xml", "detector", '<interval begin="0" end="60" id="d1" nVehContrib="3"/>')
    assert run(line) == 2 and message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize("name", ["run.sumocfg", "demand.rou.xml"])
def test_no_file_of_a_configuration_is_written_over(folder, capsys, name):
    trips("demand.rou.xml", 100)
    configure("run.sumocfg")
    configure(routes="demand.rou.xml")
    if name != "run.sumocfg":
        os.remove("run.sumocfg")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    config = name if name == "run.sumocfg" else "city.sumocfg"
    assert run(f"estimate-od {config} --counts counts.xml --out .") == 2
    assert f"would replace the input {name}" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    "words",
    [
        "city.sumocfg --counts loops.xml",
        "net.xml --demand cars.xml --additional loops.add.xml --duration 4000 --counts flows.csv",
    ],
)
def test_an_estimate_from_loops_is_confirmed_by_sumo(folder, capsys, words):
    reading = '<interval begin="0" end="3600" id="d1" nVehContrib="300" flow="300"/>'
    before = xml(folder, "loops.xml", "detector", reading).read_bytes()
    Path("flows.csv").write_text("Detector;Time;qPKW;qLKW;vPKW;vLKW\nd1;0;280;20;50;50\n")
    assert run(f"estimate-od {words} --steps 5 --check-in-sumo") == 0
    assert Path("loops.xml").read_bytes() == before  # SUMO's loop would have written over it.
    (row,) = table("count_fit.csv")
    assert float(row["estimate"]) == pytest.approx(300, rel=0.05)
    call(folder, "sumo", "-c", "r/run.sumocfg", "--tripinfo-output", "trips.xml")
    total = len(elements(folder / "trips.xml", "tripinfo"))
    assert float(row["sumo"]) == total == pytest.approx(float(row["estimate"]), abs=1)
    report, printed = page(), capsys.readouterr()
    assert report.summary["Trips in SUMO"] == f"{total} loaded, {total} finished, 0 teleported"
    assert report.tables["Sites with the worst fit"][0][:2] == ["in", "High <b> St"]
    assert printed.out.startswith("The estimate was not cross-validated")
    assert "In SUMO it is met: 100% pass." in " ".join(printed.out.split())
    assert "does not confirm" not in printed.err


def test_sumo_is_counted_at_every_kind_of_site():
    trips("cars.xml", 100, begin=7200)
    trips("vans.xml", 20, "side", begin=7200)
    configure(routes="cars.xml,vans.xml", begin=7200)
    s = ut.read_sumo("city.sumocfg")
    sites = {
        (ut.Site(entering=["in"]), 0, 1800): 60,
        (ut.Site(entering=["in"]), 1800, 3600): 60,
        (ut.Site(entering=["out", "side"]), 0, 4000): 120,
        (ut.Site(leaving=["side"]), 0, 4000): 20,
        (ut.Site(turns=[("in", "side")]), 0, 1800): 10,
        (ut.Site(turns=[("in", "side"), ("in", "out")]), 0, 4000): 120,
        (ut.Site(origins=s.origins), 0, 900): 30,
        (ut.Site(destinations=["d"]), 0, 4000): 100,
    }
    places, start, end = zip(*sites, strict=True)
    counts = ut.Observations(["site"] * len(sites), start, end, np.ones(len(sites)), sites=places)
    found = run_sumo("city.sumocfg", s, [counts])
    assert found.counts[0].tolist() == list(sites.values())
    assert found[:3] == (120, 120, 0) and 0 < found.time_lost < 10 and 43 < found.trip_time < 55
    assert run_sumo("city.sumocfg", s, seed=2).trip_time != found.trip_time


def test_sumos_disagreement_is_warned_of(folder, capsys):
    closed = (
        '<variableSpeedSign id="v" lanes="in_0"><step time="0" speed="0.1"/></variableSpeedSign>'
    )
    xml(folder, "loops.add.xml", "additional", closed)
    assert run("estimate-od city.sumocfg --counts counts.xml --steps 5 --check-in-sumo") == 0
    assert "warning: SUMO does not confirm the fit" in capsys.readouterr().err


def test_a_failure_of_sumo_leaves_the_estimate(folder, capsys):
    xml(folder, "loops.add.xml", "additional", '<busStop id="b" lane="in_9"/>')
    assert run("estimate-od city.sumocfg --counts counts.xml --steps 5 --check-in-sumo") == 2
    assert "in_9" in capsys.readouterr().err and "sumo" not in table("count_fit.csv")[0]
    assert any("SUMO could not run" in text for text in page().text)


def test_sumo_is_looked_for_before_the_fit(monkeypatch, capsys, folder):
    monkeypatch.delenv("SUMO")
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("SUMO_HOME", SUMO_HOME)
    assert Path(find_sumo()).parent == Path(SUMO_HOME, "bin")
    monkeypatch.delenv("SUMO_HOME")
    monkeypatch.setattr(sys, "executable", str(folder / "python"))
    assert run("estimate-od city.sumocfg --counts counts.xml --check-in-sumo") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "pip install eclipse-sumo" in line
