"""Derivatives by differences, with a step that adapts to the scale of each variable.

A slope is that of the parabola through three points. They are centred on x, unless a bound or the
edge of the function's domain is in the way.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_EPS = float(np.finfo(float).eps)
#: The relative error of such a slope, which takes the place of the machine epsilon in a solve.
ACCURACY = _EPS ** (2 / 3)
_FACTOR, _MAX_TRIES = 32, 12  # By which a step changes, and how often.

Function = Callable[[np.ndarray], np.ndarray]


class Parabola(NamedTuple):
    """`first` and `second` are the greatest terms |f'| h and |f''| h² among the outputs."""

    slope: np.ndarray
    first: float
    second: float


def jacobian(
    function: Function, x: np.ndarray, value: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """`limits` has three rows: the lower bounds, the upper ones, and the typical sizes of x."""
    columns = np.zeros((value.size, x.size))
    size = float(np.abs(value).max(initial=0, where=np.isfinite(value)))
    for k, (own, lower, upper, typical) in enumerate(
        zip(x.tolist(), *limits.tolist(), strict=True)
    ):

        def along(to: float, k: int = k) -> np.ndarray:
            point = x.copy()
            point[k] = to
            return function(point) - value

        if lower < upper:
            columns[:, k] = _slope(along, own, (lower, upper), max(abs(own), typical), size)
    return columns


def _slope(
    change: Callable[[float], np.ndarray],
    x: float,
    limits: tuple[float, float],
    scale: float,
    size: float,
) -> np.ndarray:
    """Begin with h = eps^⅓ `scale`. `size` is that of the function."""
    step = _EPS ** (1 / 3) * scale
    best = _parabola(change, x, step, limits)
    # While rounding would take most of the digits, lengthen the step.
    while best.first + best.second < 1e-12 * size and _FACTOR * step < max(scale, 1) / 10:
        step *= _FACTOR
        best = _parabola(change, x, step, limits)
    if best.second <= max(1e-3 * best.first, 1e-8 * size):
        return best.slope
    # The step may be too long. Shorten it until two slopes agree, or noise makes them differ more.
    least, last = np.inf, best
    for _ in range(_MAX_TRIES):
        if (step := step / _FACTOR) < 64 * _EPS * abs(x):
            break
        new = _parabola(change, x, step, limits)
        gap = float(np.abs(new.slope - last.slope).max())
        if gap > least or new.first + new.second == 0 < last.first:  # Rounding hides the step.
            break
        if abs(new.second * _FACTOR**2 - last.second) <= last.second / 4 or new.second == 0:
            best, least = last, gap
            if gap * step <= 1e-7 * new.first + 1e-4 * new.second + 4 * _EPS * size:
                break
        elif least == np.inf and new.second <= 1e-8 * size:
            return new.slope if last.second > 1e-4 * size else last.slope
        last = new
    return best.slope


def _parabola(
    change: Callable[[float], np.ndarray], x: float, step: float, limits: tuple[float, float]
) -> Parabola:
    lower, upper = limits
    step = min(step, max(upper - x, x - lower) / 2)
    for ends in ((x + step, x - step), (x + step, x + 2 * step), (x - step, x - 2 * step)):
        a, b = (end - x for end in ends)
        if not (lower <= min(ends) and max(ends) <= upper and a and b and a != b):
            continue
        to_a, to_b = change(ends[0]) / a, change(ends[1]) / b
        half = (to_a - to_b) / (a - b)
        slope = to_a - a * half
        first, second = float(np.abs(slope).max()) * step, 2 * float(np.abs(half).max()) * step**2
        if np.isfinite(first):
            return Parabola(slope, first, second)
    return Parabola(change(x) * np.nan, np.nan, np.nan)
