"""A fixed number of lanes under `vmap`, refilled from a queue of starts.

Work follows the sum of the runs' lengths and not the longest, and the solver's memory follows the
pool's width and not the number of starts.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import select
from jaxdescent.engine.backends.tuning import Tuning
from jaxdescent.engine.backends.work import Work, joined, outcome, split
from jaxdescent.lane import products, protocol, recording
from jaxdescent.lane.state import Lane, Phase, asks
from jaxdescent.lane.task import Batched, Task, axes, batch_size, take
from jaxdescent.objective.program import Problem, Program

# The pool is refilled once this share of its lanes has stopped. Refills are then frequent when
# runs are short and rare when they are long, with no period to tune.
_IDLE_SHARE = 4


def advance(
    settings: Tuning, program: Program, batched: Batched, task: Task, pool: Work, *limits: Scalar
) -> Work:
    """Run the first `count` starts until a review or a narrowing is due, or for `budget` ticks.

    `limits` are those two. Where the budget ends changes no result.
    """
    (count, budget), width = limits, pool.slots.size
    floor, in_axes = settings.narrower(width), axes(task, batched)
    jacobian = task.method.parts()[0].needs_residuals

    def tick(task: Task, lane: Lane) -> Any:
        query = protocol.ask(program, task, lane)
        found = protocol.evaluate(program, jacobian, task.params, query)
        if not task.method.parts()[0].iterates:
            return protocol.tell(program, task, lane, found)
        wanted = lane.at(Phase.PRODUCT)
        after, row = protocol.tell(program, task, lane, found, asks(lane.phase) & ~wanted)
        multiplied = products.advance(program, task, lane, wanted.astype(jnp.int32))[0]
        return select(wanted, multiplied, after), row

    def round_(state: tuple[Work, Scalar]) -> tuple[Work, Scalar]:
        pool = _retire(batched, task, state[0])
        (queued, due, ticks), phases = pool.counts, pool.phases
        is_due, waits = _asking(phases) <= due, ~asks(phases) & (phases != Phase.IDLE.value)
        goes_on = pool.unfinished(count, floor) & (ticks < budget) & ~(is_due & jnp.any(waits))
        vacant = (phases == Phase.IDLE.value) & is_due & goes_on
        offered = queued + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        taken = vacant & (offered < count)
        # A lane with no start is still evaluated, so it is put at the first, which has been tried.
        idle = (phases == Phase.IDLE.value) & ~taken
        slots = jnp.where(taken, offered, jnp.where(idle, 0, pool.slots))
        tasks = take(task, batched, slots)
        fresh = jax.vmap(functools.partial(protocol.start, program), (in_axes,))(tasks)
        fresh = fresh._replace(phase=jnp.where(idle, Phase.IDLE.value, fresh.phase))
        lanes = jax.vmap(select)(taken | idle, fresh, joined(pool.lanes, pool.memory))
        next_due = jnp.maximum(_asking(lanes.phase) - max(width // _IDLE_SHARE, 1), floor)
        due = jnp.where(is_due & goes_on, next_due, due)

        def tick_all(_: Any, state: Any) -> Any:
            lanes, rows = jax.vmap(tick, (in_axes, 0))(tasks, state[0])
            return lanes, recording.record(task, state[1], rows, slots), state[2] + 1

        lanes, history, ticks = jax.lax.while_loop(
            lambda state: goes_on & (_asking(state[0].phase) > due) & (state[2] < budget),
            functools.partial(jax.lax.fori_loop, 0, settings.ticks, tick_all),
            (lanes, pool.history, ticks),
        )
        counts = jnp.stack([jnp.minimum(offered[-1] + 1, count), due, ticks])
        return Work(*split(lanes), lanes.phase, slots, counts, pool.done, history), goes_on

    first = pool._replace(counts=pool.counts * jnp.array([1, 1, 0], jnp.int32)), jnp.bool(True)
    return uncounted_loop(lambda state: state[1], round_, first)[0]


def _asking(phases: jax.Array) -> Scalar:
    return jnp.sum(asks(phases), dtype=jnp.int32)


def _retire(batched: Batched, task: Task, pool: Work) -> Work:
    """Write out every run as it stands, and free the lanes of those that have ended."""
    targets = jnp.where(pool.phases == Phase.IDLE.value, batch_size(task, batched), pool.slots)
    rows = jax.vmap(functools.partial(outcome, task))(joined(pool.lanes, pool.memory))
    done = jax.tree.map(lambda old, new: old.at[targets].set(new, mode="drop"), pool.done, rows)
    phases = jnp.where(pool.phases == Phase.DONE.value, Phase.IDLE.value, pool.phases)
    return pool._replace(phases=phases, done=done)


def narrowed(width: int, pool: Work) -> Work:
    """Move the last runs into `width` lanes, so that idle lanes are no longer evaluated."""
    kept = jnp.argsort(pool.phases == Phase.IDLE.value)[:width]
    own = jax.tree.map(lambda leaf: leaf[kept], pool[:4])
    return Work._make((*own, pool.counts.at[1].set(width), *pool[5:]))


def review_all(
    problem: Problem, batched: Batched, review: protocol.Review, task: Task, *state: Any
) -> tuple[Lane, jax.Array]:
    """Review the lanes that wait for it, as many at a time as usually stop between refills."""
    lanes, phases, slots = state
    room = max(slots.size // _IDLE_SHARE, 1)

    def some(lanes: Lane) -> Lane:
        waiting = lanes.at(review.phase)
        place = jnp.cumsum(waiting, dtype=jnp.int32) - 1
        picks = jnp.searchsorted(place, jnp.arange(room, dtype=jnp.int32))
        # Spare places repeat the first lane, which cannot make the review's loops any longer.
        picks = jnp.where(jnp.arange(room) <= place[-1], picks, picks[0])
        found = jax.vmap(functools.partial(review.apply, problem), (axes(task, batched), 0))(
            take(task, batched, slots[picks]), jax.tree.map(lambda leaf: leaf[picks], lanes)
        )
        found = jax.tree.map(lambda leaf: leaf[jnp.clip(place, 0, room - 1)], found)
        return jax.vmap(select)(waiting & (place < room), found, lanes)

    lanes = lanes._replace(phase=phases)
    lanes = uncounted_loop(lambda lanes: jnp.any(lanes.at(review.phase)), some, lanes)
    return lanes, lanes.phase
