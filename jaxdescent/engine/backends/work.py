"""The state of a queue of starts during a solve, and what is kept of each run."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.jaxprs import type_key
from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.modes import numerics
from jaxdescent.base.pytree import pytree, zeros_for
from jaxdescent.engine.backends.packing import Packed, unpack
from jaxdescent.lane import line, protocol, recording, scaling
from jaxdescent.lane.state import Lane, Phase
from jaxdescent.lane.task import Task
from jaxdescent.objective.kinds.squares import Linearised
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
    return Outcome(
        x=x,
        fun=fun,
        grad=grad,
        status=status,
        nit=lane.nit,
        nfev=lane.ticks + values,
        njev=lane.ticks + gradients,
        nhev=products,
        counts=counts | task.method.parts()[1].counts(lane.step_state),
        history=None,
        diagnosis=lane.audit.diagnosis if task.stop.default else None,
        undetermined=lane.audit.undetermined if task.stop.default else None,
        feasibility=feasibility,
        factor=Linearised(lane.factor[:, :-1], lane.fun, units) if task.keeps_factor else None,
    )


def split(lane: Lane) -> tuple[Lane, Any]:
    """Set apart the method's own state, which may be large, and which no review needs."""
    memory = lane.direction_state, lane.step_state
    return lane._replace(direction_state=None, step_state=None), memory


def joined(lane: Lane, memory: Any) -> Lane:
    return lane._replace(direction_state=memory[0], step_state=memory[1])


#: A budget that is never spent.
NO_LIMIT = 2**31 - 1


class Budget(NamedTuple):
    """A call of a back end runs the first so many `starts`, for at most so many `ticks`.

    No lane takes more than so many `steps` in it.
    """

    starts: Any
    ticks: Any
    steps: Any


class Seats(NamedTuple):
    """What a review works on: the `lanes`, their `phases`, and the starts that they run."""

    lanes: Any
    phases: Any
    slots: Any


class Counts(NamedTuple):
    """How far the work has got.

    Attributes:
        taken: The starts that have been given a lane.
        due: The asking lanes of a pool at or below which its reviews and refills are due.
        ticks: Those of the last call.
    """

    taken: Any
    due: Any
    ticks: Any


class Pending(NamedTuple):
    """The first `total` of the stepped back end's `queries` await their evaluation.

    They are in the order of the lanes that have `asked`, and belong to the starts `slots`.
    """

    queries: Packed
    slots: jax.Array
    total: Scalar
    asked: jax.Array


class Work(NamedTuple):
    """A back end's whole state, so that the host can run it a little at a time.

    Attributes:
        seats: The runs in progress, with the `memory` of their method.
        done: The outcome so far of each start that has been taken, with its `history`.
        pending: The points that the stepped back end has asked for.
    """

    seats: Seats
    memory: Any
    counts: Counts
    done: Any
    history: History | None
    pending: Any = None

    @property
    def outcomes(self) -> Outcome:
        return dataclasses.replace(unpack(self.done), history=self.history)

    def unfinished(self, count: Scalar | int) -> Scalar:
        """Whether any of the first `count` starts has yet to begin or to end."""
        return (self.counts.taken < count) | jnp.any(self.seats.phases != Phase.IDLE.value)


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
            query = protocol.ask(problem, task, lane)
            return cls(lane, recording.blank(task), outcome(task, lane), query)

        key = cls, program.interface, type_key(task), *numerics().values()
        return (program.code if own else solvers).get(key, lambda: jax.eval_shape(build, task))


def stacked(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), tree)


def empty(like: Work, xp: Any) -> Work:
    """Return the state before any start is taken, in NumPy or JAX arrays."""
    work = zeros_for(like._replace(history=None), xp)
    phases = xp.full(like.seats.phases.shape, Phase.IDLE.value, jnp.int32)
    return work._replace(
        seats=work.seats._replace(phases=phases),
        counts=work.counts._replace(due=xp.array(phases.size, jnp.int32)),
        history=recording.unused(like.history, xp),
    )
