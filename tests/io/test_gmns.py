import csv

import numpy as np
import pytest
import torch

from gmns_support import read
from io_support import DEMAND, LINKS, NODES, assert_same, gmns, strict, volumes
from unsim_torch import TrafficWarning
from unsim_torch.io import read_gmns, write_demand

pytestmark = strict

ZONED = "node_id,zone_id\na,10\nb,10\nc,30\n"
STATIC = "orig_taz,dest_taz,total\n10,30,90\n"


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_values_arrive_in_si_units(tmp_path):
    s = read(gmns(tmp_path), dt=5)
    assert (s.nodes, s.links, s.dt) == (["c", "a", "b"], ["ab", "bc"], 5)
    assert s.link("ab")[3:9] == pytest.approx((1500, 20, 1.0, 1 / 20 + 1 / 5, 1, 2))
    assert s.node("b")[1:3] == (1, 0.5)
    assert s.od_pairs == [("a", "c")]
    assert s.demand_times == [0, 600, 1200]
    np.testing.assert_allclose(s.demand_matrix(), [[0.1, 0.051]])


def test_overrides(tmp_path):
    options = {"length_unit": "mi", "speed_unit": "mph", "capacity_per": "link", "wave_speed": 4}
    s = read(gmns(tmp_path, config=None), demand_scale=0.5, **options)
    assert s.link("ab")[3:7] == pytest.approx((2414.016, 32.18688, 0.5, 0.5 / 32.18688 + 0.125))
    assert volumes(s) == pytest.approx({("a", "c"): 45.3})
    assert read(gmns(tmp_path), capacity=720, demand=False).link("ab").capacity == 0.4


def european(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: f"```csv\n{text}```\n".replace("1.5", "\uff11\uff0e\uff15").encode(),
        lambda text: european(text).encode(),
        lambda text: f"sep=;\n{european(text)}".encode(),
        lambda text: text.replace("_id", " ID").replace("length", "LENGTH").encode(),
        lambda text: f'Exported, "today\n\n{text},,\n\n'.replace("\n", "\r\n").encode(),
        lambda text: text.replace(",", " , ").replace("\n", ",\r").encode(),
        lambda text: text.replace("1.5", '"1,5"').replace("0.25", '"0,25"').encode(),
        lambda text: text.replace("1800", '"1,800"').replace(",10\n", ",10.0\n").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    clean = read(gmns(tmp_path))
    for path in list(tmp_path.iterdir()):
        text = path.read_text()
        path.unlink()
        path.with_name(path.name.title()).write_bytes(save(text))
    assert_same(read(tmp_path), clean)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"link": LINKS.replace("b,c,", "b,x,")}, r"link.csv, row 3: Unknown node 'x'"),
        ({"link": LINKS.replace("bc,", "ab,")}, r"link.csv, row 3: Duplicate link"),
        ({"link": LINKS.replace("36", "fast")}, r"row 3: free_speed 'fast' is not a number"),
        ({"link": LINKS.replace("0.25", "0,25")}, r"row 3: 9 cells under a header of 8"),
        ({"link": LINKS.replace("0.25", "-1")}, r"row 3: length must not be negative"),
        ({"link": LINKS.replace("0.25", "")}, r"row 3: length is empty"),
        ({"link": LINKS.replace("true", "maybe")}, r"row 2: directed must be true or false"),
        ({"link": LINKS.replace("lanes", "length")}, r"two columns named 'length'"),
        ({"link": LINKS.replace("1.5", "1500").replace("0.25", "250")}, r"length_unit='m'"),
        ({"link": LINKS.replace("1800", "0.5").replace("900", "0.25")}, r"capacity=1800"),
        ({"link": LINKS.replace("from_node_id", "tail")}, r"no column 'from_node_id'"),
        ({"link": None}, r"has no link.csv"),
        ({"node": NODES + "Total,3,0.5,\n"}, r"node.csv, row 5: .*totals"),
        ({"node": ""}, r"node.csv is empty"),
        ({"config": None}, r"Pass length_unit and speed_unit"),
        ({"config": "long_length,speed\nkm,m/s\n"}, r"194.4 km/h.*speed_unit='km/h'"),
        ({"config": "long_length,speed\nleague,kph\n"}, r"row 2: unknown length unit 'league'"),
        ({"demand": DEMAND.replace("30,600", "31,600")}, r"demand.csv, row 3: Unknown zone '31'"),
        ({"demand": DEMAND.replace("1200", "600")}, r"row 3: end must be after start"),
        ({"demand": DEMAND.replace("30.6", '"1,234"')}, r"row 3: .*thousands separator"),
    ],
)
def test_bad_input_names_file_row_and_cause(tmp_path, tables, message):
    with pytest.raises(ValueError, match=message):
        read(gmns(tmp_path, **tables))


def test_an_unknown_code_page_matters_only_in_cells_that_are_used(tmp_path):
    gmns(tmp_path)
    named = NODES.replace("zone_id", "zone_id,name").replace(",30", ",30,Süd")
    (tmp_path / "node.csv").write_bytes(named.encode("cp1252"))
    assert read(tmp_path).nodes == ["c", "a", "b"]
    (tmp_path / "node.csv").write_bytes(f"{NODES}Süd,0,0,\n".encode("cp1252"))
    with pytest.raises(ValueError, match=r"row 5: .* not UTF-8"):
        read(tmp_path)


def test_ids_match_across_spellings(tmp_path):
    link = LINKS.replace("ab,", "1.0,").replace("bc,", "2.0,").replace(",b,", ",e\u0301,")
    s = read(gmns(tmp_path, link=link, node=NODES.replace("b,", "\u00e9,")))
    assert (s.links, s.link(1).to_node) == (["1", "2"], "\u00e9")


def test_undirected_and_closed_links(tmp_path):
    link = (
        "link_id,from_node_id,to_node_id,directed,length,free_speed,lanes,capacity,allowed_uses\n"
        'ab,a,b,0,1,72,2,1800,"walk, road"\nbc,b,c,,1,72,1,1800,\n'
        'path,a,c,1,1,20,1,100,"WALK, BIKE"\nshut,a,c,1,1,72,0,1800,all\n'
    )
    with pytest.warns(TrafficWarning, match=r"only 'WALK, BIKE' \('path'\); .* is 0 \('shut'\)"):
        s = read(gmns(tmp_path, link=link, use_group='use_group,uses\nroad,"bus, auto"\n'))
    assert s.links == ["ab", "ab_reverse", "bc"]
    assert s.link("ab_reverse")[1:] == ("b", "a", *s.link("ab")[3:])


def test_tolls_need_a_value_of_time(tmp_path):
    gmns(tmp_path, link=LINKS.replace("capacity", "capacity,toll").replace("900", "900,2"))
    with pytest.warns(TrafficWarning, match=r"tolls, unless value_of_time .*'bc'"):
        assert read(tmp_path).link("bc").toll == 0
    assert read(tmp_path, value_of_time=24).link("bc").toll == 300


def test_longitudes_check_and_fill_lengths(tmp_path):
    node = "node_id,x_coord,y_coord\na,0,0\nb,0.0125,0\nc,0.0125,0.01\n"
    config = "long_length,speed,crs\nkm,kph,EPSG:4326\n"
    gmns(tmp_path, node=node, config=config, link=LINKS.replace("0.25", ""), demand=None)
    with pytest.warns(TrafficWarning, match="1 links have no length"):
        assert read(tmp_path).link("bc").length == pytest.approx(1111.95, abs=0.01)
    with pytest.raises(ValueError, match="length_unit='km'"):
        read(tmp_path, length_unit="mi")


def test_a_zone_is_split_among_its_connected_nodes_unless_it_has_a_centroid(tmp_path):
    s = read(gmns(tmp_path, node=ZONED + "island,10\n", demand=STATIC))
    assert volumes(s) == pytest.approx({("a", "c"): 45, ("b", "c"): 45})
    s = read(
        gmns(
            tmp_path, node="node_id,zone_id,node_type\na,10,centroid\nb,10,\nc,30,\n", demand=STATIC
        )
    )
    assert volumes(s) == pytest.approx({("a", "c"): 90})
    assert [s.node(name).through for name in "abc"] == [False, True, True]


def test_demand_between_node_ids(tmp_path):
    gmns(tmp_path, demand="o_zone_id,d_zone_id,volume\na,b,5\n")
    with pytest.warns(TrafficWarning, match="zone_ids='node_id'"):
        assert read(tmp_path).od_pairs == [("a", "b")]
    s = read(tmp_path, zone_ids="node_id", through_zones=False)
    assert [s.node(name).through for name in "abc"] == [False, False, True]


def test_lost_trips_are_counted_and_zero_rows_kept(tmp_path):
    demand = "o_zone_id,d_zone_id,volume\n10,30,0\n10,10,25\n30,10,75\n"
    with pytest.warns(TrafficWarning) as caught:
        s = read(gmns(tmp_path, demand=demand))
    assert volumes(s) == {("a", "c"): 0}
    assert "25 of 100 trips (25.0%) that are intrazonal" in str(caught[0].message)
    assert "75 of 100 trips (75.0%) that are unreachable" in str(caught[1].message)
    with pytest.warns(TrafficWarning, match="15.3 of 90.6 trips .* after the duration"):
        read_gmns(gmns(tmp_path), duration=900)


def test_paths_respect_centroids_and_movements(tmp_path):
    with pytest.warns(TrafficWarning, match="unreachable"):
        s = read(gmns(tmp_path, node="node_id,zone_id,node_type\na,10,\nb,,centroid\nc,30,\n"))
    assert not s.od_pairs
    movement = "mvmt_id,node_id,ib_link_id,ob_link_id\n1,b,ab,ab\n"
    gmns(tmp_path, link=LINKS.replace("true", "false", 1), movement=movement)
    with pytest.warns(TrafficWarning, match="unreachable|ab to bc"):
        s = read(tmp_path)
    assert (s.banned_turns, s.od_pairs) == ([("b", "ab", "bc")], [])
    assert read(tmp_path, movements=False).od_pairs == [("a", "c")]


@pytest.mark.parametrize(
    ("duration", "profile", "times", "flows"),
    [
        (2400, None, [0, 1200], [0.075]),
        (9000, None, [0, 3600], [0.025]),
        (2400, [1, 2], [0, 600, 1200], [0.05, 0.1]),
        (2400, [(100, 200, 8), (300, 400, 1)], [100, 200, 300, 400], [0.8, 0, 0.1]),
    ],
)
def test_profiles_spread_a_static_table(tmp_path, duration, profile, times, flows):
    s = read_gmns(gmns(tmp_path, demand=STATIC), duration=duration, profile=profile)
    assert s.demand_times == times
    np.testing.assert_allclose(s.demand_matrix(), [flows])


TEMPLATES = {
    "duplicates": DEMAND + "10,30,0,600,20\n",
    "static": STATIC,
    "overlap": DEMAND + "10,30,300,900,0\n",
    "clock": "o_zone_id,d_zone_id,start,end,volume\n10,30,07:00,07:10,6\n10,30,07:20,07:30,3\n",
    "dtalite": "from_zone_id,to_zone_id,time_period,volume\n10,30,0700_0710,6\n10,30,0720_0730,3\n",
}


@pytest.mark.parametrize("finer", [False, True])
@pytest.mark.parametrize("template", TEMPLATES)
def test_written_demand_reads_back(tmp_path, template, finer):
    s = read(gmns(tmp_path, demand=TEMPLATES[template]), start_time="07:00")
    if finer:
        s.demand_times = [0, 150, 900, 1800]
    demand = np.random.default_rng(0).random(s.demand_matrix().shape)
    write_demand(tmp_path / "out.csv", s, demand, like=tmp_path / "demand.csv")
    again = read(tmp_path, demand=tmp_path / "out.csv", start_time="07:00")
    assert again.demand_times == s.demand_times
    np.testing.assert_allclose(again.demand_matrix(), demand, rtol=1e-12)


def test_written_demand_keeps_the_layout_of_the_input(tmp_path):
    demand = "note,orig_taz,dest_taz,total\n=x,10,30,30\nhome,10,10,7\nagain,10,30,10\n"
    with pytest.warns(TrafficWarning, match="intrazonal"):
        s = read(gmns(tmp_path, node=ZONED, demand=demand))
    estimate = torch.tensor([[60.0], [40.0]], dtype=torch.float64, requires_grad=True) / 1200
    write_demand(tmp_path / "out.csv", s.copy(), estimate, like=tmp_path / "demand.csv")
    assert rows(tmp_path / "out.csv") == [
        ["note", "orig_taz", "dest_taz", "total"],
        ["'=x", "10", "30", "75"],
        ["home", "10", "10", "7"],
        ["again", "10", "30", "25"],
    ]
    write_demand(tmp_path / "out.csv", s, estimate)
    assert rows(tmp_path / "out.csv")[1:] == [["10", "30", "0", "1200", "100"]]


def test_pairs_that_the_input_lacks_are_appended(tmp_path):
    s = read(gmns(tmp_path, node=NODES.replace("0.5,", "0.5,20")))
    s.add_demand("b", "c", 0, 600, volume=12)
    write_demand(tmp_path / "out.csv", s, like=tmp_path / "demand.csv")
    assert_same(read(tmp_path, demand=tmp_path / "out.csv"), s)


def test_bad_demand_is_not_written(tmp_path):
    s = read(gmns(tmp_path))
    with pytest.raises(ValueError, match=r"\(1, 2\), got \(2,\)"):
        write_demand(tmp_path / "out.csv", s, [1, 2])
    with pytest.raises(ValueError, match=r"nan for OD pair \('a', 'c'\) in period 1"):
        write_demand(tmp_path / "out.csv", s, [[1, np.nan]])
    assert not (tmp_path / "out.csv").exists()


def test_the_papers_scenario(data):
    s = read_gmns(data / "chicago-paper", duration=12000)
    assert (len(s.nodes), len(s.links), len(s.od_pairs)) == (927, 2557, 17963)
    assert sum(volumes(s).values()) == pytest.approx(1_165_435, abs=1)


def test_lima_is_refused_until_its_unit_is_given(data):
    options = {"zone_ids": "node_id", "through_zones": False}
    with pytest.raises(ValueError, match="length_unit='ft'"):
        read(data / "gmns" / "Lima", **options)
    with pytest.warns(TrafficWarning, match="2,476 of 32,041 trips"):
        s = read(data / "gmns" / "Lima", length_unit="ft", **options)
    assert s.link("1 100002").length == pytest.approx(277 * 0.3048)
    assert sum(volumes(s).values()) == pytest.approx(32041 - 2476)


def test_the_specifications_small_examples(data):
    with pytest.warns(TrafficWarning):
        assert len(read(data / "gmns" / "Arlington_Signals").links) == 10
        with pytest.raises(ValueError, match="length_unit='ft'"):
            read(data / "gmns" / "Freeway_Interchange")
        s = read(data / "gmns" / "Freeway_Interchange", length_unit="ft")
    assert s.link("578608").capacity == 2
