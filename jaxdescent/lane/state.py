"""The state of one run."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import pytree
from jaxdescent.lane.method import Point
from jaxdescent.lane.task import Task
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.program import Program
from jaxdescent.results.status import RUNNING


@pytree
class Progress:
    """The last marked fall of f, the least gradient since, and the step that last improved one."""

    fun: Scalar
    size: Scalar
    nit: Scalar


@pytree
class Lane:
    """The state of one run.

    The next trial is at `length` along `direction` from x. A length of zero asks for a reset: the
    tick evaluates x itself and starts the direction afresh. Every run begins that way, so the
    objective appears only once in the compiled loop.

    A negative `status` waits for the audit, and is the negated status to report if that fails.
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
        scale=zeros if task.stop.default else None,
        audited=zero + jnp.inf if task.stop.default else None,
        diagnosis=count if task.stop.default else None,
        undetermined=jnp.zeros(x.shape, bool) if task.stop.default else None,
        ceiling=zero,
        progress=Progress(zero + jnp.inf, zero + jnp.inf, count),
        status=count + RUNNING,
        nit=count,
        age=count,
        tries=count,
        ticks=count,
        calls=jnp.zeros(3, jnp.int32),
    )
