import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxdescent as jd
from jaxdescent.search import hopping, moves

KEY = jax.random.key(0)
RASTRIGIN = jd.problems.shifted_rotated(jd.problems.get("rastrigin", 10), seed=1)


def search(**options):
    return jd.global_minimize(RASTRIGIN.fun, RASTRIGIN.box, **{"key": KEY} | options)


def test_it_finds_the_optimum_of_a_rotated_rastrigin_and_stops_by_itself(dtype):
    survey = search()
    assert survey.success
    assert np.asarray(survey.x) == pytest.approx(RASTRIGIN.minimizers[0], abs=1e-4)
    assert (survey.x.dtype, survey.effort.reason) == (dtype, "settled")
    assert survey.minima.fun[1] == pytest.approx(0.995, abs=1e-3)


def test_a_budget_of_runs():
    survey = search(max_runs=300)
    assert (survey.effort.reason, survey.effort.rounds, survey.effort.runs) == ("max_runs", 2, 256)
    assert_array_equal(survey.runs.x, search(max_runs=300).runs.x)
    assert np.isnan(survey.unseen)
    assert "max_runs, after 2 rounds, 256 runs" in repr(pickle.loads(pickle.dumps(survey)))


def test_a_budget_of_time(capsys):
    effort = search(max_seconds=0, progress=True).effort
    assert (effort.reason, effort.rounds) == ("max_seconds", 1)
    assert "128run" in capsys.readouterr().err


def test_a_target():
    survey = search(f_target=8.0)
    assert survey.effort.reason == "f_target"
    assert survey.fun <= 8
    assert search(max_runs=survey.effort.runs - 128).fun > 8


def test_a_new_key_compiles_nothing(compilations):
    search(max_runs=128)
    compilations.clear()
    search(key=jax.random.key(1), max_runs=1000)
    assert not compilations


@pytest.mark.parametrize("rounds", [0, 3])
def test_ctrl_c_keeps_the_best_runs(monkeypatch, rounds):
    batches = []

    def batch(*args, **options):
        if len(batches) == rounds:
            raise KeyboardInterrupt
        batches.append(jd.minimize_batch(*args, **options))
        return batches[-1]

    monkeypatch.setattr(hopping, "minimize_batch", batch)
    with pytest.raises(jd.Interrupted) as caught:
        search()
    survey = caught.value.result
    assert (survey is None) == (rounds == 0)
    if rounds:
        values = np.concatenate([runs.fun for runs in batches])
        assert_array_equal(survey.runs.fun, values[caught.value.indices])
        assert (survey.fun, survey.effort.reason) == (values.min(), "interrupted")


def test_the_optimum_is_returned_even_at_a_kink():
    ackley = jd.problems.shifted_rotated(jd.problems.get("ackley", 5), seed=0)
    survey = jd.global_minimize(ackley.fun, ackley.box, key=KEY)
    assert survey.fun < 1e-8
    assert survey.success == survey.runs.success[survey.best]
    assert jd.global_minimize(ackley.fun, ackley.box, key=KEY, f_target=1e-4).success


def peaks(p, hole):
    x = p["x"]
    return -((x[0] ** 2 + x[1] - 11) ** 2) - (x[0] + x[1] ** 2 - 7) ** 2 + jnp.sqrt(x[0] - hole) * 0


@pytest.mark.parametrize(("hole", "count"), [(-9.0, 4), (0.0, 2), (9.0, 0)])
def test_equal_maxima_are_all_listed_and_nan_is_never_one(hole, count):
    box = jd.Bounds(-5, {"x": np.full(2, 5.0)})
    survey = jd.global_minimize(peaks, box, key=KEY, args=(hole,), maximize=True)
    assert np.count_nonzero(survey.minima.fun > -1e-12) == count
    assert survey.success == bool(count)


def test_a_flat_minimum_is_one_success():
    powell = jd.problems.get("powell")
    survey = jd.global_minimize(powell.fun, powell.box, key=KEY, max_runs=2000)
    assert (survey.success, len(survey.minima)) == (True, 1)


def test_an_objective_with_no_minimum_is_reported_at_once():
    survey = jd.global_minimize(lambda x: x[0], [(0, 1)], key=KEY, confine=False)
    assert (survey.success, survey.effort.reason, survey.effort.rounds) == (False, "diverged", 1)


@pytest.mark.parametrize("shape", [(1, 1), (16, 7)])
def test_proposals_stay_in_the_cube_and_favour_the_move_that_earns(shape):
    rng = np.random.default_rng(0)
    proposer, members = moves.Proposer(rng), rng.random(shape)
    points = proposer.propose(members, 500)
    assert points.shape == (500, shape[1])
    assert np.all((points >= 0) & (points <= 1))
    proposer.reward(1.0 * (proposer.used == 2))
    proposer.propose(members, 500)
    counts = np.bincount(proposer.used)
    assert counts[2] > 300
    assert counts.min() > 5


@pytest.mark.parametrize(
    "options", [{"max_runs": 0}, {"max_seconds": -1}, {"f_target": np.nan}, {"args_axes": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        search(**options)
