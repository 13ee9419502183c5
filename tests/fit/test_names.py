import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdescent as jd

T = np.linspace(0, 4, 20)
RATES = np.array([0.5, 1.0, 2.0, 3.0])
YS = 5 * np.exp(-RATES[:, None] * T) + 1


def decay(t, height, rate, base=1.0):
    return height * jnp.exp(-rate * t) + base


def test_starts_by_name_are_those_by_position():
    named = jd.curve_fit(decay, T, YS, {"base": 0, "height": YS[:, 0]})
    placed = jd.curve_fit(decay, T, YS, np.c_[YS[:, 0], np.ones(4), np.zeros(4)])
    np.testing.assert_array_equal(named.x, placed.x)
    np.testing.assert_allclose(named["rate"], RATES)
    assert jd.curve_fit(decay, T, YS, {"rate": 2}).names == ("height", "rate")


def test_a_fixed_name_keeps_each_curves_own_start():
    fit = jd.curve_fit(decay, T, YS, {"rate": RATES, "base": 0}, fixed="rate")
    np.testing.assert_allclose(fit.x, np.c_[np.full(4, 5), RATES, np.ones(4)])
    assert not np.any(fit.stderr[:, 1]) and np.all(fit.dof == 18)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"n_starts": 4, "log_scale": "rate"}], ids=["one", "search"])
def test_each_curve_keeps_to_its_own_bounds(more):
    upper = np.array([0.25, 2.0, 1.5, 3.5])
    bounds = {"rate": (0.1, upper), "height": (0, 10), "base": (-9, 9)}
    fit = jd.curve_fit(decay, T, YS, bounds=bounds, **more)
    assert fit.success.all()
    np.testing.assert_allclose(fit["rate"], np.minimum(RATES, upper))
    np.testing.assert_array_equal(fit.at_bound[:, 1], upper < RATES)


def test_names_work_under_jit():
    solve = jax.jit(
        lambda y: jd.curve_fit(decay, T, y, {"height": y[0]}).propagate(lambda rate: 1 / rate)
    )
    np.testing.assert_allclose(solve(YS[2])[0], 0.5)


@pytest.mark.parametrize(
    "option",
    [
        {"p0": {"rat": 1}},
        {"bounds": {"rat": (0, 1)}},
        {"bounds": ({"rat": 0}, None)},
        {"fixed": "rat"},
        {"shared": ["rat"]},
    ],
    ids=str,
)
def test_a_misspelt_name_gets_the_models_names(option):
    with pytest.raises(ValueError, match="'rat', but the model takes height, rate, base"):
        jd.curve_fit(decay, T, YS, **option)


def table():
    rng, sizes = np.random.default_rng(0), {"b": 9, "a": 20, "c": 14}
    parts = [
        pd.DataFrame({"name": name, "t": T[:size], "y": y[:size] + rng.normal(0, 0.02, size)})
        for (name, size), y in zip(sizes.items(), YS, strict=False)
    ]
    return pd.concat(parts).sample(frac=1, random_state=0).assign(error=lambda d: 0.01 + d.t / 100)


def test_each_group_is_fitted_as_if_alone():
    rows = table()
    fit = jd.curve_fit(decay, rows.t, rows.y, [4, 1, 0], sigma=rows.error, groups=rows.name)
    found = fit.to_pandas(level=0.9)
    assert list(found.index) == ["a", "b", "c"] and found.index.name == "name"
    for name, part in rows.groupby("name"):
        alone = jd.curve_fit(decay, part.t, part.y, [4, 1, 0], sigma=part.error)
        expected = alone.to_pandas(level=0.9).iloc[0].astype(float)
        np.testing.assert_allclose(found.loc[name].astype(float), expected, rtol=1e-6)
        np.testing.assert_allclose(fit.residuals[rows.name == name], alone.residuals, atol=1e-6)
        np.testing.assert_allclose(fit.curve(name).residuals, alone.residuals, atol=1e-6)
        np.testing.assert_allclose(fit.curve(name).aic, alone.aic)


def test_groups_take_several_keys_a_table_of_x_and_starts_by_label(tmp_path):
    rows = table().assign(day=pd.Timestamp("2020-01-01"))
    rows.iloc[0, 0] = None
    base = pd.Series({"c": 1.0, "b": 1.01, "a": 0.99})
    options = {"p0": {"base": base, "height": 4}, "fixed": "base"}
    model = lambda x, height, rate, base: decay(x.t, height, rate, base)  # noqa: E731
    fit = jd.curve_fit(model, rows[["t"]], rows.y, groups=rows.name, **options)
    np.testing.assert_array_equal(fit["base"], [0.99, 1.01, 1.0])
    assert fit.points.sum() == len(rows) - 1 and np.isnan(fit.residuals[0])
    both = jd.curve_fit(decay, rows.t, rows.y, [4, 1, 0], groups=rows[["name", "day"]])
    both.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(jd.load(tmp_path / "fit").to_pandas(), both.to_pandas())
    assert both.to_pandas().index.names == ["name", "day"]
