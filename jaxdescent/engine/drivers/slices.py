"""Solve a chunk of starts a slice at a time, with one back end or several in turn."""

import contextlib
import dataclasses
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


def engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> Engine:
    """Return the code for `size` starts like those of `task`.

    With no `device`, it runs wherever its inputs are, even across a mesh.
    """
    platform = (device or platforms.device()).platform
    treedef, *types = type_key(task)
    types = [
        ((size, *shape[1:]), dtype, False) if own else (shape, dtype, weak)
        for (shape, dtype, weak), own in zip(types, batched, strict=True)
    ]
    key = engine, batched, treedef, *types, device, choice.tuning.of(platform)

    def build() -> Engine:
        like = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types)
        return _best(program, batched, treedef.unflatten(like), device, platform)

    return program.cached(key, build)


def _best(program: Program, batched: Batched, like: Task, device: Any, platform: str) -> Engine:
    size = len(like.x0)
    stages: dict[Backend, Stage] = {}
    lock = threading.Lock()

    def stage(backend: Backend) -> Stage:
        if backend not in stages:
            with lock:
                if backend not in stages:
                    stages[backend] = Stage(program, batched, like, backend, device)
        return stages[backend]

    def build(backend: Backend) -> Engine:
        stage(backend)
        chain = [backend]
        while following := chain[-1].narrower() or (device and chain[-1].successor):
            chain.append(following)
        return Engine(chain, stage, size, program.calls_back, program)

    one = example(like, batched)
    sizing.require_memory(program, one, 1, size)
    for backend in choice.backends(program, one, size, platform, reuses=True):
        if backend.native and device:
            with contextlib.suppress(*fusion.REFUSALS):
                return build(backend)
    return build(backend)
