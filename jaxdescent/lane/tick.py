"""The tick, which advances a lane by one trial point."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, largest, norm
from jaxdescent.base.pytree import select
from jaxdescent.lane import line, outer
from jaxdescent.lane.method import Point, Trial
from jaxdescent.lane.state import Lane, Progress, penalised
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.objective.variables.moves import resolution
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING, Status

_LONG_SEARCH = 8  # Rejected trials.
_MAX_RETURNS = 40  # Each at least halves the step, and the later ones do far more.
_ANY_UNIT = 1e60  # No minimum lies further out, whatever the units.

Ends = list[tuple[Any, int]]
Notes = dict[str, Scalar]


def tick(program: Program, task: Task, lane: Lane) -> tuple[Lane, History | None]:
    """Evaluate one trial point, then move there and turn, or stay and pick the next length.

    Under `vmap` both outcomes are computed and one is selected. A lane that is not running keeps
    its result. Also returns the history's row for this tick, whose `nit` is -1 if there is none.
    """
    plain, task = task, penalised(task, lane)
    (direction, step), guarded = task.method.parts(), task.method.safeguard
    running, reset = lane.status == RUNNING, lane.length == 0
    x, fun, grad, trial, finite, good, accepted, gives_up = line.attempt(program, task, lane)
    diverged = ~reset & _runs_away(program, task, lane, x, trial)
    raised = program.has_checks and fun == -jnp.inf
    moves = running & (reset | accepted | (finite & diverged) | raised)
    again: Any = step.trusts and running & ~moves & ~gives_up & guarded & (
        lane.tries < _MAX_RETURNS
    )
    if step.trusts:  # It turns anew from where it is.
        x, fun, grad = select(again, (lane.x, lane.fun, lane.grad), (x, fun, grad))
        moves, finite, gives_up = moves | again, finite | again, ~moves & ~again
    names = (*direction.diagnostics, *step.diagnostics) if task.rows else ()
    blank = {name: jnp.full_like(fun, jnp.nan) for name in names}

    def move() -> tuple[Lane, Notes]:
        after, ends, notes = _move(program, task, lane, x, fun, grad, trial, again)
        away = -Status.DIVERGED if task.constrained else Status.DIVERGED  # Its penalty may be weak.
        ends += [(diverged, away), (~finite, Status.NONFINITE), (raised, Status.RAISED)]
        return _ended(after, ends), {name: notes.get(name, blank[name]) for name in names}

    def stay() -> tuple[Lane, Notes]:
        return _ended(line.retried(task, lane, trial), [(good & ~finite, Status.NONFINITE)]), blank

    after, notes = jax.lax.cond(moves, move, stay)
    if step.redraws:
        objective = Objective(program, task.params, task.box)
        point = _point(objective, task, lane, after.x, after.fun, after.grad, after.age)
        after = line.begun(task, point, after)
        notes = {name: point.notes.get(name, notes[name]) for name in names}

    usable = line.usable(task, after) & (moves | ~gives_up)
    # A line that fails resets the direction. If that would change nothing, the run is over.
    resets = guarded and bool(jax.tree.leaves(lane.direction_state))
    stuck = ~usable & (after.status == RUNNING) & ~(resets & (after.age > 0))
    failure = _audited(task, Status.STALLED if guarded else Status.NO_STEP)
    after = _ended(line.aimed(after, jnp.where(usable, after.length, 0)), [(stuck, failure)])
    small = ("length", "step_state", "status", "calls", "tries")  # All that staying can change.
    kept = {name: select(running, getattr(after, name), getattr(lane, name)) for name in small}
    after = dataclasses.replace(after, ticks=lane.ticks + running, **kept)
    if not task.rows:
        return after, None
    placed = jnp.isinf(lane.progress.size)  # By the user or by the audit.
    nit = jnp.where(moves & ~jnp.bool(again) & (~reset | placed), after.nit, -1)
    size = norm(line.projected(task.box, x, grad))
    if task.constrained:
        fun = Objective(program, plain.params).value(x)
    return after, History(nit, x, fun, size, jnp.where(reset, jnp.nan, lane.length), notes)


def _move(
    program: Program,
    task: Task,
    lane: Lane,
    x: Vector,
    fun: Scalar,
    grad: Vector,
    trial: Trial,
    again: Any,
) -> tuple[Lane, Ends, Notes]:
    """Go to the evaluated point, start a new line from it, and test the stopping rules there."""
    step = task.method.parts()[1]
    objective, reset = Objective(program, task.params, task.box), lane.length == 0
    stepped = ~(reset | again)
    nit, age = lane.nit + stepped, jnp.where(reset, 0, lane.age + stepped)
    if task.constrained:
        age = jnp.where(reset & lane.penalty.keeps, lane.age, age)
    point = _point(objective, task, lane, x, fun, grad, age)
    if task.constrained:
        point = dataclasses.replace(point, y=jnp.where(reset, 0, point.y))
    if step.trusts:
        point = dataclasses.replace(point, tries=jnp.where(again, lane.tries + 1, 0))
    size = largest(point.grad) if task.stop.default else norm(point.grad)
    fell = fun < lane.progress.fun - trial.noise
    progress = Progress(jnp.where(fell, fun, lane.progress.fun), size, nit)
    after = dataclasses.replace(
        lane,
        x=x,
        fun=fun,
        grad=grad,
        step_state=select(~reset, step.judge(trial, lane.step_state)[2], lane.step_state),
        ceiling=jnp.where(lane.ticks == 0, fun, lane.ceiling),
        progress=select(fell | (size < lane.progress.size), progress, lane.progress),
        nit=nit,
    )
    after = line.turned(task, point, after)
    after = line.counted(after, objective) if step.redraws else line.begun(task, point, after)

    stalled = task.method.safeguard & (nit - after.progress.nit > step.patience)
    if task.stop.default:
        # A published rule goes on after an audit that fails, so it is not audited at every step.
        due = ~reset & (task.method.safeguard | (nit % 16 == 0))
        # A long search that ends no lower shows that f and its gradient disagree at this scale.
        futile = stepped & (lane.tries >= _LONG_SEARCH) & (fun >= lane.fun)
        stalled |= (due & (futile | _negligible(program, task, point, trial, after))) | (size == 0)
    ends: Ends = [(stalled, Status.STALLED), (nit >= task.stop.max_steps, Status.MAX_STEPS)]
    if task.constrained:
        penalty = dataclasses.replace(lane.penalty, keeps=jnp.bool(False))
        after = dataclasses.replace(after, penalty=penalty)
        ends.insert(0, (stepped & outer.is_due(after, trial.change), Status.UNFINISHED))
    ends = [(holds, _audited(task, status)) for holds, status in ends]
    stepped &= jnp.any(lane.direction != 0)  # A method may pause, as in a warm-up.
    met = task.stop.met(program.sign, fun, point.grad, point.s, lane.fun, stepped)
    return after, ends + met[::-1], point.notes


def _ended(lane: Lane, ends: Ends) -> Lane:
    """Set the status to that of the last end which holds, if any does."""
    status = lane.status
    for holds, end in ends:
        status = jnp.where(holds, jnp.int32(end), status)
    return dataclasses.replace(lane, status=status)


def _audited(task: Task, status: int) -> int:
    """Under the default rule a failure waits for the audit, which may overturn it."""
    return -status if task.stop.default else status


def _runs_away(program: Program, task: Task, lane: Lane, x: Vector, trial: Trial) -> Scalar:
    """Whether f is still falling where x or f has left the scale of the start far behind."""
    root = float(jnp.finfo(x.dtype).max) ** 0.5  # Beyond it, squares overflow.
    far = jnp.maximum(min(root, _ANY_UNIT), program.eps**-2 * largest(task.x0))
    deep = root * (1 + jnp.abs(lane.ceiling))
    away = jnp.abs(x) > far
    if task.box is not None:
        away &= jnp.isinf(jnp.where(x > 0, task.box.upper, task.box.lower))
        deep = jnp.where(jnp.all(jnp.isfinite(task.box.upper - task.box.lower)), jnp.inf, deep)
    return (trial.fun < lane.fun) & ((jnp.any(away) & (trial.slope < 0)) | (trial.fun < -deep))


def _point(
    objective: Objective, task: Task, lane: Lane, x: Vector, fun: Scalar, grad: Vector, age: Scalar
) -> Point:
    box, key, guarded = task.box, task.key, task.method.safeguard
    s, y = x - lane.x, jnp.where(age == 0, 0, grad - lane.grad)
    free = None
    if box is not None:
        # Leaving out the variables that stayed on a bound makes a quasi-Newton matrix learn the
        # inverse of the free variables' Hessian, not a block of the whole inverse.
        y = jnp.where((s == 0) & ((x <= box.lower) | (x >= box.upper)), 0, y)
        free, grad = box.free(x, grad), line.projected(box, x, grad)
    if key is not None:
        key = key if task.index is None else jax.random.fold_in(key, task.index)
        key = jax.random.fold_in(key, lane.ticks)
    return Point(x, fun, grad, s, y, age, lane.scale, free, guarded, key, objective, {})


def _negligible(program: Program, task: Task, point: Point, trial: Trial, after: Lane) -> Scalar:
    """Whether the step was too small to matter, or the next will be, which calls for an audit."""
    step, change, share = point.s, trial.change, 1e-2
    if task.method.parts()[1].trusts:  # Values give half the digits of x. This asks for eleven.
        step, change, share = after.direction, after.slope, min(0.1, 1e9 * program.eps)
    in_value = jnp.abs(change) <= share * program.eps * jnp.abs(point.fun)
    in_position = jnp.all(jnp.abs(step) <= resolution(program, task.x0, point.x))
    met_bound = False if trial.reach is None else trial.length >= trial.reach
    return (in_value | in_position) & ~jnp.asarray(met_bound)
