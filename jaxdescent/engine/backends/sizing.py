"""How wide a pool should be, and whether a request fits in memory."""

import functools
import math
import os
from pathlib import Path
from typing import Any

import jax

from jaxdescent.base.jaxprs import equations
from jaxdescent.engine.backends import tuning
from jaxdescent.lane import recording
from jaxdescent.lane.state import start
from jaxdescent.lane.task import Batched, Task, take
from jaxdescent.objective.program import Program, no_mesh

# The bytes and the number of the runs that wait together for the serial engine's audit.
_WAITING = (2**20, 2048)

# A tick holds the state, its successor and their temporaries.
_STATE_COPIES = 4
# The share of the memory for evaluations. A Hessian product takes a few times a gradient's.
_WORKING_SHARE = 1 / 8


def nbytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def working_bytes(jaxpr: Any) -> int:
    """The largest array that one evaluation makes."""
    return max(_sizes(jaxpr))


def _sizes(jaxpr: Any) -> list[int]:
    avals = (variable.aval for e in equations(jaxpr) for variable in e.outvars)
    return [1, *(nbytes(aval) for aval in avals if hasattr(aval, "shape"))]


def evaluations(program: Program, most: int, room: float | None = None) -> int:
    """How many evaluations of the objective, from 1 to `most`, fit in `room` bytes at once."""
    if room is None:
        room = min(_WORKING_SHARE * _memory(), tuning.of(jax.default_backend()).working_bytes)
    copies = 1 + program.is_squares * program.layout.size  # Each column of a Jacobian is one.
    bound = program.cached(_sizes, lambda: sum(_sizes(program.gradient.jaxpr)))
    if most == 1 or bound * copies * most <= room:
        return most
    each = program.cached(_compiled_bytes, lambda: _compiled_bytes(program) or bound)
    return int(max(1, min(most, room // (each * copies))))


def _compiled_bytes(program: Program) -> int:
    """What XLA needs for one gradient, after it has fused what it can."""
    with jax.core.eval_context(), no_mesh():
        stats = jax.jit(program.value_and_grad).lower(*program.example).compile().memory_analysis()
    return max(stats.temp_size_in_bytes, working_bytes(program.gradient.jaxpr)) if stats else 0


def threads(program: Program, most: int) -> int:
    """How many cores can evaluate the objective side by side."""
    return evaluations(program, most, 2 * _WORKING_SHARE * _memory())


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def footprint(program: Program, task: Task) -> tuple[int, int]:
    """Return the bytes of one lane's state and of one run's history."""
    lane, rows = jax.eval_shape(lambda task: (start(program, task), recording.blank(task)), task)
    return nbytes(lane), nbytes(rows)


def width(program: Program, batched: Batched, task: Task, count: int, backend: str) -> int:
    """Return the number of lanes for a queue of `count` starts."""
    one = jax.eval_shape(lambda task: take(task, batched, 0), task)
    state = footprint(program, one)[0]
    settings = tuning.of(backend)
    (least, most), aim = settings.lanes, min(settings.state_bytes, _memory() // 32)
    lanes = int(min(max(aim // state, least if state < 2**20 else 1), most, count))
    if backend == "cpu" or jax.default_backend() != "cpu":  # Else it is traced, and never run.
        lanes = evaluations(program, min(lanes, task.max_lanes or lanes))
    lanes = count if lanes == count else 2 ** int(math.log2(lanes))
    require_memory(program, one, lanes, count)
    return lanes


def places(program: Program, batched: Batched, task: Task, count: int) -> int:
    """Return the number of lanes of the serial engine: the runs that wait for one audit."""
    one = jax.eval_shape(lambda task: take(task, batched, 0), task)
    require_memory(program, one, 1, count)
    most = min(count, _WAITING[1]) if task.reviewed else 1
    return max(1, min(_WAITING[0] // footprint(program, one)[0], most))


def require_memory(program: Program, task: Task, lanes: int, runs: int) -> None:
    """Refuse `runs` runs like `task`, `lanes` at a time, if they cannot fit."""
    state, rows = footprint(program, task)
    state, rows, limit = _STATE_COPIES * state * lanes, 2 * rows * runs, _memory()
    if state + rows <= limit:
        return
    if rows > state:
        need = f"The history of {runs:,} run(s), {task.rows:,} rows each,"
        cure = "Lower max_steps, keep every k-th step with history=k, or use fewer starts."
    else:
        need = f"The state of {type(task.method).__name__} for n = {program.layout.size:,}"
        cure = "Use method='lbfgs' or 'cg', whose memory is linear in n."
    raise MemoryError(
        f"{need} needs about {(state + rows) / 1e9:,.1f} GB, but there are {limit / 1e9:,.1f} GB. "
        f"{cure}"
    )


@functools.cache
def _memory() -> float:
    """The bytes that the default device has in all."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if jax.default_backend() != "cpu" and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
