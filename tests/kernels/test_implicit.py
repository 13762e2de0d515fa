"""The derivative of a fixed point, on an iteration whose answer is known."""

import jax
import jax.numpy as jnp
import pytest

from unsim_kernels.equilibrium.implicit import at_fixed_point


@pytest.mark.parametrize("slope", [0.5, -0.9, -4.0])
def test_the_series_reaches_its_limit_also_where_the_iteration_overshoots(slope):
    """The solution of x = slope x + p is p / (1 - slope)."""

    def load(_, x, inputs):
        return {"y": x}

    def respond(_, x, outputs, inputs):
        return slope * outputs["y"] + inputs["p"], ()

    def solution(p):
        return at_fixed_point(load, respond, (), jnp.int32(200), jnp.ones(1), {"p": p})[0]["y"][0]

    found = jax.grad(solution)(jnp.array([1 - slope], jnp.float32))
    assert float(found[0]) == pytest.approx(1 / (1 - slope), rel=1e-4)
