"""Covariances against closed forms, and profiles against MINOS."""

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxdescent as jd

RNG = np.random.default_rng(0)
DATA = RNG.normal(2, 1.5, (3, 12))
DESIGN = np.c_[np.ones(12), np.arange(12.0)]


def normal(p, data):
    return jnp.sum(jnp.log(p["sd"]) + (data - p["mean"]) ** 2 / (2 * p["sd"] ** 2))


@pytest.mark.slow
def test_the_errors_of_a_normal_sample_in_a_batch(dtype):
    options = {"args": (DATA,), "args_axes": 0}
    r = jd.minimize_batch(normal, {"mean": np.ones(3), "sd": np.ones(3)}, **options)
    errors = jd.covariance(normal, r, **options).stderr
    assert_allclose(errors["mean"], DATA.std(axis=1) / 12**0.5, rtol=1e-3)
    assert_allclose(errors["sd"], DATA.std(axis=1) / 24**0.5, rtol=1e-3)


def test_a_line_has_the_textbook_covariance_and_profile():
    cost = jd.LeastSquares(lambda p: DESIGN @ p - DATA[0])
    r = jd.minimize(cost, np.zeros(2))
    expected = np.linalg.inv(DESIGN.T @ DESIGN) * 2 * r.fun / 10
    assert_allclose(jd.covariance(cost, r).matrix, expected)
    assert_allclose(
        jd.profile(cost, r, sigma=2).upper, r.x + 2 * np.diag(expected) ** 0.5, rtol=1e-5
    )


def test_an_undetermined_parameter_never_gets_a_small_error(dtype):
    def ring(x):
        return (x[0] ** 2 + x[1] ** 2 - 1) ** 2 + (x[2] - 1) ** 2 / 2

    r = jd.minimize(ring, [0.3, 0.4, 0.0, 7.0], gtol=1e-4)
    assert_allclose(jd.covariance(ring, r).stderr, [np.inf, np.inf, 1, np.inf], rtol=1e-3)


@pytest.mark.slow
def test_a_bound_is_flagged_and_ends_an_interval():
    def fun(x):
        return (x[0] + 1) ** 2 / 2 + (x[1] - 1) ** 2 / 8 + 0 * x[2]

    box = jd.Bounds([0, None, None])
    r = jd.minimize(fun, np.ones(3), bounds=box)
    spread, p = jd.covariance(fun, r), jd.profile(fun, r, bounds=box)
    assert spread.at_bound.tolist() == [True, False, False]
    assert_allclose(spread.stderr, [np.nan, 2, np.inf])
    assert_allclose([p.lower, p.upper], [[0, -1, -np.inf], [2**0.5 - 1, 3, np.inf]], atol=1e-5)


@pytest.mark.slow
def test_profile_intervals_are_those_of_minos(dtype):
    r = jd.minimize(normal, {"mean": 1.0, "sd": 1.0}, args=(DATA[0],))
    p = jd.profile(normal, r, args=(DATA[0],))
    with jax.enable_x64(True):
        minuit = iminuit.Minuit(lambda mean, sd: normal({"mean": mean, "sd": sd}, DATA[0]), 2, 1)
        minuit.errordef, minuit.tol = 0.5, 1e-6
        found = minuit.migrad().minos().merrors
    for name in ("mean", "sd"):
        ours = p.lower[name] - r.x[name], p.upper[name] - r.x[name]
        assert_allclose(ours, [found[name].lower, found[name].upper], rtol=3e-3)
    assert p.values.shape == p.rise.shape == (2, 21) and "x['sd']" in repr(p)
    panels = jd.plot.profiles(p, ax=Figure().subplots(1, 2))
    assert_allclose(panels[1].lines[0].get_ydata(), p.rise[1])


def test_the_picture_of_a_fit_has_its_band_and_residuals():
    def line(t, a, b):
        return a + b * t

    fit = jd.curve_fit(line, DESIGN[:, 1], DATA)
    ax = jd.plot.fit(line, DESIGN[:, 1], DATA, fit, curve=1, ax=Figure().subplots())
    assert_allclose(ax.child_axes[0].lines[1].get_ydata(), DATA[1] - DESIGN @ fit.x[1])
    edge = ax.collections[-1].get_paths()[0].vertices
    assert_allclose(np.ptp(edge[edge[:, 0] == 0, 1]), 4 * fit.stderr[1, 0])


def test_equal_bounds_hold_a_variable_in_covariances_and_profiles():
    cost, box = jd.LeastSquares(lambda p: DESIGN @ p - DATA[0]), jd.Bounds([1, -9], [1, 9])
    r = jd.minimize(cost, np.zeros(2), bounds=box)
    error = np.sqrt(2 * r.fun / 11 / np.sum(DESIGN[:, 1] ** 2))
    assert_allclose(jd.covariance(cost, r).stderr, [0, error])
    assert_allclose(jd.profile(cost, r, bounds=box).upper - r.x, [0, error], rtol=1e-5)


@pytest.mark.slow
def test_a_profile_that_stays_low_ends_at_its_bound_however_far(dtype):
    def fun(x):
        return (x[0] - 1) ** 2 / 2 + (1 - jnp.exp(-((x[1] - 1) ** 2))) / 4

    box = jd.Bounds([-9, -2], [9, 1e12])
    p = jd.profile(fun, jd.minimize(fun, [0, 0.8], bounds=box), bounds=box)
    assert_allclose([p.lower, p.upper], [[0, -2], [2, 1e12]], rtol=1e-4, atol=1e-4)
    assert p.lower_at_bound.tolist() == p.upper_at_bound.tolist() == [False, True]
    assert repr(p).count("(bound)") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "dtype", "absolute"),
    [
        ("soft_l1", "float32", False),
        ("huber", "float32", False),
        ("huber", "float64", True),
        ("cauchy", "float64", False),
        ("arctan", "float32", True),
        ("arctan", "float64", False),
    ],
    indirect=["dtype"],
)
def test_the_errors_under_a_robust_loss_match_the_scatter(loss, dtype, absolute):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 70)
    ys = 1 + 2 * t + rng.normal(size=(2, 800, 70))
    ys[1] += (rng.random((800, 70)) < 0.1) * rng.normal(0, 30, (800, 70))  # Outliers.
    ys[..., ::7] = np.nan
    options = {"loss": loss, "f_scale": 1.5, "absolute_sigma": absolute, "nan_policy": "omit"}
    fit = jd.curve_fit(lambda t, a, b: a + b * t, t, ys, [1, 1], **options)
    assert fit.success.mean() > 0.99
    misses = np.abs(fit.x - np.array([1, 2]))
    assert_allclose(np.nanmedian(fit.stderr, axis=1), 1.4826 * np.median(misses, axis=1), rtol=0.12)
    assert_allclose((misses < 2 * fit.stderr).mean(axis=1), 0.95, atol=0.025)
