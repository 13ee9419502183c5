import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxdescent as jd
from jaxdescent.objective.host import differences

pytestmark = pytest.mark.filterwarnings("ignore:.*runs on the host")

X0 = [-1.2, 1.0]
T = np.linspace(-3, 3, 40)


def step(t, height, centre, width):
    return height * scipy.special.erf((t - centre) / width)


Y = step(T, 2, 0.3, 0.8) + np.random.default_rng(0).normal(0, 0.05, (3, T.size))

OBJECTIVES = {
    "scipy": (scipy.optimize.rosen, {}),
    "jac": (scipy.optimize.rosen, {"jac": scipy.optimize.rosen_der}),
    "pair": (lambda x: (scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)), {"jac": True}),
    "math": (lambda x: x[1] - math.log(x[1]) + math.cosh(x[0] - 1), {}),
    "branch": (lambda x: jnp.sum(x.at[:].add(-1) ** 2) if x[0] < 9 else jnp.inf, {}),
    "args": (
        lambda x, n, a, _: sum(math.cosh(x[k] - a[k]) for k in range(n)),
        {"args": (2, np.ones(2), "a")},
    ),
}


@pytest.mark.parametrize(("fun", "options"), OBJECTIVES.values(), ids=OBJECTIVES)
def test_it_is_solved_in_float64_whatever_jaxs_setting(fun, options, default_settings):
    r = jd.minimize(fun, X0, **options)
    assert r.success and r.x.dtype == np.float64 and not jax.enable_x64.value
    np.testing.assert_allclose(r.x, 1, atol=1e-6)


def test_the_warning_comes_once_and_points_at_the_call():
    def fun(x):
        return np.cosh(x).sum()

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        jd.minimize(fun, X0), jd.minimize(fun, X0)
    assert [(w.filename, "jax.numpy" in str(w.message)) for w in seen] == [(__file__, True)]


@pytest.mark.slow
def test_a_saddle_is_left_and_bounds_hold_at_every_call():
    def fun(x):
        assert 0 <= x[0] <= 1
        return math.cos(x[1]) + math.exp(x[0])

    r = jd.minimize(fun, [3.0, 0.0], bounds=[(0, 1), (None, None)])
    assert r.success and r.fun == pytest.approx(0, abs=1e-10)


def test_a_constraint_may_be_written_in_numpy():
    disc = {"type": "ineq", "fun": lambda x: 1 - np.hypot(*x)}
    r = jd.minimize(lambda x: x[0] + x[1], X0, constraints=disc)
    np.testing.assert_allclose(r.x, -(0.5**0.5), atol=1e-6)


@pytest.mark.parametrize("limit", [-9, 0], ids=["at once", "later"])
def test_the_users_error_reaches_them_as_itself(limit, default_settings):
    error = KeyError("mine")

    def fun(x):
        value = scipy.optimize.rosen(x)
        if x[0] > limit:
            raise error
        return value

    def model(t, *p):
        return step(t, *p) + 0 * fun([p[0] - 1.5, 0])

    for call in (lambda: jd.minimize(fun, X0), lambda: jd.curve_fit(model, T, Y[0], [1, 0, 1])):
        with pytest.raises(KeyError) as caught:
            call()
        assert caught.value is error


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (0, 1e-9), (1e5, 1)])
def test_a_fit_is_scipys_in_any_units(offset, unit, default_settings):
    fit = jd.curve_fit(step, (T + offset) * unit, Y, [1, offset * unit, unit])
    popt, pcov = scipy.optimize.curve_fit(step, T, Y[1], [1, 0.1, 1], ftol=1e-14)
    units = np.array([1, unit, unit])
    assert fit.success.all()
    np.testing.assert_allclose(fit.x[1] / units - [0, offset, 0], popt, atol=1e-5)
    np.testing.assert_allclose(fit.stderr[1] / units, np.diag(pcov) ** 0.5, rtol=1e-4)
    np.testing.assert_allclose(fit.predict()[1], step(T, *popt), atol=1e-4)


@pytest.mark.slow
def test_a_model_on_the_host_takes_groups_and_shared_parameters():
    def traced(t, height, centre, width):
        return height * jax.scipy.special.erf((t - centre) / width)

    data = np.tile(T, 3), Y.ravel()
    options = {"p0": [1, 0, 1], "groups": np.arange(120) // 40, "shared": "width"}
    ours, exact = (jd.curve_fit(model, *data, **options) for model in (step, traced))
    assert ours.success.all()
    np.testing.assert_allclose([ours.x, ours.stderr], [exact.x, exact.stderr], rtol=1e-5)


@pytest.mark.parametrize("width", [1e-9, 1e-4, 1, 1e5])
def test_the_step_of_a_difference_finds_the_functions_scale(width):
    def function(x):
        return 3 + np.exp(-((x / width - T) ** 2))

    x, limits = np.zeros(1), np.array([[-np.inf], [np.inf], [1]])
    found = differences.jacobian(function, x, function(x), limits)[:, 0] * width
    np.testing.assert_allclose(found, 2 * T * np.exp(-(T**2)), atol=2e-5)


def test_dtype_holds_for_one_call(default_settings):
    r = jd.minimize(lambda x: jnp.sum((x - 0.1) ** 2), jnp.zeros(2), dtype="float64")
    assert isinstance(r.x, np.ndarray) and not jax.enable_x64.value
    np.testing.assert_allclose(r.x, 0.1, rtol=1e-14)
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda x: jd.minimize(jnp.cosh, x, dtype="float64"))(1.0)


def test_a_callback_reads_the_variables_of_the_present_call(dtype):
    def sweep(centres):
        found = []
        for c in centres:

            def fun(x):
                centre = jax.pure_callback(lambda: dtype.type(c), jax.ShapeDtypeStruct((), dtype))  # noqa: B023
                return (x - centre) ** 2

            found.append(float(jd.minimize(fun, 0.0).x))
        return found

    assert sweep([1, 2, 3]) == pytest.approx([1, 2, 3])
    assert sweep([3, 2, 1]) == pytest.approx([3, 2, 1])


def test_a_first_start_that_raises_is_skipped_like_any_other(dtype):
    def fun(x):
        if x[0] < -0.5:
            raise RuntimeError("no solution")
        return (float(x[0]) - 2.5) ** 2

    r = jd.minimize_batch(fun, np.array([[-1.0], [2.0], [3.0]]), on_error="skip")
    assert r.status[0] == jd.Status.RAISED and r.success[1:].all()

    def model(t, a):
        if a < 0:
            raise RuntimeError("no solution")
        return math.sqrt(a) * np.asarray(t)

    t = np.arange(1.0, 6)
    fit = jd.curve_fit(model, t, np.tile(2 * t, (2, 1)), [[-1.0], [1.0]], on_error="skip")
    assert fit.success.tolist() == [False, True] and fit.x[1, 0] == pytest.approx(4, rel=1e-4)


def test_a_model_that_remembers_its_argument_is_left_no_tracer(dtype):
    class Cached:
        last = value = None

        def __call__(self, x):
            if self.last is None or not np.array_equal(x, self.last):
                self.last = x
                self.value = float(np.sum((np.asarray(x) - 2) ** 2))
            return self.value

    model = Cached()
    np.testing.assert_allclose(jd.minimize(model, np.zeros(2)).x, 2, rtol=1e-4)
    assert model(np.ones(2)) == 2


def test_differences_stay_within_each_curves_own_bounds(dtype):
    t, floors = np.arange(1.0, 6), np.array([[1.0], [3.0]])

    def model(x, a):
        if a < x[-1]:
            raise ValueError("below this curve's bound")
        return float(a) * np.asarray(x)

    xs = np.array([np.r_[t, floor] for floor in floors])
    fit = jd.curve_fit(model, xs, 0.5 * xs, [[2.0], [4.0]], bounds=(floors, 10))
    assert fit.success.all()
    np.testing.assert_allclose(fit.x, floors)


def test_float32_data_do_not_round_a_difference(default_settings):
    t = np.arange(1, 7, dtype=np.float32)
    y = t / 2 + np.cos(t) / 10
    fit = jd.curve_fit(lambda t, slope: float(slope) * t, t, y, [1.0])
    assert fit.success and fit.x[0] == pytest.approx(t @ y / (t @ t), rel=1e-5)
