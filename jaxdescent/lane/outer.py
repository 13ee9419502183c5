"""The outer iteration of the augmented Lagrangian, as phases of a lane.

Between two descents the lane asks for f and its gradient without the penalty. If x has moved far,
it then asks for the constraints' Jacobian, which sets their scales: by rows, each the gradient of
one constraint, or by central differences if that takes fewer points.

If x minimises the penalised f and has no gaps, it is a constrained minimum, since at any feasible
point the penalty is at most zero. So the audit of that function gives the verdict.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import (
    Matrix,
    Scalar,
    Vector,
    dot,
    finite_or,
    largest,
    vecmat,
    with_row,
    zeros,
)
from jaxdescent.base.pytree import first_of, once, select
from jaxdescent.lane import line, scaling, schedule
from jaxdescent.lane.schedule import Assessment, Feasibility, Penalty
from jaxdescent.lane.state import Lane, Phase, descends
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.kinds.constraints import Lagrangian, Limited
from jaxdescent.objective.program import Evaluation, Problem
from jaxdescent.objective.variables.moves import position, typical_size
from jaxdescent.results.status import RUNNING, Status
from jaxdescent.verdict.candidate import irregular

_MAX_STEPS = 500  # Of one descent.
_MAX_REPEATS, _MAX_STUCK = 8, 16
_FAR = 0.1  # The relative move of a variable after which the Jacobian is measured again.
_RETRY_MOVES = (0.05, 1, 0.25)  # How far from x0 each retry begins, relative to its size.


class Iterate(NamedTuple):
    """Where a descent ended, with f and its gradient, and the steps until then."""

    x: Vector
    fun: Scalar
    grad: Vector
    feasibility: Feasibility
    nit: Scalar


class Outer(NamedTuple):
    """The state of the outer iteration.

    Attributes:
        begun: Whether the first penalty has been set.
        from_start: Whether this descent began near x0 again, and not at `last`.
        taken: The points asked for since the last descent. The first gave `plain`.
        jacobian: That of the constraints at `jacobian_x`, or by differences its transpose.
    """

    penalty: Penalty
    last: Iterate
    begun: Scalar
    from_start: Scalar
    taken: Scalar
    plain: Evaluation
    jacobian: Matrix
    jacobian_x: Vector

    @classmethod
    def before(cls, problem: Problem, x: Vector) -> "Outer":
        count = problem.constraints
        sizes = zeros(x.size + 1, x.dtype) if problem.is_squares else None
        nan, each, unknown = (zeros(shape, x.dtype) + np.nan for shape in ((), count, x.size))
        no = zeros((), bool)
        limited = Limited(each, each, each)
        shape = (count, x.size) if _by_rows(count, x.size) else (x.size, count)
        return cls(
            penalty=Penalty.before(count, x.dtype),
            last=Iterate(x, nan, unknown, Feasibility(each, each, no), zeros((), np.int32)),
            begun=no,
            from_start=no,
            taken=zeros((), np.int32),
            plain=Evaluation(unknown, nan, unknown, None, None, limited, no, sizes),
            jacobian=zeros(shape, x.dtype),
            jacobian_x=unknown,
        )


def _by_rows(constraints: int, variables: int) -> bool:
    return constraints <= 2 * variables


def _lagrangian(lane: Lane) -> Lagrangian:
    shift, weight = lane.outer.penalty[:2]
    return Lagrangian(jnp.ones((), shift.dtype), jnp.zeros_like(shift), shift, weight, lane.units)


def objective(problem: Problem, task: Task, lane: Lane) -> Objective:
    """The function that the lane descends."""
    form = lane.units if lane.outer is None else _lagrangian(lane)
    return Objective(problem, task.params, task.box, form)


def _side(problem: Problem, task: Task, lane: Lane, k: Scalar, sign: Any) -> Vector:
    """One end of the central difference in variable k."""
    step = problem.eps ** (1 / 3) * typical_size(task.x0, lane.x) * (jnp.arange(lane.x.size) == k)
    return position(problem, task.box, lane.x, step, sign)


def ask(problem: Problem, task: Task, lane: Lane, x: Vector) -> tuple[Vector, Lagrangian]:
    """`x` is the point that the lane wants in its other phases."""
    k, own = lane.outer.taken - 1, lane.at(Phase.MULTIPLIER_POINT)
    wanted = Lagrangian.plain(problem.constraints, x.dtype)
    if _by_rows(problem.constraints, x.size):
        wanted = wanted._replace(objective=k < 0, linear=jnp.arange(problem.constraints) == k)
    else:
        x = jnp.where(own, _side(problem, task, lane, k >> 1, 1 - 2 * (k & 1)), x)
    form = select(own, wanted, _lagrangian(lane)._replace(units=None))
    return x, form._replace(units=lane.units)


def record(problem: Problem, task: Task, lane: Lane, found: Evaluation) -> tuple[Scalar, Outer]:
    outer, x = lane.outer, lane.x
    k, is_first = outer.taken - 1, outer.taken == 0
    if _by_rows(problem.constraints, x.size):
        total, row = problem.constraints, found.grad
    else:
        total, k, row = 2 * x.size, k >> 1, found.limited.values
        width = jnp.sum(_side(problem, task, lane, k, 1) - _side(problem, task, lane, k, -1))
        row = jnp.where(outer.taken & 1, row, (outer.jacobian[k] - row) / width)
    allowed = _FAR * (jnp.abs(x) + _FAR * typical_size(task.x0, x))
    is_stale = ~outer.begun | jnp.any(jnp.abs(x - outer.jacobian_x) > allowed)
    plain = found._replace(factor=None, objective=None, raised=problem.has_checks and found.raised)
    outer = outer._replace(
        taken=outer.taken + 1,
        plain=select(is_first, plain, outer.plain),
        jacobian=with_row(outer.jacobian, k, row, ~is_first),
        jacobian_x=jnp.where(is_first, outer.jacobian_x, x),
    )
    more = jnp.where(is_first, is_stale, outer.taken <= total)
    return first_of([(more, Phase.MULTIPLIER_POINT)], Phase.MULTIPLIERS), outer


def after_tick(task: Task, before: Lane, lane: Lane) -> Lane:
    """Take over from a descent that has stopped, or whose gains the next penalty would undo."""
    change = dot(line.projected(task.box, before.x, before.grad), lane.x - before.x)
    slight = jnp.maximum(-change, -lane.slope) < lane.outer.penalty.tolerance
    is_due = (lane.nit > before.nit) & (slight | (lane.nit - lane.outer.last.nit >= _MAX_STEPS))
    # A retry that is outside f's domain goes back to where the last attempt ended.
    outside = (lane.status == Status.NONFINITE) & lane.outer.from_start
    failed = ((lane.status == Status.NONFINITE) & ~outside) | (lane.status == Status.RAISED)
    stops = descends(before.phase) & (lane.at(Phase.DONE) | is_due) & ~failed
    return lane._replace(
        x=select(stops & outside, lane.outer.last.x, lane.x),
        phase=first_of([(stops, Phase.MULTIPLIER_POINT)], lane.phase),
    )


def _lengths(rows: jax.Array) -> jax.Array:
    """The 2-norm of each row, without overflow."""
    peak = jnp.max(jnp.abs(rows), axis=-1, keepdims=True)
    return peak[..., 0] * jnp.sqrt(jnp.sum(finite_or(rows / peak, 0) ** 2, axis=-1))


def _assess(eps: float, outer: Outer, normals: Matrix, extent: Vector) -> Assessment:
    (x, fun, grad, *_), limited, last = outer.plain, outer.plain.limited, outer.penalty
    gaps, excess = limited.gaps(last.shift), jnp.abs(limited.gaps(0))
    scale = _lengths(normals * extent)
    # Where its gradient vanishes a constraint has no scale, so that at the start sets a floor.
    usual = jnp.maximum(scale, jnp.minimum(last.first_constraint_scale, 1))
    rounding = 8 * eps * (jnp.sum(jnp.abs(normals * x), axis=1) + jnp.abs(limited.values))
    wanted = jnp.maximum(jnp.minimum(1e-10 * usual, 1e-8), 4 * eps * jnp.minimum(usual, 1))
    # A constraint that has stopped improving may have more rounding than its gradient shows.
    allowed = jnp.maximum(rounding, wanted * jnp.where(last.stuck > 1, 16, 1))
    feasibility = Feasibility(last.weight * (last.shift + gaps), excess, jnp.all(excess <= allowed))
    # A descent that began where f is flat can end where it is flat too, but far below.
    seen = finite_or(jnp.minimum(outer.last.fun - fun, jnp.abs(fun)), 0)
    scales = jnp.maximum(_lengths(finite_or(grad * extent, 0)), seen), scale
    return Assessment(fun, gaps, *scales, feasibility, jnp.all(jnp.abs(gaps) <= allowed))


def _retry_start(problem: Problem, task: Task, retries: Scalar) -> Vector:
    """A point near x0 and off its bounds, since a constraint's gradient often vanishes on one."""
    x0, box = task.x0 if task.box is None else task.box.clip(task.x0), task.box
    size = typical_size(x0, x0) * jnp.array(_RETRY_MOVES, x0.dtype)[retries - 1]
    move = size * irregular(x0.size, retries, x0.dtype)
    if box is not None:
        room = jnp.where(move > 0, box.upper - x0, x0 - box.lower)
        move = jnp.where(room < jnp.minimum(size, (box.upper - box.lower) / 2), -move, move)
        move = jnp.clip(move, (box.lower - x0) / 2, (box.upper - x0) / 2)
    return position(problem, box, x0, move, 1)


def update(problem: Problem, task: Task, lane: Lane) -> Lane:
    """End the run, leave it to the audit, or begin a descent with a new penalty."""
    outer, eps, why, last = lane.outer, problem.eps, lane.status, lane.outer.penalty
    normals = finite_or(outer.jacobian, 0)
    normals = normals if _by_rows(problem.constraints, lane.x.size) else normals.T
    extent = typical_size(task.x0, lane.x)
    if task.box is not None:
        extent = jnp.minimum(extent, task.box.upper - task.box.lower)
    now, begins = _assess(eps, outer, normals, extent), ~outer.begun
    excess = now.feasibility.excess
    stalled, diverged = (why == Status.STALLED) | (why == Status.NO_STEP), why == Status.DIVERGED
    may_repeat = last.stuck < _MAX_REPEATS
    is_close = jnp.all(excess <= 1e-3 * now.constraint_scale)
    unbounded = diverged & (is_close | ~may_repeat)
    widened = ~(largest(now.gaps / last.constraint_scale) <= jnp.maximum(2 * last.gap, 0.5))
    outside = why == Status.NONFINITE
    repeats = (diverged | widened) & may_repeat & ~unbounded & ~begins & (why != Status.MAX_STEPS)
    repeats = once(repeats & ~outside)

    moved = lane.audit is not None and lane.audit.moved
    elsewhere = (outer.last.nit == 0) | (moved & (last.stuck == 0))
    penalty = schedule.following(last, now, stalled, elsewhere)
    penalty = select(begins, schedule.first(last, now), penalty)
    penalty = select(repeats, schedule.repeated(last), penalty)
    here = Iterate(lane.x, now.fun, outer.plain.grad, now.feasibility, lane.nit)
    origin = select(repeats, outer.last, here)

    # A gap that stays open while λc is so large that f is lost in its rounding will not close.
    force = largest(now.feasibility.multipliers * last.constraint_scale)
    hides_f = (penalty.stuck > 2) & (force / last.first_objective_scale > eps**-0.75) & ~repeats
    cannot_close = once(hides_f | (penalty.stuck > _MAX_STUCK) | outside)
    is_noise = jnp.all(excess <= eps**0.5 * now.constraint_scale)
    fails = (cannot_close & ~is_noise) | (diverged & ~may_repeat & ~is_close)
    retries = once(fails & (last.retries < len(_RETRY_MOVES)))
    penalty = select(retries, schedule.retry(last), penalty)
    origin, from_start = select(retries, here, origin), retries | (repeats & outer.from_start)

    # The user's rules apply to the Lagrangian's gradient, and to the change over a whole descent.
    change = lane.x - outer.last.x, now.fun, line.projected(task.box, lane.x, lane.grad)
    move, fun, grad = change if lane.units is None else lane.units.unscaled(*change)
    previous = outer.last.fun if lane.units is None else lane.units.value(outer.last.fun)
    rules = task.stop.met(problem.sign, fun, grad, move, previous, jnp.bool(True))
    settled = (stalled | (why == Status.MAX_STEPS)) & now.closed
    ends: list[tuple[Any, Any]] = [
        (outer.plain.raised, Status.RAISED),
        (begins & ~jnp.isfinite(now.fun), Status.NONFINITE),
        *[(holds & now.closed & ~begins, end) for holds, end in rules],
        (settled, why),
        (lane.nit >= task.stop.max_steps, Status.MAX_STEPS),
        (unbounded & ~retries, Status.DIVERGED),
        (cannot_close & ~retries, first_of([(is_noise, Status.STALLED)], Status.INFEASIBLE)),
    ]
    status = first_of(ends, RUNNING)
    phases = [(status != RUNNING, Phase.DONE)]
    if task.stop.default:
        is_stuck = (status == RUNNING) & stalled & last.audits_stall & ~repeats & ~retries
        phases.insert(0, (is_stuck | (settled & (status == why)), task.audit_phase))
        status = first_of([(is_stuck, Status.INFEASIBLE)], status)
    elif task.audits:
        phases.insert(0, (settled & stalled & (status == why), task.audit_phase))
    phase = first_of([*phases, (penalty.is_similar, Phase.RESUME)], Phase.START)
    outer = outer._replace(begun=jnp.bool(True), taken=jnp.int32(0))
    last, here = last._replace(audits_stall=jnp.bool(False)), here._replace(nit=outer.last.nit)
    stopped = lane._replace(
        phase=phase, status=status, outer=outer._replace(penalty=last, last=here)
    )

    nit, rise = lane.nit + ~begins, dot(penalty.weight * now.gaps, penalty.shift + now.gaps / 2)
    active = jnp.where((penalty.shift != 0) | (now.gaps != 0), penalty.weight, 0)
    curvature = penalty.objective_scale / extent**2 + vecmat(active, normals**2)
    resumed = stopped._replace(
        x=select(from_start, _retry_start(problem, task, penalty.retries), origin.x),
        scale=select(begins, finite_or(1 / curvature, 0), lane.scale),
        ceiling=jnp.where(begins, now.fun + rise, jnp.fmax(lane.ceiling, origin.fun + rise)),
        nit=nit,
        audited=jnp.full_like(lane.audited, jnp.inf),
        audit=lane.audit and lane.audit._replace(moved=jnp.bool(False)),
        outer=outer._replace(penalty=penalty, last=origin._replace(nit=nit), from_start=from_start),
    )
    after = select(once(status == RUNNING), resumed, stopped)
    if lane.units is None:
        return after
    scale = jnp.maximum(now.constraint_scale, excess)
    wanted, again = scaling.for_constraints(task, lane, outer.plain, scale)
    phase, anew = jnp.int32(Phase.MULTIPLIER_POINT), lane.outer._replace(taken=jnp.int32(0))
    return select(once(begins & wanted), again._replace(phase=phase, outer=anew), after)
