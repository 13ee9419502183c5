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
    """Steepest descent, d = -g, with an exact search for the lowest minimiser on the ray.

    Args:
        first: Go to the nearest minimiser on the ray, and not to the lowest.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.SD(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    _direction = directions.Steepest()


@pytree
class ZMRI(_ExactSearch):
    """d = -g - ‖g‖ g_prev, with the exact search of `SD` (Abidin, Mamat, Rivaie and Mohd, 2014).

    Args:
        first: Go to the nearest minimiser on the ray, and not to the lowest.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.ZMRI(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    _direction = directions.Zmri()


@pytree
class RRM(_ExactSearch):
    """d = -θ g - ‖g‖ g_prev, with the exact search of `SD` (Johari, Rivaie and Mamat, 2018).

    θ = d_prev·(g - g_prev) / ‖g_prev‖².

    Args:
        first: Go to the nearest minimiser on the ray, and not to the lowest.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.RRM(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    _direction = directions.Rrm()


@pytree
class DFP(_ExactSearch):
    """The Davidon-Fletcher-Powell quasi-Newton method, with the exact search of `SD`.

    d = -Hg, with H⁺ = H + s sᵀ/s·y - Hy (Hy)ᵀ/y·Hy from H = I.

    Args:
        first: Go to the nearest minimiser on the ray, and not to the lowest.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.DFP(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    _direction = directions.Dfp()


@pytree
class Armijo(Method):
    """Steepest descent that halves λ until f falls by λ‖g‖²/2 (Armijo, 1966).

    Args:
        initial: Twice the first λ that is tried.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jaxdescent as jd
        >>> r = jd.minimize(lambda x: (x - 2) ** 2, 0.0, jd.Armijo(), gtol=1e-3)
        >>> round(float(r.x), 2)
        2.0
    """

    initial: Any = 2.0
    safeguard: bool = static(default=True)

    def parts(self) -> tuple[Direction, Step]:
        return directions.Steepest(), steps.Halving(self.initial)


@pytree
class RandomStep(Method):
    """Steepest descent by the best of a few uniform random lengths (Kiran, 2021).

    It needs a `key`. `Result.counts["fallbacks"]` says how often all `rounds` failed.

    Args:
        low: The least length, and the one to fall back on.
        high: The greatest length.
        rounds: How many rounds may fail before it falls back.
        candidates: The number of lengths drawn in a round.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> f, key = lambda x: (x - 2) ** 2, jax.random.key(0)
        >>> round(float(jd.minimize(f, 0.0, jd.RandomStep(), gtol=1e-3, key=key).x), 2)
        2.0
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
    """Steepest descent whose length λ a genetic algorithm picks (Jabeen and Bhunia).

    It needs a `key`. `steps.Genetic` describes the algorithm.

    Args:
        individuals: The number of genes ln λ in a generation.
        generations: The number of generations for each step.
        low: The least λ. If a run stalls, lower it.
        high: The greatest λ.
        rejections: So many failures in a row to lower f give the direction up.
        safeguard: False runs the published rule unchanged, which may climb or fail.

    Examples:
        >>> import jax, jaxdescent as jd
        >>> f, key = lambda x: (x - 2) ** 2, jax.random.key(0)
        >>> round(float(jd.minimize(f, 0.0, jd.GASDM(), gtol=1e-3, key=key).x), 2)
        2.0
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
