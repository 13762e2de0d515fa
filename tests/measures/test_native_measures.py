"""The native kernel of Edie's measures against their definition in torch."""

import pytest
import torch

from reference.networks import draw, for_seeds, short_links_expected
from torch_case import close, differences, gradient, make_layer, point, points, unpack
from unsim_torch.measures import _native

LAYER = make_layer()


def measures(out):
    parts = [
        out.link_speed(60),
        out.link_flow([0, 3, 3.5, 71.3, 74, 200, 299.9]) * 10,
        out.link_density(45, [2, 0, 2]) * 100,
        out.speeds_between([1, 1, 3], [0, 102.5, 290], [17, 300, 295]),
        out.total_delay() / 1000,
    ]
    return torch.cat([x.reshape(*out.cum_in.shape[:-2], -1) for x in parts], -1)


def weighted(values):
    return (values * torch.arange(values.shape[-1]).sin()).sum()


@short_links_expected
@for_seeds(8)
def test_values_and_gradients_are_those_of_the_definition(seed):
    layer, inputs = draw(seed, closures=False)
    leaves = [x.requires_grad_() for x in inputs.values()]
    out, found = layer(**inputs), []
    for serves in (_native.serves, lambda *_: False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_native, "serves", serves)
            values = measures(out)
        gains = torch.autograd.grad(weighted(values), leaves, retain_graph=True)
        found.append((values, torch.cat([x.flatten() for x in gains])))
    close(found[0][0], found[1][0], 1e-8)
    close(found[0][1], found[1][1], 1e-6)


def test_a_batch_from_a_start_against_differences(monkeypatch):
    start = LAYER.state_from(torch.tensor([0.02, 0.05, 0.1, 0.01]))
    monkeypatch.setattr("unsim_torch.measures._edie._areas", None)

    def total(x):
        return weighted(measures(LAYER(**unpack(x), state=start)))

    close(gradient(total, points())[1], differences(total, points()[1]), 1e-6)


def test_what_the_kernel_cannot_do_falls_to_the_definition():
    out = LAYER(**unpack(point()))

    def speeds(counts):
        out.cum_in = counts
        return out.link_speed(60).flatten()

    counts = out.cum_in * 1.01
    plain = torch.autograd.functional.jacobian(speeds, counts)
    close(torch.autograd.functional.jacobian(speeds, counts, vectorize=True), plain)
    close(torch.func.jacfwd(speeds)(counts), plain)
    bend = torch.autograd.functional.vhp(lambda x: weighted(speeds(x)), counts, counts)[1]
    slope = torch.func.grad(lambda x: weighted(speeds(x)))
    close(bend, torch.func.jvp(slope, (counts,), (counts,))[1])
