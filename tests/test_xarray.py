import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxdescent as jd


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


@pytest.fixture
def stack():
    rng, time = np.random.default_rng(0), np.linspace(0, 3, 15)
    rates = rng.uniform(0.5, 2, (7, 5))
    values = 10 * np.exp(-rates * time[:, None, None]) + rng.normal(0, 0.1, (15, 7, 5))
    values[:, 0, 0] = values[3, 1, 1] = np.nan
    coords = {"time": time, "y": ("y", np.arange(7) / 2, {"units": "mm"}), "scan": 3}
    return xr.DataArray(values, coords, ("time", "y", "x"))


def test_a_stack_gives_the_maps_of_xarrays_own_fit(stack):
    maps = jd.xarray.curve_fit(decay, stack, "time", {"height": stack.isel(time=0).fillna(1)})
    theirs = stack.curvefit("time", lambda t, height, rate: height * np.exp(-rate * t))
    np.testing.assert_allclose(maps.rate, theirs.curvefit_coefficients[..., 1], rtol=1e-5)
    variances = theirs.curvefit_covariance[..., 1, 1]
    np.testing.assert_allclose(maps.rate_stderr, variances**0.5, rtol=1e-3)
    assert maps.success.sum() == 34 and maps.dof[1, 1] == 12
    assert maps.y.attrs == {"units": "mm"} and maps.scan == 3 and maps.rate.dims == ("y", "x")


@pytest.mark.slow
def test_chunks_stay_lazy_and_share_their_code(stack, compilations):
    upper = xr.DataArray(np.linspace(1, 2, 5), dims="x")
    options = {"p0": [9, 0.7], "bounds": {"rate": (0, upper)}, "sigma": 1 + stack.time}
    eager = jd.xarray.curve_fit(decay, stack, "time", **options)
    assert (eager.rate.fillna(0) <= upper).all() and (eager.rate == upper).any()
    lazy = jd.xarray.curve_fit(decay, stack.chunk(y=3, x=4, time=5), "time", **options)
    assert lazy.rate.chunks == ((3, 3, 1), (4, 1))
    lazy.rate[:3, :4].compute()
    compilations.clear()
    xr.testing.assert_allclose(lazy.compute(), eager)
    assert not compilations


@pytest.mark.slow
def test_a_cluster_works_in_the_callers_precision(stack):
    distributed = pytest.importorskip("distributed")
    model = lambda t, height, rate: height * jnp.exp(-rate * t)  # noqa: E731
    lazy = jd.xarray.curve_fit(model, stack.chunk(y=3), "time", [9, 1])
    local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster):
        found = lazy.compute()
    xr.testing.assert_allclose(found, lazy.compute(scheduler="synchronous"), rtol=1e-12)


def test_a_data_array_is_plain_ydata_too(stack):
    part = stack.isel(y=2).transpose("x", "time")
    fit = jd.curve_fit(decay, part.time, part, [9, 1])
    np.testing.assert_allclose(fit["rate"], jd.xarray.curve_fit(decay, part, "time", [9, 1]).rate)


def test_an_unknown_dimension_gets_the_known_ones(stack):
    with pytest.raises(ValueError, match=r"no dimension or coordinate 't'\. It has 'time'"):
        jd.xarray.curve_fit(decay, stack, "t")
