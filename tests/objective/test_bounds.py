import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.methods.names import METHODS


def bowl(x):
    return jnp.sum((x - jnp.array([2.0, -2.0, 0.5])) ** 2)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (jd.Bounds(-1, 1), [1, -1, 0.5]),
        (jd.Bounds(upper=0), [0, -2, 0]),
        (jd.Bounds([None, -1, 3], [1, np.inf, 3]), [1, -1, 3]),
        (scipy.optimize.Bounds(-1, 1), [1, -1, 0.5]),
        (scipy.optimize.Bounds([3, -9, -9], 9), [3, -2, 0.5]),
        ([(None, 1), (-1, None), (None, None)], [1, -1, 0.5]),
        (((0, 1), (0, 1), (0, 1)), [1, 0, 0.5]),
        (np.array([[0, 1]] * 3), [1, 0, 0.5]),
    ],
)
def test_every_form_from_a_start_outside(bounds, expected):
    r = jd.minimize(bowl, jnp.array([7.0, 7.0, -7.0]), bounds=bounds)
    assert r.success
    assert_allclose(r.x, expected, atol=1e-9)


def test_bounds_on_part_of_a_pytree():
    def fun(p):
        return bowl(p["free"]) + bowl(p["held"]["a"]) + p["held"]["b"] ** 2

    x0 = {"free": jnp.ones(3), "held": {"a": jnp.ones(3), "b": 1.0}}
    r = jd.minimize(fun, x0, bounds=jd.Bounds({"free": None, "held": 1.0}), gtol=1e-9)
    assert_allclose(jnp.hstack(jax.tree.leaves(r.x)), [2, -2, 0.5, 2, 1, 1, 1])


@pytest.mark.slow
def test_a_start_on_the_active_bound(dtype):
    r = jd.minimize(lambda x: -x[0], [1.0, 0.0], bounds=jd.Bounds(-1, 1))
    assert r.success and r.nit == 0
    assert_array_equal(r.x, [1, 0])


@pytest.mark.parametrize("power", [1.5, 0.5])
def test_a_minimum_on_the_edge_of_the_domain(dtype, power):
    r = jd.minimize(lambda x, p: x**p + x, 3.0, args=power, bounds=[(0, 4)])
    assert r.success and r.x == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bfgs", "msdm", "sd", "gasdm", "random-step"])
def test_the_objective_is_never_evaluated_outside(name):
    seen = []

    def watched(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return jnp.sum(x**1.5) + x[0] + (x[1] - 2) ** 2

    method = {"sd": jd.Descent(jd.directions.Steepest(), jd.steps.Exact(True, 1))}.get(name)
    method = method or {"gasdm": jd.GASDM(3, 1)}.get(name, METHODS[name])
    options = {"bounds": jd.Bounds(0, 4), "key": jax.random.key(0), "max_steps": 4, "gtol": 1e-9}
    r = jd.minimize(watched, jnp.array([3.0, 9.0]), method, **options)
    jax.effects_barrier()
    assert r.fun < 20 and len(seen) >= r.nfev
    assert np.min(seen) >= 0 and np.max(seen) <= 4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_quasi_newton_converges_on_coupled_active_constraints(method):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(16, 30, 12)) @ (np.eye(12) + 3 * np.ones((12, 12)))
    b = 5 * rng.normal(size=(16, 30))
    r = jd.minimize_batch(
        lambda x, a, b: jnp.sum((a @ x - b) ** 2),
        np.zeros((16, 12)),
        method,
        args=(a, b),
        args_axes=0,
        bounds=jd.Bounds(-0.5, 0.5),
    )
    exact = [scipy.optimize.lsq_linear(*ab, (-0.5, 0.5), "bvls").x for ab in zip(a, b, strict=True)]
    assert np.all(r.success) and np.max(r.nit) < 200
    assert 0.2 < np.mean(np.abs(exact) > 0.4999) < 0.9
    assert_allclose(r.x, exact, atol=1e-6)


@pytest.mark.parametrize(
    "x0, fixed", [(np.ones(3), [True, False, False]), ([1.0, 1.0, 1.0], [True, False, False])]
)
def test_a_list_of_bounds_may_take_in_what_is_fixed(dtype, x0, fixed):
    def bowl(x):
        return jnp.sum((jnp.asarray(x) - 7) ** 2)

    r = jd.minimize(bowl, x0, bounds=[(0, 5), (0, 4), (0, 3)], fixed=fixed)
    assert r.success and np.asarray(r.x).tolist() == [1, 4, 3]
