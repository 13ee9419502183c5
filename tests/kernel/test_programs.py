"""Seeded random programs have the same value and gradient in a kernel as in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.kernel import fusion, lowering

N = 6


def index(rng):
    wild = rng.integers(-N - 2, N + 2, 3)
    choices = [int(rng.integers(-N, N + 2)), wild, jnp.asarray(wild), slice(1, None, 2), wild[:0]]
    return choices[rng.integers(len(choices))]


def update(rng):
    where, mode = index(rng), rng.choice(["drop", "clip", "fill", "promise_in_bounds"])
    kind = rng.choice(["set", "add", "subtract", "set", "add", "multiply", "min", "max", "apply"])
    literal, on_constant = rng.random(2) < 0.4
    if kind == "set" and np.ndim(where):  # Which of two writes to one place wins is undefined.
        where, mode = np.array([4, -N, N + 1]), "drop"

    def step(x):
        if kind == "apply":
            return x + jax.lax.stop_gradient(x).at[where].apply(jnp.square, mode=mode)
        if kind == "multiply":
            return x + jax.lax.stop_gradient(x).at[where].multiply(2.0, mode=mode)
        target = jnp.full(N, 1.0) if on_constant else x
        return x + getattr(target.at[where], kind)(0.5 if literal else x[1], mode=mode)

    return step


def gather(rng):
    where, mode = index(rng), rng.choice(["clip", "fill", "promise_in_bounds"])
    return lambda x: x * jnp.sum(x.at[where].get(mode=mode, fill_value=0.5))


def mask(rng):
    k = int(rng.integers(N))
    return lambda x: (
        jnp.where(jnp.zeros(N, bool).at[k].set(True), 2, x) + jnp.zeros(N, int).at[k].add(1)
    )


def product(rng):
    a = rng.normal(size=(2, N, N)) / N
    rule = rng.choice(["bij,j,bki->k", "bij,i,bjk->k", "bii,j,bjk->k"])
    return lambda x: jnp.einsum(rule, a, x, a) + jnp.outer(x, x) @ a[0] @ x


def reduction(rng):
    reduce = rng.choice([jnp.sum, jnp.max, jnp.min, jnp.prod, jnp.mean, jax.nn.logsumexp])
    return lambda x: x + jnp.tile(reduce(x.reshape(2, 3), axis=0), 2) + jnp.cumsum(x) / N


def control(rng):
    first, second, kind = update(rng), product(rng), rng.integers(3)
    if kind == 0:
        return lambda x: jax.lax.cond(x[0] > x[1], first, second, x)
    if kind == 1:
        return lambda x: jax.lax.fori_loop(0, 2, lambda k, x: jnp.cos(first(x).at[k].add(1)), x)
    return jax.checkpoint(first) if rng.random() < 0.3 else jax.jit(first)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program(dtype, seed):
    rng, programs = np.random.default_rng([seed, dtype.itemsize]), []
    x = jnp.asarray(rng.normal(size=N))
    while len(programs) < 4:
        steps = [
            rng.choice([update, update, gather, mask, product, reduction, control])(rng)
            for _ in range(2)
        ]
        both = jax.value_and_grad(
            lambda x, s=steps: jnp.sin(s[1](jnp.sin(s[0](x)))) @ np.arange(1.0, N + 1)
        )
        if lowering.largest_operation(jax.make_jaxpr(both)(x).jaxpr) < np.inf:
            programs.append(both)

    def every(x):
        return jnp.stack([jnp.append(*both(x)) for both in programs])

    tolerance = 1000 * np.finfo(dtype).eps
    assert_allclose(jax.jit(fusion.fused(every))(x), jax.jit(every)(x), tolerance, tolerance)


def test_an_update_by_a_function_is_not_mistaken_for_a_write():
    def fun(x, a):
        return jnp.sum((x - a.at[2].apply(jnp.square)) ** 2)

    r = jd.minimize(fun, np.zeros(3), args=(jnp.array([1.0, 2.0, 3.0]),), gtol=1e-9)
    assert_allclose(r.x, [1, 2, 9])


def test_sines_and_cosines_keep_their_exact_values_and_range(dtype):
    near = np.linspace(-1, 1, 101)[:, None] * np.array([1e-8, 1e-4, 1e-2])
    x = (near[..., None] + np.arange(-4, 5) * np.pi / 2).astype(dtype)
    both = jax.jit(fusion.fused(lambda x: (jnp.sin(x), jnp.cos(x))))
    assert np.max(np.abs(np.asarray(both(x)))) == 1
    sine, cosine = both(np.array([0.0, -0.0, np.pi / 2, np.pi] * 4, dtype))
    assert_array_equal(cosine[np.array([0, 1, 3])], [1, 1, -1])
    assert_array_equal(sine[:3], [0, 0, 1])
    assert np.signbit(sine[1])
