"""What each step rule promises about the lengths it takes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.steps import genetic

rosenbrock = jd.problems.get("rosenbrock").fun
X0 = np.array([-1.2, 1.0])
KEY = jax.random.key(0)


def steps_of(method, steps=20):
    """Return f, the lengths, and the slope along each step at its two ends."""
    r = jd.minimize(rosenbrock, X0, method, gtol=0, max_steps=steps, history=True, key=KEY)
    assert r.nit == steps
    x, f, length = (
        np.asarray(a)[: steps + 1] for a in (r.history.x, r.history.fun, r.history.step)
    )
    g, s = jax.jit(jax.vmap(jax.grad(rosenbrock)))(x), np.diff(x, axis=0)
    return f, length[1:], np.sum(np.array(g)[:-1] * s, axis=1), np.sum(np.array(g)[1:] * s, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.BFGS(1e-4, 0.9), jd.BFGS(0.3, 0.4), jd.CG(1e-4, 0.1)])
def test_wolfe_inequalities(method):
    f, _, before, after = steps_of(method, 12)
    assert np.all(np.diff(f) <= method.c1 * before)
    assert np.all(np.abs(after) <= method.c2 * np.abs(before) * (1 + 1e-9))


def test_wolfe_takes_the_first_trial_that_passes():
    """On ‖x‖² / 4 a unit step halves the slope, which passes, though the line is least at 2."""
    method = jd.Descent(jd.directions.Steepest(), jd.steps.Wolfe())
    r = jd.minimize(lambda x: x @ x / 4, X0, method, gtol=0, max_steps=5, history=True)
    np.testing.assert_array_equal(r.history.step[1:6], 1)
    np.testing.assert_array_equal(r.x, X0 / 32)


def test_halving_takes_the_longest_length_that_passes():
    x, expected, value = X0, [], jax.jit(jax.value_and_grad(rosenbrock))
    for _ in range(20):
        (f, g), length = jax.device_get(value(x)), 1.5
        while value(x - length * g)[0] - f > -length / 2 * (g @ g):
            length /= 2
        x = x - length * g
        expected.append(length)
    np.testing.assert_array_equal(steps_of(jd.Armijo(3.0))[1], expected)


def test_nonmonotone_steps_rise_but_stay_below_the_last_ten():
    f, *_ = steps_of(jd.BB(), 40)
    assert np.any(np.diff(f) > 0)
    assert all(f[k] < f[max(k - 10, 0) : k].max() for k in range(1, len(f)))


def two_wells(x):
    """Its slope is (x − 1)(x − 2)(x − 4), so the far well is the deeper."""
    return x**4 / 4 - 7 * x**3 / 3 + 7 * x**2 - 8 * x


@pytest.mark.parametrize(("first", "expected"), [(False, 4), (True, 1)])
def test_exact_search_takes_the_lowest_or_the_nearest_minimiser(first, expected):
    r = jd.minimize(two_wells, 0.0, jd.SD(first), gtol=0, max_steps=1)
    assert r.x == pytest.approx(expected, abs=1e-13)


def test_exact_search_reaches_a_distant_minimum_and_counts_its_work():
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return (x - 1e9) ** 2

    r = jd.minimize(f, 0.0, jd.SD(first=True), gtol=1e-3)
    jax.effects_barrier()
    assert r.success and r.nit <= 4
    assert r.nfev == r.njev == len(seen)


def test_exact_search_holds_few_points_at_once():
    n = 1000
    solve = jax.jit(lambda x: jd.minimize(rosenbrock, x, "sd", gtol=1e-6))
    memory = solve.lower(jnp.zeros(n)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 64 * n * 8  # The ray has 577 samples.


def stiff(x):
    return 1e6 * x**2


def test_random_lengths_fall_back_on_the_shortest():
    options = {"gtol": 0, "max_steps": 1, "key": KEY}
    r = jd.minimize(stiff, 1.0, jd.RandomStep(rounds=7, safeguard=False), **options)
    assert r.x == pytest.approx(1 - 1e-4 * 2e6)  # The published rule lets f rise.
    assert r.counts["fallbacks"] == 1 and r.njev == 1 + 7 + 1
    r = jd.minimize(stiff, 1.0, jd.RandomStep(rounds=7), **options)
    assert r.counts["fallbacks"] == 1 and r.fun < stiff(1.0)


@pytest.mark.parametrize("scale", [1e12, 1e-30])
def test_random_lengths_end_where_a_step_mirrors_x_or_cannot_move_it(scale):
    def f(x, scale):
        return scale * (x - 1) ** 2

    r = jd.minimize(f, 3.0, jd.RandomStep(), args=(scale,), key=KEY, max_steps=100)
    assert r.success and r.x == pytest.approx(1)


def test_genetic_lengths_stay_in_range_and_lower_f():
    f, length, *_ = steps_of(jd.GASDM(low=1e-4, high=2e-3))
    assert np.all(np.diff(f) < 0)
    assert np.all((length >= 1e-4 * (1 - 1e-9)) & (length <= 2e-3 * (1 + 1e-9)))


def draws(*shape):
    return np.random.RandomState(0).uniform(size=shape)


def test_selection_follows_the_exponential_ranking():
    values = jnp.array([3.0, jnp.inf, 0.0, 2.0, 2.0])
    ranks = np.array([3, 4, 0, 1, 2])
    even = (np.arange(10_000).reshape(-1, 5) + 0.5) / 10_000
    chosen = jax.jit(jax.vmap(lambda u: genetic.choose(values, u)))(even)
    shares = np.bincount(np.ravel(chosen)) / even.size
    np.testing.assert_allclose(shares, 0.8**ranks * 0.2 / (1 - 0.8**5), atol=2e-4)


def test_crossover_leans_to_the_fittest_parent():
    values, chosen = jnp.array([2.0, 0.0, 1.0]), jnp.arange(3)
    cross = jax.jit(jax.vmap(lambda v, u: genetic.cross(v, chosen, values, 0.9, u), (None, 0)))
    # Crossover is linear in the genes, so unit vectors reveal each parent's weight.
    weights = np.stack([cross(np.eye(3)[k], draws(500, 2, 3)) for k in np.argsort(values)], -1)
    np.testing.assert_allclose(weights.sum(axis=-1), 1)
    assert np.all(weights >= 0) and np.all(np.diff(weights) <= 1e-12)
    assert np.all(weights[:, 0] == [1, 0, 0]) and np.all(weights[:, 1, 2] == 0)
    np.testing.assert_allclose(weights[:, 2].mean(axis=0), np.array([11, 5, 2]) / 18, atol=0.02)


@pytest.mark.parametrize(("age", "rate"), [(0.0, 0.2), (0.5, 0.03**0.5), (1.0, 0.0)])
def test_mutation_stays_in_range_and_fades(age, rate):
    genes = np.linspace(-2, 3, 20_000)
    moved = np.asarray(jax.jit(genetic.mutate)(genes, -2.0, 3.0, age, draws(3, genes.size)))
    assert np.all((moved >= -2) & (moved <= 3))
    assert np.mean(moved != genes) == pytest.approx(rate, abs=0.01)
    assert np.abs(moved - genes).max() <= 5 * (1 - age) ** 2


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (jd.MSDM(1.0), "gamma"),
        (jd.OA(np.array([0.1, 0.2])), "jax.vmap"),
        (jd.OA(variant="bfgs3"), "variant"),
        (jd.OA(initial="zero"), "initial"),
        (jd.BB("medium"), "variant"),
        (jd.Armijo(0.0), "initial"),
        (jd.RandomStep(low=2.0), "high - low"),
        (jd.RandomStep(rounds=2.5), "rounds"),
        (jd.RandomStep(candidates=2.0), "candidates"),
        (jd.Descent(jd.directions.Steepest(), jd.steps.Exact(nearest=1e5)), "nearest"),
    ],
)
def test_options_out_of_range_are_named(method, name):
    with pytest.raises(ValueError, match=name):
        jd.minimize(rosenbrock, X0, method, key=KEY)
