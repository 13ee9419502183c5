"""The covariance of a few variables among many, by one matrix-free solve for each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Vector, finite_or, norm
from jaxdescent.base.pytree import is_traced
from jaxdescent.derivatives import hessian_solve
from jaxdescent.fit import gram, robust
from jaxdescent.fit.estimate import Estimator
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables import fixing
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.results.result import Result
from jaxdescent.verdict.subspace import equilibrate


def places(only: Any, result: Result, layout: Layout) -> np.ndarray:
    """Positions in the flat vector, from such positions or from a choice like that of `fixed`."""
    if isinstance(only, int | np.integer | list | tuple | range | np.ndarray | jax.Array):
        flat = jax.tree.leaves(list(only) if isinstance(only, range) else only)
        if flat and all(np.asarray(leaf).dtype.kind in "iu" for leaf in flat):
            found = np.concatenate(list(map(np.ravel, flat)))
            if np.any((found < -layout.size) | (found >= layout.size)):
                raise ValueError(f"only has a position beyond the {layout.size:,} variables.")
            return found % layout.size
    found = np.flatnonzero(fixing.flat_mask(only, result.x, layout, "only"))
    if not found.size:
        raise ValueError("only picks no variable.")
    return found


def covariance(estimator: Estimator, picked: np.ndarray) -> tuple[Any, Any]:
    """Return the matrix of the `picked` variables of one run, and the errors of all."""
    program, (params, own) = estimator.program, estimator.data
    params = tuple(p[0] if mine else p for p, mine in zip(params, own, strict=True))
    held, at_bound = estimator.held[0], estimator.at_bound[0] & (not program.is_squares)
    x, free = estimator.x[0], ~(held | at_bound)
    found = program.jit(_columns)(params, x, free, picked.astype(np.int32))
    xp: Any = jnp if is_traced(found) else np
    matrix, is_solved, fun, aux = jax.tree.map(xp.asarray, found)
    freedom, variance = program.residual_count - (~held).sum(), 1
    with np.errstate(all="ignore"):
        if estimator.is_robust:
            seen = robust.Influence(*(a[None] for a in aux))
            count = program.residual_count
            variance = robust.scatter(seen, count, freedom[None], estimator.absolute)[0][0] ** 2
        elif program.is_squares and not estimator.absolute:
            variance = xp.where(freedom > 0, 2 * fun / freedom, xp.inf)
        matrix = (matrix / 2 + matrix.T / 2) * variance
        matrix = xp.where(is_solved & is_solved[:, None], matrix, xp.inf)
        matrix = xp.where(held[picked] | held[picked][:, None], 0, matrix)
        unknown = (at_bound & ~held)[picked] | ~gram.has_errors(estimator.status)[0]
        matrix = xp.where(unknown | unknown[:, None], xp.nan, matrix).astype(x.dtype)
        rows = np.zeros(x.size, int)
        rows[picked] = np.arange(len(picked))
        errors = xp.sqrt(xp.diagonal(matrix))[rows]
    return matrix, xp.where(np.isin(np.arange(x.size), picked), errors, xp.nan)


def _columns(program: Program, params: Params, x: Vector, free: Any, picked: Any) -> Any:
    """Those of H⁻¹, and whether each solves its system, which it does not if H is flat there."""
    objective = Objective(program, params)
    times = (objective.gauss_newton if program.is_squares else objective.hessian)(x)

    def product(v: Vector) -> Vector:
        return jnp.where(free, finite_or(times(jnp.where(free, v, 0)), 0), v)

    unit = finite_or(jax.lax.rsqrt(equilibrate(product, x)), 1)

    def column(k: Any) -> tuple[Vector, Any]:
        side = (jnp.arange(x.size) == k).astype(x.dtype)
        found = hessian_solve.solve(program.eps, False, product, side)
        error = norm(unit * (product(found) - side)) / unit[k]
        return found[picked], (error < 30 * program.eps**0.5) & (found[k] > 0)

    aux = program.guarded(program.aux, x, params) if program.is_squares else None
    return *jax.lax.map(column, picked), objective.value(x), aux
