"""Inputs of the kinds that trip up other minimisers, with default options."""

import gc
import math
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent import Status

rosenbrock = jd.problems.get("rosenbrock", 2).fun


def close(dtype):
    return 2e-3 if dtype == "float32" else 1e-7


def test_rosenbrock_succeeds_only_once_it_is_solved(dtype):
    x0 = jnp.array([-1.2, 1.0])
    r = jd.minimize(rosenbrock, x0)
    assert r.success and r.status == Status.CONVERGED and r.x.dtype == r.fun.dtype == dtype
    assert_allclose(r.x, 1, rtol=close(dtype))
    again = jd.minimize(rosenbrock, r.x)
    assert again.success and again.fun <= r.fun
    for steps in range(11):
        r = jd.minimize(rosenbrock, x0, max_steps=steps)
        assert not r.success and r.status == Status.MAX_STEPS and r.nit == steps
        assert_allclose(r.fun, rosenbrock(r.x), rtol=1e-5)
        assert r.fun <= rosenbrock(x0) * (1 + 1e-6)
        assert "max_steps" in r.message


def scaled(x, scale, centre, offset):
    return scale * ((x - centre) ** 2 + offset)


def test_the_units_of_f_and_x_do_not_matter(dtype):
    cases = [(1e12, 1.0), (1e-8, 3.0), (1e24, 3.0), (1e-20, 3.0), (1.0, 3e9), (1.0, 3e-9)]
    for scale, centre in cases:
        for offset in (0.0, 7 * centre**2):
            r = jd.minimize(scaled, 0.0, args=(scale, centre, offset))
            assert r.success, (scale, centre, offset)
            assert_allclose(r.x, centre, rtol=close(dtype))


def test_a_start_at_the_minimum_takes_no_step(dtype):
    r = jd.minimize(scaled, 0.0, args=(1.0, 0.0, 0.0))
    assert r.success and r.nit == 0 and r.x == 0


def test_a_trial_outside_the_domain_shortens_the_step(dtype):
    for x0 in (1.6, 100.0, 1e-3, 1e5):
        r = jd.minimize(lambda x: x - 10 * jnp.log(x), x0)
        assert r.success
        assert_allclose(r.x, 10, rtol=close(dtype))


@pytest.mark.slow
def test_nan_ends_a_lane_at_once_and_touches_no_other(dtype):
    r = jd.minimize(lambda x: x * jnp.nan, 1.0)
    assert r.status == Status.NONFINITE and r.nfev == 1 and r.x == 1
    r = jd.minimize_batch(jnp.square, jnp.array([1.0, jnp.nan, jnp.inf]))
    assert r.status.tolist() == [Status.CONVERGED, Status.NONFINITE, Status.NONFINITE]
    assert abs(r.x[0]) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("fun", [lambda x: -x, lambda x: -jnp.exp(x), lambda x: -jnp.sqrt(x)])
def test_an_objective_with_no_minimum_diverges_early(dtype, fun):
    r = jd.minimize(fun, 1.0)
    assert r.status == Status.DIVERGED and not r.success and r.nfev < 500
    assert np.isfinite(r.fun)


@pytest.mark.slow
def test_parameters_of_very_different_size(dtype):
    t = jnp.linspace(50, 800, 14)
    observed = 500 * -jnp.expm1(-1e-4 * t * 5)

    def misfit(p):
        return jnp.sum((p[0] * -jnp.expm1(-5 * p[1] * t) - observed) ** 2)

    for x0 in ([250.0, 5e-4], [1000.0, 2e-5], [1.0, 1e-3]):
        r = jd.minimize(misfit, x0)
        assert r.success
        assert_allclose(r.x, [500, 1e-4], rtol=5 * close(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 200])
def test_scales_that_the_start_does_not_reveal(dtype, n):
    size = jnp.logspace(-6, 6, n)
    r = jd.minimize(lambda x: 1 + jnp.sum((x / size - 1) ** 2), jnp.zeros(n))
    assert r.success
    assert_allclose(r.x, size, rtol=10 * close(dtype))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x0", "minimum"),
    [
        (lambda x: jnp.sum(x**4), [1.0, -2.0], 0),
        (lambda x: jnp.sum(jnp.exp(x) - 1 - x), [1.0, -2.0], 0),
        (lambda x: jnp.sum(x**2 - 2 * x + 1), [3.3, -2.0], 0),
        (lambda x: (x[0] + x[1] - 1) ** 2, [3.0, 0.3], 0),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0], 0),  # Leads to a saddle.
        (lambda x: x[0] * x[1] + jnp.sum(x**4), [0.0, 0.0], -0.125),  # Starts on one.
        (jd.problems.get("powell").fun, [3.0, -1.0, 0.0, 1.0], 0),
    ],
    ids=["flat", "cancelling", "expanded", "valley", "to saddle", "on saddle", "powell"],
)
def test_degenerate_minima_are_found_and_recognised(dtype, fun, x0, minimum):
    r = jd.minimize(fun, x0)
    assert r.success and r.nit < 1000
    assert_allclose(r.fun, minimum, atol=1e-6 if dtype == "float32" else 1e-14)


@pytest.mark.slow
def test_a_kinked_ridge_is_followed_and_a_stall_on_it_is_not_success(dtype):
    def ridge(x):
        return 100 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2

    starts = np.random.default_rng(0).uniform(-2, 2, (64, 2))
    r = jd.minimize_batch(ridge, starts)
    assert r.success.all() and np.all(r.fun < 1e-3)
    r = jd.minimize_batch(ridge, starts, gtol=1e-6)  # No gradient is so small.
    assert np.all(r.fun[r.success] < 1e-3) and np.any(r.status == Status.STALLED)


def test_a_wrong_gradient_is_not_success(dtype):
    def wrong(x):
        decoy = (x - 5) ** 2
        return jax.lax.stop_gradient(x**2 - decoy) + decoy

    r = jd.minimize(wrong, 1.0)
    assert r.status == Status.STALLED and r.fun <= 1 and "gradient" in r.message


def test_a_tolerance_out_of_reach_ends_early():
    r = jd.minimize(lambda x: jnp.sum(jnp.cosh(x - 0.1) + x), jnp.ones(3, "float32"), gtol=1e-30)
    assert r.nfev < 500 and (r.status == Status.CONVERGED or not np.any(r.jac))


@pytest.mark.parametrize("x0", [0, [0], np.array([0]), np.float64(0), (0.0,), False])
def test_any_kind_of_number_is_a_start(x0):
    r = jd.minimize(lambda x: (x - 0.5) ** 2, x0)
    assert r.success and r.x.shape == np.shape(x0) and r.x.dtype == "float64"
    assert_allclose(r.x, 0.5)


def test_a_pytree_keeps_its_dtypes():
    def fun(p):
        return jnp.sum((p["a"] - 0.1) ** 2) + (p["b"][0] - p["a"][0] - jnp.pi) ** 2

    r = jd.minimize(fun, {"a": jnp.zeros(2, "float32"), "b": (jnp.zeros((), "float64"),)})
    assert r.success
    assert r.x["a"].dtype == r.jac["a"].dtype == "float32" and r.x["b"][0].dtype == "float64"
    assert_allclose([*r.x["a"], r.x["b"][0]], [0.1, 0.1, math.pi + 0.1], rtol=1e-5)
    assert_allclose(r.fun, fun(r.x), atol=1e-15)


def test_a_complex_variable(dtype):
    r = jd.minimize(lambda z: jnp.abs(z - (1 + 2j)) ** 2, 0j)
    assert r.success
    assert_allclose(r.x, 1 + 2j, rtol=1e-6)


@jax.custom_vjp
def reverse_only(x):
    return jnp.sum(jnp.cosh(x - 2))


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, bar: (bar * jnp.sinh(x - 2),))


def forward_only(x):
    def term(carry):
        return carry[0] + 1, carry[1] + jnp.sum((x - 2) ** 2) / carry[0]

    return jax.lax.while_loop(lambda c: c[0] < 4, term, (1, jnp.zeros((), x.dtype)))[1]


@jax.custom_vjp
def opaque(x):
    return opaque_forward(x)[0]


def opaque_forward(x):
    shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)

    def outside(x):
        return np.sum((np.asarray(x) - 2) ** 2), 2 * (np.asarray(x) - 2)

    return jax.pure_callback(outside, shapes, x, vmap_method="sequential")


opaque.defvjp(opaque_forward, lambda grad, bar: (bar * grad,))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "msdm"])
@pytest.mark.parametrize("fun", [reverse_only, forward_only, opaque])
def test_objectives_with_one_mode_of_differentiation(fun, method):
    r = jd.minimize(fun, jnp.array([0.0, 1.0]), method)
    assert r.success
    assert_allclose(r.x, 2, rtol=1e-6)


@pytest.mark.parametrize(("wrap", "size"), [(lambda f: f, 10**6), (jax.jit, 10**6 + 1)])
def test_large_captured_data_is_not_compiled_in(wrap, size, compiled_sizes):
    data = jnp.linspace(0, 2, size)
    r = jd.minimize(wrap(lambda x: jnp.mean((x - data) ** 2)), 0.0, gtol=1e-9)
    assert_allclose(r.x, 1)
    assert 0 < max(compiled_sizes()) < data.nbytes / 10


@pytest.fixture
def compiled_sizes(tmp_path):
    """The sizes of the programs handed to XLA during the test."""
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield lambda: [path.stat().st_size for path in tmp_path.iterdir()]
    jax.config.update("jax_dump_ir_to", "")


def test_new_lambdas_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr("jaxdescent.objective.tracing.programs._programs.size", 2)
    held = []
    for k in range(5):
        data = jnp.full(5000, float(k))
        r = jd.minimize(lambda x, data=data: (x - data[0]) ** 2, 0.5, gtol=1e-9)
        assert_allclose(r.x, k, atol=1e-8)
        held.append(weakref.ref(data))
    gc.collect()
    assert [ref() is None for ref in held[1:3]] == [True] * 2  # JAX 0.12 can keep the first.


CENTRE = np.array([1.0])


class Model:
    shift = 0.0

    def loss(self, x):
        return jnp.sum((x - CENTRE - self.shift) ** 2)


@pytest.mark.slow
def test_changed_captured_data_is_noticed(monkeypatch):
    model = Model()

    def solve():
        return jd.minimize(model.loss, 0.0, gtol=1e-9).x

    found = [solve()]
    monkeypatch.setitem(globals(), "CENTRE", np.array([2.0]))
    found.append(solve())
    CENTRE[0] = 3.0
    found.append(solve())
    monkeypatch.setattr(Model, "shift", 1.0)
    found.append(solve())
    model.shift = 2.0
    assert_allclose([*found, solve()], [1, 2, 3, 4, 5])


def test_changed_tables_and_sparse_matrices_are_noticed(compilations):
    table = pd.DataFrame({"y": [1.0], "name": ["a"], "day": pd.to_datetime(["2020-01-01"])})
    matrix = scipy.sparse.csr_array([[1.0]])

    def solve():
        return jd.minimize(lambda x: (x - (matrix @ table["y"].to_numpy())[0]) ** 2, 0.0, gtol=1e-9)

    found = [solve().x]
    table["y"] = [2.0]
    found.append(solve().x)
    matrix.data[0] = 3.0
    found.append(solve().x)
    compilations.clear()
    solve()
    assert not compilations
    assert_allclose(found, [1, 2, 6])


def test_closures_of_one_definition_are_told_apart():
    def make(a, b, c):
        return lambda x: (x - a - 2 * b - 4 * c) ** 2

    one, zero = jnp.ones(()), jnp.zeros(())
    assert_allclose(jd.minimize(make(one, zero, one), 0.0, gtol=1e-9).x, 5)
    assert_allclose(jd.minimize(make(one, zero, zero), 0.0, gtol=1e-9).x, 1)


def test_args_that_the_objective_must_know_while_tracing():
    def fun(x, count, mode, link):
        assert mode == "sum"
        return sum((link(x) - k) ** 2 for k in range(count))

    for count in (3, 5):
        r = jd.minimize(fun, 0.0, args=(count, "sum", jnp.negative), gtol=1e-9)
        assert_allclose(r.x, -(count - 1) / 2)


def test_aux_and_maximize():
    def fun(x, peak):
        return 5 - jnp.sum((x - peak) ** 2), {"double": 2 * x}

    options = {"args": 3.0, "has_aux": True, "maximize": True}
    r = jd.minimize(fun, jnp.zeros(2), **options, gtol=1e-9)
    assert_allclose([r.fun, *r.x, *r.aux["double"]], [5, 3, 3, 6, 6])
    r = jd.minimize_batch(fun, jnp.zeros((3, 2)), **options, f_target=-20.0)
    assert np.all(r.status == Status.F_TARGET) and not np.any(r.nit)
    assert_array_equal(r.fun, -13)
    assert_array_equal(r.jac, 6)
    assert r.aux["double"].shape == (3, 2)


@pytest.mark.slow
def test_lbfgs_takes_over_and_stays_linear_in_n():
    n = 100_000
    weights = jnp.linspace(1, 10, n)
    r = jd.minimize(lambda x: jnp.sum(weights * (x - 1) ** 2), jnp.zeros(n))
    assert r.success
    assert_allclose(r.x, 1, rtol=1e-8)
