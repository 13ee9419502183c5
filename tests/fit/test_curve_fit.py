"""`curve_fit` agrees with SciPy, and fits each of many curves alone."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd

T = np.linspace(0, 4, 20)
NOISE = np.random.default_rng(0).normal(size=(2000, 20))


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def plain(t, height, rate):
    return height * np.exp(-rate * t)


YS = plain(T, 3, 0.8) + 0.05 * NOISE
Y = YS[0]
CORRELATED = 0.01 * 0.5 ** np.abs(np.arange(20)[:, None] - np.arange(20))
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.05 + 0.02 * T, "absolute_sigma": True},
        {"sigma": CORRELATED},
        {"bounds": (0, [10, 0.7])},
    ],
    ids=["plain", "errors", "covariance", "bounds"],
)
def test_it_agrees_with_scipy(dtype, options):
    popt, pcov = jd.curve_fit(decay, T, Y, **options)
    expected = scipy.optimize.curve_fit(plain, T, Y, **options, **TIGHT)
    assert_allclose(popt, expected[0], rtol=1e-4 if dtype == "float32" else 1e-7)
    assert_allclose(pcov, expected[1], rtol=1e-3 if dtype == "float32" else 1e-5)


def test_the_errors_cover_the_truth_and_a_bad_curve_fails_alone(dtype):
    ys = YS.copy()
    ys[7, 3] = np.nan
    fit = jd.curve_fit(decay, T, ys.reshape(40, 50, 20), p0=[1, 1])
    assert fit.x.shape == fit.stderr.shape == (40, 50, 2) and fit.covariance.shape == (40, 50, 2, 2)
    assert np.flatnonzero(~fit.success).tolist() == [7] and np.isnan(fit.stderr[0, 7]).all()
    inside = np.abs(fit.x - np.array([3, 0.8])) < 2.101 * fit.stderr  # Student's t for 18 degrees.
    assert_allclose(inside.mean(axis=(0, 1)), 0.95, atol=0.015)
    assert "1,999 succeeded" in repr(fit) and len(pd.DataFrame(fit.to_dict())) == 2000


def test_each_curve_may_have_its_own_points_and_gaps():
    ts, ys = T * np.array([[1.0], [1.1], [0.9]]), YS[:3].copy()
    ys[0, 15:], ts[1, 0], ys[2, 1:] = np.nan, np.nan, np.nan
    fit = jd.curve_fit(decay, ts, ys, np.ones((3, 2)), sigma=np.full((3, 20), 2), nan_policy="omit")
    assert fit.dof.tolist() == [13, 17, 0] and fit.success.tolist() == [True, True, False]
    for k in range(2):
        popt, pcov = scipy.optimize.curve_fit(plain, ts[k], ys[k], nan_policy="omit", **TIGHT)
        assert_allclose(fit.x[k], popt, rtol=1e-7)
        assert_allclose(fit.covariance[k], pcov, rtol=1e-5)


def test_any_container_gives_the_same_fit():
    t, y = np.arange(20), np.round(100 * Y).astype(int)
    expected = jd.curve_fit(decay, t * 1.0, y * 1.0, [300, 0.2])
    for given in ((t, y), (t.tolist(), y.tolist()), (pd.Series(t), pd.Series(y, dtype="Int64"))):
        assert_array_equal(jd.curve_fit(decay, *given, [300, 0.2]).x, expected.x)
    masked = np.ma.array([*y, 10**6], mask=[False] * 20 + [True])
    assert_allclose(jd.curve_fit(decay, [*t, 3], masked, [300, 0.2]).stderr, expected.stderr)
    assert "rate" in repr(pickle.loads(pickle.dumps(expected)))


def test_xdata_goes_to_the_model_whole():
    grid = np.mgrid[:3, :4]
    images = np.array([1.0, 2, 3])[:, None, None] * grid[0] + 5 * grid[1]
    fit = jd.curve_fit(lambda xy, a, b: a * xy[0] + b * xy[1], grid, images)
    assert_allclose(fit.x, [[1, 5], [2, 5], [3, 5]])


@pytest.mark.slow
def test_counts_are_fitted_by_their_likelihood(dtype):
    counts = np.random.default_rng(1).poisson(plain(T, 30, 1.2))

    def likelihood(p):
        mean = decay(T, *p)
        return jnp.sum(mean - counts * jnp.log(mean))

    fit, best = jd.curve_fit(decay, T, counts, loss="poisson"), jd.minimize(likelihood, [20, 1])
    assert fit.success and 0 in counts
    assert_allclose(fit.x, best.x, rtol=1e-3 if dtype == "float32" else 1e-7)
    assert_allclose(fit.stderr, jd.covariance(likelihood, best).stderr, rtol=0.15)


def test_many_starts_find_each_frequency():
    t, truth = np.linspace(0, 4, 80), np.array([0.7, 6.0, 11.0])
    options = {"bounds": (0.1, 15), "n_starts": 64, "log_scale": "w"}
    fit = jd.curve_fit(lambda t, w: jnp.sin(w * t), t, np.sin(truth[:, None] * t), **options)
    assert_allclose(fit.x[:, 0], truth)


@pytest.mark.slow
def test_what_the_data_leave_open_has_an_infinite_error(dtype):
    fit = jd.curve_fit(lambda t, a, b, rate: decay(t, a * b, rate), T, Y)
    assert fit.success and "determine a, b" in repr(fit)
    two = jd.curve_fit(decay, T, Y)
    assert_allclose(fit.stderr, [np.inf, np.inf, two.stderr[1] * (18 / 17) ** 0.5], rtol=1e-3)


@pytest.mark.slow
def test_a_fit_has_derivatives():
    slopes = jax.jit(jax.grad(lambda y: jd.curve_fit(lambda t, a: a * t, T, y).x[0]))(Y)
    assert_allclose(slopes, T / (T @ T), atol=1e-12)


@pytest.mark.slow
def test_its_errors_have_derivatives():
    def error(t):
        return jd.curve_fit(lambda t, a: a * t, t, Y, sigma=1.0, absolute_sigma=True).stderr[0]

    assert_allclose(jax.jit(jax.grad(error))(T), -T / (T @ T) ** 1.5, atol=1e-12)


def test_a_failed_fit_does_not_unpack_in_silence():
    with pytest.raises(RuntimeError, match="max_steps"):
        _, _ = jd.curve_fit(decay, T, Y, maxfev=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ydata": Y[:19]}, r"\(20,\).*\(19,\)"),
        ({"sigma": np.ones(7)}, r"sigma has shape \(7,\)"),
        ({"p0": [1, 1, 1]}, "takes height, rate"),
        ({"p0": np.ones((3, 2)), "ydata": YS[:4]}, r"p0 has shape \(3, 2\)"),
        ({"ydata": Y * np.nan}, "nan_policy"),
        ({"n_starts": 4}, "bounds"),
        ({"loss": "l2"}, "huber"),
    ],
)
def test_mistakes_are_named(change, words):
    with jax.enable_x64(False), pytest.raises((TypeError, ValueError), match=words):
        jd.curve_fit(**{"model": decay, "xdata": T, "ydata": Y} | change)


@pytest.mark.parametrize("curves", [(), (3,)])
def test_a_model_of_the_wrong_length_is_named(curves):
    with pytest.raises(ValueError, match=r"model gives shape \(4,\)"):
        jd.curve_fit(lambda t, a: a * t[1:], np.arange(5.0), np.ones((*curves, 5)), [1])


def line(x, a, b):
    return a + b * x


@pytest.mark.slow
@pytest.mark.parametrize(
    "held",
    [
        {"fixed": [True, False]},
        {"bounds": ([0, -9], [0, 9])},
        {"fixed": [True, False], "bounds": ([-np.inf, 0], [np.inf, 9]), "n_starts": 3},
    ],
    ids=["fixed", "equal bounds", "many starts"],
)
def test_a_parameter_that_is_held_is_not_free(dtype, held):
    x = np.arange(10.0, 20)
    y = 2 * x + np.random.default_rng(0).normal(size=10)
    fit, slope = jd.curve_fit(line, x, y, [0, 1], **held), x @ y / (x @ x)
    variance = np.sum((y - slope * x) ** 2) / 9
    assert fit.dof == 9
    assert_allclose([*fit.x, fit.reduced_chi2], [0, slope, variance], rtol=1e-4)
    assert_allclose(fit.covariance, [[0, 0], [0, variance / (x @ x)]], rtol=1e-4)
    assert_allclose(fit.stderr, [0, 0.0168], rtol=3e-3)


def test_a_list_of_complex_numbers_stays_complex():
    fit = jd.curve_fit(lambda t, a, b: (a + 1j * b) * t, [1, 2, 3], [1 + 2j, 2 + 4j, 3 + 6j])
    assert_allclose(fit.x, [1, 2])


def test_an_infinite_sigma_leaves_its_point_out():
    expected, far = jd.curve_fit(decay, T[1:], Y[1:], sigma=np.ones(19)), np.r_[99, Y[1:]]
    sigma = np.r_[np.inf, np.ones(19)]
    for given in (sigma, np.diag(sigma)):
        fit = jd.curve_fit(decay, T, far, sigma=given)
        assert fit.dof == 17
        assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], rtol=1e-7)


def test_a_curve_with_no_points_or_a_singular_sigma_fails_alone():
    sigma = np.stack([CORRELATED, np.diag(np.full(20, np.inf)), np.outer(T + 1, T + 1)])
    fit = jd.curve_fit(decay, T, YS[:3], sigma=sigma)
    assert fit.result.status.tolist() == [0, jd.Status.TOO_FEW_POINTS, jd.Status.INVALID_SIGMA]
    assert fit.dof.tolist() == [18, 0, 18] and fit.success.tolist() == [True, False, False]
    assert np.isnan([fit.x[1:], fit.stderr[1:]]).all() and "fewer points" in fit.message[1]


def test_columns_are_one_curve():
    fit = jd.curve_fit(decay, T[:, None], Y[:, None])
    assert_allclose(fit.stderr, jd.curve_fit(decay, T, Y).stderr)


def test_unpacking_warns_of_an_undetermined_covariance_and_of_nothing_else():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="determine height, rate") as caught:
        _, pcov = jd.curve_fit(decay, T[:2], plain(T[:2], 1, 1))
    assert len(caught) == 1 and caught[0].filename == __file__ and np.isinf(pcov).all()


@pytest.mark.slow
def test_a_poor_direction_leaves_the_other_errors_alone(dtype):
    b = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 600, 800, 1000])
    signal = [1004, 942, 956, 926, 942, 849, 838, 882, 800, 768, 647, 564, 486, 385, 318]

    def ivim(b, s, f, fast, slow):
        return s * (f * jnp.exp(-b * fast) + (1 - f) * jnp.exp(-b * slow))

    given = {"p0": [900, 0.1, 0.01, 1e-3], "bounds": ([0, 0, 3e-3, 0], [5000, 1, 0.3, 3e-3])}
    fit = jd.curve_fit(ivim, b, signal, **given)
    with jax.enable_x64(True):
        popt, pcov = scipy.optimize.curve_fit(jax.jit(ivim), b, signal, **given, **TIGHT)
    assert fit.success
    assert_allclose([fit.x, fit.stderr], [popt, np.diag(pcov) ** 0.5], rtol=0.02)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_a_square_sigma_for_as_many_curves_as_points_must_say_what_it_is(transform):
    t, ys, square = T[:6], YS[:6, :6], CORRELATED[:6, :6]

    def errors(sigma, **kind):
        fit = lambda sigma: jd.curve_fit(line, t, ys, None, sigma, True, **kind).stderr  # noqa: E731
        return transform(fit)(sigma)

    with pytest.raises(ValueError, match=r"ambiguous.*sigma_kind='covariance'"):
        errors(square)
    for kind, own in (("covariance", square), ("errors", square[2])):
        expected = scipy.optimize.curve_fit(line, t, ys[2], None, own, True)[1]
        assert_allclose(errors(square, sigma_kind=kind)[2], np.diag(expected) ** 0.5, rtol=1e-6)
    assert_allclose(errors(square[None]), errors(square, sigma_kind="covariance"))


@pytest.mark.parametrize("rule", ["gtol", "xtol", "ftol"])
def test_scipys_tolerances_are_free_of_units(rule, dtype):
    best = jd.curve_fit(decay, T, Y)
    steps = set()
    for x_unit, y_unit in ((1, 1), (1, 2.0**-30), (2.0**30, 1), (2.0**-30, 2.0**-30)):
        units = np.array([y_unit, 1 / x_unit])
        for tolerance, allowed in ((1e-8, 1e-4), (1e-2, 0.02)):
            fit = jd.curve_fit(decay, T * x_unit, Y * y_unit, 2 * units, **{rule: tolerance})
            assert fit.success
            assert_allclose(fit.x / units, best.x, rtol=allowed)
        assert fit.result.status == jd.Status[rule.upper()]
        steps.add(int(fit.result.nit))
    assert len(steps) == 1 and (dtype == "float32" or steps.pop() < best.result.nit)
