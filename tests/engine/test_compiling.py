"""What a call compiles: the objective once, and the solver once for all objectives."""

import gc
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.engine.drivers.stage import Stage
from jaxdescent.fit import profile_solver
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing import programs
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.search import basin_tests
from jaxdescent.search.portfolio import Portfolio

T = np.linspace(0, 4, 20)
BOX = jd.Bounds(-5, 5)
LINE = jd.Constraint(lambda x: x[0] + x[1], upper=2)


def arctangents(module):
    """Count them as XLA will have them, with each function inlined at every call."""
    parts = re.split(r"func\.func \w+ @(\S+?)\(", module)
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))

    def count(name):
        called = re.findall(r"\bcall @(\S+?)\(", bodies[name])
        return len(re.findall(r"hlo\.atan", bodies[name])) + sum(map(count, called))

    return count("main")


@pytest.fixture
def copies(tmp_path):
    """The arctangents in all that has been compiled."""
    programs.forget()
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield lambda: sum(arctangents(path.read_text()) for path in tmp_path.iterdir())
    jax.config.update("jax_dump_ir_to", "")


@pytest.fixture
def costly(monkeypatch):
    """A cheap objective is part of each kernel that evaluates it."""
    programs.forget()
    monkeypatch.setattr(Program, "is_cheap", False)
    yield
    programs.forget()


def residuals(x):
    return jnp.arctan(x - 1.5) * (2 + x[::-1] ** 2) + 0.1


def scalar(x):
    return jnp.sum(residuals(x) ** 2)


LIMITS = {"free": {}, "bounded": {"bounds": BOX}, "both": {"bounds": BOX, "constraints": LINE}}
DEFAULTS = {"bfgs": (scalar, 2), "lbfgs": (scalar, 200), "lm": (jd.LeastSquares(residuals), 2)}


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("method", DEFAULTS)
def test_a_costly_objective_is_compiled_once(copies, costly, method, limits):
    fun, n = DEFAULTS[method]
    starts = np.linspace(0.5, 1.2, 3 * n).reshape(3, n)
    assert jd.minimize_batch(fun, starts, **LIMITS[limits]).success.all()
    assert copies() == 1


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("method", DEFAULTS)
def test_under_jit_the_hessian_product_is_the_only_other_copy(costly, method, limits):
    fun, n = DEFAULTS[method]
    solve = jax.jit(lambda x0: jd.minimize(fun, x0, **LIMITS[limits]).x)
    assert arctangents(solve.lower(np.ones(n)).as_text()) == (1 if method == "lm" else 2)


@pytest.mark.slow
@pytest.mark.parametrize("terms, expected", [(1, 3), (80, 1)])
def test_many_starts_get_copies_for_the_audit_only_if_those_are_cheap(copies, terms, expected):
    def fun(x):
        return scalar(x) + sum(jnp.sum(jnp.cosh(x / (k + 9))) / 99 for k in range(terms))

    starts = np.random.default_rng(0).uniform(1, 2, (256, 2))
    assert jd.minimize_batch(fun, starts).success.all()
    assert copies() == expected


def test_leaving_a_saddle_needs_no_second_derivative():
    r = jd.minimize(lambda x: jnp.arctan((x[0] ** 2 - 1) ** 2) + (x[1] - 2) ** 2 + 1, np.zeros(2))
    assert r.success and r.nhev == 0
    assert_allclose(np.abs(r.x), [1, 2], rtol=1e-6)


@pytest.mark.parametrize("n", [2, pytest.param(10, marks=pytest.mark.slow)])
def test_a_narrow_valley_in_float32_needs_no_second_derivative(float32, n):
    r = jd.minimize(jd.problems.get("rosenbrock", n).fun, np.zeros(n))
    assert r.success and r.isolated and r.nhev == 0
    assert_allclose(r.x, 1, rtol=1e-4)


@pytest.mark.slow
def test_a_width_that_collapses_is_no_success():
    data = np.random.default_rng(0).normal(size=40)

    def misfit(p):
        narrow = jax.scipy.stats.norm.logpdf(data[:, None], p[:2], jnp.exp(p[2:]))
        return -jnp.sum(jax.nn.logsumexp(narrow, axis=1))

    r = jd.minimize(misfit, np.array([0, data.max(), 0, -6]))
    assert not r.success and r.x[3] < -100


@pytest.mark.slow
def test_a_survey_of_audited_runs_compiles_no_probes(monkeypatch):
    def two_rings(x):
        square = x @ x
        return (square - 1) ** 2 * (square - 4) ** 2 + square / 10

    monkeypatch.setattr(basin_tests, "probes", SimpleNamespace(FAR=basin_tests.probes.FAR))
    survey = jd.multistart(two_rings, [(-3, 3)] * 2, 8, key=jax.random.key(0))
    assert survey.runs.success.all() and np.ptp(survey.minima.fun) > 0.2


def test_the_errors_of_a_fit_need_no_other_copy(copies):
    y = 2 * np.arctan(3 * T) + 0.01 * np.cos(9 * T)
    fit = jd.curve_fit(lambda t, a, k: a * jnp.arctan(k * t), T, y, [1, 1], bounds=(0, 9))
    assert fit.success and np.isfinite(fit.stderr).all()
    assert copies() == 1


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def noisy(t, count=()):
    return 3 * np.exp(-t) + 0.01 * np.random.default_rng(0).normal(size=(*count, len(t)))


def test_another_model_or_length_compiles_only_the_model(compilations):
    jd.curve_fit(decay, T, noisy(T), [1, 2])
    compilations.clear()
    assert jd.curve_fit(lambda t, a, k: a / (1 + k * t) ** 7, T, noisy(T), [1, 0.2]).success
    assert len(compilations) == 1
    for length in (21, 22):
        t = np.linspace(0, 4, length)
        assert_allclose(jd.curve_fit(decay, t, noisy(t), [1, 2]).x, [3, 1], rtol=0.02)
    assert len(compilations) == 3


def test_another_number_of_curves_compiles_nothing(compilations):
    jd.curve_fit(decay, T, noisy(T, (150,)), [1, 2])
    compilations.clear()
    for count in (151, 200, 256):
        assert jd.curve_fit(decay, T, noisy(T, (count,)), [1, 2]).success.tolist() == [True] * count
    assert not compilations


def test_a_callback_is_compiled_once_and_reads_its_data_as_they_are(compilations):
    centre = np.zeros(2)

    @jax.custom_jvp
    def offset(x):
        return jax.pure_callback(lambda x: np.asarray(x) - centre, x, x, vmap_method="sequential")

    offset.defjvp(lambda primals, tangents: (offset(*primals), tangents[0]))
    for value in (1.0, 2.0, 3.0):
        centre[:] = value
        compilations.clear()
        r = jd.minimize(lambda x: jnp.sum(jnp.cosh(offset(x))), np.zeros(2))
        assert_allclose(r.x, value, rtol=1e-6)
        assert value == 1 or not compilations


@pytest.mark.slow
def test_a_long_fit_has_the_same_bits_at_every_call(tmp_path):
    cost = jd.LeastSquares(lambda x: (1000 * (x[1] - x[0] ** 2), 1 - x[0]))
    starts, plain = np.array([[80.0, -50], [1, 2], [-90, 30], [3, 3]]), jd.LM(geodesic=False)
    first = jd.minimize_batch(cost, starts, plain)
    assert first.success.all() and first.nfev.max() > 500 > first.nfev.min()
    options = {"checkpoint": tmp_path / "run", "max_seconds": 1e-3}
    while not (again := jd.minimize_batch(cost, starts, plain, **options)).success.all():
        pass
    assert (again.nfev == first.nfev).all() and (again.x == first.x).all()


@pytest.mark.parametrize("collects", [True, False])
def test_tracing_leaves_the_cycle_collector_as_it_was(collects):
    programs.forget()
    (gc.enable if collects else gc.disable)()
    try:
        assert jd.minimize(lambda x: (x - 1) ** 2, 0.0, gtol=1e-6).success
        assert gc.isenabled() == collects
    finally:
        gc.enable()


def test_the_audit_of_a_strict_minimum_takes_few_points(float32):
    r = jd.minimize(jd.problems.get("rosenbrock", 2).fun, np.array([-1.2, 1]))
    assert r.success and r.nfev < r.nit + 30


def test_a_profile_traces_its_problems_once(monkeypatch):
    cost, traces = jd.LeastSquares(lambda p: decay(T, p[0], 1 / p[1]) - noisy(T)), []
    monkeypatch.setattr(profile_solver, "trace", lambda *args: traces.append(args) or trace(*args))
    found = jd.profile(cost, jd.minimize(cost, np.array([2.0, 2])))
    assert len(traces) == 1 and np.all((found.lower < found.x) & (found.x < found.upper))


def test_a_search_begins_to_compile_its_last_descent_before_it_explores(monkeypatch):
    programs.forget()
    events, build, step = [], Stage.__init__, Portfolio.step
    monkeypatch.setattr(Stage, "__init__", lambda *a, **k: events.append("code") or build(*a, **k))
    monkeypatch.setattr(Portfolio, "step", lambda self: events.append("step") or step(self))
    s = jd.global_minimize(scalar, jd.Bounds([-5, -5], [5, 5]), key=jax.random.key(0))
    assert s.success and s.fun < 1e-20
    assert events[:3] == ["code", "code", "step"] and events.count("code") == 2


def test_under_jit_the_solver_is_in_kernels_though_the_objective_cannot_be():
    def fun(x):
        return jnp.sum(jnp.linalg.cholesky(jnp.outer(x, x) + jnp.eye(2)) ** 2)

    text = jax.jit(lambda x: jd.minimize(fun, x).x).lower(np.ones(2)).as_text()
    assert text.count("xla_cpu_small_call") == 3  # The sweep, and the quick and the full audit.


def test_an_adaptive_loop_is_evaluated_one_lane_at_a_time():
    rounds = []

    def fun(x):
        def halve(y):
            jax.debug.callback(lambda y: rounds.append(y), y)
            return y / 2

        jax.lax.while_loop(lambda y: y > 1, halve, jax.lax.stop_gradient(x))
        return jnp.cosh(x / 1000)

    starts = np.r_[1024.0, np.full(99, 0.5)]
    assert np.all(jd.minimize_batch(fun, starts, gtol=1e9).nfev == 1)
    assert len(rounds) == 10
