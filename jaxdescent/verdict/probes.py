"""Test the quadratic model against values and gradients of f, one point at a time.

Each probe is a pair of functions: one proposes steps along the model's directions, and the other
reads what is there and says whether the probe has finished.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest, matvec, vecmat, zeros
from jaxdescent.base.loops import uncounted_loop
from jaxdescent.base.pytree import first_of, like, once, select
from jaxdescent.objective.evaluation import Objective
from jaxdescent.verdict import valleys
from jaxdescent.verdict.candidate import irregular, spans, takes_part, within
from jaxdescent.verdict.curvature import Model

_CLEAR = 32  # A change of so many times the noise can be measured to a few per cent.
FAR = 16  # In extents: how far a probe goes.
_NEAR = 2.0**-8  # And how far the curvature is taken to keep its sign.
CURVATURE_TRIES, _NOISE_TRIES, _SCAN_TRIES = 3, 4, 32
_NEWTON_LENGTHS = (1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
_VALLEY_LENGTHS = (1 / 4, 1 / 16, 1 / 64, 1 / 256)  # In extents. Each takes four points.
_SHRUNK = (1 / 4, 1 / 64, 1 / 256)


class Stage(enum.IntEnum):
    """The probes, in the order in which they run."""

    CURVATURE, NOISE, NEWTON, HELD_NEWTON, EACH_CURVATURE = range(5)
    SCAN, CONFIRMED_NEWTON, SHRINK, VALLEY, RETURN, DONE = range(5, 11)


class Probes(NamedTuple):
    """What the probes have found, and where the present one has got to.

    Attributes:
        noise: How far f departs from the integral of its gradient beside x.
        confirmed: The directions along which f follows its positive curvature.
        stationary: Whether the Newton step removes the gradient.
        slope: The slope at the end of the least part of that step over which f rose, or zero.
        x: The lowest point, if one is clearly lower, with its `fun`.
        ray: The scan in progress: twice its direction's index, plus 1 if it goes backwards.
            Or the place among the `paths` of the one that is being followed.
        low: The greatest length along it at which f has not risen.
        high: The least at which it has.
        level: The directions in which, one way or both, a scan found f level to its end.
        rises: Those in which it found a rise.
        nan_slope: Whether it found a clearly lower point whose gradient is not finite.
        corrected: The steps that should lead from the last point back to the floor of a valley.
        paths: Which of the `valleys` to follow.
        is_level: Whether f was level at the first point of this path.
        asymptotic: The variables that ran away, and on whose way back f is level and then rises.
        data: The least rise of f at the end of a path on which the grown variables all tend to 0.
            For a fit, that is the sum of the squares of what their terms explain.
        bare: |f| where the undetermined variables are small, and no longer in proportion.
        is_quadratic: Whether f halfway back to the start is that of a parabola.
        is_separate: Whether shrinking the undetermined variables raises f and moves no other slope.
    """

    noise: Scalar
    confirmed: jax.Array
    stationary: Scalar
    slope: Scalar
    x: Vector
    fun: Scalar
    ray: Scalar
    low: Scalar
    high: Scalar
    level: jax.Array
    rises: jax.Array
    nan_slope: Scalar
    corrected: Vector
    paths: jax.Array
    is_level: Scalar
    asymptotic: jax.Array
    data: Scalar
    bare: Scalar
    is_quadratic: Scalar
    is_separate: Scalar
    stage: Scalar
    tries: Scalar

    @classmethod
    def before(cls, x: Vector, fun: Scalar, unused: jax.Array) -> "Probes":
        zero, count = zeros((), fun.dtype), zeros((), jnp.int32)
        no, none = zeros((), bool), zeros(unused.shape, bool)
        return cls(
            noise=zero,
            confirmed=unused,
            stationary=no,
            slope=zero,
            x=x,
            fun=fun,
            ray=count,
            low=zero,
            high=zero + jnp.inf,
            level=none,
            rises=none,
            nan_slope=no,
            corrected=zeros(unused.shape, x.dtype),
            paths=zeros(valleys.count(x.size), bool),
            is_level=no,
            asymptotic=zeros(x.size, bool),
            data=zero + jnp.inf,
            bare=zero + jnp.inf,
            is_quadratic=no,
            is_separate=no,
            stage=count,
            tries=count,
        )

    def at(self, stage: Stage) -> Scalar:
        return self.stage == stage.value


class Sample(NamedTuple):
    """A point that a probe asked for. `steps` and `slopes` are along the model's directions."""

    steps: Vector
    x: Vector
    value: Scalar  # f, or infinity if it is not finite.
    fun: Scalar  # Infinite unless the gradient is finite too.
    slopes: Vector
    defect: Scalar  # |f - f₀ - (g + g₀)·(x - x₀)/2|, which is zero for a quadratic.

    @classmethod
    def of(cls, model: Model, steps: Vector, x: Vector, fun: Scalar, grad: Vector) -> "Sample":
        point, grad = model.point, jnp.where(model.point.free, grad, 0)
        value, fun = finite_or(fun, jnp.inf), finite_or(fun + jnp.sum(0 * grad), jnp.inf)
        defect = jnp.abs(fun - point.fun - dot(grad / 2 + point.grad / 2, x - point.x))
        return cls(steps, x, value, fun, matvec(model.hessian.basis, grad), defect)


def first(model: Model) -> Probes:
    return Probes.before(model.point.x, model.point.fun, model.spans == 0)


def uphill(model: Model, rise: Scalar, least: Any = 0) -> Vector:
    """The steps over which the model rises by `rise`.

    They are at least four Newton steps, over which the curvature of a degenerate minimum, such as
    that of x⁴, more than doubles.
    """
    lengths = jnp.maximum(jnp.sqrt(2 * rise / model.hessian.curvatures), 4 * jnp.abs(model.steps))
    return jnp.where(model.slopes < 0, -1, 1) * jnp.maximum(lengths, least)


def follows_curvature(model: Model, steps: Vector, slopes: Vector) -> jax.Array:
    """Along which directions the slope has grown as the model says, to a factor of about 2.

    Over four Newton steps from beside the inflection of x³ the ratio is exactly 2, which must fail.
    """
    ratio = (slopes - model.slopes) / (model.hessian.curvatures * steps)
    return (ratio > 0.5) & (ratio < 1.9) & is_curved(model)


def is_curved(model: Model) -> jax.Array:
    """A flat direction, once rounded, has a relative curvature of the order of eps²."""
    return model.relative > (_CLEAR * model.point.strict_eps) ** 2


def curvature_steps(model: Model, seen: Probes) -> Vector:
    """Go up all the directions at once, or else one, until the model has risen clearly."""
    point, basis, at_once = model.point, model.hessian.basis, seen.at(Stage.CURVATURE)
    # In a sum of squares, the effect of rounding x is magnified by the residuals.
    cost = model.cost(model.resolution) / 4
    error = point.rounding + cost + jnp.sqrt(jnp.abs(point.fun)) * jnp.sqrt(cost) / 8
    rise = _CLEAR * (error + seen.noise) * jnp.where(at_once, 1 << 6 * seen.tries, 1)
    most = jnp.where(is_curved(model), FAR * spans(basis, jnp.maximum(point.extent, 1)), 0)
    # Where terms cancel, f tells nothing of their size. A move of √eps should outweigh them.
    last = at_once & (seen.tries + 1 == CURVATURE_TRIES)
    steps = uphill(model, rise, jnp.maximum(last * point.strict_eps**0.5 * most, model.shortest))
    steps = jnp.where(_tested(model, seen) & (jnp.abs(steps) <= most), steps, 0)
    return steps * within(point.box, point.x, vecmat(steps, basis))


def _tested(model: Model, seen: Probes) -> jax.Array:
    """The second time round, first all but the weak directions, and then each of those left."""
    is_strong = model.relative > _CLEAR * model.point.strict_eps**0.5
    one = jnp.arange(seen.confirmed.size) == seen.tries - 1
    return ~seen.confirmed & (seen.at(Stage.CURVATURE) | jnp.where(seen.tries == 0, is_strong, one))


def _jump(model: Model, sample: Sample) -> Scalar:
    """A change of f over a short step that is far beyond the slopes at both ends: noise."""
    slopes = dot(jnp.abs(model.slopes) + jnp.abs(sample.slopes), jnp.abs(sample.steps))
    near = jnp.all(jnp.abs(sample.steps) <= _NEAR * model.spans)
    return jnp.where(near, finite_or(jnp.abs(sample.fun - model.point.fun) - _CLEAR * slopes, 0), 0)


def read_curvature(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    """A direction is confirmed if the slope grows as the model says, and f with it."""
    steps, tested = sample.steps, _tested(model, seen)
    grows = jnp.all(follows_curvature(model, steps, sample.slopes) | ~tested)
    grows &= sample.fun < jnp.inf
    # Where f is rounded coarsely, it may not change at all.
    rises = sample.defect <= dot(model.hessian.curvatures * steps, steps) / 4
    rises |= (sample.fun == model.point.fun) & model.hessian.is_exact
    noise = jnp.where(grows & ~rises & jnp.any(tested), sample.defect, 0)
    noise = jnp.maximum(jnp.maximum(seen.noise, noise), _jump(model, sample))
    confirmed = seen.confirmed | (tested & grows & rises)
    at_once, following = (
        seen.at(Stage.CURVATURE),
        _next(~confirmed & is_curved(model), seen.tries - 1),
    )
    is_spent = jnp.where(at_once, seen.tries + 1 >= CURVATURE_TRIES, following == confirmed.size)
    tries = jnp.where(at_once, seen.tries, following)
    return seen._replace(noise=noise, confirmed=confirmed, tries=tries), jnp.all(
        confirmed
    ) | is_spent


def _read_noise(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    """A move of a few units in the last place changes the rounding errors inside f."""
    noise = finite_or(jnp.minimum(sample.defect, jnp.abs(sample.fun - model.point.fun)), 0)
    return seen._replace(noise=jnp.maximum(seen.noise, noise)), seen.tries + 1 >= _NOISE_TRIES


def _lower(model: Model, seen: Probes, sample: Sample, margin: Scalar) -> Probes:
    lower = (sample.fun < model.point.fun - margin) & (sample.fun < seen.fun)
    return select(lower, seen._replace(x=sample.x, fun=sample.fun), seen)


def has_improved(model: Model, seen: Probes) -> Scalar:
    """Whether there is a lower point that counts.

    If f has not fallen since the last audit, that one's was noise, and this must be clearly lower.
    """
    point = model.point
    margin = _CLEAR * (point.rounding + seen.noise) + point.eps**0.5 * abs(point.fun)
    counts = (point.fun < point.previous) | (seen.fun < point.previous - margin)
    return (seen.fun < point.fun) & counts


def _newton_steps(model: Model, seen: Probes) -> Vector:
    """Those worth taking. The second time round, only along the confirmed directions."""
    length = jnp.array(_NEWTON_LENGTHS, model.steps.dtype)[seen.tries]
    wanted = model.gains > model.point.rounding / seen.confirmed.size
    return jnp.where(wanted & (seen.confirmed | seen.at(Stage.NEWTON)), length * model.steps, 0)


def _read_newton(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    """Shorten the step until f falls, or until the fall would be too small to see."""
    point, steps, slopes = model.point, sample.steps, sample.slopes
    margin = point.rounding + model.floor + 4 * seen.noise
    left = jnp.sum(jnp.where(steps == 0, 0, slopes * (slopes / model.slopes) * steps))
    before, after = dot(model.slopes, steps), dot(slopes, steps)
    rose = (seen.tries >= 2) & (sample.fun < jnp.inf) & (sample.fun > point.fun + margin)
    seen = _lower(model, seen, sample, margin + model.spacing_error / _CLEAR)._replace(
        stationary=seen.stationary | ((seen.tries == 0) & (left > before / 16)),
        slope=jnp.where(rose, after, seen.slope),
    )
    last = seen.tries + 1 >= len(_NEWTON_LENGTHS)
    return seen, (seen.fun < point.fun) | (-before <= margin) | last


def _is_blocked(model: Model, seen: Probes) -> Scalar:
    """Whether f rose over a thousandth of the Newton step, or jumps within the last digits of x."""
    point = model.point
    jumps = seen.noise > jnp.sum(model.gains) + point.strict_eps**0.25 * jnp.abs(point.fun)
    is_dense = 1 < point.x.size <= seen.confirmed.size
    return is_dense & (jumps | ((seen.tries > 4) & (seen.slope != 0)))


def _held_steps(model: Model, seen: Probes) -> Vector:
    """The Newton step d with variable j held, d - H⁻¹eⱼ dⱼ / (H⁻¹)ⱼⱼ, and then a tenth of it.

    Where f has a jump or a kink in one variable, that lets the others go on.
    """
    own = jnp.take(model.hessian.basis, seen.tries >> 1, axis=1, mode="clip")
    inverse = finite_or(own / jnp.abs(model.hessian.curvatures), 0)
    steps = model.steps - inverse * finite_or(dot(own, model.steps) / dot(own, inverse), 0)
    return jnp.where(seen.tries & 1, steps / 10, steps)


def _read_held(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    """The jump may have been taken for noise, so the step's own defect serves in its place."""
    point = model.point
    seen = _lower(model, seen, sample, model.negligible + _CLEAR * (point.rounding + sample.defect))
    return seen, seen.tries + 1 >= 2 * point.x.size


def _scan_steps(model: Model, seen: Probes) -> Vector:
    """Lengthen the step until f rises, and then bisect for where it begins to."""
    point, curvatures = model.point, jnp.abs(model.hessian.curvatures)
    visible = jnp.sqrt(2 * _CLEAR * (point.rounding + seen.noise) / curvatures)
    shortest = jnp.clip(finite_or(visible / model.spans, 1), point.eps, _NEAR)
    longer = jnp.where(seen.low > 0, seen.low * jnp.where(seen.low < 2.0**-12, 16, 4), shortest)
    length = jnp.where(seen.high < jnp.inf, (seen.low + seen.high) / 2, longer) * model.spans
    return jnp.where(jnp.arange(length.size) == seen.ray >> 1, length, 0) * (1 - 2 * (seen.ray & 1))


def _band(model: Model, seen: Probes, x: Vector) -> Scalar:
    """The change of f that rounding and noise can explain, on a move to x."""
    point = model.point
    return 4 * (point.rounding + seen.noise) + model.floor + model.cost(point.eps * x)


def _read_scan(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    """Scan both ways along each direction that is not confirmed.

    That leaves a saddle. It also finds the edge of a plateau, such as where a rate has grown until
    its term has vanished: if f is lower anywhere, it is just before it rises.
    """
    point = model.point
    length, rise = largest(finite_or(sample.steps / model.spans, 0)), sample.fun - point.fun
    band, found = _band(model, seen, sample.x), seen.fun < point.fun
    rose = (rise > _CLEAR * band) | (found & (sample.fun >= seen.fun))
    seen = _lower(model, seen, sample, band)
    jump = jnp.where((seen.low == 0) & rose, _jump(model, sample), 0)
    # A descent cannot go on from such a point, but it shows that x is no minimum.
    clearly = _CLEAR * band + point.strict_eps**0.5 * (jnp.abs(point.fun) + point.decrease)
    nan_slope = seen.nan_slope | ((sample.fun == jnp.inf) & (sample.value < point.fun - clearly))
    seen = seen._replace(noise=jnp.maximum(seen.noise, jump), nan_slope=nan_slope)
    seen = select(rose, seen._replace(high=length), seen._replace(low=length))
    own = jnp.arange(seen.level.size) == seen.ray >> 1
    has_room = largest((sample.x - point.x) / point.extent) > 1 / 8  # A bound may be in the way.
    # The slope of a dying term may overflow, as ∞/∞, before the scan has got that far.
    is_lost = (sample.fun == jnp.inf) & (jnp.abs(sample.value - point.fun) <= band)
    level = own & ((seen.low > FAR / 2) | is_lost) & has_room
    seen = seen._replace(level=seen.level | level, rises=seen.rises | (own & rose))
    located = rose & (found | (seen.low == 0) | (rise <= 8 * _CLEAR * band))
    ended = located | (seen.low > FAR / 2) | (length == 0) | (seen.tries + 1 >= _SCAN_TRIES)
    anew: dict[str, Any] = {"low": 0, "high": jnp.inf, "tries": -1}
    fresh = seen._replace(ray=_next_ray(seen, seen.ray), **anew)
    last = fresh.ray == 2 * seen.confirmed.size
    return select(ended, fresh, seen), ended & ((seen.fun < point.fun) | last)


def _falls(model: Model, seen: Probes) -> Vector:
    """What f would lose over one extent along each unconfirmed direction, at its present slope."""
    return jnp.where(seen.confirmed, 0, jnp.abs(model.slopes) * model.spans)


def _valley_length(model: Model, seen: Probes, index: Scalar | int) -> Scalar:
    """That of `_VALLEY_LENGTHS`, or zero if the fall over it would be too small to see."""
    length = jnp.array((*_VALLEY_LENGTHS, 0), model.spans.dtype)[index]
    is_visible = length * jnp.max(_falls(model, seen)) > _band(model, seen, model.point.x)
    return jnp.where(is_visible, length, 0)


def _valley_steps(model: Model, seen: Probes) -> Vector:
    """A predictor down the steepest unconfirmed direction, and then three correctors."""
    own = jnp.arange(model.spans.size) == jnp.argmax(_falls(model, seen))
    downhill = jnp.where(own, -jnp.sign(model.slopes) * model.spans, 0)
    predicted = _valley_length(model, seen, seen.tries >> 2) * downhill
    return jnp.where(seen.tries & 3, seen.corrected, predicted)


def _read_valley(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    """Each corrector is the Newton step along the confirmed directions, with the Hessian at x.

    A straight line leaves a curved valley before f has fallen by more than its noise. For the same
    reason the curvature along it is too large, and the model predicts too little gain.
    """
    back = jnp.where(seen.confirmed, sample.slopes / model.hessian.curvatures, 0)
    seen = _lower(model, seen, sample, _band(model, seen, sample.x))
    seen = seen._replace(corrected=finite_or(sample.steps - back, 0))
    is_last = _valley_length(model, seen, (seen.tries >> 2) + 1) == 0
    return seen, (seen.tries & 3 == 3) & (is_last | (seen.fun < model.point.fun))


def undetermined(model: Model, seen: Probes) -> jax.Array:
    """The variables that take part in a direction whose curvature is not confirmed."""
    flat = takes_part(model.hessian.basis * jnp.sqrt(model.scale)) & ~seen.confirmed[:, None]
    return jnp.any(flat, axis=0)


def _far_margin(model: Model, seen: Probes, may_be_noise: bool) -> Scalar:
    """The change of f that counts at a point far from x."""
    point = model.point
    margin = _CLEAR * (point.rounding + seen.noise)
    if may_be_noise:  # On a step, or where terms cancel, the noise can be as great as f.
        margin = jnp.minimum(margin, abs(point.fun) / 2)
    return margin + model.floor + point.eps**0.5 * abs(point.fun)


def _read_shrink(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    point, path = model.point, valleys.Path.of(model.point, seen.ray, seen.tries)
    margin = _far_margin(model, seen, point.problem.is_squares)
    rose = sample.fun > point.fun + margin
    is_level = jnp.where(seen.tries == 0, ~rose, seen.is_level)
    asymptotic = seen.asymptotic | (path.own & (is_level & rose & path.returns))
    seen = _lower(model, seen, sample, margin)._replace(is_level=is_level, asymptotic=asymptotic)
    data = jnp.where(
        path.vanishes & rose, jnp.minimum(seen.data, sample.value - point.fun), seen.data
    )
    seen = seen._replace(data=data)
    fresh = seen._replace(ray=_next(seen.paths, seen.ray), tries=jnp.int32(-1))
    last = (fresh.ray == seen.paths.size) | has_improved(model, seen)
    return select(path.ends, fresh, seen), path.ends & last


def _returned(model: Model, seen: Probes) -> Vector:
    """Halfway back to the start, and then with all the undetermined variables shrunk together.

    Terms that cancel go on doing so as they shrink, and their rounding falls with them. The last
    point shrinks each by its own factor, which a redundant ratio does not survive.
    """
    x, share = model.point.x, jnp.array((1, *_SHRUNK), model.spans.dtype)[seen.tries]
    loose = undetermined(model, seen)
    share *= jnp.where(seen.tries < len(_SHRUNK), 1, 1 + jnp.cumsum(loose) % 3).astype(x.dtype)
    shrunk = jnp.where(loose, share * x, x)
    return jnp.where(seen.tries == 0, x / 2 + model.point.origin / 2, shrunk)


def _read_return(model: Model, seen: Probes, sample: Sample) -> tuple[Probes, Scalar]:
    point, rise = model.point, sample.value - model.point.fun
    is_first, is_last = seen.tries == 0, seen.tries >= len(_SHRUNK)
    is_parabola = jnp.abs(4 * rise - point.decrease) < point.decrease / 8
    is_parabola &= sample.defect <= rise / 256 + _CLEAR * (point.rounding + seen.noise)
    margin = _far_margin(model, seen, may_be_noise=True)
    # What the other variables could gain there is nothing if the risen term does not involve them.
    change = jnp.where(seen.confirmed, sample.slopes - model.slopes, 0)
    gain = jnp.sum(finite_or(change * change / model.hessian.curvatures, 0))
    has_risen = ~is_first & ~is_last & (rise > margin) & (sample.fun < jnp.inf)
    # Near a degenerate zero at the origin, shrinking would find lower points until f underflowed.
    nothing = point.strict_eps**2 * jnp.minimum(point.decrease, 1e3)
    seen = _lower(model, seen, sample, margin + nothing)._replace(
        is_quadratic=jnp.where(is_first, is_parabola, seen.is_quadratic),
        is_separate=jnp.where(has_risen, gain <= point.eps * rise, seen.is_separate),
        data=jnp.where((seen.tries > 1) & has_risen, jnp.minimum(seen.data, rise), seen.data),
        bare=jnp.where(is_last, jnp.abs(sample.value), seen.bare),
    )
    return seen, is_last


def _next_ray(seen: Probes, after: Scalar | int) -> Scalar:
    return _next(jnp.repeat(~seen.confirmed, 2), after)


def _next(wanted: jax.Array, after: Scalar | int) -> Scalar:
    """The first index beyond `after` that is wanted, or the end."""
    places = jnp.arange(wanted.size, dtype=jnp.int32)
    return jnp.min(jnp.where(wanted & (places > after), places, wanted.size))


def _no_steps(model: Model, seen: Probes) -> Vector:
    """For a probe that does not follow the model's directions."""
    return jnp.zeros_like(model.spans)


_Probe = tuple[Callable[[Model, Probes], Vector], Callable[..., tuple[Probes, Scalar]]]
_OF_STAGE: dict[Stage, _Probe] = {
    Stage.CURVATURE: (curvature_steps, read_curvature),
    Stage.NOISE: (_no_steps, _read_noise),
    Stage.NEWTON: (_newton_steps, _read_newton),
    Stage.HELD_NEWTON: (_held_steps, _read_held),
    Stage.EACH_CURVATURE: (curvature_steps, read_curvature),
    Stage.SCAN: (_scan_steps, _read_scan),
    Stage.CONFIRMED_NEWTON: (_newton_steps, _read_newton),
    Stage.SHRINK: (_no_steps, _read_shrink),
    Stage.VALLEY: (_valley_steps, _read_valley),
    Stage.RETURN: (_no_steps, _read_return),
    Stage.DONE: (_no_steps, _read_noise),
}
_PROBES = list(dict.fromkeys(_OF_STAGE.values()))  # Each is compiled once.


def _probe(seen: Probes) -> Scalar:
    """The place in `_PROBES` of the present stage."""
    return jnp.array([_PROBES.index(_OF_STAGE[stage]) for stage in Stage], jnp.int32)[seen.stage]


def propose(model: Model, seen: Probes) -> tuple[Vector, Vector]:
    """Return the next steps, and the point to which they lead."""
    proposals = [lambda steps=steps: like(steps(model, seen), model.spans) for steps, _ in _PROBES]
    x, steps = model.point.x, finite_or(jax.lax.switch(_probe(seen), proposals), 0)
    ulps = model.resolution * irregular(x.size, seen.tries, x.dtype) * (1 << seen.tries)
    move = jnp.where(seen.at(Stage.NOISE), ulps, vecmat(steps, model.hessian.basis))
    is_held = seen.at(Stage.HELD_NEWTON) & (jnp.arange(x.size) == seen.tries >> 1)
    move = jnp.where(is_held, 0, move)  # Its rounding could cross the jump.

    def shrunk() -> Vector:
        path = valleys.Path.of(model.point, seen.ray, seen.tries)
        return path.point(model, seen.confirmed, undetermined(model, seen))

    far = first_of([(seen.at(Stage.SHRINK), 1), (seen.at(Stage.RETURN), 2)], 0)
    origin = jax.lax.switch(far, [lambda: x, shrunk, lambda: _returned(model, seen)])
    return steps, model.point._replace(x=origin).moved(move)


def read(model: Model, seen: Probes, sample: Sample) -> Probes:
    """Go on to the next probe that is called for, unless a lower point has been found."""
    types, by_chance = (seen, jnp.bool(False)), may_be_chance(model, seen)
    reads = [lambda s, read=read: like(read(model, s, sample), types) for _, read in _PROBES]
    seen, finished = jax.lax.switch(_probe(seen), reads, seen)
    if model.point.most_noise is not None:
        seen = seen._replace(noise=jnp.minimum(seen.noise, model.point.most_noise))

    def following() -> tuple[Any, ...]:
        open_, gains = ~jnp.all(seen.confirmed), ~(jnp.sum(model.gains) <= model.negligible)
        sure_gains = open_ & (jnp.sum(jnp.where(seen.confirmed, model.gains, 0)) > model.negligible)
        paths = valleys.wanted(model.point, undetermined(model, seen))
        falls = jnp.any(seen.confirmed & (model.spans > 0)) & (_valley_length(model, seen, 0) > 0)
        near = open_, open_ | gains | by_chance, gains, False, open_, open_, sure_gains
        none_lower = ~(seen.fun < model.point.fun)
        is_unrefuted = ~has_improved(model, seen)
        far = jnp.any(paths) & is_unrefuted, falls & none_lower, open_ & is_unrefuted
        wanted = jnp.append(jnp.array(near) & none_lower, jnp.array(far))
        blocked = once(seen.at(Stage.NEWTON) & _is_blocked(model, seen))
        stage = jnp.where(blocked, Stage.HELD_NEWTON.value, _next(wanted, seen.stage))
        ray = jnp.where(stage == Stage.SHRINK.value, _next(paths, -1), _next_ray(seen, -1))
        return stage, jnp.int32(0), ray, paths

    same = seen.stage, seen.tries + 1, seen.ray, seen.paths
    stage, tries, ray, paths = jax.lax.cond(finished, following, lambda: same)
    return seen._replace(stage=stage, tries=tries, ray=ray, paths=paths)


def run(objective: Objective, model: Model) -> Probes:
    """Run all the probes that are called for, at a point that no lane holds."""

    def step(seen: Probes) -> Probes:
        steps, x = propose(model, seen)
        return read(model, seen, Sample.of(model, steps, x, *objective.value_and_grad(x)))

    return uncounted_loop(lambda seen: ~seen.at(Stage.DONE), step, first(model))


def may_be_chance(model: Model, seen: Probes) -> Scalar:
    """Where a slope has been rounded to zero, noise can pass a later try of the curvature test."""
    return has_zero_slope(model) & (seen.tries > 0)


def has_zero_slope(model: Model) -> Scalar:
    return jnp.any(model.point.free & (model.point.grad == 0))
