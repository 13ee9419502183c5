"""Line up what `curve_fit` is given, so that each curve has its points, weights and start."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import precision
from jaxdescent.base.pytree import is_traced
from jaxdescent.fit import missing
from jaxdescent.fit.model import Model
from jaxdescent.objective.variables import tables

_NOT_DEFINITE = "sigma, as a covariance matrix, must be positive definite."
_NOT_POSITIVE = "sigma must be positive. To leave a point out, make its sigma infinite."


class Noise(NamedTuple):
    """`sigma`, and its `kind` if the user has said that: "errors" or "covariance"."""

    sigma: Any
    kind: str | None


class Curves(NamedTuple):
    """The data of a fit. Each array has one leading axis for the curves, or none if it is shared.

    Attributes:
        batch: The shape of the batch as the user gave it.
        used: Which points count, or None if all do.
        weights: 1/sigma for each point, a matrix that whitens a curve's residuals, or None.
        axes: For x, y, `used` and `weights`: 0 if it has that leading axis, and otherwise None.
        points: The real numbers that count in each curve.
        invalid: Whether each curve's sigma is unusable.
        known: Which points have their x, in a row for each curve or one for all. None if all do.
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
    known: Any

    @property
    def first_x(self) -> Any:
        return self.x if self.axes[0] is None else jax.tree.map(lambda leaf: leaf[0], self.x)

    def take(self, rows: np.ndarray) -> "Curves":
        """Those curves, in a batch of the shape of `rows`."""
        own, flat = (self.x, self.y, self.used, self.weights), np.ravel(rows)
        x, y, used, weights = (
            data if axis is None else jax.tree.map(lambda leaf: leaf[flat], data)
            for data, axis in zip(own, self.axes, strict=True)
        )
        known = self.known if self.known is None or self.axes[0] is None else self.known[flat]
        rest = self.whitens, self.axes, self.points[flat], self.invalid[flat], known
        return Curves(np.shape(rows), x, y, used, weights, *rest)

    def with_points(self, columns: np.ndarray) -> "Curves":
        """Keep those points of each curve. Every point that is `used` must be among them."""
        width = self.y.shape[1]

        def kept(data: Any, axis: int | None) -> Any:
            if data is None or data.shape[-1:] != (width,):
                return data
            if axis is None:
                return data[..., columns[0]]
            index = columns.reshape(len(columns), *[1] * (data.ndim - 2), -1)
            return (jnp if is_traced(data) else np).take_along_axis(data, index, -1)

        weights, axes = self.weights, self.axes
        if weights is not None and axes[3] is None and axes[0] is not None:
            weights, axes = weights[None][np.zeros(len(columns), int)], (*axes[:3], 0)
        weights = kept(weights, axes[3])
        if self.whitens:  # A point that is not used has no part in the other rows.
            weights = kept(weights.swapaxes(-1, -2), axes[3]).swapaxes(-1, -2)
        x = jax.tree.map(lambda leaf: kept(leaf, axes[0]), self.x)
        y, used = kept(self.y, 0), kept(self.used, 0)
        return self._replace(x=x, y=y, used=used, weights=weights, axes=axes, known=None)


def numbers(data: Any, name: str, tolerance: float | None = None, wide: bool = False) -> Any:
    """Return an array of the call's float, with NaN for what is masked or missing.

    If it is to be `wide`, data on the host stay in double precision. Where float32 is imposed on a
    call, data are refused if rounding would move them by more than a `tolerance` of their range.
    """
    dtype = jax.dtypes.canonicalize_dtype(complex if _is_complex(data) else float)
    if is_traced(data):
        return jnp.asarray(data, dtype)
    dtype = np.promote_types(dtype, float) if wide else dtype
    if any(map(tables.holds_dates, tables.columns_of(data).values() or [data])):
        raise tables.refusal_of_dates(name)
    try:
        if hasattr(data, "iloc"):  # pandas has missing values of its own.
            data = data.to_numpy(na_value=np.nan, dtype=complex if dtype.kind == "c" else float)
        if np.ma.isMaskedArray(data):
            data = np.ma.filled(data.astype(np.result_type(data, dtype)), np.nan)
        exact = np.asarray(data)
        if exact.dtype.kind in "mM":
            raise tables.refusal_of_dates("It")
        with np.errstate(over="ignore"):
            rounded = exact.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        raise tables.NotNumbers(f"{name} must be an array of numbers ({error}).") from None
    is_rounded = dtype == np.float32 and exact.dtype.itemsize >= 4 and exact.dtype != dtype
    if tolerance and is_rounded and precision.is_imposed():
        _require_room(
            np.atleast_1d(exact.astype(float, copy=False)), np.atleast_1d(rounded), name, tolerance
        )
    return precision.unconverted(rounded)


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


def _require_room(exact: np.ndarray, rounded: np.ndarray, name: str, tolerance: float) -> None:
    if not exact.size:
        return
    with np.errstate(invalid="ignore"):
        width = np.fmax.reduce(exact, -1) - np.fmin.reduce(exact, -1)
        error = np.fmax.reduce(np.abs(exact - rounded), -1)
    lost = (width > 0) & (error > tolerance * width)
    # One nearly constant curve of a batch is no reason to refuse the rest.
    if np.any(lost) if name == "xdata" else np.mean(lost) > 0.5:
        raise ValueError(
            f"float32 cannot hold {name}: rounding moves it by {np.max(error[lost]):.3g} in a "
            f"range of {np.min(width[lost]):.3g}. Subtract an offset, such as the first timestamp, "
            "or rescale it. Under jit, vmap or grad, `with jax.enable_x64(True):` serves too."
        )


def line_up(
    model: Model, x: Any, ydata: Any, p: Any, noise: Noise, nan_policy: Any, present: Any = None
) -> Curves:
    """x comes from `abscissa`, and p is one start. `present` marks the points of padded groups."""
    omit, y = nan_policy == "omit", numbers(ydata, "ydata", 1e-3)
    if not y.size:
        raise ValueError("ydata is empty.")
    if not y.ndim:  # One value for every point, as in SciPy.
        y = y + np.zeros(model.shape(x, 0, first(p)) or 1, y.dtype)
    count, own_x = _batch_axes(model, x, y, p) if present is None else (1, True)
    batch, points = y.shape[:count], y.shape[count:]
    errors = None if noise.sigma is None else numbers(noise.sigma, "sigma", wide=True)
    whitens = (
        errors is not None and present is None and _is_matrix(errors, noise.kind, batch, points)
    )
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
    if nan_policy == "raise" or (nan_policy is None and not batch):
        _require_finite(model, x, own_x, y, errors, first(p))
    y, used, error_axis = y.reshape(math.prod(batch), *points), None, None
    if errors is not None:
        errors, error_axis = rows(errors, points * (1 + whitens), "sigma")
    known = missing.known_points(model, x, own_x, points, first(p)) if omit else None
    if omit:
        used = ~xp.isnan(y) & (errors is None or whitens or ~xp.isnan(errors))
        used = used if known is None else used & known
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
    total = total * (1 + np.iscomplexobj(y))
    return Curves(batch, x, y, used, weights, whitens, axes, total, invalid, known)


def _require_finite(model: Model, x: Any, own_x: bool, y: Any, errors: Any, p: Any) -> None:
    remedy = "To skip NaNs, pass nan_policy='omit'."
    unnamed = [] if is_traced(x) or tables.columns_of(x) else jax.tree.leaves(x)
    if missing.spoils_fit(model, x, own_x, p) or any(np.isinf(a).any() for a in unnamed):
        raise ValueError(f"xdata holds NaN or infinity. {remedy}")
    if not is_traced(y) and not np.isfinite(y).all():
        raise ValueError(f"ydata holds NaN or infinity. {remedy}")
    if errors is not None and not is_traced(errors) and np.isnan(errors).any():
        raise ValueError(f"sigma holds NaN. {remedy}")


def first(p: Any) -> Any:
    """The parameters of the first curve."""
    return p[(0,) * (p.ndim - 1)]


def abscissa(xdata: Any, keeps_integers: bool = False) -> Any:
    """An array, or else a dict or tuple of arrays that differ in shape."""

    def column(data: Any) -> Any:
        is_kept = keeps_integers and getattr(data, "dtype", np.dtype(float)).kind in "biu"
        if is_kept and not jax.enable_x64.value and not is_traced(data):
            is_kept = bool(np.all(data == data.astype(np.int32)))
        return precision.unconverted(data) if is_kept else abscissa(data)

    if isinstance(xdata, tables.Columns):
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


def _is_matrix(
    sigma: Any, kind: str | None, batch: tuple[int, ...], points: tuple[int, ...]
) -> bool:
    """The shape alone decides, since under a trace the values cannot."""

    def spreads_to(shape: tuple[int, ...]) -> bool:
        pairs = zip(sigma.shape[::-1], shape[::-1], strict=False)
        return sigma.ndim <= len(shape) and all(own in (1, full) for own, full in pairs)

    is_square = len(points) == 1 and sigma.shape[-2:] == points * 2
    if kind == "covariance" and not is_square:
        raise ValueError(
            f"As a covariance matrix, sigma needs a row and a column for each point of a curve. "
            f"It has shape {sigma.shape}, and a curve has {points}."
        )
    if kind is not None:
        return kind == "covariance"
    if is_square and spreads_to(batch + points * 2) and spreads_to(batch + points):
        raise ValueError(
            f"sigma is ambiguous: with as many curves as points, its shape {sigma.shape} may be a "
            "covariance matrix or the error of each point. Say which, with "
            "sigma_kind='covariance' or sigma_kind='errors'."
        )
    return is_square and not spreads_to(batch + points)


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
