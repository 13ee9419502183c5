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
    terms: int  # Of the Taylor series, enough for |r| ≤ π/2.


_RECIPES = {
    "float32": _Recipe(2.0**12, ("0x1.922p0", "-0x1.2aep-18", "-0x1.deap-31", "0x1.184698p-44"), 7),
    "float64": _Recipe(
        2.0**20, ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69"), 11
    ),
}


def sin(x: jax.Array) -> jax.Array:
    return _quick_if_small(x, 0, jnp.sin)


def cos(x: jax.Array) -> jax.Array:
    return _quick_if_small(x, 1, jnp.cos)


def _quick_if_small(x: jax.Array, quarters: int, exact: Callable[..., jax.Array]) -> jax.Array:
    recipe = _RECIPES[x.dtype.name]
    small = jnp.max(jnp.abs(x)) < recipe.largest
    return jax.lax.cond(small, lambda x: _turned(x, quarters, recipe), exact, x)


def _turned(x: jax.Array, quarters: int, recipe: _Recipe) -> jax.Array:
    """sin(x + quarters · π/2), by Cody and Waite's reduction of that angle to k π + r."""
    k = jnp.floor(x * (1 / math.pi) + (1 + quarters) / 2)
    r = x
    for part in recipe.half_pi:
        r -= (2 * k - quarters) * float.fromhex(part)
    square = r * r
    first, *others = ((-1) ** n / math.factorial(2 * n + 1) for n in range(recipe.terms - 1, 0, -1))
    total = first * square
    for coefficient in others:
        total = (total + coefficient) * square
    sine = r + r * total
    return jnp.where(k.astype(jnp.int32) & 1, -sine, sine)
