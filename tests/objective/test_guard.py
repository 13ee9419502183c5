"""No path hands LAPACK a batch of runs, which can deadlock."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.objective.guard import one_at_a_time

POINTS = np.linspace(0, 5, 60)


def likelihood(x, y):
    kernel = jnp.exp(x[0] - (POINTS[:, None] - POINTS) ** 2) + jnp.exp(x[1]) * np.eye(60)
    factor = jnp.linalg.cholesky(kernel)
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor))), white


@pytest.mark.slow
def test_derivatives_and_aux_of_a_batch_factorise_one_matrix_at_a_time():
    rng = np.random.default_rng(0)
    starts, y = rng.uniform(-1, 0, (64, 2)), np.sin(POINTS) + 0.1 * rng.normal(size=60)

    def outer(y):
        r = jd.minimize_batch(likelihood, starts, args=(y,), has_aux=True, gtol=1e-7)
        return jnp.mean(r.x) + jnp.mean(r.fun) + jnp.mean(r.aux)

    lowered = jax.jit(jax.value_and_grad(outer)).lower(y)
    calls = re.findall(r"custom_call @lapack.*: \((tensor<\w+>)", lowered.as_text())
    assert set(calls) == {"tensor<60x60xf64>", "tensor<2x2xf64>"}
    both, way = lowered.compile(), rng.normal(size=60)
    change = (both(y + 1e-4 * way)[0] - both(y - 1e-4 * way)[0]) / 2e-4
    assert_allclose(both(y)[1] @ way, change, rtol=1e-3)
    r = jd.minimize_batch(likelihood, starts, args=(y,), has_aux=True, gtol=1e-7)
    assert_allclose(r.aux[5], likelihood(r.x[5], y)[1], rtol=1e-8)


@pytest.mark.slow
def test_a_stack_is_factorised_one_matrix_at_a_time_wherever_it_is():
    roots = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
    matrices = roots @ roots.swapaxes(2, 3) + np.eye(5)

    def cost(x):
        a = matrices + jnp.exp(x) * np.eye(5)
        solved = jax.checkpoint(lambda a: jnp.sum(jnp.linalg.solve(a, matrices)))(a)
        scanned = jax.lax.map(lambda a: jnp.sum(jnp.linalg.cholesky(a)), a)
        return solved + jnp.sum(scanned) + jnp.sum(jnp.linalg.eigvalsh(a)) / 100 + x * x

    def solve(x0):
        r = jd.minimize(cost, x0, gtol=1e-9)
        return r.x, jd.covariance(cost, r).stderr

    lowered = jax.jit(solve).lower(1.0)
    calls = re.findall(r"custom_call @lapack.*: \((tensor<\w+>)", lowered.as_text())
    assert set(calls) == {"tensor<5x5xf64>"}
    x, error = lowered.compile()(1.0)
    assert abs(jax.grad(cost)(x)) < 1e-8
    assert_allclose(error, jax.grad(jax.grad(cost))(x) ** -0.5, rtol=1e-8)


def test_the_guard_has_every_derivative():
    def batch(rows, shift):
        def one(row):
            return one_at_a_time(lambda a: (jnp.sum(jnp.sin(a * shift)), jnp.argmax(a)), row)

        return jax.vmap(one)(rows)[0]

    check_grads(batch, (np.arange(1.0, 7).reshape(3, 2), 0.3), order=2, modes=["rev"])
