import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import statsmodels.api as sm

import jaxdescent as jd

S = np.geomspace(0.1, 30, 10)
TRUTH = np.array([10.0, 2.0, 1.0])


def binding(s, top, half, base):
    return top * s / (half + s) + base


def simulated(count, noise=0.3):
    return binding(S, *TRUTH) + np.random.default_rng(1).normal(0, noise, (count, S.size))


@pytest.fixture(scope="module")
def both():
    ys, sigma = simulated(3), np.linspace(1, 2, S.size)
    model = lmfit.Model(binding)
    start = model.make_params(top=9, half=1, base=0)
    start.add("ratio", expr="top / half")
    theirs = model.fit(ys[1], start, s=S, weights=1 / sigma, fit_kws={"ftol": 1e-14, "xtol": 1e-14})
    return jd.curve_fit(binding, S, ys, [9, 1, 0], sigma), theirs


def test_criteria_residuals_and_derived_errors_are_lmfits(both):
    fit, theirs = both
    np.testing.assert_allclose([fit.aic[1], fit.bic[1]], [theirs.aic, theirs.bic])
    np.testing.assert_allclose(fit.residuals[1], theirs.residual, atol=1e-6)
    np.testing.assert_allclose(fit.covariance_of("half", "top")[1], theirs.covar[0, 1], rtol=1e-4)
    ratio = theirs.params["ratio"]
    for function in (lambda half, top: top / half, lambda a, b, c: float(a) / b):
        value, error = fit.propagate(function)
        np.testing.assert_allclose([value[1], error[1]], [ratio.value, ratio.stderr], rtol=1e-4)


def test_a_band_is_lmfits(both):
    (fit, theirs), s = both, np.array([0.0, 1.0, 50.0])
    values, low, high = fit.predict(s, "confidence", 0.95)
    np.testing.assert_allclose(values[1], theirs.eval(s=s), rtol=1e-6)
    np.testing.assert_allclose(
        (high - low)[1] / 2, theirs.eval_uncertainty(sigma=0.95, s=s), rtol=1e-3
    )
    with pytest.raises(ValueError, match="needs a sigma"):
        fit.predict(s, "prediction")


def test_a_profile_uses_the_f_test_as_lmfit_does(both):
    fit, theirs = both
    found, expected = fit.curve(1).profile(0.95), theirs.conf_interval(sigmas=[0.95])
    assert found.names == fit.names and "half" in repr(found)
    for k, name in enumerate(fit.names):
        ends = expected[name][0][1], expected[name][2][1]
        np.testing.assert_allclose([found.lower[k], found.upper[k]], ends, rtol=2e-3)


@pytest.mark.parametrize("given", [False, True], ids=["estimated", "given"])
def test_intervals_cover_as_often_as_they_say(given, float32):
    ys, new = np.split(simulated(2000, 0.1), 2)
    fit = jd.curve_fit(binding, S, ys, [9, 1, 0], sigma=0.1, absolute_sigma=given)
    low, high = fit.conf_int(0.9)
    _, under, over = fit.predict(S, "confidence", 0.9)
    _, least, most = fit.predict(S, "prediction", 0.9)
    cases = (low, TRUTH, high), (under, binding(S, *TRUTH), over), (least, new, most)
    for a, truth, b in cases:
        assert np.mean((a < truth) & (truth < b)) == pytest.approx(0.9, abs=0.02)


def test_derived_errors_hold_where_the_covariance_underflows(float32):
    y, unit = simulated(1)[0], 1e-24
    plain, tiny = (jd.curve_fit(binding, S, y * u, [9 * u, 1, u]) for u in (1, unit))
    total = lambda top, base: top + base  # noqa: E731
    np.testing.assert_allclose(
        np.divide(tiny.propagate(total), unit), plain.propagate(total), rtol=1e-3
    )
    assert tiny.aic == pytest.approx(plain.aic + 2 * S.size * np.log(unit), abs=0.01)


def test_only_what_depends_on_an_undetermined_parameter_has_no_error():
    fit = jd.curve_fit(lambda s, a, unused: a * jnp.log(s), S, simulated(1)[0])
    assert fit.propagate(lambda a: 2 * a)[1] == pytest.approx(2 * fit.stderr[0])
    assert fit.propagate(lambda a, unused: a + unused)[1] == np.inf


def test_a_pickled_fit_keeps_its_numbers_and_says_what_it_has_lost():
    fit = jd.curve_fit(lambda s, *p: binding(s, *p), S, simulated(3), [9, 1, 0])
    copy = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(copy.curve(2).conf_int(), fit.curve(2).conf_int())
    with pytest.raises(ValueError, match="lost its model"):
        copy.predict(S)


@pytest.mark.parametrize(
    ("ends", "degree", "precision", "tolerance"),
    [
        ((2023, 2024), 1, "float32", 0.005),
        ((500, 600), 3, "float32", 0.05),
        ((1.7e9, 1.7e9 + 60), 1, "float64", 1e-6),
    ],
)
def test_a_band_does_not_cancel_far_from_the_origin(ends, degree, precision, tolerance, tmp_path):
    t, u = np.linspace(*ends, 50), np.linspace(-1, 1, 50)
    y, basis = u + np.random.default_rng(0).normal(0, 0.1, 50), np.vander(u, degree + 1)
    expected = 0.1 * np.linalg.norm(np.linalg.qr(basis)[0], axis=1)

    def model(t, *p):
        return jnp.polyval(jnp.stack(p), t)

    fit = jd.curve_fit(model, t, y, np.zeros(degree + 1), 0.1, True, dtype=precision)
    _, low, high = fit.predict(t, "confidence", 0.95)
    np.testing.assert_allclose((high - low) / 2 / 1.959964, expected, rtol=tolerance)
    fit.save(tmp_path / "fit")
    for copy in (jd.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        error = copy.propagate(lambda *p: model(t.astype(precision), *p))[1]
        np.testing.assert_allclose(error, expected, rtol=tolerance)


def test_the_error_of_a_sparse_rate_is_that_of_its_count(dtype):
    fit = jd.curve_fit(lambda t, rate: rate, np.arange(200), [1] * 10 + [0] * 190, loss="poisson")
    np.testing.assert_allclose([fit.x[0], fit.stderr[0]], [0.05, 10**0.5 / 200], rtol=1e-4)


def log_linear(t, a, b):
    return jnp.exp(a + b * t)


def test_poisson_errors_are_those_of_a_glm_and_cover_at_a_fifth_of_a_count(dtype):
    t, truth = np.linspace(-1, 1, 400), np.array([np.log(0.2), 0.5])
    counts = np.random.default_rng(0).poisson(np.exp(truth[0] + truth[1] * t), (2000, t.size))
    fit = jd.curve_fit(log_linear, t, counts, [0, 0], loss="poisson")
    theirs = sm.GLM(counts[0], sm.add_constant(t), sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(fit.x[0], theirs.params, atol=1e-3 * theirs.bse.min())
    np.testing.assert_allclose(fit.stderr[0], theirs.bse, rtol=1e-4)
    low, high = fit.conf_int(0.6827)
    np.testing.assert_allclose(np.mean((low < truth) & (truth < high), axis=0), 0.6827, atol=0.025)


@pytest.mark.slow
def test_so_are_they_with_a_shared_parameter_and_under_jit():
    t = np.linspace(-1, 1, 200)
    counts = np.random.default_rng(0).poisson(np.exp(np.array([[-1], [-2]]) + t))
    design = np.c_[np.eye(2).repeat(t.size, axis=0), np.tile(t, 2)]
    theirs = sm.GLM(counts.ravel(), design, sm.families.Poisson()).fit(tol=1e-12)
    fit = jd.curve_fit(log_linear, t, counts, [0, 0], loss="poisson", shared="b")
    np.testing.assert_allclose([*fit.stderr[:, 0], fit.stderr[0, 1]], theirs.bse, rtol=1e-5)
    ends = fit.curve(0).profile()
    np.testing.assert_allclose((ends.upper - ends.lower) / 2, fit.stderr[0], rtol=0.01)

    def errors(y):
        return jd.curve_fit(log_linear, t, y, [0, 0], loss="poisson").stderr

    np.testing.assert_allclose(jax.jit(errors)(counts), errors(counts), rtol=1e-7)
