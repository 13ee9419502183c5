"""The covariance s² (JᵀJ)⁻¹ of a least-squares fit, for a batch in NumPy or JAX arrays."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.factorisations import gram_schmidt
from jaxdescent.base.linalg import namespace
from jaxdescent.derivatives.inverse_hessian import inverse
from jaxdescent.engine.backends import sizing
from jaxdescent.objective.kinds.squares import Linearised
from jaxdescent.results.status import Status

_DAMPING = 16  # In eps, for columns of length 1.
_MAX_SUBSTITUTION = 16  # Columns. With more, matrix products are quicker.


class ScaledCovariance(NamedTuple):
    """The covariance `unit`ᵢ `shape`ᵢⱼ `unit`ⱼ. An error may be in range when its square is not.

    For least squares, `shape` is `root` `root`ᵀ, where `root` is R⁻¹ for the Jacobian J = QR.
    """

    shape: Any
    unit: Any
    root: Any = None

    @property
    def correlation_factor(self) -> Any:
        """`root` with rows of length 1. They are NaN where an error is 0, infinite or NaN."""
        xp = namespace(self.shape)
        variances = xp.diagonal(self.shape, axis1=-2, axis2=-1)[..., None]
        is_known = (variances > 0) & (variances < xp.inf)
        return self.root * xp.where(is_known, xp.where(is_known, variances, 1) ** -0.5, xp.nan)

    @property
    def matrix(self) -> Any:
        xp = namespace(self.shape)
        finite = xp.isfinite(self.shape)  # The unit of an exact fit is zero.
        rows, columns = self.unit[..., None], self.unit[..., None, :]
        if xp is np and finite.all():
            return self.shape * rows * columns
        return xp.where(finite, xp.where(finite, self.shape, 0) * rows * columns, self.shape)

    @property
    def stderr(self) -> Any:
        xp = namespace(self.shape)
        variances = xp.diagonal(self.shape, axis1=-2, axis2=-1)
        held = variances == 0  # There the root has no derivative.
        return xp.where(held, 0, xp.sqrt(xp.where(held, 1, variances))) * self.unit


def has_errors(status: Any) -> Any:
    return (status <= Status.F_TARGET.value) | (status == Status.STALLED.value)


def is_finite(triangles: np.ndarray, status: Any) -> bool:
    """Whether every run that has errors has a finite factor."""
    finite = np.isfinite(triangles)
    return bool(finite.all() or finite[has_errors(status)].all())


def flagged(
    spread: ScaledCovariance, undetermined: Any, fixed: Any, status: Any
) -> ScaledCovariance:
    """Infinite for the undetermined variables, zero for the fixed, and NaN if the run failed."""
    xp, shape = namespace(spread.shape, undetermined), spread.shape
    for marks, value in ((undetermined, xp.inf), (fixed, 0)):
        if xp is jnp or marks.any():
            shape = xp.where(marks[..., None] | marks[..., None, :], value, shape)
    shape = xp.where(has_errors(status)[..., None, None], shape, xp.nan)
    return ScaledCovariance(shape, xp.where(undetermined | fixed, 1, spread.unit), spread.root)


def _orthogonal(rows: np.ndarray) -> np.ndarray:
    """The rows of `gram_schmidt` by LAPACK: diag(R) R⁻ᵀ A, where Aᵀ = QR."""
    upper: Any = np.linalg.qr(np.nan_to_num(rows).swapaxes(-1, -2), "r")
    pivots = np.diagonal(upper, axis1=-2, axis2=-1)
    return _inverted(upper / pivots[..., None]).swapaxes(-1, -2) @ rows


def _inverted(triangles: np.ndarray) -> np.ndarray:
    """The inverse of each upper triangle, which is not finite if a pivot is zero."""
    n = triangles.shape[-1]
    if n > _MAX_SUBSTITUTION:  # [[A, B], [0, C]]⁻¹ = [[A⁻¹, -A⁻¹BC⁻¹], [0, C⁻¹]]
        inverted, a, c = np.zeros_like(triangles), slice(n // 2), slice(n // 2, n)
        for half in (a, c):
            inverted[:, half, half] = _inverted(triangles[:, half, half])
        inverted[:, a, c] = -inverted[:, a, a] @ triangles[:, a, c] @ inverted[:, c, c]
        return inverted
    r = np.ascontiguousarray(np.moveaxis(triangles, 0, -1))  # NumPy is quick on a long inner axis.
    inverted = np.zeros_like(r)
    for k in reversed(range(n)):
        inverted[k, k], later = 1, slice(k + 1, None)
        inverted[k, later] = -np.einsum("jb,jlb->lb", r[k, later], inverted[later, later])
        inverted[k, k:] /= r[k, k]
    return np.moveaxis(inverted, -1, 0)


def _inverse_gram(triangle: Any, eps: float) -> tuple[Any, ...]:
    """(RᵀR)⁻¹ for columns of length 1, its root, their lengths, and the undetermined variables."""
    xp, columns, n = namespace(triangle), triangle.swapaxes(-1, -2), triangle.shape[-1]
    squares, root = (columns * columns).sum(-1), _DAMPING * eps
    lengths = xp.sqrt(xp.where(squares > 0, squares, 1))
    # The damping keeps a dependent column, which is only rounding, from skewing the later ones.
    damping = xp.zeros_like(columns) + root * xp.eye(n, dtype=triangle.dtype)
    rows = xp.concatenate([columns / lengths[..., None], damping], -1)
    rows = _orthogonal(rows) if xp is np else gram_schmidt(rows, n, False)[0]
    squares, damped = (rows[..., :n] ** 2).sum(-1), (rows[..., n:] ** 2).sum(-1)
    shape, inverted, loose = inverse(rows[..., n:] / root, squares, 1, squares > 3 * damped, eps)
    return shape, inverted, lengths, loose


def _by_substitution(triangles: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same as R⁻¹R⁻ᵀ, with R⁻¹ and the lengths. It is quicker, for independent columns."""
    if triangles.shape[-1] > _MAX_SUBSTITUTION:
        lengths = np.linalg.norm(triangles, axis=1)
        inverted = _inverted(triangles) * lengths[..., None]
        return inverted @ inverted.swapaxes(1, 2), inverted, lengths
    r = np.ascontiguousarray(np.moveaxis(triangles, 0, -1))
    lengths = np.sqrt(np.einsum("ijb,ijb->jb", r, r))
    inverted = np.moveaxis(_inverted(np.moveaxis(r, -1, 0)), 0, -1) * lengths[:, None]
    return np.einsum("ikb,jkb->bij", inverted, inverted), np.moveaxis(inverted, -1, 0), lengths.T


def _for_each(triangles: Any, wanted: Any, eps: float) -> Any:
    invert = functools.partial(_inverse_gram, eps=eps)
    if namespace(triangles) is jnp:
        return jax.vmap(invert)(triangles)
    if not wanted.all():  # The others cost nothing.
        whole = (
            np.zeros_like(triangles),
            np.zeros_like(triangles),
            np.ones_like(triangles[:, 0]),
            np.zeros(triangles.shape[:2], bool),
        )
        for column, rows in zip(
            whole, _for_each(triangles[wanted], wanted[wanted], eps), strict=True
        ):
            column[wanted] = rows
        return whole
    blocks = np.array_split(triangles, min(1 + triangles.size // 2**17, len(triangles) or 1))

    @np.errstate(all="ignore")
    def part(block: np.ndarray) -> Any:
        shape, root, lengths = _by_substitution(block)
        loose = np.zeros(lengths.shape, bool)
        # The rest are those that the damping would change by a thousandth.
        rest = np.flatnonzero(~(np.einsum("bii->b", shape) < 1e-3 / (_DAMPING * eps) ** 2))
        if rest.size:
            shape[rest], root[rest], lengths[rest], loose[rest] = invert(block[rest])
        return shape, root, lengths, loose

    with ThreadPoolExecutor(sizing.cores()) as threads:
        parts = list((threads.map if blocks[1:] else map)(part, blocks))
    return map(np.concatenate, zip(*parts, strict=True))


def scatter(known: Linearised, freedom: Any, absolute: bool) -> Any:
    """s, in the residuals' unit: 1 if their errors are `absolute`, and else √(2f / `freedom`)."""
    if absolute:
        return 1 / known.units.residual
    xp = namespace(known.fun)
    variance = 2 * xp.abs(known.fun) / xp.maximum(freedom, 1).astype(known.fun.dtype)
    return xp.where(freedom > 0, xp.sqrt(variance), xp.inf)


def spread(known: Linearised, noise: Any, fixed: Any, status: Any, eps: float) -> ScaledCovariance:
    """`noise` is s as `scatter` gives it. A `fixed` variable has no part in the others' errors."""
    xp = namespace(known.triangle, noise)
    triangles = known.triangle
    if xp is jnp or fixed.any():
        triangles = xp.where(fixed[:, None], 0, triangles)
    shape, root, lengths, loose = _for_each(triangles, has_errors(status), eps)
    unit = noise[:, None] / lengths * known.units.x
    return flagged(ScaledCovariance(shape, unit, root), loose | xp.isinf(unit), fixed, status)
