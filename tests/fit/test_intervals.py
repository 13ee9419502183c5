"""An end of an interval is a solved point at the level, of the problem that was solved."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxdescent as jd

SAMPLE = np.random.default_rng(0).gamma(2, 3, 10)
DATA = np.random.default_rng(1).normal(2, 1.5, (2, 12))


def gamma(p, xp=jnp, log_gamma=gammaln):
    shape, scale = p
    terms = (1 - shape) * np.log(SAMPLE) + SAMPLE / scale
    return xp.sum(terms + log_gamma(shape) + shape * xp.log(scale))


def normal(p, data):
    return jnp.sum(jnp.log(p[1]) + (data - p[0]) ** 2 / (2 * p[1] ** 2))


def rise_of_gamma(k, value):
    def pinned(log_other):
        return gamma(np.insert([np.exp(log_other)], k, value), np, special.gammaln)

    least = optimize.minimize(lambda q: gamma(np.exp(q), np, special.gammaln), [0, 0]).fun
    return optimize.minimize_scalar(pinned).fun - least


@pytest.mark.filterwarnings("error")
def test_a_trial_outside_the_domain_brackets_nothing(dtype):
    p = jd.profile(gamma, jd.minimize(gamma, np.ones(2)), sigma=3)
    assert_allclose(p.upper, [4.56, 21.7], rtol=3e-3)
    rises = [rise_of_gamma(k, float(end[k])) for end in (p.lower, p.upper) for k in range(2)]
    assert_allclose(rises, 4.5, rtol=1e-3)


@pytest.mark.slow
def test_a_profile_does_not_leap_over_a_pole(dtype):
    p = jd.profile(gamma, jd.minimize(gamma, np.ones(2)), sigma=5)
    assert rise_of_gamma(1, float(p.upper[1])) == pytest.approx(12.5, rel=1e-3)


def test_a_profile_that_is_level_until_f_overflows_has_no_ends(dtype):
    def ratio(p):
        return (10 ** p[0] / 10 ** p[1] - 2) ** 2

    p = jd.profile(ratio, jd.minimize(ratio, np.zeros(2)))
    assert np.all(p.lower == -np.inf) and np.all(p.upper == np.inf)


@pytest.mark.slow
def test_an_end_beyond_where_f_can_be_computed_is_flagged(dtype):
    def cut(p):
        return jnp.where(p[0] > 0.5, jnp.nan, p[0] ** 2 / 2) + (p[1] - p[0]) ** 2 / 2

    with pytest.warns(UserWarning):
        p = jd.profile(cut, jd.minimize(cut, np.array([-1.0, 1.0])))
    assert np.isnan(p.upper[0]) and p.lower[0] == pytest.approx(-1, rel=1e-3)


@pytest.mark.parametrize("large", [2e4, 1e6])
def test_a_small_count_keeps_its_error_beside_a_large_one(dtype, large):
    counts = np.array([large, 3])

    def poisson(rate):
        return jnp.sum(rate - counts * jnp.log(rate))

    r = jd.minimize(poisson, counts)
    assert_allclose(jd.covariance(poisson, r).stderr, counts**0.5, rtol=1e-2)
    assert_allclose(np.diag(r.hess_inv), counts, rtol=1e-2)


@pytest.mark.parametrize("examine", [jd.covariance, jd.profile])
def test_other_data_than_those_of_the_solve_are_refused(dtype, examine):
    r = jd.minimize(normal, np.ones(2), args=(DATA[0],))
    with pytest.raises(ValueError, match="same function, args"):
        examine(normal, r, args=(DATA[1],))


def test_what_the_solve_held_stays_held(dtype):
    def coupled(p):
        return (p["a"] - p["b"]) ** 2 / 2 + p["b"] ** 2 / 2

    r = jd.minimize(coupled, {"a": 3.0, "b": 1.0}, fixed={"a": False, "b": True})
    assert jd.covariance(coupled, r).stderr["a"] == pytest.approx(1, rel=1e-3)
    assert jd.profile(coupled, r).upper["a"] == pytest.approx(2, rel=1e-3)


def test_a_profile_keeps_to_the_bounds_of_the_solve(dtype):
    def bowl(x):
        return jnp.sum((x - 1) ** 2) / 2

    r = jd.minimize(bowl, np.full(2, 0.7), bounds=[(0.5, 5), (-5, 0.8)])
    p = jd.profile(bowl, r)
    assert_allclose([p.lower[0], p.upper[1]], [0.5, 0.8], rtol=1e-6)
    with pytest.raises(ValueError, match="not those of the solve"):
        jd.profile(bowl, r, bounds=[(0, 5)] * 2)


def test_an_equality_counts_although_its_multiplier_is_zero(dtype):
    def bowl(x):
        return jnp.sum((x - 1) ** 2) / 2

    same = {"type": "eq", "fun": lambda x: x[0] - x[1]}
    r = jd.minimize(bowl, np.ones(2), constraints=same)
    with pytest.raises(ValueError, match="constraint"):
        jd.covariance(bowl, r)
