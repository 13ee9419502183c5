"""`curve_fit`: SciPy's call, for one curve or a million."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import as_count
from jaxdescent.base.modes import relaxed
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import is_traced, map_arrays, on_device
from jaxdescent.fit import multistart
from jaxdescent.fit.curves import Curves, TooFineError, abscissa, first, line_up
from jaxdescent.fit.estimate import is_compiled, require_room
from jaxdescent.fit.fit import Fit, Source
from jaxdescent.fit.groups import Groups
from jaxdescent.fit.model import Model
from jaxdescent.fit.parameters import Parameters
from jaxdescent.fit.problem import Problem, Solution
from jaxdescent.fit.shared import Projection
from jaxdescent.inputs import make_job
from jaxdescent.methods.names import resolve
from jaxdescent.objective.host.callback import as_jac
from jaxdescent.objective.host.failures import Untraced
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.results.status import Status

_SCIPY_METHODS = ("trf", "dogbox")
# SciPy's settings for scaling, differences and linear solvers. Ours adapt by themselves.
_IGNORED = (
    "col_deriv diag diff_step epsfcn factor jac_sparsity tr_options tr_solver verbose x_scale"
)
_SOLVING_SHARE = 0.8  # Of `max_seconds`, if the errors need evaluations of their own.
_MAX_COPIED = 2**20  # Numbers. A `Fit` keeps larger data by reference.


def _taking_f(function: Callable[..., Any]) -> Any:
    """SciPy's name for the model is f."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:
        return function(*given, **({"model": named.pop("f")} if "f" in named else {}), **named)

    return call


@_taking_f
@with_dtype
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
    fixed: Any = None,
    shared: Any = None,
    groups: Any = None,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    n_starts: int | None = None,
    log_scale: Any = None,
    key: Any = None,
    maxfev: int | None = None,
    full_output: bool = False,
    dtype: Any = None,
    **options: Any,
) -> Any:
    """Fit `model(xdata, *p)` to `ydata`. Leading axes of `ydata` are curves, each fitted alone.

    It minimises χ² = Σ ((yᵢ - model(xᵢ, p)) / σᵢ)², by default with `LM`. The covariance is
    s² (JᵀJ)⁻¹, where J is the Jacobian of those residuals and s² = χ² / dof, or 1 under
    `absolute_sigma`. The arguments before `fixed` are those of `scipy.optimize.curve_fit`.

    Args:
        model: A function written with `jax.numpy`. One that JAX cannot trace, as with NumPy, runs
            on the host in float64.
        xdata: Given to the model whole. It may have the leading axes of the curves too.
        ydata: The measurements, shaped like the model's output, after any axes of the curves.
        p0: The start, for all the curves or for each, by position or as a dict by name. One that is
            not given is 1, or inside the bounds; a dict also takes the model's defaults.
        sigma: The error of each point, or a curve's covariance matrix. A point whose error is
            infinite is left out.
        absolute_sigma: Whether `sigma` is in true units. If not, the scatter sets the errors' size.
        check_finite: False lets NaNs through, to fail the fit.
        bounds: A pair (lower, upper) of numbers or arrays, a `Bounds`, or a dict of pairs by name.
            Each limit may have a value for each curve.
        method: As for `minimize`. SciPy's "trf" and "dogbox" mean the default.
        jac: `jac(xdata, *p)`, with a column for each parameter. Only a model on the host uses it.
        fixed: The parameters to hold at `p0`: names, or True and False by position.
        shared: Likewise, those that have one value for all the curves.
        groups: A label for each row of a long table, or several such columns. Each group is a
            curve, in sorted order.
        nan_policy: "omit" leaves out each curve's NaN points, and "raise" refuses them. By default
            one curve raises, and a curve among many fails alone. Masked points are always left out.
        loss: One of `LeastSquares`, or "poisson" to fit counts by maximum likelihood.
        f_scale: For a robust loss, the size beyond which a weighted residual is an outlier.
        n_starts: Fit each curve from so many starts within the bounds, and keep its best.
        log_scale: The names of the parameters whose starts are drawn on a log scale.
        key: A JAX random key for those starts.
        maxfev: SciPy's name for `max_steps`.
        full_output: Return SciPy's tuple (popt, pcov, infodict, mesg, ier) in place of a `Fit`.
        dtype: As for `minimize`.
        **options: Those of `minimize_batch`, such as `checkpoint` and `progress`.

    Returns:
        A `Fit`, which also unpacks as `popt, pcov`.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> decay = lambda t, height, rate: height * jnp.exp(-rate * t)
        >>> popt, pcov = jd.curve_fit(decay, [0, 1, 2, 3], [8.1, 3.9, 2.1, 0.9], p0=[1, 1])
        >>> [round(float(p), 1) for p in popt]
        [8.1, 0.7]
    """
    began = time.monotonic()
    if options.get("constraints"):
        raise TypeError("curve_fit takes bounds only. Use jd.minimize with a jd.LeastSquares.")
    options = {name: value for name, value in options.items() if name not in _IGNORED.split()}
    if limit := maxfev or options.pop("max_nfev", None):
        options["max_steps"] = limit
    options |= {"key": key, "method": None if method in _SCIPY_METHODS else method}
    nan_policy = _nan_policy(nan_policy, check_finite, (xdata, ydata, sigma))
    table = None if groups is None else Groups.of(groups)
    parameters = Parameters.of(model, p0, bounds, table.aligned if table else lambda entry: entry)
    held = parameters.picked(fixed, "fixed")
    is_shared = parameters.picked(shared, "shared") & ~held
    if table:
        xdata, ydata = table.padded(xdata, "xdata"), table.padded(ydata, "ydata")
        sigma = table.padded(sigma, "sigma") if np.ndim(sigma) else sigma
    example = _inside(parameters)

    def fit(form: Model) -> Fit:
        x = None if form.read else abscissa(xdata, bool(table))
        curves = line_up(form, x, ydata, example, sigma, nan_policy, table and table.present)
        if loss == "poisson":
            _require_counts(curves)
        x = curves.take(np.zeros((), int)).x if form.on_host else None
        form = form.ready(
            x if curves.axes[0] is None else jax.tree.map(lambda a: a[0], x), first(example)
        )
        how = held, loss, f_scale, absolute_sigma or loss == "poisson", options
        problem = _timed(Problem(form, curves, parameters.for_curves(curves.batch), *how), began)
        search = (
            None
            if n_starts is None
            else (as_count(n_starts, "n_starts"), log_scale, p0 is not None)
        )
        with np.errstate(all="ignore"):
            return _solved(problem, is_shared & bool(curves.batch), search, table)

    plain = Model(model, as_jac(options.pop("Dfun", jac)))
    found = _in_some_form(fit, plain, xdata, np.shape(ydata), first(example), bool(table))
    return found._full_output() if full_output else found


def _nan_policy(given: Any, check_finite: bool | None, data: tuple[Any, ...]) -> str | None:
    if given not in (None, "raise", "omit", "propagate"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', not {given!r:.40}.")
    if any(map(np.ma.isMaskedArray, data)) and given != "raise":
        return "omit"
    return "propagate" if check_finite is False and given is None else given


def _inside(parameters: Parameters) -> Any:
    """The starts, of which the first is within its bounds."""
    start = parameters.start
    if is_traced(start):
        return np.ones(start.shape, start.dtype)
    return np.broadcast_to(np.clip(*map(first, parameters[1:])).astype(start.dtype), start.shape)


def _in_some_form(
    fit: Callable[[Model], Fit], model: Model, xdata: Any, shape: Any, p: Any, is_grouped: bool
) -> Fit:
    """Nearly every model can be traced with xdata as numbers, so that is tried first."""
    x: Any = None
    error: Any = None
    try:
        x = abscissa(xdata, is_grouped)
    except (TypeError, TooFineError) as unread:
        error = unread
    try:
        if error is None:
            return fit(model)
    except Untraced as failure:
        error = failure.error
    except TooFineError as unread:  # It does not matter to a model on the host.
        error = unread
    if isinstance(error, TooFineError):
        with jax.enable_x64(True):
            x = abscissa(xdata, is_grouped)
    pairs = zip(getattr(x, "shape", ())[:-1], shape[:-1], strict=False)
    common = np.cumprod([own == theirs for own, theirs in pairs], dtype=int).sum()
    peels = range(1, 2) if is_grouped else range(1 + common)
    try:
        return fit(model.adapted(xdata, x, p, peels, error))
    except Untraced as failure:
        error = failure.error
    raise error


def _require_counts(curves: Curves) -> None:
    if curves.weights is not None:
        raise ValueError("With loss='poisson' the counts give their own errors. Leave out sigma.")
    if not curves.batch and not is_traced(curves.y) and np.any(curves.y < 0):
        raise ValueError("With loss='poisson', ydata must be counts, but some are negative.")


def _timed(problem: Problem, began: float) -> Problem:
    """Give it its `Job`, and the solve its share of the time."""
    layout, options, inputs = (
        problem.layout,
        problem.options,
        (problem.parameters.start, problem.data),
    )
    count, *points = problem.curves.y.shape
    require_room(count, layout.size, math.prod(points), layout.dtype)
    if is_compiled(inputs):
        return problem
    job = make_job(inputs, began, options)
    if job.seconds < math.inf:
        keeps_factor = resolve(options["method"], layout.size, True).parts()[0].needs_residuals
        share = 1 if keeps_factor and problem.cost.loss == "linear" else _SOLVING_SHARE
        options = options | {"max_seconds": job.left(share)}
    return dataclasses.replace(problem, job=job, options=options)


def _solved(problem: Problem, shared: np.ndarray, search: Any, table: Groups | None) -> Fit:
    starts = problem.parameters.start
    if shared.any():
        if problem.job is None:
            raise TypeError("shared cannot work under jit, vmap or grad. Call curve_fit outside.")
        if search:
            runs = problem.screened(multistart.solve(problem, *search))[0]
            starts = np.where(runs.success[:, None], runs.x, starts)
        projection = Projection(problem, shared, np.asarray(starts))
        fit = _assembled(problem, projection.solve(), shared, table)
        if projection.interrupted:
            raise Interrupted(fit, np.zeros(0, int))
        return fit
    try:
        runs = multistart.solve(problem, *search) if search else problem.solve(starts)
    except ObjectiveError as stop:
        if problem.curves.batch or not problem.model.on_host or stop.__cause__ is None:
            raise
        raise stop.__cause__ from stop.__cause__.__cause__  # One curve has no other work to keep.
    runs, dof = problem.screened(runs)
    try:
        return _assembled(problem, problem.with_errors(runs, dof), shared, table)
    except KeyboardInterrupt:
        ended = np.flatnonzero(runs.status != Status.UNFINISHED)
        raise Interrupted(on_device(dataclasses.replace(runs, aux=None)[ended]), ended) from None


def _assembled(problem: Problem, found: Solution, shared: np.ndarray, table: Groups | None) -> Fit:
    runs, curves, names = (
        dataclasses.replace(found.runs, aux=None),
        problem.curves,
        problem.parameters.names,
    )
    traced, dof = is_traced(found), found.dof
    xp = jnp if traced else np
    fit = Fit(
        x=runs.x,
        stderr=found.spread.stderr,
        covariance=found.spread.matrix,
        success=runs.success,
        reduced_chi2=xp.where(
            dof > 0, found.chi2 / xp.maximum(dof, 1).astype(runs.fun.dtype), xp.nan
        ),
        dof=dof,
        at_bound=xp.zeros(runs.x.shape, bool) if runs.at_bound is None else runs.at_bound,
        result=runs,
        names=names,
        points=found.points.astype(np.int32),
        noise=found.noise,
        absolute_sigma=xp.full(len(runs.x), problem.absolute),
        shared=tuple(np.array(names)[shared].tolist()),
        groups=table and table.labels,
        group_names=table and table.names,
    )
    fit = map_arrays(lambda leaf: leaf.reshape(curves.batch + leaf.shape[1:]), fit)
    fit = fit if traced else on_device(fit, recurs=not curves.batch)
    kept = jax.tree.map(_own_copy, (curves.x, curves.y))
    curves = curves._replace(x=kept[0], y=kept[1])
    problem = dataclasses.replace(problem, curves=curves, job=None, options={})
    return fit._attach(Source(problem, found.spread.shape, table))


def _own_copy(data: Any) -> Any:
    """The user may refill an array before the residuals are read."""
    return data.copy() if isinstance(data, np.ndarray) and data.size <= _MAX_COPIED else data
