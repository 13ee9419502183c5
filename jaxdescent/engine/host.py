"""Feeds the engine from Python: chunks of starts, a thread for each core, progress and Ctrl-C.

XLA runs a loop of small operations on one core, and a compiled call releases the GIL, so threads
scale. Which chunk a start belongs to is fixed beforehand, so who runs it changes no result.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.engine import choice, compiler, pool, serial, sizing, threads
from jaxdescent.engine.work import Outcome, Work, empty, shapes_of
from jaxdescent.kernel import fusion
from jaxdescent.lane.task import Batched, Task, batch_size, take
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING

_SLICE_SECONDS = 0.2  # Between two looks at the progress and at Ctrl-C.
_CHUNK_STARTS = {"cpu": 2**15}
_CHUNK_BYTES = {"cpu": 2**26}
_SMALL_LEAF = 2**15  # Numbers.
_KEPT_BYTES = 2**20


@dataclasses.dataclass
class _Engine:
    """The compiled loop for chunks of `size` starts on one device."""

    advance: Callable[..., Work]
    shapes: Work
    blank: Work | None  # The first state, on the device, if it is small enough to keep.
    budget: int = 8  # The ticks that fill a slice, as last measured.


def run(
    program: Program, batched: Batched, task: Task, report: Callable[[int], None]
) -> tuple[Outcome, bool]:
    """Return every start's outcome in NumPy arrays, and whether Ctrl-C cut the work short.

    `report` is called now and then with the number of runs that have ended.
    """
    total, devices = batch_size(task, batched), _workers()
    if program.factorisations > 1 and devices[0].platform == "cpu":
        devices = devices[:1]  # LAPACK spreads those itself, and can deadlock with a second caller.
    leaves, treedef = jax.tree.flatten(task)
    pairs = zip(leaves, batched, strict=True)
    task = jax.tree.unflatten(treedef, [np.asarray(leaf) if own else leaf for leaf, own in pairs])
    signature = (batched, treedef, *map(abstract, leaves), devices)
    # Compile here, in the thread whose JAX contexts the user set.
    chunks, size, engines = program.cached(
        signature, lambda: _plan(program, batched, task, devices)
    )
    shapes = engines[devices[0]].shapes.done
    done = jax.tree.map(lambda like: _aligned((total, *like.shape[1:]), like.dtype), shapes)
    done.status[:] = RUNNING
    ended, stop, queue = [0] * len(chunks), threading.Event(), iter(list(enumerate(chunks)))
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def work(worker: int) -> None:
        device = devices[worker]
        shared = _placed(task, [not own for own in batched], device)
        for number, chunk in queue:
            if stop.is_set():
                return
            index = chunk.start + chunk.step * np.minimum(np.arange(size), len(chunk) - 1)
            part = _placed(take(shared, batched, index), batched, device)
            note = functools.partial(ended.__setitem__, number)
            found = _drain(engines[device], part, len(chunk), device, stop, note)
            for column, rows in zip(jax.tree.leaves(done), jax.tree.leaves(found), strict=True):
                column[chunk.start : chunk.stop : chunk.step] = np.asarray(rows)[: len(chunk)]

    def in_thread(worker: int) -> None:
        with jax.enable_x64(x64):  # The setting may be local to the caller's thread.
            work(worker)

    with threads.running(in_thread, min(len(devices), len(chunks))) as pending:
        try:
            while pending:
                finished, pending = concurrent.futures.wait(pending, _SLICE_SECONDS)
                for future in finished:
                    future.result()
                report(sum(ended))
        except KeyboardInterrupt:
            return done, True  # Leaving the block waits for the workers to hand in their runs.
        finally:
            stop.set()
    return done, False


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
) -> tuple[list[range], int, dict[Any, _Engine]]:
    chunks, size = _split(program, batched, task, devices)
    return chunks, size, {d: _engine(program, batched, task, size, d) for d in set(devices)}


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
    # Powers of two let batches of similar size share one compilation.
    return [chunk for chunk in chunks if chunk], min(2 ** math.ceil(math.log2(size)), most)


def _engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> _Engine:
    leaves, treedef = jax.tree.flatten(task)
    types = [
        jax.ShapeDtypeStruct((size, *leaf.shape[1:]), abstract(leaf).dtype)
        if own
        else abstract(leaf)
        for leaf, own in zip(leaves, batched, strict=True)
    ]

    def compile_(advance: Callable[..., Work], width: int | None, options: Any) -> _Engine:
        shapes, count = shapes_of(program, batched, width, like), abstract(np.int32(0))
        here = jax.sharding.make_single_device_sharding(device)
        jitted = jax.jit(advance, in_shardings=here, compiler_options=options)
        compiled = jitted.lower(like, shapes, count, count).compile()
        small = sizing.nbytes(shapes) <= _KEPT_BYTES
        return _Engine(compiled, shapes, jax.device_put(empty(shapes, np), here) if small else None)

    def build() -> _Engine:
        if device.platform == "cpu" and choice.suits(program):
            with contextlib.suppress(*fusion.REFUSALS):
                advance = functools.partial(serial.advance, program, batched)
                return compile_(fusion.fused(advance), None, compiler.for_kernel())
        width = sizing.width(program, batched, like, size, device.platform)
        options = compiler.for_pool(program) if device.platform == "cpu" else None
        return compile_(functools.partial(pool.advance, program, batched), width, options)

    like = jax.tree.unflatten(treedef, types)
    return program.cached((_engine, batched, treedef, *types, device), build)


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


def _drain(
    engine: _Engine,
    task: Task,
    count: int,
    device: Any,
    stop: threading.Event,
    note: Callable[[int], None],
) -> Outcome:
    """Run one chunk in slices. Only the slots and two counters come to the host between them."""
    state, ended = engine.blank or empty(engine.shapes, np), 0
    while ended < count and not stop.is_set():
        budget, began = engine.budget, time.perf_counter()
        state = engine.advance(task, state, np.int32(count), np.int32(budget))
        ended = int(np.asarray(state.queued) - np.count_nonzero(np.asarray(state.slots) < count))
        pace = int(np.asarray(state.ticks)) / (time.perf_counter() - began)
        if ended < count:
            engine.budget = int(np.clip(pace * _SLICE_SECONDS, 1, min(32 * budget, 2**30)))
        note(ended)
    return state.done
