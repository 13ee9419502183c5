"""The inverse of a Hessian, from conjugate directions: for `hess_inv`, and for a likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.factorisations import MAX_UNBLOCKED
from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, namespace, outer
from jaxdescent.base.modes import relaxed
from jaxdescent.objective import differentiation
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.guard import one_at_a_time
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.verdict import curvature, probes
from jaxdescent.verdict.candidate import Candidate, takes_part
from jaxdescent.verdict.curvature import Model

# The rise of a negative log-likelihood over a seventh of a standard error, where it should still be
# quadratic. Only slopes are compared, so that serves even if the rounding of f would hide it.
_MAX_RISE = 0.01


class Dense(np.ndarray):
    """An array that also serves programs written for the operator of SciPy's L-BFGS-B."""

    def todense(self) -> np.ndarray:
        return np.asarray(self)


class Solved(NamedTuple):
    """The problem behind a result of `minimize`."""

    program: Program
    params: Params
    box: Box | None

    @relaxed()
    def hess_inv(self, result: Any) -> Dense:
        """That of the function which was minimised. It is NaN unless that is positive definite."""
        program, layout, given = self.program, self.program.layout, (self.params, self.box)
        what = f"hess_inv of {layout.size:,} variables"
        memory.require(32 * layout.size**2, what, "Multiply by the Hessian with jax.jvp instead.")
        with jax.enable_x64(layout.dtype == np.float64):
            x = layout.flatten(jax.tree.map(np.asarray, layout.tree(layout.leaves(result.x))))
            fun, rise, matrix = map(np.asarray, program.jit(_whole)(*given, x))
        gap = abs(program.sign * fun - np.asarray(result.fun))
        if gap > program.eps**0.5 * (abs(fun) + rise):
            raise ValueError("The objective's data have changed since the solve. Solve it again.")
        return np.array(matrix).view(Dense)


def inverse(basis: Any, curvatures: Any, scale: Any, sure: Any, eps: float) -> tuple[Any, ...]:
    """Σ b bᵀ / bᵀHb over the `sure` conjugate directions b.

    Also returns its root, whose columns are b / √(bᵀHb), and the variables of the other directions.
    """
    xp, sure = namespace(basis), sure[..., None]
    spread = xp.where(sure, basis / xp.sqrt(xp.where(sure, curvatures[..., None], 1)), 0)
    loose = (takes_part(basis * scale, eps ** (1 / 3)) & ~sure).any(axis=-2)
    if xp is np:
        root = spread.swapaxes(-1, -2).copy()
        return root @ np.ascontiguousarray(spread), root, loose
    root = spread.swapaxes(-1, -2)
    return jnp.matmul(root, spread, precision="highest"), root, loose


def of_likelihood(
    program: Program, params: Params, x: Vector, free: jax.Array
) -> tuple[Matrix, jax.Array]:
    """H⁻¹ for the `free` variables, and those that are undetermined.

    A direction counts only if the slope grows along it as its curvature says.
    """
    objective = Objective(program, params)
    model, eps = _model(objective, x, free), objective.eps
    basis, curvatures = model.hessian.basis, model.hessian.curvatures
    rise = jnp.minimum(256 * eps * jnp.abs(model.point.fun), _MAX_RISE) + 256 * model.cost(eps * x)
    steps = finite_or(probes.uphill(model, rise + eps**2), 0)

    def slope(row: tuple[Vector, jax.Array]) -> jax.Array:
        return dot(row[0], jnp.where(free, objective.value_and_grad(x + row[1] * row[0])[1], 0))

    sure = probes.follows_curvature(model, steps, jax.lax.map(slope, (basis, steps)))
    matrix, _, loose = inverse(basis, curvatures, jnp.sqrt(model.scale), sure, eps)
    return matrix, loose


def _whole(
    program: Program, params: Params, box: Box | None, x: Vector
) -> tuple[Scalar, Scalar, Matrix]:
    """f, the scale Σ Hᵢᵢ xᵢ² of its rounding, and H⁻¹."""
    model = _model(Objective(program, params, box), x, jnp.ones(x.shape, bool))
    hessian, sure = model.hessian, probes.is_curved(model)
    matrix = inverse(hessian.basis, hessian.curvatures, 1, sure, program.eps)[0]
    is_definite = jnp.all(sure) & hessian.finite
    return model.point.fun, dot(hessian.diagonal, x * x), jnp.where(is_definite, matrix, jnp.nan)


def _model(objective: Objective, x: Vector, free: jax.Array) -> Model:
    fun, grad = objective.value_and_grad(x)
    point = Candidate.of(objective.program, None, x, fun, jnp.where(free, grad, 0), 0 * x, fun)
    point = point._replace(free=free)
    return Model.of(point, _hessian(objective, point))


def _hessian(objective: Objective, point: Candidate) -> curvature.Hessian:
    """With many variables, try first the rows of L⁻¹ as conjugate directions, where H = LLᵀ."""

    def eliminated() -> curvature.Hessian:
        return curvature.exact(objective, point, dense=True)[0]

    def factorised(x: Vector) -> curvature.Hessian:
        rows = differentiation.of_unit_vectors(lambda v, _: objective.hvp(x, v), x.size, x.dtype, 1)
        matrix = jnp.where(outer(point.free, point.free), rows, jnp.eye(x.size, dtype=x.dtype))
        unit = jax.lax.rsqrt(jnp.diagonal(matrix))
        lower = jnp.linalg.cholesky(unit[:, None] * matrix * unit)
        basis = jax.scipy.linalg.solve_triangular(lower, jnp.diag(unit * point.free), lower=True)
        found = curvature.Hessian.along(basis)._replace(
            curvatures=point.free.astype(x.dtype), diagonal=jnp.diagonal(matrix) * point.free
        )
        is_resolved = jnp.all((found.relative > curvature.RESOLVED * point.eps) | ~point.free)
        return jax.lax.cond(is_resolved, lambda: found, eliminated)

    return eliminated() if point.x.size <= MAX_UNBLOCKED else one_at_a_time(factorised, point.x)
