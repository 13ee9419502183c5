"""The results of Johari, Rivaie and Mamat (2018), of Kiran (2021) and of Jabeen and Bhunia."""

import numpy as np
import pytest

import jaxdescent as jd
from benchmarks.papers import population, random_steps, scaled_gradients


@pytest.mark.slow
def test_stable_cells_of_joharis_table():
    cells = [cell for cell in scaled_gradients.CELLS if cell.stable]
    outcomes = dict(zip(cells, scaled_gradients.run(cells), strict=True))
    assert len(cells) == 157
    assert sum(got == cell.reference for cell, got in outcomes.items()) >= 150
    assert sum(got == cell.paper for cell, got in outcomes.items()) >= 124
    assert {">1000", "Fail"} < set(outcomes.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fewest", "most", "exact"),
    [
        ("tilted_quadratic", 13, 34, 7),
        ("sine_valley", 16, 31, 11),
        ("booth", 22, 49, 39),
        ("matyas", 270, 291, 69),
        ("easom", 11, 20, 2),
        ("mccormick", 7, 15, 3),
        ("mixed_quartic", 9, 23, 12),
        ("biquadratic", 4, 11, 3),
    ],
)
def test_kirans_smooth_functions(name, fewest, most, exact):
    runs = random_steps.run(name, random_steps.RANDOM, seeds=15)
    assert np.all(runs.status == jd.Status.GTOL_REL)
    assert np.all(np.linalg.norm(runs.jac, axis=1) <= 1e-4 * (1 + np.abs(runs.fun)))
    np.testing.assert_allclose(runs.fun, jd.problems.get(name).minimum, atol=1e-6)
    assert fewest <= np.median(runs.nit) <= most
    assert random_steps.run(name, random_steps.EXACT).nit[0] == exact


def test_kirans_count_of_evaluations():
    runs = random_steps.run(
        "matyas", random_steps.RANDOM
    )  # Every length up to 1 descends, so no round fails.
    assert random_steps.evaluations(runs) == 1 + 3 * runs.nit
    assert runs.nfev == 4 * (1 + runs.nit)


@pytest.mark.parametrize("name", ["schwefel_2_21", "schwefel_2_22", "shifted_abs"])
def test_kirans_rule_does_not_succeed_on_a_kink(name):
    run = random_steps.run(name, random_steps.RANDOM)[0]
    assert not run.success and run.status == jd.Status.MAX_STEPS
    assert run.counts["fallbacks"] > 0


def case(name):
    return next(case for case in population.CASES if case.name == name)


def test_gasdm_solves_schwefel():
    runs = population.run(case("schwefel_1_2"), jd.GASDM(10, safeguard=False), trials=3)
    assert np.all(runs.fun < 1e-6) and np.all(runs.nit < 2500)
    # Each tick has one evaluation of its own, and the last runs a GA that is not used.
    np.testing.assert_array_equal(population.evaluations(runs, 10), runs.nfev - runs.njev - 60)


def test_armijo_on_the_sphere():
    method = jd.Armijo(2.0, safeguard=False)
    runs = population.run(case("sphere"), method, trials=3)
    assert np.all(runs.fun == 0) and np.all(runs.nit == 1)
    runs = population.run(case("sphere"), jd.Armijo(1e4, safeguard=False))
    assert runs.success.all() and np.median(runs.nit) == 22


def test_verdicts():
    assert scaled_gradients.verdict("19", ["19", "25"]) == "equal"
    assert scaled_gradients.verdict("19", ["15", "Fail", "25"]) == "inside the spread"
    assert scaled_gradients.verdict("Fail", ["15", "Fail"]) == "inside the spread"
    assert scaled_gradients.verdict("19", [">1000", ">1000"]) == "not reproduced"
    assert scaled_gradients.verdict(">1000", ["15", "25"]) == "not reproduced"
    assert population.verdict(3, 3, 15) == "reached"
    assert population.verdict(9, 15, 12) == "lower, within chance"
    assert population.verdict(2, 15, 12) == "lower"
