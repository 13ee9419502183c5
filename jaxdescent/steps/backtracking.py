"""Take a trusted direction whole, or shorten it."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Line, Step, Trial


@pytree
class Backtracking(Step):
    """Take the direction's own length, and shorten it by interpolation until f falls.

    It suits a direction from the objective's own derivatives, which is right even where the change
    of f is lost in rounding. So the slopes decide sooner, and a run ends on the size of its step.
    """

    patience = 8
    predicts = True

    def begin(self, line: Line, state: tuple[()]) -> tuple[Scalar, tuple[()]]:
        return jnp.ones_like(line.slope), state

    def judge(self, trial: Trial, state: tuple[()]) -> tuple[Any, Scalar, tuple[()]]:
        if not trial.safeguard:
            return True, trial.length, state
        # Small residuals are differences of large numbers, so their squares are noisy.
        noise = jnp.where(jnp.abs(trial.change) <= 32 * trial.noise, 32, 1) * trial.noise
        length = jnp.maximum(trial.shorter(), 0.1 * trial.length)
        return dataclasses.replace(trial, noise=noise).decreases(), length, state
