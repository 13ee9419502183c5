"""The covariance of fitted parameters, from the curvature at the minimum."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import (
    Matrix,
    Vector,
    dot,
    finite_or,
    gram_schmidt,
    namespace,
    power_of_two,
)
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import (
    is_traced,
    map_arrays,
    on_device,
    on_host,
    pytree,
    under_transform,
)
from jaxdescent.engine.backends import compiler, sizing
from jaxdescent.fit import gram, robust
from jaxdescent.fit.gram import Spread
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.kinds.squares import LeastSquares, Linearised, Units
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import make_box
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.objective.variables.start import Start
from jaxdescent.results import summary
from jaxdescent.results.result import Result
from jaxdescent.verdict import curvature, probes
from jaxdescent.verdict.candidate import Candidate
from jaxdescent.verdict.curvature import Model

_BLOCK_BYTES = 2**18


@pytree
class Covariance:
    """The uncertainty of `result.x`, with the result's batch axes.

    Attributes:
        matrix: The covariance of the variables, in the order of their leaves.
        stderr: The standard errors, shaped like x. One is infinite if the objective does not
            determine it, zero if it was fixed, and NaN if the run failed.
        at_bound: Shaped like x: True for a variable on a bound, where an error bar misleads.
    """

    matrix: jax.Array
    stderr: Any
    at_bound: Any

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.matrix, dtype)

    def __repr__(self) -> str:
        rows = [("stderr", summary.point(self.stderr))]
        if any(np.any(leaf) for leaf in jax.tree.leaves(self.at_bound)):
            rows.append(("at_bound", summary.point(self.at_bound)))
        return summary.text("Covariance", rows)


@relaxed()
def covariance(
    fun: Callable[..., Any],
    result: Any,
    *,
    args: Any = (),
    args_axes: Any = None,
    has_aux: bool = False,
    fixed: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
) -> Covariance:
    """Return the covariance of the minimum in `result`, or of each in a batch.

    For a negative log-likelihood it is the inverse Hessian, with the variables on a bound held
    there and given the error NaN. For a `LeastSquares` it is s² (JᵀJ)⁻¹, as in SciPy, where s² is
    the sum of squares over the degrees of freedom. With a robust loss, s² is that of Huber's
    M-estimator. A variable that was fixed or had equal bounds has the error 0.

    Args:
        fun: The objective that gave `result`. `args`, `args_axes`, `has_aux` and `fixed` are also
            those of that call.
        result: A `Result`, or a `Survey` for its best run.
        absolute_sigma: Whether the residuals are in units of their own errors, so that s² = 1.
        bounds: Those of that call. A difference that replaces a NaN slope stays inside them.

    >>> import jaxdescent as jd
    >>> misfit = lambda x: (x - 3) ** 2 / (2 * 0.5**2)
    >>> round(float(jd.covariance(misfit, jd.minimize(misfit, 0.0)).stderr), 3)
    0.5
    """
    result = as_result(result)
    shape = np.shape(result.status)
    arguments = args, args_axes
    found = estimate(fun, as_rows(result), arguments, has_aux, fixed, absolute_sigma, bounds)
    with np.errstate(all="ignore"):
        matrix, stderr = found.spread.matrix, found.layout.unflatten(found.spread.stderr)
    whole = Covariance(matrix, stderr, found.layout.marks(found.at_bound))
    whole = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), whole)
    return whole if is_traced(whole) else on_device(whole)


def as_result(result: Any) -> Result:
    result = result.runs[result.best] if hasattr(result, "runs") else result
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result or a Survey, not {type(result).__name__}.")
    if any(is_traced(leaf) or np.any(leaf) for leaf in jax.tree.leaves(result.multipliers)):
        raise ValueError(
            "This result lies on its constraints, where the objective's curvature does not give "
            "the errors. Use variables that build the constraints in, or bootstrap the data."
        )
    return result


def as_rows(result: Result) -> Result:
    """Return it with one batch axis."""
    shape, result = np.shape(result.status), result if is_traced(result) else on_host(result)
    return map_arrays(lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), result)


class Estimate(NamedTuple):
    """The errors of a batch of runs, over the variables of `layout`.

    Attributes:
        noise: f rises by half its square over one standard error.
    """

    layout: Layout
    spread: Spread
    at_bound: Any
    noise: Any


@np.errstate(all="ignore")
def estimate(
    fun: Any,
    runs: Result,
    arguments: tuple[Any, Any],
    has_aux: bool,
    fixed: Any,
    absolute: bool,
    bounds: Any,
    points: Any = None,
) -> Estimate:
    """`arguments` are `args` and `args_axes`. `points` counts the residuals of each run."""
    start = Start.of(runs.x, "result.x", False if fixed is None else fixed, batch=True)
    if len(jax.tree.leaves(runs.jac)) != len(start.layout.slots):
        raise ValueError("This result held some leaves of x. Pass the same fixed= here.")
    is_robust = isinstance(fun, LeastSquares) and fun.loss != "linear"
    if is_robust:
        fun, has_aux = robust.with_influence(fun, has_aux, absolute), True
    objective = trace(fun, start, Arguments.of(*arguments, start.count), has_aux, runs.maximize)
    program, (params, own) = objective.program.scaled(), objective.params(start)
    layout, x = program.layout, program.layout.flatten(start.variables)
    at_bound, flat, held = (
        np.zeros(x.shape, bool) if marks is None else layout.flatten(marks) != 0
        for marks in (runs.at_bound, runs.undetermined, runs.fixed)
    )

    def each(function: Callable[..., Any], *rows: Any, program: Program = program) -> Any:
        options = {} if under_transform() else compiler.options(jax.default_backend())
        found = program.jit(_each, function, own, **options)(params, rows)
        return found if is_traced(found) else on_host(found)

    if not program.is_squares:
        shape, loose = each(_of_hessian, x, ~(at_bound | held))
        xp = namespace(shape)
        shape = xp.where(at_bound[:, None] | at_bound[..., None], xp.nan, shape)
        spread = gram.flagged(Spread(shape, xp.ones_like(x)), loose | flat, held, runs.status)
        return Estimate(layout, spread, at_bound, xp.ones(len(x), x.dtype))
    known, seen = each(linearised := _with_aux if is_robust else _linearised, x)
    if not is_traced(known) and not gram.is_finite(known, runs.status):
        known, seen = each(linearised, x, program=program.careful(make_box(bounds, layout)))
    points = program.residual_count if points is None else points
    freedom, unit = points - (~held).sum(axis=1), known.units.residual
    noise = gram.scatter(known, freedom, absolute)
    level = noise * unit
    if is_robust:
        size, slope = robust.scatter(seen, points, freedom, absolute)
        noise, level = size / unit, size * slope**0.5
    spread = gram.spread(known, noise, held, runs.status, program.eps)
    return Estimate(layout, spread, at_bound, level)


def _each(
    program: Program, function: Callable[..., Any], own: tuple[bool, ...], params: Params, rows: Any
) -> Any:
    def one(row: Any) -> Any:
        given = iter(row[1])
        data = tuple(next(given) if mine else p for p, mine in zip(params, own, strict=True))
        return function(Objective(program, data), *row[0])

    mine = [p for p, has_rows in zip(params, own, strict=True) if has_rows]
    block = sizing.evaluations(program, len(rows[0]), _BLOCK_BYTES)
    return jax.lax.map(one, (rows, mine), batch_size=block if block > 1 else None)


def _linearised(objective: Objective, x: Vector) -> tuple[Linearised, None]:
    """Each variable is its own unit, and then each column of [J, r] is scaled to about 1."""
    program, least = objective.program, float(jnp.finfo(x.dtype).tiny) ** (1 / 3)
    own = power_of_two(jnp.where(x == 0, 1, jnp.maximum(jnp.abs(jax.lax.stop_gradient(x)), least)))

    def evaluate(x: Vector, own: Vector, params: Params) -> Any:
        return program.evaluate(x / own, params, Units(own, jnp.ones_like(x[0])), True)

    found = program.guarded(evaluate, x, own, objective.params)
    sizes = power_of_two(jax.lax.stop_gradient(found.sizes))
    sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.any(sizes > 0), jnp.max(sizes), 1))
    rows = found.factor / sizes[:, None]
    triangle = gram_schmidt(rows[:-1], x.size, False)[1]
    units = Units(own * (sizes[-1] / sizes[:-1]), sizes[-1])
    return Linearised(triangle, dot(rows[-1], rows[-1]) / 2, units), None


def _with_aux(objective: Objective, x: Vector) -> tuple[Linearised, Any]:
    program = objective.program
    return _linearised(objective, x)[0], program.guarded(program.aux, x, objective.params)


def _of_hessian(objective: Objective, x: Vector, free: jax.Array) -> tuple[Matrix, jax.Array]:
    """A direction counts only if the slope grows along it as its curvature says."""
    (fun, grad), eps = objective.value_and_grad(x), objective.eps
    point = Candidate.of(objective.program, None, x, fun, jnp.where(free, grad, 0), 0 * x, fun)
    point = point._replace(free=free)
    model = Model.of(point, curvature.exact(objective, point, dense=True)[0])
    (basis, curvatures, *_), rise = model.hessian, eps * jnp.abs(fun) + model.cost(eps * x)
    steps = finite_or(probes.uphill(model, 256 * rise + eps**2), 0)

    def slope(row: tuple[Vector, jax.Array]) -> jax.Array:
        return dot(row[0], jnp.where(free, objective.value_and_grad(x + row[1] * row[0])[1], 0))

    sure = probes.follows_curvature(model, steps, jax.lax.map(slope, (basis, steps)))
    return gram.inverse(basis, curvatures, jnp.sqrt(model.scale), sure, eps)
