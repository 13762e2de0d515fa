"""GMNS of DTALite, GMNS-plus, path4gmns and grid2demand. All files are invented."""

import pytest

from gmns_support import ENDS, VALUES, extended, heard, network, read
from io_support import DEMAND, LINKS, NODES, gmns, strict, volumes
from unsim_torch import TrafficWarning

pytestmark = strict


def test_columns_that_restate_a_value_fill_gaps_and_are_named_where_they_differ(tmp_path):
    header = f"{ENDS},{VALUES},VDF_fftt1,VDF_cap1\n"
    gmns(tmp_path, link=f"{header}1,a,b,1,60,2,900,1,1800\n2,b,c,2,40,1,900,3,900\n")
    assert read(tmp_path).link("2").free_flow_speed == pytest.approx(40 / 3.6)
    gmns(tmp_path, link=f"{header}1,a,b,1,60,2,900,5,700\n2,b,c,2,0,1,,3,720\n")
    s, said = heard(tmp_path)
    assert s.link("1")[4:6] + s.link("2")[4:6] == pytest.approx((60 / 3.6, 0.5, 40 / 3.6, 0.2))
    assert "disagree with those that are read ('VDF_fftt1', 'VDF_cap1')" in said[-1]


def test_a_column_of_zeros_was_never_filled_in(tmp_path):
    link = LINKS.replace(",72,", ",0,").replace(",36,", ",0,")
    with pytest.warns(TrafficWarning, match="2 links have no free_speed"):
        assert read(gmns(tmp_path, link=link)).link("ab").free_flow_speed == 50 / 3.6


CENTROIDS = {
    "node": "node_id,zone_id\n1,1\n2,2\n3,3\n11,0\n12,0\n",
    "demand": "o_zone_id,d_zone_id,volume\n1,2,10\n",
}
ROWS = ["out1,1,11", "road,11,12", "in3,11,3", "out3,3,12", "in2,12,2"]


def closed(s):
    return [name for name in s.nodes if not s.node(name).through]


def test_gmns_plus_gives_its_own_units_and_centroids(tmp_path):
    rows = "".join(f"{row},1609.34,96.56,1,1800,1,60,1,-1\n" for row in ROWS)
    link = f"{ENDS},{VALUES},vdf_length_mi,vdf_free_speed_mph,vdf_fftt,ref_cost\n{rows}"
    s = read(gmns(tmp_path, link=link, config=None, **CENTROIDS))
    assert s.link("road")[3:5] == pytest.approx((1609.344, 26.8224), rel=1e-12)
    assert (closed(s), list(s._layout.zones)) == (["1", "2", "3"], ["1", "2", "3"])
    assert closed(read(tmp_path, through_zones=True)) == []


def test_other_unmarked_centroids(tmp_path):
    with pytest.warns(TrafficWarning, match="nodes '3', .* through_zones=False"):
        assert closed(read(network(tmp_path, ENDS, *ROWS, **CENTROIDS))) == []
    assert closed(read(tmp_path, through_zones=True)) == []
    typed = [f"{row},{'arterial' if 'road' in row else 'Centroid connector'}" for row in ROWS]
    network(tmp_path, f"{ENDS},facility_type", *typed, **CENTROIDS)
    assert closed(read(tmp_path)) == ["1", "2", "3"]


def test_a_network_of_centroids_alone(tmp_path):
    node = extended(NODES, "is_centroid", 1, 1, 1)
    with pytest.warns(TrafficWarning, match="through_zones=True"):
        read(gmns(tmp_path, node=node, demand=None))


PLAIN = "node_id,x_coord,y_coord\na,0,0\nb,1,0.5\nc,2,0\n"
TRIPS = "o_zone_id,d_zone_id,volume\nc,a,10\n"  # ids that are also those of other nodes


@pytest.mark.parametrize(
    "zone",
    [
        "zone_id,activity_nodes,production\nc,a; b,9\na,c,9\n",
        "zone_id,access_node_vector\nc,a;b;\na,c;\n",
        "zone_id,node_id_list\nc,\"[np.str_('a'), np.str_('b')]\"\na,['c']\nempty,[]\n",
        "zone_id,node_id\nc,a\nc,b\na,c\n",
        'zone_id,boundary\nc,"POLYGON((-1 -1,1.5 -1,1.5 1,-1 1,-1 -1))"\n'
        'a,"POLYGON((1.5 -1,3 -1,3 1,1.5 1,1.5 -1))"\n',
    ],
)
def test_zone_tables(tmp_path, zone):
    if "POLYGON" in zone:
        pytest.importorskip("shapely")
    s = read(gmns(tmp_path, node=PLAIN, demand=TRIPS, zone=zone))
    assert volumes(s) == pytest.approx({("a", "c"): 5, ("b", "c"): 5})


def test_zone_tables_that_say_too_little_or_something_else(tmp_path):
    gmns(tmp_path, node=PLAIN, demand=TRIPS.replace("c,a", "a,c"), zone="zone_id,name\na,x\nc,y\n")
    with pytest.warns(TrafficWarning, match=r"taken as nodes \('zone.csv'\)"):
        assert read(tmp_path).od_pairs == [("a", "c")]
    gmns(tmp_path, zone="zone_id,activity_nodes\n10,b\n30,c\n")
    with pytest.warns(TrafficWarning, match=r"where zone.csv differs \('a'\)"):
        assert read(tmp_path).od_pairs == [("b", "c")]
    with pytest.warns(TrafficWarning, match=r"the files \('zone.csv'\)"):
        assert read(tmp_path, zone_ids="zone_id").od_pairs == [("a", "c")]
    with pytest.warns(TrafficWarning, match="cannot be read .*no column 'zone_id'"):
        assert read(gmns(tmp_path, zone="taz,area\n1,2\n")).od_pairs == [("a", "c")]
    with pytest.raises(ValueError, match=r"zone.csv, row 3: Unknown node 'x'"):
        read(gmns(tmp_path, zone="zone_id,activity_nodes\n10,a\n30,x\n"))


def test_path4gmns_pairs_its_synthetic_files(tmp_path):
    zone = "zone_id,activity_nodes\nc,a\na,c\n"
    gmns(tmp_path, node=PLAIN, demand=None, syn_zone=zone, syn_demand=TRIPS)
    assert read(tmp_path, demand=tmp_path / "syn_demand.csv").od_pairs == [("a", "c")]
    with pytest.warns(TrafficWarning, match="other trip tables.*'syn_demand.csv'"):
        assert read(tmp_path).od_pairs == []


def test_grid2demand_has_a_second_zone_column_and_zones_without_nodes(tmp_path):
    node = extended(NODES, "_zone_id,production", "-1,5", "1,5", "-1,0")
    zone = "zone_id,node_id_list\n10,['a']\n20,[]\n30,['c']\n"
    s, said = heard(gmns(tmp_path, node=node, zone=zone, demand=DEMAND + "20,30,0,600,4\n"))
    assert volumes(s) == pytest.approx({("a", "c"): 90.6})
    assert "4 of 94.6 trips" in said[0] and "zones without a node ('20')" in said[1]
