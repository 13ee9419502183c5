"""The residual problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), with their data.

Each entry has the residuals, the standard start and the published least sum of squares.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin

# fmt: off
BARD = np.array([.14, .18, .22, .25, .29, .32, .35, .39, .37, .58, .73, .96, 1.34, 2.10, 4.39])
GAUSSIAN = np.array([9, 44, 175, 540, 1295, 2420, 3521, 3989, 3521, 2420, 1295, 540, 175, 44, 9])
MEYER = np.array([34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147,
                  4427, 3820, 3307, 2872])
KOWALIK = np.array([[4, 2, 1, .5, .25, .167, .125, .1, .0833, .0714, .0625],
                    [.1957, .1947, .1735, .16, .0844, .0627, .0456, .0342, .0323, .0235, .0246]])
OSBORNE = np.array([844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603,
                    580, 558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411,
                    406]) / 1000
OSBORNE_TWO = np.array([
    1366, 1191, 1112, 1013, 991, 885, 831, 847, 786, 725, 746, 679, 608, 655, 616, 606, 602, 626,
    651, 724, 649, 649, 694, 644, 624, 661, 612, 558, 533, 495, 500, 423, 395, 375, 372, 391, 396,
    405, 428, 429, 523, 562, 607, 653, 672, 708, 633, 668, 645, 632, 591, 559, 597, 625, 739, 710,
    729, 720, 636, 581, 428, 292, 162, 98, 54]) / 1000
# fmt: on


def count(m: int) -> np.ndarray:
    return np.arange(1.0, m + 1)


def helical_valley(x: Any) -> Any:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def bard(x: Any) -> Any:
    u = count(15)
    return BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gulf(x: Any) -> Any:
    t = count(99) / 100
    return exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x: Any) -> Any:
    t = count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x: Any) -> Any:
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def wood(x: Any) -> Any:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def kowalik_osborne(x: Any) -> Any:
    u, y = KOWALIK
    return y - x[0] * (u * u + u * x[1]) / (u * u + u * x[2] + x[3])


def brown_dennis(x: Any) -> Any:
    t = count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def osborne(x: Any) -> Any:
    t = 10 * np.arange(33)
    return OSBORNE - x[0] - x[1] * exp(-t * x[3]) - x[2] * exp(-t * x[4])


def osborne_two(x: Any) -> Any:
    t = np.arange(65) / 10
    peaks = exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]
    return OSBORNE_TWO - x[0] * exp(-t * x[4]) - peaks


def biggs(x: Any) -> Any:
    t = count(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x: Any) -> Any:
    powers = (count(29)[:, None] / 29) ** np.arange(x.size)
    slopes = powers[:, :-1] @ (count(x.size - 1) * x[1:])
    return [slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def penalty_two(x: Any) -> Any:
    i, e = count(x.size)[1:], exp(x / 10)
    pairs = e[1:] + e[:-1] - exp(i / 10) - exp((i - 1) / 10)
    small = 1e-5**0.5 * jnp.concatenate([pairs, e[1:] - exp(-0.1)])
    return [x[0] - 0.2, small, count(x.size)[::-1] @ x**2 - 1]


def variably_dimensioned(x: Any) -> Any:
    total = count(x.size) @ (x - 1)
    return [x - 1, total, total**2]


def boundary_value(x: Any) -> Any:
    h, padded = 1 / (x.size + 1), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + h * h * (x + h * count(x.size) + 1) ** 3 / 2


def integral_equation(x: Any) -> Any:
    t = count(x.size) / (x.size + 1)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * green @ (x + t + 1) ** 3


def broyden_banded(x: Any) -> Any:
    offsets = count(x.size) - count(x.size)[:, None]
    band = (offsets >= -5) & (offsets <= 1) & (offsets != 0)
    return x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x))


def broyden_tridiagonal(x: Any) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def chebyquad(x: Any) -> Any:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(x.size - 1):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    return [p.mean() + (i % 2 == 0) / max(i * i - 1, 1) for i, p in enumerate(polynomials) if i]


PROBLEMS: dict[str, tuple[Callable[[Any], Any], Any, float]] = {
    "Rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], 0),
    "Freudenstein-Roth": (
        lambda x: [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ],
        [0.5, -2],
        0,
    ),
    "Powell badly scaled": (lambda x: [1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001], [0, 1], 0),
    "Brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
    "Beale": (
        lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.cumprod(x[1].repeat(3))),
        [1, 1],
        0,
    ),
    "Jennrich-Sampson": (
        lambda x: 2 + 2 * count(10) - exp(count(10)[:, None] * x).sum(1),
        [0.3, 0.4],
        124.362,
    ),
    "Helical valley": (helical_valley, [-1, 0, 0], 0),
    "Bard": (bard, [1, 1, 1], 8.21487e-3),
    "Gaussian": (
        lambda x: x[0] * exp(-x[1] * (4 - count(15) / 2 - x[2]) ** 2 / 2) - GAUSSIAN / 1e4,
        [0.4, 1, 0],
        1.12793e-8,
    ),
    "Meyer": (
        lambda x: x[0] * exp(x[1] / (45 + 5 * count(16) + x[2])) - MEYER,
        [0.02, 4000, 250],
        87.9458,
    ),
    "Gulf": (gulf, [5, 2.5, 0.15], 0),
    "Box": (box, [0, 10, 20], 0),
    "Powell singular": (powell_singular, [3, -1, 0, 1], 0),
    "Wood": (wood, [-3, -1, -3, -1], 0),
    "Kowalik-Osborne": (kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
    "Brown-Dennis": (brown_dennis, [25, 5, -5, -1], 85822.2),
    "Osborne 1": (osborne, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
    "Biggs": (biggs, [1, 2, 1, 1, 1, 1], 0),
    "Osborne 2": (osborne_two, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
    "Extended Rosenbrock": (
        lambda x: [10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]],
        [-1.2, 1] * 5,
        0,
    ),
    "Extended Powell": (lambda x: powell_singular(x.reshape(-1, 4).T), [3, -1, 0, 1] * 3, 0),
    "Watson": (watson, np.zeros(9), 1.39976e-6),
    "Penalty I": (lambda x: [1e-5**0.5 * (x - 1), x @ x - 0.25], count(10), 7.08765e-5),
    "Penalty II": (penalty_two, np.full(10, 0.5), 2.93660e-4),
    "Variably dimensioned": (variably_dimensioned, 1 - count(10) / 10, 0),
    "Trigonometric": (
        lambda x: 10 - cos(x).sum() + count(10) * (1 - cos(x)) - sin(x),
        np.full(10, 0.1),
        0,
    ),
    "Brown almost linear": (lambda x: [x[:-1] + x.sum() - 11, x.prod() - 1], np.full(10, 0.5), 0),
    "Boundary value": (boundary_value, count(10) / 11 * (count(10) / 11 - 1), 0),
    "Integral equation": (integral_equation, count(10) / 11 * (count(10) / 11 - 1), 0),
    "Broyden tridiagonal": (broyden_tridiagonal, -np.ones(10), 0),
    "Broyden banded": (broyden_banded, -np.ones(10), 0),
    "Linear, full rank": (lambda x: jnp.pad(x, (0, 10)) - x.sum() / 10 - 1, np.ones(10), 10),
    "Linear, rank 1": (lambda x: count(20) * (count(10) @ x) - 1, np.ones(10), 380 / 82),
    "Linear, rank 1, with zeros": (
        lambda x: np.r_[:19, 0] * (count(9)[1:] @ x[1:-1]) - 1,
        np.ones(10),
        454 / 74,
    ),
    "Chebyquad": (chebyquad, count(8) / 9, 3.51687e-3),
}
