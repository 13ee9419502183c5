"""Points that look like minima to a careless default rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxdescent as jd
from tests.precisions import working_in


@pytest.mark.slow
def test_a_line_against_dates_is_fitted_in_float32():
    """The Hessian is singular to working precision, and a random start has f near 1e20."""
    rng, days = np.random.default_rng(0), np.arange(100.0)
    t = np.repeat([2_460_000 + days, 1.7e9 + 3600 * days], 16, axis=0).astype(np.float32)
    y = 20 + 0.036 * days + 0.1 * rng.normal(size=t.shape)
    starts = rng.normal(size=(32, 2)) * (np.arange(32) % 2)[:, None]
    with working_in("float32"):
        r = jd.minimize_batch(
            lambda p, t, y: jnp.sum((p[0] * t + p[1] - y) ** 2), starts, args=(t, y), args_axes=0
        )
    least = np.polyfit(days, y.T, 1, full=True)[1]
    assert np.all(r.success) and np.all(r.fun < 1.3 * least)


@pytest.mark.slow
def test_a_pole_at_zero_is_no_minimum(dtype):
    r = jd.minimize(jnp.log, 1.0)
    assert not r.success and r.fun < -30


@pytest.mark.slow
def test_a_spike_is_no_minimum_even_if_its_hessian_is_finite():
    """The sigmoid has the Hessian's overflow repeated with short tangents, which then underflow."""
    data = np.random.default_rng(0).normal(size=40)

    def misfit(p):
        logs = jax.scipy.stats.norm.logpdf(data[:, None], p[:2], jnp.exp(p[2:]))
        return jnp.mean(1 / (1 + jnp.exp(data - p[0]))) - jnp.sum(jax.nn.logsumexp(logs, axis=1))

    r = jd.minimize_batch(misfit, np.array([[0, centre, 0, -6] for centre in data]))
    collapsed = r.x[:, 3] < -12
    assert collapsed.sum() > 20 and not r.success[collapsed].any()


@pytest.mark.slow
def test_a_mixture_component_that_collapses_is_no_minimum():
    rng = np.random.default_rng(1)
    data = np.r_[rng.normal(0, 1, 15), rng.normal(4, 1, 15)]

    def misfit(p):
        return -jnp.logaddexp(norm.logpdf(data, *p[:2]), norm.logpdf(data, *p[2:])).sum()

    starts = [[value, width, 2.6, 1.8] for value in data for width in (1e-3, 1e-15, 1e-30)]
    r = jd.minimize_batch(misfit, [*starts, [0, 1, 4, 1]], bounds=[(-3, 7), (0, 3)] * 2)
    collapsed = r.x[:, 1] < 1e-9
    assert collapsed.sum() > 30 and not r.success[collapsed].any()
    assert r.success[-1] and r.nit.max() < 10_000


@pytest.mark.slow
@pytest.mark.parametrize("fun", [lambda x: jnp.log(x - 1), lambda x: -1 / (x - 3) ** 2])
def test_a_pole_is_called_unbounded(dtype, fun):
    r = jd.minimize(fun, 2.0)
    assert not r.success and r.diagnosis == jd.Diagnosis.POLE and "unbounded" in r.message


@pytest.mark.slow
def test_a_term_that_dies_on_the_way_is_revived(dtype):
    rng, t = np.random.default_rng(0), np.linspace(0, 1000, 12)
    y = 5000 + 2000 * np.exp(-0.0025 * t)
    starts = rng.uniform([-4, 500, 2000], [-2, 4000, 9000], (120, 3))
    starts[:, 0] = 10 ** starts[:, 0]
    starts[:2] = [1e-3, 2000, 8000], [5, 2000, 5000]  # The second starts dead.
    r = jd.minimize_batch(lambda p: jnp.sum((p[2] + p[1] * jnp.exp(-p[0] * t) - y) ** 2), starts)
    assert np.all(r.fun[r.success] < 1e-3) and r.success[:2].all() and r.success.mean() > 0.9


@pytest.mark.slow
def test_saturation_is_no_minimum(dtype):
    starts = 3 * np.random.default_rng(0).normal(size=(200, 3))
    starts[0] = -1.903814, 1.867465, -0.048693
    target = np.array([0.7, 0.29, 0.01])
    r = jd.minimize_batch(lambda z: jnp.sum((jax.nn.softmax(z) - target) ** 2), starts)
    assert r.success.all() and np.all(r.fun < 1e-10) and not r.isolated.any()


@pytest.mark.slow
def test_a_dip_in_rounding_noise_is_no_minimum(dtype):
    k = np.array([3, 5, 2, 4, 6, 3, 4, 1, 5, 4, 9, 0, 3, 7, 2, 4, 8, 3, 2, 5.0])

    def negative_binomial(p):
        mean, r = jnp.exp(p)
        ways = gammaln(k + r) - gammaln(r) - gammaln(k + 1)
        return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + k * jnp.log(mean / (r + mean)))

    r = jd.minimize_batch(negative_binomial, np.random.default_rng(0).uniform(-3, 8, (20000, 2)))
    assert_allclose(r.fun[r.success], 43.7007, atol=2e-3)
    assert r.success.mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("rotated", [False, True])
def test_a_start_at_a_minimum_where_terms_cancel_to_zero_is_a_success(dtype, rotated):
    problem = jd.problems.get("rastrigin", 5)
    problem = jd.problems.shifted_rotated(problem, seed=1) if rotated else problem
    distances = np.r_[0, 10.0 ** -np.arange(2, 13)][:, None]
    starts = problem.minimizers[0] + distances * np.random.default_rng(0).normal(size=(12, 5))
    assert jd.minimize_batch(problem.fun, starts).success.all()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [3, 4, 5])
def test_several_flat_directions(degree):
    t = np.linspace(100, 120, 30)
    with working_in("float32"):
        r = jd.minimize(
            lambda p: jnp.sum((jnp.polyval(p, t) - np.sin(t / 4)) ** 2), np.zeros(degree + 1)
        )
    if r.success or degree == 3:
        assert_allclose(r.fun, np.polyfit(t - 110, np.sin(t / 4), degree, full=True)[1], rtol=0.02)
    else:
        assert "centre the data" in r.message


@pytest.mark.slow
def test_half_precision_gets_no_indulgence():
    r = jd.minimize(jd.problems.get("rosenbrock", 2).fun, jnp.array([-1.2, 1], jnp.bfloat16))
    assert not r.success or r.fun < 1e-2


def test_a_far_minimum_is_no_divergence(dtype):
    far = 1e16 if dtype == "float32" else 1e40
    r = jd.minimize(lambda x: (x - far) ** 2, 1.0)
    assert r.success and abs(r.x / far - 1) < 1e-6


def test_a_slightly_wrong_gradient_costs_little():
    def fun(x):
        error = 1e-3 * jnp.sum(x - jax.lax.stop_gradient(x))
        return 1 + jnp.sum(np.array([1, 30, 100]) * (x - 1) ** 2) + error

    r = jd.minimize(fun, [0, 2, 0.5])
    assert r.success and r.nfev <= 150
    assert_allclose(r.x, 1 - 5e-4 / np.array([1, 30, 100]), atol=2e-5)


def shapes(p, weights):
    a, b = p["a"], p["b"]
    terms = [(a - 1) ** 2, (b - 1) ** 2, (b - 1) ** 4, jnp.exp(-b), (a * a + b * b - 1) ** 2]
    return 1 + weights @ jnp.stack(terms)


@pytest.mark.parametrize(
    ("weights", "names"),
    [
        ([1, 1, 0, 0, 0], ""),
        ([1, 0, 0, 0, 0], "b"),
        ([1, 0, 1, 0, 0], "b"),
        ([1, 0, 0, 1, 0], "b"),
        ([0, 0, 0, 0, 1], "ab"),
    ],
    ids=["bowl", "unused", "flat bottom", "asymptote", "ring"],
)
def test_the_kind_of_minimum_is_told(dtype, weights, names):
    r = jd.minimize(shapes, {"a": 0.3, "b": 0.4}, args=(np.array(weights, float),))
    assert r.success and r.isolated == (not names)
    assert [name for name in "ab" if f"x['{name}']" in r.message] == list(names)


@pytest.mark.slow
def test_many_variables_are_told_apart_too():
    def fun(x, weights):
        return 1 + jnp.sum(weights * (x - 1) ** 2) + jnp.sum(jnp.diff(x[:50]) ** 2)

    for unused in ([], [77]):
        r = jd.minimize(fun, np.zeros(100), args=(1.0 - np.isin(np.arange(100), unused),))
        assert r.success and r.isolated == (not unused)
        assert np.flatnonzero(r.undetermined).tolist() == unused


def test_with_no_audit_nothing_is_claimed():
    assert jd.minimize(jnp.square, 1.0, gtol=1e-6).isolated is None
    assert jd.minimize(jnp.square, np.nan).isolated is None


def test_a_kink_is_named():
    data = np.random.default_rng(0).normal(size=11)
    r = jd.minimize(lambda x: jnp.sum(jnp.abs(x - data)), 3.0)
    assert_allclose(r.x, np.median(data))
    assert r.success and r.diagnosis == jd.Diagnosis.KINK and "at a kink" in r.message


def peak(x, scale, shift, unit, offset):
    t, p = np.linspace(0, 4, 25), x / scale - shift
    residuals = p[0] * jnp.exp(-p[1] * t) + p[2] - 2 * np.exp(-t) - 1
    return unit * (jnp.sum(residuals**2) + offset)


@pytest.mark.slow
def test_a_success_is_at_the_minimum_under_any_scale_and_shift(dtype):
    rng, count = np.random.default_rng(0), 600
    scale, unit = 10 ** rng.uniform(-5, 5, (count, 3)), 10 ** rng.uniform(-8, 8, count)
    shift = rng.normal(size=(count, 3)) * 10 ** rng.uniform(-2, 2, (count, 3))
    offset = rng.choice([0, 1, -1, 100], count)
    starts = (rng.uniform(0.2, 4, (count, 3)) + shift) * scale
    r = jd.minimize_batch(peak, starts, args=(scale, shift, unit, offset), args_axes=0)
    excess = r.fun / unit - offset
    assert np.all(excess[r.isolated] < 1e-3) and r.isolated.mean() > 0.95
    # The model's one other low point is an asymptote, the straight line that a rate of 0 gives.
    assert_allclose(excess[r.success & ~r.isolated], 1.538, rtol=1e-2)


@pytest.mark.slow
def test_a_saturated_logistic_is_no_minimum(dtype):
    rng, t = np.random.default_rng(0), np.linspace(0, 20, 30)
    y = 100 / (1 + np.exp(-0.6 * (t - 9))) + rng.normal(0, 2, 30)
    starts = rng.uniform([10, -3, 0], [200, 3, 40], (200, 3))
    r = jd.minimize_batch(
        lambda p: jnp.sum((p[0] / (1 + jnp.exp(-p[1] * (t - p[2]))) - y) ** 2), starts
    )
    assert_allclose(r.fun[r.success], 63.092, rtol=1e-4)
    assert r.success.mean() > 0.6 and any("plateau" in words for words in r.message)


def test_a_variable_that_cancels_up_to_rounding_is_a_symmetry(dtype):
    def energy(p):
        state = jnp.exp(1j * (p[0] + p[1] / 3)) * jnp.stack([jnp.cos(p[2]), jnp.sin(p[2])])
        return jnp.vdot(state, np.array([[1, 0.3], [0.3, -2]]) @ state).real

    r = jd.minimize_batch(energy, np.random.default_rng(0).uniform(0, 2, (64, 3)))
    assert r.success.all() and not r.isolated.any()
    assert_allclose(r.fun, -0.5 - np.hypot(1.5, 0.3), rtol=1e-6)
