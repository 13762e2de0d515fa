"""The GMNS folders that this project writes, and those that its first release wrote."""

import csv

import numpy as np
import pytest

from gmns_support import ENDS, VALUES, read
from io_support import assert_same, full_scenario, gmns, strict, write
from unsim_torch import Scenario
from unsim_torch.io import load_scenario, save_scenario, write_gmns
from unsim_torch.io._parse.units import CONNECTOR_SPEED

pytestmark = strict


def test_written_network_reads_back(tmp_path):
    write_gmns(tmp_path, full_scenario())
    assert_same(read(tmp_path), full_scenario())
    other = tmp_path / "other"
    other.mkdir()
    plain = read(gmns(other))
    write_gmns(tmp_path, plain)
    assert_same(read(tmp_path), plain)
    write(tmp_path, "movement.csv", "")
    with pytest.raises(ValueError, match="new folder"):
        write_gmns(tmp_path, plain)


def awkward():
    s = full_scenario()
    s.crs = "+proj=longlat +datum=WGS84"
    s.add_node("0")
    s.add_link("half", "0", "007", 120, lanes=1.5)
    s.add_link("narrow", "007", "0", 120, lanes=0.4)
    s.add_link("connector", "NA", "0", 80, CONNECTOR_SPEED)
    return s


def test_written_files_keep_to_the_schema(tmp_path):
    """The constraints are those of GMNS 0.96's link, node, zone and config schemas."""
    s = awkward()
    write_gmns(tmp_path, s)
    (config,), nodes, links, zones = (
        list(csv.DictReader((tmp_path / f"{name}.csv").read_text("utf-8").splitlines()))
        for name in ("config", "node", "link", "zone")
    )
    assert config["id_type"] in ("string", "integer") and float(config["version_number"])
    for rows, key in (nodes, "node_id"), (links, "link_id"), (zones, "zone_id"):
        assert len({row[key] for row in rows} - {"", "NaN"}) == len(rows)
    assert {node["zone_id"] for node in nodes} - {""} == {zone["zone_id"] for zone in zones}
    assert np.isfinite([float(node[f"{axis}_coord"]) for node in nodes for axis in "xy"]).all()
    for link, name in zip(links, s.links, strict=True):
        assert {link["from_node_id"], link["to_node_id"]} <= {node["node_id"] for node in nodes}
        assert link["directed"] == "true" and int(link["lanes"]) >= 1
        assert 0 <= float(link["free_speed"]) <= 200 and float(link["length"]) >= 0
        total = float(link["capacity"]) * int(link["lanes"])
        assert total == pytest.approx(s.link(name).capacity * 3600, rel=1e-12)


def test_the_round_trip_keeps_what_the_schema_has_no_room_for(tmp_path):
    write_gmns(tmp_path, awkward())
    again = read(tmp_path)
    assert_same(again, awkward())
    save_scenario(tmp_path / "s.json", again)
    assert load_scenario(tmp_path / "s.json").crs == again.crs == awkward().crs
    text = (tmp_path / "link.csv").read_text("utf-8")
    write(tmp_path, "link.csv", text.replace(",200,", ",90,").replace(",72,2,", ",72,3,"))
    edited = read(tmp_path)
    assert (edited.link("connector").free_flow_speed, edited.link("half").lanes) == (25, 3)


def test_files_of_the_first_release_read_the_same(tmp_path):
    """Their zones look like GMNS-plus's centroids, and their values break the schema."""
    s = Scenario(2400)
    for name in "01234":
        s.add_node(name)
    link = (
        f"{ENDS},directed,{VALUES},jam_density,merge_priority,toll_time,outflow_capacity,"
        "inflow_capacity\n"
    )
    for a, b, speed in ("0", "1", CONNECTOR_SPEED), ("1", "2", 20), ("2", "3", 20), ("3", "4", 20):
        s.add_link(a + b, a, b, 500, speed, 0.75, 0.15, lanes=1.5)
        link += f"{a}{b},{a},{b},True,0.5,{speed * 3.6:g},1.5,1800,100,1,0,,\n"
    s.add_demand("0", "4", 0, 600, 0.1)
    s.add_demand("2", "4", 0, 600, 0.1)
    node = "node_id,x_coord,y_coord,node_type,zone_id,node_capacity\n"
    node += "0,0,0,,0,\n1,0,0,,,\n2,0,0,,2,\n3,0,0,,,\n4,0,0,,4,\n"
    demand = "o_zone_id,d_zone_id,start,end,volume\n0,4,0,600,60\n2,4,0,600,60\n"
    assert_same(read(gmns(tmp_path, node=node, link=link, demand=demand)), s)
