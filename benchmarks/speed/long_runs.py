"""What a checkpoint costs, and the peak memory of a heavy objective."""

import statistics
import tempfile
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.report import Findings, table
from benchmarks.speed.measurement import duration
from benchmarks.speed.scaling import peak_bytes
from benchmarks.speed.timing import in_fresh_process


def _misfit(p: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((p[0] * jnp.exp(-p[1] * t) - y) ** 2)


def _data(starts: int, points: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    rng, t = np.random.default_rng(0), np.linspace(0, 4, points, dtype=np.float32)
    y = 2 * np.exp(-0.7 * t) + 0.1 * rng.standard_normal(points, np.float32)
    return rng.uniform(0.2, 3, (starts, 2)).astype(np.float32), (t, y)


def checkpoint_cost(starts: int, points: int) -> tuple[float, float]:
    """The median seconds of a warm batch without a checkpoint and with one, in turns."""
    x0, args = _data(starts, points)

    def seconds(**options: Any) -> float:
        began = time.perf_counter()
        jd.minimize_batch(_misfit, x0, args=args, progress=False, **options)
        return time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        seconds(checkpoint=f"{folder}/warm")
        pairs = [(seconds(), seconds(checkpoint=f"{folder}/{k}")) for k in range(9)]
    plain, saving = map(statistics.median, zip(*pairs, strict=True))
    return plain, saving


def peak_memory(starts: int, points: int) -> float:
    """The most bytes that this process has held, after one batch."""
    x0, args = _data(starts, points)
    assert jd.minimize_batch(_misfit, x0, args=args, progress=False).success.all()
    return peak_bytes()


def compare() -> Findings:
    costs = []
    for starts, points in ((16_384, 5000), (500_000, 50)):
        plain, saving = in_fresh_process(checkpoint_cost, starts, points)
        times = duration(plain), duration(saving), f"{saving / plain - 1:+.1%}"
        costs.append([f"{starts:,}", f"{points:,}", *times])
    peak = in_fresh_process(peak_memory, 256, 4_000_000)
    return {
        "checkpoint": table(["Starts", "Points", "Plain", "With a checkpoint", "Cost"], costs),
        "memory": table(["Starts", "Points", "Peak"], [[256, "4,000,000", f"{peak / 1e9:.2f} GB"]]),
    }
