"""One compiled loop on one device, which Python drives a slice of time at a time."""

import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.engine import choice, compiler, pool, serial, sizing
from jaxdescent.engine.work import Work, empty, shapes_of
from jaxdescent.kernel import fusion
from jaxdescent.lane.task import Batched, Task
from jaxdescent.objective.program import Program

SECONDS = 0.2  # Between two looks at the progress and at Ctrl-C.
_KEPT_BYTES = 2**20
# What reaches us of an error in a callback. JAX's fast dispatch turns it into a ValueError.
RAISED = (jax.errors.JaxRuntimeError, ValueError)


@dataclasses.dataclass
class Engine:
    """The compiled loop for chunks of `size` starts."""

    advance: Callable[..., Work]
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
                after = self.advance(task, state, np.int32(count), np.int32(budget))
                live = np.count_nonzero(np.asarray(after.slots) < count)
            except RAISED:
                if budget == 1:
                    raise
                most = budget // 2
                continue
            state, ended = after, int(np.asarray(after.queued) - live)
            pace = int(np.asarray(state.ticks)) / (time.perf_counter() - began)
            if ended < count:
                self.budget = int(np.clip(pace * SECONDS, 1, min(32 * budget, 2**30)))
            yield state, ended


def engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> Engine:
    """Return the loop for `size` starts like those of `task`: a kernel if possible, or a pool."""
    leaves, treedef = jax.tree.flatten(task)
    types = [
        jax.ShapeDtypeStruct((size, *leaf.shape[1:]), abstract(leaf).dtype)
        if own
        else abstract(leaf)
        for leaf, own in zip(leaves, batched, strict=True)
    ]

    def compile_(advance: Callable[..., Work], width: int | None, options: Any) -> Engine:
        shapes, count = shapes_of(program, batched, width, like), abstract(np.int32(0))
        here = jax.sharding.make_single_device_sharding(device)
        jitted = jax.jit(advance, in_shardings=here, compiler_options=options)
        compiled = jitted.lower(like, shapes, count, count).compile()
        small = sizing.nbytes(shapes) <= _KEPT_BYTES
        blank = jax.device_put(empty(shapes, np), here) if small else None
        return Engine(compiled, size, shapes, blank)

    def build() -> Engine:
        in_turn = functools.partial(serial.advance, program, batched)
        if device.platform == "cpu" and choice.suits(program):
            with contextlib.suppress(*fusion.REFUSALS):
                return compile_(fusion.fused(in_turn), None, compiler.for_kernel())
        options = compiler.for_pool(program) if device.platform == "cpu" else None
        if size == 1:
            return compile_(in_turn, None, options)
        width = sizing.width(program, batched, like, size, device.platform)
        return compile_(functools.partial(pool.advance, program, batched), width, options)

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
