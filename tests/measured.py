"""Runs for the tests of the measures. Each layer has one signature, so it is compiled once."""

import functools
import warnings

import pytest
import torch
from torch.utils._pytree import tree_map

import problems
import unsim_torch as ut

PERIODS = 20  # of 100 s


class Case:
    """A layer whose `run` always passes, and differentiates, the same inputs."""

    def __init__(self, layer, *names, **values):
        self.layer = layer
        self.inputs = {name: layer.default(name) for name in names} | values

    def run(self, **changes):
        assert set(changes) <= set(self.inputs)
        given = {
            name: torch.as_tensor(changes.get(name, value), dtype=value.dtype).expand_as(value)
            for name, value in self.inputs.items()
        }
        given = {k: x if x.requires_grad else x.clone().requires_grad_() for k, x in given.items()}
        if "flow" in given:
            given["diagram"] = ut.Diagram(given.pop("density"), given.pop("flow"), 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*step", ut.TrafficWarning)
            return self.layer(**given)

    def closed(self, name, row, start, end):
        """The input `name`, with `row` shut from `start` to `end` (s)."""
        limit = self.inputs[name].clone()
        limit[row, start // 100 : end // 100] = 0
        return {name: limit}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual.detach(), expected, rtol=tolerance, atol=tolerance)


def stack(*results):
    return tree_map(lambda *leaves: torch.stack(leaves), *results)


@functools.cache
def corridor():
    """o -up-> m -down-> d, where 0.4 veh/s flow for 1000 s. The wave speed is 5 m/s."""
    s = problems.build(2000, [("up", "o", "m"), ("down", "m", "d")], [("o", "d", 0, 1000, 0.4)])
    limits = {"outflow_capacity": 2, "inflow_capacity": 2, "node_capacity": 3}
    return Case(
        ut.TrafficLayer(s, record_turns=True).double(),
        *("demand", "free_flow_speed", "capacity", "jam_density"),
        **{name: double(9.0).repeat(rows, PERIODS) for name, rows in limits.items()},
    )


@functools.cache
def concave():
    """One link whose waves run at 20, 5, -2.5 and -10 m/s, with 0.8 veh/s for 1000 s."""
    s = problems.build(2000, [("l", "o", "d")], [("o", "d", 0, 1000, 0.8)])
    return Case(
        ut.TrafficLayer(s, ut.FixedTurns()).double(),
        "demand",
        density=double([[0.03, 0.07, 0.15, 0.21]]),
        flow=double([[0.6, 0.8, 0.6, 0.0]]),
        outflow_capacity=double(9.0).repeat(1, PERIODS),
    )


def check_gradients(case, measures, **at):
    """Every measure's gradient, along a random direction of each input, against a difference."""
    generator = torch.Generator().manual_seed(0)
    at = {name: double(value).expand_as(case.inputs[name]) for name, value in at.items()}
    leaves = {name: value.clone().requires_grad_() for name, value in at.items()}
    base, step = case.run(**leaves), 1e-7
    moves = {name: x * torch.rand(x.shape, generator=generator) for name, x in at.items()}
    moved = {
        name: [case.run(**at | {name: at[name] + sign * step * move}) for sign in (-1, 1)]
        for name, move in moves.items()
    }
    for label, measure in measures.items():
        value = measure(base)
        weight = 0.5 + torch.rand(value.shape, generator=generator, dtype=value.dtype)
        total = (value * weight).sum()
        gradients = torch.autograd.grad(
            total, list(leaves.values()), retain_graph=True, materialize_grads=True
        )
        assert any(gradient.any() for gradient in gradients), label
        for (name, move), gradient in zip(moves.items(), gradients, strict=True):
            with torch.no_grad():
                below, above = ((measure(out) * weight).sum().item() for out in moved[name])
            expected = pytest.approx((above - below) / (2 * step), rel=1e-5, abs=1e-6 * abs(below))
            assert (gradient * move).sum().item() == expected, f"{label} by {name}"
