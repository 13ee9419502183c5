"""The methods for many variables that work with products of a matrix and a vector."""

import math
from collections.abc import Callable
from typing import Any

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class NewtonCG(Method):
    """Truncated Newton: conjugate gradients on Hessian-vector products, and a Wolfe search.

    `preconditioner(x, v)` should return about H⁻¹v, and be symmetric and positive definite in v.
    Without one, a diagonal is estimated, and updated by L-BFGS with the last `memory` steps.
    With `lbfgs_first`, the run is one of L-BFGS for as long as that converges fast, and again
    after `max_products` products.

    >>> import jax.numpy as jnp, jaxdescent as jd
    >>> chain = lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - 1))
    >>> bool(jd.minimize(chain, jnp.zeros(1000), jd.NewtonCG()).success)
    True
    """

    preconditioner: Callable[[Any, Any], Any] | None = static(default=None)
    memory: int = static(default=4)
    lbfgs_first: bool = static(default=False)
    max_products: Any = math.inf
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.TruncatedNewton(
            self.preconditioner, self.memory, self.lbfgs_first, self.max_products
        ), steps.Wolfe()


@pytree
class MatrixFreeLM(Method):
    """Levenberg-Marquardt by conjugate gradients on JᵀJ v, in memory linear in n.

    `damping` is as in `LM`, and the others are as in `NewtonCG`.
    """

    damping: Any = 1e-3
    preconditioner: Callable[[Any, Any], Any] | None = static(default=None)
    memory: int = static(default=4)
    lbfgs_first: bool = static(default=False)
    max_products: Any = math.inf
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        direction = directions.TruncatedGaussNewton(
            self.preconditioner, self.memory, self.lbfgs_first, self.max_products, self.damping
        )
        return direction, steps.Wolfe()
