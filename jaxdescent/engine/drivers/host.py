"""Solve a batch from Python: plan it, resume its chunks, and give them to the workers."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.engine.backends import sizing
from jaxdescent.engine.checkpoints import identity, migrations
from jaxdescent.engine.checkpoints.folder import Checkpoint, opened
from jaxdescent.engine.checkpoints.parts import Part
from jaxdescent.engine.drivers import errors, uploads
from jaxdescent.engine.drivers.batch import Batch, Watch, Worker
from jaxdescent.engine.drivers.job import Job, supervise
from jaxdescent.engine.drivers.ledger import Ledger
from jaxdescent.engine.drivers.placement import Placement
from jaxdescent.engine.drivers.stage import Code
from jaxdescent.engine.plan import Request, log, plan
from jaxdescent.lane.task import Batched, Task, own_params
from jaxdescent.objective.program import Program


def run(
    program: Program,
    batched: Batched,
    task: Task,
    job: Job,
    request: Request,
    report: Callable[[int], None],
    watch: Watch | None = None,
) -> Batch:
    """Solve a batch, or with a `watch` a single start.

    `report` is called now and then with the number of runs that have ended.
    """
    leaves, treedef = jax.tree.flatten(task)
    pairs = zip(leaves, batched, strict=True)
    task = jax.tree.unflatten(treedef, [np.asarray(leaf) if own else leaf for leaf, own in pairs])
    placement = job.placement
    devices, request = _workers(program, placement, request, is_single=watch is not None)
    chosen = plan(program, batched, task, request)

    def describe() -> dict[str, Any]:
        kind = "minimize" if watch else "batch"
        return identity.of(program, batched, task, kind) | {"plan": list(chosen.chunks)}

    with opened(job.checkpoint, placement, describe) as store:
        parts: dict[int, Part] = {}
        if store is not None:
            chunks, parts = migrations.saved_parts(store, program, batched, task, chosen.chunks)
            chosen = plan(program, batched, task, dataclasses.replace(request, chunks=chunks))
        batch = Batch(
            program, batched, task, chosen, job.skip, watch, Ledger(program, batched, task, chosen)
        )
        batch.interval = store.interval if store else None
        mine = [k for k in range(len(batch.chunks)) if placement.owner(k) == placement.rank]
        for chunk in mine:
            if chunk in parts:
                batch.restore(chunk, parts[chunk])
        waiting = [chunk for chunk in mine if not batch.is_done(chunk)] if job.seconds else []
        _work(batch, waiting, devices[: len(waiting)], job, store, report)
    batch.ledger.trim_history(placement.gather(np.asarray(batch.done.nit.max())).max())
    if placement.is_multiprocess:
        _share(batch, placement)
    return batch


def begin_compiling(
    program: Program, batched: Batched, task: Task, placement: Placement, request: Request
) -> None:
    """Leave XLA to compile for a batch that is to come, while Python goes on."""
    devices, request = _workers(program, placement, request, is_single=False)
    chosen = plan(program, batched, task, request)
    for device in set(devices):
        Code.of(program, batched, task, chosen, device).begin()


def _workers(
    program: Program, placement: Placement, request: Request, is_single: bool
) -> tuple[tuple[Any, ...], Request]:
    """Return the device of each of this process's threads, and the request with their number."""
    if is_single:  # Its data may be spread over a mesh, and then it runs where they are.
        is_spread = placement.destination is not None and len(set(placement.devices)) > 1
        devices, workers = (None if is_spread else placement.devices[0],), 1
    else:
        devices = sizing.workers(program, placement.local, request.max_lanes)
        workers = len(placement.devices if placement.is_multiprocess else devices)
    platform, sharing = placement.devices[0].platform, devices.count(devices[0])
    return devices, dataclasses.replace(
        request, platform=platform, workers=workers, sharing=sharing
    )


def _work(
    batch: Batch,
    chunks: list[int],
    devices: tuple[Any, ...],
    job: Job,
    store: Checkpoint | None,
    report: Callable[[int], None],
) -> None:
    program, batched, task, queue = batch.program, batch.batched, batch.task, iter(chunks)

    def prepared(device: Any, code: Code) -> Worker:
        params = uploads.shared(task.params, own_params(task, batched), device, job.uploads)
        shared = dataclasses.replace(task, params=params, rows=batch.plan.rows)
        shared = uploads.placed(shared, [not has_rows for has_rows in batched], device)
        worker = Worker(code.stage(), shared, device)
        log.info("%s", dataclasses.replace(batch.plan, backend=code.plan.backend))
        return worker

    with errors.translated():
        codes = {d: Code.of(program, batched, task, batch.plan, d).begin() for d in set(devices)}
        workers = {device: prepared(device, code) for device, code in codes.items()}

    def work(device: Any) -> Iterator[None]:
        while not batch.stop.is_set() and (chunk := next(queue, None)) is not None:
            yield from batch.run_chunk(chunk, workers[device])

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
