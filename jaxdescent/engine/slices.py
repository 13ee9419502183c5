"""The compiled loops for a chunk of starts, which Python drives a slice of time at a time."""

import contextlib
import dataclasses
import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.modes import inherited
from jaxdescent.engine import choice, compiler, pool, serial, sizing
from jaxdescent.engine.work import Work, empty, shapes_of
from jaxdescent.kernel import fusion
from jaxdescent.lane import review
from jaxdescent.lane.task import Batched, Task
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING

SECONDS = 0.2  # Between two looks at the progress and at Ctrl-C.
_KEPT_BYTES = 2**22
# What reaches us of an error in a callback. JAX's fast dispatch turns it into a ValueError.
RAISED = (jax.errors.JaxRuntimeError, ValueError)


@dataclasses.dataclass
class Pace:
    """The ticks that fill a slice, as last measured."""

    budget: int = 8

    def note(self, ticks: int, began: float) -> None:
        """A slice that began at `began` has spent its whole budget of `ticks`."""
        fitting = SECONDS * ticks / (time.perf_counter() - began)
        self.budget = int(max(1, min(fitting, 32 * ticks, 2**30)))


@dataclasses.dataclass
class Engine:
    """The code for chunks of `size` starts on one device.

    Attributes:
        reviews: Each returns a compiled audit. The thorough one is compiled once a run needs it.
        blank: The first state, on the device, if it is small enough to keep.
    """

    descend: Callable[..., Work]
    reviews: list[Callable[[], Callable[..., Any]]]
    size: int
    shapes: Work
    blank: Work | None
    pace: Pace = dataclasses.field(default_factory=Pace)

    def drain(self, task: Task, count: int, state: Work | None) -> Iterator[tuple[Work, int]]:
        """Work on the first `count` starts. Yield the state, and the runs ended, after each slice.

        If the objective raises, the last state is that of the tick before, whatever the timing.
        """
        state, most = state or self.blank or empty(self.shapes, np), 2**30
        while True:
            live = np.count_nonzero(np.asarray(state.slots) < count)
            yield state, (ended := int(np.asarray(state.queued) - live))
            if ended >= count:
                return
            budget, began = min(self.pace.budget, most), time.perf_counter()
            try:
                state = self._slice(task, state, count, budget)
            except RAISED:
                if budget == 1:
                    raise
                most = budget // 2
                continue
            if (ticks := int(np.asarray(state.ticks))) >= budget:
                self.pace.note(ticks, began)

    def _slice(self, task: Task, state: Any, count: int, budget: int) -> Work:
        state = dataclasses.replace(state, ticks=np.int32(0))
        state = self.descend(task, state, np.int32(count), np.int32(budget))
        status = np.asarray(state.lanes.status)
        if status.min() >= 0 or np.count_nonzero(status == RUNNING) > np.asarray(state.due):
            return state
        lanes = state.lanes
        for compiled in self.reviews:
            lanes = compiled()(task, lanes, state.slots)
            if np.asarray(lanes.status).min() >= 0:
                break
        return dataclasses.replace(state, lanes=lanes, due=np.int32(status.size))


def engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> Engine:
    """Return the code for `size` starts like those of `task`: kernels, if possible."""
    leaves, treedef = jax.tree.flatten(task)
    types = [
        jax.ShapeDtypeStruct((size, *leaf.shape[1:]), abstract(leaf).dtype)
        if own
        else abstract(leaf)
        for leaf, own in zip(leaves, batched, strict=True)
    ]
    like = jax.tree.unflatten(treedef, types)
    build = functools.partial(_build, program, batched, like, size, device)

    def best() -> Engine:
        on_cpu = device.platform == "cpu"
        if on_cpu and choice.suits(program):
            with contextlib.suppress(*fusion.REFUSALS):
                return build(serial, fusion.fused, compiler.for_kernel())
        if size == 1 or (on_cpu and choice.takes_turns(program, size)):
            return build(serial, serial.unfused, compiler.for_turns() if on_cpu else None)
        return build(pool, serial.unfused, compiler.for_pool(program) if on_cpu else None)

    return program.cached((engine, batched, treedef, *types, device), best)


def _build(
    program: Program,
    batched: Batched,
    task: Task,
    size: int,
    device: Any,
    kind: ModuleType,
    fuse: serial.Fuse,
    options: Any,
) -> Engine:
    if kind is pool:
        width = sizing.width(program, batched, task, size, device.platform)
    else:
        width = sizing.places(program, batched, task, size)
    shapes, count = shapes_of(program, batched, width, task), abstract(np.int32(0))
    here, lock = jax.sharding.make_single_device_sharding(device), threading.Lock()

    def lowered(function: Callable[..., Any], *args: Any) -> Any:
        return jax.jit(function, in_shardings=here, compiler_options=options).lower(task, *args)

    @functools.cache
    def audit(how: review.Review) -> Callable[..., Any]:
        function = functools.partial(kind.review_all, program, batched, how)
        with contextlib.suppress(*fusion.REFUSALS):
            return lowered(fuse(function), shapes.lanes, shapes.slots).compile()
        return lowered(function, shapes.lanes, shapes.slots).compile()

    def shared(how: review.Review) -> Callable[..., Any]:
        with lock:
            return audit(how)

    depths = [review.quickly, review.thoroughly] if task.stop.default else []
    reviews: list[Any] = [functools.partial(shared, how) for how in depths]
    descend = fuse(functools.partial(kind.descend_all, program, batched))
    with ThreadPoolExecutor(1) as other:  # XLA compiles one while Python traces the next.
        compiling = other.submit(inherited(lowered(descend, shapes, count, count).compile))
        for first in reviews[:1]:
            first()
    blank = (
        jax.device_put(empty(shapes, np), here) if sizing.nbytes(shapes) <= _KEPT_BYTES else None
    )
    return Engine(compiling.result(), reviews, size, shapes, blank)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """JAX logs a traceback whenever a callback raises. We catch the error and deal with it."""
    logger, refuse = logging.getLogger("jax._src.callback"), lambda record: False
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
