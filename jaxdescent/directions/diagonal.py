"""Estimate the diagonal of a symmetric matrix H from its products, as a preconditioner."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest
from jaxdescent.base.pytree import select
from jaxdescent.verdict.candidate import irregular
from jaxdescent.verdict.subspace import Product

_SAMPLES, _SWEEPS = 4, 6
_STALE = 200  # Products of solves, after which the estimate gets another sweep.
_NOISE = 1.5  # In the logarithm of an entry.


class Scaling(NamedTuple):
    """The estimate d of the diagonal of H, from products with random signs z (Bradley and Murray).

    A sweep sets d to √d times the mean of |H z/√d|, until the rows of the scaled H have length 1.
    """

    unit: Vector  # 1/√d
    inverse: Vector  # 1/d, without its noise.
    wanted: Scalar  # The products still to take.
    taken: Scalar
    age: Scalar  # The products of the solves since.

    @classmethod
    def before(cls, guess: Vector) -> "Scaling":
        count = jnp.int32(0)
        return cls(jnp.ones_like(guess), guess, count + _SAMPLES * _SWEEPS, count, count)

    @property
    def is_between_sweeps(self) -> Scalar:
        return self.wanted % _SAMPLES == 0

    def aged(self, products: Scalar) -> "Scaling":
        is_stale = (age := self.age + products) > _STALE
        wanted = jnp.where(is_stale, _SAMPLES, self.wanted)
        return self._replace(wanted=wanted, age=jnp.where(is_stale, 0, age))


def estimated(times: Product, old: Scaling, total: Vector, most: Scalar) -> tuple[Any, ...]:
    """Take at `most` so many of the wanted products. `total` sums those of a sweep."""

    def sample(carry: tuple[Scaling, Vector, Scalar]) -> tuple[Scaling, Vector, Scalar]:
        s, total, count = carry
        signs = jnp.sign(irregular(total.size, s.taken + 1, total.dtype))
        total += finite_or(jnp.abs(times(s.unit * signs)), 0) / _SAMPLES
        s = s._replace(wanted=s.wanted - 1, taken=s.taken + 1)
        swept = jax.lax.cond(s.is_between_sweeps, _swept, lambda *same: same, s, total)
        return swept[0], swept[1], count + 1

    def goes_on(carry: tuple[Scaling, Vector, Scalar]) -> Scalar:
        return (carry[0].wanted > 0) & (carry[2] < most)

    return jax.lax.while_loop(goes_on, sample, (old, total, jnp.int32(0)))


def _swept(s: Scaling, total: Vector) -> tuple[Scaling, Vector]:
    """A diagonal that is about even is taken as even, since its noise would slow the solve."""
    known = total > 0
    logs, count = jnp.log(jnp.where(known, total / s.unit, 1)), jnp.sum(known)
    mean = jnp.sum(logs) / count
    apart = jnp.where(known, logs - mean, 0)
    is_even = dot(apart, apart) < count / 2
    kept = jnp.where(is_even, apart - jnp.clip(apart, -_NOISE, _NOISE), apart)
    new = s._replace(unit=jnp.exp(-(mean + apart) / 2), inverse=jnp.exp(-(mean + kept)))
    is_final = is_even & (largest(kept) < _NOISE)
    new = select(count > 0, new, s)._replace(wanted=jnp.where(is_final, 0, s.wanted))
    return new, jnp.zeros_like(total)
