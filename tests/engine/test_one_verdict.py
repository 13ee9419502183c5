"""A start has one fate, whatever the batch, the back end and the driver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd

T = np.linspace(0, 4, 12)
WIGGLE = 0.01 * np.cos(7 * T)


def beale(x):
    return jnp.sum((np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))) ** 2)


def root(p):
    """The chain rule gives 0·∞ at t = 0."""
    return jnp.sum((p[1] + jnp.sqrt(p[0] * T) - np.sqrt(2 * T) - WIGGLE) ** 2)


def sigmoid(p):
    return p[0] / (1 + jnp.exp(-p[1] * (T - p[2]))) - 4 / (1 + np.exp(6 - 3 * T)) - WIGGLE


def product(p):
    """Its starts lead to a saddle, and its minima are flat."""
    return p[0] * p[1] * jnp.exp(-p[2] * T) - 3 * np.exp(-T) - WIGGLE


def steep(p):
    """The slope is infinite at some starts, and the squares are beyond the range of float64."""
    return 1e170 * (p[0] * jnp.sqrt(T + p[1]) - np.sqrt(2 * T + 0.2) - WIGGLE)


def absolute(p):
    return jnp.sum(jnp.abs(p[0] + p[1] * T - T**2))


# Some of Beale's starts run off along a valley to infinity, which only the audit can leave.
PROBLEMS = {
    "beale": (beale, [[1, 1], [-2, 2], [-4, 1.5], [2, -3], [-1, 4], [0.5, 3]], None),
    "root": (root, [[1, 0], [4, 1], [3, -1]], None),
    "dead term": (lambda p: jnp.sum(sigmoid(p) ** 2), [[3, 2, 1], [1, 9, 90], [5, 4, 3]], None),
    "flat fit": (jd.LeastSquares(product), [[0, 0, 1], [1, 1, 2], [-1, -4, 0.5]], None),
    "steep fit": (jd.LeastSquares(steep), [[1, 0], [1, 1], [3, 0]], jd.Bounds(0, 9)),
    "kink": (absolute, [[0, 0], [5, -3]], None),
}


def stacked(results):
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def ways(fun, starts, bounds, monkeypatch):
    one = functools.partial(jd.minimize, fun, bounds=bounds)
    many = functools.partial(jd.minimize_batch, fun, bounds=bounds)

    def among(count):
        return many(np.resize(starts, (count, starts.shape[1])))[: len(starts)]

    yield "alone", stacked(map(one, starts))
    yield "with a callback", stacked(one(x, callback=lambda x: None) for x in starts)
    for count in (16, 255, 256, 2048):
        yield f"among {count}", among(count)
    yield "under jit", stacked(map(jax.jit(one), starts))
    yield "under vmap", jax.vmap(one)(starts)
    monkeypatch.setenv("JAXDESCENT_ACCELERATOR", "1")
    yield "as on an accelerator", among(16)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_start_has_the_same_verdict_and_minimum_on_every_path(name, monkeypatch):
    fun, starts, bounds = PROBLEMS[name]
    (_, first), *others = ways(fun, np.array(starts, float), bounds, monkeypatch)
    assert first.success.mean() > 0.6
    for way, r in others:
        assert_array_equal([r.status, r.diagnosis], [first.status, first.diagnosis], way)
        assert_allclose(r.fun, first.fun, rtol=1e-7, atol=1e-14, err_msg=way)
        assert_allclose(r.x[first.isolated], first.x[first.isolated], rtol=1e-5, err_msg=way)


@pytest.mark.slow
def test_a_large_problem_has_the_same_default_method_on_every_path():
    def chain(x):
        return 1e4 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - np.linspace(0, 1, 300))) / 99

    x0 = np.zeros(300)
    runs = jd.minimize(chain, x0, gtol=1e-6), jd.minimize_batch(chain, x0[None], gtol=1e-6)[0]
    runs += (jax.jit(functools.partial(jd.minimize, chain, gtol=1e-6))(x0),)
    assert all(r.success and r.nhev > 100 for r in runs)
