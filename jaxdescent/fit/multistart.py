"""Fit each curve from many starts within its bounds, and keep the best."""

import dataclasses
from typing import Any

import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.jaxprs import nbytes
from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import map_arrays
from jaxdescent.fit.problem import Problem, unfinished
from jaxdescent.objective.variables.bounds import Bounds
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.search.starts import Region, generator


def solve(problem: Problem, each: int, log_scale: Any, tries_own: bool) -> Result:
    """A curve's own start may take the place of the first of the `each` that are drawn."""
    own, (data, axes) = problem.parameters.start, problem.data
    count, n = own.shape
    mine = [a for a, axis in zip(data, axes, strict=True) if axis is not None]
    memory.require_starts(count * each, nbytes(mine) / count + 4 * own.dtype.itemsize * n * (n + 2))
    is_own = problem.fixed | (tries_own & (np.arange(each) == 0))[:, None]
    starts = namespace(own).where(is_own, own[:, None], _drawn(problem, each, log_scale))
    runs = problem.take(np.arange(count).repeat(each)).solve(starts.reshape(-1, n))
    known, size = runs.aux, runs.fun
    if known is not None:  # Compare ‖r‖, since f may be out of range.
        size = namespace(size).where(known.fun >= 0, known.fun**0.5 * known.units.residual, size)
    runs = dataclasses.replace(runs, fun=size, aux=(runs.fun, known))
    runs = map_arrays(lambda leaf: leaf.reshape(count, each, *leaf.shape[1:]), runs)
    best = runs.best()
    best = dataclasses.replace(best, fun=best.aux[0], aux=best.aux[1])
    return unfinished(best, (runs.status == Status.UNFINISHED.value).any(axis=1))


def _drawn(problem: Problem, count: int, log_scale: Any) -> np.ndarray:
    """The same Latin hypercube for every curve, stretched to its bounds."""
    parameters, key = problem.parameters, problem.options["key"]
    lower, upper = (np.where(problem.fixed, 1, side)[..., None, :] for side in parameters[2:])
    if not np.isfinite([lower, upper]).all():
        raise ValueError("n_starts draws its starts from bounds, so each parameter needs both.")
    logs, n = parameters.picked(log_scale, "log_scale"), len(parameters.names)
    if (wrong := np.argwhere(logs & ~(lower * upper > 0))).size:
        raise ValueError(
            f"log_scale needs limits of one sign, but those of {parameters.names[wrong[0, -1]]} "
            "are not. Give it a small positive lower limit."
        )
    rng = np.random.default_rng(0) if key is None else generator(key, "curve_fit")
    units = Region.of(Bounds(np.zeros(n), np.ones(n))).draw("lhs", count, rng)
    with np.errstate(all="ignore"):
        drawn = np.where(logs, lower * (upper / lower) ** units, lower + (upper - lower) * units)
    return np.clip(drawn, lower, upper)
