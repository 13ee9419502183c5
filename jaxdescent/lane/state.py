"""The state of one run."""

import enum
from typing import Any, NamedTuple

from jaxdescent.base.linalg import Scalar, Vector


class Phase(enum.IntEnum):
    """What a lane does next. Up to `PRODUCT` it asks for a tick."""

    SEARCH = 0  # Try `length` along `direction`.
    START = 1  # Evaluate x, which is new, and start the direction afresh.
    RESTART = 2  # The same after a failed line search, where x is not new.
    RESUME = 3  # The same for a changed function, but the direction keeps its state.
    AUDIT_POINT = 4
    MULTIPLIER_POINT = 5
    PRODUCT = 6  # The direction takes a product with the Hessian at x.
    # These wait for a review, which is work that is too rare and too costly for every tick.
    MULTIPLIERS = 7
    QUICK_AUDIT = 8
    EXACT_HESSIAN = 9
    FULL_AUDIT = 10
    KINKS = 11
    DONE = 12
    IDLE = 13  # It has no start.


def descends(phase: Any) -> Any:
    return phase <= Phase.RESUME.value


def asks(phase: Any) -> Any:
    return phase <= Phase.PRODUCT.value


class Progress(NamedTuple):
    """The last marked fall of f, the least gradient since, and the step that last improved one."""

    fun: Scalar
    size: Scalar
    nit: Scalar


class Tally(NamedTuple):
    """The method's own steps, the safeguard's restarts of its direction, and the audit's moves."""

    steps: Scalar
    restarts: Scalar
    audit_moves: Scalar


class Calls(NamedTuple):
    """The values, gradients and Hessian products that a run has computed beside its ticks."""

    values: Scalar
    gradients: Scalar
    products: Scalar

    def with_products(self, count: Scalar) -> "Calls":
        return self._replace(products=self.products + count)


class Lane(NamedTuple):
    """The state of one run. Under constraints `fun` and `grad` include the penalty.

    Attributes:
        status: Why the descent has stopped, or `RUNNING`. A review may change it.
        factor: That of the `Evaluation` at x, if the direction needs residuals.
        scale: The inverse of the Hessian's diagonal, where a review has measured it.
        ceiling: f(x0), or NaN until that is known.
        audited: f at the last audit, which found a lower point.
        met_nan_slope: Whether a trial point was lower, but had no finite gradient.
        age: The steps since the direction was started afresh.
        tries: The rejected trials on this line. At a start, the changes of `units` made there.
        ticks: The points that it has asked for.
        units: For a sum of squares, those in which x, f and their derivatives are held.
        origin: With `units`, what takes the place of x0.
    """

    phase: Scalar
    status: Scalar
    x: Vector
    fun: Scalar
    grad: Vector
    factor: Any
    direction: Vector
    slope: Scalar
    length: Scalar
    direction_state: Any
    step_state: Any
    scale: Any
    ceiling: Scalar
    audited: Scalar
    met_nan_slope: Scalar
    progress: Progress
    nit: Scalar
    age: Scalar
    tries: Scalar
    ticks: Scalar
    calls: Calls
    tally: Tally
    audit: Any = None
    outer: Any = None
    units: Any = None
    origin: Any = None

    def at(self, phase: Phase) -> Scalar:
        return self.phase == phase.value
