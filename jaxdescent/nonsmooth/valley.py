"""Where each restart begins, and whether the restarts show a valley along the kinks.

Noise can hide the slope of a valley over a short move, and a curved one has no straight line to
scan. So some restarts begin half an extent away, and their descent leads back to its floor:

- 0 and 1 begin close to x. If they end level with it but elsewhere, that `drift` is a tangent.
- 2 and 3 go both ways along the drift, if there is one.
- 4 and 5 go both ways along H x, in units of the extent. BFGS's H is nearly singular across the
  kinks, so it projects onto them.
- The rest begin close to x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, largest, matvec, vecmat
from jaxdescent.verdict.valleys import RAN_AWAY

_LEAST_DRIFT = 1 / 32  # Of the distance at which a descent began.


class Valley(NamedTuple):
    """What the restarts from a point x have found. `start` is |x0|, or 1 where that is zero.

    Attributes:
        drift: The longest move from x to the end of a near restart, or zeros if all came back.
        loose: The variables that have grown, and may be on their way to infinity.
    """

    drift: Vector
    loose: jax.Array

    @classmethod
    def unknown(cls, x: Vector) -> "Valley":
        return cls(jnp.zeros_like(x), jnp.zeros(x.shape, bool))

    @property
    def restarts(self) -> Scalar:
        """How many are needed even if f has seemed convex."""
        return jnp.where(jnp.any(self.loose), 6, jnp.where(jnp.any(self.drift != 0), 4, 2))

    def far_move(self, k: Scalar, x: Vector, extent: Vector, factor: Matrix) -> Vector:
        """That of restart k, or zeros if it begins close to x. H = B Bᵀ for the `factor` B."""
        tangent = jnp.where(k < 4, self.drift, matvec(factor, vecmat(x / extent / extent, factor)))
        move = finite_or(tangent / (2 * largest(tangent / extent)), 0)
        is_inward = dot(move / extent, x / extent) < 0
        return jnp.where((k >= 2) & (k < 6), jnp.where(is_inward == (k & 1 == 1), move, -move), 0)

    def after_near(self, moved: Vector, radius: Vector) -> "Valley":
        """Take in a restart that began at the `radius` and ended level with x."""
        longest = jnp.maximum(largest(self.drift / radius), _LEAST_DRIFT)
        return self._replace(drift=jnp.where(largest(moved / radius) > longest, moved, self.drift))

    def after_failure(self, x: Vector, start: Vector) -> "Valley":
        """Take in a near restart that ended higher. Such descents could miss a lower point too."""
        return self._replace(loose=self.loose | (jnp.abs(x) > RAN_AWAY * start))

    def after_far(self, x: Vector, end: Vector, start: Vector) -> "Valley":
        """Take in a far restart whose `end` is level with x.

        It does not count if a variable that had grown has shrunk, as in a redundant sum or product.
        """
        x, end = jnp.abs(x), jnp.abs(end)
        grows = (x > 2 * start) & (end > 1.25 * x) & ~jnp.any((x > start) & (end < 0.9 * x))
        return self._replace(loose=self.loose | grows)
