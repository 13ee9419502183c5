"""The multipliers and weights of the augmented Lagrangian's next descent.

Sizes are changes over a long move of x. The units of f and of each constraint then drop out.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, largest
from jaxdescent.lane.state import Penalty, Standing

_STIFFNESS = 30  # The usual weight: a gap of one reach costs half so many pulls of f.
_SECOND_STIFFNESS = 1e4  # Enough to keep f from dragging x to where the constraints are flat.
_GROWTH = 10  # Of a weight, where a descent has not narrowed the gap by the same factor.
_ENOUGH = 1e-4  # A step may gain this share of what the next penalty will change.


class View(NamedTuple):
    """The end of a descent. `fun` and `grad` are the user's, and `normals` the constraints'."""

    fun: Scalar
    grad: Vector
    normals: Matrix
    gaps: Vector
    extent: Vector
    pull: Scalar
    reach: Vector
    standing: Standing
    closed: Scalar  # Whether no gap is left, so that only active constraints have multipliers.


def first(last: Penalty, view: View) -> Penalty:
    """A size that the gradient does not give comes from the value."""
    pull = jnp.maximum(view.pull, 1e-3 * jnp.abs(view.fun))
    reach = jnp.maximum(view.reach, view.standing.excess)
    pull, reach = (jnp.where(size > 0, size, 1) for size in (pull, reach))
    sized = dataclasses.replace(last, first_pull=pull, first_reach=reach)
    return dataclasses.replace(_anew(sized, _STIFFNESS), gap=largest(view.gaps / reach))


def second(last: Penalty, x0: Vector) -> Penalty:
    """A run that has ended infeasible begins once more, and keeps closer to the constraints."""
    anew = _anew(last, _SECOND_STIFFNESS)
    return dataclasses.replace(anew, x=x0, gap=last.gap + jnp.inf, retried=jnp.bool(True))


def _anew(last: Penalty, stiffness: float) -> Penalty:
    pull, reach = last.first_pull, last.first_reach
    return dataclasses.replace(
        last,
        shift=jnp.zeros_like(last.shift),
        weight=stiffness * (pull / reach) / reach,
        enough=_ENOUGH * pull,
        keeps=jnp.bool(False),
        doubts=jnp.bool(False),
        pull=pull,
        reach=reach,
        stuck=jnp.zeros_like(last.stuck),
    )


def following(last: Penalty, view: View, stalled: Scalar, fresh: Scalar) -> Penalty:
    """Take the multipliers that the gaps imply, and add weight where a gap is slow to close.

    `fresh` says that the last gap was at another place, so that the two cannot be compared.
    """
    pull, reach = jnp.maximum(view.pull, last.pull / 100), jnp.maximum(view.reach, last.reach / 100)
    least = float(jnp.finfo(reach.dtype).eps) ** 0.5 * jnp.minimum(last.first_reach, 1)
    reach = jnp.maximum(jnp.maximum(reach, least), view.standing.excess)
    gaps, is_open = jnp.abs(view.gaps) / last.reach, ~view.closed & ~fresh
    stuck = jnp.where(is_open & (jnp.max(gaps) > 0.9 * last.gap), last.stuck + 1, 0)
    slow = (is_open & (gaps > last.gap / _GROWTH)) | (stuck > 0)
    usual = _STIFFNESS * (pull / reach) / reach
    weight = jnp.where(slow, jnp.maximum(_GROWTH * last.weight, usual), last.weight)
    # A start far away gives weights so great that a descent would crawl along the constraints.
    eases = ~jnp.any(slow) & (weight > 1e3 * usual) & (fresh | ~stalled)
    weight = jnp.where(eases, jnp.maximum(weight / 100, usual), jnp.maximum(weight, usual / 100))
    change = dot(last.weight * view.gaps, view.gaps)
    return dataclasses.replace(
        last,
        shift=view.standing.multipliers / weight,
        weight=weight,
        enough=jnp.where(view.closed | (stuck > 0), 0, _ENOUGH * change),
        keeps=stuck == 0,
        doubts=stuck > 0,
        pull=pull,
        reach=reach,
        gap=largest(view.gaps / reach),
        stuck=stuck,
    )


def retreat(last: Penalty) -> Penalty:
    """The descent ran away from the constraints, so it is repeated with more weight."""
    weight, shift, stuck = last.weight * _GROWTH, last.shift / _GROWTH, last.stuck + 1
    return dataclasses.replace(last, weight=weight, shift=shift, keeps=jnp.bool(False), stuck=stuck)
