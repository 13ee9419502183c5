"""The audit as phases of a lane: measure the Hessian, probe, and act on the verdict.

The `quick_audit` measures by differences, and then reads the first of the probes, which most points
pass as strict minima. Only the others need the `full_audit`, and only those whose curvature it
cannot confirm need an `exact_hessian`, unless JᵀJ is known. From the host, these two are compiled
on demand.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, finite_or, vecmat, zeros
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import first_of, once, select
from jaxdescent.lane import kink_audit, line, outer
from jaxdescent.lane.state import Lane, Phase
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Evaluation, Problem, Program
from jaxdescent.objective.variables.moves import position, typical_size
from jaxdescent.results.status import RUNNING, Diagnosis, Status
from jaxdescent.verdict import audit, curvature, probes, subspace
from jaxdescent.verdict.candidate import Candidate, spans
from jaxdescent.verdict.curvature import Hessian, Model
from jaxdescent.verdict.differences import Differences, Stage

_LONGER = 8  # A probe can refute a difference only if it is several times as long.
# A point that is lower by so many times the noise refutes a minimum, whatever the Hessian.
# Following smaller gains with a Hessian that is not exact leads to minima of the rounding noise.
_CLEARLY = 2**18

Evaluate = Callable[[Vector], Evaluation]


class Audit(NamedTuple):
    """The state of a lane's audit.

    Attributes:
        point: The point asked for, with `fun` and `grad` once they are known.
        probing: Whether that is a probe's, at `steps`. `seen` is what the earlier ones found.
        in_full: Whether the full audit has taken over.
        moved: Whether an audit has moved x in this descent.
        kinks: A `KinkSearch`, if f can have kinks.
    """

    point: Vector
    fun: Scalar
    grad: Vector
    steps: Vector
    probing: Scalar
    in_full: Scalar
    differences: Any
    hessian: Hessian
    seen: probes.Probes
    moved: Scalar
    kinks: Any
    diagnosis: Scalar
    undetermined: jax.Array

    @classmethod
    def before(cls, task: Task, x: Vector, squares: bool) -> "Audit":
        k = x.size if _is_dense(x, squares) else subspace.DIRECTIONS
        zero, point = zeros((), x.dtype), zeros(x.size, x.dtype)
        no, none = zeros((), bool), zeros(x.size, bool)
        differences = Differences.before(point, k, squares)
        if not task.stop.default:  # Then one review takes them all, so these vectors need not stay.
            differences = differences._replace(search=None)
        return cls(
            point=point,
            fun=zero,
            grad=point,
            steps=zeros(k, x.dtype),
            probing=no,
            in_full=no,
            differences=None if task.skips_differences else differences,
            hessian=Hessian.along(zeros((k, x.size), x.dtype)),
            seen=probes.Probes.before(point, zero, zeros(k, bool)),
            moved=no,
            kinks=kink_audit.KinkSearch.before(x) if task.kinks else None,
            diagnosis=zeros((), np.int32),
            undetermined=none,
        )


def _is_dense(x: Vector, squares: bool) -> bool:
    return squares or x.size <= curvature.MAX_DENSE


def record(problem: Problem, task: Task, lane: Lane, found: Evaluation) -> tuple[Scalar, Audit]:
    """Take in a point. Differences follow one another, and all else goes to a review."""
    a = lane.audit._replace(fun=found.fun, grad=found.grad)
    if task.skips_differences:
        return jnp.int32(Phase.FULL_AUDIT), a
    differences, more = _differenced(problem, lane, a, found)
    aimed = _aimed(problem, task, lane, a._replace(differences=differences))
    phase = first_of([(more, Phase.AUDIT_POINT), (a.in_full, Phase.FULL_AUDIT)], Phase.QUICK_AUDIT)
    return phase, aimed._replace(point=select(more, aimed.point, a.point))


def _differenced(
    problem: Problem, lane: Lane, a: Audit, found: Evaluation
) -> tuple[Differences, Scalar]:
    """Take in a difference, and say whether its stage wants another."""
    return a.differences.record(a.hessian, found.grad - lane.grad + 0 * found.fun, problem.eps)


def _aimed(problem: Problem, task: Task, lane: Lane, a: Audit) -> Audit:
    """Ask for the point of the next difference."""
    length, way = a.differences.move(a.hessian, task.box, lane.x, typical_size(task.x0, lane.x))
    point = position(problem, task.box, lane.x, way, length)
    return a._replace(point=point, differences=a.differences._replace(length=length))


def _candidate(problem: Problem, task: Task, lane: Lane) -> Candidate:
    point = Candidate.of(problem, task.box, lane.x, lane.fun, lane.grad, task.x0, lane.ceiling)
    return point._replace(factor=lane.factor)


def _for_full_audit(problem: Problem, task: Task, lane: Lane) -> Candidate:
    point = _candidate(problem, task, lane)
    point = point._replace(out_of_steps=lane.status == Status.MAX_STEPS)
    if task.kinks:
        point = kink_audit.candidate(lane, point)
    return point._replace(previous=lane.audited)


def _model(point: Candidate, a: Audit) -> Model:
    if a.differences is None:
        return Model.of(point, a.hessian)
    shortest = _LONGER * a.differences.stretch * spans(a.hessian.basis, point.size)
    return Model.of(point, a.hessian, jnp.where(a.hessian.is_exact, 0, shortest))


def quick_audit(problem: Problem, task: Task, lane: Lane, evaluate: Evaluate | None = None) -> Lane:
    """Measure the Hessian, and end the run if a probe shows a strict minimum.

    Given a way to `evaluate` its points, it goes on until it has passed the lane on.
    """
    point, feasible = _candidate(problem, task, lane), lane.status != Status.INFEASIBLE

    def staged(a: Audit) -> Audit:
        differences, hessian = a.differences.next_stage(point, a.hessian)
        return a._replace(differences=differences, hessian=hessian)

    if evaluate is None:
        a, ticks = staged(lane.audit), lane.ticks
    else:
        a, ticks = _measured(problem, task, lane, staged, evaluate)

    def probing() -> _Turn:
        model = _model(point, a)
        if evaluate is None:
            return _Turn(*_test_curvature(model, a, feasible), ticks)
        return _served(lambda a: _test_curvature(model, a, feasible), evaluate, a, ticks)

    def measuring() -> _Turn:
        unresolved = [(a.differences.at(Stage.UNRESOLVED), Phase.EXACT_HESSIAN)]
        aimed = _aimed(problem, task, lane, a) if evaluate is None else a
        return _Turn(first_of(unresolved, Phase.AUDIT_POINT), aimed, ticks)

    turn = jax.lax.cond(a.differences.at(Stage.MEASURED), probing, measuring)
    return _passed_on(lane._replace(audit=turn.audit, ticks=turn.ticks), turn.phase)


class _Turn(NamedTuple):
    """The parts of a lane that a turn of the audit changes."""

    phase: Scalar
    audit: Audit
    ticks: Scalar


def _measured(
    problem: Problem, task: Task, lane: Lane, staged: Callable[[Audit], Audit], evaluate: Evaluate
) -> tuple[Audit, Scalar]:
    """Take all the differences, stage after stage. Also returns the lane's ticks."""

    def wants_more(a: Audit) -> Scalar:
        return ~(a.differences.at(Stage.MEASURED) | a.differences.at(Stage.UNRESOLVED))

    def difference(state: tuple[Audit, Scalar, Scalar]) -> tuple[Audit, Scalar, Scalar]:
        a = _aimed(problem, task, lane, state[0])
        differences, more = _differenced(problem, lane, a, evaluate(a.point))
        return state[0]._replace(differences=differences), state[1] + 1, more

    def stage(state: tuple[Audit, Scalar]) -> tuple[Audit, Scalar]:
        a = staged(state[0])
        return uncounted_loop(lambda now: now[2], difference, (a, state[1], wants_more(a)))[:2]

    fresh = Differences.before(lane.x, len(lane.audit.steps), lane.factor is not None)
    first = lane.audit._replace(differences=fresh), lane.ticks
    a, ticks = uncounted_loop(lambda state: wants_more(state[0]), stage, first)
    return a._replace(
        differences=a.differences._replace(search=lane.audit.differences.search)
    ), ticks


def _served(
    turn: Callable[[Audit], tuple[Scalar, Audit]], evaluate: Evaluate, a: Audit, ticks: Scalar
) -> _Turn:
    """Repeat a `turn` of the probes, with f at the point that it asks for, while it asks."""

    def step(last: _Turn) -> _Turn:
        phase, a = turn(last.audit)
        asks = phase == Phase.AUDIT_POINT.value
        fun, grad = jax.lax.cond(asks, lambda: evaluate(a.point)[1:3], lambda: (a.fun, a.grad))
        return _Turn(phase, a._replace(fun=fun, grad=grad), last.ticks + asks)

    first = _Turn(jnp.int32(Phase.AUDIT_POINT), a, ticks)
    return uncounted_loop(lambda last: last.phase == Phase.AUDIT_POINT.value, step, first)


def _passed_on(lane: Lane, phase: Scalar) -> Lane:
    """A quick audit ends a run only at a strict minimum."""
    converged, a = phase == Phase.DONE.value, lane.audit
    return lane._replace(
        phase=phase,
        status=first_of([(converged, Status.CONVERGED)], lane.status),
        audit=a._replace(diagnosis=first_of([(converged, Diagnosis.ISOLATED)], a.diagnosis)),
    )


def _test_curvature(model: Model, a: Audit, feasible: Scalar) -> tuple[Scalar, Audit]:
    """Run the first kind of probe. If that does not settle it, the full audit reads the last."""
    before = _with_curvatures(a.seen, select(a.probing, a.seen, probes.first(model)))
    sample = probes.Sample.of(model, a.steps, a.point, a.fun, a.grad)
    seen, finished = probes.read_curvature(model, before, sample)
    converged = audit.is_strict_minimum(model, seen) & ~probes.may_be_chance(model, seen) & feasible
    seen = select(a.probing, seen._replace(tries=seen.tries + 1), before)
    steps = finite_or(probes.curvature_steps(model, seen), 0)
    point = model.point.moved(vecmat(steps, a.hessian.basis))
    asking = a._replace(seen=seen, steps=steps, point=point, probing=jnp.bool(True))
    ended = once(a.probing & finished)
    ends = [(a.probing & converged, Phase.DONE), (ended, Phase.FULL_AUDIT)]
    return first_of(ends, Phase.AUDIT_POINT), select(ended, a, asking)


def _with_curvatures(seen: probes.Probes, other: probes.Probes) -> probes.Probes:
    """Take from `other` all that the first kind of probe reads and writes."""
    return seen._replace(
        noise=other.noise, confirmed=other.confirmed, stage=other.stage, tries=other.tries
    )


def exact_hessian(program: Program, task: Task, lane: Lane) -> Lane:
    """Measure the Hessian by exact products, and begin the probes afresh."""
    objective, point = outer.objective(program, task, lane), _for_full_audit(program, task, lane)
    hessian, count = curvature.exact(objective, point, _is_dense(lane.x, squares=False))
    return lane._replace(
        phase=jnp.int32(Phase.FULL_AUDIT),
        calls=lane.calls.with_products(count),
        audit=lane.audit._replace(hessian=hessian, probing=np.False_, in_full=np.False_),
    )


def full_audit(problem: Problem, task: Task, lane: Lane, evaluate: Evaluate | None = None) -> Lane:
    """Read a probe and propose the next. After the last, end the run or send it on.

    Given a way to `evaluate` the points, it runs all the probes, which then share their model.
    """
    model = _model(_for_full_audit(problem, task, lane), lane.audit)

    first = probes.first(model)
    handed = select(lane.audit.probing, _with_curvatures(first, lane.audit.seen), first)
    begun = lane.audit._replace(
        seen=select(lane.audit.in_full, lane.audit.seen, handed), in_full=jnp.bool(True)
    )

    def turn(a: Audit) -> tuple[Scalar, Audit]:
        sample = probes.Sample.of(model, a.steps, a.point, a.fun, a.grad)
        seen = jax.lax.cond(a.probing, lambda: probes.read(model, a.seen, sample), lambda: a.seen)
        steps, point = probes.propose(model, seen)
        phase = first_of([(seen.at(probes.Stage.DONE), Phase.DONE)], Phase.AUDIT_POINT)
        return phase, a._replace(seen=seen, steps=steps, point=point, probing=jnp.bool(True))

    def concluded(lane: Lane) -> Lane:
        seen, unsure = lane.audit.seen, lane._replace(phase=jnp.int32(Phase.EXACT_HESSIAN))
        judged = _judged(task, lane, model, seen)
        refuted = lane.fun - judged.fun > _CLEARLY * (model.point.rounding + seen.noise)
        is_sure = lane.audit.hessian.is_exact | jnp.all(seen.confirmed) | refuted
        return select(once(is_sure), judged, unsure)

    if evaluate is not None:
        _, a, ticks = _served(turn, evaluate, begun, lane.ticks)
        return concluded(lane._replace(audit=a, ticks=ticks))
    phase, a = turn(begun)
    lane = lane._replace(phase=phase, audit=a)
    return jax.lax.cond(lane.at(Phase.DONE), concluded, lambda lane: lane, lane)


def _judged(task: Task, lane: Lane, model: Model, seen: probes.Probes) -> Lane:
    a = lane.audit
    verdict = audit.verdict(model, seen, lane.factor is not None)
    if task.kinks:  # A lane that comes with this status has passed the test of nearby gradients.
        at_kink = lane.status == Status.CONVERGED
        verdict = select(at_kink, kink_audit.verdict(a.kinks, model, seen, verdict), verdict)
        lane = lane._replace(status=first_of([(at_kink, Status.STALLED)], lane.status))
    at_pole = verdict.diagnosis == Diagnosis.POLE.value
    ends = [(at_pole, Status.DIVERGED), (verdict.converged, Status.CONVERGED)]
    status = first_of(ends, lane.status)
    is_blocked = (lane.met_nan_slope | seen.nan_slope) & ~audit.is_unresolved(model, seen)
    is_blocked &= ~verdict.converged & (status != Status.DIVERGED)
    diagnosis = first_of([(is_blocked, Diagnosis.NAN_SLOPE)], verdict.diagnosis)
    a = a._replace(diagnosis=diagnosis, undetermined=verdict.undetermined)
    ended = lane._replace(phase=jnp.int32(Phase.DONE), status=status, audit=a)
    if not task.resumes:
        return ended
    is_broken = line.fault(task, lane) != RUNNING  # The audit must not do the method's work.
    # At an infeasible point, the audit serves only to find a way down.
    goes_on = (verdict.improves & (status == Status.STALLED)) | (lane.status == Status.INFEASIBLE)
    resumed = _resumed(task, lane, model, seen)
    if task.kinks:
        # Between kinks the probes can go on finding lower points, each hardly any lower.
        creeps = ((seen.slope > 0) | a.moved) & ~a.kinks.was_futile
        jams = (status == Status.STALLED) & (~verdict.improves | creeps)
        jams &= (diagnosis != Diagnosis.PLATEAU) & ~at_kink & ~is_broken
        waiting = ended._replace(
            phase=jnp.int32(Phase.KINKS),
            status=first_of([(verdict.improves, RUNNING)], status),
            audit=resumed.audit._replace(diagnosis=diagnosis),
        )
        ended = select(jams, waiting, ended)
        goes_on &= ~jams & (a.kinks.is_lipschitz | ~a.kinks.was_futile)
    judged = select(once(goes_on & ~is_broken), resumed, ended)
    if task.kinks:
        is_mixed = jnp.any(a.kinks.kinked) & jnp.any(model.point.free & ~a.kinks.kinked)
        judged = select(at_kink & is_mixed, kink_audit.continued(task, judged, verdict), judged)
    return judged


def _resumed(task: Task, lane: Lane, model: Model, seen: probes.Probes) -> Lane:
    """Descend from the lowest point, with the Hessian's diagonal as the scale."""
    a = lane.audit._replace(probing=jnp.bool(False), in_full=jnp.bool(False))
    if a.differences is not None:
        a = a._replace(differences=a.differences._replace(stage=jnp.int32(Stage.NOT_BEGUN)))
    lane = lane._replace(status=jnp.int32(RUNNING), audit=a)
    if not task.method.safeguard:  # A published rule takes no step but its own.
        return lane._replace(
            phase=first_of([(line.usable(task, lane), Phase.SEARCH)], Phase.RESTART)
        )
    audited = jnp.where(lane.fun < lane.audited, lane.fun, seen.fun)  # It falls at every audit.
    a, lane = a._replace(moved=True), lane._replace(audited=audited)
    lane = lane._replace(x=seen.x, fun=seen.fun, scale=1 / model.scale, nit=lane.nit + 1)
    lane = lane._replace(tally=lane.tally._replace(audit_moves=lane.tally.audit_moves + 1))
    return lane._replace(phase=jnp.int32(Phase.START), tries=jnp.int32(0), audit=a)
