"""Limited-memory BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, matvec, positive, vecmat, with_row
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Point

# One scale for all variables is the better start. A run this long is probably badly scaled.
_SLOW = 1000


class Memory(NamedTuple):
    """The last pairs (s, y), in a ring. A row is unused if its `sy` is zero."""

    s: Matrix
    y: Matrix
    sy: Vector
    inverse: Matrix  # R⁻¹, where R holds sᵢ·yⱼ for every pair i no newer than j.
    stored: Scalar
    scale: Vector  # The diagonal matrix that the pairs update.


@pytree
class Lbfgs(Direction):
    """d = -H g, where H is the BFGS update of a diagonal matrix by the last `memory` steps.

    The two loops of the usual recursion are each a triangular solve with R. R⁻¹ gains a column
    with each pair and loses a row with the oldest, so keeping it turns the recursion's 4·memory
    sequential vector operations into a few matrix products.

    Args:
        memory: The number of pairs (s, y) that it keeps.
    """

    memory: int = static(default=10)
    calls_objective = False

    def check(self) -> None:
        require("memory", self.memory, lambda m: isinstance(m, int) and m > 0, "a positive int")

    def init(self, point: Point) -> Memory:
        m, dtype = self.memory, point.x.dtype
        pairs = jnp.zeros((m, point.x.size), dtype)
        empty = jnp.zeros((m, m), dtype)
        return Memory(pairs, pairs, empty[0], empty, jnp.int32(0), point.scale)

    def _afresh(self, point: Point, old: Memory) -> Memory:
        """Clearing the pairs would make XLA copy them at every step."""
        return self.init(point)._replace(s=old.s, y=old.y)

    def __call__(self, point: Point, state: Memory) -> tuple[Vector, Memory]:
        state = self.remember(state, point.s, point.y)
        return -self.times(point, state, point.grad), state

    def times(self, point: Point, state: Memory, v: Vector) -> Vector:
        """H v."""
        alpha = matvec(state.inverse, _used(state.sy, matvec(state.s, v)))
        r = state.scale * point.restrict(v - vecmat(alpha, state.y))
        beta = vecmat(state.sy * alpha - _used(state.sy, matvec(state.y, r)), state.inverse)
        return r + vecmat(beta, state.s)

    def remember(self, old: Memory, s: Vector, y: Vector) -> Memory:
        sy = dot(s, y)
        factor = sy / dot(old.scale * y, y)
        curved = positive(factor) & positive(1 / sy)
        place = old.stored % self.memory
        slot = (jnp.arange(self.memory) == place) & curved
        kept = jnp.where(slot | slot[:, None], 0, old.inverse)
        steps = with_row(old.s, place, s, curved)  # Reading the old ones later would copy them.
        column = (slot - matvec(kept, _used(old.sy, matvec(steps, y)))) / sy
        scale = factor * old.scale
        scale = jax.lax.cond(old.stored < _SLOW, lambda: scale, lambda: _rescaled(scale, s, y, sy))
        return Memory(
            s=steps,
            y=with_row(old.y, place, y, curved),
            sy=jnp.where(slot, sy, old.sy),
            inverse=jnp.where(slot, column[:, None], kept),
            stored=old.stored + curved,
            scale=jnp.where(curved, scale, old.scale),
        )


def _used(sy: Vector, products: Vector) -> Vector:
    """The product with an unused row may overflow."""
    return jnp.where(sy > 0, products, 0)


def _rescaled(scale: Vector, s: Vector, y: Vector, sy: Scalar) -> Vector:
    """Keep the diagonal of a BFGS update of 1/`scale` (Gilbert and Lemaréchal's scaling).

    That gives each variable a scale, which a few pairs cannot hold for many variables.
    """
    share = s * (s / scale)
    ratio = 1 + y * scale * (y / sy) - share / jnp.sum(share)
    return scale / jnp.maximum(ratio, 0.01)
