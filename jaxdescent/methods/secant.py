"""The standard methods that learn curvature from the change of the gradient."""

from typing import Any, Literal

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class BB(Method):
    """Barzilai and Borwein's method (1988): x⁺ = x - λg, with λ from the last step.

    Args:
        variant: "long" for λ = s·s / s·y, or "short" for λ = s·y / y·y.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.BB(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    variant: Literal["long", "short"] = static(default="long")
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.BarzilaiBorwein(self.variant), steps.Nonmonotone()


@pytree
class CG(Method):
    """Polak-Ribière+ conjugate gradients, with a strong Wolfe search.

    d = -g + max(0, g·y / ‖g_prev‖²) d_prev (Nocedal and Wright, chapter 5).

    Args:
        c1: A step must lower f by at least c1 λ |g·d|.
        c2: It must also shrink the slope along d to c2 of itself.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.CG(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    c1: Any = 1e-4
    c2: Any = 0.1
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.PolakRibiere(), steps.Wolfe(self.c1, self.c2, unit=False)


@pytree
class BFGS(Method):
    """BFGS with a dense n×n matrix, and a strong Wolfe search.

    d = -Hg, with H⁺ = (I - s yᵀ/s·y) H (I - y sᵀ/s·y) + s sᵀ/s·y (Nocedal and Wright, chapter 6).

    Args:
        c1: A step must lower f by at least c1 λ |g·d|.
        c2: It must also shrink the slope along d to c2 of itself.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.BFGS(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    c1: Any = 1e-4
    c2: Any = 0.9
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Bfgs(), steps.Wolfe(self.c1, self.c2)


@pytree
class LBFGS(Method):
    """`BFGS` that keeps only its last steps, in memory linear in n (Nocedal and Wright, chapter 7).

    Args:
        memory: The number of pairs (s, y) that it keeps.
        c1: A step must lower f by at least c1 λ |g·d|.
        c2: It must also shrink the slope along d to c2 of itself.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.LBFGS(5), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    memory: int = static(default=10)
    c1: Any = 1e-4
    c2: Any = 0.9
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Lbfgs(self.memory), steps.Wolfe(self.c1, self.c2)
