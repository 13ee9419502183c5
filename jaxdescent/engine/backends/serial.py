"""One lane at a time, on a CPU core.

With no `vmap`, branches are real, no lane idles, and the state stays in the first-level cache. Each
loop here can be compiled as one native function.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import choose, zeros_for
from jaxdescent.engine.backends.packing import Packed, pack, packed_like, unpack
from jaxdescent.engine.backends.work import Budget, Pending, Seats, Work, joined, outcome, split
from jaxdescent.kernel.rows import read, write
from jaxdescent.lane import products, protocol, recording
from jaxdescent.lane.reviews import Review
from jaxdescent.lane.state import Lane, Phase, asks, descends
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.objective.program import Evaluation, Problem, Program
from jaxdescent.results.history import History

T = TypeVar("T")
Rows = tuple[Packed, Packed]  # One lane, and its method's memory.


class _Visit(NamedTuple):
    """The lane in `seat`, which runs `task` from the start in `slot`."""

    seat: Scalar
    slot: Scalar
    task: Task
    rows: Rows


class _Run(NamedTuple):
    """A lane and the history of all the starts, with the call's `ticks` and the lane's `steps`."""

    lane: Lane
    history: History | None
    ticks: Scalar
    steps: Scalar

    def goes_on(self, budget: Budget) -> Scalar:
        return asks(self.lane.phase) & (self.ticks < budget.ticks) & (self.steps < budget.steps)


class _Tick(NamedTuple):
    """A run after the tick that it asked for in `phase`."""

    run: _Run
    phase: Scalar
    found: Evaluation


def advance(
    program: Program, batched: Batched, for_audit: bool, task: Task, work: Work, budget: Budget
) -> Work:
    """Run each lane, start after start, until it waits for a review or the `budget` is spent."""
    unroll = batch_size(task, batched) > 1  # For one run, compiling takes longer than it saves.

    def run(visit: _Visit, work: Work) -> tuple[Rows, Work]:
        parts = unpack(visit.rows)
        last = jax.lax.while_loop(
            lambda run: run.goes_on(budget),
            partial(_descend, program, visit, budget, unroll=unroll, for_audit=for_audit),
            _Run(joined(*parts), work.history, work.counts.ticks, steps=jnp.int32(0)),
        )
        work = work._replace(history=last.history, counts=work.counts._replace(ticks=last.ticks))
        return packed_like(visit.rows, split(last.lane), parts), work

    work = work._replace(counts=work.counts._replace(ticks=jnp.int32(0)))
    return _run_all(program, batched, task, work, budget, run)


def _descend(
    program: Program, visit: _Visit, budget: Budget, run: _Run, *, unroll: bool, for_audit: bool
) -> _Run:
    """Descend as far as possible, or take one other point. Then take any products."""
    task, audit, outer = visit.task, run.lane.audit, run.lane.outer
    iterates = task.method.parts()[0].iterates

    # This loop runs most, so it carries only the descent's part of the lane.
    def step(last: _Tick) -> _Tick:
        lane = last.run.lane._replace(audit=audit, outer=outer)
        found = protocol.evaluate(
            program,
            task.needs_jacobian,
            task.params,
            protocol.ask(program, task, lane, for_audit),
            wants_factor=descends(lane.phase),
            unroll=unroll,
            on_cpu=True,
        )
        after, row = protocol.descend(program, task, lane, found, True, jax.lax.cond)
        # A review may have counted the step to a point that is evaluated only here.
        has_moved = (after.nit != lane.nit) | lane.at(Phase.START) | lane.at(Phase.RESUME)
        run = _Run(
            lane=after._replace(audit=None, outer=None),
            history=recording.record(task, last.run.history, row, visit.slot),
            ticks=last.run.ticks + 1,
            steps=last.run.steps + has_moved,
        )
        return _Tick(run, lane.phase, found._replace(factor=None))

    def goes_on(last: _Tick) -> Scalar:
        goes_on = last.run.goes_on(budget) & descends(last.phase)
        return goes_on & ~last.run.lane.at(Phase.PRODUCT) if iterates else goes_on

    run = run._replace(lane=run.lane._replace(audit=None, outer=None))
    blank = zeros_for(program.shapes(task.needs_jacobian)._replace(factor=None))
    run, phase, found = jax.lax.while_loop(
        goes_on, step, _Tick(run, jnp.int32(Phase.SEARCH), blank)
    )
    lane = run.lane._replace(audit=audit, outer=outer)
    lane = protocol.measure(program, task, lane, phase, found, jax.lax.cond, for_audit)
    if not iterates:
        return run._replace(lane=lane)
    multiply = partial(products.advance, program, task, lane, budget.ticks - run.ticks)
    lane, count = jax.lax.cond(lane.at(Phase.PRODUCT), multiply, lambda: (lane, jnp.int32(0)))
    return run._replace(lane=lane, ticks=run.ticks + count)


def sweep(
    problem: Problem,
    batched: Batched,
    for_audit: bool,
    task: Task,
    work: Work,
    budget: Budget,
    found: Packed,
) -> Work:
    """Tell each lane that has asked the next row of `found`, and collect the new queries."""

    def run(visit: _Visit, work: Work) -> tuple[Rows, Work]:
        (pending, told), no_row = work.pending, recording.no_row(task)

        def tell(rows: Rows) -> tuple[Rows, History | None, Scalar]:
            # Each branch would have its operands unpacked apart, which doubles the compiling.
            parts, evaluation = unpack((rows, read(found, told)))
            lane = joined(*parts)
            lane, row = protocol.tell(
                problem, visit.task, lane, evaluation, asked=True, cond=choose, for_audit=for_audit
            )
            return packed_like(rows, split(lane), parts), row, told + 1

        has_asked = read(pending.asked, visit.seat)
        rows, row, told = jax.lax.cond(
            has_asked, tell, lambda rows: (rows, no_row, told), visit.rows
        )
        lane = unpack(rows[0])
        query, asking = pack(protocol.ask(problem, visit.task, lane, for_audit)), asks(lane.phase)
        pending = Pending(
            queries=write(pending.queries, pending.total, query),
            slots=write(pending.slots, pending.total, visit.slot),
            total=pending.total + asking,
            asked=write(pending.asked, visit.seat, asking),
        )
        history = recording.record(task, work.history, row, visit.slot)
        return rows, work._replace(history=history, pending=(pending, told))

    # During the sweep, `pending` also counts the rows of `found` that have been told.
    emptied = work.pending._replace(total=jnp.int32(0)), jnp.int32(0)
    work = work._replace(pending=emptied, counts=work.counts._replace(ticks=jnp.int32(0)))
    work = _run_all(problem, batched, task, work, budget, run)
    return work._replace(pending=work.pending[0], counts=work.counts._replace(ticks=jnp.int32(1)))


def _run_all(
    problem: Problem,
    batched: Batched,
    task: Task,
    work: Work,
    budget: Budget,
    run: Callable[[_Visit, Work], tuple[Rows, Work]],
) -> Work:
    """Give a start to each lane that has none, `run` it, and write out its outcome."""

    def wanted(seat: Scalar, work: Work) -> Scalar:
        phase = read(work.seats.phases, seat)
        vacant = (phase == Phase.IDLE.value) & (work.counts.taken < budget.starts)
        in_time = work.counts.ticks < budget.ticks
        return (asks(phase) | (phase == Phase.DONE.value) | vacant) & in_time

    def visit(seat: Scalar, work: Work) -> tuple[Scalar, Work]:
        taken, (old, memory) = work.counts.taken, read((work.seats, work.memory), seat)
        rows = old.lanes, memory

        def fresh() -> tuple[Rows, Scalar, Scalar]:
            lane = protocol.start(problem, take(task, batched, taken, read))
            return packed_like(rows, split(lane)), taken, taken + 1

        # XLA updates an array in place only if it can see that each read comes first. It cannot
        # move a read past a branch, so all that is read here goes through this one.
        vacant = old.phases == Phase.IDLE.value
        rows, slot, taken = jax.lax.cond(vacant, fresh, lambda: (rows, old.slots, taken))
        one = take(task, batched, slot, read)
        rows, work = run(_Visit(seat, slot, one, rows), work)
        lane = joined(*unpack(rows))
        ended = lane.at(Phase.DONE)
        new = Seats(rows[0], jnp.where(ended, Phase.IDLE.value, lane.phase), slot)
        work = work._replace(
            seats=write(work.seats, seat, new),
            memory=write(work.memory, seat, rows[1]),
            counts=work.counts._replace(taken=taken),
            done=write(work.done, slot, packed_like(work.done, outcome(one, lane))),
        )
        return seat + ~ended, work

    return _each(wanted, visit, work, work.seats.phases.size)


def review_all(
    problem: Problem, batched: Batched, review: Review, task: Task, seats: Seats
) -> Seats:
    """Review the lanes that wait for it."""

    def waits(seat: Scalar, seats: Seats) -> Scalar:
        return read(seats.phases, seat) == review.phase.value

    def reviewed(own: Seats) -> tuple[Packed, Scalar]:
        old = unpack(own.lanes)
        lane = review.apply(problem, take(task, batched, own.slots, read), old)
        return packed_like(own.lanes, lane, old), lane.phase

    def visit(seat: Scalar, seats: Seats) -> tuple[Scalar, Seats]:
        own = read(seats, seat)
        new = jax.lax.cond(waits(seat, seats), reviewed, lambda own: (own.lanes, own.phases), own)
        lanes, phases = write((seats.lanes, seats.phases), seat, new)
        return seat + 1, Seats(lanes, phases, seats.slots)

    if seats.phases.size == 1:
        return visit(jnp.int32(0), seats)[1]
    return _each(waits, visit, seats, seats.phases.size)


def _each(
    wanted: Callable[[Scalar, T], Scalar],
    visit: Callable[[Scalar, T], tuple[Scalar, T]],
    state: T,
    width: int,
) -> T:
    """Call `visit(k, state)`, which returns the next k, for each lane k that is `wanted`."""

    def first(k: Scalar, state: T) -> tuple[Scalar, T]:
        if width == 1:
            return k + ~wanted(k, state), state
        k = jax.lax.while_loop(lambda k: (k < width) & ~wanted(k, state), lambda k: k + 1, k)
        return k, state

    begun = first(jnp.int32(0), state)
    return uncounted_loop(lambda at: at[0] < width, lambda at: first(*visit(*at)), begun)[1]
