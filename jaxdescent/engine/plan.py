"""How a call is run. The trace and the sizes decide, never a clock, so results are reproducible.

Nothing here changes the points that a run asks for, or the rules that judge them.
"""

import dataclasses
import logging
import math
from typing import NamedTuple

import jax

from jaxdescent.base.jaxprs import nbytes, type_key
from jaxdescent.engine import histories
from jaxdescent.engine.backends import costs, sizing, tuning
from jaxdescent.engine.backends.backend import Backend, Kind
from jaxdescent.engine.backends.compiler import Effort
from jaxdescent.engine.backends.work import Shapes
from jaxdescent.lane.reviews import USUAL, Review
from jaxdescent.lane.state import Phase
from jaxdescent.lane.task import Batched, Task, batch_size, example
from jaxdescent.objective.program import Program

#: Every call logs its plan here, at the level INFO.
log = logging.getLogger("jaxdescent")

#: A fit takes few ticks, so it gets a kernel of its own only from so many starts on.
MANY_FITS = 2048
_FEW = 16  # Starts on a core, which `vmap` would not speed up.
_MAX_STEPPED = 2**18  # Bytes of a lane, which the stepped back end copies at every tick.
_SIZES = (1, 16, 256, 1024, 4096)  # Of padded chunks, so that batches share their code.
_MAX_PADDED = 2**22  # Bytes.
# From so many starts on, the solver's speed is worth some seconds more of compiling.
_LARGE_CHUNK = 2**12
_TINY = 2**16  # Bytes of all the lanes, up to which the host's calls take longer than the solver.


class Chunks(NamedTuple):
    """Chunks of `length` starts, `stride` apart, which are padded to `size`.

    They are fixed beforehand, so no result depends on the worker. The workers' chunks interleave,
    so that sorted starts still share the hard ones out evenly.
    """

    stride: int
    length: int
    size: int

    def slices(self, total: int) -> list[slice]:
        block = self.stride * self.length
        return [
            slice(start, min(first + block, total), self.stride)
            for first in range(0, total, block)
            for start in range(first, min(first + self.stride, total))
        ]


@dataclasses.dataclass(frozen=True)
class Request:
    """What a plan follows from, beside the objective and the task.

    Attributes:
        workers: The threads or devices that share the starts.
        sharing: How many of those are cores of one CPU, and so share its `max_lanes`.
        is_traced: Whether the call is part of the user's own program.
        max_lanes: The most runs that a device may evaluate at once.
        capacity: The number of starts for which to compile, if that is more than there are.
        for_search: Whether many batches will follow, with many minima that are in doubt.
        chunks: Those to keep to, as of a checkpoint.
        refused: The back ends that XLA would not compile as kernels.
    """

    platform: str = "cpu"
    workers: int = 1
    sharing: int = 1
    is_traced: bool = False
    max_lanes: int | None = None
    capacity: int = 0
    for_search: bool = False
    chunks: Chunks | None = None
    refused: frozenset[Kind] = frozenset()


class Compiling(NamedTuple):
    """How hard XLA should optimise each program, and what it should begin at once.

    Attributes:
        usual: For a review that nearly every run meets. `rare` is for the others, and `exact` for
            those of them that call the objective.
        long_sums: Whether to leave sums to XLA's library.
        early: The reviews to begin before a lane asks for them.
    """

    advance: Effort
    evaluate: Effort
    usual: Effort
    rare: Effort
    exact: Effort
    long_sums: bool
    early: tuple[Phase, ...]

    def effort(self, review: Review) -> Effort:
        if review.phase == Phase.KINKS:  # It evaluates thousands of points.
            return Effort.SOME
        if review.phase in USUAL:
            return self.usual
        return self.exact if review.calls_objective else self.rare


@dataclasses.dataclass(frozen=True)
class Plan:
    """`rows` are those of the history on the device. If the task has more, they form a ring."""

    request: Request
    starts: int
    chunks: Chunks
    rows: int
    backend: Backend
    compiling: Compiling

    def __str__(self) -> str:
        request, backend, chunks = self.request, self.backend, self.chunks
        where = "inside a compiled call" if request.is_traced else f"on {request.workers} worker(s)"
        lines = [
            f"{self.starts:,} start(s) {where} of the {request.platform}",
            f"chunks: {len(chunks.slices(self.starts)):,}, compiled for {chunks.size:,} start(s)",
            f"back end: {backend.kind.name.lower()} ({backend.kind.value})",
            f"lanes: {backend.width:,}, evaluated {backend.block:,} at a time",
            f"native loops: {'yes' if backend.native else 'no'}",
        ]
        lines += [f"refused by XLA: {kind.name.lower()}" for kind in request.refused]
        return "\n  ".join(lines)

    @property
    def after_refusal(self) -> Request:
        """The request to make if XLA will not compile this back end."""
        return dataclasses.replace(self.request, refused=self.request.refused | {self.backend.kind})


def plan(program: Program, batched: Batched, task: Task, request: Request) -> Plan:
    """Plan a batch, or refuse it if it cannot fit in memory."""
    settings = tuning.of(request.platform)

    def build() -> Plan:
        starts = batch_size(task, batched)
        total = max(starts, request.capacity)
        keeps_rows = request.is_traced or request.for_search
        rows = task.rows if keeps_rows else histories.ring_rows(task, program.layout, starts)
        one = dataclasses.replace(example(task, batched), rows=rows)
        sizing.require_memory(program, one, lanes=min(request.workers, total), runs=total)
        chunks = request.chunks or _chunks(program, batched, one, total, request, settings)
        backend = _backend(program, one, total, chunks.size, request, settings)
        compiling = _compiling(program, one, chunks.size, backend, request.for_search)
        return Plan(request, starts, chunks, rows, backend, compiling)

    return program.cached((Plan, batched, type_key(task), request, settings), build)


def _chunks(
    program: Program,
    batched: Batched,
    one: Task,
    total: int,
    request: Request,
    settings: tuning.Tuning,
) -> Chunks:
    if request.is_traced:
        return Chunks(1, total, total)
    workers, shapes = min(request.workers, total), Shapes.of(program, one)
    own = [leaf for leaf, has_axis in zip(jax.tree.leaves(one), batched, strict=True) if has_axis]
    each = nbytes((own, shapes.history, shapes.outcome))
    most = max(1, min(settings.chunk_starts, settings.chunk_bytes // each))
    rounds = math.ceil(total / (workers * most))
    length = math.ceil(total / (workers * rounds))
    size = 2 ** math.ceil(math.log2(length))
    if settings.kernel:  # Only a pool works on the padding.
        rounded = next((s for s in _SIZES if s >= max(length, min(total, 2))), size)
        size = rounded if rounded * each <= _MAX_PADDED else size
    return Chunks(workers, length, min(size, most))


def _backend(
    program: Program, one: Task, total: int, size: int, request: Request, settings: tuning.Tuning
) -> Backend:
    """For chunks of `size` runs like `one`, of `total` in all."""
    shapes, max_lanes = Shapes.of(program, one), request.max_lanes
    max_lanes = max_lanes and max(max_lanes // request.sharing, 1)
    places = sizing.places(shapes, size)
    waiting = places if one.audits or program.constraints else 1
    can_inline = settings.kernel and program.is_cheap and Kind.SERIAL not in request.refused
    can_step = settings.kernel and not one.calls_objective and Kind.STEPPED not in request.refused
    can_step &= nbytes(shapes.lane) <= _MAX_STEPPED
    # The stepped solver serves every model of the same size, and so compiles less for the next.
    is_short_fit = one.needs_jacobian and total < MANY_FITS
    is_short_fit &= not (request.is_traced or request.for_search)
    # Under a tolerance few runs are audited, and serving their points would lengthen every tick.
    rarely = not one.stop.default

    if can_inline and not (can_step and is_short_fit):
        return Backend(Kind.SERIAL, waiting, block=1, native=True, reviews_evaluate=True)
    if can_inline:
        return Backend(Kind.STEPPED, places, block=1, native=True, reviews_evaluate=rarely)
    are_few = size <= _FEW and settings.kernel
    in_turns = size == 1 or (settings.serial and not costs.gains_from_vmap(program, are_few))
    # A few slow runs can outlast the others by far, and each of their ticks would be a sweep.
    if can_step and not program.has_adaptive_loops:
        width, block = sizing.steps(program, shapes, size, max_lanes, in_turns)
        return Backend(Kind.STEPPED, width, block, native=True, reviews_evaluate=rarely)
    if in_turns:
        return Backend(Kind.SERIAL, waiting, block=1, native=False, reviews_evaluate=rarely)
    width = sizing.width(program, one, size, max_lanes, request.platform)
    return Backend(Kind.POOL, width, width, False, reviews_evaluate=rarely, ticks=settings.ticks)


def _compiling(
    program: Program, one: Task, size: int, backend: Backend, for_search: bool
) -> Compiling:
    is_tiny = size * nbytes(Shapes.of(program, one).lane) <= _TINY
    brief, is_cheap = Effort.LEAST if is_tiny else Effort.SOME, program.is_cheap
    early = [Phase.MULTIPLIERS]
    if one.stop.default:
        early.append(Phase.QUICK_AUDIT)
    if one.stop.default and (for_search or one.skips_differences):
        early += [Phase.EXACT_HESSIAN, Phase.FULL_AUDIT]
    return Compiling(
        advance=brief if backend.kind is Kind.STEPPED and size < _LARGE_CHUNK else Effort.FULL,
        evaluate=brief if size == 1 and is_cheap else Effort.SOME,
        usual=brief,
        rare=brief if for_search else Effort.LEAST,
        exact=brief if is_cheap else Effort.SOME,
        long_sums=backend.block == 1 and costs.has_long_sums(program),
        early=tuple(early),
    )
