"""The local quadratic model of the objective: conjugate directions, and the curvature along each.

A *pass* multiplies the Hessian by each direction, and makes them conjugate by symmetric Gaussian
elimination. Curvatures below the error of the largest are then noise, so a further pass measures
them along the directions just found. With exact products and a sum of squares, that resolves them
down to eps², as a QR factorisation would.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    diagonal_of,
    dot,
    finite_or,
    largest,
    matvec,
    outer,
    vecmat,
    zeros,
)
from jaxdescent.objective.evaluation import Objective
from jaxdescent.verdict import subspace
from jaxdescent.verdict.candidate import Candidate, cost, spans

MAX_DENSE = 64  # Above this many variables, the model has only the directions of `subspace`.
RESOLVED = 1024  # A scaled curvature of so many eps is good to a per cent or so.
_ROUNDING = 64  # And one of so many eps² is rounding alone.
_SHARE = 1024  # Near a zero of f, the Newton step should remove one part in so many.


class Hessian(NamedTuple):
    """What has been measured of the Hessian H of the free variables.

    Attributes:
        basis: A direction in each row, or zeros. After a pass they are conjugate where f is convex.
        curvatures: bᵀHb for each row b, after a pass.
        diagonal: |Hᵢᵢ|.
        finite: Whether every product was.
        unsure: Variables that may be flat along a direction which is not in the basis.
        is_exact: Whether it rests on exact products or on JᵀJ, so that no better one can be had.
        outside: A bound on what such directions could take off f.
    """

    basis: Matrix
    curvatures: Vector
    diagonal: Vector
    finite: Scalar
    unsure: jax.Array
    passes: Scalar
    is_exact: Scalar
    outside: Scalar

    @property
    def relative(self) -> Vector:
        """Each curvature, as a share of what it would be if H were diagonal."""
        return self.curvatures / jnp.sum(self.basis * self.diagonal * self.basis, axis=1)

    @classmethod
    def along(cls, basis: Matrix) -> "Hessian":
        """Before the first pass."""
        count, n = basis.shape
        unknown, no = (zeros(count, basis.dtype), zeros(n, basis.dtype)), zeros((), bool)
        return cls(
            basis, *unknown, ~no, zeros(n, bool), zeros((), jnp.int32), no, zeros((), basis.dtype)
        )

    @classmethod
    def in_subspace(cls, point: Candidate, search: subspace.Search) -> "Hessian":
        basis, unsure = subspace.directions(point, search)
        outside = subspace.gain_outside(point, search)
        return cls.along(basis)._replace(diagonal=search.diagonal, unsure=unsure, outside=outside)

    def after_pass(self, point: Candidate, matrix: Matrix) -> "Hessian":
        """Take in `matrix`, which is B H Bᵀ for the basis B."""
        basis, own, finite = self.basis, self.diagonal, self.finite & jnp.all(jnp.isfinite(matrix))
        matrix = finite_or(matrix / 2 + matrix.T / 2, 0)
        if len(basis) == point.x.size:  # The first basis is the coordinates, which need a scale.
            own = jnp.where(self.passes == 0, jnp.abs(diagonal_of(matrix)), own)
            unit = jnp.where(self.passes == 0, point.units(own), 1)
            basis, matrix = unit[:, None] * basis, unit[:, None] * matrix * unit
        basis, matrix = _eliminate(basis, matrix)
        found = basis, diagonal_of(matrix), own, finite
        return Hessian(*found, self.unsure, self.passes + 1, self.is_exact, self.outside)


class Model(NamedTuple):
    """f near a candidate, along the rows of `hessian.basis`.

    Attributes:
        shortest: The least length along each direction at which its curvature can be tested.
        slopes: The first derivative along each direction.
        steps: The Newton step along each, downhill even where f is concave.
        gains: The decrease of f that each step should give.
        spans: The length of each direction that is one extent.
        scale: Hᵢᵢ, made positive.
        resolution: The least move of each free variable that matters.
        floor: At a degenerate zero of f, each step would go on removing a fixed share of it. So
            once the steps are short, eps² of the whole decrease counts as nothing. So does what
            `zero_level` gives, if the run is `out_of_steps`.
        spacing_error: The gain that the spacing of floating-point x puts out of reach.
    """

    point: Candidate
    hessian: Hessian
    shortest: Any
    relative: Vector
    slopes: Vector
    steps: Vector
    gains: Vector
    spans: Vector
    scale: Vector
    resolution: Vector
    floor: Scalar
    spacing_error: Scalar

    @classmethod
    def of(cls, point: Candidate, hessian: Hessian, shortest: Any = 0) -> "Model":
        (basis, curvatures, own, *_), eps, fine = hessian, point.eps, point.strict_eps
        slopes, scale = matvec(basis, point.grad), point.positive(own)
        relative = hessian.relative
        linear = -jnp.sign(slopes) * spans(basis, jnp.maximum(point.extent, 1))
        resolved = jnp.abs(relative) > _ROUNDING * eps**2
        steps = jnp.where(resolved, finite_or(-slopes / jnp.abs(curvatures), linear), linear)
        gains = -slopes * steps / 2
        # Near zero the resolution has a floor, which beside a pole, as of log x, is too coarse.
        least = eps * jnp.sqrt(point.decrease / scale)
        least = jnp.clip(least, 2 * eps * jnp.abs(point.x), point.resolution)
        least = jnp.where(point.free, least, 0)
        move = jnp.abs(vecmat(steps * (gains > point.rounding), basis))
        is_short = largest(move / point.size) <= fine**0.5
        nears_zero = jnp.abs(point.fun) <= _SHARE * jnp.sum(gains) + cost(own, least)
        floor = jnp.where(is_short & nears_zero, fine**2 * point.decrease, 0)
        if point.out_of_steps is not False:
            floor = jnp.maximum(floor, point.out_of_steps * zero_level(point, hessian))
        along = shortest, relative, slopes, steps, gains, spans(basis, point.extent)
        return cls(
            point, hessian, *along, scale, least, floor, cost(own, jnp.fmin(least, 4 * move))
        )

    @property
    def negligible(self) -> Scalar:
        """The greatest gain that is not worth a step."""
        return self.point.rounding + self.floor + self.spacing_error

    def cost(self, move: Vector) -> Scalar:
        return cost(self.hessian.diagonal, move)


def zero_level(point: Candidate, hessian: Hessian) -> Scalar:
    """The level below which f counts as zero if it is below that, and else 0.

    That is eps^1.5 of the decrease. Since a start may be far too large, it is also at most what a
    move of √eps min(|x0ᵢ|, 1) of any one variable would add.
    """
    rises = jnp.where(point.free, hessian.diagonal * jnp.minimum(point.start, 1) ** 2, jnp.inf)
    level = point.strict_eps * jnp.minimum(point.strict_eps**0.5 * point.decrease, jnp.min(rises))
    return jnp.where(jnp.abs(point.fun) <= level, level, 0)


def exact(objective: Objective, point: Candidate, dense: bool) -> tuple[Hessian, Scalar]:
    """Measure with Hessian-vector products from autodiff. Also returns their number."""
    times = objective.hessian(point.x)

    def product(v: Vector) -> Vector:
        return jnp.where(point.free, times(v), 0)

    if dense:
        first, products = Hessian.along(diagonal(point.free.astype(point.x.dtype))), jnp.int32(0)
    else:
        search, products = subspace.run(point, product)
        first = Hessian.in_subspace(point, search)
    used = jnp.any(first.basis != 0, axis=1)

    def needs_pass(h: Hessian) -> Scalar:
        small = jnp.any(used & (jnp.abs(h.curvatures) < RESOLVED * point.eps))
        return (h.passes == 0) | ((h.passes == 1) & small)

    def measure(h: Hessian) -> Hessian:
        def row(direction: Vector) -> Vector:
            return matvec(h.basis, product(direction))

        together = objective.program.takes_products_together(len(h.basis))
        return h.after_pass(
            point, jax.vmap(row)(h.basis) if together else jax.lax.map(row, h.basis)
        )

    hessian = jax.lax.while_loop(needs_pass, measure, first)
    return hessian._replace(is_exact=jnp.bool(True)), products + len(used) * hessian.passes


def _eliminate(basis: Matrix, matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Gaussian elimination on rows and columns alike, with the greatest curvature as the pivot.

    Where f is convex no multiplier exceeds 1. Elsewhere, cutting it to 1 gives a concave direction.
    """

    def step(_: Scalar, state: tuple[Matrix, Matrix, jax.Array]) -> tuple[jax.Array, ...]:
        basis, matrix, left = state
        sizes = jnp.where(left, jnp.abs(diagonal_of(matrix)), -1)
        pivot = jnp.arange(len(left)) == jnp.argmax(sizes)
        pick, left = pivot.astype(basis.dtype), left & ~pivot
        row = vecmat(pick, matrix)
        curvature = dot(pick, row)
        shares = jnp.where(left & (row != 0), jnp.clip(row / curvature, -1, 1), 0)
        half = row - curvature / 2 * shares
        matrix -= outer(shares, half) + outer(half, shares)
        return basis - outer(shares, vecmat(pick, basis)), matrix, left

    state = basis, matrix, jnp.ones(len(basis), bool)
    return jax.lax.fori_loop(1, len(basis), step, state)[:2]
