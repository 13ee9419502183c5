import jax.numpy as jnp
import numpy as np
import pytest

import jaxdescent as jd

S = np.geomspace(0.1, 30, 12)
COUNT = 6
P0 = {"top": 5, "half": 1, "base": 0}


def binding(s, top, half, base):
    return top * s / (half + s) + base


def simulated(count=COUNT):
    rng = np.random.default_rng(0)
    top, base = rng.uniform(5, 15, (count, 1)), rng.uniform(-1, 1, (count, 1))
    return binding(S, top, 3, base) + rng.normal(0, 0.3, (count, S.size))


def stacked(ys, bounds=(-np.inf, np.inf), sigma=None, **options):
    """The same fit as one curve. Also returns the place of each curve's parameters."""
    count = len(ys)
    places = np.c_[1 + np.arange(count), np.zeros(count, int), 1 + count + np.arange(count)]

    def model(s, *p):
        return binding(s, *jnp.stack(p)[places].T[..., None]).ravel()

    def spread(values):
        flat = np.zeros(2 * count + 1)
        flat[places] = values
        return flat

    sigma = sigma if sigma is None else np.broadcast_to(sigma, ys.shape).ravel()
    given = spread([5, 1, 0]), sigma
    return jd.curve_fit(
        model, S, ys.ravel(), *given, bounds=[*map(spread, bounds)], **options
    ), places


CASES = {
    "plain": {},
    "sigma": {"sigma": np.linspace(0.2, 0.5, 12), "absolute_sigma": True},
    "bounds": {"bounds": ([0, 0, 0], [12, 9, 9])},
    "shared on a bound": {"bounds": ([0, 0, -9], [99, 2, 9])},
    "robust": {"loss": "huber", "f_scale": 0.3},
}


@pytest.mark.parametrize("options", CASES.values(), ids=CASES)
def test_values_and_errors_are_those_of_the_stacked_problem(options):
    ys = simulated()
    ys[1, 3:6] = np.nan
    fit = jd.curve_fit(binding, S, ys, P0, shared="half", nan_policy="omit", **options)
    dense, places = stacked(ys, nan_policy="omit", **options)
    assert fit.success.all() and dense.success and np.all(fit.dof == dense.dof)
    np.testing.assert_allclose(fit.x, dense.x[places], rtol=1e-6, atol=1e-6)
    expected = dense.covariance[places[:, :, None], places[:, None]]
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(fit.aic, dense.aic)


@pytest.mark.slow
def test_float32_finds_the_same_in_any_units(float32):
    ys = simulated()
    exact = jd.curve_fit(binding, S, ys, P0, shared="half", dtype="float64")
    for unit in (1, 1e-22):
        units = np.array([unit, 1e6, unit])
        fit = jd.curve_fit(binding, S * 1e6, ys * unit, [5, 1, 0] * units, shared="half")
        assert fit.success.all()
        assert np.max(np.abs(fit.x / units - exact.x) / exact.stderr) < 0.01
        np.testing.assert_allclose(fit.stderr / units, exact.stderr, rtol=1e-3)


def test_a_curve_with_no_data_is_left_out_and_flagged():
    ys = simulated()
    ys[2] = np.nan
    fit = jd.curve_fit(binding, S, ys, P0, shared="half", nan_policy="omit")
    rest = jd.curve_fit(binding, S, np.delete(ys, 2, 0), P0, shared="half", nan_policy="omit")
    assert fit.result.status[2] == jd.Status.TOO_FEW_POINTS and np.isnan(fit.stderr[2]).all()
    np.testing.assert_allclose(fit.curve(np.asarray(fit.success)).stderr, rest.stderr, rtol=1e-6)


def test_groups_of_single_points_share_every_parameter():
    y = simulated()[0]
    fit = jd.curve_fit(binding, S, y, P0, shared=list(P0), groups=np.arange(12) // 2)
    alone = jd.curve_fit(binding, S, y, P0)
    assert fit.success.all()
    np.testing.assert_allclose([fit.x[3], fit.stderr[3]], [alone.x, alone.stderr], rtol=1e-6)


def test_a_shared_parameter_that_the_others_absorb_is_undetermined():
    fit = jd.curve_fit(lambda s, a, b, c: a * b * jnp.log(s) + c, S, simulated(), shared="b")
    assert fit.success.all() and np.isinf(fit.stderr[:, :2]).all()
    assert np.isfinite(fit.stderr[:, 2]).all()


@pytest.mark.slow
def test_a_saddle_a_plateau_and_a_valley_are_no_minima():
    ys = simulated()
    squared = lambda s, top, root, base: binding(s, top, 1 + root**2, base)  # noqa: E731
    fit = jd.curve_fit(squared, S, ys, [5, 0, 0], shared="root")
    np.testing.assert_allclose(
        1 + fit["root"] ** 2, jd.curve_fit(binding, S, ys, P0, shared="half")["half"]
    )
    dead = lambda s, a, rate, b: a * jnp.exp(-rate * (s - S[0])) + b  # noqa: E731
    assert not jd.curve_fit(dead, S, ys, [1, 1e5, 0], shared="rate").success.any()
    convex = np.arange(1, 7)[:, None] * (S + S**2 / 100)
    bounds = {"half": (0, None)}
    assert not jd.curve_fit(binding, S, convex, P0, shared="half", bounds=bounds).success.any()


def test_the_profile_of_a_curve_counts_the_other_curves():
    fit = jd.curve_fit(binding, S, simulated(), P0, shared="half").curve(2)
    found, (low, high) = fit.profile(0.68), fit.conf_int(0.68)
    np.testing.assert_allclose(found.upper - found.lower, high - low, rtol=0.01)


def test_a_deadline_leaves_it_unfinished_and_a_checkpoint_resumes(tmp_path):
    options = {"p0": P0, "shared": "half", "checkpoint": tmp_path}
    cut = jd.curve_fit(binding, S, simulated(), max_seconds=0, **options)
    assert np.all(cut.result.status == jd.Status.UNFINISHED)
    assert jd.curve_fit(binding, S, simulated(), **options).success.all()


def test_short_calls_add_up_to_the_whole_fit(tmp_path):
    options = {"p0": P0, "shared": "half"}
    whole = jd.curve_fit(binding, S, simulated(), **options)
    for _ in range(60):
        part = jd.curve_fit(
            binding, S, simulated(), checkpoint=tmp_path, max_seconds=1e-3, **options
        )
        if jd.Status.UNFINISHED not in part.result.status:
            break
    assert part.success.all()
    np.testing.assert_allclose(part.x, whole.x, rtol=1e-6)


def test_the_folder_of_another_call_is_left_alone(tmp_path):
    jd.curve_fit(binding, S, simulated(), p0=P0, checkpoint=tmp_path)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="differs in"):
        jd.curve_fit(binding, S, simulated(), p0=P0, shared="half", checkpoint=tmp_path)
    assert sorted(tmp_path.rglob("*")) == before
