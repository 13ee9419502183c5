"""Solve the parts of a fit in turn, under one deadline and in one checkpoint."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.base.pytree import on_device, on_host
from jaxdescent.engine.checkpoints.folder import Checkpoint, opened
from jaxdescent.fit import multistart
from jaxdescent.fit.parts import joined
from jaxdescent.fit.problem import Problem, Solution
from jaxdescent.fit.source import Source
from jaxdescent.inputs import described
from jaxdescent.methods.names import resolve
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status

_SOLVING_SHARE = 0.8  # Of `max_seconds`, if the errors need evaluations of their own.
# These change no result, so a checkpoint serves whatever they are.
_OF_RUNNING = "checkpoint", "max_seconds", "max_lanes", "mesh", "on_error", "progress"


class Search(NamedTuple):
    """So many starts for each curve, of which the first is its own if that was given."""

    starts: int
    log_scale: Any
    tries_own: bool


def uses_jacobian(problem: Problem) -> bool:
    return resolve(problem.options["method"], problem.layout.size, True).parts()[0].needs_residuals


def solve(source: Source, search: Search | None) -> Solution:
    """Fit each curve alone."""
    if not source.parts[1:]:
        return _solved(timed(source.problems[0]), search)
    for problem in source.problems:  # So that no work is lost to a part that cannot be traced.
        problem.traced(problem.parameters.start)
    job, done = source.common.job, list[Solution]()
    if job is None:
        return source.joined([_solved(problem, search) for problem in source.problems])
    with opened(job.checkpoint, job.placement, lambda: identity(source, search)) as store:
        for problem in source.problems:
            try:
                done.append(_solved(timed(_as_part(problem, len(done), store)), search))
            except (Interrupted, ObjectiveError) as stop:
                raise _with_earlier(stop, source, done, search) from stop.__cause__
            except KeyboardInterrupt:
                nothing = Interrupted(None, np.zeros(0, int))
                raise _with_earlier(nothing, source, done, search) from None
    return source.joined(done)


def identity(source: Source, search: Search | None, **more: Any) -> dict[str, Any]:
    """That of a fit of several solves, for its checkpoint."""
    problem = source.problems[0]
    start = Start.of(problem.parameters.start, "p0", problem.held, batch=True)
    first, x = problem.traced(problem.parameters.start), problem.layout.flatten(start.variables)
    inputs = {k: v for k, v in problem.options.items() if k not in _OF_RUNNING} | more
    inputs["the data"] = [(own.data[0], own.loss, own.f_scale) for own in source.problems]
    inputs["the starts (or the key that draws them)"] = source.parameters.start, search
    inputs["bounds"] = source.parameters.lower, source.parameters.upper
    inputs["absolute_sigma"] = problem.absolute
    return described("curve_fit", first.program, first.params(start), x, None, **inputs)


def timed(problem: Problem) -> Problem:
    """Give the solve its share of the time."""
    job = problem.job
    if job is None or job.seconds == math.inf:
        return problem
    share = 1 if uses_jacobian(problem) and problem.loss == "linear" else _SOLVING_SHARE
    return dataclasses.replace(problem, options=problem.options | {"max_seconds": job.left(share)})


def _as_part(problem: Problem, index: int, store: Checkpoint | None) -> Problem:
    """After the deadline a part is only read, unless this call has yet to make any progress."""
    job: Any = problem.job
    has_advanced = store.has_advanced if store else index > 0
    is_late = has_advanced and time.monotonic() >= job.began + job.seconds
    own = store and store.within(f"round-{index}")
    job = dataclasses.replace(job, checkpoint=own, seconds=0 if is_late else job.seconds)
    return dataclasses.replace(problem, job=job, options=problem.options | {"checkpoint": own})


def _solved(problem: Problem, search: Search | None) -> Solution:
    try:
        if search:
            runs = multistart.solve(problem, *search)
        else:
            runs = problem.solve(problem.parameters.start)
    except ObjectiveError as stop:
        if problem.curves.batch or not problem.model.on_host or stop.__cause__ is None:
            raise
        raise stop.__cause__ from stop.__cause__.__cause__  # One curve has no other work to keep.
    runs, dof = problem.screened(runs)
    try:
        found = problem.with_errors(runs, dof)
    except KeyboardInterrupt:
        finished, ended = _finished(runs)
        raise Interrupted(on_device(finished), ended) from None
    return found._replace(runs=dataclasses.replace(found.runs, aux=None))


def _finished(runs: Result) -> tuple[Result, np.ndarray]:
    ended = np.flatnonzero(runs.status != Status.UNFINISHED)
    return dataclasses.replace(runs, aux=None)[ended], ended


def _with_earlier(
    stop: Interrupted | ObjectiveError, source: Source, done: list[Solution], search: Search | None
) -> BaseException:
    """The same exception with the earlier parts' runs too, each numbered by its curve."""
    runs, curves = [], []
    for part, found in zip(source.parts, done, strict=False):
        finished, ended = _finished(found.runs)
        runs.append(finished)
        curves.append(part.members[ended])
    members = source.parts[len(done)].members.repeat(search.starts if search else 1)
    if stop.result is not None:
        runs.append(dataclasses.replace(on_host(stop.result), aux=None))
        curves.append(members[stop.indices])
    if isinstance(stop, ObjectiveError):
        stop = ObjectiveError(None, stop.indices, int(members[stop.start]), stop.reason)
    if not runs:
        return stop
    return stop.holding(on_device(joined(curves, runs)), np.sort(np.concatenate(curves)))
