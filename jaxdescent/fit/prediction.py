"""A fitted model's values, their bands, and the residuals."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdescent.base import precision
from jaxdescent.base.pytree import is_traced
from jaxdescent.fit import inference
from jaxdescent.fit.curves import Curves, abscissa
from jaxdescent.fit.inference import Estimates
from jaxdescent.fit.model import Model
from jaxdescent.fit.parts import Part
from jaxdescent.fit.problem import Problem
from jaxdescent.fit.source import Source
from jaxdescent.objective.variables import tables

_NEEDS_SIGMA = "The points had different errors, so a prediction band needs a sigma at x."


def predicted(fit: Any, source: Source, xdata: Any, interval: Any, level: Any, sigma: Any) -> Any:
    if interval not in (None, "confidence", "prediction"):
        raise ValueError(f"interval must be 'confidence' or 'prediction', not {interval!r:.40}.")
    estimates, has_band = Estimates.of(fit, source), interval is not None
    if xdata is None:
        values, error = _at_own_points(estimates, source, has_band)
    else:
        values, error = _at(xdata, estimates, source, has_band)
    if not has_band:
        return values
    if np.iscomplexobj(values):
        raise TypeError("A band needs a real model. Use propagate on its real and imaginary parts.")

    def at_each_point(each_curve: Any) -> Any:
        if xdata is None and source.table:
            return source.table.spread(np.ravel(each_curve))
        spare = (1,) * (np.ndim(values) - len(source.batch))
        return np.reshape(each_curve, source.batch + spare)

    if interval == "prediction":
        if sigma is not None:
            scatter = np.asarray(sigma, float)
        elif source.common.loss == "poisson":
            scatter = np.sqrt(values)
        elif (common := _common_sigma(source)) is not None:
            scatter = at_each_point(common)
        elif xdata is None:
            scatter = source.placed([_sigma(part.curves) for part in source.parts])
        else:
            raise ValueError(_NEEDS_SIGMA)
        error = np.hypot(error, at_each_point(np.asarray(fit.noise)) * scatter)
    factor = at_each_point(inference.quantile(level, fit.dof, fit.absolute_sigma))
    half = (factor * error).astype(values.dtype)
    return values, values - half, values + half


def residuals(fit: Any, source: Source) -> Any:
    estimates = Estimates.of(fit, source)

    def of_part(problem: Problem, part: Part) -> Any:
        own = estimates.take(part.members)
        return _blanked(-own.evaluate(problem.cost.residuals, problem.data)[0], part.curves.used)

    return source.placed(source.each(of_part))


def _at_own_points(estimates: Estimates, source: Source, has_band: bool) -> tuple[Any, Any]:
    def of_part(part: Part) -> list[Any]:
        curves = part.curves
        data = (curves.x,), curves.axes[0]
        found = estimates.take(part.members).evaluate(_values_of(part.model), data, has_band)
        return [own if own is None else _like_y(own, curves) for own in found]

    values, errors = zip(*map(of_part, source.parts), strict=True)
    return source.placed(values), source.placed(errors) if has_band else None


def _at(xdata: Any, estimates: Estimates, source: Source, has_band: bool) -> tuple[Any, Any]:
    model, x = source.common.model, xdata
    if not model.read:
        if tables.is_table(xdata) and isinstance(source.common.curves.x, tables.Columns):
            x = tables.Columns.of(xdata)
        x = _as_numbers(x, source.table is not None, estimates.x)
    model, x = model.with_source(x)
    values, error = estimates.evaluate(_values_of(model), ((x,), None), has_band)
    shape = source.batch + values.shape[1:]
    return values.reshape(shape)[()], error.reshape(shape)[()] if has_band else None


@precision.with_dtype(lambda given: given["like"])
def _as_numbers(xdata: Any, keeps_integers: bool, like: Any) -> Any:
    """In the precision of the fit, which `like` has."""
    return abscissa(xdata, keeps_integers)


def _values_of(model: Model) -> Callable[[Any, Any], Any]:
    @functools.wraps(model.function)
    def values_at(p: Any, x: Any) -> Any:
        given = model.argument(x)
        values = model.function(given, *p)
        is_constant = not np.ndim(values) and hasattr(given, "shape") and not tables.is_table(given)
        return values + np.zeros(np.shape(given), p.dtype) if is_constant else values

    return values_at


def _like_y(values: Any, curves: Curves) -> Any:
    """A value for each point, and NaN at one whose x is missing."""
    if values.ndim == 1:
        spare = (1,) * (curves.y.ndim - 1)
        values = values.reshape(-1, *spare) + np.zeros(curves.y.shape, values.dtype)
    return _blanked(values, curves.known)


def _blanked(values: Any, kept: Any) -> Any:
    if kept is None:
        return values
    return (jnp if is_traced((values, kept)) else np).where(kept, values, np.nan)


def _sigma(curves: Curves) -> np.ndarray:
    """That of each point, with NaN for one that was left out."""
    if curves.whitens:
        raise ValueError(_NEEDS_SIGMA)
    with np.errstate(divide="ignore"):
        return _blanked(1 / np.broadcast_to(curves.weights, curves.y.shape), curves.used)


def _common_sigma(source: Source) -> np.ndarray | None:
    """That of each curve, if all its points have the same."""
    if source.common.curves.weights is None:
        return np.ones(len(source.parameters.start))
    each = [_sigma(part.curves).reshape(len(part.members), -1) for part in source.parts]
    least, most = (source.joined([f.reduce(own, 1) for own in each]) for f in (np.fmin, np.fmax))
    return None if np.any(least < most) else least
