"""Which back end a call gets. The trace and the sizes decide, so results are reproducible."""

import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxlib.version import __version_info__ as _jaxlib

from jaxdescent.base.jaxprs import equations, live_bytes, nbytes
from jaxdescent.engine.backends import pool, serial, sizing, tuning
from jaxdescent.engine.backends.compiler import Effort
from jaxdescent.engine.backends.packing import packed_shapes
from jaxdescent.engine.backends.work import Shapes, Work, split, stacked
from jaxdescent.kernel.lowering import largest_operation, work_of
from jaxdescent.lane import protocol
from jaxdescent.lane.state import Phase
from jaxdescent.lane.task import Batched, Task, own_params
from jaxdescent.objective.program import Program
from jaxdescent.verdict.curvature import MAX_DENSE

# Past this many numbers in one operation, launches cost little and XLA's libraries are faster.
_MAX_OPERATION = 2**13
_SMALL_OPERATION = 2**8  # Up to this many, code that is not optimised takes microseconds.
# So many multiplications in a matrix product cost about as much as a few exponentials.
_PRODUCTS_RULE = 32
_SHORT_SUM = 32  # Terms. XLA's own code stores those of a longer sum before it adds them.
_MAX_SHORT_BYTES = 2**22  # Exact products keep all that an evaluation computes.
_FEW, _MANY, MANY_FITS = 16, 256, 2048  # Starts.
_WIDE_CHUNK = 128  # Starts, which fill two wide blocks.
_FEW_VARIABLES = 16
# Beyond so many, exact products take longer to compile than the code for differences.
_FEW_OPERATIONS = 40
# Beyond so many small ones, launching them lane by lane takes longer than a block's differences.
_MANY_OPERATIONS = 128
# From so many starts on, the solver's speed is worth some seconds more of compiling.
_LARGE_CHUNK = 2**12
_BRIEF = 2**17  # Operations on numbers, in one evaluation of all the starts.
#: A fit takes few ticks, so it gets a kernel only if there are many, or after so many sweeps.
LONG_JOB = 500
#: A block takes no less time for having few lanes left in it. So after so many sweeps with so few
#: lanes, an objective with loops is compiled again, for one lane at a time.
LONG_TAIL, LAST_LANES = 128, 8
TINY = 2**16  # Bytes of all the lanes, up to which the host's calls take longer than the solver.
_MAX_STEPPED = 2**18  # Bytes of a lane, which the stepped back end copies at every tick.


class Kind(enum.Enum):
    KERNEL = "One lane at a time, with the objective inlined."
    STEPPED = "The objective for a block of lanes, and the solver for each, as two programs."
    POOL = "Everything under vmap."


class Backend(NamedTuple):
    """`width` lanes, of which `block` are evaluated at once. If `native`, its loops are kernels.

    A stepped back end hands over to its `successor`, if it has one, after `LONG_JOB` sweeps.
    """

    kind: Kind
    width: int
    block: int
    native: bool
    settings: tuning.Tuning
    successor: "Backend | None" = None

    @property
    def advance(self) -> Callable[..., Work]:
        """`(problem, batched, task, work, count, last)`: the last is a budget or evaluations."""
        if self.kind is Kind.POOL:
            return functools.partial(pool.advance, self.settings)
        return serial.advance if self.kind is Kind.KERNEL else serial.sweep

    @property
    def review_all(self) -> Callable[..., Any]:
        return (pool if self.kind is Kind.POOL else serial).review_all

    @property
    def floor(self) -> int:
        """The width to which a pool drains next, or 0."""
        return self.settings.narrower(self.width) if self.kind is Kind.POOL else 0

    def narrower(self) -> "Backend | None":
        return self._replace(width=self.floor, block=self.floor) if self.floor else None

    def shapes(self, one: Shapes, size: int) -> Work:
        """Those of the state for `size` starts."""
        parts: Any = *split(one.lane), one.outcome
        each: Any = jax.ShapeDtypeStruct((self.width,), jnp.int32)
        pending = None
        if self.kind is not Kind.POOL:
            *parts, query = map(packed_shapes, (*parts, one.query))
        if self.kind is Kind.STEPPED:
            number, asked = each.update(shape=()), each.update(dtype=bool)
            pending = serial.Pending(stacked(query, self.width), each, number, asked, number)
        lanes, memory = stacked(parts[:2], self.width)
        done, history = stacked((parts[2], one.history), size)
        return Work(lanes, memory, each, each, each.update(shape=(3,)), done, history, pending)


def backends(
    program: Program, task: Task, size: int, platform: str, reuses: bool
) -> Iterator[Backend]:
    """Yield those for `size` runs like `task`, best first. XLA may refuse all but the last.

    `reuses` says whether a solver that is compiled apart can serve later calls.
    """
    settings, one = tuning.of(platform), Shapes.of(program, task)
    native = _compiles_kernels(settings)
    steps = native and not task.calls_objective and nbytes(one.lane) <= _MAX_STEPPED
    is_short_fit = reuses and task.method.parts()[0].needs_residuals and not task.direct
    places = sizing.places(one, size) if protocol.reviews(program, task) else 1
    kernel = Backend(Kind.KERNEL, places, 1, True, settings)
    gains, waits = native and is_cheap(program), steps and is_short_fit
    if gains and not waits:
        yield kernel
    in_turns = size == 1 or (settings.serial and _takes_turns(program, size, native))
    if steps:
        width, block = (
            (sizing.places(one, size), 1)
            if gains
            else sizing.steps(program, task, one, size, in_turns)
        )
        later = kernel._replace(width=width) if gains and waits else None
        yield Backend(Kind.STEPPED, width, block, True, settings, successor=later)
    if in_turns:
        yield kernel._replace(native=False)
    else:
        width = sizing.width(program, task, one, size, platform)
        yield Backend(Kind.POOL, width, width, False, settings)


class Efforts(NamedTuple):
    """How hard XLA should optimise each program."""

    advance: Effort
    evaluate: Effort
    usual: Effort
    rare: Effort
    exact: Effort  # A rare review that calls the objective.

    def of(self, review: protocol.Review) -> Effort:
        if review.phase in protocol.USUAL:
            return Effort.SOME if review.calls_objective else self.usual
        if review.phase == Phase.KINKS:  # It evaluates thousands of points.
            return Effort.SOME
        return self.exact if review.calls_objective else self.rare


def efforts(program: Program, task: Task, one: Shapes, size: int, kind: Kind) -> Efforts:
    brief = Effort.LEAST if size * nbytes(one.lane) <= TINY else Effort.SOME
    # Every last run of a search is audited exactly, and elsewhere few are.
    most = _SMALL_OPERATION if task.for_search else _MAX_OPERATION
    is_small = is_cheap(program) and largest_operation(program.jaxpr) <= most
    return Efforts(
        advance=brief if kind is Kind.STEPPED and size < _LARGE_CHUNK else Effort.FULL,
        evaluate=brief if size == 1 and is_cheap(program) else Effort.SOME,
        usual=brief,
        rare=brief if task.for_search else Effort.LEAST,
        exact=brief if is_small else Effort.SOME,
    )


def audits_directly(program: Program, task: Task, starts: int) -> bool:
    """Whether the audit should evaluate copies of the objective, and not ask for its points.

    Asking adds up to 60% to the runs of a short objective, and takes as long to compile as its
    copies do. A short fit asks all the same, so that its audit can serve the next model.
    """
    least = MANY_FITS if task.method.parts()[0].needs_residuals else _MANY
    is_many = task.for_search or max(starts, task.capacity) >= least

    def gains() -> bool:
        is_quicker_in_blocks = not task.for_search and _has_many_small_operations(program)
        return is_cheap(program) or (_is_short(program) and not is_quicker_in_blocks)

    return task.direct or (is_many and program.cached((audits_directly, task.for_search), gains))


def audits_one_directly(program: Program, task: Task, platform: str) -> bool:
    """The same for a single solve, which then takes two calls from Python in place of seven.

    An infeasible run is audited dozens of times, and exact products would double its evaluations.
    """

    def is_tiny() -> bool:
        return is_cheap(program) and sum(1 for _ in equations(program.jaxpr)) <= _FEW_OPERATIONS

    is_fit = task.method.parts()[0].needs_residuals
    gains = not (is_fit or program.constraints) and _compiles_kernels(tuning.of(platform))
    return gains and program.cached(audits_one_directly, is_tiny)


def _is_short(program: Program) -> bool:
    """Whether exact products take little time to compile, and little memory."""
    if program.is_long or program.has_loops or program.factorises or program.calls_back:
        return False
    return program.layout.size <= MAX_DENSE and live_bytes(program.jaxpr) <= _MAX_SHORT_BYTES


def _has_many_small_operations(program: Program) -> bool:
    sizes = list(map(work_of, equations(program.jaxpr)))
    return len(sizes) > _MANY_OPERATIONS and max(sizes) <= _MAX_OPERATION


def has_wide_blocks(program: Program, batched: Batched, task: Task, starts: int) -> bool:
    """Whether a worker with so many starts should evaluate twice as many lanes at once.

    JAX 0.10 launches a loop's operations in every round, and more lanes share that cost: fits of an
    adaptive ODE take a fifth less time. But a block takes as many rounds as its slowest lane. So
    this is only for runs with data of their own, which tend to begin near their answers.
    """
    launches = _jaxlib < (0, 11) and program.has_loops and not is_cheap(program)
    return launches and starts >= _WIDE_CHUNK and any(own_params(task, batched))


def has_long_sums(program: Program, backend: Backend) -> bool:
    """Whether lanes take turns, and their objective has large sums, all of many terms."""
    terms = [
        work_of(e) // e.outvars[0].aval.size
        for e in equations(program.jaxpr)
        if e.primitive.name == "reduce_sum" and work_of(e) > _MAX_OPERATION
    ]
    return backend.block == 1 and min(terms, default=0) > _SHORT_SUM


def has_kernel(program: Program, settings: tuning.Tuning) -> bool:
    return _compiles_kernels(settings) and is_cheap(program)


def _compiles_kernels(settings: tuning.Tuning) -> bool:
    return settings.kernel and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def is_cheap(program: Program) -> bool:
    """Whether the objective would gain from being part of a kernel."""

    def small() -> bool:
        return not program.is_long and largest_operation(program.jaxpr) <= _MAX_OPERATION

    return program.cached(is_cheap, small)


def is_brief(program: Program, task: Task, starts: int) -> bool:
    """Whether a batch spends less time computing than in calls from Python, which hold the GIL."""

    def work() -> int:
        return sum(map(work_of, equations(program.jaxpr)))

    takes_long = task.for_search or task.kinks or task.calls_objective or program.constraints
    if takes_long or program.has_loops or program.calls_back or not is_cheap(program):
        return False
    is_small = starts <= _MANY and program.layout.size <= _FEW_VARIABLES
    return is_small and starts * program.cached(is_brief, work) <= _BRIEF


def _takes_turns(program: Program, count: int, native: bool) -> bool:
    """Whether a CPU core should evaluate `count` runs one at a time.

    `vmap` shares the cost of launching each operation, and makes matrix products out of products
    with a vector. With few runs, or with other operations that are large anyway, it gains nothing.
    """
    if program.factorises or program.is_on_host:
        return True
    terms = [0], [0]
    for equation in equations(program.jaxpr):
        is_product = equation.primitive.name == "dot_general"
        terms[is_product].append(work_of(equation))
    other, product = map(max, terms)
    if product > max(_MAX_OPERATION, _PRODUCTS_RULE * other):
        return False
    return (count <= _FEW and native) or max(other, product) > _MAX_OPERATION
