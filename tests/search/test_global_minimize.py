import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxdescent as jd
from jaxdescent.search import context
from jaxdescent.search.strategies import moves
from tests.precisions import working_in

KEY = jax.random.key(0)
RASTRIGIN = jd.problems.shifted_rotated(jd.problems.get("rastrigin", 10), seed=1)


def search(**options):
    return jd.global_minimize(RASTRIGIN.fun, RASTRIGIN.box, **{"key": KEY} | options)


@pytest.mark.slow
def test_it_finds_the_optimum_of_a_rotated_rastrigin_and_stops_by_itself(dtype):
    survey = search()
    assert survey.success
    assert np.asarray(survey.x) == pytest.approx(RASTRIGIN.minimizers[0], abs=1e-4)
    assert (survey.x.dtype, survey.effort.reason) == (dtype, "settled")
    assert survey.minima.fun[1] == pytest.approx(0.995, abs=1e-3)


@pytest.mark.slow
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
    assert survey.effort.runs < search().effort.runs / 2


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

    monkeypatch.setattr(context, "minimize_batch", batch)
    with pytest.raises(jd.Interrupted) as caught:
        search()
    survey = caught.value.result
    assert (survey is None) == (rounds == 0)
    if rounds:
        values = np.concatenate([runs.fun for runs in batches])
        assert_array_equal(survey.runs.fun, values[caught.value.indices])
        assert (survey.fun, survey.effort.reason) == (values.min(), "interrupted")


@pytest.mark.slow
def test_the_optimum_is_returned_even_at_a_kink():
    ackley = jd.problems.shifted_rotated(jd.problems.get("ackley", 5), seed=0)
    survey = jd.global_minimize(ackley.fun, ackley.box, key=KEY)
    assert survey.fun < 1e-8
    assert survey.success == survey.runs.success[survey.best]
    assert jd.global_minimize(ackley.fun, ackley.box, key=KEY, f_target=1e-4).success


def peaks(p, hole):
    x = p["x"]
    return -((x[0] ** 2 + x[1] - 11) ** 2) - (x[0] + x[1] ** 2 - 7) ** 2 + jnp.sqrt(x[0] - hole) * 0


@pytest.mark.slow
@pytest.mark.parametrize(("hole", "count"), [(-9.0, 4), (0.0, 2), (9.0, 0)])
def test_equal_maxima_are_all_listed_and_nan_is_never_one(hole, count):
    box = jd.Bounds(-5, {"x": np.full(2, 5.0)})
    survey = jd.global_minimize(peaks, box, key=KEY, args=(hole,), maximize=True)
    assert np.count_nonzero(survey.minima.fun > -1e-12) == count
    assert survey.success == bool(count)


@pytest.mark.slow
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
    inputs = moves.MoveInputs(rng.random(shape), 0.3, rng)
    points, used = moves.propose(inputs.selected(2000), inputs, np.arange(len(moves.MOVES)) == 2)
    assert points.shape == (2000, shape[1])
    assert np.all((points >= 0) & (points <= 1))
    counts = np.bincount(used)
    assert counts[2] > 1500
    assert counts.min() > 30


@pytest.mark.parametrize(
    "options", [{"max_runs": 0}, {"max_seconds": -1}, {"f_target": np.nan}, {"args_axes": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        search(**options)


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0] * np.logspace(0, 2, 6)


def ellipsoid(x):
    return jnp.sum(((x - 1) @ TURN) ** 2)


def misled(x, slope):
    """Its value is the ellipsoid's, and its gradient `slope`."""
    return jax.lax.stop_gradient(ellipsoid(x)) + jnp.sum(lying(x, slope))


@jax.custom_jvp
def lying(x, slope):
    return 0 * x


lying.defjvp(lambda at, change: (0 * at[0], at[1] * jnp.cos(1e5 * at[0]) * change[0]))


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0.0, 1e3, np.nan])
def test_a_useless_gradient_is_no_obstacle(slope):
    with working_in("float32"):
        survey = jd.global_minimize(misled, [(-5, 5)] * 6, key=KEY, args=(slope,))
    assert survey.fun < 1e-5 and survey.fun == pytest.approx(float(ellipsoid(survey.x)), abs=1e-7)
    assert not survey.runs.isolated[survey.best]


@pytest.mark.slow
def test_the_users_points_are_tried_first():
    def needle(p):
        return jnp.sum(p["x"] ** 2) - 99 * jnp.exp(-1e4 * jnp.sum((p["x"] - p["at"]) ** 2))

    starts = {"x": np.array([[0.0, 1, 2], [3.001, 3, 3]]), "at": np.full(2, 3.0)}
    options = {"key": KEY, "starts": starts, "fixed": "at", "max_runs": 128}
    survey = jd.global_minimize(needle, jd.Bounds(-5, 5), **options)
    assert survey.success and survey.fun < -70 and survey.x["at"] == 3


def test_a_search_in_pieces_has_the_bits_of_an_unbroken_one(tmp_path):
    whole, pieces = search(max_runs=2000), []
    while not pieces or pieces[-1].effort.reason == "max_seconds":
        pieces.append(search(max_runs=2000, checkpoint=tmp_path, max_seconds=0.02 * len(pieces)))
    for survey in (pieces[-1], search(max_runs=2000, checkpoint=tmp_path)):
        assert len(pieces) > 1 and survey.effort == whole.effort
        assert_array_equal(survey.runs.x, whole.runs.x)
    with pytest.raises(ValueError, match="key"):
        search(max_runs=2000, checkpoint=tmp_path, key=jax.random.key(1))
