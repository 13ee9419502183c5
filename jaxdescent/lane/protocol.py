"""What a back end does with a lane: `start` it, `ask` it for a point, and `tell` it the answer.

None of this depends on the objective, unless the method calls the objective itself.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.factorisations import triangle
from jaxdescent.base.linalg import Matrix, Scalar, Vector, zeros
from jaxdescent.base.pytree import first_of
from jaxdescent.lane import audit, kinks, outer, scaling
from jaxdescent.lane.method import Point
from jaxdescent.lane.state import Calls, Lane, Phase, Progress, Tally, asks, descends
from jaxdescent.lane.task import Task
from jaxdescent.lane.tick import tick
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.kinds.constraints import Lagrangian
from jaxdescent.objective.kinds.squares import Units
from jaxdescent.objective.program import Evaluation, Params, Problem, Program
from jaxdescent.objective.recovery import recovered
from jaxdescent.objective.variables.bounds import limits_of
from jaxdescent.objective.variables.moves import position
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING, Status
from jaxdescent.verdict.stopping import Stop

#: `jax.lax.cond`, or a function like it that computes both branches.
Cond = Callable[..., Any]


class Query(NamedTuple):
    """A point, the `form` of the objective wanted there, and the `limits` of x if needed."""

    x: Vector
    form: Units | Lagrangian | None
    limits: Matrix | None


def start(problem: Problem, task: Task) -> Lane:
    """Return a lane at the task's start. Nothing is evaluated."""
    x = task.x0 if task.box is None else task.box.clip(task.x0)
    (direction, step), n = task.method.parts(), x.size
    vector, zero, count = zeros(n, x.dtype), zeros((), x.dtype), zeros((), np.int32)
    factor = zeros((n, n + 1), x.dtype) if direction.needs_residuals else None
    known = task.method.safeguard, task.key, Objective(problem, task.params, task.box)
    point = Point(x, x[0], x, x, x, jnp.int32(0), x, None, *known, {}, factor=factor)
    shapes = jax.eval_shape(lambda: direction.init(point))
    scales = zeros(problem.constraints, x.dtype) + 1 if problem.constraints else None
    return Lane(
        phase=count + (Phase.MULTIPLIER_POINT if problem.constraints else Phase.START).value,
        status=count + RUNNING,
        x=x,
        fun=zero,
        grad=vector,
        factor=factor,
        direction=vector,
        slope=zero,
        length=zero,
        direction_state=jax.tree.map(lambda leaf: zeros(leaf.shape, leaf.dtype), shapes),
        step_state=jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), step.init(x)),
        scale=vector if task.resumes or problem.constraints else None,
        ceiling=zero + np.nan,
        audited=zero + np.inf,
        met_nan_slope=zeros((), bool),
        progress=Progress(fun=zero, size=zero, nit=count),
        nit=count,
        age=count,
        tries=count,
        ticks=count,
        calls=Calls(values=count, gradients=count, products=count),
        tally=Tally(steps=count, restarts=count, audit_moves=count),
        audit=audit.Audit.before(task, x, direction.needs_residuals) if task.audits else None,
        outer=outer.Outer.before(problem, x) if problem.constraints else None,
        units=Units(x=vector + 1, residual=zero + 1, constraints=scales)
        if problem.is_squares
        else None,
        origin=task.x0 if problem.is_squares else None,
    )


def ask(problem: Problem, task: Task, lane: Lane, for_audit: bool = True) -> Query:
    """Return the next point. A lane that wants none gets x, where the objective is safe to call.

    Without `for_audit`, the audit's points are left to the reviews, which makes a tick shorter.
    """
    length = jnp.where(lane.at(Phase.SEARCH), lane.length, 0)
    task = scaling.scaled(task, lane)
    x, form = position(problem, task.box, lane.x, lane.direction, length), lane.units
    if for_audit and lane.audit is not None:
        x = jnp.where(lane.at(Phase.AUDIT_POINT), lane.audit.point, x)
    if lane.outer is not None:
        x, form = outer.ask(problem, task, lane, x)
    return Query(x, form, limits_of(task.box, x) if problem.needs_limits else None)


def evaluate(
    program: Program,
    jacobian: bool,
    params: Params,
    query: Query,
    *,
    wants_factor: Scalar | None = None,
    unroll: bool = True,
    on_cpu: bool = False,
) -> Evaluation:
    """Where `wants_factor` is false, that is left zero. `unroll` is as in `gram_schmidt`."""

    def once(params: Params, query: Query, wants_factor: Scalar | None) -> Evaluation:
        def at(x: Vector) -> Evaluation:
            return program.evaluate(x, params, query.form, jacobian, on_cpu)

        if query.limits is None:
            found = at(query.x)
        else:
            found = recovered(at, query.x, query.limits, is_plain=not program.constraints)
        if not jacobian:
            return found
        n, rows = query.x.size, found.factor
        factor = functools.partial(triangle, rows, n, unroll and not program.is_long)
        if wants_factor is None:
            return found._replace(factor=factor())
        blank = functools.partial(jnp.zeros, (n, n + 1), rows.dtype)
        return found._replace(factor=jax.lax.cond(wants_factor, factor, blank))

    return program.guarded(once, params, query, wants_factor)


def tell(
    problem: Problem,
    task: Task,
    lane: Lane,
    evaluation: Evaluation,
    *,
    asked: Scalar | bool | None = None,
    cond: Cond = jax.lax.cond,
    for_audit: bool = True,
) -> tuple[Lane, History | None]:
    """Advance a lane by the point that it asked for. Also returns the history's row for that.

    A lane that wants no point is left as it is. `asked=True` says that this one does.
    """
    after, row = descend(problem, task, lane, evaluation, asked, cond)
    return measure(problem, task, after, lane.phase, evaluation, cond, for_audit), row


def descend(
    problem: Problem,
    task: Task,
    lane: Lane,
    evaluation: Evaluation,
    asked: Scalar | bool | None,
    cond: Cond,
) -> tuple[Lane, History | None]:
    """The first half of `tell`, for a point of the descent. It leaves `audit` and `outer` alone."""
    asked = asks(lane.phase) if asked is None else asked
    descending = asked if lane.audit is lane.outer is None else descends(lane.phase)
    task = scaling.scaled(task, lane)
    own, objective = task, outer.objective(problem, task, lane)
    if lane.outer is not None:  # The user's rules apply to the outer iteration.
        own = dataclasses.replace(task, stop=Stop(max_steps=task.stop.max_steps))
    descent = lane._replace(audit=None, outer=None)
    after, row = tick(objective, own, descent, evaluation, descending, cond)
    after = after._replace(audit=lane.audit, outer=lane.outer, ticks=lane.ticks + asked)
    if lane.outer is not None:
        fun = evaluation.objective if lane.units is None else lane.units.value(evaluation.objective)
        row = row and dataclasses.replace(row, fun=fun)
        after = outer.after_tick(task, lane, after)
    elif lane.audit is not None:
        stuck = (after.status == Status.STALLED.value) | (after.status == Status.NO_STEP.value)
        if task.stop.default:
            stuck |= after.status == Status.MAX_STEPS.value
        doubtful = descending & stuck
        after = after._replace(phase=first_of([(doubtful, task.audit_phase)], after.phase))
        after = kinks.after_tick(task.box, lane, after) if task.kinks else after
    if lane.units is not None and lane.outer is None:
        after = scaling.rescaled(problem, task, lane, after, evaluation)
    return after, row


def measure(
    problem: Problem,
    task: Task,
    lane: Lane,
    phase: Scalar,
    evaluation: Evaluation,
    cond: Cond,
    for_audit: bool,
) -> Lane:
    """The second half, for a point that the audit or the outer iteration asked for in `phase`."""

    def recorded(own: Phase, record: Callable[..., Any], part: Any) -> tuple[Any, Any]:
        new = functools.partial(record, problem, scaling.scaled(task, lane), lane, evaluation)
        return cond(phase == own.value, new, lambda: (lane.phase, part))

    if lane.outer is not None:
        after, part = recorded(Phase.MULTIPLIER_POINT, outer.record, lane.outer)
        lane = lane._replace(phase=after, outer=part)
    if for_audit and lane.audit is not None:
        after, part = recorded(Phase.AUDIT_POINT, audit.record, lane.audit)
        lane = lane._replace(phase=after, audit=part)
    return lane
