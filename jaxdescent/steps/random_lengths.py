"""Kiran's random step lengths (2021)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Line, Step, Trial


class Rounds(NamedTuple):
    failed: Scalar  # On this line.
    fallbacks: Scalar  # In the whole run.
    shorter: Scalar  # The safeguard's next length, once the fallback has failed too.


@pytree
class RandomLengths(Step):
    """Take the best of `candidates` uniform lengths in [`low`, `high`], if it does not raise f.

    After `rounds` failed rounds it falls back on the length `low`. The published rule takes that
    step whatever it does to f; the safeguard shortens it until f falls.

    The arguments are those of `RandomStep`.
    """

    low: Any = 1e-4
    high: Any = 1.0
    rounds: Any = 100
    candidates: int = static(default=3)
    random = True
    redraws = True
    patience = 50

    def check(self) -> None:
        require("low", self.low, lambda v: v > 0, "positive")
        require("high - low", self.high - self.low, lambda v: v >= 0, "zero or more")
        require("rounds", self.rounds, lambda v: v >= 1 and v % 1 == 0, "a whole number from 1")
        require("candidates", self.candidates, lambda v: isinstance(v, int) and v > 0, "an int > 0")

    def init(self, x: Vector) -> Rounds:
        return Rounds(jnp.int32(0), jnp.int32(0), jnp.zeros((), x.dtype))

    def begin(self, line: Line, state: Rounds) -> tuple[Scalar, Rounds]:
        shares = jax.random.uniform(line.point.key, (self.candidates,), line.slope.dtype)
        lengths = (self.low + shares * (self.high - self.low)).astype(shares.dtype)
        best = lengths[jnp.argmin(line.values(lengths))]
        fallback = jnp.where(state.failed == self.rounds, self.low, state.shorter)
        length = jnp.where(state.failed < self.rounds, best, fallback)
        # Once a line search has failed, the next begins with all its rounds.
        return length, state._replace(failed=jnp.where(length > 0, state.failed, 0))

    def judge(self, trial: Trial, state: Rounds) -> tuple[Scalar, Scalar, Rounds]:
        falls_back = state.failed == self.rounds
        moves = trial.change != 0
        if trial.safeguard:  # Steps that leave f equal could otherwise cycle for ever.
            accept = trial.decreases() & moves
        else:
            accept = (trial.fun <= trial.fun0) | falls_back
        failed = jnp.where(accept, 0, state.failed + 1)
        shorter = jnp.where(moves, trial.shorter(), 0)
        return accept, trial.length, Rounds(failed, state.fallbacks + falls_back, shorter)

    def counts(self, state: Rounds) -> dict[str, Scalar]:
        return {"fallbacks": state.fallbacks}
