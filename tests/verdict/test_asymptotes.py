"""Points where f has stopped changing, far from its minimum or at a degenerate one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from benchmarks.fitting import rough
from benchmarks.fitting.problems import PROBLEMS, osborne

T = np.linspace(0, 30, 31)


@pytest.mark.slow
def test_a_logistic_that_has_become_a_step_or_an_exponential_is_left(dtype):
    rng = np.random.default_rng(0)
    y = 100 / (1 + np.exp(-0.4 * (T - 12))) + rng.normal(0, 2, 31)
    cost = jd.LeastSquares(lambda p: p[0] / (1 + jnp.exp(-p[1] * (T - p[2]))) - y)
    r = jd.minimize_batch(cost, rng.uniform([0, -5, -50], [300, 5, 80], (2048, 3)))
    assert r.success.mean() > 0.6
    assert_allclose(r.fun[r.success], 34.3355, rtol=1e-4)


@pytest.mark.slow
def test_a_rational_model_is_followed_through_infinity():
    """From a negative constant, the pole lies between the start and the minimum."""
    t = T[1:] / 3
    y = 4 * t / (2 + t)
    starts = np.random.default_rng(0).uniform([-9, -90], [-1, -20], (8, 2))
    r = jd.minimize_batch(lambda p: jnp.sum((p[0] * t / (p[1] + t) - y) ** 2), starts)
    assert r.success.all()
    assert_allclose(r.x / np.array([4, 2]), 1, rtol=1e-6)


def test_a_start_that_is_far_too_high_does_not_make_a_plateau_a_zero():
    y = 1 + np.exp(-0.2 * T)
    starts = np.array([[1.0, -3], [2, -5], [3, -7], [0.5, -4]])
    r = jd.minimize_batch(lambda p: jnp.sum((p[0] + jnp.exp(-p[1] * T) - y) ** 2), starts)
    assert r.success.any()
    assert_allclose(r.x[r.success] / np.array([1, 0.2]), 1, rtol=1e-6)


@pytest.mark.slow
def test_a_degenerate_zero_in_a_curved_valley_is_a_minimum():
    def price(x):
        return (2 * x[0] ** 3 * x[1] - x[1] ** 3) ** 2 + (6 * x[0] - x[1] ** 2 + x[1]) ** 2

    r = jd.minimize_batch(price, np.random.default_rng(0).uniform(-0.5, 0.5, (8, 2)))
    assert r.success.all() and np.all(r.fun < 1e-22)


@pytest.mark.slow
def test_a_degenerate_zero_at_the_origin_is_not_chased_until_it_underflows():
    parts, start, _ = PROBLEMS["Extended Powell"]
    cost = jd.LeastSquares(lambda x: jnp.hstack(jax.tree.leaves(parts(x))))
    r = jd.minimize_batch(cost, start * np.random.default_rng(0).normal(1, 0.02, (8, len(start))))
    assert r.success.all() and np.all(r.fun < 1e-40) and r.nfev.max() < 1000


@pytest.mark.slow
def test_an_exponential_that_has_become_a_line_is_followed_through_infinity(dtype):
    """The data bend the other way, so a and b grow without end and nearly cancel."""
    rng, u = np.random.default_rng(0), T / 30
    y = 2 + 0.5 * np.exp(0.8 * u) + rng.normal(0, 0.01, (256, 31))
    starts = rng.uniform([3, -3, 0.2], [5, -1, 1], (256, 3))
    fits = jd.curve_fit(lambda u, a, b, c: a + b * jnp.exp(-c * u), u, y, starts)
    assert fits.success.mean() > 0.95
    assert_allclose(fits.x[fits.success, 2], -0.8, atol=0.4)


@pytest.mark.slow
def test_a_product_that_has_grown_far_beyond_its_start_is_a_flat_minimum(float32):
    y = 1e4 * T + np.random.default_rng(0).normal(0, 10, (16, 31))
    r = jd.curve_fit(lambda t, a, b: a * b * t, T, y, [1, 1]).result
    assert r.success.all() and not r.isolated.any()
    assert_allclose(r.x.prod(axis=1), 1e4, rtol=1e-4)


def line_whose_gradient_underflows(x):
    """XLA computes the value as 2x. The gradient is 0 once exp(x) underflows, and NaN beyond."""
    return jnp.sum(jnp.log(jnp.exp(x) ** 2))


@pytest.mark.slow
def test_a_lower_point_with_no_gradient_refutes_a_flat_minimum():
    r = jd.minimize(line_whose_gradient_underflows, np.ones(1))
    assert (r.status, r.diagnosis) == (jd.Status.STALLED, jd.Diagnosis.NAN_SLOPE)


@pytest.mark.slow
def test_a_run_that_only_the_audit_moves_can_diverge(dtype):
    starts = 5 * np.random.default_rng(0).normal(size=(16, 2))
    r = jd.minimize_batch(line_whose_gradient_underflows, starts)
    assert not r.success.any()
    assert (r.status == jd.Status.DIVERGED).mean() > 0.5


def growth(x):
    """f falls towards 6.02e-5 along x₀ = -x₁ → ∞, x₂ → 1, and is 0 beyond that, at x₂ = 1.79."""
    return x[0] + x[1] * jnp.array([x[2], x[2] ** 2, x[2] ** 3]) - np.array([0.032, 0.056, 0.099])


GROWTH_STARTS = [1.2, -1.2, 0.98] * np.random.default_rng(0).normal(1, 0.1, (256, 3))


@pytest.mark.slow
@pytest.mark.parametrize("count", [32, 256])
def test_a_curved_valley_is_followed_where_noise_hides_the_fall_along_a_line(float32, count):
    r = jd.minimize_batch(lambda x: jnp.sum(growth(x) ** 2), GROWTH_STARTS[:count])
    assert r.success.mean() > 0.9
    assert_allclose(r.x[r.success, 2], 43 / 24, rtol=1e-4)


@pytest.mark.slow
def test_a_small_f_among_terms_that_cancel_is_not_taken_for_zero(float32):
    r = jd.minimize_batch(jd.LeastSquares(growth), GROWTH_STARTS)
    assert r.success.mean() > 0.75
    assert_allclose(r.x[r.success, 2], 43 / 24, rtol=1e-4)


@pytest.mark.slow
def test_three_terms_that_have_grown_and_cancel_are_no_minimum(float32):
    """With both rates near 0, Osborne's two exponentials and a constant have become a parabola."""
    starts = [0.5, 1.5, -1, 0.01, 0.02] * np.random.default_rng(0).normal(1, 0.4, (2048, 5))
    r = jd.minimize_batch(jd.LeastSquares(osborne), starts)
    is_far = np.abs(r.x).max(axis=1) > 20
    assert is_far.any() and not r.success[is_far].any()
    assert np.mean(r.success & (r.fun < 2.74e-5)) > 0.8


@pytest.mark.slow
def test_terms_that_cancel_are_seen_after_a_start_that_was_far_too_high(float32):
    """A negative rate at the start makes the decrease of f far greater than the data."""
    starts = [0.5, 1.5, -1, 0.01, 0.02] * np.random.default_rng(0).normal(1, 0.7, (4096, 5))
    r = jd.minimize_batch(lambda x: jnp.sum(osborne(x) ** 2), starts)
    is_far = np.abs(r.x[:, :3]).max(axis=1) > 20
    assert is_far.sum() > 100 and not r.success[is_far].any()
    assert np.mean(r.success & (r.fun < 5.48e-5)) > 0.6


@pytest.mark.parametrize("as_residuals", [False, True])
def test_a_sigmoid_that_has_died_is_no_minimum(dtype, as_residuals):
    t = np.linspace(0, 5, 24)
    y = 4 / (1 + np.exp(-3 * (t - 2))) + np.random.default_rng(0).normal(0, 0.1, 24)

    def residuals(p):
        return p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))) - y

    cost = jd.LeastSquares(residuals) if as_residuals else lambda p: jnp.sum(residuals(p) ** 2)
    starts = [[-7.9, 8.6, 11.7], [-4.471, -4.06, -7.327], [-12.523, -4.502, -0.083], [3, 2, 1]]
    r = jd.minimize_batch(cost, np.array(starts))
    assert r.success[-1] and np.all(r.fun[r.success] < 1)


@pytest.mark.slow
@pytest.mark.parametrize("n", [150, 400])
def test_an_unconverged_estimate_of_the_gain_is_not_trusted(dtype, n):
    load = np.sin(3 * np.linspace(0, 1, n))
    exact = np.linalg.solve(np.diff(np.pad(np.eye(n), ((1, 1), (0, 0))), 2, axis=0), -load)
    cost = jd.LeastSquares(lambda x: jnp.diff(jnp.pad(x, 1), 2) * n**2 / 9 + load)
    r = jd.minimize(cost, np.zeros(n))
    assert r.success or dtype == np.float32 or n > 150
    assert not r.success or np.allclose(r.x, exact * 9 / n**2, atol=0.01)


@pytest.mark.slow
def test_terms_that_cancel_from_the_start_are_no_minimum(dtype):
    """Osborne's two rates merge, with amplitudes that are a hundred times the data."""
    starts = [[-4.186, 79.916, -44.064, 0.324, 0.265], [0.9185, 36.52, -57.69, 0.02026, 0.01527]]
    r = jd.minimize_batch(lambda p: jnp.sum(osborne(p) ** 2), np.array(starts))
    assert_allclose(r.fun[r.success], 5.465e-5, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("Gaussian", 1024), ("Logistic", 512)])
def test_a_spike_or_a_tail_that_explains_part_of_the_data_is_left(dtype, name, count):
    """From wild starts a peak collapses onto a point or two, and a sigmoid becomes its tail."""
    case = rough.CASES[name]
    y = rough.simulated(case, 0)[0][0]
    starts = np.random.default_rng(0).uniform(-15, 15, (count, len(case.truth)))
    r = jd.minimize_batch(lambda p: jnp.sum((case.model(case.x, *p) - y) ** 2), starts)
    explains = r.fun < 0.999 * np.sum((y - y.mean()) ** 2)
    assert np.mean(r.success & explains) > 0.7
    is_spike = np.abs(r.x[:, 2]) < np.diff(case.x).min() / 2
    is_degenerate = is_spike if name == "Gaussian" else np.abs(r.x[:, 0]) > 1000
    assert not np.any(r.success & explains & is_degenerate)


@pytest.mark.slow
def test_the_rounding_error_of_huge_terms_that_cancel_is_not_taken_for_zero():
    """Both of Osborne's rates begin negative, so its exponentials exceed the data by 1e50."""
    starts = [[2.474, -41.666, -1.287, -0.406, -0.406], [12.097, -10.754, 7.775, -0.655, -0.322]]
    starts = np.repeat(starts, 128, 0) * np.random.default_rng(0).normal(1, 0.05, (256, 5))
    r = jd.minimize_batch(jd.LeastSquares(osborne), starts, max_steps=1000)
    assert np.all(r.fun[r.success] < 1)
