"""The covariance of fitted parameters, from the curvature at the minimum."""

import dataclasses
import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxdescent.base.modes import relaxed
from jaxdescent.base.precision import with_dtype
from jaxdescent.base.pytree import is_traced, map_arrays, on_device, on_host, pytree
from jaxdescent.engine.checkpoints.folder import opened
from jaxdescent.fit import agreement, chosen
from jaxdescent.fit.estimate import Estimator, at_kink, is_compiled
from jaxdescent.inputs import described, host_options, make_job
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.results import summary
from jaxdescent.results.interrupt import Interrupted
from jaxdescent.results.result import Result


@pytree
class Covariance:
    """The uncertainty of `result.x`, with the result's batch axes.

    Attributes:
        matrix: The covariance of the variables, in the order of their leaves.
        stderr: The standard errors, shaped like x. One is infinite if the objective does not
            determine it, zero if it was fixed, and NaN if the run failed.
        at_bound: Shaped like x: True for a variable on a bound, where an error bar misleads.
        unfinished: True for a run whose errors are NaN because `max_seconds` ran out.
    """

    matrix: jax.Array
    stderr: Any
    at_bound: Any
    unfinished: Any = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.matrix, dtype)

    def __repr__(self) -> str:
        rows = [("stderr", summary.point(self.stderr))]
        if any(np.any(leaf) for leaf in jax.tree.leaves(self.at_bound)):
            rows.append(("at_bound", summary.point(self.at_bound)))
        if not is_traced(self) and np.any(self.unfinished):
            rows.append(("unfinished", f"{np.count_nonzero(self.unfinished):,} run(s)"))
        return summary.text("Covariance", rows)


def of_result(given: Mapping[str, Any]) -> Any:
    """The arrays that have the precision of a call's `result`."""
    result = given.get("result")
    return getattr(getattr(result, "runs", result), "jac", None)


@with_dtype(of_result)
@relaxed()
def covariance(
    fun: Callable[..., Any],
    result: Any,
    *,
    args: Any = (),
    args_axes: Any = None,
    has_aux: bool = False,
    fixed: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float | None = None,
    max_lanes: int | None = None,
    dtype: Any = None,
    only: Any = None,
) -> Covariance:
    """Return the covariance of the minimum in `result`, or of each in a batch.

    For a negative log-likelihood it is the inverse Hessian, with the variables on a bound held
    there and given the error NaN. For a `LeastSquares` it is s² (JᵀJ)⁻¹, as in SciPy, where s² is
    the sum of squares over the degrees of freedom. With a robust loss, s² is that of Huber's
    M-estimator. A variable that was fixed or had equal bounds has the error 0.

    Args:
        fun: The objective that gave `result`. Give the `args`, `args_axes` and `has_aux` of that
            call too. It is refused unless its value at x is the result's.
        result: A `Result`, or a `Survey` for its best run.
        fixed: Any further variables to hold, beside those that the solve held.
        absolute_sigma: Whether the residuals are in units of their own errors, so that s² = 1.
        bounds: Those of that call. A difference that replaces a NaN slope stays inside them.
        only: For one run with many variables, those whose errors are wanted: positions in the flat
            vector, or a choice like `fixed`. `matrix` then has only them, the other errors are NaN,
            and the memory is linear in n.

    The other arguments are those of `minimize_batch`. The default `dtype` is that of the result.
    Ctrl-C raises `Interrupted`, which holds the covariances that are finished.

    Examples:
        >>> import jaxdescent as jd
        >>> misfit = lambda x: (x - 3) ** 2 / (2 * 0.5**2)
        >>> round(float(jd.covariance(misfit, jd.minimize(misfit, 0.0)).stderr), 3)
        0.5
    """
    began, result = time.monotonic(), as_result(result)
    host_options("raise", checkpoint, max_seconds)
    shape, arguments = np.shape(result.status), (args, args_axes)
    runs, fixed = as_rows(result), agreement.held(result, fixed)
    given_bounds, bounds = bounds, agreement.bounds_of(result, bounds)
    estimator = Estimator(fun, runs, arguments, has_aux, fixed, bounds, absolute_sigma)
    if not is_compiled(estimator.x, estimator.data):
        agreement.require_same_bounds(runs, estimator.layout, bounds)
        alone = make_job((result.x, estimator.data[0]), began, {"max_lanes": max_lanes})
        agreement.require_same_objective(fun, runs, arguments, has_aux, fixed, bounds, alone)

    if only is not None:
        if shape:
            raise ValueError("only takes one run. Pick it from the batch, as in result[0].")
        if checkpoint is not None or max_seconds is not None:
            raise ValueError(
                "only takes no checkpoint or max_seconds, since its solves are one compiled call. "
                "Ask for fewer variables at a time."
            )
        layout = estimator.layout
        matrix, stderr = chosen.covariance(estimator, chosen.places(only, result, layout))
        some = Covariance(
            matrix, layout.unflatten(stderr), layout.marks(estimator.at_bound[0]), np.False_
        )
        return some if is_traced(some) else on_device(some)

    def describe() -> dict[str, Any]:
        given = estimator.program, estimator.data, estimator.x, given_bounds
        return described("covariance", *given, loss=loss_of(fun), absolute_sigma=absolute_sigma)

    if is_compiled(estimator.x, estimator.data):
        found = estimator.run(None)
    else:
        options = {"checkpoint": checkpoint, "max_seconds": max_seconds, "max_lanes": max_lanes}
        job = make_job((result.x, estimator.data[0]), began, options)
        with opened(checkpoint, job.placement, describe) as store:
            found = estimator.run(dataclasses.replace(job, checkpoint=store), None, progress)
    with np.errstate(all="ignore"):
        matrix, stderr = found.spread.matrix, estimator.layout.unflatten(found.spread.stderr)
    whole = Covariance(matrix, stderr, estimator.layout.marks(estimator.at_bound), found.unfinished)
    if found.interrupted:
        ended = np.flatnonzero(~found.unfinished)
        raise Interrupted(on_device(jax.tree.map(lambda leaf: leaf[ended], whole)), ended)
    whole = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), whole)
    return whole if is_traced(whole) else on_device(whole)


def loss_of(fun: Any) -> Any:
    """What a checkpoint must know of a robust loss, since the errors use the plain residuals."""
    return isinstance(fun, LeastSquares) and (fun.loss, float(fun.f_scale))


def as_result(result: Any) -> Result:
    result = result.runs[result.best] if hasattr(result, "runs") else result
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result or a Survey, not {type(result).__name__}.")
    multipliers = jax.tree.leaves(result.multipliers)
    if result.has_equalities or any(is_traced(leaf) or np.any(leaf) for leaf in multipliers):
        raise ValueError(
            "This result lies on its constraints, where the objective's curvature does not give "
            "the errors. Use variables that build the constraints in, or bootstrap the data."
        )
    if result.diagnosis is not None and not is_traced(result):
        kinked = at_kink(on_host(dataclasses.replace(result, history=None)))
        if kinked.any() and np.all(kinked == np.asarray(result.success)):
            raise ValueError(
                "This minimum is at a kink, where the objective has no curvature to give the "
                "errors. Use the bootstrap: fit resampled data sets, all in one minimize_batch."
            )
    return result


def as_rows(result: Result) -> Result:
    """Return it with one batch axis."""
    shape, result = np.shape(result.status), result if is_traced(result) else on_host(result)
    return map_arrays(lambda a: a.reshape(math.prod(shape), *a.shape[len(shape) :]), result)
