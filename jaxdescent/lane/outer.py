"""The outer step of the augmented Lagrangian: new multipliers and weights between two descents.

If x minimises the penalised f and has no gaps, it is a constrained minimum, since at any feasible
point the penalty is at most zero. So the audit of that function gives the verdict.

Sizes are changes over a long move of x. The units of f and of each constraint then drop out.
"""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, largest, vecmat
from jaxdescent.base.pytree import like, select
from jaxdescent.lane import line
from jaxdescent.lane.state import Lane, Penalty, Progress, Standing
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status

KNOBS = dict(K=10, NAR=0.1, EX=1, FF=1e-3, E0=1e-4, EN=1e-4, EASE=1e3, STRAY=1, SC=1, ALL=0, STEPS=200, GLOBAL=0, KEEP=1, RK=0, G=10, INF=0.75, G2=10, FLOOR=0.01, MOVED=1, STUCK=0.9, EST=0)
_now = __import__("threading").local()


def P(name, default=None):
    knobs = getattr(_now.task.method, "knobs", None)
    return KNOBS[name] if knobs is None else knobs[list(KNOBS).index(name)]


_MAX_STUCK = 16


class _View(NamedTuple):
    """The end of a descent. `fun` and `grad` are the user's, and `normals` the constraints'."""

    fun: Scalar
    grad: Vector
    normals: Matrix
    gaps: Vector
    extent: Vector
    pull: Scalar
    reach: Vector
    standing: Standing
    closed: Scalar  # Whether no gap is left, so that only active constraints have multipliers.


def is_due(task: Task, lane: Lane, change: Scalar) -> Scalar:
    """Whether to end a descent early: the next penalty will undo any further gain."""
    _now.task = task
    slight = jnp.maximum(-change, -lane.slope) < lane.penalty.enough
    return slight | (lane.nit - lane.penalty.nit >= P("STEPS"))


def _view(program: Program, task: Task, lane: Lane) -> _View:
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
    return _View(fun, grad, normals, gaps, *sizes, standing, jnp.all(jnp.abs(gaps) <= allowed))


def _lengths(rows: jax.Array) -> jax.Array:
    peak = jnp.max(jnp.abs(rows), axis=-1, keepdims=True)
    return peak[..., 0] * jnp.sqrt(jnp.sum(finite_or(rows / peak, 0) ** 2, axis=-1))


def _first(last: Penalty, view: _View) -> Penalty:
    """The first penalty. A size that the gradient does not give comes from the value."""
    pull = jnp.maximum(view.pull, P("FF", 1e-3) * jnp.abs(view.fun))
    reach = jnp.maximum(view.reach, P("EX", 1) * view.standing.excess)
    pull, reach = (jnp.where(size > 0, size, 1) for size in (pull, reach))
    return dataclasses.replace(
        last,
        weight=P("K") * (pull / reach) / reach,
        enough=P("E0", 1e-4) * pull,
        pull=pull,
        reach=reach,
        first_reach=reach,
        first_pull=pull,
        gap=largest(view.gaps / reach),
    )


def _next(last: Penalty, view: _View, stalled: Scalar, is_first: Scalar) -> Penalty:
    """Take the multipliers that the gaps imply, and add weight where a gap is slow to close."""
    pull, reach = jnp.maximum(view.pull, last.pull / 100), jnp.maximum(view.reach, last.reach / 100)
    least = float(jnp.finfo(reach.dtype).eps) ** 0.5 * jnp.minimum(last.first_reach, 1)
    reach = jnp.maximum(jnp.maximum(reach, least), view.standing.excess)
    before, gap = largest(view.gaps / last.reach), largest(view.gaps / reach)
    slow = (jnp.abs(view.gaps) / last.reach > P("NAR") * last.gap) & ~view.closed & ~is_first
    stuck = jnp.where((before > P('STUCK') * last.gap) & ~view.closed & ~is_first, last.stuck + 1, 0)
    usual = P("K") * (pull / reach) / reach
    slow |= (stuck > 0) | (jnp.any(slow) & (P("GLOBAL") > 0))
    growth = jnp.where(stuck > 1, P("G2"), P("G"))
    weight = jnp.where(slow, jnp.maximum(growth * last.weight, usual), last.weight)
    # A start far away gives weights so great that a descent would crawl along the constraints.
    eases = ~jnp.any(slow) & (weight > P("EASE", 1e3) * usual) & (is_first | ~stalled | (P('EST') > 0))
    weight = jnp.where(eases, jnp.maximum(weight / 100, usual), jnp.maximum(weight, usual * P("FLOOR")))
    return dataclasses.replace(
        last,
        shift=view.standing.multipliers / weight,
        weight=weight,
        enough=jnp.where(view.closed | (stuck > 0), 0, P("EN", 1e-4) * dot(last.weight * view.gaps, view.gaps)),
        keeps=((stuck == 0) | (P("KEEP") > 1)) & (jnp.all(weight == last.weight) | (P("KEEP") > 0)),
        doubts=stuck > 0,
        pull=pull,
        reach=reach,
        gap=gap,
        stuck=stuck,
    )


def _retreat(last: Penalty) -> Penalty:
    """The descent ran away from the constraints, so it is repeated with more weight."""
    weights = {"weight": last.weight * P("G"), "shift": last.shift / P("G")}
    return dataclasses.replace(last, **weights, keeps=jnp.bool(False), stuck=last.stuck + 1)


def update(program: Program, task: Task, lane: Lane) -> Lane:
    """End a waiting lane, leave it to the audit, or send it on with a new penalty."""
    _now.task = task
    last, view, why = lane.penalty, _view(program, task, lane), -lane.status
    begins, stalled = lane.ticks == 0, (why == Status.STALLED) | (why == Status.NO_STEP)
    strays = ~(largest(view.gaps / last.reach) <= jnp.maximum(2 * last.gap, P("STRAY", 1)))
    strays = (strays | (why == Status.DIVERGED)) & ~begins & (why != Status.MAX_STEPS)
    runs_away = (why == Status.DIVERGED) & (
        jnp.all(view.standing.excess <= 1e-3 * view.reach) | (last.stuck >= 8)
    )
    retreats = strays & ~runs_away & (last.stuck < 8)
    here: dict[str, Any] = {"x": lane.x, "fun": view.fun, "grad": view.grad, "standing": view.standing}
    seen = dataclasses.replace(last, **like(here, {name: getattr(last, name) for name in here}))
    penalty = select(begins, _first(seen, view), _next(seen, view, stalled, (last.nit == 0) | (jnp.isfinite(lane.audited) & (last.stuck == 0) & (P('MOVED') > 0))))
    penalty = select(retreats, _retreat(last), penalty)

    force = largest(view.standing.multipliers * last.reach) / last.first_pull
    hopeless = (penalty.stuck > _MAX_STUCK) | ((penalty.stuck > 2) & (force > program.eps ** -P("INF")) & ~retreats)
    retries = hopeless & ~last.retried & (P("RK") > 0) & ~_is_near(program, view)
    anew = dataclasses.replace(
        seen,
        x=task.x0 if task.box is None else task.box.clip(task.x0),
        shift=0 * last.shift,
        weight=P("RK") * last.first_pull / last.first_reach**2,
        pull=last.first_pull,
        reach=last.first_reach,
        gap=last.gap + jnp.inf,
        enough=P("E0") * last.first_pull,
        stuck=0 * last.stuck,
        retried=jnp.bool(True),
        keeps=jnp.bool(False),
        doubts=jnp.bool(False),
    )
    penalty = select(retries, anew, penalty)
    audits = task.stop.default & stalled & last.doubts & ~retreats & ~retries
    ends: list[tuple[Any, Any]] = [
        (audits, -Status.INFEASIBLE),
        (
            hopeless & ~retries,
            jnp.where(_is_near(program, view), Status.STALLED, Status.INFEASIBLE),
        ),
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
    ticks = lane.ticks + 1
    seen = dataclasses.replace(seen, doubts=jnp.bool(False))
    stopped = dataclasses.replace(lane, status=status, ticks=ticks, penalty=seen)
    resumed = _resumed(stopped, penalty, view, begins)
    return select(status == RUNNING, resumed, stopped)


def _is_near(program: Program, view: _View) -> Scalar:
    """Whether the constraints are so nearly met that noise, not a conflict, is in the way."""
    return jnp.all(view.standing.excess <= program.eps**0.5 * view.reach)


def _rules(program: Program, task: Task, lane: Lane, view: _View) -> list[tuple[Scalar, int]]:
    """The user's rules, on the Lagrangian's gradient and on the change over a whole descent."""
    grad, last = view.grad + vecmat(view.standing.multipliers, view.normals), lane.penalty
    grad = line.projected(task.box, lane.x, grad)
    rules = task.stop.met(program.sign, view.fun, grad, lane.x - last.x, last.fun, jnp.bool(True))
    return rules[::-1]


def _resumed(lane: Lane, penalty: Penalty, view: _View, begins: Scalar) -> Lane:
    nit, never = lane.nit + ~begins, jnp.full_like(lane.fun, jnp.inf)
    rise = dot(penalty.weight * view.gaps, penalty.shift + view.gaps / 2)
    stiff = jnp.where(
        (penalty.shift != 0) | (view.gaps != 0) | (P("ALL", 0) > 0), penalty.weight, 0
    )
    bends = penalty.pull / view.extent**2 + vecmat(stiff, view.normals**2)
    return dataclasses.replace(
        lane,
        x=penalty.x,
        length=jnp.zeros_like(lane.length),
        scale=select(begins, P("SC", 1) * finite_or(1 / bends, 0), lane.scale),
        audited=never,
        ceiling=jnp.where(begins, view.fun + rise, jnp.fmax(lane.ceiling, penalty.fun + rise)),
        progress=Progress(never, never, nit),
        nit=nit,
        penalty=dataclasses.replace(penalty, nit=nit),
    )
