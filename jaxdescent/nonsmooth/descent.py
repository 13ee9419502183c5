"""BFGS with a weak Wolfe search, which converges at kinks (Lewis and Overton, 2013).

There the inverse Hessian H tends to a singular matrix. Keeping a factor B of H = B Bᵀ halves the
digits that this costs, and H stays positive definite.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, diagonal, dot, matvec, outer, vecmat
from jaxdescent.nonsmooth.penalty import Penalised, Sample

_C1, _C2 = 1e-4, 0.5
_MAX_TRIALS = 48  # On one line.


class Descent(NamedTuple):
    """A run. The next trial is at `length` along `direction` from `at`, between `low` and `high`.

    Attributes:
        is_outside: Whether f is not finite at `high`.
        marked: f after its last clear fall, which was `idle` steps ago.
        is_convex: Whether every trial has been consistent with a convex f.
    """

    at: Sample
    best: Sample
    factor: Matrix
    direction: Vector
    whitened: Vector  # Bᵀg
    length: Scalar
    low: Scalar
    high: Scalar
    trials: Scalar
    is_outside: Scalar
    marked: Scalar
    idle: Scalar
    steps: Scalar
    evaluations: Scalar
    is_convex: Scalar


def descend(
    function: Penalised, known: Sample, x: Vector, gap: Scalar, level: Scalar, most: Scalar
) -> Descent:
    """Go on from x until f no longer falls by `level`, or for at `most` so many steps.

    `gap` is a guess at f(x) less the minimum. BFGS soon repairs one that is too large, and takes
    hundreds of steps for each variable if it is too small. The `known` point, which may be far
    away, serves to test convexity.
    """
    unit = jnp.where(function.moves, 1 / function.slopes, 0)
    factor = diagonal(unit * jnp.sqrt(gap))
    zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
    nowhere = Sample(x, zero + jnp.inf, 0 * x, zero + jnp.inf)
    line = 0 * x, 0 * x, zero + 1, zero, zero + jnp.inf, count, jnp.bool(False)
    first = Descent(
        nowhere, nowhere, factor, *line, nowhere.fun, count, count, count, jnp.bool(True)
    )

    def goes_on(run: Descent) -> Scalar:
        has_slope = (run.evaluations == 0) | (dot(run.whitened, run.whitened) > 0)
        is_lively = (run.trials < _MAX_TRIALS) & (run.idle < 2 * x.size + 20)
        return has_slope & is_lively & (run.steps < most)

    def step(run: Descent) -> Descent:
        trial = function(run.at.x + run.length * run.direction)
        is_convex = run.is_convex & ~_is_above(function, trial, known, level)
        run = run._replace(best=function.lower(run.best, trial), is_convex=is_convex)
        return _told(run, trial, function.noise, level)

    return jax.lax.while_loop(goes_on, step, first)


def _is_above(function: Penalised, trial: Sample, known: Sample, level: Scalar) -> Scalar:
    """Whether the tangent plane at a trial in the box passes clearly above the known point."""
    terms = trial.grad * (known.x - trial.x)
    error = function.noise + function.objective.eps * (abs(trial.fun) + jnp.sum(jnp.abs(terms)))
    height = trial.fun + jnp.sum(terms) - known.fun
    return (trial.fun == trial.plain) & (height > level + 8 * error)


def _told(run: Descent, trial: Sample, noise: Scalar, level: Scalar) -> Descent:
    """Accept the trial if it meets the weak Wolfe conditions, and else double or bisect."""
    slope, end = -dot(run.whitened, run.whitened), dot(trial.grad, run.direction)
    rise, t, is_first = trial.fun - run.at.fun, run.length, run.evaluations == 0
    lowers = rise <= _C1 * t * slope + noise
    is_convex = (rise >= t * slope - level - 8 * noise) & (rise <= t * end + level + 8 * noise)
    run = run._replace(
        evaluations=run.evaluations + 1,
        is_convex=run.is_convex & (is_convex | ~jnp.isfinite(rise)),
    )

    def retried() -> Descent:
        low, high = jnp.where(lowers, t, run.low), jnp.where(lowers, run.high, t)
        length = jnp.where(high < jnp.inf, (low + high) / 2, 2 * t)
        is_outside = jnp.where(lowers, run.is_outside, trial.fun == jnp.inf)
        return run._replace(
            trials=run.trials + 1, length=length, low=low, high=high, is_outside=is_outside
        )

    def moved() -> Descent:
        # B⁺ = B + B s wᵀ with w = s/√(s·y s·s) - y/s·y, for s and y in the basis B.
        s, y = -t * run.whitened, vecmat(trial.grad, run.factor) - run.whitened
        w = s * jax.lax.rsqrt(dot(s, y)) * jax.lax.rsqrt(dot(s, s)) - y / dot(s, y)
        factor = run.factor + outer(t * run.direction, jnp.where(dot(s, y) > 0, w, 0))
        whitened, fell = vecmat(trial.grad, factor), run.best.fun < run.marked - level
        line = -matvec(factor, whitened), whitened, 0 * t + 1, 0 * t, t + jnp.inf, 0 * run.trials
        progress = jnp.where(fell, run.best.fun, run.marked), jnp.where(fell, 0, run.idle + 1)
        counts = run.steps + 1, run.evaluations, run.is_convex
        return Descent(trial, run.best, factor, *line, jnp.bool(False), *progress, *counts)

    return jax.lax.cond(is_first | (lowers & (end >= _C2 * slope)), moved, retried)
