"""`Equilibrium` against exact solutions, the reference simulator and finite differences."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import unsim_torch as ut
from backends import errors_above, outputs_and_gradients
from problems import build
from reference.equilibrium import Response
from reference.networks import CONTROLLED, TOWN, draw, short_links_expected, simulate_slowly
from reference.rules import INTERVAL

pytestmark = [short_links_expected, pytest.mark.filterwarnings("ignore:.*are stuck at")]
unconverged = pytest.mark.filterwarnings("ignore:The (equilibrium has not|routes have fallen)")
ROOT = Path(__file__).parents[2]
EXACT = runpy.run_path(ROOT / "benchmarks" / "exact_equilibria.py")
exact_total = EXACT["two_routes_total"]


def two_routes(**options):
    return ut.TrafficLayer(EXACT["two_routes"](), ut.Equilibrium(**options)).double()


def test_two_routes_with_a_bottleneck():
    out = two_routes()()
    assert float(out.total_travel_time()) == pytest.approx(exact_total(), rel=5e-3)
    assert out.cum_in[:, -1].tolist() == pytest.approx([700, 500], abs=2)
    assert 0 <= out.gap() < 5e-4
    assert out.link_costs()[0, 100].item() == pytest.approx(300, abs=1)
    assert out.route_shares("d")[:2, 100].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert out.expected_travel_time("o", "d", 600).item() == pytest.approx(300, abs=1)


def test_gradients_are_those_of_the_exact_solution():
    layer = two_routes(terms=100)
    demand = layer.default("demand").requires_grad_()
    toll = torch.tensor([[40.0], [0.0]], dtype=torch.float64, requires_grad=True)
    layer(demand=demand, toll=toll).total_travel_time().backward()
    by_flow = (exact_total(1 + 1e-6, 40) - exact_total(1, 40)) / 1e-6
    by_toll = (exact_total(1, 40 + 1e-6) - exact_total(1, 40)) / 1e-6
    assert demand.grad.item() == pytest.approx(by_flow, rel=0.02)
    assert toll.grad[:, 0].tolist() == pytest.approx([by_toll, -by_toll], rel=0.03)


@pytest.mark.slow
def test_braess():
    (scenario, with_shortcut), (_, without) = (
        EXACT["CASES"][name] for name in ("Braess", "Braess without the shortcut")
    )
    layer = ut.TrafficLayer(scenario, ut.Equilibrium()).double()
    closed = layer.default("inflow_capacity")
    closed[scenario.link_index("ab")] = 0
    found = [layer(**x).total_travel_time().item() for x in ({}, {"inflow_capacity": closed})]
    assert found == pytest.approx([with_shortcut, without], rel=5e-3)


def test_an_iteration_whose_gap_is_nan_does_not_replace_the_best_routes():
    gaps, inputs = [0.3, 0.1, 0.2, np.nan], {"routes": 0}

    def load(pace):
        now = inputs["routes"]
        return {"gap": np.array([[gaps[now], 1.0]]), "routes": now + 1}, now

    assert two_routes()._engine._iterate(load, inputs, 10, False)[1] == 1


def reference(seed, **options):
    layer, inputs = draw(seed, ut.Equilibrium(4, interval=INTERVAL), closures=False, **options)
    routes = layer(**inputs, iterations=3).routes
    out = layer(**inputs, routes=routes, iterations=0)
    given = inputs | {"route_shares": out.route_shares()}
    return layer, inputs, routes, out, simulate_slowly(layer, given)


@unconverged
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_loading_its_gap_and_the_response_are_the_references(seed, monkeypatch):
    monkeypatch.setattr("unsim_torch._bridge.equilibrium._CATCHING_UP", 2)
    monkeypatch.setattr("unsim_torch._bridge.equilibrium._LAGGING_GAP", 1e9)
    layer, inputs, routes, out, slow = reference(seed)
    for name, expected in slow.curves().items():
        np.testing.assert_allclose(getattr(out, name), expected, rtol=0, atol=1e-9, err_msg=name)
    response = Response(slow, (out.route_times / out.dt).long().tolist())
    assert out.gap().item() == pytest.approx(response.gap(), rel=1e-7)

    following = layer(**inputs, routes=routes, iterations=1).routes
    found = layer(**inputs, routes=following, iterations=0).route_shares()
    for row, (node, inlink, outlink) in enumerate(layer.turns):
        for column, d in enumerate(slow.destinations):
            name = inlink or ("queue", node)
            if node != d and outlink and response.least(name, d, 0) < np.inf:
                expected = response.next_shares(name, d, 0.09 / INTERVAL, 4)
                shares = [x.get(outlink, 0) for x in expected]
                assert found[row, column].tolist() == pytest.approx(shares, abs=1e-7)


@pytest.mark.slow
def test_the_gap_of_a_reactive_rule_is_the_references():
    layer, inputs = draw(2, closures=False)
    out, slow = layer(**inputs), simulate_slowly(layer, inputs)
    response = Response(slow, (out.route_times / out.dt).long().tolist())
    assert out.gap().item() == pytest.approx(response.gap(), rel=1e-7)
    assert out.gap() > 0.01


@unconverged
@pytest.mark.slow
@pytest.mark.parametrize(("family", "composition"), [(TOWN, "fifo"), (CONTROLLED, "mixed")])
def test_both_backends_give_the_same_values_and_gradients(family, composition):
    rule = ut.Equilibrium(4, 4, interval=INTERVAL)
    for seed in range(3):
        layer, inputs = draw(seed, rule, composition, family)
        options = {"composition": composition, "record_turns": True}
        found, expected = (
            outputs_and_gradients(
                ut.TrafficLayer(layer.scenario, rule, backend=name, **options).double(), inputs
            )
            for name in ("native", "jax")
        )
        assert errors_above(1e-7, found, expected) == {}
        assert expected["by toll"].any()


@unconverged
@pytest.mark.slow
def test_with_lane_groups_each_inlinks_shares_sum_to_one():
    layer, inputs = draw(0, ut.Equilibrium(interval=INTERVAL), family=CONTROLLED, load=0.2)
    shares, inlink = layer(**inputs).route_shares(), layer._plan.turn_row
    sums = torch.zeros_like(shares).index_add(0, inlink, shares)[inlink]
    reactive = ut.TrafficLayer(layer.scenario, ut.DUO(INTERVAL)).double()().route_shares()
    torch.testing.assert_close(
        sums, torch.zeros_like(reactive).index_add(0, inlink, reactive)[inlink]
    )


@unconverged
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_at_fixed_routes_the_gradient_of_the_node_model_is_exact(seed):
    layer, inputs, routes, _, _ = reference(seed, load=0.6)
    names = "demand", "capacity", "merge_priority", "outflow_capacity"

    def counts(*values):
        given = inputs | dict(zip(names, values, strict=True))
        return layer(**given, routes=routes, iterations=0).cum_in[:, -1]

    values = [inputs[name].requires_grad_() for name in names]
    assert torch.autograd.gradcheck(counts, values, eps=1e-8, atol=1e-4, fast_mode=True)


@pytest.mark.slow
def test_a_batch_ends_as_its_runs_do_alone():
    layer = two_routes()
    demand = (layer.default("demand") * torch.tensor([0.3, 1.0])[:, None, None]).requires_grad_()
    out = layer(demand=demand)
    (found,) = torch.autograd.grad(out.total_travel_time().sum(), demand)
    for run in range(2):
        own = demand[run].detach().requires_grad_()
        alone = layer(demand=own)
        torch.testing.assert_close(out[run].routes, alone.routes)
        torch.testing.assert_close(out[run].gap(), alone.gap())
        expected = torch.func.grad(lambda x: layer(demand=x).total_travel_time())(own.detach())
        torch.testing.assert_close(found[run], expected)
    shared = layer(demand=demand, routes=alone.routes, iterations=0)
    torch.testing.assert_close(shared[1].cum_in, layer(routes=alone.routes, iterations=0).cum_in)


def test_carried_routes_follow_a_jump_in_demand():
    layer = two_routes()
    light = layer(demand=0.3 * layer.default("demand")).routes
    assert layer(routes=light, iterations=0).gap() > 1
    with pytest.warns(ut.TrafficWarning, match="routes have fallen behind"):
        out = layer(routes=light, iterations=1)
    for _ in range(10):
        out = layer(routes=out.routes, iterations=1)
    assert float(out.total_travel_time()) == pytest.approx(exact_total(), rel=0.03)


def test_it_stops_at_the_gap_or_warns():
    assert 1e-3 < two_routes(gap=0.01)().gap() <= 0.01
    with pytest.warns(ut.TrafficWarning, match=r"not converged.* 1e-05 was asked.*\(2\)"):
        two_routes(gap=1e-5)(iterations=2)


@pytest.mark.slow
def test_what_it_cannot_do_is_refused_by_name():
    layer = pickle.loads(pickle.dumps(two_routes()))
    out, demand = layer(), layer.default("demand")
    with pytest.raises(ValueError, match="Equilibrium cannot take state or until"):
        layer(until=100)
    with pytest.raises(RuntimeError, match="Equilibrium has no forward mode"):
        torch.func.jvp(lambda x: layer(demand=x).cum_in, (demand,), (demand,))
    with pytest.raises(ValueError, match="routes must have shape"):
        layer(routes=out.routes[1:])
    with pytest.raises(ValueError, match="do not lead every trip"):
        layer(routes=out.routes / 2, iterations=0)
    with pytest.raises(ValueError, match="no routes for the destination 'o'"):
        out.route_shares("o")
    with pytest.raises(ValueError, match="no effect with LogitDUO"):
        ut.TrafficLayer(layer.scenario)(iterations=1)
    with pytest.raises(ValueError, match="iterations must be a whole number"):
        ut.Equilibrium(iterations=2.5)


@unconverged
@pytest.mark.slow
def test_tolls_shorten_the_queue():
    layer = two_routes()
    fit = ut.optimize_tolls(layer, ["fast"], periods=1, penalty=0)
    assert 130 < fit.toll[0, 0] < 200
    exact = exact_total(toll=fit.toll[0, 0].item())
    assert fit.after.total_travel_time().item() == pytest.approx(exact, rel=5e-3)
    torch.testing.assert_close(fit.after.cum_in, layer(toll=fit.toll).cum_in)


@pytest.mark.slow
def test_a_trace_of_traffic_into_a_full_link_holds_nobody_up():
    """Without the least claim, a millionth of the main road's traffic halves its flow."""
    links = [("main", "a", "m"), ("on", "m", "b"), ("side", "c", "m")]
    links += [("narrow", "m", "d", {"capacity": 0.3})]
    demands = [("a", "b", 0, 600, 0.7), ("a", "d", 0, 600, 7e-7), ("c", "d", 0, 600, 0.8)]
    s = build(600, links, demands)
    passed = [
        ut.TrafficLayer(s, rule).double()().cum_in[:, -1] / 550
        for rule in (ut.DUO(), ut.Equilibrium())
    ]
    assert passed[0][[1, 3]].tolist() == pytest.approx([0.3, 0.3], rel=1e-4)
    assert passed[1][[1, 3]].tolist() == pytest.approx([0.7, 0.3], rel=1e-4)


@unconverged
@pytest.mark.slow
def test_demand_is_estimated_through_the_equilibrium():
    layer = ut.TrafficLayer(ut.synthetic.city(seed=1).scenario, ut.Equilibrium())
    s, true = layer.scenario, layer.default("demand")
    start, values = np.tile(np.arange(4) * 900, len(s.links)), layer().link_counts(900).clamp(min=0)
    counts = ut.Observations(np.repeat(s.links, 4).tolist(), start, start + 900, values.flatten())
    by_origin = torch.randn(len(s.origins), generator=torch.Generator().manual_seed(0))
    prior = true * (0.4 * by_origin).exp()[[s.origin_index(x) for x, _ in s.od_pairs], None]
    fit = ut.estimate_od(layer, counts, prior=prior, steps=60, progress=False)
    assert fit.error < 0.4 * fit.prior_error
    torch.testing.assert_close(fit.result.cum_in, layer(demand=fit.demand).cum_in)


@pytest.mark.slow
def test_learned_preferences_predict_a_closure():
    example = runpy.run_path(ROOT / "examples" / "link_preferences.py")
    *baselines, learned = example["main"](["--quick"]).values()
    assert learned < 0.6 * min(baselines)
