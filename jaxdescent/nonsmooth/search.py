"""From a point where a smooth method has stalled, go on to a minimum at a kink.

Zero is also among the combinations of the gradients on a ridge, or where a narrow valley leads
down from x. So a point counts only if descents from around it end no lower.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Scalar, Vector, diagonal
from jaxdescent.base.pytree import select
from jaxdescent.nonsmooth import hull, jumps
from jaxdescent.nonsmooth.descent import descend
from jaxdescent.nonsmooth.penalty import SAMPLES, Penalised, Sample
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.variables.moves import is_far_away
from jaxdescent.verdict.candidate import irregular

#: Each step takes time, and each run memory, in proportion to n².
MAX_VARIABLES = 512
_RESTARTS = 2, 12  # Where f has seemed convex, and where it has not.
_MAX_TESTS = 3
_MAX_BLOCKED = 16
_STEPS = 30  # For each variable. A descent that is longer has too small an H, and begins again.


class Found(NamedTuple):
    """The state of a search.

    Attributes:
        is_level: As for `Penalised` at the last test, and so is `is_lipschitz`.
        rise: The least change of f that the test could resolve.
        is_settled: Whether the last descent came to its end.
        restarts: The descents since f last fell clearly.
        steps: Those of the descents in which it did.
        blocked: The descents that have met the edge of f's domain, since one last ended lower
            inside it. No minimum can be confirmed there, and a run would only creep along it.
        kinked: The variables whose partial derivative jumps at the last test, and the fixed ones.
    """

    best: Sample
    factor: Matrix
    is_minimum: Scalar
    is_convex: Scalar
    is_level: Scalar
    is_lipschitz: Scalar
    rise: Scalar
    is_settled: Scalar
    restarts: Scalar
    tests: Scalar
    steps: Scalar
    evaluations: Scalar
    blocked: Scalar
    kinked: jax.Array


def search(objective: Objective, x0: Vector, at: Sample, max_steps: Scalar) -> Found:
    """f is resolved to a `rise` of eps^-¼ times its noise: 54 in float32, 8,192 in float64."""
    margin = max(objective.eps**-0.25, 32)

    def round_(state: tuple[Found, Scalar]) -> tuple[Found, Scalar]:
        found, count = state
        x, k = found.best.x, found.restarts
        function = Penalised.near(objective, x0, x, found.best.fun)
        rise = margin * function.noise
        way = irregular(x.size, (count + 1) >> 1, x.dtype) * (1 - 2 * (count & 1))
        is_restart = found.is_settled
        start = function.inside(x + is_restart * function.radius * way)
        gap = jnp.maximum(jnp.mean(function.slopes * function.size), jnp.abs(found.best.fun))
        gap = jnp.where(is_restart, jnp.mean(function.slopes * function.radius), gap)
        most = _STEPS * (x.size + 5)
        # The first step is about gap/wᵢ, which can overflow f if xᵢ has next to no effect.
        slopes = jnp.maximum(function.slopes, (found.blocked > 0) * gap / function.size)
        limit = jnp.minimum(most, max_steps - found.steps)
        run = descend(function._replace(slopes=slopes), start, gap, rise / 64, limit)
        fell, is_lower = run.best.fun < found.best.fun - rise / 4, run.best.fun < found.best.fun
        is_blocked = run.is_outside | (run.best.fun == jnp.inf)
        found = found._replace(
            best=select(is_lower, run.best, found.best),
            factor=select(run.best.fun <= found.best.fun + rise / 8, run.factor, found.factor),
            is_settled=(run.steps < most) | ~fell,
            is_convex=found.is_convex & run.is_convex,
            restarts=jnp.where(fell | (count == 0), 0, k + 1),
            steps=found.steps + fell * run.steps,
            evaluations=found.evaluations + SAMPLES + run.evaluations,
            blocked=jnp.where(is_blocked, found.blocked + 1, jnp.where(fell, 0, found.blocked)),
        )
        is_due = found.restarts >= jnp.where(found.is_convex, *_RESTARTS)

        def tested() -> Found:
            extent = jnp.maximum(jnp.abs(x), jnp.where(x0 == 0, 1, jnp.abs(x0)))
            test = hull.test(function, found.best, found.factor, rise, extent)
            fell = test.best.fun < found.best.fun - rise
            jumped = jumps.find(function, found.best.x, test.sharpest, rise)
            passes = test.confirms(rise) & function.is_lipschitz & jumped.along_move
            snapped = found.best._replace(x=function.snapped(found.best.x, rise / 32))
            return found._replace(
                best=select(fell, test.best, select(passes, snapped, found.best)),
                steps=found.steps + fell,
                is_minimum=passes & ~fell,
                is_level=function.is_level,
                is_lipschitz=function.is_lipschitz,
                rise=rise,
                tests=found.tests + 1,
                evaluations=found.evaluations + test.evaluations + jumped.evaluations,
                kinked=jumped.variables | ~function.moves,
            )

        return jax.lax.cond(is_due, tested, lambda: found), count + 1

    def goes_on(state: tuple[Found, Scalar]) -> Scalar:
        found = state[0]
        has_ended = found.is_minimum | is_far_away(objective.eps, objective.box, x0, found.best.x)
        has_ended |= found.blocked >= _MAX_BLOCKED
        return ~has_ended & (found.tests < _MAX_TESTS) & (found.steps < max_steps)

    zero, no = jnp.int32(0), jnp.bool(False)
    findings = no, ~no, no, ~no, jnp.zeros_like(at.fun), no
    counts = zero, zero, zero, zero, zero
    first = Found(at, diagonal(0 * at.x), *findings, *counts, jnp.zeros(at.x.shape, bool))
    return jax.lax.while_loop(goes_on, round_, (first, zero))[0]
