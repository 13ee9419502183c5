"""What follows from a fit: errors of derived quantities, intervals, and profiles."""

import dataclasses
import functools
import inspect
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import namespace
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import is_traced, on_host
from jaxdescent.engine.backends import sizing
from jaxdescent.engine.drivers import errors
from jaxdescent.engine.drivers.rows import mapped
from jaxdescent.fit.parameters import require_known
from jaxdescent.fit.problem import Problem
from jaxdescent.fit.profile import Profile, of_any_objective
from jaxdescent.fit.source import Source
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Bounds, Box
from jaxdescent.objective.variables.start import Start


class Estimates(NamedTuple):
    """A row for each curve. The covariance is D F Fᵀ D, for D = diag(`stderr`) and the `factor` F.

    A difference stays within the `bounds`.
    """

    x: Any
    stderr: Any
    factor: Any
    bounds: Box | None

    @classmethod
    def of(cls, fit: Any, source: Source | None) -> "Estimates":
        n, factor, bounds = len(fit.names), fit.correlation_factor, None
        if factor is None:
            factor = _factor_of(fit.covariance)
        if source is not None:
            sides: Any = (side.astype(fit.x.dtype) for side in source.parameters[2:])
            bounds = Box(*sides)
        own = fit.x, fit.stderr, factor
        x, stderr, factor = own if is_traced(own) else on_host(own)
        return cls(x.reshape(-1, n), stderr.reshape(-1, n), factor.reshape(-1, n, n), bounds)

    def take(self, rows: np.ndarray) -> "Estimates":
        bounds = jax.tree.map(lambda side: side[rows] if side.ndim > 1 else side, self.bounds)
        return Estimates(self.x[rows], self.stderr[rows], self.factor[rows], bounds)

    def evaluate(
        self, function: Callable[..., Any], data: tuple[Any, Any], with_error: bool = False
    ) -> tuple[Any, Any]:
        """`function(p, *args)` and its standard error. `data` is the args and their axes."""
        values, slopes = evaluated(function, self.x, data, self.bounds, with_error)
        values = values if is_traced(values) else np.asarray(values)
        return values, propagated(slopes, self.stderr, self.factor) if with_error else None


@np.errstate(all="ignore")
def _factor_of(covariance: Any) -> np.ndarray:
    """For a fit that was stored with no factor of its correlations."""
    matrix = np.asarray(covariance, float)
    sizes = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    matrix = matrix / sizes[..., None] / sizes[..., None, :]
    values, vectors = np.linalg.eigh(np.where(np.isfinite(matrix), matrix, 0))
    factor = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return (factor * (sizes / sizes)[..., None]).astype(covariance.dtype)


def quantile(level: Any, dof: Any, absolute: Any) -> np.ndarray:
    """The half-width of a central interval in standard errors: Student's t, or the normal."""
    from scipy.special import ndtri, stdtrit  # They are slow to import.

    require("level", level, lambda v: 0 < v < 1, "between 0 and 1, such as 0.95")
    if is_traced(dof):
        raise TypeError("An interval needs the degrees of freedom, so ask for it outside jit.")
    if absolute is None:
        raise ValueError("This fit was stored without its absolute_sigma. Fit it again.")
    tail, (kinds, which) = (1 - level) / 2, np.unique(np.asarray(dof), return_inverse=True)
    student = np.where(kinds > 0, -stdtrit(kinds, tail), np.inf)[which].reshape(np.shape(dof))
    return np.where(absolute, -ndtri(tail), student)


def by_name(function: Callable[..., Any], names: tuple[str, ...]) -> Callable[[Any], Any]:
    """Make it a function of the vector p. It takes any of the `names`, or all by position."""
    try:
        own = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        own = []
    kinds = {parameter.kind for parameter in own}
    asked = [p.name for p in own if p.default is p.empty or p.name in names]
    is_positional = len(asked) == len(names) and set(asked).isdisjoint(names)
    is_positional |= not own or inspect.Parameter.VAR_POSITIONAL in kinds
    asked = list(names) if inspect.Parameter.VAR_KEYWORD in kinds else asked
    if not is_positional:
        require_known(asked, names, "The function")

    def call(p: Any) -> Any:
        if is_positional:
            return function(*p)
        return function(**{name: p[names.index(name)] for name in asked})

    call.__wrapped__ = function  # type: ignore[attr-defined]
    return call


@with_dtype(lambda given: given["x"])
def evaluated(
    function: Callable[..., Any],
    x: Any,
    data: tuple[Any, Any],
    bounds: Any,
    with_slopes: bool,
) -> tuple[Any, Any]:
    """`function(p, *args)` at each row p of x, and its slopes with the parameters on axis 1.

    `data` is the args and their axes.
    """

    @functools.wraps(function)
    def twice(*args: Any) -> tuple[Any, Any]:
        values = function(*args)
        values = (jnp if is_traced(values) else np).asarray(values) * 1.0
        return values, values

    start = Start.of(x, "x", batch=True)
    arguments = Arguments.of(*data, start.count)
    objective = trace(LeastSquares(twice), start, arguments, True, False, bounds=bounds)
    program, (params, own) = objective.program, objective.params(start)
    lanes = 1 if program.is_on_host else sizing.evaluations(program, min(len(x), 256))
    with errors.translated():
        each = program.jit(mapped, _linearised if with_slopes else _values, own, lanes)
        return jax.block_until_ready(each(params, (start.variables,)))


def _values(program: Program, params: Params, p: Any) -> tuple[Any, None]:
    return program.guarded(program.aux, p, params), None


def _linearised(program: Program, params: Params, p: Any) -> tuple[Any, Any]:
    roots, slopes = Objective(program, params).linearised(p)
    both, like = jnp.vstack([roots, slopes]), program.aux_types
    if like.dtype.kind == "c":
        both = jax.lax.complex(*jnp.split(both, 2, axis=1))
    both = both.reshape(-1, *like.shape)
    return both[0], both[1:]


@np.errstate(all="ignore")
def propagated(slopes: Any, stderr: Any, factor: Any) -> Any:
    """‖Fᵀ D g‖ for each row's slopes g, which is ‖R⁻ᵀg‖ s for the Jacobian J = QR.

    That equals √(gᵀCg), whose terms cancel by the square of J's condition number.
    """
    if not is_traced((slopes, stderr)):
        slopes, stderr, factor = on_host((slopes, stderr, factor))
        stderr, factor = stderr.astype(float), factor.astype(float)
    xp, shape = namespace(slopes, stderr), slopes.shape
    if slopes.dtype.kind == "c":
        real, imaginary = (propagated(own, stderr, factor) for own in (slopes.real, slopes.imag))
        return real + 1j * imaginary
    slopes, stderr = slopes.reshape(*shape[:2], -1), stderr[..., None]
    terms = xp.where((stderr == 0) | ((slopes == 0) & xp.isinf(stderr)), 0, slopes * stderr)
    peak = xp.abs(terms).max(axis=1)  # Squares might leave the range.
    terms = terms / xp.where(peak > 0, peak, 1)[:, None]
    parts = _product(xp.where(xp.isfinite(factor), factor, 0).swapaxes(1, 2), terms)
    found = xp.where(xp.isinf(peak), peak, peak * xp.sqrt(xp.sum(parts * parts, axis=1)))
    return found.reshape(shape[0], *shape[2:]).astype(slopes.dtype)


def correlations(factor: Any) -> Any:
    """F Fᵀ. It is NaN for a parameter that is fixed or undetermined."""
    return _product(factor, factor.swapaxes(-1, -2))


def _product(a: Any, b: Any) -> Any:
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def profiled(fit: Any, problem: Problem, sigma: float, options: dict[str, Any]) -> Profile:
    """The profile of the one curve of `problem`, out to so many standard errors."""
    x, noise, cost, (data, axes) = np.asarray(fit.x), float(fit.noise), problem.cost, problem.data
    if not 0 < noise < np.inf:
        raise ValueError("An exact fit does not tell the noise. Fit it with absolute_sigma=True.")
    args = tuple(
        a if k is None else jax.tree.map(lambda b: b[0], a) for a, k in zip(data, axes, strict=True)
    )
    sides = Bounds(*(np.atleast_2d(side)[0] for side in problem.parameters[2:]))

    def own(p: Any, *args: Any) -> Any:
        return cost.roots(cost.residuals(p, *args)) / noise

    matrix, offset = np.zeros((0, x.size)), np.zeros(0)
    shared = np.isin(fit.names, fit.shared) & (np.asarray(fit.stderr) > 0)
    if shared.any():
        r, slopes = on_host(evaluated(own, x[None], (args, None), sides, True))
        informative = slopes
        if problem.loss == "poisson":
            roots = problem.for_errors.residuals
            informative = np.asarray(evaluated(roots, x[None], (args, None), sides, True)[1])
        columns = informative[0].reshape(x.size, -1).T.astype(float)
        matrix, offset = _other_curves(fit, shared, slopes[0].astype(float) @ r[0], columns)

    def residuals(p: Any, args: Any, matrix: Any, offset: Any, centre: Any) -> Any:
        return own(p, *args), jnp.sum(matrix * (p - centre), axis=1) + offset

    options = {"bounds": sides, "fixed": problem.held} | options
    given = args, matrix.astype(x.dtype), offset.astype(x.dtype), x
    found = of_any_objective(
        LeastSquares(residuals),
        fit.result,
        began=time.monotonic(),
        sigma=sigma,
        args=given,
        absolute_sigma=True,
        **options,
    )
    names = tuple(np.array(fit.names)[~problem.fixed].tolist())
    return dataclasses.replace(found, names=names, labels=fit.names)


def _other_curves(fit: Any, shared: np.ndarray, gradient: Any, columns: Any) -> tuple[Any, Any]:
    """Residuals A (p - x) + b, which stand for the other curves' χ² to second order.

    AᵀA is the precision of the shared parameters less this curve's part in it, and Aᵀb cancels
    this curve's `gradient`. The `columns` are those of its Jacobian.
    """
    stderr = np.asarray(fit.stderr, float)
    scale = stderr[shared]
    own, theirs = columns[:, ~shared & (stderr > 0)], columns[:, shared] * scale
    lengths = np.maximum(np.linalg.norm(own, axis=0), np.finfo(float).tiny)
    absorbed = np.linalg.lstsq(own / lengths, theirs)[0] / lengths[:, None]
    theirs = theirs - own @ absorbed
    pull = gradient[shared] * scale - gradient[~shared & (stderr > 0)] @ absorbed
    block = correlations(Estimates.of(fit, None).factor[0, shared].astype(float))
    values, vectors = np.linalg.eigh(np.linalg.inv(block) - theirs.T @ theirs)
    root, matrix = (
        np.sqrt(np.maximum(values, 0))[:, None] * vectors.T,
        np.zeros((len(scale), len(stderr))),
    )
    matrix[:, shared] = root / scale
    return matrix, -np.linalg.lstsq(root.T, pull)[0]
