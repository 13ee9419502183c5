"""What else decides a first call: a second model, new sizes, `jit`, and a long trace."""

import math
import signal
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.jobs import models, solvers, whole
from benchmarks.report import Findings, table
from benchmarks.speed.measurement import duration
from benchmarks.speed.scaling import peak_bytes
from benchmarks.speed.timing import in_fresh_process, timed

LENGTHS = range(40, 100, 2)
TERMS = 235  # Of the long trace, which then has about 10,000 operations.
MAX_SECONDS = 300  # For the same.


def _peak(t: Any, height: Any, centre: Any, width: Any, base: Any) -> jax.Array:
    return height / (1 + ((t - centre) / width) ** 2) + base


def second_model(solver: str, data: models.Data) -> float:
    job = models.load("one_curve")
    timed(lambda: whole.SOLVERS[solver](job)(data))
    y = _peak(job.xdata, 2, 4, 1, 0.5) + 0.05 * np.random.default_rng(0).normal(size=(1, 50))
    solve = whole.SOLVERS[solver](job._replace(fun=_peak))
    return timed(lambda: solve((np.array([[1.5, 4.5, 1.5, 0]]), y)))[0]


def many_lengths() -> tuple[float, float]:
    """Return the seconds of the first fit, and of all."""
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    rng, times = np.random.default_rng(0), []
    for length in LENGTHS:
        t = np.linspace(0, 10, length)
        y = 2 * np.exp(-0.3 * t) * np.cos(2 * t + 0.5) + 0.05 * rng.normal(size=length)
        fit = lambda t=t, y=y: jd.curve_fit(models.damped_cosine, t, y, [1.5, 0.2, 1.9, 0.3])  # noqa: E731
        times.append(timed(fit)[0])
    return times[0], sum(times)


def under_jit(name: str, data: models.Data) -> float:
    solve = jax.jit(solvers.ours(models.load(name)))
    jax.devices()
    return timed(lambda: solve(data))[0]


def long_trace(gradient_only: bool) -> tuple[float, float]:
    """Fit a mixture of three normals, written as a Python loop over the data.

    Returns the seconds, and the peak memory of the process in GB.
    """
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    rng = np.random.default_rng(0)
    data = rng.normal([130, 165, 215], [12, 10, 14], (TERMS, 3))
    data = data[np.arange(TERMS), rng.choice(3, TERMS, p=[0.4, 0.35, 0.25])].tolist()

    def misfit(p: jax.Array) -> jax.Array:
        weights, total = (p[0], p[1], 1 - p[0] - p[1]), 0.0
        for y in data:
            terms = (
                w / p[5 + k] * jnp.exp(-((y - p[2 + k]) ** 2) / (2 * p[5 + k] ** 2))
                for k, w in enumerate(weights)
            )
            total -= jnp.log(sum(terms))
        return total

    x0 = np.array([0.1, 0.2, 100, 145, 195, 11.2, 13.2, 15.8])
    box = jd.Bounds([1e-3, 1e-3, 100, 130, 170, 5, 5, 5], [0.499, 0.499, 180, 210, 240, 25, 25, 25])
    total = jd.Constraint(lambda p: p[0] + p[1], upper=0.7)
    signal.alarm(MAX_SECONDS)
    if gradient_only:
        seconds = timed(lambda: jax.jit(jax.value_and_grad(misfit))(x0))[0]
    else:
        seconds, result = timed(lambda: jd.minimize(misfit, x0, bounds=box, constraints=total))
        if not result.success:
            raise RuntimeError(result.message)
    return seconds, peak_bytes() / 1e9


def compare(repeats: int) -> Findings:
    def medians(*calls: tuple[Any, ...]) -> list[Any]:
        """The calls take turns, each in a new process."""
        rounds = [[in_fresh_process(*call) for call in calls] for _ in range(repeats)]
        return [np.median(results, axis=0) for results in zip(*rounds, strict=True)]

    def row(
        label: str, other: str, pair: Any, show: Callable[[float], str] = duration
    ) -> list[str]:
        cells = [f"no answer in {MAX_SECONDS} s" if math.isnan(v) else show(v) for v in pair]
        ratio = pair[0] / pair[1]
        return [
            label,
            cells[0],
            f"{cells[1]}: {other}",
            "" if math.isnan(ratio) else f"{ratio:.2f}×",
        ]

    curve = in_fresh_process(models.simulated, "one_curve")
    pair = medians(*((second_model, solver, curve) for solver in whole.SOLVERS))
    rows = [row("One curve, after another model of that size", "SciPy", pair)]
    pair = medians((many_lengths,))[0][::-1]
    rows.append(row(f"{len(LENGTHS)} curves of as many lengths", "the first of them", pair))
    for name in ("one_curve", "one_process", "markov", "transit"):
        data = in_fresh_process(models.simulated, name)
        pair = medians((under_jit, name, data), (_eager, name, data))
        rows.append(row(f"Under `jit`: {models.JOBS[name].__doc__}", "outside `jit`", pair))
    seconds, memory = zip(*map(_long_trace_in_time, (False, True)), strict=True)
    rows.append(row("A long trace, with bounds and a constraint", "its gradient alone", seconds))
    rows.append(row("Its peak memory", "the same", memory, "{:.2f} GB".format))
    return {"compiling": table(["First call", "jaxdescent", "Against", "Ratio of costs"], rows)}


def _long_trace_in_time(gradient_only: bool) -> tuple[float, float]:
    try:
        return in_fresh_process(long_trace, gradient_only)
    except BrokenProcessPool:
        return math.nan, math.nan


def _eager(name: str, data: models.Data) -> float:
    return whole.run(name, "jaxdescent", data).first
