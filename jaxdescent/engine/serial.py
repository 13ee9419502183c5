"""One lane at a time: the engine for a single start, and for cheap objectives on a CPU core.

With no `vmap`, branches are real, no lane idles, and the whole state stays in the first-level
cache. What makes it fast is `fusion.fused`, which compiles these loops as one function.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.engine import sizing
from jaxdescent.engine.work import Outcome, Work, outcome, unfinished
from jaxdescent.lane import recording
from jaxdescent.lane.review import conclude, examine
from jaxdescent.lane.state import Lane, start
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.lane.tick import tick
from jaxdescent.objective.program import Program
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING

Carry = tuple[Lane, History | None]


def alone(program: Program, task: Task) -> Outcome:
    """Run one task to its end."""
    sizing.require_memory(program, task, lanes=1, runs=1)
    carry = jax.lax.while_loop(
        lambda carry: carry[0].status == RUNNING,
        lambda carry: _leg(program, task, carry, None),
        (start(program, task), recording.blank(task)),
    )
    return outcome(task, *carry)


def advance(
    program: Program, batched: Batched, task: Task, work: Work, count: Scalar, budget: Scalar
) -> Work:
    """Work on the first `count` starts until they have ended or `budget` ticks are spent."""
    size = batch_size(task, batched)

    def round_(work: Work) -> Work:
        vacant = work.slots == size
        slot = jnp.where(vacant, work.queued, work.slots)
        one = take(task, batched, slot)
        first = jax.lax.cond(vacant, lambda: start(program, one), lambda: work.lanes)
        until = first.ticks + jnp.minimum(budget - work.ticks, 2**30)
        lane, rows = _leg(program, one, (first, work.done.history), until, slot)
        done = jax.tree.map(
            lambda column, new: jax.lax.dynamic_update_index_in_dim(column, new, slot, 0),
            dataclasses.replace(work.done, history=None),
            outcome(one, lane),
        )
        return dataclasses.replace(
            work,
            lanes=lane,
            slots=jnp.where(lane.status == RUNNING, slot, size),
            queued=work.queued + vacant,
            done=dataclasses.replace(done, history=rows),
            ticks=jnp.minimum(work.ticks + lane.ticks - first.ticks, 2**30),
        )

    work = dataclasses.replace(work, ticks=jnp.int32(0))
    return jax.lax.while_loop(lambda w: unfinished(w, count) & (w.ticks < budget), round_, work)


def _leg(program: Program, task: Task, carry: Carry, until: Scalar | None, *run: Any) -> Carry:
    """Tick until the lane stops or has had `until` ticks, and audit it if it waits for that."""

    def running(carry: Carry) -> Scalar:
        return (carry[0].status == RUNNING) & (until is None or carry[0].ticks < until)

    def step(carry: Carry) -> Carry:
        # Stating what the loop has just tested lets XLA drop the code for a lane that has ended.
        lane, row = tick(program, task, dataclasses.replace(carry[0], status=jnp.int32(RUNNING)))
        return lane, recording.record(task, carry[1], row, *run)

    def review(lane: Lane) -> Lane:
        return conclude(task, lane, examine(program, task, lane))

    lane, rows = jax.lax.while_loop(running, step, carry)
    if task.stop.default:
        lane = jax.lax.cond(lane.status < 0, review, lambda lane: lane, lane)
    return lane, rows
