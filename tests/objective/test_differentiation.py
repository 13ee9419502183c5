"""Models whose value is finite where the chain rule gives NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxdescent as jd

T, ROOTS = np.arange(5.0), np.array([0, 1.42, 1.98, 2.46, 2.82])
DOSE, WIDE = np.r_[0, np.logspace(-2, 2, 9)], np.r_[-900, np.linspace(-95, -80, 16), -3:4]


def power(t, rate, exponent):
    return (rate * t) ** exponent


def hill(dose, base, half, slope):
    return base + 5 / (1 + (half / dose) ** slope)


def sigmoid(t, rate, centre):
    return 1 / (1 + jnp.exp(-rate * (t - centre)))


def looped(t, rate, exponent):
    return jax.lax.map(lambda s: power(s, rate, exponent), t)


def by_differences(model, x, y, p0):
    with jax.enable_x64(True):
        values = jax.jit(model)
        fit = scipy.optimize.curve_fit(values, x, y, p0, method="trf", jac="3-point", gtol=1e-14)
    return fit[0], np.sqrt(np.diag(fit[1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x", "truth"),
    [
        (power, T, [2, 0.5]),
        (hill, DOSE, [1, 2, 1.5]),
        (sigmoid, WIDE, [1, 0.3]),
        (looped, T, [2, 1.5]),
    ],
)
def test_a_fit_agrees_with_one_by_differences(dtype, model, x, truth):
    y = np.asarray(model(jnp.asarray(x), *truth), float) + 0.02 * np.cos(7.0 * np.arange(len(x)))
    fit = jd.curve_fit(model, x, y, np.ones(len(truth)))
    assert fit.success and fit.result.isolated
    assert_allclose([fit.x, fit.stderr], by_differences(model, x, y, truth), rtol=2e-3)


def test_so_does_a_plain_sum_under_jit_with_its_covariance(float32):
    def chi2(p):
        return jnp.sum((power(T, *p) - ROOTS) ** 2) / 2

    r = jax.jit(lambda p: jd.minimize(chi2, p))(np.ones(2))
    assert r.success and r.isolated
    x, errors = by_differences(power, T, ROOTS, [1, 1])
    assert_allclose(r.x, x, rtol=1e-4)
    assert_allclose(jd.covariance(chi2, r).stderr * (2 * r.fun / 3) ** 0.5, errors, rtol=0.02)


@pytest.mark.slow
def test_an_omitted_point_has_no_effect_where_the_model_is_singular(float32):
    def model(t, a, b):
        return a * jnp.log(b * t)

    t, y = np.r_[T, -1], np.r_[np.nan, ROOTS[1:], np.nan]
    expected = jd.curve_fit(model, T[1:], ROOTS[1:])
    fit = jax.jit(lambda y: jd.curve_fit(model, t, y, nan_policy="omit"))(y)
    assert fit.success and fit.dof == 2
    assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], rtol=1e-4)


def root(t, height, delay):
    return height * jnp.sqrt(t + delay)


@pytest.mark.slow
def test_an_infinite_slope_is_replaced_by_a_difference_inside_the_bounds(float32, tmp_path):
    """The first curve has one at its start, the second at its minimum, and the third has none."""
    y, p0 = ROOTS + np.array([[0.3], [-0.1], [0.3]]), [[1, 0], [1, 1], [1, 1]]
    for _ in range(2):  # The second call reads the checkpoint.
        fit = jd.curve_fit(root, T, y, p0, bounds=(0, 9), checkpoint=tmp_path)
        assert fit.success.all()
        expected = by_differences(root, T, y[0], [1.5, 0.1])
        assert_allclose([fit.x[0], fit.stderr[0]], expected, rtol=2e-3)
        assert_allclose(fit.x[1:], [[T**0.5 @ y[1] / T.sum(), 0], expected[0]], rtol=2e-3)
        assert np.isfinite(fit.stderr[1, 0])


def test_a_nan_slope_inside_a_while_loop_is_recovered_when_the_run_meets_it(float32):
    def halves(t, rate, exponent):
        def add(state):
            return state[0] + 1, state[1] + power(t, rate, exponent) / 2

        return jax.lax.while_loop(lambda state: state[0] < 2, add, (0, 0 * t))[1]

    fit = jd.curve_fit(halves, T, ROOTS)
    assert fit.success
    assert_allclose([fit.x, fit.stderr], by_differences(power, T, ROOTS, [1, 1]), rtol=2e-3)


def test_a_nan_slope_of_a_long_model_is_recovered(float32):
    def long(t, rate, exponent):
        return sum([power(t, rate, exponent)] * 320) / 320

    fit = jd.curve_fit(long, T, ROOTS)
    assert fit.success
    assert_allclose([fit.x, fit.stderr], by_differences(power, T, ROOTS, [1, 1]), rtol=2e-3)


def test_a_plain_sum_may_overflow_in_a_tail(float32):
    y = np.asarray(sigmoid(WIDE, 1, 0.3))
    r = jd.minimize(lambda p: jnp.sum((sigmoid(WIDE, *p) - y) ** 2), np.array([2.0, 1.0]))
    assert r.success
    assert_allclose(r.x, [1, 0.3], rtol=1e-4)


def logistic_sum(tail):
    """A plain sum of squares, its data, and a start. The `tail` adds nothing to it."""
    t, noise = np.r_[tail, -3:4], np.r_[0 * tail, 0.01, -0.02, 0.01, 0, -0.01, 0.02, -0.01]
    y = jnp.asarray(scipy.special.expit(t - 0.3) + noise)
    return (lambda p, y: jnp.sum((sigmoid(t, *p) - y) ** 2)), y, np.array([0.9, 0.3])


def second_order(tail):
    f, y, x0 = logistic_sum(tail)
    r = jd.minimize(f, x0, args=(y,))

    def rate(y):
        inner = jd.minimize(f, x0, args=(y,))
        return inner.x[0], jd.covariance(f, inner, args=(y,))

    slopes, traced = jax.jit(jax.grad(rate, has_aux=True))(y)
    assert r.success
    return np.r_[slopes[-7:], np.ravel([r.hess_inv, jd.covariance(f, r, args=(y,)), traced])]


@pytest.mark.parametrize("beyond", [-3, pytest.param(7, marks=pytest.mark.slow)])
def test_second_derivatives_are_right_where_a_tail_overflows_or_nearly_does(dtype, beyond):
    tail = -np.log(np.finfo(dtype).max) + np.linspace(-beyond, 9, 16)
    assert_allclose(second_order(tail), second_order(tail[:0]), rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("unit", [1, pytest.param(1e-9, marks=pytest.mark.slow)])
def test_an_exact_audit_confirms_a_minimum_beside_a_tail_that_nearly_overflows(float32, unit):
    t = np.r_[np.linspace(-86, -80, 8), -3:4] / unit
    y = scipy.special.expit(t * unit - 0.3)
    starts = (np.random.default_rng(0).normal(size=(256, 2)) / 30 + [0.9, 0.3]) * [unit, 1 / unit]
    r = jd.minimize_batch(lambda p: jnp.sum((sigmoid(t, *p) - y) ** 2), starts)
    assert np.all(r.success)
    assert_allclose(r.x / np.array([unit, 1 / unit]), np.tile([1, 0.3], (256, 1)), rtol=1e-4)


@pytest.mark.slow
def test_a_tangent_is_not_shortened_below_the_tolerance_of_an_inner_solve(float32):
    matrix, (f, y, x0) = jnp.array([[2.0, 0.5], [0.5, 1.0]]), logistic_sum(np.arange(-90.0, -80))

    def hess_inv(solve):
        return jd.minimize(lambda p: f(p, y) + jnp.sum((solve(p - x0)) ** 2), x0).hess_inv

    iterative = hess_inv(lambda b: jax.scipy.sparse.linalg.cg(matrix, b, atol=1e-6)[0])
    direct = hess_inv(lambda b: np.linalg.inv(matrix) @ b)
    assert np.isfinite(direct).all()
    assert np.isnan(iterative).all() or np.allclose(iterative, direct, rtol=1e-3)


@pytest.mark.slow
def test_a_hessian_that_does_not_overflow_keeps_its_tiny_terms(float32):
    f, y, x0 = logistic_sum(np.zeros(0))

    def hess_inv(unit):
        def fun(p):
            return f(p, y) + jnp.sum(jnp.log(jax.lax.optimization_barrier(unit * p) / unit) ** 2)

        return jd.minimize(fun, x0).hess_inv

    assert_allclose(hess_inv(1e-33), hess_inv(1.0), rtol=1e-3)


@pytest.mark.slow
def test_the_errors_of_a_model_with_a_root_have_a_derivative():
    cost = jd.LeastSquares(lambda p, y: root(T, *p) - y)
    r = jd.minimize(cost, np.ones(2), args=(ROOTS + 0.3,))

    def error(size):
        return jd.covariance(cost, r, args=(size * (ROOTS + 0.3),)).stderr[0]

    assert np.isfinite(jax.jit(jax.grad(error))(1.0))
