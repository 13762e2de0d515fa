"""The trend test, and the warning of a gradient that is noise."""

import functools
import warnings

import pytest
import torch

import unsim_torch as ut
from problems import build, merge, two_routes
from torch_case import make_layer

NOISE = "The gradient grew"
total_time = ut.Result.total_travel_time


@functools.cache
def busy_city():
    return ut.synthetic.city(load=2).scenario


def warnings_of(layer, loss=total_time, demand=None):
    demand = layer.default("demand") if demand is None else demand
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loss(layer(demand=demand.requires_grad_())).sum().backward()
    return [str(warning.message) for warning in caught if NOISE in str(warning.message)]


def test_chaotic_routes_warn_once_and_fail_the_trend_test():
    layer = ut.TrafficLayer(busy_city())
    (message,) = warnings_of(layer)
    assert "SmoothDUO()" in message and "spillback=0.5" in message
    trend = ut.gradient_trend(layer, total_time)
    assert trend.cosine < 0.7 and trend.ratio > 3
    assert not warnings_of(layer)


def test_smooth_routes_pass_it_quietly():
    layer = ut.TrafficLayer(busy_city(), ut.SmoothDUO())
    assert not warnings_of(layer)
    trend = ut.gradient_trend(layer, total_time)
    assert trend.cosine > 0.9 and 1 / 1.5 < trend.ratio < 1.5


@pytest.mark.parametrize(
    ("scenario", "routing"), [(merge, ut.LogitDUO()), (two_routes, ut.LogitDUO(1 / 60, 5))]
)
def test_the_papers_small_cases_are_quiet(scenario, routing):
    assert not warnings_of(ut.TrafficLayer(scenario(), routing))


def test_a_sum_along_a_long_road_is_no_growth():
    links = [(f"l{i}", f"n{i}", f"n{i + 1}", {"length": 100}) for i in range(300)]
    layer = ut.TrafficLayer(build(4000, links, [("n0", "n300", 0, 500, 0.4)]), ut.FixedTurns())
    assert not warnings_of(layer, lambda out: out.cum_in + out.cum_out)


@pytest.mark.parametrize("by", ["demand", "toll", "logit_scale"])
def test_over_a_small_change_slopes_equal_differences(by):
    layer = make_layer(learn=["demand"] if by == "demand" else [])

    def losses(out):
        return torch.stack([out.total_travel_time(), out.cum_in[1, 17]])

    trend = ut.gradient_trend(layer, losses, by, directions=3, change=1e-6)
    assert trend.slopes.shape == (2, 3) and all(p.grad is None for p in layer.parameters())
    torch.testing.assert_close(trend.slopes, trend.differences, rtol=1e-5, atol=0)
    torch.testing.assert_close(trend.cosine * trend.ratio, torch.ones(2).double())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "demnd"}, "Did you mean 'demand'"),
        ({"by": "spillback"}, "cannot move freely"),
        ({"directions": 1}, "directions must be"),
        ({"change": 1}, "must be below 1"),
        ({"demand": torch.ones(3, 2, 2)}, "Pass one sample"),
        ({"loss": lambda out: 1.0}, "must return a tensor"),
        ({"loss": lambda out: out.arrived[0, 0]}, "does not change"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ut.gradient_trend(make_layer(), **{"loss": total_time} | options)
