"""The two ways to do a job. Each returns f at the end of every run, and whether it succeeded."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxdescent as jd
from benchmarks.jobs.models import Data, Job

Solve = Callable[[Data], tuple[Any, Any]]


def ours(job: Job) -> Solve:
    """jaxdescent at default options."""
    bounds = job.bounds and jd.Bounds(*map(np.array, job.bounds))

    def solve(data: Data) -> tuple[Any, Any]:
        starts, seen = data
        alone = len(starts) == 1
        if job.kind == "curve":
            ys, p0 = (seen[0], starts[0]) if alone else (seen, starts)
            r = jd.curve_fit(job.fun, job.xdata, ys, p0, bounds=bounds, progress=False).result
            return r.fun, r.success
        fun = jd.LeastSquares(job.fun) if job.kind == "residuals" else job.fun
        if alone:
            r = jd.minimize(fun, starts[0], args=(seen[0],), bounds=bounds)
        else:
            options = {"args": (seen,), "args_axes": 0, "bounds": bounds, "progress": False}
            r = jd.minimize_batch(fun, starts, **options)
        return r.fun, r.success

    return solve


def scipy_loop(job: Job) -> Solve:
    """A loop over `least_squares` or L-BFGS-B at default options, with jitted derivatives."""
    one = _by_lbfgsb(job) if job.kind == "scalar" else _by_least_squares(job)
    return lambda data: tuple(np.array(column) for column in zip(*map(one, *data), strict=True))


def _by_lbfgsb(job: Job) -> Callable[..., tuple[float, bool]]:
    both = jax.jit(jax.value_and_grad(job.fun))
    bounds = job.bounds and scipy.optimize.Bounds(*job.bounds)

    def evaluate(x: np.ndarray, seen: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(x, seen)
        return float(value), np.asarray(grad)

    def one(x0: np.ndarray, seen: np.ndarray) -> tuple[float, bool]:
        r = scipy.optimize.minimize(evaluate, x0, (seen,), "L-BFGS-B", jac=True, bounds=bounds)
        return r.fun, r.success

    return one


def _by_least_squares(job: Job) -> Callable[..., tuple[float, bool]]:
    def residuals(p: jax.Array, seen: jax.Array) -> jax.Array:
        return job.fun(job.xdata, *p) - seen if job.kind == "curve" else job.fun(p, seen)

    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    solve = functools.partial(
        scipy.optimize.least_squares,
        lambda p, seen: np.asarray(values(p, seen)),
        jac=lambda p, seen: np.asarray(jacobian(p, seen)),
        bounds=job.bounds or (-np.inf, np.inf),
    )

    def one(x0: np.ndarray, seen: np.ndarray) -> tuple[float, bool]:
        r = solve(x0, args=(seen,))
        if job.kind == "curve":  # The error bars.
            np.linalg.pinv(r.jac.T @ r.jac, hermitian=True)
        return r.cost, r.success

    return one
