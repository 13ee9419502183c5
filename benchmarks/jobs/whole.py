"""Each job from the call to the answer, and again once everything is compiled."""

import statistics
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.jobs import models, solvers
from benchmarks.report import table
from benchmarks.speed.measurement import Findings, duration, geometric_mean
from benchmarks.speed.timing import in_fresh_process, timed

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
    return Timing(first, timed(lambda: solve(data))[0], np.asarray(fun))


def compare(names: list[str], repeats: int) -> Findings:
    rows, gains = [], []
    for name in tqdm(names, desc="jobs", disable=None):
        data = in_fresh_process(models.simulated, name)
        rounds = [[in_fresh_process(run, name, s, data) for s in SOLVERS] for _ in range(repeats)]
        first, warm = (
            [statistics.median(timings[k][part] for timings in rounds) for k in (0, 1)]
            for part in (0, 1)
        )
        ends = np.stack([timing.fun for timing in rounds[0]])
        least = np.fmin(*ends)
        shares = np.mean((ends <= least + GAP * np.maximum(abs(least), 1)).reshape(2, -1), axis=1)
        gains.append([first[1] / first[0], warm[1] / warm[0]])
        cells = (f"{duration(t)} ({share:.0%})" for t, share in zip(first, shares, strict=True))
        rows.append([models.JOBS[name].__doc__, *cells, *(f"{g:.2f}×" for g in gains[-1])])
    means = [f"**{geometric_mean(column):.2f}×**" for column in zip(*gains, strict=True)]
    rows.append(["Geometric mean", "", "", *means])
    if batches := [g for g, n in zip(gains, names, strict=True) if not n.startswith("one_")]:
        means = [f"{geometric_mean(column):.2f}×" for column in zip(*batches, strict=True)]
        rows.append(["The same without the single starts", "", "", *means])
    return {"jobs": table(["Job", *SOLVERS, "Gain", "Gain once compiled"], rows)}
