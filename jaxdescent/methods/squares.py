"""The method for sums of squares."""

from typing import Any

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class LM(Method):
    """Levenberg-Marquardt, for a `LeastSquares`: the step v minimises ‖r + Jv‖² + λ‖Dv‖².

    r are the residuals, J is their Jacobian, and D scales its columns (Moré, 1978).

    Args:
        damping: The first λ, relative to the squared length of each column of J.
        geodesic: Retry a rejected step with the geodesic acceleration of Transtrum and Sethna.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> cost = jd.LeastSquares(lambda x: x**2 - 2)
        >>> round(float(jd.minimize(cost, 1.0, jd.LM(damping=0.1)).x), 3)
        1.414
    """

    damping: Any = 1e-3
    geodesic: bool = static(default=True)
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.LevenbergMarquardt(self.damping, self.geodesic), steps.Trusting()
