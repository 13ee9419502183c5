"""One run on the calling thread, with its checkpoint and its history kept between slices."""

import dataclasses
import time
from collections.abc import Generator
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import on_host
from jaxdescent.engine.backends.packing import packed_like, unpack
from jaxdescent.engine.backends.work import Outcome, Work
from jaxdescent.engine.checkpoints.folder import Checkpoint
from jaxdescent.engine.checkpoints.parts import filled, named
from jaxdescent.engine.drivers import histories, single, slices
from jaxdescent.engine.drivers.uploads import placed
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Program


class Run:
    """A `started` task. With `every_step`, no slice takes more than one step."""

    def __init__(
        self, program: Program, task: Task, device: Any, store: Checkpoint | None, every_step: bool
    ) -> None:
        self.program, self.device, self.store = program, device, store
        is_large = histories.is_large(task, program.layout, 1)
        self.log = histories.Log(task.stride) if is_large else None
        self.task = histories.with_ring(task, program.layout, 1)
        self.most = 2**30 if self.task.rows == task.rows else (self.task.rows - 2) * task.stride
        if every_step:
            self.most = 1
        if self.most < 2**30 and task.method.parts()[0].iterates:
            self.task = dataclasses.replace(self.task, pauses=True)
        self.state: Work | None = None
        self.restored_steps = 0

    def states(self) -> Generator[None, None, None]:
        """Yield after each slice. However that ends, the checkpoint gets the last `state`."""
        task, batched = self.task, single.first_only(self.task)
        engine = slices.engine(self.program, batched, task, 1, self.device)
        engine = dataclasses.replace(engine, retries=False)
        if self.store is not None and (part := self.store.read("run")) is not None:
            task = self._restore(engine, part)
        task = placed(task, [True] * len(batched), self.device) if self.device else task
        drained, saved = engine.drain(task, 1, self.state, self.most), time.monotonic()
        next(drained)  # The state before the first slice.
        try:
            for self.state, _ in drained:
                if self.log is not None:
                    self.log.read(self.state.history)  # type: ignore[arg-type]
                if self.store is not None and time.monotonic() - saved > self.store.interval:
                    self._save(self.store)
                    saved = time.monotonic()
                yield
        finally:
            if self.store is not None and self.state is not None:
                self._save(self.store)

    def outcome(self, with_history: bool = True) -> Outcome:
        """As a batch of one, in NumPy arrays."""
        state: Any = self.state
        done = single.so_far(on_host(state._replace(lanes=None, memory=None, pending=None)))
        if self.log is None:
            return done
        history = self.log.whole(done.history) if with_history else None  # type: ignore[arg-type]
        return dataclasses.replace(done, history=history)

    def _save(self, store: Checkpoint) -> None:
        history = self.log and named(self.outcome().history)
        store.write("run", {"engine": named(unpack(on_host(self.state))), "history": history})

    def _restore(self, engine: slices.Engine, part: dict[str, Any]) -> Task:
        """A state that another version or back end has written supplies only its point."""
        saved = part["engine"]
        stage = engine.stage(1, "pending.total" in saved)
        state: Any = stage and filled(jax.eval_shape(unpack, stage.shapes), saved)
        if stage is None or state is None:
            return dataclasses.replace(self.task, x0=saved["done.x"])
        self.state = packed_like(stage.shapes, state)
        self.restored_steps = int(saved["done.nit"][0])
        if self.log is not None:
            rows = [np.asarray(part["history"][name]) for name in named(state.history)]
            self.log.read(jax.tree.unflatten(jax.tree.structure(state.history), rows))
        return self.task
