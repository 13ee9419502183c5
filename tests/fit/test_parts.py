"""A model sees its own points and no others, whatever the lengths of the other curves."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent.fit.pointwise import treats_points_alone

RNG = np.random.default_rng(0)
SIZES = [5, 9, 5, 7]
LABELS = RNG.permutation(np.repeat(np.arange(4), SIZES))
T = RNG.uniform(0, 4, LABELS.size)
Y = 1 + LABELS + 2 * T + RNG.normal(0, 0.1, T.size)


def line(t, a, b):
    return a + b * t


def centred(t, a, b):
    return a + b * (t - t.mean())


ALONE = {
    "arithmetic": lambda t, p: p[0] * jnp.exp(-p[1] * t) + jnp.where(t > 1, t**2, 0),
    "sum of terms": lambda t, p: jnp.sum(jnp.exp(-t[:, None] * p), axis=1),
    "basis": lambda t, p: jnp.stack([t, t * t], 1) @ p,
    "polyval": lambda t, p: jnp.polyval(p, t),
    "table": lambda t, p: jnp.interp(t, jnp.arange(2.0), p),
    "special": lambda t, p: jax.nn.softplus(t * p[0]) + jax.scipy.stats.norm.cdf(t, *p),
}
TOGETHER = {
    "mean": lambda t, p: t - t.mean(),
    "first": lambda t, p: t - t[0],
    "last": lambda t, p: t / t[-1],
    "len": lambda t, p: t / len(t),
    "size": lambda t, p: t / t.size,
    "position": lambda t, p: t * jnp.arange(t.size),
    "cumsum": lambda t, p: jnp.cumsum(t),
    "reversed": lambda t, p: t[::-1],
    "sorted": lambda t, p: jnp.sort(t),
    "rolled": lambda t, p: jnp.roll(t, 1),
    "convolved": lambda t, p: jnp.convolve(t, p, "same"),
    "pairs": lambda t, p: jnp.sum(t[:, None] - t, axis=1),
    "scan": lambda t, p: jax.lax.scan(lambda c, x: (c + x, c), p[0], t)[1],
    "indexed": lambda t, p: t[t.astype(int)],
    "scrambled": lambda t, p: jnp.stack([t, t * t]).reshape(-1, 2)[:, 0],
    "template": lambda t, p: t * np.arange(6),
    "jitted": jax.jit(lambda t, p: t / jnp.max(t)),
}


@pytest.mark.parametrize("name", ALONE | TOGETHER)
def test_the_trace_tells_whether_points_are_treated_alone(name):
    found = treats_points_alone((ALONE | TOGETHER)[name], np.ones(6), (6,), np.ones(2))
    assert found == (name in ALONE)


@pytest.mark.filterwarnings("ignore:.*runs on the host")
@pytest.mark.parametrize(
    "model",
    [line, centred, lambda t, a, b: np.add(a, b * np.cumsum(t))],
    ids=["line", "centred", "in NumPy"],
)
def test_each_group_is_fitted_and_predicted_as_if_alone(model):
    fit = jd.curve_fit(model, T, Y, groups=LABELS, sigma=1 + T)
    bands = np.array(fit.predict(interval="prediction"))
    assert bands.shape == (3, T.size)
    for k in range(4):
        rows = k == LABELS
        alone = jd.curve_fit(model, T[rows], Y[rows], sigma=1 + T[rows])
        assert_allclose([fit.x[k], fit.stderr[k]], [alone.x, alone.stderr], rtol=1e-7)
        assert_allclose(bands[:, rows], alone.predict(interval="prediction"), rtol=1e-7)
        assert_allclose(fit.residuals[rows], alone.residuals, atol=1e-7)
        assert_allclose(fit.curve(k).predict(), alone.predict(), rtol=1e-7)
    assert_allclose(fit.curve([3, 0]).predict(), [*bands[0, LABELS == 3], *bands[0, LABELS == 0]])


def test_a_short_group_is_centred_on_its_own_points(dtype):
    t, groups = np.r_[0:3, 0:6, 0] * 1.0, [0] * 3 + [1] * 6 + [2]
    fit = jd.curve_fit(centred, t, t, groups=groups)
    assert_allclose(fit["a"], [1, 2.5, np.nan], rtol=1e-5)
    assert fit.result.status[2] == jd.Status.TOO_FEW_POINTS


@pytest.mark.slow
def test_groups_of_several_lengths_share_parameters_and_work_under_jit():
    means = np.bincount(LABELS, T) / SIZES
    design = np.c_[np.eye(4)[LABELS], T - means[LABELS]]
    expected, squares = np.linalg.lstsq(design, Y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (T.size - 5))
    fit = jd.curve_fit(centred, T, Y, groups=LABELS, shared="b")
    assert_allclose([*fit["a"], fit["b"][0]], expected, rtol=1e-7)
    assert_allclose([*fit.stderr[:, 0], fit.stderr[0, 1]], errors, rtol=1e-7)
    traced = jax.jit(lambda y: jd.curve_fit(centred, T, y, groups=LABELS).x)(Y)
    assert_allclose(traced, jd.curve_fit(centred, T, Y, groups=LABELS).x)


@pytest.mark.parametrize("model", [line, centred])
def test_a_point_with_no_x_is_hidden_from_the_model_and_has_no_prediction(model):
    ts, ys = np.tile(T[:8], (3, 1)), np.tile(Y[:8], (3, 1))
    ts[0, 6:], ts[1, 2] = np.nan, np.nan
    covariance = 0.5 ** np.abs(np.arange(8)[:, None] - np.arange(8))
    fit = jd.curve_fit(model, ts, ys, sigma=covariance, nan_policy="omit")
    assert_array_equal(np.isnan(fit.predict()), np.isnan(ts))
    for k, known in enumerate(~np.isnan(ts)):
        alone = jd.curve_fit(model, ts[k, known], ys[k, known], sigma=covariance[known][:, known])
        one = jd.curve_fit(model, ts[k], ys[k], sigma=covariance, nan_policy="omit")
        for own in (fit.curve(k), one):
            assert_allclose([own.x, own.stderr], [alone.x, alone.stderr], rtol=1e-7)
            assert_allclose(own.predict()[known], alone.predict(), rtol=1e-7)


@pytest.mark.slow
def test_memory_follows_the_number_of_rows():
    groups = np.r_[np.arange(200_000).repeat(5), np.full(50_000, -1)]
    t = np.arange(groups.size) % 5.0
    tracemalloc.start()
    fit = jd.curve_fit(line, t, groups + 2 * t, groups=groups)
    values, peak = fit.predict(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success.all() and peak < 500 * groups.size
    assert_allclose(values, groups + 2 * t, atol=1e-6)


def test_the_parts_share_a_checkpoint_a_deadline_and_a_history(tmp_path):
    options = {"groups": LABELS, "history": True, "checkpoint": tmp_path}
    whole = jd.curve_fit(centred, T, Y, groups=LABELS, history=True)
    for _ in range(6):
        fit = jd.curve_fit(centred, T, Y, max_seconds=1e-4, **options)
    assert fit.success.all()
    assert_array_equal([fit.x, fit.stderr], [whole.x, whole.stderr])
    assert_array_equal(fit.result.history.fun, whole.result.history.fun)
    with pytest.raises(ValueError, match="differs in: the data"):
        jd.curve_fit(centred, T, Y + (LABELS == 0), **options)


@pytest.mark.filterwarnings("ignore:.*runs on the host")
def test_an_error_in_one_part_keeps_the_runs_of_the_others():
    def model(t, a, b):
        if len(t) == 7 and float(a) > 2:
            raise KeyError("mine")
        return np.add(a, b * t)

    with pytest.raises(jd.ObjectiveError) as caught:
        jd.curve_fit(model, T, Y, groups=LABELS)
    assert (caught.value.start, caught.value.indices.tolist()) == (3, [1])
    assert_allclose(caught.value.result.x, [[2, 2]], atol=0.2)
