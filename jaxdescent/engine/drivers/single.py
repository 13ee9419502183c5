"""Run one start on the calling thread, as a batch of one.

The calls from Python take far longer than the descent of a cheap objective, so a `Solver` makes
few: two programs that XLA compiles side by side, or one that takes half as long again to compile.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.jaxprs import type_key
from jaxdescent.base.linalg import Scalar, namespace
from jaxdescent.base.pytree import on_host
from jaxdescent.engine.backends import choice, compiler, serial, sizing, tuning
from jaxdescent.engine.backends.choice import Backend, Kind
from jaxdescent.engine.backends.compiler import Compiled, Effort
from jaxdescent.engine.backends.packing import unpack
from jaxdescent.engine.backends.work import Outcome, Shapes, Work, empty, joined, outcome
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.engine.drivers.placement import fetched
from jaxdescent.engine.drivers.stage import Builder
from jaxdescent.kernel import fusion
from jaxdescent.lane import protocol
from jaxdescent.lane.state import Phase
from jaxdescent.lane.task import Batched, Task, example
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status

#: Makes the result of one run from the program, the task and the outcome.
Finish = Callable[[Program, Task, Outcome], Any]


def first_only(task: Task) -> Batched:
    """The marks of a batch in which only the start has the batch axis."""
    others = len(jax.tree.leaves(task)) - (task.x0 is not None)
    return (True, *[False] * others)


def started(program: Program, task: Task, x0: Any) -> Task:
    return dataclasses.replace(task, x0=program.layout.flatten(on_host(fetched(x0)))[None])


def so_far(state: Work) -> Outcome:
    return _marked(state.outcomes)


def _marked(done: Outcome) -> Outcome:
    status = namespace(done.status).where(done.status == RUNNING, Status.UNFINISHED, done.status)
    return dataclasses.replace(done, status=status.astype(np.int32))


class Solver:
    """A kernel, its usual reviews and the making of the result, for a `direct` task.

    If `as_one`, they are one compiled program. Else the kernel is one, and the rest another.
    """

    def __init__(
        self,
        program: Program,
        task: Task,
        x0: Any,
        backend: Backend,
        device: Any,
        finish: Finish,
        as_one: bool,
    ) -> None:
        self.program, self.pace = program, Pace(backend.settings.seconds, 64)
        batched, like = first_only(task), started(program, task, x0)
        one = Shapes.of(program, example(like, batched))
        shapes, efforts = backend.shapes(one, 1), choice.efforts(program, like, one, 1, Kind.KERNEL)
        self.blank = jax.device_put(empty(shapes, np))
        args = task, x0, self.blank, np.int32(0)

        def begun(function: Any, args: Any, effort: Effort) -> Compiled:
            options = compiler.options(device.platform, True, effort)
            return Compiled([jax.jit(function, compiler_options=options)], args).begin()

        if as_one:
            parts = [begun(partial(_slice, program, finish), args, efforts.advance)]
        else:
            parts = [begun(partial(_advanced, program), args, efforts.advance)]
            parts.append(begun(partial(_concluded, program, finish), args[:3], Effort.SOME))
        reviews = Builder(program, batched, like, device).reviews(backend, shapes, efforts)
        self.rare = {r.phase: code for r, code in reviews if r.phase not in protocol.USUAL}
        if task.stop.default and task.audit_phase in self.rare:
            self.rare[task.audit_phase].begin()
        ready: list[Any] = [part.ready() for part in parts]  # XLA may refuse one.
        self.slice = ready[0] if as_one else partial(_in_turn, *ready)

    @classmethod
    def of(
        cls, program: Program, task: Task, x0: Any, device: Any, finish: Finish, as_one: bool
    ) -> Any:
        """Return the solver of a task that has no start yet, or None if no kernel suits it."""

        def build() -> Solver | None:
            one = example(started(program, task, x0), first_only(task))
            backend = next(choice.backends(program, one, 1, device.platform, reuses=False))
            if backend.kind is not Kind.KERNEL or not backend.native:
                return None
            sizing.require_memory(program, one, 1, 1)
            try:
                return cls(program, task, x0, backend, device, finish, as_one)
            except fusion.REFUSALS:
                return None

        key = cls, type_key(task), device, tuning.of(device.platform), as_one
        return program.cached(key, build)

    def results(self, task: Task, x0: Any) -> Iterator[tuple[Any, bool]]:
        """Yield the result so far after each slice, and whether the run has ended."""
        state, pace = self.blank, self.pace.for_call(self.program)
        while True:
            budget, began = pace.budget, time.perf_counter()
            result, state = self.slice(task, x0, state, np.int32(budget))
            phase = np.asarray(state.phases)[0]
            yield result, phase == Phase.IDLE
            if phase == Phase.IDLE:
                return
            if review := self.rare.get(phase):
                own = state.lanes, state.phases, state.slots
                lanes, phases = review(started(self.program, task, x0), *own)
                state = state._replace(lanes=lanes, phases=phases)
            else:
                pace.note(budget, time.perf_counter() - began)


def _usual(program: Program, task: Task) -> list[protocol.Review]:
    return [review for review in protocol.reviews(program, task) if review.phase in protocol.USUAL]


def _flat(program: Program, task: Task, x0: Any) -> Task:
    return dataclasses.replace(task, x0=program.layout.flatten(x0)[None])


def _advanced(program: Program, task: Task, x0: Any, work: Work, budget: Scalar) -> Work:
    advance = fusion.fused(partial(serial.advance, program, first_only(task)))
    return advance(_flat(program, task, x0), work, jnp.int32(1), budget)


def _concluded(program: Program, finish: Finish, task: Task, x0: Any, work: Work) -> Any:
    """Return the result so far, the lanes and the phases, after the usual reviews."""
    task, batched = _flat(program, task, x0), first_only(task)

    def reviewed(inputs: tuple[Task, Any]) -> Any:
        task, (lanes, memory, phases, slots) = inputs
        for review in _usual(program, task):
            lanes, phases = serial.review_all(program, batched, review, task, lanes, phases, slots)
        done = _marked(outcome(task, joined(*unpack(_first((lanes, memory))))))
        return done, lanes, jnp.where(phases == Phase.DONE.value, Phase.IDLE.value, phases)

    done, lanes, phases = fusion.fused(reviewed)((task, work[:4]))
    done = dataclasses.replace(done, history=_first(work.history))
    return finish(program, task, done), lanes, phases


def _in_turn(advance: Any, conclude: Any, task: Task, x0: Any, *rest: Any) -> tuple[Any, Work]:
    result, lanes, phases = conclude(task, x0, work := advance(task, x0, *rest))
    return result, work._replace(lanes=lanes, phases=phases)


def _slice(
    program: Program, finish: Finish, task: Task, x0: Any, work: Work, budget: Scalar
) -> tuple[Any, Work]:
    """Go on for `budget` ticks, or until the run ends or needs a rare review."""
    flat, usual = _flat(program, task, x0), _usual(program, task)
    rare = np.array([r.phase for r in protocol.reviews(program, task) if r not in usual], np.int32)

    def round_(state: tuple[Work, Scalar]) -> tuple[Work, Scalar]:
        work = _advanced(program, task, x0, *state)
        for review in usual:
            review_all = fusion.fused(partial(serial.review_all, program, first_only(task), review))
            lanes, phases = review_all(flat, work.lanes, work.phases, work.slots)
            work = work._replace(lanes=lanes, phases=phases)
        return work, state[1] - work.counts[2]

    def goes_on(state: tuple[Work, Scalar]) -> Scalar:
        return state[0].unfinished(1) & (state[1] > 0) & jnp.all(state[0].phases != rare)

    work = jax.lax.while_loop(goes_on, round_, (work, budget))[0]
    return finish(program, flat, _first(so_far(work))), work


def _first(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], rows)
