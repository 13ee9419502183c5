"""Armijo's rule."""

from typing import Any

import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Line, Step, Trial

_MAX_HALVINGS = 100


@pytree
class Halving(Step):
    """Armijo's rule: halve λ until f falls by `decrease` · λ |g·d|.

    Args:
        initial: Twice the first λ that is tried.
        decrease: The share of the predicted decrease that a step must give.
    """

    initial: Any = 2.0
    decrease: Any = 0.5
    calls_objective = False

    def check(self) -> None:
        require("initial", self.initial, lambda v: 0 < v < float("inf"), "positive")
        require("decrease", self.decrease, lambda v: 0 < v < 1, "between 0 and 1")

    def init(self, x: Vector) -> Scalar:
        return jnp.int32(0)

    def begin(self, line: Line, halvings: Scalar) -> tuple[Scalar, Scalar]:
        return self.initial / 2, jnp.int32(1)

    def judge(self, trial: Trial, halvings: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        length = jnp.where(halvings < _MAX_HALVINGS, trial.length / 2, 0)
        return trial.decreases(self.decrease), length, halvings + 1
