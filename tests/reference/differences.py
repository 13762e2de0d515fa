"""Finite differences of a random weighted sum of everything that a run returns."""

import numpy as np
import torch

import unsim_torch as ut

CURVES = ("cum_in", "cum_out", "origin_queue", "departed", "arrived")


def score(out):
    rng = np.random.default_rng(0)
    curves = [getattr(out, name) for name in CURVES]
    return sum((x * torch.from_numpy(rng.normal(size=x.shape))).sum() for x in curves)


def flatten(inputs):
    """A diagram's two tensors become entries of their own."""
    flat = dict(inputs)
    if "diagram" in flat:
        flat["density"], flat["flow"], _ = flat.pop("diagram")
    return flat


def run(layer, inputs, **changed):
    flat = flatten(inputs) | changed
    if "diagram" in inputs:
        flat["diagram"] = ut.Diagram(flat.pop("density"), flat.pop("flow"), inputs["diagram"].apex)
    return layer(**flat)


def gradients(layer, inputs, loss=score):
    """By every input at once, so that all callers share one compiled gradient."""
    leaves = {name: x.clone().requires_grad_() for name, x in flatten(inputs).items()}
    value = loss(run(layer, inputs, **leaves))
    found = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True)
    return dict(zip(leaves, found, strict=True))


def one_sided(layer, inputs, name, direction, step, loss=score):
    """The slope of the loss along `direction`: to the right for a positive step, else the left."""
    value = flatten(inputs)[name]
    here, there = (loss(run(layer, inputs, **{name: value + h * direction})) for h in (0, step))
    return float(there - here) / step
