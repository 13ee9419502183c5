"""Objectives that are sums of squares."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot
from jaxdescent.objective.hazards import FINITE


def _ratio(rho: Callable[[Vector], Vector], slope: float) -> Callable[[Vector], Vector]:
    """ρ(z)/z. Near zero, where that is 0/0 and its derivative cancels, it is 1 + `slope`·z."""

    def ratio(z: Vector) -> Vector:
        small = z < jnp.finfo(z.dtype).eps ** 0.5
        safe = jnp.where(small, 1, z)
        return jnp.where(small, 1 + slope * z, rho(safe) / safe)

    return ratio


def _huber(z: Vector) -> Vector:
    z = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(z) - 1) / z


# ρ(z)/z for each of SciPy's losses, where z is a squared residual in units of `f_scale`.
LOSSES: dict[str, Callable[[Vector], Vector] | None] = {
    "linear": None,
    "soft_l1": lambda z: 2 / (jnp.sqrt(1 + z) + 1),
    "huber": _huber,
    "cauchy": _ratio(jnp.log1p, -0.5),
    "arctan": _ratio(jnp.arctan, 0.0),
}


@dataclasses.dataclass(frozen=True, eq=False)
class LeastSquares:
    """The objective ½ Σ C² ρ(rᵢ²/C²), for every entry point. Its default method is `LM`.

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree, real or complex. With
            `has_aux=True` it returns the pair (residuals, aux).
        loss: ρ, as in SciPy: "linear", "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: C, the size beyond which a residual counts as an outlier.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> cost = jd.LeastSquares(lambda x, y: x - y, loss="huber")
        >>> round(float(jd.minimize(cost, 0.0, args=(jnp.array([1.0, 1.0, 100.0]),)).x), 3)
        1.5
    """

    residuals: Callable[..., Any]
    loss: str = "linear"
    f_scale: Any = 1.0

    def __post_init__(self) -> None:
        if not callable(self.residuals):
            raise TypeError(f"residuals must be a function, not {type(self.residuals).__name__}.")
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {self.loss!r:.60}.")
        require("f_scale", self.f_scale, lambda v: 0 < v < float("inf"), "positive")

    def __call__(self, x: Any, *args: Any) -> Scalar:
        return half_square(self.roots(self.residuals(x, *args)))

    def roots(self, residuals: Any) -> Vector:
        """Return the vector whose squares are the terms C² ρ, with the signs of the residuals."""
        r = joined(residuals)
        if ratio := LOSSES[self.loss]:
            with jax.named_scope(FINITE):
                u = r / self.f_scale
                r = r * jnp.sqrt(ratio((u * u.conj()).real))
        return jnp.concatenate([r.real, r.imag]) if jnp.iscomplexobj(r) else r


class Units(NamedTuple):
    """Stands for the sum of squares of r / `residual`, as a function of z = x / `x`.

    Any constraints, and their limits, are divided by `constraints`.
    """

    x: Vector
    residual: Scalar
    constraints: Any = None

    @classmethod
    def plain(cls, variables: int, constraints: int, dtype: Any) -> "Units":
        ones: Any = np.ones(variables, dtype)
        return cls(ones, ones[0], np.ones(constraints, dtype) if constraints else None)

    def value(self, fun: Scalar) -> Scalar:
        """Return f in the user's units."""
        return fun * self.residual * self.residual

    def unscaled(self, z: Vector, fun: Scalar, grad: Vector) -> tuple[Vector, Scalar, Vector]:
        """The same for x, f and g."""
        return z * self.x, self.value(fun), grad * (self.residual / self.x) * self.residual


class Linearised(NamedTuple):
    """The triangular factor R of the Jacobian, and f, both in `units`."""

    triangle: Matrix
    fun: Scalar
    units: Units


def joined(residuals: Any) -> Vector:
    parts = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(residuals)]
    if not sum(part.size for part in parts):
        raise ValueError("residuals returned nothing. It must return at least one number.")
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts)


def half_square(roots: Vector) -> Scalar:
    return dot(roots, roots) / 2
