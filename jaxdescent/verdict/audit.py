"""The default stopping rule: is the point where a method has stopped a minimum?

A small step proves nothing, since a badly scaled problem gives small steps far from its minimum.
So the audit builds a quadratic model, tests it against values of f, and applies the checks below.
The comparisons are between values of f, so the units of f and of each variable drop out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, dot, finite_or, positive
from jaxdescent.base.pytree import first_of, once
from jaxdescent.results.status import Diagnosis
from jaxdescent.verdict import valleys
from jaxdescent.verdict.candidate import Candidate, spans, takes_part
from jaxdescent.verdict.curvature import Model, zero_level
from jaxdescent.verdict.probes import Probes, has_improved, has_zero_slope, undetermined
from jaxdescent.verdict.second_order import slope_errors


class Verdict(NamedTuple):
    """Whether the point is a minimum, and whether the probes have found a lower one."""

    converged: Scalar
    improves: Scalar
    diagnosis: Scalar
    undetermined: jax.Array


def is_strict_minimum(model: Model, seen: Probes) -> Scalar:
    """Whether every curvature is confirmed and nothing is left to gain. Then no check can fail."""
    settled = jnp.all(seen.confirmed) & ~jnp.any(model.hessian.unsure)
    return settled & (jnp.sum(model.gains) <= model.negligible) & is_covered(model)


def is_covered(model: Model) -> Scalar:
    """Whether a model that has only a few directions leaves out little that could be gained."""
    point, outside = model.point, model.hessian.outside
    if point.problem.is_squares and not point.problem.constraints and point.problem.sign == 1:
        outside = jnp.minimum(outside, point.fun)
    return ~(outside > 1e-4 * (jnp.abs(point.fun) + point.decrease))


def verdict(model: Model, seen: Probes, squares: bool) -> Verdict:
    """Judge by the finished probes."""
    improves = once(has_improved(model, seen))
    passes = little_is_left(model, seen) & no_concave_descent(model, seen)
    passes &= ~_has_climbed(model, seen) & is_covered(model)
    passes = (passes & above_the_noise(model, seen)) | is_zero(model, seen)
    converged = once(passes & ~improves & ~seen.nan_slope)
    flat = converged & (undetermined(model, seen) | model.hessian.unsure)
    # Under constraints it may be only the penalty that rises, at the edge of a set of minima.
    saturated = converged & (
        not model.point.problem.constraints and once(is_plateau(model, seen, squares))
    )
    converged &= ~saturated
    kinds: list[tuple[Any, int]] = [
        (saturated, Diagnosis.PLATEAU),
        (jnp.any(flat), Diagnosis.FLAT),
        (converged, Diagnosis.ISOLATED),
        (improves, Diagnosis.IMPROVABLE),
        (once(is_pole(model, seen)), Diagnosis.POLE),
        (seen.slope > 0, Diagnosis.KINK),
        (seen.slope < 0, Diagnosis.GRADIENT),
    ]
    return Verdict(converged, improves, first_of(kinds, Diagnosis.NOISE), flat)


def verdict_at_kink(model: Model, seen: Probes, is_convex: Scalar, loose: jax.Array) -> Verdict:
    """Judge a point that the gradients near it show to be a minimum, by the probes further off.

    The model says nothing there, so a variable is saturated only if a probe found f level along it.
    Or if it is `loose`, as in a valley to infinity. A plateau of a convex f is its minimum.
    """
    improves = has_improved(model, seen)
    lost = jnp.maximum(jnp.sum(seen.rises & seen.level), jnp.sum(seen.asymptotic))
    saturated = (lost >= 2) & (jnp.abs(model.point.fun) > 32 * model.point.rounding)
    saturated = (saturated | jnp.any(loose)) & ~is_convex
    kinds = [(improves, Diagnosis.IMPROVABLE), (saturated, Diagnosis.PLATEAU)]
    diagnosis = first_of(kinds, Diagnosis.KINK)
    return Verdict(~improves & ~saturated, improves, diagnosis, loose & saturated)


def _has_climbed(model: Model, seen: Probes) -> Scalar:
    """Whether a probe is lower, and f has risen since the last audit by 32 times its noise."""
    point = model.point
    return (seen.fun < point.fun) & (
        point.fun - point.previous > 32 * (point.rounding + seen.noise)
    )


def _gain(model: Model, seen: Probes) -> Scalar:
    """Σ (g·b)²/(2 bᵀHb), but at most the fall over one extent along an unconfirmed direction b."""
    slopes = jnp.abs(model.slopes)
    if model.point.factor is not None:  # JᵀJ has no curvature that would bound a rounding error.
        slopes = jnp.where(slopes > slope_errors(model.point, model.hessian.basis), slopes, 0)
    nearby = jnp.minimum(model.gains, slopes * model.spans)
    return jnp.sum(jnp.where(seen.confirmed, model.gains, nearby))


def _unseen(model: Model) -> Scalar:
    """rounding + floor + eps^⅔ |f|, which the line searches also treat as rounding error."""
    point = model.point
    return point.rounding + model.floor + point.strict_eps ** (2 / 3) * jnp.abs(point.fun)


def little_is_left(model: Model, seen: Probes) -> Scalar:
    """The model predicts no more gain than rounding and noise would hide.

    Cancellation can hide more than the probes beside x show. So if the Newton step removes the
    gradient and f does not fall, a gain of √eps (|f| + the decrease) is allowed.
    """
    point, gain = model.point, _gain(model, seen)
    hidden = gain <= point.strict_eps**0.5 * (jnp.abs(point.fun) + point.decrease)
    plain = gain <= _unseen(model) + model.spacing_error + 4 * seen.noise
    return (seen.stationary & hidden) | plain


def no_concave_descent(model: Model, seen: Probes) -> Scalar:
    """Reject negative curvature with a slope, even if the step is below the spacing of x."""
    point, concave = model.point, ~model.hessian.finite | (model.relative < -0.01)
    gain = jnp.sum(jnp.where(concave & ~seen.confirmed, model.gains, 0))
    allowed = _unseen(model) + point.strict_eps * point.decrease
    return jnp.minimum(gain, _gain(model, seen)) <= allowed


def above_the_noise(model: Model, seen: Probes) -> Scalar:
    """Reject a minimum of the noise: every curvature is confirmed, or noise + gain is little.

    Little is 1e-4 |f|. Near f = 0 it is eps times a decrease of ordinary size, or the effect of a
    relative error of eps^¾ in x along the weakest confirmed direction. Far from the start that
    effect may be a whole step of a sigmoid, so there it counts only up to √eps of the decrease.
    In a valley of growing terms that cancel, noise hides the slope. There that effect does not
    count, and f is near 0 only if it is within the noise. Nor does it count in a spike that is far
    narrower than the spacing of x, where the model's rise over it exceeds any f seen by 1/eps.

    A slope of exactly zero may be due to rounding. Then the rise must exceed the noise close to x,
    since further off the noise itself can grow like a quadratic.
    """
    point, hessian, eps = model.point, model.hessian, model.point.strict_eps
    weakest = jnp.min(jnp.where(seen.confirmed, finite_or(model.relative, 1), 1))
    cancels = valleys.has_run_away(model, seen.confirmed) | _terms_cancel(model, seen)
    is_nonzero = jnp.abs(point.fun) > 32 * seen.noise
    little = 1e-4 * jnp.abs(point.fun) + point.rounding
    little += jnp.where(cancels & is_nonzero, 0, eps * jnp.minimum(point.decrease, 1e3))
    in_spike = eps * model.cost(model.resolution) > seen.noise + jnp.abs(point.fun) + point.decrease
    spacing = jnp.where(cancels | in_spike, 0, weakest * model.cost(eps**0.75 * point.x))
    little += jnp.minimum(spacing, jnp.where(_is_far(point), eps**0.5 * point.decrease, jnp.inf))
    close = spans(hessian.basis, jnp.maximum(point.extent, 1)) / 256
    faint = jnp.any((close > 0) & (hessian.curvatures * close * close < seen.noise))
    clear = jnp.all(seen.confirmed) & ~(faint & has_zero_slope(model))
    return clear | (seen.noise + _gain(model, seen) <= little)


def is_zero(model: Model, seen: Probes) -> Scalar:
    """At a degenerate zero of f, as of (x² - y)² + y⁸, rounding spoils the model before f."""
    level = zero_level(model.point, model.hessian)
    is_stationary = _gain(model, seen) * model.point.strict_eps**0.5 <= level
    return (level > 0) & is_stationary & (seen.noise <= level) & (seen.fun >= -level)


def _is_idle(model: Model, seen: Probes) -> jax.Array:
    """The directions whose variables, each moved alone over an extent, would hardly change f."""
    moves = model.hessian.basis * model.spans[:, None]
    effects = jnp.sum(moves * model.hessian.diagonal * moves, axis=1)
    return ~seen.confirmed & (effects <= model.point.strict_eps**0.25 * jnp.abs(model.point.fun))


def dead_variables(model: Model, seen: Probes) -> jax.Array:
    """Those of a term that has died: f ignores them here, and yet it depends on them.

    Along a symmetry f is level too, but each variable alone still changes f. And an unused variable
    is felt nowhere. A dead one is felt in a derivative that is tiny but not zero, or where a scan
    has brought its term back. On a flat bottom, as of x⁴, f is not level in any direction,
    and no variable has run off.

    A variable that cancels, as a global phase does, has derivatives of the size of rounding errors.
    A term that had died only so far would come back in a scan.
    """
    point, moves = model.point, model.hessian.basis * model.spans[:, None]
    size, diagonal = jnp.abs(point.fun), model.hessian.diagonal
    is_faint = diagonal * point.extent * point.extent <= point.strict_eps**0.5 * size
    effect = jnp.maximum(diagonal * point.extent, jnp.abs(point.grad)) * point.extent
    is_rounding = (effect > point.eps**3 * size) & (
        effect < 256 * point.eps * (size + point.decrease)
    )
    is_felt = is_faint & ((diagonal > 0) | (point.grad != 0)) & ~is_rounding
    moving = _is_idle(model, seen)[:, None] & takes_part(moves / point.extent)
    marks = moving & (seen.rises[:, None] | is_felt)
    has_grown = jnp.any(marks & (jnp.abs(point.x) > valleys.GROWN * point.start), axis=1)
    is_open = seen.level & (seen.rises | jnp.any(marks, axis=1))
    return jnp.any(marks, axis=0) & jnp.any(is_open | has_grown)


def is_plateau(model: Model, seen: Probes, squares: bool) -> Scalar:
    """Whether a term has died or two have grown until they cancel, where f is not 0.

    A dead term could come back lower with other values of the rest, which no scan has tried. The
    exception is a term of one variable and no other, as in (x - 1)² + exp(-y): the scan has covered
    all of that. A sum of squares that responds to nothing at all is on a plateau too.
    """
    point, dead = model.point, jnp.sum(dead_variables(model, seen) | seen.asymptotic)
    cancels = _terms_cancel(model, seen)
    saturated = (dead > seen.is_separate) | cancels
    # After a start that was far too high, the decrease overstates the scale of f.
    scale = jnp.minimum(point.decrease, jnp.maximum(model.cost(point.size), 1e3))
    floor = point.strict_eps**1.5 * scale + model.cost(model.resolution)
    # However great its error, f is not 0 unless it is far below what the terms explain. Nor is it
    # where they have grown until the rounding of x exceeds the start.
    explained = jnp.minimum(seen.data, jnp.where(cancels, seen.bare, jnp.inf))
    error = floor + point.rounding + 4 * seen.noise
    above = jnp.abs(point.fun) > jnp.minimum(error, explained / 1024)
    above |= cancels & jnp.any(point.strict_eps * jnp.abs(point.x) > point.start)
    return above & (
        saturated | (squares and (jnp.all(_is_idle(model, seen)) | _is_far_and_flat(model, seen)))
    )


def _terms_cancel(model: Model, seen: Probes) -> Scalar:
    """The terms of a line against dates cancel too, but its one valley is straight."""
    is_straight = seen.is_quadratic & (jnp.sum(~seen.confirmed) == 1)
    data = jnp.minimum(seen.data, seen.bare)
    is_harmful = 2 * seen.bare < model.point.fun
    cancel = valleys.terms_cancel(model, undetermined(model, seen), seen.rises, data, is_harmful)
    return cancel & ~is_straight


def _is_far(point: Candidate) -> Scalar:
    """Whether the size of some variable has changed by a factor of eps^0.4, 590 in float32."""
    ratios, most = jnp.abs(point.x) / point.start, point.strict_eps**-0.4
    return jnp.any(point.free & positive(ratios) & ((ratios > most) | (ratios < 1 / most)))


def _is_far_and_flat(model: Model, seen: Probes) -> Scalar:
    """Whether nothing is determined, in several directions, at sizes far from those of the start.

    That is the far end of a curved valley. With one such direction, the `valleys` can tell.
    """
    is_loose = jnp.all(undetermined(model, seen) | ~model.point.free)
    return _is_far(model.point) & is_loose & (jnp.sum(~seen.confirmed) > 1)


def is_unresolved(model: Model, seen: Probes) -> Scalar:
    """Whether the last digits of x change f by eps^⅓ (|f| + the decrease), so no gradient helps.

    That is so where the width of a component in a mixture has collapsed onto one data point.
    """
    point = model.point
    return seen.noise > point.strict_eps ** (1 / 3) * (jnp.abs(point.fun) + point.decrease)


def is_pole(model: Model, seen: Probes) -> Scalar:
    """Whether f is concave, and the least move of x changes it by 4 √eps of its whole decrease."""
    point = model.point
    least = jnp.maximum(model.resolution, point.eps**2 * point.extent)
    steep = dot(jnp.abs(point.grad), least) > 4 * point.strict_eps**0.5 * point.decrease
    return steep & ~no_concave_descent(model, seen)
