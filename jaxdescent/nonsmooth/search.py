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
from jaxdescent.nonsmooth.valley import Valley
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.variables.moves import is_far_away
from jaxdescent.verdict.candidate import irregular

#: Each step takes time, and each run memory, in proportion to n².
MAX_VARIABLES = 512
_RESTARTS = 12  # Where f has not seemed convex.
_MAX_TESTS = 3
_MAX_BLOCKED = 16
_STEPS = 30  # For each variable. A descent that is longer has too small an H, and begins again.


class Found(NamedTuple):
    """The state of a search.

    Attributes:
        is_level: As for `Penalised` at the last test, and so is `is_lipschitz`.
        rise: The least change of f that the test could resolve.
        valley: What the restarts have found since f last fell clearly.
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
    valley: Valley
    is_settled: Scalar
    restarts: Scalar
    tests: Scalar
    steps: Scalar
    evaluations: Scalar
    blocked: Scalar
    kinked: jax.Array


def search(objective: Objective, x0: Vector, at: Sample, max_steps: Scalar) -> Found:
    """f is resolved to a `rise` of eps^-¼ times its noise: 54 in float32, 8,192 in float64."""
    margin, first_size = max(objective.eps**-0.25, 32), jnp.where(x0 == 0, 1, jnp.abs(x0))

    def round_(state: tuple[Found, Scalar]) -> tuple[Found, Scalar]:
        found, count = state
        x, k = found.best.x, found.restarts
        function = Penalised.near(objective, x0, found.best)
        rise = margin * function.noise
        way = irregular(x.size, (count + 1) >> 1, x.dtype) * (1 - 2 * (count & 1))
        extent = jnp.maximum(jnp.abs(x), first_size)
        far = found.valley.far_move(k, x, extent, found.factor)
        is_restart, is_far = found.is_settled, jnp.any(far != 0)
        move = jnp.where(is_far, far, function.radius * way)
        start = function.inside(x + is_restart * move)
        gap = jnp.maximum(jnp.mean(function.slopes * function.size), jnp.abs(found.best.fun))
        distance = jnp.maximum(jnp.abs(far), function.radius)
        gap = jnp.where(is_restart, jnp.mean(function.slopes * distance), gap)
        most = _STEPS * (x.size + 5)
        # The first step is about gap/wᵢ, which can overflow f if xᵢ has next to no effect.
        slopes = jnp.maximum(function.slopes, (found.blocked > 0) * gap / function.size)
        limit = jnp.where(is_restart, most, jnp.minimum(most, max_steps - found.steps))
        run = descend(function._replace(slopes=slopes), found.best, start, gap, rise / 64, limit)
        fall = found.best.fun - run.best.fun
        fell = fall > jnp.where(is_far, rise / 16, rise / 4)
        is_lower = jnp.where(is_far, fell, fall > 0)
        is_blocked = (run.is_outside | (run.best.fun == jnp.inf)) & ~is_far
        is_level, valley, end = is_restart & (fall > -rise / 4), found.valley, run.best.x
        near = valley.after_near(end - x, function.radius), valley.after_failure(x, first_size)
        valley = select(is_restart & ~is_far, select(is_level, *near), valley)
        is_open = is_level & is_far & (jnp.abs(found.best.fun) > rise)
        valley = select(is_open, valley.after_far(x, end, first_size), valley)
        found = found._replace(
            best=select(is_lower, run.best, found.best),
            factor=select(jnp.where(is_far, fell, fall >= -rise / 8), run.factor, found.factor),
            valley=select(fell, Valley.unknown(x), valley),
            is_settled=(run.steps < most) | ~fell,
            is_convex=found.is_convex & run.is_convex,
            restarts=jnp.where(fell | ~is_restart, 0, k + 1),
            steps=found.steps + fell * run.steps,
            evaluations=found.evaluations + SAMPLES + run.evaluations,
            blocked=jnp.where(is_blocked, found.blocked + 1, jnp.where(fell, 0, found.blocked)),
        )
        needed = jnp.where(found.is_convex, found.valley.restarts, _RESTARTS)

        def tested() -> Found:
            test = hull.test(function, found.best, found.factor, rise, extent)
            fell = test.best.fun < found.best.fun - rise
            jumped = jumps.find(function, found.best.x, test.sharpest, rise)
            passes = test.confirms(rise) & function.is_lipschitz & jumped.anywhere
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

        return jax.lax.cond(found.restarts >= needed, tested, lambda: found), count + 1

    def goes_on(state: tuple[Found, Scalar]) -> Scalar:
        found = state[0]
        has_ended = found.is_minimum | is_far_away(objective.eps, objective.box, x0, found.best.x)
        has_ended |= found.blocked >= _MAX_BLOCKED
        return ~has_ended & (found.tests < _MAX_TESTS) & (found.steps < max_steps)

    zero, no = jnp.int32(0), jnp.bool(False)
    findings = no, ~no, no, ~no, jnp.zeros_like(at.fun), Valley.unknown(at.x), no
    counts = zero, zero, zero, zero, zero
    first = Found(at, diagonal(0 * at.x), *findings, *counts, jnp.zeros(at.x.shape, bool))
    return jax.lax.while_loop(goes_on, round_, (first, zero))[0]
