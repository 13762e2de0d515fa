"""Counts and speeds from induction loops, against SUMO's own programs and sums by hand."""

import pytest

import unsim_torch as ut
from sumo_support import EDGES, ENTRY, NODES, call, convert, elements, xml
from unsim_torch.io import read_counts, read_speeds

HEADER = "Detector;Time;qPKW;qLKW;vPKW;vLKW\n"


@pytest.fixture
def net(tmp_path):
    """Two lanes, and then one."""
    edges = '<edge id="in_a" from="o" to="a" numLanes="2"/><edge id="out" from="a" to="d"/>'
    return convert(tmp_path, {"o": (0, 0), "a": (300, 0), "d": (600, 0)}, edges)


def with_loops(net, *rows, more=""):
    text = '<inductionLoop id="{}" lane="{}" pos="{}" file="NUL" ' + more + "/>"
    added = xml(net.parent, "a.xml", "additional", "".join(text.format(*row) for row in rows))
    return ut.read_sumo(net, duration=3600, additional=added)


def output(folder, *rows):
    text = '<interval id="{}" begin="{}" end="{}" nVehContrib="{}"/>'
    return xml(folder, "loops.xml", "detector", "".join(text.format(*row) for row in rows))


def flows(folder, text):
    (folder / "flows.csv").write_text(HEADER + text)
    return folder / "flows.csv"


def rows(found):
    return list(zip(found.links, found.start, found.end, found.values[0], strict=True))


@pytest.mark.filterwarnings("ignore:.*without a car lane")
def test_sumos_loops_give_sumos_counts_and_speeds(tmp_path):
    net = convert(tmp_path, NODES, EDGES)
    flow = f'<flow id="f" from="in1" to="north" begin="600" end="1200" number="200" {ENTRY}/>'
    text = "".join(
        f'<inductionLoop id="{name}{lane}" lane="main_{lane}" pos="{pos}" period="900" '
        'file="o.xml"/>'
        for name, pos in (("near", 20), ("far", -20))
        for lane in (1, 2)
    )
    meter = '<edgeData id="all" file="edges.xml" period="900"/>'
    added = xml(tmp_path, "a.xml", "additional", text + meter)
    routes = xml(tmp_path, "r.xml", "routes", flow)
    call(tmp_path, "sumo", "-n", net, "-r", routes, "-a", added, "-b", 600, "-e", 1500)
    s = ut.read_sumo(net, duration=900, start_time=600, additional=added)
    with pytest.warns(ut.TrafficWarning, match="a second time.*'far1', 'far2'"):
        counts = read_counts(tmp_path / "o.xml", s)
        speeds = read_speeds(tmp_path / "o.xml", s)
    (main,) = (x for x in elements(tmp_path / "edges.xml", "edge") if x["id"] == "main")
    assert rows(counts) == [("main", 0, 900, pytest.approx(int(main["entered"]), abs=1))]
    near = [x for x in elements(tmp_path / "o.xml", "interval") if x["id"].startswith("near")]
    pace = sum(int(x["nVehContrib"]) / float(x["harmonicMeanSpeed"]) for x in near)
    assert rows(speeds) == [("main", 0, 900, pytest.approx(counts.values[0, 0] / pace))]


@pytest.mark.filterwarnings("ignore:.*without a car lane")
def test_dfrouters_table_means_what_dfrouter_makes_of_it(tmp_path):
    net = convert(tmp_path, NODES, EDGES)
    text = '<detectorDefinition id="d" lane="in1_0" pos="10" type="source"/>'
    text += '<detectorDefinition id="e" lane="north_0" pos="10" type="sink"/>'
    added = xml(tmp_path, "d.xml", "detectors", text)
    table = flows(tmp_path, "d;2;4;1;36;36\ne;2;4;1;36;36\n")
    call(tmp_path, "dfrouter", "-n", net, "-d", added, "-f", table, "--emitters-output", "v.xml")
    vehicles = elements(tmp_path / "v.xml", "vehicle")
    s = ut.read_sumo(net, duration=900, additional=added)
    with pytest.warns(ut.TrafficWarning, match="cover 60 s, dfrouter's default"):
        _, start, end, count = rows(read_counts(table, s))[0]
        speed = read_speeds(table, s).values[0, 0]
    assert [float(x["depart"]) for x in vehicles] == [
        start + (end - start) * k / count for k in range(5)
    ]
    assert {float(x["departSpeed"]) for x in vehicles} == {speed}


def test_lanes_add_up_over_their_common_intervals(net, tmp_path):
    road = with_loops(net, ("a", "in_a_0", 10), ("b", "in_a_1", 14), ("c", "out_0", -5))
    readings = [("a", 0, 600, 30), ("b", 0, 300, 5), ("b", 300, 600, 7), ("a", 600, 1200, 9)]
    with pytest.warns(ut.TrafficWarning, match=r"a lane's loop missed \('a at 600 s'\)"):
        counts = read_counts(output(tmp_path, *readings, ("c", 0, 60, 4)), road)
    assert rows(counts) == [("in_a", 0, 600, 42), ("out", 0, 60, 4)]
    assert counts.sites == [ut.Site(entering=["in_a"]), ut.Site(leaving=["out"])]


def test_loops_far_apart_are_not_added_and_a_bare_lane_is_named(net, tmp_path):
    road = with_loops(net, ("a", "in_a_0", 10), ("b", "in_a_1", 200))
    with pytest.warns(ut.TrafficWarning) as caught:
        counts = read_counts(output(tmp_path, ("a", 0, 600, 30), ("b", 0, 600, 5)), road)
    assert rows(counts) == [("in_a", 0, 600, 30)]
    assert "'in_a (1 of 2 lanes)'" in str(caught[0].message) and "'b'" in str(caught[1].message)


def test_loops_for_different_types_share_a_lane(net, tmp_path):
    text = "".join(
        f'<e1Detector id="{x}" lane="out_0" pos="9" vTypes="{x}"/>' for x in ("car", "van")
    )
    readings = output(tmp_path, ("car", 0, 600, 30), ("van", 0, 600, 5))
    road = ut.read_sumo(net, duration=900, additional=xml(tmp_path, "a.xml", "additional", text))
    with pytest.warns(ut.TrafficWarning, match="only some vehicle types"):
        counts = read_counts(readings, road)
    assert rows(counts) == [("out", 0, 600, 35)]


@pytest.mark.parametrize(
    ("text", "period", "reason", "end"),
    [
        ("d;0;280;20;50;50\n", 'period="3600"', "the loops' period", 3600),
        ("d;0;280;20;50;50\nd;15;1;;50;\nd;45;-1;-1;-1;-1\n", 'period="60"', "the spacing", 900),
    ],
)
def test_dfrouters_interval_is_said_aloud(net, tmp_path, text, period, reason, end):
    table, road = flows(tmp_path, text), with_loops(net, ("d", "out_0", 10), more=period)
    with pytest.warns(ut.TrafficWarning) as caught:
        assert rows(read_counts(table, road))[0] == ("out", 0, end, 300)
    assert f"cover {end} s, {reason}" in str(caught[0].message)


def test_speeds_are_harmonic_means_over_lanes_and_classes(net, tmp_path):
    road = with_loops(net, ("a", "in_a_0", 10), ("b", "in_a_1", 10))
    table = flows(tmp_path, "a;0;10;10;72;36\nb;0;30;0;54;0\n")
    speeds = read_speeds(table, road, interval=600)
    assert rows(speeds) == [("in_a", 0, 600, pytest.approx(50 / (10 / 20 + 10 / 10 + 30 / 15)))]


def test_detector_links_place_loops_where_there_is_no_doubt(net, tmp_path):
    road = with_loops(net)
    readings = output(tmp_path, ("a", 0, 600, 30), ("b", 0, 600, 5))
    with pytest.raises(ValueError, match=r"Pass additional='loops\.add\.xml'"):
        read_counts(readings, road)
    road.detector_links = {"a": "in_a", "b": "in_a"}
    with pytest.warns(ut.TrafficWarning, match="side by side"):
        assert rows(read_counts(readings, road)) == [("in_a", 0, 600, 35)]
    road.detector_links = {"a": "out", "b": "out"}
    with pytest.raises(ValueError, match="more loops than lanes"):
        read_counts(readings, road)


def test_a_repeated_reading_is_refused(net, tmp_path):
    road = with_loops(net, ("d", "out_0", 10))
    with pytest.raises(ValueError, match="line 3: loop 'd' is read again at 0 s"):
        read_counts(flows(tmp_path, "d;0;5;0;50;50\nd;0;6;0;50;50\n"), road, interval=60)
