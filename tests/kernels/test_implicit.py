"""The derivative of a fixed point, on iterations whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from unsim_kernels.equilibrium.implicit import at_fixed_point


def gradients(slopes, terms, weights=None):
    """Of `weights @ y` at the solution of x = slopes y + p and y = x + q, by p and by q."""
    slopes = jnp.array(slopes, jnp.float32)
    zeros, weights = 0 * slopes, jnp.array(weights or [1] * len(slopes), jnp.float32)

    def load(_, x, inputs):
        return {"y": x + inputs["q"]}

    def respond(_, x, outputs, inputs):
        return slopes * outputs["y"] + inputs["p"], ()

    def loss(inputs):
        return weights @ at_fixed_point(load, respond, (), jnp.int32(terms), zeros, inputs)[0]["y"]

    found = jax.grad(loss)({"p": zeros, "q": zeros})
    return np.array([found["p"], found["q"]])


@pytest.mark.parametrize(
    "slopes", [[0.5], [-0.9], [-4.0], [3.0], [0.8, -11.0, 6.0], [0.5, -2.0, -4.0, -8.0, 0.1]]
)
def test_the_series_reaches_its_limit_also_where_its_terms_grow(slopes):
    exact = 1 / (1 - np.array(slopes))
    np.testing.assert_allclose(gradients(slopes, 200), [exact, exact], rtol=1e-4)


def test_terms_that_shrink_are_summed_as_they_are():
    slopes = np.array([0.9, -0.5])
    for terms in (1, 7):
        exact = (1 - slopes**terms) / (1 - slopes)
        np.testing.assert_allclose(gradients(slopes, terms), [exact, exact], rtol=1e-5)


def test_a_direction_that_overshoots_does_not_slow_the_others():
    (slow, wild), _ = gradients([0.97, -12.0], 40)
    # Finding the wild direction may cost the slow one a term or two.
    assert (1 - 0.97**38) / 0.03 <= slow <= 1.001 / 0.03
    assert wild == pytest.approx(1 / 13, rel=0.1)


def test_the_sum_ends_at_its_smallest_term():
    """The second direction grows too slowly to be solved along, and soon outweighs the first."""
    slopes, weights = np.array([0.5, 1.03]), [1, 0.01]
    sizes = np.linalg.norm(weights * slopes ** np.arange(200)[:, None], axis=1)
    exact = weights * (1 - slopes ** (sizes.argmin() + 1)) / (1 - slopes)
    np.testing.assert_allclose(gradients(slopes, 200, weights)[0], exact, rtol=1e-4)
