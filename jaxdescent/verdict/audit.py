"""The default stopping rule: a second-order check of a lane whose method has run out of progress.

A small step proves nothing, since a badly scaled problem gives small steps far from its minimum.
So the audit asks the Hessian how much f could still fall. The lane has converged if that is within
the rounding error of f and x. Otherwise, or if the curvature is flat or negative somewhere, it
looks for a lower point, and from one the lane starts again with the Hessian's diagonal as its
scale. Every comparison is between values of f, so the units of f and of each variable drop out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest
from jaxdescent.base.pytree import pytree
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.moves import position, resolution
from jaxdescent.verdict.curvature import Model, model, scatter

# The kinds of probe, in the order of their trial, each with its step lengths.
_NOISE, _NEWTON, _FLAT, _CONCAVE, _PLATEAU = range(5)
_PROBES = {
    _NOISE: (1.0, 2.0, 4.0, 8.0),  # Beside x, in units of its resolution.
    _NEWTON: (1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8),
    # Along the least curvature, in units of x.
    _FLAT: (1e-4, -1e-4, 1e-2, -1e-2, 0.1, -0.1, 1.0, -1.0, 30.0, -30.0),
    _CONCAVE: (0.5, -0.5, 0.9, -0.9),  # The same way, if the least curvature is clearly negative.
    _PLATEAU: (0.5, 0.9, 0.99, 0.999, 1.0),  # Back to the start, for variables that lost their say.
}
_KINDS = np.array([kind for kind, lengths in _PROBES.items() for _ in lengths], np.int32)
_LENGTHS = np.concatenate(list(_PROBES.values()))
_FLAT_BELOW = 64  # A scaled curvature, in units of eps.


@pytree
class Finding:
    """Whether the lane is at a minimum; if it `improves`, `x` is a lower point."""

    converged: Scalar
    improves: Scalar
    x: Vector
    scale: Vector
    calls: Vector


class Halt(NamedTuple):
    """Where a run has stopped, where it began, and what its last audit left."""

    x: Vector
    fun: Scalar
    grad: Vector
    x0: Vector
    ceiling: Scalar
    scale: Vector | None
    audited: Scalar | None


def audit(objective: Objective, lane: Halt) -> Finding:
    """Examine the point where `lane` has stopped."""
    x, fun, fallen = lane.x, lane.fun, jnp.abs(lane.ceiling - lane.fun)
    box, eps = objective.box, objective.eps
    grain, ulps = resolution(objective.program, lane.x0, x), 2 * eps * jnp.abs(x)
    free = jnp.ones(x.shape, bool)
    if box is not None:  # A bound that is too close to matter counts as met.
        room = jnp.where(lane.grad > 0, x - box.lower, box.upper - x)
        slack = room * jnp.abs(lane.grad)
        near = (room <= ulps) | ((room <= grain) & (slack <= eps * fallen))
        near |= slack <= eps * jnp.abs(fun) / x.size
        free = box.free(x, lane.grad) & ~(near & (lane.grad != 0))
    grad = jnp.where(free, lane.grad, 0)
    local = model(objective, x, grad, free)
    # Near zero the resolution has a floor. Beside a pole, as of log x, a move that small matters.
    grain = jnp.where(free, jnp.clip(eps * jnp.sqrt(fallen / local.diagonal), ulps, grain), 0)

    def distance(move: Vector) -> Scalar:
        extent = jnp.maximum(jnp.abs(x), jnp.minimum(jnp.abs(lane.x0), 1))
        return largest(move / jnp.where(extent > 0, extent, 1))

    def coarseness(spacing: Vector) -> Scalar:
        """A generous bound on what rounding x costs. A variable that need not move adds nothing."""
        off = jnp.fmin(spacing, 4 * jnp.abs(local.newton))
        return 4 * dot(local.diagonal * off, off)

    rounding = 2 * eps * jnp.abs(fun) + float(jnp.finfo(x.dtype).tiny) / eps
    # Where f falls to zero in a flat bottom, it would go on falling in proportion for ever.
    bottom = jnp.where(distance(local.newton) <= eps**0.5, eps**2 * fallen, 0)
    # There the curvature may also sink below eps of the largest, and Newton's steps then crawl.
    crawls = jnp.all(jnp.abs(local.newton) <= eps**0.7 * jnp.maximum(jnp.abs(x), 1))
    crawls &= (jnp.abs(local.least) < _FLAT_BELOW * eps) & (local.gain <= eps * (fallen + 1))
    rescaled = lane.scale is not None and jnp.all(lane.scale > 0)
    bottom += jnp.where(crawls & rescaled, 4 * local.gain, 0)
    negligible = rounding + bottom + coarseness(grain)
    seen = _probe(objective, lane.x0, x, fun, grad, free, grain, local, negligible)

    # A point that is lower in fact needs less of a margin than a gain that is only predicted. One
    # that is also far away needs none for a flat bottom, which after a bad start can be huge.
    far = distance(seen.x - x) > eps**0.5
    margin = jnp.where(far, coarseness(ulps) / 32, coarseness(grain) / 32 + bottom)
    improves = seen.fun < fun - (rounding + margin + 4 * seen.jitter)
    if lane.audited is not None:  # The last may have been noise.
        improves &= fun < lane.audited

    tolerance, small = negligible + 4 * seen.noise, eps**0.5 * (jnp.abs(fun) + fallen)
    # Cancellation can make f far noisier than its size suggests. If the Newton step removes the
    # gradient and f does not notice, the predicted gain is below that noise.
    hidden = seen.confirmed & (local.gain <= small)
    within = (local.gain <= tolerance + eps ** (2 / 3) * jnp.abs(fun)) | hidden
    # No amount of noise excuses a large gain from a long step.
    modest = (local.gain <= small + rounding + bottom) | (distance(local.newton) <= eps**0.25)
    converged = within & modest & jnp.isfinite(tolerance) & ~improves
    calls = jnp.stack([seen.probes, seen.probes, local.products]).astype(jnp.int32)
    return Finding(converged, improves, seen.x, 1 / local.diagonal, calls)


class _Seen(NamedTuple):
    next: Scalar
    probes: Scalar
    noise: Scalar  # How far f strays from its tangent beside x,
    jitter: Scalar  # and how much of that is not curvature.
    confirmed: Scalar
    x: Vector
    fun: Scalar


def _probe(
    objective: Objective,
    x0: Vector,
    x: Vector,
    fun: Scalar,
    grad: Vector,
    free: jax.Array,
    grain: Vector,
    local: Model,
    negligible: Scalar,
) -> _Seen:
    """Evaluate the probes that the model calls for: none at a plain, well-found minimum."""
    eps, lengths, kinds = objective.eps, jnp.asarray(_LENGTHS, x.dtype), jnp.asarray(_KINDS)
    back = jnp.where(free, x0 - x, 0)
    idle = jnp.abs(grad * back) + local.bends * back * back <= eps**0.5 * jnp.abs(fun)
    back = jnp.where(idle & (jnp.abs(back) > 0.1 * jnp.abs(x)), back, 0)
    flattest = local.flattest / largest(local.flattest / jnp.maximum(jnp.abs(x), 1))
    ways = finite_or(jnp.stack([grain, local.newton, flattest, flattest, back]), 0)
    needs = [False, ~(local.gain <= negligible), local.least < _FLAT_BELOW * eps]
    needed = jnp.array([*needs, local.least < -0.01, jnp.any(back != 0)])
    wanted = needed[kinds] | ((kinds == _NOISE) & jnp.any(needed))

    def following(k: Scalar | int) -> Scalar:
        places = jnp.arange(kinds.size, dtype=jnp.int32)
        return jnp.min(jnp.where(wanted & (places > k), places, kinds.size))

    def steepness(g: Vector) -> Scalar:
        return dot(g / local.diagonal, g)

    def probe(seen: _Seen) -> _Seen:
        k, kind = seen.next, kinds[seen.next]
        way = ways[kind] * jnp.where(kind == _NOISE, scatter(x.size, k, x.dtype), 1)
        there = position(objective.program, objective.box, x, way, lengths[k])
        value, slope = objective.value_and_grad(there)
        slope = jnp.where(free, slope, 0)
        error = jnp.where(kind == _NOISE, value - fun - dot(grad, there - x), 0)
        bend = jnp.where(kind == _NOISE, dot(slope - grad, there - x) / 2, 0)
        noise, jitter = (finite_or(jnp.abs(part), 0) for part in (error, error - bend))
        lower = (kind != _NOISE) & (value < seen.fun) & jnp.isfinite(value + jnp.sum(0 * slope))
        levels = (kind == _NEWTON) & (lengths[k] == 1) & (steepness(slope) < steepness(grad) / 16)
        return _Seen(
            next=following(k),
            probes=seen.probes + 1,
            noise=jnp.maximum(seen.noise, noise),
            jitter=jnp.maximum(seen.jitter, jnp.minimum(jitter, noise)),
            confirmed=seen.confirmed | levels,
            x=jnp.where(lower, there, seen.x),
            fun=jnp.where(lower, value, seen.fun),
        )

    zero = jnp.zeros_like(fun)
    first = _Seen(following(-1), jnp.int32(0), zero, zero, jnp.bool(False), x, fun)
    return jax.lax.while_loop(lambda seen: seen.next < kinds.size, probe, first)
