"""Runs that use every input and every output, for the tests of the native kernels."""

from typing import NamedTuple

import numpy as np
import torch

import unsim_torch as ut
from reference.networks import (
    CITY,
    CONTROLLED,
    INTERVAL,
    TOWN,
    draw,
    with_concave_diagrams,
    with_spillback,
)

LOGIT, SMOOTH = ut.LogitDUO(interval=INTERVAL), ut.SmoothDUO(0.05, INTERVAL)
CURVES = ("cum_in", "cum_out", "origin_queue", "departed", "arrived", "_remaining", "_cum_turn")


class Case(NamedTuple):
    routing: object
    composition: str = "fifo"
    record_turns: bool = False
    changes: tuple = ()  # of the inputs
    cuts: tuple = ()  # s, where the run stops and goes on
    family: object = TOWN

    def draw(self, seed):
        """A layer for each backend, and their inputs."""
        layer, inputs = draw(seed, self.routing, self.composition, self.family)
        for change in self.changes:
            inputs = change(inputs, seed)
        options = {"composition": self.composition, "record_turns": self.record_turns}
        native, jax = (
            ut.TrafficLayer(layer.scenario, self.routing, backend=name, **options).double()
            for name in ("native", "jax")
        )
        return native, jax, inputs


def with_cost_factors(inputs, seed):
    factor = np.random.default_rng(seed).uniform(0.8, 2, inputs["toll"].shape)
    return inputs | {"cost_factor": torch.tensor(factor)}


CASES = {
    "logit": Case(LOGIT),
    "smooth": Case(SMOOTH, record_turns=True, changes=(with_spillback, with_cost_factors)),
    "smooth, 21 destinations": Case(SMOOTH, family=CITY),
    "loop-free, mixed": Case(
        ut.LogitDUO(interval=INTERVAL, loop_free=True), "mixed", True, (with_spillback,)
    ),
    "duo, cumulative": Case(ut.DUO(INTERVAL), "cumulative"),
    "free flow, concave": Case(ut.FreeFlowRoutes(), changes=(with_concave_diagrams,)),
    "fixed turns": Case(ut.FixedTurns(), record_turns=True, changes=(with_spillback,)),
    "given routes": Case(ut.GivenRoutes(), changes=(with_spillback,), cuts=(85,)),
    "resumed": Case(ut.DUO(INTERVAL), cuts=(85,)),
    "junctions, given routes": Case(ut.GivenRoutes(), family=CONTROLLED),
    "junctions, smooth": Case(SMOOTH, record_turns=True, cuts=(85,), family=CONTROLLED),
    "junctions, fixed turns": Case(ut.FixedTurns(), family=CONTROLLED),
}


def outputs_and_gradients(layer, inputs, cuts=()):
    """Every curve, and the gradient by every input of a loss that weighs each entry differently."""
    leaves = {name: x.clone().requires_grad_() for name, x in inputs.items() if name != "diagram"}
    inputs = inputs | leaves
    if "diagram" in inputs:
        density, flow, apex = inputs["diagram"]
        leaves["density"], leaves["flow"] = (x.clone().requires_grad_() for x in (density, flow))
        inputs["diagram"] = ut.Diagram(leaves["density"], leaves["flow"], apex)
    state = None
    for until in cuts:
        state = layer(**inputs, state=state, until=until).state
    result = layer(**inputs, state=state)
    curves = {name: x for name in CURVES if (x := getattr(result, name)) is not None}
    if cuts:  # the backends may split a queue at different fronts
        own = ("state.front", "state.held", "state.depth", "state.rounding")
        curves |= {k: x for k, x in result.state._past.items() if k not in own and "queue" not in k}
    random = np.random.default_rng(0)
    weights = [torch.tensor(random.normal(size=x.shape[-2:])).to(x) for x in curves.values()]
    loss = sum((x * weight).sum() for x, weight in zip(curves.values(), weights, strict=True))
    gradients = torch.autograd.grad(loss, list(leaves.values()))
    found = curves | {f"by {name}": x for name, x in zip(leaves, gradients, strict=True)}
    return {name: value.detach() for name, value in found.items()}


def errors_above(bound, found, expected, skipped=None):
    """By name, the largest error of an entry over its own size plus 1. A NaN is too large."""
    assert found.keys() == expected.keys()
    errors = {name: relative(found[name], value) for name, value in expected.items()}
    errors |= {name: errors[name][~entries] for name, entries in (skipped or {}).items()}
    return {name: float(x.max()) for name, x in errors.items() if not (x <= bound).all()}


def relative(found, expected):
    return (found - expected).abs().where(found != expected, 0) / (1 + expected.abs().nan_to_num())
