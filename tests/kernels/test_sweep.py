"""The reverse sweep against JAX's own derivatives of the plain scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import unsim_torch as ut
from problems import build
from unsim_kernels.layout.rows import add_rows
from unsim_kernels.simulate import simulate


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def congested(composition):
    """A diamond with a cycle and queues at an origin, a merge and a diverge."""
    ends = ["ab", "ac", "bc", "bd", "cd", "db"]
    links = [
        (e, *e, {"length": 230 + 41 * i, "capacity": 0.7 - 0.07 * i}) for i, e in enumerate(ends)
    ]
    trips = [("a", "d", 0, 203, 1.13), ("a", "c", 97, 203, 0.31), ("b", "c", 0, 97, 0.43)]
    routing = ut.LogitDUO(0.03, interval=70)
    plan = ut.TrafficLayer(build(400, links, trips, 10), routing, composition=composition)._plan
    inputs = {name: plan.defaults[name].numpy() for name in plan.always}
    random = np.random.default_rng(0)
    inputs["toll"] = random.uniform(0, 9, (6, 3))
    inputs["inflow_capacity"] = random.uniform(0.15, 0.6, (6, 3))
    fixed = jax.device_put((plan.network, plan.clock(), np.array([0, 40], np.int32)))

    def loss(inputs, derivative):
        outputs = simulate(plan.settings, *fixed, inputs, derivative)
        return sum(jnp.sin(0.01 * curve + 1).sum() for curve in outputs.values())

    return loss, inputs


@pytest.mark.parametrize("composition", ["fifo", "mixed"])
@pytest.mark.slow
def test_the_sweep_equals_plain_reverse_mode(composition):
    loss, inputs = congested(composition)
    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    swept, plain = gradient(inputs, "sweep"), gradient(inputs, "plain")
    for name, expected in plain.items():
        size = abs(expected).max()
        assert size > 1e-6, name
        np.testing.assert_allclose(swept[name], expected, rtol=0, atol=1e-11 * size, err_msg=name)


def test_rows_that_repeat_add_up_in_a_batch_too():
    random = np.random.default_rng(2)
    table, rows = jnp.asarray(random.normal(size=(2, 6, 3))), random.normal(size=(2, 9, 3))
    at = random.integers(0, 6, 9, dtype=np.int32)
    found = jax.jit(jax.vmap(add_rows, (0, None, 0)))(table, at, rows)
    np.testing.assert_allclose(found, table.at[:, at].add(rows), rtol=1e-13)
