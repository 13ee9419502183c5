"""Every start's outcome so far, in NumPy arrays on the host."""

import dataclasses
import threading
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import zeros_for
from jaxdescent.engine import histories
from jaxdescent.engine.backends.work import Outcome, Shapes, Work
from jaxdescent.engine.plan import Plan
from jaxdescent.lane import recording
from jaxdescent.lane.task import Batched, Task, example
from jaxdescent.objective.program import Program
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING, Status


class Ledger:
    """The workers write in it side by side, each for its own starts.

    Attributes:
        done: The outcomes. One that has not ended is `RUNNING`.
        grows: Whether their history gains rows as they are needed.
    """

    def __init__(self, program: Program, batched: Batched, task: Task, chosen: Plan) -> None:
        self._task, self._lock = task, threading.Lock()
        is_large = histories.is_large(task, program.layout, chosen.starts)
        self.grows = is_large and not chosen.request.for_search
        one = dataclasses.replace(example(task, batched), rows=1 if self.grows else task.rows)
        shapes = Shapes.of(program, one)
        self.done = _blank(
            dataclasses.replace(shapes.outcome, history=shapes.history), chosen.starts
        )

    def rows(self, starts: np.ndarray | slice) -> Outcome:
        return rows_of(self.done, starts)

    def copy_out(self, queue: np.ndarray, state: Work) -> None:
        """Take the runs of the `queue` that have ended, and the points that others have reached."""
        taken = queue[: np.array(state.counts.taken)]
        done, history = rows_of((state.done, state.history), slice(len(taken)))
        self.write(taken, state._replace(done=done, history=history).outcomes)

    def write(self, starts: np.ndarray, rows: Outcome) -> None:
        target, source = (dataclasses.replace(own, history=None) for own in (self.done, rows))
        _assign(target, starts, source)
        if rows.history is not None:
            self.write_history(starts, rows.history)

    def write_history(self, starts: np.ndarray, rows: History) -> None:
        if not self.grows:
            return _assign(self.done.history, starts, rows)
        with self._lock:
            assert self.done.history is not None
            history = histories.merged(self.done.history, self._task, starts, rows)
            self.done = dataclasses.replace(self.done, history=history)

    def forget_steps(self, starts: np.ndarray) -> None:
        """For runs that begin again."""
        self.done.nit[starts] = 0
        if self.grows:
            with self._lock:
                _assign(
                    self.done.history, starts, recording.unused(rows_of(self.done.history, 0), np)
                )

    def trim_history(self, steps: int) -> None:
        """Leave a history that grows the rows for so many steps."""
        if self.done.history is not None and self.grows:
            history = histories.resized(self.done.history, int(histories.needed(self._task, steps)))
            self.done = dataclasses.replace(self.done, history=history)

    def fail(self, start: int) -> None:
        """The objective has raised an error in that run."""
        self.done.x[start], self.done.status[start] = self._task.x0[start], Status.RAISED
        self.done.fun[start] = self.done.grad[start] = np.nan

    def cut_off(self) -> None:
        """Give the runs that have not ended their status, and those not begun their start."""
        done, box, x0 = self.done, self._task.box, self._task.x0
        waiting = done.status == RUNNING
        fresh = waiting & (done.nfev == 0)
        if fresh.any():
            done.x[fresh] = (x0 if box is None else np.clip(x0, box.lower, box.upper))[fresh]
        done.fun[fresh] = done.grad[fresh] = np.nan
        if done.feasibility is not None:
            done.feasibility.excess[fresh] = np.nan
        done.status[waiting] = Status.UNFINISHED


def rows_of(tree: Any, index: np.ndarray | slice | int) -> Any:
    return jax.tree.map(lambda column: np.asarray(column)[index], tree)


def _assign(tree: Any, index: np.ndarray, rows: Any) -> None:
    for column, new in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        column[index] = new


def _blank(like: Outcome, total: int) -> Outcome:
    """Return `total` rows of runs that have not begun."""

    def column(row: np.ndarray) -> np.ndarray:
        """On a 64-byte boundary, where JAX can take it over without a copy."""
        raw = np.zeros(total * row.nbytes + 64, np.uint8)
        rows = raw[-raw.ctypes.data % 64 :][: total * row.nbytes].view(row.dtype)
        rows = rows.reshape(total, *row.shape)
        if row.any():
            rows[:] = row
        return rows

    row = zeros_for(like, np)
    history = recording.unused(like.history, np)
    return jax.tree.map(
        column, dataclasses.replace(row, status=row.status + RUNNING, history=history)
    )
