"""Links that overfill: the flows, the measures, and the end of gridlock."""

import pytest
import torch

import unsim_torch as ut
from measured import Case, close, double
from problems import build
from reference.networks import draw, for_seeds, short_links_expected


def corridor():
    """0.6 veh/s for 1000 s into a link that holds 200 vehicles, and whose waves take 200 s."""
    return build(2000, [("up", "o", "m"), ("down", "m", "d")], [("o", "d", 0, 1000, 0.6)])


@pytest.fixture(scope="module")
def blocked():
    """The exit of "down" is shut until 1000 s."""
    limit = double([[9.0, 9.0], [0.0, 9.0]])
    return Case(ut.TrafficLayer(corridor()).double(), "spillback", outflow_capacity=limit)


@pytest.mark.parametrize(("spillback", "rate"), [(1, 0), (0.75, 0.2), (0.5, 0.4), (0, 0.6)])
def test_a_full_link_takes_its_share_of_capacity(blocked, spillback, rate):
    close(blocked.run(spillback=spillback).link_counts([500, 1000], "down"), 500 * rate)


@pytest.mark.parametrize("spillback", [0.9, 0.5, 0.0])
def test_the_gradient_holds_down_to_point_queues(blocked, spillback, step=1e-7):
    value = double(spillback).requires_grad_()
    here, there = (blocked.run(spillback=value + h).cum_in[1, 200] for h in (0, step))
    close(torch.autograd.grad(here, value)[0], (there - here).detach() / step, 1e-5)


def test_the_measures_of_an_overfull_link(blocked):
    """With point queues the link holds 0.6 (t - 50) vehicles, and empties at 0.8 veh/s."""
    out = blocked.run(spillback=0)
    close(out.link_density([800, 1000], "down"), 0.6 * 850 / 1000)
    close(out.link_speed([800, 1000], "down"), 0)
    close(out.link_speed(300, "up"), 20)
    # The road is at jam density, and the rest wait at its entrance.
    close(out.cumulative_count("down", 900, [0, 250, 1000]), [510, 150, 0])
    close(out.detector("down", 500, [800, 1000]).density, 0.2)
    close(out.link_distance(), 600 * 1000)
    close(out.total_delay(), out.total_travel_time().detach() - 600 * 100)
    # It enters the full link at once, behind 480 vehicles.
    close(out.path_travel_time(["up", "down"], 800), 1000 + 480 / 0.8 - 800)
    close(out.trajectory(["up", "down"], 800, points=2).time, [800, 825, 850, 1575, 1600])
    close(out.expected_travel_time("o", "d", 800), 800)
    assert out.gridlock() is None


@short_links_expected
@for_seeds(5)
def test_every_destination_is_conserved_at_every_value(seed):
    layer, inputs = draw(seed, ut.SmoothDUO(interval=42), load=1.2)
    s = layer.scenario
    trips = inputs["demand"] @ double(s.demand_times).diff()
    column = torch.tensor([s.destination_index(d) for _, d in s.od_pairs])
    wanted = trips.new_zeros(len(s.destinations)).index_add(0, column, trips)
    for spillback in (0, 0.3, 0.9, 1):
        out = layer(**inputs, spillback=spillback)
        close(out.arrived[:, -1] + sum(x.sum(0) for x in out.unfinished_by_destination()), wanted)


def test_a_ring_that_locks_clears_below_one():
    links = [(f"r{i}", f"n{i}", f"n{(i + 1) % 3}", {"length": 200}) for i in range(3)]
    s = build(3000, links, [(f"n{i}", f"n{(i + 2) % 3}", 0, 600, 0.7) for i in range(3)])
    layer = ut.TrafficLayer(s, ut.FreeFlowRoutes(), spillback=0.5).double()
    locked, moving = layer(spillback=1), layer()
    assert locked.gridlock().links == ["r0", "r1", "r2"] and "spillback=0.5" in repr(locked)
    assert moving.gridlock() is None
    close(moving.completed_trips(), 1260)


def test_it_is_checked_shown_and_learned():
    for value in (-0.1, 1.1, float("nan")):
        with pytest.raises(ValueError, match="spillback must"):
            ut.TrafficLayer(corridor(), spillback=value)
        with pytest.raises(ValueError, match=f"spillback is {value}, but must"):
            ut.TrafficLayer(corridor())(spillback=value)
    assert "spillback" not in repr(ut.TrafficLayer(corridor()))
    layer = ut.TrafficLayer(corridor(), spillback=0.75, learn="spillback")
    assert "spillback=0.75" in repr(layer)
    for raw, expected in ((0, 0.75), (0.5, 0.75), (-1, 0.25), (2.125, 0.875)):
        layer.learned["spillback"].data.fill_(raw)
        assert layer.spillback.item() == expected
