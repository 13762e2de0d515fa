"""What must hold on any network: conservation, capacity, storage and the speed limit."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from reference.differences import gradients
from reference.networks import DT, DURATION, LOGIT, draw, for_seeds, short_links_expected
from reference.routes import allowed_turns, costs_beyond

pytestmark = short_links_expected

RULES = {"fifo": (LOGIT, "fifo"), "mixed": (LOGIT, "mixed"), "fixed": (ut.FixedTurns(), "fifo")}


def demand_so_far(scenario, demand, times):
    """(OD pairs, times), veh."""
    edges = scenario.demand_times
    totals = np.cumsum(np.pad(demand.numpy() * np.diff(edges), ((0, 0), (1, 0))), 1)
    return np.array([np.interp(times, edges, row) for row in totals])


def by_destination(scenario, values):
    return (
        np.array([[d == goal for _, d in scenario.od_pairs] for goal in scenario.destinations])
        @ values
    )


def link_limits(scenario, inputs):
    """Free-flow time (s) and storage (veh) of each link."""
    length = np.array([scenario.link(name).length for name in scenario.links])
    u, q, jam = (inputs[name].numpy() for name in ("free_flow_speed", "capacity", "jam_density"))
    free, wave = (
        np.maximum(time, scenario.dt) for time in (length / u, length * (jam / q - 1 / u))
    )
    return free, q * (free + wave)


@pytest.mark.parametrize("composition", ["fifo", "mixed"])
@for_seeds(4)
def test_each_destination_is_conserved_at_every_step(composition, seed):
    layer, inputs = draw(seed, LOGIT, composition)
    s, times = layer.scenario, np.arange(DT, DURATION + 1, DT)
    wanted = by_destination(s, demand_so_far(s, inputs["demand"], times))
    for until, expected in zip(times.tolist(), wanted.T, strict=True):
        out = layer(until=until, **inputs)
        on_links, queued = out.unfinished_by_destination()
        for found, total in (
            (queued.sum(0) + on_links.sum(0) + out.arrived[:, -1], expected),
            (on_links.sum(1), (out.cum_in - out.cum_out)[:, -1]),
            (queued.sum(1), out.origin_queue[:, -1]),
        ):
            np.testing.assert_allclose(found, total, rtol=0, atol=1e-9)
        assert min(on_links.min(), queued.min()) >= 0


@pytest.mark.parametrize("rules", RULES)
@for_seeds(30)
def test_no_link_passes_its_capacity_its_storage_or_its_speed(rules, seed):
    layer, inputs = draw(seed, *RULES[rules])
    s, out = layer.scenario, layer(**inputs)
    times, (free, storage) = np.arange(0, DURATION + 1, DT), link_limits(s, inputs)
    cum_in, cum_out = out.cum_in.numpy(), out.cum_out.numpy()
    # Fractions below the feeding floor pass unasked: 1e-9 of a node's flow, each step.
    slack = 1e-6
    for curve in (cum_in, cum_out):
        assert np.diff(curve).min() >= 0
        assert (np.diff(curve) <= inputs["capacity"].numpy()[:, None] * DT + slack).all()
    assert (cum_in - cum_out <= storage[:, None] + slack).all()
    for entered, left, time in zip(cum_in, cum_out, free, strict=True):
        assert (left <= np.interp(times - time, times, entered) + 1e-9).all()

    assert out.origin_queue.min() >= 0
    accounted = out.origin_queue.sum(0) + (out.cum_in - out.cum_out).sum(0) + out.arrived.sum(0)
    wanted = demand_so_far(s, inputs["demand"], times).sum(0)
    np.testing.assert_allclose(accounted, wanted, rtol=0, atol=1e-9)


@for_seeds(30)
def test_nobody_arrives_sooner_than_by_the_fastest_empty_path(seed):
    layer, inputs = draw(seed, load=0.1)
    s, times = layer.scenario, np.arange(0, DURATION + 1, DT)
    # Interpolation spreads a crossing over the whole numbers of steps on both sides of its time.
    cost = dict(zip(s.links, link_limits(s, inputs)[0] // DT * DT, strict=True))
    turns, head = allowed_turns(s), {name: s.link(name).to_node for name in s.links}
    soonest = []
    for pair, (origin, destination) in enumerate(s.od_pairs):
        beyond = costs_beyond(turns, head, cost, destination)
        fastest = min(cost[link] + beyond[link] for link in turns["queue", origin])
        soonest.append(demand_so_far(s, inputs["demand"], times - fastest)[pair])
    assert (layer(**inputs).arrived.numpy() <= by_destination(s, soonest) + 1e-9).all()


@pytest.mark.parametrize("load", [0, 1e-14, 1e-7, 0.3, 100])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@for_seeds(6)
def test_gradients_are_finite_from_no_traffic_to_gridlock(dtype, load, seed):
    layer, inputs = draw(seed, load=load)
    found = gradients(layer.to(dtype), {name: value.to(dtype) for name, value in inputs.items()})
    assert all(gradient.isfinite().all() for gradient in found.values())
    assert found["demand"].dtype == dtype and found["demand"].any()


@pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")
@pytest.mark.slow
def test_chicago_keeps_every_limit_and_every_vehicle(data):
    s = ut.read_gmns(data / "chicago-paper", duration=12000, dt=100 / 3)
    layer = ut.TrafficLayer(s)
    out = layer()
    inputs = {
        name: layer.default(name).double()
        for name in ("free_flow_speed", "capacity", "jam_density")
    }
    cum_in, cum_out = out.cum_in.double().numpy(), out.cum_out.double().numpy()
    rounding = 4 * np.spacing(out.cum_in[:, -1:].numpy()) + 1e-4  # of float32 counts
    assert (cum_in - cum_out <= link_limits(s, inputs)[1][:, None] + rounding).all()
    assert (cum_in - cum_out >= -rounding).all()
    for curve in (cum_in, cum_out):
        assert np.diff(curve).min() >= 0
        assert (np.diff(curve) <= inputs["capacity"].numpy()[:, None] * s.dt + rounding).all()

    # Clipping a negative count would show as a surplus in one of these sums.
    on_links, queued = (part.double().numpy() for part in out.unfinished_by_destination())
    assert min(on_links.min(), queued.min(), out.arrived.diff().min()) >= 0
    np.testing.assert_allclose(on_links.sum(1), (cum_in - cum_out)[:, -1], rtol=0, atol=0.1)
    np.testing.assert_allclose(queued.sum(1), out.origin_queue[:, -1], rtol=0, atol=0.1)
    wanted = by_destination(s, s.demand_matrix() @ np.diff(s.demand_times))
    found = on_links.sum(0) + queued.sum(0) + out.arrived[:, -1].numpy()
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=0.01)
