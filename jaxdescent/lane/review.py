"""Put a lane that has stopped to the audit, and act on the finding."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxdescent.base.pytree import select
from jaxdescent.lane.state import Lane, Progress
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Diagnosis, Status
from jaxdescent.verdict.audit import Finding, audit
from jaxdescent.verdict.site import Halt


def examine(program: Program, task: Task, lane: Lane) -> Finding:
    audited = lane.audited if task.method.safeguard else None
    halt = Halt(lane.x, lane.fun, lane.grad, task.x0, lane.ceiling, audited)
    return audit(Objective(program, task.params, task.box), halt)


def conclude(task: Task, lane: Lane, finding: Finding) -> Lane:
    """End a lane that waited for the audit, or send it on."""
    verdict = jnp.where(finding.converged, jnp.int32(Status.CONVERGED), -lane.status)
    verdict = jnp.where(finding.diagnosis == Diagnosis.POLE, jnp.int32(Status.DIVERGED), verdict)
    resumed = dataclasses.replace(lane, status=jnp.int32(RUNNING), calls=lane.calls + finding.calls)
    found: dict[str, Any] = {"diagnosis": finding.diagnosis, "undetermined": finding.undetermined}
    ended = dataclasses.replace(resumed, status=verdict, **found)
    if task.method.safeguard:  # A published rule only goes on, and takes no step but its own.
        resumed = dataclasses.replace(
            resumed,
            x=finding.x,
            length=jnp.zeros_like(lane.length),
            scale=finding.scale,
            audited=lane.fun,
            nit=lane.nit + 1,
            progress=Progress(lane.fun, jnp.full_like(lane.fun, jnp.inf), lane.nit),
        )
    return select(finding.improves & (verdict == Status.STALLED), resumed, ended)
