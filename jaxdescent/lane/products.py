"""The ticks of a direction that is found by iterating, each of which takes one product."""

import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, dot
from jaxdescent.base.pytree import first_of, select
from jaxdescent.lane import line, outer, scaling
from jaxdescent.lane.state import Lane, Phase
from jaxdescent.lane.task import Task
from jaxdescent.lane.tick import point_at
from jaxdescent.objective.program import Program


def advance(program: Program, task: Task, lane: Lane, most: Scalar) -> tuple[Lane, Scalar]:
    """Take at `most` so many products, and return their number. After the last, begin the line.

    What the products have in common is computed once. Where they are cut off changes no result.
    """
    task, direction = scaling.scaled(task, lane), task.method.parts()[0]
    point = point_at(outer.objective(program, task, lane), task, lane, lane, lane.age)
    state, count, is_done = direction.iterate(point, lane.direction_state, most)
    heading = line.admissible(task, point, direction.heading(state))
    slope = dot(point.grad, heading)
    found = select(slope < 0, (heading, slope), (lane.direction, lane.slope))
    point.objective.calls[:] = 0, 0, 0
    begun = line.begun(task, point, lane._replace(direction=found[0], slope=found[1]))
    lane = select(is_done, begun, lane)
    calls = lane.calls.with_products(count)
    phase = first_of([(is_done, Phase.SEARCH)], jnp.int32(Phase.PRODUCT))
    return lane._replace(phase=phase, direction_state=state, calls=calls), count
