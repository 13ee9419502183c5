"""JAX's strict modes judge the user's code, and not ours."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxdescent as jd


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
    ):
        yield


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2) + 0.125


@pytest.mark.slow
def test_every_entry_point_works_in_the_strict_modes():
    key, centre, box = jax.random.key(0), jnp.ones(2), jd.Bounds(np.full(2, -2.0), 2.0)
    starts, options = jnp.zeros((3, 2)), {"args": (centre,)}

    def solve(centre):
        return jnp.sum(jd.minimize(bowl, jnp.zeros(2), "lbfgs", args=(centre,), gtol=1e-9).x)

    with strict():
        found = [
            jd.minimize(bowl, np.zeros(2), history=True, **options),
            jd.minimize(bowl, np.zeros(2), jd.from_optax(optax.sgd(0.5)), gtol=1e-9, **options),
            jd.minimize_batch(bowl, starts, bounds=box, **options)[1],
            jd.multistart(bowl, box, 8, key=key, **options),
            jd.global_minimize(bowl, box, 2, key=key, max_runs=16, **options),
        ]
        assert all("True" in repr(r) for r in found)
        slopes = jax.jit(jax.vmap(jax.grad(solve)))(starts)
    assert_allclose([r.x for r in found], 1, atol=1e-6)
    assert_allclose(slopes, 1)


def test_the_users_own_slips_are_still_reported():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        jd.minimize(lambda x: jnp.sum(x + jnp.ones((2, 2))), np.zeros(2))
    for solve in (jd.minimize, jd.minimize_batch):
        with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
            solve(lambda x: jnp.sum(jnp.log(x)), np.array([1.0, -1.0]), gtol=1e-6)
    with jax.debug_nans(True), pytest.raises(ValueError, match="history"):
        jax.jit(lambda x: jd.minimize(jnp.square, x, history=True))(1.0)


def checked(x, centre):
    checkify.check(x > 0, "x must be positive")
    return (x - centre) ** 2


@pytest.mark.parametrize(("solve", "x0"), [(jd.minimize, 1.0), (jd.minimize_batch, np.ones(2))])
def test_checkify_reports_the_users_checks_alone(solve, x0):
    def run(centre):
        return solve(checked, x0, args=(centre,), gtol=1e-9)

    run = jax.jit(checkify.checkify(run, checkify.all_checks))
    error, r = run(2.0)
    assert error.get() is None and np.all(r.success)
    error, r = run(-2.0)
    assert "x must be positive" in error.get() and np.all(r.status == jd.Status.RAISED)
    with pytest.raises((ValueError, jd.ObjectiveError), match="x must be positive"):
        solve(checked, x0, args=(-2.0,), gtol=1e-9)
