"""Derivatives through a solve, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd

THETA = np.array([0.7, -0.4, 1.3])


def coupled(x, theta):
    return jnp.sum(jnp.cosh(x - theta[:2])) + theta[2] * (x[0] - 2 * x[1]) ** 2


def differences(function, at, step=1e-4):
    shifts = step * np.eye(len(at))
    return np.stack([(function(at + s) - function(at - s)) / (2 * step) for s in shifts], axis=-1)


def x_and_fun(r):
    return jnp.append(r.x, r.fun)


def all_modes(function):
    """The value and both Jacobians in one compilation, in which the solves merge."""
    return jax.jit(lambda t: (function(t), jax.jacfwd(function)(t), jax.jacrev(function)(t)))


def assert_jacobians(function, at):
    compiled = all_modes(function)
    expected = differences(lambda t: compiled(t)[0], at)
    assert np.abs(expected).max() > 0.1
    for jacobian in compiled(at)[1:]:
        assert_allclose(jacobian, expected, atol=1e-6)


def test_the_argmin_of_a_parabola(dtype):
    def argmin(y):
        return jd.minimize(lambda x, y: x**2 - x * y, 0.0, args=(y,)).x

    slope = jax.jit(jax.grad(argmin))(3.0)
    assert slope.dtype == dtype
    assert_allclose(slope, 0.5, rtol=1e-6)


def test_a_bound_holds_the_argmin_and_carries_it_along():
    def argmin(a, low, high):
        return jd.minimize(lambda x: (x - a) ** 2, 0.3, bounds=[(low, high)], gtol=1e-10).x

    each = jax.jit(jax.vmap(jax.grad(argmin, (0, 1, 2)), (0, None, None)))
    slopes = each(np.array([0.5, 2, -1]), 0.0, 1.0)
    assert_allclose(slopes, [[1, 0, 0], [0, 0, 1], [0, 1, 0]], atol=1e-12)


@pytest.mark.slow
def test_args_closures_bounds_aux_and_maximize_together():
    def solve(t):
        def gain(x, data):
            value = -coupled(jnp.append(x["a"], x["b"]), data["theta"]) - t[3] * x["a"] * data["k"]
            return value, {"mix": x["a"] * t[3] + x["b"], "sign": (x["a"] > 0).astype(int)}

        r = jd.minimize(
            gain,
            {"a": 0.0, "b": 0.0},
            args=({"theta": t[:3], "k": jnp.int32(2)},),
            bounds=jd.Bounds({"a": None, "b": t[4]}, 5.0),
            has_aux=True,
            maximize=True,
            gtol=1e-12,
        )
        return jnp.stack([r.x["a"], r.x["b"], r.fun, r.aux["mix"]])

    assert_jacobians(solve, np.append(THETA, [0.2, 0.5]))


@pytest.mark.slow
def test_second_derivatives():
    def solve(t):
        return x_and_fun(jd.minimize(coupled, jnp.zeros(2), args=(t,), gtol=1e-12))

    compiled = all_modes(jax.jacrev(solve))
    expected = differences(lambda t: compiled(t)[0], THETA)
    for hessian in compiled(THETA)[1:]:
        assert_allclose(hessian, expected, atol=1e-6)


@pytest.mark.slow
def test_a_batch_with_shared_and_own_args():
    def solve(t):
        r = jd.minimize_batch(
            lambda x, own, shared: coupled(x, jnp.append(shared, own)),
            jnp.zeros((3, 2)),
            args=(t[2:], t[:2]),
            args_axes=(0, None),
            gtol=1e-12,
        )
        return x_and_fun(r)

    assert_jacobians(solve, np.array([0.7, -0.4, 0.1, 1.0, 3.0]))


@pytest.mark.slow
def test_complex_variables_even_exactly_at_the_zero_of_abs(dtype):
    def solve(t):
        def fun(z, c):
            return jnp.abs(z * 2j - c) ** 2

        z = jd.minimize(fun, 0.5j, args=(t[0] + 1j * t[1],), gtol=1e-4).x
        return jnp.stack([z.real, z.imag])

    targets = jnp.array([[0.7, -0.4], [-1.0, 0.0], [0.0, 0.0]])  # The second is met at the start.
    for jacobian in jax.jit(jax.vmap(jax.jacrev(solve)))(targets):
        assert_allclose(jacobian, [[0, 0.5], [-0.5, 0]], atol=100 * np.finfo(dtype).eps)


@jax.custom_vjp
def reverse_only(x, theta):
    return coupled(x, theta)


reverse_only.defvjp(lambda *both: jax.vjp(coupled, *both), lambda pullback, g: pullback(g))


def forward_only(x, theta):
    def add(carry):
        return carry[0] + 1, carry[1] + coupled(x, theta) / 2

    return jax.lax.while_loop(lambda carry: carry[0] < 2, add, (0, 0.0))[1]


@jax.custom_vjp
def opaque(x, theta):
    return from_numpy(x, theta)[0]


def from_numpy(x, theta):
    def evaluate(x, theta):
        x, theta = np.asarray(x), np.asarray(theta)
        gap, sinh = x[0] - 2 * x[1], np.sinh(x - theta[:2])
        value = np.cosh(x - theta[:2]).sum() + theta[2] * gap**2
        return value, (sinh + 2 * theta[2] * gap * np.array([1, -2]), np.append(-sinh, gap**2))

    return jax.pure_callback(evaluate, (x[0], (x, theta)), x, theta, vmap_method="sequential")


opaque.defvjp(from_numpy, lambda grads, g: (g * grads[0], g * grads[1]))


@pytest.mark.slow
@pytest.mark.parametrize("fun", [reverse_only, forward_only, opaque])
def test_objectives_that_lack_a_mode(fun):
    assert_jacobians(
        lambda t: x_and_fun(jd.minimize(fun, jnp.zeros(2), args=(t,), gtol=1e-12)), THETA
    )


def test_data_that_does_not_vary_may_have_an_infinite_derivative():
    def fun(x, weight, data):
        return jnp.sum((x - weight * jnp.sqrt(data)) ** 2)

    def argmin(weight):
        return jd.minimize(fun, 0.0, args=(weight, jnp.array([0.0, 4.0])), gtol=1e-10).x

    assert_allclose(jax.jit(jax.jacfwd(argmin))(1.0), 1.0)


@pytest.mark.slow
def test_large_badly_scaled_problems_form_no_matrix(dtype):
    n = 3000
    scale = np.geomspace(1e-3, 1e3, n).astype(dtype)

    def fun(x, b):
        u = scale * x
        return jnp.sum(u**2 / 2 - b * u) + jnp.sum(jnp.diff(u) ** 2)

    def loss(b):  # The Hessian is constant, so the derivative is right wherever the run ends.
        return jnp.sum(weights * scale * jd.minimize(fun, 0 * scale, "cg", args=(b,), gtol=1e9).x)

    weights = np.random.default_rng(0).normal(size=n).astype(dtype)
    lowered = jax.jit(jax.grad(loss)).lower(weights)
    assert f"{n}x{n}" not in lowered.as_text()
    found = np.asarray(lowered.compile()(weights), float)
    product = found - 2 * np.diff(np.diff(found), prepend=0, append=0)
    assert_allclose(product, weights, atol=100 * np.finfo(dtype).eps ** 0.75)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 300])
def test_a_singular_hessian_gives_a_finite_derivative_that_is_right_where_defined(n):
    weights = np.linspace(1, 2, n // 2)

    def argmin(a):  # Only the sums of pairs are determined.
        def fun(x):
            return jnp.sum(weights * (x.sum(axis=1) - a) ** 2)

        x = jd.minimize(fun, jnp.zeros((n // 2, 2)), "cg", gtol=1e-10).x
        return x[0]

    _, forward, reverse = all_modes(argmin)(1.0)
    assert_allclose(forward.sum(), 1, rtol=1e-6)
    assert_allclose(reverse, forward, atol=1e-6)
    assert np.all(np.abs(forward) <= 1)


def mixed_batch(shared, own, **options):
    """Lane 0 is sound, lane 1 has NaN data, and lane 2 has no minimum."""

    def fun(x, shared, own):
        value = own * jnp.exp(shared) * x**2 / 2 - x
        return (value, x * own * shared) if options else value

    return jd.minimize_batch(
        fun, jnp.zeros(3), args=(shared, own), args_axes=(None, 0), gtol=1e-12, **options
    )


OWN = np.array([1.0, np.nan, 0.0])


def test_a_failed_lane_has_derivative_zero_and_pollutes_no_other():
    def first(shared, own):
        r = mixed_batch(shared, own)
        return r.x[0] + r.fun[0], r.status  # exp(-shared) / (2 own)

    @jax.jit
    def derivatives(shared, own):
        return (
            jax.grad(first, (0, 1), has_aux=True)(shared, own),
            jax.grad(lambda s: jax.grad(first, has_aux=True)(s, own)[0])(shared),
            jax.jacfwd(lambda s: mixed_batch(s, own).x)(shared),
        )

    ((d_shared, d_own), status), second, forward = derivatives(0.0, OWN)
    assert list(status) == [jd.Status.GTOL, jd.Status.NONFINITE, jd.Status.DIVERGED]
    assert_allclose([d_shared, second, *d_own, *forward], [-0.5, 0.5, -0.5, 0, 0, -1, 0, 0])


def test_a_failed_lane_pollutes_no_aux():
    slope = jax.grad(lambda s: mixed_batch(s, OWN, has_aux=True).aux[0])
    assert_allclose(jax.jit(slope)(0.0), 1)


def test_the_start_and_the_options_have_derivative_zero():
    def argmin(x0, gamma):
        return jd.minimize(coupled, x0, jd.MSDM(gamma), args=(THETA,), gtol=1e-8).x[0]

    for slope in jax.grad(argmin, (0, 1))(jnp.ones(2), 0.1):
        assert_allclose(slope, 0)


def test_nothing_is_compiled_for_a_derivative_that_is_not_asked_for():
    def solve(t):
        return jd.minimize(coupled, jnp.zeros(2), args=(t,), gtol=1e-8)

    def solves_a_system(function):
        return "syevd" in jax.jit(function).lower(THETA).as_text()

    assert solves_a_system(jax.grad(lambda t: solve(t).x[0]))
    assert not solves_a_system(solve)
    assert not solves_a_system(jax.grad(lambda t: solve(t).fun))
