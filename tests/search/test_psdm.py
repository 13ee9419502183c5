import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxdescent as jd

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), [("sphere", 30), ("schwefel_1_2", 30)])
def test_every_member_solves_the_convex_problems_of_the_paper(name, n):
    survey = jd.psdm(jd.problems.get(name, n).fun, [(-100, 100)] * n, key=KEY)
    assert survey.runs.fun.max() < 1e-6
    assert set(survey.runs.status.tolist()) == {jd.Status.GTOL}
    assert survey.minima.count.tolist() == [20]


@pytest.mark.slow
def test_the_population_escapes_the_traps_of_levy_montalvo(dtype):
    problem = jd.problems.get("levy_montalvo", 10)
    survey = jd.psdm(problem.fun, problem.box, key=KEY)
    assert survey.success
    assert survey.fun < 1e-6
    assert survey.minima.fun[1] > 0.3
    assert survey.minima.count.sum() == 20


def raised(x, floor):
    return floor + (x[0] - 3) ** 2 + 5 * (x[1] - 3) ** 2


def search(floor=0.0, **options):
    return jd.psdm(raised, [(0, 1)] * 2, args=(floor,), **{"key": KEY} | options)


@pytest.mark.slow
def test_the_box_holds_only_the_starts_unless_confined():
    assert np.asarray(search().x) == pytest.approx([3, 3])
    assert search(confine=True, gtol=1e-6).x.tolist() == [1, 1]


def test_the_key_fixes_every_bit():
    assert_array_equal(search().runs.x, search().runs.x)
    assert not np.array_equal(search().starts, search(key=jax.random.key(1)).starts)


def test_members_that_rounding_stops_at_a_minimum_succeed():
    assert search(1e6).minima.count.tolist() == [20]
    strict = search(1e6, gtol=1e-6)
    assert_array_equal(strict.runs.x, search(1e6).runs.x)
    assert strict.runs.success.all() and np.sum(strict.runs.status == jd.Status.GTOL) < 10


def test_members_that_stall_elsewhere_fail():
    survey = search(method=jd.GASDM(low=10.0, high=100.0))
    assert set(survey.runs.status.tolist()) == {jd.Status.STALLED}
    assert (survey.success, len(survey.minima)) == (False, 0)
