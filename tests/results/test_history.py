"""The record of iterates, and sweeps of γ."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd

schwefel = jd.problems.get("schwefel_1_2").fun
X0 = np.ones(4)
OPTIONS = {"gtol": 1e-6, "max_steps": 200}


def solve(x0=X0, gamma=0.3, **options):
    return jax.device_get(jd.minimize(schwefel, x0, jd.OA(gamma), **OPTIONS, **options))


def test_rows_are_the_iterates():
    r = solve(history=True)
    h, used = r.history, r.nit + 1
    assert r.success and used < len(h.nit) == 201
    np.testing.assert_array_equal(h.nit[:used], np.arange(used))
    np.testing.assert_array_equal(h.x[[0, r.nit]], [X0, r.x])
    values, grads = jax.jit(jax.vmap(jax.value_and_grad(schwefel)))(h.x[:used])
    np.testing.assert_allclose(h.fun[:used], values, rtol=1e-10)
    np.testing.assert_allclose(h.grad_norm[:used], np.linalg.norm(grads, axis=1), rtol=1e-10)
    np.testing.assert_allclose(h.step[:used], [np.nan] + [0.7] * int(r.nit))
    assert np.all(h.nit[used:] == -1) and np.isnan(h.x[used:]).all()
    assert set(h.diagnostics) == {"a0", "s", "alpha"}


def test_s_is_the_ratio_of_successive_values_on_a_quadratic():
    r = solve(history=True)
    f, notes = r.history.fun[: r.nit + 1], r.history.diagnostics
    np.testing.assert_allclose(notes["s"][: r.nit], f[1:] / f[:-1], rtol=1e-8)
    assert np.all(notes["a0"][: r.nit] >= 0.5)


def test_diagnostics_at_the_start_of_schwefel():
    r = jd.minimize(schwefel, np.ones(100), jd.MSDM(0.01), gtol=0, max_steps=1, history=True)
    assert r.history.diagnostics["a0"][0] == pytest.approx(0.50595017, abs=1e-8)
    assert r.history.diagnostics["s"][0] == pytest.approx(0.01185921, abs=1e-8)


def test_a_history_changes_no_result():
    off, on = solve(), solve(history=True)
    assert off.history is None
    assert (off.nit, off.nfev, off.nhev, off.status) == (on.nit, on.nfev, on.nhev, on.status)
    np.testing.assert_allclose(on.x, off.x, rtol=0, atol=1e-13)


def test_a_stride_keeps_every_kth_row_and_the_last():
    every, r = solve(history=True).history, solve(history=7)
    assert r.nit % 7
    kept = [*range(0, r.nit, 7), r.nit]
    np.testing.assert_array_equal(r.history.nit[r.history.nit >= 0], kept)
    np.testing.assert_allclose(r.history.x[: len(kept)], every.x[kept], rtol=0, atol=1e-13)


def test_each_run_of_a_batch_has_its_own_rows():
    # More starts than lanes, so slots are used again, by runs of very different lengths.
    starts = X0 * 10 ** np.random.RandomState(0).uniform(-8, 2, (300, 1))
    r = jd.minimize_batch(schwefel, starts, jd.OA(0.3), history=True, **OPTIONS)
    r = jax.device_get(r)
    np.testing.assert_array_equal(np.sum(r.history.nit >= 0, axis=1), r.nit + 1)
    for k in (0, np.argmin(r.nit), np.argmax(r.nit), 299):
        alone = solve(starts[k], history=True).history
        np.testing.assert_allclose(r.history.fun[k], alone.fun, rtol=1e-5)


def test_the_default_rule_ends_the_history_at_the_result_in_the_shape_of_x():
    def f(p):
        return 3 - jnp.sum((p["a"] - 1) ** 2) - (p["b"] ** 2 - 4) ** 2

    start = {"a": jnp.zeros((2, 3)), "b": 0.0}  # b is level here, so only the audit moves it.
    r = jax.device_get(jd.minimize(f, start, maximize=True, max_steps=50, history=True))
    assert r.success and r.fun == pytest.approx(3)
    np.testing.assert_array_equal(r.history.nit[: r.nit + 1], np.arange(r.nit + 1))
    chex.assert_trees_all_equal(jax.tree.map(lambda rows: rows[r.nit], r.history.x), r.x)
    assert r.history.fun[r.nit] == r.fun


def test_vmap_sweeps_gamma_in_one_call():
    gammas = np.array([0.0, 0.3, 0.6])
    swept = jax.vmap(lambda gamma: jd.minimize(schwefel, X0, jd.OA(gamma), **OPTIONS))(gammas)
    assert swept.nit.tolist() == [solve(gamma=float(gamma)).nit for gamma in gammas]
    assert len(set(swept.nit.tolist())) == 3
