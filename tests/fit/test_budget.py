"""Errors and profiles obey the same deadline, checkpoint, Ctrl-C and memory as the descent."""

import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.base.jaxprs import live_bytes
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.engine.drivers.rows import RowMap
from jaxdescent.objective import program

T = np.linspace(0, 4, 20)
CURVES = np.linspace(1, 2, 40)[:, None] * np.exp(-T) + 0.01 * np.cos(7 * T)
CENTRES = np.linspace(1, 2, 40)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def robust_fit(**options):
    return jd.curve_fit(decay, T, CURVES, [1, 2], loss="huber", max_lanes=2, **options)


def poisson(rate, count):
    return jnp.sum(rate - count * jnp.log(rate))


@pytest.fixture
def blocks(monkeypatch):
    """The rows of each block, which is short and takes a while."""
    seen, run = [], RowMap._block

    def slowly(each, inputs, runs, rows, *rest):
        seen.append(rows)
        time.sleep(0.01)
        return run(each, inputs, runs, rows, *rest)

    monkeypatch.setattr(RowMap, "_block", slowly)
    monkeypatch.setattr(Pace, "for_call", lambda pace, _: Pace(1e-9, 1 + 99 * (pace.budget == 4)))
    return seen


@pytest.mark.slow
def test_a_fit_in_short_calls_computes_each_error_once(tmp_path, blocks):
    whole = robust_fit()
    blocks.clear()
    calls = []
    while not (calls and calls[-1].success.all()):
        calls.append(fit := robust_fit(checkpoint=tmp_path, max_seconds=0.01))
        assert_array_equal(fit.success, np.isfinite(fit.stderr).all(axis=1))
        assert_array_equal(fit.success, fit.result.status != jd.Status.UNFINISHED)
    assert len(calls) > 2 and sorted(np.concatenate(blocks)) == list(range(40))
    chex.assert_trees_all_equal(calls[-1], whole, robust_fit(checkpoint=tmp_path, max_seconds=0))
    absolute = robust_fit(checkpoint=tmp_path, absolute_sigma=True)
    assert np.all(absolute.stderr > 10 * whole.stderr)


def test_a_fit_with_no_time_evaluates_nothing(blocks):
    fit = robust_fit(max_seconds=0)
    assert not blocks and not fit.success.any() and np.isnan(fit.stderr).all()


def test_ctrl_c_in_the_errors_keeps_the_fitted_values(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    whole = robust_fit()
    monkeypatch.setattr(RowMap, "_block", interrupt)
    with pytest.raises(jd.Interrupted) as caught:
        robust_fit()
    assert_array_equal(caught.value.result.x, whole.x)


def test_covariances_in_short_calls(tmp_path, blocks):
    data = {"args": (CENTRES,), "args_axes": 0}
    runs = jd.minimize_batch(poisson, np.ones(40), **data)
    options = {"checkpoint": tmp_path, "max_seconds": 0.01, "max_lanes": 2}
    part = jd.covariance(poisson, runs, **data, **options)
    assert 0 < part.unfinished.sum() < 40 and "unfinished" in repr(part)
    assert_array_equal(np.isnan(part.stderr), part.unfinished)
    while part.unfinished.any():
        part = jd.covariance(poisson, runs, **data, **options)
    assert_allclose(part.stderr, CENTRES**0.5, rtol=1e-6)
    other = {"args": (2 * CENTRES,), "args_axes": 0}
    with pytest.raises(ValueError, match=r"differs in: .*the data"):
        jd.covariance(poisson, jd.minimize_batch(poisson, np.ones(40), **other), **other, **options)


@pytest.mark.slow
def test_a_profile_in_short_calls(tmp_path):
    counts = np.array([3.0, 8.0])
    run = jd.minimize(poisson, np.ones(2), args=(counts,))
    calls = [jd.profile(poisson, run, args=(counts,), max_seconds=0)]
    assert np.isnan(calls[0].lower).all() and "unfinished" in repr(calls[0])
    while calls[-1].unfinished and len(calls) < 200:
        calls.append(
            jd.profile(poisson, run, args=(counts,), checkpoint=tmp_path, max_seconds=1e-4)
        )
    assert len(calls) > 3
    chex.assert_trees_all_equal(calls[-1], jd.profile(poisson, run, args=(counts,)))


def test_errors_that_run_out_of_memory_take_fewer_rows(monkeypatch):
    data = {"args": (CENTRES,), "args_axes": 0}
    runs, run, room = jd.minimize_batch(poisson, np.ones(40), **data), RowMap._block, [3]

    def cramped(each, inputs, runs, rows, lanes, groups, device):
        if lanes * groups > room[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(each, inputs, runs, rows, lanes, groups, device)

    monkeypatch.setattr(RowMap, "_block", cramped)
    assert_allclose(jd.covariance(poisson, runs, **data).stderr, CENTRES**0.5, rtol=1e-6)
    room[0] = 0
    with pytest.raises(MemoryError, match="ran out of memory"):
        jd.covariance(poisson, runs, **data)


@pytest.mark.parametrize("redundant", [False, True])
def test_a_large_jacobian_is_formed_in_blocks(monkeypatch, redundant):
    monkeypatch.setattr(program, "_MAX_TANGENT_BYTES", 2**20)
    n, rng = 90, np.random.default_rng(0)
    design, y = rng.normal(size=(200, n)), rng.normal(size=200)
    design[:, 1] = design[:, 0 if redundant else 1]
    x = np.linalg.lstsq(design, y)[0]
    cost = jd.LeastSquares(lambda p: jnp.sum(design * p, axis=1) - y)
    run = jd.minimize(cost, x, "lbfgs", gtol=1e-6)
    errors = jax.jit(lambda run: jd.covariance(cost, run, absolute_sigma=True).stderr)
    assert live_bytes(errors.trace(run).jaxpr.jaxpr) < 20 * design.nbytes
    expected = np.sqrt(np.diag(np.linalg.pinv(design.T @ design, 1e-10)))
    expected[: 2 * redundant] = np.inf
    found = jd.covariance(cost, run, absolute_sigma=True).stderr
    # The rounding that is left of a redundant column has a share of up to 1/16² in the others.
    assert_allclose(found, expected, rtol=16.0**-2 if redundant else 1e-8)


@pytest.mark.parametrize("redundant", [False, True])
def test_a_large_hessian_is_inverted_as_a_small_one_is(redundant):
    design = np.random.default_rng(0).normal(size=(200, 70))
    design[:, 1] = design[:, 0 if redundant else 1]

    def cost(p):
        return jnp.sum(jnp.cosh(design @ p))

    box = jd.Bounds(np.r_[np.full(69, -9.0), 0], np.r_[np.full(69, 9.0), 0])
    runs = jd.minimize_batch(cost, np.zeros((2, 70)), bounds=box, gtol=1e-9)
    expected = np.sqrt(np.diag(np.linalg.pinv(design[:, :69].T @ design[:, :69], 1e-10)))
    expected[: 2 * redundant] = np.inf
    assert_allclose(jd.covariance(cost, runs).stderr, [np.r_[expected, 0]] * 2, rtol=1e-8)
