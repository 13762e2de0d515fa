"""New demand as files that SUMO runs: routes, mixes, rounding, times and the configuration."""

from collections import Counter

import numpy as np
import pytest

import unsim_torch as ut
from sumo_support import by_route, call, config, driven, elements, xml
from unsim_torch.io import write_sumo_config, write_sumo_demand

pytestmark = pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")

SHORT, LONG = "A0B0 B0C0 C0C1", "A0B0 B0B1 B1B0 B0C0 C0C1"
ENDS, SPAN = 'from="A0B0" to="B0C0"', 'begin="0" end="600"'
LINE = (
    '<vType id="bus" vClass="bus"/><flow id="line" type="bus" line="1" begin="0" end="900" '
    f'period="300"><route edges="{SHORT}"/><stop edge="B0C0" duration="5"/></flow>'
)


def rewritten(path, s, **demand):
    out = path.parent / "out"
    write_sumo_demand(out / "new.xml", s, like=path, **demand)
    return write_sumo_config(out / "run.sumocfg", path, routes=out / "new.xml", scenario=s)[0]


def vehicles(number=30):
    """One in ten goes the long way, and every other one is a van."""
    return '<vType id="t0"/><vType id="t1" length="6"/>' + "".join(
        f'<vehicle id="v{k}" type="t{k % 2}" depart="{30 * k}">'
        f'<route edges="{SHORT if k % 10 else LONG}"/></vehicle>'
        for k in range(number)
    )


@pytest.mark.parametrize("saved", [False, True])
def test_added_trips_keep_the_mix_of_routes_and_types(grid, tmp_path, saved):
    path = config(tmp_path, grid, LINE + vehicles())
    s = ut.read_sumo(path)
    if saved:
        ut.save_scenario(tmp_path / "s.json", s)
        s = ut.load_scenario(tmp_path / "s.json")
    assert driven(rewritten(path, s, demand=np.full((1, 3), 31 / 300))) == {SHORT: 84, LONG: 9}
    written = elements(tmp_path / "out/new.xml", "vehicle")
    assert Counter(row["type"] for row in written) == {"t0": 45, "t1": 45}
    assert np.diff([float(row["depart"]) for row in written]).max() < 20
    for tag in ("flow", "stop"):
        assert elements(tmp_path / "out/new.xml", tag) == elements(tmp_path / "in.rou.xml", tag)


def test_removed_trips_are_thinned_evenly_and_buses_stay(grid, tmp_path):
    trips = "".join(f'<trip id="{k}" depart="{3 * k}" {ENDS}/>' for k in range(100))
    path = config(tmp_path, grid, LINE + trips)
    s = ut.read_sumo(path)
    run = rewritten(path, s, route_demand=s.route_matrix() / 4)
    assert driven(run) == {"A0B0 B0C0": 25, SHORT: 3}
    departures = [float(row["depart"]) for row in elements(tmp_path / "out/new.xml", "vehicle")]
    assert set(np.diff(departures)) == {12}


def test_each_member_of_a_distribution_gets_its_own_volume(grid, tmp_path):
    routes = f"""<routeDistribution id="d"><route edges="{LONG}" probability="1"/>
        <route edges="{SHORT}" probability="3"><stop edge="B0C0" duration="2"/></route>
    </routeDistribution>
    <vTypeDistribution id="mix"><vType id="car"/><vType id="bike" vClass="bicycle"/>
    </vTypeDistribution>
    <flow id="f" route="d" {SPAN} number="40" color="red"/>
    <flow id="g" type="mix" from="A0A1" to="A1A2" {SPAN} number="10"/>"""
    path = config(tmp_path, grid, routes)
    s = ut.read_sumo(path)
    assert by_route(s) == {LONG: 10, SHORT: 30, "A0A1 A1A2": 5}
    run = rewritten(path, s, route_demand=np.array([[25], [2], [1]]) / 600)
    assert driven(run) == {LONG: 25, SHORT: 2, "A0A1 A1A2": 1 + 5}
    flows = elements(tmp_path / "out/new.xml", "flow")
    assert [row.get("type", row.get("color")) for row in flows] == ["red", "red", "car", "bike"]
    assert len(elements(tmp_path / "out/new.xml", "stop")) == 2


def test_unchanged_demand_gives_the_same_run(grid, tmp_path):
    flows = f"""<flow id="random" {ENDS} {SPAN} probability="0.05" departLane="best"/>
    <flow id="odd" from="A0A1" to="A1A2" begin="0" end="700" period="90"/>
    <flow id="cut" from="C1C2" to="C2B2" begin="0" end="700" number="13"/>"""
    # The flows' end cuts a bin of the single vehicles in two.
    path = config(tmp_path, grid, LINE + flows + vehicles())
    s = ut.read_sumo(path)
    call(tmp_path, "sumo", "-c", path, "--tripinfo", "before.xml")
    run = rewritten(path, s, demand=s.demand_matrix().astype(np.float32))
    call(tmp_path, "sumo", "-c", run, "--tripinfo", "after.xml")
    before, after = (elements(tmp_path / name, "tripinfo") for name in ("before.xml", "after.xml"))
    assert len(before) > 70 and before == after


def test_many_tiny_flows_keep_the_links_totals_and_do_not_leave_at_once(grid, tmp_path):
    edges = ut.read_sumo(grid, duration=60).links
    flow = '<flow id="{0}{1}" from="{0}" to="{1}" begin="0" end="1200" number="1"/>'
    path = config(tmp_path, grid, "".join(flow.format(a, b) for a in edges for b in edges))
    s = ut.read_sumo(path)
    s.demand_times = range(0, 1201, 300)
    run = rewritten(path, s, route_demand=1.2 * s.route_matrix())
    again = ut.read_sumo(run)

    def on_links(scenario):
        uses = [[edge in route.links for route in scenario.routes] for edge in edges]
        return np.array(uses) @ scenario.route_matrix() * 300

    flows = [row for row in elements(tmp_path / "out/new.xml", "flow") if row["number"] != "0"]
    assert sum(int(row["number"]) for row in flows) == round(1.2 * 24**2)
    assert np.abs(on_links(again).sum(1) - 1.2 * on_links(s).sum(1)).max() < 2.5
    counted = np.zeros((len(edges), 4))
    for row, route in zip(flows, elements(tmp_path / "out/new.xml", "route"), strict=True):
        times = np.linspace(float(row["begin"]), float(row["end"]), int(row["number"]), False)
        for edge in route["edges"].split():
            counted[edges.index(edge)] += np.histogram(times, s.demand_times)[0]
    error = counted - 1.2 * on_links(s)
    assert np.sqrt((error**2).mean()) < 1
    starts = np.histogram([float(row["begin"]) % 300 for row in flows], 5, (0, 300))[0]
    assert starts.min() > 0.8 * starts.mean()


def test_the_new_run_scales_nothing_twice_and_keeps_the_users_outputs(grid, tmp_path):
    routes = f"""<flow id="f" type="t" {ENDS} {SPAN} number="10"/>{LINE}
    <flow id="b" type="DEFAULT_BIKETYPE" from="A1A2" to="A1A2" {SPAN} period="100"/>"""
    xml(tmp_path, "steps.xml", "vss", '<step time="0" speed="9"/>')
    additional = """<vType id="t" scale="2"/><trip id="x" depart="3" from="A0A1" to="A0A1"/>
    <inductionLoop id="d" lane="A0B0_0" pos="9" file="loops.xml"/>
    <variableSpeedSign id="sign" lanes="A0B0_0" file="steps.xml"/>"""
    options = '<scale value="3"/><summary value="summary.xml"/><seed value="7"/>'
    path = config(tmp_path, grid, routes, additional, options)
    theirs = driven(path)
    for name in ("loops.xml", "summary.xml"):
        (tmp_path / name).write_text("mine")
    s = ut.read_sumo(path)
    assert driven(rewritten(path, s, route_demand=s.route_matrix())) == theirs
    assert theirs == {"A0B0 B0C0": 60, SHORT: 9, "A1A2": 18, "A0A1": 3}
    assert {(tmp_path / name).read_text() for name in ("loops.xml", "summary.xml")} == {"mine"}
    assert {"run.loops.xml", "run.summary.xml"} < {p.name for p in (tmp_path / "out").iterdir()}
    assert elements(tmp_path / "out/run.sumocfg", "seed") == [{"value": "7"}]
    with pytest.raises(ValueError, match="one of the scenario's own files"):
        write_sumo_config(path, path, routes=tmp_path / "out/new.xml")


def test_a_bare_network_gets_the_scenarios_clock_and_additional_files(grid, tmp_path):
    flow = f'<flow id="f" type="t" {ENDS} begin="3600" end="3900" number="5"/>'
    demand = xml(tmp_path, "r.xml", "routes", flow)
    kinds = xml(tmp_path, "k.xml", "additional", '<vType id="t"/>')
    s = ut.read_sumo(grid, demand=demand, additional=kinds, duration=600, start_time=3600)
    write_sumo_demand(tmp_path / "new.xml", s, route_demand=2 * s.route_matrix(), like=demand)
    (run,) = write_sumo_config(tmp_path / "run.sumocfg", grid, routes="new.xml", scenario=s)
    assert elements(run, "begin", "end") == [{"value": "3600"}, {"value": "4200"}]
    assert driven(run) == {"A0B0 B0C0": 10}


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        ({"route_demand": [[1, 2]]}, r"shape \(routes, periods\) = \(1, 1\)"),
        ({"route_demand": [[np.nan]]}, "finite and not negative, got nan for route 0"),
        ({"route_demand": [[1]], "demand": [[1]]}, "not both"),
        ({"route_demand": [[1e9]]}, "adds over 5,000,000 single vehicles"),
    ],
)
def test_bad_demand_is_not_written(grid, tmp_path, demand, message):
    path = config(tmp_path, grid, vehicles(1))
    with pytest.raises(ValueError, match=message):
        rewritten(path, ut.read_sumo(path), **demand)
