"""Methods that take their step from a quadratic model, with no line search."""

from typing import Any

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.directions.optimal import Initial, Variant
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class SDM(Method):
    """Steepest descent by the Cauchy step: x⁺ = x - (g·g / g·Ag) g, with A the Hessian."""

    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Steepest(), steps.Cauchy(0.0)


@pytree
class MSDM(Method):
    """`SDM` with the step shortened to 1 - `gamma` of itself (Liu, Chang and Chen, 2015).

    The shorter step breaks the zigzag of steepest descent. One compiled call sweeps γ:

    >>> import jax, jax.numpy as jnp, jaxdescent as jd
    >>> f = lambda x: jnp.sum(jnp.cumsum(x) ** 2)
    >>> solve = lambda gamma: jd.minimize(f, jnp.ones(10), jd.MSDM(gamma), gtol=1e-3)
    >>> steps = jax.vmap(solve)(jnp.array([0.0, 0.1])).nit
    >>> bool(steps[1] < steps[0])
    True
    """

    gamma: Any = 0.1
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Steepest(), steps.Cauchy(self.gamma)


@pytree
class OA(Method):
    """Liu's optimal algorithm (2014): 1 - `gamma` of the model's best step in span{g, Bg}.

    `variant` and `initial` choose the matrices, as in `directions.Optimal`.
    """

    gamma: Any = 0.1
    variant: Variant = static(default=None)
    initial: Initial = static(default="scaled")
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Optimal(self.variant, self.initial), steps.Relaxed(self.gamma)


@pytree
class GOA(OA):
    """Liu's globally optimal algorithm. Its α is algebraically that of `OA`, so it is `OA`."""
