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
from jaxdescent.engine.backends import choice, compiler, pool, serial, sizing, tuning
from jaxdescent.engine.backends.work import Work, empty, shapes_of
from jaxdescent.kernel import fusion
from jaxdescent.lane import review
from jaxdescent.lane.task import Batched, Task
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING

# What reaches us of an error in a callback. JAX's fast dispatch turns it into a ValueError.
RAISED = (jax.errors.JaxRuntimeError, ValueError)


@dataclasses.dataclass
class Pace:
    """The ticks that fill a slice of `seconds`, as last measured."""

    seconds: float
    budget: int = 4

    def note(self, ticks: int, began: float) -> None:
        """A slice that began at `began` has spent its whole budget of `ticks`."""
        fitting = self.seconds * ticks / (time.perf_counter() - began)
        self.budget = int(max(1, min(fitting, 32 * ticks, 2**30)))


@dataclasses.dataclass
class Stage:
    """The code for one number of lanes.

    Attributes:
        reviews: Each returns a compiled audit. The thorough one is compiled once a run needs it.
        floor: The number of lanes of the next stage, or 0.
    """

    descend: Callable[..., Work]
    reviews: list[Callable[[], Callable[..., Any]]]
    shapes: Work
    floor: int
    pace: Pace

    def slice(self, task: Task, state: Any, count: int, budget: int) -> Work:
        state = dataclasses.replace(state, ticks=np.int32(0))
        state = self.descend(task, state, np.int32(count), np.int32(budget))
        status = np.array(state.lanes.status)
        if status.min() >= 0 or np.count_nonzero(status == RUNNING) > np.array(state.due):
            return state
        lanes = state.lanes
        for compiled in self.reviews:
            lanes = compiled()(task, lanes, state.slots)
            if np.array(lanes.status).min() >= 0:
                break
        return dataclasses.replace(state, lanes=lanes, due=np.int32(status.size))


@dataclasses.dataclass
class Engine:
    """The code for chunks of `size` starts on one device.

    Attributes:
        stage: Returns the code for a number of lanes.
        widths: The number that a chunk begins with, and those to which it narrows.
        pooled: Whether all the lanes are evaluated at once.
        retries: Whether the objective can raise an error, so that a slice may be tried again.
        blank: The first state, on the device, if it is small enough to keep.
    """

    stage: Callable[[int], Stage]
    size: int
    widths: list[int]
    pooled: bool
    retries: bool
    blank: Work | None

    def drain(self, task: Task, count: int, state: Work | None) -> Iterator[tuple[Work, int]]:
        """Work on the first `count` starts. Yield the state, and the runs ended, after each slice.

        The next slice may reuse a state's memory. If the objective raises, the last state is that
        of the tick before, whatever the timing.
        """
        state, most = state or self.blank or empty(self.stage(self.widths[0]).shapes, np), 2**30
        while True:
            live, queued = np.count_nonzero(np.array(state.slots) < count), np.array(state.queued)
            yield state, (ended := int(queued - live))
            if ended >= count:
                return
            stage = self.stage(state.slots.size)
            if queued >= count and live <= stage.floor:
                state = _narrowed(stage.floor, state)
                continue
            budget, began = min(stage.pace.budget, most), time.perf_counter()
            try:
                state = stage.slice(task, state, count, budget)
            except RAISED:
                if budget == 1 or not self.retries:
                    raise
                most = budget // 2
                continue
            if (ticks := int(np.array(state.ticks))) >= budget:
                stage.pace.note(ticks, began)


def _narrowed(width: int, state: Work) -> Work:
    nothing: Any = None
    slim = _narrow(width, dataclasses.replace(state, done=nothing))
    return dataclasses.replace(slim, done=state.done)


_narrow = jax.jit(pool.narrowed, static_argnums=0)


def engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> Engine:
    """Return the code for `size` starts like those of `task`: kernels, if possible."""
    leaves, treedef = jax.tree.flatten(task)
    types = [
        jax.ShapeDtypeStruct((size, *leaf.shape[1:]), abstract(leaf).dtype)
        if own
        else abstract(leaf)
        for leaf, own in zip(leaves, batched, strict=True)
    ]
    like, settings = jax.tree.unflatten(treedef, types), tuning.of(device.platform)
    build = functools.partial(_build, program, batched, like, size, device)

    def best() -> Engine:
        on_cpu = device.platform == "cpu"
        if settings.kernel and choice.suits(program):
            with contextlib.suppress(*fusion.REFUSALS):
                return build(serial, fusion.fused, compiler.for_kernel())
        if size == 1 or (settings.serial and choice.takes_turns(program, size)):
            return build(serial, serial.unfused, compiler.for_turns() if on_cpu else None)
        return build(pool, serial.unfused, compiler.for_pool(program) if on_cpu else None)

    return program.cached((engine, batched, treedef, *types, device, settings), best)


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
    settings, pooled = tuning.of(device.platform), kind is pool
    if pooled:
        width = sizing.width(program, batched, task, size, device.platform)
    else:
        width = sizing.places(program, batched, task, size)
    first, count = shapes_of(program, batched, width, task), abstract(np.int32(0))
    here, lock = jax.sharding.make_single_device_sharding(device), threading.RLock()
    is_small = sizing.nbytes(first) <= settings.kept_bytes
    donated = () if is_small or program.calls_back else (1,)

    def once(function: Callable[..., Any]) -> Callable[..., Any]:
        """Several threads may want the same code at the same time."""
        cached = functools.cache(function)

        def shared(*args: Any) -> Any:
            with lock:
                return cached(*args)

        return shared

    def lowered(function: Callable[..., Any], *args: Any, **more: Any) -> Any:
        placing: dict[str, Any] = {"in_shardings": here, "donate_argnums": donated}
        chosen = None if options is None else options | more
        return jax.jit(function, **placing, compiler_options=chosen).lower(task, *args)

    def audit(how: review.Review, shapes: Work) -> Callable[..., Any]:
        function = functools.partial(kind.review_all, program, batched, how)
        args, brief = (shapes.lanes, shapes.slots), compiler.for_brief_use()
        with contextlib.suppress(*fusion.REFUSALS):
            return lowered(fuse(function), *args, **brief).compile()
        return lowered(function, *args, **brief).compile()

    @once
    def stage(lanes: int) -> Stage:
        shapes = first if lanes == width else shapes_of(program, batched, lanes, task)
        depths = review.stages(task, *review.audits(program))
        reviews = [once(functools.partial(audit, how, shapes)) for how in depths]
        descend = fuse(functools.partial(kind.descend_all, program, *[settings] * pooled, batched))
        with ThreadPoolExecutor(1) as other:  # XLA compiles one while Python traces the next.
            descent = lowered(descend, shapes, count, count)
            compiling = other.submit(inherited(descent.compile))
            for quick in reviews[: len(review.stages(task, review.audits(program)[0]))]:
                quick()
        floor = settings.narrower(lanes) * pooled
        return Stage(compiling.result(), reviews, shapes, floor, Pace(settings.seconds))

    stage(width)
    blank = jax.device_put(empty(first, np), here) if is_small else None
    widths = [width]
    while pooled and (floor := settings.narrower(widths[-1])):
        widths.append(floor)
    return Engine(stage, size, widths, pooled, program.calls_back, blank)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """JAX logs a traceback whenever a callback raises. We catch the error and deal with it."""
    logger, refuse = logging.getLogger("jax._src.callback"), lambda record: False
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
