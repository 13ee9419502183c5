"""Methods that take their step from a quadratic model, with no line search."""

from typing import Any

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.directions.optimal import Initial, Variant
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class SDM(Method):
    """Steepest descent by the Cauchy step: x⁺ = x - (g·g / g·Ag) g, with A the Hessian.

    Args:
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.SDM(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Steepest(), steps.Cauchy(0.0)


@pytree
class MSDM(Method):
    """x⁺ = x - (1 - γ) (g·g / g·Ag) g, with A the Hessian (Liu, Chang and Chen, 2015).

    The shorter step breaks the zigzag of `SDM`. One compiled call can sweep γ.

    Args:
        gamma: γ, with 0 ≤ γ < 1: the share by which the step is shortened.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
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
    """Liu's optimal algorithm (2014): x⁺ = x - (1 - γ) (g·u / u·Au) u, with u = g + αBg.

    α gives the best step of the quadratic model in the plane of g and Bg.

    Args:
        gamma: γ, with 0 ≤ γ < 1: the share by which the step is shortened.
        variant: Which matrices stand for A and B, as in `directions.Optimal`.
        initial: How their BFGS estimates begin, as there.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.OA(0.2), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    gamma: Any = 0.1
    variant: Variant = static(default=None)
    initial: Initial = static(default="scaled")
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Optimal(self.variant, self.initial), steps.Relaxed(self.gamma)


@pytree
class GOA(OA):
    """Liu's globally optimal algorithm (2014). Its α is algebraically that of `OA`, so it is `OA`.

    Args:
        gamma: γ, with 0 ≤ γ < 1: the share by which the step is shortened.
        variant: Which matrices stand for A and B, as in `directions.Optimal`.
        initial: How their BFGS estimates begin, as there.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.GOA(0.2), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """
