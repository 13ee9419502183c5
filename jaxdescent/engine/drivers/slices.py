"""Solve a chunk of starts a slice at a time, with one back end or several in turn."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.base import platforms
from jaxdescent.base.jaxprs import type_key
from jaxdescent.engine.backends import choice, pool, sizing
from jaxdescent.engine.backends.choice import Backend, Kind
from jaxdescent.engine.backends.work import Work
from jaxdescent.engine.drivers import errors
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.engine.drivers.stage import Stage
from jaxdescent.kernel import fusion
from jaxdescent.lane.state import Phase
from jaxdescent.lane.task import Batched, Task, example
from jaxdescent.objective.program import Program


@dataclasses.dataclass
class Engine:
    """The code for chunks of `size` starts on one device.

    Attributes:
        backends: That with which a chunk begins, and those to which it may go on.
        build: Compiles one of them.
        retries: Whether the objective can raise an error, so that a slice may be tried again.
    """

    backends: list[Backend]
    build: Callable[[Backend], Stage]
    size: int
    retries: bool
    program: Program

    @property
    def first(self) -> Stage:
        return self.build(self.backends[0])

    def stage(self, width: int, is_stepped: bool) -> Stage | None:
        """The one whose state has that form."""
        for backend in self.backends:
            if backend.width == width and (backend.kind is Kind.STEPPED) == is_stepped:
                return self.build(backend)
        return None

    def drain(
        self, task: Task, count: int, state: Work | None, most: int = 2**30
    ) -> Iterator[tuple[Work, int]]:
        """Work on the first `count` starts. Yield the state, and the runs ended, after each slice.

        A slice has at `most` so many ticks, and may reuse the memory of the last state. If the
        objective raises, the last state is that of the tick before, whatever the timing.
        """
        state, spent = state or self.first.blank(), None
        paces: dict[Stage, Pace] = {}
        while True:
            live = np.count_nonzero(np.array(state.phases) != Phase.IDLE.value)
            queued = np.array(state.counts)[0]
            yield state, (ended := int(queued - live))
            if ended >= count:
                return
            stage: Any = self.stage(state.slots.size, state.pending is not None)
            left = 2**30 if task.pauses and np.array(state.phases)[0] == Phase.PRODUCT else most
            if stage.backend.successor in self.backends:
                left = min(most, choice.LONG_JOB - int(np.array(state.pending.sweeps)))
            if left <= 0:
                try:
                    self.build(stage.backend.successor)
                    state, spent = state._replace(pending=None), None
                except fusion.REFUSALS:
                    self.backends[1:] = []
                continue
            if queued >= count and live <= (width := stage.backend.floor):
                slim = _narrow(width, state._replace(done=None, history=None))
                state, spent = slim._replace(done=state.done, history=state.history), None
                continue
            pace = paces.setdefault(stage, stage.pace.for_call(self.program))
            if spent is not None:
                pace.note(*spent)
            budget, began = min(pace.budget, left), time.perf_counter()
            try:
                state = stage.slice(task, state, count, budget)
            except errors.RAISED as error:
                if budget == 1 or not self.retries or errors.is_ctrl_c(error):
                    raise
                most = budget // 2
            else:
                spent = budget, time.perf_counter() - began


_narrow = jax.jit(pool.narrowed, static_argnums=0)


class Code:
    """The stages for chunks of starts `like` those, each compiled when it is first needed."""

    def __init__(self, program: Program, batched: Batched, like: Task, device: Any) -> None:
        self._program, self._device, self._size = program, device, len(like.x0)
        self._build = functools.partial(Stage, program, batched, like, device=device)
        self._stages: dict[Backend, Stage] = {}
        self._chain: list[Backend] = []
        self._lock = threading.Lock()
        one, platform = example(like, batched), (device or platforms.device()).platform
        sizing.require_memory(program, one, 1, self._size)
        self._choices = functools.partial(choice.backends, program, one, self._size, platform, True)

    @classmethod
    def of(cls, program: Program, batched: Batched, task: Task, size: int, device: Any) -> "Code":
        """Return that for `size` starts like those of `task`.

        With no `device`, it runs wherever its inputs are, even across a mesh.
        """
        treedef, *types = type_key(task)
        types = [
            ((size, *shape[1:]), dtype, False) if own else (shape, dtype, weak)
            for (shape, dtype, weak), own in zip(types, batched, strict=True)
        ]
        settings = choice.tuning.of((device or platforms.device()).platform)

        def build() -> Code:
            like = (jax.ShapeDtypeStruct(*kind, weak_type=weak) for *kind, weak in types)
            return cls(program, batched, treedef.unflatten(like), device)

        return program.cached((cls, batched, treedef, *types, device, settings), build)

    def begin(self) -> "Code":
        """Leave XLA to compile the best back end, while Python goes on."""
        if not self._stages:
            with contextlib.suppress(*fusion.REFUSALS):
                self._begun(next(self._choices()))
        return self

    def engine(self) -> Engine:
        """Wait for the best back end that XLA accepts."""
        if not self._chain:
            chain = [self._accepted()]
            while following := chain[-1].narrower() or (self._device and chain[-1].successor):
                chain.append(following)
            self._chain = chain
        return Engine(self._chain, self._stage, self._size, self._program.calls_back, self._program)

    def _accepted(self) -> Backend:
        for backend in self._choices():
            if backend.native and self._device:
                with contextlib.suppress(*fusion.REFUSALS):
                    return self._stage(backend).backend
        return self._stage(backend).backend

    def _stage(self, backend: Backend) -> Stage:
        return self._begun(backend).ready()

    def _begun(self, backend: Backend) -> Stage:
        if backend not in self._stages:
            with self._lock:
                if backend not in self._stages:
                    self._stages[backend] = self._build(backend)
        return self._stages[backend]


def engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> Engine:
    return Code.of(program, batched, task, size, device).engine()
