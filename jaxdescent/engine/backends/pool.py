"""A fixed number of lanes under `vmap`, refilled from a queue of starts.

Work follows the sum of the runs' lengths and not the longest, and the solver's memory follows the
pool's width and not the number of starts.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import select
from jaxdescent.engine.backends.work import Budget, Counts, Seats, Work, joined, outcome, split
from jaxdescent.lane import products, protocol, recording
from jaxdescent.lane.reviews import Review
from jaxdescent.lane.state import Lane, Phase, asks
from jaxdescent.lane.task import Batched, Task, axes, batch_size, take
from jaxdescent.objective.program import Problem, Program
from jaxdescent.results.history import History

# The pool is refilled once this share of its lanes has stopped. Refills are then frequent when
# runs are short and rare when they are long, with no period to tune.
_IDLE_SHARE = 4


class _Running(NamedTuple):
    lanes: Lane
    history: History | None
    ticks: Scalar


def advance(
    ticks: int,
    program: Program,
    batched: Batched,
    for_audit: bool,
    task: Task,
    pool: Work,
    budget: Budget,
) -> Work:
    """Run until a review is due, with so many `ticks` between two tests of whether to go on.

    Where the budget ends changes no result.
    """
    width, in_axes = pool.seats.slots.size, axes(task, batched)
    most = jnp.minimum(budget.ticks, budget.steps)

    def round_(state: tuple[Work, Scalar]) -> tuple[Work, Scalar]:
        pool = _retire(batched, task, state[0])
        counts, phases = pool.counts, pool.seats.phases
        is_idle = phases == Phase.IDLE.value
        is_due, waits = _asking(phases) <= counts.due, ~asks(phases) & ~is_idle
        goes_on = pool.unfinished(budget.starts) & (counts.ticks < most)
        goes_on &= ~(is_due & jnp.any(waits))

        vacant = is_idle & is_due & goes_on
        offered = counts.taken + jnp.cumsum(vacant, dtype=jnp.int32) - 1
        begins = vacant & (offered < budget.starts)
        # A lane with no start is still evaluated, so it is put at the first, which has been tried.
        idle = is_idle & ~begins
        slots = jnp.where(begins, offered, jnp.where(idle, 0, pool.seats.slots))
        tasks = take(task, batched, slots)
        fresh = jax.vmap(functools.partial(protocol.start, program), (in_axes,))(tasks)
        fresh = fresh._replace(phase=jnp.where(idle, Phase.IDLE.value, fresh.phase))
        lanes = jax.vmap(select)(is_idle, fresh, joined(pool.seats.lanes, pool.memory))
        next_due = jnp.maximum(_asking(lanes.phase) - max(width // _IDLE_SHARE, 1), 0)
        due = jnp.where(is_due & goes_on, next_due, counts.due)

        def tick_all(_: Scalar, now: _Running) -> _Running:
            lanes, rows = _tick_all(program, in_axes, tasks, now.lanes, for_audit)
            return _Running(lanes, recording.record(task, now.history, rows, slots), now.ticks + 1)

        after = jax.lax.while_loop(
            lambda now: goes_on & (_asking(now.lanes.phase) > due) & (now.ticks < most),
            functools.partial(jax.lax.fori_loop, 0, ticks, tick_all),
            _Running(lanes, pool.history, counts.ticks),
        )
        lanes, memory = split(after.lanes)
        counts = Counts(jnp.minimum(offered[-1] + 1, budget.starts), due, after.ticks)
        seats = Seats(lanes, lanes.phase, slots)
        return Work(seats, memory, counts, pool.done, after.history), goes_on

    first = pool._replace(counts=pool.counts._replace(ticks=jnp.int32(0))), jnp.bool(True)
    return uncounted_loop(lambda state: state[1], round_, first)[0]


def _tick_all(
    program: Program, in_axes: Task, tasks: Task, lanes: Lane, for_audit: bool
) -> tuple[Lane, History | None]:
    iterates = tasks.method.parts()[0].iterates

    def tick(task: Task, lane: Lane) -> tuple[Lane, History | None]:
        query = protocol.ask(program, task, lane, for_audit)
        found = protocol.evaluate(program, task.needs_jacobian, task.params, query)
        asked = asks(lane.phase) & ~lane.at(Phase.PRODUCT) if iterates else None
        return protocol.tell(program, task, lane, found, asked=asked, for_audit=for_audit)

    def multiply(task: Task, before: Lane, after: Lane) -> Lane:
        wanted = before.at(Phase.PRODUCT)
        multiplied = products.advance(program, task, before, wanted.astype(jnp.int32))[0]
        return select(wanted, multiplied, after)

    after, rows = jax.vmap(tick, (in_axes, 0))(tasks, lanes)
    if not iterates:
        return after, rows
    multiplied = functools.partial(jax.vmap(multiply, (in_axes, 0, 0)), tasks, lanes, after)
    return jax.lax.cond(jnp.any(lanes.at(Phase.PRODUCT)), multiplied, lambda: after), rows


def _asking(phases: jax.Array) -> Scalar:
    return jnp.sum(asks(phases), dtype=jnp.int32)


def _retire(batched: Batched, task: Task, pool: Work) -> Work:
    """Write out every run as it stands, and free the lanes of those that have ended."""
    lanes, phases, slots = pool.seats
    targets = jnp.where(phases == Phase.IDLE.value, batch_size(task, batched), slots)
    rows = jax.vmap(functools.partial(outcome, task))(joined(lanes, pool.memory))
    done = jax.tree.map(lambda old, new: old.at[targets].set(new, mode="drop"), pool.done, rows)
    phases = jnp.where(phases == Phase.DONE.value, Phase.IDLE.value, phases)
    return pool._replace(seats=Seats(lanes, phases, slots), done=done)


def review_all(
    problem: Problem, batched: Batched, review: Review, task: Task, seats: Seats
) -> Seats:
    """Review the lanes that wait for it, as many at a time as usually stop between refills."""
    room = max(seats.slots.size // _IDLE_SHARE, 1)

    def some(lanes: Lane) -> Lane:
        waiting = lanes.at(review.phase)
        place = jnp.cumsum(waiting, dtype=jnp.int32) - 1
        picks = jnp.searchsorted(place, jnp.arange(room, dtype=jnp.int32))
        # Spare places repeat the first lane, which cannot make the review's loops any longer.
        picks = jnp.where(jnp.arange(room) <= place[-1], picks, picks[0])
        found = jax.vmap(functools.partial(review.apply, problem), (axes(task, batched), 0))(
            take(task, batched, seats.slots[picks]), jax.tree.map(lambda leaf: leaf[picks], lanes)
        )
        found = jax.tree.map(lambda leaf: leaf[jnp.clip(place, 0, room - 1)], found)
        return jax.vmap(select)(waiting & (place < room), found, lanes)

    lanes = seats.lanes._replace(phase=seats.phases)
    lanes = uncounted_loop(lambda lanes: jnp.any(lanes.at(review.phase)), some, lanes)
    return Seats(lanes, lanes.phase, seats.slots)
