"""Which runs count as one minimum, and which as none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.search import merge
from tests.precisions import working_in

KEY = jax.random.key(0)
HIMMELBLAU = jd.problems.get("himmelblau")


def survey_of(name, n_starts, n=None, box=None, **options):
    problem = jd.problems.get(name, n)
    return jd.multistart(problem.fun, box or problem.box, n_starts, key=KEY, **options)


def rows(x):
    return sorted(np.round(np.asarray(x, float), 2).tolist())


def test_himmelblau_has_four_minima_of_equal_value(dtype):
    survey = survey_of("himmelblau", 4096)
    assert rows(survey.minima.x) == rows(HIMMELBLAU.minimizers)
    assert survey.minima.x.dtype == dtype
    assert survey.minima.count.sum() == 4096
    assert_allclose(survey.runs.x, np.asarray(survey.minima.x)[survey.labels], atol=1e-4)
    assert survey.unseen == 0
    # A box far larger than the gaps between the minima must not blur them.
    assert rows(survey_of("himmelblau", 4096, box=[(-2e3, 2e3)] * 2).minima.x) == rows(
        HIMMELBLAU.minimizers
    )


@pytest.mark.slow
def test_the_six_hump_camel_has_six(dtype):
    survey = survey_of("six_hump_camel", 1024, box=[(-3, 3), (-2, 2)])
    assert_allclose(survey.minima.fun, np.repeat([-1.031628, -0.215464, 2.10425], 2), atol=1e-5)
    assert len(survey.group_by_value().minima) == 3


@pytest.mark.slow
def test_styblinski_tang_has_thirty_two(dtype):
    survey = survey_of("styblinski_tang", 2048, 5)
    assert len(survey.minima) == len(np.unique(np.sign(survey.minima.x), axis=0)) == 32


@pytest.mark.slow
@pytest.mark.parametrize("rule", [{}, {"gtol": 1e-4}])
def test_a_start_on_the_maximum_adds_no_minimum(dtype, rule):
    starts = np.linspace(-2, 2, 9)
    survey = jd.multistart(lambda x: (x**2 - 1) ** 2, jd.Bounds(-2, 2), starts=starts, **rule)
    assert rows(survey.minima.x) == [-1, 1]
    assert (survey.labels[4] == -2) == bool(rule)


@pytest.mark.slow
def test_powell_is_one_flat_minimum(dtype):
    assert survey_of("powell", 256).minima.count.tolist() == [256]


def polynomial(x, c):
    return c[0] * x[0] ** 2 + c[1] * x[0] ** 3 + c[2] * x[0] ** 4 + c[3] * x[0] ** 10 + x[1] ** 2


def survey_polynomial(c, starts=None):
    starts = np.random.default_rng(0).uniform(-1, 1, (64, 2)) if starts is None else [starts] * 64
    options = {"starts": starts, "args": (np.array(c, float),), "gtol": 1e-5}
    return jd.multistart(polynomial, [(-1, 1)] * 2, **options)


@pytest.mark.parametrize("c", [(0, 0, 1, 0), (0, 0, 0, 1)])
def test_ends_scattered_around_a_flat_minimum_are_one_entry(c):
    survey = survey_polynomial(c)
    assert np.ptp(survey.runs.x[:, 0]) > 1e-2
    assert survey.minima.count.tolist() == [64]


def test_close_minima_with_a_low_barrier_stay_apart():
    survey = survey_polynomial((-2e3 * 0.01**2, 0, 1e3, 0))
    assert rows(survey.minima.x) == [[-0.01, 0], [0.01, 0]]


@pytest.mark.parametrize(
    ("c", "start"),
    [
        ((-1, 0, 1, 0), (0, 0.5)),
        ((-1e-9, 0, 0, 0), (0, 0)),
        ((0, 0, -1, 0), (0, 0)),
        ((0, 1, 0, 0), (0, 0)),
        ((0, 1, 0, 0), (1e-3, 0)),
    ],
)
def test_saddles_and_inflections_are_no_success(c, start):
    survey = survey_polynomial(c, start)
    assert survey.runs.success.all()
    assert (survey.success, len(survey.minima), set(survey.labels.tolist())) == (False, 0, {-2})
    assert "saddle" in repr(survey)


def test_no_end_beside_an_inflection_is_a_minimum(dtype):
    for x in np.geomspace(1e-5, 1.8e-3, 24):
        assert not survey_polynomial((0, 1, 0, 0), (x, 0)).success


def test_curvature_across_an_active_bound_does_not_count():
    assert rows(survey_polynomial((-1, 0, 0, 0)).minima.x) == [[-1, 0], [1, 0]]


@pytest.mark.slow
def test_a_saddle_among_many_variables():
    def fun(x):
        return jnp.sum(jnp.arange(1, 200) * x[1:] ** 2) + (x[0] ** 2 - 1) ** 2

    starts = np.zeros((2, 200))
    starts[1, 0] = 0.5
    assert jd.multistart(fun, jd.Bounds(-2, 2), starts=starts, gtol=1e-6).labels.tolist() == [-2, 0]


def test_a_ring_of_minima_has_no_saddles_and_one_value():
    survey = jd.multistart(lambda x: (x @ x - 1) ** 2, [(-2, 2)] * 2, 64, key=KEY, gtol=1e-6)
    assert len(survey.minima) > 32
    grouped = survey.group_by_value()
    assert grouped.minima.count.tolist() == [64]
    assert not grouped.labels.any()


@pytest.mark.parametrize(("count", "distinct"), [(10**6, 50), (10**5, 10**5)])
def test_merging_asks_about_a_few_pairs_for_each_distinct_point(count, distinct):
    rng = np.random.default_rng(0)
    truth = np.arange(count) % distinct
    points = rng.random((distinct, 8))[truth] + rng.uniform(0, 1e-10, (count, 8))
    asked = []

    def compare(worse, better):
        asked.append(len(worse))
        return np.zeros((2, len(worse)), bool)

    assert_array_equal(merge.by_position(points, 1e-8, compare), truth)
    assert sum(asked) <= 8 * distinct


def test_groups_of_values_do_not_chain():
    assert merge.by_value(np.arange(7.0), 2.5).tolist() == [0, 0, 0, 3, 3, 3, 6]


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0.2, 0.0])
def test_a_wide_box_does_not_merge_minima(tilt):
    with working_in("float32"):
        s = jd.multistart(
            lambda x: (x**2 - 1) ** 2 + tilt * x, jd.Bounds(-1e5, 1e5), 64, key=jax.random.key(0)
        )
    expected = [-1.024, 0.974] if tilt else [-1, 1]
    np.testing.assert_allclose(np.sort(s.minima.x), expected, atol=1e-3)


@pytest.mark.slow
def test_a_plateau_is_not_listed(dtype):
    def well(x):
        return 1 - jnp.exp(-jnp.sum((x - jnp.array([9, -11])) ** 2))

    s = jd.multistart(well, [(-20, 20)] * 2, 256, key=jax.random.key(0))
    assert len(s.minima) == 1 and s.fun < 1e-6 and "ended on a plateau" in repr(s)
    np.testing.assert_array_equal(s.labels == -3, s.runs.fun > 0.5)


@pytest.mark.slow
def test_higher_minima_with_a_symmetry_are_listed():
    def rings(x):  # The third variable is unused.
        return jnp.cos(x[0] ** 2 + x[1] ** 2) + 0.01 * (x[0] ** 2 + x[1] ** 2)

    s = jd.multistart(rings, [(-2.4, 2.4)] * 3, 64, key=jax.random.key(0))
    assert len(s.group_by_value().minima) == 2 and not np.any(s.labels == -3)


def test_a_search_with_no_finite_run_says_so():
    s = jd.global_minimize(lambda x: x[0] * jnp.nan, [(0, 1)], 2, key=jax.random.key(0))
    assert s.effort.reason == "nonfinite" and "in every run" in repr(s) and "settled" not in repr(s)
