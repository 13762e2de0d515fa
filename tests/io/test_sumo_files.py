"""Reading SUMO's networks and demand, and writing demand back."""

import gzip

import numpy as np
import pytest

import unsim_torch as ut
from io_support import assert_same, write
from sumo_support import call, convert, elements, simulate, xml
from unsim_torch.io import write_sumo_demand, write_sumo_od
from unsim_torch.io.sumo.terminals import terminal_edges

pytestmark = pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")

FLOW = '<flow id="f" from="in1" to="north" begin="0" end="600" number="60"/>'
MIXED = """
<vType id="van" vClass="delivery" color="red"/>
<route id="r" edges="in2 main south"/>
<flow id="a" type="van" from="in1" to="north" begin="0" end="600" number="60" departLane="best">
    <param key="note" value="&lt;b&gt; &amp; &quot;c&quot; é"/>
</flow>
<flow id="b" from="in1" to="north" begin="0" end="600" vehsPerHour="120"/>
<vehicle id="v1" route="r" depart="10"/>
<trip id="bike" type="DEFAULT_BIKETYPE" from="path" to="path" depart="15"/>
<vehicle id="v2" depart="20"><route edges="in2 main south"/></vehicle>
<flow id="c" from="main" to="main" begin="300" end="1500" period="10"/>
<trip id="late" from="back" to="-main" depart="2000"/>
"""
OD = """
<interval id="car" begin="0" end="600">
    <tazRelation from="west" to="east" count="80"/><tazRelation from="town" to="east" count="10"/>
    <tazRelation from="west" to="town" count="0"/>
</interval>
<interval id="car" begin="600" end="900"><tazRelation from="west" to="east" count="8"/></interval>
"""


def read(net, folder, text, duration=1200, **options):
    demand = xml(folder, "in.rou.xml", "routes", text)
    return ut.read_sumo(net, demand=demand, duration=duration, **options)


def trips(s):
    """Vehicles in each period, by first and last edge."""
    first, last = (terminal_edges(s, side) for side in ("start", "end"))
    found = {}
    for (o, d), row in zip(s.od_pairs, s.demand_matrix() * np.diff(s.demand_times), strict=True):
        found[first[o], last[d]] = found.get((first[o], last[d]), 0) + row
    return {pair: row.round(9).tolist() for pair, row in found.items()}


def test_links_are_the_car_lanes_and_connections_are_the_turns(fork):
    with pytest.warns(ut.TrafficWarning, match=r"edges without a car lane \('path'\)"):
        s = ut.read_sumo(fork, duration=600)
    assert set(s.links) == {"in1", "in2", "main", "-main", "north", "south", "back"}
    main = s.link("main")
    assert (main.length, main.free_flow_speed, main.lanes) == (500, 25, 2)
    assert (main.capacity, main.jam_density) == pytest.approx((2 / (1.13 + 7.5 / 25), 2 / 7.5))
    banned = {turn[1:] for turn in s.banned_turns}
    assert banned == {("main", "-main"), ("-main", "main"), ("south", "back"), ("back", "south")}


def test_the_mean_vehicle_sets_the_diagram(fork, tmp_path):
    kinds = """<vTypeDistribution id="mix">
        <vType id="car" length="4" minGap="2" speedFactor="normc(1.2,0.1,0.2,2)" probability="3"/>
        <vType id="bus" vClass="bus" tau="2" speedFactor="0.8" probability="1"/>
    </vTypeDistribution>"""
    s = read(fork, tmp_path, kinds + FLOW.replace("from", 'type="mix" from'), capacity_scale=0.5)
    link, spacing = s.link("in1"), 0.75 * 6 + 0.25 * 14.5
    assert (link.free_flow_speed, link.jam_density) == pytest.approx((22, 1 / spacing))
    assert link.capacity == pytest.approx(0.5 / (1.13 * 1.25 + spacing / 22))


def test_connectors_are_added_only_where_a_junction_offers_a_choice(fork, tmp_path):
    assert len(read(fork, tmp_path, FLOW).links) == 7
    s = read(fork, tmp_path, FLOW.replace("in1", "north"))
    assert s.dt == 10 and s.links[7:] == ["north|start"] and s.od_pairs == [("north|start", "n")]
    assert {("north|start", "south"), ("north|start", "-main")} < {t[1:] for t in s.banned_turns}


@pytest.mark.parametrize(
    ("timing", "times", "volumes"),
    [
        ('begin="100" end="700" vehsPerHour="360"', [100, 700], [60]),
        ('begin="0:01:40" end="0:0:11:40" period="exp(0.1)"', [100, 700], [60]),
        ('end="600" probability="0.1"', [0, 600], [60]),
        ('begin="100" period="10" number="30"', [100, 400], [30]),
        ('begin="200" perHour="360"', [200, 1200], [100]),
        ('begin="400" end="400" number="5"', [300, 600], [5]),
        ('begin="0" end="600" number="0"', [0, 600], [0]),
    ],
)
def test_every_way_to_time_a_flow(fork, tmp_path, timing, times, volumes):
    s = read(fork, tmp_path, f'<flow id="f" from="in1" to="north" {timing}/>')
    assert s.demand_times == times and trips(s) == {("in1", "north"): volumes}


def test_vehicles_are_binned_and_omissions_are_named(fork, tmp_path):
    with pytest.warns(ut.TrafficWarning) as caught:
        s = read(fork, tmp_path, MIXED)
    assert s.demand_times == [0, 300, 600, 1200]
    assert trips(s) == {
        ("in1", "north"): [40, 40, 0],
        ("in2", "south"): [2, 0, 0],
        ("main", "main"): [0, 30, 60],
    }
    said = " ".join(str(warning.message) for warning in caught)
    for text in ("no car lane ('bike')", "31 of 203 trips"):
        assert text in said


def test_flows_with_many_different_times_share_periods(fork, tmp_path):
    flow = '<flow id="{0}" from="in1" to="north" begin="{0}" end="{1}" number="3"/>'
    s = read(fork, tmp_path, "".join(flow.format(t, t + 300) for t in range(100)))
    assert s.demand_times == [0, 300, 600] and trips(s) == {("in1", "north"): [250.5, 49.5]}


def test_zones_share_trips_by_weight_among_the_edges_that_connect(fork, tmp_path):
    s = read(fork, tmp_path, OD, zones=fork.with_name("taz.xml"))
    assert trips(s) == {
        ("in1", "north"): [30, 3],
        ("in1", "south"): [30, 3],
        ("in2", "north"): [15, 1],
        ("in2", "south"): [15, 1],
    }
    write_sumo_od(tmp_path / "od.xml", s, 2 * s.demand_matrix())
    rows = [tuple(row.values()) for row in elements(tmp_path / "od.xml", "tazRelation")]
    assert rows[:3] == [("west", "east", "160"), ("town", "east", "20"), ("west", "town", "0")]
    assert [row[2] for row in rows[3:]] == ["16", "0", "0"]
    call(tmp_path, "od2trips", "-n", fork.with_name("taz.xml"), "-z", "od.xml", "-o", "trips.xml")
    assert len(elements(tmp_path / "trips.xml", "trip")) == 196

    write_sumo_demand(tmp_path / "out.xml", s, like=tmp_path / "in.rou.xml")
    assert trips(ut.read_sumo(fork, demand=tmp_path / "out.xml", duration=1200)) == trips(s)
    counts = ut.read_counts(simulate(tmp_path, fork, "out.xml", 1200, "--mesosim"), s)
    assert counts.select(links=["main"]).values.item() == 98


def test_flows_between_zones_are_written_between_edges(fork, tmp_path):
    flow = '<flow id="z" fromTaz="west" toTaz="town" begin="0" end="600" number="40" color="red"/>'
    s = read(fork, tmp_path, flow, zones=fork.with_name("taz.xml"))
    write_sumo_demand(tmp_path / "out.xml", s, like=tmp_path / "in.rou.xml")
    shared = {"to": "south", "begin": "0", "end": "600", "color": "red"}
    assert elements(tmp_path / "out.xml", "flow") == [
        {"id": "z", "from": "in1", "number": "30", **shared},
        {"id": "z#2", "from": "in2", "number": "10", **shared},
    ]


def test_unchanged_demand_is_written_as_it_came(fork, tmp_path):
    s = read(fork, tmp_path, MIXED)
    demand = s.demand_matrix().astype(np.float32)
    write_sumo_demand(tmp_path / "out.xml", s, demand, like=tmp_path / "in.rou.xml")
    found = elements(tmp_path / "out.xml", "flow", "trip", "vehicle")
    assert [(row["id"], row.get("number")) for row in found] == [
        *[("a", "60"), ("b", "20"), ("v1", None), ("bike", None), ("v2", None)],
        *[("c", "120"), ("late", None)],
    ]
    for tag in ("vType", "route", "param"):
        assert elements(tmp_path / "out.xml", tag) == elements(tmp_path / "in.rou.xml", tag)
    assert found[0] == elements(tmp_path / "in.rou.xml", "flow")[0]


def test_sumo_runs_new_demand_vehicle_for_vehicle(fork, tmp_path):
    s = read(fork, tmp_path, MIXED)
    wanted = np.array([[20.4, 0, 7.3], [5, 0, 2.6], [1, 10.7, 0]])
    write_sumo_demand(
        tmp_path / "out.xml.gz", s, wanted / np.diff(s.demand_times), like=tmp_path / "in.rou.xml"
    )
    simulate(tmp_path, fork, "out.xml.gz", 3000, "--tripinfo-output", "trips.xml")
    made = elements(tmp_path / "trips.xml", "tripinfo")
    assert len(made) == 47 + 30 + 2  # with those that were not simulated
    assert {"v1", "v2", "bike", "late", "a.0"} < {trip["id"] for trip in made}
    assert sum(trip["vType"] == "van" for trip in made) == 21  # three in four, as in the file
    again = ut.read_sumo(fork, demand=tmp_path / "out.xml.gz", duration=1200)
    again.demand_times = s.demand_times
    assert np.abs([trips(again)[pair] for pair in trips(s)] - wanted).max() < 1


def test_rounding_keeps_the_total_of_many_small_flows(fork, tmp_path):
    s = read(fork, tmp_path, FLOW)
    s.demand_times = range(601)
    write_sumo_demand(tmp_path / "out.xml", s, np.linspace(0, 0.05, 600)[None])
    assert [row["number"] for row in elements(tmp_path / "out.xml", "flow")] == ["1"] * 15


def test_a_later_start_shifts_demand_and_counts(fork, tmp_path):
    flow = FLOW.replace('begin="0" end="600"', 'begin="25200" end="25800"')
    with pytest.raises(ValueError, match=r"first is at 25200 s\. Pass that as start_time"):
        read(fork, tmp_path, flow)
    s = read(fork, tmp_path, flow, start_time="07:00")
    data = '<interval begin="25500" end="25800"><edge id="main" entered="3"/></interval>'
    counts = ut.read_counts(xml(tmp_path, "counts.xml", "data", data), s)
    assert s.demand_times == [0, 600] and (counts.start[0], counts.end[0]) == (300, 600)
    write_sumo_demand(tmp_path / "out.xml", s)
    assert [(f["begin"], f["end"]) for f in elements(tmp_path / "out.xml", "flow")] == [
        ("25200", "25800")
    ]


@pytest.mark.parametrize("zoned", [False, True])
def test_a_scenario_survives_the_other_formats(fork, tmp_path, zoned):
    zones = fork.with_name("taz.xml") if zoned else None
    s = read(fork, tmp_path, OD if zoned else MIXED, zones=zones)
    write_sumo_demand(tmp_path / "first.xml", s)
    ut.save_scenario(tmp_path / "s.json", s)
    ut.io.write_gmns(tmp_path / "gmns", s)
    for copy in (
        ut.load_scenario(tmp_path / "s.json"),
        ut.read_gmns(tmp_path / "gmns", duration=1200),
    ):
        assert_same(s, copy)
        write_sumo_demand(tmp_path / "second.xml", copy)
        assert (tmp_path / "second.xml").read_text() == (tmp_path / "first.xml").read_text()
    ut.io.write_demand(tmp_path / "demand.csv", s)
    again = ut.read_sumo(fork, demand=tmp_path / "demand.csv", zones=zones, duration=1200)
    assert trips(again) == trips(s)


def test_signals_give_green_shares(tmp_path):
    nodes = {"w": (0, 0), "x": (300, 0, "traffic_light"), "e": (600, 0)}
    edges = (
        '<edge id="wx" from="w" to="x" numLanes="2"/><edge id="xe" from="x" to="e" numLanes="2"/>'
    )
    phases = zip((30, 15, 3, 12), ("GG", "gr", "yr", "rs"), strict=True)
    program = "".join(f'<phase duration="{t}" state="{state}"/>' for t, state in phases)
    logic = f'<tlLogic id="x" type="static" programID="0">{program}</tlLogic>'
    net = convert(tmp_path, nodes, edges, "-i", xml(tmp_path, "t.xml", "tlLogics", logic))
    link = ut.read_sumo(net, duration=600).link("wx")
    assert link.outflow_capacity == pytest.approx(link.capacity / 2 * (0.75 + 0.5))
    net.write_text(net.read_text().replace('type="static"', 'type="actuated"'))
    with pytest.warns(ut.TrafficWarning, match=r"signals that are not fixed-time \('x'\)"):
        assert ut.read_sumo(net, duration=600).link("wx").outflow_capacity is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FLOW.replace("north", "nort"), "line 2: Unknown edge 'nort'. Did you mean 'north'"),
        (FLOW.replace('"60"', '"-1"'), "line 2: number must not be negative"),
        (FLOW.replace('"600"', '"nan"'), "line 2: end must be a finite number"),
        (FLOW.replace('begin="0"', 'begin="700"'), "must not be before begin"),
        (FLOW.replace('number="60"', ""), "needs number, vehsPerHour"),
        (FLOW.replace("number", 'period="2" probability'), "both period and probability"),
        (FLOW.replace("from", "fromTaz"), "zone 'in1' needs a taz file"),
        ('<vehicle id="v" depart="0" route="r"/>', "Unknown route 'r'"),
        (FLOW[:-2], "line 2: not well-formed"),
        ('<person id="p" depart="0"/>', "has no flow, trip, vehicle or tazRelation"),
    ],
)
def test_bad_demand_is_refused_with_its_line(fork, tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(fork, tmp_path, "\n" + text)


def test_trips_without_a_path_are_reported(fork, tmp_path):
    with pytest.warns(ut.TrafficWarning, match=r"60 trips, since no path .* \('in1', '-main'\)"):
        assert not read(fork, tmp_path, FLOW.replace("north", "-main")).od_pairs


def test_other_files_are_no_network(fork, tmp_path):
    with pytest.raises(ValueError, match=r"has no lanes\. Build the network with netconvert"):
        ut.read_sumo(xml(tmp_path, "e.xml", "edges", '<edge id="e"/>'), duration=600)
    with pytest.raises(ValueError, match="has no edge that cars can use"):
        ut.read_sumo(fork.with_name("taz.xml"), duration=600)


def test_packed_and_resaved_networks_read_the_same(fork, tmp_path):
    text, plain = fork.read_text("utf-8"), ut.read_sumo(fork, duration=600)
    packed = gzip.compress(text.encode())
    for data in (packed, text.replace("UTF-8", "UTF-16").encode("utf-16"), f"\n{text}".encode()):
        (tmp_path / "net").write_bytes(data)
        assert_same(plain, ut.read_sumo(tmp_path / "net", duration=600))
    (tmp_path / "net").write_bytes(packed[:-20])
    with pytest.raises(ValueError, match="damaged gzip"):
        ut.read_sumo(tmp_path / "net", duration=600)


def test_entities_and_oversized_files_are_refused(tmp_path):
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    bomb = f'<!DOCTYPE net [<!ENTITY e0 "x">{entities}]><net a="&e9;"/>'
    with (tmp_path / "huge.xml").open("wb") as file:
        file.truncate(600_000_000)
    (tmp_path / "packed.xml.gz").write_bytes(gzip.compress(b"<net>" + b" " * 30_000_000))
    for path, message in (
        (write(tmp_path, "bomb.xml", bomb), "DOCTYPE"),
        (write(tmp_path, "deep.xml", "<a>" * 100), "nested more than 32"),
        (tmp_path / "huge.xml", "more than 500,000,000 bytes"),
        (tmp_path / "packed.xml.gz", "times the size of a gzipped file"),
    ):
        with pytest.raises(ValueError, match=message):
            ut.read_sumo(path, duration=600)


@pytest.mark.parametrize(
    ("name", "pairs", "detectors"),
    [("2corridor", 21, 11), ("3junction", 44, 21), ("4smallRegion", 151, 41)],
)
def test_bo4mob(data, name, pairs, detectors):
    folder = data / "bo4mob" / name
    s = ut.read_sumo(folder / "net.xml", demand=folder / "flows.rou.xml", duration=4200)
    assert s.dt == 5 and list(trips(s).values()) == [[100]] * pairs
    counts = ut.read_counts(folder / "counts.xml", s)
    assert len([site for site in counts.sites if site.leaving]) == detectors
    assert ut.io.read_speeds(folder / "counts.xml", s).links == counts.links
    zoned = ut.read_sumo(
        folder / "net.xml", demand=folder / "od.xml", zones=folder / "taz.xml", duration=4200
    )
    assert trips(zoned).keys() >= trips(s).keys() and not zoned.demand_matrix().any()
