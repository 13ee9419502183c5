"""The compiled programs of a plan, for one device."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract, nbytes, type_key
from jaxdescent.base.modes import numerics
from jaxdescent.engine.backends import compiler, stepped, tuning
from jaxdescent.engine.backends.backend import Kind
from jaxdescent.engine.backends.compiler import Compiled, Effort
from jaxdescent.engine.backends.work import Budget, Shapes, Work, empty
from jaxdescent.engine.drivers.pace import Pace
from jaxdescent.engine.plan import Plan, plan
from jaxdescent.kernel import fusion
from jaxdescent.lane.reviews import Review
from jaxdescent.lane.state import Phase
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

_NUMBER: Any = jax.ShapeDtypeStruct((), np.int32)
# Each call fills new memory with its lane, so a slice is longer for one of a million variables.
_BYTES_A_SECOND = 10**8


class Stage:
    """The code for chunks like `task`. With no `device`, it runs wherever its inputs are.

    XLA begins at once on what nearly every run needs, and the rest is compiled on demand. What does
    not depend on the objective is shared with every other objective of the same sizes.
    """

    def __init__(
        self, program: Program, batched: Batched, task: Task, chosen: Plan, device: Any
    ) -> None:
        self.program, self.backend, self.size = program, chosen.backend, chosen.chunks.size
        self._batched, self._task, self._device = batched, task, device
        self._platform, self._compiling = chosen.request.platform, chosen.compiling
        one = Shapes.of(program, example(task, batched))
        self.shapes = self.backend.shapes(one, self.size)
        seconds = tuning.of(self._platform).seconds
        self.pace = Pace(max(seconds, nbytes(one.lane) / _BYTES_A_SECOND), 4)

        self.evaluate: Compiled | None = None
        args: tuple[Any, ...] = self.shapes, Budget(_NUMBER, _NUMBER, _NUMBER)
        view = None
        if self.backend.kind is Kind.STEPPED:
            self.evaluate = self._evaluation().begin()
            self.unevaluated = stepped.blank(program, task.needs_jacobian, self.backend.width, np)
            args, view = (*args, jax.tree.map(abstract, self.unevaluated)), without_params
        natives, effort = (self.backend.native,), self._compiling.advance
        self.advance = self._of_lanes(
            self.backend.advance, (not self.backend.reviews_evaluate,), args, view, natives, effort
        )
        self.reviews = {
            review: self._review(review) for review in self.backend.reviews(program, task)
        }
        is_costly = self.backend.kind is not Kind.POOL and not program.is_cheap
        #: For the reviews that may take so long that the lanes are given to them a few at a time.
        self.paces = {r: Pace(seconds) for r in self.reviews if is_costly and r.calls_objective}

        # XLA compiles each program while the next is traced, and takes longest over a full audit.
        early = {
            r.phase: code for r, code in self.reviews.items() if r.phase in self._compiling.early
        }
        programs = early.pop(Phase.FULL_AUDIT, None), self.advance, *early.values(), self.evaluate
        self._begun = [code.begin() for code in programs if code]

    def ready(self) -> "Stage":
        """Wait for the code that has been begun. XLA may refuse it."""
        for code in self._begun:
            code.ready()
        return self

    def blank(self) -> Work:
        """The state before any start is taken."""
        return empty(self.shapes, np)

    def _evaluation(self) -> Compiled:
        program, task = self.program, self._task
        own, block = own_params(task, self._batched), self.backend.block
        function = functools.partial(stepped.evaluate_all, program, task.needs_jacobian, own, block)
        return self._compiled(
            function,
            args=(task.params, self.shapes.pending),
            natives=(True, False) if self.size > 1 and program.is_cheap else (False,),
            effort=self._compiling.evaluate,
            loops=program.has_loops or not program.is_long,
        )

    def _review(self, review: Review) -> Compiled:
        view = None if review.calls_objective else for_reviews
        may_be_native = self.backend.native and (view is not None or self.program.is_cheap)
        natives, effort = (
            (True, False) if may_be_native else (False,),
            self._compiling.effort(review),
        )
        args = (self.shapes.seats,)
        return self._of_lanes(self.backend.review_all, (review,), args, view, natives, effort)

    def _of_lanes(
        self,
        loop: Callable[..., Any],
        static: tuple[Review | bool, ...],
        args: tuple[Any, ...],
        view: Callable[[Task], Task] | None,
        natives: tuple[bool, ...],
        effort: Effort,
    ) -> Compiled:
        """Given a `view` of the task, the loop does without the objective, and is shared."""
        program, task, batched = self.program, self._task, self._batched
        # A state that is donated could not be tried again after an error, or kept on Ctrl-C.
        donates = self.size > 1 and not program.calls_back
        if view is None:
            function = functools.partial(loop, program, batched, *static)
            return self._compiled(function, (task, *args), natives, effort, donates=donates)
        fixed = program.interface, marks(view(axes(task, batched)), view(task)), *static
        function, args = functools.partial(loop, *fixed), (view(task), *args)
        key = loop, fixed, type_key(args), natives, effort, donates, self._device
        return solvers.get(
            (*key, *numerics().values()),
            lambda: self._compiled(
                function, args, natives, effort, donates=donates, is_shared=True
            ),
        )

    def _compiled(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        natives: tuple[bool, ...],
        effort: Effort,
        *,
        loops: bool = True,
        donates: bool = False,
        is_shared: bool = False,
    ) -> Compiled:
        """`natives` says, for each form to be tried, whether it is a kernel."""
        long_sums = self._compiling.long_sums and not is_shared
        options: dict[str, Any] = {"donate_argnums": (1,) if donates else ()}
        if self._device:
            options["in_shardings"] = jax.sharding.make_single_device_sharding(self._device)
        forms = [
            jax.jit(
                fusion.fused(function) if native else function,
                compiler_options=compiler.options(self._platform, native, effort, loops, long_sums),
                **options,
            )
            for native in natives
        ]
        return Compiled(forms, self._device and args)


class Code:
    """The stage of a plan, or that of the next best if XLA refuses it."""

    def __init__(
        self, program: Program, batched: Batched, task: Task, chosen: Plan, device: Any
    ) -> None:
        """`task` has the types of one chunk."""
        self._program, self._batched, self._task, self._device = program, batched, task, device
        self.plan, self._lock = chosen, threading.RLock()
        self._stage: Stage | None = None

    @classmethod
    def of(
        cls, program: Program, batched: Batched, task: Task, chosen: Plan, device: Any
    ) -> "Code":
        """Return that for chunks of starts like those of `task`."""
        treedef, *types = type_key(dataclasses.replace(task, rows=chosen.rows))
        types = [
            ((chosen.chunks.size, *shape[1:]), dtype, False) if own else (shape, dtype, weak)
            for (shape, dtype, weak), own in zip(types, batched, strict=True)
        ]

        def build() -> Code:
            like = (jax.ShapeDtypeStruct(*kind, weak_type=weak) for *kind, weak in types)
            return cls(program, batched, treedef.unflatten(like), chosen, device)

        key = cls, batched, treedef, *types, chosen.backend, chosen.compiling, device
        return program.cached(key, build)

    def begin(self) -> "Code":
        """Leave XLA to compile, while Python goes on."""
        with contextlib.suppress(*fusion.REFUSALS):
            self._begun()
        return self

    def stage(self) -> Stage:
        """Wait for the best back end that XLA accepts."""
        with self._lock:
            while True:
                try:
                    return self._begun().ready()
                except fusion.REFUSALS:
                    if not self.plan.backend.native:
                        raise
                request = dataclasses.replace(self.plan.after_refusal, chunks=self.plan.chunks)
                self.plan = plan(self._program, self._batched, self._task, request)
                self._stage = None

    def _begun(self) -> Stage:
        with self._lock:
            if self._stage is None:
                given = self._program, self._batched, self._task
                self._stage = Stage(*given, self.plan, self._device)
            return self._stage
