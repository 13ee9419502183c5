"""One compiled loop on one device, which Python drives a slice of time at a time."""

import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.modes import inherited
from jaxdescent.engine import choice, compiler, pool, serial, sizing
from jaxdescent.engine.work import Work, empty, shapes_of
from jaxdescent.kernel import fusion
from jaxdescent.lane.task import Batched, Task
from jaxdescent.objective.program import Program

SECONDS = 0.2  # Between two looks at the progress and at Ctrl-C.
_KEPT_BYTES = 2**22
# What reaches us of an error in a callback. JAX's fast dispatch turns it into a ValueError.
RAISED = (jax.errors.JaxRuntimeError, ValueError)


@dataclasses.dataclass
class Engine:
    """The compiled loop for chunks of `size` starts."""

    advance: Callable[..., Work]
    review: Callable[..., Any] | None  # The audit, if it is not part of `advance`.
    size: int
    shapes: Work
    blank: Work | None  # The first state, on the device, if it is small enough to keep.
    budget: int = 8  # The ticks that fill a slice, as last measured.

    def drain(self, task: Task, count: int) -> Iterator[tuple[Work, int]]:
        """Work on the first `count` starts. Yield the state, and the runs ended, after each slice.

        If the objective raises, the last state is that of the tick before, whatever the timing.
        """
        state, ended, most = self.blank or empty(self.shapes, np), 0, 2**30
        yield state, ended
        while ended < count:
            budget, began = min(self.budget, most), time.perf_counter()
            try:
                after = self._slice(task, state, count, budget)
                live = np.count_nonzero(np.asarray(after.slots) < count)
            except RAISED:
                if budget == 1:
                    raise
                most = budget // 2
                continue
            state, ended = after, int(np.asarray(after.queued) - live)
            if (ticks := int(np.asarray(state.ticks))) >= budget:
                pace = ticks / (time.perf_counter() - began)
                self.budget = int(np.clip(pace * SECONDS, 1, min(32 * budget, 2**30)))
            yield state, ended

    def _slice(self, task: Task, state: Work, count: int, budget: int) -> Work:
        state = dataclasses.replace(state, ticks=np.int32(0))  # type: ignore[arg-type]
        state = self.advance(task, state, np.int32(count), np.int32(budget))
        if self.review is None or np.asarray(state.lanes.status).min() >= 0:
            return state
        lanes = jax.block_until_ready(self.review(task, state.lanes, state.slots))
        return dataclasses.replace(state, lanes=lanes)


def engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> Engine:
    """Return the loop for `size` starts like those of `task`: kernels if possible."""
    leaves, treedef = jax.tree.flatten(task)
    types = [
        jax.ShapeDtypeStruct((size, *leaf.shape[1:]), abstract(leaf).dtype)
        if own
        else abstract(leaf)
        for leaf, own in zip(leaves, batched, strict=True)
    ]

    here, count = jax.sharding.make_single_device_sharding(device), abstract(np.int32(0))

    def lowered(function: Callable[..., Any], options: Any, *args: Any) -> Any:
        return jax.jit(function, in_shardings=here, compiler_options=options).lower(like, *args)

    def made(advance: Callable[..., Work], review: Any, shapes: Work) -> Engine:
        small = sizing.nbytes(shapes) <= _KEPT_BYTES
        blank = jax.device_put(empty(shapes, np), here) if small else None
        return Engine(advance, review, size, shapes, blank)

    def in_turn(fuse: serial.Fuse, options: Any) -> Engine:
        shapes = shapes_of(program, batched, sizing.places(program, batched, like, size), like)
        descend = fuse(functools.partial(serial.descend_all, program, batched))
        if not task.stop.default:
            return made(lowered(descend, options, shapes, count, count).compile(), None, shapes)
        review = fuse(functools.partial(serial.review_all, program, batched))
        audit = lowered(review, options, shapes.lanes, shapes.slots)
        with ThreadPoolExecutor(1) as other:  # The audit takes longer, so it goes first.
            compiling = other.submit(inherited(audit.compile))
            advance = lowered(descend, options, shapes, count, count).compile()
            return made(advance, compiling.result(), shapes)

    def build() -> Engine:
        on_cpu = device.platform == "cpu"
        if on_cpu and choice.suits(program):
            with contextlib.suppress(*fusion.REFUSALS):
                return in_turn(fusion.fused, compiler.for_kernel())
        if size == 1 or (on_cpu and choice.takes_turns(program, size)):
            return in_turn(serial.unfused, compiler.for_turns() if on_cpu else None)
        width = sizing.width(program, batched, like, size, device.platform)
        shapes = shapes_of(program, batched, width, like)
        advance = functools.partial(pool.advance, program, batched)
        options = compiler.for_pool(program) if on_cpu else None
        return made(lowered(advance, options, shapes, count, count).compile(), None, shapes)

    like = jax.tree.unflatten(treedef, types)
    return program.cached((engine, batched, treedef, *types, device), build)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """JAX logs a traceback whenever a callback raises. We catch the error and deal with it."""
    logger, refuse = logging.getLogger("jax._src.callback"), lambda record: False
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
