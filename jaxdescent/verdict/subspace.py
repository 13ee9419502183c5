"""For many variables: find the few directions that decide whether a point is a minimum.

The search takes one Hessian-vector product at a time. It estimates the diagonal, as the scaling
that gives the rows of H unit length, and then solves two scaled systems by conjugate gradients. The
first gives the Newton step. The gradient may have no part along a flat or concave direction, so the
second has a pseudorandom right side, and can end with no residual only if there is none.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, largest, norm
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import select
from jaxdescent.verdict.candidate import Candidate, irregular, takes_part

Product = Callable[[Vector], Vector]

DIRECTIONS = 3
_SWEEPS, _SAMPLES = 6, 4  # Of the estimate of the diagonal.
_NEWTON_STEPS, _FLAT_STEPS, _FLAT_RESIDUAL = 50, 400, 1e-3


class Stage(enum.IntEnum):
    DIAGONAL, NEWTON, FLATTEST, DONE = range(4)


class Search(NamedTuple):
    """The next product is wanted along `unit` · `direction`.

    Attributes:
        taken: The products of this stage.
        flattest: The direction of `least` curvature so far.
        newton: The solution of the first system, and `unsolved` the length of its residual.
    """

    stage: Scalar
    taken: Scalar
    diagonal: Vector
    unit: Vector
    direction: Vector
    solution: Vector
    residual: Vector
    flattest: Vector
    least: Scalar
    newton: Vector
    unsolved: Scalar


def begin(x: Vector) -> Search:
    zeros, stage = jnp.zeros_like(x), jnp.int32(Stage.DIAGONAL)
    first = stage, jnp.int32(0), zeros, zeros + 1, jnp.sign(irregular(x.size, 1, x.dtype))
    return Search(*first, zeros, zeros, zeros, jnp.array(jnp.inf, x.dtype), zeros, zeros[0])


def advance(s: Search, image: Vector, eps: float, floor: Any = 0) -> tuple[Search, Scalar]:
    """Take in a product, and say if the stage has ended. A curvature below `floor` ends a solve."""
    image, s = finite_or(image, 0), s._replace(taken=s.taken + 1)
    solved, ended = _solved(s, image, eps, floor)
    is_first = s.stage == Stage.DIAGONAL.value
    ended = jnp.where(is_first, s.taken == _SWEEPS * _SAMPLES, ended)
    return select(is_first, _equilibrated(s, image), solved), ended


def _solved(s: Search, image: Vector, eps: float, floor: Any) -> tuple[Search, Scalar]:
    scaled = s.unit * image + 8 * eps * s.direction
    squares, extent = dot(s.residual, s.residual), dot(s.direction, s.direction)
    curvature = dot(s.direction, scaled) / extent
    length = finite_or(squares / extent / jnp.maximum(jnp.abs(curvature), eps), 0)
    left = dot(residual := s.residual - length * scaled, residual)
    solved = s._replace(
        solution=s.solution + length * s.direction,
        residual=residual,
        direction=residual + left / squares * s.direction,
        flattest=jnp.where(curvature < s.least, s.direction, s.flattest),
        least=jnp.fmin(curvature, s.least),
    )
    is_newton = s.stage == Stage.NEWTON.value
    goes_on = s.taken < jnp.where(is_newton, _NEWTON_STEPS, _FLAT_STEPS)
    goes_on &= (curvature > floor) & (left > jnp.where(is_newton, eps**1.5, _FLAT_RESIDUAL))
    return solved, ~goes_on


def _equilibrated(s: Search, image: Vector) -> Search:
    """`solution` sums the samples of a sweep."""
    total, is_whole = s.solution + jnp.abs(image) / _SAMPLES, s.taken % _SAMPLES == 0
    diagonal = jnp.where(is_whole, total / s.unit, s.diagonal)
    return s._replace(
        diagonal=diagonal,
        unit=jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1),
        direction=jnp.sign(irregular(image.size, s.taken + 1, image.dtype)),
        solution=jnp.where(is_whole, 0, total),
    )


def next_stage(point: Candidate, s: Search) -> Search:
    diagonal = finite_or(s.diagonal, 0)
    unit = point.free * jax.lax.rsqrt(point.positive(diagonal))
    downhill = finite_or(-unit * point.grad / largest(unit * point.grad), 0)
    other = point.free * irregular(unit.size, 0, unit.dtype)
    side = jnp.where(s.stage == Stage.DIAGONAL.value, downhill, other)
    begun = s.stage, jnp.int32(0), diagonal, unit, side, 0 * side, side, s.flattest, s.least
    following = select(
        s.stage == Stage.FLATTEST.value, s, Search(*begun, s.solution, norm(s.residual))
    )
    return following._replace(stage=s.stage + 1)


def run(point: Candidate, product: Product) -> tuple[Search, Scalar]:
    """Do the whole search. Also returns the number of products."""

    def free(v: Vector) -> Vector:
        return finite_or(product(point.free * v), 0)

    def step(state: tuple[Search, Scalar]) -> tuple[Search, Scalar]:
        s = state[0]._replace(taken=state[0].taken + 1)
        return _solved(s, free(s.unit * s.direction), point.eps, 0)

    def solve(_: Scalar, state: tuple[Search, Scalar]) -> tuple[Search, Scalar]:
        s = uncounted_loop(lambda state: ~state[1], step, (state[0], jnp.bool(False)))[0]
        return next_stage(point, s), state[1] + s.taken

    first = next_stage(point, begin(point.x)._replace(diagonal=equilibrate(free, point.x)))
    return jax.lax.fori_loop(0, 2, solve, (first, jnp.int32(_SWEEPS * _SAMPLES)))


def equilibrate(product: Product, x: Vector) -> Vector:
    """The estimate of the diagonal alone."""

    def step(_: Scalar, s: Search) -> Search:
        return _equilibrated(s._replace(taken=s.taken + 1), product(s.unit * s.direction))

    return jax.lax.fori_loop(0, _SWEEPS * _SAMPLES, step, begin(x)).diagonal


def gain_outside(point: Candidate, s: Search) -> Scalar:
    """A bound on the gain that the first solve has missed, for its residual ρ.

    That is ρ²/2λ for the least curvature λ, which is known only if the second solve has converged.
    And over one extent, f falls by at most ρ times its length.
    """
    slope = s.unsolved * largest(s.unit * point.grad)
    side = point.free * irregular(s.unit.size, 0, s.unit.dtype)
    is_known = (dot(s.residual, s.residual) <= _FLAT_RESIDUAL) & (s.least > 0)
    least = jnp.where(is_known, dot(s.solution, side) / dot(s.solution, s.solution), 0)
    extent = norm(jnp.where(point.free, point.extent / s.unit, 0))
    return slope * jnp.fmin(slope / (2 * jnp.maximum(least, 8 * point.eps)), extent)


def directions(point: Candidate, s: Search) -> tuple[Matrix, jax.Array]:
    """Return the three directions, and the variables that may be flat along another.

    They are the Newton step, the flattest, and one that moves the variables too weak to change f.
    """
    # Where no curvature is negative, the second solve is a step of inverse iteration. That finds
    # the direction of a narrow valley to eps, and a comparison of curvatures only to √eps.
    flattest = jnp.where(s.least > 0, s.solution, s.flattest)
    # A solve that is merely slow ends with a solution of curvature above about 1/steps².
    side = point.free * irregular(s.unit.size, 0, s.unit.dtype)
    is_weak = ~(dot(s.solution, side) * 8 * _FLAT_STEPS**2 > dot(s.solution, s.solution))
    is_open = dot(s.residual, s.residual) > _FLAT_RESIDUAL
    unsure = is_open & (is_weak | (s.taken < _FLAT_STEPS)) & takes_part(flattest)
    extent = jnp.maximum(point.extent, 1)
    effect = jnp.abs(point.grad) * extent + s.diagonal * extent * extent
    weak = point.free & (effect <= point.eps**0.5 * jnp.abs(point.fun))
    back = weak * jnp.where(point.x == 0, extent, -point.x)
    rows = jnp.stack([s.unit * s.newton, s.unit * flattest, back])
    sizes = jnp.max(jnp.abs(rows) / point.units(s.diagonal), axis=1, keepdims=True)
    return finite_or(rows / sizes, 0), unsure
