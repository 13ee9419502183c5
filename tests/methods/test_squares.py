"""Levenberg-Marquardt, and sums of squares as objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxdescent as jd
from benchmarks.fitting.problems import chebyquad

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.8 * T) + 0.1 * np.random.default_rng(0).standard_t(2, 30)


def misfit(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_is_scipys_and_is_solved_to_ten_digits(loss):
    cost = jd.LeastSquares(misfit, loss, 0.3)
    r = jd.minimize(cost, [2.5, 1], args=(Y,))
    theirs = scipy.optimize.least_squares(misfit, r.x, loss=loss, f_scale=0.3, args=(Y,))
    assert r.success
    assert_allclose([r.fun, cost(r.x, Y)], theirs.cost, rtol=1e-10)
    newton = jax.jit(lambda x: jnp.linalg.solve(jax.hessian(cost)(x, Y), jax.grad(cost)(x, Y)))
    assert np.max(np.abs(newton(r.x) / r.x)) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["0", "1"])
def test_a_narrow_curved_valley_from_far_away(dtype, kernel, monkeypatch):
    monkeypatch.setenv("JAXDESCENT_KERNEL", kernel)
    cost = jd.LeastSquares(lambda x: (1000 * (x[1] - x[0] ** 2), 1 - x[0]))
    starts = np.random.default_rng(0).uniform(-100, 100, (64, 2))
    r = jd.minimize_batch(cost, starts)
    assert r.success.all()
    assert_allclose(r.x, 1, rtol=1e-3)
    if dtype == "float64":
        straight = jd.minimize_batch(cost, starts, jd.LM(geodesic=False))
        assert np.median(r.nit) < np.median(straight.nit) / 3


@pytest.mark.slow
def test_an_ill_conditioned_fit_keeps_the_accuracy_of_qr():
    design = np.vander(np.linspace(1, 2, 40), 9)  # Its normal equations are singular in float64.
    r = jd.minimize(jd.LeastSquares(lambda p: design @ (p - 1)), np.zeros(9))
    assert r.success
    assert_allclose(r.x, 1, rtol=1e-6)


@pytest.mark.slow
def test_deficient_rank_nans_and_large_residuals(dtype):
    r = jd.minimize(jd.LeastSquares(lambda x: jnp.log(x[0] * x[1]) + np.arange(3)), [9, 9, 9])
    assert r.success and not r.isolated
    assert_allclose(r.x[0] * r.x[1], np.exp(-1), rtol=1e-3)
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    r = jd.minimize(jd.LeastSquares(brown_dennis), [25, 5, -5, -1])
    assert r.success
    assert_allclose(2 * r.fun, 85822.2, rtol=1e-5)


def test_reverse_only_residuals_with_aux_in_a_search_on_a_log_scale():
    exp = jax.custom_vjp(lambda z: jnp.exp(z))
    exp.defvjp(lambda z: (jnp.exp(z),) * 2, lambda value, bar: (value * bar,))
    cost = jd.LeastSquares(lambda p: (exp(-p["rate"] * T) - np.exp(-0.01 * T), 2 * p["rate"]))
    options = {"log_scale": "rate", "has_aux": True, "key": jax.random.key(0)}
    s = jd.multistart(cost, jd.Bounds(1e-6, {"rate": 100.0}), 64, **options)
    assert_allclose([s.x["rate"], s.runs.aux[s.best]], [0.01, 0.02])
    assert np.sum(s.starts["rate"] < 0.01) == 32


def test_it_needs_residuals():
    with pytest.raises(TypeError, match="LeastSquares"):
        jd.minimize(jnp.square, 1.0, "lm")


@pytest.mark.slow
def test_a_saddle_is_left_although_the_gauss_newton_matrix_is_positive(dtype):
    """At 0, JᵀJ is the identity, and the Hessian has the eigenvalue 1 - 4."""
    r = jd.minimize(jd.LeastSquares(lambda x: (x[0], x[1], x[1] ** 2 - 2)), np.array([1, 0], dtype))
    assert r.success
    assert_allclose(abs(r.x), [0, 1.5**0.5], atol=1e-3)


@pytest.mark.slow
def test_an_infinite_derivative_of_one_variable_at_its_bound_spares_the_others():
    cost = jd.LeastSquares(lambda x: (jnp.sqrt(x[0]) + 1, x[1] - 2))
    r = jd.minimize(cost, np.array([1.0, 0.0]), bounds=jd.Bounds([0, -9], 9))
    assert r.success
    assert_allclose(r.x, [0, 2], atol=1e-7)


def test_bending_follows_a_narrow_valley_in_few_evaluations():
    cost = jd.LeastSquares(lambda x: (1000 * (x[1] - x[0] ** 2), 1 - x[0]))
    r = jd.minimize_batch(cost, np.array([[80.0, -50], [-90, 30], [3, 3]]))
    assert r.success.all() and r.nfev.max() < 100
    np.testing.assert_allclose(r.x, 1, rtol=1e-9)


@pytest.mark.slow
def test_the_audit_of_many_narrow_peaks_takes_a_few_evaluations(float32):
    t, truth = np.linspace(0, 12, 180), np.c_[np.ones(12), np.arange(12) + 0.5, np.full(12, 0.25)]

    def peaks(p):
        return jnp.sum(p[:, 0] * jnp.exp(-(((t[:, None] - p[:, 1]) / p[:, 2]) ** 2)), axis=1)

    y = peaks(truth) + np.random.default_rng(0).normal(0, 0.02, t.size)
    r = jd.minimize(jd.LeastSquares(lambda p: peaks(p) - y), truth)
    assert r.isolated and r.nfev < truth.size / 2


def test_one_step_solves_a_linear_problem_whose_bounds_get_in_the_way():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20, 1)) + 0.3 * rng.normal(size=(20, 4))
    y = design @ [3, -2, 0.5, 0.4]
    expected = scipy.optimize.lsq_linear(design, y, (0, 1), "bvls").x
    cost, method = jd.LeastSquares(lambda x: design @ x - y), jd.LM(damping=1e-12)
    r = jd.minimize(cost, np.full(4, 0.5), method, bounds=jd.Bounds(0, 1), max_steps=1, gtol=0.0)
    assert 0 < r.at_bound.sum() < 4
    assert_allclose(r.x, expected, atol=1e-9)


def test_large_residuals_do_not_make_the_convergence_linear():
    """Here Gauss-Newton has the rate 0.8, and would take over a hundred steps."""
    cost = jd.LeastSquares(lambda x: jnp.stack([x + 1, 0.8 * x**2 + x - 1]))
    r = jd.minimize(cost, 1.0, gtol=1e-12)
    assert r.success and abs(r.x) < 1e-11 and r.nfev < 25


@pytest.mark.slow
def test_columns_of_very_different_lengths_do_not_halt_the_descent():
    """Chebyquad from 10 and 100 times its start, where they differ by ten powers of ten."""
    noise = 1 + 0.02 * np.random.default_rng(0).normal(size=(6, 8))
    starts = np.repeat([[10], [100]], 3, axis=0) * np.arange(1, 9) / 9 * noise
    r = jd.minimize_batch(jd.LeastSquares(chebyquad), starts, max_steps=2000)
    assert r.success.all()
    assert_allclose(2 * r.fun, 3.51687e-3, rtol=1e-5)


def test_a_rough_start_takes_about_as_many_evaluations_as_minpack(dtype):
    t = np.linspace(0.05, 5, 50)
    y = 3 * np.exp(-0.7 * t) + 1 + np.random.default_rng(0).normal(0, 0.05, (64, 50))
    fit = jd.curve_fit(lambda t, a, k, c: a * jnp.exp(-k * t) + c, t, y, [1, 1, 0])
    assert fit.success.all() and fit.result.nfev.mean() < 16
    np.testing.assert_allclose(fit.x.mean(axis=0), [3, 0.7, 1], rtol=0.02)
