"""Where a step lands, and the least step that matters."""

import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, finite_or
from jaxdescent.objective.program import Program
from jaxdescent.objective.variables.bounds import Box


def position(
    program: Program, box: Box | None, x: Vector, direction: Vector, length: Scalar
) -> Vector:
    """The point at `length` along `direction` from x, projected into the box."""
    if box is None:
        return program.layout.round(jnp.where(length == 0, x, x + length * direction))
    return program.layout.round(box.clip(x + finite_or(length * direction, 0)))


def resolution(program: Program, x0: Vector, x: Vector) -> Vector:
    """The least change of each variable that matters.

    A variable that heads for zero would never stop changing relative to itself, so its start, up
    to 1, sets a floor.
    """
    floor = program.eps**0.5 * jnp.minimum(jnp.abs(x0), 1)
    return 2 * program.eps * jnp.maximum(jnp.abs(x), floor)
