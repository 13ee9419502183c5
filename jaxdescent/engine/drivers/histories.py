"""Keep a large history in memory that follows the steps taken, and not `max_steps`.

The compiled code writes its rows in a ring. A single run empties that after each slice. A batch
repeats the runs that have outgrown it, with as many rows as they need.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdescent.lane import recording
from jaxdescent.lane.task import Task
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.results.history import History

_SMALL = 2**22  # Bytes. Up to these a history keeps a row for every step that is allowed.
_RING = 2**26, 16  # The bytes of a larger one's ring, and its least number of rows.


def _row_bytes(task: Task, layout: Layout, runs: int) -> int:
    return runs * (layout.size * task.keeps_x + 4) * layout.dtype.itemsize


def is_large(task: Task, layout: Layout, runs: int) -> bool:
    return task.rows * _row_bytes(task, layout, runs) > _SMALL


def with_ring(task: Task, layout: Layout, runs: int) -> Task:
    """A review of kinks counts many steps at once, so its rows could overwrite any others."""
    if task.kinks or not is_large(task, layout, runs):
        return task
    room = (_SMALL if runs == 1 else _RING[0]) // _row_bytes(task, layout, runs)
    rows = max(_RING[1] * (1 if runs == 1 else 8), 1 << max(room.bit_length() - 1, 0))
    return dataclasses.replace(task, rows=min(rows, task.rows))


def needed(task: Task, nit: Any) -> Any:
    """The rows of a run of so many steps."""
    return 1 - (-np.asarray(nit) // task.stride)


def resized(history: History, rows: int) -> History:
    """Cut or pad the rows of a batch, in NumPy arrays."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((len(a), rows, *a.shape[2:]), a.dtype), history
    )
    new: Any = recording.unused(shapes, np)
    for target, old in zip(jax.tree.leaves(new), jax.tree.leaves(history), strict=True):
        target[:, : old.shape[1]] = old[:, :rows]
    return new


@dataclasses.dataclass
class Log:
    """The rows that one run has written so far, by their places in its history."""

    stride: int
    rows: dict[int, History] = dataclasses.field(default_factory=dict)

    def read(self, ring: History) -> None:
        """The last row may have been written again."""
        ring, last = jax.tree.map(lambda a: np.asarray(a)[0], ring), max(self.rows, default=0)
        places = -(-np.asarray(ring.nit) // self.stride)
        for k in np.flatnonzero((ring.nit >= 0) & (places >= last)):
            self.rows[int(places[k])] = jax.tree.map(lambda a, k=k: a[k].copy(), ring)

    def whole(self, ring: History) -> History:
        """As a batch of one."""
        history = resized(jax.tree.map(lambda a: a[:, :0], ring), max(self.rows, default=0) + 1)
        for place, row in self.rows.items():
            for target, new in zip(jax.tree.leaves(history), jax.tree.leaves(row), strict=True):
                target[0, place] = new
        return history
