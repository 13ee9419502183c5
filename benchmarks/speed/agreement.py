"""The same batches on the default device and on the CPU: their times, and whether they agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.report import Findings, table
from benchmarks.speed import research
from benchmarks.speed.measurement import duration
from benchmarks.speed.timing import in_fresh_process, median_time, timed
from benchmarks.speed.workloads import GTOL, WORKLOADS, use_dtype

FITS = "100,000 decays with their errors"


def _call(name: str, dtype: str) -> Callable[[], tuple[Any, Any]]:
    """It gives each run's success and its numbers: f, or a fit's values and errors."""
    if name == FITS:
        t, rng = np.linspace(0, 4, 50), np.random.default_rng(0)
        y = 2 * np.exp(-t) + 0.05 * rng.normal(size=(100_000, 50))

        def fit() -> tuple[Any, Any]:
            found = jd.curve_fit(
                lambda t, a, k: a * jnp.exp(-k * t), t, y, [1, 2], progress=False, dtype=dtype
            )
            return found.success, np.c_[found.x, found.stderr]

        return fit
    if name in WORKLOADS:
        job = research.Job(WORKLOADS[name].fun, np.asarray(WORKLOADS[name].starts(), dtype))
    else:
        job = research.load(name)

    def solve() -> tuple[Any, Any]:
        runs = jd.minimize_batch(job.fun, job.starts, args=job.own, args_axes=0, progress=False)
        return runs.success, runs.fun[:, None]

    return solve


def _measure(name: str, dtype: str, platform: str) -> tuple[float, float, Any, Any]:
    use_dtype(dtype)
    with jax.default_device(jax.local_devices(backend=platform)[0]):
        first = timed(call := _call(name, dtype))[0]
        warm, found = median_time(call)
    return first, warm, np.asarray(found[0]), np.asarray(found[1], float)


def compare(names: list[str]) -> Findings:
    """Rounding can send a run to another minimum, so the least f of each batch is compared too."""
    rows, platform = [], jax.default_backend()
    for name in (*names, FITS):
        for dtype in ["float64"] if name in research.JOBS else GTOL:
            here, cpu = (in_fresh_process(_measure, name, dtype, p) for p in (platform, "cpu"))
            tolerance, both = np.finfo(dtype).eps ** (1 / 3), here[2] & cpu[2]
            least = 0 if name == FITS else tolerance
            same = np.isclose(here[3], cpu[3], tolerance, least).all(axis=1)[both].mean()
            lowest = (np.min(numbers[good, 0], initial=np.inf) for *_, good, numbers in (here, cpu))
            rows.append(
                [
                    *(name, dtype, *map(duration, (*here[:2], cpu[1])), f"{cpu[1] / here[1]:.1f}×"),
                    f"{here[2].mean():.1%} ({cpu[2].mean():.1%})",
                    f"{same:.1%}",
                    "yes" if np.isclose(next(lowest), next(lowest), tolerance, least) else "NO",
                ]
            )
    header = ["Workload", "Precision", f"First call, {platform}", "Warm", "Warm, CPU", "Gain"]
    header += ["Succeeded (CPU)", "Same answer", "Same least value"]
    return {"agreement": table(header, rows)}
