"""A configuration with its additional files, and the forms of SUMO's demand, against SUMO."""

import warnings

import pytest

import unsim_torch as ut
from sumo_support import by_route, config, convert, driven, xml

pytestmark = pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")

ENDS, SPAN = 'from="A0B0" to="B0C0"', 'begin="0" end="600"'
FLOW = f'<flow id="f" {ENDS} {SPAN} number="10"/>'
TYPED = FLOW.replace("from", 'type="t" from')
STOP = '<busStop id="s" lane="C1C2_0" startPos="10" endPos="40"/>'
BUS = '<vType id="bus" vClass="bus"/>'


def said(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ut.read_sumo(path, **options)
    return [str(warning.message) for warning in caught]


FORMS = {
    "spaces": (FLOW.replace('"A0B0"', '" A0B0 "'), "", ""),
    "scale": (TYPED, '<vType id="t" scale="2"/>', '<scale value="3"/>'),
    "inherited scale": ('<vType id="b" scale="2"/><vType id="t" refId="b"/>' + TYPED, "", ""),
    "scale in a distribution": (
        '<vTypeDistribution id="t"><vType id="u" scale="2"/></vTypeDistribution>' + TYPED,
        "",
        "",
    ),
    "junctions": (
        '<trip id="v" depart="0" fromJunction="A0" toJunction="C1" viaJunctions="A2"/>'
        '<trip id="w" depart="0" fromTaz="A0" toTaz="C0"/>',
        "",
        '<junction-taz value="true"/>',
    ),
    "via and stops": (
        f'<trip id="v" depart="0" {ENDS}><stop busStop="s" duration="3"/></trip>'
        f'<trip id="w" depart="0" {ENDS} via="A1A2"/><trip id="x" depart="0" from="A0B0"/>'
        '<trip id="y" depart="0"><stop lane="A0A1_0" duration="1"/><stop edge="A1A2" until="9"/>'
        "</trip>",
        STOP,
        "",
    ),
    "round trips": (
        '<route id="r" edges="A0B0 B0B1 B1A1 A1A0" repeat="2"/><vehicle id="v" depart="0" '
        'route="r"/><trip id="w" depart="0" from="A0B0" to="A0B0" departPos="99" arrivalPos="9"/>',
        "",
        "",
    ),
    "the best edges of a zone": (
        f'<flow id="v" {SPAN} number="20" fromTaz="z" toTaz="y"/>',
        '<taz id="z" edges="A0B0 A0A1"/><taz id="y" edges="B0C0 B2C2"/>',
        "",
    ),
    "timing": (
        f'<flow id="a" {ENDS} number="4"/><flow id="b" from="A0A1" to="A0A1" period="700"/>'
        f'<flow id="c" from="C1C2" to="C1C2" {SPAN} vehsPerHour="7"/><interval begin="100" '
        'end="200"><flow id="d" from="B1B2" to="B1B2" number="2" period="10"/></interval>',
        "",
        "",
    ),
    "vehicles in additional files": (
        '<vehicle id="v" depart="5" route="r"/>',
        '<route id="r" edges="A0A1 A1A2"/><trip id="x" depart="3" from="A0A1" to="A0A1"/>',
        "",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_trips_and_routes_are_those_of_sumo_and_are_written_back(grid, tmp_path, form):
    path = config(tmp_path, grid, *FORMS[form])
    s, theirs = ut.read_sumo(path), driven(path)
    assert by_route(s) == theirs
    for factor, demand in ((1, {}), (3, {"route_demand": 3 * s.route_matrix()})):
        ut.io.write_sumo_demand(tmp_path / "out" / "new.xml", s, like=path, **demand)
        ut.io.write_sumo_config(tmp_path / "out" / "run.sumocfg", path, routes="new.xml")
        wanted = {route: factor * count for route, count in theirs.items()}
        assert driven(tmp_path / "out" / "run.sumocfg") == wanted


def test_the_fastest_paths_are_sumos_with_its_penalties(grid, tmp_path):
    edges = ut.read_sumo(grid, duration=60).links
    pairs = [(a, b) for a in edges[::3] for b in edges[1::2]]
    trips = "".join(
        f'<trip id="{k}" depart="{9 * k}" from="{a}" to="{b}"/>' for k, (a, b) in enumerate(pairs)
    )
    options = '<device.rerouting.adaptation-interval value="0"/>'
    path = config(tmp_path, grid, trips, options=options)
    assert by_route(ut.read_sumo(path)) == driven(path)


def test_distributions_and_parts_of_routes(grid, tmp_path):
    routes = f"""<route id="a" edges="A0B0 B0C0" probability="9"/><route id="b" edges="A0A1"/>
    <routeDistribution id="even" routes="a b"/>
    <routeDistribution id="d"><route refId="even" probability="1"/>
        <route edges="C1C2" probability="4"/></routeDistribution>
    <flow id="f" route="d" {SPAN} number="100"/>
    <vehicle id="v" depart="0" departEdge="1" arrivalEdge="2">
        <route edges="A0B0 B0B1 B1A1 A1A0"/></vehicle>
    <vehicle id="gap" depart="0"><route edges="A0A1 A2B2"/></vehicle>"""
    path = config(tmp_path, grid, routes)
    found = {"A0B0 B0C0": 10, "A0A1": 10, "C1C2": 80, "B0B1 B1A1": 1, "A0A1 A1A2 A2B2": 1}
    assert by_route(ut.read_sumo(path)) == found
    assert "gaps in given routes, which the fastest path fills ('gap')" in said(path)[0]


def test_a_configuration_gives_the_clock_and_the_files(grid, tmp_path, monkeypatch):
    (tmp_path / "my data").mkdir()
    late = FLOW.replace(SPAN, 'begin="7:00:00" end="7:10:00"')
    xml(tmp_path / "my data", "part.xml", "routes", late)
    xml(tmp_path / "my data", "a.xml", "routes", '<include href="part.xml"/>')
    xml(tmp_path, "b.xml", "routes", late.replace('"f"', '"g"').replace('"10"', '"5"'))
    loops = '<e1Detector id="d" lane="A0B0_0" pos="1" file="NUL"/>'
    xml(tmp_path, "loops.xml", "additional", loops)
    monkeypatch.setenv("NET", str(grid))
    options = '<input><net>${NET}</net><r v="my%20data/a.xml, b.xml"/></input><b value="7:00:00"/>'
    path = xml(tmp_path, "run.cfg", "configuration", options + '<time end="28800"/>')
    s = ut.read_sumo(path, additional="loops.xml")
    assert (s.duration, s.demand_times, by_route(s)) == (3600, [0, 600], {"A0B0 B0C0": 15})
    assert s.detector_links == {"d": "A0B0"} and not said(path)
    s = ut.read_sumo(path, start_time="06:55", demand="b.xml")
    assert (s.duration, s.demand_times, by_route(s)) == (3900, [300, 900], {"A0B0 B0C0": 5})
    for demand in ("b.xml,my data/a.xml", ["b.xml", tmp_path / "my data/a.xml", "b.xml"]):
        s = ut.read_sumo(path, duration=300, demand=demand)
        assert by_route(s) == {"A0B0 B0C0": 7.5}

    path = xml(tmp_path, "run.cfg", "configuration", options)
    assert ut.read_sumo(path).duration == 2700
    assert "has no end, so 2,700 s are simulated" in said(path)[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ('<n value="NET"/><r value="no.xml"/>', r"line 1: .*no\.xml not found"),
        ('<n value="NET"/><end value="soon"/>', "line 1: end must be a finite number"),
        ('<n value="NET"/><b value="9"/><e value="5"/>', "must be after the start"),
        ('<n value="NET"/><e value="5"/><end value="6"/>', "end is set twice"),
        ('<n value="NET"/>', "has no end, and no vehicles"),
        ('<n value="NET"/><a value="loop.xml"/>', "includes itself"),
        ('<end value="5"/>', "must name one network"),
    ],
)
def test_a_bad_configuration_is_refused(grid, tmp_path, options, message):
    xml(tmp_path, "loop.xml", "additional", '<include href="loop.xml"/>')
    path = xml(tmp_path, "run.sumocfg", "configuration", options.replace("NET", str(grid)))
    with pytest.raises(ValueError, match=message):
        ut.read_sumo(path)


def test_a_bare_network_needs_a_duration_and_says_where_it_looked(grid):
    with pytest.raises(ValueError, match="Pass a duration"):
        ut.read_sumo(grid)
    with pytest.raises(ValueError, match=f"no.xml not found, nor in .*{grid.parent.name}"):
        ut.read_sumo(grid, duration=60, demand="no.xml")


def test_one_warning_names_what_changes_traffic_and_nothing_else(grid, tmp_path):
    kind = '<vType id="t" color="red" guiShape="bus" emissionClass="Zero" sigma="0.5"/>'
    flow = TYPED.replace("from", 'departLane="best" departPos="0" color="red" from')
    drawn = '<poly id="p" shape="0,0 1,1"/><edgeData id="e" file="e.xml"/>' + STOP
    options = '<seed value="1"/><tripinfo value="t.xml"/><step-length value="1.0"/>'
    assert not said(config(tmp_path, grid, kind + flow, drawn, options))

    kind = '<vType id="t" impatience="1"><param key="has.rerouting.device" value="true"/></vType>'
    flow = TYPED.replace("from", 'arrivalPos="50" departEdge="random" from')
    flow += '<trip id="xy" depart="0" fromXY="0,0" toXY="9,9"/>'
    flow += f'<trip id="wait" depart="triggered" {ENDS}/>'
    flow += f'<trip id="a" depart="9" {ENDS}/><trip id="early" depart="1" {ENDS}/>'
    active = '<rerouter id="r"/><calibrator id="c"/><variableSpeedSign id="v"/>'
    options = '<max-depart-delay value="0"/><device.rerouting.probability value="1"/>'
    (message,) = said(config(tmp_path, grid, kind + flow, active, options))
    names = "impatience has.rerouting.device arrivalPos departEdge 'xy' 'wait' 'early' <rerouter>"
    names += " <calibrator> <variableSpeedSign> max-depart-delay device.rerouting.probability"
    assert [name for name in names.split() if name not in message] == []


@pytest.mark.parametrize(
    ("kinds", "speed", "spacing", "tau"),
    [
        ('<vType id="t" vClass="bus"/>', 100 / 3.6, 14.5, 1),
        ('<vType id="t" vClass="moped" desiredMaxSpeed="25"/>', 60 / 3.6, 4.6, 1),
        ('<vType id="t" desiredMaxSpeed="20" speedFactor="1.2"/>', 24, 7.5, 1),
        ('<vType id="b" maxSpeed="10" tau="2"/><vType id="t" refId="b" length="4"/>', 10, 6.5, 2),
        ('<vType id="b" vClass="moped"/><vType id="t" refId="b" vClass="bus"/>', 60 / 3.6, 4.6, 1),
        ('<vType id="t"><carFollowing-Krauss tau="3"/></vType>', 36, 7.5, 3),
        (
            '<vType id="a"/><vType id="b" length="15" maxSpeed="16"/><vTypeDistribution id="t">'
            '<vType refId="a" probability="3"/><vType refId="b"/></vTypeDistribution>',
            *(31, 10, 1),
        ),
    ],
)
def test_types_have_sumos_defaults(bus_street, tmp_path, kinds, speed, spacing, tau):
    flow = f'<flow id="f" type="t" from="in" to="in" {SPAN} number="1"/>'
    link = ut.read_sumo(
        config(tmp_path, bus_street, kinds + flow, "", '<mesosim value="true"/>')
    ).link("in")
    expected = speed, 1 / spacing, 1 / (1.13 * tau + spacing / speed)
    assert (link.free_flow_speed, link.jam_density, link.capacity) == pytest.approx(expected)


@pytest.fixture(scope="module")
def bus_street(tmp_path_factory):
    """The short road is for taxis and buses, and so is one lane of the road out."""
    nodes = {"o": (0, 0), "a": (300, 0), "m": (600, 300), "b": (900, 0), "d": (1200, 0)}
    edges = """<edge id="in" from="o" to="a" speed="36" name="High &amp; Low"/>
    <edge id="long1" from="a" to="m"/><edge id="long2" from="m" to="b"/>
    <edge id="short" from="a" to="b" allow="taxi bus"/>
    <edge id="out" from="b" to="d" numLanes="2"><lane index="0" allow="taxi bus"/></edge>"""
    return convert(tmp_path_factory.mktemp("bus_street"), nodes, edges)


def test_a_street_and_a_lane_are_for_the_classes_that_they_allow(bus_street, tmp_path):
    flow = f'<flow id="{{0}}" type="{{0}}" from="in" to="out" {SPAN} number="{{1}}"/>'
    kinds = '<vType id="car"/><vType id="cab" vClass="taxi"/>'
    path = config(tmp_path, bus_street, kinds + flow.format("car", 40) + flow.format("cab", 10))
    s = ut.read_sumo(path)
    assert by_route(s) == driven(path) == {"in long1 long2 out": 40, "in short out": 10}
    assert s.street_names == {"in": "High & Low"} and not said(path)
    # The cars, which are four in five, get what one lane carries.
    assert 0.8 * s.link("out").capacity == pytest.approx(s.link("long1").capacity)
    for rule, cabs in ((ut.GivenRoutes(), 10), (ut.DUO(), 0)):
        counts = ut.TrafficLayer(s, rule)().counts_between(["short"], [0], [s.duration])
        assert counts.item() == pytest.approx(cabs, abs=1e-3)
    cars = ut.read_sumo(config(tmp_path, bus_street, kinds + flow.format("car", 40)))
    assert "short" not in cars.links and cars.link("out").capacity == s.link("long1").capacity


def test_buses_count_by_their_length_and_keep_their_number(bus_street, tmp_path):
    flows = f"""<flow id="car" from="in" to="out" {SPAN} number="10"/>
    <flow id="line" type="bus" line="1" from="in" to="short" {SPAN} number="10"/>
    <trip id="halts" type="bus" depart="0" from="short" to="out"><stop edge="out" duration="9"/>
    </trip>"""
    s = ut.read_sumo(config(tmp_path, bus_street, BUS + flows), demand_scale=3)
    assert by_route(s) == {"in long1 long2 out": 30, "in short": 10, "short out": 1}
    assert [route.scheduled for route in s.routes] == [False, True, True]
    spacings = [1 / s.link(name).jam_density for name in ("in", "long1", "short")]
    assert spacings == pytest.approx([0.75 * 7.5 + 0.25 * 14.5, 7.5, 14.5])
    arrived = ut.TrafficLayer(s, ut.DUO())().counts_between(["out"], [0], [s.duration])
    assert arrived.item() == pytest.approx(31, abs=1e-3)  # every pair has a path under route choice


def program(name, green, more=""):
    phases = f'<phase duration="{green}" state="G"/><phase duration="{100 - green}" state="r"/>'
    return f'<tlLogic id="x" type="static" programID="{name}">{phases}{more}</tlLogic>'


WAUT = '<WAUT id="w" startProg="a"><wautSwitch time="{}" to="0"/></WAUT>'
WAUT += '<wautJunction wautID="w" junctionID="x"/>'
SKIP = '<phase duration="100" state="G" next="0"/><phase duration="500" state="r"/>'


@pytest.mark.parametrize(
    ("additional", "share"),
    [
        ("", 0.5),
        (program("a", 75) + program("b", 20), 0.2),
        (program("a", 75) + '<tlLogic id="x" programID="0" offset="9"/>', 0.75),
        (program("a", 75) + program("b", 20) + WAUT.format(9000), 0.75),
        (program("a", 75) + WAUT.format(0), 0.5),
        (program("a", 20, SKIP), 0.6),
        ('<tlLogic id="x" type="static" programID="off"/>', None),
    ],
)
def test_the_signal_program_is_the_one_that_sumo_runs(tmp_path, additional, share):
    nodes = {"w": (0, 0), "x": (300, 0, "traffic_light"), "e": (600, 0)}
    edges = '<edge id="wx" from="w" to="x"/><edge id="xe" from="x" to="e"/>'
    net = convert(tmp_path, nodes, edges, "-i", xml(tmp_path, "t.xml", "tlLogics", program(0, 50)))
    states = '<timedEvent type="SaveTLSStates" source="x" dest="states.xml"/>'
    flow = f'<flow id="f" from="wx" to="xe" {SPAN} number="1"/>'
    path = config(tmp_path, net, flow, additional + states)
    link = ut.read_sumo(path, junctions=False).link("wx")
    assert link.outflow_capacity == (share and pytest.approx(share * link.capacity))
    driven(path)
    red = (tmp_path / "states.xml").read_text().count('state="r"') / 3000
    assert 1 - red == pytest.approx(share or 1, abs=0.02)
    greens = [
        sum(x.duration for x in s.phases if x.green) / s.cycle for s in ut.read_sumo(path).signals
    ]
    assert greens == [share] * bool(share)
