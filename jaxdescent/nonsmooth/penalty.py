"""f with its bounds as further kinks, and its sizes near a point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest
from jaxdescent.base.pytree import select
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.variables.moves import resolution, typical_size
from jaxdescent.verdict.candidate import irregular

_EACH = 4  # Points at each of three distances.
# A start that is over 1024 times the move that doubles f would make the resolution too coarse.
_TOO_LARGE = 1024
SAMPLES = 3 * _EACH


class Sample(NamedTuple):
    """F and its gradient at x, and f at Px. Both values are infinite unless all are finite."""

    x: Vector
    fun: Scalar
    grad: Vector
    plain: Scalar


class Penalised(NamedTuple):
    """F(x) = f(Px) + 2 Σ wᵢ |x - Px|ᵢ, where P projects into the box.

    It has the minima of f in the box, and is convex if f is and 2wᵢ ≥ |∂f/∂xᵢ|.

    Attributes:
        slopes: w, the size of each entry of the gradient nearby.
        size: The typical size of each variable.
        noise: The change of f over the least move of x.
        is_lipschitz: False at a jump of f, and at a cusp, where the gradient is far larger than
            at the `radius`. Combinations of gradients then cannot confirm a minimum.
        is_level: Whether some variable changes f by less than √eps |f| over its `size`.
    """

    objective: Objective
    slopes: Vector
    size: Vector
    noise: Scalar
    is_lipschitz: Any = True
    is_level: Any = False

    @classmethod
    def near(cls, objective: Objective, x0: Vector, at: Sample) -> "Penalised":
        eps, x, fun, size = objective.eps, at.x, at.fun, typical_size(x0, at.x)
        first = jnp.minimum(jnp.abs(x0), finite_or(_TOO_LARGE * jnp.abs(fun / at.grad), 1))
        least = jnp.maximum(resolution(objective.program, first, x), eps**2 * size)
        plain = cls(objective, jnp.zeros_like(x), size, fun)

        def sampled(k: Scalar) -> Sample:
            way = irregular(x.size, k >> 1, x.dtype) * (1 - 2 * (k & 1))
            ladder = eps * size * (1 << 3 * (k % _EACH)) / 64
            length = jnp.where(k < _EACH, least, jnp.where(k < 2 * _EACH, plain.radius, ladder))
            return plain(plain.inside(x + length * way))

        found = jax.lax.map(sampled, jnp.arange(SAMPLES, dtype=jnp.int32))
        close, far, _ = jnp.max(jnp.abs(found.grad).reshape(3, _EACH, -1), axis=1)
        noise = largest(finite_or(found.plain[:_EACH] - fun, 0)) + dot(close, least) / 4
        # Where terms cancel, f can stay as it is over a longer move.
        hidden = jnp.sum(found.grad * (found.x - x), axis=1) * (found.plain == fun)
        noise += largest(hidden[-_EACH:]) + eps * jnp.abs(fun)
        slopes = jnp.maximum(close, far)
        is_level = jnp.any(plain.moves & (slopes * size <= eps**0.5 * jnp.abs(fun)))
        slopes = jnp.where(slopes > 0, slopes, largest(slopes * size) / size)
        most = eps**0.75 * (jnp.abs(fun) + dot(slopes, size))  # A greater change is a jump of f.
        is_lipschitz = (dot(close, size) <= 8 * dot(far, size)) & (noise <= most)
        return cls(objective, slopes, size, jnp.minimum(noise, most), is_lipschitz, is_level)

    @property
    def radius(self) -> Vector:
        """For each variable, a short move that is far beyond its rounding."""
        return self.objective.eps ** (1 / 3) * self.size

    @property
    def moves(self) -> jax.Array:
        box = self.objective.box
        return jnp.ones(self.slopes.shape, bool) if box is None else box.lower < box.upper

    def inside(self, x: Vector) -> Vector:
        box = self.objective.box
        return self.objective.program.layout.round(x if box is None else box.clip(x))

    def __call__(self, x: Vector, steep: bool = False) -> Sample:
        """If `steep`, wᵢ is at least |gᵢ| here, so the gradient is g plus an outward normal."""
        plain, grad = self.objective.value_and_grad(self.inside(x))
        fun = plain
        if (box := self.objective.box) is not None:
            out = x - box.clip(x)
            weights = 2 * (jnp.fmax(self.slopes, jnp.abs(grad)) if steep else self.slopes)
            fun += dot(weights, jnp.abs(out))
            grad = jnp.where(out == 0, grad, weights * jnp.sign(out))
            grad = jnp.where(self.moves, grad, 0)
        fun, plain = (finite_or(value + jnp.sum(0 * grad), jnp.inf) for value in (fun, plain))
        return Sample(x, fun, finite_or(grad, 0), plain)

    def lower(self, best: Sample, trial: Sample) -> Sample:
        """The better of a point in the box and the projection of `trial`."""
        projected = Sample(self.inside(trial.x), trial.plain, trial.grad, trial.plain)
        return select(trial.plain < best.fun, projected, best)

    def snapped(self, x: Vector, change: Scalar) -> Vector:
        """Put each variable on its bound if that changes f by less than `change`."""
        if (box := self.objective.box) is None:
            return x
        bound = jnp.where(x - box.lower < box.upper - x, box.lower, box.upper)
        return jnp.where(self.slopes * jnp.abs(x - bound) < change, bound, x)
