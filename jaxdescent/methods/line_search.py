"""Methods that search for the step length along the gradient or a direction close to it."""

from typing import Any, ClassVar

from jaxdescent import directions, steps
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Method, Step


@pytree
class _ExactSearch(Method):
    first: bool = static(default=False)
    safeguard: bool = static(default=True)
    _direction: ClassVar[Direction]

    def parts(self) -> tuple[Direction, Step]:
        return self._direction, steps.Exact(first=self.first)


@pytree
class SD(_ExactSearch):
    """Steepest descent, d = -g, to the lowest minimiser on the ray (`first`: the nearest)."""

    _direction = directions.Steepest()


@pytree
class ZMRI(_ExactSearch):
    """d = -g - ‖g‖ g_prev, with the exact search of `SD` (Abidin, Mamat, Rivaie and Mohd, 2014)."""

    _direction = directions.Zmri()


@pytree
class RRM(_ExactSearch):
    """d = -θ g - ‖g‖ g_prev, with the exact search of `SD` (Johari, Rivaie and Mamat, 2018).

    θ = d_prev·(g - g_prev) / ‖g_prev‖².
    """

    _direction = directions.Rrm()


@pytree
class DFP(_ExactSearch):
    """The Davidon-Fletcher-Powell quasi-Newton method, with the exact search of `SD`."""

    _direction = directions.Dfp()


@pytree
class Armijo(Method):
    """Steepest descent that halves λ, from `initial`/2, until f falls by λ‖g‖²/2."""

    initial: Any = 2.0
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Steepest(), steps.Halving(self.initial)


@pytree
class RandomStep(Method):
    """Steepest descent by the best of a few random lengths (Kiran, 2021). It needs a `key`.

    The options are those of `steps.RandomLengths`. `Result.counts["fallbacks"]` says how often
    all `rounds` failed.
    """

    low: Any = 1e-4
    high: Any = 1.0
    rounds: Any = 100
    candidates: int = static(default=3)
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        step = steps.RandomLengths(self.low, self.high, self.rounds, self.candidates)
        return directions.Steepest(), step


@pytree
class GASDM(Method):
    """Steepest descent whose length a genetic algorithm picks (Jabeen and Bhunia).

    It needs a `key`. The options are those of `steps.Genetic`; if a run stalls, lower `low`.
    """

    individuals: int = static(default=20)
    generations: int = static(default=5)
    low: Any = 1e-6
    high: Any = 1e6
    rejections: Any = 20
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        sizes = self.individuals, self.generations
        return directions.Steepest(), steps.Genetic(self.low, self.high, self.rejections, *sizes)
