"""The descent's part of a tick: judge a trial point, then move there or pick another."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, largest, norm
from jaxdescent.base.pytree import first_of, once, select
from jaxdescent.lane import line
from jaxdescent.lane.method import Point, Trial
from jaxdescent.lane.state import Lane, Phase, Progress
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Evaluation
from jaxdescent.objective.variables.moves import is_far_away, resolution, typical_size
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING, Status
from jaxdescent.verdict.stopping import Standing

_LONG_SEARCH = 8  # Rejected trials.
_MAX_REDIRECTIONS = 80  # Each pair at least halves the step, and the later ones do far more.

Ends = list[tuple[Any, int]]
Notes = dict[str, Scalar]


def tick(
    objective: Objective, task: Task, lane: Lane, found: Evaluation, running: Any, cond: Any
) -> tuple[Lane, History | None]:
    """Move to the point `found` and take a new direction, or stay and pick the next length.

    Under `vmap` both outcomes are computed and one is selected. Unless the lane is `running`, it
    stays as it is. Also returns this tick's row of the history, whose `nit` is -1 if it has none.
    """
    (direction, step), guarded = task.method.parts(), task.method.safeguard
    searching, raised = lane.at(Phase.SEARCH), found.raised is not None and found.raised
    trial, finite, good, accepted, gives_up = line.attempt(
        objective.eps, task, lane, found, searching
    )
    diverged = _runs_away(objective.eps, task, lane, found.x, trial)
    moves = running & (~searching | accepted | (finite & diverged) | raised)
    there = lane._replace(x=found.x, fun=found.fun, grad=found.grad, factor=found.factor)
    again: Any = False
    if step.trusts and guarded:  # After a rejection, the direction is asked again from x.
        again = running & ~moves & ~gives_up & (lane.tries < _MAX_REDIRECTIONS)
        again, moves = once(again), once(moves)
        there, moves, finite = select(again, lane, there), moves | again, finite | again
    if step.trusts:
        gives_up = ~moves
    names = (*direction.diagnostics, *step.diagnostics) if task.rows else ()
    blank = {name: jnp.full_like(found.fun, jnp.nan) for name in names}

    def move() -> tuple[Lane, Notes]:
        after, ends, notes = _move(objective, task, lane, there, trial, again, found)
        ends[:0] = (raised, Status.RAISED), (~finite, Status.NONFINITE), (diverged, Status.DIVERGED)
        return _ended(after, ends), {name: notes.get(name, blank[name]) for name in names}

    def stay() -> tuple[Lane, Notes]:
        return _ended(line.retried(task, lane, trial), [(good & ~finite, Status.NONFINITE)]), blank

    after, notes = cond(moves, move, stay)
    if step.redraws:
        point = point_at(objective, task, lane, after, after.age)
        after = line.begun(task, point, after)
        notes = {name: point.notes.get(name, notes[name]) for name in names}

    usable = line.usable(task, after) & (moves | ~gives_up)
    # A line that fails restarts the direction. If that would change nothing, the descent is over.
    restarts = guarded and bool(jax.tree.leaves(lane.direction_state))
    stuck = ~usable & (after.status == RUNNING) & ~(restarts & (after.age > 0))
    after = _ended(after, [(stuck, Status.STALLED if guarded else Status.NO_STEP)])
    phases = [(after.status != RUNNING, Phase.DONE), (usable, Phase.SEARCH)]
    if direction.iterates:
        phases.insert(1, (usable & moves & direction.waits(after.direction_state), Phase.PRODUCT))
    phase = first_of(phases, Phase.RESTART)
    is_lower = running & searching & jnp.isfinite(found.fun) & (found.fun < lane.fun)
    met = lane.met_nan_slope | (is_lower & (trial.fun == jnp.inf))
    after = after._replace(phase=phase, met_nan_slope=met)
    if running is not True:
        small = "phase", "length", "step_state", "status", "calls", "tries"  # All that `stay` sets.
        kept = {name: select(running, getattr(after, name), getattr(lane, name)) for name in small}
        after = after._replace(**kept)
    if not task.rows:
        return after, None
    nit = jnp.where(moves & ~jnp.bool(again) & ~lane.at(Phase.RESTART), after.nit, -1)
    x, fun, grad = found.x, found.fun, line.projected(task.box, found.x, found.grad)
    if lane.units is not None:
        x, fun, grad = lane.units.unscaled(x, fun, grad)
    length = jnp.where(searching, lane.length * direction.unit(lane.direction_state), jnp.nan)
    return after, History(nit, x if task.keeps_x else None, fun, norm(grad), length, notes)


def _move(
    objective: Objective,
    task: Task,
    lane: Lane,
    there: Lane,
    trial: Trial,
    again: Any,
    found: Evaluation,
) -> tuple[Lane, Ends, Notes]:
    """Begin a new line from `there`, and test the stopping rules."""
    (direction, step), searching, fun = task.method.parts(), lane.at(Phase.SEARCH), there.fun
    stepped, carries_on = searching & ~jnp.bool(again), searching | lane.at(Phase.RESUME)
    nit, age = lane.nit + stepped, jnp.where(carries_on, lane.age + stepped, 0)
    point = point_at(objective, task, lane, there, age)
    if step.trusts:
        point = dataclasses.replace(point, tries=jnp.where(again, lane.tries + 1, 0), trial=found)
    size = largest(point.grad) if task.stop.default else norm(point.grad)
    fell = (fun < lane.progress.fun - trial.noise) | ~(searching | lane.at(Phase.RESTART))
    progress = Progress(jnp.where(fell, fun, lane.progress.fun), size, nit)
    after = there._replace(
        step_state=select(searching, step.judge(trial, lane.step_state)[2], lane.step_state),
        ceiling=jnp.where(jnp.isnan(lane.ceiling), fun, lane.ceiling),
        progress=select(fell | (size < lane.progress.size), progress, lane.progress),
        nit=nit,
        tally=lane.tally._replace(
            steps=lane.tally.steps + stepped, restarts=lane.tally.restarts + lane.at(Phase.RESTART)
        ),
    )
    after = line.turned(task, point, after)
    after = line.counted(after, point) if step.redraws else line.begun(task, point, after)

    patience = direction.patience if direction.iterates else step.patience
    stalled = task.method.safeguard & (nit - after.progress.nit > patience)
    if task.stop.default:
        # A published rule goes on after an audit that fails, so it is not audited at every step.
        due = searching & (task.method.safeguard | (nit % 16 == 0))
        # A long search that gains only noise shows that f and its gradient disagree at this scale,
        # or that x is at the edge of f's domain, along which it would creep until `max_steps`.
        futile = stepped & (lane.tries >= _LONG_SEARCH) & (fun >= lane.fun - trial.noise)
        stalled |= (due & (futile | _negligible(task, point, trial, after))) | (size == 0)
    stepped &= jnp.any(lane.direction != 0)  # A method may pause, as in a warm-up.
    move, grad, previous = point.s, point.grad, lane.fun
    if lane.units is not None and not task.stop.default:
        move, fun, grad = lane.units.unscaled(move, fun, grad)
        previous = lane.units.value(previous)
    ends = task.stop.met(objective.program.sign, fun, grad, move, previous, stepped)
    if task.stop.unit_free:
        standing = Standing(
            x=there.x,
            size=typical_size(task.x0, there.x),
            fun=there.fun,
            grad=point.grad,
            stepped=stepped,
            step=point.s,
            previous=lane.fun,
            decrease=after.ceiling - there.fun,
            factor=there.factor,
        )
        ends = task.stop.without_units(ends, standing)
    ends += [(nit >= task.stop.max_steps, Status.MAX_STEPS), (stalled, Status.STALLED)]
    return after, ends, point.notes


def _ended(lane: Lane, ends: Ends) -> Lane:
    return lane._replace(status=first_of([e for e in ends if e[0] is not False], lane.status))


def _runs_away(eps: float, task: Task, lane: Lane, x: Vector, trial: Trial) -> Scalar:
    """Whether f is still falling where x or f has left the scale of the start far behind.

    The test of f also applies where an audit has moved x, which it can do with no gradient.
    """
    root = float(jnp.finfo(x.dtype).max) ** 0.5  # Beyond it, squares overflow.
    away, deep = is_far_away(eps, task.box, task.x0, x), root * (1 + jnp.abs(lane.ceiling))
    if task.box is not None:
        deep = jnp.where(jnp.all(jnp.isfinite(task.box.upper - task.box.lower)), jnp.inf, deep)
    falls = lane.at(Phase.SEARCH) & (trial.fun < lane.fun) & (trial.slope < 0)
    return (falls & away) | (trial.fun < -deep)


def point_at(objective: Objective, task: Task, lane: Lane, there: Lane, age: Scalar) -> Point:
    box, key, x, grad = task.box, task.key, there.x, there.grad
    s, y = x - lane.x, jnp.where(lane.at(Phase.SEARCH) & (age > 0), grad - lane.grad, 0)
    free = None
    if box is not None:
        # Leaving out the variables that stayed on a bound makes a quasi-Newton matrix learn the
        # inverse of the free variables' Hessian, not a block of the whole inverse.
        y = jnp.where((s == 0) & ((x <= box.lower) | (x >= box.upper)), 0, y)
        free, grad = box.free(x, grad), line.projected(box, x, grad)
    if key is not None:
        key = key if task.index is None else jax.random.fold_in(key, task.index)
        key = jax.random.fold_in(key, lane.ticks)
    known = lane.scale, free, task.method.safeguard, key, objective.uncounted()
    return Point(x, there.fun, grad, s, y, age, *known, {}, factor=there.factor)


def _negligible(task: Task, point: Point, trial: Trial, after: Lane) -> Scalar:
    """Whether the step was too small to matter, or the next will be, which calls for an audit."""
    problem, step, change, share = point.objective.program, point.s, trial.change, 1e-2
    if problem.constraints:  # A gap d adds only ρd²/2 to f, and must close to the rounding of x.
        share = 1e-5
    # Comparing f resolves x only to √eps, so test the predicted step instead, if it is trusted.
    if task.method.parts()[1].trusts:
        step, change, share = after.direction, after.slope, min(0.1, 1e9 * problem.eps)
    in_value = jnp.abs(change) <= share * problem.eps * jnp.abs(point.fun)
    in_position = jnp.all(jnp.abs(step) <= resolution(problem, task.x0, point.x))
    met_bound = False if trial.reach is None else trial.length >= trial.reach
    return (in_value | in_position) & ~jnp.asarray(met_bound)
