"""A run that goes on from a state equals the run that never stopped."""

import pickle

import pytest
import torch

import unsim_torch as ut
from torch_case import (
    close,
    differences,
    gradient,
    loss_of,
    make_layer,
    point,
    points,
    scenario,
    unpack,
)

# Routes change every 70 s and demand at 93 and 187 s. 110 s is inside both, with full links.
CUT = 110
CURVES = ["cum_in", "cum_out", "origin_queue", "departed", "arrived"]
OPTIONS = {"fifo": {}, "mixed": {"composition": "mixed"}, "turns": {"routing": ut.FixedTurns()}}
LAYER = make_layer()


def in_parts(layer, x, cuts):
    state = None
    for until in cuts:
        state = layer(**unpack(x), state=state, until=until).state
    return layer(**unpack(x), state=state)


def assert_same_curves(parts, whole):
    for name in CURVES:
        torch.testing.assert_close(getattr(parts, name), getattr(whole, name), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", OPTIONS)
@pytest.mark.parametrize("cut", [10, 90, CUT, 140, 290])
@pytest.mark.parametrize("load", [1, 2.3], ids=["queues on links", "queues at the origin"])
def test_two_halves_equal_the_whole(kind, cut, load):
    x = point()
    x[:4] *= load
    layer = make_layer(**OPTIONS[kind])
    parts = in_parts(layer, x.requires_grad_(), [cut])
    loss_of(parts).backward()
    with torch.no_grad():
        assert_same_curves(parts, layer(**unpack(x)))
        close(x.grad, differences(lambda x: loss_of(layer(**unpack(x))), x), 1e-7)


@pytest.mark.slow
def test_a_batch_in_two_halves():
    x = points().requires_grad_()
    parts = in_parts(LAYER, x, [CUT])
    loss_of(parts).sum().backward()
    assert_same_curves(parts, LAYER(**unpack(x)))
    close(x.grad, gradient(lambda x: loss_of(LAYER(**unpack(x))), x))


def test_step_by_step():
    with torch.no_grad():
        close(in_parts(LAYER, point(), range(10, 300, 10)).cum_out, LAYER().cum_out)


def test_the_first_half_ends_at_the_cut():
    out = LAYER(until=CUT)
    assert out.state.time == CUT
    close(out.cum_in, LAYER().cum_in[:, :12])
    close(sum(part.sum() for part in out.unfinished_by_destination()), out.unfinished())


def test_new_inputs_act_only_after_the_cut():
    def loss(x):
        first = LAYER(**unpack(x[:8]), until=CUT)
        return loss_of(LAYER(**unpack(x[8:]), state=first.state))

    x = torch.cat([point(), points()[1]])
    found = gradient(loss, x)
    close(found, differences(loss, x), 1e-7)
    assert found[[8, 10]].tolist() == [0, 0]  # the first period was over at the cut

    out = LAYER(demand=torch.zeros(2, 2), state=LAYER(until=CUT).state)
    close(out.cum_in[:, :12], LAYER().cum_in[:, :12])
    volume = torch.tensor(0.72 * 93 + 0.86 * 17, dtype=torch.float64)
    close(out.arrived[:, -1].sum() + out.unfinished(), volume)


@pytest.mark.parametrize("backend", ["auto", pytest.param("jax", marks=pytest.mark.slow)])
def test_a_much_lower_speed_after_the_cut_makes_no_vehicles(backend):
    layer = make_layer(backend=backend)
    state = layer(until=80).state

    def run(speed):
        return layer(state=state, free_flow_speed=speed, demand=torch.zeros(2, 2))

    speed = layer.default("free_flow_speed") / 2.4
    out = run(speed)
    assert float(out.completed_trips() + out.unfinished()) == pytest.approx(80 * 0.72, abs=1e-9)
    assert out.cum_out[1, 9] == out.cum_out[1, 8] > 0

    def loss(speed):
        return loss_of(run(speed))

    close(gradient(loss, speed), differences(loss, speed), 1e-6)


def test_detach_truncates_the_gradient():
    # Other capacities after the cut: the ones that shaped the history would sit on a kink.
    before, after = point().requires_grad_(), points()[1].requires_grad_()
    state = LAYER(**unpack(before), until=CUT).state.detach()
    loss_of(LAYER(**unpack(after), state=state)).backward()
    assert before.grad is None
    expected = differences(lambda x: loss_of(LAYER(**unpack(x), state=state)), points()[1])
    close(after.grad, expected, 1e-7)


def test_a_state_is_reusable_and_survives_pickle():
    state = pickle.loads(pickle.dumps(LAYER(until=CUT).state))
    LAYER(**unpack(points()[0]), state=state).cum_in.zero_()
    close(make_layer()(state=state).cum_in, LAYER().cum_in)


def test_bad_windows_and_states_are_refused():
    out = LAYER(until=CUT)
    with pytest.raises(ValueError, match="must fall on a step: try 110"):
        LAYER(until=112)
    with pytest.raises(ValueError, match="until must be a finite number"):
        LAYER(until=float("nan"))
    with pytest.raises(ValueError, match="duration of 300 s"):
        LAYER(until=310)
    with pytest.raises(ValueError, match="from 110 s until 110 s"):
        LAYER(state=out.state, until=CUT)
    with pytest.raises(TypeError, match="got Result"):
        LAYER(state=out)
    with pytest.raises(ValueError, match="another network, clock, composition"):
        ut.TrafficLayer(scenario(), composition="mixed")(state=out.state)
    with pytest.raises(ValueError, match="Pass until="):
        _ = LAYER().state
