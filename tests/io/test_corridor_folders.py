"""A corridor from its detectors alone, and the faults that are found in them."""

import csv
import warnings

import numpy as np
import pytest

import unsim_torch as ut
from report_support import Page
from unsim_torch.cli import main
from unsim_torch.io import read_corridor

pytestmark = pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")

TIMES, DAYS = 36, 2
ROAD = ["detector_id,kind,position_m,lanes", "c,freeway,1900,4", "a,freeway,100,3"]
ROAD += ["b,freeway,1000,3", "d,freeway,2800,4", "e,freeway,3700,4"]
RAMPS = [*ROAD, "in,on-ramp,1300,1", "out,off-ramp,3300,1"]


def readings(**flows):
    """Noisy flows (veh/h) and speeds (km/h) by detector, with one queue that all of them see."""
    rng = np.random.default_rng(0)
    flows = dict.fromkeys("abcde", 3600) | flows
    queue = 100 - 60 * (abs(np.arange(TIMES) - 20) < 6)
    return {
        name: np.stack([np.full(TIMES, flow), queue]) * rng.uniform(0.98, 1.02, (DAYS, 2, TIMES))
        for name, flow in flows.items()
    }


def with_ramps():
    return readings(**{"c": 4200, "d": 4200, "e": 3900, "in": 600, "out": 300})


def folder(path, sites=ROAD, values=None):
    (path / "detectors.csv").write_text("\n".join(sites), "utf-8")
    lines = ["time,detector_id,flow_vph,speed_kph"]
    for name, table in (readings() if values is None else values).items():
        for day, k in np.ndindex(DAYS, TIMES):
            time = np.datetime64(f"2024-03-0{day + 1}T07:00:00") + 300 * k
            lines.append(f"{time},{name},{table[day, 0, k]},{table[day, 1, k]}")
    (path / "measurements.csv").write_text("\n".join(lines))
    return path


def middle(scenario, link):
    return sum(scenario.node(end).x for end in scenario.link(link)[1:3]) / 2


def test_the_road_follows_the_positions_and_the_clock_the_readings(tmp_path):
    with warnings.catch_warnings(action="error"):
        road, data = read_corridor(folder(tmp_path))
    assert [middle(road, data.links[name]) for name in "abcde"] == [100, 1000, 1900, 2800, 3700]
    assert [road.link(data.links[name]).lanes for name in "abcde"] == [3, 3, 4, 4, 4]
    assert (data.start_time, road.duration, data.faults) == (7 * 3600, 3 * 3600, ())
    assert data.counts.select(detectors=["b"]).values == pytest.approx(readings()["b"][:, 0] / 12)
    road, data = read_corridor(tmp_path, start_time="08:00", days=["2024-03-02"])
    assert road.duration == 7200
    assert data.speeds.select(detectors=["b"]).values[0] == pytest.approx(
        readings()["b"][1, 1, 12:] / 3.6
    )
    assert read_corridor(tmp_path, duration=3600)[1].counts.end.max() == 3600


@pytest.mark.parametrize(
    ("columns", "cells", "metres"),
    [
        ("position_km", lambda k: k, 1000),
        ("abs_pm,direction", lambda k: f"{20 - k},S", 1609.344),
        ("abs_pm,direction", lambda k: f"{20 + k},N", 1609.344),
        ("latitude,longitude", lambda k: f"60,{k / 100}", 555.97),
    ],
)
def test_other_kinds_of_position(tmp_path, columns, cells, metres):
    sites = [f"detector_id,{columns}", *(f"{x},{cells(k)}" for k, x in enumerate("abcde"))]
    road, data = read_corridor(folder(tmp_path, sites))
    places = [middle(road, data.links[name]) for name in "abcde"]
    assert np.diff(places) == pytest.approx(metres, rel=1e-4)


def test_kinds_may_be_spelled_in_other_ways(tmp_path):
    spelled = {"a,freeway": "a,", "b,freeway": "b,Main line", "e,freeway": "e,\uff2d\uff2c"}
    text = "\n".join(RAMPS).replace("on-ramp", "OR").replace("off-ramp", "FR")
    for usual, other in spelled.items():
        text = text.replace(usual, other)
    _, data = read_corridor(folder(tmp_path, [text], with_ramps()))
    assert data.kinds == dict.fromkeys("abcde", "freeway") | {"in": "on-ramp", "out": "off-ramp"}


def test_ramps_join_in_their_own_gaps(tmp_path):
    sites = [*RAMPS, "far,on-ramp,9000,1", "pool,HV,1000,1"]
    road, data = read_corridor(folder(tmp_path, sites, with_ramps()))
    assert dict(data.faults).keys() == {"far", "pool"}
    corridor = ut.fit.Corridor(road, data)
    assert corridor.ramps == ["in", "out"]
    implied = corridor.balance().mean((0, 2)) * 3600
    assert implied.tolist() == pytest.approx([3600, 3600, 4200, 4200, 3900], rel=0.005)


def test_without_any_ramps_each_gap_gets_the_flow_that_balances_it(tmp_path):
    values = readings(b=4400, c=3000, d=4400)
    for table in values.values():
        table[:, 1] = np.maximum(table[:, 1], 2.5 * table[:, 1] * (table[:, 1] < 50))
    road, data = read_corridor(folder(tmp_path, ROAD, values))
    assert data.faults == ()
    implied = ut.fit.Corridor(road, data).balance().mean((0, 2)) * 3600
    assert implied.tolist() == pytest.approx([3600, 4400, 3000, 4400, 3600], rel=0.005)


def spoil(name, column, change):
    values = with_ramps()
    values[name][:, column] = change(values[name][:, column])
    return values


@pytest.mark.parametrize(
    ("name", "column", "change", "fault"),
    [
        ("b", slice(None), lambda x: np.nan, "is dead: it has no readings"),
        ("out", 0, lambda x: 0, "is dead: it counts nothing"),
        ("a", 0, lambda x: 3600, "is stuck at one count"),
        ("c", 1, lambda x: 104, "is stuck at one speed"),
        ("e", 0, lambda x: 12 * x, "counts more than its lanes can carry"),
        ("d", 1, lambda x: 10 * x, "reads impossible speeds"),
        ("c", 1, lambda x: np.roll(x, 18, -1), "has speeds that follow neither of 'b' and 'd'"),
        ("c", 0, lambda x: 0.7 * x, "counts clearly fewer"),
        ("b", 0, lambda x: 1.4 * x, "counts clearly more"),
    ],
)
def test_a_faulty_detector_is_named_and_no_other(tmp_path, name, column, change, fault):
    folder(tmp_path, RAMPS, spoil(name, column, change))
    with pytest.warns(ut.TrafficWarning, match=f"'{name}' {fault}"):
        _, data = read_corridor(tmp_path)
    assert [found for found, _ in data.faults] == [name]
    assert name not in [*data.links, *data.counts.detectors, *data.speeds.detectors]
    if "no readings" not in fault:
        assert read_corridor(tmp_path, trust=[name])[1].faults == ()


def test_a_detector_that_sticks_for_a_while_keeps_its_other_readings(tmp_path):
    values = readings()
    values["b"][1, 0, 5:20] = 3000
    _, data = read_corridor(folder(tmp_path, ROAD, values))
    assert data.faults == (("b", "is stuck at one count in 15 of its 72 intervals, now gaps"),)
    gaps = np.isnan(data.counts.select(detectors=["b"]).values)
    assert np.argwhere(gaps).tolist() == [[1, k] for k in range(5, 20)]


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (["detector_id,kind", *(f"{x},freeway" for x in "abcde")], "no column position_m"),
        ([*ROAD, "f,freeway,1000,3"], "row 7: detector 'f' is at the position of 'b'"),
        ([*ROAD, "f,freeway,,3"], "row 7: position_m is empty"),
        ([*ROAD, "f,freeway,5000,0"], "row 7: lanes is 0"),
        ([*ROAD, "a,freeway,5000,3"], "row 7: detector 'a' is listed twice"),
        ([x.replace("freeway", "loop") for x in ROAD], "two or more detectors of the kind freeway"),
        (["detector_id,position_m", *(f"{x},{k}" for k, x in enumerate("abcde"))], "another unit"),
        (["detector_id,abs_pm,direction", "a,1,N", "b,2,S"], "directions 'n', 's'. Keep the rows"),
        (ROAD[:-1], "Unknown detector 'e'"),
    ],
)
def test_bad_lists_of_detectors_are_refused(tmp_path, sites, message):
    with pytest.raises(ValueError, match=message):
        read_corridor(folder(tmp_path, sites))


@pytest.mark.slow
def test_the_command_needs_only_the_folder_and_admits_a_defeat(tmp_path):
    # The second day repeats the first, so that no model can beat the past.
    values = {name: table[[0, 0]] for name, table in readings().items() if name != "c"}
    sites = [*ROAD, "<b>x</b>,freeway,3200,4"]
    command = ["calibrate-fd", str(folder(tmp_path, sites, values)), "--out", str(tmp_path / "out")]
    assert main([*command, "--methods", "triangle", "--steps", "1", "--exclude", "c"]) == 0
    report = tmp_path / "out" / "report.html"
    assert "It does not beat the historical mean, which errs 0.0" in report.read_text("utf-8")
    assert [row[0] for row in Page(report).tables["Left out"]] == ["c", "<b>x</b>"]
    errors = csv.DictReader((tmp_path / "out" / "errors.csv").read_text().splitlines())
    assert {row["detector_id"] for row in errors} == {"b", "d"}
    assert main([*command, "--length-unit", "km"]) == 2


def test_the_faults_of_i210_are_those_that_its_list_marks(data):
    _, found = read_corridor(data / "i210-long")
    rows = csv.DictReader((data / "i210-long" / "detectors.csv").read_text().splitlines())
    faulty = {row["detector_id"] for row in rows if row["status"] not in ("ok", "partly imputed")}
    assert {name for name, _ in found.faults if name not in found.links} == faulty
