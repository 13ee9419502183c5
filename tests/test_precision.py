"""The precision of a call follows its data, at JAX's default settings."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import xarray as xr
from numpy.testing import assert_allclose

import jaxdescent as jd

pytestmark = pytest.mark.usefixtures("default_settings")

KEY = jax.random.key(0)
SECONDS = np.arange(0, 600, 10)
UNIX = 1_700_000_000 + SECONDS
DRIFT = 2 + 0.01 * SECONDS + np.cos(SECONDS) / 10
EXPECTED = np.polyfit(SECONDS, DRIFT, 1)[::-1]
SINGLE, DOUBLE = np.ones(2, np.float32), np.ones(2)


def bowl(x, *_):
    return jnp.sum((x - 0.1) ** 2)


def line(x, a, b):
    return a + b * x


@pytest.mark.parametrize(
    ("x0", "args", "expected"),
    [
        ([1.0, 1.0], (), "float64"),
        (np.ones(2, int), (3, 0.5), "float64"),
        (DOUBLE, (SINGLE,), "float64"),
        (SINGLE, ({"data": DOUBLE},), "float64"),
        (SINGLE, (pd.DataFrame({"a": SINGLE, "b": pd.array([1.0, None])}),), "float64"),
        (SINGLE, (UNIX,), "float64"),
        (SINGLE, (0.5, np.arange(3), jax.random.PRNGKey(2**30)), "float32"),
        ([1.0, 1.0], (SINGLE,), "float32"),
        ([1.0, 1.0], (pd.DataFrame({"a": SINGLE, "name": "x"}),), "float32"),
    ],
)
def test_it_is_float64_unless_the_arrays_are_float32(x0, args, expected):
    r = jd.minimize(bowl, x0, args=args)
    assert r.success and r.x.dtype == expected and not jax.enable_x64.value
    assert isinstance(r.x, np.ndarray if expected == "float64" else jax.Array)
    assert_allclose(r.x, 0.1, rtol=8 * np.finfo(expected).eps)
    assert jd.covariance(bowl, r, args=args).stderr.dtype == expected


@pytest.mark.slow
@pytest.mark.parametrize("search", [jd.multistart, jd.psdm, jd.global_minimize])
def test_a_search_takes_the_precision_of_its_box_or_its_starts(search):
    assert search(bowl, [(-1, 1)] * 2, 4, key=KEY).x.dtype == np.float64
    assert search(bowl, jd.Bounds(-SINGLE, SINGLE), 4, key=KEY).x.dtype == np.float32
    assert search(bowl, [(-1, 1)] * 2, 4, key=KEY, starts=SINGLE[None]).x.dtype == np.float32


def test_a_profile_has_the_precision_of_its_result():
    r = jd.minimize(bowl, DOUBLE, args=(DOUBLE,), dtype="float32")
    assert r.x.dtype == jd.profile(bowl, r, args=(DOUBLE,)).upper.dtype == np.float32


def test_a_float64_result_can_be_changed_in_place():
    x = jd.minimize(bowl, DOUBLE).x
    x += 1
    assert_allclose(x, 1.1)


def test_a_period_is_found_on_julian_dates():
    rng = np.random.default_rng(0)
    t = 2459000 + rng.uniform(0, 1800, 400)
    y = np.sin(2 * np.pi * t / 0.6) + rng.normal(0, 0.03, t.size)
    fit = jd.curve_fit(lambda t, a: a * jnp.sin(2 * np.pi * t / 0.6), t, y)
    assert fit.stderr[0] < 0.003 and abs(fit.x[0] - 1) < 3 * fit.stderr[0]
    assert_allclose(fit.residuals, y - fit.x * np.sin(2 * np.pi * t / 0.6), atol=1e-8)


def misfit(p, t):
    return jnp.sum((line(t - 1.7e9, *p) - DRIFT) ** 2)


@pytest.mark.parametrize("t", [UNIX, UNIX * 1.0], ids=["integers", "floats"])
def test_unix_times_keep_their_digits(t):
    table = pd.DataFrame({"t": t, "name": "a"})
    found = [
        jd.minimize(misfit, jnp.zeros(2), args=(t,)).x,
        jd.minimize(misfit, jnp.zeros(2), args=(table.t,)).x,
        jd.minimize(lambda p, d: misfit(p, d.t), jnp.zeros(2), args=(table,)).x,
        jd.minimize(lambda p: misfit(p, t), [0, 0]).x,
        jd.curve_fit(lambda d, a, b: line(d.t - 1.7e9, a, b), table, DRIFT).x,
        jd.curve_fit(lambda t, a, b: line(t - 1.7e9, a, b), t.tolist(), np.float32(DRIFT)).x,
    ]
    assert_allclose(found, [EXPECTED] * 6, rtol=1e-6)


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("kind", [np.int64, np.int32])
@pytest.mark.parametrize("grouped", [False, True])
def test_integer_columns_do_not_wrap_around_and_still_index(dtype, kind, grouped):
    table = pd.DataFrame({"n": np.arange(1, 13, dtype=kind) * 50_000, "k": np.arange(12) % 2})
    y = np.array([1.0, 5.0])[table.k] + 3e-11 * table.n.astype(float) ** 2

    def model(d, even, odd, b):
        return jnp.stack([even, odd])[d.k] + b * 1e-11 * d.n**2

    groups = np.arange(12) // 6 if grouped else None
    fit = jd.curve_fit(model, table, y, groups=groups, dtype=dtype)
    assert_allclose(fit.x, np.broadcast_to([1, 5, 3], fit.x.shape), rtol=1e-4)


def test_nor_does_int64_in_the_args_of_a_float32_call():
    def fun(x, n, k):
        return jnp.sum((x[k] - n**2 / 1e10) ** 2)

    r = jd.minimize(fun, SINGLE, args=(np.array([100_000, 200_000]), np.array([1, 0])))
    assert r.x.dtype == np.float32
    assert_allclose(r.x, [4, 1], rtol=1e-5)
    r = jd.minimize(lambda x, n: (x - n / 1e12) ** 2, 0, args=(np.array(3 * 10**12),), dtype="f4")
    assert_allclose(r.x, 3, rtol=1e-5)


@pytest.mark.parametrize("user_first", [True, False])
def test_a_jitted_objective_serves_both_its_user_and_the_solver(user_first):
    t = UNIX * 1.0
    fun = jax.jit(lambda p: jnp.sum((line(jnp.asarray(t) - 1.7e9, *p) - DRIFT) ** 2))
    if user_first:
        assert fun(SINGLE).dtype == np.float32
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            assert_allclose(jd.minimize(fun, [0, 0]).x, EXPECTED, rtol=1e-7)
    assert jax.hessian(fun)(SINGLE).dtype == jax.jit(lambda: jnp.sin(t))().dtype == np.float32


def carried(x):
    return jnp.sum((jax.lax.scan(lambda c, _: (c * x, None), SINGLE, length=2)[0] - 4) ** 2)


@jax.custom_vjp
def single_slope(x):
    return jnp.sum((x - 2) ** 2)


single_slope.defvjp(
    lambda x: (single_slope(x), x), lambda x, g: (2 * g * jax.lax.sub(x, 2 * SINGLE),)
)


@pytest.mark.parametrize(
    "fun",
    [
        carried,
        lambda x: jnp.sum((x.astype(jnp.float32) - 2) ** 2) + 0 * x[0],
        lambda x: jnp.sum((jax.lax.mul(x, SINGLE) - 2) ** 2),
        single_slope,
    ],
    ids=["carry", "cast", "lax", "derivative"],
)
def test_an_objective_that_needs_float32_gets_it_with_one_warning(fun):
    with pytest.warns(UserWarning, match="computes in float32") as caught:
        r = jd.minimize(fun, [1.0, 1.0])
    assert [w.filename for w in caught] == [__file__]
    assert r.success and r.x.dtype == np.float32
    assert_allclose(r.x, 2, rtol=1e-3)


def in_float32(t, a, b):
    return jax.lax.mul(b, np.float32(1)) * t + a


def test_so_does_a_model_and_a_dataset_has_that_dtype():
    data = xr.DataArray(np.tile(DRIFT, (4, 1)), {"t": SECONDS * 1.0}, ("pixel", "t"))
    calls = (
        lambda: jd.curve_fit(in_float32, SECONDS, DRIFT)["b"],
        lambda: jd.xarray.curve_fit(in_float32, data.chunk(pixel=2), "t").b.values,
    )
    for call in calls:
        with pytest.warns(UserWarning, match="computes in float32") as caught:
            slope = call()
        assert len(caught) == 1 and slope.dtype == np.float32
        assert_allclose(slope, EXPECTED[1], rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "x", "expected"),
    [
        ("f4", "f4", "float32"),
        ("f4", "i8", "float32"),
        ("f4", "f8", "float64"),
        ("i8", "i8", "float64"),
    ],
)
def test_a_dataset_follows_its_data(data, x, expected):
    values = xr.DataArray(
        (3 + 2 * SECONDS[None]).astype(data), {"t": SECONDS.astype(x)}, ("k", "t")
    )
    for given in (values, values.chunk()):
        maps = jd.xarray.curve_fit(line, given, "t")
        assert maps.b.dtype == maps.b.values.dtype == maps.b_stderr.dtype == expected


@pytest.mark.filterwarnings("ignore:.*runs on the host")
def test_a_numpy_function_follows_the_same_rule_and_is_differenced_in_float64():
    seen = set()

    def fun(x):
        value = scipy.optimize.rosen(x)
        seen.add(x.dtype.name)
        return value

    r = jd.minimize(fun, np.float32([-1.2, 1]))
    assert r.success and r.x.dtype == np.float32 and seen == {"float64"}
    assert_allclose(r.x, 1, atol=1e-4)
    fit = jd.curve_fit(lambda t, a, b: np.add(a, b * t), SECONDS, DRIFT, dtype="float32")
    assert fit.success and fit.x.dtype == np.float32
    assert_allclose(fit.x, EXPECTED, rtol=1e-4)


def test_a_callback_keeps_the_users_setting():
    seen = []
    jd.minimize(bowl, DOUBLE, callback=lambda x: seen.append((x.dtype, jnp.sin(x).dtype)))
    assert set(seen) == {(np.dtype(np.float64), np.dtype(np.float32))}


def test_under_a_trace_data_that_float32_cannot_hold_are_refused():
    with pytest.raises(ValueError, match=r"float32 cannot hold xdata.*offset"):
        jax.jit(lambda y: jd.curve_fit(line, UNIX, y).x)(DRIFT)
    assert jax.jit(lambda y: jd.curve_fit(line, SECONDS, y).x)(DRIFT).dtype == np.float32
