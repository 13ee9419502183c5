"""The batch engines: the kernel and the pool, from the host and inside `jit`."""

import dataclasses
import itertools
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.engine.backends import tuning
from jaxdescent.engine.drivers import host
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.methods.names import METHODS

himmelblau = jd.problems.get("himmelblau").fun


def starts(count, seed=0):
    return np.random.default_rng(seed).uniform(-5, 5, (count, 2))


@pytest.fixture(params=["kernel", "pool"])
def engine(request, monkeypatch):
    monkeypatch.setenv("JAXDESCENT_KERNEL", "1" if request.param == "kernel" else "0")


@pytest.mark.parametrize("count", [1, 7, 4097])
def test_a_batch_agrees_with_single_solves(engine, count):
    x0 = starts(count)
    batch = jd.minimize_batch(himmelblau, x0, gtol=1e-8)
    assert batch.x.shape == (count, 2) and np.all(batch.success)
    for k in {0, count // 3, count // 2, count - 1}:
        chex.assert_trees_all_close(batch[k], jd.minimize(himmelblau, x0[k], gtol=1e-8), atol=1e-9)


@pytest.mark.slow
def test_jit_and_vmap_agree_with_the_host(engine):
    x0 = starts(4097)
    expected = jd.minimize_batch(himmelblau, x0, gtol=1e-8)
    for r in (
        jax.jit(lambda: jd.minimize_batch(himmelblau, x0, gtol=1e-8))(),
        jax.vmap(lambda x: jd.minimize(himmelblau, x, gtol=1e-8))(x0),
    ):
        assert np.all(r.success)
        assert_allclose(r.x, expected.x, atol=1e-9)


@pytest.mark.slow
def test_the_audit_ends_and_restarts_lanes_in_either_engine(engine):
    x0 = starts(300)
    x0[::3, 1] = 0  # These descend to the saddle, and the audit sends them on.
    r = jd.minimize_batch(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, x0, history=50)
    assert np.all(r.status == jd.Status.CONVERGED)
    assert_allclose(np.abs(r.x), [[0, 1]] * 300, atol=1e-7)
    assert_array_equal(r.history.nit.max(axis=1), r.nit)


def test_the_stepped_back_end_keeps_a_history_for_each_start():
    x0, cost = starts(20), jd.LeastSquares(lambda x: jnp.sinh(x - 1))
    r = jd.minimize_batch(cost, x0, history=True, max_steps=50)
    assert_array_equal(r.history.x[:, 0], x0)
    assert_allclose(r.history.x[np.arange(20), r.nit], np.ones((20, 2)))


@pytest.mark.slow
def test_a_jitted_objective_has_its_reviews_history_and_aux(compilations):
    @jax.jit
    def saddle(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, 2 * x

    options = {"constraints": jd.Constraint(lambda x: x[0], lower=1), "has_aux": True}
    for first in (3.0, 4.0):
        compilations.clear()
        r = jd.minimize(saddle, np.array([first, 0]), history=True, max_steps=200, **options)
        assert r.success and r.history.nit.max() == r.nit
        assert_allclose(np.abs([r.x, r.aux]), [[1, 1], [2, 2]], rtol=1e-7)
    assert not compilations


def shifted(x, centre, weight):
    return weight * jnp.sum(jnp.cosh(x - centre))


def test_nested_vmaps():
    def solve(centre, upper):
        bounds = jd.Bounds(upper=upper)
        return jd.minimize(shifted, 0.0, args=(centre, 1.0), bounds=bounds, gtol=1e-9).x

    centres, uppers = jnp.arange(4.0), jnp.array([0.5, 2.5])
    x = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))(centres, uppers)
    assert_allclose(x, np.minimum(centres, uppers[:, None]), atol=1e-8)


def test_each_start_has_its_own_data(engine):
    centres = starts(200).T
    options = {"args": (centres, 2.0), "args_axes": (1, None), "gtol": 1e-9}
    assert_allclose(
        jd.minimize_batch(shifted, np.zeros((200, 2)), **options).x, centres.T, atol=1e-8
    )


@pytest.mark.slow
def test_chunks_slices_and_cores_change_no_bit(engine, monkeypatch):
    monkeypatch.setattr(tuning, "CPU", dataclasses.replace(tuning.CPU, chunk_starts=256))
    first = jd.minimize_batch(himmelblau, starts(1500))
    assert np.all(first.success)
    monkeypatch.setattr(Pace, "note", lambda pace, *_: setattr(pace, "budget", 3))
    chex.assert_trees_all_equal(first, jd.minimize_batch(himmelblau, starts(1500)))


@pytest.mark.slow
def test_a_random_stream_depends_only_on_the_key_and_the_index(engine):
    key, x0 = jax.random.key(3), np.ones((40, 2))
    options = {"method": jd.RandomStep(high=0.02), "max_steps": 5, "gtol": 0.0}
    many = jd.minimize_batch(himmelblau, x0, key=key, **options)
    few = jd.minimize_batch(himmelblau, x0[:33], key=jax.random.key_data(key), **options)
    one = jd.minimize(himmelblau, x0[0], key=jax.random.fold_in(key, 17), **options)
    assert len(np.unique(many.fun)) == 40
    assert_allclose(few.x, many.x[:33], rtol=1e-12)
    assert_allclose(one.x, many.x[17], rtol=1e-12)


@pytest.mark.parametrize("solve", [jd.minimize, jd.minimize_batch])
def test_new_numbers_compile_nothing(solve, compilations):
    def call(k):
        options = {"gtol": 10.0 ** (-6 - k), "max_steps": 500 + k, "bounds": jd.Bounds(-9 - k, 9)}
        return solve(
            shifted, starts(5, k), jd.MSDM(0.1 * k), args=(np.full(2, k), 1.0 + k), **options
        )

    call(1)
    compilations.clear()
    r = call(2)
    assert not compilations
    assert_allclose(r.x, 2, atol=1e-6)


def test_jit_can_tell_every_method_from_every_other():
    """JAX compares structures after a short hash, so equal ones share code once in a while."""
    parts = [jd.directions.Steepest(), jd.directions.Zmri(), jd.directions.Rrm()]
    methods = [*METHODS.values(), *(jd.Descent(part, jd.steps.Exact()) for part in parts)]
    for a, b in itertools.combinations(methods, 2):
        assert jax.tree.structure(a) != jax.tree.structure(b), (a, b)


@pytest.mark.slow
def test_lapack_is_never_given_a_batch_of_runs():
    """In jaxlib 0.10 such batches can deadlock."""
    matrix = np.eye(5) + 0.1

    def fun(x):
        return jnp.sum(jnp.linalg.solve(matrix + jnp.diag(jnp.exp(x)), x - 1) ** 2)

    solve = jax.jit(lambda x0: jd.minimize_batch(fun, x0, bounds=jd.Bounds(0, 2)).x)
    x0 = np.random.default_rng(0).uniform(0.5, 1.5, (16, 5))
    calls = re.findall(r"custom_call @lapack.*: \((tensor<\w+>)", solve.lower(x0).as_text())
    assert set(calls) == {"tensor<5x5xf64>"}
    assert_allclose(solve(x0), 1)


def test_calls_from_several_threads_agree():
    x0 = starts(7)
    expected = jd.minimize_batch(himmelblau, x0, gtol=1e-8)
    with ThreadPoolExecutor(4) as pool:
        for r in pool.map(lambda _: jd.minimize_batch(himmelblau, x0, gtol=1e-8), range(16)):
            chex.assert_trees_all_equal(r, expected)


def test_ctrl_c_keeps_the_finished_runs(monkeypatch):
    def interrupting(*args):
        calls = itertools.count()

        def report(ended):
            if ended and not next(calls):
                raise KeyboardInterrupt

        return run(*args[:-1], report)

    run = host.run
    monkeypatch.setattr(host, "run", interrupting)
    x0 = np.array([0.0] * 20 + [1.0] * 4)  # Only the first twenty ever end.
    method = jd.Armijo(initial=1e-13, safeguard=False)
    with pytest.raises(KeyboardInterrupt) as caught:
        jd.minimize_batch(
            lambda x: (x**2, x + 1), x0, method, has_aux=True, gtol=0.0, max_steps=2**31 - 1
        )
    stopped = caught.value
    assert isinstance(stopped, jd.Interrupted) and "20 finished runs" in str(stopped)
    assert_array_equal(stopped.indices, np.arange(20))
    assert np.all(stopped.result.success) and np.all(stopped.result.aux == 1)


def test_a_bar_appears_only_when_asked_for(capsys):
    jd.minimize_batch(himmelblau, starts(7), gtol=1e-8)
    assert capsys.readouterr() == ("", "")
    jd.minimize_batch(himmelblau, starts(7), gtol=1e-8, progress=True)
    assert "7/7" in capsys.readouterr().err


def test_results_print_tabulate_and_pickle():
    x0 = {"<b>": np.array([[0.0, 1.0], [np.nan, 1.0], [3.0, 1.0]])}
    r = jd.minimize_batch(lambda p: himmelblau(p["<b>"]), x0, gtol=1e-8)
    assert "2 GTOL, 1 NONFINITE" in repr(r) and len(repr(r).splitlines()) < 8
    assert "&lt;b&gt;" in r[0]._repr_html_() and "<b>" not in r[0]._repr_html_()
    assert r.message[1] == jd.Status.NONFINITE.message
    frame = pd.DataFrame(r.to_dict())
    assert frame["status"].tolist() == ["GTOL", "NONFINITE", "GTOL"]
    assert_array_equal(frame["x['<b>'][1]"], r.x["<b>"][:, 1])
    assert len(pd.DataFrame(r[0].to_dict())) == 1
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(r)), r)


def crawl(x0, **options):
    """Starts at zero end at once, and the others never."""
    method = jd.Armijo(initial=1e-9, safeguard=False)
    options |= {"has_aux": True, "gtol": 0.0, "max_steps": 2**31 - 1, "bounds": jd.Bounds(0, 5)}
    return jd.minimize_batch(lambda x: (x**2, x + 1), x0, method, **options)


@pytest.mark.slow
def test_at_the_deadline_every_row_comes_back(engine):
    x0 = np.array([0.0] * 20 + [1.0] * 600 + [7.0] * 4)
    r = crawl(x0, max_seconds=0.3)
    assert_array_equal(r.success, x0 == 0)
    assert np.all(r.status[20:] == jd.Status.UNFINISHED)
    begun = (r.nfev > 0) & (x0 == 1)
    assert begun.any() and np.all((r.x[begun] < 1) & (r.nit[begun] > 0))
    assert_array_equal(r.fun[begun], r.x[begun] ** 2)
    assert_array_equal(r.x[-4:], 5)
    assert np.isnan(r.fun[-4:]).all()
    assert_array_equal(r.aux, r.x + 1)


def test_a_search_with_no_time_says_that_it_is_unfinished():
    s = jd.multistart(himmelblau, [(-5, 5)] * 2, 8, key=jax.random.key(0), max_seconds=0)
    assert not s.success and "8 are unfinished" in repr(s) and "max_seconds" in repr(s)
    assert_array_equal(s.runs.x, s.starts)


@pytest.mark.parametrize("option", [{"max_seconds": 1}, {"checkpoint": "unused"}])
def test_a_compiled_call_cannot_be_cut_short(option):
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda x: jd.minimize_batch(himmelblau, x, **option))(starts(3))


@pytest.mark.parametrize("wrap", [jax.jit, lambda fun: fun], ids=["jitted", "plain"])
def test_ctrl_c_stops_a_single_run_with_the_point_reached(monkeypatch, wrap):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Pace, "note", interrupt)
    method = jd.Armijo(initial=1e-9, safeguard=False)
    with pytest.raises(jd.Interrupted) as caught:
        jd.minimize(wrap(lambda x: x**2), 1.0, method, gtol=0.0, max_steps=2**31 - 1)
    r = caught.value.result
    assert r.status == jd.Status.UNFINISHED and r.nit > 0 and r.fun == r.x**2 < 1


CACHED = """
import jax, numpy as np, jaxdescent as jd
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
jd.minimize_batch(jd.problems.get("himmelblau").fun, np.ones((9, 2)))
print(events.count("/jax/compilation_cache/cache_misses"))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing_with_the_persistent_cache(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", CACHED]
    first, second = (int(subprocess.check_output(command, env=os.environ | cache)) for _ in "12")
    assert first > second == 0


@pytest.mark.parametrize("maximize", [False, True])
def test_the_best_run_is_the_lowest_success(maximize):
    r = jd.minimize_batch(himmelblau, starts(6), gtol=1e-8)
    r = jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), r)
    fun, success = np.array([[1.0, 3, 2], [np.nan, 5, 4]]), np.array([[0, 1, 1], [0, 0, 0]], bool)
    r = dataclasses.replace(r, fun=-fun if maximize else fun, success=success, maximize=maximize)
    assert_array_equal(jax.jit(lambda r: r.best())(r).x, r.x[:, 2])
    assert_array_equal(np.abs(r.best(axis=0).fun), [1, 3, 2])


def test_the_plan_is_logged(caplog, engine):
    with caplog.at_level("INFO", "jaxdescent"):
        jd.minimize_batch(himmelblau, starts(4097), gtol=1e-8)
    kind = "serial" if os.environ["JAXDESCENT_KERNEL"] == "1" else "pool"
    assert "4,097 start(s)" in caplog.text and f"back end: {kind}" in caplog.text
