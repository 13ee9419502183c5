"""What must hold for every method, dtype, shape and box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent import Status

# Each case compiles once, and Hypothesis then varies everything that is data.
CASES = [
    ("bfgs", "float64", (3,)),
    ("bfgs", "float32", ()),
    ("lbfgs", "float32", (2, 3)),
    ("cg", "float64", (2, 1, 2)),
    ("bb", "float32", (4,)),
    ("armijo", "float64", ()),
    ("msdm", "float32", (2, 2)),
    ("oa-bfgs1", "float64", (3,)),
    ("rrm", "float32", (2,)),
    ("gasdm", "float64", (2,)),
    ("random-step", "float32", (3,)),
]
COUNT, STEPS = 8, 40


def landscape(x, centre, ripple):
    shifted = jnp.ravel(x - centre)
    return jnp.sum(jnp.cumsum(shifted) ** 2 + ripple * jnp.cos(3 * shifted))


@st.composite
def boxes(draw, shape):
    size = int(np.prod(shape))
    lows = st.sampled_from([-np.inf, -3.0, -0.7, 0.0, 1.1])
    widths = st.sampled_from([0.0, 1e-3, 0.6, 4.0, np.inf])
    lower = np.array(draw(st.lists(lows, min_size=size, max_size=size)))
    width = np.array(draw(st.lists(widths, min_size=size, max_size=size)))
    upper = np.where(np.isinf(lower), 0, lower) + width
    return lower.reshape(shape), upper.reshape(shape)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "dtype", "shape"), CASES)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(data=st.data(), seed=st.integers(0, 2**16), gtol=st.sampled_from([1e-1, 1e-3, 1e-6]))
def test_runs_are_feasible_truthful_and_independent(method, dtype, shape, data, seed, gtol):
    rng = np.random.default_rng(seed)
    lower, upper = (side.astype(dtype) for side in data.draw(boxes(shape)))
    x0 = rng.uniform(-4, 4, (COUNT, *shape)).astype(dtype)
    args = (rng.normal(size=shape).astype(dtype), np.asarray(rng.uniform(0, 3), dtype))
    options = {"args": args, "bounds": jd.Bounds(lower, upper), "key": jax.random.key(seed)}
    options |= {"gtol": gtol, "max_steps": STEPS, "history": True}
    r = jax.tree.map(np.asarray, jd.minimize_batch(landscape, x0, method, **options))

    visited = r.history.x[r.history.nit >= 0]
    assert np.all((lower <= visited) & (visited <= upper))
    assert r.x.dtype == dtype and np.all(r.nit <= STEPS)

    value, grad = map(np.asarray, evaluate(r.x, *args))
    noise = 300 * np.finfo(dtype).eps
    assert_allclose(r.fun, value, rtol=noise, atol=noise)
    assert_allclose(r.jac, grad, rtol=noise, atol=10 * noise)
    assert np.all(r.fun <= r.history.fun[:, 0])

    held = ((r.x <= lower) & (r.jac > 0)) | ((r.x >= upper) & (r.jac < 0))
    size = np.linalg.norm(np.where(held, 0, r.jac).reshape(COUNT, -1), axis=1)
    met, confirmed = r.status == Status.GTOL, r.status == Status.CONVERGED
    assert_array_equal(r.success, met | confirmed)
    assert np.all(size[met] <= gtol * 1.0001) and np.all(size[~met] > gtol * 0.9999)
    assert np.all(size[confirmed] <= 10 * noise**0.5)

    if method not in ("gasdm", "random-step"):  # Their streams follow the position of the start.
        order = rng.permutation(COUNT)
        assert_array_equal(jd.minimize_batch(landscape, x0[order], method, **options).x, r.x[order])


evaluate = jax.jit(jax.vmap(jax.value_and_grad(landscape), (0, None, None)))


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**16),
    dtype=st.sampled_from(["float32", "float64"]),
    spread=st.integers(0, 4),
    unit=st.integers(-8, 8),
)
def test_the_default_rule_succeeds_at_the_minimum_in_any_units(seed, dtype, spread, unit):
    rng = np.random.default_rng(seed)
    sizes = 10.0 ** rng.uniform(-spread, spread, 4)
    mixing = np.eye(4) + 0.2 * rng.normal(size=(4, 4)).clip(-1, 1)
    args = [np.asarray(a, dtype) for a in (mixing / sizes, sizes, 10.0**unit)]
    x0 = (rng.normal(size=(COUNT, 4)) * sizes * rng.integers(0, 2, 4)).astype(dtype)
    r = jd.minimize_batch(likelihood, x0, args=tuple(args))
    assert np.all(r.success)
    assert_allclose(r.x / sizes, 1, rtol=1e-2 if dtype == "float32" else 1e-6)


def likelihood(x, matrix, centre, unit):
    return unit * jnp.sum(jnp.sqrt(1 + (matrix @ (x - centre)) ** 2))


@pytest.mark.parametrize("least", [0.5, -3.0])
@pytest.mark.parametrize("rule", ["gtol_rel", "ftol", "xtol", "f_target"])
def test_a_run_ends_at_the_first_step_that_meets_its_rule(rule, least):
    args = (jnp.arange(4.0), 0.0)
    r = jd.minimize(
        lambda x, least: least + landscape(x, *args),
        jnp.ones(4),
        "sdm",
        args=(least,),
        history=True,
        **{rule: least + 1e-3 if rule == "f_target" else 1e-3},
    )
    h = jax.tree.map(lambda leaf: np.asarray(leaf)[: r.nit + 1], r.history)
    holds = {
        "gtol_rel": h.grad_norm[1:] <= 1e-3 * (1 + np.abs(h.fun[1:])),
        "ftol": -np.diff(h.fun) <= 1e-3 * np.abs(h.fun[:-1]),
        "xtol": np.linalg.norm(np.diff(h.x, axis=0), axis=1) <= 1e-3,
        "f_target": h.fun[1:] <= least + 1e-3,
    }[rule]
    assert r.status == Status[rule.upper()] and r.nit > 3
    assert holds[-1] and not holds[:-1].any()


@pytest.mark.parametrize("squares", [True, False], ids=["lm", "bfgs"])
@pytest.mark.parametrize("rule", [{"ftol": 1e-9}, {"gtol": 1e-30}], ids=str)
def test_a_run_at_the_minimum_succeeds_though_its_tolerance_is_out_of_reach(squares, rule, dtype):
    t, truth = np.linspace(0, 4, 20), np.random.default_rng(0).uniform(0.5, 2, (200, 2))
    cost = jd.LeastSquares(lambda p, y: p[0] * jnp.exp(-p[1] * t) - y)
    ys = truth[:, :1] * np.exp(-truth[:, 1:] * t)
    fun = cost if squares else lambda p, y: cost(p, y)
    r = jd.minimize_batch(fun, np.ones((200, 2)), args=(ys,), args_axes=0, **rule)
    assert r.success.all() and Status.CONVERGED in r.status
    assert_allclose(r.x, truth, rtol=1000 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_so_it_does_under_jit_and_constraints_but_not_where_the_gradient_is_wrong():
    def fun(x):
        return jnp.sum(jnp.cosh(x - 0.1) + x)

    assert jax.jit(lambda x: jd.minimize(fun, x, gtol=1e-30).success)(jnp.ones(3))
    assert jd.minimize(fun, jnp.ones(3), gtol=1e-30, constraints=jd.Constraint(jnp.sum, 1)).success
    wrong = jd.minimize(lambda x: fun(x) + 5 * (x - jax.lax.stop_gradient(x)).sum(), 1.0, gtol=1e-9)
    assert not wrong.success


@pytest.mark.parametrize("options", [{"gtol": 1e-6}, {"xtol": 1e-6}], ids=str)
@pytest.mark.parametrize(("x_unit", "f_unit"), [(1, 1e-12), (1e-9, 1), (1e9, 1)])
def test_a_tolerance_in_scipys_options_holds_in_any_units(options, x_unit, f_unit):
    def fun(x, x_unit, f_unit):
        return f_unit * jnp.sum(jnp.cosh(x / x_unit - jnp.array([1, 2])))

    r = jd.minimize(fun, np.full(2, 3 * x_unit), args=(x_unit, f_unit), options=options)
    assert r.success
    assert_allclose(r.x / x_unit, [1, 2], rtol=1e-4)
