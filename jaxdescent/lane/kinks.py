"""The review of a run that has stalled, if its objective can have kinks."""

import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, dot
from jaxdescent.base.pytree import first_of, select
from jaxdescent.lane.kink_audit import GROWN, KinkSearch
from jaxdescent.lane.state import Lane, Phase
from jaxdescent.lane.task import Task
from jaxdescent.nonsmooth.penalty import Sample
from jaxdescent.nonsmooth.search import Found, search
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.moves import is_far_away
from jaxdescent.results.status import RUNNING, Diagnosis, Status
from jaxdescent.verdict.valleys import RAN_AWAY

_LONG_SEARCH, _AS_STEEP = 5, 0.9
_COARSE = 2.0**-10  # Of |f|. The test bounds the error of f by 16 rises.


def review(program: Program, task: Task, lane: Lane) -> Lane:
    """End at a minimum on a kink, or else descend from any lower point.

    If there is neither, a lane that came while `RUNNING` is audited. Except at a jump or a cusp,
    it then goes on for as long as audits find lower points: they resolve far smaller changes of f.

    A minimum that is in doubt stays `UNEXAMINED` until the audit has probed further off.

    A lane that has moved asks for its new x once more, which fills its gradient and its history.
    """
    objective, left = Objective(program, task.params, task.box), task.stop.max_steps - lane.nit
    found = search(objective, task.x0, Sample(lane.x, lane.fun, lane.grad, lane.fun), left)
    steps = jnp.clip(found.steps, 1, left).astype(lane.nit.dtype)
    ends = [(found.is_minimum, Status.CONVERGED), (found.steps >= left, Status.MAX_STEPS)]
    ends.insert(0, (is_far_away(program.eps, task.box, task.x0, found.best.x), Status.DIVERGED))
    ends.append((found.blocked > 0, Status.STALLED))
    has_moved = found.is_minimum | (found.steps > 0)
    record = KinkSearch(
        was_futile=~has_moved,
        is_convex=found.is_convex,
        is_lipschitz=found.is_lipschitz,
        rise=found.rise,
        kinked=found.kinked,
        loose=found.valley.loose,
        holds=jnp.bool(False),
        is_outdated=jnp.bool(False),
    )
    lane = lane._replace(
        ticks=lane.ticks + found.evaluations,
        phase=first_of([(lane.status == RUNNING, task.audit_phase)], Phase.DONE),
        status=jnp.int32(Status.STALLED),
        audit=lane.audit._replace(kinks=record),
    )
    is_final = found.is_minimum & ~_needs_audit(task, found)
    kinds = [(is_final, Diagnosis.KINK), (found.is_minimum, Diagnosis.UNEXAMINED)]
    diagnosis = first_of(kinds, lane.audit.diagnosis)
    moved = lane._replace(
        phase=jnp.int32(Phase.START),
        status=first_of(ends, RUNNING),
        x=found.best.x,
        fun=found.best.fun,
        nit=lane.nit + steps,
        tally=lane.tally._replace(audit_moves=lane.tally.audit_moves + steps),
        audit=lane.audit._replace(diagnosis=diagnosis),
    )
    return select(has_moved, moved, lane)


def _needs_audit(task: Task, found: Found) -> Scalar:
    """Whether x may be on a plateau or in a curved valley, or a smooth variable poorly resolved."""
    sizes = jnp.abs(found.best.x) / jnp.maximum(jnp.abs(task.x0), 1)
    has_grown = jnp.any(sizes > jnp.where(found.kinked, RAN_AWAY, GROWN))
    is_coarse = (found.rise > _COARSE * jnp.abs(found.best.fun)) & ~jnp.all(found.kinked)
    return ~found.is_convex | found.is_level | has_grown | is_coarse


def after_tick(box: Box | None, before: Lane, lane: Lane) -> Lane:
    """Take over from a descent that has met a kink. And the review's verdict stands.

    The sign of a kink is a line search of several trials that ends where f is as steep as before.
    """
    move = lane.x - before.x
    jams = before.at(Phase.SEARCH) & (lane.nit > before.nit) & (before.tries >= _LONG_SEARCH)
    jams &= jnp.abs(dot(lane.grad, move)) > -_AS_STEEP * dot(before.grad, move)
    jams &= ~lane.audit.kinks.was_futile
    if box is not None:  # A search may also end at a bound.
        jams &= before.length < box.max_step(before.x, before.direction)
    jams &= (lane.status == RUNNING) | (lane.status == Status.STALLED)
    is_last = before.at(Phase.START) & (before.status != RUNNING)
    is_open = (before.status == Status.CONVERGED) & (lane.audit.diagnosis == Diagnosis.UNEXAMINED)
    phases = [(is_last & is_open, Phase.EXACT_HESSIAN), (is_last, Phase.DONE), (jams, Phase.KINKS)]
    return lane._replace(
        phase=first_of(phases, lane.phase),
        status=first_of([(is_last, before.status), (jams, RUNNING)], lane.status),
    )
