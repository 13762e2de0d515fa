"""GMNS from OpenStreetMap, as osm2gmns and OSMnx leave it. All files are invented."""

import numpy as np
import pytest

from gmns_support import ENDS, VALUES, heard, read
from io_support import gmns, strict
from unsim_torch import TrafficWarning

pytestmark = strict


def test_openstreetmap_values(tmp_path):
    link = f"""{ENDS},{VALUES},facility_type,allowed_uses
1,a,b,1,"['30', '50']","['3', '2']",900,primary,auto
2,a,b,1,DE:rural,2;1,900,"['trunk', 'primary']",
3,a,b,1,60 km/h,1,900,footway,auto
4,a,b,1,30,1,900,construction,auto
5,a,b,1,30,1,900,"['residential', 'steps']",
"""
    s, said = heard(gmns(tmp_path, link=link), speed_unit="mph", demand=False)
    found = [(s.link(name).free_flow_speed * 3.6, s.link(name).lanes) for name in s.links]
    np.testing.assert_allclose(found, [(40 * 1.609344, 2), (100, 1), (60, 1)])
    assert len(said) == 1 and "'construction', 'steps' ('4', '5')" in said[0]


def test_osm2gmns_counts_all_lanes_in_a_capacity(tmp_path):
    node = "node_id,x_coord,y_coord,is_boundary,activity_type\na,8,50,2,primary\nb,8,50.01,0,\n"
    link = f"{ENDS},{VALUES},osm_way_id,link_type,from_biway\n1,a,b,1112,50,2,2400,77,3,1\n"
    gmns(tmp_path, node=node, link=link, config=None, demand=None)
    options = {"length_unit": "m", "speed_unit": "km/hour"}
    with pytest.warns(TrafficWarning, match="capacity_per='link'"):
        read(tmp_path, **options)
    s = read(tmp_path, capacity_per="link", **options)
    assert (s.link("1").capacity, s.crs) == (pytest.approx(2 / 3), "EPSG:4326")
    with pytest.raises(ValueError, match="length_unit='m'"):
        read(tmp_path, **options | {"length_unit": "ft"})
