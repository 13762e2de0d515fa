"""The tuned reverse sweep against JAX's own derivatives of the plain scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import unsim_torch as ut
from problems import build
from unsim_kernels.simulate import simulate
from unsim_kernels.xla import compiler
from unsim_kernels.xla.row_moves import _at_once, add_between, reorder
from unsim_kernels.xla.short_einsum import short_einsum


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
    fixed = jax.device_put((plan.network, plan.clock(False), np.array([0, 40], np.int32)))

    def loss(inputs, derivative):
        outputs = simulate(plan.settings, *fixed, inputs, derivative)
        return sum(jnp.sin(0.01 * curve + 1).sum() for curve in outputs.values())

    return loss, inputs


@pytest.mark.parametrize("composition", ["fifo", "mixed"])
@pytest.mark.slow
def test_the_sweep_equals_plain_reverse_mode(composition):
    loss, inputs = congested(composition)
    gradient = jax.jit(jax.grad(loss), static_argnums=1, compiler_options=compiler.options("cpu"))
    swept, plain = gradient(inputs, "sweep"), gradient(inputs, "plain")
    for name, expected in plain.items():
        size = abs(expected).max()
        assert size > 1e-6, name
        np.testing.assert_allclose(swept[name], expected, rtol=0, atol=1e-11 * size, err_msg=name)


@pytest.mark.parametrize("formula", ["nid,nod->nio", "nid,ni->nd", "nod,nd->nod", "nid,niod->nod"])
def test_short_einsum_is_einsum_under_every_transform(formula):
    random, sizes = np.random.default_rng(1), {"n": 2, "i": 3, "o": 4, "d": 20}
    left, right = formula.split("->")[0].split(",")
    a = random.normal(size=[5, *map(sizes.get, left)])
    b = random.normal(size=[*map(sizes.get, right)])

    def derivatives(product):
        def loss(a, b):
            return (product(formula, a, b) ** 2).sum()

        return jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (0, None)))(a, b)

    jax.tree.map(np.testing.assert_allclose, derivatives(short_einsum), derivatives(jnp.einsum))


def test_reorder_and_its_transpose():
    source, target = np.array([[2], [-1], [0], [2]]), np.array([[2, -1], [-1, -1], [0, 3]])
    rows = jnp.arange(1.0, 7).reshape(3, 2)
    moved, pull = jax.vjp(lambda rows: reorder(rows, source, target), rows)
    assert moved.tolist() == [[5, 6], [0, 0], [1, 2], [5, 6]]
    assert pull(jnp.arange(8.0).reshape(4, 2))[0].tolist() == [[4, 5], [0, 0], [6, 8]]


def test_the_cpu_loop_adds_what_the_scatter_for_other_devices_does():
    random = np.random.default_rng(2)
    table, rows = jnp.asarray(random.normal(size=(2, 6, 3))), random.normal(size=(2, 9, 3))
    before, after = random.integers(0, 6, (2, 9), dtype=np.int32)
    arguments, axes = (table, before, after, random.random(9), rows), (0, None, None, None, 0)
    found = jax.jit(jax.vmap(add_between, axes))(*arguments)
    np.testing.assert_allclose(found, jax.vmap(_at_once, axes)(*arguments), rtol=1e-13)
