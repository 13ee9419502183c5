"""The audits of a point that has passed the test of nearby gradients, with status `CONVERGED`.

That test resolves f only to its `rise`, and so does the first audit, which moves all variables.
A second holds those in which the slope jumps. f is smooth in the others, and resolved to rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, zeros
from jaxdescent.base.pytree import first_of, select
from jaxdescent.lane.state import Lane, Phase
from jaxdescent.lane.task import Task
from jaxdescent.results.status import Diagnosis, Status
from jaxdescent.verdict.audit import Verdict, verdict_at_kink
from jaxdescent.verdict.candidate import Candidate
from jaxdescent.verdict.curvature import Model
from jaxdescent.verdict.probes import Probes, undetermined

GROWN = 4  # A smooth variable that is so many times its start may be in a valley to infinity.
_NARROW = 0.01  # The greatest relative curvature along a valley.


class KinkSearch(NamedTuple):
    """What the last search between kinks found.

    Attributes:
        was_futile: Whether that was no minimum, and nothing clearly lower.
        is_convex: Whether all its trials were consistent with a convex f.
        is_lipschitz: False at a jump or a cusp, where the audit's model could pass by chance.
        rise: The least change of f that it could resolve.
        kinked: The variables whose partial derivative jumps.
        loose: Those that may be on their way to infinity in a `Valley` along the kinks.
        holds: Whether the second audit has begun.
        is_outdated: Whether that audit has moved x.
    """

    was_futile: Scalar
    is_convex: Scalar
    is_lipschitz: Scalar
    rise: Scalar
    kinked: jax.Array
    loose: jax.Array
    holds: Scalar
    is_outdated: Scalar

    @classmethod
    def before(cls, x: Vector) -> "KinkSearch":
        no, none = zeros((), bool), zeros(x.size, bool)
        return cls(
            was_futile=no,
            is_convex=no,
            is_lipschitz=no,
            rise=zeros((), x.dtype),
            kinked=none,
            loose=none,
            holds=no,
            is_outdated=no,
        )


def candidate(lane: Lane, point: Candidate) -> Candidate:
    """Raise the rounding error for the first audit, or hold the kinked variables for the second."""
    kinks, at_kink = lane.audit.kinks, lane.status == Status.CONVERGED
    unresolved = jnp.where(at_kink & ~kinks.holds, kinks.rise / 2, 0)
    held = at_kink & kinks.holds & kinks.kinked
    return point._replace(
        rounding=jnp.maximum(point.rounding, unresolved),
        most_noise=jnp.where(at_kink, kinks.rise, jnp.inf),
        free=point.free & ~held,
        grad=jnp.where(held, 0, point.grad),
    )


def verdict(kinks: KinkSearch, model: Model, seen: Probes, usual: Verdict) -> Verdict:
    """Only a lower point or a plateau refutes the minimum, unless x may be far out in a valley.

    Elsewhere the `usual` verdict would often fail on a weak kink, or on one close by.
    """
    has_grown = jnp.abs(model.point.x) > GROWN * model.point.start
    is_narrow = jnp.any(~seen.confirmed & (jnp.abs(model.relative) < _NARROW))
    in_valley = kinks.holds & is_narrow & jnp.any(has_grown & undetermined(model, seen))
    return select(in_valley, usual, verdict_at_kink(model, seen, kinks.is_convex, kinks.loose))


def continued(task: Task, judged: Lane, verdict: Verdict) -> Lane:
    """Begin the second audit if the first has passed, and repeat it from each lower point.

    A descent would stall at once on the kink. If x has moved, the gradients are tested again.
    """
    a, kinks = judged.audit, judged.audit.kinks
    begins, repeats = verdict.converged & ~kinks.holds, verdict.improves & kinks.holds
    retests = verdict.converged & kinks.is_outdated
    is_spent = repeats & (judged.nit >= task.stop.max_steps)
    ends = [(is_spent, Status.MAX_STEPS), (repeats, Status.CONVERGED), (retests, Status.STALLED)]
    kinds = [
        (is_spent, Diagnosis.IMPROVABLE),
        (repeats, Diagnosis.UNEXAMINED),
        (verdict.converged, Diagnosis.KINK),
    ]
    a = a._replace(
        kinks=kinks._replace(holds=kinks.holds | begins, is_outdated=kinks.is_outdated | repeats),
        diagnosis=first_of(kinds, a.diagnosis),
        undetermined=a.undetermined & ~verdict.converged,
    )
    phase = first_of([(begins, Phase.EXACT_HESSIAN), (retests, Phase.KINKS)], judged.phase)
    return judged._replace(phase=phase, status=first_of(ends, judged.status), audit=a)
