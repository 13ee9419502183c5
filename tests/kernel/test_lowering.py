"""Compiling a loop as one CPU kernel must change nothing but its speed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.engine.backends import pool, serial
from jaxdescent.kernel import fusion, lowering

X = np.linspace(0.1, 0.9, 6)
MATRIX = np.random.default_rng(0).normal(size=(2, 6, 6))


def special_functions(x):
    unary = [jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctan, jnp.arctanh, jnp.cbrt, jnp.ceil]
    unary += [jnp.cos, jnp.cosh, jnp.exp, jnp.exp2, jnp.expm1, jnp.floor, jnp.log, jnp.log1p]
    unary += [jnp.round, jnp.sign, jnp.sinh, jnp.sqrt, jnp.tan, jnp.tanh, jax.lax.rsqrt]
    unary += [special.digamma, special.erf, special.erfc, special.erfinv, special.expit]
    unary += [special.gammaln, special.i0e, special.i1e, jnp.cumsum, jnp.cumprod, jnp.flip]
    others = [jnp.arccosh(1 + x), jnp.arctan2(x, 1 - x), x**x, x % 0.25, jnp.tile(x[:3], 2)]
    return jnp.stack([f(x) for f in unary] + others)


def scatters(x):
    index = jnp.array([0, 2, 2, 5, 9])  # One repeats, and one is out of range.
    grid = jnp.outer(x, x).at[1:3, jnp.array([0, 4])].set(x[0])
    return grid + x.at[index].add(x[:5] ** 2) * x[jnp.array([3, 3, 1, 0, 0, 0])]


def products(x):
    a = jnp.einsum("bij,j,bkj->bik", MATRIX, x, MATRIX)
    scanned = jax.lax.scan(lambda v, m: (m @ jnp.outer(v, x) @ x, None), x, a)[0]
    return scanned + MATRIX[0] @ x + x @ MATRIX[1] + x @ x


@pytest.mark.slow
@pytest.mark.parametrize("function", [special_functions, scatters, products])
def test_a_kernel_computes_the_same_values_and_derivatives(dtype, function):
    def both(x):
        return function(x), jax.grad(lambda x: jnp.sum(function(x) ** 2))(x)

    x = jnp.asarray(X)
    compiled = jax.jit(fusion.fused(both)).lower(x).compile()
    assert "xla_cpu_small_call" in compiled.as_text()
    for ours, theirs in zip(compiled(x), jax.jit(both)(x), strict=True):
        assert_allclose(ours, theirs, rtol=1e-3 if dtype == "float32" else 1e-11)


def test_sines_and_cosines_agree_with_the_c_library(dtype):
    rng = np.random.default_rng(0)
    spread = rng.choice([-1, 1], 4000) * 10 ** rng.uniform(
        -20, 6 if dtype == "float64" else 3.6, 4000
    )
    roots = np.arange(-2000, 2000) * (np.pi / 2)
    extreme = np.resize([1e22, np.inf, np.nan, 1.0], 4000)
    both = jax.jit(fusion.fused(lambda x: (jnp.sin(x), jnp.cos(x))))
    for x in (spread, roots, extreme):
        x = x.astype(dtype)
        with np.errstate(invalid="ignore"):
            exact = np.sin(x, dtype=float), np.cos(x, dtype=float)
        assert_allclose(both(x), exact, rtol=2 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "sd", "gasdm", "oa-bfgs1"])
def test_cheap_objectives_never_reach_the_pool(monkeypatch, method):
    monkeypatch.delattr(pool, "advance")
    fun = jd.problems.get("lennard_jones", 6).fun
    r = jd.minimize_batch(fun, X[None] * 2, method, gtol=1e-4, key=jax.random.key(0))
    assert_allclose(r.fun, -1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "bits"])
def test_an_objective_that_draws_from_a_key_fits_in_a_kernel(dtype, monkeypatch, kind):
    def draws(key):
        return jax.random.normal(jax.random.fold_in(key, 1), (9, 2), dtype)

    def fun(x, key):
        return jnp.sum((x - draws(key)) ** 2)

    def solve(keys):
        return jd.minimize_batch(fun, np.ones((3, 2), dtype), args=(keys,), args_axes=0)

    monkeypatch.delattr(pool, "advance")
    monkeypatch.delattr(serial, "sweep")
    first = jax.random.PRNGKey(0) if kind == "bits" else jax.random.key(0, impl=kind)
    keys = jax.random.split(first, 3)
    for r in (solve(keys), jax.jit(solve)(keys)):
        assert r.success.all()
        assert_allclose(r.x, [draws(key).mean(axis=0) for key in keys], rtol=1e-4)


def test_operands_that_the_loop_ignores_do_not_abort_xla():
    def fun(x, unused, empty):
        return jnp.sum((x - 1) ** 2) + jnp.sum(empty), MATRIX * x

    def solve(gamma):
        args = (jnp.ones(4), jnp.zeros(0))
        return jd.minimize(fun, X, jd.MSDM(gamma), args=args, has_aux=True, gtol=1e-6).nit

    assert solve(0.0) == 1
    assert jax.jit(jax.vmap(solve))(jnp.zeros(2)).tolist() == [1, 1]


def test_other_operations_use_the_pool():
    def fun(x):
        return jnp.sum((jnp.sort(x) - X) ** 2)

    with pytest.raises(lowering.Unsupported):
        fusion.fused(fun)(X)
    assert_allclose(jd.minimize_batch(fun, X[None, ::-1] * 2, gtol=1e-9).x[0], X[::-1])


def test_a_long_objective_is_solved_alone_and_in_a_batch():
    def fun(x):
        return sum((x - k) ** 2 for k in range(121))

    assert_allclose(jd.minimize(fun, 0.0, gtol=1e-9).x, 60)
    assert_allclose(jd.minimize_batch(fun, np.zeros(2), gtol=1e-9).x, 60)


@pytest.mark.slow
def test_a_refusal_by_xla_falls_back(monkeypatch):
    monkeypatch.setattr(lowering, "_supported", lambda equation: True)

    def fun(x):  # A kernel cannot call LAPACK.
        return jnp.sum((jnp.linalg.solve(MATRIX[0], x) - 1) ** 2)

    def solve(x0):
        return jd.minimize(fun, x0, gtol=1e-9)

    for r in (solve(X), jax.vmap(solve)(X[None]), jd.minimize_batch(fun, X[None], gtol=1e-9)):
        assert_allclose(r.x.ravel(), MATRIX[0].sum(axis=1), atol=1e-6)


def test_an_inner_loop_reads_the_counter_of_its_own_turn():
    def flip(k, signs):
        def once(state):
            return False, state[1].at[k].set(-state[1][k])

        return jax.lax.while_loop(lambda state: state[0], once, (signs[k] < 0, signs))[1]

    def fun(x, signs):
        return jnp.sum((x - jax.lax.fori_loop(0, 4, flip, signs)) ** 2)

    args = (np.array([-1.0, 0, -3, 4]),)
    assert_allclose(jd.minimize(fun, np.ones(4), args=args).x, [1, 0, 3, 4], atol=1e-8)
    assert_allclose(
        jd.minimize_batch(fun, np.ones((1, 4)), args=args).x[0], [1, 0, 3, 4], atol=1e-8
    )


@pytest.mark.parametrize(
    ("objective", "size", "options"),
    [
        (lambda x: jnp.sum(x**4), 3, {"bounds": jd.Bounds(-1, 1)}),
        (lambda x: jnp.sum(x**4), 100, {}),
        (jd.LeastSquares(lambda x: x**2), 3, {}),
        (lambda x: jnp.sum(x**4), 3, {"constraints": jd.Constraint(jnp.sum, 1, 1)}),
    ],
)
def test_a_default_method_and_its_audit_fit_in_a_kernel(objective, size, options, monkeypatch):
    monkeypatch.delattr(pool, "advance")
    monkeypatch.delattr(serial, "sweep")
    solve = jax.jit(lambda x: jd.minimize_batch(objective, x, **options).x)
    assert "xla_metadata" in str(solve.trace(np.ones((20, size))).jaxpr)


def test_under_jit_every_part_of_the_audit_of_many_variables_is_a_kernel():
    solve = jax.jit(lambda x: jd.minimize_batch(lambda x: jnp.sum(jnp.cosh(x - x[::-1] ** 2)), x).x)
    assert solve.lower(np.ones((9, 24))).as_text().count("xla_cpu_small_call") == 4
