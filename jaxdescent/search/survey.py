"""What a search returns."""

import dataclasses
import math
import operator
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import require
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import map_arrays, on_host, pick
from jaxdescent.results import storage, summary
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.search import merge

FAILED, SADDLE, PLATEAU = -1, -2, -3
_SHOWN = 5


@storage.stored
@dataclasses.dataclass(frozen=True, eq=False)
class Minima:
    """The distinct minima of a search, best first. `len` gives their number.

    Attributes:
        x: The best point found in each, with a leading axis on every leaf.
        fun: The objective there.
        count: How many runs ended in each.
        run: The run that found each `x`, as an index into `Survey.runs`.
    """

    x: Any
    fun: jax.Array
    count: jax.Array
    run: jax.Array

    @classmethod
    def of(cls, runs: Result, best: np.ndarray, labels: np.ndarray) -> "Minima":
        """`best` holds the best run of each minimum, and `labels` the minimum of each run."""
        count = np.bincount(labels[labels >= 0], minlength=len(best))
        x, fun = pick((runs.x, runs.fun), best)
        return cls(x, fun, *jax.device_put((count, best)))

    def __len__(self) -> int:
        return len(self.fun)

    @relaxed()
    def to_dict(self) -> dict[str, np.ndarray]:
        """Return columns for `pandas.DataFrame`, with a row for each minimum."""
        numbers = {name: np.asarray(getattr(self, name)) for name in ("fun", "count", "run")}
        return summary.columns("x", self.x, (len(self),)) | numbers

    @relaxed()
    def _rows(self) -> list[tuple[str, str, str, str]]:
        x, fun, count = on_host((self.x, self.fun, self.count))
        rows = [("", "fun", "runs", "x")] if len(self) else []
        for k in range(min(len(self), _SHOWN + (len(self) == _SHOWN + 1))):
            point = summary.point(map_arrays(operator.itemgetter(k), x))
            rows.append((str(k), summary.number(fun[k]), f"{count[k]:,}", point))
        if len(self) > _SHOWN + 1:
            rows.append(("...", "", f"{count[_SHOWN:].sum():,}", f"{len(self) - _SHOWN:,} more"))
        return rows

    def __repr__(self) -> str:
        return summary.text(f"Minima ({len(self):,})", self._rows())

    def _repr_html_(self) -> str:
        return summary.html(f"Minima ({len(self):,})", self._rows())


@storage.stored
@dataclasses.dataclass(frozen=True)
class Effort:
    """What `global_minimize` spent, and why it stopped.

    Attributes:
        reason: "settled", "f_target", "max_runs", "max_seconds", "diverged", "nonfinite",
            "infeasible" or "interrupted".
        rounds: The number of batches of runs.
        runs: The number of runs in them.
        nfev: The number of objective values computed, in those runs and in sampling.
    """

    reason: str
    rounds: int
    runs: int
    nfev: int


@storage.stored
@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """The runs of a search, the distinct minima that they reached, and the best point.

    Attributes:
        x: The best point of any run. One with a non-finite value counts only if all are so.
        fun: The objective at `x`.
        success: Whether the run that found `x` reached a minimum, or `f_target`. It does not
            claim that the minimum is global.
        best: That run, as an index into `runs`.
        runs: Every run, as a batched `Result`.
        starts: Where each run began.
        minima: The distinct minima (maxima, with `maximize`), best first.
        labels: Each run's index into `minima`; -1 if it failed, -2 if it ended on a saddle, and -3
            if on a plateau above the best value.
        effort: From `global_minimize`, the work done and the `reason` for stopping; else None.
    """

    x: Any
    fun: jax.Array
    success: bool
    best: int
    runs: Result
    starts: Any
    minima: Minima
    labels: jax.Array
    effort: Effort | None = None

    @property
    @relaxed()
    def unseen(self) -> float:
        """The chance that one more start would reach a new minimum, by Good and Turing's estimate.

        It is the share of the runs that were alone in reaching their minimum. That assumes
        independent starts, so it is NaN after `global_minimize`, as it is if no minimum was found.
        """
        if self.effort is not None or not len(self.minima):
            return math.nan
        ended = np.count_nonzero(np.asarray(self.runs.status) != Status.UNFINISHED)
        return np.count_nonzero(np.asarray(self.minima.count) == 1) / ended

    @property
    def infeasible(self) -> float:
        """The share of the runs that ended outside the constraints."""
        return float(np.mean(self._outside))

    @property
    def _outside(self) -> np.ndarray:
        ended, feasible = np.asarray(self.runs.status) != Status.UNFINISHED, self.runs.feasible
        return ended & (feasible is not None and ~np.asarray(feasible))

    @relaxed()
    def group_by_value(self, tolerance: float | None = None) -> "Survey":
        """Return the survey with minima of equal value as one entry, wherever they lie.

        Use it for a continuum of minima, or for symmetric copies such as a cluster's rotations.

        Args:
            tolerance: The greatest difference of f within an entry. The default is max(1, |f|)
                times 1e-8 in float64, or 2e-5 in float32.
        """
        values = np.asarray(self.minima.fun, float)
        if tolerance is None:
            share = max(1e-8, 168 * float(jnp.finfo(self.minima.fun.dtype).eps))
            within = share * np.maximum(1, np.abs(values))
        else:
            require("tolerance", tolerance, lambda v: v >= 0, "zero or more")
            within = np.asarray(tolerance)
        # The distance from the best ascends, for maxima as for minima.
        head = merge.by_value(np.abs(values - values[:1]), within)
        heads, group = np.unique(head, return_inverse=True)
        labels = np.array(self.labels)
        labels[labels >= 0] = group[labels[labels >= 0]]
        minima = Minima.of(self.runs, np.asarray(self.minima.run)[heads], labels)
        return dataclasses.replace(self, minima=minima, labels=jax.device_put(labels))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file of plain arrays, for `jd.load`.

        Args:
            path: The file, usually with the suffix `.npz`.
        """
        storage.write(path, self)

    @relaxed()
    def to_dict(self) -> dict[str, np.ndarray]:
        """Return columns for `pandas.DataFrame`: each run's start, result and "minimum" label."""
        starts = summary.columns("start", self.starts, self.labels.shape)
        return starts | self.runs.to_dict() | {"minimum": np.asarray(self.labels)}

    @relaxed()
    def _rows(self) -> list[tuple[str, str]]:
        labels = np.asarray(self.labels)
        unfinished = np.asarray(self.runs.status) == Status.UNFINISHED
        kinds = {
            "reached a minimum": labels >= 0,
            "ended on a saddle": labels == SADDLE,
            "ended on a plateau": labels == PLATEAU,
            "are unfinished": unfinished,
            f"({self.infeasible:.1%}) were infeasible": self._outside,
            "failed": (labels == FAILED) & ~unfinished & ~self._outside,
        }
        ends = ", ".join(f"{runs.sum():,} {kind}" for kind, runs in kinds.items() if runs.any())
        verdict = str(self.success)
        if not (np.isfinite(np.asarray(self.runs.fun)) | unfinished).any():
            verdict += (
                ". The objective was NaN or infinite in every run. Check the box and the data."
            )
        elif not self.success:
            saddle = labels[self.best] == SADDLE
            verdict += f". {'This is a saddle.' if saddle else self.runs.message[self.best]}"
        rows = [
            ("success", verdict),
            ("fun", summary.number(self.fun)),
            ("x", summary.point(self.x)),
            ("runs", ends),
        ]
        if spent := self.effort:
            work = f"{spent.rounds:,} rounds, {spent.runs:,} runs, {spent.nfev:,} values"
            rows.append(("stopped", f"{spent.reason}, after {work}"))
        elif len(self.minima):
            rows.append(("unseen", f"{self.unseen:.1%} of further starts would find a new minimum"))
        return rows

    def __repr__(self) -> str:
        return f"{summary.text('Survey', self._rows())}\n{self.minima!r}"

    def _repr_html_(self) -> str:
        return summary.html("Survey", self._rows()) + self.minima._repr_html_()
