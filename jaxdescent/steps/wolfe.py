"""A line search for the strong Wolfe conditions, one trial a tick."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, dot, positive
from jaxdescent.base.pytree import pytree, select, static
from jaxdescent.lane.method import Line, Step, Trial

_MAX_TRIALS = 40
_MAX_GROWTH = 10.0
_PATIENT = 20  # After so many trials it grows faster, to see in one line that f is unbounded.


class Bracket(NamedTuple):
    """An acceptable length lies between `low`, where f still falls, and `high`."""

    low: Scalar
    fun: Scalar  # At `low`.
    slope: Scalar  # At `low`.
    high: Scalar
    trials: Scalar


@pytree
class Wolfe(Step):
    """Find a length λ that meets the strong Wolfe conditions (Nocedal and Wright, chapter 3).

    A step that reaches a bound needs only the decrease.

    Args:
        c1: A step must lower f by at least c1 λ |g·d|.
        c2: It must also shrink the slope along d to c2 of itself.
        unit: Try λ = 1 first, as suits a quasi-Newton method. Otherwise the first trial predicts
            the same change of f as the last step did.
    """

    c1: Any = 1e-4
    c2: Any = 0.9
    unit: bool = static(default=True)
    patience = 50
    calls_objective = False

    def check(self) -> None:
        require("c1", self.c1, lambda v: 0 < v < 0.5, "between 0 and 0.5")
        require("c2", self.c2, lambda v: 0 < v < 1, "between 0 and 1")

    def init(self, x: Vector) -> Bracket:
        zero = jnp.zeros((), x.dtype)
        return Bracket(zero, zero, zero, zero, jnp.int32(0))

    def begin(self, line: Line, state: Bracket) -> tuple[Scalar, Bracket]:
        point, length = line.point, jnp.ones_like(line.slope)
        if not self.unit:
            like_last = dot(point.grad - point.y, point.s) / line.slope
            length = jnp.where(positive(like_last), like_last, length)
        zero = jnp.zeros_like(length)
        return length, Bracket(zero, point.fun, line.slope, zero + jnp.inf, jnp.int32(0))

    def judge(self, trial: Trial, old: Bracket) -> tuple[Scalar, Scalar, Bracket]:
        t = trial.length
        lowers = trial.decreases(self.c1)
        enough = (jnp.abs(trial.slope) <= -self.c2 * trial.slope0) | (old.trials >= _MAX_TRIALS)
        short = lowers & (trial.slope < 0) & (trial.fun <= old.fun + trial.noise)
        new = select(short, old._replace(low=t, fun=trial.fun, slope=trial.slope), old)
        new = new._replace(high=jnp.where(short, old.high, t), trials=old.trials + 1)

        guess = old.low + (t - old.low) * _cubic_minimiser(old, trial)
        guess = jnp.where(
            guess > new.low, guess, jnp.where(short, jnp.inf, 0.1 * t + 0.9 * old.low)
        )
        width = new.high - new.low
        margin = jnp.where(new.low > 0, 0.1, 0.01)
        inside = jnp.clip(guess, new.low + margin * width, new.high - 0.25 * width)
        growth = jnp.where(old.trials < _PATIENT, _MAX_GROWTH, _MAX_GROWTH**3)
        length = jnp.where(new.high < jnp.inf, inside, jnp.clip(guess, 1.5 * t, growth * t))
        if trial.reach is not None:  # The line has a corner there, often the lowest point.
            enough |= t >= trial.reach
            length = jnp.where(t > trial.reach, jnp.maximum(length, trial.reach), length)
        # Out of trials, or of room: settle for the best length so far, if there is one.
        settle = (new.trials >= _MAX_TRIALS) | (width < 1e-3 * new.high)
        length = jnp.where(settle, jnp.where(old.trials < _MAX_TRIALS, new.low, 0), length)
        new = new._replace(trials=jnp.where(settle, _MAX_TRIALS, new.trials))
        return lowers & enough, length, new


def _cubic_minimiser(low: Bracket, trial: Trial) -> Scalar:
    """Where the cubic through both ends is least, as a share of their distance; NaN if nowhere.

    Where rounding hides the change of f, this is the secant step on the slopes.
    """
    rise = trial.fun - low.fun
    end = trial.slope / -low.slope  # In these units the slope at `low` is -1.
    mean = rise / (-low.slope * (trial.length - low.low))
    mean = jnp.where(jnp.abs(rise) <= trial.noise, (end - 1) / 2, mean)
    square, cube = 3 * mean + 2 - end, end - 1 - 2 * mean
    return 1 / (square + jnp.sqrt(square * square + 3 * cube))
