"""`GivenRoutes` against counts by hand, against routing by destination, and the plain simulator."""

import pickle

import numpy as np
import pytest
import torch
from test_reference import BANNED, assert_agrees

import unsim_torch as ut
from problems import build, fork
from reference.networks import draw, for_seeds, short_links_expected, with_concave_diagrams
from unsim_torch._layer import routes

pytestmark = short_links_expected
BACKENDS = pytest.mark.parametrize("backend", ["native", "jax"])


def crossing(neck=0.8):
    """Two origins share a trunk. Those from "w" go on by "x", and those from "s" by "y"."""
    links = [("w", "W", "m", {}), ("s", "S", "m", {"length": 1500})]
    links += [("trunk", "m", "n", {"outflow_capacity": neck}), ("x", "n", "d", {})]
    s = build(4000, [*links, ("y", "n", "d", {"length": 3000})], [], dt=10)
    s.add_demand("W", "d", 0, 600, volume=180, route=["w", "trunk", "x"])
    s.add_demand("S", "d", 300, 900, volume=240, route=["s", "trunk", "y"])
    return s


def layer_of(scenario, **options):
    return ut.TrafficLayer(scenario, ut.GivenRoutes(), **options).double()


@BACKENDS
@pytest.mark.parametrize("neck", [0.8, 0.15])
def test_every_vehicle_takes_its_route_however_long_it_queues(neck, backend):
    out = layer_of(crossing(neck), backend=backend)()
    assert out.cum_out[:, -1].tolist() == pytest.approx([180, 240, 420, 180, 240], abs=1e-9)
    assert (out.total_delay() > 1e5) == (neck < 0.8)


@BACKENDS
@pytest.mark.slow
def test_without_routes_it_gives_the_curves_of_free_flow_routing_also_in_a_queue(backend):
    given, routed = (
        ut.TrafficLayer(fork(), rule, backend=backend).double()
        for rule in (ut.GivenRoutes(), ut.FreeFlowRoutes())
    )
    assert [route.links for route in given.routes] == [("trunk", "a"), ("trunk", "b")]
    limit = torch.tensor([[0.8], [0.25], [0.8]])
    found, expected = (layer(inflow_capacity=limit) for layer in (given, routed))
    assert expected.total_delay() > 1e4
    np.testing.assert_allclose(found.cum_in, expected.cum_in, atol=1e-9)
    np.testing.assert_allclose(found.arrived, expected.arrived, atol=1e-9)


def test_a_route_may_loop_and_pass_its_own_destination():
    s = build(2000, [("a", "o", "d", {}), ("b", "d", "o", {})], [], dt=10)
    s.add_demand("o", "d", 0, 500, volume=50, route=["a", "b", "a", "b", "a"])
    s.add_demand("o", "d", 0, 500, volume=20)
    out = layer_of(s)()
    assert out.cum_in[:, -1].tolist() == pytest.approx([170, 100], abs=1e-9)
    assert float(out.total_travel_time()) == pytest.approx((50 * 5 + 20) * 50, rel=1e-9)


@BACKENDS
@pytest.mark.parametrize("scale", [1, 0])
@pytest.mark.slow
def test_the_gradient_of_a_count_is_the_routes_that_pass_also_on_an_empty_network(scale, backend):
    layer = layer_of(crossing(), backend=backend)
    flow = (scale * layer.default("route_demand")).requires_grad_()
    (slope,) = torch.autograd.grad(layer(route_demand=flow).cum_in[4, -1], flow)
    np.testing.assert_allclose(slope, [[0, 0, 0], [300, 300, 300]], atol=1e-9)


def test_a_pairs_demand_is_shared_among_its_routes_as_in_the_scenario():
    s = crossing()
    s.add_demand("W", "d", 0, 300, volume=30, route=["w", "trunk", "y"])
    layer = layer_of(s)
    assert [route.links[-1] for route in s.routes] == ["x", "y", "y"]
    out = layer(demand=torch.tensor([[0.2, 0, 0.7], [0, 0, 0]], dtype=torch.float64))
    # The first period splits 3 to 1. The last has no trips of its own, and splits 6 to 1.
    assert out.cum_in[3:, -1].tolist() == pytest.approx([45 + 180, 15 + 30], abs=1e-9)
    with pytest.raises(ValueError, match="only one of them"):
        layer(demand=layer.default("demand"), route_demand=layer.default("route_demand"))
    with pytest.raises(ValueError, match=r"route 'W' -> 'd' by 'w', 'trunk', 'x', 0-300 s.* neg"):
        layer(route_demand=torch.tensor([[-0.1], [0.2], [0]]).expand(3, 3))


def test_route_demand_is_learned_batched_and_stored():
    layer = layer_of(crossing(), learn=["route_demand"])
    with torch.no_grad():
        layer.learned["route_demand"][0] = -0.5
    assert layer.value("demand")[0, 0].item() == pytest.approx(0.15)
    flows = layer.route_demand * torch.tensor([1.0, 0.5])[:, None, None]
    counts = pickle.loads(pickle.dumps(layer))(route_demand=flows).cum_in[:, 4, -1]
    assert counts.tolist() == pytest.approx([240, 120], abs=1e-9)


@BACKENDS
@pytest.mark.slow
def test_a_run_that_stops_and_goes_on_equals_one_call(backend):
    layer = layer_of(crossing(0.15), backend=backend)
    flow = layer.default("route_demand").requires_grad_()
    state = layer(route_demand=flow, until=730).state
    runs = layer(route_demand=flow), layer(route_demand=flow, state=state)
    np.testing.assert_allclose(*(run.cum_in.detach() for run in runs), atol=1e-9)
    slopes = (torch.autograd.grad(run.total_travel_time(), flow)[0] for run in runs)
    np.testing.assert_allclose(*slopes, rtol=1e-9)
    with pytest.raises(ValueError, match="cannot start from traffic"):
        layer(state=state.as_start())


def test_a_turn_that_is_open_to_routes_alone():
    s = crossing()
    with pytest.raises(ValueError, match=r"on a route from 'W' to 'd'.*except_routes"):
        s.ban_turn("trunk", "x")
    s.ban_turn("trunk", "x", except_routes=True)
    s.add_demand("W", "d", 0, 600, volume=60)
    assert layer_of(s)().cum_in[3:, -1].tolist() == pytest.approx([180, 300], abs=1e-9)
    with pytest.warns(ut.TrafficWarning, match="DUO ignores the given routes. 180 trips"):
        assert ut.TrafficLayer(s, ut.DUO())().cum_in[3, -1] == 0


@pytest.mark.parametrize(
    ("route", "message"),
    [
        ("w", "must be a list of links"),
        ([], "is empty"),
        (["w", "trunks", "x"], "Did you mean 'trunk'"),
        (["w", "x"], "No turn leads from link 'w' to link 'x'"),
        (["s", "trunk", "x"], "leads from 'S' to 'd'"),
        (["w", "trunk", "z"], "banned"),
    ],
)
def test_a_route_that_cannot_be_driven_is_refused(route, message):
    s = crossing()
    s.add_link("z", "n", "d", 500)
    s.ban_turn("trunk", "z")
    with pytest.raises(ValueError, match=f"Demand from 'W' to 'd'.*{message}"):
        s.add_demand("W", "d", 0, 600, volume=1, route=route)
    assert len(s.demands) == 2


def test_a_scenario_file_keeps_routes_streets_and_detectors(tmp_path):
    s = crossing()
    s.ban_turn("trunk", "x", except_routes=True)
    s.add_demand("S", "d", 0, 600, volume=4, scheduled=True)
    s.street_names, s.detector_links = {"trunk": "High Street"}, {"loop": "x"}
    ut.save_scenario(tmp_path / "s.json", s)
    assert vars(ut.load_scenario(tmp_path / "s.json")) == vars(s)


@for_seeds(25)
def test_the_plain_simulator_agrees(seed):
    assert_agrees(*draw(seed, ut.GivenRoutes()))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_also_with_few_knots_several_node_classes_and_concave_diagrams(seed, monkeypatch):
    monkeypatch.setattr(routes, "_KNOT_ENTRIES", 1)
    layer, inputs = draw(seed, ut.GivenRoutes(), family=BANNED)
    assert layer._plan.settings.knot_steps == 12
    assert_agrees(layer, with_concave_diagrams(inputs, seed))


@pytest.mark.parametrize("rule", [ut.FreeFlowRoutes(), ut.DUO(), ut.GivenRoutes()])
def test_route_choice_goes_by_a_short_links_true_time(rule):
    """Twenty links of 1.5 s are faster than one of 40 s, though each takes a step of 5 s."""
    links = [(f"s{k}", k, k + 1, {"length": 30}) for k in range(20)]
    s = build(600, [*links, ("long", 0, 20, {"length": 800})], [(0, 20, 0, 300, 0.1)], dt=5)
    assert ut.TrafficLayer(s, rule)().cum_in[[0, 20], -1].tolist() == pytest.approx([30, 0])
