"""The one small problem of the PyTorch tests: congested, with two destinations, and off kinks.

Each set of varied inputs, dtype and batch shape costs a compilation, so the tests share them.
"""

import torch

import unsim_torch as ut
from problems import build

ROUTING = ut.LogitDUO(scale=0.03, interval=70)
LINKS = [
    ("fast", "o", "m", {"length": 313, "capacity": 0.71, "jam_density": 0.13}),
    ("slow", "o", "m", {"length": 437, "free_flow_speed": 14.3, "merge_priority": 0.7}),
    ("a", "m", "A", {"length": 271, "capacity": 0.317}),
    ("b", "m", "B", {"length": 353, "capacity": 0.443}),
]
DEMANDS = [
    ("o", "A", 0, 93, 0.53),
    ("o", "A", 93, 187, 0.29),
    ("o", "B", 0, 93, 0.19),
    ("o", "B", 93, 187, 0.57),
]


def scenario(links=LINKS, demands=DEMANDS):
    return build(300, links, demands, dt=10)


def make_layer(routing=ROUTING, **options):
    return ut.TrafficLayer(scenario(), routing, **options).double()


def point():
    """Demand and capacity as one vector of 8."""
    layer = make_layer()
    return torch.cat([layer.default("demand").flatten(), layer.default("capacity")])


def points():
    """A batch of three such vectors."""
    return point() * (1 + 0.03 * torch.arange(24.0).reshape(3, 8).sin().double())


def unpack(x):
    return {"demand": x[..., :4].reshape(*x.shape[:-1], 2, 2), "capacity": x[..., 4:]}


def measures(out):
    """Four numbers of order 1 that read every curve between them."""
    parts = [
        out.total_travel_time() / 1e4,
        out.arrived[..., 0, 20] / 50,
        out.cum_in[..., 1, 17] / 50,
        (out.departed[..., 0, 15] - out.cum_out[..., 3, 22]) / 50,
    ]
    return torch.stack(parts, -1)


def loss_of(out):
    return measures(out).square().sum(-1)


def gradient(function, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)[0]


def differences(function, x, step=1e-6):
    """The Jacobian by central differences, with the axis of `x` last."""
    moves = step * torch.eye(len(x), dtype=x.dtype)
    return torch.stack([(function(x + d) - function(x - d)) / (2 * step) for d in moves], -1)


def close(actual, expected, tolerance=1e-10):
    """Equal to within `tolerance` of the largest expected entry, which must not be zero."""
    scale = float(expected.detach().abs().max())
    assert scale > 0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)
