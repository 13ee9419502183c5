"""The local quadratic model of the objective: directions that do not interact, and their curvature.

Gram and Schmidt's process, in the Hessian's inner product, finds the directions. Rounding leaves
curvatures below eps of the largest as noise, so those are measured again along the directions just
found. For a sum of squares that resolves them down to eps², as a QR factorisation would.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    dot,
    finite_or,
    largest,
    matvec,
    outer,
    vecmat,
)
from jaxdescent.objective.evaluation import Objective

Product = Callable[[Vector], Vector]

_MAX_DENSE = 64  # Above this many variables, the model has only three directions.
_SWEEPS, _PROBES = 6, 4
_DOUBTFUL = 1024  # A scaled curvature of so many eps is good to a per cent or so.
_UNRESOLVED = 64  # And one of so many eps² is rounding alone.


class Model(NamedTuple):
    """What the Hessian of the free variables says about a point.

    Attributes:
        bends: The size of each variable's own curvature.
        diagonal: The same, with a positive stand-in where it is zero.
        basis: A direction in each row, or zeros. They are conjugate where f is convex.
        curvatures: The second derivative along each.
        relative: The same, as a share of what it would be if the variables did not interact.
        slopes: The first derivative along each.
        steps: The Newton step along each, downhill even where f is concave.
        broken: Whether the Hessian is not finite.
        unsure: Variables that may be flat along a direction which is not in the basis.
        products: The number of Hessian-vector products used.
    """

    bends: Vector
    diagonal: Vector
    basis: Matrix
    curvatures: Vector
    relative: Vector
    slopes: Vector
    steps: Vector
    broken: Scalar
    unsure: jax.Array
    products: Scalar

    @property
    def gains(self) -> Vector:
        """The decrease of f that the model predicts for each step."""
        return -self.slopes * self.steps / 2

    def cost(self, move: Vector) -> Scalar:
        """A generous bound on what an error of `move` in x adds to f at a minimum."""
        return 4 * dot(self.bends * move, move)

    def spans(self, extent: Vector) -> Vector:
        """The length along each direction at which a variable has first moved by its `extent`."""
        return finite_or(1 / jnp.max(jnp.abs(self.basis) / extent, axis=1), 0)


def scatter(n: int, seed: Scalar | int, dtype: jnp.dtype) -> Vector:
    """A fixed vector of irregular entries, of either sign and of size 0.5 to 1."""
    bits = (jnp.arange(1, n + 1, dtype=jnp.uint32) + jnp.uint32(seed) * 7919) * 0x61C88647
    bits = (bits ^ (bits >> 15)) * 0x2C1B3C6D
    bits = (bits ^ (bits >> 13)) * 0x297A2D39
    return jnp.where(bits >> 31, -1, 1) * (0.5 + ((bits >> 15) & 0xFFFF).astype(dtype) / 2**17)


def model(
    objective: Objective,
    x: Vector,
    fun: Scalar,
    grad: Vector,
    free: jax.Array,
    extent: Vector,
    whole: bool = False,
) -> Model:
    """Build the model at x. `grad` is zero where `free` is false; `extent` is a long move.

    With `whole` it has a direction for every variable, however many there are.
    """
    n, eps, hessian = x.size, objective.eps, objective.hessian(x)

    def product(v: Vector) -> Vector:
        return jnp.where(free, hessian(v), 0)

    def stand_in(bends: Vector) -> Vector:
        """A variable with no curvature is scaled to move by its extent."""
        energy = jnp.where(grad != 0, jnp.abs(grad) * extent, largest(bends * extent * extent))
        other = finite_or(energy / extent / extent, 0)
        return jnp.where(bends > 0, bends, jnp.where(other > 0, other, 1))

    def units(bends: Vector) -> Vector:
        """Variables too weak to change f come last, and so stay out of the others' directions."""
        return jax.lax.rsqrt(jnp.maximum(stand_in(bends), eps * jnp.abs(fun) / extent / extent))

    if whole or n <= _MAX_DENSE:
        first = diagonal(free.astype(x.dtype))
        basis, curvatures, bends, broken, used = _conjugate(product, first, units, eps)
        unsure = jnp.zeros(n, bool)
    else:
        bends = finite_or(equilibrate(lambda v: finite_or(product(free * v), 0), x), 0)
        unit = free * jax.lax.rsqrt(stand_in(bends))
        first, unsure, steps = _few_directions(product, unit, grad, eps)
        idle = free & (jnp.abs(grad) * extent + bends * extent * extent <= eps**0.5 * jnp.abs(fun))
        first = jnp.stack([*first, idle * jnp.where(x == 0, extent, -x)])
        first = finite_or(first / jnp.max(jnp.abs(first) / units(bends), 1, keepdims=True), 0)
        basis, curvatures, _, broken, used = _conjugate(product, first, jnp.ones_like, eps)
        used += _SWEEPS * _PROBES + steps
    slopes = matvec(basis, grad)
    relative = curvatures / jnp.sum(basis * bends * basis, axis=1)
    found = basis, curvatures, relative, slopes
    local = Model(bends, stand_in(bends), *found, slopes, broken, unsure, used)
    resolved = jnp.abs(relative) > _UNRESOLVED * eps**2
    blind = -jnp.sign(slopes) * local.spans(extent)
    steps = jnp.where(resolved, finite_or(-slopes / jnp.abs(curvatures), blind), blind)
    return local._replace(steps=steps)


def _conjugate(
    product: Product, basis: Matrix, units: Product, eps: float
) -> tuple[Matrix, Vector, Vector, Scalar, Scalar]:
    """Make the rows of `basis` conjugate. `units` gives their scales from their own curvatures.

    Returns them, their curvatures, those that they had at first, whether any was not finite, and
    the number of products.
    """
    count, used = len(basis), jnp.any(basis != 0, axis=1)

    def doubtful(state: tuple[Matrix, Vector, Vector, Scalar, Scalar]) -> Scalar:
        small = jnp.any(used & (jnp.abs(state[1]) < _DOUBTFUL * eps))
        return (state[4] == 0) | ((state[4] == count) & small)

    def measure(state: tuple[Matrix, Vector, Vector, Scalar, Scalar]) -> tuple[jax.Array, ...]:
        basis, _, bends, broken, products = state
        matrix = jax.lax.map(lambda row: matvec(basis, product(row)), basis)
        broken |= ~jnp.all(jnp.isfinite(matrix))
        matrix = finite_or(matrix / 2 + matrix.T / 2, 0)
        bends = jnp.where(products == 0, jnp.abs(_diagonal_of(matrix)), bends)
        unit = jnp.where(products == 0, units(bends), 1)
        basis, matrix = _eliminate(unit[:, None] * basis, unit[:, None] * matrix * unit)
        return basis, _diagonal_of(matrix), bends, broken, products + count

    zeros = jnp.zeros(count, basis.dtype)
    first = basis, zeros, zeros, jnp.bool(False), jnp.int32(0)
    return jax.lax.while_loop(doubtful, measure, first)  # type: ignore[arg-type]


def _diagonal_of(matrix: Matrix) -> Vector:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def _eliminate(basis: Matrix, matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Take from the other directions their part along the stiffest, and so on with the rest.

    Where f is convex no share exceeds 1. Elsewhere, cutting it to 1 yields a concave direction.
    """

    def step(_: Scalar, state: tuple[Matrix, Matrix, jax.Array]) -> tuple[jax.Array, ...]:
        basis, matrix, left = state
        pivot = jnp.arange(len(left)) == jnp.argmax(
            jnp.where(left, jnp.abs(_diagonal_of(matrix)), -1)
        )
        pick, left = pivot.astype(basis.dtype), left & ~pivot
        row = vecmat(pick, matrix)
        bend = dot(pick, row)
        shares = jnp.where(left & (row != 0), jnp.clip(row / bend, -1, 1), 0)
        half = row - bend / 2 * shares
        matrix -= outer(shares, half) + outer(half, shares)
        return basis - outer(shares, vecmat(pick, basis)), matrix, left

    state = basis, matrix, jnp.ones(len(basis), bool)
    return jax.lax.fori_loop(1, len(basis), step, state)[:2]


def _few_directions(
    product: Product, unit: Vector, grad: Vector, eps: float
) -> tuple[Matrix, jax.Array, Scalar]:
    """Return the Newton step and the flattest direction, the unsure variables, and the products.

    The gradient may have no part along a flat or concave direction, so a second solve, for an
    irregular vector, looks for one. Only where there is none can that solve end with no residual.
    """

    def scaled(v: Vector) -> Vector:
        return unit * finite_or(product(unit * v), 0) + 8 * eps * v

    pull = finite_or(-unit * grad / largest(unit * grad), 0)
    sides = jnp.stack([pull, (unit > 0) * scatter(grad.size, 0, grad.dtype)])
    goals, limits = jnp.array([eps**1.5, 1e-3], grad.dtype), jnp.array([50, 400], jnp.int32)
    found = jax.lax.map(lambda a: _conjugate_gradients(scaled, eps, *a), (sides, goals, limits))
    flattest = jnp.where(found.least[0] < found.least[1], found.flattest[0], found.flattest[1])
    # Where no curvature is negative, the second solve is a step of inverse iteration. That aims
    # along a narrow valley to eps, and a comparison of curvatures only to its square root.
    flattest = jnp.where(jnp.min(found.least) > 0, found.solution[1], flattest)
    stuck = dot(found.residual[1], found.residual[1]) > goals[1]
    directions = unit * jnp.stack([found.solution[0], flattest])
    return directions, stuck & takes_part(flattest), jnp.sum(found.steps, dtype=jnp.int32)


def takes_part(scaled: jax.Array, trace: float = 0.03) -> jax.Array:
    """Which variables have more than a trace in each direction, given in units of curvature."""
    return jnp.abs(scaled) > trace * jnp.max(jnp.abs(scaled), axis=-1, keepdims=True)


def equilibrate(hvp: Product, x: Vector) -> Vector:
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
    flattest: Vector
    least: Scalar
    steps: Scalar


def _conjugate_gradients(
    product: Product, eps: float, side: Vector, goal: Scalar, limit: Scalar
) -> _Solve:
    """Solve for `side`, stopping after the first direction whose curvature is not positive."""

    def unfinished(s: _Solve) -> Scalar:
        return (s.steps < limit) & (s.least > 0) & (dot(s.residual, s.residual) > goal)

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
            flattest=jnp.where(bend / extent < s.least, s.direction, s.flattest),
            least=jnp.minimum(bend / extent, s.least),
            steps=s.steps + 1,
        )

    zero = jnp.zeros((), side.dtype)
    first = _Solve(0 * side, side, side, side, zero + jnp.inf, jnp.int32(0))
    return jax.lax.while_loop(unfinished, iterate, first)
