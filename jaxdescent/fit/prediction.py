"""A fitted model's values, their bands, and the residuals."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.pytree import is_traced
from jaxdescent.fit import inference
from jaxdescent.fit.curves import abscissa
from jaxdescent.fit.model import Columns, is_table
from jaxdescent.fit.problem import Problem
from jaxdescent.objective.variables.bounds import Bounds


def widest_bounds(problem: Problem) -> Bounds:
    """Those within which a difference must stay."""
    lower, upper = map(np.atleast_2d, problem.parameters[2:])
    return Bounds(lower.min(axis=0), upper.max(axis=0))


def predicted(fit: Any, problem: Problem, xdata: Any, interval: Any, level: Any, sigma: Any) -> Any:
    if interval not in (None, "confidence", "prediction"):
        raise ValueError(f"interval must be 'confidence' or 'prediction', not {interval!r:.40}.")
    model, curves = problem.model, problem.curves
    x, axis = model.constant[0] if model.constant else curves.x, curves.axes[0]
    if xdata is not None and model.read:
        x = model.read(xdata)
    elif xdata is not None:
        columns = Columns.of(xdata) if is_table(xdata) and isinstance(x, Columns) else xdata
        with jax.enable_x64(fit.x.dtype == np.float64 or jax.enable_x64.value):
            x, axis = abscissa(columns, fit.groups is not None), None

    @functools.wraps(model.function)
    def values_at(p: Any, own: Any) -> Any:
        given = x if model.constant else own
        values = model.function(given, *p)
        return (
            values + np.zeros(np.shape(given), p.dtype)
            if not np.ndim(values) and hasattr(given, "shape")
            else values
        )

    data = (None if model.constant else x,), axis
    values, error = fit._with_error(values_at, data, interval is not None)
    if interval is None:
        return values
    if np.iscomplexobj(values):
        raise TypeError("A band needs a real model. Use propagate on its real and imaginary parts.")
    spare = (..., *[None] * (np.ndim(values) - np.ndim(fit.success)))
    if interval == "prediction":
        scatter = _scatter(problem, values, sigma, xdata is None, spare)
        error = np.hypot(error, np.asarray(fit.noise)[spare] * scatter)
    half = (inference.quantile(level, fit.dof, fit.absolute_sigma)[spare] * error).astype(
        values.dtype
    )
    return values, values - half, values + half


def _scatter(problem: Problem, values: Any, sigma: Any, at_own_x: bool, spare: Any) -> Any:
    """The sigma of a new measurement."""
    curves = problem.curves
    if sigma is not None:
        return np.asarray(sigma, float)
    if problem.loss == "poisson":
        return np.sqrt(values)
    if curves.weights is None:
        return 1.0
    if not curves.whitens:
        with np.errstate(divide="ignore"):
            own = 1 / np.broadcast_to(curves.weights, curves.y.shape)
        own = np.where(True if curves.used is None else curves.used, own, np.nan)
        rows = own.reshape(len(own), -1)
        if not np.any((least := np.fmin.reduce(rows, 1)) < np.fmax.reduce(rows, 1)):
            return least.reshape(curves.batch)[spare]
        if at_own_x:
            return own.reshape(np.shape(values))
    raise ValueError("The points had different errors, so a prediction band needs a sigma at x.")


def residuals(fit: Any, problem: Problem) -> Any:
    values = fit._with_error(problem.cost.residuals, problem.data, False)[0]
    if (used := problem.curves.used) is None:
        return -values
    return (jnp if is_traced(values) else np).where(used.reshape(values.shape), -values, np.nan)
