"""One back end's compiled programs, and the loop in Python that calls them in turns."""

import dataclasses
import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.base import platforms
from jaxdescent.base.jaxprs import abstract, nbytes, type_key
from jaxdescent.base.modes import numerics
from jaxdescent.engine.backends import choice, compiler, serial, stepped
from jaxdescent.engine.backends.choice import Backend, Kind
from jaxdescent.engine.backends.compiler import Compiled, Effort
from jaxdescent.engine.backends.work import Shapes, Work, empty
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.lane import protocol
from jaxdescent.lane.state import Phase, asks
from jaxdescent.lane.task import (
    Batched,
    Task,
    axes,
    example,
    for_reviews,
    marks,
    own_params,
    without_params,
)
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.programs import solvers

_NUMBER = jax.ShapeDtypeStruct((), np.int32)
# Each call fills new memory with its lane, so a slice is longer for one of a million variables.
_BYTES_A_SECOND = 10**8
_ASKING = tuple(filter(asks, Phase))


@dataclasses.dataclass(frozen=True)
class Builder:
    """Makes the programs for tasks like `task`. With no `device`, a call compiles its own."""

    program: Program
    batched: Batched
    task: Task
    device: Any
    long_sums: bool = False

    def compiled(
        self,
        function: Any,
        args: Any,
        natives: tuple[bool, ...],
        effort: Effort,
        loops: bool = True,
        **more: Any,
    ) -> Compiled:
        """`natives` says, for each form to be tried, whether it is a kernel."""
        platform = (self.device or platforms.device()).platform
        if self.device:
            more["in_shardings"] = jax.sharding.make_single_device_sharding(self.device)
        forms = [
            jax.jit(
                serial.native(function) if native else function,
                compiler_options=compiler.options(platform, native, effort, loops, self.long_sums),
                **more,
            )
            for native in natives
        ]
        return Compiled(forms, self.device and args)

    def of_lanes(self, loop: Any, view: Any, static: Any, args: Any, *how: Any) -> Compiled:
        """Given a `view` of the task, the loop does without the objective, and is shared."""
        program, task = self.program, self.task
        # A state that is donated could not be tried again after an error, or kept on Ctrl-C.
        donated = (1,) * (len(task.x0) > 1 and not program.calls_back)
        own = view(task) if view else task
        marked = marks(view(axes(task, self.batched)), own) if view else self.batched
        fixed = program.interface if view else program, marked, *static
        function, args = functools.partial(loop, *fixed), (own, *args)
        maker = dataclasses.replace(self, long_sums=False) if view else self
        build = functools.partial(maker.compiled, function, args, *how, donate_argnums=donated)
        key = loop, fixed, type_key(args), how, donated, self.device, *numerics().values()
        return solvers.get(key, build) if view else build()

    def reviews(
        self, backend: Backend, shapes: Work, efforts: choice.Efforts
    ) -> Iterator[tuple[protocol.Review, Compiled]]:
        args, is_cheap = (shapes.lanes, shapes.phases, shapes.slots), choice.is_cheap(self.program)
        own_probes = is_cheap and backend.kind is not Kind.STEPPED
        for review in protocol.reviews(self.program, self.task, own_probes):
            view = None if review.calls_objective else for_reviews
            natives = (True, False) if backend.native and (view or is_cheap) else (False,)
            how = args, natives, efforts.of(review)
            yield review, self.of_lanes(backend.review_all, view, [review], *how)


class Stage:
    """The code of one back end, for tasks like `task` on `device`.

    XLA begins on it at once. What does not depend on the objective is shared with every other
    objective of the same sizes.
    """

    def __init__(
        self, program: Program, batched: Batched, task: Task, backend: Backend, device: Any
    ) -> None:
        one, size = Shapes.of(program, example(task, batched)), len(task.x0)
        self.shapes = state = backend.shapes(one, size)
        seconds = nbytes(one.lane) / _BYTES_A_SECOND
        self.backend, self.pace = backend, Pace(max(backend.settings.seconds, seconds), 4)
        is_small = size == 1 and nbytes(state) <= choice.TINY
        self._blank = jax.device_put(empty(state, np), device) if device and is_small else None
        make = Builder(program, batched, task, device, choice.has_long_sums(program, backend))
        efforts = choice.efforts(program, task, one, size, backend.kind)

        self.evaluate, self._one_by_one, view, last = None, None, None, _NUMBER
        if backend.kind is Kind.STEPPED:
            own = own_params(task, batched)
            fixed = program, task.method.parts()[0].needs_residuals
            evaluate = functools.partial(stepped.evaluate_all, *fixed, own, backend.block)
            asked = task.params, *state.pending[:3]
            loops = program.has_loops or not program.is_long
            natives = (True, False) if size > 1 and choice.is_cheap(program) else (False,)
            self.evaluate = make.compiled(evaluate, asked, natives, efforts.evaluate, loops)
            self.evaluate.begin()
            if backend.block > choice.LAST_LANES and program.has_loops:
                evaluate = functools.partial(stepped.evaluate_all, *fixed, own, 1)
                self._one_by_one = make.compiled(evaluate, asked, (False,), efforts.evaluate)
            self._unevaluated = stepped.blank(*fixed, backend.width, np)
            view, last = without_params, jax.tree.map(abstract, self._unevaluated)
        args = state, _NUMBER, last
        how = args, (backend.native,), efforts.advance
        self.advance = make.of_lanes(backend.advance, view, (), *how)
        self.reviews = dict(make.reviews(backend, state, efforts))
        is_costly = backend.kind is not Kind.POOL and not choice.is_cheap(program)
        costly = (review for review in self.reviews if is_costly and review.calls_objective)
        self._program, self._paces = program, {r: Pace(backend.settings.seconds) for r in costly}

        full = Phase.EXACT_HESSIAN if task.direct else Phase.FULL_AUDIT
        early = protocol.USUAL + (full,) * (task.stop.default and (task.for_search or task.exact))
        usual = {review: code for review, code in self.reviews.items() if review.phase in early}
        # XLA compiles each program while the next is traced, and takes longest over a full audit.
        slowest = [code for review, code in usual.items() if review.phase == full]
        programs = *slowest, self.advance, *usual.values(), self.evaluate
        self._begun = [code.begin() for code in programs if code]

    def ready(self) -> "Stage":
        """Wait for the code that nearly every run needs. XLA may refuse it."""
        for code in self._begun:
            code.ready()
        return self

    def blank(self) -> Work:
        """The state before any start is taken. That of one start is not donated, so it is kept."""
        return self._blank or empty(self.shapes, np)

    def _evaluated(self, task: Task, state: Work) -> tuple[Work, Any]:
        """Evaluate the queries in blocks, or one by one once they have long been few."""
        code: Any = self.evaluate
        pending = state.pending
        total = int(np.array(pending.total))
        if self._one_by_one and total > choice.LAST_LANES:
            state = state._replace(pending=pending._replace(sweeps=np.int32(0)))
        elif self._one_by_one and np.array(pending.sweeps) > choice.LONG_TAIL:
            code = self._one_by_one
        return state, code(task.params, *pending[:3]) if total else self._unevaluated

    def slice(self, task: Task, state: Work, count: int, budget: int) -> Work:
        """Advance and review in turns, for `budget` ticks or until too few lanes are left.

        It ends sooner if a look at the clock between two compiled calls finds its time spent.
        """
        bare, reviewed, limit = without_params(task), for_reviews(task), np.int32(count)
        ticks, floor, until = 0, self.backend.floor, time.perf_counter() + self.pace.seconds
        while True:
            if self.evaluate is None:
                state = self.advance(task, state, limit, np.int32(budget - ticks))
            else:
                state, found = self._evaluated(task, state)
                state = self.advance(bare, state, limit, found)
            lanes_at, (queued, due, spent) = _tally(state.phases), np.array(state.counts).tolist()
            is_due, ticks = sum(lanes_at[phase] for phase in _ASKING) <= due, ticks + spent
            for review, code in self.reviews.items():
                if is_due and lanes_at[review.phase]:
                    own = task if review.calls_objective else reviewed
                    if review in self._paces:
                        pace = self._paces[review].for_call(self._program)
                        lanes, phases = _in_pieces(code, review.phase, own, state, pace, until)
                    else:
                        lanes, phases = code(own, state.lanes, state.phases, state.slots)
                    state, lanes_at = state._replace(lanes=lanes, phases=phases), _tally(phases)
                    if due < self.backend.width:  # A pool refills after its reviews.
                        counts = np.array([queued, self.backend.width, spent], np.int32)
                        state = state._replace(counts=counts)
            live = self.backend.width - lanes_at[Phase.IDLE]
            if (
                ticks >= budget
                or time.perf_counter() > until
                or (queued >= count and live <= floor)
            ):
                return state


def _in_pieces(
    code: Compiled, phase: Phase, task: Task, state: Work, pace: Pace, until: float
) -> Any:
    """Review a few lanes at a time, since each may take many evaluations. Some may be left."""
    lanes, phases = state.lanes, np.array(state.phases)
    waiting = np.flatnonzero(phases == phase)
    while len(waiting):
        count, began = min(pace.budget, len(waiting)), time.perf_counter()
        waiting = waiting[count:]
        phases[waiting] = Phase.IDLE
        lanes, found = code(task, lanes, phases, state.slots)
        phases = np.array(found)
        phases[waiting] = phase
        pace.note(count, (now := time.perf_counter()) - began)
        if now > until:
            break
    return lanes, phases


def _tally(phases: Any) -> list[int]:
    """The number of lanes in each phase."""
    return np.bincount(np.array(phases), minlength=len(Phase)).tolist()
