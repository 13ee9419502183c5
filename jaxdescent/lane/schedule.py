"""The multipliers and weights of the augmented Lagrangian's next descent.

The *scale* of f or of a constraint is its change over a long move of x. Measuring in those scales
makes their units drop out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, dot, largest, zeros

_WEIGHT = 30  # In scales: a gap of one adds half so many to f.
_RETRY_WEIGHT = 1e4  # Enough to keep the descent out of regions where the constraints are flat.
_GROWTH = 10  # Of a weight, where a descent has not narrowed the gap by the same factor.
_TOLERANCE = 1e-4  # A descent ends once its steps gain this share of the next penalty's change.


class Feasibility(NamedTuple):
    """`excess` is how far each constraint is past its limit."""

    multipliers: Vector
    excess: Vector
    feasible: Scalar


class Assessment(NamedTuple):
    """The constraints at the end of a descent."""

    fun: Scalar  # f, without the penalty.
    gaps: Vector
    objective_scale: Scalar
    constraint_scale: Vector
    feasibility: Feasibility
    closed: Scalar  # Whether no gap is left, so that only active constraints have multipliers.


class Penalty(NamedTuple):
    """What one descent of the augmented Lagrangian is given.

    Attributes:
        shift: With `weight`, as in `Lagrangian`.
        tolerance: The descent may end once its steps gain less than this.
        is_similar: Whether the function has changed so little that the direction keeps its state.
        audits_stall: Whether a stall goes to the audit, though the point is not feasible.
        retries: How often the run has begun again.
        first_objective_scale: With `first_constraint_scale`, the scales at the start. That of f
            grows if a greater one is met.
        gap: The greatest gap before the descent, in scales.
        stuck: The descents in a row that have not narrowed it.
    """

    shift: Vector
    weight: Vector
    tolerance: Scalar
    is_similar: Scalar
    audits_stall: Scalar
    retries: Scalar
    objective_scale: Scalar
    constraint_scale: Vector
    first_objective_scale: Scalar
    first_constraint_scale: Vector
    gap: Scalar
    stuck: Scalar

    @classmethod
    def before(cls, count: int, dtype: Any) -> "Penalty":
        each, zero, no = zeros(count, dtype), zeros((), dtype), zeros((), bool)
        scales, never = (zero, each, zero, each), zeros((), np.int32)
        return cls(each, each, zero, no, no, never, *scales, zero + np.inf, never)


def first(last: Penalty, now: Assessment) -> Penalty:
    """A scale that the gradient does not give comes from the value."""
    own = jnp.maximum(now.objective_scale, 1e-3 * jnp.abs(now.fun))
    scale = jnp.maximum(now.constraint_scale, now.feasibility.excess)
    own, scale = (jnp.where(size > 0, size, 1) for size in (own, scale))
    sized = last._replace(first_objective_scale=own, first_constraint_scale=scale)
    return _anew(sized, _WEIGHT)._replace(gap=largest(now.gaps / scale))


def retry(last: Penalty) -> Penalty:
    """A run that has ended infeasible begins again, and keeps closer to the constraints."""
    return _anew(last, _RETRY_WEIGHT)._replace(gap=last.gap + jnp.inf, retries=last.retries + 1)


def _anew(last: Penalty, weight: float) -> Penalty:
    own, scale = last.first_objective_scale, last.first_constraint_scale
    return last._replace(
        shift=jnp.zeros_like(last.shift),
        weight=weight * (own / scale) / scale,
        tolerance=_TOLERANCE * own,
        is_similar=jnp.bool(False),
        audits_stall=jnp.bool(False),
        objective_scale=own,
        constraint_scale=scale,
        stuck=jnp.zeros_like(last.stuck),
    )


def following(last: Penalty, now: Assessment, stalled: Scalar, elsewhere: Scalar) -> Penalty:
    """Take the multipliers that the gaps imply, and add weight where a gap is slow to close.

    `elsewhere` says that the last gap was at another place, so that the two cannot be compared.
    """
    own = jnp.maximum(now.objective_scale, last.objective_scale / 100)
    scale = jnp.maximum(now.constraint_scale, last.constraint_scale / 100)
    least = float(jnp.finfo(scale.dtype).eps) ** 0.5 * jnp.minimum(last.first_constraint_scale, 1)
    scale = jnp.maximum(jnp.maximum(scale, least), now.feasibility.excess)
    gaps, is_open = jnp.abs(now.gaps) / last.constraint_scale, ~now.closed & ~elsewhere
    stuck = jnp.where(is_open & (jnp.max(gaps) > 0.9 * last.gap), last.stuck + 1, 0)
    slow = (is_open & (gaps > last.gap / _GROWTH)) | (stuck > 0)
    usual = _WEIGHT * (own / scale) / scale
    weight = jnp.where(slow, jnp.maximum(_GROWTH * last.weight, usual), last.weight)
    # A start far away gives weights so great that a descent would be slow along the constraints.
    eases = ~jnp.any(slow) & (weight > 1e3 * usual) & (elsewhere | ~stalled)
    weight = jnp.where(eases, jnp.maximum(weight / 100, usual), jnp.maximum(weight, usual / 100))
    change = dot(last.weight * now.gaps, now.gaps)
    return last._replace(
        shift=now.feasibility.multipliers / weight,
        weight=weight,
        tolerance=jnp.where(now.closed | (stuck > 0), 0, _TOLERANCE * change),
        is_similar=stuck == 0,
        audits_stall=stuck > 0,
        objective_scale=own,
        constraint_scale=scale,
        first_objective_scale=jnp.maximum(last.first_objective_scale, own),
        gap=largest(now.gaps / scale),
        stuck=stuck,
    )


def repeated(last: Penalty) -> Penalty:
    """The descent ran away from the constraints, so it is repeated with more weight."""
    weight, shift, stuck = last.weight * _GROWTH, last.shift / _GROWTH, last.stuck + 1
    return last._replace(weight=weight, shift=shift, is_similar=jnp.bool(False), stuck=stuck)
