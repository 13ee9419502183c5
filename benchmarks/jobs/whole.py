"""Each job from the call to the answer, in a new process and then again."""

from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.jobs import models, solvers
from benchmarks.report import Findings, table
from benchmarks.speed.measurement import duration, geometric_mean
from benchmarks.speed.timing import in_fresh_process, median_time, timed

SOLVERS = {"jaxdescent": solvers.ours, "SciPy loop": solvers.scipy_loop}
GAP = 1e-6  # A run is solved if its f is within this share of max(1, |f|) of the other solver's.


class Timing(NamedTuple):
    first: float
    warm: float
    fun: np.ndarray


def run(name: str, solver: str, data: models.Data) -> Timing:
    """Imports and the start of JAX's runtime are not timed."""
    solve = SOLVERS[solver](models.load(name))
    jax.devices()
    first, (fun, _) = timed(lambda: solve(data))
    return Timing(first, median_time(lambda: solve(data))[0], np.ravel(fun))


def compare(names: list[str], repeats: int) -> Findings:
    rows, gains = [], []
    for name in tqdm(names, desc="jobs", disable=None):
        data = in_fresh_process(models.simulated, name)
        rounds = [[in_fresh_process(run, name, s, data) for s in SOLVERS] for _ in range(repeats)]
        times = np.median([[timing[:2] for timing in timings] for timings in rounds], axis=0)
        ends = np.stack([timing.fun for timing in rounds[0]])
        least = np.fmin(*ends)
        shares = np.mean(ends <= least + GAP * np.maximum(abs(least), 1), axis=1)
        gains.append(times[1] / times[0])
        cells = (
            f"{duration(t)} ({share:.0%})" for t, share in zip(times[:, 0], shares, strict=True)
        )
        first, warm = (f"{gain:.2f}×" for gain in gains[-1])
        rows.append([models.JOBS[name].__doc__, *cells, first, duration(times[0, 1]), warm])

    first, warm = (f"{geometric_mean(g):.2f}×" for g in zip(*gains, strict=True))
    rows.append(["Geometric mean", "", "", first, "", warm])
    return {"jobs": table(["Job", *SOLVERS, "Gain", "Warm", "Gain, warm"], rows)}
