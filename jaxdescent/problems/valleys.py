"""The functions of Liu (2014) and of Liu, Chang and Chen (2015), with misprints corrected.

See doi:10.1155/2014/324181 and doi:10.6119/JMST-014-0221-1. Neither paper has boxes: those of
Rosenbrock and Schwefel 1.2 are Jabeen and Bhunia's, and the rest are our choice.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxdescent.problems.problem import Objective, Problem, define

_2015 = "Liu, Chang and Chen (2015)"
_BOTH = f"Liu (2014); {_2015}"


def cubic(v: Array) -> Array:
    x, y = v
    return x**3 / 3 + x**2 + y**2 / 2 - 3 * y


def powell(x: Array) -> Array:
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def whitley(x: Array) -> Array:
    y = 100 * (x[:, None] ** 2 - x) ** 2 + (1 - x) ** 2
    return jnp.sum(y**2 / 4000 - jnp.cos(y) + 1)


def parabolic_roof(x: Array) -> Array:
    """Minus the area of adjacent rectangles of widths x under the roof 100 − S²."""
    return -jnp.sum(x * (100 - jnp.cumsum(x) ** 2))


def circular_roof(x: Array) -> Array:
    """The same under the roof √(36² − S²); NaN once the rectangles pass its end."""
    return -jnp.sum(x * jnp.sqrt(1296 - jnp.cumsum(x) ** 2))


def _rosenbrock(n: int = 2) -> Problem:
    if n < 2:
        raise ValueError(f"'rosenbrock' needs at least 2 variables, got n={n}.")
    starts: dict[int, Sequence[ArrayLike]] = {
        # Johari, Rivaie and Mamat's four, then the 2015 paper's, then one inferred for 2014.
        2: [(-2, 2), (0.01, 0.01), (0.3, 1.6), (5, 5), (2, 0.5), (3, 2)],
        11: [0.7],
        20: [0],
    }
    source = f"{_BOTH}; Johari, Rivaie and Mamat (2018); Jabeen and Bhunia"
    return define(rosenbrock, n, (-5, 10), starts=starts.get(n, []), at=[1], source=source)


def _schwefel_1_2(n: int = 30) -> Problem:
    starts = [1] if n == 100 else []
    source = f"{_BOTH}; Jabeen and Bhunia"
    return define(schwefel_1_2, n, (-100, 100), starts=starts, at=[0], source=source)


def _whitley(n: int = 8) -> Problem:
    starts = [1.12] if n == 8 else []
    return define(whitley, n, (-10.24, 10.24), starts=starts, at=[1], source=_BOTH)


def _parabolic_roof(n: int = 95) -> Problem:
    # The gradient vanishes when Sᵢ₊₁² = Sᵢ² + 2xᵢSᵢ and the roof ends at Sₙ₊₁. The recurrence is
    # homogeneous, so one pass from any first width can be scaled to fit.
    edges = [0.0, 1.0]
    for _ in range(n):
        edges.append(math.sqrt(edges[-1] * (3 * edges[-1] - 2 * edges[-2])))
    s = 10 * np.array(edges[1:-1]) / edges[-1]
    return _roof(parabolic_roof, 10, s, 100 - s**2, [0.05] if n == 95 else [], _BOTH)


def _circular_roof(n: int = 20) -> Problem:
    # The gradient vanishes when the heights obey hᵢ₊₁ = hᵢ − xᵢSᵢ/hᵢ and hₙ₊₁ = 0. Bisect for the
    # widest first rectangle that leaves room for all n.
    def edges(first: float) -> list[float] | None:
        s = [0.0, first]
        for _ in range(n):
            height = math.sqrt(1296 - s[-1] ** 2)
            width = s[-1] - s[-2]
            if height**2 <= width * s[-1]:
                return None
            s.append(math.sqrt(1296 - (height - width * s[-1] / height) ** 2))
        return s[1:-1]

    low, high, best = 0.0, 36.0, None
    while low < (first := (low + high) / 2) < high:
        if trial := edges(first):
            low, best = first, trial
        else:
            high = first
    s = np.array(best)
    # The first start is the paper's. Steepest descent leaves the domain from there, but not from
    # the second, which is ours.
    return _roof(circular_roof, 36, s, np.sqrt(1296 - s**2), [1, 1.78] if n == 20 else [], _2015)


def _roof(
    fun: Objective,
    span: float,
    edges: np.ndarray,
    heights: np.ndarray,
    starts: Sequence[float],
    source: str,
) -> Problem:
    """A roof problem from its best rectangles, in a box where most points fit under the roof."""
    n, widths = len(edges), np.diff(edges, prepend=0)
    box = [(0, 1.25 * max(width, span / n)) for width in widths]
    area = float(widths @ heights)
    return define(fun, n, box, starts=starts, minimum=-area, at=[widths], local=True, source=source)


FIXED = (
    define(cubic, 2, (-2, 10), starts=[10], minimum=-4.5, at=[(0, 3)], local=True, source=_2015),
    define(powell, 4, (-4, 5), starts=[(3, -1, 0, 1)], at=[0], source=_BOTH),
)

SCALABLE: dict[str, Callable[..., Problem]] = {
    "rosenbrock": _rosenbrock,
    "schwefel_1_2": _schwefel_1_2,
    "whitley": _whitley,
    "parabolic_roof": _parabolic_roof,
    "circular_roof": _circular_roof,
}
