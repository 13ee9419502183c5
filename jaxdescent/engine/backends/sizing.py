"""How wide a pool should be, and whether a request fits in memory."""

import functools
import itertools
import math
import operator
import os
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

from jaxdescent.engine.backends import tuning
from jaxdescent.engine.backends.work import Shapes
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Program

# The bytes and the number of the runs that wait together for a review.
_WAITING = (2**21, 2048)
_BLOCK = 32  # Lanes that the stepped back end evaluates at once.

# A tick holds the state, its successor and their temporaries.
_STATE_COPIES = 4
# The share of the memory for evaluations. A Hessian product takes a few times a gradient's.
_WORKING_SHARE = 1 / 8


def nbytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def evaluations(program: Program, most: int, room: float | None = None) -> int:
    """How many evaluations of the objective, from 1 to `most`, fit in `room` bytes at once."""
    if room is None:
        room = min(_WORKING_SHARE * _memory(), tuning.of(jax.default_backend()).working_bytes)
    if most == 1:
        return 1
    each = program.cached(_live_bytes, lambda: _live_bytes(program.derivative.jaxpr))
    return int(max(1, min(most, room // each)))


def _live_bytes(jaxpr: Any) -> int:
    """The most bytes that are alive at once, if the operations run one by one in their order."""
    last = {v: k for k, e in enumerate(jaxpr.eqns) for v in e.invars if not isinstance(v, Literal)}
    change, inside = [0] * (len(jaxpr.eqns) + 1), [0] * len(jaxpr.eqns)
    for k, equation in enumerate(jaxpr.eqns):
        inside[k] = max(map(_live_bytes, jaxprs_in_params(equation.params)), default=0)
        for variable in equation.outvars:
            size = nbytes(variable.aval) if hasattr(variable.aval, "shape") else 0
            change[k] += size
            change[last.get(variable, k) + 1] -= size
    return max(map(operator.add, itertools.accumulate(change), inside), default=0) + 1


def threads(program: Program, most: int) -> int:
    """How many cores can evaluate the objective side by side."""
    return evaluations(program, most, 2 * _WORKING_SHARE * _memory())


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def width(program: Program, task: Task, one: Shapes, count: int, platform: str) -> int:
    """Return the number of lanes of a pool for a queue of `count` starts."""
    state, settings = nbytes(one.lane), tuning.of(platform)
    (least, most), aim = settings.lanes, min(settings.state_bytes, _memory() // 32)
    lanes = int(min(max(aim // state, least if state < 2**20 else 1), most, count))
    if platform == "cpu" or jax.default_backend() != "cpu":  # Else it is exported, and not run.
        lanes = evaluations(program, min(lanes, task.max_lanes or lanes))
    lanes = count if lanes == count else _power_of_two(lanes)
    require_memory(program, task, lanes, count)
    return lanes


def places(one: Shapes, count: int) -> int:
    """Return the number of lanes that a kernel fills before they are reviewed together."""
    return max(1, min(_WAITING[0] // nbytes(one.lane), _WAITING[1], count))


def steps(program: Program, task: Task, one: Shapes, count: int, in_turns: bool) -> tuple[int, int]:
    """Return the lanes of the stepped back end, and how many of them are evaluated at once."""
    most = _power_of_two(min(places(one, count), task.max_lanes or count))
    block = 1 if in_turns else _power_of_two(evaluations(program, min(_BLOCK, most)))
    # More lanes share the host's work. But a tick cannot be cut short, and an error ends them all.
    blocks = 4 if count < 4096 or program.calls_back else 32
    if in_turns:
        blocks = 16 if program.calls_back else max(16, _power_of_two(evaluations(program, 128)))
    return min(blocks * block, most), block


def _power_of_two(count: int) -> int:
    return 1 << (count.bit_length() - 1)


def require_memory(program: Program, task: Task, lanes: int, runs: int) -> None:
    """Refuse `runs` runs like `task`, `lanes` at a time, if they cannot fit."""
    state, rows = map(nbytes, Shapes.of(program, task)[:2])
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
