"""The steps of a line search: turn, begin, try a length, pick another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, positive
from jaxdescent.base.pytree import first_of, like
from jaxdescent.lane.method import Line, Point, Trial
from jaxdescent.lane.state import Calls, Lane
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Evaluation
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.moves import position
from jaxdescent.results.status import RUNNING, Status

_MAX_TRIES = 5000  # On one line, so that a step rule which never decides cannot hang a run.


class Attempt(NamedTuple):
    """A trial point, and what the step rule makes of it."""

    trial: Trial
    finite: Scalar
    good: Scalar
    accepted: Scalar
    gives_up: Scalar


def attempt(
    eps: float, task: Task, lane: Lane, found: Evaluation, searching: Any = True
) -> Attempt:
    """Unless the lane is `searching`, its gradient may be that of an unrelated point."""
    box, (x, fun, grad) = task.box, found[:3]
    change = dot(projected(box, lane.x, lane.grad), x - lane.x)
    change = jnp.where(searching, change, 0)
    finite = jnp.isfinite(fun) & jnp.isfinite(change + jnp.sum(0 * projected(box, x, grad)))
    trial = Trial(
        length=lane.length,
        fun=jnp.where(finite, fun, jnp.inf),
        slope=_slope(box, x, grad, lane.direction),
        fun0=lane.fun,
        slope0=lane.slope,
        change=change,
        noise=eps ** (2 / 3) * jnp.abs(lane.fun),
        ceiling=lane.ceiling,
        # Just past the bound, so that rounding cannot leave the variable short of it.
        reach=None if box is None else box.max_step(lane.x, lane.direction) * (1 + 4 * eps),
        safeguard=task.method.safeguard,
    )
    # Each outcome judges again for what it alone needs, so that the other does not compute it.
    good = task.method.parts()[1].judge(trial, lane.step_state)[0]
    null = good & (change == 0) & task.method.safeguard  # Too short to move x.
    return Attempt(trial, finite, good, finite & good & ~null, null | (lane.tries >= _MAX_TRIES))


def retried(task: Task, lane: Lane, trial: Trial) -> Lane:
    """Stay, and take the length that the step rule wants to try next."""
    _, length, state = task.method.parts()[1].judge(trial, lane.step_state)
    return aimed(lane._replace(tries=lane.tries + 1), length, state)


def usable(task: Task, lane: Lane) -> Scalar:
    """Whether the lane's next trial is worth making."""
    if task.method.safeguard:
        return positive(lane.length) & positive(-lane.slope)
    # A published rule may step backwards, or uphill.
    return positive(jnp.abs(lane.length)) & jnp.isfinite(lane.slope)


def fault(task: Task, lane: Lane) -> Scalar:
    """The status of a method that has taken no step and tried none, and otherwise `RUNNING`.

    A gradient whose square underflows is no fault of the method's.
    """
    grad = projected(task.box, lane.x, lane.grad)
    has_slope = positive(dot(grad, grad) * jnp.finfo(grad.dtype).eps ** 2)
    is_idle = (lane.tally.steps == 0) & (lane.tally.audit_moves == 0) & (lane.tries == 0)
    cases = [
        (~(is_idle & has_slope), RUNNING),
        (jnp.any(jnp.isnan(lane.direction)), Status.NAN_DIRECTION),
        (jnp.all(lane.direction == 0), Status.ZERO_STEP),
        ((lane.slope >= 0) & task.method.safeguard, Status.UPHILL),
        (~(lane.length > 0) & task.method.safeguard, Status.ZERO_STEP),
    ]
    return first_of(cases, RUNNING)


def turned(task: Task, point: Point, lane: Lane) -> Lane:
    """Take a new direction from `point`, afresh if its age is zero."""
    direction, old = task.method.parts()[0], lane.direction_state
    afresh = (point.age == 0) & (point.tries == 0)
    state = jax.lax.cond(afresh, lambda: like(direction._afresh(point, old), old), lambda: old)
    heading, state = direction(point, state)
    heading = admissible(task, point, heading)
    slope = dot(projected(task.box, lane.x, lane.grad), heading)
    turn = {
        "direction": heading,
        "slope": slope,
        "direction_state": _same_kind(state, old, "direction"),
    }
    return lane._replace(**turn, age=point.age, tries=jnp.int32(point.tries))


def admissible(task: Task, point: Point, heading: Vector) -> Vector:
    """Without the moves of variables that a bound holds or blocks."""
    if task.box is not None:
        heading = point.restrict(jnp.where(task.box.blocks(point.x, heading), 0, heading))
    return heading.astype(point.x.dtype)


def begun(task: Task, point: Point, lane: Lane) -> Lane:
    """Ask the step rule for a first length along the lane's direction."""
    problem, box = point.objective.program, task.box
    line = Line(
        point,
        lane.direction,
        lane.slope,
        at=lambda length: position(problem, box, lane.x, lane.direction, length),
        slope_at=lambda x, grad: _slope(box, x, grad, lane.direction),
    )
    lane = aimed(lane, *task.method.parts()[1].begin(line, lane.step_state))
    return counted(lane, point)


def aimed(lane: Lane, length: Any, step_state: Any = None) -> Lane:
    state = (
        lane.step_state
        if step_state is None
        else _same_kind(step_state, lane.step_state, "step rule")
    )
    return lane._replace(length=like(length, lane.length), step_state=state)


def _same_kind(new: Any, old: Any, part: str) -> Any:
    """`like`, but a state that began as an integer must not be cut back to one."""

    def check(leaf: Any, first: Any) -> None:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        if is_float and not jnp.issubdtype(jnp.result_type(first), jnp.inexact):
            raise TypeError(
                f"The state of the {part} begins as {jnp.result_type(first)} and becomes a float. "
                "Let init return a float, such as 1.0 in place of 1."
            )

    jax.tree.map(check, new, old)
    return like(new, old)


def counted(lane: Lane, point: Point) -> Lane:
    pairs = zip(lane.calls, point.objective.calls, strict=True)
    return lane._replace(calls=Calls(*(old + new if new else old for old, new in pairs)))


def _slope(box: Box | None, x: Vector, grad: Vector, direction: Vector) -> Scalar:
    if box is None:
        return dot(grad, direction)
    return jnp.sum(jnp.where(box.blocks(x, direction) | (direction == 0), 0, grad * direction))


def projected(box: Box | None, x: Vector, grad: Vector) -> Vector:
    return grad if box is None else jnp.where(box.free(x, grad), grad, 0)
