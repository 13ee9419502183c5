"""Liu's optimal algorithms (2014): the model's stationary point in the plane of g and Bg."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import (
    Matrix,
    Vector,
    diagonal,
    dot,
    finite_or,
    matvec,
    norm,
    outer,
    positive,
)
from jaxdescent.base.pytree import pytree, select, static
from jaxdescent.directions.quasi_newton import bfgs_term
from jaxdescent.lane.method import Direction, Point

Variant = Literal["bfgs", "bfgs1", "bfgs2"] | None
Initial = Literal["scaled", "identity", "hessian"]


class Matrices(NamedTuple):
    """The BFGS estimates that a variant keeps: M of the Hessian and N of its inverse."""

    m: Matrix | None
    n: Matrix | None


@pytree
class Optimal(Direction):
    """d = -(g·u / u·Au) u with u = g + αBg, at the α that gains most in the model.

    | `variant` | A | B |
    |---|---|---|
    | None | Hessian | Hessian |
    | "bfgs" | M | M |
    | "bfgs1" | Hessian | N |
    | "bfgs2" | M | N |

    Args:
        variant: A row of the table. M and N are the BFGS estimates of the Hessian and its inverse.
        initial: Starts M at the identity times the curvature along g ("scaled"), at the
            "identity" or at the dense "hessian", and N at its inverse. "bfgs1" always starts N at
            the identity.
    """

    variant: Variant = static(default=None)
    initial: Initial = static(default="scaled")
    diagnostics = ("alpha",)

    def check(self) -> None:
        if self.variant not in (None, "bfgs", "bfgs1", "bfgs2"):
            raise ValueError(
                f"variant must be None, 'bfgs', 'bfgs1' or 'bfgs2', not {self.variant!r}."
            )
        if self.initial not in ("scaled", "identity", "hessian"):
            raise ValueError(
                f"initial must be 'scaled', 'identity' or 'hessian', not {self.initial!r}."
            )

    def init(self, point: Point) -> Matrices:
        if self.variant is None:
            return Matrices(None, None)
        ones = jnp.ones_like(point.x)
        if self.variant == "bfgs1":
            return Matrices(None, diagonal(ones))
        if self.initial == "hessian":
            m = jax.vmap(lambda v: point.hvp(v, times=v.size))(diagonal(ones))
            m += diagonal(ones - point.restrict(ones))
            return Matrices(m, jnp.linalg.inv(m) if self.variant == "bfgs2" else None)
        if self.initial == "scaled":
            e = point.grad / norm(point.grad)
            size = jnp.abs(dot(e, point.hvp(e)))
            ones = jnp.where(positive(size), size, 1 / point.scale)
        return Matrices(diagonal(ones), diagonal(1 / ones) if self.variant == "bfgs2" else None)

    def __call__(self, point: Point, state: Matrices) -> tuple[Vector, Matrices]:
        m, n = state = _update(point, state)

        def times(matrix: Matrix, v: Vector) -> Vector:
            return point.restrict(matvec(matrix, v))

        a = point.hvp if m is None else functools.partial(times, m)
        b = None if n is None else functools.partial(times, n)
        return -_plane_step(point, a, b), state


def _update(point: Point, old: Matrices) -> Matrices:
    s, y, (m, n) = point.s, point.y, old
    sy = dot(s, y)
    if m is not None:
        ms = matvec(m, s)
        m = m + outer(y, y) / sy - outer(ms, ms) / dot(s, ms)
    if n is not None:
        ny = matvec(n, y)
        u = bfgs_term(s, ny, sy, dot(y, ny))
        n = n + (outer(s, u) + outer(u, s))
    usable = sy > 1e-8 * norm(s) * norm(y) if point.safeguard else point.age > 0
    return select(usable, Matrices(m, n), old)


def _plane_step(
    point: Point, a: Callable[[Vector], Vector], b: Callable[[Vector], Vector] | None
) -> Vector:
    """Solve the 2×2 model in an orthonormal basis (e, w) of the plane. `b` is None if B = A.

    The closed forms for α are 0/0 when Bg is parallel to g, and infinite when B = A⁻¹.
    """
    size = norm(point.grad)
    e = point.grad / size
    ae = a(e)
    v = ae if b is None else b(e)
    w = v - dot(e, v) * e
    w -= dot(e, w) * e
    width = norm(w)
    planar = width > 100 * point.objective.eps * norm(v)
    w = jnp.where(planar, w / width, 0)
    aw = a(w)
    h11, h12, h22 = dot(e, ae), dot(e, aw), dot(w, aw)
    reduced = h11 - h12 * (h12 / h22)  # The determinant over h22.
    along = point.grad / h11
    if point.safeguard:  # Where the model is not convex, its stationary point is no minimum.
        planar &= (h22 > 0) & (reduced > 0)
        along = jnp.where(
            positive(jnp.abs(h11)), point.grad / jnp.abs(h11), point.scale * point.grad
        )
    point.note("alpha", jnp.where(planar, -h12 / (h22 * width + h12 * dot(e, v)), 0))
    return jnp.where(planar, size / reduced * (e - finite_or(h12 / h22, 0) * w), along)
