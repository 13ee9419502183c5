"""Bad input gets an error that names the argument and the cure, before anything compiles."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxdescent as jd

X0, STARTS = np.ones(2), np.ones((3, 2))


def sphere(x, *args):
    return jnp.sum(x**2)


@pytest.fixture(autouse=True)
def nothing_compiles(compilations):
    yield
    assert not compilations


@pytest.mark.parametrize(
    ("fun", "error", "words"),
    [
        (lambda x: x**2, ValueError, r"scalar.*\(2,\).*jnp.sum"),
        (lambda x: (x[0], x), TypeError, "has_aux=True"),
        (lambda x: None, TypeError, "scalar"),
        (lambda x: x[0] * 1j, TypeError, "real"),
        (3.0, TypeError, "fun must be a function"),
    ],
)
def test_a_bad_objective(fun, error, words):
    with pytest.raises(error, match=words):
        jd.minimize(fun, X0)
    with pytest.raises(error, match=words):
        jd.minimize_batch(fun, STARTS)


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda x: np.sin(x).sum(), "jax.numpy"),
        (lambda x: math.sin(x[0]), "jax.numpy"),
        (lambda x: x[0] if x[0] > 0 else -x[0], "jnp.where"),
        (lambda x: x[x > 0].sum(), "jnp.where"),
        (lambda x: (x - pd.Series([1.0, 2.0])).sum(), "to_numpy"),
    ],
)
def test_an_objective_that_cannot_be_traced_is_refused_under_jit(fun, words):
    for solve, x0 in ((jd.minimize, X0), (jd.minimize_batch, STARTS)):
        with pytest.raises(TypeError, match=words):
            jax.jit(lambda x0, solve=solve: solve(fun, x0))(x0)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "bgfs"}, ValueError, "Did you mean 'bfgs'"),
        ({"method": "SLSQP"}, ValueError, "Leave out method"),
        ({"method": jd.BFGS}, TypeError, r"jd.BFGS\(\)"),
        ({"method": optax.sgd(0.1)}, TypeError, "from_optax"),
        ({"method": jd.MSDM(1.5)}, ValueError, "gamma"),
        ({"method": jd.MSDM(np.array([0.1, 0.2]))}, ValueError, "gamma.*vmap"),
        ({"method": "gasdm"}, ValueError, "key=jax.random.key"),
        ({"method": "random-step", "key": 0}, TypeError, "jax.random.key"),
        ({"bounds": jd.Bounds(1, 0)}, ValueError, "lower <= upper"),
        ({"bounds": jd.Bounds(np.nan, 0)}, ValueError, "lower <= upper"),
        ({"bounds": [(0, 1), (3, 2)]}, ValueError, "variable 1"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "3 pairs.*2 variables"),
        ({"bounds": jd.Bounds(np.zeros(3), 1)}, ValueError, "bounds do not match x"),
        ({"bounds": (np.zeros(2), np.ones(2))}, TypeError, "jd.Bounds"),
        ({"bounds": [np.zeros(2), np.ones(2)]}, TypeError, "jd.Bounds"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"gtol": -1.0}, ValueError, "gtol"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"max_steps": 2.5}, ValueError, "max_steps"),
        ({"history": -2}, ValueError, "history"),
    ],
)
def test_a_bad_option(options, error, words):
    with pytest.raises(error, match=words):
        jd.minimize(sphere, X0, **options)
    with pytest.raises(error, match=words):
        jd.minimize_batch(sphere, STARTS, **options)


@pytest.mark.parametrize(
    ("starts", "options", "words"),
    [
        (np.ones((0, 2)), {}, "starts is empty"),
        ([], {}, "starts is empty"),
        (1.0, {}, "leading axis"),
        ({"a": np.ones(2), "b": np.ones(3)}, {}, "leading axis"),
        ([[1.0, 2.0], [3.0]], {}, "differ in length"),
        (STARTS, {"args": (np.ones(4),), "args_axes": 0}, r"args\[0\].*3 starts"),
        (STARTS, {"args": (np.ones(3),), "args_axes": (0, None)}, "args_axes"),
    ],
)
def test_bad_starts(starts, options, words):
    with pytest.raises(ValueError, match=words):
        jd.minimize_batch(sphere, starts, **options)


def test_args_in_the_place_where_scipy_has_them():
    with pytest.raises(TypeError, match="args="):
        jd.minimize(lambda x, a: a * x @ x, X0, np.ones(1))


def test_a_forgotten_batch_axis():
    with pytest.raises(IndexError, match="one row of starts"):
        jd.minimize_batch(lambda x: x[0] ** 2 + x[1] ** 2, X0)


def test_a_request_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="lbfgs"):
        jd.minimize(sphere, np.ones(10**6), "bfgs")
    with pytest.raises(MemoryError, match="lbfgs"):
        jd.minimize_batch(sphere, np.ones((2, 10**6)), "bfgs")
    with pytest.raises(MemoryError, match="history=k"):
        jd.minimize_batch(sphere, np.ones((10**6, 10)), history=True, max_steps=10**6)
