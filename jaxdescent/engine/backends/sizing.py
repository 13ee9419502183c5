"""How wide a pool should be, and whether a request fits in memory."""

import os
from typing import Any

from jaxdescent.base import memory, platforms
from jaxdescent.base.jaxprs import live_bytes, nbytes
from jaxdescent.engine.backends import tuning
from jaxdescent.engine.backends.work import Shapes
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Program

# The bytes and the number of the runs that wait together for a review.
_WAITING = (2**21, 2048)
_BLOCK = 32  # Lanes that the stepped back end evaluates at once.
_BRIEF_TICK = 2**23  # Bytes of intermediate values, which take some milliseconds to compute.

# A tick holds the state, its successor and their temporaries.
_STATE_COPIES = 4
# The share of the memory for evaluations. A Hessian product takes a few times a gradient's.
_WORKING_SHARE = 1 / 8


def evaluations(program: Program, most: int, room: float | None = None, more: int = 0) -> int:
    """How many evaluations, from 1 to `most`, fit in `room` bytes, if each holds `more` besides."""
    if most == 1:
        return 1
    if room is None:
        room = min(_WORKING_SHARE * _memory(), tuning.of(platforms.device().platform).working_bytes)
    each = program.cached(live_bytes, lambda: live_bytes(program.derivative.jaxpr))
    return int(max(1, min(most, room // (each + more))))


def workers(program: Program, devices: tuple[Any, ...], max_lanes: int | None) -> tuple[Any, ...]:
    """Return the device of each thread. A CPU is listed once for each core."""
    if program.is_on_host:
        return devices[:1]
    if devices[0].platform != "cpu":
        return devices
    most = len(devices if tuning.of("cpu").serial else set(devices))
    count = evaluations(program, min(most, max_lanes or most), 2 * _WORKING_SHARE * _memory())
    return devices[:count]


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def width(program: Program, task: Task, count: int, max_lanes: int | None, platform: str) -> int:
    """Return the number of lanes of a pool for a queue of `count` starts."""
    state, settings = nbytes(Shapes.of(program, task).lane), tuning.of(platform)
    (least, most), aim = settings.lanes, min(settings.state_bytes, _memory() // 32)
    lanes = int(min(max(aim // state, least if state < 2**20 else 1), most, count))
    is_exported = platform != "cpu" and platforms.device().platform == "cpu"  # And not run here.
    if not is_exported:
        lanes = evaluations(program, min(lanes, max_lanes or lanes))
    lanes = count if lanes == count else _power_of_two(lanes)
    require_memory(program, task, lanes, count)
    return lanes


def places(one: Shapes, count: int) -> int:
    """Return the number of lanes that a kernel fills before they are reviewed together."""
    return max(1, min(_WAITING[0] // nbytes(one.lane), _WAITING[1], count))


def steps(
    program: Program, one: Shapes, count: int, max_lanes: int | None, in_turns: bool
) -> tuple[int, int]:
    """Return the lanes of the stepped back end, and how many of them are evaluated at once."""
    most = _power_of_two(min(places(one, count), max_lanes or count))
    block = 1 if in_turns else _power_of_two(evaluations(program, min(_BLOCK, most)))
    # More lanes share the host's work. But a tick cannot be cut short, and an error ends them all.
    blocks = 4 if count < 4096 or program.calls_back else 32
    if not (program.has_loops or program.calls_back):
        blocks = max(blocks, _power_of_two(evaluations(program, 32 * block, _BRIEF_TICK)) // block)
    if in_turns:
        blocks = 16 if program.calls_back else max(16, _power_of_two(evaluations(program, 128)))
    return min(blocks * block, most), block


def _power_of_two(count: int) -> int:
    return 1 << (count.bit_length() - 1)


def require_memory(program: Program, task: Task, lanes: int, runs: int) -> None:
    """Refuse `runs` runs like `task`, `lanes` at a time, if they cannot fit."""
    one, n, dtype = Shapes.of(program, task), program.layout.size, program.layout.dtype
    state, normals = nbytes(one.lane), nbytes(one.lane.outer)
    jacobian = 0
    if one.lane.factor is not None:
        jacobian = (program.residual_count + program.constraints) * (n + 1) * dtype.itemsize
    if 2 * normals > state + jacobian:
        what = f"The Jacobian of {program.constraints:,} constraints on {n:,} variables"
        remedy = "Write limits of single variables as bounds, or add a penalty to the objective."
    else:
        what = f"{type(task.method).__name__} for n = {n:,}"
        remedy = "Use method='lbfgs', 'newton-cg' or 'lm-cg', whose memory is linear in n."
    memory.require(lanes * _STATE_COPIES * (state + jacobian), what, remedy, _memory())
    if task.rows:
        what = f"The history of {runs:,} run(s), {task.rows:,} rows each,"
        remedy = "Lower max_steps, keep every k-th step with history=k, or use fewer starts."
        memory.require(2 * runs * nbytes(one.history), what, remedy)
    memory.require_starts(runs, nbytes((one.outcome, one.lane.x)))


def _memory() -> float:
    """The bytes that the device in use has for this process."""
    device = platforms.device()
    statistics = {} if device.platform == "cpu" else device.memory_stats() or {}
    return statistics.get("bytes_limit") or memory.available()
