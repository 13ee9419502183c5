"""Optax optimisers on our engine, and our methods in an optax loop."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

X0 = {"w": np.array([-1.2, 1.0]), "b": np.array(0.5)}
KEY = jax.random.key(0)


def valley(p):
    w = p["w"]
    return 3 * (w[1] - w[0] ** 2) ** 2 + (1 - w[0]) ** 2 + (p["b"] - 2 * w[0]) ** 2


def loop(optimiser, fun, x0, steps, **extra):
    """A user's optax loop. Returns the last params and state."""
    optimiser = optax.with_extra_args_support(optimiser)

    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x, **extra)
        grad = jax.tree.map(jnp.conj, grad)
        updates, state = optimiser.update(
            grad, state, x, value=value, grad=grad, value_fn=fun, **extra
        )
        return optax.apply_updates(x, updates), state

    return jax.jit(lambda x: jax.lax.fori_loop(0, steps, step, (x, optimiser.init(x))))(x0)


OPTIMISERS = {
    "masked chain with a warm-up": optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(
            optax.warmup_cosine_decay_schedule(0.0, 0.1, 5, 40),
            weight_decay=0.5,
            mask={"w": True, "b": False},
        ),
        optax.add_noise(1e-4, 0.5, KEY),
    ),
    "lbfgs": optax.lbfgs(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMISERS)
def test_from_optax_takes_the_steps_of_optax(name):
    optimiser = OPTIMISERS[name]
    starts = jax.tree.map(lambda leaf: np.stack([leaf, -leaf]), X0)
    r = jd.minimize_batch(valley, starts, jd.from_optax(optimiser), gtol=0.0, max_steps=8)
    assert list(r.status) == [jd.Status.MAX_STEPS] * 2
    assert list(r.nit) == [8, 8]
    chex.assert_trees_all_close(r[0].x, loop(optimiser, valley, X0, 8)[0], rtol=1e-9)


@pytest.mark.slow
def test_adam_meets_the_default_rule_and_reports_each_lane(dtype):
    method = jd.from_optax(optax.adam(optax.linear_schedule(0.0, 0.05, 10, transition_begin=20)))
    r = jd.minimize_batch(lambda x: x - 2 * jnp.log(x), [1.0, 5.0, np.nan], method)
    assert list(r.status) == [jd.Status.CONVERGED, jd.Status.CONVERGED, jd.Status.NONFINITE]
    assert r.x.dtype == dtype
    assert_allclose(r.x[:2], 2, rtol=30 * np.finfo(dtype).eps ** (1 / 3))


def test_a_zero_step_does_not_end_the_run():
    method = jd.from_optax(optax.MultiSteps(optax.sgd(optax.linear_schedule(0.0, 0.1, 5)), 2))
    r = jd.minimize(lambda x: (x - 1) ** 2, 0.0, method, xtol=1e-9, ftol=1e-12)
    assert r.success
    assert_allclose(r.x, 1, atol=1e-6)


def test_an_optax_line_search_stays_in_the_bounds():
    seen = []

    def gain(x):
        jax.debug.callback(seen.append, x)
        return -jnp.sum(jnp.array([1.0, 5.0]) * (x - jnp.array([3.0, 0.5])) ** 2)

    method = jd.from_optax(optax.lbfgs())
    r = jd.minimize(gain, [0.1, 0.9], method, bounds=jd.Bounds(0, 1), maximize=True, gtol=1e-8)
    assert r.success
    assert_allclose(r.x, [1, 0.5], atol=1e-8)
    jax.effects_barrier()
    assert len(seen) > r.nfev  # The search's own evaluations were seen too.
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


def test_repeated_calls_and_new_hyperparameters_trace_nothing():
    traces = []

    def sgd(learning_rate):
        inner = optax.sgd(learning_rate)

        def update(*args):
            traces.append(None)
            return inner.update(*args)

        return optax.GradientTransformation(inner.init, update)

    def one_step(method):
        return jd.minimize(jnp.square, 1.0, method, gtol=0.0, max_steps=1).x

    fixed = sgd(0.1)
    one_step(jd.from_optax(fixed)), one_step(jd.from_optax(sgd, learning_rate=0.1))
    count = len(traces)
    assert_allclose(one_step(jd.from_optax(fixed)), 0.8)
    assert_allclose(one_step(jd.from_optax(sgd, learning_rate=0.25)), 0.5)
    assert len(traces) == count > 0
    sweep = jax.vmap(lambda rate: one_step(jd.from_optax(sgd, learning_rate=rate)))
    assert_allclose(sweep(np.array([0.1, 0.2])), [0.8, 0.6])


def test_from_optax_refuses_bad_input():
    with pytest.raises(TypeError, match="needs an optax optimiser"):
        jd.from_optax("adam")
    with pytest.raises(TypeError, match="learning_rate"):
        jd.from_optax(optax.adam)
    with pytest.raises(TypeError, match="the function that makes"):
        jd.from_optax(optax.adam(0.1), b1=0.5)
    with pytest.raises(TypeError, match=r"functools\.partial"):
        jd.from_optax(optax.adam, learning_rate=optax.constant_schedule(0.1))
    with pytest.raises(TypeError, match="from_optax"):
        jd.minimize(jnp.square, 1.0, optax.adam(0.1))
    with pytest.raises(TypeError, match="learning_rate=rate"):
        jax.vmap(lambda rate: jd.from_optax(optax.adam(rate)))(np.ones(2))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "goa-bfgs2", jd.RRM(first=True)])
def test_to_optax_takes_the_steps_of_minimize(method):
    x, state = loop(jd.to_optax(method), valley, X0, 6)
    assert state.moved
    chex.assert_trees_all_close(
        x, jd.minimize(valley, X0, method, gtol=0, max_steps=6).x, rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "random-step"])
def test_to_optax_reaches_the_minimum_and_stays(method):
    def fun(p, centre):
        return jnp.abs(p["z"] - centre) ** 2 + p["t"] - jnp.log(p["t"])  # NaN below zero.

    x0 = {"z": np.complex64(0), "t": np.float32(8)}
    optimiser = optax.chain(optax.zero_nans(), jd.to_optax(method, key=KEY))
    x, state = loop(optimiser, fun, x0, 200, centre=np.complex128(1 + 2j))
    chex.assert_trees_all_equal_dtypes(x, x0)
    assert_allclose([x["z"], x["t"]], [1 + 2j, 1], atol=1e-3)
    assert not state[1].moved


def test_to_optax_climbs_only_without_the_safeguard():
    up, down = (loop(jd.to_optax(jd.SDM(safe)), jnp.cos, 0.5, 10)[0] for safe in (False, True))
    assert_allclose([up, down], [0, np.pi], atol=1e-8)


def test_an_uncompiled_loop_with_new_data_compiles_once(compilations):
    def fun(x, centre):
        return (x - centre) ** 2

    optimiser, x = jd.to_optax("sdm"), jnp.zeros(())
    state = optimiser.init(x)
    for centre in (1.0, 5.0, -2.0):
        compilations.clear()
        updates, state = optimiser.update(
            2 * (x - centre), state, x, value_fn=fun, centre=centre, unrelated="ignored"
        )
        x += updates
        assert_allclose(x, centre)
    assert not compilations


def test_to_optax_refuses_bad_input():
    with pytest.raises(ValueError, match="Did you mean 'msdm'"):
        jd.to_optax("msdn")
    with pytest.raises(ValueError, match="needs a key"):
        jd.to_optax("gasdm")
    optimiser, x = jd.to_optax("sdm"), np.ones(2)
    state = optimiser.init(x)
    with pytest.raises(ValueError, match="needs params"):
        optimiser.update(x, state)
    with pytest.raises(ValueError, match="needs value_fn"):
        optimiser.update(x, state, x)
    with pytest.raises(ValueError, match="gradient has the shapes"):
        optimiser.update(np.ones(3), state, x, value_fn=jnp.sum)
    with pytest.raises(ValueError, match="state is not for these params"):
        optimiser.update(np.ones(3), state, np.ones(3), value_fn=jnp.sum)
    with pytest.raises(ValueError, match="must return a scalar"):
        optimiser.update(x, state, x, value_fn=jnp.square)
