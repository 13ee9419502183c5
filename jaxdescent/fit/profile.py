"""Profile likelihoods: the least f at each value of one variable, and the intervals they give."""

import dataclasses
import itertools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.checks import as_count, require, warn
from jaxdescent.base.modes import relaxed
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import on_host, pytree, static
from jaxdescent.engine.checkpoints.folder import opened
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.rows import RowMap
from jaxdescent.fit import agreement, profile_ends
from jaxdescent.fit.covariance import as_result, as_rows, loss_of, of_result
from jaxdescent.fit.estimate import Estimator
from jaxdescent.fit.profile_solver import ProfileSolver
from jaxdescent.inputs import described, make_job
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables import fixing
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start
from jaxdescent.results import summary
from jaxdescent.results.interrupt import Interrupted
from jaxdescent.results.result import Result
from jaxdescent.search.starts import require_concrete


@pytree
class Profile:
    """The profile of each variable, in the order of `names`.

    Attributes:
        x: The minimum.
        lower: Shaped like x: where each profile has risen by `sigma`²/2 on the left. It is the
            bound if that comes first, infinite if the profile never rises so far, and NaN, with a
            warning, if no point at that level could be solved.
        upper: The same on the right.
        values: A row of values for each variable.
        rise: The least f at each of them, less the minimum. For a `LeastSquares`, in units of s².
        sigma: The half-width of the intervals, in standard deviations.
        names: The name of each variable that was profiled.
        lower_at_bound: Shaped like x: True where `lower` is a bound that the profile reached below
            its level.
        upper_at_bound: The same on the right.
        unfinished: Whether `max_seconds` ran out. The ends and rises that are missing are NaN.
        labels: After `Fit.profile`, the name of each entry of x, the fixed ones included.
    """

    x: Any
    lower: Any
    upper: Any
    values: np.ndarray
    rise: np.ndarray
    sigma: float = static()
    names: tuple[str, ...] = static()
    lower_at_bound: Any = None
    upper_at_bound: Any = None
    unfinished: bool = static(default=False)
    labels: tuple[str, ...] = static(default=())

    @property
    def _title(self) -> str:
        return f"Profile ({self.sigma:g}σ)" + ", unfinished" * self.unfinished

    def _rows(self) -> list[tuple[str, ...]]:
        def columns(tree: Any) -> dict[str, Any]:
            found = summary.columns("x", tree, ())
            return dict(zip(self.labels or found, found.values(), strict=False))

        tables = list(map(columns, (self.x, self.lower, self.upper)))
        marks = list(map(columns, (None, self.lower_at_bound, self.upper_at_bound)))

        def cells(name: str) -> Iterator[str]:
            for table, cut in zip(tables, marks, strict=True):
                yield summary.number(table[name]) + " (bound)" * bool(np.any(cut.get(name)))

        return [("", "value", "lower", "upper"), *((name, *cells(name)) for name in self.names)]

    def __repr__(self) -> str:
        return summary.text(self._title, self._rows())

    def _repr_html_(self) -> str:
        return summary.html(self._title, self._rows())


@with_dtype(of_result)
@relaxed()
def profile(
    fun: Callable[..., Any],
    result: Any,
    *,
    sigma: float = 1.0,
    points: int = 21,
    args: Any = (),
    bounds: Any = None,
    has_aux: bool = False,
    fixed: Any = None,
    absolute_sigma: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    max_lanes: int | None = None,
    dtype: Any = None,
) -> Profile:
    """Return the profile likelihood of every variable, and its interval of `sigma` deviations.

    The profile of xⱼ is the least f over the other variables. Its interval ends where that has
    risen by `sigma`²/2, as in Minuit's MINOS. Unlike a standard error, it follows a skewed or bent
    likelihood. Ctrl-C raises `Interrupted`, which holds the profile so far.

    Args:
        fun: The negative log-likelihood or the `LeastSquares` that gave `result`.
        result: One successful run, or a `Survey` for its best.
        sigma: The half-width of the intervals, in standard deviations.
        points: The number of values in each variable's profile. All are solved in one batch.
        bounds: Those of the fit, which a result from `minimize` knows itself. An interval stops at
            a bound.

    The other arguments are those of `covariance`.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> poisson = lambda rate: rate - 3 * jnp.log(rate)
        >>> p = jd.profile(poisson, jd.minimize(poisson, 1.0))
        >>> round(float(p.lower), 2), round(float(p.upper), 2)
        (1.58, 5.08)
    """
    began, result = time.monotonic(), as_result(result)
    require_concrete(result.x)
    if np.ndim(result.status):
        raise ValueError("profile takes one run. Pick it from the batch, as in result[0].")
    fixed, bounds = _with_held_entries(result, fixed), agreement.bounds_of(result, bounds)
    if bounds is None and result.at_bound is not None:
        raise ValueError(
            "This result was solved within bounds. Pass the same bounds= here, or jd.Bounds() to "
            "let the intervals go beyond them."
        )
    runs, job = as_rows(result), make_job(result.x, began, {"max_lanes": max_lanes})
    agreement.require_same_bounds(runs, Start.of(result.x, "result.x", fixed).layout, bounds)
    agreement.require_same_objective(fun, runs, (args, None), has_aux, fixed, bounds, job)
    options: dict[str, Any] = {"sigma": sigma, "points": points, "args": args, "bounds": bounds}
    options |= {"has_aux": has_aux, "fixed": fixed, "absolute_sigma": absolute_sigma}
    options |= {"progress": progress, "checkpoint": checkpoint, "max_seconds": max_seconds}
    return of_any_objective(fun, result, began=began, max_lanes=max_lanes, **options)


def _with_held_entries(result: Result, fixed: Any) -> Any:
    """The option `fixed`, with all that the solve held. Equal bounds hold by themselves."""
    fixed = agreement.held(result, fixed)
    if result.fixed is None:
        return fixed
    treedef: Any = jax.tree.structure(result.x)
    marks = on_host(
        (
            result.fixed,
            jax.tree.map(np.zeros_like, result.fixed)
            if result.at_bound is None
            else result.at_bound,
        )
    )
    own = treedef.flatten_up_to(jax.tree.map(lambda held, on_bound: held & ~on_bound, *marks))
    masks = zip(fixing.masks(fixed, result.x, "result.x"), own, strict=True)
    return treedef.unflatten(mask if mine is None else mask | mine for mask, mine in masks)


@with_dtype(of_result)
def of_any_objective(
    fun: Callable[..., Any],
    result: Result,
    *,
    began: float,
    sigma: float,
    args: Any,
    bounds: Any,
    fixed: Any,
    absolute_sigma: bool,
    points: int = 21,
    has_aux: bool = False,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    max_lanes: int | None = None,
) -> Profile:
    """`profile`, for an objective that has its minimum at the result's x, whatever its value."""
    require_concrete(result.x)
    require("sigma", sigma, lambda v: 0 < v < np.inf, "positive")
    half = as_count(points, "points", least=3) // 2
    if not result.success:
        raise ValueError(f"profile needs a minimum, but this run failed: {result.message}")
    start = Start.of(result.x, "result.x", False if fixed is None else fixed)
    objective = trace(fun, start, Arguments.of(args), has_aux, result.maximize, bounds=bounds)
    program, params = objective.program, objective.params(start)[0]
    if any(dtype.kind == "c" for dtype in program.layout.dtypes):
        raise TypeError("profile needs a real x. Split a complex x into its two parts.")
    estimator = Estimator(
        fun, as_rows(result), (args, None), has_aux, fixed, bounds, absolute_sigma
    )
    x, data, box = estimator.x[0], (params, (False,) * len(params)), estimator.box
    what = f"The profiles of {x.size:,} variables"
    memory.require(96 * half * x.size**2, what, "Hold some with fixed=, or lower points.")
    options = {"checkpoint": checkpoint, "max_seconds": max_seconds, "max_lanes": max_lanes}
    job = make_job((result.x, params), began, options)
    sides = np.broadcast_arrays(
        *(-np.inf, np.inf) if box is None else on_host((box.lower, box.upper)), x
    )[:2]

    def describe() -> dict[str, Any]:
        own = {
            "sigma": sigma,
            "points": half,
            "absolute_sigma": absolute_sigma,
            "loss": loss_of(fun),
        }
        return described("profile", program, data, x[None], bounds, **own)

    with opened(checkpoint, job.placement, describe) as store:
        job = dataclasses.replace(job, checkpoint=store)
        found = estimator.run(job)
        noise, is_cut_short = found.noise[0], bool(found.unfinished[0]) or found.interrupted
        if not (is_cut_short or 0 < noise < np.inf):
            raise ValueError("An exact fit does not tell the noise. Pass absolute_sigma=True.")
        least = program.sign * float(result.fun)
        if program.is_squares and not is_cut_short:
            least = _half_chi2(program, data, x, noise, job)
        capacity = 2 * max(half, 2) * x.size
        solver = ProfileSolver(
            program, params, x, least, noise, sides[0], sides[1], job, progress, capacity
        )
        solver.is_cut_short, solver.interrupted = is_cut_short, found.interrupted
        spread = jax.tree.map(lambda rows: np.asarray(rows[0], float), found.spread)
        ends, at_bound, offsets, paths = profile_ends.find(solver, spread, sigma)
        values, rise = _curves(solver, half, offsets, paths)
    if np.any(rise < -0.05 * sigma**2):
        warn("A profile falls below the minimum, so that is only a local one.")

    if np.isnan(ends).any() and not solver.is_cut_short:
        warn("Some ends are NaN, since the objective could not be minimised out to their level.")

    def shaped(row: np.ndarray) -> Any:
        return start.layout.tree(start.layout.leaves(start.whole(program.layout.unflatten(row))))

    names = summary.columns("x", program.layout.unflatten(x), ())
    moving = tuple(itertools.compress(names, program.layout.moving or [1] * x.size))
    lower, upper = map(shaped, np.split(ends, 2))
    lower_at_bound, upper_at_bound = map(program.layout.marks, np.split(at_bound, 2))
    marks = lower_at_bound, upper_at_bound, solver.is_cut_short
    whole = Profile(shaped(x), lower, upper, values, rise, sigma, moving, *marks)
    if solver.interrupted:
        raise Interrupted(whole, np.flatnonzero(~np.isnan(ends).reshape(2, -1).any(axis=0)))
    return whole


def _half_chi2(program: Program, data: Any, x: np.ndarray, noise: Any, job: Job) -> float:
    """f in units of s², since f itself may be out of range."""
    answers = RowMap(_residuals, program, data, job, 1)(x[None], needed=1)
    if answers.interrupted:
        raise KeyboardInterrupt
    return float(np.sum(np.square(answers.values / noise, dtype=float))) / 2


def _residuals(program: Program, params: Params, x: Any) -> Any:
    return program.guarded(program.residuals, x, params)


def _curves(
    solver: ProfileSolver, half: int, offsets: np.ndarray, paths: np.ndarray
) -> list[np.ndarray]:
    """Return each variable's values and rises, at `half` points on either side of the minimum."""
    x, shares = solver.x, np.linspace(0, 1.5, half + 1)[1:, None]
    which = np.broadcast_to(solver.which, (half, 2 * x.size)).ravel()
    starts = (x + np.minimum(shares, 1)[:, :, None] * (paths - x)).reshape(-1, x.size)
    values = solver.inside(which, x[which] + (shares * offsets).ravel())
    solved = solver.solve(which, values, starts, np.abs(offsets)[which])
    # A stall below the minimum has fallen into a pole.
    counts = solved.is_minimum | (solved.has_stalled & (solved.rise > -1e-3))
    rise = np.where(counts, solved.rise, np.nan)

    def joined(both: np.ndarray, middle: np.ndarray) -> np.ndarray:
        left, right = np.split(both.reshape(half, -1), 2, axis=1)
        return np.vstack([left[::-1], middle, right]).T

    return [joined(values, x), joined(rise, 0 * x)]
