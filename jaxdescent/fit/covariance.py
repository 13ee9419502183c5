"""The covariance of fitted parameters, from the curvature at the minimum."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Matrix, Vector, dot, finite_or, orthogonalise
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_traced, map_arrays, pytree, under_transform
from jaxdescent.engine.backends import compiler, sizing
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start
from jaxdescent.results import summary
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.verdict.curvature import model, takes_part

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
    options = {} if under_transform() else compiler.for_pool(program)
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
        objective = Objective(program, data)
        if program.is_squares:
            matrix, loose = _of_squares(objective, x, absolute_sigma)
        else:
            matrix, loose = _of_hessian(objective, x, ~held)
            matrix = jnp.where(held | held[:, None], jnp.nan, matrix)
        matrix = jnp.where(loose | flat | (loose | flat)[:, None], jnp.inf, matrix)
        usable = (status <= Status.F_TARGET) | (status == Status.STALLED)
        matrix = jnp.where(usable, matrix, jnp.nan)
        stderr = program.layout.unflatten(jnp.sqrt(jnp.diagonal(matrix)))
        return Covariance(matrix, stderr, program.layout.marks(held))

    mine = [p for p, has_rows in zip(params, own, strict=True) if has_rows]
    block = _BLOCK_BYTES // (program.layout.size * sizing.working_bytes(program.jaxpr))
    return jax.lax.map(one, (rows, mine), batch_size=min(block, len(rows[0])) or None)


def _inverse(basis: Matrix, curvatures: Vector, scale: Vector, firm: jax.Array, eps: float) -> Any:
    """Sum the firm conjugate directions' variances, and mark the variables of the others."""
    spread = jnp.where(firm[:, None], basis * jax.lax.rsqrt(curvatures)[:, None], 0)
    loose = takes_part(basis * scale, eps ** (1 / 3)) & ~firm[:, None]
    return jnp.sum(spread[:, :, None] * spread[:, None], axis=0), jnp.any(loose, axis=0)


def _of_squares(objective: Objective, x: Vector, absolute_sigma: bool) -> tuple[Matrix, jax.Array]:
    r, columns = objective.linearised(x)
    scale = jnp.sqrt(jnp.sum(columns * columns, axis=1))
    scale, least = jnp.where(scale > 0, scale, 1), (16 * objective.eps) ** 2
    # The damping keeps a dependent column, which is only rounding, from skewing the later ones.
    _, mix, squares = orthogonalise(columns / scale[:, None], least, x.size)
    lengths = jnp.sum(mix * mix, axis=1)
    firm = squares > 4 * least * lengths
    matrix, loose = _inverse(mix / scale, squares - least * lengths, scale, firm, objective.eps)
    if absolute_sigma:
        return matrix, loose
    return matrix * dot(r, r) / max(r.size - x.size, 1), loose | (r.size <= x.size)


def _of_hessian(objective: Objective, x: Vector, free: jax.Array) -> tuple[Matrix, jax.Array]:
    """A direction counts only if the slope grows along it as its curvature says."""
    (fun, grad), eps = objective.value_and_grad(x), objective.eps
    grad = jnp.where(free, grad, 0)
    local = model(objective, x, fun, grad, free, jnp.maximum(jnp.abs(x), 1), whole=True)
    rise = 256 * (eps * jnp.abs(fun) + local.cost(eps * x)) + eps**2
    lengths = jnp.maximum(jnp.sqrt(2 * rise / local.curvatures), 4 * jnp.abs(local.steps))
    steps = finite_or(jnp.where(local.slopes < 0, -lengths, lengths), 0)

    def growth(row: tuple[Vector, jax.Array]) -> jax.Array:
        there = objective.value_and_grad(x + row[1] * row[0])[1]
        return dot(row[0], jnp.where(free, there, 0) - grad) / row[1]

    ratio = jax.lax.map(growth, (local.basis, steps)) / local.curvatures
    firm = (ratio > 0.5) & (ratio < 2) & (local.relative > (32 * eps) ** 2)
    return _inverse(local.basis, local.curvatures, jnp.sqrt(local.diagonal), firm, eps)
