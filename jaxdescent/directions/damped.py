"""Levenberg and Marquardt's step for a sum of squares."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.factorisations import MAX_UNROLLED, gram_schmidt, normal_equations
from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, largest, matvec, norm
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import once, pytree, select, static
from jaxdescent.lane.method import Direction, Point

# A column's scale decays slowly. With no decay, one huge length at a far start would freeze
# its variable; dropped at once, a variable whose effect fades would take a huge step.
_MEMORY = 0.9
# With the usual first λ, a step that changes a variable by its own size costs a tenth of what the
# model could gain. Half or twice this weight does nearly as well on rough starts.
_RELATIVE = 10
_MAX_RAISE = 1e6  # Of a scale over its column, so that a start near zero soon lets its variable go.
_PLAIN_STEPS = 3  # Before them, a rejection shows that the start is rough, and not a narrow valley.
_HELPS = 4  # A bent step is bent again if bending has divided the rise of f by so much.
_SLOW = 0.01  # A step that takes less than this share off f shows that the residuals stay large.
_TRUST = 16  # The factor by which a secant correction may change the slope of a step.
_MAX_ROUNDS = 16  # The bounds that one step can meet, each of which takes a factorisation.


class Trust(NamedTuple):
    """The damping and the scale of each variable, and what the last step v promised."""

    damping: Scalar
    scale: Vector
    sizes: Vector  # The greatest |xⱼ| of late, or 0 for a variable that began there.
    fun: Scalar
    size: Scalar  # ‖D v‖²
    slope: Scalar  # gᵀv
    gain: Scalar  # The decrease of f that the linear model predicts.
    bends: Scalar  # How often it has been bent.
    rise: Scalar  # That of f at the trial before the last bend.
    plain: Vector  # v before any secant correction.


@pytree
class LevenbergMarquardt(Direction):
    """d = v, where v minimises ‖r + J v‖² + λ‖D v‖² within the bounds.

    D holds the greatest length that each column of J has had of late (Moré, 1978). A variable
    with a short column could then leap to where its term dies, so Dⱼ is at least 10 ‖Qᵀr‖ / |xⱼ|.
    That limits relative changes while much is left to gain, and vanishes at the minimum.

    λ starts at `damping`. It falls while the model predicts well (Nielsen, 1999), and after a
    rejected step it rises enough to halve it.

    With `geodesic`, a step that is rejected after the first three is tried again as v + a, where
    that minimises the same function with r and J taken at x + v. To second order, 2a is the
    geodesic acceleration of Transtrum and Sethna (2012), which bends the step along a curved
    valley. Taken from the rejected point, it needs no second derivative. That is repeated while it
    removes most of the rise of f.

    Once f falls slowly, v is corrected by a BFGS update from the last step alone.

    Args:
        damping: The first λ, relative to the squared length of each column of J.
        geodesic: Whether to try a rejected step again in that way.
    """

    damping: Any = 1e-3
    geodesic: bool = static(default=True)
    needs_residuals = True
    calls_objective = False

    def check(self) -> None:
        require("damping", self.damping, lambda v: 0 < v < float("inf"), "positive")

    def init(self, point: Point) -> Trust:
        zero = jnp.zeros_like(point.fun)
        return Trust(
            damping=zero + self.damping,
            scale=jnp.zeros_like(point.x),
            sizes=jnp.abs(point.x),
            fun=point.fun,
            size=zero,
            slope=zero,
            gain=zero,
            bends=jnp.int32(0),
            rise=zero,
            plain=jnp.zeros_like(point.x),
        )

    def __call__(self, point: Point, last: Trust) -> tuple[Vector, Trust]:
        factor, damping = finite_or(point.factor, 0), _adapted(point, last, self.geodesic)
        r, side = factor[:, :-1], factor[:, -1]
        scale = jnp.maximum(_MEMORY * last.scale, jnp.sqrt(jnp.sum(r * r, axis=0)))
        sizes = jnp.where(last.sizes > 0, jnp.maximum(_MEMORY * last.sizes, jnp.abs(point.x)), 0)
        relative = finite_or(_RELATIVE * norm(side) / sizes, 0)
        rejected = point.trial if self.geodesic else None
        if rejected is not None:  # One solve serves for either step.
            step, there = rejected.x - point.x, rejected.factor
            rise = rejected.fun - point.fun
            helped = (
                (point.tries == last.bends + 1) & (_HELPS * rise > 0) & (_HELPS * rise < last.rise)
            )
            bends = ((point.tries == 1) | helped) & jnp.all(jnp.isfinite(there))
            bends &= point.age >= _PLAIN_STEPS
            again = there[:, :-1], there[:, -1] - matvec(there[:, :-1], step)
            system = (*again, last.scale, last.damping), (r, side, scale, damping)
            r, side, scale, damping = select(bends, *system)
        lengths, scale = scale, jnp.maximum(scale, _least_scale(point.x, scale, damping))
        scale = jnp.maximum(scale, jnp.minimum(relative, _MAX_RAISE * lengths))
        unit = point.restrict(finite_or(1 / scale, 0))
        if point.objective.box is None:
            v = unit * _damped(r * unit, side, damping)
        else:
            v = _within_bounds(point, r, side, unit, damping)
        slope, size = dot(point.grad, v), dot(scale * v, scale * v)
        curvature = jnp.maximum(-slope - damping * size, 0)  # ‖Rv‖², if no bound is in the way.
        if point.objective.box is not None:
            curvature = jnp.minimum(curvature, jnp.sum(matvec(r, v) ** 2))
        gain, plain = -slope - curvature / 2, v
        corrected = _secant(point, v, last.plain)
        own = dot(point.grad, corrected)
        # Where it is the damping that makes f fall slowly, a secant step would be far too long.
        is_slow = (last.fun - point.fun < _SLOW * point.fun) & (damping * size < -slope / 2)
        is_slow &= point.tries == 0
        serves = once(
            is_slow & (own < slope / _TRUST) & (own > _TRUST * slope) & (dot(point.s, point.y) > 0)
        )
        v, slope, gain = select(serves, (corrected, own, -own / 2), (v, slope, gain))
        size, bent = dot(scale * v, scale * v), jnp.where(point.tries > 0, last.bends, 0)
        state = Trust(damping, lengths, sizes, point.fun, size, slope, gain, bent, 0 * gain, plain)
        if rejected is None:
            return v, state
        a = finite_or(v - step, 0)
        a *= jnp.fmin(1, -last.slope / 2 / jnp.maximum(dot(point.grad, a), 0))  # Keep it downhill.
        return select(bends, (step + a, last._replace(bends=last.bends + 1, rise=rise)), (v, state))


def _least_scale(x: Vector, scale: Vector, damping: Scalar) -> Vector:
    """Once λ > 1, keep each Dⱼ|xⱼ| above a thousandth of the greatest.

    A variable with a far shorter column would take steps so long that all were rejected, until λ
    was too large for the others to move.
    """
    return jnp.where(damping > 1, finite_or(1e-3 * largest(scale * x) / jnp.abs(x), 0), 0)


def _secant(point: Point, v: Vector, previous: Vector) -> Vector:
    """-H⁺g, where H⁺ is the BFGS update, by the last step, of the H for which v = -Hg.

    With residuals that stay large, Gauss-Newton converges only linearly, and this restores the
    curvature that it lacks along s. Hy is about `previous` - v, so no further solve is needed.
    """
    s, y, inverse = point.s, point.y, 1 / dot(point.s, point.y)
    share = dot(s, point.grad) * inverse
    q = share * (v - previous) - v
    return point.restrict(-q - s * (share - dot(y, q) * inverse))


def _damped(r: Matrix, side: Vector, damping: Scalar) -> Vector:
    """Minimise ‖side + R v‖² + λ‖v‖² by QR, where the residual of the rows √λ I is √λ v."""
    n, root = side.size, jnp.sqrt(damping)
    rows = jnp.hstack([jnp.vstack([r.T, side]), root * jnp.eye(n + 1, n, dtype=r.dtype)])
    if n <= MAX_UNROLLED:
        return gram_schmidt(rows, n)[0][n, n:] / root
    v, is_accurate = normal_equations(rows, n)
    slow = gram_schmidt(rows, n, wanted=~is_accurate)[0][n, n:] / root
    return jnp.where(is_accurate, -v, slow)


def _within_bounds(point: Point, r: Matrix, side: Vector, unit: Vector, damping: Scalar) -> Vector:
    """The damped step by an active set: go to the first bound in the way, hold it, and solve again.

    Each round lowers the model, so the step is downhill. The next step may leave those bounds.
    """
    box: Any = point.objective.box
    beyond = 1 + 8 * point.objective.eps  # So that rounding cannot leave x short of a bound.
    lower, upper = (box.lower - point.x) * beyond, (box.upper - point.x) * beyond

    def round_(state: Any) -> Any:
        step, moves, rounds, _ = state
        held, own = jnp.where(moves, 0, step), jnp.where(moves, unit, 0)
        wanted = held + own * _damped(r * own, side + matvec(r, held), damping)
        inside = jnp.clip(wanted, lower, upper)
        is_out = moves & ((wanted < lower) | (wanted > upper))
        shares = jnp.where(is_out, (inside - step) / (wanted - step), 1)
        meets = is_out & (shares <= jnp.min(shares))
        step = jnp.where(meets | ~jnp.any(is_out), inside, step + jnp.min(shares) * (wanted - step))
        return step, moves & ~meets, rounds + 1, jnp.any(meets) & (rounds + 1 < _MAX_ROUNDS)

    first = jnp.zeros_like(unit), unit != 0, jnp.int32(0), jnp.bool(True)
    return uncounted_loop(lambda state: state[3], round_, first)[0]


def _adapted(point: Point, last: Trust, geodesic: bool) -> Scalar:
    """The damping for the next step, from the ratio of actual to predicted decrease."""
    eps = point.objective.eps
    unseen = last.gain <= eps ** (2 / 3) * point.fun
    ratio = jnp.where(unseen, 1, (last.fun - point.fun) / last.gain)
    # Nielsen's rule settles at a ratio of 1/2, where no step is rejected and so none is bent.
    most = jnp.where(geodesic & (ratio > 0.25) & (last.bends == 0), 0.5, 2)
    eased = last.damping * jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, most)
    stiffness = -last.slope / last.size  # Adding this much to the damping halves that step.
    halvings = jnp.clip(point.tries - last.bends, 1, 8)
    raised = last.damping + stiffness * ((1 << halvings) - 1)
    damping = jnp.where(point.age > 0, jnp.maximum(finite_or(eased, 1), eps**2), last.damping)
    return jnp.where(point.tries > 0, raised, damping)
