"""Any direction with any step rule."""

from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class Descent(Method):
    """A method made of a direction from `jd.directions` and a step rule from `jd.steps`.

    With `safeguard`, a direction that does not descend is reset, and a step that fails is
    shortened. Without it the two parts run exactly as they are written.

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
