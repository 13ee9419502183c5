"""Shared parameters, labelled stacks and NumPy models, beside what users have for each."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.sparse
import scipy.special

import jaxdescent as jd
from benchmarks.report import Findings, table
from benchmarks.speed.measurement import duration
from benchmarks.speed.timing import in_fresh_process, median_time, timed, warm_time

DOSES = np.geomspace(0.05, 50, 12)
TIMES = np.linspace(0, 5, 30)


def binding(s: Any, top: Any, half: Any, base: Any) -> Any:
    return top * s / (half + s) + base


def decay(t: Any, height: Any, rate: Any, floor: Any, xp: Any = jnp) -> Any:
    return height * xp.exp(-rate * t) + floor


def _plate(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    top, base = rng.uniform([5, -1], [15, 1], (count, 2)).T[..., None]
    return binding(DOSES, top, 2.5, base) + rng.normal(0, 0.2, (count, DOSES.size))


def _sparse_fit(ys: np.ndarray, is_exact: bool) -> float:
    """SciPy with a sparse Jacobian, exact or by differences. It computes no errors."""
    count, size = ys.shape
    own = np.arange(count).repeat(size)
    columns = np.stack([own, count + own, np.full_like(own, 2 * count)], axis=1).ravel()

    def residuals(p: np.ndarray) -> np.ndarray:
        return (binding(DOSES, p[:count, None], p[-1], p[count:-1, None]) - ys).ravel()

    def jacobian(p: np.ndarray) -> Any:
        share = DOSES / (p[-1] + DOSES)
        slopes = np.broadcast_arrays(share, 1.0, -p[:count, None] * share / (p[-1] + DOSES))
        entries = np.stack(slopes, axis=-1).ravel()
        return scipy.sparse.csr_array((entries, columns, np.arange(0, entries.size + 1, 3)))

    start = np.concatenate([ys[:, -1], np.zeros(count), [1.0]])
    options = {"jac": jacobian, "x_scale": "jac"} if is_exact else {"jac_sparsity": jacobian(start)}
    return scipy.optimize.least_squares(residuals, start, **options).x[-1]


def _row(label: str, ours: Callable[[], Any], peer: str, seconds: float) -> list[str]:
    first, warm = timed(ours)[0], median_time(ours, 2)[0]
    times = map(duration, (first, warm))
    return [label, *times, f"{duration(seconds)}, {peer}", f"{seconds / warm:.3g}×"]


def _shared(count: int) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    ys = _plate(count)
    p0 = {"top": ys[:, -1], "half": 1, "base": 0}
    ours = functools.partial(jd.curve_fit, binding, DOSES, ys, p0, shared="half", progress=False)
    seconds, half = median_time(functools.partial(_sparse_fit, ys, False))
    exact = duration(median_time(functools.partial(_sparse_fit, ys, True))[0])
    peer = f"`least_squares` with `jac_sparsity` ({exact} with an exact sparse Jacobian)"
    row = _row(f"{count:,} curves, one shared parameter", ours, peer, seconds)
    np.testing.assert_allclose(ours()["half"], half, rtol=1e-4)
    return row


def _stack() -> list[str]:
    import xarray as xr

    rng = np.random.default_rng(0)
    truth = rng.uniform([50, 0.5, 0], [150, 2, 5], (256, 256, 3))
    values = rng.normal(decay(TIMES, *np.moveaxis(truth, -1, 0)[..., None], np), 2)
    stack = xr.DataArray(values, {"time": TIMES}, ("y", "x", "time"))
    p0 = {"height": 100, "rate": 1, "floor": 1}

    def plain(t: Any, height: Any, rate: Any, floor: Any) -> Any:
        return decay(t, height, rate, floor, np)

    ours = functools.partial(
        jd.xarray.curve_fit, decay, stack, "time", p0, progress=False, dtype="float32"
    )
    seconds, theirs = timed(lambda: stack.curvefit("time", plain, p0=p0))
    row = _row("A stack of 256 × 256 × 30", ours, "`DataArray.curvefit`", seconds)
    np.testing.assert_allclose(ours().rate, theirs.curvefit_coefficients[..., 1], rtol=1e-3)
    return row


def _line(t: np.ndarray, area: float, centre: float, width: float, damping: float) -> Any:
    return area * scipy.special.voigt_profile(t - centre, width, damping)


def _kinetics(t: np.ndarray, first: float, rate: float, half: float) -> Any:
    def change(_: float, s: np.ndarray) -> np.ndarray:
        return -rate * s / (half + s)

    return scipy.integrate.solve_ivp(change, (0, 5), [first], t_eval=t, rtol=1e-10, atol=1e-12).y[0]


ON_HOST: dict[str, tuple[Callable[..., Any], int, list[float]]] = {
    "A Voigt line in SciPy, 30 points": (_line, 30, [10, 2.5, 0.4, 0.3]),
    "A Voigt line in SciPy, 30,000 points": (_line, 30_000, [10, 2.5, 0.4, 0.3]),
    "A model that calls `solve_ivp`": (_kinetics, 30, [10, 4, 3]),
}


def _on_host(name: str) -> list[str]:
    warnings.filterwarnings("ignore", ".*runs on the host")
    model, points, truth = ON_HOST[name]
    t, p0 = np.linspace(0, 5, points), 1.15 * np.array(truth)
    y = np.random.default_rng(0).normal(model(t, *truth), 0.05)
    seconds, (popt, _) = warm_time(lambda: scipy.optimize.curve_fit(model, t, y, p0))
    row = _row(name, ours := lambda: jd.curve_fit(model, t, y, p0), "`curve_fit`", seconds)
    np.testing.assert_allclose(ours().x, popt, rtol=1e-4)
    return row


def compare() -> Findings:
    rows = [in_fresh_process(_shared, count) for count in (2_000, 10_000, 100_000)]
    rows += [in_fresh_process(_stack), *(in_fresh_process(_on_host, name) for name in ON_HOST)]
    return {"workflows": table(["Fit", "First call", "Warm", "Peer", "Warm speed"], rows)}
