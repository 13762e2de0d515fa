"""Concave diagrams against Godunov's scheme, against exact fans and against the triangle."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from problems import build
from reference.differences import CURVES, gradients
from reference.godunov import godunov
from reference.networks import TRIANGLE, draw, for_seeds, short_links_expected

LENGTHS = [600, 400]
# Waves of 25, 15 and 6 m/s forward and of 3.33 and 6.25 m/s backward; the second link is narrower.
DENSITY = np.array([[0.016, 0.036, 0.06, 0.1332, 0.2292], [0.02, 0.04, 0.055, 0.12, 0.2]])
FLOW = np.array([[0.4, 0.7, 0.844, 0.6, 0], [0.4, 0.64, 0.73, 0.48, 0]])
PERIOD = 60
CASES = {
    # demand, and capacity of the exit, in each minute (veh/s)
    "fans go forward as demand jumps": ([0.7, 0.7, 0.1, 0.1, 0.72, 0.3, 0, 0.65, 0, 0], [1] * 10),
    "fans go backward as a jam clears": ([0.38] * 10, [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]),
    "fans meet shocks": (
        [0.8, 0.8, 0.2, 0.9, 0.9, 0.1, 0.6, 0.8, 0.3, 0],
        [1, 0, 0, 1, 0.2, 1, 1, 0, 0.55, 1],
    ),
}


def simulate(demand, exit_capacity, density=DENSITY, flow=FLOW):
    """Counts at the three boundaries, and their times."""
    links = [(i, i, i + 1, {"length": length}) for i, length in enumerate(LENGTHS)]
    periods = [(0, 2, PERIOD * k, PERIOD * (k + 1), q) for k, q in enumerate(demand)]
    out = ut.TrafficLayer(build(600, links, periods, dt=0.5), ut.FixedTurns()).double()(
        diagram=ut.Diagram(torch.tensor(density), torch.tensor(flow), 2),
        outflow_capacity=torch.tensor([[1] * 10, exit_capacity], dtype=torch.float64),
    )
    return torch.cat([out.cum_in, out.cum_out[1:]]).numpy(), out.times.numpy()


def gap_to_godunov(case, cell):
    counts, times = simulate(*CASES[case])
    boundaries = (lambda t, values=values: values[int(t // PERIOD)] for values in CASES[case])
    return abs(godunov(LENGTHS, DENSITY, FLOW, *boundaries, times, cell) - counts).max()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_godunovs_scheme_converges_to_our_counts(case):
    """The scheme smears each corner of a curve, by the square root of the cell length."""
    coarse, fine = gap_to_godunov(case, 2), gap_to_godunov(case, 0.5)
    assert fine < 0.6 * coarse
    assert fine < 0.5  # vehicles, of some 200 to 300


def test_a_forward_fan_is_exact():
    """Demand jumps from nothing to 0.72 veh/s, and each vertex's flow arrives with its own wave."""
    counts, t = simulate([0.72] * 10, [1] * 10, DENSITY[[0, 0]], FLOW[[0, 0]])
    states = [(0, 0), (0.016, 0.4), (0.036, 0.7), (0.036 + 0.02 / 6, 0.72)]
    exact = np.max([q * t - k * 600 for k, q in states], 0)
    np.testing.assert_allclose(counts[1], exact, rtol=0, atol=1e-9)


def test_a_backward_fan_is_exact():
    """The second link is jammed when its exit opens at 360 s."""
    counts, t = simulate([0.8] * 10, [0] * 6 + [1] * 4)
    exact = np.max([q * (t - 360) + k * 400 for k, q in [(0.055, 0.73), (0.12, 0.48), (0.2, 0)]], 0)
    np.testing.assert_allclose(counts[1, t >= 360], exact[t >= 360], rtol=0, atol=1e-9)


@short_links_expected
@for_seeds(8)
@pytest.mark.slow
def test_one_piece_on_each_side_is_the_triangle(seed):
    layer, inputs = draw(seed)
    sides = [inputs[name].clone().requires_grad_() for name in TRIANGLE]
    others = {name: value for name, value in inputs.items() if name not in TRIANGLE}
    out, expected = layer(diagram=ut.Diagram.triangle(*sides), **others), layer(**inputs)
    for name in CURVES:
        torch.testing.assert_close(getattr(out, name), getattr(expected, name), rtol=0, atol=1e-9)
    slopes = gradients(layer, inputs, ut.Result.total_travel_time)
    for name, found in zip(
        TRIANGLE, torch.autograd.grad(out.total_travel_time(), sides), strict=True
    ):
        torch.testing.assert_close(found, slopes[name], rtol=1e-6, atol=1e-4)
