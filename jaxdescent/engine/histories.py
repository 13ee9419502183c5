"""Keep a large history in memory that follows the steps taken, and not `max_steps`.

The compiled code then writes each run's rows in a ring, which the host copies out in time.
"""

from typing import Any

import jax
import numpy as np

from jaxdescent.lane import recording
from jaxdescent.lane.task import Task
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.results.history import History

_SMALL = 2**22  # Bytes. Up to these a history keeps a row for every step that is allowed.
_RING_BYTES = 2**26  # Of all the rings of a batch.
_LEAST_ROWS = 16, 128  # Of the ring of one run, and of each in a batch.


def _row_bytes(task: Task, layout: Layout, runs: int) -> int:
    return runs * (layout.size * task.keeps_x + 4) * layout.dtype.itemsize


def is_large(task: Task, layout: Layout, runs: int) -> bool:
    return task.rows * _row_bytes(task, layout, runs) > _SMALL


def ring_rows(task: Task, layout: Layout, runs: int) -> int:
    """A review of kinks counts many steps at once, so its rows could overwrite any others."""
    if task.kinks or not is_large(task, layout, runs):
        return task.rows
    room = (_SMALL if runs == 1 else _RING_BYTES) // _row_bytes(task, layout, runs)
    return min(max(_LEAST_ROWS[runs > 1], 1 << max(room.bit_length() - 1, 0)), task.rows)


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


def merged(history: History, task: Task, starts: np.ndarray, rings: History) -> History:
    """Write each row of the `rings` of those `starts` in its place, with more rows if need be."""
    runs, rows = np.nonzero(np.asarray(rings.nit) >= 0)
    places = needed(task, rings.nit[runs, rows]) - 1
    if (last := places.max(initial=-1)) >= history.nit.shape[1]:
        history = resized(history, min(2 * int(last) + 1, task.rows))
    for target, ring in zip(jax.tree.leaves(history), jax.tree.leaves(rings), strict=True):
        target[starts[runs], places] = ring[runs, rows]
    return history
