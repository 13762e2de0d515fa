"""SmoothDUO's defaults, its answers to closures, and what it carries between updates."""

import math
import pickle

import pytest
import torch

import torch_case
import unsim_torch as ut
from measured import Case, close, double
from problems import build, two_routes
from unsim_torch._layer import memory

LIMITS = {"outflow_capacity": 4, "inflow_capacity": 4, "node_capacity": 4}
PERIODS = 100  # of 30 s


def bypass():
    """0.5 veh/s for 2400 s, by a road of 100 s or a bypass of 150 s."""
    wide = {"length": 1500}
    links = [("road", "o", "m"), ("on", "m", "d"), ("by", "o", "b", wide), ("pass", "b", "d", wide)]
    return build(3000, links, [("o", "d", 0, 2400, 0.5)], dt=10)


@pytest.fixture(scope="module")
def case():
    layer = ut.TrafficLayer(bypass(), ut.SmoothDUO(0.05, 20)).double()
    return Case(layer, **{name: double(9.0).repeat(rows, PERIODS) for name, rows in LIMITS.items()})


def limited(case, name, row, rate, start=600, end=3000):
    limit = case.inputs[name].clone()
    limit[row, start // 30 : end // 30] = rate
    return case.run(**{name: limit})


def test_the_defaults_follow_the_trip_time_and_not_the_volume():
    def rule(length, flow=0.3, dt=5, given=()):
        s = build(100, [("l", "o", "d", {"length": length})], [("o", "d", 0, 100, flow)], dt)
        return ut.TrafficLayer(s, ut.SmoothDUO(*given)).routing

    assert rule(14_400) == rule(14_400, flow=0) == ut.SmoothDUO(0.0133, 60)  # a trip of 12 minutes
    assert rule(3 * 14_400) == ut.SmoothDUO(0.00444, 180)
    assert rule(500, dt=10) == ut.SmoothDUO(0.08, 10)
    assert rule(14_400, given=(0.5,)) == ut.SmoothDUO(0.5, 60)
    assert rule(14_400, given=(None, 7)) == ut.SmoothDUO(0.0133, 7)
    assert b"unsim_kernels" not in pickle.dumps(rule(500))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scale": 0}, r"scale \(1/s\) must be positive, got 0"),
        ({"interval": math.nan}, r"interval \(s\) must be a finite number"),
        ({"smoothing": 1.5}, "smoothing must be from 0 to 1"),
        ({"smoothing": None}, "smoothing must be a number"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=f"SmoothDUO's {message}"):
        ut.SmoothDUO(**options)


def test_a_share_is_the_logits_times_the_progress(case):
    """The first link of the bypass costs 75 s, and brings a driver 25 s closer."""
    weight = math.exp(-0.05 * 50) * 25 / 75
    out = case.run()
    close(out.link_costs(), double([50, 50, 75, 75])[:, None])
    close(out.cum_in[2, -1], 1200 * weight / (1 + weight))


@pytest.mark.parametrize(
    ("name", "row"), [("outflow_capacity", 0), ("inflow_capacity", 0), ("node_capacity", 1)]
)
def test_a_closed_link_repels_and_blocks_nobody_for_long(case, name, row):
    at_once = limited(case, name, row, 0, start=0)
    close(at_once.completed_trips(), 1200)
    close(at_once.origin_queue, 0)

    out = limited(case, name, row, 0, end=1800)
    entering = out.link_counts([720, 1200, 1800, 2100, 2400])
    close(entering[0, :2], 0)
    close(entering[2, 1], 300)  # no share is left over to hold up the origin
    close(entering[0, 3], case.run().link_counts([2100, 2400])[0, 0], 1e-2)
    close(out.completed_trips(), 1200)


@pytest.mark.parametrize("name", ["outflow_capacity", "inflow_capacity"])
def test_a_metered_link_gets_what_it_can_serve(case, name):
    out = limited(case, name, 0, 0.1)
    close(out.link_counts([900, 2400], "by") / 1500, 0.4, 0.02)
    # The road never fills, and the origin holds less than arrives while drivers notice the meter.
    assert (out.cum_in - out.cum_out)[0].max() < 100 and out.origin_queue.max() < 0.5 * 120
    close(out.completed_trips(), 1200)


def test_a_red_phase_is_no_closure(case):
    limit = case.inputs["outflow_capacity"].clone()
    limit[0, 1::2] = 0
    assert case.run(outflow_capacity=limit).link_costs("road").max() < 100


def test_nobody_turns_back_on_a_two_way_street():
    links = [(f"{a}{b}", a, b, {"length": 200}) for a, b in ("om", "mo", "md")]
    s = build(1000, links, [("o", "d", 0, 100, 1.0)])
    close(ut.TrafficLayer(s, ut.SmoothDUO(0.001)).double()().cum_in[:, -1], [100, 0, 100])


@pytest.mark.parametrize("cut", [1020, 1035, 1500])
@pytest.mark.slow
def test_the_memory_and_its_gradient_survive_a_cut(cut):
    """Updates are 300 s apart, which the sweep cuts into blocks of 57 steps."""
    layer = ut.TrafficLayer(two_routes(), ut.SmoothDUO(0.01, 300)).double()
    demand = (1.013 * layer.default("demand")).requires_grad_()
    whole = layer(demand=demand, until=4000)
    parts = layer(demand=demand, state=layer(demand=demand, until=cut).state)
    assert whole.link_costs().diff().abs().max() > 1
    close(parts.cum_in, whole.cum_in.detach())
    found, expected = (
        torch.autograd.grad(x.total_travel_time(), demand)[0] for x in (parts, whole)
    )
    close(found, expected)
    with torch.no_grad():
        above, below = (layer(demand=demand * (1 + h), until=4000) for h in (1e-7, -1e-7))
    slope = (above.total_travel_time() - below.total_travel_time()) / 2e-7
    close((found * demand).sum(), slope, 1e-6)


def smooth_loss(layer):
    def loss(x):
        out = layer(**torch_case.unpack(x))
        routes = out.link_costs().mean((-1, -2)) / 20 + out.route_shares("A")[..., 0, :].mean(-1)
        return torch_case.loss_of(out) + routes

    return loss


@pytest.mark.slow
def test_forward_mode_second_order_and_batches_through_the_run_and_its_routes():
    loss = smooth_loss(torch_case.make_layer(ut.SmoothDUO(0.03, 30), spillback=0.9))
    x, along = torch_case.point(), torch.linspace(0.5, 1, 8).double()
    gradient = torch.func.grad(loss)
    torch_case.close(gradient(x), torch_case.differences(loss, x), 1e-7)
    torch_case.close(torch.func.jvp(loss, (x,), (along,))[1], gradient(x) @ along)
    curvature = (gradient(x + 1e-6 * along) - gradient(x - 1e-6 * along)) / 2e-6
    torch_case.close(torch.func.jvp(gradient, (x,), (along,))[1], curvature, 1e-6)
    batch = torch_case.points()
    each = torch.stack([loss(row) for row in batch])
    torch_case.close(loss(batch), each)
    torch_case.close(torch.func.vmap(loss)(batch), each)


@pytest.mark.slow
def test_route_measures_of_a_short_run_and_their_limits(monkeypatch):
    layer = ut.TrafficLayer(two_routes(), ut.SmoothDUO(0.01, 300)).double()
    demand = layer.default("demand").requires_grad_()
    whole, part = (layer(demand=demand, until=until) for until in (4000, 1035))
    close(part.link_costs(), whole.link_costs().detach()[:, :4])
    shares = part.route_shares(["f", "d", "f"])  # "f" is on the way, and no trip's destination
    close(shares[:, 1], whole.route_shares("d").detach()[:, :4])
    close(shares[:2, [0, 2]], double([1, 0])[:, None, None])
    assert part.route_shares([]).shape == (len(layer.turns), 0, 4)
    with pytest.raises(ValueError, match=r"FixedTurns\(\) has no route choice"):
        ut.TrafficLayer(two_routes(), ut.FixedTurns())().link_costs()
    monkeypatch.setattr(memory, "_UNCHECKED", 0)
    monkeypatch.setattr("unsim_torch._core.memory_limits.available", lambda: 100)
    with pytest.raises(MemoryError, match="fewer destinations"):
        part.route_shares()
