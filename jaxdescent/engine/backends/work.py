"""The state of a queue of starts during a solve, and what is kept of each run."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.jaxprs import type_key
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.modes import numerics
from jaxdescent.base.pytree import pytree, zeros_for
from jaxdescent.engine.backends.packing import unpack
from jaxdescent.lane import line, protocol, recording, scaling
from jaxdescent.lane.state import Lane, Phase
from jaxdescent.lane.task import Task
from jaxdescent.objective.kinds.squares import Linearised, Units
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.programs import solvers
from jaxdescent.results.history import History
from jaxdescent.results.status import RUNNING, Status


@pytree
class Outcome:
    """A result over flat vectors. Checkpoints hold it by the names of its fields."""

    x: Vector
    fun: Scalar
    grad: Vector
    status: Any
    nit: Scalar
    nfev: Scalar
    njev: Scalar
    nhev: Scalar
    counts: dict[str, Scalar]
    history: History | None
    diagnosis: Any
    undetermined: Any
    feasibility: Any
    factor: Any


def outcome(task: Task, lane: Lane) -> Outcome:
    """Without its history. A run that has not ended has the status `RUNNING`."""
    values, gradients, products = lane.calls
    status = jnp.where(lane.at(Phase.DONE), lane.status, RUNNING)
    fault = line.fault(scaling.scaled(task, lane), lane)
    is_stuck = (status == Status.STALLED.value) | (status == Status.NO_STEP.value)
    is_stuck |= status == Status.INFEASIBLE.value
    status = jnp.where(is_stuck & (fault != RUNNING), fault, status)
    counts = {"restarts": lane.tally.restarts} if task.method.safeguard else {}
    if task.resumes and task.method.safeguard:
        counts["audit_moves"] = lane.tally.audit_moves
    x, fun, grad = lane.x, lane.fun, jnp.where(lane.at(Phase.START), jnp.nan, lane.grad)
    feasibility, units = None, lane.units
    if lane.outer is not None:
        x, fun, grad, feasibility, _ = lane.outer.last
    if units is not None:
        x, fun, grad = units.unscaled(x, fun, grad)
        feasibility = feasibility and feasibility._replace(
            multipliers=feasibility.multipliers
            * (units.residual / units.constraints)
            * units.residual,
            excess=feasibility.excess * units.constraints,
        )
    factor = None
    if task.keeps_factor:
        own = units._replace(limits=None) if units else Units.plain(x.size, 0, x.dtype)
        factor = Linearised(lane.factor[:, :-1], lane.fun, own)
    return Outcome(
        *(x, fun, grad, status, lane.nit, lane.ticks + values, lane.ticks + gradients, products),
        counts=counts | task.method.parts()[1].counts(lane.step_state),
        history=None,
        diagnosis=lane.audit.diagnosis if task.stop.default else None,
        undetermined=lane.audit.undetermined if task.stop.default else None,
        feasibility=feasibility,
        factor=factor,
    )


def split(lane: Lane) -> tuple[Lane, Any]:
    """Set apart the method's own state, which may be large, and which no review needs."""
    memory = lane.direction_state, lane.step_state
    return lane._replace(direction_state=None, step_state=None), memory


def joined(lane: Lane, memory: Any) -> Lane:
    return lane._replace(direction_state=memory[0], step_state=memory[1])


class Work(NamedTuple):
    """A back end's whole state, so that the host can run it a little at a time.

    Attributes:
        lanes: The runs in progress, with the `memory` of their method and their `phases`.
        slots: The start that each lane is running.
        counts: The starts taken; the asking lanes at or below which reviews and refills are due;
            and the ticks of the last call.
        done: The outcome so far of each start that has been taken, with its `history`.
        pending: The points that the stepped back end has asked for.
    """

    lanes: Any
    memory: Any
    phases: Any
    slots: Any
    counts: Any
    done: Any
    history: History | None
    pending: Any = None

    @property
    def outcomes(self) -> Outcome:
        return dataclasses.replace(unpack(self.done), history=self.history)

    def unfinished(self, count: Any, floor: int = 0) -> Any:
        """Whether any of the first `count` starts has yet to begin, or more than `floor` to end."""
        return (self.counts[0] < count) | ((self.phases != Phase.IDLE.value).sum() > floor)


class Shapes(NamedTuple):
    """Those of one run."""

    lane: Lane
    history: History | None
    outcome: Outcome
    query: protocol.Query

    @classmethod
    def of(cls, program: Program, task: Task) -> "Shapes":
        own = task.calls_objective
        problem = program if own else program.interface
        task = task if own else dataclasses.replace(task, params=())

        def build(task: Task) -> Shapes:
            lane = protocol.start(problem, task)
            form = protocol.ask(problem, task, lane).form if lane.outer else lane.units
            query = protocol.Query(lane.x, form)
            return cls(lane, recording.blank(task), outcome(task, lane), query)

        key = cls, program.interface, type_key(task), *numerics().values()
        return (program.code if own else solvers).get(key, lambda: jax.eval_shape(build, task))


def stacked(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), tree)


def empty(like: Work, xp: Any) -> Work:
    """Return the state before any start is taken, in NumPy or JAX arrays."""
    work = zeros_for(like._replace(history=None), xp)
    full = functools.partial(xp.full, dtype=jnp.int32)
    return work._replace(
        phases=full(like.phases.shape, Phase.IDLE.value),
        counts=xp.array([0, like.phases.size, 0], jnp.int32),
        history=recording.unused(like.history, xp),
    )
