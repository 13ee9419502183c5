"""Researchers' objectives at default options: solved starts per second, warm and cold."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.report import Findings, table, usable_cores
from benchmarks.speed import research
from benchmarks.speed.measurement import duration, geometric_mean, rounded
from benchmarks.speed.research import Job
from benchmarks.speed.timing import in_fresh_process, median_time, timed

OURS = "minimize_batch"
GAP = 1e-6  # A start is solved if a Newton step would gain at most this share of max(1, |f|).
SCIPY_SECONDS = 2.0


class Timing(NamedTuple):
    """Both times are for all the starts. `ends` may hold only the first few."""

    first: float
    warm: float
    ends: np.ndarray
    evaluations: float = 0


def _twice(call: Callable[[], Any]) -> tuple[float, float, Any]:
    first, _ = timed(call)
    return first, *median_time(call, 2.0)


def ours(name: str) -> Timing:
    import jaxdescent as jd

    job = research.load(name)
    first, warm, r = _twice(
        lambda: jd.minimize_batch(job.fun, job.starts, args=job.own, args_axes=0, progress=False)
    )
    return Timing(first, warm, np.asarray(r.x), float(np.mean(r.nfev)))


def vmapped_optimistix(name: str) -> Timing:
    import optimistix

    job, solver = research.load(name), optimistix.BFGS(rtol=1e-6, atol=1e-6)

    @jax.jit
    @jax.vmap
    def solve(x0: jax.Array, own: Any) -> jax.Array:
        return optimistix.minimise(lambda x, a: job.fun(x, *a), solver, x0, own, throw=False).value

    first, warm, ends = _twice(lambda: solve(job.starts, job.own))
    return Timing(first, warm, np.asarray(ends))


def scipy_loop(name: str) -> Timing:
    """Solve as many starts as fit into `SCIPY_SECONDS`, and scale the time to all of them."""
    import scipy.optimize

    job = research.load(name)
    both = jax.jit(jax.value_and_grad(job.fun))
    compiling = timed(lambda: both(job.starts[0], *(rows[0] for rows in job.own)))[0]
    ends, began = [], time.perf_counter()
    for x0, *own in zip(job.starts, *job.own, strict=True):
        data = jax.device_put(own)
        fun = lambda x, data=data: tuple(map(np.asarray, both(x, *data)))  # noqa: E731
        ends.append(scipy.optimize.minimize(fun, x0, method="L-BFGS-B", jac=True).x)
        if (seconds := time.perf_counter() - began) > SCIPY_SECONDS:
            break
    warm = seconds * len(job.starts) / len(ends)
    return Timing(compiling + warm, warm, np.array(ends))


SOLVERS = {OURS: ours, "vmapped optimistix": vmapped_optimistix, "SciPy loop": scipy_loop}


def _judge(name: str, timings: dict[str, Timing]) -> tuple[dict[str, float], float]:
    """Return each solver's solved share, and the seconds of one bare evaluation on one core."""
    job = research.load(name)
    both = jax.value_and_grad(job.fun)
    many = jax.jit(lambda x, own: jax.lax.map(lambda row: both(row[0], *row[1]), (x, own)))
    shares = {label: _solved(job, many, timing.ends) for label, timing in timings.items()}
    batches = (
        [many]
        if name == "gaussian_process"
        else [many, jax.jit(jax.vmap(lambda x, own: both(x, *own)))]
    )
    costs = []
    for evaluate in batches:
        timed(call := lambda evaluate=evaluate: evaluate(timings[OURS].ends, job.own))
        costs.append(median_time(call, 0.3)[0] / len(job.starts))
    return shares, min(costs)


def _solved(job: Job, many: Callable[..., Any], ends: np.ndarray) -> float:
    """The Hessian comes from differences of gradients, so that no solver's own is trusted."""
    x = np.resize(ends, job.starts.shape)
    value, grad = map(np.asarray, many(x, job.own))
    shifts = 1e-5 * np.maximum(np.abs(x), 1) * np.eye(x.shape[1])[:, None]
    hessian = np.stack(
        [
            (many(x + h, job.own)[1] - many(x - h, job.own)[1]) / (2 * h.sum(1)[:, None])
            for h in shifts
        ],
        1,
    )
    finite = np.isfinite(value + hessian.sum((1, 2)))
    bends, ways = np.linalg.eigh(np.where(finite[:, None, None], hessian, 0))
    with np.errstate(all="ignore"):
        slopes = np.einsum("kij,ki->kj", ways, grad)
        gain = np.sum(slopes**2 / np.maximum(np.abs(bends), GAP), axis=1) / 2
        return float(np.mean((finite & (gain <= GAP * np.maximum(np.abs(value), 1)))[: len(ends)]))


def compare(names: list[str]) -> Findings:
    warm, first, limits, gains = [], [], [], []
    for name in tqdm(names, desc="defaults", disable=None):
        label, count = research.JOBS[name].__doc__, len(research.load(name).starts)
        timings = {solver: in_fresh_process(run, name) for solver, run in SOLVERS.items()}
        shares, cost = in_fresh_process(_judge, name, timings, cores=1)
        rates = [{s: shares[s] * count / t[k] for s, t in timings.items()} for k in (1, 0)]
        gains.append([row[OURS] / max(row[s] for s in row if s != OURS) for row in rates])
        cells = (f"{rounded(rates[0][s])} ({shares[s]:.0%})" for s in SOLVERS)
        warm.append([label, *cells, f"{gains[-1][0]:.1f}×"])
        first.append(
            [label, *(duration(t.first) for t in timings.values()), f"{gains[-1][1]:.2f}×"]
        )
        own = timings[OURS]
        bare = own.evaluations * count * cost / usable_cores()
        limits.append(
            [label, f"{count:,}", f"{own.evaluations:.0f}", duration(bare), duration(own.warm)]
        )
    means, blank = map(geometric_mean, zip(*gains, strict=True)), [""] * len(SOLVERS)
    warm.append(["Geometric mean", *blank, f"{next(means):.1f}×"])
    first.append(["Geometric mean", *blank, f"{next(means):.2f}×"])
    header = ["Workload", *SOLVERS, "Against the faster peer"]
    costs = ["Workload", "Starts", "Evaluations a start", "Those alone", OURS]
    return {
        "defaults-warm": table(header, warm),
        "defaults-first": table(header, first),
        "defaults-cost": table(costs, limits),
    }
