"""Calls from several threads, and Ctrl-C inside the objective's own Python code."""

import itertools
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxdescent as jd
from jaxdescent.engine.drivers import slices

KEY = jax.random.key(0)

STACKS = """
import concurrent.futures, os
import jax.numpy as jnp, jax.scipy.linalg, numpy as np, jaxdescent as jd

roots = np.random.default_rng(0).normal(size=(64, 48, 48)).astype(np.float32)
matrices = roots @ roots.swapaxes(1, 2) / 48

def cost(x, matrices):
    lower = jnp.linalg.cholesky(matrices + jnp.exp(x) * jnp.eye(48))
    z = jax.scipy.linalg.solve_triangular(lower, matrices, lower=True)
    return jnp.mean(z * z) + x * x

def solve(k):
    options = {"args": (matrices,), "gtol": 1e-3}
    call, x0 = (jd.minimize_batch, np.ones(2)) if k % 2 else (jd.minimize, 1.0)
    runs = call(cost, x0, **options)
    return runs.success.all() and np.all(jd.covariance(cost, runs, args=(matrices,)).stderr > 0)

with concurrent.futures.ThreadPoolExecutor(4) as threads:
    print(all(threads.map(solve, range(4))))
"""


@pytest.mark.slow
def test_threads_that_factorise_stacks_do_not_deadlock():
    assert subprocess.check_output([sys.executable, "-c", STACKS], timeout=300) == b"True\n"


@pytest.mark.slow
def test_searches_that_overlap_restore_the_threads_of_blas(monkeypatch):
    def counts():
        return [lib["num_threads"] for lib in threadpoolctl.threadpool_info()]

    def search(runs):
        return jd.global_minimize(jnp.sum, [(0, 1)], 2, key=KEY, max_runs=runs, max_lanes=1)

    met, run = threading.Barrier(2, timeout=100), slices.one_slice

    def meeting(*args):
        met.wait()
        monkeypatch.setattr(slices, "one_slice", run)
        return run(*args)

    monkeypatch.setattr(slices, "one_slice", meeting)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as threads:
        before = counts()
        assert all(survey.success for survey in threads.map(search, (16, 160)))
        assert counts() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda f, _: jd.minimize(f, np.ones(1)),
        lambda f, _: jd.minimize_batch(f, np.ones((4, 1)), on_error="skip"),
        lambda f, path: jd.minimize_batch(f, np.ones((4, 1)), on_error="skip", checkpoint=path),
        lambda f, _: jd.global_minimize(f, [(1, 2)], 2, key=KEY, on_error="skip"),
        lambda f, _: jd.covariance(f, jd.minimize(lambda x: x @ x, np.ones(1))),
    ],
    ids=["single", "batch", "checkpoint", "search", "covariance"],
)
def test_ctrl_c_inside_a_callback_is_not_taken_for_an_error(call, tmp_path):
    calls = []

    def interrupted_once(x):
        calls.append(x)
        if len(calls) == 1:
            raise KeyboardInterrupt
        return 0 * x

    def cost(x):
        return jnp.sum(
            x * x
            + jax.pure_callback(
                interrupted_once, x, jax.lax.stop_gradient(x), vmap_method="expand_dims"
            )
        )

    with pytest.raises(KeyboardInterrupt):
        call(cost, tmp_path)


@pytest.mark.slow
def test_a_slice_whose_time_is_spent_leaves_lanes_waiting_and_changes_no_bit(monkeypatch):
    def flat(x):
        return (x[0] * x[1] - 2) ** 2 + jnp.linalg.cholesky(jnp.eye(1) + x[2] ** 2)[0, 0]

    starts = np.random.default_rng(0).uniform(1, 2, (20, 3))
    whole, clock = jd.minimize_batch(flat, starts), itertools.count()
    monkeypatch.setattr(slices, "time", types.SimpleNamespace(perf_counter=lambda: next(clock)))
    assert whole.success.all() and np.all(whole.nhev > 0)
    chex.assert_trees_all_equal(jd.minimize_batch(flat, starts), whole)


def test_the_length_of_a_slice_is_measured_anew_if_data_can_change_it(monkeypatch):
    budgets, run = [], slices.one_slice
    monkeypatch.setattr(
        slices, "one_slice", lambda *args: budgets.append(args[-1].ticks) or run(*args)
    )

    def cost(x, repeats):
        return jax.lax.fori_loop(0, repeats, lambda _, y: y + 0 * jnp.sin(y), jnp.cosh(x))

    for _ in range(2):
        budgets.clear()
        jd.minimize_batch(cost, np.linspace(1, 9, 64), args=(np.array(1),), gtol=1e-8, max_lanes=1)
        assert budgets[0] == 1 < budgets[1]
