"""Steps that trust a quadratic model, and need not lower f every time."""

from typing import Any

import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, largest, positive
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Line, Step, Trial

_WINDOW = 10


@pytree
class Nonmonotone(Step):
    """Take the direction's own length.

    The safeguard shortens a step that does not end below the highest of the last ten values of f
    (Grippo, Lampariello and Lucidi's rule). These methods are fast because some steps raise f,
    which a monotone test would reject.
    """

    calls_objective = False

    def length(self, line: Line) -> Scalar:
        return jnp.ones_like(line.slope)

    def init(self, x: Vector) -> Vector:
        return jnp.full(_WINDOW, -jnp.inf, x.dtype)

    def begin(self, line: Line, recent: Vector) -> tuple[Scalar, Vector]:
        return self.length(line), jnp.append(recent[1:], line.point.fun)

    def judge(self, trial: Trial, recent: Vector) -> tuple[Any, Scalar, Vector]:
        if not trial.safeguard:
            return True, trial.length, recent
        below = trial.fun - jnp.max(recent) <= 1e-4 * jnp.minimum(trial.change, 0)
        return below | trial.decreases(), trial.shorter(), recent


@pytree
class Relaxed(Nonmonotone):
    """Take 1 - `gamma` of a direction that is the full step to its model's minimum.

    Args:
        gamma: γ, with 0 ≤ γ < 1: the share by which the step is shortened.
    """

    gamma: Any = 0.0
    diagnostics = ("a0", "s")
    calls_objective = False

    def check(self) -> None:
        require("gamma", self.gamma, lambda v: 0 <= v < 1, "at least 0 and below 1")

    def full_length(self, line: Line) -> Scalar:
        return jnp.ones_like(line.slope)

    def length(self, line: Line) -> Scalar:
        full = self.full_length(line)
        a0 = line.point.fun / (-line.slope * full)
        line.point.note("a0", a0)
        line.point.note("s", 1 - (1 - self.gamma**2) / (2 * a0))
        return (1 - self.gamma) * full


@pytree
class Cauchy(Relaxed):
    """Take 1 - `gamma` of the length -g·d / d·Ad, from one Hessian-vector product.

    The safeguard uses |d·Ad|, so that the step never heads for a maximum, and a step as large as x
    where there is no curvature.

    Args:
        gamma: γ, with 0 ≤ γ < 1: the share by which the step is shortened.
    """

    def full_length(self, line: Line) -> Scalar:
        full = -line.slope / line.curvature()
        if not line.point.safeguard:
            return full
        blind = jnp.maximum(largest(line.point.x), 1) / largest(line.direction)
        return jnp.where(positive(jnp.abs(full)), jnp.abs(full), blind)
