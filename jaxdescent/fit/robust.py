"""The errors of a fit with a robust loss, which is an M-estimator.

With the influence function ψ = r ρ'(r²/C²) and the Jacobian J of the plain residuals, the
covariance is s² (JᵀJ)⁻¹, where s² = K² [Σψ² / (m - n)] / mean(ψ')² and
K = 1 + (n / m) var(ψ') / mean(ψ')² (Huber, Robust Statistics, 1981, section 7.6).

If the residuals are in units of their own errors, those that are no outliers enter with the means
that they would have under a normal law, and the corrections for a finite m fall away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, finite_or, largest, namespace, norm
from jaxdescent.objective.kinds.squares import LeastSquares, joined

_OUTLIER = 4  # Standard deviations.
_QUANTILES = (np.arange(512) + 0.5) / 512

# ρ'(z) for each loss.
_WEIGHTS: dict[str, Callable[[Vector], Vector]] = {
    "soft_l1": lambda z: jax.lax.rsqrt(1 + z),
    "huber": lambda z: jax.lax.rsqrt(jnp.where(z > 1, z, 1)),
    "cauchy": lambda z: 1 / (1 + z),
    "arctan": lambda z: 1 / (1 + z * z),
}


class Influence(NamedTuple):
    """‖ψ‖, Σψ' and Σψ'² over `summed` residuals, and the means of ψ², ψ' and ψ'² for any others.

    The others are zero, as omitted points are, or under absolute errors they are no outliers.
    """

    summed: Scalar
    sums: Vector
    means: Vector


def _influence(cost: LeastSquares, sizes: Vector, parts: int) -> tuple[Vector, Vector]:
    """|ψ| and ψ', which for a complex residual is the mean over its two `parts`."""
    z = (sizes / cost.f_scale) ** 2
    weight, change = jax.jvp(_WEIGHTS[cost.loss], (z,), (z,))
    return weight * sizes, weight + 2 / parts * finite_or(change, 0)


def with_influence(cost: LeastSquares, has_aux: bool, absolute: bool) -> LeastSquares:
    """Return the plain sum of squares, whose aux is the `Influence` of the loss of `cost`."""

    def residuals(*args: Any) -> tuple[Vector, Influence]:
        r = joined(cost.residuals(*args)[0] if has_aux else cost.residuals(*args))
        parts, sizes = 1 + jnp.iscomplexobj(r), jnp.abs(r)
        counts, means = sizes > _OUTLIER * absolute, jnp.array([0, 1, 1], sizes.dtype)
        if absolute:
            from scipy.special import gammaincinv  # Only this needs it, and it is slow to import.

            squares = gammaincinv(parts / 2, _QUANTILES)  # Those of χ², up to a factor.
            usual = jnp.asarray(np.sqrt(parts * squares / squares.mean()), sizes.dtype)
            psi, slope = _influence(cost, usual, parts)
            means = jnp.stack([psi**2 / parts, slope, slope**2]).mean(axis=1)
        psi, slope = (jnp.where(counts, term, 0) for term in _influence(cost, sizes, parts))
        peak = jax.lax.stop_gradient(largest(psi))
        length = peak * norm(jnp.where(peak > 0, psi / peak, 1))
        sums = jnp.stack([length, parts * slope.sum(), parts * (slope**2).sum()])
        return r, Influence(parts * counts.sum(dtype=sums.dtype), sums, means)

    return LeastSquares(residuals)


def pooled(seen: Influence, counted: np.ndarray) -> Influence:
    """That of the `counted` runs' residuals together, as one run."""
    sums = seen.sums[counted].astype(float)
    total = np.hypot.reduce(sums[:, 0]), *sums[:, 1:].sum(axis=0)
    summed = seen.summed[counted].sum(keepdims=True, dtype=float)
    return Influence(summed, np.array([total]), seen.means[[np.argmax(counted)]])  # type: ignore[arg-type]


def scatter(seen: Influence, points: Any, freedom: Any, absolute: bool) -> tuple[Any, Any]:
    """Return s and mean(ψ') for each run. The Hessian of f is about mean(ψ') JᵀJ."""
    xp, length = namespace(seen.sums), seen.sums[:, 0]
    points, freedom = (xp.asarray(count, length.dtype) for count in (points, freedom))
    others = (points - seen.summed)[:, None] * seen.means
    slope, square = ((seen.sums[:, k] + others[:, k]) / points for k in (1, 2))
    if absolute:
        size = xp.sqrt((length**2 + others[:, 0]) / points)
    else:
        correction = 1 + (1 - freedom / points) * (square / slope**2 - 1)
        size = xp.where(freedom > 0, correction * length / xp.sqrt(freedom), xp.inf)
    return xp.where(slope > 0, size / slope, xp.inf), slope
