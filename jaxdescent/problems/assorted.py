"""The eleven functions of Kiran (2021), in the paper's order and with its boxes and starts.

The paper numbers its functions; those without a customary name are named here for their shape.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxdescent.problems.problem import define


def tilted_quadratic(v: Array) -> Array:
    x, y = v
    return x**2 + 4 * y**2 + 2 * x * y


def sine_valley(v: Array) -> Array:
    x, y = v
    return 3 * x**2 - jnp.sin(y)


def booth(v: Array) -> Array:
    x, y = v
    return (x + 2 * y - 7) ** 2 + (2 * x + y - 5) ** 2


def matyas(v: Array) -> Array:
    x, y = v
    return 0.26 * (x**2 + y**2) - 0.48 * x * y


def easom(v: Array) -> Array:
    x, y = v
    return -jnp.cos(x) * jnp.cos(y) * jnp.exp(-((x - math.pi) ** 2) - (y - math.pi) ** 2)


def mccormick(v: Array) -> Array:
    x, y = v
    return jnp.sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1


def mixed_quartic(v: Array) -> Array:
    x, y = v
    return 5 * x**4 + 6 * y**4 - 6 * x**2 + 2 * x * y + 5 * y**2 + 15 * x - 7 * y + 13


def schwefel_2_21(v: Array) -> Array:
    return jnp.max(jnp.abs(v))


def schwefel_2_22(v: Array) -> Array:
    x, y = v
    return jnp.abs(x) + jnp.abs(y) + jnp.abs(x * y)


def biquadratic(v: Array) -> Array:
    x, y = v
    return x**2 * (y**2 + 1) + y**2 * (x**2 + 1)


def shifted_abs(v: Array) -> Array:
    return jnp.sum(jnp.abs(v - 1))


def _source(number: int) -> str:
    return f"Kiran (2021), function {number}"


FIXED = (
    define(tilted_quadratic, 2, (-3, 3), starts=[(-3, -3)], at=[0], source=_source(1)),
    define(
        sine_valley,
        2,
        [(-1, 1), (-1, 3)],
        starts=[(0.9, -0.2)],
        minimum=-1.0,
        at=[(0, math.pi / 2)],
        source=_source(2),
    ),
    define(booth, 2, (-10, 10), starts=[(-9.5, 9.5)], at=[(1, 3)], source=_source(3)),
    define(matyas, 2, (-10, 10), starts=[(-8, -9.5)], at=[0], source=_source(4)),
    define(
        easom, 2, (1.75, 4.5), starts=[(1.9, 4.35)], minimum=-1.0, at=[math.pi], source=_source(5)
    ),
    define(
        mccormick,
        2,
        [(1.5, 3.5), (0.5, 2.5)],
        starts=[(1.6, 2.4)],
        minimum=2 * math.pi / 3 - math.sqrt(3) / 2,
        at=[(2 * math.pi / 3 + 0.5, 2 * math.pi / 3 - 0.5)],
        local=True,
        source=_source(6),
    ),
    define(
        mixed_quartic,
        2,
        (-2, 2),
        starts=[(1.9, -1.9)],
        minimum=-6.496118935491069,
        at=[(-1.142054928369237, 0.5433724812050867)],
        source=_source(7),
    ),
    define(
        schwefel_2_21, 2, (-50, 50), starts=[(-48, 43)], at=[0], smooth=False, source=_source(8)
    ),
    define(schwefel_2_22, 2, (-5, 5), starts=[(2.75, -5)], at=[0], smooth=False, source=_source(9)),
    define(biquadratic, 2, (-1.5, 1.5), starts=[(-1.5, 1.25)], at=[0], source=_source(10)),
    define(shifted_abs, 2, (-20, 20), starts=[(-8, 20)], at=[1], smooth=False, source=_source(11)),
)
