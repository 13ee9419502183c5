"""The state of a batch that is solved one chunk of starts at a time on each worker."""

import dataclasses
import functools
import math
import time
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import zeros_for
from jaxdescent.engine.backends.packing import packed_like, unpack
from jaxdescent.engine.backends.work import Outcome, Work
from jaxdescent.engine.checkpoints.parts import filled, named
from jaxdescent.engine.drivers import errors, slices
from jaxdescent.engine.drivers.job import Control
from jaxdescent.engine.drivers.plan import Plan
from jaxdescent.engine.drivers.uploads import placed
from jaxdescent.lane import recording
from jaxdescent.lane.task import Batched, Task, take
from jaxdescent.objective.host import failures
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status

#: What a checkpoint keeps of a chunk, in plain arrays. "runs" are its rows of the outcome, under
#: the "plan". Until they have all ended, "engine" is the state that works on its starts "queue".
Part = dict[str, Any]


@dataclasses.dataclass
class Batch(Control):
    """The runs of one call.

    Attributes:
        skip: Whether to go on after the objective has raised an error in a run.
        done: Every start's outcome, in NumPy arrays. One that has not ended is `RUNNING`.
        resumed: The saved state of the chunks that have yet to be taken up again.
        errors: What the objective raised, by start.
    """

    program: Program
    batched: Batched
    task: Task
    skip: bool
    plan: Plan
    done: Outcome
    resumed: dict[int, Part] = dataclasses.field(default_factory=dict)
    errors: dict[int, Exception] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def chunks(self) -> list[slice]:
        return self.plan.chunks(len(self.done.fun))

    def starts(self, chunk: int) -> np.ndarray:
        return np.arange(*self.chunks[chunk].indices(len(self.done.fun)))

    def is_done(self, chunk: int) -> bool:
        return chunk in self.ended and RUNNING not in self.done.status[self.chunks[chunk]]

    def restore(self, chunk: int, part: Part) -> None:
        """Take over what a checkpoint holds of a chunk, unless that does not fit."""
        if Plan(*part.get("plan", self.plan)) != self.plan:
            return
        rows = _rows(self.done, self.chunks[chunk])
        # Release 1692a8f kept no factor. Whoever needs one that is NaN computes it.
        unknown = named({"factor": jax.tree.map(lambda leaf: leaf * np.nan, rows.factor)})
        # Nor did release 00629aa count these.
        unknown |= {f"counts.{name}": 0 * rows.nit for name in ("restarts", "audit_moves")}
        if (saved := filled(rows, unknown | part["runs"])) is None:
            return
        _write(self.done, self.chunks[chunk], saved)
        if not self.skip and Status.RAISED in rows.status:  # Run again, it raises its error.
            rows.status[rows.status == Status.RAISED] = RUNNING
        elif part["engine"] is not None:
            self.resumed[chunk] = part
        self.ended[chunk] = int(np.count_nonzero(rows.status != RUNNING))

    def run_chunk(self, chunk: int, engine: slices.Engine, shared: Task, device: Any) -> None:
        """Run a chunk's starts until they have ended, or until a stop."""
        queue, state = self.starts(chunk), self._state(chunk, engine)
        if state is not None:
            queue = self.resumed.pop(chunk)["queue"]
        elif chunk in self.ended:
            queue = self._left(queue)
        while len(queue) and (error := self._drain(chunk, engine, shared, queue, state, device)):
            queue, state = self._left(queue), None
            if errors.is_out_of_memory(error):
                engine, shared = self._narrower(engine, shared, device, error)
                continue
            # An error ends all the lanes, so they then run one by one.
            suspects, queue = np.split(queue, [engine.first.backend.width])
            alone = slices.engine(self.program, self.batched, shared, 1, device)
            for start in suspects[:, None]:
                if self.stop.is_set():
                    return
                if error := self._drain(chunk, alone, shared, start, None, device):
                    self._fail(chunk, int(start[0]), error)

    def _left(self, queue: np.ndarray) -> np.ndarray:
        return queue[self.done.status[queue] == RUNNING]

    def _state(self, chunk: int, engine: slices.Engine) -> Work | None:
        """The saved state of a chunk. It does not fit if another back end or version wrote it."""
        part = self.resumed.get(chunk)
        if part is None or part["size"] != engine.size:
            return None
        saved = part["engine"]
        if (stage := engine.stage(len(saved["slots"]), "pending.total" in saved)) is None:
            return None
        like = stage.shapes
        if (state := filled(jax.eval_shape(_slim, like), saved)) is None:
            return None
        rows = _rows(self.done, _padded(part["queue"], engine.size))
        done = dataclasses.replace(rows, history=None)
        return packed_like(like, state._replace(done=done, history=rows.history))

    def _drain(
        self,
        chunk: int,
        engine: slices.Engine,
        shared: Task,
        queue: np.ndarray,
        state: Any,
        device: Any,
    ) -> Exception | None:
        """Run until the end, a stop or an error, which is returned, and keep what was reached."""
        part = placed(take(shared, self.batched, _padded(queue, engine.size)), self.batched, device)
        saved, error, first = time.monotonic(), None, True
        before = min(len(self.starts(chunk)) - len(queue), self.ended.get(chunk, 0))
        try:
            for state, ended in engine.drain(part, len(queue), state):  # noqa: B020
                self.ended[chunk] = before + ended
                self.advanced, first = self.advanced or not first, False
                if self.stop.is_set():
                    break
                if time.monotonic() - saved > (self.interval or math.inf):
                    self._keep(chunk, queue, state, engine.size)
                    saved = time.monotonic()
        except errors.RAISED as raised:
            if errors.is_ctrl_c(raised):
                self.interrupt()
                self.stop.set()
            else:
                errors.require_recoverable(error := raised, self.program)
        if not any(getattr(leaf, "is_deleted", bool)() for leaf in jax.tree.leaves(state)):
            self._keep(chunk, queue, state, engine.size)  # Else a failed slice has taken it.
        return error

    def _keep(self, chunk: int, queue: np.ndarray, state: Work, size: int) -> None:
        """Copy out the runs that have ended, and the points that the others have reached."""
        taken = queue[: np.array(state.counts)[0]]
        rows = jax.tree.map(lambda a: np.asarray(a)[: len(taken)], state[5:7])
        _write(self.done, taken, state._replace(done=rows[0], history=rows[1]).outcomes)
        slim = None
        if self.interval is not None and RUNNING in self.done.status[queue]:
            slim = _slim(jax.tree.map(np.array, state._replace(done=None, history=None)))
        self._post(chunk, {"queue": queue, "size": size, "engine": named(slim)})

    def _post(self, chunk: int, part: Part) -> None:
        if self.interval is not None:
            rows = jax.tree.map(_compact, _rows(self.done, self.chunks[chunk]))
            kept = {"runs": named(rows), "plan": list(self.plan)}
            self.unsaved[f"chunk-{chunk}"] = kept | (part if part["engine"] else {"engine": None})

    def _narrower(
        self, engine: slices.Engine, shared: Task, device: Any, error: Exception
    ) -> tuple[slices.Engine, Task]:
        if (block := engine.first.backend.block) == 1:
            raise errors.out_of_memory() from error
        shared = dataclasses.replace(shared, max_lanes=max(block // 4, 1))
        return slices.engine(self.program, self.batched, shared, engine.size, device), shared

    def _fail(self, chunk: int, start: int, error: Exception) -> None:
        self.errors[start], done = failures.original(error), self.done
        done.x[start], done.status[start] = self.task.x0[start], Status.RAISED
        done.fun[start] = done.grad[start] = np.nan
        self._post(chunk, {"engine": None})
        self.advanced = True
        if not self.skip:
            self.stop.set()

    def replace(self, starts: np.ndarray, other: "Batch") -> None:
        """Take the runs of `other`, which has repeated those `starts`."""
        _write(self.done, starts, other.done)
        self.errors |= {int(starts[k]): error for k, error in other.errors.items()}
        self.interrupted = other.interrupted

    def cut_off(self) -> None:
        """Give the runs that have not ended their status, and those not begun their start."""
        done, box = self.done, self.task.box
        waiting = done.status == RUNNING
        fresh = waiting & (done.nfev == 0)
        if fresh.any():
            x0 = self.task.x0
            done.x[fresh] = (x0 if box is None else np.clip(x0, box.lower, box.upper))[fresh]
        done.fun[fresh] = done.grad[fresh] = np.nan
        if done.feasibility is not None:
            done.feasibility.excess[fresh] = np.nan
        done.status[waiting] = Status.UNFINISHED


def blank(like: Outcome, total: int) -> Outcome:
    """Return `total` rows of runs that have not begun."""

    def column(row: np.ndarray) -> np.ndarray:
        """On a 64-byte boundary, where JAX can take it over without a copy."""
        raw = np.zeros(total * row.nbytes + 64, np.uint8)
        rows = raw[-raw.ctypes.data % 64 :][: total * row.nbytes].view(row.dtype)
        rows = rows.reshape(total, *row.shape)
        if row.any():
            rows[:] = row
        return rows

    row = zeros_for(like, np)
    unbegun = {"status": row.status + RUNNING, "history": recording.unused(like.history, np)}
    return jax.tree.map(column, dataclasses.replace(row, **unbegun))


def _compact(column: np.ndarray) -> np.ndarray:
    """A copy to be saved. Counts are half of a small outcome's bytes, and seldom need 32 bits."""
    if column.dtype != np.int32:
        return np.array(column)
    most = np.abs(column := np.array(column)).max(initial=0)
    return column.astype(np.int8 if most < 2**7 else np.int16 if most < 2**15 else np.int32)


def _padded(queue: np.ndarray, size: int) -> np.ndarray:
    return queue[np.minimum(np.arange(size), len(queue) - 1)]


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda column: column[index], tree)


def _write(tree: Any, index: Any, rows: Any) -> None:
    for column, new in zip(jax.tree.leaves(tree), jax.tree.leaves(rows), strict=True):
        column[index] = new


def _slim(state: Work) -> Work:
    """What a checkpoint needs beside the runs' outcomes."""
    return unpack(state._replace(done=None, history=None))
