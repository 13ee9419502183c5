"""A direction and a step rule written outside the library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd

WEIGHTS = np.array([1.0, 3.0])


def bowl(x):
    return jnp.sum(WEIGHTS * (x - 1) ** 2) / 2


@jd.pytree
class Momentum(jd.directions.Direction):
    beta: float = 0.3
    diagnostics = ("speed",)

    def init(self, point):
        return jnp.zeros_like(point.x)

    def __call__(self, point, velocity):
        velocity = self.beta * velocity - point.grad
        point.note("speed", jnp.linalg.norm(velocity))
        return velocity, velocity


@jd.pytree
class Fixed(jd.steps.Step):
    length: float = 0.2

    def init(self, x):
        return 0

    def begin(self, line, lines):
        return self.length, lines + 1

    def counts(self, lines):
        return {"lines": lines}


def test_unguarded_parts_run_exactly_as_written():
    method = jd.Descent(Momentum(), Fixed(), safeguard=False)
    r = jd.minimize(bowl, np.zeros(2), method, gtol=0, max_steps=10, history=True)
    x = velocity = np.zeros(2)
    for k in range(10):
        velocity = 0.3 * velocity - WEIGHTS * (x - 1)
        x = x + 0.2 * velocity
        assert r.history.diagnostics["speed"][k] == pytest.approx(np.linalg.norm(velocity))
    np.testing.assert_allclose(r.x, x)
    assert r.counts["lines"] == 11


def test_the_safeguard_tames_reckless_parts_in_a_bounded_batch():
    starts = np.random.RandomState(0).uniform(-5, 0, (9, 2))
    method = jd.Descent(Momentum(0.99), Fixed(50.0))
    r = jd.minimize_batch(bowl, starts, method, bounds=[(None, 0.5), (None, None)], gtol=1e-8)
    assert r.success.all()
    np.testing.assert_allclose(r.x, np.tile([0.5, 1], (9, 1)), atol=1e-8)


def test_own_options_can_be_swept_beside_a_library_part():
    def solve(beta):
        return jd.minimize(
            bowl, np.zeros(2), jd.Descent(Momentum(beta), jd.steps.Cauchy()), gtol=1e-8
        )

    r = jax.vmap(solve)(jnp.array([0.0, 0.5]))
    assert r.success.all() and r.nit[0] != r.nit[1]


def test_a_part_that_is_no_pytree_is_refused():
    class Plain(jd.steps.Step):
        pass

    with pytest.raises(TypeError, match=r"Plain.*jd\.pytree"):
        jd.minimize(bowl, np.zeros(2), jd.Descent(Momentum(), Plain()))


@jd.pytree
class Newton(jd.directions.Direction):
    """For a diagonal Hessian, from a difference of the objective's own gradients."""

    def __call__(self, point, state):
        ahead = point.objective.value_and_grad(point.x + 1)[1]
        return -point.grad / (ahead - point.grad), state


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_a_direction_may_call_the_objective(wrap):
    method = jd.Descent(Newton(), Fixed(1.0))
    r = wrap(lambda starts: jd.minimize_batch(bowl, starts, method, gtol=1e-9))(np.eye(2) * 5)
    assert r.success.all() and (r.nit == 1).all() and (r.nfev == 4).all()
    np.testing.assert_allclose(r.x, 1)
