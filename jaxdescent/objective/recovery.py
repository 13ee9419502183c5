"""Replace the slopes of a sum of squares that are not finite by differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, finite_or
from jaxdescent.base.pytree import select, zeros_for
from jaxdescent.objective.program import Evaluation


class _Sample(NamedTuple):
    """One variable's value, with f and any residuals there."""

    place: Scalar
    fun: Scalar
    residuals: Vector | None


class _State(NamedTuple):
    """`taken` counts the points: x itself, and then one on each side of it for each variable."""

    taken: Scalar
    goes_on: Scalar
    found: Evaluation
    left: _Sample


def recovered(
    evaluate: Callable[[Vector], Evaluation], x: Vector, limits: Matrix, is_plain: bool
) -> Evaluation:
    """Return `evaluate(x)`, with differences within the `limits` where a slope is not finite.

    A difference is central unless only one side is finite. All the points pass through one loop, so
    that the objective is compiled once. `is_plain` says that the gradient is Jᵀr.
    """
    once = jax.jit(evaluate)  # So that finding its shapes and using it share one trace.
    step = jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.where(x == 0, 1, jnp.abs(x))

    def sample(own: jax.Array, at: Evaluation) -> _Sample:
        residuals = None if at.factor is None else at.factor[-1]
        return _Sample(jnp.sum(jnp.where(own, at.x, 0)), at.fun, residuals)

    def advance(state: _State) -> _State:
        is_first, is_left = state.taken == 0, state.taken & 1 == 1
        own = jnp.arange(x.size) == (state.taken - 1) >> 1
        beside = jnp.clip(x + jnp.where(is_left, -step, step), limits[0], limits[1])
        new = once(jnp.where(own, beside, x))

        def later() -> _State:
            here, middle = sample(own, new), sample(own, state.found)
            here = select(jnp.isfinite(here.fun), here, middle)
            found = _mended(state.found, own & ~is_left, state.left, here, is_plain)
            return _State(state.taken + 1, state.taken < 2 * x.size, found, here)

        def first() -> _State:
            is_lost = jnp.isfinite(new.fun) & ~jnp.all(jnp.isfinite(new.grad))
            return _State(state.taken + 1, is_lost, new, state.left)

        return jax.lax.cond(is_first, first, later)

    blank = zeros_for(once.eval_shape(x))
    state = _State(jnp.int32(0), jnp.bool(True), blank, sample(x != x, blank))
    return jax.lax.while_loop(lambda state: state.goes_on, advance, state).found


def _mended(
    found: Evaluation, own: jax.Array, left: _Sample, right: _Sample, is_plain: bool
) -> Evaluation:
    """Fill in what is missing for the variable that `own` marks. One that cannot move gets 0."""
    width = right.place - left.place
    per_width = jnp.where(width == 0, 0, 1 / width)
    slope, rows = (right.fun - left.fun) * per_width, found.factor
    if left.residuals is not None and right.residuals is not None:
        is_missing = jnp.append(own, False)[:, None] & ~jnp.isfinite(rows)
        rows = jnp.where(is_missing, (right.residuals - left.residuals) * per_width, rows)
        slope = jnp.sum(rows[:-1] * rows[-1], axis=1) if is_plain else slope
    grad = jnp.where(own & ~jnp.isfinite(found.grad), slope, found.grad)
    if rows is None:
        sizes = found.sizes.at[:-1].set(finite_or(jnp.abs(grad) / found.sizes[-1], 0))
    else:
        sizes = jnp.sum(jnp.abs(rows), axis=1)
    return found._replace(grad=grad, factor=rows, sizes=sizes)
