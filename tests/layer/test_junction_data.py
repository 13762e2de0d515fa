"""A scenario with junctions as users hold it: bad input, files, states and whole links."""

import pickle

import pytest
import torch

import unsim_torch as ut
from reference.networks import CONTROLLED, LOGIT, draw, short_links_expected
from unsim_torch import Phase
from unsim_torch._layer.input_table import INPUTS

pytestmark = short_links_expected


def fork():
    s = ut.Scenario(600, 2)
    for node in "ocdef":
        s.add_node(node)
    s.add_link("in", "o", "c", 400, 10, 1, 0.3, lanes=2)
    s.add_link("side", "f", "c", 400, 10)
    s.add_link("left", "c", "d", 200, 10)
    s.add_link("ahead", "c", "e", 200, 10)
    s.add_demand("o", "d", 0, 300, 0.1)
    s.add_demand("o", "e", 0, 300, 0.2)
    return s


def signalled():
    s = fork()
    s.add_lane_group("in", ["left"], lanes=1, crossing_time=4)
    s.add_lane_group("in", lanes=1, crossing_time=2)
    s.set_movement("side", "ahead", yields_to=["in"])
    s.add_signal("c", [Phase(20, [("in", "left")]), Phase(40, [("in", "ahead")], label="x")])
    return s


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.add_lane_group("in", ["side"]), "No turn leads from link 'in' to link 'side'"),
        (lambda s: s.add_lane_group("in", "left"), "outlinks must be a list"),
        (lambda s: s.add_lane_group("in", lanes=0), "lanes must be positive"),
        (lambda s: [s.add_lane_group("in", ["left"]) for _ in "12"], "another group has the turn"),
        (lambda s: [s.add_lane_group("in") for _ in "12"], "another group takes the other turns"),
        (lambda s: s.add_lane_group("in", ["left"]), "No lane group of link 'in' has the turn to"),
        (lambda s: s.set_movement("in", "left", lanes=3), "3 lanes, and its lane group has 2"),
        (lambda s: s.set_movement("in", "left", yields_to=["in"]), "cannot yield to the turn"),
        (lambda s: s.set_movement("in", "left", yields_to=["left"]), "no link follows 'left'"),
        (lambda s: s.set_movement("in", None), r"needs turns as \(inlink, outlink\)"),
        (lambda s: s.add_signal("c", [30]), "phase 0: expected a Phase"),
        (lambda s: s.add_signal("c", [Phase(0, ["in"])]), "phase 0: duration must be positive"),
        (lambda s: s.add_signal("c", [Phase(9)]), "no phase names a turn"),
        (lambda s: s.add_signal("c", [Phase(9, "in")]), "green must be a list"),
        (lambda s: s.add_signal("c", [Phase(9, yellow=["in"])]), "never has green"),
        (lambda s: s.add_signal("c", [Phase(9, ["in"], [("in", "left")])]), "has two lights"),
        (lambda s: s.add_signal("c", [Phase(9, ["in"], min_duration=10)]), "exceeds the duration"),
        (lambda s: [s.add_signal(x, [Phase(9, ["in"])]) for x in "ab"], "has signal 'a'"),
        (lambda s: [s.add_signal("a", [Phase(9, ["in"])]) for _ in "12"], "a name of its own"),
    ],
)
def test_bad_junction_data_is_named(change, message):
    s = fork()
    with pytest.raises(ValueError, match=message):
        change(s)
        ut.TrafficLayer(s)


def test_bad_inputs_are_named():
    layer = ut.TrafficLayer(signalled())
    for inputs, message in [
        ({"phase_duration": [20, -1]}, "phase_duration for phase 1 of signal 'c' is -1"),
        ({"phase_duration": [20]}, r"must have shape \(2,\)"),
        ({"signal_offset": [torch.nan]}, "signal_offset for signal 'c' is nan"),
        ({"crossing_time": [-1, 0, 0, 0, 0]}, "the lane group from link 'in' to 'left' is -1"),
        ({"capacity": [1, 1, -1, 1]}, "capacity for link 'left' is -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer(**inputs)
    with pytest.raises(ValueError, match="the scenario has no signals"):
        ut.TrafficLayer(fork())(signal_offset=[0])


def test_files_and_pickles_keep_the_junctions(tmp_path):
    s = signalled()
    ut.save_scenario(tmp_path / "s.json", s)
    torch.save(s, tmp_path / "s.pt")
    layer = pickle.loads(pickle.dumps(ut.TrafficLayer(s)))
    for other in (
        ut.load_scenario(tmp_path / "s.json"),
        torch.load(tmp_path / "s.pt"),
        layer.scenario,
    ):
        assert (other.lane_groups, other.movements) == (s.lane_groups, s.movements)
        assert other.signals == s.signals
    s.copy().add_lane_group("side")
    assert len(s.lane_groups) == 2
    with pytest.warns(ut.TrafficWarning, match="Left out the lane groups, movements and signals"):
        ut.io.write_gmns(tmp_path / "gmns", s)


def test_plans_can_be_learned():
    layer = ut.TrafficLayer(signalled(), ut.DUO(), learn=["phase_duration", "signal_offset"])
    optimizer, times = torch.optim.Adam(layer.parameters(), 0.1), []
    for _ in range(20):
        optimizer.zero_grad()
        times.append(layer().total_travel_time())
        times[-1].backward()
        optimizer.step()
    assert times[-1] < 0.95 * times[0]
    assert layer.phase_duration.sum() < 60


@pytest.mark.slow
def test_a_run_goes_on_from_its_state():
    layer, inputs = draw(0, LOGIT, family=CONTROLLED)
    whole, state = layer(**inputs), layer(**inputs, until=85).state
    torch.testing.assert_close(
        layer(**inputs, state=state).cum_out, whole.cum_out, rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("routing", [ut.DUO(), ut.SmoothDUO(0.5, 60), ut.FixedTurns()], ids=repr)
@pytest.mark.slow
def test_a_new_run_starts_from_the_lane_groups_of_another(routing):
    """After whole cycles, and under steady demand, the new run is the rest of the first."""
    layer = ut.TrafficLayer(signalled(), routing).double()
    whole, start = layer(), layer(until=120).state.as_start()
    rolled = layer(state=start, until=120)
    torch.testing.assert_close(rolled.lane_group_counts(10), whole.lane_group_counts(10)[:, 12:24])
    torch.testing.assert_close(rolled.lane_group_delay(), whole.lane_group_delay([120, 240]))


def test_measured_traffic_stands_in_the_lane_group_for_its_destination():
    layer = ut.TrafficLayer(signalled(), ut.DUO()).double()
    mix = layer.usual_mix()
    mix[0] = torch.tensor([1, 3])
    state = layer.state_from(torch.tensor([0.05, 0, 0, 0]).double(), destinations=mix)
    out = layer(demand=0 * layer.default("demand"), state=state)
    assert out.lane_group_counts()[:2, 0].tolist() == pytest.approx([5, 15])
    assert out.arrived[:, -1].tolist() == pytest.approx([5, 15])
    assert out.cum_in[0, 0].item() == pytest.approx(20)


def test_a_links_inputs_and_measures_are_those_of_all_its_lanes():
    s = fork()
    s.add_lane_group("in", ["left"], lanes=1, crossing_time=4)
    s.add_lane_group("in", lanes=1, crossing_time=2)
    layer = ut.TrafficLayer(s, ut.DUO(), record_turns=True).double()
    out = layer()
    assert out.total_delay().item() == pytest.approx(0, abs=1e-8)
    assert out.total_travel_time().item() == pytest.approx(30 * 64 + 60 * 62)
    assert out.total_distance().item() == pytest.approx(90 * 600)
    assert out.turning_counts(turns=[("in", "left"), (None, "in")])[:, 0].tolist() == pytest.approx(
        [30, 90]
    )
    assert out.expected_travel_time("o", ["d", "e"], 10).tolist() == pytest.approx([64, 62])
    metered = layer(outflow_capacity=torch.tensor([[0.1], [1], [1], [1]]).double())
    assert (metered.cum_out[0, 200] - metered.cum_out[0, 100]).item() == pytest.approx(20)


def test_every_input_by_link_reaches_the_lane_groups():
    lanes = ut.TrafficLayer(signalled())._plan.lanes
    names = [name for name, row in INPUTS.items() if row.axes[:1] == ("links",)]
    inputs = {name: torch.ones([4] + [3] * (len(INPUTS[name].axes) - 1)) for name in names}
    found = lanes.by_group(inputs | {"demand": torch.ones(2, 1)})
    assert {len(found[name]) for name in names} == {5}
