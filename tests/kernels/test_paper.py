"""The paper's two toy networks: total times and their derivatives.

The merge's round numbers sit on kinks, so a derivative has a left and a right value. A gradient
must lie between them, give or take 2% of the larger.
"""

import pytest
import torch

import unsim_torch as ut
from problems import merge, two_routes

MERGE_TABLE = {
    # (whose time, input, its entries): (left, right)
    "total by q1": (None, "demand", (0, slice(0, 2)), 392_500, 392_500),
    "total by q2": (None, "demand", (1, 1), 352_500, 352_500),
    "total by u1": (None, "free_flow_speed", 0, -1333.1, -1338.8),
    "total by u2": (None, "free_flow_speed", 1, 0, -1185.0),
    "total by u3": (None, "free_flow_speed", 2, -2025, -2025),
    "link 1 by priority 1": (0, "merge_priority", 0, -45_900, -45_225),
    "link 2 by priority 1": (1, "merge_priority", 0, 36_475, 35_150),
    "link 3 by priority 1": (2, "merge_priority", 0, 0, 0),
}
DTYPES = [torch.float32, torch.float64]


def time_of(out, link):
    return out.total_travel_time() if link is None else out.link_total_time()[link]


def merge_run(dtype):
    layer = ut.TrafficLayer(merge()).to(dtype)
    names = ("demand", "free_flow_speed", "merge_priority")
    inputs = {name: layer.default(name).requires_grad_() for name in names}
    return layer(**inputs), inputs


@pytest.mark.parametrize("dtype", DTYPES)
def test_total_time_of_the_merge(dtype):
    assert merge_run(dtype)[0].total_travel_time().item() == pytest.approx(140_065, rel=1e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("row", MERGE_TABLE)
def test_gradients_of_the_merge(row, dtype):
    link, name, entries, *sides = MERGE_TABLE[row]
    out, inputs = merge_run(dtype)
    found = torch.autograd.grad(time_of(out, link), inputs[name])[0][entries].sum().item()
    # The row of zeros is a sum of terms of 45,900 that cancel, up to rounding.
    slack = 0.02 * max(map(abs, sides)) or 45_900 * 100 * torch.finfo(dtype).eps
    assert min(sides) - slack <= found <= max(sides) + slack


@pytest.mark.parametrize("row", MERGE_TABLE)
def test_the_merge_has_those_left_and_right_slopes(row):
    link, name, entries, *sides = MERGE_TABLE[row]
    layer = ut.TrafficLayer(merge()).double()
    for step, expected in zip((-1e-7, 1e-7), sides, strict=True):
        moved = layer.default(name)
        moved[entries] += step
        change = time_of(layer(**{name: moved}), link) - time_of(layer(), link)
        assert change.item() / step == pytest.approx(expected, rel=1e-4, abs=0.01)


@pytest.mark.parametrize(
    ("interval", "total", "slope"), [(5, 211_960, -586_316), (300, 212_606, -642_032)]
)
def test_total_time_of_the_two_routes_by_the_bottlenecks_capacity(interval, total, slope):
    layer = ut.TrafficLayer(two_routes(), ut.LogitDUO(1 / 60, interval)).double()
    capacity = layer.default("capacity").requires_grad_()
    time = layer(capacity=capacity).total_travel_time()
    time.backward()
    assert time.item() == pytest.approx(total, abs=0.5)
    assert capacity.grad[1].item() == pytest.approx(slope, rel=1e-5)
