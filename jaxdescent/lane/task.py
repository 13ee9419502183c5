"""Everything that defines a run, after the user's input has been checked."""

from typing import Any

import jax

from jaxdescent.base.linalg import Vector
from jaxdescent.base.pytree import pytree, static
from jaxdescent.lane.method import Method
from jaxdescent.objective.program import Params
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.verdict.stopping import Stop


@pytree
class Task:
    """One run. In a batch, the leaves that differ between runs have a leading axis.

    `index` is the start's place in a batch, which picks its random stream. The history has `rows`
    rows (none if it is off), one for every `stride` steps. A pool has at most `max_lanes`
    lanes, and a batch is compiled for at least `room` starts.
    """

    x0: Vector
    params: Params
    box: Box | None
    method: Method
    stop: Stop
    key: Any = None
    index: Any = None
    rows: int = static(default=0)
    stride: int = static(default=1)
    max_lanes: int | None = static(default=None)
    room: int = static(default=0)
    constrained: bool = static(default=False)

    @property
    def reviewed(self) -> bool:
        """Whether a lane that stops waits for a review, which may send it on."""
        return self.stop.default or self.constrained


#: For each leaf of a `Task`, whether it has the batch axis.
Batched = tuple[bool, ...]


def take(task: Task, batched: Batched, index: Any) -> Task:
    """Return the runs that `index` picks from a batch."""
    leaves, treedef = jax.tree.flatten(task)
    pairs = zip(leaves, batched, strict=True)
    return jax.tree.unflatten(
        treedef, [leaf[index] if has_axis else leaf for leaf, has_axis in pairs]
    )


def axes(task: Task, batched: Batched) -> Task:
    """Return `vmap`'s `in_axes` for a batch."""
    return jax.tree.unflatten(
        jax.tree.structure(task), [0 if has_axis else None for has_axis in batched]
    )


def batch_size(task: Task, batched: Batched) -> int:
    return jax.tree.leaves(task)[batched.index(True)].shape[0]
