"""The steepest descent direction, and its scalings by the previous gradient."""

import jax.numpy as jnp

from jaxdescent.base.linalg import Vector, dot, norm
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Direction, Point


@pytree
class Steepest(Direction):
    """d = -g."""

    calls_objective = False

    def __call__(self, point: Point, state: tuple[()]) -> tuple[Vector, tuple[()]]:
        return -point.grad, state


@pytree
class Zmri(Direction):
    """d = -g - ‖g‖ g_prev (Abidin, Mamat, Rivaie and Mohd, 2014)."""

    calls_objective = False

    def init(self, point: Point) -> Vector:
        return jnp.zeros_like(point.grad)

    def __call__(self, point: Point, previous_grad: Vector) -> tuple[Vector, Vector]:
        return -point.grad - norm(point.grad) * previous_grad, point.grad


@pytree
class Rrm(Direction):
    """d = -θ g - ‖g‖ g_prev with θ = d_prev·(g - g_prev) / ‖g_prev‖² (Johari et al., 2018)."""

    calls_objective = False

    def init(self, point: Point) -> tuple[Vector, Vector]:
        return jnp.zeros_like(point.grad), jnp.zeros_like(point.grad)

    def __call__(
        self, point: Point, state: tuple[Vector, Vector]
    ) -> tuple[Vector, tuple[Vector, Vector]]:
        g, (previous_grad, previous) = point.grad, state
        theta = dot(previous, g - previous_grad) / dot(previous_grad, previous_grad)
        direction = -jnp.where(point.age == 0, 1, theta) * g - norm(g) * previous_grad
        return direction, (g, direction)
