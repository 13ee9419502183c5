"""`curve_fit`: SciPy's call, for one curve or a million."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import as_count
from jaxdescent.base.modes import relaxed
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import is_traced, map_arrays, on_device
from jaxdescent.engine.checkpoints.migrations import is_of_first_release
from jaxdescent.fit import forms, labels, solving
from jaxdescent.fit.curves import Curves, Noise, first
from jaxdescent.fit.estimate import is_compiled, require_room
from jaxdescent.fit.fit import Fit
from jaxdescent.fit.groups import Groups
from jaxdescent.fit.model import Model
from jaxdescent.fit.parameters import Parameters
from jaxdescent.fit.parts import Part, Splitter
from jaxdescent.fit.problem import Problem, Solution
from jaxdescent.fit.shared import Projection
from jaxdescent.fit.solving import Search
from jaxdescent.fit.source import Source
from jaxdescent.inputs import make_job
from jaxdescent.objective.host.callback import as_jac
from jaxdescent.objective.host.failures import to_try
from jaxdescent.results.interrupt import Interrupted

_SCIPY_METHODS = ("trf", "dogbox")
# SciPy's settings for scaling, differences and linear solvers. Ours adapt by themselves.
_IGNORED = (
    "col_deriv diag diff_step epsfcn factor jac_sparsity tr_options tr_solver verbose x_scale"
)
_TOLERANCES = "gtol", "ftol", "xtol"


def _taking_f(function: Callable[..., Any]) -> Any:
    """SciPy's name for the model is f."""

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> Any:
        return function(*given, **({"model": named.pop("f")} if "f" in named else {}), **named)

    return call


def given_arrays(given: Mapping[str, Any]) -> list[Any]:
    """Those that set the precision of a fit. A list of data counts as the array that it makes."""

    def counted(data: Any) -> Any:
        is_flat = type(data) in (list, tuple, range) and all(type(v) in (int, float) for v in data)
        return np.asarray(data) if is_flat else data

    data = [given.get("xdata"), given.get("ydata")]
    data = jax.tree.map(counted, data, is_leaf=lambda node: counted(node) is not node)
    return [data, given.get("sigma"), given.get("p0")]


@_taking_f
@with_dtype(given_arrays)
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
    sigma_kind: str | None = None,
    **options: Any,
) -> Any:
    """Fit `model(xdata, *p)` to `ydata`. Leading axes of `ydata` are curves, each fitted alone.

    It minimises χ² = Σ ((yᵢ - model(xᵢ, p)) / σᵢ)², by default with `LM`. The covariance is
    s² (JᵀJ)⁻¹, where J is the Jacobian of those residuals and s² = χ² / dof, or 1 under
    `absolute_sigma`. The arguments before `fixed` are those of `scipy.optimize.curve_fit`.

    Args:
        model: A function written with `jax.numpy`. One that JAX cannot trace, as with NumPy, runs
            on the host.
        xdata: Given to the model whole. It may have the leading axes of the curves too.
        ydata: The measurements, shaped like the model's output, after any axes of the curves.
        p0: The start, for all the curves or for each, by position or as a dict by name. One that is
            not given is 1, or inside the bounds; a dict also takes the model's defaults.
        sigma: The error of each point, or a curve's covariance matrix. A point whose error is
            infinite is left out. Like any Series or DataFrame here, it is aligned by its labels.
        absolute_sigma: Whether `sigma` is in true units. If not, the scatter sets the errors' size.
        check_finite: False lets NaNs through, to fail the fit.
        bounds: A pair (lower, upper) of numbers or arrays, a `Bounds`, or a dict of pairs by name.
            Each limit may have a value for each curve.
        method: As for `minimize`. SciPy's "trf" and "dogbox" mean the default.
        jac: `jac(xdata, *p)`, with a column for each parameter. Only a model on the host uses it.
        fixed: The parameters to hold at `p0`: names, or True and False by position. One that `p0`
            leaves out is held at the model's default.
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
        dtype: As for `minimize`. The data count beside `p0`.
        sigma_kind: "errors" or "covariance". It is needed only for a square `sigma` with as many
            curves as points.
        **options: Those of `minimize_batch`, such as `checkpoint` and `progress`. `gtol`, `ftol`
            and `xtol` are MINPACK's, which are free of units.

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
    if sigma_kind not in (None, "errors", "covariance"):
        raise ValueError(f"sigma_kind must be 'errors' or 'covariance', not {sigma_kind!r:.40}.")
    rows = labels.of_rows(xdata, ydata, groups)
    table = None if groups is None else Groups.of(labels.groups_with(rows, groups))
    xdata, sigma = labels.xdata_with(rows, xdata), labels.sigma_with(rows, ydata, sigma, table)
    parameters = Parameters.of(model, p0, bounds, labels.of_curves(ydata, table))
    parameters, held = parameters.holding(model, fixed, p0 is not None)
    is_shared = parameters.picked(shared, "shared") & ~held
    if table:
        xdata, ydata = table.as_arrays(xdata, "xdata"), table.as_arrays(ydata, "ydata")
        sigma = table.as_arrays(sigma, "sigma") if np.ndim(sigma) else sigma
    search = None
    if n_starts is not None:
        search = Search(as_count(n_starts, "n_starts"), log_scale, p0 is not None)
    example, noise = _inside(parameters), Noise(sigma, sigma_kind)
    least = _least_points(parameters, held | is_shared, ydata)
    pads_freely = bool(table) and is_of_first_release(options.get("checkpoint"))

    def fit(form: Model) -> Fit:
        splitter = Splitter(form, example, nan_policy, least, pads_freely)
        batch: tuple[int, ...]
        shape: tuple[int, ...]
        if table:
            parts = splitter.of_groups(table, xdata, ydata, noise)
            batch, shape = table.sizes.shape, (table.length,)
        else:
            parts, batch, shape = splitter.of_arrays(xdata, ydata, noise)
        parts = [_ready(part, loss, example, options.get("on_error") == "skip") for part in parts]
        each = parameters.for_curves(batch)
        how = held, loss, f_scale, absolute_sigma or loss == "poisson", options
        common = Problem(parts[0].model, parts[0].curves, each, *how)
        source = _with_job(Source(tuple(parts), common, each, batch, shape, table), began)
        with np.errstate(all="ignore"):
            return _solved(source, is_shared & bool(batch), search)

    plain = Model(model, as_jac(options.pop("Dfun", jac)), spares=_spares(parameters))
    found = forms.first_that_works(fit, plain, xdata, np.shape(ydata), first(example), table)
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


def _spares(parameters: Parameters) -> tuple[np.ndarray, ...]:
    """Some of the other curves' starts, each within its bounds."""
    if (
        is_traced(parameters.start)
        or parameters.start.shape[:-1] != parameters.lower.shape[:-1] != ()
    ):
        return ()
    starts = parameters.start.reshape(-1, len(parameters.names))
    rows = np.array(to_try(len(starts))[1:], int)
    sides = (side.reshape(starts.shape)[rows] if side.ndim > 1 else side for side in parameters[2:])
    return tuple(np.clip(starts[rows], *sides).astype(starts.dtype))


def _least_points(parameters: Parameters, not_own: np.ndarray, ydata: Any) -> int:
    """A curve with fewer cannot be fitted. A complex point counts twice."""
    is_free = np.atleast_2d(parameters.lower < parameters.upper).reshape(-1, len(not_own))
    free = int(np.sum(is_free.all(axis=0) & ~not_own))
    is_complex = getattr(getattr(ydata, "dtype", None), "kind", "") in ("c", "O", "")
    return max(math.ceil(free / 2) if is_complex else free, 1)


def _ready(part: Part, loss: str, starts: Any, skips: bool) -> Part:
    curves = part.curves
    if loss == "poisson":
        _require_counts(curves)
    if not part.model.on_host:
        return part
    shape = curves.y.shape[1:] if skips and not np.iscomplexobj(curves.y) else None
    model = part.model.ready(curves.x, int(curves.axes[0] is not None), first(starts), shape)
    return part._replace(model=model)


def _require_counts(curves: Curves) -> None:
    if curves.weights is not None:
        raise ValueError("With loss='poisson' the counts give their own errors. Leave out sigma.")
    if not curves.batch and not is_traced(curves.y) and np.any(curves.y < 0):
        raise ValueError("With loss='poisson', ydata must be counts, but some are negative.")


def _with_job(source: Source, began: float) -> Source:
    common, layout = source.common, source.common.layout
    points = max(math.prod(part.curves.y.shape[1:]) for part in source.parts)
    require_room(len(source.parameters.start), layout.size, points, layout.dtype)
    if not solving.uses_jacobian(common):  # MINPACK's tests need it. The default rule has no units.
        options = {k: v for k, v in common.options.items() if k not in _TOLERANCES}
        common = dataclasses.replace(common, options=options)
    inputs = source.parameters.start, [problem.data for problem in source.problems]
    if not is_compiled(inputs):
        common = dataclasses.replace(common, job=make_job(inputs, began, common.options))
    return dataclasses.replace(source, common=common)


def _solved(source: Source, shared: np.ndarray, search: Search | None) -> Fit:
    if not shared.any():
        return _assembled(source, solving.solve(source, search), shared)
    if source.common.job is None:
        raise TypeError("shared cannot work under jit, vmap or grad. Call curve_fit outside.")
    projection = Projection(source, shared, search)
    fit = _assembled(source, projection.solve(), shared)
    if projection.interrupted:
        raise Interrupted(fit, np.zeros(0, int))
    return fit


def _assembled(source: Source, found: Solution, shared: np.ndarray) -> Fit:
    runs, names, table = found.runs, source.parameters.names, source.table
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
        absolute_sigma=xp.full(len(runs.x), source.common.absolute),
        shared=tuple(np.array(names)[shared].tolist()),
        groups=table and table.labels,
        group_names=table and table.names,
        correlation_factor=found.spread.correlation_factor,
    )
    fit = map_arrays(lambda leaf: leaf.reshape(source.batch + leaf.shape[1:]), fit)
    fit = fit if traced else on_device(fit, recurs=not source.batch)
    return fit._attach(source.kept())
