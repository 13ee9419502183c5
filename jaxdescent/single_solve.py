"""`minimize` outside any trace: its callback, progress bar, deadline, checkpoint and Ctrl-C."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdescent import finish
from jaxdescent.base import precision
from jaxdescent.base.modes import as_the_user_set
from jaxdescent.base.pytree import map_arrays, on_host
from jaxdescent.engine.backends import choice
from jaxdescent.engine.checkpoints import identity
from jaxdescent.engine.checkpoints.folder import Checkpoint, opened
from jaxdescent.engine.drivers import attempts, errors, histories, single
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.progress import bar
from jaxdescent.engine.drivers.watched import Run
from jaxdescent.lane.state import Phase
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Program
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted
from jaxdescent.results.result import Result


@dataclasses.dataclass
class Solve:
    """`repeats` says that the objective is likely to be solved again and again.

    `is_stopped` says afterwards whether the `callback` or the deadline has ended the run.
    """

    task: Task
    start: Start
    job: Job
    repeats: bool
    callback: Callable[[Result], Any] | None
    progress: bool | None
    is_stopped: bool = False

    def __call__(self, program: Program) -> Result:
        def describe() -> dict[str, Any]:
            task = single.started(program, self.task, self.start.variables)
            return identity.of(program, single.first_only(task), task, "minimize")

        with opened(self.job.checkpoint, self.job.placement, describe) as store:
            runs = [self._attempt(program, store and store.within("chunk"))]
            for name, slower, _ in attempts.later(program, self.task, lambda: runs[-1]):
                if not self.is_stopped:
                    runs.append(self._attempt(slower, store and store.within(f"chunk-{name}")))
        return runs[-1]

    def _attempt(self, program: Program, store: Checkpoint | None) -> Result:
        placement, task = self.job.placement, self.task
        device = (
            placement.devices[0]
            if placement.destination is None or len(set(placement.devices)) == 1
            else None
        )
        if choice.audits_one_directly(program, task, (device or placement.devices[0]).platform):
            task = dataclasses.replace(task, direct=True)
        is_plain = not (store or self.callback) and self.job.seconds == math.inf
        is_plain &= not histories.is_large(task, program.layout, 1)
        with placement.active(), errors.translated():
            if (self.repeats or task.direct) and is_plain and device:
                x0 = self.start.variables
                own = task if task.direct else dataclasses.replace(task, direct=True)
                if solver := single.Solver.of(program, own, x0, device, finish.plain, self.repeats):
                    return self._last(solver.results(own, x0))
            task = single.started(program, task, self.start.variables)
            run = Run(program, task, device, store, self.callback is not None)
            try:
                self._follow(run)
            except KeyboardInterrupt:
                raise self._interrupted(run.state and self._result(run)) from None
            return self._result(run)

    def _last(self, results: Iterator[tuple[Result, bool]]) -> Result:
        last: Any = None
        try:
            with bar(self.progress, None, "step") as report:
                for last, has_ended in results:
                    if self.progress or not has_ended:
                        report(int(last.nit))
        except KeyboardInterrupt:
            raise self._interrupted(last) from None
        return last

    def _follow(self, run: Run) -> None:
        steps, deadline = 0, self.job.began + self.job.seconds
        with bar(self.progress, None, "step") as report, contextlib.closing(run.states()) as states:
            for _ in states:
                state: Any = run.state
                has_ended = np.asarray(state.phases)[0] == Phase.IDLE
                if has_ended and not (self.callback or self.progress):
                    continue
                report(nit := int(on_host(state._replace(lanes=None, memory=None)).outcomes.nit[0]))
                if self.callback and nit > max(steps, run.restored_steps):
                    now = finish.whole(self.start, self._on_the_host(run, with_history=False))
                    try:
                        with as_the_user_set(), precision.as_outside():
                            self.callback(map_arrays(np.array, now))
                    except StopIteration:
                        self.is_stopped = True
                steps = nit
                self.is_stopped |= not has_ended and time.monotonic() > deadline
                if self.is_stopped:
                    return

    def _on_the_host(self, run: Run, with_history: bool = True) -> Result:
        batched, job = single.first_only(run.task), Job(self.job.placement)
        rows = finish.from_host(run.program, batched, run.task, run.outcome(with_history), job)
        return map_arrays(lambda leaf: leaf[0, ...], rows)

    def _result(self, run: Run) -> Result:
        return self.job.placement.deliver(self._on_the_host(run), True)

    def _interrupted(self, reached: Any) -> Interrupted:
        return Interrupted(reached and finish.whole(self.start, reached), np.zeros(0, int))
