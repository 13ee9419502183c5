import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdescent import problems

OTHER_SIZES = [
    ("circular_roof", 1),
    ("circular_roof", 95),
    ("lennard_jones", 39),
    ("lennard_jones", 114),
    ("levy_montalvo", 1),
    ("parabolic_roof", 1),
    ("rosenbrock", 11),
    ("schwefel_2_26", 30),
    ("styblinski_tang", 10),
]


def evaluate(problem, points):
    return jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(problem.fun)))(points))


def check_minimum(problem):
    """The minimisers are in the box, attain the minimum, are stationary and beat random points."""
    low, high = np.array(problem.box).T
    k = len(problem.minimizers)
    assert k > 0
    assert low.shape == problem.starts.shape[1:] == problem.minimizers.shape[1:] == (problem.n,)
    assert np.all((low <= problem.minimizers) & (problem.minimizers <= high))

    sample = np.random.default_rng(0).uniform(low, high, (256, problem.n))
    values, grads = evaluate(problem, np.r_[problem.minimizers, sample])
    np.testing.assert_allclose(values[:k], problem.minimum, rtol=1e-13, atol=1e-11)
    assert np.abs(grads[:k]).max() < (1e-8 if problem.smooth else np.inf)
    assert np.nanmin(values[k:]) > problem.minimum


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), [(name, None) for name in problems.names()] + OTHER_SIZES)
def test_minimizers_attain_the_minimum(name, n):
    problem = problems.get(name, n)
    assert problem.name == name
    assert n in (None, problem.n)
    check_minimum(problem)


@pytest.mark.parametrize("name", problems.names())
def test_float32_is_not_promoted(name):
    problem = problems.get(name)
    x = jax.ShapeDtypeStruct((problem.n,), jnp.float32)
    value = jax.eval_shape(problem.fun, x)
    assert (value.shape, value.dtype) == ((), jnp.float32)


@pytest.mark.parametrize(
    ("name", "n", "row", "value", "digits"),
    [
        ("rosenbrock", 2, 4, 1226, 9),
        ("rosenbrock", 2, 5, 4904, 9),
        ("powell", None, 0, 215, 9),
        ("parabolic_roof", None, 0, -438.71, 2),
        ("circular_roof", None, 0, -677.93561, 5),
        ("schwefel_1_2", 100, 0, 338350, 9),
        ("whitley", None, 0, 79.883154, 6),
    ],
)
def test_value_at_the_published_start(name, n, row, value, digits):
    problem = problems.get(name, n)
    assert round(float(jax.jit(problem.fun)(problem.starts[row])), digits) == value


@pytest.mark.parametrize(
    ("name", "n", "value", "digits"),
    [
        ("parabolic_roof", 95, -661.9945059, 7),
        ("circular_roof", 20, -994.21350, 5),
        ("circular_roof", 95, -1012.944, 3),
        ("mccormick", None, 1.2283696986, 10),
        ("lennard_jones", 21, -16.505384, 6),
        ("lennard_jones", 39, -44.326801, 6),
        ("lennard_jones", 114, -173.928427, 6),
    ],
)
def test_minimum_matches_the_reference_figure(name, n, value, digits):
    assert round(problems.get(name, n).minimum, digits) == value


def test_griewank_and_levy_montalvo_match_their_usual_forms():
    x = np.array([0.3, -4.0, 7.5])
    y = 1 + (x - 1) / 4
    ripple = 10 * np.sin(np.pi * y) ** 2
    levy = np.pi / 3 * (ripple[0] + (y[:2] - 1) ** 2 @ (1 + ripple[1:]) + (y[2] - 1) ** 2)
    griewank = x @ x / 4000 - np.cos(x / np.sqrt([1, 2, 3])).prod() + 1
    assert jax.jit(problems.get("levy_montalvo", 3).fun)(x) == pytest.approx(levy, rel=1e-13)
    assert jax.jit(problems.get("griewank", 3).fun)(x) == pytest.approx(griewank, rel=1e-13)


@pytest.mark.parametrize("name", ["ackley", "schwefel_2_26", "lennard_jones"])
def test_gradient_is_finite_at_the_singular_point(name):
    problem = problems.get(name)
    value, grad = evaluate(problem, np.zeros((1, problem.n), np.float32))
    assert np.isfinite(value).all() and np.isfinite(grad).all()


def test_get_shares_the_function_and_nothing_mutable():
    first = problems.get("himmelblau")
    first.box.clear()
    first.starts[:] = 0
    second = problems.get("himmelblau", n=2)
    assert second.fun is first.fun
    assert second.box == [(-5, 5), (-5, 5)]
    assert second.starts[:, 0].tolist() == [5, 10, 15, 20]
    assert problems.get("rastrigin", 3).fun is problems.get("rastrigin", 3).fun
    with pytest.raises(dataclasses.FrozenInstanceError):
        second.n = 3


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [
        ("Rosenbrok", None, "Did you mean 'rosenbrock'"),
        ("himmelblau", 3, "fixed size of 2"),
        ("rosenbrock", 1, "at least 2"),
        ("lennard_jones", 7, "3 × atoms"),
        ("sphere", 0, "positive integer"),
        ("sphere", 2.5, "positive integer"),
    ],
)
def test_bad_requests_are_explained(name, n, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name, n)


def test_cluster_without_a_known_minimum():
    problem = problems.get("lennard_jones", 3 * 56)
    assert problem.minimum is None
    assert problem.minimizers.shape == problem.starts.shape == (0, 168)
    assert problem.box[0][1] == pytest.approx(2 * problems.get("lennard_jones").box[0][1])
    with pytest.raises(ValueError, match="no known minimiser"):
        problems.shifted_rotated(problem, 0)


@pytest.mark.parametrize(("name", "n"), [("rastrigin", 5), ("himmelblau", 2), ("schwefel_2_26", 2)])
def test_shifted_rotated_keeps_the_minimum(name, n):
    problem = problems.get(name, n)
    moved = problems.shifted_rotated(problem, 1)
    check_minimum(moved)
    assert (moved.box, moved.minimum, moved.local) == (problem.box, problem.minimum, False)
    assert np.abs(moved.minimizers[0]).max() <= 0.6 * problem.box[0][1]
    assert jax.eval_shape(moved.fun, np.zeros(n, np.float32)).dtype == jnp.float32


def test_shifted_rotated_is_a_seeded_rigid_motion():
    problem = problems.get("booth")
    moved, again, other = (problems.shifted_rotated(problem, seed) for seed in (3, 3, 4))
    np.testing.assert_array_equal(moved.minimizers, again.minimizers)
    assert not np.allclose(moved.minimizers, other.minimizers)
    assert jax.jit(moved.fun)(moved.starts[0]) == pytest.approx(problem.fun(problem.starts[0]))

    before, after = (jax.jit(jax.hessian(p.fun))(np.zeros(2)) for p in (problem, moved))
    np.testing.assert_allclose(np.linalg.eigvalsh(after), np.linalg.eigvalsh(before))
    assert not np.allclose(after, before)
