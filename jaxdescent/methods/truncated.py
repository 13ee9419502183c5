"""The methods for many variables that work with products of a matrix and a vector."""

import math
from collections.abc import Callable
from typing import Any

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class NewtonCG(Method):
    """Truncated Newton: conjugate gradients on H d = -g, and a Wolfe search.

    It needs only Hessian-vector products (Nocedal and Wright, algorithm 7.1).

    Args:
        preconditioner: `preconditioner(x, v)` returns about H⁻¹v, and is symmetric and positive
            definite in v. By default a diagonal is estimated, and updated by L-BFGS.
        memory: The number of steps in that update.
        lbfgs_first: Take L-BFGS steps for as long as they converge fast.
        max_products: After so many products, go back to L-BFGS steps.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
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
    """Levenberg-Marquardt in memory linear in n: conjugate gradients on (JᵀJ + λD) d = -g.

    Args:
        damping: The first λ, relative to the squared length of each column of J.
        preconditioner: `preconditioner(x, v)` returns about H⁻¹v, and is symmetric and positive
            definite in v. By default a diagonal is estimated, and updated by L-BFGS.
        memory: The number of steps in that update.
        lbfgs_first: Take L-BFGS steps for as long as they converge fast.
        max_products: After so many products, go back to L-BFGS steps.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> cost = jd.LeastSquares(lambda x: jnp.sinh(x) - 1)
        >>> round(float(jd.minimize(cost, jnp.zeros(1000), jd.MatrixFreeLM(), gtol=1e-3).x[0]), 2)
        0.88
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
