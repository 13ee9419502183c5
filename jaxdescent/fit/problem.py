"""The core of `curve_fit`: a batch of least-squares problems, their solutions and their errors."""

import contextlib
import dataclasses
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import is_traced, on_host
from jaxdescent.engine.checkpoints.folder import opened
from jaxdescent.engine.drivers.job import Job
from jaxdescent.fit import gram, residuals
from jaxdescent.fit.curves import Curves
from jaxdescent.fit.estimate import Estimator
from jaxdescent.fit.gram import ScaledCovariance
from jaxdescent.fit.model import Model
from jaxdescent.fit.parameters import Parameters
from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.host import callback
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.tracing.trace import Traced, trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Bounds, Box
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status


class Solution(NamedTuple):
    """A row for each curve. f rises by half the square of `noise` over one standard error."""

    runs: Result
    spread: ScaledCovariance
    noise: Any
    points: Any
    dof: Any
    chi2: Any


@dataclasses.dataclass(frozen=True)
class Problem:
    """Every curve, on one leading axis. `options` are those of `minimize_batch`.

    There is no `job` under a trace.
    """

    model: Model
    curves: Curves
    parameters: Parameters
    fixed: np.ndarray
    loss: str
    f_scale: Any
    absolute: bool
    options: dict[str, Any]
    job: Job | None = None

    @property
    def cost(self) -> LeastSquares:
        if self.loss == "poisson":
            return LeastSquares(residuals.of(self.model, False, residuals.deviance))
        function = residuals.of(self.model, self.curves.whitens, operator.sub)
        return LeastSquares(function, self.loss, self.f_scale)

    @property
    def for_errors(self) -> LeastSquares:
        """The sum of squares whose Jacobian gives the covariance."""
        if self.loss == "poisson":
            return LeastSquares(residuals.of(self.model, False, residuals.of_roots))
        return self.cost

    @property
    def data(self) -> tuple[tuple[Any, ...], tuple[int | None, ...]]:
        """The arguments of the residuals, and their axes."""
        curves, (_, start, lower, upper), limits = self.curves, self.parameters, None
        if self.model.on_host:
            limits = callback.limits(start, lower, np.where(self.fixed, lower, upper))
        return (curves.x, curves.y, curves.used, curves.weights, limits), (*curves.axes, 0)

    @property
    def held(self) -> np.ndarray | None:
        return self.fixed if self.fixed.any() else None

    @property
    def layout(self) -> Layout:
        return Start.of(self.parameters.start, "p0", self.held, batch=True).layout

    @property
    def bounds(self) -> Bounds | Box | None:
        lower, upper = self.parameters[2:]
        if lower.ndim == 1 and not np.isfinite([lower, upper]).any():
            return None
        return (
            Box(*map(self.layout.flatten, (lower, upper)))
            if lower.ndim > 1
            else Bounds(lower, upper)
        )

    def take(self, rows: np.ndarray) -> "Problem":
        taken = {"curves": self.curves.take(rows), "parameters": self.parameters.take(rows)}
        return dataclasses.replace(self, **taken)  # type: ignore[arg-type]

    def traced(self, starts: Any, cost: LeastSquares | None = None) -> Traced:
        """The objective, for any starts of that shape."""
        start = Start.of(starts, "starts", self.held, batch=True)
        arguments = Arguments.of(*self.data, start.count)
        objective = trace(cost or self.cost, start, arguments, False, False)
        uploads = self.job.uploads if self.job else {}
        return dataclasses.replace(objective, on_host=True, for_fit=True, uploads=uploads)

    def solve(self, starts: Any, objective: Traced | None = None, **changes: Any) -> Result:
        """Under Levenberg-Marquardt, the result's aux is each problem `Linearised`."""
        objective = objective or self.traced(starts)
        options: Any = self.options | {"bounds": self.bounds, "fixed": self.held} | changes
        runs = minimize_batch(objective, starts, **options)
        return runs if is_traced(runs) else on_host(runs)

    def screened(self, runs: Result) -> tuple[Result, Any]:
        """Fail the curves whose data allow no fit. Also returns the degrees of freedom."""
        curves = self.curves
        xp, n = namespace(runs.x, curves.points), runs.x.shape[1]
        free = n if runs.fixed is None else n - runs.fixed.sum(axis=1)
        dof = (curves.points - free).astype(np.int32)
        if xp is np and not curves.batch and dof[0] < 0:
            count = curves.points[0]
            raise TypeError(f"{count - dof[0]} parameters cannot be fitted to {count} points.")
        status = xp.where(curves.invalid, np.int32(Status.INVALID_SIGMA), runs.status)
        status = xp.where((dof < 0) | (curves.points == 0), np.int32(Status.TOO_FEW_POINTS), status)
        void = status != runs.status
        if xp is jnp or void.any():
            x, jac = (xp.where(void[:, None], xp.nan, rows) for rows in (runs.x, runs.jac))
            blank = {"x": x, "jac": jac, "fun": xp.where(void, xp.nan, runs.fun)}
            runs = dataclasses.replace(runs, status=status, success=runs.success & ~void, **blank)
        return runs, xp.maximum(dof, 0)

    def estimator(self, runs: Result, cost: Any = None) -> Estimator:
        given = runs, self.data, False, self.held, self.bounds, self.absolute
        return Estimator(cost or self.for_errors, *given)

    def with_errors(self, runs: Result, dof: Any) -> Solution:
        """Take the solver's last Jacobians, unless it has none that serve."""
        known, xp, layout, job = runs.aux, namespace(runs.x), self.layout, self.job
        serves = known is not None and self.loss == "linear"
        if serves and (xp is jnp or gram.is_finite(known.triangle, runs.status)):
            fixed = layout.flatten(
                xp.zeros(runs.x.shape, bool) if runs.fixed is None else runs.fixed
            )
            noise, eps = gram.scatter(known, dof, self.absolute), self.eps
            spread = gram.spread(known, noise, fixed != 0, runs.status, eps)
            noise = noise * known.units.residual
        else:
            with (
                opened(job.checkpoint, job.placement, None)
                if job
                else contextlib.nullcontext() as store
            ):
                # Even a call with no time, which only reads a checkpoint, begins on missing errors.
                job = job and dataclasses.replace(job, checkpoint=store, seconds=job.seconds or 0.1)
                found = self.estimator(runs).run(
                    job, self.curves.points, self.options.get("progress")
                )
            if found.interrupted:
                raise KeyboardInterrupt
            runs, spread, noise = unfinished(runs, found.unfinished), found.spread, found.noise
        return Solution(
            runs, self.whole(spread, runs), noise, self.curves.points, dof, 2 * runs.fun
        )

    @property
    def eps(self) -> float:
        """The accuracy of a Jacobian."""
        is_differenced = self.model.on_host and self.model.jac is None
        return (
            callback.differences.ACCURACY
            if is_differenced
            else float(jnp.finfo(self.parameters.start.dtype).eps)
        )

    def whole(self, spread: ScaledCovariance, runs: Result) -> ScaledCovariance:
        """Add the rows and columns of the fixed parameters."""
        if not self.fixed.any():
            return spread
        layout = self.layout
        shape, root = (
            layout.unflatten(layout.unflatten(matrix.swapaxes(1, 2)).swapaxes(1, 2))
            for matrix in (spread.shape, spread.root)
        )
        none = namespace(runs.fixed).zeros_like(runs.fixed)
        spread = ScaledCovariance(shape, layout.unflatten(spread.unit), root)
        return gram.flagged(spread, none, runs.fixed, runs.status)


def unfinished(runs: Result, which: Any) -> Result:
    """A curve is finished only once all its starts and its errors are."""
    status = namespace(runs.status, which).where(which, np.int32(Status.UNFINISHED), runs.status)
    return dataclasses.replace(runs, status=status, success=runs.success & ~which)
