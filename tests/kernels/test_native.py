"""The native kernels against their definition in JAX: every curve, by every input."""

import numpy as np
import pytest
import torch
from hypothesis import assume

from backends import CASES, errors_above, outputs_and_gradients
from reference.networks import for_seeds, short_links_expected

pytestmark = [short_links_expected, pytest.mark.filterwarnings("ignore:The gradient grew")]

# The JAX form takes 15 s or more to compile for each case.
NAMES = [pytest.param(x, marks=[] if x == "logit" else [pytest.mark.slow]) for x in CASES]


def demand_name(inputs):
    return "demand" if "demand" in inputs else "route_demand"


def differences(native, jax, inputs, cuts=()):
    found, expected = (outputs_and_gradients(layer, inputs, cuts) for layer in (native, jax))
    return errors_above(1e-9, found, expected), expected


@pytest.mark.parametrize("name", NAMES)
@for_seeds(20)
def test_random_networks_with_closures_and_pairs_without_demand(name, seed):
    native, jax, inputs = CASES[name].draw(seed)
    demand = demand_name(inputs)
    errors, expected = differences(native, jax, inputs, CASES[name].cuts)
    # In about one draw in fifty, the last bit of the demand moves JAX's own gradient by more.
    for noise in np.random.default_rng(0).normal(size=(6 * bool(errors), *inputs[demand].shape)):
        nudged = inputs | {demand: inputs[demand] * torch.tensor(1 + 1e-15 * noise)}
        own = outputs_and_gradients(jax, nudged, CASES[name].cuts)
        assume(not errors_above(1e-9, own, expected))
    assert errors == {}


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
