"""The optional tables, geometry and units of the GMNS specification. All files are invented."""

import sys

import numpy as np
import pytest

from gmns_support import ENDS, extended, heard, network, read
from io_support import LINKS, NODES, gmns, strict, write
from unsim_torch import TrafficWarning
from unsim_torch.io import read_tntp
from unsim_torch.io._parse.units import unit_size

pytestmark = strict


def test_one_warning_names_all_that_could_change_traffic(tmp_path):
    unread = [
        *("lane", "lane_tod", "link_tod", "movement_tod", "location", "curb_seg", "segment"),
        *(
            "segment_tod",
            "segment_lane",
            "segment_lane_tod",
            "signal_controller",
            "signal_detector",
        ),
        *("signal_coordination", "signal_phase_mvmt", "signal_timing_plan", "signal_timing_phase"),
        *("settings", "mode_type", "demand_truck"),
    ]
    gmns(
        tmp_path,
        node=extended(NODES, "ctrl_type,delay", "4_stop,", "signal,", "none,5"),
        link=extended(LINKS, "grade,toll,vdf_alpha", "4,0,0.15", "0,2,0.15"),
        movement="node_id,ib_link_id,ob_link_id,type,penalty,capacity,ctrl_type\n"
        "b,ab,bc,thru,30,0,yield\n",
        use_definition="use,pce\ncar,1.2\n",
        **dict.fromkeys(unread, "id,value\n1,2\n"),
    )
    s, (said,) = heard(tmp_path, uses=["car"])
    assert not s.banned_turns
    names = [f"{name}.csv" for name in unread]
    for name in [*names, "delay", "grade", "vdf_alpha", "penalty", "capacity", "pce", "uses"]:
        assert repr(name) in said
    for kind, node in ("stop control", "c"), ("signals", "a"), ("yield control", "b"):
        assert f"{kind} at nodes ({node!r})" in said
    assert "tolls" in said


def test_what_cannot_change_traffic_makes_no_noise(tmp_path):
    gmns(
        tmp_path,
        node=extended(NODES, "name,z_coord,ctrl_type,notes", "x,3,none,y", "x,4,,", "x,5,0,"),
        link=extended(
            LINKS,
            "name,facility_type,jurisdiction,row_width,bike_facility,dir_flag,grade,toll,geometry",
            'Elm,local,city,20,none,-1,0,0,"LINESTRING (' + "0 0, " * 30_000 + '1 1)"',
            "Ash,ramp,state,30,shared lane,1,,,",
        ),
        movement="mvmt_id,node_id,ib_link_id,ob_link_id,type,start_ib_lane,penalty,capacity\n"
        "1,b,ab,bc,thru,1,0,\n",
        zone="zone_id,name\n10,x\n30,y\n",
        segment="segment_id,link_id\n",
        poi="poi_id\n1\n",
        link_performance="link_id,volume\nab,4\n",
    )
    assert read(tmp_path).od_pairs == [("a", "c")]


FORK = ["in,a,b", "on,b,c", "back,b,a"]


@pytest.mark.parametrize(
    ("movement", "settings", "banned"),
    [
        ("node_id,ib_link_id,ob_link_id\nb,in,on", None, "back"),
        ("ib_link_id,ob_link_id,allowed_uses\nin,on,bike\nin,back,", None, "on"),
        ("ib_link_id,ob_link_id,penalty\nin,on,100", None, "back"),
        ("ib_link_id,ob_link_id,penalty\nin,on,0", "odme_mode\n0\n", "back"),
        ("ib_link_id,ob_link_id,penalty\nin,on,100", "odme_mode\n0\n", "on"),  # DTALite's
    ],
)
def test_movements(tmp_path, movement, settings, banned):
    with pytest.warns(TrafficWarning, match=f"'in to {banned}'"):
        s = read(network(tmp_path, ENDS, *FORK, movement=movement, settings=settings))
    assert s.banned_turns == [("b", "in", banned)]


def test_movements_that_name_other_links(tmp_path):
    header = "node_id,ib_link_id,ob_link_id\n"
    for row in "b,inn,on", "b,in,onn":
        with pytest.raises(ValueError, match=r"movement.csv, row 2: Unknown link '.nn'"):
            read(network(tmp_path, ENDS, *FORK, movement=header + row))
    with pytest.warns(TrafficWarning, match=r"do not meet \('on to back'\)"):
        assert not read(network(tmp_path, ENDS, *FORK, movement=header + "b,on,back")).banned_turns
    rows = [f"{row},{'bike' * row.startswith('back')}" for row in FORK]
    network(tmp_path, f"{ENDS},allowed_uses", *rows, movement=f"{header}b,in,on\nb,in,back")
    with pytest.warns(TrafficWarning, match="only 'bike'"):
        assert not read(tmp_path).banned_turns


DEGREE = 6_378_137 * np.pi / 180  # along the equator of WGS 84


@pytest.mark.parametrize(
    ("crs", "geometry", "length"),
    [
        ("4326", "LINESTRING (0 0, 0.02 0, 0.01 0)", 0.03 * DEGREE),
        ("", "MULTILINESTRING ((0 0, 0.01 0), (1 0, 1.01 0))", 0.02 * DEGREE),
        ("", '{""type"": ""LineString"", ""coordinates"": [[0, 0], [0.01, 0]]}', 0.01 * DEGREE),
        ("EPSG:32619", "LINESTRING Z (5e5 0 1, 500300 400 2)", 500),
        ("3735", "LINESTRING (1523000 1003000, 1524000 1003000)", 1000 * 1200 / 3937),
        # Web Mercator doubles lengths at 60 degrees, where a parallel's radius is 3,197,104.587 m.
        ("3857", "LINESTRING (0 8399737.89, 1000 8399737.89)", 1000 * 3_197_104.587 / 6_378_137),
        ("", "LINESTRING (1000 0, 1300 400)", 500),
    ],
)
def test_lengths_from_geometry(tmp_path, crs, geometry, length):
    pytest.importorskip("shapely")
    tables = {"node": "node_id\na\nb\n", "config": f"long_length,speed,crs\nm,kph,{crs}\n"}
    header = f"{ENDS},free_speed,capacity"
    for more in (
        {"link": f'{header},geometry\n1,a,b,50,900,"{geometry}"\n'},
        {
            "link": f"{header},geometry_id\n1,a,b,50,900,4.0\n",
            "geometry": f'geometry_id,geometry\n4,"{geometry}"\n',
        },
    ):
        with pytest.warns(TrafficWarning, match="that of their geometry"):
            s = read(gmns(tmp_path, demand=None, **tables, **more))
        assert s.link("1").length == pytest.approx(length, rel=1e-8)


def test_stated_lengths_give_the_scale_of_a_drawing(tmp_path):
    pytest.importorskip("shapely")
    lines = '"LINESTRING (0 0, 3 0)"', '"LINESTRING (3 0, 3 1)"'
    link = extended(LINKS.replace("0.25", ""), "geometry", *lines)
    with pytest.warns(TrafficWarning, match="500 m to a unit"):
        assert read(gmns(tmp_path, link=link)).link("bc").length == 500
    with pytest.raises(ValueError, match=r"row 3: length is empty.* valid WKT"):
        read(gmns(tmp_path, link=link.replace("3 1)", "3")))
    with pytest.raises(ValueError, match="unknown crs 'flat'"):
        read(gmns(tmp_path, link=link, config="long_length,speed,crs\nkm,kph,flat\n"))


def test_without_the_extra_only_degrees_can_be_measured(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    link = f'{ENDS},free_speed,capacity,geometry\n1,a,b,50,900,"LINESTRING (0 0, 0 0.01)"\n'
    s, said = heard(gmns(tmp_path, node="node_id,x,y\na,0,0\nb,0,0.01\n", link=link, demand=None))
    assert s.link("1").length == pytest.approx(1111.95, abs=0.01) and "[geo]" in said[-1]
    with pytest.raises(ImportError, match=r"\[geo\]"):
        read(gmns(tmp_path, link=link, demand=None))


@pytest.mark.parametrize(
    ("size", "names"),
    [
        (1 / 3.6, ["km/hour", "KMH", "kph", "kilometers per hour", "Kilometre/hr"]),
        (0.44704, ["mph", "miles/hour", "mile per hour", "mi/h"]),
        (1, ["m/s", "meters/second", "metre per sec"]),
        (0.3048 / 60, ["ft/min", "feet per minute"]),
    ],
)
def test_spellings_of_speeds(size, names):
    assert [unit_size("speed", name, "") for name in names] == pytest.approx([size] * len(names))


def test_no_absurd_unit_is_suggested(tmp_path):
    long = LINKS.replace("1.5", "150000").replace("0.25", "120000")  # 41 km in feet
    with pytest.raises(ValueError, match="No common unit fits"):
        read(gmns(tmp_path, link=long))
    with pytest.raises(ValueError, match="check that the coordinates are degrees"):
        read(gmns(tmp_path, config="long_length,speed,crs\nkm,kph,4326\n"))
    # In metres, these links would be driven at 240 km/h.
    net = "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 2\n<FIRST THRU NODE> 1\n<NUMBER OF LINKS> 1\n"
    write(tmp_path, "x_net.tntp", net + "<END OF METADATA>\n1 2 1800 4000 1 0.15 4 0 0 1 ;\n")
    for unit in "mi", "m":
        with pytest.raises(
            ValueError, match=r"Pass length_unit='ft' \(median 1,219 m at 73 km/h\)\."
        ):
            read_tntp(tmp_path, duration=600, length_unit=unit, time_unit="min", trips=False)
