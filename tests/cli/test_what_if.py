"""Skims, and `simulate --changes`."""

import csv

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build
from unsim_torch.cli import main
from unsim_torch.io.changes import changed_inputs, read_changes


def town():
    links = [("road", "o", "m"), ("<bridge>", "m", "d", {"length": 500})]
    links += [("bypass", "m", "d", {"length": 2500}), ("lane", "p", "q")]
    return build(1800, links, [("o", "d", 0, 1200, 0.3), ("p", "q", 0, 1200, 0.1)])


def simulate(folder, changes, *options):
    ut.save_scenario(folder / "town.json", town())
    (folder / "changes.csv").write_text(changes)
    words = folder / "town.json", "--changes", folder / "changes.csv", "--out", folder / "out"
    return main(["simulate", *map(str, words), "--quiet", "--routing", "duo", *options])


def table(folder, name, key):
    with (folder / "out" / name).open(newline="") as file:
        return {row[key]: row for row in csv.DictReader(file)}


def test_a_closure_is_compared_with_the_base_case(tmp_path):
    assert simulate(tmp_path, "link_id,closed\n<bridge>,yes\n", "--skim", "600") == 0
    total = table(tmp_path, "summary_changes.csv", "measure")["total_travel_time"]
    assert float(total["difference"]) == pytest.approx(360 * 100 / 3600, abs=1e-3)
    links = table(tmp_path, "link_changes.csv", "link_id")
    moved = [float(row["vehicles_difference"]) for row in links.values()]
    assert moved == pytest.approx([0, -360, 360, 0], abs=1e-2)
    zones = table(tmp_path, "zone_changes.csv", "o_zone_id")
    assert [float(x["trip_time_s_difference"]) for x in zones.values()] == pytest.approx([100, 0])
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Zones that lose" in page and "Change in volume" in page and "<bridge>" not in page
    assert "No zone gains 1 s" in page and "Zones that gain" not in page
    assert "from 9.2 to 19.2 veh h (+109.1%)." in page

    for name, time in (("skim_base", 75), ("skim", 175)):
        rows = (tmp_path / "out" / f"{name}.csv").read_text().split()
        assert rows[1:] == [f"o,d,600,{time}", "o,q,600,", "p,d,600,", "p,q,600,50"]
    with pytest.importorskip("openmatrix").open_file(str(tmp_path / "out" / "skim.omx")) as file:
        zone = file.mapping("zone")
        assert file["time_1"][zone[b"o"], zone[b"d"]] == pytest.approx(175)


@pytest.mark.slow
def test_a_speed_limit_for_a_while(tmp_path):
    assert simulate(tmp_path, "link_id,speed_kph,start,end\nlane,36,300,900\n") == 0
    total = table(tmp_path, "summary_changes.csv", "measure")["total_travel_time"]
    # Who would have left from 300 to 900 s is 50 s later, or leaves when the limit ends.
    assert float(total["difference"]) * 3600 == pytest.approx(0.1 * 50 * 575, rel=0.02)
    assert "speed from 72 to 36 km/h" in (tmp_path / "out" / "report.html").read_text()


def test_a_table_becomes_schedules(tmp_path):
    rows = "road,,0.5,,0:10,0:20\nroad,,,30,0:10,\nlane,5760,,,,0:10\nbypass,0,,,0:20,\n"
    path = tmp_path / "changes.csv"
    path.write_text(f"link_id,capacity_vph,capacity_factor,toll_s,start (s),end (s)\n{rows}")
    inputs = changed_inputs(town(), read_changes(path, town()))
    inf = np.inf
    assert inputs["capacity"] == pytest.approx([0.8, 0.8, 0.8, 1.6])
    assert inputs["jam_density"] == pytest.approx([0.2, 0.2, 0.2, 0.4])
    expected = [[inf, 0.4, inf], [inf] * 3, [inf, inf, 0], [inf, 0.8, 0.8]]
    np.testing.assert_allclose(inputs["inflow_capacity"], expected)
    assert inputs["outflow_capacity"][2].tolist() == [inf] * 3
    assert inputs["toll"][0].tolist() == [0, 30, 30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("link_id,closed\nbrige,1", "row 2: Unknown link 'brige'"),
        ("link_id,shut\nroad,1", "or remove the row. These are not read: 'shut'"),
        ("link_id,capacity\nroad,900", "Give the values as capacity_vph, for all lanes"),
        ("link_id,closed,Speed (mph)\nroad,1,30", "the column 'Speed (mph)' is not read"),
        ("link_id,closed,capacity_vph\nroad,1,900", "row 2: give only one"),
        ("link_id,closed,start\nroad,1,2000", "row 2: its time lies outside"),
        ("link_id,closed,start,end\nroad,1,20,10", "row 2: end must be after"),
        ("link_id,closed,start\nroad,1,\nroad,1,60", "row 3: the capacity of link 'road' is also"),
        (
            "link_id,Speed (km/h)\nroad,10",
            "row 2: link 'road' cannot carry its capacity at 14.4 km/h",
        ),
    ],
)
def test_bad_changes_are_refused_by_row(tmp_path, capsys, text, message):
    assert simulate(tmp_path, text) == 2
    assert message in capsys.readouterr().err


def test_a_skim_is_the_fastest_time_of_each_pair():
    s = ut.synthetic.city(5, load=1.3).scenario
    layer = ut.TrafficLayer(s, ut.SmoothDUO()).double()
    out = layer(demand=layer.default("demand").requires_grad_())
    skim = out.skim([600, 1200])
    assert skim.shape == (2, 25, 25)
    for row in (0, 12):
        ends = [(k, x) for k, x in enumerate(s.destinations) if x != s.origins[row]][::2]
        alone = out.od_travel_time(s.origins[row], [x for _, x in ends], 1200)
        torch.testing.assert_close(skim[1, row, [k for k, _ in ends]], alone)
    nested = out.od_travel_time([[x] for x in s.origins], s.destinations, 600)
    torch.testing.assert_close(nested, skim[0])
    assert (nested == 0).sum() == 25 and skim.requires_grad


def test_links_can_be_changed_and_removed():
    s = town()
    s.add_signal("x", [ut.Phase(30, [("road", "bypass")]), ut.Phase(30, [("road", "<bridge>")])])
    s.add_lane_group("road", ["<bridge>"]), s.add_lane_group("road", ["bypass"])
    s.change_link("bypass", length=2000, toll=5)
    other = s.copy()
    other.remove_link("<bridge>")
    assert other.links == ["road", "bypass", "lane"] and other.link_index("lane") == 2
    assert (other.link("bypass").length, len(s.links)) == (2000, 4)
    assert other.signals[0].turns == [("road", "bypass")] and len(other.lane_groups) == 1
    with pytest.raises(ValueError, match="Link 'road': capacity must be positive"):
        s.change_link("road", capacity=0)
    with pytest.raises(ValueError, match="Did you mean 'free_flow_speed'"):
        s.change_link("road", free_speed=3)
    s.add_demand("o", "d", 0, 60, 0.1, route=["road", "bypass"])
    with pytest.raises(ValueError, match=r"given routes of the OD pairs \('o', 'd'\)"):
        s.remove_link("bypass")
