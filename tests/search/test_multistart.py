import contextlib
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.search import classifier, multistart

KEY = jax.random.key(0)
BOX = [(-2, 2)]


def wells(x, tilt=0.5):
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0]


def search(box=BOX, tilt=0.5, **options):
    return jd.multistart(wells, box, 32, args=(tilt,), **{"key": KEY, "gtol": 1e-6} | options)


@contextlib.contextmanager
def compilations(caplog):
    names = []
    caplog.clear()
    with caplog.at_level(logging.WARNING), jax.log_compiles():
        yield names
    names += [message for message in caplog.messages if message.startswith("Compiling")]


def test_the_runs_are_those_of_minimize_batch():
    survey = search(sampler="lhs")
    runs = jd.minimize_batch(wells, survey.starts, args=(0.5,), bounds=BOX, gtol=1e-6)
    assert_array_equal(survey.runs.x, runs.x)
    assert_allclose(survey.minima.x[:, 0], [-1.057454, 0.930403], atol=1e-5)


def test_a_new_key_box_or_data_compiles_nothing(caplog):
    with compilations(caplog) as names:
        jax.jit(lambda x: x + 1)(0)
    assert names
    search()
    with compilations(caplog) as names:
        surveys = [search(key=jax.random.key(1), tilt=9.0), search([(-3, 3)], gtol=1e-3)]
        assert all(repr(survey.group_by_value()) for survey in surveys)
    assert [len(survey.minima) for survey in surveys] == [1, 2]
    assert not names


def test_confine():
    assert search([(1.5, 2)]).minima.x.tolist() == [[1.5]]
    free = search([(1.5, 2)], confine=False)
    assert free.starts.min() >= 1.5
    assert free.minima.x.max() < 1


def test_a_failed_run_that_is_lowest_is_returned_without_success():
    survey = search(starts=np.resize([0.9304029265558517, -1.0], (32, 1)), max_steps=0)
    assert (survey.x.tolist(), survey.success) == ([-1], False)
    assert survey.minima.count.tolist() == [16]
    assert "max_steps" in repr(survey)


def test_a_failed_run_that_ties_with_a_minimum_does_not_hide_it():
    survey = search(starts=np.resize([1 + 1e-9, 1.0], (32, 1)), tilt=1e-13, max_steps=0, gtol=1e-10)
    assert survey.labels[:2].tolist() == [-1, 0]
    assert survey.success


def test_reaching_the_target_is_a_success_even_on_a_maximum():
    survey = search(starts=np.zeros((32, 1)), tilt=0.0, f_target=2.0)
    assert (survey.success, len(survey.minima)) == (True, 0)


@pytest.mark.slow
def test_maximize_a_pytree_with_aux_and_a_region_of_nan():
    def fun(p):
        return -wells(p["w"]) + jnp.log(p["s"]) - p["s"], 2 * p["s"]

    box = jd.Bounds({"w": np.float32([-2]), "s": -1.0}, {"w": np.float32([2]), "s": 3.0})
    survey = jd.multistart(fun, box, 64, key=KEY, has_aux=True, maximize=True, gtol=1e-3)
    assert_allclose(survey.minima.fun, [-0.48525, -1.48325], atol=1e-4)
    assert survey.fun == survey.minima.fun[0]
    assert (survey.x["w"].dtype, survey.x["s"].dtype) == (np.float32, np.float64)
    assert survey.runs.aux[survey.best] == pytest.approx(2, abs=1e-2)
    assert_array_equal(survey.labels < 0, survey.starts["s"] < 0)


def test_each_start_may_have_its_own_data():
    survey = search(tilt=np.resize([24.0, -24.0], 32), args_axes=0)
    assert_allclose(survey.runs.x[:, 0], np.resize([-2, 2], 32))
    assert survey.minima.count.tolist() == [16, 16]


def test_a_mesh_finds_the_same_minima():
    survey = search(mesh=jax.make_mesh((1,), ("starts",)))
    assert_allclose(survey.minima.x, search().minima.x, atol=1e-6)


def test_progress(capsys):
    search()
    assert not capsys.readouterr().err
    search(progress=True)
    assert "32/32" in capsys.readouterr().err


def test_ctrl_c_keeps_the_finished_runs(monkeypatch):
    def cut_short(fun, starts, **options):
        finished = np.arange(0, 32, 2)
        raise jd.Interrupted(jd.minimize_batch(fun, starts, **options)[finished], finished)

    whole = search()
    monkeypatch.setattr(multistart, "minimize_batch", cut_short)
    with pytest.raises(jd.Interrupted) as caught:
        search()
    assert_array_equal(caught.value.result.starts, whole.starts[::2])
    assert_array_equal(caught.value.result.labels, whole.labels[::2])


def test_ctrl_c_while_merging_keeps_every_run(monkeypatch):
    def interrupted_once(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(classifier.merge, "by_position", interrupted_once)
    with pytest.raises(jd.Interrupted) as caught:
        search()
    assert caught.value.result.minima.count.sum() == len(caught.value.indices) == 32


@pytest.mark.parametrize("function", [jd.multistart, jd.psdm, jd.global_minimize])
def test_mistakes_are_explained(function):
    name = function.__name__
    with pytest.raises(ValueError, match=f"{name} is random, so it needs a key"):
        function(wells, BOX)
    with pytest.raises(ValueError, match=r"(n_starts|population) must be at least"):
        function(wells, BOX, 0, key=KEY)
    with pytest.raises(ValueError, match="finite lower and upper"):
        function(wells, [(0, np.inf)], key=KEY)
    with pytest.raises(ValueError, match="Did you mean 'bfgs'"):
        function(wells, BOX, method="bfsg", key=KEY)
    with pytest.raises(ValueError, match="must return a scalar"):
        function(jnp.sin, BOX * 2, key=KEY)
    with pytest.raises(TypeError, match=rf"{name}\(\) got an unexpected keyword argument 'tol'"):
        function(wells, BOX, key=KEY, tol=1)
    with pytest.raises(TypeError, match="minimize_batch"):
        jax.jit(lambda: function(wells, BOX, key=KEY).x)()
    with pytest.raises(TypeError, match="minimize_batch"):
        jax.grad(lambda t: function(lambda x: wells(x, t), BOX, key=KEY).fun)(1.0)


def test_an_unknown_sampler_lists_the_known_ones():
    with pytest.raises(ValueError, match="sobol, lhs, uniform"):
        search(sampler="halton")
