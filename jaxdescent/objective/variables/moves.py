"""Where a step lands, and the least step that matters."""

from typing import Any

import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, finite_or, largest
from jaxdescent.objective.program import Problem
from jaxdescent.objective.variables.bounds import Box

_ANY_UNIT = 1e60  # No minimum lies further out, whatever the units.


def position(
    problem: Problem, box: Box | None, x: Vector, direction: Vector, length: Any
) -> Vector:
    """The point at `length` along `direction` from x, projected into the box."""
    if box is None:
        return problem.layout.round(jnp.where(length == 0, x, x + length * direction))
    return problem.layout.round(box.clip(x + finite_or(length * direction, 0)))


def resolution(problem: Problem, x0: Vector, x: Vector) -> Vector:
    """The least change of each variable that matters.

    A variable that heads for zero would never stop changing relative to itself, so its start, up
    to 1, sets a floor.
    """
    floor = problem.eps**0.5 * jnp.minimum(jnp.abs(x0), 1)
    return 2 * problem.eps * jnp.maximum(jnp.abs(x), floor)


def typical_size(x0: Vector, x: Vector) -> Vector:
    """max(|x|, min(|x0|, 1)). A start at zero tells no size, and counts as 1."""
    return jnp.maximum(jnp.abs(x), jnp.where(x0 == 0, 1, jnp.minimum(jnp.abs(x0), 1)))


def is_far_away(eps: float, box: Box | None, x0: Vector, x: Vector) -> Scalar:
    """Whether a variable with no bound on that side has left the scale of the start far behind."""
    root = float(jnp.finfo(x.dtype).max) ** 0.5  # Beyond it, squares overflow.
    away = jnp.abs(x) > jnp.maximum(min(root, _ANY_UNIT), eps**-2 * largest(x0))
    if box is not None:
        away &= jnp.isinf(jnp.where(x > 0, box.upper, box.lower))
    return jnp.any(away)
