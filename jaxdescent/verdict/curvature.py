"""The local quadratic model of the objective, in variables scaled to unit curvature."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest, matvec
from jaxdescent.objective.evaluation import Objective

_MAX_DENSE = 64
_SWEEPS, _PROBES = 6, 4
_MAX_ITERATIONS = 50


class Model(NamedTuple):
    """What the Hessian of the free variables says about a point.

    Attributes:
        bends: The size of each variable's own curvature.
        diagonal: The same, with a positive stand-in where it is zero.
        newton: The Newton step, or as much of it as conjugate gradients found.
        gain: The decrease of f that the model predicts for it.
        flattest: The direction of least curvature met.
        least: That curvature, where each variable's own counts as 1.
        products: The number of Hessian-vector products used.
    """

    bends: Vector
    diagonal: Vector
    newton: Vector
    gain: Scalar
    flattest: Vector
    least: Scalar
    products: Scalar


def scatter(n: int, seed: Scalar | int, dtype: jnp.dtype) -> Vector:
    """A fixed vector of irregular entries, of either sign and of size 0.5 to 1."""
    bits = (jnp.arange(1, n + 1, dtype=jnp.uint32) + jnp.uint32(seed) * 7919) * 0x61C88647
    bits = (bits ^ (bits >> 15)) * 0x2C1B3C6D
    bits = (bits ^ (bits >> 13)) * 0x297A2D39
    return jnp.where(bits >> 31, -1, 1) * (0.5 + ((bits >> 15) & 0xFFFF).astype(dtype) / 2**17)


def model(objective: Objective, x: Vector, grad: Vector, free: jax.Array) -> Model:
    """Build the model at x. `grad` is zero where `free` is false."""
    n = x.size

    def hvp(v: Vector) -> Vector:
        return jnp.where(free, finite_or(objective.hvp(x, jnp.where(free, v, 0)), 0), 0)

    if n <= _MAX_DENSE:
        hessian = jax.lax.map(lambda k: hvp((jnp.arange(n) == k).astype(x.dtype)), jnp.arange(n))
        bends = jnp.abs(jnp.sum(jnp.where(jnp.eye(n, dtype=bool), hessian, 0), axis=0))
    else:
        bends = equilibrate(hvp, x)
    # Where f is linear in a variable, let it move by its own size.
    linear = jnp.abs(grad) / jnp.maximum(jnp.abs(x), 1)
    other = jnp.where(largest(bends) > 0, largest(bends), 1)
    diagonal = jnp.where(bends > 0, bends, jnp.where(linear > 0, linear, other))
    unit = jax.lax.rsqrt(diagonal)

    def scaled(v: Vector) -> Vector:
        product = matvec(hessian, unit * v) if n <= _MAX_DENSE else hvp(unit * v)
        return unit * product + 8 * objective.eps * v

    # The gradient may have no part along a saddle's way down, so a second solve looks for it.
    size = largest(unit * grad)
    sides = jnp.stack([finite_or(-unit * grad / size, 0), free * scatter(n, 0, x.dtype)])
    limit = min(2 * n, _MAX_ITERATIONS)
    found = jax.lax.map(
        lambda side: _conjugate_gradients(scaled, side, limit, objective.eps), sides
    )
    flattest = jnp.where(found.least[0] < found.least[1], found.flattest[0], found.flattest[1])
    # Where no curvature is negative, the second solve is a step of inverse iteration. That aims
    # along a narrow valley to eps, and a comparison of curvatures only to its square root.
    flattest = jnp.where(jnp.min(found.least) > 0, found.solution[1], flattest)
    return Model(
        bends,
        diagonal,
        newton=unit * size * found.solution[0],
        gain=size * found.gain[0] * size,
        flattest=unit * flattest,
        least=jnp.min(found.least),
        products=jnp.int32(n) if n <= _MAX_DENSE else _SWEEPS * _PROBES + jnp.sum(found.steps),
    )


def equilibrate(hvp: Callable[[Vector], Vector], x: Vector) -> Vector:
    """Estimate the Hessian's diagonal as the scaling that gives its rows unit length."""

    def sweep(k: Scalar, diagonal: Vector) -> Vector:
        unit = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
        seeds = 1 + k * _PROBES + jnp.arange(_PROBES)
        rows = jax.lax.map(lambda seed: hvp(unit * jnp.sign(scatter(x.size, seed, x.dtype))), seeds)
        return jnp.mean(jnp.abs(rows), axis=0) / unit

    return jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones_like(x))


class _Solve(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    gain: Scalar
    flattest: Vector
    least: Scalar
    steps: Scalar


def _conjugate_gradients(
    product: Callable[[Vector], Vector], side: Vector, limit: int, eps: float
) -> _Solve:
    """Solve for `side`, stopping after the first direction whose curvature is not positive."""

    def unfinished(s: _Solve) -> Scalar:
        return (s.steps < limit) & (s.least > 0) & (dot(s.residual, s.residual) > eps**1.5)

    def iterate(s: _Solve) -> _Solve:
        image = product(s.direction)
        squares, bend = dot(s.residual, s.residual), dot(s.direction, image)
        extent = dot(s.direction, s.direction)
        length = squares / jnp.maximum(jnp.abs(bend), eps * extent)
        residual = s.residual - length * image
        return _Solve(
            solution=s.solution + length * s.direction,
            residual=residual,
            direction=residual + dot(residual, residual) / squares * s.direction,
            gain=s.gain + length * squares / 2,
            flattest=jnp.where(bend / extent < s.least, s.direction, s.flattest),
            least=jnp.minimum(bend / extent, s.least),
            steps=s.steps + 1,
        )

    zero = jnp.zeros((), side.dtype)
    first = _Solve(0 * side, side, side, zero, side, zero + jnp.inf, jnp.int32(0))
    return jax.lax.while_loop(unfinished, iterate, first)
