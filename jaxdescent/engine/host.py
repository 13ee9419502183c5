"""Feeds the engine from Python: chunks of starts, a thread for each core, progress and Ctrl-C.

XLA runs a loop of small operations on one core, and a compiled call releases the GIL, so threads
scale. Which chunk a start belongs to is fixed beforehand, so who runs it changes no result.
"""

import concurrent.futures
import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.modes import inherited
from jaxdescent.engine import choice, sizing, slices, threads
from jaxdescent.engine.work import Outcome
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status

_CHUNK_STARTS = {"cpu": 2**15}
_CHUNK_BYTES = {"cpu": 2**26}
_LEAST_CHUNK = 256
_SMALL_LEAF = 2**15  # Numbers.


@dataclasses.dataclass
class Batch:
    """A batch as it is worked off.

    Attributes:
        skip: Whether to go on after the objective has raised an error in a run.
        done: Every start's outcome, in NumPy arrays. One that has not ended is `RUNNING`.
        errors: What the objective raised, by start.
        interrupted: Whether Ctrl-C cut the work short.
    """

    program: Program
    batched: Batched
    task: Task
    skip: bool
    done: Outcome
    errors: dict[int, Exception] = dataclasses.field(default_factory=dict)
    interrupted: bool = False
    stop: threading.Event = dataclasses.field(default_factory=threading.Event)
    ended: dict[int, int] = dataclasses.field(default_factory=dict)  # By first start of a chunk.

    def work_off(self, engine: slices.Engine, shared: Task, index: np.ndarray, device: Any) -> None:
        """Run the starts `index`. An error ends a whole pool, so its lanes then run one by one."""
        first, total = int(index[0]), len(index)
        while len(index) and not self.stop.is_set():

            def note(ended: int, before: int = total - len(index)) -> None:
                self.ended[first] = before + ended

            if self._drain(engine, shared, index, device, note) is None:
                return
            index = index[self.done.status[index] == RUNNING]
            suspects, index = np.split(index, [engine.shapes.slots.size])
            alone = slices.engine(self.program, self.batched, self.task, 1, device)
            for start in suspects[:, None]:
                if error := self._drain(alone, shared, start, device, lambda _: None):
                    self._fail(int(start[0]), error)

    def _drain(
        self,
        engine: slices.Engine,
        shared: Task,
        index: np.ndarray,
        device: Any,
        note: Callable[[int], None],
    ) -> Exception | None:
        """Run until the end, a stop or an error, which is returned, and keep what has ended."""
        padded = index[np.minimum(np.arange(engine.size), len(index) - 1)]
        part, error = _placed(take(shared, self.batched, padded), self.batched, device), None
        try:
            for state, ended in engine.drain(part, len(index), None):
                found = state.done
                note(ended)
                if self.stop.is_set():
                    break
        except slices.RAISED as raised:
            if not self.program.calls_back:
                raise
            error = raised
        for column, rows in zip(jax.tree.leaves(self.done), jax.tree.leaves(found), strict=True):
            column[index] = np.asarray(rows)[: len(index)]
        return error

    def _fail(self, start: int, error: Exception) -> None:
        self.errors[start], done = error, self.done
        done.x[start], done.status[start] = self.task.x0[start], Status.RAISED
        done.fun[start] = done.grad[start] = np.nan
        if not self.skip:
            self.stop.set()


def run(
    program: Program, batched: Batched, task: Task, skip: bool, report: Callable[[int], None]
) -> Batch:
    """Work off a batch. `report` is called now and then with the number of runs that have ended."""
    total, devices = batch_size(task, batched), _workers()
    if program.factorisations > 1 and devices[0].platform == "cpu":
        devices = devices[:1]  # LAPACK spreads those itself, and can deadlock with a second caller.
    leaves, treedef = jax.tree.flatten(task)
    pairs = zip(leaves, batched, strict=True)
    task = jax.tree.unflatten(treedef, [np.asarray(leaf) if own else leaf for leaf, own in pairs])
    signature = (batched, treedef, *map(abstract, leaves), devices)
    chunks, engines = program.cached(signature, lambda: _plan(program, batched, task, devices))
    shapes = engines[devices[0]].shapes.done
    done = jax.tree.map(lambda like: _aligned((total, *like.shape[1:]), like.dtype), shapes)
    done.status[:] = RUNNING
    batch, queue = Batch(program, batched, task, skip, done), iter(chunks)

    def work(worker: int) -> None:
        device = devices[worker]
        shared = _placed(task, [not own for own in batched], device)
        for chunk in queue:
            index = np.arange(chunk.start, chunk.stop, chunk.step)
            batch.work_off(engines[device], shared, index, device)

    with (
        threads.own_blas() if program.factorisations == 1 else contextlib.nullcontext(),
        slices.quiet(),
        threads.running(inherited(work), min(len(devices), len(chunks))) as pending,
    ):
        try:
            while pending:
                finished, pending = concurrent.futures.wait(pending, slices.SECONDS)
                for future in finished:
                    future.result()
                report(sum(list(batch.ended.values())))
        except KeyboardInterrupt:
            batch.interrupted = True
        finally:  # Leaving the block waits for the workers to hand in their runs.
            batch.stop.set()
    return batch


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _workers() -> tuple[Any, ...]:
    """The device of each thread: every local accelerator, or the CPU once for each core."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        devices = jax.local_devices(backend=chosen)
    else:
        devices = [chosen]
    return (devices[0],) * sizing.cores() if devices[0].platform == "cpu" else tuple(devices)


def _plan(
    program: Program, batched: Batched, task: Task, devices: tuple[Any, ...]
) -> tuple[list[range], dict[Any, slices.Engine]]:
    chunks, size = _split(program, batched, task, devices)
    return chunks, {d: slices.engine(program, batched, task, size, d) for d in set(devices)}


def _split(
    program: Program, batched: Batched, task: Task, devices: tuple[Any, ...]
) -> tuple[list[range], int]:
    """Return the chunks, and the size that they are padded to.

    The workers' chunks interleave, so that sorted starts still share the hard ones out evenly.
    """
    total, platform = batch_size(task, batched), devices[0].platform
    workers, one = min(len(devices), total), jax.eval_shape(lambda t: take(t, batched, 0), task)
    sizing.require_memory(program, one, lanes=workers, runs=total)
    own = [leaf for leaf, has_axis in zip(jax.tree.leaves(one), batched, strict=True) if has_axis]
    each = sizing.nbytes(own) + 2 * sizing.nbytes(one.x0) + sizing.footprint(program, one)[1]
    most = max(
        1, min(_CHUNK_STARTS.get(platform, 2**20), _CHUNK_BYTES.get(platform, 2**29) // each)
    )
    blocks = math.ceil(total / (workers * most))
    size = math.ceil(total / (workers * blocks))
    chunks = [
        range(first + worker, min(first + workers * size, total), workers)
        for first in range(0, total, workers * size)
        for worker in range(workers)
    ]
    # Powers of two let batches of similar size share one compilation. A kernel skips the padding.
    if platform == "cpu" and choice.suits(program):
        size = max(size, min(_LEAST_CHUNK, _SMALL_LEAF // each))
    return [chunk for chunk in chunks if chunk], min(2 ** math.ceil(math.log2(size)), most)


def _placed(task: Task, which: Sequence[bool], device: Any) -> Task:
    """Copy some leaves to the device, once. Small ones travel more cheaply with each slice."""

    def placed(leaf: Any, wanted: bool) -> Any:
        if isinstance(leaf, jax.Array):
            wanted &= leaf.devices() != {device}
        else:
            wanted &= np.size(leaf) > _SMALL_LEAF
        return jax.device_put(leaf, device) if wanted else leaf

    leaves, treedef = jax.tree.flatten(task)
    return jax.tree.unflatten(treedef, map(placed, leaves, which))
