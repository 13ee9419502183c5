"""The steps of a line search: turn, begin, try a length, pick another."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, positive
from jaxdescent.base.pytree import like
from jaxdescent.lane.method import Line, Point, Trial
from jaxdescent.lane.state import Lane
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.moves import position
from jaxdescent.results.status import RUNNING

_MAX_TRIES = 5000  # On one line, so that a step rule which never decides cannot hang a run.


class Attempt(NamedTuple):
    """A trial point, and what the step rule makes of it."""

    x: Vector
    fun: Scalar
    grad: Vector
    trial: Trial
    finite: Scalar
    good: Scalar
    accepted: Scalar
    gives_up: Scalar


def attempt(program: Program, task: Task, lane: Lane) -> Attempt:
    # A lane that has ended is still evaluated in a pool, so it stays where the objective has been.
    length = jnp.where(lane.status == RUNNING, lane.length, 0)
    x = position(program, task.box, lane.x, lane.direction, length)
    fun, grad = Objective(program, task.params).value_and_grad(x)
    trial, finite = _trial(program, task, lane, x, fun, grad)
    # Each outcome judges again for what it alone needs, so that the other does not compute it.
    good = task.method.parts()[1].judge(trial, lane.step_state)[0]
    null = good & (trial.change == 0) & task.method.safeguard  # Too short to move x.
    gives_up = null | (lane.tries >= _MAX_TRIES)
    return Attempt(x, fun, grad, trial, finite, good, finite & good & ~null, gives_up)


def retried(task: Task, lane: Lane, trial: Trial) -> Lane:
    """Stay, and take the length that the step rule wants to try next."""
    _, length, state = task.method.parts()[1].judge(trial, lane.step_state)
    return aimed(dataclasses.replace(lane, tries=lane.tries + 1), length, state)


def usable(task: Task, lane: Lane) -> Scalar:
    """Whether the lane's next trial is worth making."""
    if task.method.safeguard:
        return positive(lane.length) & positive(-lane.slope)
    # A published rule may step backwards, or uphill.
    return positive(jnp.abs(lane.length)) & jnp.isfinite(lane.slope)


def turned(task: Task, point: Point, lane: Lane) -> Lane:
    """Take a new direction from `point`, afresh if its age is zero."""
    direction, old = task.method.parts()[0], lane.direction_state
    afresh = (point.age == 0) & (point.tries == 0)
    state = jax.lax.cond(afresh, lambda: like(direction.init(point), old), lambda: old)
    heading, state = direction(point, state)
    if task.box is not None:
        heading = point.restrict(jnp.where(task.box.blocks(point.x, heading), 0, heading))
    heading = heading.astype(point.x.dtype)
    slope = dot(projected(task.box, lane.x, lane.grad), heading)
    turn = {"direction": heading, "slope": slope, "direction_state": like(state, old)}
    return dataclasses.replace(lane, **turn, age=point.age, tries=jnp.int32(point.tries))


def begun(task: Task, point: Point, lane: Lane) -> Lane:
    """Ask the step rule for a first length along the lane's direction."""
    program, box = point.objective.program, task.box
    line = Line(
        point,
        lane.direction,
        lane.slope,
        at=lambda length: position(program, box, lane.x, lane.direction, length),
        slope_at=lambda x, grad: _slope(box, x, grad, lane.direction),
    )
    lane = aimed(lane, *task.method.parts()[1].begin(line, lane.step_state))
    return counted(lane, point.objective)


def aimed(lane: Lane, length: Any, step_state: Any = None) -> Lane:
    state = lane.step_state if step_state is None else like(step_state, lane.step_state)
    return dataclasses.replace(lane, length=like(length, lane.length), step_state=state)


def counted(lane: Lane, objective: Objective) -> Lane:
    return dataclasses.replace(lane, calls=lane.calls + jnp.array(objective.calls, jnp.int32))


def _slope(box: Box | None, x: Vector, grad: Vector, direction: Vector) -> Scalar:
    if box is None:
        return dot(grad, direction)
    return jnp.sum(jnp.where(box.blocks(x, direction) | (direction == 0), 0, grad * direction))


def projected(box: Box | None, x: Vector, grad: Vector) -> Vector:
    return grad if box is None else jnp.where(box.free(x, grad), grad, 0)


def _trial(
    program: Program, task: Task, lane: Lane, x: Vector, fun: Scalar, grad: Vector
) -> tuple[Trial, Scalar]:
    """Describe the evaluated point to the step rule, and say whether all of it is finite."""
    box = task.box
    slope = _slope(box, x, grad, lane.direction)
    change = dot(projected(box, lane.x, lane.grad), x - lane.x)
    finite = jnp.isfinite(fun) & jnp.isfinite(change + jnp.sum(0 * projected(box, x, grad)))
    trial = Trial(
        length=lane.length,
        fun=jnp.where(finite, fun, jnp.inf),
        slope=slope,
        fun0=lane.fun,
        slope0=lane.slope,
        change=change,
        noise=program.eps ** (2 / 3) * jnp.abs(lane.fun),
        ceiling=lane.ceiling,
        # A hair past the bound, so that rounding cannot leave the variable short of it.
        reach=None if box is None else box.reach(lane.x, lane.direction) * (1 + 4 * program.eps),
        safeguard=task.method.safeguard,
    )
    return trial, finite
