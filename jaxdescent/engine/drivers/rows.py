"""Apply a function of the objective to many rows, a block at a time, under a call's `Job`.

Covariances, aux and a search's basin tests all use it. A block has a fixed shape, and only its
first groups of lanes are evaluated: as many as fill a slice of time.
"""

import dataclasses
import functools
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.base import platforms
from jaxdescent.base.jaxprs import abstract, nbytes, type_key
from jaxdescent.base.pytree import zeros_for
from jaxdescent.engine.backends import compiler, sizing, tuning
from jaxdescent.engine.backends.compiler import Compiled, Effort
from jaxdescent.engine.backends.work import stacked
from jaxdescent.engine.checkpoints.folder import Checkpoint
from jaxdescent.engine.drivers import devices, errors, uploads
from jaxdescent.engine.drivers.job import Control, Job, supervise
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.engine.drivers.placement import fetched
from jaxdescent.kernel import fusion
from jaxdescent.kernel.rows import read, write
from jaxdescent.objective.program import Params, Program


@dataclasses.dataclass(kw_only=True)
class Answers(Control):
    """The work on some rows.

    Attributes:
        values: A row for each, in NumPy arrays, with zeros unless it is `done`. None if none is.
        done: Which have their values. A row in which the objective raised an error has none.
    """

    done: np.ndarray
    values: Any = None
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def write(self, rows: np.ndarray, found: Any) -> None:
        treedef: Any
        leaves, treedef = jax.tree.flatten(found)
        with self.lock:
            if self.values is None:
                blank = (np.zeros((len(self.done), *a.shape[1:]), a.dtype) for a in leaves)
                self.values = treedef.unflatten(blank)
        for column, new in zip(jax.tree.leaves(self.values), leaves, strict=True):
            column[rows] = new
        self.done[rows] = True


class _Block(NamedTuple):
    """The inputs of one compiled call, which evaluates only the first so many `groups` of rows."""

    params: Params
    shared: tuple[Any, ...]
    rows: tuple[Any, ...]
    groups: Any


class RowMap:
    """`function(program, params, *shared, *row)` for any number of rows.

    Args:
        own: Marks the `params` that have a row for each run.
        lanes: The most rows that a CPU core should evaluate at once.
        row_bytes: What one evaluation holds beside the objective's own arrays.
        for_search: Whether the number of rows varies from call to call, and should not compile.
        branches: Whether the function has many branches and loops, which are slow under `vmap`.
            For a cheap objective, the rows then take turns in a kernel.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        program: Program,
        data: tuple[Params, tuple[bool, ...]],
        job: Job,
        lanes: int,
        *,
        shared: tuple[Any, ...] = (),
        row_bytes: int = 0,
        for_search: bool = False,
        branches: bool = False,
        effort: Effort = Effort.SOME,
    ) -> None:
        self._function, self._program, self._effort = function, program, effort
        self._job = dataclasses.replace(job, placement=job.placement.here)
        params, self._own, self._shared = fetched(data[0]), data[1], fetched(shared)
        self._params = tuple(
            np.asarray(p) if own else p for p, own in zip(params, self._own, strict=True)
        )
        with self._job.placement.active():
            self._devices = sizing.workers(program, self._job.placement.devices, job.max_lanes)
            settings = tuning.of(self._devices[0].platform)
            self._has_kernel = branches and settings.kernel and program.is_cheap
            lanes = 1 if self._has_kernel else lanes
            most = min(lanes if settings.serial else settings.lanes[1], job.max_lanes or 2**30)
            self._lanes = sizing.evaluations(program, most, more=row_bytes)
        row_bytes += sum(
            nbytes(p[:1]) for p, own in zip(self._params, self._own, strict=True) if own
        )
        self._most = max(settings.block_bytes // max(row_bytes, 1), 1)
        self._sizes = settings.search_blocks if for_search else settings.blocks
        self._pace = program.cached((Pace, function), lambda: Pace(settings.seconds))
        self._pace = self._pace.for_call(program)
        self._is_plain = not program.calls_back and self._devices[0] == platforms.device()

    def __call__(
        self,
        *inputs: Any,
        runs: np.ndarray | None = None,
        wanted: np.ndarray | None = None,
        needed: int = 0,
        store: Checkpoint | None = None,
        report: Callable[[int], None] = lambda count: None,
    ) -> Answers:
        """Apply it to the rows of `inputs`, with the data of those `runs`.

        Only the rows `wanted` are worked on, in that order, and the first `needed` of them
        whatever the time. For a `store`, the function must return a tuple of arrays.
        """
        total = len(inputs[0])
        answers = Answers(done=np.zeros(total, bool), interval=store.interval if store else None)
        if store is not None:
            _restore(store, inputs, answers)
        queue = np.arange(total) if wanted is None else wanted
        queue = queue[~answers.done[queue]][: None if self._job.seconds else needed]
        if not len(queue):
            return answers
        size = next((size for size in self._sizes if size >= total), self._sizes[-1])
        apply = functools.partial(self._apply, inputs, runs, size, answers)
        taken, lock, before = 0, threading.Lock(), int(answers.done.sum())

        def work(device: Any, once: bool = False) -> Iterator[None]:
            nonlocal taken
            new, saved = [], time.monotonic()
            try:
                while taken < len(queue) and not answers.stop.is_set():
                    lanes, groups = self._shape(size)
                    with lock:
                        rows = queue[taken : taken + lanes * min(groups, self._pace.budget)]
                        taken += len(rows)
                        answers.ended[0], answers.advanced = before + taken, taken >= needed
                    apply(rows, device)
                    new.append(rows)
                    if once:
                        return
                    yield
                    if store is not None and time.monotonic() - saved > (answers.interval or 0):
                        _post(np.concatenate(new), inputs, answers)
                        new, saved = [], time.monotonic()
            finally:
                if store is not None and new:
                    _post(np.concatenate(new), inputs, answers)

        with self._job.placement.active(), devices.outside_mesh():
            try:
                with errors.translated():  # The first block compiles, and is often the only one.
                    next(work(self._devices[0], once=True), None)
                if taken < len(queue) or store is not None:
                    supervise(self._program, work, self._devices, answers, self._job, store, report)
            except KeyboardInterrupt:
                answers.interrupt()
        return answers

    def at_once(self, *inputs: Any) -> Any:
        """The values of a few rows, in half the time of a call.

        None if they would outlast a slice, or might raise an error or need other settings.
        """
        total, (lanes, groups) = len(inputs[0]), self._shape(self._sizes[0])
        if not self._is_plain or total > lanes * min(groups, self._pace.budget):
            return None
        try:
            with devices.outside_mesh():
                return self._block(inputs, None, np.arange(total), lanes, groups, self._devices[0])
        except errors.RAISED as error:
            errors.require_recoverable(error, self._program)
        return None

    def _shape(self, size: int) -> tuple[int, int]:
        """The lanes of a group, and the groups of a block."""
        lanes = min(self._lanes, size, self._most)
        return lanes, min(size, self._most) // lanes

    def _apply(
        self, inputs: Any, runs: Any, size: int, answers: Answers, rows: np.ndarray, device: Any
    ) -> None:
        """Work on some rows. After an error, they are tried again in halves."""
        lanes, groups = self._shape(size)
        if len(rows) > lanes * groups:
            parts = np.split(rows, range(lanes * groups, len(rows), lanes * groups))
        elif not len(rows):
            return
        else:
            try:
                return answers.write(rows, self._block(inputs, runs, rows, lanes, groups, device))
            except errors.RAISED as error:
                errors.require_recoverable(error, self._program)
                is_full = errors.is_out_of_memory(error)
                if lanes * groups == 1 if is_full else not self._job.skip:
                    raise
            if is_full:
                self._lanes, self._most = max(lanes // 4, 1), max(lanes * groups // 4, 1)
            parts = [rows] if is_full else np.array_split(rows, 2) * (len(rows) > 1)
        for part in parts:
            self._apply(inputs, runs, size, answers, part, device)

    def _block(
        self, inputs: Any, runs: Any, rows: np.ndarray, lanes: int, groups: int, device: Any
    ) -> Any:
        count = -(-len(rows) // lanes)
        padded = rows[np.minimum(np.arange(count * lanes), len(rows) - 1)].reshape(count, lanes)

        def block(column: np.ndarray, index: np.ndarray) -> np.ndarray:
            whole = np.zeros((groups, lanes, *column.shape[1:]), column.dtype)
            whole[:count] = column[index]
            return whole

        params = uploads.shared(self._params, self._own, device, self._job.uploads)
        index = padded if runs is None else runs[padded]
        params = tuple(
            block(p, index) if own else p for p, own in zip(params, self._own, strict=True)
        )
        given = tuple(block(column, padded) for column in inputs)
        data = _Block(params, self._shared, given, groups=np.int32(count))
        key = self._function, self._own, lanes, groups, device, self._has_kernel and type_key(data)
        is_new, code = self._program.cached(key, lambda: ([True], self._code(device, data)))
        began = time.perf_counter()
        found = code(data)
        found = jax.tree.map(lambda a: _flat(np.asarray(a)[:count])[: len(rows)], found)
        if not is_new and count >= min(groups, self._pace.budget):
            self._pace.note(count, time.perf_counter() - began)
        is_new.clear()
        return found

    def _code(self, device: Any, data: _Block) -> Compiled:
        function = functools.partial(_blocks, self._function, self._program, self._own)
        forms = [
            jax.jit(
                fusion.fused(function) if native else function,
                in_shardings=jax.sharding.make_single_device_sharding(device),
                compiler_options=compiler.options(device.platform, native, self._effort),
            )
            for native in [True] * self._has_kernel + [False]
        ]
        return Compiled(forms, (jax.tree.map(abstract, data),) if self._has_kernel else None)


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def mapped(
    program: Program, function: Any, own: tuple[bool, ...], lanes: int, params: Params, rows: Any
) -> Any:
    """Apply `function` to all the rows inside one compiled call, `lanes` at a time."""
    one, inputs = for_one(function, program, own, params, (), rows)
    return jax.lax.map(one, inputs, batch_size=lanes if lanes > 1 else None)


def for_one(
    function: Callable[..., Any],
    program: Program,
    own: Sequence[bool],
    params: Params,
    shared: tuple[Any, ...],
    rows: tuple[Any, ...],
) -> tuple[Callable[[Any], Any], Any]:
    """Return the function of one row, and what it must be mapped over."""

    def one(row: Any) -> Any:
        given = iter(row[1])
        mine = tuple(
            next(given) if has_rows else p for p, has_rows in zip(params, own, strict=True)
        )
        return function(program, mine, *shared, *row[0])

    return one, (rows, [p for p, has_rows in zip(params, own, strict=True) if has_rows])


def _blocks(
    function: Callable[..., Any], program: Program, own: Sequence[bool], data: _Block
) -> Any:
    one, rows = for_one(function, program, own, data.params, data.shared, data.rows)
    groups, lanes = jax.tree.leaves(rows)[0].shape[:2]

    @jax.jit  # So that finding its shapes and using it share one trace.
    def group(k: Any) -> Any:
        part = read(rows, k)
        if lanes > 1:
            return jax.vmap(one)(part)
        return jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], part)))

    if groups == 1:
        return jax.tree.map(lambda leaf: leaf[None], group(0))

    blank = zeros_for(stacked(jax.eval_shape(group, data.groups), groups))
    return jax.lax.fori_loop(np.int32(0), data.groups, lambda k, a: write(a, k, group(k)), blank)


def _post(rows: np.ndarray, inputs: Any, answers: Answers) -> None:
    """Each part holds only the rows that are new."""
    if len(rows := rows[answers.done[rows]]):
        part = jax.tree.map(lambda column: column[rows], (inputs, answers.values))
        answers.unsaved[f"rows-{uuid.uuid4().hex[:12]}"] = rows, *part


def _restore(store: Checkpoint, inputs: Any, answers: Answers) -> None:
    """A saved row serves only if its inputs are still the same."""
    for name in store.names("rows-*"):
        if (part := store.read(name)) is not None:
            rows, then, values = part
            pairs = zip(then, inputs, strict=True)
            same = np.all([(a == b[rows]).reshape(len(rows), -1).all(axis=1) for a, b in pairs], 0)
            answers.write(rows[same], tuple(column[same] for column in values))
