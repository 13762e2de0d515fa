"""Gradients against finite differences, in float64."""

import numpy as np
import pytest
import torch
from hypothesis import example

import unsim_torch as ut
from problems import build, two_routes
from reference.differences import CURVES, flatten, gradients, one_sided
from reference.networks import (
    CITY,
    CONTROLLED,
    draw,
    for_seeds,
    short_links_expected,
    with_concave_diagrams,
    with_cost_factors,
    with_spillback,
)
from reference.rules import EVERY_RULE, INTERVAL, VARIANTS
from unsim_torch._layer.inputs import AXES

pytestmark = short_links_expected

STEP = 1e-6
RULES = {name: (rule, "fifo") for name, rule in EVERY_RULE.items()} | {
    "segments-mixed": (VARIANTS["logit-segments"], "mixed"),
    "loop-free-cumulative": (VARIANTS["logit-loop-free"], "cumulative"),
}


def total_time(out):
    return out.total_travel_time()


def check_every_input(layer, inputs, seed):
    """Along a random direction for each input. Returns the names whose slope is not zero."""
    rng, felt = np.random.default_rng(seed), set()
    for name, gradient in gradients(layer, inputs).items():
        assert gradient.isfinite().all(), name
        # In proportion to the values, so that a zero stays zero, on its kink.
        direction = flatten(inputs)[name] * torch.tensor(rng.normal(size=gradient.shape))
        slope = float((gradient * direction).sum())
        for step in (STEP, STEP / 10, STEP / 100):
            slopes = [one_sided(layer, inputs, name, direction, h) for h in (-step, step)]
            rounding = 1e-11 / step
            central = pytest.approx(np.mean(slopes), rel=1e-5, abs=rounding)
            # Only a kink within the step is a reason to try a shorter one, which rounds more.
            if slope == central or slopes[0] == pytest.approx(slopes[1], rel=2e-5, abs=rounding):
                break
        assert slope == central, (name, slopes)
        if abs(np.mean(slopes)) > 1:
            felt.add(name)
    return felt


@pytest.mark.parametrize("rules", RULES)
@for_seeds(6)
def test_gradients_match_central_differences(rules, seed):
    check_every_input(*draw(seed, *RULES[rules]), seed)


@for_seeds(4)
@example(seed=5)  # in these two, a turn just above the feeding floor stops an inlink
@example(seed=83)
@pytest.mark.slow
def test_with_concave_diagrams(seed):
    layer, inputs = draw(seed)
    check_every_input(layer, with_concave_diagrams(inputs, seed), seed)


def overfull(seed):
    layer, inputs = draw(seed, EVERY_RULE["smooth"], load=0.8)
    return layer, with_spillback(inputs, seed)


@for_seeds(3)
@pytest.mark.slow
def test_with_overfull_links(seed):
    assert "spillback" in check_every_input(*overfull(seed), seed)


@pytest.mark.slow
def test_with_nodes_in_several_classes():
    layer, inputs = draw(0, family=CITY._replace(bans=(0,)), load=0.6)
    assert len(layer._plan.network.classes) > 1
    assert check_every_input(layer, inputs, 0) == set(inputs)


@pytest.mark.slow
def test_every_input_of_forward_is_checked_where_it_matters():
    layer, inputs = draw(1, load=0.4)
    felt = check_every_input(layer, inputs, 1)
    felt |= check_every_input(layer, with_cost_factors(with_concave_diagrams(inputs, 1), 1), 1)
    felt |= check_every_input(*draw(1, ut.FixedTurns(), load=0.4), 1)
    felt |= check_every_input(*overfull(1), 1)
    felt |= check_every_input(*draw(1, ut.GivenRoutes(), family=CONTROLLED, load=0.2), 1)
    for replaced in ("jam_density", "capacity"):
        others = {name: value for name, value in inputs.items() if name != replaced}
        waves = others | {"wave_speed": inputs["free_flow_speed"] / 3.7}
        assert "wave_speed" in check_every_input(layer, waves, 1)
    assert felt == set(AXES) - {"wave_speed"} | {"density", "flow"}


def test_tolls_act_under_shortest_paths_but_have_no_gradient():
    layer, inputs = draw(1, ut.DUO(INTERVAL))
    untolled = layer(**inputs | {"toll": 0 * inputs["toll"]})
    assert (layer(**inputs).cum_in - untolled.cum_in).abs().max() > 1
    assert not gradients(layer, inputs)["toll"].any()


def assert_right_hand(layer, inputs, pairs, step=1e-7, periods=None):
    """Returns the slopes."""
    name = "route_demand" if layer.routing.has_routes else "demand"
    found, slopes = gradients(layer, inputs, total_time)[name], []
    for pair in pairs:
        for period in range(periods or found.shape[1]):
            direction = torch.zeros_like(found)
            direction[pair, period] = 1
            slope = one_sided(layer, inputs, name, direction, step, total_time)
            assert abs(slope) > 1
            assert float(found[pair, period]) == pytest.approx(slope, rel=1e-4), (pair, period)
            slopes.append(slope)
    return slopes


@pytest.mark.parametrize("rules", EVERY_RULE)
@for_seeds(2)
def test_on_an_empty_network_the_gradient_is_the_right_hand_one(rules, seed):
    layer, inputs = draw(seed, *RULES[rules], load=0, closures=False)
    periods = None
    if layer.routing.has_routes:
        # The order of given routes is tabulated at the scenario's speeds, for trips that finish.
        del inputs["free_flow_speed"]
        periods = 2
    assert min(assert_right_hand(layer, inputs, range(0, 10, 3), periods=periods)) > 0


@for_seeds(4)
def test_so_it_is_for_an_empty_pair_in_a_congested_network(seed):
    layer, inputs = draw(seed, load=0.35, closures=False)
    inputs["logit_scale"] /= 10  # every turn is in use
    empty = [1, 9]  # one shares its origin and its destination; the other has its own origin
    inputs["demand"][empty] = 0
    assert layer(**inputs).origin_queue.max() > 5
    assert_right_hand(layer, inputs, empty)  # in congestion a slope can be negative


@pytest.fixture(scope="module")
def crossing():
    """Roads a and b meet, and go on as x and y. Fractions are a-x, a-y, b-x, b-y."""
    links = [("a", "A", "m"), ("b", "B", "m"), ("x", "m", "X"), ("y", "m", "Y")]
    scenario = build(1000, links, [("A", "X", 0, 100, 0.0), ("B", "Y", 0, 100, 0.0)])
    layer = ut.TrafficLayer(scenario, ut.FixedTurns()).double()
    rows = [layer.turns.index(("m", i, o)) for i in "ab" for o in "xy"]

    def inputs(demand, fractions):
        values = {"demand": torch.tensor(demand).double()[:, None]}
        values["turning_fraction"] = layer.default("turning_fraction")
        values["turning_fraction"][rows, 0] = torch.tensor(fractions, dtype=torch.float64)
        for name, size in (("outflow_capacity", 4), ("inflow_capacity", 4), ("node_capacity", 5)):
            values[name] = torch.full((size, 4), torch.inf).double()
        return values

    return layer, inputs


def test_one_more_vehicle_costs_its_travel_time(crossing):
    layer, inputs = crossing
    found = gradients(layer, inputs([0, 0], [1, 0, 0, 1]), total_time)["demand"]
    assert found[:, 0].tolist() == pytest.approx([100 * 100, 100 * 100], rel=1e-12)


@pytest.mark.parametrize("cross_traffic", [0, 0.3])
@pytest.mark.parametrize(
    ("signal", "row"),
    [
        ("outflow_capacity", 0),
        ("node_capacity", 1),
        ("inflow_capacity", 2),
    ],
)
def test_and_its_wait_at_a_red_signal(crossing, signal, row, cross_traffic):
    """Red until 250 s. Trips start at 50 s on average, cross at 252.5 s and drive 50 s more."""
    layer, inputs = crossing
    values = inputs([0, cross_traffic], [1, 0, 0, 1])
    values[signal][row, 0] = 0
    found = gradients(layer, values, total_time)["demand"]
    assert float(found[0, 0]) == pytest.approx(100 * 252.5, rel=1e-12)


def test_a_turn_below_the_feeding_floor_takes_no_space_in_the_gradient_either(crossing):
    layer, inputs = crossing
    values = inputs([0.3, 0.3], [9e-10, 1 - 9e-10, 2e-9, 1 - 2e-9])
    values["inflow_capacity"][2] = 0
    assert layer(**values).cum_out[:2, -1].tolist() == pytest.approx([30, 0])
    found = gradients(layer, values, lambda out: out.cum_out[1, -1])["demand"]
    assert found.abs().max() < 1e-9


@pytest.mark.slow
def test_feedback_scales_a_part_of_the_gradient_and_leaves_the_simulation_alone():
    """With one route update after the start, the gradient is linear in `feedback`."""
    runs, found = [], []
    for feedback in (0, 0.25, 1):
        layer = ut.TrafficLayer(two_routes(), ut.LogitDUO(1 / 60, 2000, feedback=feedback)).double()
        demand = (1.01 * layer.default("demand")).requires_grad_()
        runs.append(layer(demand=demand))
        found.append(torch.autograd.grad(runs[-1].total_travel_time(), demand)[0])
    for out in runs[:2]:
        for name in CURVES:
            assert torch.equal(getattr(out, name), getattr(runs[2], name))
    none, quarter, exact = found
    assert (exact - none).norm() > 0.01 * exact.norm()
    torch.testing.assert_close(quarter, none + 0.25 * (exact - none), rtol=1e-9, atol=0)
    above, below = (total_time(layer(demand=demand * (1 + h))).item() for h in (STEP, -STEP))
    assert (exact * demand).sum().item() == pytest.approx((above - below) / (2 * STEP), rel=1e-5)
