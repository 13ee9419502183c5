"""One lane at a time: the engine for a single start, and for most objectives on a CPU core.

With no `vmap`, branches are real, no lane idles, and the state stays in the first-level cache. For
a cheap objective, `fuse` compiles the descent as one native function and the audit as another.
Apart they compile in less time, and from the host side by side.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.engine.backends import sizing
from jaxdescent.engine.backends.work import Outcome, Work, outcome, unfinished
from jaxdescent.lane import recording
from jaxdescent.lane.review import Review, stages, thoroughly
from jaxdescent.lane.state import Lane, start
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.lane.tick import tick
from jaxdescent.objective.program import Program
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING

Carry = tuple[Lane, History | None]
Fuse = Callable[[Callable[..., Any]], Callable[..., Any]]


def unfused(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


def alone(program: Program, task: Task) -> Outcome:
    """Run one task to its end."""
    sizing.require_memory(program, task, lanes=1, runs=1)
    carry = jax.lax.while_loop(
        lambda carry: (carry[0].status == RUNNING) | (carry[0].status < 0),
        lambda carry: leg(program, unfused, thoroughly, task, carry, None),
        (start(program, task), recording.blank(task)),
    )
    return outcome(task, *carry)


def leg(
    program: Program, fuse: Fuse, review: Review, task: Task, carry: Carry, until: Scalar | None
) -> Carry:
    """Tick until the lane stops or has had `until` ticks, and review it if it waits for that."""

    def reviewed(task: Task, lane: Lane) -> Lane:
        for stage in stages(task, review):
            waiting = functools.partial(stage, program, task)
            lane = jax.lax.cond(lane.status < 0, waiting, lambda a: a, lane)
        return lane

    lane, rows = fuse(functools.partial(_descend, program))(until, task, carry)
    return fuse(reviewed)(task, lane) if task.reviewed else lane, rows


def advance(
    program: Program, fuse: Fuse, batched: Batched, task: Task, work: Work, count: Scalar
) -> Work:
    """Work on the first `count` starts until they have ended."""

    def descend(work: Work) -> Work:
        descent = fuse(functools.partial(descend_all, program, batched))
        return descent(task, work, count, jnp.int32(2**31 - 1))

    def round_(work: Work) -> Work:
        work = descend(work)
        lanes = work.lanes
        for review in stages(task, thoroughly):
            each = fuse(functools.partial(review_all, program, batched, review))
            lanes = each(task, lanes, work.slots)
        return dataclasses.replace(work, lanes=lanes)

    if not task.reviewed:
        return descend(work)
    return jax.lax.while_loop(lambda work: unfinished(work, count), round_, work)


def descend_all(
    program: Program, batched: Batched, task: Task, work: Work, count: Scalar, budget: Scalar
) -> Work:
    """Run starts in each lane until one waits there for the audit, or the budget is spent."""
    size = batch_size(task, batched)

    def ready(place: Work) -> Scalar:
        free = jnp.where(place.slots == size, place.queued < count, place.lanes.status >= 0)
        return free & (place.ticks < budget)

    def visit(place: Work) -> Work:
        vacant = place.slots == size
        slot = jnp.where(vacant, place.queued, place.slots)
        one = take(task, batched, slot)
        first = jax.lax.cond(vacant, lambda: start(program, one), lambda: place.lanes)
        until = first.ticks + jnp.minimum(budget - place.ticks, 2**30)
        lane, rows = _descend(program, until, one, (first, place.done.history), slot)
        status = jnp.where(lane.status < 0, RUNNING, lane.status)
        found = dataclasses.replace(outcome(one, lane), status=status)
        done = _with_row(dataclasses.replace(place.done, history=None), slot, found)
        return dataclasses.replace(
            place,
            lanes=lane,
            slots=jnp.where(status == RUNNING, slot, size),
            queued=place.queued + vacant,
            done=dataclasses.replace(done, history=rows),
            ticks=jnp.minimum(place.ticks + lane.ticks - first.ticks, 2**30),
        )

    # The lanes are scanned, not updated in place: XLA would copy them all for each one it wrote.
    def fill(rest: Work, own: Any) -> tuple[Work, Any]:
        place = jax.lax.while_loop(ready, visit, _holding(rest, *own))
        return _holding(place, None, None), (place.lanes, place.slots)

    rest = dataclasses.replace(_holding(work, None, None), due=jnp.int32(work.slots.size))
    rest, own = jax.lax.scan(fill, rest, (work.lanes, work.slots))
    return _holding(rest, *own)


def _holding(work: Work, lanes: Any, slots: Any) -> Work:
    return dataclasses.replace(work, lanes=lanes, slots=slots)


def review_all(
    program: Program, batched: Batched, review: Review, task: Task, lanes: Lane, slots: Any
) -> Lane:
    """Audit the lanes that wait for it."""

    def visit(lane: Lane, slot: Scalar) -> Lane:
        return review(program, take(task, batched, slot), lane)

    def each(own: tuple[Lane, Scalar]) -> Lane:
        return jax.lax.cond(own[0].status < 0, visit, lambda lane, _: lane, *own)

    return jax.lax.map(each, (lanes, slots))


def _with_row(tree: Any, k: Scalar, row: Any) -> Any:
    def write(rows: jax.Array, new: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(rows, new, k, 0, allow_negative_indices=False)

    return jax.tree.map(write, tree, row)


def _descend(program: Program, until: Scalar | None, task: Task, carry: Carry, *run: Any) -> Carry:
    """Tick until the lane stops or has had `until` ticks."""

    def running(carry: Carry) -> Scalar:
        return (carry[0].status == RUNNING) & (until is None or carry[0].ticks < until)

    def step(carry: Carry) -> Carry:
        # Stating what the loop has just tested lets XLA drop the code for a lane that has ended.
        lane, row = tick(program, task, dataclasses.replace(carry[0], status=jnp.int32(RUNNING)))
        return lane, recording.record(task, carry[1], row, *run)

    return jax.lax.while_loop(running, step, carry)
