import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.base.jaxprs import primitives
from jaxdescent.kernel import storing

ENERGY = jd.problems.get("lennard_jones", 24).fun


def rewritten(fun, x):
    closed = jax.make_jaxpr(jax.value_and_grad(fun))(x)
    return lambda x: storing.evaluate(closed, x)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [ENERGY, jax.jit(ENERGY)], ids=["plain", "jitted"])
def test_a_stored_pair_potential_has_the_values_and_gradients_of_plain_jax(fun):
    points = np.random.default_rng(0).uniform(-2, 2, (8, 24))
    points[1:, 0] = np.inf, -np.inf, np.nan, 1e30, 1e-30, 0, points[-1, 3]
    stored = rewritten(fun, points[0])
    assert "cond" in primitives(jax.make_jaxpr(stored)(points[0]).jaxpr)
    expected = jax.vmap(jax.value_and_grad(fun))(points)
    for found in (jax.jit(jax.vmap(stored))(points), jax.lax.map(stored, points)):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


def test_a_short_expression_is_left_to_xla():
    t, x = np.linspace(0, 1, 100), np.ones(3)
    stored = rewritten(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2]) ** 2), x)
    assert "cond" not in primitives(jax.make_jaxpr(stored)(x).jaxpr)
