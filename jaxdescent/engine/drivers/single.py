"""Run one start on the calling thread, as a batch of one.

The calls from Python take far longer than the descent of a cheap objective. A `Solver` needs only
one, and takes a third longer to compile, so it is for an objective that will be solved repeatedly.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.jaxprs import type_key
from jaxdescent.base.linalg import Scalar, namespace
from jaxdescent.base.pytree import on_host
from jaxdescent.engine.backends import choice, compiler, serial, sizing, tuning
from jaxdescent.engine.backends.choice import Backend, Kind
from jaxdescent.engine.backends.work import Outcome, Shapes, Work, empty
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
    done = state.outcomes
    status = namespace(done.status).where(done.status == RUNNING, Status.UNFINISHED, done.status)
    return dataclasses.replace(done, status=status.astype(np.int32))


class Solver:
    """A kernel, its usual reviews and the making of the result, as one compiled program."""

    def __init__(
        self, program: Program, task: Task, x0: Any, backend: Backend, device: Any, finish: Finish
    ) -> None:
        self.program, self.pace = program, Pace(backend.settings.seconds, 64)
        batched, like = first_only(task), self._started(task, x0)
        one = Shapes.of(program, example(like, batched))
        shapes, efforts = backend.shapes(one, 1), choice.efforts(program, like, one, 1, Kind.KERNEL)
        reviews = Builder(program, batched, like, device).reviews(backend, shapes, efforts)
        self.rare = {r.phase: code for r, code in reviews if r.phase not in protocol.USUAL}
        self.blank = jax.device_put(empty(shapes, np))
        options = compiler.options(device.platform, True, efforts.advance)
        self.slice = jax.jit(functools.partial(_slice, program, finish), compiler_options=options)
        self.slice(task, x0, self.blank, np.int32(0))  # XLA may refuse it.

    @classmethod
    def of(cls, program: Program, task: Task, x0: Any, device: Any, finish: Finish) -> Any:
        """Return the solver of a task that has no start yet, or None if no kernel suits it."""

        def build() -> Solver | None:
            one = example(started(program, task, x0), first_only(task))
            backend = next(choice.backends(program, one, 1, device.platform, reuses=False))
            if backend.kind is not Kind.KERNEL or not backend.native:
                return None
            sizing.require_memory(program, one, 1, 1)
            try:
                return cls(program, task, x0, backend, device, finish)
            except fusion.REFUSALS:
                return None

        return program.cached((cls, type_key(task), device, tuning.of(device.platform)), build)

    def results(self, task: Task, x0: Any) -> Iterator[Any]:
        """Yield the result so far after each slice."""
        state, pace = self.blank, self.pace.for_call(self.program)
        while True:
            budget, began = pace.budget, time.perf_counter()
            result, state = self.slice(task, x0, state, np.int32(budget))
            phase = np.asarray(state.phases)[0]
            yield result
            if phase == Phase.IDLE:
                return
            if review := self.rare.get(phase):
                own = state.lanes, state.phases, state.slots
                lanes, phases = review(self._started(task, x0), *own)
                state = state._replace(lanes=lanes, phases=phases)
            else:
                pace.note(budget, time.perf_counter() - began)

    def _started(self, task: Task, x0: Any) -> Task:
        return dataclasses.replace(started(self.program, task, x0), direct=True)


def _slice(
    program: Program, finish: Finish, task: Task, x0: Any, work: Work, budget: Scalar
) -> tuple[Any, Work]:
    """Go on for `budget` ticks, or until the run ends or needs a rare review."""
    task = dataclasses.replace(task, x0=program.layout.flatten(x0)[None], direct=True)
    batched, count, reviews = first_only(task), jnp.int32(1), protocol.reviews(program, task)
    rare = np.array([r.phase for r in reviews if r.phase not in protocol.USUAL], np.int32)

    def fused(loop: Callable[..., Any], *static: Any) -> Callable[..., Any]:
        return fusion.fused(functools.partial(loop, program, batched, *static))

    def round_(state: tuple[Work, Scalar]) -> tuple[Work, Scalar]:
        work = fused(serial.advance)(task, state[0], count, state[1])
        for review in (r for r in reviews if r.phase in protocol.USUAL):
            own = work.lanes, work.phases, work.slots
            lanes, phases = fused(serial.review_all, review)(task, *own)
            work = work._replace(lanes=lanes, phases=phases)
        return work, state[1] - work.counts[2]

    def goes_on(state: tuple[Work, Scalar]) -> Scalar:
        return state[0].unfinished(count) & (state[1] > 0) & jnp.all(state[0].phases != rare)

    work = jax.lax.while_loop(goes_on, round_, (work, budget))[0]
    return finish(program, task, jax.tree.map(lambda leaf: leaf[0], so_far(work))), work
