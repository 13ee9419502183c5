"""The answer is that of the objective, and of its derivative, as they are at the call."""

import gc
import types
import weakref

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing import programs
from tests.precisions import working_in

TARGET = 1.0


@pytest.fixture(autouse=True)
def float32():
    with working_in("float32"):
        yield


def solved(fun, x0, **options):
    r = jd.minimize(fun, x0, **options)
    assert r.success
    return r.x


@pytest.mark.slow
def test_an_ode_solve_is_fitted_and_compiled_once(compilations):
    def fun(k):
        term = diffrax.ODETerm(lambda t, y, k: -k * y)
        return (diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, k).ys[0] - 0.5) ** 2

    assert_allclose(solved(fun, 0.1), np.log(2), rtol=1e-4)
    compilations.clear()
    assert_allclose(solved(fun, 0.2), np.log(2), rtol=1e-4)
    assert not compilations


def test_a_root_find_inside(compilations):
    def fun(a):
        newton = optimistix.Newton(1e-6, 1e-6)
        return (optimistix.root_find(lambda y, a: y**3 + y - a, newton, 1.0, a).value - 1) ** 2

    assert_allclose(solved(fun, 0.5), 2, rtol=1e-4)
    compilations.clear()
    assert_allclose(solved(fun, 0.6), 2, rtol=1e-4)
    assert not compilations


def test_a_module_may_be_captured(nnx):
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))

    def inner(x: jax.typing.ArrayLike):
        return jnp.sum((layer(x) - 1) ** 2)

    assert_allclose(layer(solved(lambda x: inner(x), jnp.zeros(1))), 1, rtol=1e-5)


def test_an_optimiser_may_be_captured():
    method = jd.from_optax(optax.lbfgs, memory_size=5)
    assert_allclose(solved(lambda x: (x - 2) ** 2, 0.0, method=method, gtol=1e-5), 2, rtol=1e-5)


def test_a_change_is_seen_however_it_is_reached(monkeypatch):
    study = types.ModuleType("study")
    study.config = type("Config", (), {"TARGET": 1.0, "read": staticmethod(lambda: TARGET)})
    for fun in (lambda x: (x - study.config.TARGET) ** 2, lambda x: (x - study.config.read()) ** 2):
        for target in (1.0, 2.0):
            study.config.TARGET = target
            monkeypatch.setitem(globals(), "TARGET", target)
            assert_allclose(solved(fun, 0.0), target)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 5000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("looped", [False, True])
def test_an_array_may_be_refilled(size, dtype, looped):
    data = np.ones(size, dtype)

    def fun(x):
        if looped:
            return jax.lax.fori_loop(0, 2, lambda k, f: f + jnp.mean((x - data) ** 2), 0.0)
        return jnp.mean((x - data) ** 2)

    assert_allclose(solved(fun, 0.0), 1, rtol=1e-5)
    data[:] = 3
    assert_allclose(solved(fun, 0.0), 3, rtol=1e-5)
    assert fun(jnp.float32(3)) == 0


def test_settings_that_change_the_numbers_are_seen():
    data = np.array([1.0, 3.0])

    def fun(x):
        return jnp.sum((x * data - 2) ** 2)

    assert_allclose(solved(fun, np.zeros(2)), 2 / data, rtol=1e-6)
    with jax.enable_x64(True):
        assert_allclose(solved(fun, np.zeros(2)), 2 / data, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jvp", "jvps", "vjp"])
def test_a_change_of_the_derivative_alone_is_seen(kind):
    slope = [1.0]
    if kind == "jvps":
        fun = jax.custom_jvp(jax.nn.relu)
        fun.defjvps(lambda t, *_: slope[0] * t)
    elif kind == "jvp":
        fun = jax.custom_jvp(lambda x: x * x)
        fun.defjvp(lambda x, t: (x[0] * x[0], slope[0] * t[0]))
    else:
        fun = jax.custom_vjp(lambda x: x * x)
        fun.defvjp(lambda x: (x * x, None), lambda _, t: (slope[0] * t,))
    for slope[0] in (1.0, 5.0, 1.0):
        assert jd.minimize(fun, 1.0, gtol=0.0, max_steps=0).jac == slope[0]


def test_each_callback_reads_its_own_data():
    def objective(box):
        def read():
            return np.float32(box[0])

        return lambda x: (x - jax.pure_callback(read, jax.ShapeDtypeStruct((), np.float32))) ** 2

    first, second = [1.0], [1.0]
    assert_allclose(solved(objective(first), 0.0, gtol=1e-5), 1)
    first[0] = 7.0
    assert_allclose(solved(objective(second), 0.0, gtol=1e-5), 1)


def test_equal_objectives_and_new_large_data_compile_nothing(compilations):
    def objective(data):
        return lambda x: jnp.mean(jax.nn.softplus(x - data) + jax.nn.softplus(data - x))

    solved(objective(np.ones(5000)), 0.0, gtol=1e-4)
    compilations.clear()
    assert_allclose(solved(objective(np.full(5000, 2.0)), 0.0, gtol=1e-4), 2, atol=1e-3)
    assert not compilations


def test_a_stream_of_closures_keeps_few_programs():
    for k in range(200):
        jax.eval_shape(lambda k=k: jd.to_optax("sd").init(jnp.zeros(k % 50 + 1)).x)
    gc.collect()
    assert sum(isinstance(item, Program) for item in gc.get_objects()) <= 64


@pytest.mark.slow
def test_a_program_that_is_dropped_is_freed_with_its_copies():
    def live():
        programs.forget()
        gc.collect()
        return sum(isinstance(item, Program) for item in gc.get_objects())

    before, x = live(), np.arange(1.0, 5)
    assert jd.curve_fit(lambda x, a: a * x, x, 2e-20 * x, [1e-20]).success
    assert live() == before


@pytest.mark.slow
def test_a_jitted_function_is_as_fresh_as_jax_has_it():
    data = np.array([1.0, 2.0])
    fun = jax.jit(lambda x, shift: jnp.sum((x - data - shift) ** 2))

    def solve(shift):
        return jd.minimize(fun, np.zeros(2), args=(shift,), gtol=1e-9).x

    assert_allclose([solve(0.0), solve(1.0), solve(np.array([2.0, 0]))], [[1, 2], [2, 3], [3, 2]])
    data = np.array([5.0, 6.0])
    jax.clear_caches()
    assert_allclose(solve(np.array([2.0, 0])), [7, 6])
    dead = weakref.ref(fun)
    fun = None
    gc.collect()
    assert dead() is None
