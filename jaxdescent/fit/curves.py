"""Line up what `curve_fit` is given, so that each curve has its points, weights and start."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.precision import unconverted
from jaxdescent.base.pytree import is_traced
from jaxdescent.fit.model import Columns, Model

_NOT_DEFINITE = "sigma, as a covariance matrix, must be positive definite."
_NOT_POSITIVE = "sigma must be positive. To leave a point out, make its sigma infinite."


class Curves(NamedTuple):
    """The data of a fit. Each array has one leading axis for the curves, or none if it is shared.

    Attributes:
        batch: The shape of the batch as the user gave it.
        used: Which points count, or None if all do.
        weights: 1/sigma for each point, a matrix that whitens a curve's residuals, or None.
        axes: For x, y, `used` and `weights`: 0 if it has that leading axis, and otherwise None.
        points: The real numbers that count in each curve.
        invalid: Whether each curve's sigma is unusable.
    """

    batch: tuple[int, ...]
    x: Any
    y: Any
    used: Any
    weights: Any
    whitens: bool
    axes: tuple[int | None, ...]
    points: Any
    invalid: Any

    def take(self, rows: np.ndarray) -> "Curves":
        """Those curves, in a batch of the shape of `rows`."""
        own, flat = (self.x, self.y, self.used, self.weights), np.ravel(rows)
        x, y, used, weights = (
            data if axis is None else jax.tree.map(lambda leaf: leaf[flat], data)
            for data, axis in zip(own, self.axes, strict=True)
        )
        rest = self.whitens, self.axes, self.points[flat], self.invalid[flat]
        return Curves(np.shape(rows), x, y, used, weights, *rest)

    def shortened(self, width: int) -> "Curves":
        """Only the first points of each padded curve."""
        own = self.x, self.y, self.used, self.weights
        x, y, used, weights = jax.tree.map(lambda leaf: leaf[..., :width], own)
        return self._replace(x=x, y=y, used=used, weights=weights)


class TooFineError(ValueError):
    """float32 cannot hold the data."""


def numbers(data: Any, name: str, precision: float | None = None, wide: bool = False) -> Any:
    """Return an array of JAX's default float, with NaN for what is masked or missing.

    If it is to be `wide`, data on the host stay in double precision.
    With `precision`, refuse data that rounding would move by more than that share of its range.
    """
    dtype = jax.dtypes.canonicalize_dtype(complex if _is_complex(data) else float)
    if is_traced(data):
        return jnp.asarray(data, dtype)
    dtype = np.promote_types(dtype, float) if wide else dtype
    try:
        if hasattr(data, "iloc") and not _is_dates(data):  # pandas has missing values of its own.
            data = data.to_numpy(na_value=np.nan, dtype=complex if dtype.kind == "c" else float)
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(np.result_type(data, dtype)), np.nan)
        exact = np.asarray(data)
        if exact.dtype.kind in "mM":
            raise TypeError("dates have no unit: subtract the first and divide by one")
        with np.errstate(over="ignore"):
            rounded = exact.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers ({error}).") from None
    if precision and dtype == np.float32 and exact.dtype.itemsize >= 4 and exact.dtype != dtype:
        _require_room(
            np.atleast_1d(exact.astype(float, copy=False)), np.atleast_1d(rounded), name, precision
        )
    return unconverted(rounded)


def _is_complex(data: Any) -> bool:
    if isinstance(data, int | float | complex):
        return isinstance(data, complex)
    if isinstance(data, list | tuple):
        return any(map(_is_complex, data))
    types = getattr(data, "dtypes", [getattr(data, "dtype", None)])  # A table has several.
    kinds = {getattr(dtype, "kind", "") for dtype in np.ravel(np.array(types, object))}
    if "O" in kinds and isinstance(data, np.ndarray):
        return any(map(_is_complex, data.flat))
    return "c" in kinds


def _is_dates(data: Any) -> bool:
    return getattr(getattr(data, "dtype", None), "kind", "f") in "mM"


def _require_room(exact: np.ndarray, rounded: np.ndarray, name: str, precision: float) -> None:
    if not exact.size:
        return
    with np.errstate(invalid="ignore"):
        width = np.fmax.reduce(exact, -1) - np.fmin.reduce(exact, -1)
        error = np.fmax.reduce(np.abs(exact - rounded), -1)
    lost = (width > 0) & (error > precision * width)
    # One nearly constant curve of a batch is no reason to refuse the rest.
    if np.any(lost) if name == "xdata" else np.mean(lost) > 0.5:
        raise TooFineError(
            f"float32 cannot hold {name}: rounding moves it by {np.max(error[lost]):.3g} in a "
            f"range of {np.min(width[lost]):.3g}. Subtract an offset, such as the first timestamp, "
            'rescale it, or pass dtype="float64".'
        )


def line_up(
    model: Model, x: Any, ydata: Any, p: Any, sigma: Any, nan_policy: Any, present: Any = None
) -> Curves:
    """x comes from `abscissa`, and p is one start. `present` marks the points of padded groups."""
    omit, y = nan_policy == "omit", numbers(ydata, "ydata", 1e-3)
    if not y.size:
        raise ValueError("ydata is empty.")
    if not y.ndim:  # One value for every point, as in SciPy.
        y = y + np.zeros(model.shape(x, 0, first(p)) or 1, y.dtype)
    count, own_x = _batch_axes(model, x, y, p) if present is None else (1, True)
    batch, points = y.shape[:count], y.shape[count:]
    errors = None if sigma is None else numbers(sigma, "sigma", wide=True)
    whitens = errors is not None and present is None and _is_matrix(errors, y.shape, points)
    if nan_policy == "raise" or (nan_policy is None and not omit and not batch):
        for name, data in (("xdata", x), ("ydata", y)):
            if not is_traced(data) and not all(np.isfinite(a).all() for a in jax.tree.leaves(data)):
                raise ValueError(
                    f"{name} holds NaN or infinity. To skip NaNs, pass nan_policy='omit'."
                )
        if errors is not None and not is_traced(errors) and np.isnan(errors).any():
            raise ValueError("sigma holds NaN. To skip NaNs, pass nan_policy='omit'.")
    xp = jnp if is_traced((x, y, errors)) else np

    def rows(array: Any, core: tuple[int, ...], name: str) -> tuple[Any, int | None]:
        try:
            if array.ndim <= len(core):
                return xp.broadcast_to(array, core), None
            return xp.broadcast_to(array, batch + core).reshape(math.prod(batch), *core), 0
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not match ydata's {y.shape}."
            ) from None

    if own_x:
        x = jax.tree.map(lambda leaf: rows(leaf, leaf.shape[count:], "xdata")[0], x)
    y, used, error_axis = y.reshape(math.prod(batch), *points), None, None
    if errors is not None:
        errors, error_axis = rows(errors, points * (1 + whitens), "sigma")
    if omit:
        used = ~xp.isnan(y) & (errors is None or whitens or ~xp.isnan(errors))
        leaves, treedef = jax.tree.flatten(x)
        for k, leaf in enumerate(leaves):
            if leaf.shape[leaf.ndim - len(points) :] == points:
                leaves[k], known = _filled(leaf, len(points), own_x, xp)
                used = used & known
        x = jax.tree.unflatten(treedef, leaves)
    if present is not None and not present.all():
        used = present if used is None else used & present
    if errors is not None:
        weighs = (xp.diagonal(errors, axis1=-2, axis2=-1) if whitens else errors) != np.inf
        if is_traced(errors) or not weighs.all():
            used = xp.broadcast_to(weighs, y.shape) & (True if used is None else used)
    total = xp.full(len(y), math.prod(points))
    if used is not None:
        y, total = xp.where(used, y, 0), used.reshape(len(y), -1).sum(axis=1)
    weights, invalid = None, xp.zeros(len(y), bool)
    if errors is not None:
        if whitens and used is not None:
            kept = used[:, None] & used[..., None]
            errors, error_axis = xp.where(kept, errors, xp.eye(*points)), 0
        weights, wrong = _whitening(errors, xp) if whitens else _weights(errors, used, y.shape, xp)
        if xp is np and np.any(wrong) and (not batch or (error_axis is None and wrong.all())):
            raise ValueError(_NOT_DEFINITE if whitens else _NOT_POSITIVE)
        with np.errstate(over="ignore"):
            weights, invalid = weights.astype(y.real.dtype), invalid | wrong
    if used is not None:  # A curve with no points fails at its start, and so costs nothing.
        is_empty = (total == 0).reshape(-1, *[1] * len(points))
        y, used = xp.where(is_empty, xp.nan, y), used | is_empty
    axes = 0 if own_x else None, 0, 0, error_axis
    return Curves(
        batch, x, y, used, weights, whitens, axes, total * (1 + np.iscomplexobj(y)), invalid
    )


def first(p: Any) -> Any:
    """The parameters of the first curve."""
    return p[(0,) * (p.ndim - 1)]


def abscissa(xdata: Any, keeps_integers: bool = False) -> Any:
    """An array, or else a dict or tuple of arrays that differ in shape."""

    def column(data: Any) -> Any:
        is_kept = keeps_integers and getattr(data, "dtype", np.dtype(float)).kind in "biu"
        return data if is_kept else abscissa(data)

    if isinstance(xdata, Columns):
        return xdata.mapped(column)
    if isinstance(xdata, dict):
        return {name: column(data) for name, data in xdata.items()}
    if isinstance(xdata, tuple | list) and len({np.shape(entry) for entry in xdata}) > 1:
        return tuple(map(abscissa, xdata))
    return xdata if xdata is None else numbers(xdata, "xdata", 1e-4)


def _batch_axes(model: Model, x: Any, y: Any, p0: Any) -> tuple[int, bool]:
    """Return how many leading axes of y are the batch, and whether x has them too."""
    if y.ndim <= 1:  # One curve, for which the model need not be traced twice.
        return 0, False

    def output(peeled: int) -> tuple[int, ...] | Exception:
        try:
            return model.shape(x, peeled, first(p0))
        except Exception as error:
            return error

    whole = output(0)
    fits = isinstance(whole, tuple) and y.shape[y.ndim - len(whole) :] == whole
    if isinstance(whole, tuple) and fits and 0 < len(whole) < y.ndim:
        return y.ndim - len(whole), False
    # A last axis of length 1 makes a column, and not curves of one point, unless each has a p0.
    last = y.ndim - 1 - (y.shape[-1] == 1 and p0.shape[:-1] != y.shape[:-1])
    for count in range(min(last, getattr(x, "ndim", 0) - 1), 0, -1):
        if x.shape[:count] == y.shape[:count] and output(count) == y.shape[count:]:
            return count, True
    if isinstance(whole, Exception):
        raise whole
    if fits:
        return (0 if whole else last), False
    raise mismatch(whole, x, y)


def mismatch(shape: tuple[int, ...], x: Any, y: Any) -> ValueError:
    return ValueError(
        f"The model gives shape {shape} for xdata of shape {jax.tree.map(np.shape, x)}, but ydata "
        f"has shape {y.shape}. Its last axes must be the model's, and any others are the curves."
    )


def _is_matrix(sigma: Any, whole: tuple[int, ...], points: tuple[int, ...]) -> bool:
    """With as many curves as points, a square sigma is a covariance if it is symmetric."""
    if len(points) != 1 or sigma.shape[-2:] != points * 2:
        return False
    if sigma.ndim > len(whole) or whole[-2:] != points * 2:
        return True
    if is_traced(sigma) or np.all(sigma == sigma.flat[0]):
        return False
    least = 1e-8 * np.abs(sigma[np.isfinite(sigma)]).max(initial=0)
    return np.allclose(sigma, sigma.swapaxes(-1, -2), atol=least)


def _filled(x: Any, axes: int, own: bool, xp: Any) -> tuple[Any, Any]:
    """Replace the points of x that hold a NaN by a curve's first whole one, and mark the rest."""
    points = x.shape[x.ndim - axes :]
    table = x.reshape(len(x) if own else 1, -1, math.prod(points))
    known = ~xp.isnan(table).any(axis=1, keepdims=True)
    first = xp.take_along_axis(table, xp.argmax(known, axis=2, keepdims=True), axis=2)
    return xp.where(known, table, first).reshape(x.shape), known.reshape(-1, *points)


def _weights(errors: Any, used: Any, shape: tuple[int, ...], xp: Any) -> tuple[Any, Any]:
    """Return 1/sigma, and the curves in which that does not exist for a point that is used."""
    wrong = xp.broadcast_to(errors <= 0, shape) & (True if used is None else used)
    with np.errstate(all="ignore"):
        return xp.where(errors > 0, 1 / errors, xp.nan), wrong.reshape(shape[0], -1).any(axis=1)


@np.errstate(all="ignore")
def _whitening(matrices: Any, xp: Any) -> tuple[Any, Any]:
    """Return L⁻¹ for each covariance L Lᵀ, and whether that is not positive definite."""
    size, errors = matrices.shape[-1], xp.sqrt(xp.diagonal(matrices, axis1=-2, axis2=-1))
    correlations = matrices / errors[..., None] / errors[..., None, :]
    lower = jnp.linalg.cholesky(correlations) if xp is jnp else _cholesky(correlations)
    pivots = xp.diagonal(lower, axis1=-2, axis2=-1) ** 2
    wrong = ~xp.all(pivots > 4 * size * np.finfo(pivots.dtype).eps, axis=-1)
    inverse = xp.linalg.inv(xp.where(wrong[..., None, None], xp.eye(size), lower))
    return xp.where(wrong[..., None, None], xp.nan, inverse / errors[..., None, :]), wrong


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """With NaN for each matrix that has no factor."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan if matrices.ndim == 2 else np.stack(list(map(_cholesky, matrices)))
