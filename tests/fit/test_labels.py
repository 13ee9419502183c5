"""Tables as people have them give the fit of clean arrays, or an error that names the cause."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd

RNG = np.random.default_rng(0)
T = np.arange(12.0)
TABLE = pd.DataFrame({"t": T, "error": 0.1 + T / 10, "name": list("ab") * 6}, index=T * 3 + 1)
TABLE["y"] = 1 + 2 * T + (TABLE.name == "b") + RNG.normal(0, TABLE.error)
SHUFFLED = TABLE.sample(frac=1, random_state=0)


def line(x, a, b):
    return a + b * x


def assert_same(fit, expected):
    assert_allclose([fit.x, fit.stderr], [expected.x, expected.stderr], rtol=1e-7, atol=1e-12)


def test_parameters_go_by_their_labels():
    fit = jd.curve_fit(line, T, TABLE.y, pd.Series({"b": 1.5, "a": 0}), fixed="a")
    assert fit["a"] == 0
    fixed = pd.Series({"b": False, "a": True})
    assert_same(jd.curve_fit(line, T, TABLE.y, [0, 1.5], fixed=fixed), fit)
    p0 = pd.DataFrame({"b": [1, 1], "a": [5, 7]}, index=["b", "a"])
    fit = jd.curve_fit(line, T, TABLE.y, p0, fixed="a", groups=TABLE.name)
    assert fit["a"].tolist() == [7, 5]


LIMITS = pd.DataFrame({"max": [1.5, 9], "min": [0, -9]}, index=["b", "a"])


@pytest.mark.parametrize(
    "bounds",
    [
        LIMITS,
        LIMITS.T,
        (LIMITS["min"], LIMITS["max"][::-1]),
        jd.Bounds(upper=pd.Series({"b": 1.5})),
        pd.Series({"b": (0, 1.5), "a": (-9, 9)}),
    ],
    ids=["columns", "rows", "pair", "Bounds", "pairs"],
)
def test_bounds_go_by_their_labels(bounds):
    expected = jd.curve_fit(line, T, TABLE.y, bounds=([-9, 0], [9, 1.5]))
    assert_same(jd.curve_fit(line, T, TABLE.y, bounds=bounds), expected)


def test_minimize_aligns_bounds_and_fixed_with_its_start():
    start, upper = pd.Series({"b": 0.0, "a": 0.5}), pd.Series({"a": 1, "b": 2})
    r = jd.minimize(lambda x: jnp.sum((x - 5) ** 2), start, bounds=jd.Bounds(upper=upper))
    assert r.x.tolist() == [2, 1]
    r = jd.minimize(lambda x: jnp.sum((x - 5) ** 2), start, fixed=upper == 1)
    assert_allclose(r.x, [5, 0.5])
    pairs = pd.Series({"b": (0, 2), "a": (0, 1)})
    r = jd.minimize(lambda p: (p["a"] - 5) ** 2 + (p["b"] - 5) ** 2, dict(start), bounds=pairs)
    assert (r.x["a"], r.x["b"]) == (1, 2)


def test_rows_go_by_their_labels():
    expected = jd.curve_fit(line, T, TABLE.y, sigma=TABLE.error, groups=TABLE.name)
    fit = jd.curve_fit(line, SHUFFLED.t, TABLE.y, sigma=SHUFFLED.error, groups=SHUFFLED.name)
    assert_same(fit, expected)
    assert_allclose(fit.residuals, expected.residuals)
    each = pd.Series({"b": 2.0, "a": 3.0})
    options = {"groups": TABLE.name, "absolute_sigma": True}
    expected = jd.curve_fit(line, T, TABLE.y, sigma=TABLE.name.map(each), **options)
    assert_same(jd.curve_fit(line, T, TABLE.y, sigma=each, **options), expected)


def test_a_covariance_and_a_wide_table_go_by_their_labels():
    matrix = np.outer(TABLE.error, TABLE.error) * 0.5 ** np.abs(T[:, None] - T)
    shuffled = pd.DataFrame(matrix, TABLE.index, TABLE.index).loc[SHUFFLED.index, TABLE.index[::-1]]
    assert_same(*(jd.curve_fit(line, T, TABLE.y, sigma=sigma) for sigma in (shuffled, matrix)))
    wide = pd.DataFrame([TABLE.y, 2 * TABLE.y], index=["p", "q"])
    errors = pd.DataFrame([TABLE.error, 1 / TABLE.error], index=["p", "q"])
    fit = jd.curve_fit(
        line, T, wide, {"a": pd.Series({"q": 2, "p": 1})}, errors.iloc[::-1, ::-1], fixed="a"
    )
    assert_same(fit, jd.curve_fit(line, T, wide.values, {"a": [1, 2]}, errors.values, fixed="a"))


def test_a_lagged_series_is_still_read_by_position():
    values = pd.Series(2.0 ** np.arange(6))
    assert_allclose(jd.curve_fit(line, values[:-1], values[1:]).x, [0, 2], atol=1e-9)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"p0": pd.Series({"a": 0, "slope": 1})}, "p0 names 'slope'"),
        ({"p0": pd.Series([0, 1], [3, 4])}, "p0 is aligned.*lacks the label 0"),
        ({"sigma": TABLE.error.reset_index(drop=True)}, "sigma is aligned.*lacks the label 13"),
        ({"groups": TABLE.name.iloc[1:]}, "groups is aligned.*lacks the label 1"),
        ({"groups": TABLE.name, "p0": {"a": pd.Series({"a": 1})}}, "lacks the label 'b'"),
        ({"sigma": TABLE.error.set_axis([1] * 12)}, "1 more than once"),
    ],
)
def test_labels_that_do_not_match_are_named(option, words):
    with pytest.raises(ValueError, match=words):
        jd.curve_fit(line, T, TABLE.y, **option)


GAPPY = TABLE.assign(note=np.where(T > 3, np.nan, 1), t=pd.array([*T[:-1], None], "Float64"))
READERS = {
    "attribute": lambda d, a, b: a + b * d.t,
    "centred": lambda d, a, b: a + b * (d["t"] - d["t"].mean()),
    "jitted": jax.jit(lambda d, a, b: a + b * d["t"]),
    "in NumPy": lambda d, a, b: np.add(a, b * np.asarray(d["t"], float)),
}


@pytest.mark.filterwarnings("ignore:.*runs on the host")
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("model", READERS.values(), ids=READERS)
def test_only_the_columns_that_a_model_reads_can_lose_a_row(model, grouped):
    fit, expected = (
        jd.curve_fit(model, d, d.y, nan_policy="omit", groups=d.name if grouped else None)
        for d in (GAPPY, TABLE.iloc[:-1])
    )
    assert_same(fit, expected)
    assert_allclose(fit.predict(), [*expected.predict(), np.nan], rtol=1e-7)


def test_so_too_in_a_dict_and_by_position():
    expected, numbers = jd.curve_fit(line, T[:-1], TABLE.y[:-1].values), GAPPY[["note", "t"]]
    columns = {name: column.to_numpy(float, na_value=np.nan) for name, column in numbers.items()}
    cases = [
        (lambda d, a, b: a + b * d["t"], columns),
        (lambda d, a, b: a + b * d[:, 1], numbers),
        (lambda d, a, b: a + b * d.iloc[:, 1].to_numpy(float, na_value=np.nan), numbers),
    ]
    for model, x in cases:
        assert_same(jd.curve_fit(model, x, TABLE.y, nan_policy="omit"), expected)
        with pytest.raises(ValueError, match="xdata holds NaN"):
            jd.curve_fit(model, x, TABLE.y)
    assert jd.curve_fit(cases[0][0], columns | {"t": T}, TABLE.y).dof == 10


DAYS = pd.to_datetime(["2024-03-30", "2024-04-02"] * 6)
KEYS = {
    "Categorical": pd.Categorical(list("ba") * 6, ["c", "b", "a"], ordered=True),
    "dates": DAYS.date,
    "times": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "datetimes": list(DAYS.tz_localize("Europe/Paris").to_pydatetime()),
    "durations": [datetime.timedelta(days=k % 2) for k in range(12)],
    "periods": DAYS.to_period("M"),
    "bins": pd.cut(T % 2, [-0.5, 0.5, 1.5]),
    "bins of dates": pd.cut(DAYS, 2),
}


@pytest.mark.parametrize("key", KEYS.values(), ids=KEYS)
def test_any_label_names_its_group_and_comes_back_from_a_file(key, tmp_path):
    fit = jd.curve_fit(line, T, TABLE.y, groups=key)
    assert_same(fit, jd.curve_fit(line, T, TABLE.y, groups=TABLE.name))
    fit.save(tmp_path / "fit")
    again = jd.load(tmp_path / "fit")
    assert list(again.groups) == [key[0], key[1]]
    assert_array_equal(again.curve(group=key[1]).x, fit.x[1])
    pd.testing.assert_frame_equal(again.to_pandas(), fit.to_pandas())


@pytest.mark.parametrize(
    "key",
    [
        np.ma.array([0, 1] * 6, mask=T == 0),
        [np.nan, "b", *"ab" * 5],
        np.array([pd.NA, "b", *"ab" * 5], object),
        pd.Categorical([None, "b", *"ab" * 5]),
    ],
    ids=["masked", "NaN", "NA", "Categorical"],
)
def test_a_missing_label_belongs_to_no_group(key):
    fit = jd.curve_fit(line, T, TABLE.y, groups=key)
    assert fit.points.tolist() == [5, 6] and np.isnan(fit.predict()[0])


def decay(t, height, rate, tilt=0.0, floor=0.25):
    return height * jnp.exp(-rate * t) + tilt * t + floor


@pytest.mark.parametrize(
    ("p0", "fixed"),
    [(None, ["tilt", "floor"]), ([1, 1], "floor"), ({"rate": 2}, "floor"), ([1, 1], T[:4] > 1)],
)
def test_a_fixed_parameter_that_p0_leaves_out_has_its_default(p0, fixed):
    fit = jd.curve_fit(decay, T, decay(T, 3, 0.5), p0, fixed=fixed)
    assert_allclose(fit.x, [3, 0.5, 0, 0.25])
    assert fit.dof == 10 and fit.stderr[3] == 0


WHEN = pd.date_range("2024", periods=12)


@pytest.mark.parametrize("groups", [None, TABLE.name.values], ids=["alone", "grouped"])
@pytest.mark.parametrize(
    "x",
    [WHEN, WHEN.values, pd.Series(WHEN.tz_localize("UTC")), list(WHEN.date), WHEN - WHEN[0]],
    ids=["index", "array", "zoned", "list", "durations"],
)
def test_dates_as_x_get_the_remedy(x, groups):
    with pytest.raises(TypeError, match=r"xdata holds dates.*subtract the first"):
        jd.curve_fit(line, x, TABLE.y.values, groups=groups)


def test_so_do_a_column_and_a_coordinate_of_dates_unless_the_model_converts_them():
    table = TABLE.assign(when=WHEN)
    for groups in (None, table.name):
        with pytest.raises(TypeError, match="'when' holds dates"):
            jd.curve_fit(lambda d, a, b: a + b * d.when, table, table.y, groups=groups)
    with pytest.raises(TypeError, match="holds dates"):
        jd.xarray.curve_fit(line, xr.DataArray(T, {"when": WHEN}), "when")
    days = lambda t, a, b: a + b * ((t - t[0]) / np.timedelta64(1, "D"))  # noqa: E731
    assert_same(jd.curve_fit(days, WHEN.values, table.y), jd.curve_fit(line, T, table.y))
