"""The standard methods that learn curvature from the change of the gradient."""

from typing import Any, Literal

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class BB(Method):
    """Barzilai and Borwein's step s·s / s·y ("long") or s·y / y·y ("short") along -g."""

    variant: Literal["long", "short"] = static(default="long")
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.BarzilaiBorwein(self.variant), steps.Nonmonotone()


@pytree
class CG(Method):
    """Polak-Ribière+ conjugate gradients, with a strong Wolfe search of constants `c1`, `c2`."""

    c1: Any = 1e-4
    c2: Any = 0.1
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.PolakRibiere(), steps.Wolfe(self.c1, self.c2, unit=False)


@pytree
class BFGS(Method):
    """BFGS with a dense n×n matrix, and a strong Wolfe search of constants `c1`, `c2`."""

    c1: Any = 1e-4
    c2: Any = 0.9
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Bfgs(), steps.Wolfe(self.c1, self.c2)


@pytree
class LBFGS(Method):
    """`BFGS` that keeps only its last `memory` steps, in memory linear in n."""

    memory: int = static(default=10)
    c1: Any = 1e-4
    c2: Any = 0.9
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Lbfgs(self.memory), steps.Wolfe(self.c1, self.c2)
