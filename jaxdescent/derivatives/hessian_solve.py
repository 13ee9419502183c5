"""Solve H v = b for a Hessian that may be badly scaled or singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, diagonal, dot, finite_or, largest, matvec
from jaxdescent.objective.guard import one_at_a_time
from jaxdescent.verdict.subspace import Product, equilibrate

_MAX_DENSE = 200
_BALANCING = 8  # Sweeps of Ruiz's scaling.
_FLAT = 8  # Curvature below this many rounding errors counts as none.
_SWEEPS = 10  # The most iterations, as a multiple of n.


def solve(eps: float, indefinite: bool, product: Product, side: Vector) -> Vector:
    """Return a least-squares solution, found with H scaled to about a unit diagonal.

    It is NaN if the iteration for a large H has not converged.
    """
    if indefinite or side.size <= _MAX_DENSE:
        return _dense(eps, product, side)
    unit = finite_or(jax.lax.rsqrt(equilibrate(product, side)), 1)
    size = largest(unit * side)
    scaled = finite_or(unit * side / size, 0)
    return unit * size * _conjugate_residuals(eps, lambda v: unit * product(unit * v), scaled)


def _dense(eps: float, product: Product, side: Vector) -> Vector:
    hessian = jax.vmap(product)(diagonal(jnp.ones_like(side)))
    unit = finite_or(jax.lax.rsqrt(jnp.abs(jnp.diag(hessian))), 1)
    for _ in range(_BALANCING):  # This changes nothing where the diagonal is the largest entry.
        unit *= finite_or(jax.lax.rsqrt(jnp.max(jnp.abs(unit[:, None] * hessian * unit), 1)), 1)
    values, vectors = one_at_a_time(jnp.linalg.eigh, unit[:, None] * hessian * unit)
    flat = jnp.abs(values) <= _FLAT * eps * largest(values)
    return unit * matvec(vectors, jnp.where(flat, 0, matvec(vectors.T, unit * side) / values))


class _Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    image: Vector  # H times the direction.
    curvature: Scalar  # residual · H residual
    steps: Scalar


def _conjugate_residuals(eps: float, product: Product, side: Vector) -> Vector:
    """Unlike conjugate gradients, this settles even if part of `side` lies where H is flat."""
    goal = eps**1.5 * dot(side, side)

    def unfinished(s: _Iterate) -> Scalar:
        squares = dot(s.residual, s.residual)
        curved = jnp.abs(s.curvature) > _FLAT * eps * squares
        return (squares > goal) & curved & (s.steps < _SWEEPS * side.size)

    def iterate(s: _Iterate) -> _Iterate:
        length = s.curvature / dot(s.image, s.image)
        residual = s.residual - length * s.image
        image = product(residual)
        curvature = dot(residual, image)
        return _Iterate(
            solution=s.solution + length * s.direction,
            residual=residual,
            direction=residual + curvature / s.curvature * s.direction,
            image=image + curvature / s.curvature * s.image,
            curvature=curvature,
            steps=s.steps + 1,
        )

    image = product(side)
    first = _Iterate(jnp.zeros_like(side), side, side, image, dot(side, image), jnp.int32(0))
    last = jax.lax.while_loop(unfinished, iterate, first)
    is_far = dot(last.residual, last.residual) > eps * dot(side, side)
    return jnp.where((last.steps == _SWEEPS * side.size) & is_far, jnp.nan, last.solution)
