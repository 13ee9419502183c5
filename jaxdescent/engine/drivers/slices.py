"""A back end's compiled programs for a chunk of starts, which Python drives a slice at a time."""

import contextlib
import dataclasses
import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract, type_key
from jaxdescent.base.modes import numerics
from jaxdescent.engine.backends import choice, compiler, pool, sizing, stepped
from jaxdescent.engine.backends.choice import Backend, Kind
from jaxdescent.engine.backends.compiler import Compiled, Effort
from jaxdescent.engine.backends.work import Shapes, Work, empty
from jaxdescent.kernel import fusion
from jaxdescent.lane import protocol
from jaxdescent.lane.state import Phase, asks
from jaxdescent.lane.task import Batched, Task, axes, example, for_reviews, marks, without_params
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.programs import solvers

# What reaches us of an error in a callback. JAX's fast dispatch turns it into a ValueError.
RAISED = (jax.errors.JaxRuntimeError, ValueError)
_TINY = 2**16  # Bytes of all the lanes, up to which the host's calls take longer than the solver.
_NUMBER = jax.ShapeDtypeStruct((), np.int32)


@dataclasses.dataclass
class Pace:
    """The ticks that fill a slice of `seconds`, as last measured."""

    seconds: float
    budget: int = 4

    def note(self, ticks: int, seconds: float) -> None:
        fitting = self.seconds * ticks / seconds
        self.budget = int(max(1, min(fitting, 32 * ticks, 2**30)))


class Stage:
    """The code of one back end, for tasks like `task` on `device`.

    What does not depend on the objective is shared with every other objective of the same sizes.
    """

    def __init__(
        self, program: Program, batched: Batched, task: Task, backend: Backend, device: Any
    ) -> None:
        self.backend, self.pace = backend, Pace(backend.settings.seconds)
        one, size, in_axes = (
            Shapes.of(program, example(task, batched)),
            len(task.x0),
            axes(task, batched),
        )
        self.shapes = state = backend.shapes(one, size)
        platform, native = device.platform if device else jax.default_backend(), backend.native
        placing = (
            {"in_shardings": jax.sharding.make_single_device_sharding(device)} if device else {}
        )
        # A state that is given away could not be tried again after an error, or kept on Ctrl-C.
        donated = (1,) * (size > 1 and not program.calls_back)
        brief = Effort.LEAST if size * sizing.nbytes(one.lane) <= _TINY else Effort.SOME

        def compiled(function: Any, args: Any, natives: Any, effort: Effort, **more: Any) -> Any:
            forms = [
                jax.jit(
                    fusion.fused(function) if native else function,
                    compiler_options=compiler.options(platform, native, effort),
                    **placing | more,
                )
                for native in natives
            ]
            return Compiled(forms, device and args)

        def of_lanes(loop: Any, view: Any, static: Any, args: Any, *how: Any) -> Compiled:
            """Given a `view` of the task, the loop does without the objective, and is shared."""
            own = view(task) if view else task
            marked = marks(view(in_axes), own) if view else batched
            fixed = program.interface if view else program, marked, *static
            function, args = functools.partial(loop, *fixed), (own, *args)
            build = functools.partial(compiled, function, args, *how, donate_argnums=donated)
            key = loop, fixed, type_key(args), how, donated, device, *numerics().values()
            return solvers.get(key, build) if view else build()

        self.evaluate, self.reviews = None, {}
        if backend.kind is Kind.STEPPED:
            own = tuple(axis is not None for axis in in_axes.params)
            fixed = program, task.method.parts()[0].needs_residuals
            evaluate = functools.partial(stepped.evaluate_all, *fixed, own, backend.block)
            asked = task.params, *state.pending[:3]
            effort = brief if size == 1 and choice.is_cheap(program) else Effort.SOME
            self.evaluate = compiled(evaluate, asked, [False], effort).begin()
            self._unevaluated = stepped.blank(*fixed, backend.width, np)
            args = state, _NUMBER, jax.tree.map(abstract, self._unevaluated)
            effort = brief if size < choice.LARGE_CHUNK else Effort.FULL
            self.advance = of_lanes(backend.advance, without_params, (), args, (True,), effort)
        else:
            args = state, _NUMBER, _NUMBER
            self.advance = of_lanes(backend.advance, None, (), args, (native,), Effort.FULL)
        for review in protocol.reviews(program, task):
            view: Any = for_reviews
            effort = brief
            natives = (True, False) if native else (False,)
            if review.phase is Phase.EXACT_HESSIAN:
                view, natives = None, natives if choice.is_cheap(program) else (False,)
                effort = Effort.SOME
                if backend.kind is not Kind.STEPPED and choice.is_cheap(program):
                    review = protocol.EXACT_AUDIT
            args = state.lanes, state.phases, state.slots
            self.reviews[review.phase] = of_lanes(
                backend.review_all, view, [review], args, natives, effort
            )
        # A search audits points that are minima up to noise, which the quick audit often refers on.
        phases = (*protocol.USUAL, Phase.FULL_AUDIT) if task.room else protocol.USUAL
        usual = self.advance, *map(self.reviews.get, phases)
        for code in [code.begin() for code in (*usual, self.evaluate) if code]:
            code.ready()

    def slice(self, task: Task, state: Work, count: int, budget: int) -> Work:
        """Advance and review in turns, for `budget` ticks or until too few lanes are left."""
        bare, reviewed, limit = without_params(task), for_reviews(task), np.int32(count)
        ticks, floor = 0, self.backend.floor
        while True:
            if self.evaluate is None:
                state = self.advance(task, state, limit, np.int32(budget - ticks))
            else:
                asked, found = state.pending[:3], self._unevaluated
                if np.array(state.pending.total):
                    found = self.evaluate(task.params, *asked)
                state = self.advance(bare, state, limit, found)
            phases, (queued, due, spent) = np.array(state.phases), np.array(state.counts)
            is_due, ticks = np.count_nonzero(asks(phases)) <= due, ticks + int(spent)
            for phase, review in self.reviews.items():
                if is_due and phase.value in phases:
                    own = task if phase is Phase.EXACT_HESSIAN else reviewed
                    lanes, after = review(own, state.lanes, state.phases, state.slots)
                    state, phases = state._replace(lanes=lanes, phases=after), np.array(after)
                    if due < phases.size:  # A pool refills after its reviews.
                        counts = np.array([queued, phases.size, spent], np.int32)
                        state = state._replace(counts=counts)
            live = np.count_nonzero(phases != Phase.IDLE.value)
            if ticks >= budget or (queued >= count and live <= floor):
                return state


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

    @property
    def first(self) -> Stage:
        return self.build(self.backends[0])

    def stage(self, width: int, is_stepped: bool) -> Stage | None:
        """The one whose state has that form."""
        for backend in self.backends:
            if backend.width == width and (backend.kind is Kind.STEPPED) == is_stepped:
                return self.build(backend)
        return None

    def drain(self, task: Task, count: int, state: Work | None) -> Iterator[tuple[Work, int]]:
        """Work on the first `count` starts. Yield the state, and the runs ended, after each slice.

        The next slice may reuse a state's memory. If the objective raises, the last state is that
        of the tick before, whatever the timing.
        """
        state, most, spent = state or empty(self.first.shapes, np), 2**30, None
        while True:
            live = np.count_nonzero(np.array(state.phases) != Phase.IDLE.value)
            queued = np.array(state.counts)[0]
            yield state, (ended := int(queued - live))
            if ended >= count:
                return
            stage: Any = self.stage(state.slots.size, state.pending is not None)
            left = most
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
            if spent is not None:
                stage.pace.note(*spent)
            budget, began = min(stage.pace.budget, left), time.perf_counter()
            try:
                state = stage.slice(task, state, count, budget)
            except RAISED:
                if budget == 1 or not self.retries:
                    raise
                most = budget // 2
            else:
                spent = budget, time.perf_counter() - began


_narrow = jax.jit(pool.narrowed, static_argnums=0)


def engine(program: Program, batched: Batched, task: Task, size: int, device: Any) -> Engine:
    """Return the code for `size` starts like those of `task`.

    With no `device`, it runs wherever its inputs are, even across a mesh.
    """
    leaves, treedef = jax.tree.flatten(task)
    types = [
        jax.ShapeDtypeStruct((size, *leaf.shape[1:]), abstract(leaf).dtype)
        if own
        else abstract(leaf)
        for leaf, own in zip(leaves, batched, strict=True)
    ]
    like = jax.tree.unflatten(treedef, types)
    platform = device.platform if device else jax.default_backend()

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
        return Engine(chain, stage, size, program.calls_back)

    def best() -> Engine:
        one = example(like, batched)
        sizing.require_memory(program, one, 1, size)
        for backend in choice.backends(program, one, size, platform, reuses=True):
            if backend.native and device:
                with contextlib.suppress(*fusion.REFUSALS):
                    return build(backend)
        return build(backend)

    key = engine, batched, treedef, *types, device, choice.tuning.of(platform)
    return program.cached(key, best)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """JAX logs a traceback whenever a callback raises. We catch the error and deal with it."""
    logger, refuse = logging.getLogger("jax._src.callback"), lambda record: False
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
