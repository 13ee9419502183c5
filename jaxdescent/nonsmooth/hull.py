"""Test whether a convex combination of the gradients near a point is zero.

Let p = Σ λⱼ gⱼ be the shortest such combination so far. f falls along -p unless the gradient there
turns, and that gradient then shortens p (Wolfe, 1976; Lemaréchal's ε-descent). If p reaches zero,
a convex f is within Σ λⱼ αⱼ of its minimum, where αⱼ = f(x) - f(xⱼ) - gⱼ·(x - xⱼ).

The λ come from Lawson and Hanson's nonnegative least squares, min ‖A c - e‖ over c ≥ 0. Column j of
A is (Bᵀgⱼ/‖Bᵀgⱼ‖, 1), and e is the last unit vector. Greville's updates keep its pseudoinverse.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import (
    Matrix,
    Scalar,
    Vector,
    dot,
    finite_or,
    matvec,
    norm,
    outer,
    vecmat,
)
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.nonsmooth.penalty import Penalised, Sample

_MAX_TRIALS = 40  # On one line.
_SAMPLES = 16  # The most for each variable.
_ZERO = 16  # In eps, relative to each entry's greatest size among the gradients.
_MAX_ERROR = 16  # The greatest Σ λⱼ |αⱼ|, in units of the rise.


class Hull(NamedTuple):
    """Up to n + 1 gradients. A row whose weight c is zero is unused.

    Attributes:
        grads: Each gⱼ/‖Bᵀgⱼ‖.
        errors: Each αⱼ/‖Bᵀgⱼ‖, and in `shares` 1/‖Bᵀgⱼ‖.
    """

    grads: Matrix
    errors: Vector
    shares: Vector
    weights: Vector
    inverse: Matrix

    @classmethod
    def empty(cls, x: Vector) -> "Hull":
        each = jnp.zeros(x.size + 1, x.dtype)
        return cls(outer(each, 0 * x), each, each, each, outer(each, each))

    def times(self, factor: Matrix, c: Vector) -> Vector:
        """A c."""
        return jnp.append(vecmat(vecmat(c, self.grads), factor), jnp.sum(c))

    def added(self, factor: Matrix, grad: Vector, error: Scalar) -> "Hull":
        share = finite_or(1 / norm(vecmat(grad, factor)), 1)
        column = jnp.append(vecmat(share * grad, factor), 1)
        c = matvec(self.inverse, column)
        c += matvec(self.inverse, column - self.times(factor, c))
        rest = column - self.times(factor, c)
        row = rest / dot(rest, rest)
        slot = jnp.arange(c.size) == jnp.argmin(self.weights)
        new = Hull(
            grads=jnp.where(slot[:, None], share * grad, self.grads),
            errors=jnp.where(slot, share * error, self.errors),
            shares=jnp.where(slot, share, self.shares),
            weights=self.weights,
            inverse=self.inverse + outer(slot - c, row),
        )
        return new._solved(factor, slot | (self.weights > 0))

    def _solved(self, factor: Matrix, used: jax.Array) -> "Hull":
        """Move toward the least-squares weights, and drop each row whose weight reaches zero."""
        last = (jnp.arange(used.size) == used.size - 1).astype(factor.dtype)

        def round_(state: tuple[Vector, Matrix, jax.Array, Scalar]) -> Any:
            c, inverse, used, whole = state
            change = jnp.where(used, matvec(inverse, last - self.times(factor, c)), 0)
            lengths = jnp.where(change < 0, c / -change, jnp.inf)
            length = jnp.minimum(jnp.min(lengths), 1)
            drops = (jnp.arange(c.size) == jnp.argmin(lengths)) & (length < 1)
            row, used = vecmat(drops.astype(c.dtype), inverse), used & ~drops
            inverse -= outer(matvec(inverse, row), finite_or(row / dot(row, row), 0))
            c = jnp.where(used, jnp.maximum(c + length * change, jnp.finfo(c.dtype).tiny), 0)
            return (
                c,
                jnp.where(used[:, None], inverse, 0),
                used,
                jnp.where(length < 1, 0, whole + 1),
            )

        # The whole steps after the first remove its rounding error.
        first = self.weights, self.inverse, used, jnp.int32(0)
        c, inverse, *_ = uncounted_loop(lambda state: state[3] < 3, round_, first)
        return self._replace(weights=c, inverse=inverse)


class Test(NamedTuple):
    """The next trial is at `length` along `direction`, between `low` and `high`.

    Attributes:
        best: The lowest point that it has met.
        is_stationary: Whether p is zero.
        sharpest: The move to the sample where f has risen most like |t|, and least like t².
        sharpness: That rise, less three times its |α|.
    """

    hull: Hull
    best: Sample
    direction: Vector
    length: Scalar
    low: Scalar
    high: Scalar
    trials: Scalar
    samples: Scalar
    evaluations: Scalar
    is_stationary: Scalar
    sharpest: Vector
    sharpness: Scalar

    def confirms(self, rise: Scalar) -> Scalar:
        """Σ λⱼ αⱼ must be small too. It is negative where f is concave along the kink."""
        weights, errors = self.hull.weights, self.hull.errors
        total = rise * dot(weights, self.hull.shares)
        is_near = dot(weights, jnp.abs(errors)) < _MAX_ERROR * total
        return self.is_stationary & is_near & (dot(weights, errors) > -total / 16)


def test(function: Penalised, at: Sample, factor: Matrix, rise: Scalar, extent: Vector) -> Test:
    """Sample the gradient where f has risen by about `rise`, until p is zero or f is lower.

    `factor` is a B for which f rises about equally along each B u with ‖u‖ = 1.
    """
    n, eps = at.x.size, function.objective.eps
    zero, count, no = jnp.zeros_like(at.fun), jnp.int32(0), jnp.bool(False)

    def aimed(test: Test, grad: Vector) -> Test:
        whitened = vecmat(grad, factor)
        direction = -matvec(factor, whitened / norm(whitened))
        return test._replace(direction=direction, low=zero, high=zero + jnp.inf, trials=count)

    def goes_on(test: Test) -> Scalar:
        has_room = (test.trials < _MAX_TRIALS) & (test.samples < _SAMPLES * (n + 4))
        is_sound = jnp.all(jnp.isfinite(test.direction))
        return has_room & is_sound & ~test.is_stationary & (test.best.fun >= at.fun - rise)

    def step(test: Test) -> Test:
        t = test.length
        trial = function(at.x + t * test.direction, steep=True)
        risen = trial.fun - at.fun
        error = dot(trial.grad, trial.x - at.x) - risen
        is_long = ~(risen < 4 * rise)
        turns = dot(trial.grad, test.direction) >= 0
        is_short = ~turns | ((risen < rise / 4) & (test.trials < _MAX_TRIALS // 2))
        test = test._replace(
            best=function.lower(test.best, trial),
            evaluations=test.evaluations + 1,
        )

        def retried() -> Test:
            low, high = jnp.where(is_long, test.low, t), jnp.where(is_long, t, test.high)
            inside = jnp.where(
                low > 0, jnp.sqrt(low * high), t * jnp.clip(rise / risen, 1 / 16, 0.5)
            )
            length = jnp.where(high < jnp.inf, inside, 4 * t)
            return test._replace(length=length, low=low, high=high, trials=test.trials + 1)

        def added() -> Test:
            hull = test.hull.added(factor, trial.grad, error)
            p = vecmat(hull.weights, hull.grads)
            sizes = jnp.max(jnp.where(hull.weights[:, None] > 0, jnp.abs(hull.grads), 0), axis=0)
            unseen = dot(hull.weights, hull.shares) * function.noise / (n * extent)
            sharpness = jnp.where(risen >= rise / 4, risen - 3 * jnp.abs(error), 0)
            return aimed(test, p)._replace(
                hull=hull,
                samples=test.samples + 1,
                is_stationary=jnp.all(jnp.abs(p) <= jnp.maximum(_ZERO * eps * sizes, unseen)),
                sharpest=jnp.where(sharpness > test.sharpness, trial.x - at.x, test.sharpest),
                sharpness=jnp.fmax(sharpness, test.sharpness),
            )

        return jax.lax.cond(is_long | is_short, retried, added)

    line = at.x, jnp.sqrt(rise), zero, zero
    first = Test(Hull.empty(at.x), at, *line, count, count, count, no, 0 * at.x, zero)
    downhill = jnp.where(jnp.any(at.grad != 0), at.grad, function.slopes)
    return jax.lax.while_loop(goes_on, step, aimed(first, downhill))
