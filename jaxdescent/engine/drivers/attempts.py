"""Which form of a program a run begins with, and which runs are repeated with a slower one.

Code for rare cases is compiled only once a run needs it. Under a trace nothing can be repeated.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdescent.base.pytree import under_transform
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Program
from jaxdescent.results.status import Diagnosis, Status


def first(program: Program, task: Task) -> Program:
    """Only Levenberg-Marquardt without constraints can tell afterwards that it needed units."""
    if under_transform() and program.may_overflow:
        return program.nan_safe()
    can_tell = task.method.parts()[0].needs_residuals and not program.constraints
    return program if can_tell and not under_transform() else program.scaled()


def later(
    program: Program, task: Task, done: Callable[[], Any]
) -> Iterator[tuple[str, Program, np.ndarray]]:
    """Yield each further attempt's name, program and runs. `done()` gives the outcomes so far."""
    if program.is_squares and (again := np.flatnonzero(_is_out_of_range(done()))).size:
        yield "scaled", program.scaled(), again
    if (again := np.flatnonzero(_lost_slope(program, done()))).size and program.can_lose_slopes:
        yield "careful", program.nan_safe(), again


def _is_out_of_range(done: Any) -> Any:
    return np.asarray(done.status) == Status.UNFINISHED


def _lost_slope(program: Program, done: Any) -> Any:
    """Whether a run failed where f is finite and its slope is not."""
    failed = np.asarray(done.status) == Status.NONFINITE
    if done.diagnosis is not None:
        diagnosis = np.asarray(done.diagnosis)
        failed |= diagnosis == Diagnosis.NAN_SLOPE
        failed |= program.is_squares & (diagnosis == Diagnosis.POLE)  # Its f is bounded below.
    return failed & np.isfinite(np.asarray(done.fun))
