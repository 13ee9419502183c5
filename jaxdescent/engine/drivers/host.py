"""Solve a batch from Python: cut it into chunks, resume them, and repeat runs that need it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.engine.backends import choice, sizing, tuning
from jaxdescent.engine.backends.work import Outcome, Shapes
from jaxdescent.engine.checkpoints import fingerprint, identity
from jaxdescent.engine.checkpoints.folder import Checkpoint, foreign_call, opened
from jaxdescent.engine.drivers import attempts, errors, histories, slices, uploads
from jaxdescent.engine.drivers.batch import Batch, blank
from jaxdescent.engine.drivers.job import Job, supervise
from jaxdescent.engine.drivers.placement import Placement
from jaxdescent.engine.drivers.plan import Plan, plan
from jaxdescent.lane.task import Batched, Task, batch_size, example, own_params, take
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING


def run(
    program: Program, batched: Batched, task: Task, job: Job, report: Callable[[int], None]
) -> Batch:
    """Solve a batch. `report` is called now and then with the number of runs that have ended."""
    placement, total, (leaves, treedef) = (
        job.placement,
        batch_size(task, batched),
        jax.tree.flatten(task),
    )
    pairs = zip(leaves, batched, strict=True)
    task = jax.tree.unflatten(treedef, [np.asarray(leaf) if own else leaf for leaf, own in pairs])
    task = _with_audit(program, task, total)
    settings = tuning.of(placement.devices[0].platform)
    signature = (batched, treedef, *map(abstract, leaves), placement.devices, settings)
    devices, cuts, row = program.cached(
        signature, lambda: _prepare(program, batched, task, placement)
    )

    def describe() -> dict[str, Any]:
        return identity.of(program, batched, task, "batch") | {"plan": list(cuts)}

    def solved(program: Program, task: Task, store: Checkpoint | None) -> Batch:
        count = batch_size(task, batched)
        own, is_known = (cuts, False) if store is None else _saved_plan(store, cuts, count)
        if count < total:  # A few repeated runs get code that is quicker to compile.
            own, task = own.for_fewer(count), _with_audit(program, task, count)
        batch = Batch(program, batched, task, job.skip, own, blank(row, count))
        mine = [k for k in range(len(batch.chunks)) if placement.owner(k) == placement.rank]
        if store is not None:
            batch.interval = store.interval
            for chunk in mine if is_known else ():
                if (part := store.read(f"chunk-{chunk}")) is not None:
                    batch.restore(chunk, part)
            # Release 1692a8f kept no values of the constraints, so its answers must show them.
            is_unknown = program.constraints and "constraints" not in store.call
            if is_unknown and not fingerprint.meets_constraints(program, batched, task, batch.done):
                raise foreign_call(store.folder, ["constraints"])
        waiting = [chunk for chunk in mine if not batch.is_done(chunk)] if job.seconds else []
        workers = devices[: len(waiting)]
        _work(batch, waiting, workers, job, store, lambda n: report(total - count + n))
        if task.for_search and not job.seconds:  # It announces a batch that is to come.
            _codes(batch, devices)
        if placement.is_multiprocess:
            _share(batch, placement)
        return batch

    with opened(job.checkpoint, placement, describe) as store:
        batch = solved(program, task, store)
        for name, slower, again in attempts.later(program, task, lambda: batch.done):
            if batch.interrupted or RUNNING in batch.done.status:
                batch.done.status[again] = RUNNING
                continue
            own = store and store.within(f"chunk-{name}")
            batch.replace(again, solved(slower, take(task, batched, again), own))
    return batch


def run_with_history(
    program: Program, batched: Batched, task: Task, job: Job, report: Callable[[int], None]
) -> Batch:
    """The same, but a large history has only the rows of the longest run."""
    count, layout = batch_size(task, batched), program.layout
    if not histories.is_large(task, layout, count) or task.for_search:
        return run(program, batched, task, job, report)
    can_repeat = job.checkpoint is None and job.seconds == math.inf
    first = histories.with_ring(task, layout, count) if can_repeat else task
    batch = run(program, batched, first, job, report)
    rows = histories.needed(task, batch.done.nit)

    def with_rows(own: Batch, rows: int) -> Batch:
        history = histories.resized(own.done.history, rows)  # type: ignore[arg-type]
        own.done = dataclasses.replace(own.done, history=history)
        return own

    again = np.flatnonzero(rows > first.rows)
    if again.size and not (batch.interrupted or RUNNING in batch.done.status):
        longer = dataclasses.replace(task, rows=min(2 * int(rows.max()), task.rows))
        repeated = run(program, batched, take(longer, batched, again), job, lambda _: None)
        batch.interrupted = repeated.interrupted
        if not batch.interrupted:  # Else these runs keep their last rows.
            rows[again] = histories.needed(task, repeated.done.nit)
            with_rows(batch, int(rows.max())).replace(again, with_rows(repeated, int(rows.max())))
            return batch
    return with_rows(batch, int(rows.max()))


def _with_audit(program: Program, task: Task, count: int) -> Task:
    if task.direct and task.method.parts()[0].iterates:
        return task
    direct = choice.audits_directly(program, dataclasses.replace(task, direct=False), count)
    return dataclasses.replace(task, direct=direct, exact=direct and task.for_search)


def _saved_plan(store: Checkpoint, fresh: Plan, count: int) -> tuple[Plan, bool]:
    """Return the plan to go on with, and whether the saved chunks are known to follow it."""
    if "plan" in store.call:
        return Plan(*store.call["plan"]), True
    names = store.names("chunk-[0-9]*")
    if (part := next(filter(None, map(store.read, names)), None)) and "plan" in part:
        return Plan(*part["plan"]), True
    # Release 1692a8f kept none for the rounds of a search. The number of chunks then tells.
    return fresh, set(names) == {f"chunk-{k}" for k in range(len(fresh.chunks(count)))}


def _prepare(
    program: Program, batched: Batched, task: Task, placement: Placement
) -> tuple[tuple[Any, ...], Plan, Outcome]:
    """Return the device of each of this process's threads, the plan, and one outcome's shapes."""
    one = example(task, batched)
    devices = sizing.workers(program, placement.local, task.max_lanes)
    starts = max(batch_size(task, batched), task.capacity)
    if len(set(placement.devices)) == 1 and choice.is_brief(program, task, starts):
        devices = devices[:1]
    workers = len(placement.devices if placement.is_multiprocess else devices)
    cuts, shapes = (
        plan(program, batched, task, workers, tuning.of(devices[0].platform)),
        Shapes.of(program, one),
    )
    return devices, cuts, dataclasses.replace(shapes.outcome, history=shapes.history)


def _codes(batch: Batch, devices: tuple[Any, ...]) -> tuple[Task, dict[Any, slices.Code]]:
    """Begin to compile for each device. Also returns the task as one worker has it."""
    task = dataclasses.replace(batch.task, capacity=0)  # The plan has the size.
    starts = min(batch.plan.length, batch.plan.size)
    if choice.has_wide_blocks(batch.program, batch.batched, task, starts):
        task = dataclasses.replace(task, wide_blocks=True)
    if task.max_lanes and devices:  # The cores of a CPU share them.
        each = task.max_lanes // devices.count(devices[0])
        task = dataclasses.replace(task, max_lanes=max(each, 1))
    kind = batch.program, batch.batched, task, batch.plan.size
    with errors.translated():
        return task, {device: slices.Code.of(*kind, device).begin() for device in set(devices)}


def _work(
    batch: Batch,
    chunks: list[int],
    devices: tuple[Any, ...],
    job: Job,
    store: Checkpoint | None,
    report: Callable[[int], None],
) -> None:
    program, queue, (task, codes) = batch.program, iter(chunks), _codes(batch, devices)
    own = own_params(task, batch.batched)

    def prepared(device: Any) -> tuple[slices.Engine, Task]:
        params = uploads.shared(task.params, own, device, job.uploads)
        common = [not has_rows for has_rows in batch.batched]
        shared = uploads.placed(dataclasses.replace(task, params=params), common, device)
        return codes[device].engine(), shared

    with errors.translated():
        engines = {device: prepared(device) for device in set(devices)}

    def work(device: Any) -> None:
        while not batch.stop.is_set() and (chunk := next(queue, None)) is not None:
            batch.run_chunk(chunk, *engines[device], device)

    supervise(program, work, devices, batch, job, store, report)


def _share(batch: Batch, placement: Placement) -> None:
    """Give every process the runs of all the others."""
    owners = np.zeros(len(batch.done.fun), int)
    for chunk, starts in enumerate(batch.chunks):
        owners[starts] = placement.owner(chunk)
    shares = [np.flatnonzero(owners == rank) for rank in range(len(placement.processes))]
    mine = np.resize(shares[placement.rank], max(map(len, shares)))
    for column in jax.tree.leaves(batch.done):
        for rows, theirs in zip(shares, placement.gather(column[mine]), strict=True):
            column[rows] = theirs[: len(rows)]
