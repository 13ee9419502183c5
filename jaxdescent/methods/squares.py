"""The method for sums of squares."""

from typing import Any

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class LM(Method):
    """Levenberg-Marquardt, for a `LeastSquares`, with the geodesic acceleration unless it is off.

    `damping` is the first one, relative to the squared length of each column of the Jacobian.
    """

    damping: Any = 1e-3
    geodesic: bool = static(default=True)
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.LevenbergMarquardt(self.damping, self.geodesic), steps.Trusting()
