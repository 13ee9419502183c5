"""The errors of a batch of runs, from new evaluations of the objective at their ends."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.factorisations import MAX_UNBLOCKED, gram_schmidt
from jaxdescent.base.linalg import Vector, dot, namespace, power_of_two
from jaxdescent.base.pytree import is_traced, under_transform
from jaxdescent.derivatives import inverse_hessian
from jaxdescent.engine.backends import sizing
from jaxdescent.engine.checkpoints.folder import Checkpoint
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.progress import bar
from jaxdescent.engine.drivers.rows import RowMap, mapped
from jaxdescent.fit import gram, robust
from jaxdescent.fit.gram import ScaledCovariance
from jaxdescent.objective.guard import one_at_a_time
from jaxdescent.objective.kinds.squares import LeastSquares, Linearised, Units
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.recovery import recovered
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import limits_of, make_box
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.result import Result
from jaxdescent.results.status import Diagnosis, Status

_CACHE_BYTES = 2**18  # Of the evaluations that a CPU core makes at once.
_COPIES = 6  # Of a run's matrices that are alive at once.


class Estimate(NamedTuple):
    """The errors of a batch of runs.

    Attributes:
        noise: f rises by half its square over one standard error.
        unfinished: The runs that lack their errors because of the deadline or Ctrl-C.
    """

    spread: ScaledCovariance
    noise: Any
    unfinished: Any
    interrupted: bool


class Estimator:
    """`runs` have one batch axis, and the other arguments are those of `covariance`."""

    def __init__(
        self,
        fun: Any,
        runs: Result,
        arguments: tuple[Any, Any],
        has_aux: bool,
        fixed: Any,
        bounds: Any,
        absolute: bool,
    ) -> None:
        start = Start.of(runs.x, "result.x", False if fixed is None else fixed, batch=True)
        self.is_robust = isinstance(fun, LeastSquares) and fun.loss != "linear"
        if self.is_robust:
            fun, has_aux = robust.with_influence(fun, has_aux, absolute), True
        args = Arguments.of(*arguments, start.count)
        objective = trace(fun, start, args, has_aux, runs.maximize, bounds=bounds)
        self.program, self.data = objective.program, objective.params(start)
        self.layout = layout = self.program.layout
        self.x, self.box = layout.flatten(start.variables), make_box(bounds, layout)
        self.at_bound, self._flat, self.held = (
            np.zeros(self.x.shape, bool) if marks is None else layout.flatten(marks) != 0
            for marks in (runs.at_bound, runs.undetermined, runs.fixed)
        )
        self.status: Any = runs.status
        if runs.diagnosis is not None:  # A kink has no curvature, and so no errors.
            where = namespace(runs.status, runs.diagnosis).where
            self.status = where(at_kink(runs), np.int32(Status.NONFINITE), runs.status)
        self.absolute = absolute
        self._unfinished, self._interrupted = np.zeros(len(self.x), bool), False

    @np.errstate(all="ignore")
    def run(self, job: Job | None, points: Any = None, progress: bool | None = False) -> Estimate:
        """`points` counts the residuals of each run. The `job`'s checkpoint must be open."""
        require_room(len(self.x), self.layout.size, self.program.residual_count, self.layout.dtype)
        with bar(progress, len(self.x), "covariance") as self._report:
            spread, noise = (
                self._of_squares(job, points)
                if self.program.is_squares
                else self._of_likelihood(job)
            )
        return Estimate(spread, noise, self._unfinished, self._interrupted)

    def _of_likelihood(self, job: Job | None) -> tuple[ScaledCovariance, Any]:
        x, at_bound = self.x, self.at_bound
        free = ~(at_bound | self.held)
        name = "hessian-careful" if self.program.may_be_singular else "hessian"
        found = self._each(job, name, inverse_hessian.of_likelihood, x, free)
        shape, loose = found or (np.zeros((*x.shape, x.shape[1]), x.dtype), self._flat)
        xp = namespace(shape)
        shape = xp.where(at_bound[:, None] | at_bound[..., None], xp.nan, shape)
        spread = ScaledCovariance(shape, xp.ones_like(x))
        spread = gram.flagged(spread, loose, self.held, self.status)
        return spread, xp.ones(len(x), x.dtype)

    def factors(self, job: Job) -> tuple[Linearised, tuple[Any, ...]]:
        """Each run's [R, Qᵀr], and the fields of its `Influence` if the loss is robust."""
        self._report = lambda count: None
        found = self._factors(job, side=True)
        if self._interrupted:
            raise KeyboardInterrupt
        if not found:
            count, n = self.x.shape
            found = (np.zeros((count, *shape)) for shape in ((n, n + 1), (), (n,), ()))
        triangle, fun, x, residual, *influence = found
        return Linearised(triangle, fun, Units(x, residual)), tuple(influence)

    def _factors(self, job: Job | None, side: bool) -> Any:
        function = _FACTORS[self.is_robust, side]
        name = "robust-" + ("absolute" if self.absolute else "relative")
        name = name if self.is_robust else "plain"
        # Under a trace the errors may be differentiated, which the loop of differences forbids.
        if self.program.needs_limits and job is not None:
            return self._each(job, f"{name}-limited", function, self.x, limits_of(self.box, self.x))
        return self._each(job, name, function, self.x)

    def _of_squares(self, job: Job | None, points: Any) -> tuple[ScaledCovariance, Any]:
        program, x, found = self.program, self.x, self._factors(job, side=False)
        if not found:
            nan = np.full((*x.shape, x.shape[1]), np.nan, x.dtype)
            return ScaledCovariance(nan, nan[:, 0], nan), nan[:, 0, 0]
        known = Linearised(found[0], found[1], Units(found[2], found[3]))
        points = program.residual_count if points is None else points
        freedom, unit = points - (~self.held).sum(axis=1), known.units.residual
        noise = gram.scatter(known, freedom, self.absolute)
        level = noise * unit
        if self.is_robust:
            seen = robust.Influence(*found[4:])
            size, slope = robust.scatter(seen, points, freedom, self.absolute)
            noise, level = size / unit, size * slope**0.5
        return gram.spread(known, noise, self.held, self.status, program.eps), level

    def _each(self, job: Job | None, name: str, function: Callable[..., Any], *rows: Any) -> Any:
        """Apply `function` to each run that has errors. None if none was reached."""
        program, size = self.program, self.program.layout.size
        own = _COPIES * size * (size + program.residual_count) * program.layout.dtype.itemsize
        lanes = sizing.evaluations(program, 256, _CACHE_BYTES)
        if job is None:
            lanes = sizing.evaluations(program, min(lanes, len(self.x)), more=own)
            return program.jit(mapped, function, self.data[1], lanes)(self.data[0], rows)
        wanted = np.flatnonzero(gram.has_errors(self.status) & (not self._interrupted))
        store: Checkpoint | None = job.checkpoint and job.checkpoint.within(f"chunk-{name}")
        each = RowMap(function, program, self.data, job, lanes, row_bytes=own)
        answers = each(*rows, wanted=wanted, store=store, report=self._report)
        self._interrupted |= answers.interrupted
        if answers.interrupted or job.seconds < np.inf:
            self._unfinished |= gram.has_errors(self.status) & ~answers.done
        self.status = np.where(answers.done, self.status, Status.UNFINISHED)
        return answers.values


def at_kink(runs: Result) -> Any:
    return runs.success & (runs.diagnosis == Diagnosis.KINK.value)


def is_compiled(*inputs: Any) -> bool:
    """Whether the errors are part of the user's own trace, where there is no `Job`."""
    return under_transform() or is_traced(inputs)


def require_room(runs: int, variables: int, residuals: int, dtype: np.dtype) -> None:
    needed = variables * (4 * runs * variables + _COPIES * (variables + residuals)) * dtype.itemsize
    what = f"The covariance of {variables:,} variables, for {runs:,} run(s),"
    remedy = "Ask jd.covariance for some with only=, hold some with fixed=, or take fewer runs."
    memory.require(needed, what, remedy)


def _linearised(
    program: Program, params: Params, x: Vector, limits: Any = None, *, side: bool
) -> tuple[Any, ...]:
    """The fields of a `Linearised`, with its units last. With `side`, R has the column Qᵀr.

    Each variable is its own unit, and then each column of [J, r] is scaled to about 1.
    """
    least = float(jnp.finfo(x.dtype).tiny) ** (1 / 3)
    own = power_of_two(jnp.where(x == 0, 1, jnp.maximum(jnp.abs(jax.lax.stop_gradient(x)), least)))

    def evaluate(x: Vector, own: Vector, params: Params) -> Any:
        units = Units(own, jnp.ones_like(x[0]))
        at = functools.partial(program.evaluate, params=params, form=units, jacobian=True)
        return at(x / own) if limits is None else recovered(at, x / own, limits / own, True)

    found = program.guarded(evaluate, x, own, params)
    sizes = power_of_two(jax.lax.stop_gradient(found.sizes))
    sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.any(sizes > 0), jnp.max(sizes), 1))
    rows = found.factor / sizes[:, None]
    if MAX_UNBLOCKED < x.size <= rows.shape[1]:
        triangle = one_at_a_time(lambda a: jnp.linalg.qr(a.T, "r")[: x.size], rows[: x.size + side])
    else:
        triangle = gram_schmidt(rows[: x.size + side], x.size, False)[1]
    return triangle, dot(rows[-1], rows[-1]) / 2, own * (sizes[-1] / sizes[:-1]), sizes[-1]


def _with_influence(
    program: Program, params: Params, x: Vector, limits: Any = None, *, side: bool
) -> tuple[Any, ...]:
    return *_linearised(program, params, x, limits, side=side), *program.guarded(
        program.aux, x, params
    )


# Compiled code is found by its function. These are by whether there is a loss, and a side.
_FACTORS = {
    (is_robust, side): functools.partial(_with_influence if is_robust else _linearised, side=side)
    for is_robust in (False, True)
    for side in (False, True)
}
