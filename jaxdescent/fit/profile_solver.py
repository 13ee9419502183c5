"""The least f with one variable pinned, and the values at which that reaches a level."""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.engine.drivers.job import Job
from jaxdescent.fit.gram import ScaledCovariance
from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.trace import Traced, trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Bounds
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.status import Status

_ROUNDS = 40
_FAR = 1e6  # In first steps. A profile that is still low there has no end but its bound.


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
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rise, and the point, with each variable `which` pinned at its value.

        The rise is NaN if that has not been found in time.
        """
        dtype, rise = self.x.dtype, np.full(len(which), np.nan)
        if self.is_cut_short:
            return rise, starts

        masks = np.arange(self.x.size) == which[:, None]
        bounded = np.isfinite([self.lower, self.upper]).any()
        starts = np.where(masks, values[:, None], starts).astype(dtype)
        own = masks, values.astype(dtype), np.where(scales > 0, scales, 1).astype(dtype)
        objective = self._traced = self._traced or self._trace(starts, own)
        objective = dataclasses.replace(objective, data=(*own, *objective.data[len(own) :]))
        job, store, self.batches = self.job, self.job.checkpoint, self.batches + 1
        # Batches that a checkpoint holds take no time, so the first new one gets a minimum time.
        is_first = (
            not any(name.startswith("chunk") for name in store.written)
            if store
            else self.batches == 1
        )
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
            return rise, starts
        ended = np.asarray(runs.status) != Status.UNFINISHED
        self.is_cut_short = not ended.all()
        rise[ended] = np.asarray(runs.fun, float)[ended] - self.least
        return rise, np.asarray(runs.x, float)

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

    def ends(self, spread: ScaledCovariance, sigma: float) -> tuple[np.ndarray, ...]:
        """Return where each profile reaches sigma²/2, or a bound before that, and which of the two.

        Also returns a finite move and a point that far. √(2·rise) is nearly linear in the distance,
        so the secant method soon finds it.
        """
        x, which, signs = self.x, self.which, np.repeat([-1, 1], self.x.size)
        with np.errstate(all="ignore"):
            error, guess = spread.stderr, np.where(x == 0, 1, abs(x)) / 10
            first = np.where((error > 0) & (error < np.inf), sigma * error, guess)[which]
            tangents = spread.shape / np.diag(spread.shape)[:, None]
            tangents = np.nan_to_num(tangents * spread.unit / spread.unit[:, None], False, 0, 0, 0)[
                which
            ]
        bounds = np.concatenate([self.lower, self.upper])
        room, cut = np.abs(bounds.astype(float) - x[which]), np.zeros(len(which), bool)
        low, high = np.zeros((2, len(which))), np.full((2, len(which)), np.inf)  # Distance, root.
        distance, found = np.minimum(first, room), np.full(len(which), np.nan)
        starts, paths = x + (signs * distance)[:, None] * tangents, np.tile(x, (len(which), 1))
        tolerance = sigma * max(1e-6, 8 * self.program.eps * abs(self.least))
        rise, points = np.zeros(len(which)), np.zeros(starts.shape)
        for round_ in range(_ROUNDS):
            open_ = np.isnan(found)
            asked = which, x[which] + signs * distance, starts, first
            rise[open_], points[open_] = self.solve(*(column[open_] for column in asked))
            if self.is_cut_short:
                break
            root = np.sqrt(2 * np.maximum(np.nan_to_num(rise, nan=np.inf, posinf=np.inf), 0))
            below = root < sigma
            low, high = (
                np.where(below, [distance, root], low),
                np.where(below, high, [distance, root]),
            )
            near = open_ & np.isfinite(root) & (distance <= 30 * first)
            starts = paths = np.where(near[:, None], points, paths)
            starts = np.where(below[:, None], points, starts)
            met = (abs(root - sigma) <= tolerance) | (high[0] - low[0] <= 1e-6 * low[0])
            cut |= open_ & below & (distance >= room)
            found = np.where(open_ & (met | cut), distance, found)
            is_far = np.isnan(found) & below & (distance >= _FAR * first)
            found[is_far & np.isinf(room)] = np.inf
            if not np.isnan(found).any():
                break
            with np.errstate(all="ignore"):
                share = np.nan_to_num((sigma - low[1]) / (high[1] - low[1]))
                share = np.where((share > 0) & (round_ % 4 < 3), share, 0.5)
                further = np.where(is_far, room, distance * np.clip(1.02 * sigma / root, 1, 8))
                guess = np.where(high[0] < np.inf, low[0] + share * (high[0] - low[0]), further)
            distance = np.where(np.isnan(found), np.minimum(guess, room), distance)
        if not self.is_cut_short:
            found = np.where(np.isnan(found), np.minimum(high[0], room), found)
        ends = np.where(cut, bounds, x[which] + signs * found)
        return ends, cut, signs * np.fmin(found, 30 * first), paths
