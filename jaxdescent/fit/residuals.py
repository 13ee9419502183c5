"""The residuals of one curve, weighted, or as deviances for counts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.fit.curves import mismatch
from jaxdescent.fit.model import Model
from jaxdescent.objective.hazards import FINITE
from jaxdescent.objective.host.failures import Untraced


def of(model: Model, whitens: bool, misfit: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The weighted `misfit(model, y)`. Its arguments after p are those of `Problem.data`."""

    @relaxed()
    def residuals(p: jax.Array, x: Any, y: Any, used: Any, weights: Any, limits: Any) -> jax.Array:
        expected = model(x, p, limits)
        if expected.shape not in ((), y.shape):
            raise Untraced(mismatch(expected.shape, x, y))
        if used is not None:
            expected, y = jnp.where(used, expected, 1), jnp.where(used, y, 1)
        r = misfit(expected, y)
        if whitens:
            return jnp.dot(weights, r, precision="highest")
        if weights is None:
            return r
        return r * (weights if used is None else jnp.where(used, weights, 0))

    return residuals


@jax.named_scope(FINITE)
def of_roots(mean: jax.Array, count: jax.Array) -> jax.Array:
    """2 (√μ - √y), whose JᵀJ is the Fisher information Σ ∇μ ∇μᵀ / μ.

    That of the deviance residuals falls short of it where the counts are few.
    """
    return 2 * (jnp.sqrt(_off_zero(mean)) - jnp.sqrt(count))


def _off_zero(mean: jax.Array) -> jax.Array:
    """Far out in a tail the mean may underflow, where a root has no derivative."""
    return mean + jnp.finfo(mean.dtype).tiny ** 0.5


@jax.named_scope(FINITE)
def deviance(mean: jax.Array, count: jax.Array) -> jax.Array:
    """±√(2 (μ - y - y log(μ/y))), so that half its square is the negative log-likelihood.

    With u = (μ - y)/(μ + y) it is a series in u², which near μ = y loses no digits.
    """
    seen = jnp.where(count == 0, 1, count)
    u = (mean - seen) / (mean + seen)
    near = jnp.abs(u) < 0.1
    series = jnp.polyval(np.array([1 / k for k in range(17, 1, -2)], u.dtype), u * u)
    close = (mean - seen) * jnp.sqrt(2 * (1 - (1 - u) * u * series) / jnp.abs(mean + seen))
    apart = jnp.where(near | (count == 0), 2 * seen, mean)
    far = jnp.sign(u) * jnp.sqrt(2 * (apart - seen - seen * jnp.log(apart / seen)))
    empty = jnp.sqrt(2 * jnp.where(count == 0, _off_zero(mean.astype(u.dtype)), 1))
    return jnp.where(count == 0, empty, jnp.where(count < 0, jnp.nan, jnp.where(near, close, far)))
