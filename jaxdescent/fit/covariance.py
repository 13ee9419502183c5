"""The covariance of fitted parameters, from the curvature at the minimum."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Matrix, Vector, dot, finite_or, gram_schmidt, namespace
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_traced, map_arrays, pytree, under_transform
from jaxdescent.engine.backends import compiler, sizing
from jaxdescent.lane import protocol
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start
from jaxdescent.results import summary
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.verdict import curvature, probes
from jaxdescent.verdict.candidate import Candidate, takes_part
from jaxdescent.verdict.curvature import Model

_BLOCK_BYTES = 2**18


@pytree
class Covariance:
    """The uncertainty of `result.x`, with the result's batch axes.

    Attributes:
        matrix: The covariance of the variables, in the order of their leaves.
        stderr: The standard errors, shaped like x. One is infinite if the objective does not
            determine it, and NaN if the run failed.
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
) -> Covariance:
    """Return the covariance of the minimum in `result`, or of each in a batch.

    For a negative log-likelihood it is the inverse Hessian, with the variables on a bound held
    there and given the error NaN. For a `LeastSquares` it is s² (JᵀJ)⁻¹, as in SciPy, where s² is
    the sum of squares over the degrees of freedom.

    Args:
        fun: The objective that gave `result`. `args`, `args_axes`, `has_aux` and `fixed` are also
            those of that call.
        result: A `Result`, or a `Survey` for its best run.
        absolute_sigma: Whether the residuals are in units of their own errors, so that s² = 1.

    >>> import jaxdescent as jd
    >>> misfit = lambda x: (x - 3) ** 2 / (2 * 0.5**2)
    >>> round(float(jd.covariance(misfit, jd.minimize(misfit, 0.0)).stderr), 3)
    0.5
    """
    result = as_result(result)
    shape = np.shape(result.status)
    runs = map_arrays(
        lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]), result
    )
    start = Start.of(runs.x, "result.x", False if fixed is None else fixed, batch=True)
    objective = trace(
        fun, start, Arguments.of(args, args_axes, start.count), has_aux, runs.maximize
    )
    program, (params, own), layout = objective.program, objective.params(start), start.layout
    if len(jax.tree.leaves(runs.jac)) != len(layout.slots):
        raise ValueError("This result held some leaves of x. Pass the same fixed= here.")
    options = {} if under_transform() else compiler.options(jax.default_backend())
    marks = [None if m is None else layout.flatten(m) for m in (runs.at_bound, runs.undetermined)]
    rows = program.layout.flatten(start.variables), runs.status, *marks
    found = program.jit(_each, own, absolute_sigma, **options)(params, rows)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), found)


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


def _each(
    program: Program, own: tuple[bool, ...], absolute_sigma: bool, params: Params, rows: Any
) -> Covariance:
    def one(row: Any) -> Covariance:
        (x, status, *marks), given = row[0], iter(row[1])
        data = tuple(next(given) if mine else p for p, mine in zip(params, own, strict=True))
        held, flat = (jnp.zeros(x.shape, bool) if mark is None else mark != 0 for mark in marks)
        if program.is_squares:
            matrix, loose = _of_squares(program, x, data, absolute_sigma)
        else:
            matrix, loose = _of_hessian(Objective(program, data), x, ~held)
            matrix = jnp.where(held | held[:, None], jnp.nan, matrix)
        matrix = flagged(matrix, loose | flat, status)
        stderr = program.layout.unflatten(jnp.sqrt(jnp.diagonal(matrix)))
        return Covariance(matrix, stderr, program.layout.marks(held))

    mine = [p for p, has_rows in zip(params, own, strict=True) if has_rows]
    block = sizing.evaluations(program, len(rows[0]), _BLOCK_BYTES)
    return jax.lax.map(one, (rows, mine), batch_size=block if block > 1 else None)


def has_errors(status: Any) -> Any:
    return (status <= Status.F_TARGET.value) | (status == Status.STALLED.value)


def flagged(matrix: Any, undetermined: Any, status: Any) -> Any:
    """Infinite for the undetermined variables, and NaN if the run failed."""
    xp = namespace(matrix, undetermined)
    matrix = xp.where(undetermined[..., None] | undetermined[..., None, :], xp.inf, matrix)
    return xp.where(has_errors(status)[..., None, None], matrix, xp.nan)


def _inverse(basis: Any, curvatures: Any, scale: Any, sure: Any, eps: float) -> tuple[Any, Any]:
    """Σ b bᵀ / bᵀHb over the `sure` conjugate directions b, and the variables of the others."""
    xp, sure = namespace(basis), sure[..., None]
    spread = xp.where(sure, basis / xp.sqrt(xp.where(sure, curvatures[..., None], 1)), 0)
    loose = (takes_part(basis * scale, eps ** (1 / 3)) & ~sure).any(axis=-2)
    if xp is np:
        spread = np.ascontiguousarray(spread)
        return spread.swapaxes(-1, -2).copy() @ spread, loose
    return jnp.matmul(spread.swapaxes(-1, -2), spread, precision="highest"), loose


def inverse_gram(factor: Any, eps: float) -> tuple[Any, Any]:
    """(RᵀR)⁻¹, and the variables that it leaves undetermined. NumPy's R may be a batch."""
    xp, columns, n = namespace(factor), factor.swapaxes(-1, -2), factor.shape[-1]
    scale = xp.sqrt((columns * columns).sum(-1))
    scale, root = xp.where(scale > 0, scale, 1), 16 * eps
    # The damping keeps a dependent column, which is only rounding, from skewing the later ones.
    damping = xp.zeros_like(columns) + root * xp.eye(n, dtype=factor.dtype)
    rows = gram_schmidt(xp.concatenate([columns / scale[..., None], damping], -1), n, False)[0]
    squares, damped = (rows[..., :n] ** 2).sum(-1), (rows[..., n:] ** 2).sum(-1)
    scale = scale[..., None, :]
    return _inverse(rows[..., n:] / (root * scale), squares, scale, squares > 3 * damped, eps)


def _of_squares(program: Program, x: Vector, data: Params, absolute: bool) -> tuple[Matrix, Any]:
    found = protocol.evaluate(program, True, data, protocol.Query(x, None), unroll=False)
    matrix, loose = inverse_gram(found.factor[:, :-1], program.eps)
    if absolute:
        return matrix, loose
    freedom = program.residual_count - x.size
    return matrix * 2 * jnp.abs(found.fun) / max(freedom, 1), loose | (freedom <= 0)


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
    return _inverse(basis, curvatures, jnp.sqrt(model.scale), sure, eps)
