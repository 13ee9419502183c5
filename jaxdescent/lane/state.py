"""The state of one run."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Point
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING, Status
from jaxdescent.verdict.stopping import Stop


@pytree
class Progress:
    """The last marked fall of f, the least gradient since, and the step that last improved one."""

    fun: Scalar
    size: Scalar
    nit: Scalar


@pytree
class Standing:
    """How a point fares under the constraints: `excess` is how far each is past its limit."""

    multipliers: Vector
    excess: Vector
    feasible: Scalar


@pytree
class Penalty:
    """The state of the augmented Lagrangian, which changes only between two descents.

    Attributes:
        shift: With `weight`, the last two params of the program.
        enough: A descent may end once its steps gain less than this.
        keeps: Whether the next reset keeps what the direction has learnt.
        doubts: Whether the next stall goes to the audit, though it is not feasible.
        retried: Whether the run has begun a second time.
        x: Where the last descent ended, with the user's own `fun` and `grad`, and its `standing`.
        pull: The change of f over a long move, and `reach` that of each constraint.
        first_pull: With `first_reach`, the same at the start.
        gap: The greatest gap there, in reaches.
        stuck: The descents in a row that have not narrowed it.
        nit: The steps before this descent.
    """

    shift: Vector
    weight: Vector
    enough: Scalar
    keeps: Scalar
    doubts: Scalar
    retried: Scalar
    x: Vector
    fun: Scalar
    grad: Vector
    standing: Standing
    pull: Scalar
    reach: Vector
    first_reach: Vector
    first_pull: Scalar
    gap: Scalar
    stuck: Scalar
    nit: Scalar

    @classmethod
    def before(cls, x: Vector, count: int) -> "Penalty":
        each, zero, no = jnp.zeros(count, x.dtype), jnp.zeros((), x.dtype), jnp.bool(False)
        point = x, zero, jnp.zeros_like(x), Standing(each, each, no)
        sizes = zero, each, each, zero, zero + jnp.inf
        return cls(each, each, zero, no, no, no, *point, *sizes, jnp.int32(0), jnp.int32(0))


@pytree
class Lane:
    """The state of one run.

    The next trial is at `length` along `direction` from x. A length of zero asks for a reset: the
    tick evaluates x itself and starts the direction afresh. Every run begins that way, so the
    objective appears only once in the compiled loop.

    A negative `status` waits for a review, and is the negated status to report if that fails.
    Under constraints a lane begins with one, which sets its first penalty.
    """

    x: Vector
    fun: Scalar
    grad: Vector
    direction: Vector
    slope: Scalar
    length: Scalar
    direction_state: Any
    step_state: Any
    scale: Vector | None  # The audit's inverse Hessian diagonal, or zeros before any audit.
    audited: Scalar | None  # f at the last audit.
    diagnosis: Scalar | None  # These two are those of the result.
    undetermined: jax.Array | None
    ceiling: Scalar  # f(x0)
    progress: Progress
    status: Scalar
    nit: Scalar
    age: Scalar  # Steps since the last reset.
    tries: Scalar  # Rejected trials on this line.
    ticks: Scalar
    calls: Vector  # Values, gradients and Hessian products beyond each tick's own evaluation.
    penalty: Any = None  # Under constraints, where `fun` and `grad` include it.


def penalised(task: Task, lane: Lane) -> Task:
    """Return the task that the lane is descending: under constraints, one with its penalty."""
    if lane.penalty is None:
        return task
    params = (*task.params[:-2], lane.penalty.shift, lane.penalty.weight)
    return dataclasses.replace(task, params=params, stop=Stop(max_steps=task.stop.max_steps))


def start(program: Program, task: Task) -> Lane:
    """Return a lane at the task's start. Nothing is evaluated."""
    x = task.x0 if task.box is None else task.box.clip(task.x0)
    zeros, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
    direction, step = task.method.parts()
    objective = Objective(program, task.params, task.box)
    point = Point(x, zero, x, x, x, count, x, None, task.method.safeguard, task.key, objective, {})
    shapes = jax.eval_shape(lambda: direction.init(point))
    return Lane(
        x=x,
        fun=zero,
        grad=zeros,
        direction=zeros,
        slope=zero,
        length=zero,
        direction_state=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes),
        step_state=jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), step.init(x)),
        scale=zeros if task.reviewed else None,
        audited=zero + jnp.inf if task.reviewed else None,
        diagnosis=count if task.stop.default else None,
        undetermined=jnp.zeros(x.shape, bool) if task.stop.default else None,
        ceiling=zero,
        progress=Progress(zero + jnp.inf, zero + jnp.inf, count),
        status=count + (-Status.UNFINISHED if task.constrained else RUNNING),
        nit=count,
        age=count,
        tries=count,
        ticks=count,
        calls=jnp.zeros(3, jnp.int32),
        penalty=program.constrained and Penalty.before(x, program.constrained.size),
    )
