"""Sine and cosine as plain arithmetic, for CPU kernels.

XLA has vectorised code of its own for exp and log, but calls the C library for each sine, which
then takes most of the time of any periodic objective. These agree with it to 2 ulp.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp


class _Recipe(NamedTuple):
    largest: float  # Larger angles go to the C library.
    half_pi: tuple[str, ...]  # A sum whose parts, but the last, have exact multiples up to there.
    terms: int  # Of each Taylor series, enough for |r| ≤ π/4.


_RECIPES = {
    "float32": _Recipe(2.0**12, ("0x1.922p0", "-0x1.2aep-18", "-0x1.deap-31", "0x1.184698p-44"), 5),
    "float64": _Recipe(2.0**20, ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69"), 8),
}


def sin(x: jax.Array) -> jax.Array:
    return _quick_if_small(x, 0, jnp.sin)


def cos(x: jax.Array) -> jax.Array:
    return _quick_if_small(x, 1, jnp.cos)


def _quick_if_small(x: jax.Array, quarters: int, exact: Callable[..., jax.Array]) -> jax.Array:
    recipe = _RECIPES[x.dtype.name]
    small = jnp.max(jnp.abs(x)) < recipe.largest
    return jax.lax.cond(small, lambda x: _shifted_sine(x, quarters, recipe), exact, x)


def _shifted_sine(x: jax.Array, quarters: int, recipe: _Recipe) -> jax.Array:
    """sin(x + quarters · π/2), by Cody and Waite's reduction of x to k π/2 + r.

    Near ±1 the value comes from the cosine's series, 1 less something positive, so it never
    leaves [-1, 1].
    """
    k = jnp.floor(x * (2 / math.pi) + 0.5)
    r = x
    for part in recipe.half_pi:
        r -= k * float.fromhex(part)
    square, quadrant = r * r, k.astype(jnp.int32) + quarters
    odd = (quadrant & 1) == 1
    total = jnp.zeros_like(x)
    for n in range(recipe.terms, 0, -1):
        even = (-1) ** n / math.factorial(2 * n)
        total = (total + jnp.where(odd, even, even / (2 * n + 1)).astype(x.dtype)) * square
    lead = jnp.where(odd, 1, r)
    value = lead + lead * total
    value = jnp.where(quadrant & 2, -value, value)
    return value if quarters else jnp.where(x == 0, x, value)  # The sine keeps the sign of zero.
