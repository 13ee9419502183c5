import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import chex
import filelock
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.engine.backends import sizing
from jaxdescent.engine.checkpoints import identity, lock
from jaxdescent.engine.drivers import slices
from jaxdescent.objective.tracing import programs
from jaxdescent.objective.tracing.signature import Signature
from jaxdescent.search import context
from tests.release.write_arrays1 import checkpointed

STARTS = np.random.default_rng(0).uniform(-2, 2, (600, 2))
KEY = jax.random.key(0)


def valley(x, depth):
    return depth * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def solve(path, fun=valley, starts=STARTS, **options):
    return jd.minimize_batch(fun, starts, checkpoint=path, **{"args": (100.0,)} | options)


def same_bits(a, b):
    chex.assert_trees_all_equal(*jax.tree.map(np.nan_to_num, (a, b)))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture
def slow(monkeypatch):
    """Short slices, each of which takes a while."""
    run = slices.one_slice

    def slice_(stage, task, state, budget):
        time.sleep(0.01)
        return run(
            stage, task, state, budget._replace(ticks=400 if stage.backend.block == 1 else 8)
        )

    monkeypatch.setattr(slices, "one_slice", slice_)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["1", "0"])
def test_a_run_in_many_pieces_has_the_bits_of_an_unbroken_one(tmp_path, monkeypatch, slow, kernel):
    monkeypatch.setenv("JAXDESCENT_KERNEL", kernel)
    options = {"history": 20, "max_steps": 200}
    calls = [solve(tmp_path, max_seconds=0.03, **options)]
    while not calls[-1].success.all():
        calls.append(solve(tmp_path, max_seconds=0.03, **options))
        assert np.all(calls[-1].nfev >= calls[-2].nfev)
    assert len(calls) > 2
    same_bits(calls[-1], solve(None, **options))


def test_a_finished_checkpoint_compiles_nothing_even_on_other_cores(
    tmp_path, compilations, monkeypatch
):
    first = solve(tmp_path)
    programs.forget()
    compilations.clear()
    monkeypatch.setattr(sizing, "cores", lambda: 5)
    same_bits(first, solve(tmp_path, lambda x, depth: valley(x, depth)))
    assert not compilations


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"fun": lambda x, depth: valley(x, depth) + jnp.maximum(x[0] - 50, 0)}, "objective"),
        ({"starts": STARTS[::-1]}, "starts"),
        ({"args": (99.0,)}, "data"),
        ({"method": jd.BFGS(c2=0.5)}, "method"),
        ({"bounds": jd.Bounds(-3, 3)}, "bounds"),
        ({"gtol": 1e-3, "max_steps": 5}, "gtol, max_steps"),
    ],
)
def test_another_call_is_refused_and_changes_nothing(tmp_path, change, named):
    solve(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"differs in: .*{named}"):
        solve(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_path_that_holds_something_else_or_is_in_use(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(ValueError, match=r"not a checkpoint.*notes"):
            solve(path)
    assert contents(tmp_path) == {"notes.txt": b"mine"}
    solve(tmp_path / "run")
    with filelock.FileLock(tmp_path / "run/lock-0"), pytest.raises(ValueError, match="Another run"):
        solve(tmp_path / "run")


@pytest.mark.parametrize("name", ["call-0.npz", "chunk-0.npz"])
@pytest.mark.parametrize("share", [0.0, 0.3, 0.6, 0.999])
def test_a_damaged_part_is_redone(tmp_path, name, share):
    first, file = solve(tmp_path), tmp_path / name
    whole = bytearray(file.read_bytes())
    place = int(share * len(whole))
    flipped = whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
    for damaged in (whole[:place], flipped):
        file.write_bytes(damaged)
        same_bits(solve(tmp_path), first)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, slow):
    part = solve(tmp_path, max_seconds=0.03)
    before = contents(tmp_path)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space left on device\. What was saved"):
            solve(tmp_path)
    assert contents(tmp_path) == before
    same_bits(solve(tmp_path, max_seconds=0), part)


@pytest.mark.slow
def test_the_searches_and_curve_fit(tmp_path):
    t, box = np.linspace(0, 1, 9), [(-2, 2)] * 2
    calls = {
        "multistart": lambda **o: jd.multistart(valley, box, 64, key=KEY, args=(100.0,), **o).runs,
        "psdm": lambda **o: jd.psdm(valley, box, 4, "bfgs", key=KEY, args=(100.0,), **o).runs,
        "fit": lambda **o: jd.curve_fit(lambda t, a: jnp.exp(a * t), t, np.exp([t, -t]), **o),
    }
    for name, call in calls.items():
        assert not call(checkpoint=tmp_path / name, max_seconds=0).success.any()
        first = call(checkpoint=tmp_path / name)
        assert first.success.all()
        same_bits(first, call(checkpoint=tmp_path / name, max_seconds=0))


def upgrade(monkeypatch):
    """Another JAX has another version, and traces the same code otherwise."""
    monkeypatch.setattr(jax, "__version__", "99")
    hashed = identity.digest
    monkeypatch.setattr(
        identity, "digest", lambda v: hashed((v, 1) if isinstance(v, Signature) else v)
    )


def clipped_adam(rate=0.1, halved_at=150):
    schedule = optax.piecewise_constant_schedule(rate, {halved_at: 0.5})
    return jd.from_optax(optax.chain(optax.clip(1.0), optax.chain(optax.adam(schedule))))


@pytest.mark.slow
@pytest.mark.parametrize("upgraded", [False, True])
def test_a_method_is_known_by_what_it_computes(tmp_path, monkeypatch, upgraded):
    options = {"starts": STARTS[:4], "gtol": 1e-9, "max_steps": 200}
    first = solve(tmp_path, method=clipped_adam(), **options)
    if upgraded:
        upgrade(monkeypatch)
    same_bits(first, solve(tmp_path, method=clipped_adam(), max_seconds=0, **options))
    for other in (clipped_adam(rate=0.11), clipped_adam(halved_at=160)):
        with pytest.raises(ValueError, match="differs in: method"):
            solve(tmp_path, method=other, max_seconds=0, **options)


def test_another_constraint_is_refused_after_an_upgrade(tmp_path, monkeypatch):
    def inside(power):
        disc = jd.Constraint(lambda x, _: jnp.sum(x**power), upper=1)
        return solve(tmp_path, starts=STARTS[:4], constraints=disc, max_seconds=0)

    inside(2)
    upgrade(monkeypatch)
    inside(2)
    with pytest.raises(ValueError, match="differs in: constraints"):
        inside(4)


@pytest.mark.slow
def test_a_batch_resumes_on_any_number_of_cores(tmp_path, monkeypatch, slow):
    def centred(cores, **options):
        monkeypatch.setattr(sizing, "cores", lambda: cores)
        programs.forget()
        fun = lambda x, centre: valley(x - centre, 100.0)  # noqa: E731
        return solve(tmp_path, fun, args=(STARTS[::-1],), args_axes=0, **options)

    assert not centred(3, max_seconds=0.02).success.all()
    assert_allclose(centred(2).x, STARTS[::-1] + 1, atol=1e-6)


@pytest.mark.slow
def test_a_search_gets_on_in_short_calls_on_any_number_of_cores(tmp_path, monkeypatch, slow):
    def search(**options):
        return jd.global_minimize(
            valley, [(-2, 2)] * 2, 3, key=KEY, args=(100.0,), max_runs=72, **options
        )

    monkeypatch.setattr(context, "GRACE_SECONDS", 1e-3)
    whole = search()
    for call in range(400):
        monkeypatch.setattr(sizing, "cores", lambda call=call: 2 + call % 2)
        if (last := search(checkpoint=tmp_path, max_seconds=1e-3)).effort.reason != "max_seconds":
            break
    assert call > 2 and last.effort == whole.effort
    same_bits(last.runs, whole.runs)


@pytest.mark.slow
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_killed_run_frees_its_checkpoint(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "No locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 0.6)
    with lock.held(tmp_path, 0):
        left = contents(tmp_path)  # What a kill leaves.
        with pytest.raises(ValueError, match="Another run"):
            solve(tmp_path)
    for name, data in left.items():
        (tmp_path / name).write_bytes(data)
    assert solve(tmp_path).success.all()


def test_a_checkpoint_of_version_1_is_continued(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "release/arrays1/checkpoint", tmp_path / "run")
    saved = checkpointed(tmp_path / "run", max_seconds=0)
    assert 0 < saved.success.sum() < len(saved.success)
    r = checkpointed(tmp_path / "run")
    assert r.success.all()
    assert_array_equal(r.x[saved.success], saved.x[saved.success])
    assert_allclose(r.x, 1, atol=1e-5)


SCRIPT = """
import sys, time
import jax, numpy as np
import jaxdescent as jd
from jaxdescent.engine.checkpoints import folder as checkpoint
from jaxdescent.engine.drivers import slices

jax.config.update("jax_enable_x64", True)
if sys.argv[2] == "slowly":
    checkpoint.Checkpoint.interval = property(lambda _: 0.01, lambda *_: None)
    run = slices.one_slice
    slices.one_slice = lambda *a: time.sleep(0.02) or run(*a[:-1], a[-1]._replace(ticks=50))
problem, starts = jd.problems.get("rosenbrock", 2), np.random.default_rng(0).normal(size=(2000, 2))
jd.minimize_batch(problem.fun, starts, gtol=1e-8, checkpoint=sys.argv[1]).save(sys.argv[1] + ".npz")
"""


@pytest.mark.slow
def test_a_process_that_is_killed_goes_on(tmp_path):
    folder = tmp_path / "run"
    problem, starts = (
        jd.problems.get("rosenbrock", 2),
        np.random.default_rng(0).normal(size=(2000, 2)),
    )

    def saved():
        return jd.minimize_batch(problem.fun, starts, gtol=1e-8, checkpoint=folder, max_seconds=0)

    def stamp():
        return [file.stat().st_mtime_ns for file in folder.glob("chunk-0.npz")]

    work = 0
    for pause in (0.0, 0.237):
        before = stamp()
        with subprocess.Popen([sys.executable, "-c", SCRIPT, folder, "slowly"]) as process:
            try:
                while stamp() == before and process.poll() is None:
                    time.sleep(0.01)
                with pytest.raises(ValueError, match="Another run"):
                    saved()
                time.sleep(pause)
            finally:
                process.kill()
        assert work < (work := saved().nfev.sum()) and not saved().success.all()
    subprocess.run([sys.executable, "-c", SCRIPT, folder, "quickly"], check=True)
    same_bits(jd.load(tmp_path / "run.npz"), jd.minimize_batch(problem.fun, starts, gtol=1e-8))


def test_a_finished_checkpoint_opens_without_the_right_to_write(tmp_path, monkeypatch):
    first, before = solve(tmp_path), contents(tmp_path)
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)  # Root may write anywhere.
    monkeypatch.setattr(lock, "held", None)
    same_bits(solve(tmp_path), first)
    assert contents(tmp_path) == before
