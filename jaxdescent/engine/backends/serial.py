"""One lane at a time, on a CPU core.

With no `vmap`, branches are real, no lane idles, and the state stays in the first-level cache. Each
loop here can be compiled as one native function.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import choose, zeros_for
from jaxdescent.engine.backends.packing import Packed, pack, packed_like, unpack
from jaxdescent.engine.backends.work import Work, joined, outcome, split
from jaxdescent.kernel import fusion
from jaxdescent.kernel.rows import read, write
from jaxdescent.lane import products, protocol, recording
from jaxdescent.lane.state import Lane, Phase, asks, descends
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.objective.program import Problem, Program

Rows = tuple[Packed, Packed]  # One lane, and its method's memory.


class Pending(NamedTuple):
    """The first `total` of the `queries` await their evaluation, after so many `sweeps`.

    They are in the order of the lanes that have `asked`, and belong to the starts `slots`. A host
    that waits for the last few lanes of a batch sets `sweeps` back to 0 while there are more.
    """

    queries: Packed
    slots: jax.Array
    total: Scalar
    asked: jax.Array
    sweeps: Scalar


class _Run(NamedTuple):
    """A lane, the history of all the starts, and the ticks that this call has taken."""

    lane: Lane
    history: Any
    ticks: Scalar


def advance(
    program: Program, batched: Batched, task: Task, work: Work, count: Scalar, budget: Scalar
) -> Work:
    """Run each lane, start after start, until it waits for a review or `budget` ticks are spent."""
    unroll = (
        task.direct or batch_size(task, batched) > 1
    )  # For one run, compiling takes longer than it saves.

    def run(k: Scalar, one: Task, slot: Scalar, rows: Rows, work: Work) -> tuple[Rows, Work]:
        round_ = partial(_descend, program, unroll, one, slot, budget)
        parts = unpack(rows)
        first = _Run(joined(*parts), work.history, work.counts[2])
        lane, history, ticks = jax.lax.while_loop(partial(_is_ready, budget), round_, first)
        work = work._replace(history=history, counts=write(work.counts, 2, ticks))
        return packed_like(rows, split(lane), parts), work

    work = work._replace(counts=write(work.counts, 2, jnp.int32(0)))
    return _run_all(program, batched, task, work, count, budget, run)


def _is_ready(budget: Scalar, run: _Run) -> Scalar:
    return asks(run.lane.phase) & (run.ticks < budget)


def _descend(
    program: Program, unroll: bool, task: Task, slot: Scalar, budget: Scalar, run: _Run
) -> _Run:
    """Descend as far as possible, or take one other point. Then take any products."""
    direction = task.method.parts()[0]
    jacobian = direction.needs_residuals
    # This loop runs most, so it carries only the descent's part of the lane.
    fixed = {"audit": run.lane.audit, "outer": run.lane.outer}
    dropped: dict[str, Any] = dict.fromkeys(fixed)

    def step(carry: Any) -> Any:
        (lane, history, ticks), _, _ = carry
        lane = lane._replace(**fixed)
        query = protocol.ask(program, task, lane)
        wanted = descends(lane.phase)
        found = protocol.evaluate(program, jacobian, task.params, query, wanted, unroll, True)
        after, row = protocol.descend(program, task, lane, found, True, jax.lax.cond)
        history = recording.record(task, history, row, slot)
        after = after._replace(**dropped)
        return _Run(after, history, ticks + 1), lane.phase, found._replace(factor=None)

    def goes_on(carry: Any) -> Scalar:
        run, last_phase, _ = carry
        goes_on = _is_ready(budget, run) & descends(last_phase)
        return goes_on & ~run.lane.at(Phase.PRODUCT) if direction.iterates else goes_on

    run = run._replace(lane=run.lane._replace(**dropped))
    blank = zeros_for(program.shapes(jacobian)._replace(factor=None))
    run, phase, found = jax.lax.while_loop(goes_on, step, (run, jnp.int32(Phase.SEARCH), blank))
    lane = protocol.measure(program, task, run.lane._replace(**fixed), phase, found, jax.lax.cond)
    if not direction.iterates:
        return run._replace(lane=lane)
    multiply = partial(products.advance, program, task, lane, budget - run.ticks)
    lane, count = jax.lax.cond(lane.at(Phase.PRODUCT), multiply, lambda: (lane, jnp.int32(0)))
    is_over = task.pauses & run.lane.at(Phase.PRODUCT) & lane.at(Phase.SEARCH)
    return run._replace(lane=lane, ticks=jnp.where(is_over, budget, run.ticks + count))


def sweep(
    problem: Problem, batched: Batched, task: Task, work: Work, count: Scalar, found: Packed
) -> Work:
    """Tell each lane that has asked the next row of `found`, and collect the new queries."""

    def run(k: Scalar, one: Task, slot: Scalar, rows: Rows, work: Work) -> tuple[Rows, Work]:
        (pending, told), no_row = work.pending, recording.no_row(task)
        asked = read(pending.asked, k)

        def tell(rows: Rows) -> Any:
            # Each branch would have its operands unpacked apart, which doubles the compiling.
            parts, evaluation = unpack((rows, read(found, told)))
            lane, row = protocol.tell(problem, one, joined(*parts), evaluation, True, choose)
            return packed_like(rows, split(lane), parts), row, told + 1

        rows, row, told = jax.lax.cond(asked, tell, lambda rows: (rows, no_row, told), rows)
        lane = unpack(rows[0])
        new, asking = pack(protocol.ask(problem, one, lane)), asks(lane.phase)
        queries, slots = write(pending[:2], pending.total, (new, slot))
        marks = write(pending.asked, k, asking)
        pending = Pending(queries, slots, pending.total + asking, marks, pending.sweeps)
        history = recording.record(task, work.history, row, slot)
        return rows, work._replace(history=history, pending=(pending, told))

    emptied = work.pending._replace(total=jnp.int32(0), sweeps=work.pending.sweeps + 1)
    work = work._replace(pending=(emptied, jnp.int32(0)))
    work = _run_all(problem, batched, task, work, count, None, run)
    return work._replace(pending=work.pending[0], counts=write(work.counts, 2, jnp.int32(1)))


def _run_all(
    problem: Problem,
    batched: Batched,
    task: Task,
    work: Work,
    count: Scalar,
    budget: Scalar | None,
    run: Callable[..., tuple[Rows, Work]],
) -> Work:
    """Give a start to each lane that has none, `run` it, and write out its outcome."""

    def wanted(phase: Scalar, work: Work) -> Scalar:
        vacant = (phase == Phase.IDLE.value) & (work.counts[0] < count)
        in_time = budget is None or work.counts[2] < budget
        return (asks(phase) | (phase == Phase.DONE.value) | vacant) & in_time

    def visit(k: Scalar, work: Work) -> tuple[Scalar, Work]:
        queued, rows = work.counts[0], read((work.lanes, work.memory), k)

        def fresh() -> Any:
            lane = protocol.start(problem, take(task, batched, queued, read))
            return packed_like(rows, split(lane)), queued, queued + 1

        # XLA updates an array in place only if it can see that each read comes first. It cannot
        # move a read past a branch, so all that is read here goes through this one.
        slot, vacant = read(work.slots, k), read(work.phases, k) == Phase.IDLE.value
        rows, slot, queued = jax.lax.cond(vacant, fresh, lambda: (rows, slot, queued))
        one = take(task, batched, slot, read)
        rows, work = run(k, one, slot, rows, work)
        lane = joined(*unpack(rows))
        ended = lane.at(Phase.DONE)
        own = *rows, jnp.where(ended, Phase.IDLE.value, lane.phase), slot
        done = write(work.done, slot, packed_like(work.done, outcome(one, lane)))
        counts = write(work.counts, 0, queued)
        return k + ~ended, Work._make((*write(work[:4], k, own), counts, done, *work[6:]))

    return _each(lambda k, work: wanted(read(work.phases, k), work), visit, work, work.phases.size)


def review_all(
    problem: Problem, batched: Batched, review: protocol.Review, task: Task, *state: Any
) -> tuple[Packed, jax.Array]:
    """Review the lanes that wait for it. `state` is the lanes, their phases and their slots."""
    lanes, phases, slots = state

    def waits(k: Scalar, state: Any) -> Scalar:
        return read(state[1], k) == review.phase.value

    def reviewed(row: Packed, slot: Scalar) -> tuple[Packed, Scalar]:
        lane = review.apply(problem, take(task, batched, slot, read), old := unpack(row))
        return packed_like(row, lane, old), lane.phase

    def visit(k: Scalar, state: Any) -> tuple[Scalar, Any]:
        row, phase = read(state, k)
        new = jax.lax.cond(waits(k, state), reviewed, lambda *_: (row, phase), row, read(slots, k))
        return k + 1, write(state, k, new)

    if phases.size == 1:
        return visit(jnp.int32(0), (lanes, phases))[1]
    return _each(waits, visit, (lanes, phases), phases.size)


def native(loop: partial[Any], foreign: bool = False) -> Callable[..., Any]:
    """Return a `loop` with its static arguments as kernels. `foreign` is as in `fusion.fused`."""
    if loop.func is review_all and loop.args[2].before:
        return _in_parts(foreign, *loop.args)
    return fusion.fused(loop, foreign)


def _in_parts(
    foreign: bool, problem: Problem, batched: Batched, review: protocol.Review
) -> Callable[..., tuple[Packed, jax.Array]]:
    """Return `review_all` with a kernel for each part of the review.

    LLVM takes less time over several functions than over one of their joint length, and compiles
    them side by side.
    """
    last = len(review.before)

    def part(index: int, inputs: tuple[Task, Packed, list[Packed]]) -> Any:
        task, row, results = inputs
        found = review.part(index, problem, task, old := unpack(row), *unpack(results))
        return pack(found) if index < last else (packed_like(row, found, old), found.phase)

    def each(task: Task, lanes: Packed, phases: jax.Array, slots: jax.Array) -> Any:
        def waiting(first: Any, phases: jax.Array) -> Scalar:
            places = jnp.arange(phases.size, dtype=jnp.int32)
            is_next = (phases == review.phase.value) & (places >= first)
            return jnp.min(jnp.where(is_next, places, phases.size))

        def visit(at: tuple[Scalar, Any]) -> tuple[Scalar, Any]:
            k, state = at
            one, row = take(task, batched, read(slots, k), read), read(state[0], k)
            results: list[Any] = []
            for index in range(last + 1):
                results.append(fusion.fused(partial(part, index), foreign)((one, row, results)))
            state = write(state, k, results[-1])
            return waiting(k + 1, state[1]), state

        first = waiting(0, phases), (lanes, phases)
        return uncounted_loop(lambda at: at[0] < phases.size, visit, first)[1]

    return each


def _each(wanted: Callable[..., Scalar], visit: Callable[..., Any], state: Any, width: int) -> Any:
    """Call `visit(k, state)`, which returns the next k, for each lane k that is `wanted`."""

    def first(k: Scalar, state: Any) -> tuple[Scalar, Any]:
        if width == 1:
            return k + ~wanted(k, state), state
        return jax.lax.while_loop(
            lambda k: (k < width) & ~wanted(k, state), lambda k: k + 1, k
        ), state

    begun = first(jnp.int32(0), state)
    return uncounted_loop(lambda at: at[0] < width, lambda at: first(*visit(*at)), begun)[1]
