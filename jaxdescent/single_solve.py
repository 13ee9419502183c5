"""`minimize` outside any trace: a batch of one, which its callback and its progress bar watch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent import finish
from jaxdescent.base import precision
from jaxdescent.base.modes import as_the_user_set
from jaxdescent.base.pytree import map_arrays, on_host
from jaxdescent.engine.backends.work import Outcome
from jaxdescent.engine.drivers import host
from jaxdescent.engine.drivers.batch import Watch
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.placement import fetched
from jaxdescent.engine.drivers.progress import bar
from jaxdescent.engine.plan import Request
from jaxdescent.lane.task import Task, first_only
from jaxdescent.objective.program import Program
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted
from jaxdescent.results.result import Result
from jaxdescent.results.status import RUNNING, Status


def solve(
    program: Program,
    task: Task,
    start: Start,
    job: Job,
    callback: Callable[[Result], Any] | None,
    progress: bool | None,
) -> Result:
    """Return the result over the variables alone. `task` has no start yet."""
    task = dataclasses.replace(
        task, x0=program.layout.flatten(on_host(fetched(start.variables)))[None]
    )
    batched = first_only(task)
    failures: list[Exception] = []

    def result(done: Outcome) -> Result:
        status = np.where(done.status == RUNNING, np.int32(Status.UNFINISHED), done.status)
        done = dataclasses.replace(done, status=status)
        rows = finish.from_host(program, batched, task, done, Job(job.placement))
        return map_arrays(lambda leaf: leaf[0, ...], rows)

    def after_steps(done: Outcome) -> bool:
        report(int(done.nit[0]))
        if callback is None:
            return False
        so_far = map_arrays(np.array, finish.whole(start, result(jax.tree.map(np.array, done))))
        try:
            with as_the_user_set(), precision.as_outside():
                callback(so_far)
        except StopIteration:
            return True
        except Exception as error:  # The driver would take it for the objective's own.
            failures.append(error)
        return bool(failures)

    with job.placement.active(), bar(progress, None, "step") as report:
        watch = Watch(after_steps, each_step=callback is not None)
        batch = host.run(program, batched, task, job, Request(), lambda _: None, watch)
        report(int(batch.done.nit[0]))
        if failures:
            raise failures[0]
        batch.ledger.cut_off()
        found = job.placement.deliver(result(batch.done), True)
    if batch.interrupted:
        reached = finish.whole(start, found) if batch.done.nfev[0] else None
        raise Interrupted(reached, np.zeros(0, int))
    return found
