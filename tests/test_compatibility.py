"""What the releases stored still opens, and what they offered is still there."""

import dataclasses
import functools
import inspect
import json
import pickle
import pickletools
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from tests.release import write_checkpoints1, write_checkpoints2, write_checkpoints3
from tests.release.write_version1 import FOLDER, contents, wells


def recorded(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def only(now, then):
    """`now`, without the fields that were added after `then`."""
    if isinstance(then, dict):
        return {name: only(now[name], value) for name, value in then.items()}
    if isinstance(then, list):
        return [only(*pair) for pair in zip(now, then, strict=True)]
    return now


@pytest.mark.parametrize("name", recorded("contents"))
def test_a_stored_object_opens_whole_and_is_stored_again_under_public_names(name):
    expected, item = recorded("contents")[name], stored(name)
    assert only(contents(item), expected) == expected
    again = pickle.dumps(item)
    assert contents(pickle.loads(again)) == contents(item)
    words = {word for _, word, _ in pickletools.genops(again) if isinstance(word, str)}
    ours = {word for word in words if word.startswith("jaxdescent")}
    assert ours and ours <= {"jaxdescent", "jaxdescent.directions", "jaxdescent.steps"}


def test_a_pickle_opens_before_the_library_is_imported(tmp_path):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).history.nit[1])"
    command = [sys.executable, "-c", code, str(FOLDER / "result.pickle")]
    assert subprocess.check_output(command, cwd=Path(jd.__file__).parents[1], text=True) == "5\n"


def test_stored_results_can_be_used():
    one, batch = stored("result"), stored("batch")
    assert "CONVERGED" in repr(one) and "minimum" in one.message
    assert jax.jit(lambda r: r.history.fun[0] - r.fun)(one) > 0
    assert "NaN" in batch[1].message and "2 succeeded" in batch._repr_html_()
    assert pd.DataFrame(batch.to_dict())["success"].tolist() == [True, False, True]
    assert dataclasses.replace(one, aux=None).fun == one.fun


@pytest.mark.parametrize("name", ["multistart", "global"])
def test_stored_surveys_can_be_used(name):
    survey = stored(name)
    assert "reached a minimum" in repr(survey)
    assert len(survey.minima) > len(survey.group_by_value().minima) == 1
    assert len(pd.DataFrame(survey.to_dict())) == len(survey.labels)


def test_stored_methods_and_bounds_can_be_used():
    x0 = {"a": jnp.array(0.5), "b": jnp.zeros(2)}
    for method in (stored("methods")["tuned"], stored("descent"), stored("from_optax")):
        r = jd.minimize(wells, x0, method, has_aux=True, bounds=stored("bounds"), gtol=1e-6)
        assert r.success
        assert_allclose([r.x["a"], *r.x["b"]], [np.roots([4, 0, -4, 0.5]).max(), 1.5, 1.5], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", write_checkpoints1.CALLS)
def test_a_checkpoint_of_release_1692a8f_keeps_its_finished_runs(name, tmp_path):
    shutil.copytree(write_checkpoints1.FOLDER / name, tmp_path / name)
    then, call = jd.load(write_checkpoints1.FOLDER / f"{name}.npz"), write_checkpoints1.CALLS[name]
    ended = np.asarray(then.success)
    assert (call(checkpoint=tmp_path / name, max_seconds=0).success == ended).all()
    now, fresh = call(checkpoint=tmp_path / name), call()
    assert now.success.all() and (now.x[ended] == then.x[ended]).all()
    assert_allclose(now.x, fresh.x, rtol=1e-6)
    if name == "fitted":
        assert_allclose(now.stderr, fresh.stderr, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:This call computes in float32")
@pytest.mark.parametrize("name", write_checkpoints2.CALLS)
def test_a_checkpoint_of_release_00629aa_goes_on_in_float32(name, tmp_path, default_settings):
    shutil.copytree(write_checkpoints2.FOLDER / name, tmp_path / name)
    then, call = jd.load(write_checkpoints2.FOLDER / f"{name}.npz"), write_checkpoints2.CALLS[name]
    ended = np.asarray(then.success)
    assert (call(checkpoint=tmp_path / name, max_seconds=0).success == ended).all()
    now = call(checkpoint=tmp_path / name)
    assert now.success.all() and now.x.dtype == np.float32
    assert (now.x[ended] == then.x[ended]).all()


@pytest.mark.parametrize("name", write_checkpoints3.FINISHED)
def test_its_single_solves_and_repeated_runs_open_whole(name, tmp_path, default_settings):
    shutil.unpack_archive(write_checkpoints3.ARCHIVE, tmp_path)
    then = jd.load(tmp_path / f"{name}.npz")
    now = write_checkpoints3.FINISHED[name](checkpoint=tmp_path / name, max_seconds=0)
    assert now.success.all()
    fields = [(r.x, r.fun, r.nfev, r.history) for r in (now, then)]
    jax.tree.map(np.testing.assert_array_equal, *fields)


def test_its_single_solve_goes_on_from_where_it_was_stopped(tmp_path, default_settings):
    shutil.unpack_archive(write_checkpoints3.ARCHIVE, tmp_path)
    then = jd.load(tmp_path / "stopped.npz")
    now = write_checkpoints3.single(checkpoint=tmp_path / "stopped")
    assert now.success and (now.history.x[0] == then.x).all()
    assert now.history.nit.max() == now.nit


def test_so_does_one_with_shared_parameters_and_its_fit_has_derived_errors(
    tmp_path, default_settings
):
    shutil.copytree(write_checkpoints2.FOLDER / "shared", tmp_path / "run")
    then = jd.load(write_checkpoints2.FOLDER / "shared.npz")
    with pytest.warns(UserWarning, match="an earlier release began this checkpoint"):
        now = write_checkpoints2.shared(checkpoint=tmp_path / "run")
    assert_allclose([now.x, now.stderr], [then.x, then.stderr], rtol=1e-4)
    area = lambda height, rate: height / rate  # noqa: E731
    assert then.correlation_factor is None
    assert_allclose(then.propagate(area), now.propagate(area), rtol=1e-3)
    assert_allclose(then.correlation, now.correlation, rtol=1e-3)


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_checkpoint_of_release_1692a8f_is_refused_for_another_constraint(factor, tmp_path):
    shutil.copytree(write_checkpoints1.FOLDER / "constrained", tmp_path / "run")
    problem = write_checkpoints1.valley, write_checkpoints1.STARTS
    disc = jd.Constraint(lambda x: factor * x @ x, upper=1)
    with pytest.raises(ValueError, match="differs in: constraints"):
        jd.minimize_batch(
            *problem, bounds=jd.Bounds(0, 2), constraints=disc, checkpoint=tmp_path / "run"
        )


def without_address(text):
    return text.partition(" at 0x")[0]


def test_every_released_name_takes_the_same_arguments():
    for name, parameters in recorded("interface").items():
        item = functools.reduce(getattr, name.split("."), jd)
        if parameters is None:
            continue
        parameters = [[*p[:2], without_address(p[2])] for p in parameters]
        now = inspect.signature(item).parameters
        described = [[p.name, p.kind.name, without_address(repr(p.default))] for p in now.values()]
        positional = [p for p in parameters if p[1].startswith("POSITIONAL")]
        assert described[: len(positional)] == positional, name
        assert all(p in described for p in parameters), name
        added = (now[p[0]] for p in described if p not in parameters)
        assert all(p.default is not p.empty for p in added), name


def test_statuses_keep_their_numbers():
    assert {name: jd.Status[name].value for name in recorded("status")} == recorded("status")
