"""Fits whose squares are out of the range of their dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from benchmarks.fitting.problems import osborne

X, Y = np.array([1.0, 2, 3, 4]), np.array([2.1, 3.9, 6.2, 7.8])
SLOPE = X @ Y / (X @ X)
ERROR = np.sqrt(np.sum((Y - SLOPE * X) ** 2) / 3 / (X @ X))


def line(x, a):
    return a * x


def extremes(dtype):
    powers = np.array([-30, -20, -17, -8, 0, 20, 30])
    return 10.0 ** (powers * (1 if dtype == "float32" else 9))


@pytest.mark.parametrize("start", ["near", "one", "zero"])
def test_a_slope_of_any_size_from_any_start(dtype, start):
    units = extremes(dtype)[:, None]
    p0 = {"near": units, "one": 1 + 0 * units, "zero": 0 * units}[start]
    fit = jd.curve_fit(line, X, Y * units, p0)
    assert fit.success.all()
    assert_allclose(fit.x / units, SLOPE, rtol=1e-5)
    assert_allclose(fit.stderr / units, ERROR, rtol=1e-4)


@pytest.mark.slow
def test_powers_of_two_only_scale_the_answer(dtype):
    def decay(t, height, tau, base):
        return height * jnp.exp(-t / tau) + base

    rng, t, count = np.random.default_rng(0), np.linspace(0, 5, 20), 200
    y, errors = 3 * np.exp(-t / 1.5) + 0.4 + 0.05 * rng.normal(size=20), 0.05 + 0.01 * t
    most = 90 if dtype == "float32" else 900
    x_unit, y_unit, ratio = 2.0 ** rng.integers(-most, most, (3, count, 1))
    ratio = np.where(np.abs(np.log2(ratio) + np.log2(y_unit)) < most, ratio, 1)
    x_unit[0] = y_unit[0] = ratio[0] = 1
    units = np.hstack([y_unit, x_unit, y_unit])
    for absolute in (False, True):
        sigma = errors * y_unit * (1 if absolute else ratio)
        fit = jd.curve_fit(decay, t * x_unit, y * y_unit, units * [1, 1, 0], sigma, absolute)
        assert fit.success.all()
        for found in (fit.x / units, fit.stderr / units):
            assert_allclose(found, np.tile(found[0], (count, 1)), rtol=200 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_sum_of_squares_has_its_errors_and_profile(float32, unit):
    cost, data = jd.LeastSquares(lambda a, y: a * X - y), {"args": (Y * unit,)}
    r = jd.minimize(cost, unit, bounds=jd.Bounds(0, 9 * unit), history=True, max_steps=50, **data)
    p = jd.profile(cost, r, **data)
    assert r.success and r.history.x[r.nit] == r.x
    found = np.array([r.x, jd.covariance(cost, r, **data).stderr, p.upper - r.x]) / unit
    assert_allclose(found, [SLOPE, ERROR, ERROR], rtol=1e-3)


@pytest.mark.slow
def test_under_jit_and_from_many_starts(float32):
    error = jax.jit(lambda y: jd.curve_fit(line, X, y, [1e-20]).stderr)(Y * 1e-20)
    assert_allclose(error, ERROR * 1e-20, rtol=1e-4)
    t, options = np.linspace(0, 4, 60), {"bounds": (0.1, 15), "n_starts": 32}
    fit = jd.curve_fit(lambda t, w: 1e-25 * jnp.sin(w * t), t, 1e-25 * np.sin(6 * t), **options)
    assert_allclose(fit.x, 6, rtol=1e-5)


def test_a_method_without_a_jacobian_takes_any_size_too(float32):
    units = extremes("float32")[:, None]
    fit = jd.curve_fit(line, X, Y * units, units, method="bfgs")
    assert fit.success.all()
    assert_allclose([fit.x / units / SLOPE, fit.stderr / units / ERROR], 1, rtol=1e-4)


def test_so_does_a_sum_of_squares_under_constraints(float32):
    units = np.array([1e-20, 1, 1e20])[:, None]
    r = jd.minimize_batch(
        jd.LeastSquares(lambda p, y: p[0] * X + p[1] - y),
        units * [1, 1],
        args=(Y * units,),
        args_axes=0,
        constraints=jd.Constraint(lambda p, _: p[0] - 4 * p[1], 0, 0),
    )
    base = (4 * X + 1) @ Y / np.sum((4 * X + 1) ** 2)
    assert r.success.all()
    assert_allclose(r.x / (units * [4 * base, base]), 1, rtol=1e-5)
    assert_allclose(r.multipliers / units[:, 0], X @ (Y - base * (4 * X + 1)), rtol=1e-2)


@pytest.mark.slow
def test_the_units_settle_where_a_derivative_is_either_tiny_or_overflows(float32):
    """The unit that brings the derivative by a saturated rate up to 1 overflows when times t."""
    x0 = np.array([1166, -1165.05, -0.1, -1.7e-6, 7.6])
    r = jd.minimize(jd.LeastSquares(osborne), x0, max_seconds=60)
    assert r.status != jd.Status.UNFINISHED and r.fun < 0.0295


@pytest.mark.slow
def test_they_settle_under_constraints_too(float32):
    t = np.array([0, 10, 1e4, 1e5])
    cost = jd.LeastSquares(lambda p: p[0] + p[1] * jnp.exp(-p[2] * t) - np.array([3, 1, 1, 1]))
    limit = jd.Constraint(lambda p: p[0], -9, 9)
    r = jd.minimize(cost, np.array([2, 1, 8.2]), constraints=limit, max_seconds=60)
    assert r.success and r.nfev < 1000
    assert_allclose(r.x[:2], [1, 2], rtol=1e-5)
