"""The inverse Hessian at a result, as SciPy's `hess_inv` has it."""

from typing import Any

import jax
import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.linalg import Matrix, Scalar, Vector
from jaxdescent.base.modes import relaxed
from jaxdescent.objective import differentiation
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box


class Dense(np.ndarray):
    """An array that also serves programs written for the operator of SciPy's L-BFGS-B."""

    def todense(self) -> np.ndarray:
        return np.asarray(self)


@relaxed()
def at(program: Program, params: Params, box: Box | None, result: Any) -> Dense:
    """It is that of the function which was minimised, and is NaN if the Hessian is singular."""
    layout = program.layout
    what = f"hess_inv of {layout.size:,} variables"
    memory.require(32 * layout.size**2, what, "Multiply by the Hessian with jax.jvp instead.")
    with jax.enable_x64(layout.dtype == np.float64):
        x = layout.flatten(jax.tree.map(np.asarray, layout.tree(layout.leaves(result.x))))
        fun, hessian = map(np.asarray, program.jit(_hessian)(params, box, x))
        if not np.isfinite(hessian).all() and program.can_lose_slopes:
            hessian = np.asarray(program.nan_safe(None).jit(_hessian)(params, box, x)[1])
    gap, rise = abs(program.sign * fun - np.asarray(result.fun)), np.abs(np.diag(hessian)) @ x**2
    if gap > program.eps**0.5 * (abs(fun) + rise):
        raise ValueError("The objective's data have changed since the solve. Solve it again.")
    try:
        return np.linalg.inv(hessian / 2 + hessian.T / 2).view(Dense)
    except np.linalg.LinAlgError:
        return (hessian * np.nan).view(Dense)


def _hessian(program: Program, params: Params, box: Box | None, x: Vector) -> tuple[Scalar, Matrix]:
    objective = Objective(program, params, box)
    rows = differentiation.of_unit_vectors(lambda v, _: objective.hvp(x, v), x.size, x.dtype, 1)
    return objective.value(x), rows
