"""The default stopping rule: a second-order check of a lane whose method has run out of progress.

A small step proves nothing, since a badly scaled problem gives small steps far from its minimum.
So the audit builds a quadratic model, puts it to the objective, and applies the checks below. If a
probe finds a lower point, the lane starts again from there, with the Hessian's diagonal as its
scale. The comparisons are between values of f, so the units of f and of each variable drop out.
"""

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or
from jaxdescent.base.pytree import pytree
from jaxdescent.objective.evaluation import Objective
from jaxdescent.results.status import Diagnosis
from jaxdescent.verdict.curvature import takes_part
from jaxdescent.verdict.probes import Seen, is_plain, probe
from jaxdescent.verdict.site import Halt, Site


@pytree
class Finding:
    """Whether the lane is at a minimum; if it `improves`, `x` is a lower point, with `fun`."""

    converged: Scalar
    improves: Scalar
    diagnosis: Scalar
    undetermined: jax.Array
    x: Vector
    fun: Scalar
    scale: Vector
    calls: Vector


def glance(objective: Objective, halt: Halt) -> tuple[Scalar, Vector]:
    """Whether the point is plainly an isolated minimum, and the calls that `audit` would count.

    Most points are, and then the audit, which takes seconds to compile, is never needed.
    """
    site = Site.of(objective, halt)
    plain = is_plain(objective, site) & ~jnp.any(site.model.unsure)
    return plain, jnp.stack([jnp.int32(1), jnp.int32(1), site.model.products])


def audit(objective: Objective, halt: Halt) -> Finding:
    """Examine the point where a lane has stopped."""
    site = Site.of(objective, halt)
    seen, local = probe(objective, site), site.model
    improves = seen.fun < site.fun
    if halt.audited is not None:  # The last lower point may have been noise.
        improves &= site.fun < halt.audited
    converged = ~improves
    for check in (little_is_left, no_way_down, above_the_noise):
        converged &= check(site, seen)
    soft = takes_part(local.basis * jnp.sqrt(local.diagonal)) & ~seen.firm[:, None]
    undetermined = converged & (jnp.any(soft, axis=0) | local.unsure)
    diagnosis = jnp.int32(Diagnosis.NOISE)
    for holds, kind in (
        (seen.slope < 0, Diagnosis.GRADIENT),
        (seen.slope > 0, Diagnosis.KINK),
        (is_pole(site, seen), Diagnosis.POLE),
        (improves, Diagnosis.IMPROVABLE),
        (converged, Diagnosis.ISOLATED),
        (jnp.any(undetermined), Diagnosis.FLAT),
    ):
        diagnosis = jnp.where(holds, jnp.int32(kind), diagnosis)
    calls = jnp.stack([seen.evaluations, seen.evaluations, local.products])
    lower = seen.x, seen.fun, 1 / local.diagonal
    return Finding(converged, improves, diagnosis, undetermined, *lower, calls)


def _gain(site: Site, seen: Seen) -> Scalar:
    """What f could still lose. Where the curvature is not to be trusted, only within reach."""
    local = site.model
    nearby = jnp.minimum(local.gains, jnp.abs(local.slopes) * site.spans)
    return jnp.sum(jnp.where(seen.firm, local.gains, nearby))


def _unseen(site: Site) -> Scalar:
    """Changes that the line searches, too, put down to rounding."""
    return site.rounding + site.bottom + site.fine ** (2 / 3) * jnp.abs(site.fun)


def little_is_left(site: Site, seen: Seen) -> Scalar:
    """The model promises no more than rounding and noise would hide.

    Cancellation can hide more than the probes beside x show. If the Newton step removes the
    gradient and f does not notice, half the digits of f will do.
    """
    gain = _gain(site, seen)
    hidden = seen.levels & (gain <= site.fine**0.5 * (jnp.abs(site.fun) + site.fallen))
    return hidden | (gain <= _unseen(site) + site.coarseness + 4 * seen.noise)


def no_way_down(site: Site, seen: Seen) -> Scalar:
    """Where f is concave and sloping, it is no excuse that x is too coarse to follow it."""
    local = site.model
    concave = local.broken | (local.relative < -0.01)
    gain = jnp.sum(jnp.where(concave & ~seen.firm, local.gains, 0))
    return jnp.minimum(gain, _gain(site, seen)) <= _unseen(site) + site.fine * site.fallen


def above_the_noise(site: Site, seen: Seen) -> Scalar:
    """A dip in the noise is no minimum: either f rises clearly all round, or it has little noise.

    Little is four good digits of f. Near f = 0 it is eps of a fall of ordinary size, or what three
    quarters of the digits of x are worth along the weakest firm direction.

    A slope of exactly zero may have been rounded away. Then the rise must stand out close to x,
    since far off the noise itself can grow like a bowl.
    """
    local = site.model
    weakest = jnp.min(jnp.where(seen.firm, finite_or(local.relative, 1), 1))
    quiet = 1e-4 * jnp.abs(site.fun) + site.fine * jnp.minimum(site.fallen, 1e3) + site.rounding
    quiet += weakest * local.cost(site.fine**0.75 * site.x)
    close = local.spans(jnp.maximum(site.extent, 1)) / 256
    faint = jnp.any((close > 0) & (local.curvatures * close * close < seen.noise))
    clear = jnp.all(seen.firm) & ~(faint & site.has_zero_slope)
    return clear | (seen.noise + _gain(site, seen) <= quiet)


def is_pole(site: Site, seen: Seen) -> Scalar:
    """Whether f is concave, and the least move of x changes it by a fair part of its whole fall."""
    least = jnp.maximum(site.grain, site.eps**2 * site.extent)
    steep = dot(jnp.abs(site.grad), least) > 4 * site.fine**0.5 * site.fallen
    return steep & ~no_way_down(site, seen)
