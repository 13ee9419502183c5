"""A fixed number of live lanes, refilled from a queue of starts.

Work follows the sum of the runs' lengths and not the longest, and the solver's memory follows the
pool's width and not the number of starts.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.base.pytree import select
from jaxdescent.engine.backends.tuning import Tuning
from jaxdescent.engine.backends.work import Work, outcome, unfinished
from jaxdescent.lane import recording
from jaxdescent.lane.review import Review, stages, thoroughly
from jaxdescent.lane.state import Lane, start
from jaxdescent.lane.task import Batched, Task, axes, batch_size, take
from jaxdescent.lane.tick import tick
from jaxdescent.objective.program import Program
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING

# The pool is refilled once this share of its lanes has stopped. Refills are then frequent when
# runs are short and rare when they are long, with no period to tune.
_IDLE_SHARE = 4

_EMPTY = 0  # Any status that is neither running nor waiting for the audit.


def advance(
    program: Program, settings: Tuning, batched: Batched, task: Task, pool: Work, count: Scalar
) -> Work:
    """Work on the first `count` starts until they have ended."""
    floor = settings.narrower(pool.slots.size)

    def descend(pool: Work) -> Work:
        pool = dataclasses.replace(pool, ticks=jnp.int32(0))
        return descend_all(program, settings, batched, task, pool, count, jnp.int32(2**31 - 1))

    def round_(pool: Work) -> Work:
        pool = descend(pool)
        lanes = pool.lanes
        for review in stages(task, thoroughly):
            lanes = review_all(program, batched, review, task, lanes, pool.slots)
        return dataclasses.replace(pool, lanes=lanes, due=jnp.int32(pool.slots.size))

    if task.reviewed:
        pool = jax.lax.while_loop(lambda pool: unfinished(pool, count, floor), round_, pool)
    else:
        pool = descend(pool)
    return (
        advance(program, settings, batched, task, narrowed(floor, pool), count) if floor else pool
    )


def descend_all(
    program: Program,
    settings: Tuning,
    batched: Batched,
    task: Task,
    pool: Work,
    count: Scalar,
    budget: Scalar,
) -> Work:
    """Run starts until an audit or a narrowing is due. Where the budget ends changes no result."""
    floor = settings.narrower(pool.slots.size)

    def round_(pool: Work) -> Work:
        pool = _refill(program, batched, task, _retire(batched, task, pool), count)
        pool = dataclasses.replace(pool, due=jnp.maximum(pool.due, floor))
        return _tick_until_due(program, settings.ticks, batched, task, pool, budget)

    def goes_on(pool: Work) -> Scalar:
        audits = (_running(pool.lanes) <= pool.due) & jnp.any(pool.lanes.status < 0)
        return unfinished(pool, count, floor) & (pool.ticks < budget) & ~audits

    return jax.lax.while_loop(goes_on, round_, pool)


def narrowed(width: int, pool: Work) -> Work:
    """Move the last runs into `width` lanes, so that they no longer pay for the idle ones."""
    kept = jnp.argsort(pool.slots)[:width]
    lanes, slots = jax.tree.map(lambda leaf: leaf[kept], (pool.lanes, pool.slots))
    return dataclasses.replace(pool, lanes=lanes, slots=slots, due=jnp.int32(width))


def _running(lanes: Lane) -> Scalar:
    return jnp.sum(lanes.status == RUNNING, dtype=jnp.int32)


def _tasks(task: Task, batched: Batched, slots: jax.Array) -> Task:
    """The lanes' own tasks. A lane with no start has the first one's, which has been tried."""
    return take(task, batched, jnp.where(slots < batch_size(task, batched), slots, 0))


def _refill(program: Program, batched: Batched, task: Task, pool: Work, count: Scalar) -> Work:
    size, is_due = batch_size(task, batched), _running(pool.lanes) <= pool.due
    vacant = (pool.slots == size) & is_due
    offered = pool.queued + jnp.cumsum(vacant, dtype=jnp.int32) - 1
    slots = jnp.where(vacant & (offered < count), offered, pool.slots)
    fresh = jax.vmap(functools.partial(start, program), (axes(task, batched),))(
        _tasks(task, batched, slots)
    )
    # A lane with no start is still evaluated, so it too is put at a point inside its box.
    fresh = dataclasses.replace(fresh, status=jnp.where(slots < size, fresh.status, _EMPTY))
    lanes = jax.vmap(select)(vacant | (slots == size), fresh, pool.lanes)
    running = _running(lanes)
    due = jnp.where(is_due, running - jnp.maximum(slots.size // _IDLE_SHARE, 1), pool.due)
    queued = jnp.minimum(offered[-1] + 1, count)
    return Work(lanes, slots, queued, pool.done, due, pool.ticks)


def _tick_until_due(
    program: Program, stretch: int, batched: Batched, task: Task, pool: Work, budget: Scalar
) -> Work:
    tasks = _tasks(task, batched, pool.slots)
    tick_all = jax.vmap(functools.partial(tick, program), (axes(task, batched), 0))

    def advance_all(carry: tuple[Lane, History | None, Scalar]) -> tuple[Any, ...]:
        lanes, rows = tick_all(tasks, carry[0])
        return lanes, recording.record(task, carry[1], rows, pool.slots), carry[2] + 1

    def advance_far(carry: tuple[Lane, History | None, Scalar]) -> tuple[Any, ...]:
        return jax.lax.fori_loop(0, stretch, lambda _, carry: advance_all(carry), carry)

    lanes, rows, ticks = jax.lax.while_loop(
        lambda carry: (_running(carry[0]) > pool.due) & (carry[2] < budget),
        advance_far if stretch > 1 else advance_all,
        (pool.lanes, pool.done.history, pool.ticks),
    )
    done = dataclasses.replace(pool.done, history=rows)
    return dataclasses.replace(pool, lanes=lanes, done=done, ticks=ticks)


def review_all(
    program: Program, batched: Batched, review: Review, task: Task, lanes: Lane, slots: jax.Array
) -> Lane:
    """Audit the lanes that wait for it, as many at a time as usually stop between refills."""
    room = max(slots.size // _IDLE_SHARE, 1)

    def some(carry: tuple[Lane, jax.Array]) -> tuple[Lane, jax.Array]:
        lanes, waiting = carry
        place = jnp.cumsum(waiting, dtype=jnp.int32) - 1
        picks = jnp.searchsorted(place, jnp.arange(room, dtype=jnp.int32))
        # Spare places repeat the first lane, which cannot make the audit's loops any longer.
        picks = jnp.where(jnp.arange(room) <= place[-1], picks, picks[0])
        # The audit neither reads nor changes a method's own state, which may be large.
        slim = dataclasses.replace(lanes, direction_state=None, step_state=None)
        found = jax.vmap(functools.partial(review, program), (axes(task, batched), 0))(
            _tasks(task, batched, slots[picks]), jax.tree.map(lambda leaf: leaf[picks], slim)
        )
        found = jax.tree.map(lambda leaf: leaf[jnp.clip(place, 0, room - 1)], found)
        slim = jax.vmap(select)(waiting & (place < room), found, slim)
        own = {"direction_state": lanes.direction_state, "step_state": lanes.step_state}
        return dataclasses.replace(slim, **own), waiting & (place >= room)

    return jax.lax.while_loop(lambda carry: jnp.any(carry[1]), some, (lanes, lanes.status < 0))[0]


def _retire(batched: Batched, task: Task, pool: Work) -> Work:
    """Write out the lanes that have ended, and free their slots."""
    size = batch_size(task, batched)
    ended = (pool.lanes.status != RUNNING) & (pool.lanes.status >= 0)
    targets = jnp.where(ended, pool.slots, size)
    done = jax.tree.map(
        lambda column, new: column.at[targets].set(new, mode="drop"),
        dataclasses.replace(pool.done, history=None),
        jax.vmap(functools.partial(outcome, task))(pool.lanes),
    )
    done = dataclasses.replace(done, history=pool.done.history)
    return dataclasses.replace(pool, slots=jnp.where(ended, size, pool.slots), done=done)
