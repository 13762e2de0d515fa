"""Cases that kinematic wave theory solves by hand. Links default to u = 20 m/s and w = 5 m/s."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import bottleneck, build, chain, fork, merge


def layer_of(scenario, *routing, **options):
    return ut.TrafficLayer(scenario, *routing, **options).double()


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def flow(curve, start, end):
    return (curve[..., end // 5] - curve[..., start // 5]) / (end - start)


def test_vehicles_that_share_a_trunk_reach_their_own_destinations():
    out = layer_of(fork())()
    t = out.times.numpy()
    assert_close(out.arrived, [0.4 * np.clip(t - start, 0, 500) for start in (100, 600)])
    assert_close(out.arrived[:, -1], [200, 200])


def test_the_papers_composition_rule_does_not():
    arrived = layer_of(fork(), composition="cumulative")().arrived[:, -1]
    assert arrived.tolist() == pytest.approx([329, 71], abs=1)


def test_the_excess_over_capacity_waits_at_the_origin():
    out = layer_of(bottleneck())()
    t = out.times.numpy()
    assert_close(out.origin_queue[0], np.interp(t, [0, 1000, 2000], [0, 500, 0]))
    assert_close(out.cum_out[0], 0.5 * np.clip(t - 50, 0, 2000))
    assert_close((out.cum_in - out.cum_out).max(), 25)
    assert float(out.total_travel_time()) == pytest.approx(550_000, rel=1e-12)


def test_thirty_links_in_a_row():
    out = layer_of(chain())()
    assert_close(out.arrived[0, -1], 200)
    assert float(out.total_travel_time()) == pytest.approx(60_000, rel=1e-12)


def test_a_travel_time_of_one_step_and_38_hundredths():
    speed = tensor(1000 / 6.9).requires_grad_()
    out = layer_of(bottleneck())(demand=tensor([0.4]), free_flow_speed=speed)
    entered = out.cum_in[0].detach()
    assert_close(out.cum_out[0, 2:].detach(), 0.62 * entered[1:-1] + 0.38 * entered[:-2])
    assert out.total_travel_time().item() == pytest.approx(400 * 6.9, rel=1e-12)
    out.total_travel_time().backward()
    assert speed.grad.item() == pytest.approx(-400 * 1000 / speed.item() ** 2, rel=1e-9)


@pytest.fixture(scope="module")
def lane_drop():
    """0.6 veh/s (0.03 veh/m) meets a bottleneck of 0.3 veh/s (a queue of 0.14 veh/m) at 150 s."""
    links = [(i, i, i + 1, {"capacity": 0.3 if i == 3 else 0.8}) for i in range(4)]
    return layer_of(build(4000, links, [(0, 4, 0, 1500, 0.6)]))()


SHOCK = (0.6 - 0.3) / (0.14 - 0.03)  # m/s, upstream


def test_the_queue_at_a_bottleneck(lane_drop):
    assert_close(lane_drop.arrived[0], 0.3 * np.clip(lane_drop.times.numpy() - 200, 0, 3000))
    # The triangle between the arrival and the departure curve, and 200 s of driving each.
    assert float(lane_drop.total_travel_time()) == pytest.approx(900 * 1500 / 2 + 900 * 200)


def test_the_shock_moves_at_the_rankine_hugoniot_speed(lane_drop):
    x = torch.arange(0.0, 1001, 10).double()
    for t in (260, 370, 480):
        density = -lane_drop.cumulative_count("2", t, x).diff() / 10
        tail = round((1000 - SHOCK * (t - 150)) / 10)
        assert_close(density[:tail], 0.03)
        assert_close(density[tail:], 0.14)


def test_the_queue_spills_back_over_three_links(lane_drop):
    t = lane_drop.times.numpy()
    for link in range(3):
        reached = 150 + (3 - link) * 1000 / SHOCK
        free = 0.6 * np.clip(t - 50 * link, 0, 1500)
        queued = 0.6 * (reached - 50 * link) + 0.3 * (t - reached)
        assert_close(lane_drop.cum_in[link], np.minimum(free, queued))
    assert_close(lane_drop.origin_queue[0, 1500 // 5], 0.3 * (1500 - 1250))


@pytest.mark.parametrize(
    ("demand", "priority", "expected"),
    [
        ((0.7, 0.7), (3, 1), (0.6, 0.2)),
        ((0.7, 0.7), (1, 7), (0.1, 0.7)),
        ((0.5, 0.7), (3, 1), (0.5, 0.3)),  # what one leaves of its share goes to the other
        ((0.7, 0.15), (3, 1), (0.65, 0.15)),
        ((0.3, 0.4), (9, 1), (0.3, 0.4)),
    ],
)
def test_a_merge_shares_by_priority(demand, priority, expected):
    steady = tensor(*demand)[:, None].expand(2, 2)
    out = layer_of(merge())(demand=steady, merge_priority=tensor(*priority, 1))
    assert_close(flow(out.cum_out[:2], 100, 1000), expected)


@pytest.mark.parametrize(
    ("to_a", "room_on_a", "expected"),
    [
        (0.2, 0.8, (0.2, 0.4)),
        (0.2, 0.1, (0.1, 0.2)),  # traffic for B waits behind traffic for A
        (0.2, 0, (0, 0)),
        (1e-3, 0, (0, 0)),
        (1e-8, 0, (1e-8, 0.4)),  # a trace passes a closure
        (1e-8, 1e-13, (0, 4e-6)),
        (1e-10, 1e-13, (0, 0.4)),  # below the feeding floor
    ],
)
def test_a_blocked_branch_holds_up_the_whole_diverge(to_a, room_on_a, expected):
    out = layer_of(fork())(
        demand=tensor([to_a, to_a], [0.4, 0.4]), inflow_capacity=tensor([1], [room_on_a], [1])
    )
    assert_close(flow(out.cum_in[1:], 100, 1000), expected)


def test_a_saturated_ring_locks_and_says_so():
    """Ramps win half of each merge and only a third leaves at each node, so the ring fills."""
    links = [(f"r{i}", i, (i + 1) % 4, {"length": 200}) for i in range(4)]
    layer = layer_of(build(3000, links, [(i, (i + 3) % 4, 0, 3000, 0.7) for i in range(4)]))
    names = ("demand", "free_flow_speed", "capacity", "jam_density", "merge_priority")
    inputs = {name: layer.default(name).requires_grad_() for name in names}
    out = layer(**inputs)
    out.total_travel_time().backward()
    assert all(x.grad.isfinite().all() for x in inputs.values())
    assert (inputs["demand"].grad > 0).all()

    out = out.detach()
    on_links = out.cum_in - out.cum_out
    assert on_links[:, -1].tolist() == pytest.approx([40] * 4, abs=1e-3)
    assert_close((out.origin_queue + on_links + out.arrived).sum(0), 2.8 * out.times)
    gridlock = out.gridlock()
    assert sorted(gridlock.links) == ["r0", "r1", "r2", "r3"]
    assert gridlock.time == out.times[(on_links >= 0.99 * 40).all(0)][0]
    assert layer(**inputs | {"demand": inputs["demand"] / 4}).gridlock() is None


def test_the_curves_converge_as_the_step_shrinks():
    """No time here is a whole number of steps. The queue fills the first link and then clears."""
    links = [("a", 0, 1, {"length": 437}), ("b", 1, 2, {"length": 311, "capacity": 0.3})]
    errors = []
    for dt in (12, 3, 0.75):
        out = layer_of(build(900, links, [(0, 2, 7.1, 340.4, 0.6)], dt), ut.FixedTurns())()
        t, volume = out.times.numpy() - 7.1, 0.6 * 333.3
        entered = np.minimum(0.6 * t, 0.3 * (t - 437 / 20 - 437 / 5) + 0.2 * 437)
        exact = np.clip([entered, 0.3 * (t - 748 / 20)], 0, volume)
        errors.append(abs(np.array([out.cum_in[0], out.cum_out[1]]) - exact).max())
        assert errors[-1] < 0.3 * dt  # one step of the bottleneck's flow
    assert errors[0] > 2 * errors[1] > 4 * errors[2] > 0
