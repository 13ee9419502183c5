"""What a solve returns."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_traced, map_arrays, pytree, static
from jaxdescent.results import storage, summary
from jaxdescent.results.attached import Attached
from jaxdescent.results.history import History
from jaxdescent.results.status import Diagnosis, Status, explain

_NAMES = [Status(code).name if code in list(Status) else "" for code in range(max(Status) + 1)]


@storage.stored
@pytree
@final
class Result(Attached):
    """The end of one run, or of a batch of runs along a leading axis. It is a pytree.

    `result[i]` picks runs by position, slice or mask, and `result["x"]` reads a field by its name.

    Attributes:
        x: The last accepted point, with the structure and dtypes of the start.
        fun: The objective at `x`.
        jac: Its gradient there, not projected. For complex x it is ∂f/∂Re + i ∂f/∂Im.
        nit: The number of accepted steps.
        nfev: The number of objective values computed.
        njev: The number of gradients computed.
        nhev: The number of Hessian-vector products computed.
        status: A value of `Status`.
        success: Whether a stopping rule holds at `x`.
        aux: The objective's second output at `x`, with `has_aux=True`.
        history: A `History`, if one was asked for.
        counts: With the safeguard, its "restarts" of the direction. Under the default rule, the
            "audit_moves" among the `nit` steps, which are not the method's. And any events that the
            step rule counts, such as the "fallbacks" of `RandomStep`.
        diagnosis: A value of `Diagnosis`, under the default rule.
        undetermined: Under the default rule, True for each entry of `x` along which a minimum is
            flat.
        at_bound: Under bounds, True for each entry of `x` that lies on one.
        maximize: Whether the runs sought a maximum.
        multipliers: Under constraints, λ such that ∇f + Σ λ ∇c = 0, shaped like their values.
        violations: How far each constraint is past its limit, in the same shape.
        violation: The greatest of those.
        feasible: Whether every constraint is met to working precision.
        fixed: True for each entry of `x` that `fixed` or equal bounds held, if either was given.
        has_equalities: Whether some constraint was an equality.
    """

    x: Any
    fun: jax.Array
    jac: Any
    nit: jax.Array
    nfev: jax.Array
    njev: jax.Array
    nhev: jax.Array
    status: jax.Array
    success: jax.Array
    aux: Any
    history: History | None
    counts: dict[str, jax.Array]
    diagnosis: Any = None
    undetermined: Any = None
    at_bound: Any = None
    maximize: bool = static(default=False)
    multipliers: Any = None
    violations: Any = None
    violation: Any = None
    feasible: Any = None
    fixed: Any = None
    has_equalities: bool = static(default=False)

    @property
    @relaxed()
    def isolated(self) -> Any:
        """Whether `x` is a minimum with curvature in every free direction; None with no audit.

        In a batch or under `jit`, a run that ended before its audit has False.
        """
        found = self.diagnosis
        if found is None or not (is_traced(found) or np.ndim(found) or found):
            return None
        return found == int(Diagnosis.ISOLATED)

    @property
    def message(self) -> Any:
        """Why the run ended and what to try: a string, or an array of them for a batch."""
        return self.explained(None)

    @relaxed()
    def explained(self, names: Sequence[str] | None) -> Any:
        """Return `message`, with other `names` for the variables.

        Args:
            names: One for each entry of the flat vector of variables.
        """
        status = np.asarray(self.status)
        found = np.zeros_like(status) if self.diagnosis is None else np.asarray(self.diagnosis)
        flags = summary.columns("x", self.undetermined, status.shape)
        excess, worst = summary.columns("constraints", self.violations, status.shape), 0 * status
        if excess:
            broken = ~np.asarray(self.feasible) & (np.asarray(self.violation) != 0)
            worst = broken.ravel() * (1 + np.argmax(list(excess.values()), axis=0))
        table = np.column_stack([status.ravel(), found.ravel(), worst.ravel(), *flags.values()])
        kinds, which = np.unique(table, axis=0, return_inverse=True)
        words = [
            explain(
                Status(a),
                Diagnosis(b),
                summary.listing(list(itertools.compress(names or flags, rest))),
                [None, *excess][c],
            )
            for a, b, c, *rest in kinds.tolist()
        ]
        return np.array(words, object)[which.reshape(status.shape)]

    @property
    def hess_inv(self) -> Any:
        """The inverse Hessian at `x`, as a flat matrix. It is NaN unless that is positive definite.

        It is computed when it is read.
        """
        if self._source is None:
            raise AttributeError(
                "Only the result that minimize returns outside jit has a hess_inv. For any other, "
                "use jd.covariance(fun, result).matrix."
            )
        return self._source.hess_inv(self)

    def __contains__(self, name: Any) -> bool:
        own = "message", *["hess_inv"] * (self._source is not None)
        return name in (*(field.name for field in dataclasses.fields(self)), *own)

    @relaxed()
    def __getitem__(self, index: Any) -> Any:
        """Pick runs from a batch, by position, slice or mask. A name gives that field."""
        if isinstance(index, str):
            if index not in self:
                raise KeyError(index)
            return getattr(self, index)
        if not np.ndim(self.status):
            raise TypeError("This Result holds one run, so it cannot be indexed.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"There is no run {index} among {len(self.status)}.")
        return map_arrays(lambda leaf: leaf[index], self)

    @relaxed()
    def best(self, axis: int = -1) -> "Result":
        """Return the best run along an axis of the batch. It works under `jax.jit`.

        That is the lowest of the successful runs, or of all if none succeeded; the highest after
        `maximize=True`. A run that breaks the constraints comes last.

        Args:
            axis: The batch axis to choose along.
        """
        axes = np.ndim(self.status)
        if not -axes <= axis < axes:
            raise ValueError(f"This Result has {axes} batch axes, so there is no axis {axis}.")
        # JAX would round the float64 arrays of a stored result, if its own float64 is off.
        xp: Any = jnp if is_traced(self) else np
        axis, values, success = axis % axes, xp.asarray(self.fun), xp.asarray(self.success)
        costs = xp.where(xp.isnan(values), xp.inf, -values if self.maximize else values)
        wanted = success | ~success.any(axis, keepdims=True)
        if self.feasible is not None:
            feasible, nearest = xp.asarray(self.feasible), xp.asarray(self.violation)
            some, nearest = feasible.any(axis, keepdims=True), xp.nan_to_num(nearest, nan=xp.inf)
            wanted, costs = wanted & (feasible | ~some), xp.where(some, costs, nearest)
        index = xp.argmin(xp.where(wanted, costs, xp.inf), axis, keepdims=True)

        def chosen(leaf: jax.Array) -> jax.Array:
            place = index.reshape(index.shape + (1,) * (leaf.ndim - axes))
            return namespace(leaf, place).take_along_axis(leaf, place, axis).squeeze(axis)

        return map_arrays(chosen, self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file of plain arrays, for `jd.load`.

        Args:
            path: The file, usually with the suffix `.npz`.
        """
        storage.write(path, self)

    @relaxed()
    def to_dict(self) -> dict[str, np.ndarray]:
        """Return columns for `pandas.DataFrame`: a row for each run, a column for each variable."""
        batch = np.shape(self.status)
        names = ("fun", "success", "nit", "nfev", "njev", "nhev")
        return {
            **summary.columns("x", self.x, batch),
            **{name: np.ravel(getattr(self, name)) for name in names},
            "status": np.ravel(np.array(_NAMES, object)[np.asarray(self.status)]),
            **(
                {}
                if self.diagnosis is None
                else {"isolated": np.ravel(self.diagnosis) == Diagnosis.ISOLATED}
            ),
            **summary.columns("violation", self.violation, batch),
            **summary.columns("multipliers", self.multipliers, batch),
            **{name: np.ravel(count) for name, count in self.counts.items()},
            **summary.columns("aux", self.aux, batch),
        }

    @relaxed()
    def _rows(self) -> list[tuple[str, str]]:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return [("x", repr(self.x)), ("fun", repr(self.fun))]
        status = np.asarray(self.status)
        if not status.ndim:
            return [
                ("success", f"{bool(self.success)} ({Status(int(status)).name})"),
                ("message", self.message),
                ("fun", summary.number(self.fun)),
                ("x", summary.point(self.x)),
                *[("violation", summary.number(v)) for v in jax.tree.leaves(self.violation)],
                ("work", f"{self.nit} steps, {self.nfev} values, {self.njev} gradients"),
            ]
        codes, counts = np.unique(status, return_counts=True)
        ends = (f"{count:,} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        return [
            ("runs", f"{status.size:,}, of which {np.count_nonzero(self.success):,} succeeded"),
            ("status", ", ".join(ends)),
            ("fun", summary.spread(self.fun)),
            ("steps", summary.spread(self.nit)),
        ]

    def __repr__(self) -> str:
        return summary.text("Result", self._rows())

    def _repr_html_(self) -> str:
        return summary.html("Result", self._rows())
