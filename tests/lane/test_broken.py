"""A method is credited with its own steps alone."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd

STARTS = np.random.default_rng(0).uniform(-2, 2, (16, 2))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@jd.pytree
class Multiple(jd.directions.Direction):
    factor: float = -1.0

    def __call__(self, point, state):
        return self.factor * point.grad, state


@jd.pytree
class Fading(jd.directions.Direction):
    def init(self, point):
        return 1

    def __call__(self, point, weight):
        return -weight * point.grad, 0.9 * weight


@jd.pytree
class Still(jd.steps.Step):
    def begin(self, line, state):
        return 0.0, state


@pytest.mark.parametrize(
    ("factor", "status", "words"),
    [
        (1.0, jd.Status.UPHILL, "does not descend"),
        (np.nan, jd.Status.NAN_DIRECTION, "NaN"),
        (0.0, jd.Status.ZERO_STEP, "zero length"),
    ],
)
def test_the_audit_does_not_solve_for_a_broken_direction(dtype, factor, status, words):
    r = jd.minimize_batch(rosenbrock, STARTS, jd.Descent(Multiple(factor), jd.steps.Wolfe()))
    assert np.all(r.status == status) and not r.nit.any() and words in r[0].message
    np.testing.assert_allclose(r.x, STARTS, rtol=1e-6)


def test_nor_for_a_step_of_no_length(dtype):
    r = jd.minimize(rosenbrock, STARTS[0], jd.Descent(Multiple(), Still()))
    assert r.status == jd.Status.ZERO_STEP


def test_a_move_of_the_audit_is_counted_apart(dtype):
    def saddle(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    r = jd.minimize_batch(saddle, np.array([[1.0, 0.0], [1.0, 0.9]]))
    assert r.success.all() and r.counts["audit_moves"].tolist() == [1, 0]


def test_a_restart_by_the_safeguard_is_counted(dtype):
    @jd.pytree
    class Forgetful(jd.directions.Direction):  # Every second step points uphill.
        def init(self, point):
            return point.grad

        def __call__(self, point, state):
            return jnp.where(point.age == 0, -1, 1) * point.grad, state

    method = jd.Descent(Forgetful(), jd.steps.Wolfe())
    r = jd.minimize(rosenbrock, STARTS[0], method, gtol=0, max_steps=5)
    assert r.nit == 5 and r.counts["restarts"] == 4


def test_a_state_is_never_cut_back_to_an_integer():
    with pytest.raises(TypeError, match="becomes a float"):
        jd.minimize(rosenbrock, STARTS[0], jd.Descent(Fading(), jd.steps.Wolfe()))


def test_the_history_of_barzilai_borwein_holds_its_lambda(dtype):
    weights = np.array([1.0, 3.0, 7.0], dtype)
    r = jd.minimize(
        lambda x: jnp.sum(weights * x**2) / 2, np.ones(3), "bb", gtol=1e-3, history=True
    )
    x, lengths = np.asarray(r.history.x), np.asarray(r.history.step)
    np.testing.assert_allclose(x[1:5], x[:4] * (1 - lengths[1:5, None] * weights), atol=1e-5)
    assert len(set(lengths[1:5].tolist())) == 4
