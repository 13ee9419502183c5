"""Test whether the gradient jumps near a point, and in which variables.

At a kink, the slope along d changes nearly as much over x ± d/k as over x ± d. If f is smooth, the
first change is about 1/k of the second.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, dot
from jaxdescent.nonsmooth.penalty import Penalised

_SHORTER = 16  # k, along a variable.


class Jumps(NamedTuple):
    """Where the slope jumps.

    Attributes:
        anywhere: Along the move or a variable. If not, x may be on the floor of a narrow curved
            valley. That can pass every other test of a kink, though f still falls along it.
        variables: Those along which it does so at some length between rounding and the `radius`.
    """

    anywhere: Scalar
    variables: jax.Array
    evaluations: int


def find(function: Penalised, x: Vector, move: Vector, rise: Scalar) -> Jumps:
    """A jump counts if its product with d is more than an eighth of `rise`."""
    n, count = x.size, 1 + math.ceil(math.log(function.objective.eps ** (-2 / 3), _SHORTER))
    shares = np.append(np.tile(float(_SHORTER) ** -np.arange(count), n), [1, 0.25]).astype(x.dtype)
    lines = np.append(np.repeat(np.arange(n), count), [n, n]).astype(np.int32)

    def slope(sample: tuple[Scalar, Scalar]) -> Scalar:
        line, t = sample
        d = jnp.where(line == n, move, jnp.where(jnp.arange(n) == line, function.radius, 0))
        return dot(function(x + t * d, steep=True).grad, d)

    slopes = jax.lax.map(slope, (np.tile(lines, 2), np.append(shares, -shares)))
    changes = slopes[: lines.size] - slopes[lines.size :]

    def jumps(outer: jax.Array, inner: jax.Array, k: int) -> jax.Array:
        return (inner > rise / 8) & (inner > jnp.abs(outer) / k**0.5) & (inner < 2 * outer)

    each, lengths = jnp.abs(changes[:-2]).reshape(n, count), shares[: count - 1]
    variables = jnp.any(jumps(each[:, :-1] * lengths, each[:, 1:] * lengths, _SHORTER), axis=1)
    return Jumps(jumps(changes[-2], changes[-1], 4) | jnp.any(variables), variables, slopes.size)
