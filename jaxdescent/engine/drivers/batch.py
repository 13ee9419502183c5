"""The state of a batch that is solved one chunk of starts at a time on each worker."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.engine import histories
from jaxdescent.engine.backends.packing import packed_like, unpack
from jaxdescent.engine.backends.work import NO_LIMIT, Outcome, Work
from jaxdescent.engine.checkpoints.parts import FORM, Part, filled, named
from jaxdescent.engine.drivers import errors, slices
from jaxdescent.engine.drivers.job import Control
from jaxdescent.engine.drivers.ledger import Ledger, rows_of
from jaxdescent.engine.drivers.stage import Code, Stage
from jaxdescent.engine.drivers.uploads import placed
from jaxdescent.engine.plan import Chunks, Plan, Request, plan
from jaxdescent.lane import recording
from jaxdescent.lane.state import Phase
from jaxdescent.lane.task import Batched, Task, take
from jaxdescent.objective.host import failures
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status


class Watch(NamedTuple):
    """Follows a single run, on the calling thread.

    Attributes:
        after_steps: Is given the run so far, as a batch of one, after each slice that has taken a
            step. It returns whether to stop.
        each_step: Whether a slice may take only one.
    """

    after_steps: Callable[[Outcome], bool]
    each_step: bool


class Worker(NamedTuple):
    """The code for a device, and the task with what all its runs share on that device."""

    stage: Stage
    task: Task
    device: Any


@dataclasses.dataclass
class Batch(Control):
    """The runs of one call.

    Attributes:
        skip: Whether to go on after the objective has raised an error in a run.
        resumed: The saved state of the chunks that have yet to be taken up again.
        errors: What the objective raised, by start.
    """

    program: Program
    batched: Batched
    task: Task
    plan: Plan
    skip: bool
    watch: Watch | None
    ledger: Ledger
    resumed: dict[int, Part] = dataclasses.field(default_factory=dict)
    errors: dict[int, Exception] = dataclasses.field(default_factory=dict)

    @property
    def done(self) -> Outcome:
        return self.ledger.done

    @functools.cached_property
    def chunks(self) -> list[slice]:
        return self.plan.chunks.slices(self.plan.starts)

    def starts(self, chunk: int) -> np.ndarray:
        return np.arange(*self.chunks[chunk].indices(self.plan.starts))

    def is_done(self, chunk: int) -> bool:
        return chunk in self.ended and RUNNING not in self.done.status[self.chunks[chunk]]

    def restore(self, chunk: int, part: Part) -> None:
        """Take over what a checkpoint holds of a chunk, unless that does not fit."""
        like = self.ledger.rows(self.chunks[chunk])
        status = like.status
        if like.history is not None and "history.nit" in part["runs"]:
            history = histories.resized(like.history, part["runs"]["history.nit"].shape[1])
            like = dataclasses.replace(like, history=history)
        if (saved := filled(like, part["runs"])) is None:
            return
        self.ledger.write(self.starts(chunk), saved)
        if not self.skip and Status.RAISED in status:  # Run again, it raises its error.
            status[status == Status.RAISED] = RUNNING
        elif part["engine"] is not None:
            self.resumed[chunk] = part
        self.ended[chunk] = int(np.count_nonzero(status != RUNNING))

    def run_chunk(self, chunk: int, worker: Worker) -> Iterator[None]:
        """Run a chunk's starts until they have ended, or until a stop. Yields after each slice."""
        queue, state = self.starts(chunk), self._state(chunk, worker.stage)
        if state is not None:
            queue = self.resumed.pop(chunk)["queue"]
        elif chunk in self.ended:
            queue = self._left(queue)
            if self.watch and self.done.nfev[0]:  # A single run may have taken hours to get there.
                worker = worker._replace(
                    task=dataclasses.replace(worker.task, x0=self.done.x.copy())
                )
        while len(queue) and (error := (yield from self._drain(chunk, worker, queue, state))):
            queue, state = self._left(queue), None
            if errors.is_out_of_memory(error):
                worker = self._narrower(worker, error)
                continue
            if self.watch:
                raise error
            # An error ends all the lanes, so they then run one by one.
            suspects, queue = np.split(queue, [worker.stage.backend.width])
            alone = self._replanned(
                worker, dataclasses.replace(self.plan.request, chunks=Chunks(1, 1, 1))
            )
            for start in suspects[:, None]:
                if self.stop.is_set():
                    return
                if error := (yield from self._drain(chunk, alone, start, None)):
                    self._fail(chunk, int(start[0]), error)

    def _left(self, queue: np.ndarray) -> np.ndarray:
        return queue[self.done.status[queue] == RUNNING]

    def _state(self, chunk: int, stage: Stage) -> Work | None:
        """The saved state of a chunk. It does not fit if another back end or version wrote it."""
        part = self.resumed.get(chunk)
        if part is None or part["size"] != stage.size or part.get("backend") != _named(stage):
            return None
        if (state := filled(jax.eval_shape(_slim, stage.shapes), part["engine"])) is None:
            return None
        rows = self.ledger.rows(_padded(part["queue"], stage.size))
        history = recording.unused(stage.shapes.history, np) if self.ledger.grows else rows.history
        done = dataclasses.replace(rows, history=None)
        return packed_like(stage.shapes, state._replace(done=done, history=history))

    def _drain(
        self, chunk: int, worker: Worker, queue: np.ndarray, state: Work | None
    ) -> Generator[None, None, Exception | None]:
        """Run until the end, a stop or an error, which is returned, and keep what was reached."""
        stage, saved = worker.stage, time.monotonic()
        task = take(worker.task, self.batched, _padded(queue, stage.size))
        task = placed(task, self.batched, worker.device)
        before = min(len(self.starts(chunk)) - len(queue), self.ended.get(chunk, 0))
        if state is None:
            state = stage.blank()
            self.ledger.forget_steps(queue)
        copied = np.array(self.done.nit[queue]) if self._has_rings else None
        try:
            for state in slices.slices(stage, task, state, len(queue), self._most_steps):  # noqa: B020
                ended = slices.ended(state)
                self.ended[chunk], self.advanced = before + ended, True
                if copied is not None:
                    self._empty_rings(queue, state, copied)
                if self.watch and (self.watch.each_step or ended == 0):
                    self._show(self.watch, queue, state)
                yield
                if self.stop.is_set():
                    break
                if time.monotonic() - saved > (self.interval or math.inf):
                    self._keep(chunk, queue, state, stage)
                    saved = time.monotonic()
        except errors.RAISED as error:
            if not (self.program.calls_back or errors.is_out_of_memory(error)):
                raise
            if not errors.is_ctrl_c(error):
                return error
            self.interrupt()
            self.stop.set()
        finally:
            if not any(getattr(leaf, "is_deleted", bool)() for leaf in jax.tree.leaves(state)):
                self._keep(chunk, queue, state, stage)  # Else a failed slice has taken it.
        return None

    @property
    def _has_rings(self) -> bool:
        return self.plan.rows < self.task.rows

    @property
    def _most_steps(self) -> int:
        """Those of a run in one slice. They fill a quarter of a ring."""
        if self.watch and self.watch.each_step:
            return 1
        return (
            min(self.plan.rows // 4 * self.task.stride, NO_LIMIT) if self._has_rings else NO_LIMIT
        )

    def _empty_rings(self, queue: np.ndarray, state: Work, copied: np.ndarray) -> None:
        """Copy out those that are half full. `copied` has each run's steps when it last was."""
        slots = np.array(state.seats.slots)[np.array(state.seats.phases) != Phase.IDLE.value]
        nit = unpack(rows_of(state.done, slots)).nit
        is_due = nit - copied[slots] >= self.plan.rows // 2 * self.task.stride
        if is_due.any():
            rings = rows_of(state.history, slots[is_due])
            self.ledger.write_history(queue[slots[is_due]], rings)
            copied[slots[is_due]] = nit[is_due]

    def _show(self, watch: Watch, queue: np.ndarray, state: Work) -> None:
        """A history that grows would take ever longer to show, so it is left out."""
        steps = int(self.done.nit[0])
        self.ledger.copy_out(queue, state._replace(history=None) if self.ledger.grows else state)
        done = dataclasses.replace(self.done, history=None) if self.ledger.grows else self.done
        if done.nit[0] > steps and watch.after_steps(done):
            self.stop.set()

    def _keep(self, chunk: int, queue: np.ndarray, state: Work, stage: Stage) -> None:
        self.ledger.copy_out(queue, state)
        progress = None
        if self.interval is not None and RUNNING in self.done.status[queue]:
            slim = _slim(jax.tree.map(np.array, state._replace(done=None, history=None)))
            progress = {"queue": queue, "size": stage.size, "backend": _named(stage)}
            progress["engine"] = named(slim)
        self._post(chunk, progress)

    def _post(self, chunk: int, progress: Part | None) -> None:
        if self.interval is not None:
            rows = jax.tree.map(_compact, self.ledger.rows(self.chunks[chunk]))
            kept = {"runs": named(rows), "plan": list(self.plan.chunks), "form": FORM}
            self.unsaved[f"chunk-{chunk}"] = kept | (progress or {"engine": None})

    def _narrower(self, worker: Worker, error: Exception) -> Worker:
        if (block := worker.stage.backend.block) == 1:
            raise errors.out_of_memory() from error
        request = dataclasses.replace(self.plan.request, chunks=self.plan.chunks, sharing=1)
        return self._replanned(worker, dataclasses.replace(request, max_lanes=max(block // 4, 1)))

    def _replanned(self, worker: Worker, request: Request) -> Worker:
        """Return the worker for other lanes, after an error."""
        chosen = plan(self.program, self.batched, self.task, request)
        code = Code.of(self.program, self.batched, worker.task, chosen, worker.device)
        return worker._replace(stage=code.stage())

    def _fail(self, chunk: int, start: int, error: Exception) -> None:
        self.errors[start] = failures.original(error)
        self.ledger.fail(start)
        self._post(chunk, None)
        self.advanced = True
        if not self.skip:
            self.stop.set()


def _compact(column: np.ndarray) -> np.ndarray:
    """A copy to be saved. Counts are half of a small outcome's bytes, and seldom need 32 bits."""
    if column.dtype != np.int32:
        return np.array(column)
    most = np.abs(column := np.array(column)).max(initial=0)
    return column.astype(np.int8 if most < 2**7 else np.int16 if most < 2**15 else np.int32)


def _padded(queue: np.ndarray, size: int) -> np.ndarray:
    return queue[np.minimum(np.arange(size), len(queue) - 1)]


def _named(stage: Stage) -> str:
    """Only a back end with this name can go on from the state of another."""
    return f"{stage.backend.kind.name} {stage.backend.reviews_evaluate}"


def _slim(state: Work) -> Work:
    """What a checkpoint needs beside the runs' outcomes."""
    return unpack(state._replace(done=None, history=None))
