"""The point under audit, and the sizes by which a change of x or f there is judged."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, largest
from jaxdescent.objective.program import Problem
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.moves import position, resolution, typical_size


class Candidate(NamedTuple):
    """A point that may be a minimum.

    Attributes:
        grad: The gradient, with zeros for the variables that are not `free`.
        eps: The machine epsilon.
        strict_eps: The same, but at most float32's, so half precision does not loosen the tests.
        decrease: f(x0) - f(x).
        origin: x0.
        start: |x0|, or 1 where that is zero.
        extent: A long move of each variable: max(|x|, `start`).
        size: The same with |x0| capped at 1, since a start may be far too large.
        resolution: The least move of each variable that matters.
        rounding: The rounding error of f itself.
        out_of_steps: Whether the run cannot go on from a lower point.
        previous: f at the last audit that found a lower point, or infinity.
        most_noise: A known bound on the noise of f. The probes would take a kink for more.
        factor: For a sum of squares, that of its `Evaluation`.
    """

    problem: Problem
    box: Box | None
    x: Vector
    fun: Scalar
    grad: Vector
    free: jax.Array
    eps: float
    strict_eps: float
    decrease: Scalar
    origin: Vector
    start: Vector
    extent: Vector
    size: Vector
    resolution: Vector
    rounding: Scalar
    out_of_steps: Any = False
    factor: Any = None
    previous: Any = np.inf
    most_noise: Any = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        box: Box | None,
        x: Vector,
        fun: Scalar,
        grad: Vector,
        x0: Vector,
        fun0: Scalar,
    ) -> "Candidate":
        eps = problem.eps
        decrease, least = jnp.abs(fun0 - fun), resolution(problem, x0, x)
        extent = jnp.maximum(jnp.abs(x), start := jnp.where(x0 == 0, 1, jnp.abs(x0)))
        rounding = 2 * eps * jnp.abs(fun) + float(jnp.finfo(x.dtype).tiny) / eps
        free = jnp.ones(x.shape, bool)
        if box is not None:
            # A bound is met if the rest of the way there changes neither x nor f noticeably, and
            # holds its variable only if leaving it would raise f.
            slope = jnp.abs(grad)
            near = jnp.maximum(2 * eps * jnp.abs(x), jnp.minimum(least, eps * decrease / slope))
            near = jnp.fmax(near, rounding / (2 * x.size * slope))
            free = box.free(x, jnp.where(slope * extent > rounding, grad, 0), near)
            grad = jnp.where(free, grad, 0)
        return cls(
            problem=problem,
            box=box,
            x=x,
            fun=fun,
            grad=grad,
            free=free,
            eps=eps,
            strict_eps=min(eps, float(jnp.finfo(jnp.float32).eps)),
            decrease=decrease,
            origin=x0,
            start=start,
            extent=extent,
            size=typical_size(x0, x),
            resolution=least,
            rounding=rounding,
        )

    def moved(self, move: Vector) -> Vector:
        return position(self.problem, self.box, self.x, move, 1)

    def positive(self, diagonal: Vector) -> Vector:
        """Replace the zeros of |Hᵢᵢ| by a curvature that would stop the variable in one extent."""
        extent = jnp.maximum(self.extent, 1)
        energy = largest(diagonal * extent * extent)
        energy = jnp.where(self.grad != 0, jnp.abs(self.grad) * extent, energy)
        other = finite_or(energy / extent / extent, 0)
        return jnp.where(diagonal > 0, diagonal, jnp.where(other > 0, other, 1))

    def units(self, diagonal: Vector) -> Vector:
        """1/√Hᵢᵢ, but smaller for a variable too weak to change f, so that it is a late pivot."""
        extent = jnp.maximum(self.extent, 1)
        least = self.eps * jnp.abs(self.fun) / extent / extent
        return jax.lax.rsqrt(jnp.maximum(self.positive(diagonal), least))


def spans(basis: Matrix, extent: Vector) -> Vector:
    """The length along each row at which a variable has first moved by its `extent`."""
    return finite_or(1 / jnp.max(jnp.abs(basis) / extent, axis=-1), 0)


def cost(diagonal: Vector, move: Vector) -> Scalar:
    """4 Σ Hᵢᵢ δᵢ²: a generous bound on what an error δ of x adds to f at a minimum."""
    return 4 * dot(diagonal * move, move)


def within(box: Box | None, x: Vector, move: Vector) -> Scalar:
    """The multiple of `move`, from -1 to 1, that goes furthest inside the box."""
    if box is None:
        return jnp.ones((), x.dtype)
    ahead, behind = (jnp.minimum(box.max_step(x, way), 1) for way in (move, -move))
    return jnp.where(ahead >= behind, ahead, -behind)


def irregular(n: int, seed: Scalar | int, dtype: jnp.dtype) -> Vector:
    """A fixed pseudorandom vector, with entries of either sign and of size 0.5 to 1."""
    # A NumPy constant adds no operation to a trace.
    xp: Any = np if isinstance(seed, int) and n <= 4096 else jnp
    bits = (xp.arange(1, n + 1, dtype=xp.uint32) + xp.uint32(seed) * 7919) * 0x61C88647
    bits = (bits ^ (bits >> 15)) * 0x2C1B3C6D
    bits = (bits ^ (bits >> 13)) * 0x297A2D39
    size = 0.5 + ((bits >> 15) & 0xFFFF).astype(xp.float32) / 2**17
    return xp.where(bits >> 31, -size, size).astype(dtype)


def takes_part(scaled: jax.Array, share: float = 0.03) -> jax.Array:
    """Which variables have more than `share` of each direction, given in units of curvature."""
    return abs(scaled) > share * abs(scaled).max(axis=-1, keepdims=True)
