"""The state of a queue of starts as it is worked off, and what is kept of each run."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import pytree
from jaxdescent.lane import recording
from jaxdescent.lane.state import Lane, start
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.objective.program import Program
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING


@pytree
class Outcome:
    """A result over flat vectors."""

    x: Vector
    fun: Scalar
    grad: Vector
    status: Any
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    nhev: Scalar
    counts: dict[str, Scalar]
    history: History | None
    diagnosis: Any
    undetermined: Any
    standing: Any


def outcome(task: Task, lane: Lane, rows: History | None = None) -> Outcome:
    values, gradients, products = lane.calls.T
    work = (lane.nit, lane.ticks + values, lane.ticks + gradients, products)
    counts = task.method.parts()[1].counts(lane.step_state)
    found = lane.diagnosis, lane.undetermined, lane.penalty and lane.penalty.standing
    point = lane.penalty or lane
    return Outcome(point.x, point.fun, point.grad, lane.status, *work, counts, rows, *found)


@pytree
class Work:
    """An engine's whole state, so that the host can run it a little at a time.

    Attributes:
        lanes: The runs in progress.
        slots: The start that each lane is running, or the number of starts if it has none.
        queued: The next start to take.
        done: Every start's outcome so far. One that has not ended has the status `RUNNING`.
        due: The running lanes at or below which a pool stops ticking, to refill.
        ticks: Ticks since the host last called.
    """

    lanes: Lane
    slots: jax.Array
    queued: Scalar
    done: Outcome
    due: Scalar
    ticks: Scalar


def shapes_of(program: Program, batched: Batched, width: int, task: Task) -> Work:
    """Return the shapes of the state with `width` lanes."""

    def build(task: Task) -> Work:
        size, one = batch_size(task, batched), take(task, batched, 0)
        lane, count = start(program, one), jnp.int32(0)
        done = jax.vmap(lambda: outcome(one, lane, recording.blank(one)), axis_size=size)()
        lanes, slots = jax.vmap(lambda: (lane, count), axis_size=width)()
        return Work(lanes, slots, count, done, count, count)

    return jax.eval_shape(build, task)


def empty(like: Work, xp: Any) -> Work:
    """Return the state before any start is taken, in NumPy or JAX arrays."""
    slots, zero = _full(like.slots, like.done.fun.size, xp), _full(like.ticks, 0, xp)
    return Work(_full(like.lanes, 0, xp), slots, zero, unbegun(like.done, xp), zero, zero)


def unbegun(like: Outcome, xp: Any) -> Outcome:
    return dataclasses.replace(
        _full(dataclasses.replace(like, history=None), 0, xp),
        status=_full(like.status, RUNNING, xp),
        history=recording.unused(like.history, xp),
    )


def _full(tree: Any, value: Any, xp: Any) -> Any:
    return jax.tree.map(lambda leaf: xp.full(leaf.shape, value, leaf.dtype), tree)


def unfinished(work: Work, count: Any, floor: int = 0) -> Any:
    """Whether any of the first `count` starts has yet to begin, or more than `floor` to end."""
    return (work.queued < count) | ((work.slots < count).sum() > floor)
