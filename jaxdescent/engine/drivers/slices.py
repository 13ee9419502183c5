"""The loop on the host that advances and reviews a chunk's lanes, a slice of time after another."""

import time
from collections.abc import Iterator

import numpy as np

from jaxdescent.engine.backends.backend import Kind
from jaxdescent.engine.backends.compiler import Compiled
from jaxdescent.engine.backends.work import NO_LIMIT, Budget, Seats, Work
from jaxdescent.engine.drivers import errors
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.engine.drivers.stage import Stage
from jaxdescent.lane.state import Phase, asks
from jaxdescent.lane.task import Task, for_reviews, without_params

_ASKING = tuple(filter(asks, Phase))


def slices(stage: Stage, task: Task, state: Work, count: int, steps: int) -> Iterator[Work]:
    """Yield the state after each slice, until the first `count` starts have ended.

    No run takes more than so many `steps` in a slice, which may reuse the memory of the last state.
    If the objective raises in a batch, the last state is that of the tick before, whatever the
    timing.
    """
    pace, most = stage.pace.for_call(stage.program), NO_LIMIT
    while ended(state) < count:
        ticks, began = min(pace.budget, most), time.perf_counter()
        try:
            state = one_slice(stage, task, state, Budget(count, ticks, steps))
        except errors.RAISED as error:
            can_retry = stage.program.calls_back and stage.size > 1 and ticks > 1
            if not can_retry or errors.is_ctrl_c(error):
                raise
            most = ticks // 2
            continue
        seconds = time.perf_counter() - began
        yield state
        if ended(state) < count and (steps == NO_LIMIT or np.array(state.counts.ticks) >= ticks):
            pace.note(ticks, seconds)


def ended(state: Work) -> int:
    live = np.count_nonzero(np.array(state.seats.phases) != Phase.IDLE.value)
    return int(np.array(state.counts.taken) - live)


def one_slice(stage: Stage, task: Task, state: Work, budget: Budget) -> Work:
    """Advance and review in turns, until the `budget` is spent or every run has ended.

    It ends sooner if a look at the clock between two compiled calls finds its time spent.
    """
    backend, until = stage.backend, time.perf_counter() + stage.pace.seconds
    bare, reviewed = without_params(task), for_reviews(task)
    # Only the serial back end counts each lane's steps. In the others a tick is at most one.
    is_serial = backend.kind is Kind.SERIAL
    left = budget.ticks if is_serial else min(budget.ticks, budget.steps)
    while True:
        limits = Budget(np.int32(budget.starts), np.int32(left), np.int32(budget.steps))
        if stage.evaluate is None:
            state = stage.advance(task, state, limits)
        elif np.array(state.pending.total):
            state = stage.advance(bare, state, limits, stage.evaluate(task.params, state.pending))
        else:
            state = stage.advance(bare, state, limits, stage.unevaluated)
        lanes_at, left = _tally(state.seats), left - int(np.array(state.counts.ticks))
        due = int(np.array(state.counts.due)) if backend.kind is Kind.POOL else backend.width
        is_due = sum(lanes_at[phase] for phase in _ASKING) <= due
        for review, code in stage.reviews.items():
            if not (is_due and lanes_at[review.phase]):
                continue
            own = task if review.calls_objective else reviewed
            if review in stage.paces:
                pace = stage.paces[review].for_call(stage.program)
                seats = _in_pieces(code, review.phase, own, state.seats, pace, until)
            else:
                seats = code(own, state.seats)
            state, lanes_at = state._replace(seats=seats), _tally(seats)
            if due < backend.width:  # A pool refills after its reviews.
                state = state._replace(counts=state.counts._replace(due=np.int32(backend.width)))
        is_spent = left <= 0 or (is_serial and budget.steps < NO_LIMIT)
        is_idle = lanes_at[Phase.IDLE] == backend.width
        if is_spent or time.perf_counter() > until or (is_idle and ended(state) >= budget.starts):
            return state


def _in_pieces(
    code: Compiled, phase: Phase, task: Task, seats: Seats, pace: Pace, until: float
) -> Seats:
    """Review a few lanes at a time, since each may take many evaluations. Some may be left."""
    phases = np.array(seats.phases)
    waiting = np.flatnonzero(phases == phase)
    while len(waiting):
        count, began = min(pace.budget, len(waiting)), time.perf_counter()
        waiting = waiting[count:]
        phases[waiting] = Phase.IDLE
        seats = code(task, seats._replace(phases=phases))
        phases = np.array(seats.phases)
        phases[waiting] = phase
        pace.note(count, (now := time.perf_counter()) - began)
        if now > until:
            break
    return seats._replace(phases=phases)


def _tally(seats: Seats) -> list[int]:
    """The number of lanes in each phase."""
    return np.bincount(np.array(seats.phases), minlength=len(Phase)).tolist()
