"""Take a direction whole, or ask for another."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Line, Step, Trial


@pytree
class Trusting(Step):
    """Take the direction's own length. If f does not fall, the direction proposes a shorter step.

    It suits `LevenbergMarquardt`, which is right even where the change of f is lost in rounding. So
    the slopes decide sooner, and a run ends on the size of its step.
    """

    patience = 8
    trusts = True
    calls_objective = False

    def begin(self, line: Line, state: tuple[()]) -> tuple[Scalar, tuple[()]]:
        return jnp.ones_like(line.slope), state

    def judge(self, trial: Trial, state: tuple[()]) -> tuple[Any, Scalar, tuple[()]]:
        if not trial.safeguard:
            return True, trial.length, state
        # Small residuals are differences of large numbers, so their squares are noisy.
        noise = jnp.where(jnp.abs(trial.change) <= 32 * trial.noise, 32, 1) * trial.noise
        return dataclasses.replace(trial, noise=noise).decreases(), trial.length, state
