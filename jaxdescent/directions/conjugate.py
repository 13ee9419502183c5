"""Nonlinear conjugate gradients."""

import jax.numpy as jnp

from jaxdescent.base.linalg import Vector, dot, finite_or
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Direction, Point


@pytree
class PolakRibiere(Direction):
    """d = -g + β d_prev with β = max(0, g·y / ‖g_prev‖²), in the metric of `Point.scale`."""

    calls_objective = False

    def init(self, point: Point) -> tuple[Vector, Vector]:
        return jnp.zeros_like(point.grad), point.scale

    def __call__(
        self, point: Point, state: tuple[Vector, Vector]
    ) -> tuple[Vector, tuple[Vector, Vector]]:
        previous, scale = state
        previous_grad = point.grad - point.y
        beta = dot(scale * point.grad, point.y) / dot(scale * previous_grad, previous_grad)
        direction = -scale * point.grad + jnp.maximum(finite_or(beta, 0), 0) * previous
        direction = point.restrict(direction)
        return direction, (direction, scale)
