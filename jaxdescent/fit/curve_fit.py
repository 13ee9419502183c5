"""`curve_fit`: SciPy's call, for one curve or a million."""

import contextlib
import dataclasses
import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.checks import as_count
from jaxdescent.base.jaxprs import nbytes
from jaxdescent.base.linalg import namespace
from jaxdescent.base.modes import as_the_user_set, relaxed
from jaxdescent.base.pytree import is_traced, map_arrays, on_device, on_host
from jaxdescent.engine.checkpoints.folder import opened
from jaxdescent.engine.drivers.job import Job
from jaxdescent.fit import gram
from jaxdescent.fit.curves import Curves, line_up, mismatch, numbers
from jaxdescent.fit.estimate import Estimator, is_compiled, require_room
from jaxdescent.fit.fit import Fit
from jaxdescent.fit.gram import Spread
from jaxdescent.inputs import make_job
from jaxdescent.lane import scaling
from jaxdescent.methods.names import resolve
from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.differentiation import FINITE
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Bounds
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.search.starts import Region, generator

_SCIPY_METHODS = ("trf", "dogbox")
_SOLVING_SHARE = 0.8  # Of `max_seconds`, if the errors need evaluations of their own.


@relaxed()
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Any = None,
    jac: Any = None,
    *,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    n_starts: int | None = None,
    log_scale: Any = None,
    key: Any = None,
    maxfev: int | None = None,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, *p)` to `ydata`. Leading axes of `ydata` are curves, each fitted alone.

    Args:
        model: A function written with `jax.numpy`.
        xdata: Given to the model whole. It may have the leading axes of the curves too.
        p0: The start, for all the curves or for each. None starts at 1, or inside the bounds.
        sigma: The error of each point, or a curve's covariance matrix. A point whose error is
            infinite is left out.
        absolute_sigma: Whether `sigma` is in true units. If not, the scatter sets the errors' size.
        check_finite: False lets NaNs through, to fail the fit.
        bounds: A pair (lower, upper) of numbers or arrays, or a `Bounds`.
        method: As for `minimize`. SciPy's "trf" and "dogbox" mean the default.
        jac: Ignored, since JAX differentiates the model.
        nan_policy: "omit" leaves out each curve's NaN points, and "raise" refuses them. By default
            one curve raises, and a curve among many fails alone. Masked points are always left out.
        loss: One of `LeastSquares`, or "poisson" to fit counts by maximum likelihood.
        n_starts: Fit each curve from so many starts within the bounds, and keep its best.
        log_scale: The names of the parameters whose starts are drawn on a log scale.
        key: A JAX random key for those starts.
        maxfev: SciPy's name for `max_steps`.
        **options: Those of `minimize_batch`, such as `checkpoint` and `progress`. `fixed` has
            True for each parameter to hold at `p0`.

    >>> import jax.numpy as jnp, jaxdescent as jd
    >>> decay = lambda t, height, rate: height * jnp.exp(-rate * t)
    >>> popt, pcov = jd.curve_fit(decay, [0, 1, 2, 3], [8.1, 3.9, 2.1, 0.9], p0=[1, 1])
    >>> [round(float(p), 1) for p in popt]
    [8.1, 0.7]
    """
    began = time.monotonic()
    if options.get("constraints"):
        raise TypeError("curve_fit takes bounds only. Use jd.minimize with a jd.LeastSquares.")
    names, box, start = _parameters(model, p0, bounds)
    nan_policy = "propagate" if check_finite is False and nan_policy is None else nan_policy
    curves = line_up(model, xdata, ydata, start, sigma, nan_policy)
    count, n = math.prod(curves.batch), len(names)
    try:
        starts = namespace(start).broadcast_to(start, (*curves.batch, n)).reshape(count, n)
    except ValueError:
        raise ValueError(
            f"p0 has shape {start.shape}, but ydata needs {(*curves.batch, n)} or {(n,)}."
        ) from None
    counts = loss == "poisson"
    if counts:
        _require_counts(curves)
    cost = LeastSquares(_residuals(model, curves, counts), "linear" if counts else loss, f_scale)
    data = (curves.x, curves.y, curves.used, curves.weights), curves.axes
    if limit := maxfev or options.pop("max_nfev", None):
        options["max_steps"] = limit
    options |= {"bounds": box, "key": key, "method": None if method in _SCIPY_METHODS else method}
    layout = Start.of(starts, "p0", options.get("fixed"), batch=True).layout
    moves = layout.unflatten(np.ones(layout.size, np.float32)) != 0
    require_room(count, layout.size, math.prod(curves.y.shape[1:]), layout.dtype)
    job = None if is_compiled(starts, data) else make_job((starts, data), began, options)
    if job is not None and job.seconds < math.inf:
        keeps_factor = resolve(options["method"], layout.size, True).parts()[0].needs_residuals
        share = 1 if keeps_factor and cost.loss == "linear" else _SOLVING_SHARE
        options["max_seconds"] = job.left(share)
    if n_starts is None:
        runs = _solve(cost, starts, *data, _needs_units(curves, starts), job, **options)
    else:
        drawn = _drawn(box, moves, names, as_count(n_starts, "n_starts"), log_scale, key)
        runs = _search(cost, curves, starts, p0 is not None, moves, drawn, job, options)
    runs = runs if is_traced(runs) else on_host(runs)
    with np.errstate(all="ignore"):
        runs, dof = _screened(runs, curves)
        try:
            absolute = absolute_sigma or counts
            runs, spread = _spread(cost, runs, data, layout, curves, dof, absolute, job, options)
            return _fit(dataclasses.replace(runs, aux=None), spread, dof, curves, names)
        except KeyboardInterrupt:
            ended = np.flatnonzero(runs.status != Status.UNFINISHED)
            raise Interrupted(
                on_device(dataclasses.replace(runs, aux=None)[ended]), ended
            ) from None


def _parameters(model: Any, p0: Any, bounds: Any) -> tuple[tuple[str, ...], Bounds | None, Any]:
    """Return the parameters' names, their bounds and their start."""
    try:
        given = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        given = []
    names = [p.name for p in given if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    if p0 is None and not names:
        raise ValueError("The model does not name its parameters, so p0 must give their number.")
    start = numbers(np.ones(len(names)) if p0 is None else p0, "p0")
    start = start.reshape(start.shape or (1,))
    n = start.shape[-1]
    needed = sum(p.default is p.empty for p in given[1 : 1 + len(names)])
    if given and not (
        needed <= n and (n <= len(names) or any(p.kind == p.VAR_POSITIONAL for p in given))
    ):
        raise ValueError(f"p0 has {n} entries, but the model takes {', '.join(names) or 'none'}.")
    names = (names + [f"p{k}" for k in range(len(names), n)])[:n]
    if bounds is None:
        return tuple(names), None, start
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    sides = (bounds.lower, bounds.upper) if isinstance(bounds, Bounds) else bounds
    try:
        lower, upper = (
            np.broadcast_to(np.where(np.isnan(limits := np.array(side, float)), open_, limits), n)
            for side, open_ in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be (lower, upper), each a number or {n} of them.") from None
    if p0 is None:
        with np.errstate(invalid="ignore"):
            inside = np.where(
                np.isinf(upper),
                lower + 1,
                np.where(np.isinf(lower), upper - 1, (lower + upper) / 2),
            )
        start = np.where(np.isfinite(inside), inside, 1).astype(start.dtype)
    return tuple(names), Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None, start


def _require_counts(curves: Curves) -> None:
    if curves.weights is not None:
        raise ValueError("With loss='poisson' the counts give their own errors. Leave out sigma.")
    if not curves.batch and not is_traced(curves.y) and np.any(curves.y < 0):
        raise ValueError("With loss='poisson', ydata must be counts, but some are negative.")


def _residuals(model: Callable[..., Any], curves: Curves, counts: bool) -> Callable[..., Any]:
    def residuals(p: jax.Array, x: Any, y: jax.Array, used: Any, weights: Any) -> jax.Array:
        with as_the_user_set():
            expected = model(x, *p)
        with relaxed():
            if (expected := jnp.asarray(expected)).shape not in ((), y.shape):
                raise mismatch(expected.shape, x, y)
            if used is not None:
                expected, y = jnp.where(used, expected, 1), jnp.where(used, y, 1)
            r = _deviance(expected, y) if counts else expected - y
            if curves.whitens:
                return jnp.dot(weights, r, precision="highest")
            return (
                r
                if weights is None
                else r * (weights if used is None else jnp.where(used, weights, 0))
            )

    return residuals


@jax.named_scope(FINITE)
def _deviance(mean: jax.Array, count: jax.Array) -> jax.Array:
    """±√(2 (μ - y - y log(μ/y))), so that half its square is the negative log-likelihood.

    With u = (μ - y)/(μ + y) it is a series in u², which near μ = y loses no digits.
    """
    seen = jnp.where(count == 0, 1, count)
    u = (mean - seen) / (mean + seen)
    near = jnp.abs(u) < 0.1
    series = jnp.polyval(np.array([1 / k for k in range(17, 1, -2)], u.dtype), u * u)
    close = (mean - seen) * jnp.sqrt(2 * (1 - (1 - u) * u * series) / jnp.abs(mean + seen))
    apart = jnp.where(near | (count == 0), 2 * seen, mean)
    far = jnp.sign(u) * jnp.sqrt(2 * (apart - seen - seen * jnp.log(apart / seen)))
    # Far out in a tail the mean may underflow, where the root has no derivative.
    empty = jnp.sqrt(2 * jnp.where(count == 0, mean + jnp.finfo(u.dtype).tiny ** 0.5, 1))
    return jnp.where(count == 0, empty, jnp.where(count < 0, jnp.nan, jnp.where(near, close, far)))


def _drawn(
    box: Any, moves: np.ndarray, names: tuple[str, ...], count: int, log_scale: Any, key: Any
) -> np.ndarray:
    box = box and Bounds(np.where(moves, box.lower, 1), np.where(moves, box.upper, 1))
    if box is None or not np.isfinite([box.lower, box.upper]).all():
        raise ValueError("n_starts draws its starts from bounds, so each parameter needs both.")
    chosen = [log_scale] if isinstance(log_scale, str) else log_scale
    if isinstance(chosen, list | tuple | set) and all(isinstance(name, str) for name in chosen):
        if unknown := set(chosen) - set(names):
            raise ValueError(f"log_scale names {unknown.pop()!r}, but the model takes {names}.")
        chosen = [name in chosen for name in names]
    rng = np.random.default_rng(0) if key is None else generator(key, "curve_fit")
    return Region.of(box).draw("lhs", count, rng, chosen)


def _search(
    cost: Any,
    curves: Curves,
    own: Any,
    tries_own: bool,
    moves: Any,
    drawn: Any,
    job: Job | None,
    options: Any,
) -> Result:
    """Fit every curve from every drawn start. Its `own` start may take the place of the first."""
    count, (each, n) = len(curves.y), drawn.shape
    data = curves.x, curves.y, curves.used, curves.weights
    mine = [a for a, axis in zip(data, curves.axes, strict=True) if axis is not None]
    memory.require_starts(count * each, nbytes(mine) / count + 4 * own.dtype.itemsize * n * (n + 2))
    is_own = ~moves | (tries_own & (np.arange(each) == 0))[:, None]
    starts = namespace(own).where(is_own, own[:, None], drawn)
    args = tuple(
        a if axis is None or a is None else a.repeat(each, axis=0)
        for a, axis in zip(data, curves.axes, strict=True)
    )
    runs = _solve(cost, starts.reshape(-1, n), args, curves.axes, True, job, **options)
    known, size = runs.aux, runs.fun
    if known is not None:  # Compare ‖r‖, since f may be out of range.
        size = namespace(size).where(known.fun >= 0, known.fun**0.5 * known.units.residual, size)
    runs = dataclasses.replace(runs, fun=size, aux=(runs.fun, known))
    runs = map_arrays(lambda leaf: leaf.reshape(count, each, *leaf.shape[1:]), runs)
    best = runs.best()
    best = dataclasses.replace(best, fun=best.aux[0], aux=best.aux[1])
    return _unfinished(best, (runs.status == Status.UNFINISHED.value).any(axis=1))


def _unfinished(runs: Result, which: Any) -> Result:
    """A curve is finished only once all its starts and its errors are."""
    status = namespace(runs.status, which).where(which, np.int32(Status.UNFINISHED), runs.status)
    return dataclasses.replace(runs, status=status, success=runs.success & ~which)


def _needs_units(curves: Curves, starts: Any) -> bool:
    """A guess from a few curves, which spares an attempt that would leave the dtype's range."""
    if is_traced((curves.y, curves.weights, starts)):
        return True
    some = slice(None, None, 1 + len(starts) // 64)
    y = np.asarray(curves.y)[some]
    if curves.weights is not None and not curves.whitens:
        weights = np.asarray(curves.weights)
        with np.errstate(all="ignore"):
            y = y * (weights if curves.axes[3] is None else weights[some])
    signal = np.fmax.reduce(np.abs(y).reshape(len(y), -1), axis=1)
    return scaling.may_be_out_of_range(signal, np.asarray(starts)[some])


def _solve(
    cost: Any, starts: Any, args: Any, args_axes: Any, scaled: bool, job: Job | None, **options: Any
) -> Result:
    """Under Levenberg-Marquardt, the result's aux is each problem `Linearised`."""
    start = Start.of(starts, "starts", options.get("fixed"), batch=True)
    objective = trace(cost, start, Arguments.of(args, args_axes, start.count), False, False)
    program = objective.program.scaled() if scaled else objective.program
    objective = dataclasses.replace(
        objective, program=program, on_host=True, for_fit=True, uploads=job.uploads if job else {}
    )
    return minimize_batch(objective, starts, **options)


def _screened(runs: Result, curves: Curves) -> tuple[Result, Any]:
    """Fail the curves whose data allow no fit. Also returns the degrees of freedom."""
    xp, n = namespace(runs.x, curves.points), runs.x.shape[1]
    free = n if runs.fixed is None else n - runs.fixed.sum(axis=1)
    dof = (curves.points - free).astype(np.int32)
    if xp is np and not curves.batch and dof[0] < 0:
        count = curves.points[0]
        raise TypeError(f"{count - dof[0]} parameters cannot be fitted to {count} points.")
    status = xp.where(curves.invalid, np.int32(Status.INVALID_SIGMA), runs.status)
    status = xp.where((dof < 0) | (curves.points == 0), np.int32(Status.TOO_FEW_POINTS), status)
    void = status != runs.status
    if xp is jnp or void.any():
        x, jac = (xp.where(void[:, None], xp.nan, rows) for rows in (runs.x, runs.jac))
        blank = {"x": x, "jac": jac, "fun": xp.where(void, xp.nan, runs.fun)}
        runs = dataclasses.replace(runs, status=status, success=runs.success & ~void, **blank)
    return runs, xp.maximum(dof, 0)


def _spread(
    cost: LeastSquares,
    runs: Result,
    data: Any,
    layout: Layout,
    curves: Curves,
    dof: Any,
    absolute: bool,
    job: Job | None,
    options: dict[str, Any],
) -> tuple[Result, Spread]:
    """Take the solver's last Jacobians, unless it has none that serve."""
    known, xp = runs.aux, namespace(runs.x)
    serves = known is not None and cost.loss == "linear"
    if serves and (xp is jnp or gram.is_finite(known.triangle, runs.status)):
        fixed = layout.flatten(xp.zeros(runs.x.shape, bool) if runs.fixed is None else runs.fixed)
        noise, eps = gram.scatter(known, dof, absolute), float(np.finfo(known.fun.dtype).eps)
        spread = gram.spread(known, noise, fixed != 0, runs.status, eps)
    else:
        estimator = Estimator(
            cost, runs, data, False, options.get("fixed"), options["bounds"], absolute
        )
        with opened(job.checkpoint, job.team, None) if job else contextlib.nullcontext() as store:
            # Even a call with no time, which only reads a checkpoint, begins on missing errors.
            job = job and dataclasses.replace(job, checkpoint=store, seconds=job.seconds or 0.1)
            found = estimator.run(job, curves.points, options.get("progress"))
        if found.interrupted:
            raise KeyboardInterrupt
        runs, spread = _unfinished(runs, found.unfinished), found.spread
    if layout.moving is None:
        return runs, spread
    shape = layout.unflatten(layout.unflatten(spread.shape).swapaxes(1, 2))
    whole = Spread(shape, layout.unflatten(spread.unit))
    return runs, gram.flagged(whole, xp.zeros_like(runs.fixed), runs.fixed, runs.status)


def _fit(runs: Result, spread: Spread, dof: Any, curves: Curves, names: tuple[str, ...]) -> Fit:
    traced = is_traced((runs, spread))
    xp = jnp if traced else np
    reduced = xp.where(dof > 0, 2 * runs.fun / xp.maximum(dof, 1).astype(runs.fun.dtype), xp.nan)
    at_bound = xp.zeros(runs.x.shape, bool) if runs.at_bound is None else runs.at_bound
    errors = spread.stderr, spread.matrix
    fit = Fit(runs.x, *errors, runs.success, reduced, dof, at_bound, runs, names)
    fit = map_arrays(lambda leaf: leaf.reshape(curves.batch + leaf.shape[1:]), fit)
    return fit if traced else on_device(fit, recurs=not curves.batch)
