"""The outer step of the augmented Lagrangian: new multipliers and weights between two descents.

If x minimises the penalised f and has no gaps, it is a constrained minimum, since at any feasible
point the penalty is at most zero. So the audit of that function gives the verdict.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, dot, finite_or, largest, vecmat
from jaxdescent.base.pytree import like, select
from jaxdescent.lane import line, schedule
from jaxdescent.lane.schedule import View
from jaxdescent.lane.state import Lane, Penalty, Progress, Standing
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status

_MAX_STEPS = 500  # Of one descent.
_MAX_RETREATS, _MAX_STUCK = 8, 16


def is_due(lane: Lane, change: Scalar) -> Scalar:
    """Whether to end a descent early: the next penalty will undo any further gain."""
    slight = jnp.maximum(-change, -lane.slope) < lane.penalty.enough
    return slight | (lane.nit - lane.penalty.nit >= _MAX_STEPS)


def _view(program: Program, task: Task, lane: Lane) -> View:
    x, last, objective = lane.x, lane.penalty, Objective(program, task.params)
    (fun, grad), (limited, normals) = objective.value_and_grad(x), objective.normals(x)
    gaps, excess = limited.gaps(last.shift), jnp.abs(limited.gaps(0))
    extent = jnp.maximum(jnp.abs(x), jnp.where(task.x0 == 0, 1, jnp.minimum(jnp.abs(task.x0), 1)))
    if task.box is not None:
        extent = jnp.minimum(extent, task.box.upper - task.box.lower)
    normals = finite_or(normals, 0)
    reach = _lengths(normals * extent)
    # Where its gradient vanishes a constraint has no reach, so that at the start sets a floor.
    usual = jnp.maximum(reach, jnp.minimum(last.first_reach, 1))
    rounding = 8 * program.eps * (jnp.sum(jnp.abs(normals * x), axis=1) + jnp.abs(limited.values))
    wanted = jnp.maximum(jnp.minimum(1e-10 * usual, 1e-8), 4 * program.eps * jnp.minimum(usual, 1))
    # A constraint that has stopped improving may have more rounding than its gradient shows.
    allowed = jnp.maximum(rounding, wanted * jnp.where(last.stuck > 1, 16, 1))
    standing = Standing(last.weight * (last.shift + gaps), excess, jnp.all(excess <= allowed))
    sizes = extent, _lengths(finite_or(grad * extent, 0)), reach
    return View(fun, grad, normals, gaps, *sizes, standing, jnp.all(jnp.abs(gaps) <= allowed))


def _lengths(rows: jax.Array) -> jax.Array:
    peak = jnp.max(jnp.abs(rows), axis=-1, keepdims=True)
    return peak[..., 0] * jnp.sqrt(jnp.sum(finite_or(rows / peak, 0) ** 2, axis=-1))


def update(program: Program, task: Task, lane: Lane) -> Lane:
    """End a waiting lane, leave it to the audit, or send it on with a new penalty."""
    last, view, why = lane.penalty, _view(program, task, lane), -lane.status
    begins, stalled = lane.ticks == 0, (why == Status.STALLED) | (why == Status.NO_STEP)
    diverged, may_retreat = why == Status.DIVERGED, last.stuck < _MAX_RETREATS
    runs_away = diverged & (jnp.all(view.standing.excess <= 1e-3 * view.reach) | ~may_retreat)
    strays = diverged | ~(largest(view.gaps / last.reach) <= jnp.maximum(2 * last.gap, 0.5))
    retreats = strays & may_retreat & ~runs_away & ~begins & (why != Status.MAX_STEPS)

    here = {"x": lane.x, "fun": view.fun, "grad": view.grad, "standing": view.standing}
    seen = dataclasses.replace(last, **like(here, {name: getattr(last, name) for name in here}))
    moved = lane.audited is not None and jnp.isfinite(lane.audited)  # By the audit.
    fresh = (last.nit == 0) | (moved & (last.stuck == 0))
    penalty = schedule.following(seen, view, stalled, fresh)
    penalty = select(begins, schedule.first(seen, view), penalty)
    penalty = select(retreats, schedule.retreat(last), penalty)

    # A gap that stays open against a force that drowns f in rounding will not close.
    force = largest(view.standing.multipliers * last.reach) / last.first_pull
    drowns = (penalty.stuck > 2) & (force > program.eps**-0.75) & ~retreats
    hopeless, near = drowns | (penalty.stuck > _MAX_STUCK), _is_near(program, view)
    retries = hopeless & ~near & ~last.retried
    x0 = task.x0 if task.box is None else task.box.clip(task.x0)
    penalty = select(retries, schedule.second(seen, x0), penalty)

    ends: list[tuple[Any, Any]] = [
        (task.stop.default & stalled & last.doubts & ~retreats & ~retries, -Status.INFEASIBLE),
        (hopeless & ~retries, jnp.where(near, Status.STALLED, Status.INFEASIBLE)),
        (runs_away, Status.DIVERGED),
        (lane.nit >= task.stop.max_steps, Status.MAX_STEPS),
        ((stalled | (why == Status.MAX_STEPS)) & view.closed, -why if task.stop.default else why),
        *[(holds & view.closed & ~begins, end) for holds, end in _rules(program, task, lane, view)],
        (begins & ~jnp.isfinite(view.fun), Status.NONFINITE),
        (program.has_checks and view.fun == -jnp.inf, Status.RAISED),
    ]
    status = jnp.int32(RUNNING)
    for holds, end in ends:
        status = jnp.where(holds, jnp.int32(end), status)
    seen = dataclasses.replace(seen, doubts=jnp.bool(False))
    stopped = dataclasses.replace(lane, status=status, ticks=lane.ticks + 1, penalty=seen)
    return select(status == RUNNING, _resumed(stopped, penalty, view, begins), stopped)


def _is_near(program: Program, view: View) -> Scalar:
    """Whether the constraints are so nearly met that noise, not a conflict, is in the way."""
    return jnp.all(view.standing.excess <= program.eps**0.5 * view.reach)


def _rules(program: Program, task: Task, lane: Lane, view: View) -> list[tuple[Scalar, int]]:
    """The user's rules, on the Lagrangian's gradient and on the change over a whole descent."""
    grad, last = view.grad + vecmat(view.standing.multipliers, view.normals), lane.penalty
    grad = line.projected(task.box, lane.x, grad)
    rules = task.stop.met(program.sign, view.fun, grad, lane.x - last.x, last.fun, jnp.bool(True))
    return rules[::-1]


def _resumed(lane: Lane, penalty: Penalty, view: View, begins: Scalar) -> Lane:
    nit, never = lane.nit + ~begins, jnp.full_like(lane.fun, jnp.inf)
    rise = dot(penalty.weight * view.gaps, penalty.shift + view.gaps / 2)
    stiff = jnp.where((penalty.shift != 0) | (view.gaps != 0), penalty.weight, 0)
    bends = penalty.pull / view.extent**2 + vecmat(stiff, view.normals**2)
    return dataclasses.replace(
        lane,
        x=penalty.x,
        length=jnp.zeros_like(lane.length),
        scale=select(begins, finite_or(1 / bends, 0), lane.scale),
        audited=never,
        ceiling=jnp.where(begins, view.fun + rise, jnp.fmax(lane.ceiling, penalty.fun + rise)),
        progress=Progress(never, never, nit),
        nit=nit,
        penalty=dataclasses.replace(penalty, nit=nit),
    )
