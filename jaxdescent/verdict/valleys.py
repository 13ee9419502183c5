"""Paths out of a curved valley, which no straight scan follows.

Each multiplies one variable xⱼ by t = 1/4, 1/16, ... The other variables

0. stay, which turns a step back into a sigmoid;
1. set out along a flat direction, linearly in log t, as for xⱼ exp(-y);
2. do so as powers of t, as for xⱼ y;
3. do the same with -t. Near an asymptote f is often f∞ + c/xⱼ, as for a rational model, and then it
   goes on falling from the other end of the curve;
4. do that with xᵢ = aᵢ + bᵢ (-t)^p for each power p > 0. That keeps the sum of two terms that
   nearly cancel, as when a + b exp(-c u) has become a line. A variable with power 0 tends to a
   limit, as aᵢ + bᵢ/xⱼ, so it takes p = -1.

A last path, 5, is for an xⱼ that may have collapsed, as the width of a peak does between two data
points while its height grows. xⱼ grows 16-fold, or to a sixteenth of its start. The others are
multiplied by 4t if a flat direction changes their sizes markedly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, finite_or, matvec, row_of, vecmat
from jaxdescent.verdict.candidate import Candidate, takes_part
from jaxdescent.verdict.curvature import Model

_KINDS = 6
_MAX_VARIABLES = 8  # With more undetermined, the paths would take too many evaluations.
_FEW = 4  # Up to so many, even a variable that seems determined is shrunk alone.
RAN_AWAY = 64  # A variable that is so many times its start may be on its way to infinity.
# For each kind, the least size of xⱼ relative to its start.
_ABOVE = 0, 4, 4, RAN_AWAY, 4, 0
_WIDENED = 16
GROWN = 8  # One that is so many times its start may have grown only as a term died or cancelled.
_EXCEEDS = 16**2  # A term that is 16 times the data can fit them only by cancelling another.
_DOWN_TO = 4.0**-8  # Of the start.


def count(variables: int) -> int:
    return _KINDS * variables


def wanted(point: Candidate, undetermined: jax.Array) -> jax.Array:
    """Which paths to follow: each variable's kinds in turn."""
    sizes = (jnp.abs(point.x) / point.start)[:, None]
    paths = undetermined[:, None] & (sizes > np.array(_ABOVE, sizes.dtype))
    if point.x.size <= _FEW:
        paths |= point.free[:, None] & (np.arange(_KINDS) == 0)
    total = jnp.sum(undetermined)
    return paths.ravel() & ((total > 0) & (total <= _MAX_VARIABLES))


def _grow_together(model: Model, directions: jax.Array, variables: jax.Array) -> Scalar:
    """Whether two of the variables grow in proportion along one of the directions."""
    rates = jnp.where(directions[:, None] & variables, model.hessian.basis / model.point.x, 0)
    rates *= jnp.sign(jnp.sum(rates, axis=1, keepdims=True))
    together = rates > jnp.max(jnp.abs(rates), axis=1, keepdims=True) * 0.75
    return jnp.any(jnp.sum(together, axis=1) > 1)


def has_run_away(model: Model, confirmed: jax.Array) -> Scalar:
    """Whether two variables far beyond their starts grow in proportion along a flat direction."""
    return _grow_together(model, ~confirmed, jnp.abs(model.point.x) > GROWN * model.point.start)


def terms_cancel(
    model: Model, undetermined: jax.Array, bent: jax.Array, data: Scalar, is_harmful: Scalar
) -> Scalar:
    """Whether the terms of two undetermined variables are both far greater than the data.

    Hᵢᵢxᵢ² is the sum of the squares of the term of xᵢ, and f + `data` that of the data. Either both
    have grown from the start, or they grow together along a flat direction that is `bent`. The
    valley of a redundant difference or ratio is straight. Or else their sum `is_harmful`: f is far
    lower without them, so that it consists of their rounding errors.
    """
    point = model.point
    terms = jnp.where(undetermined, model.hessian.diagonal * point.x * point.x, 0) / _EXCEEDS
    has_grown = jnp.abs(point.x) > GROWN * point.start
    has_grown &= terms > jnp.abs(point.fun) + jnp.minimum(point.decrease, data)
    # Near a degenerate zero at the origin, every term exceeds f.
    is_large = (terms > jnp.abs(point.fun) + data) & (GROWN * jnp.abs(point.x) > point.start)
    # Where several directions are bent, they are mixed.
    several = ((jnp.sum(bent) > 1) | is_harmful) & (jnp.sum(is_large) > 1)
    return (jnp.sum(has_grown) > 1) | _grow_together(model, bent, is_large) | several


def _tangent(model: Model, confirmed: jax.Array, flat: Vector) -> Vector:
    """Correct a flat direction v by Gauss-Newton steps towards Jv = 0, in the confirmed ones.

    In a curved valley, the slope that rounding leaves across it tilts the Hessian's own direction.
    """
    if model.point.factor is None:
        return flat
    triangle, basis = model.point.factor[:, :-1], model.hessian.basis
    for _ in range(2):
        slopes = matvec(basis, vecmat(matvec(triangle, flat), triangle))
        flat -= vecmat(jnp.where(confirmed, slopes / model.hessian.curvatures, 0), basis)
    return flat


class Path(NamedTuple):
    """A place on a path.

    Attributes:
        own: Marks the variable xⱼ.
        ends: Whether this is the last, far below the start of xⱼ.
        returns: Whether xⱼ ran away, and is on its way back to its start by exact powers.
    """

    own: jax.Array
    kind: Scalar
    log_t: Scalar
    ends: Scalar
    returns: Scalar

    @classmethod
    def of(cls, point: Candidate, index: Scalar, step: Scalar) -> "Path":
        j, kind = jax.lax.div(index, np.int32(_KINDS)), jax.lax.rem(index, np.int32(_KINDS))
        log_t = (step + 1).astype(point.x.dtype) * -float(np.log(4))
        sizes = jnp.abs(point.x) / point.start
        log_size = jnp.log(jnp.maximum(jnp.where(kind == 5, jnp.max(sizes), row_of(sizes, j)), 1))
        ends = ~(finite_or(log_size, 0) + log_t > float(np.log(_DOWN_TO)))
        returns = (log_size > float(np.log(RAN_AWAY))) & (log_size + log_t > -2)
        returns &= (kind == 0) | (kind == 2)
        return cls(jnp.arange(point.x.size) == j, kind, log_t, ends, returns)

    @property
    def vanishes(self) -> Scalar:
        """Whether xⱼ, and each variable that grew with it, has shrunk to almost nothing.

        Where several directions are flat, the variables that did not grow stay at this place.
        """
        return self.ends & (self.kind == 2)

    def point(self, model: Model, confirmed: jax.Array, undetermined: jax.Array) -> Vector:
        """Where several directions are flat, the powers are those that lead back to the start."""
        x, basis = model.point.x, model.hessian.basis
        rates = jnp.sum(jnp.where(self.own, basis / x, 0), axis=1)
        # Of the flat directions, take that which moves xⱼ furthest for a given rise of f.
        rises = jnp.abs(model.hessian.curvatures) * model.spans * model.spans + model.point.rounding
        reach = finite_or(jnp.abs(rates) * model.spans * jax.lax.rsqrt(rises), 0)
        flat = jnp.argmax(jnp.where(confirmed, 0, reach))
        tangent = _tangent(model, confirmed, row_of(basis, flat))
        slopes = finite_or(tangent / jnp.sum(jnp.where(self.own, tangent / x, 0)), 0)  # dx/d log t
        logs = jnp.where(undetermined, jnp.log(jnp.abs(x) / model.point.start), 0)
        logs = jnp.where(self.vanishes, jnp.maximum(logs, 0), logs)
        to_start = logs / jnp.sum(jnp.where(self.own, logs, 0))
        powers = jnp.where(jnp.sum(~confirmed) > 1, to_start, slopes / x)
        powers = jnp.where(self.kind > 1, finite_or(jnp.round(2 * powers) / 2, 0), 0)
        powers = jnp.where(self.own, 1, powers)
        shifts = (self.kind == 4) & (powers >= 0)
        powers = jnp.where(shifts & (powers == 0), -1, powers)
        flips = (self.kind >= 3) & (powers == 2 * jnp.floor(powers / 2) + 1)
        factors = jnp.where(flips, -1, 1) * jnp.exp(powers * self.log_t)
        shifted = x + finite_or(slopes / powers, 0) * (factors - 1)
        scaled = finite_or(jnp.where(shifts, shifted, x * factors), 0)
        is_free_in_size = jnp.any(
            takes_part(finite_or(basis / x, 0), 0.25) & ~confirmed[:, None], 0
        )
        shrunk = jnp.where(is_free_in_size, 4 * jnp.exp(self.log_t) * x, x)
        wider = jnp.sign(x) * jnp.maximum(_WIDENED * jnp.abs(x), model.point.start / _WIDENED)
        widened = jnp.where(self.own, wider, shrunk)
        scaled = jnp.where(self.kind == 5, widened, scaled)
        return jnp.where((self.kind == 1) & ~self.own, x + slopes * self.log_t, scaled)
