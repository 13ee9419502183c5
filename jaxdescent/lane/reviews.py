"""The work on a lane that is too rare and too costly for every tick."""

from collections.abc import Callable
from typing import NamedTuple

from jaxdescent.base.linalg import Vector
from jaxdescent.lane import audit, kinks, outer, protocol, scaling
from jaxdescent.lane.state import Lane, Phase
from jaxdescent.lane.task import Task
from jaxdescent.objective.program import Evaluation, Problem, Program

#: The reviews that nearly every run meets. From the host, the others are compiled on demand.
USUAL = Phase.MULTIPLIERS, Phase.QUICK_AUDIT


class Review(NamedTuple):
    """`function(problem, task, lane)` moves a lane on from `phase`.

    If it `evaluates`, the review also serves the audit's points, until the lane has left it for
    good. They are the points that a tick would serve, so that changes nothing but the speed.
    """

    phase: Phase
    function: Callable[..., Lane]
    needs_derivatives: bool = False
    evaluates: bool = False

    @property
    def calls_objective(self) -> bool:
        return self.needs_derivatives or self.evaluates

    def apply(self, problem: Problem, task: Task, lane: Lane) -> Lane:
        if not self.evaluates:
            return self.function(problem, scaling.scaled(task, lane), lane)
        query, jacobian = protocol.ask(problem, task, lane), lane.factor is not None

        def evaluate(x: Vector) -> Evaluation:
            assert isinstance(problem, Program)
            asked = query._replace(x=x)
            return protocol.evaluate(problem, jacobian, task.params, asked, unroll=False)

        return self.function(problem, scaling.scaled(task, lane), lane, evaluate)


def reviews(problem: Problem, task: Task, evaluate: bool) -> list[Review]:
    """Those that the task may need, in the order in which a lane meets them."""
    found, has_jacobian = [], task.needs_jacobian
    if problem.constraints:
        found.append(Review(Phase.MULTIPLIERS, outer.update))
    if not task.audits:
        return found
    if not task.skips_differences:
        found.append(Review(Phase.QUICK_AUDIT, audit.quick_audit, evaluates=evaluate))
    if not has_jacobian:
        found.append(Review(Phase.EXACT_HESSIAN, audit.exact_hessian, needs_derivatives=True))
    found.append(Review(Phase.FULL_AUDIT, audit.full_audit, evaluates=evaluate))
    if task.kinks:
        found.append(Review(Phase.KINKS, kinks.review, needs_derivatives=True))
    return found
