"""Where the implicit function theorem does not hold, a derivative is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.derivatives import hessian_solve


def lasso(x, y):
    return jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.abs(x))


def solved(y):
    return jd.minimize(lasso, jnp.ones_like(y), args=(y,))


def test_the_zero_of_a_lasso_has_no_finite_wrong_derivative(dtype):
    slope = jax.jit(jax.grad(lambda y: solved(y).x))
    assert np.isnan(slope(jnp.asarray(0.3, dtype)))
    assert slope(jnp.asarray(2.5, dtype)) == pytest.approx(1)


@pytest.mark.slow
def test_the_least_value_keeps_its_derivative_unless_the_kink_moves(dtype):
    assert jax.grad(lambda y: solved(y).fun)(jnp.asarray(0.3, dtype)) == pytest.approx(0.3, 1e-3)

    def least(c):  # It is c² / 20, at x = c.
        return jd.minimize(lambda x: jnp.abs(x - c) + x**2 / 20, 0 * c).fun

    assert np.isnan(jax.grad(least)(jnp.asarray(2.0, dtype)))


def test_an_iterative_solve_that_does_not_converge_gives_nan(float32):
    n, eps = 600, np.finfo(np.float32).eps
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]

    def solve(decades):
        matrix = jnp.asarray(rotation * np.logspace(0, -decades, n) @ rotation.T)
        return matrix, hessian_solve.solve(eps, False, lambda v: matrix @ v, jnp.ones(n))

    matrix, easy = solve(2)
    np.testing.assert_allclose(matrix @ easy, 1, atol=1e-3)
    assert np.isnan(solve(12)[1]).all()
