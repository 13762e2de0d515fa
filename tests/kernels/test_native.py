"""The native kernels against their definition in JAX: every curve, by every input."""

import numpy as np
import pytest
import torch

import unsim_torch as ut
from backends import CASES, errors_above, outputs_and_gradients, relative
from problems import build
from reference.networks import for_seeds, short_links_expected

pytestmark = [short_links_expected, pytest.mark.filterwarnings("ignore:The gradient grew")]

BOUND = 1e-9
# The JAX form takes 15 s or more to compile for each case.
NAMES = [pytest.param(x, marks=[] if x == "logit" else [pytest.mark.slow]) for x in CASES]


def demand_name(inputs):
    return "demand" if "demand" in inputs else "route_demand"


def differences(native, jax, inputs, cuts=()):
    """Entries of a gradient are left out where the last bit of the demand moves JAX's own."""
    found, expected = (outputs_and_gradients(layer, inputs, cuts) for layer in (native, jax))
    gradients = [name for name in found if name.startswith("by ")]
    assert all(run[name].isfinite().all() for run in (found, expected) for name in gradients)
    unstable = {name: torch.zeros_like(expected[name], dtype=torch.bool) for name in gradients}
    demand = demand_name(inputs)
    for noise in np.random.default_rng(0).normal(size=(12, *inputs[demand].shape)):
        if not errors_above(BOUND, found, expected, unstable):
            break
        nudged = inputs | {demand: inputs[demand] * torch.tensor(1 + 1e-15 * noise)}
        own = outputs_and_gradients(jax, nudged, cuts)
        for name in gradients:
            unstable[name] |= relative(own[name], expected[name]) > BOUND / 10
    return errors_above(BOUND, found, expected, unstable), expected


@pytest.mark.parametrize("name", NAMES)
@for_seeds(20)
def test_random_networks_with_closures_and_pairs_without_demand(name, seed):
    native, jax, inputs = CASES[name].draw(seed)
    assert differences(native, jax, inputs, CASES[name].cuts)[0] == {}


@pytest.mark.parametrize("name", NAMES)
def test_no_demand_at_all(name):
    native, jax, inputs = CASES[name].draw(1)
    demand = demand_name(inputs)
    inputs[demand] = 0 * inputs[demand]
    errors, expected = differences(native, jax, inputs, CASES[name].cuts)
    assert errors == {}
    assert expected[f"by {demand}"].abs().min() > 0


@pytest.mark.parametrize("name", [x for x in NAMES if "concave" not in x.values[0]])
@pytest.mark.parametrize("seed", range(4))
def test_ties_of_equal_capacities_limits_and_demands(name, seed):
    native, jax, inputs = CASES[name].draw(seed)
    demand = demand_name(inputs)
    for key in ("capacity", "outflow_capacity", "inflow_capacity", "node_capacity"):
        inputs[key] = torch.full_like(inputs[key], 0.6 * (1 + (key == "node_capacity")))
    inputs["merge_priority"] = torch.ones_like(inputs["merge_priority"])
    inputs[demand] = 0.6 * (inputs[demand] > inputs[demand].quantile(0.7)).double()
    errors, expected = differences(native, jax, inputs, CASES[name].cuts)
    assert errors == {}
    if not CASES[name].family.junctions:  # there a link's lane groups seldom fill together
        assert expected["cum_out"].diff().max() == pytest.approx(0.6 * 5)


@pytest.mark.parametrize("backend", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_a_link_that_leads_no_closer_stays_unused_whatever_the_rounding(backend):
    links = [("direct", "o", "m", {"length": 200}), ("side", "o", "a", {"length": 100})]
    links += [("back", "a", "m", {"length": 200}), ("far", "m", "d", {"outflow_capacity": 0.3})]
    layer = ut.TrafficLayer(
        build(200, links, [("o", "d", 0, 100, 0.7)], dt=5), ut.SmoothDUO(), backend=backend
    ).double()
    for factor in (1, 1 + 1e-14, 1 + 1e-13):
        toll = layer.default("toll").requires_grad_()
        on_side = layer(demand=factor * layer.default("demand"), toll=toll).cum_in[1, -1]
        assert on_side == 0 and not torch.autograd.grad(on_side, toll)[0].any()
