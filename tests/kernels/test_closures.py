"""A closed link leaves the choice, and a run says who is stuck."""

import warnings

import pytest
import torch

import unsim_torch as ut
from problems import build


def bridge(rule, bypass=2500):
    links = [("road", "o", "m"), ("bridge", "m", "d", {"length": 500})]
    links += [("bypass", "m", "d", {"length": bypass})]
    return ut.TrafficLayer(build(3600, links, [("o", "d", 0, 1200, 0.3)]), rule).double()


def closing(link, start=0, end=3600):
    limit = torch.full((3, 120), torch.inf, dtype=torch.float64)
    limit[link, start // 30 : end // 30] = 0
    return limit


@pytest.mark.parametrize("rule", [ut.LogitDUO(), ut.DUO(), ut.SmoothDUO(), ut.Equilibrium()])
def test_everybody_takes_the_bypass(rule):
    with warnings.catch_warnings(action="error"):
        out = bridge(rule)(inflow_capacity=closing(1))
    assert out.cum_in[:, -1].tolist() == pytest.approx([360, 0, 360], abs=1e-9)
    assert out.total_travel_time().item() == pytest.approx(360 * 175, rel=1e-9)


@pytest.mark.parametrize("rule", [ut.SmoothDUO(), ut.Equilibrium()])
@pytest.mark.slow
def test_a_closure_for_a_while(rule):
    out = bridge(rule, 8000)(inflow_capacity=closing(1, 300, 900))
    assert out.cum_in[1, 180] - out.cum_in[1, 60] == 0
    assert out.completed_trips().item() == pytest.approx(360)
    # At equilibrium, those who come less than the detour's 375 s before it opens wait for that.
    assert out.cum_in[2, -1].item() == pytest.approx(67.5 if rule.is_iterated else 180, abs=3)


@pytest.mark.parametrize("start", [300, 390])
def test_closing_a_detour_that_nobody_takes_changes_nothing(start):
    layer, limit = bridge(ut.LogitDUO(), 4100), closing(2, start).requires_grad_()
    total, usual = (layer(inflow_capacity=x).total_travel_time() for x in (limit, closing(2, 3600)))
    assert total.item() == pytest.approx(usual.item(), rel=1e-6)
    assert torch.autograd.grad(total, limit)[0].abs().max() < 1


def test_drivers_with_no_other_way_wait():
    layer, limit = bridge(ut.LogitDUO()), closing(1, 0, 600).minimum(closing(2, 0, 600))
    out = layer(inflow_capacity=limit)
    assert out.cum_out[0, 120] == 0 and out.completed_trips().item() == pytest.approx(360)
    with pytest.warns(
        ut.TrafficWarning, match="200 vehicles are stuck at the closed link 'bridge'"
    ):
        layer(inflow_capacity=closing(1).minimum(closing(2)))


def test_trips_on_given_routes_are_named():
    with pytest.warns(ut.TrafficWarning, match=r"'bridge'.*\('o', 'd'\).*GivenRoutes knows no"):
        out = bridge(ut.GivenRoutes())(inflow_capacity=closing(1))
    assert out.completed_trips() == 0


def test_the_warning_adds_up_the_closed_exits_of_one_node():
    links = [("west", "a", "m"), ("south", "b", "m"), ("onward", "m", "d")]
    trips = [("a", "d", 0, 100, 0.3), ("b", "d", 0, 100, 0.2)]
    layer = ut.TrafficLayer(build(600, links, trips), ut.FixedTurns())
    with pytest.warns(ut.TrafficWarning, match="50 vehicles are stuck at the closed link 'west', "):
        layer(outflow_capacity=torch.tensor([[0], [0], [torch.inf]]))
