"""Jabeen and Bhunia's genetic algorithm for the step length."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Matrix, Scalar, Vector
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Line, Step, Trial

_CROSSOVER = (0.9, 0.8)  # Rates at the start and at the last generation.
_MUTATION = (0.2, 0.15)
_RANK_RATIO = 0.8  # Each rank is selected this much less often than the one before.
_DRAWS = 6  # Uniform numbers that an individual uses in a generation.


@pytree
class Genetic(Step):
    """Evolve `individuals` genes ln λ in [ln `low`, ln `high`], and take the best ever seen.

    Each of the `generations` selects by exponential ranking, crosses triples arithmetically,
    mutates by ever smaller amounts, and keeps the best gene. The step is taken only if it lowers
    f; `rejections` failures in a row give the line up.

    The arguments are those of `GASDM`.
    """

    low: Any = 1e-6
    high: Any = 1e6
    rejections: Any = 20
    individuals: int = static(default=20)
    generations: int = static(default=5)
    random = True
    redraws = True

    def check(self) -> None:
        require("low", self.low, lambda v: v > 0, "positive")
        require("high - low", self.high - self.low, lambda v: v >= 0, "zero or more")
        require("rejections", self.rejections, lambda v: v >= 1, "at least 1")
        require("individuals", self.individuals, lambda v: v >= 1, "at least 1")
        require("generations", self.generations, lambda v: v >= 0, "zero or more")

    def init(self, x: Vector) -> Scalar:
        return jnp.int32(0)

    def begin(self, line: Line, rejected: Scalar) -> tuple[Scalar, Scalar]:
        dtype, rounds = line.slope.dtype, self.generations + 1
        low, high = jnp.log(jnp.array([self.low, self.high], dtype))
        draws = _uniform(line.point.key, (rounds, _DRAWS, self.individuals), dtype)

        def generation(carry: tuple[Vector, ...], given: tuple[Scalar, Matrix]) -> tuple[Any, None]:
            genes, values, best, lowest = carry
            t, u = given
            age = t / max(self.generations, 1)
            bred = cross(genes, choose(values, u[0]), values, _rate(_CROSSOVER, age), u[1:3])
            bred = mutate(bred, low, high, age, u[3:])
            genes = jnp.where(t == 0, low + u[0] * (high - low), bred)
            values = line.values(jnp.exp(genes), times=rounds)
            improved = (jnp.min(values) < lowest) | (t == 0)
            best = jnp.where(improved, genes[jnp.argmin(values)], best)
            lowest = jnp.minimum(lowest, jnp.min(values))
            elite = ~improved & (jnp.arange(genes.size) == jnp.argmax(values))
            genes, values = jnp.where(elite, best, genes), jnp.where(elite, lowest, values)
            return (genes, values, best, lowest), None

        empty = jnp.zeros(self.individuals, dtype)
        first = (empty, empty, low, jnp.array(jnp.inf, dtype))
        (*_, best, _), _ = jax.lax.scan(generation, first, (jnp.arange(rounds, dtype=dtype), draws))
        goes_on = rejected < self.rejections
        return jnp.where(goes_on, jnp.exp(best), 0), jnp.where(goes_on, rejected, 0)

    def judge(self, trial: Trial, rejected: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        accept = trial.fun < trial.fun0
        return accept, trial.length, jnp.where(accept, 0, rejected + 1)


def _uniform(key: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    return jax.random.uniform(key, shape, jnp.float32).astype(dtype)


def _rate(ends: tuple[float, float], age: Scalar) -> Scalar:
    return ends[0] * (ends[1] / ends[0]) ** age


def choose(values: Vector, u: Vector) -> jax.Array:
    """Draw individuals with replacement: rank r with probability c^r (1 - c) / (1 - c^N)."""
    n, index = values.size, jnp.arange(values.size)
    ahead = (values < values[:, None]) | ((values == values[:, None]) & (index < index[:, None]))
    below = (1 - _RANK_RATIO ** index[1:].astype(u.dtype)) / (1 - _RANK_RATIO**n)
    drawn = jnp.sum(u[:, None] >= below, axis=1)
    return jnp.sum(jnp.where(jnp.sum(ahead, axis=1) == drawn[:, None], index, 0), axis=1)


def cross(genes: Vector, chosen: jax.Array, values: Vector, rate: Scalar, u: Matrix) -> Vector:
    """Replace consecutive triples of the chosen by their fittest and two mixtures leaning to it."""
    n, triples = genes.size, genes.size // 3
    pool = genes[chosen]
    v = list(pool[: 3 * triples].reshape(triples, 3).T)
    f = list(values[chosen][: 3 * triples].reshape(triples, 3).T)
    for i, j in ((0, 1), (1, 2), (0, 1)):
        swap = f[j] < f[i]
        v[i], v[j] = jnp.where(swap, v[j], v[i]), jnp.where(swap, v[i], v[j])
        f[i], f[j] = jnp.where(swap, f[j], f[i]), jnp.where(swap, f[i], f[j])
    beta = 0.5 + 0.5 * u[0, :triples]
    # Two cuts of the unit interval give a uniform point of the simplex.
    cuts = u[1, :triples], u[1, triples : 2 * triples]
    parts = jnp.stack([jnp.minimum(*cuts), jnp.abs(cuts[0] - cuts[1]), 1 - jnp.maximum(*cuts)])
    most, least = jnp.max(parts, axis=0), jnp.min(parts, axis=0)
    third = most * v[0] + (1 - most - least) * v[1] + least * v[2]
    children = jnp.stack([v[0], beta * v[0] + (1 - beta) * v[1], third], axis=1)
    crossed = jnp.arange(n) // 3 < jnp.ceil(jnp.round(rate * n) / 3)
    return jnp.where(crossed, jnp.append(children, pool[3 * triples :]), pool)


def mutate(genes: Vector, low: Scalar, high: Scalar, age: Scalar, u: Matrix) -> Vector:
    """Move some genes part of the way to either end of the range, less as `age` nears 1."""
    share = jnp.where(u[0] < _rate(_MUTATION, age), u[1] * (1 - age) ** 2, 0)
    return genes + share * (jnp.where(u[2] < 0.5, low, high) - genes)
