"""Any direction with any step rule."""

from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class Descent(Method):
    """A method made of any direction and any step rule: x⁺ = x + λd.

    The safeguard resets a direction that does not descend, and shortens a step that fails.

    Args:
        direction: One of `jd.directions`, or your own, which gives d.
        step: One of `jd.steps`, or your own, which gives λ.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> method = jd.Descent(jd.directions.Zmri(), jd.steps.Wolfe(unit=False))
        >>> bool(jd.minimize(lambda x: (x - 1) ** 2, 0.0, method).success)
        True
    """

    direction: Direction
    step: Step
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return self.direction, self.step
