"""The gradient scaled by a secant estimate of the inverse curvature."""

from typing import Literal

import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, positive
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Point


@pytree
class BarzilaiBorwein(Direction):
    """d = -α g, with α = s·s / s·y ("long") or s·y / y·y ("short").

    Where the curvature s·y is not positive, the safeguard doubles the previous α instead.

    Args:
        variant: "long" or "short".
    """

    variant: Literal["long", "short"] = static(default="long")
    calls_objective = False

    def check(self) -> None:
        if self.variant not in ("long", "short"):
            raise ValueError(f"variant must be 'long' or 'short', not {self.variant!r}.")

    def init(self, point: Point) -> Vector:
        return point.scale

    def unit(self, scale: Vector) -> Scalar:
        return scale[jnp.argmax(jnp.abs(scale))]

    def __call__(self, point: Point, scale: Vector) -> tuple[Vector, Vector]:
        s, y = point.s, point.y
        if self.variant == "long":
            factor = dot(s / scale, s) / dot(s, y)
        else:
            factor = dot(s, y) / dot(scale * y, y)
        if point.safeguard:
            factor = jnp.where(positive(factor), factor, 2)
        scale = jnp.where(point.age == 0, 1, factor) * scale
        return -scale * point.grad, scale
