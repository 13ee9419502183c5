"""Put a lane that has stopped to the audit, and act on the finding."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxdescent.base.pytree import select
from jaxdescent.lane import outer
from jaxdescent.lane.state import Lane, Progress, penalised
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Diagnosis, Status
from jaxdescent.verdict.audit import audit, glance
from jaxdescent.verdict.site import Halt

Review = Callable[[Program, Task, Lane], Lane]


def stages(task: Task, *audits: Review) -> tuple[Review, ...]:
    """The reviews that a waiting lane passes through, until one ends it or sends it on."""
    return (outer.update,) * task.constrained + audits * task.stop.default


def audits(program: Program) -> tuple[Review, ...]:
    """A glance comes first, unless the objective is most of what either audit would compile."""
    return (thoroughly,) if program.is_long else (quickly, thoroughly)


def _halt(task: Task, lane: Lane) -> Halt:
    audited = lane.audited if task.method.safeguard else None
    return Halt(lane.x, lane.fun, lane.grad, task.x0, lane.ceiling, audited)


def quickly(program: Program, task: Task, lane: Lane) -> Lane:
    """End a waiting lane if it is plainly at a minimum. Otherwise it goes on waiting."""
    task = penalised(task, lane)
    plain, calls = glance(Objective(program, task.params, task.box), _halt(task, lane))
    status, diagnosis = jnp.int32(Status.CONVERGED), jnp.int32(Diagnosis.ISOLATED)
    ended = dataclasses.replace(lane, status=status, diagnosis=diagnosis, calls=lane.calls + calls)
    return select(plain & (lane.status != -Status.INFEASIBLE), ended, lane)


def thoroughly(program: Program, task: Task, lane: Lane) -> Lane:
    """End a lane that waited for the audit, or send it on."""
    task = penalised(task, lane)
    finding = audit(Objective(program, task.params, task.box), _halt(task, lane))
    verdict = jnp.where(finding.converged, jnp.int32(Status.CONVERGED), -lane.status)
    verdict = jnp.where(finding.diagnosis == Diagnosis.POLE, jnp.int32(Status.DIVERGED), verdict)
    resumed = dataclasses.replace(lane, status=jnp.int32(RUNNING), calls=lane.calls + finding.calls)
    found: dict[str, Any] = {"diagnosis": finding.diagnosis, "undetermined": finding.undetermined}
    ended = dataclasses.replace(resumed, status=verdict, **found)
    if task.method.safeguard:  # A published rule only goes on, and takes no step but its own.
        resumed = dataclasses.replace(
            resumed,
            x=finding.x,
            fun=finding.fun,
            length=jnp.zeros_like(lane.length),
            scale=finding.scale,
            audited=lane.fun,
            nit=lane.nit + 1,
            progress=Progress(lane.fun, jnp.full_like(lane.fun, jnp.inf), lane.nit),
        )
    # Away from the constraints, the audit only helps a descent on.
    helps = lane.status == -Status.INFEASIBLE
    return select((finding.improves & (verdict == Status.STALLED)) | helps, resumed, ended)
