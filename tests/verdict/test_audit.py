"""Points that look like minima to a careless default rule."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxdescent as jd


def test_a_line_against_dates_is_fitted_in_float32():
    """The Hessian is singular to working precision, and a random start has f near 1e20."""
    rng, days = np.random.default_rng(0), np.arange(100.0)
    t = np.repeat([2_460_000 + days, 1.7e9 + 3600 * days], 16, axis=0).astype(np.float32)
    y = 20 + 0.036 * days + 0.1 * rng.normal(size=t.shape)
    starts = rng.normal(size=(32, 2)) * (np.arange(32) % 2)[:, None]
    with jax.enable_x64(False):
        r = jd.minimize_batch(
            lambda p, t, y: jnp.sum((p[0] * t + p[1] - y) ** 2), starts, args=(t, y), args_axes=0
        )
    least = np.polyfit(days, y.T, 1, full=True)[1]
    assert np.all(r.success) and np.all(r.fun < 1.3 * least)


def test_a_pole_at_zero_is_no_minimum(dtype):
    r = jd.minimize(jnp.log, 1.0)
    assert not r.success and r.fun < -30


def test_a_mixture_component_that_collapses_is_no_minimum():
    rng = np.random.default_rng(1)
    data = np.r_[rng.normal(0, 1, 15), rng.normal(4, 1, 15)]

    def misfit(p):
        return -jnp.logaddexp(norm.logpdf(data, *p[:2]), norm.logpdf(data, *p[2:])).sum()

    starts = [[value, width, 2.6, 1.8] for value in data for width in (1e-3, 1e-15, 1e-30)]
    r = jd.minimize_batch(misfit, [*starts, [0, 1, 4, 1]], bounds=[(-3, 7), (0, 3)] * 2)
    collapsed = r.x[:, 1] < 1e-9
    assert collapsed.sum() > 30 and not r.success[collapsed].any()
    assert r.success[-1] and r.nit.max() < 10_000
