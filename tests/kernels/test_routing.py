"""Route shares that can be worked out by hand, and the logit's loops."""

import math
import runpy
from pathlib import Path

import pytest
import torch

import unsim_torch as ut
from problems import build, two_routes

LOOPS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "loops.py"))


def share_on_fast_route(routing, **inputs):
    """In light traffic, where the fast route takes 75 s and the slow one 150 s."""
    layer = ut.TrafficLayer(two_routes(), routing).double()
    entered = layer(demand=layer.default("demand") / 10, **inputs).cum_in[:, -1]
    return float(entered[0] / (entered[0] + entered[2]))


def on_fast_route(link, value):
    return torch.eye(4, dtype=torch.float64)[:, link, None] * value


@pytest.mark.parametrize(("toll", "bias"), [(0, 0), (75, 0), (-10, 0), (0, -2), (120, 0.5)])
def test_the_logit_weighs_time_tolls_and_bias(toll, bias):
    inputs = {"toll": on_fast_route(1, toll), "route_bias": on_fast_route(0, bias)}
    expected = 1 / (1 + math.exp((toll - 75) / 60 - bias))
    assert share_on_fast_route(ut.LogitDUO(1 / 60), **inputs) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("factor", "toll", "cost"),
    [(2.5, 0, 2.5), (0.5, 10, 0.5), (0, 0, 0.001), (0.1, -20, None), (1e30, 0, 1000)],
)
def test_a_cost_factor_scales_the_time_and_never_cancels_it(factor, toll, cost):
    layer = ut.TrafficLayer(two_routes(), ut.LogitDUO(1 / 60)).double()
    inputs = {"toll": on_fast_route(1, toll), "cost_factor": 1 + on_fast_route(1, factor - 1)}
    usual, out = layer().link_costs()[:, 0], layer(demand=layer.default("demand") / 10, **inputs)
    expected = 0.001 * usual[1] if cost is None else cost * usual[1] + toll
    assert float(out.link_costs(1)[0]) == pytest.approx(float(expected), rel=1e-12)
    share = out.cum_in[0, -1] / (out.cum_in[0, -1] + out.cum_in[2, -1])
    assert abs(share - torch.sigmoid((150 - usual[0] - expected) / 60)) < 1e-12


@pytest.mark.parametrize(("toll", "expected"), [(74, 1), (75, 1), (76, 0)])
def test_shortest_paths_switch_at_once_and_a_tie_goes_to_the_first_link(toll, expected):
    assert share_on_fast_route(ut.DUO(), toll=on_fast_route(1, toll)) == expected


def test_routes_change_at_the_first_update_after_a_toll_does():
    layer = ut.TrafficLayer(two_routes(), ut.DUO()).double()
    toll = on_fast_route(1, 100) * torch.tensor([0, 1, 1, 1])  # from 1000 s
    out = layer(demand=layer.default("demand") / 10, toll=toll)
    assert out.times[out.cum_in[2] == 0][-1] == 1200


def test_free_flow_routes_ignore_the_queue():
    out = ut.TrafficLayer(two_routes(), ut.FreeFlowRoutes()).double()()
    assert out.cum_in[:, -1].tolist() == pytest.approx([2100, 2100, 0, 0])


def test_routes_avoid_banned_turns_and_zones():
    """The way through the zone is the shortest, and the banned one the next."""
    s = build(
        1000, [("in", "o", "a"), ("banned", "a", "d"), ("far", "a", "d", {"length": 3000})], []
    )
    s.add_node("zone", through=False)
    s.add_link("to zone", "a", "zone", 100)
    s.add_link("from zone", "zone", "d", 100)
    s.ban_turn("in", "banned")
    for origin, destination, volume in [
        ("o", "d", 8),
        ("o", "zone", 4),
        ("zone", "d", 2),
        ("a", "d", 1),
    ]:
        s.add_demand(origin, destination, 0, 100, volume=volume)
    entered = ut.TrafficLayer(s, ut.DUO()).double()().cum_in[:, -1]
    assert entered.tolist() == pytest.approx([12, 1, 8, 4, 2])


@pytest.mark.parametrize("loop_free", [False, True])
def test_u_turns_on_a_two_way_street(loop_free):
    """Turning back costs 20 s more, so each vehicle does it exp(-0.1 * 20) times on average."""
    links = [(f"{a}{b}", a, b, {"length": 200}) for a, b in ("om", "mo", "md")]
    s = build(1000, links, [("o", "d", 0, 100, 0.1)])
    entered = ut.TrafficLayer(s, ut.LogitDUO(loop_free=loop_free)).double()().cum_in[:, -1]
    back = 0 if loop_free else 10 * math.exp(-2)
    assert entered.tolist() == pytest.approx([10 + back, back, 10], abs=1e-9)


def test_on_a_grid_of_100_m_links_only_loop_free_keeps_to_shortest_paths():
    loose, default, tight = LOOPS["excess_distance"](100, [1 / 60, 0.1, 0.5], loop_free=False)
    assert loose > 1 > default > 0.1 and 0.001 > tight > 0
    assert LOOPS["excess_distance"](100, [1 / 60, 0.1], loop_free=True) == pytest.approx(
        [0, 0], abs=1e-9
    )


@pytest.mark.filterwarnings("ignore:2 links are shorter")
def test_a_connector_of_zero_time_costs_a_step_and_so_invites_no_loops():
    instant = {"length": 1400, "free_flow_speed": 1e5}
    links = [("road", "o", "d"), ("in", "o", "zone", instant), ("out", "zone", "o", instant)]
    out = ut.TrafficLayer(build(1800, links, [("o", "d", 0, 600, 0.1)], dt=30)).double()()
    assert out.link_costs()[:, 0].tolist() == pytest.approx([50, 30, 30])
    # The loop costs 60 s, so the logit's odds on it are exp(-0.1 * 60) at each pass.
    assert out.cum_in[1, -1].item() == pytest.approx(60 * math.exp(-6), rel=1e-6)
