"""Each job from the call to the answer."""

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
    fun: np.ndarray


def run(name: str, solver: str, data: models.Data) -> Timing:
    """Imports and the start of JAX's runtime are not timed."""
    solve = SOLVERS[solver](models.load(name))
    jax.devices()
    first, (fun, _) = timed(lambda: solve(data))
    return Timing(first, np.ravel(fun))


def compare(names: list[str], repeats: int) -> Findings:
    rows, gains = [], []
    for name in tqdm(names, desc="jobs", disable=None):
        data = in_fresh_process(models.simulated, name)
        rounds = [[in_fresh_process(run, name, s, data) for s in SOLVERS] for _ in range(repeats)]
        first = [statistics.median(timings[k].first for timings in rounds) for k in (0, 1)]
        ends = np.stack([timing.fun for timing in rounds[0]])
        least = np.fmin(*ends)
        shares = np.mean(ends <= least + GAP * np.maximum(abs(least), 1), axis=1)
        gains.append(first[1] / first[0])
        cells = (f"{duration(t)} ({share:.0%})" for t, share in zip(first, shares, strict=True))
        rows.append([models.JOBS[name].__doc__, *cells, f"{gains[-1]:.2f}×"])
    rows.append(["Geometric mean", "", "", f"**{geometric_mean(gains):.2f}×**"])
    if batches := [g for g, n in zip(gains, names, strict=True) if not n.startswith("one_")]:
        rows.append(["The same without single starts", "", "", f"{geometric_mean(batches):.2f}×"])
    return {"jobs": table(["Job", *SOLVERS, "Gain"], rows)}
