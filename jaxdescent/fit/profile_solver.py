"""The least f with one variable pinned."""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.engine.drivers.job import Job
from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.trace import Traced, trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Bounds
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.status import Diagnosis, Status


class Pinned(NamedTuple):
    """A row for each problem. The `rise` is NaN if it has not been found in time."""

    rise: np.ndarray
    x: np.ndarray
    is_minimum: np.ndarray
    has_stalled: np.ndarray


@dataclasses.dataclass
class ProfileSolver:
    """Minimises with one variable pinned. Arrays of 2n entries hold every left side, then right.

    Attributes:
        capacity: The most problems in a batch. All batches share the code for so many.
        is_cut_short: Whether the deadline or Ctrl-C has left some solve unfinished.
    """

    program: Program
    params: Any
    x: np.ndarray
    least: float
    noise: Any
    lower: np.ndarray
    upper: np.ndarray
    job: Job
    progress: bool | None
    capacity: int
    batches: int = 0
    is_cut_short: bool = False
    interrupted: bool = False
    _traced: Traced | None = None

    @property
    def which(self) -> np.ndarray:
        return np.tile(np.arange(self.x.size), 2)

    def inside(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.lower[which], self.upper[which])

    def solve(
        self, which: np.ndarray, values: np.ndarray, starts: np.ndarray, scales: np.ndarray
    ) -> Pinned:
        """Minimise with each variable `which` pinned at its value."""
        dtype, rise, no = self.x.dtype, np.full(len(which), np.nan), np.zeros(len(which), bool)
        if self.is_cut_short:
            return Pinned(rise, starts, no, no)

        masks = np.arange(self.x.size) == which[:, None]
        bounded = np.isfinite([self.lower, self.upper]).any()
        starts = np.where(masks, values[:, None], starts).astype(dtype)
        own = masks, values.astype(dtype), np.where(scales > 0, scales, 1).astype(dtype)
        objective = self._traced = self._traced or self._trace(starts, own)
        objective = dataclasses.replace(objective, data=(*own, *objective.data[len(own) :]))
        job, store, self.batches = self.job, self.job.checkpoint, self.batches + 1
        # Batches that a checkpoint holds take no time, so the first new one gets a minimum time.
        is_first = not store.has_advanced if store else self.batches == 1
        is_late = time.monotonic() >= job.began + job.seconds
        try:
            runs = minimize_batch(
                dataclasses.replace(
                    objective, capacity=self.capacity, on_host=True, uploads=job.uploads
                ),
                starts,
                bounds=Bounds(self.lower, self.upper) if bounded else None,
                progress=self.progress,
                on_error="skip",
                checkpoint=store and store.within(f"round-{self.batches}"),
                max_seconds=0 if is_late and not is_first else job.left(),
                max_lanes=job.max_lanes,
            )
        except KeyboardInterrupt:
            self.is_cut_short = self.interrupted = True
            return Pinned(rise, starts, no, no)
        ended = np.asarray(runs.status) != Status.UNFINISHED
        self.is_cut_short = not ended.all()
        rise[ended] = np.asarray(runs.fun, float)[ended] - self.least
        stalled = np.asarray(runs.status) == Status.STALLED
        stalled &= ~np.isin(runs.diagnosis, (Diagnosis.GRADIENT, Diagnosis.NAN_SLOPE))
        return Pinned(rise, np.asarray(runs.x, float), np.asarray(runs.success), stalled)

    def _trace(self, starts: np.ndarray, own: tuple[np.ndarray, ...]) -> Traced:
        """The first of its data are each problem's `own` mask, value and scale."""
        program = self.program

        def pinned(z: jax.Array, mask: Any, value: Any, scale: Any, noise: Any, params: Any) -> Any:
            # A quadratic term holds the unused entry of z, so that the minimum stays isolated.
            x, residual = jnp.where(mask, value, z), jnp.sum(jnp.where(mask, z - value, 0)) / scale
            if program.is_squares:
                return program.residuals(x, params) / noise, residual
            return program.value(x, params) + residual**2 / 2

        args = Arguments.of((*own, self.noise, self.params), (0, 0, 0, None, None), len(starts))
        fun = LeastSquares(pinned) if program.is_squares else pinned
        return trace(fun, Start.of(starts, "starts", batch=True), args, False, False)
