"""The exact line search: the best minimiser along the ray."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, largest, norm
from jaxdescent.base.pytree import pytree, select, static
from jaxdescent.lane.method import Line, Step

_CANDIDATES = 4
_REFINEMENTS = 24
_MAX_NUMBERS = 2**12  # Coordinates of trial points that one lane holds at a time.


@pytree
class Exact(Step):
    """Go to the lowest local minimiser of f on the ray.

    One tick samples the slope on a geometric grid. It then solves for the root in the four lowest
    intervals where the slope turns upwards. If there is none, the safeguard takes the lowest
    sample.

    Args:
        first: Go to the nearest minimiser instead.
        per_decade: The samples to each factor of ten: by default 32, or 4 with `first`.
        nearest: The least distance sampled, in units of max(1, ‖x‖∞).
        farthest: The greatest.
    """

    first: bool = static(default=False)
    per_decade: int | None = static(default=None)
    nearest: float = static(default=1e-14)
    farthest: float = static(default=1e4)

    def check(self) -> None:
        if self.per_decade is not None:
            require("per_decade", self.per_decade, lambda v: v >= 1, "at least 1")
        require("nearest", self.nearest, lambda v: 0 < v < self.farthest, "in (0, farthest)")
        require("farthest", self.farthest, math.isfinite, "finite")

    def begin(self, line: Line, state: tuple[()]) -> tuple[Scalar, tuple[()]]:
        lengths, values, slopes = self._sample(line)
        turns = (slopes[:-1] < 0) & (slopes[1:] >= 0) & jnp.isfinite(values[:-1])
        if self.first:
            picks = jnp.argmax(turns)[None]
        else:
            lowest = jnp.where(turns, jnp.fmin(values[:-1], values[1:]), jnp.inf)
            picks = _least(lowest, _CANDIDATES)
        ends = _Interval(lengths[picks], slopes[picks], lengths[picks + 1], slopes[picks + 1])
        roots, depths = jax.vmap(lambda interval: _root(line, interval, picks.size))(ends)
        depths = jnp.where(turns[picks] & jnp.isfinite(depths), depths, jnp.inf)
        none = jnp.zeros_like(line.slope)
        if line.point.safeguard:
            none = lengths[1 + jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf)[1:])]
        return jnp.where(jnp.min(depths) < jnp.inf, roots[jnp.argmin(depths)], none), state

    def _sample(self, line: Line) -> tuple[Vector, Vector, Vector]:
        """Return lengths from zero upwards, with f and its slope at each."""
        per_decade = self.per_decade or (4 if self.first else 32)
        count = math.ceil(per_decade * math.log10(self.farthest / self.nearest)) + 1
        blocks = math.ceil(count / max(1, _MAX_NUMBERS // line.direction.size))
        count = blocks * math.ceil(count / blocks)
        distances = np.geomspace(self.nearest, self.farthest, count).astype(line.slope.dtype)
        lengths = distances * (jnp.maximum(largest(line.point.x), 1) / norm(line.direction))
        evaluate = jax.vmap(lambda length: line.value_and_slope(length, times=count))
        values, slopes = jax.lax.map(evaluate, lengths.reshape(blocks, -1))
        return (
            jnp.append(jnp.zeros_like(line.slope), lengths),
            jnp.append(line.point.fun, values),
            jnp.append(line.slope, slopes),
        )


def _least(values: Vector, count: int) -> jax.Array:
    """The places of the `count` least values. Unlike `top_k`, this fits in a CPU kernel."""
    places = []
    for _ in range(count):
        places.append(jnp.argmin(values))
        values = jnp.where(jnp.arange(values.size) == places[-1], jnp.inf, values)
    return jnp.stack(places)


class _Interval(NamedTuple):
    """Two lengths with slopes of opposite sign; `b` is the newer."""

    a: Scalar
    slope_a: Scalar
    b: Scalar
    slope_b: Scalar


def _root(line: Line, interval: _Interval, times: int) -> tuple[Scalar, Scalar]:
    """Return the root of the slope, and f there, by false position with the Illinois rule."""

    def refine(k: Scalar, carry: tuple[_Interval, Scalar]) -> tuple[_Interval, Scalar]:
        (a, slope_a, b, slope_b), _ = carry
        share = slope_b / (slope_b - slope_a)
        # Early bisections help at kinks and multiple roots, where false position crawls.
        bisect = ~((share >= 0) & (share <= 1)) | ((k < 8) & (k % 2 == 1) & (slope_b != 0))
        t = b + jnp.where(bisect, 0.5, share) * (a - b)
        value, slope = line.value_and_slope(t, times=times * _REFINEMENTS)
        crossed = (slope < 0) != (slope_b < 0)
        kept = _Interval(a, slope_a * jnp.where(bisect, 1, 0.5), t, slope)
        return select(crossed, _Interval(b, slope_b, t, slope), kept), value

    found, value = jax.lax.fori_loop(0, _REFINEMENTS, refine, (interval, line.point.fun))
    return found.b, value
