import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from benchmarks.kinks import problems
from jaxdescent.objective.kinks import has_kinks

T = np.linspace(-1, 1, 101)


def starts(n, count=16):
    return np.random.default_rng(1).normal(size=(count, n))


@pytest.mark.parametrize(
    ("fun", "expected"),
    [
        (lambda x: jnp.abs(x).sum(), True),
        (jnp.max, True),
        (jnp.median, True),
        (jnp.linalg.norm, True),
        (lambda x: jax.nn.relu(x).sum(), True),
        (lambda x: jnp.where(x > 0, x, -2 * x).sum(), True),
        (lambda x: jax.lax.scan(lambda c, v: (jnp.maximum(c, v), c), 0.0, x)[0], True),
        (lambda x: jnp.sum(x**2 * jnp.abs(T[:3])), False),
        (lambda x: jnp.sqrt(1 + x[0] ** 2 + x[1] ** 2), False),
        (lambda x: jax.nn.softplus(x).sum(), False),
        (lambda x: jax.nn.log_softmax(x)[0], False),
        (jax.nn.logsumexp, False),
    ],
)
def test_the_trace_shows_whether_there_can_be_a_kink(fun, expected):
    assert has_kinks(jax.make_jaxpr(fun)(np.ones(3)).jaxpr, 1) == expected


def test_a_minimax_polynomial_equioscillates_in_any_units():
    a, y = np.vander(T, 7), np.exp(1.5 * T)
    for unit, size in ((np.ones(7), 1), (np.geomspace(1e-6, 1e6, 7), 1e-9), (np.ones(7), 1e9)):
        r = jd.minimize_batch(problems.minimax, starts(7) * size, args=(a * unit, y * size))
        errors = (r.x * unit / size) @ a.T - y
        assert r.success.all() and np.all(r.diagnosis == jd.Diagnosis.KINK)
        peaks = np.abs(errors) > (1 - 1e-6) * np.abs(errors).max(axis=1, keepdims=True)
        for own, at_peak in zip(np.asarray(errors), np.asarray(peaks), strict=True):
            assert np.count_nonzero(np.diff(np.sign(own[at_peak]))) == 7


@pytest.mark.slow
def test_bounded_deviations_reach_the_linear_programmes_minimum(dtype):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(60, 8))
    y = a @ rng.normal(size=8) + rng.standard_t(2, 60)
    x = problems.linear_programme(a, y, 1, 1, (-0.5, 0.7))
    r = jd.minimize_batch(problems.deviations, starts(8), args=(a, y), bounds=(-0.5, 0.7))
    assert r.success.all() and np.all(r.at_bound == np.isin(x, [-0.5, 0.7]))
    np.testing.assert_allclose(r.fun, np.abs(a @ x - y).sum(), rtol=100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_ridge_a_hidden_valley_and_a_cusp_are_no_minima(dtype):
    cases = {case.name: case.fun for case in problems.nonconvex()}

    def ridge(x):
        return jnp.abs(x[0]) + jnp.abs(jnp.abs(x[1]) - 1)

    def saddle(x):
        return jnp.abs(x[0]) + (x[1] ** 2 - 1) ** 2

    def jump(x):
        return jnp.where(x > 0, x + 1, -x).sum()

    def unbounded(x):
        return jnp.abs(x[0] - x[1]) + x[0] / 100

    functions = [ridge, saddle, cases["Nesterov, n = 2"], cases["Bukin 6"], jump, unbounded]
    x0 = np.vstack([[[0, 0], [0.3, 0], [0, -1]], starts(2, 13)])
    for k in range(len(functions)):
        r = jd.minimize_batch(lambda x, k: jax.lax.switch(k, functions, x), x0, args=(k,))
        assert np.all(np.abs(r.fun[r.success]) < 1e-5) and (k >= 3 or r.success.sum() >= 15)
    assert np.all(r.status == jd.Status.DIVERGED)


@pytest.mark.slow
def test_under_jit_the_history_ends_at_the_median():
    data = np.random.default_rng(0).normal(size=(11, 2))
    r = jax.jit(lambda x: jd.minimize(lambda x: jnp.abs(x - data).sum(), x, history=True))(
        jnp.ones(2)
    )
    np.testing.assert_allclose(r.x, np.median(data, axis=0), atol=1e-12)
    assert r.success and r.history.fun[r.nit] == r.fun


def test_a_survey_has_one_minimum_and_its_errors_need_the_bootstrap():
    def lasso(x):
        return jnp.sum((x - jnp.array([0.3, 2.0])) ** 2) / 2 + jnp.abs(x).sum()

    survey = jd.multistart(lasso, [(-5, 5)] * 2, 16, key=jax.random.key(0))
    assert survey.success and survey.minima.count.tolist() == [16]
    np.testing.assert_allclose(survey.x, [0, 1], atol=1e-6)
    with pytest.raises(ValueError, match="bootstrap"):
        jd.covariance(lasso, survey)


@pytest.mark.slow
def test_a_run_does_not_creep_along_the_edge_of_the_domain(dtype):
    def cut_off(x):
        return jnp.where(x[0] > -1, x[0] + jnp.cosh(x[1] - x[0]) + jnp.cosh(x[2]), jnp.nan)

    r = jd.minimize_batch(cut_off, np.abs(starts(3)))
    assert np.all(r.status == jd.Status.STALLED) and r.nfev.max() < 10_000


@pytest.mark.slow
def test_a_kink_inside_the_domain_is_reached_from_its_edge():
    def cut_off(x):
        return jnp.where(x[0] > -1, 10 * jnp.abs(x[1] - x[0]) + jnp.abs(x[0] + 0.9), jnp.nan)

    r = jd.minimize_batch(cut_off, 5 * np.abs(starts(2)))
    assert r.success.all() and r.fun.max() < 1e-9


@pytest.mark.slow
def test_a_kink_that_is_never_met_changes_no_verdict_in_a_curved_valley(dtype):
    def valley(x):  # f falls for ever along x₀ = -x₁ → ∞, x₂ → 1, and is 0 elsewhere.
        model = x[0] + x[1] * jnp.array([x[2], x[2] ** 2, x[2] ** 3])
        residuals = model - jnp.array([0.032, 0.056, 0.099])
        return jnp.sum(residuals**2) + jax.nn.relu(x[0] - 1e30)

    r = jd.minimize_batch(valley, [1.2, -1.2, 1] + 2 * starts(3, 48), method="bfgs")
    assert np.any(r.fun > 5e-5) and np.any(r.success & (r.fun < 1e-10))
    assert not np.any(r.success & (r.diagnosis == jd.Diagnosis.KINK))
    assert not np.any((r.status == jd.Status.STALLED) & (r.diagnosis == jd.Diagnosis.IMPROVABLE))


@pytest.mark.slow
@pytest.mark.parametrize("term", [jnp.abs, jnp.square])
def test_a_valley_in_which_a_variable_tends_to_a_limit_is_no_minimum(dtype, term):
    def beale(x):  # f falls towards 0.45 along x₀ → -∞, x₁ → 1, and is 0 at (3, 0.5, 0.3).
        model = x[0] * (1 - jnp.array([x[1], x[1] ** 2, x[1] ** 3]))
        return jnp.sum((jnp.array([1.5, 2.25, 2.625]) - model) ** 2) + term(x[2] - 0.3)

    r = jd.minimize_batch(beale, [0, 1.5, 0] + starts(3, 64) / 2)
    assert np.array_equal(r.success, r.fun < 1e-5) and r.success.sum() >= 16


@pytest.mark.slow
def test_a_kink_in_one_variable_does_not_blur_the_minimum_in_the_others(dtype):
    t = np.linspace(0, 3, 33)
    y = 0.4 + 2 * np.exp(-1.3 * t) - 1.5 * np.exp(-2.2 * t)

    def exponentials(x):
        model = x[0] + x[1] * jnp.exp(-x[3] * t) + x[2] * jnp.exp(-x[4] * t)
        return jnp.sum((model - y) ** 2) + 10 * jnp.abs(x[5] - 0.3)

    r = jd.minimize_batch(exponentials, [0.4, 3, -2.5, 1.4, 2, 0] + starts(6) / 10)
    assert r.success.sum() >= 14
    np.testing.assert_allclose(r.x[r.success, 1], 2, rtol=0.02)


@pytest.mark.slow
def test_least_deviations_leave_the_plateau_of_a_rate_that_is_too_high(dtype):
    t = np.linspace(0, 5, 41)
    y = 1 + 2 * np.exp(-t) + 0.01 * np.random.default_rng(0).normal(size=t.size)

    def deviations(p):
        return jnp.abs(p[0] + p[1] * jnp.exp(-p[2] * t) - y).sum()

    r = jd.minimize_batch(deviations, np.abs(starts(3)) + np.array([0, 0, 1000]))
    assert r.success.all()
    np.testing.assert_allclose(r.x, np.tile([1, 2, 1], (16, 1)), rtol=0.02)


@pytest.mark.slow
def test_the_flat_bottom_of_a_convex_function_is_a_minimum(dtype):
    def hinges(x):
        return 1 + jnp.abs(x[0] - 0.3) + jax.nn.relu(x[1:]).sum()

    r = jd.minimize_batch(hinges, starts(4))
    assert r.success.all()
    np.testing.assert_allclose(r.fun, 1, rtol=100 * np.finfo(dtype).eps)


TIMES = np.linspace(0.1, 3, 40)
NOISE = np.random.default_rng(0).laplace(size=40)


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2]


@pytest.mark.slow
@pytest.mark.parametrize("total", [jnp.sum, jnp.max])
def test_a_valley_to_infinity_along_a_kink_is_no_minimum(float32, total):
    """The data bend the other way, so the best rate lies beyond x₀ = -x₂ → ∞, x₁ → 0."""
    y = 2 + 0.5 * np.exp(0.3 * TIMES) + 0.005 * NOISE
    first = np.random.default_rng(0).uniform([-3, 0.1, 3], [-1, 0.3, 5], (32, 3))
    r = jd.minimize_batch(lambda x: total(jnp.abs(decay(x) - y)), first)
    np.testing.assert_allclose(r.x[r.success, 1], -0.3, atol=0.1)
    lost = r[np.flatnonzero(r.diagnosis == jd.Diagnosis.PLATEAU)]
    assert len(lost.x) >= 24 and lost.undetermined[:, ::2].all()


@pytest.mark.slow
def test_a_robust_fit_succeeds_far_from_its_start_even_with_a_redundant_offset(dtype):
    y = 50 * np.exp(-1.3 * TIMES) + 20 + 0.3 * NOISE
    r = jd.minimize_batch(lambda x: jnp.abs(decay(x) + x[3] - y).sum(), 1 + 0.3 * starts(4, 32))
    assert r.success.all()
    np.testing.assert_allclose(r.x[:, 1], 1.3, rtol=0.02)
    np.testing.assert_allclose(r.fun, r.fun.min(), rtol=1e3 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_start_that_is_far_too_large_costs_no_digits_at_a_kink(float32):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(60, 5))
    y = a @ (20 * rng.normal(size=5)) + rng.laplace(size=60)
    least = np.abs(a @ problems.linear_programme(a, y, 1, 1, (None, None)) - y).sum()
    args = a * np.geomspace(1e-9, 1e9, 5), y
    r = jd.minimize_batch(problems.deviations, 1 + 0.3 * starts(5, 64), args=args)
    assert r.success.all()
    np.testing.assert_allclose(r.fun, least, rtol=5e-5)


@pytest.mark.slow
def test_a_zero_at_the_origin_is_not_chased_until_it_underflows():
    def faces(x):
        return jnp.max(jnp.log1p(jnp.abs(jnp.append(x, jnp.sum(x)))))

    r = jd.minimize_batch(faces, np.random.default_rng(0).normal(size=(8, 10)))
    assert r.success.all() and r.fun.max() < 1e-15 and r.nfev.max() < 200_000
