"""How the time and memory of fits, covariances and profiles grow with each of their sizes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.report import Findings, table
from benchmarks.speed.measurement import duration
from benchmarks.speed.scaling import peak_bytes
from benchmarks.speed.timing import in_fresh_process, median_time, timed

# Curves, points and parameters. A profile has one curve, and solves 2n problems in each round.
USUAL = {"curve_fit": (400, 300, 6), "covariance": (400, 300, 6), "profile": (1, 300, 6)}
SIZES = "curves", "points", "parameters"


def peaks(t: jax.Array, *p: Any) -> jax.Array:
    height, centre, width = jnp.stack(p).reshape(-1, 3).T
    return jnp.sum(height * jnp.exp(-(((t[:, None] - centre) / width) ** 2)), axis=1)


def _measure(call: str, curves: int, points: int, parameters: int) -> tuple[float, float]:
    """The seconds of a warm call, and the peak bytes of the process."""
    count = parameters // 3
    t = np.linspace(0, count, points, dtype=np.float32)
    truth = (
        np.c_[np.ones(count), np.arange(count) + 0.5, np.full(count, 0.25)].ravel().astype(t.dtype)
    )
    noise = 0.02 * np.random.default_rng(0).standard_normal((curves, points), np.float32)
    y, cost = np.asarray(peaks(t, *truth)) + noise, jd.LeastSquares(lambda p, y: peaks(t, *p) - y)
    fit = jd.curve_fit(peaks, t, y, truth, progress=False)
    assert fit.success.all()
    calls = {
        "curve_fit": lambda: jd.curve_fit(peaks, t, y, truth, progress=False),
        "covariance": lambda: jd.covariance(cost, fit.result, args=(y,), args_axes=0),
        "profile": lambda: jd.profile(cost, fit.result[0], args=(y[0],), progress=False),
    }
    timed(calls[call])
    return median_time(calls[call])[0], peak_bytes()


def compare() -> Findings:
    rows = []
    for call, usual in USUAL.items():
        seconds, peak = in_fresh_process(_measure, call, *usual)
        rows.append([f"`{call}`", "none", duration(seconds), "", "", f"{peak / 1e6:.0f} MB"])
        for k in range(usual[0] == 1, 3):
            sizes = [size * (10 if j == k else 1) for j, size in enumerate(usual)]
            longer, peak = in_fresh_process(_measure, call, *sizes)
            # A Jacobian and its QR take mn² operations, and a profile needs n of them.
            work = 10 if k < 2 else 1000 if call == "profile" else 100
            growth = f"{longer / seconds:.1f}×", f"{work}×"
            rows.append(["", SIZES[k], duration(longer), *growth, f"{peak / 1e6:.0f} MB"])
    header = ["Call", "Ten times the", "Warm time", "Growth", "Of the arithmetic", "Peak memory"]
    return {"growth": table(header, rows)}
