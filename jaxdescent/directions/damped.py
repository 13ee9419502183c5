"""Levenberg and Marquardt's step for a sum of squares."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, matvec, orthogonalise, vecmat
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Direction, Point

# A column's length is forgotten slowly. Kept for ever, one huge length at a far start would freeze
# its variable; dropped at once, a variable whose effect fades would be thrown far out.
_MEMORY = 0.9


class Trust(NamedTuple):
    """The damping and the scale of each variable, and what the last direction promised."""

    damping: Scalar
    scale: Vector
    fun: Scalar
    size: Scalar  # Its scaled length, squared.
    slope: Scalar
    bend: Scalar  # ‖J v‖²


@pytree
class LevenbergMarquardt(Direction):
    """d = v + a/2, where v minimises ‖r + J v‖² + λ‖D v‖².

    D holds the greatest length that each column of J has had of late (Moré, 1978). The geodesic
    acceleration a solves the same problem for the second derivative of r along v, and bends the
    step along a curved valley (Transtrum and Sethna, 2012). λ starts at `damping`. It falls while
    the model predicts well (Nielsen, 1999), and after a rejected step it rises enough to halve it.
    """

    damping: Any = 1e-3
    geodesic: bool = static(default=True)
    needs_residuals = True

    def check(self) -> None:
        require("damping", self.damping, lambda v: 0 < v < float("inf"), "positive")

    def init(self, point: Point) -> Trust:
        zero = jnp.zeros_like(point.fun)
        return Trust(zero + self.damping, jnp.zeros_like(point.x), point.fun, zero, zero, zero)

    def __call__(self, point: Point, last: Trust) -> tuple[Vector, Trust]:
        n, damping = point.x.size, _adapted(point, last)
        r, columns = point.objective.linearised(point.x)
        columns = finite_or(columns, 0)
        scale = jnp.maximum(_MEMORY * last.scale, jnp.sqrt(jnp.sum(columns * columns, axis=1)))
        unit = point.restrict(finite_or(1 / scale, 0))
        rows, mix, squares = orthogonalise(jnp.vstack([unit[:, None] * columns, r]), damping, n)
        v = mix[n]
        slope, size = dot(point.grad * unit, v), dot(v, v)
        bend = jnp.maximum(-slope - damping * size, 0)
        if self.geodesic and (second := point.objective.bending(point.x, unit * v)) is not None:
            a = -vecmat(matvec(rows[:n], second) / squares, mix[:n])
            # Beyond these limits the series in the step is not to be trusted.
            v += jnp.where((dot(a, a) < size) & (dot(point.grad * unit, a) < -slope), a / 2, 0)
        return unit * v, Trust(damping, scale, point.fun, size, slope, bend)


def _adapted(point: Point, last: Trust) -> Scalar:
    """The damping for the next step, from how the last one fared."""
    eps, promised = point.objective.eps, -(last.slope + last.bend / 2)
    unseen = promised <= eps ** (2 / 3) * point.fun
    ratio = jnp.where(unseen, 1, (last.fun - point.fun) / promised)
    eased = last.damping * jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2)
    stiffness = -last.slope / last.size  # Adding this much to the damping halves that step.
    raised = last.damping + stiffness * ((1 << jnp.minimum(point.tries, 8)) - 1)
    damping = jnp.where(point.age > 0, jnp.maximum(finite_or(eased, 1), eps**2), last.damping)
    return jnp.where(point.tries > 0, raised, damping)
