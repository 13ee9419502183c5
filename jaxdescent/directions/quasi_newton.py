"""Directions from a dense estimate H of the inverse Hessian."""

import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, diagonal, dot, matvec, outer, positive
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Direction, Point


def bfgs_term(s: Vector, hy: Vector, sy: Scalar, yhy: Scalar) -> Vector:
    """Return u such that H + s uᵀ + u sᵀ is the BFGS update of the inverse Hessian H."""
    rho = 1 / sy
    return (0.5 * (1 + yhy * rho) * s - hy) * rho


@pytree
class Bfgs(Direction):
    """d = -H g, with H⁺ = (I - s yᵀ/s·y) τH (I - y sᵀ/s·y) + s sᵀ/s·y.

    The factor τ = s·y / y·Hy gives H its size at the first step. Later it is used only to grow H,
    since BFGS soon repairs a matrix that is too large, and only slowly one that is too small.
    """

    calls_objective = False

    def init(self, point: Point) -> Matrix:
        return diagonal(point.scale)

    def __call__(self, point: Point, h: Matrix) -> tuple[Vector, Matrix]:
        s, y, g = point.s, point.y, point.grad
        hy, hg = matvec(h, y), matvec(h, g)
        sy, yhy = dot(s, y), dot(y, hy)
        curved = positive(sy / yhy) & positive(1 / sy)
        tau = jnp.where(point.age == 1, sy / yhy, jnp.maximum(sy / yhy, 1))
        tau = jnp.where(curved, tau, 1)
        u = jnp.where(curved, bfgs_term(s, tau * hy, sy, tau * yhy), 0)
        return -(tau * hg + s * dot(u, g) + u * dot(s, g)), tau * h + (outer(s, u) + outer(u, s))


@pytree
class Dfp(Direction):
    """d = -H g, with H⁺ = H + s sᵀ/s·y - Hy (Hy)ᵀ/y·Hy, from the identity."""

    calls_objective = False

    def init(self, point: Point) -> Matrix:
        return diagonal(jnp.ones_like(point.x))

    def __call__(self, point: Point, h: Matrix) -> tuple[Vector, Matrix]:
        s, y = point.s, point.y
        hy = matvec(h, y)
        sy, yhy = dot(s, y), dot(y, hy)
        usable = positive(sy) & positive(yhy) if point.safeguard else point.age > 0
        h = jnp.where(usable, h + outer(s, s) / sy - outer(hy, hy) / yhy, h)
        return -matvec(h, point.grad), h
