"""Feeds the engine from Python: a thread for each core or device, deadlines, progress and Ctrl-C.

XLA runs a loop of small operations on one core, and a compiled call releases the GIL, so threads
scale. The calling thread only watches them, and saves what they hand in.
"""

import concurrent.futures
import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.modes import inherited
from jaxdescent.engine.backends import choice, sizing, tuning
from jaxdescent.engine.backends.work import Outcome, Shapes
from jaxdescent.engine.checkpoints import identity
from jaxdescent.engine.checkpoints.folder import Checkpoint, opened
from jaxdescent.engine.drivers import attempts, slices, threads
from jaxdescent.engine.drivers.batch import Batch, blank, placed
from jaxdescent.engine.drivers.plan import Plan, plan
from jaxdescent.engine.drivers.team import Team
from jaxdescent.lane.task import Batched, Task, batch_size, example, take
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING

_POLL_SECONDS = 0.1


@dataclasses.dataclass(frozen=True)
class Job:
    """How a batch is to be run.

    Attributes:
        skip: Whether to go on after the objective has raised an error in a run.
        checkpoint: A path, a checkpoint that is open already, or None.
        began: When the call began, on the monotonic clock.
        seconds: The time that it may take.
    """

    team: Team
    skip: bool
    checkpoint: Any
    began: float
    seconds: float


def run(
    program: Program, batched: Batched, task: Task, job: Job, report: Callable[[int], None]
) -> Batch:
    """Work off a batch. `report` is called now and then with the number of runs that have ended."""
    team, total, (leaves, treedef) = job.team, batch_size(task, batched), jax.tree.flatten(task)
    pairs = zip(leaves, batched, strict=True)
    task = jax.tree.unflatten(treedef, [np.asarray(leaf) if own else leaf for leaf, own in pairs])
    task = dataclasses.replace(task, direct=choice.audits_directly(program, task, total))
    settings = tuning.of(team.devices[0].platform)
    signature = (batched, treedef, *map(abstract, leaves), team.devices, settings)
    devices, cuts, row = program.cached(signature, lambda: _prepare(program, batched, task, team))

    def describe() -> dict[str, Any]:
        return identity.of(program, batched, task, "batch") | {"plan": list(cuts)}

    def worked_off(program: Program, task: Task, store: Checkpoint | None) -> Batch:
        count = batch_size(task, batched)
        batch = Batch(program, batched, task, job.skip, cuts.chunks(count), blank(row, count))
        mine = [k for k in range(len(batch.chunks)) if team.owner(k) == team.rank]
        if store is not None:
            batch.interval = store.interval
            for chunk in mine:
                if (part := store.read(f"chunk-{chunk}")) is not None:
                    batch.restore(chunk, part)
        waiting = [chunk for chunk in mine if not batch.is_done(chunk)] if job.seconds else []
        workers = devices[: len(waiting)]
        _work(batch, waiting, workers, cuts.size, job, store, lambda n: report(total - count + n))
        if team.is_spread:
            _share(batch, team)
        return batch

    with opened(job.checkpoint, team, describe) as store:
        if store is not None:
            cuts = Plan(*store.call.get("plan", cuts))
        batch = worked_off(program, task, store)
        for name, slower, again in attempts.later(program, task, lambda: batch.done):
            if batch.interrupted or RUNNING in batch.done.status:
                batch.done.status[again] = RUNNING
                continue
            own = store and dataclasses.replace(store, prefix=f"{store.prefix}chunk-{name}-")
            batch.replace(again, worked_off(slower, take(task, batched, again), own))
    return batch


def _prepare(
    program: Program, batched: Batched, task: Task, team: Team
) -> tuple[tuple[Any, ...], Plan, Outcome]:
    """Return the device of each of this process's threads, the plan, and one outcome's shapes."""
    devices, settings = team.local, tuning.of(team.devices[0].platform)
    if devices[0].platform == "cpu":
        # LAPACK spreads a stack of matrices itself, and can deadlock with a second caller.
        most = len(devices if settings.serial else set(devices))
        most = 1 if program.factorisations > 1 else most
        devices = devices[: sizing.threads(program, min(most, task.max_lanes or most))]
    workers = len(team.devices if team.is_spread else devices)
    one = Shapes.of(program, example(task, batched))
    row = dataclasses.replace(one.outcome, history=one.history)
    return devices, plan(program, batched, task, workers, settings), row


def _work(
    batch: Batch,
    chunks: list[int],
    devices: tuple[Any, ...],
    size: int,
    job: Job,
    store: Checkpoint | None,
    report: Callable[[int], None],
) -> None:
    program, queue = batch.program, iter(chunks)
    task = dataclasses.replace(batch.task, room=min(batch.task.room, 1))  # Now only `size` counts.
    if task.max_lanes and devices:  # The cores of a CPU share them.
        each = task.max_lanes // devices.count(devices[0])
        task = dataclasses.replace(task, max_lanes=max(each, 1))
    engines = {d: slices.engine(program, batch.batched, task, size, d) for d in set(devices)}
    # However long compiling took, a call makes some progress, so that repeating it gets there.
    deadline = max(job.began + job.seconds, time.monotonic() + min(job.seconds, _POLL_SECONDS))

    def work(worker: int) -> None:
        device = devices[worker]
        shared = placed(task, [not own for own in batch.batched], device)
        while not batch.stop.is_set() and (chunk := next(queue, None)) is not None:
            batch.work_off(chunk, engines[device], shared, device)

    def interrupt() -> None:
        batch.interrupted = True

    def save() -> None:
        while store is not None and batch.unsaved:
            chunk, part = batch.unsaved.popitem()
            store.write(f"chunk-{chunk}", part)
            batch.interval = store.interval * max(len(devices) / 2, 1)

    with contextlib.ExitStack() as stack:
        if program.factorisations == 1:
            stack.enter_context(threads.own_blas())
        if store is not None or job.team.is_spread:
            stack.enter_context(job.team.heeding(interrupt))
        stack.enter_context(slices.quiet())
        stack.callback(save)
        pending = stack.enter_context(threads.running(inherited(work), len(devices)))
        stack.callback(batch.stop.set)  # Leaving the block waits for the workers' runs.
        try:
            while _watch(batch, pending, job.team, deadline, report):
                save()
        except KeyboardInterrupt:
            interrupt()


def _watch(
    batch: Batch, pending: set[Any], team: Team, deadline: float, report: Callable[[int], None]
) -> bool:
    """Wait a moment, agree with the other processes on a stop, and say if anyone still works."""
    left = deadline - time.monotonic()
    for future in concurrent.futures.wait(pending, left if 0 < left < 0.1 else _POLL_SECONDS)[0]:
        pending.remove(future)
        future.result()
    stops = batch.stop.is_set() or time.monotonic() >= deadline
    news = [sum(list(batch.ended.values())), len(pending), stops, batch.interrupted]
    ended, working, stopping, interrupted = team.gather(np.array(news, np.int64)).sum(axis=0)
    report(int(ended))
    batch.interrupted |= bool(interrupted)
    if stopping or interrupted:
        batch.stop.set()
    return bool(working)


def _share(batch: Batch, team: Team) -> None:
    """Give every process the runs of all the others."""
    owners = np.zeros(len(batch.done.fun), int)
    for chunk, starts in enumerate(batch.chunks):
        owners[starts] = team.owner(chunk)
    shares = [np.flatnonzero(owners == rank) for rank in range(len(team.processes))]
    mine = np.resize(shares[team.rank], max(map(len, shares)))
    for column in jax.tree.leaves(batch.done):
        for rows, theirs in zip(shares, team.gather(column[mine]), strict=True):
            column[rows] = theirs[: len(rows)]
