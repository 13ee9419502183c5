"""An accelerator's settings, forced on the CPU, and the memory of a pool."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.engine.backends import sizing
from jaxdescent.engine.drivers import slices
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.kernel import fusion

rosenbrock = jd.problems.get("rosenbrock", 2).fun
STARTS = np.random.default_rng(0).uniform(-5, 5, (3000, 2))


@pytest.fixture
def sliced(monkeypatch):
    """Each slice's number of lanes, and whether it took over its state's memory."""
    seen, run = [], slices.one_slice

    def noting(stage, task, state, *rest):
        after = run(stage, task, state, *rest)
        seen.append((after.seats.slots.size, getattr(state.seats.slots, "is_deleted", bool)()))
        return after

    monkeypatch.setattr(slices, "one_slice", noting)
    return seen


@pytest.mark.slow
def test_a_pool_donates_its_state(monkeypatch, sliced, tmp_path):
    monkeypatch.setenv("JAXDESCENT_ACCELERATOR", "1")
    r = jd.minimize_batch(rosenbrock, STARTS)
    assert np.all(r.isolated)
    assert_allclose(r.x, 1, atol=1e-6)
    assert {width for width, _ in sliced} == {4096}
    assert all(donated for _, donated in sliced[1:])
    monkeypatch.setattr(Pace, "note", lambda pace, *_: setattr(pace, "budget", 1))
    while not (
        again := jd.minimize_batch(rosenbrock, STARTS, checkpoint=tmp_path, max_seconds=0.01)
    ).success.all():
        pass
    chex.assert_trees_all_equal(again, r)


@pytest.mark.slow
def test_the_same_under_jit_with_no_kernel(monkeypatch):
    monkeypatch.setenv("JAXDESCENT_ACCELERATOR", "1")
    monkeypatch.delattr(fusion, "fused")
    solve = jax.jit(lambda x: jd.minimize_batch(rosenbrock, x, gtol=1e-8))
    assert_allclose(solve(STARTS).x, 1, atol=1e-6)
    text = str(solve.trace(STARTS).jaxpr)
    assert "f64[3000,2,2]" in text and "length=4" in text


def heavy(p, t):
    return jnp.sum(jnp.tanh(t @ p) ** 2) + jnp.sum((p - 1) ** 2)


def solve_heavy(**options):
    t = np.random.default_rng(0).normal(size=(4000, 64)) / 100
    return jd.minimize_batch(heavy, np.zeros((64, 64)), args=(t,), gtol=1e-6, **options)


@pytest.mark.slow
def test_the_width_follows_the_objective_and_the_cap(monkeypatch, sliced):
    assert solve_heavy(max_lanes=4).success.all()
    assert max(width for width, _ in sliced) * min(sizing.cores(), 4) <= 4
    sliced.clear()
    monkeypatch.setenv("JAXDESCENT_ACCELERATOR", "1")
    monkeypatch.setattr(sizing, "_memory", lambda: 2**23)
    assert solve_heavy().success.all()
    assert 1 <= max(width for width, _ in sliced) <= 8


@pytest.mark.slow
@pytest.mark.parametrize("room", [2, 0])
def test_running_out_of_memory_narrows_the_pool_or_says_what_to_change(monkeypatch, room):
    run = slices.one_slice

    def failing(stage, task, state, *rest):
        if state.seats.slots.size > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(stage, task, state, *rest)

    monkeypatch.setattr(slices, "one_slice", failing)
    if room:
        assert solve_heavy().success.all()
    else:
        with pytest.raises(MemoryError, match="blocks"):
            solve_heavy()
