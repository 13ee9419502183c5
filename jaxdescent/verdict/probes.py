"""Ask the objective what the quadratic model cannot tell.

Each probe is a pair of functions: one proposes steps from x, and the other reads what is there and
says whether it has finished. One loop runs them in turn, so the objective is compiled once. At a
plain minimum the first evaluation is the last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest, matvec, vecmat
from jaxdescent.base.pytree import like, select
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.variables.moves import position
from jaxdescent.verdict.curvature import scatter
from jaxdescent.verdict.site import Site

_CLEAR = 32  # A change of so many times the noise can be measured to a few per cent.
_FAR = 16  # In extents: how far a probe goes.
_NEAR = 2.0**-8  # And how far f is taken to keep to one kind of bend.
_BOWL_TRIES, _NOISE_TRIES, _WALK_TRIES = 3, 4, 32
_NEWTON_LENGTHS = (1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)


class Seen(NamedTuple):
    """What the probes have found, and where the present one has got to.

    Attributes:
        noise: How far f strays from the integral of its gradient beside x.
        firm: The directions along which f follows its positive curvature.
        levels: Whether the Newton step removes the gradient.
        slope: The slope at the end of the least part of that step over which f rose, or zero.
        x: The lowest point, if one is clearly lower.
        way: The walk in progress: twice its direction's index, plus 1 if it goes backwards.
        level: The greatest length along it at which f has not risen.
        wall: The least at which it has.
    """

    noise: Scalar
    firm: jax.Array
    levels: Scalar
    slope: Scalar
    x: Vector
    fun: Scalar
    way: Scalar
    level: Scalar
    wall: Scalar
    stage: Scalar
    tries: Scalar
    evaluations: Scalar


class _Sample(NamedTuple):
    steps: Vector  # Along each direction of the model, as are the slopes.
    x: Vector
    fun: Scalar  # Infinite unless the gradient is finite too.
    slopes: Vector
    stray: Scalar  # The part of the rise that the gradients at both ends do not explain.


def _lower(site: Site, seen: Seen, sample: _Sample, margin: Scalar) -> Seen:
    lower = (sample.fun < site.fun - margin) & (sample.fun < seen.fun)
    return select(lower, seen._replace(x=sample.x, fun=sample.fun), seen)


class _Plan(NamedTuple):
    """What the probes work out once.

    Attributes:
        least: The change of f that rounding could cause. In a sum of squares, that of x is
            magnified by the residuals.
        most: The longest step along each direction in a bowl; zero if it cannot be one.
    """

    least: Scalar
    most: Vector


def _bowl_steps(site: Site, plan: _Plan, seen: Seen) -> Vector:
    """Go up all the directions at once, or else one, until the model has risen clearly.

    That is at least four Newton steps, over which the curvature of a flat bottom more than doubles.
    """
    local, at_once = site.model, seen.stage == _BOWL
    rise = _CLEAR * (plan.least + seen.noise) * jnp.where(at_once, 1 << 6 * seen.tries, 1)
    lengths = jnp.maximum(jnp.sqrt(2 * rise / local.curvatures), 4 * jnp.abs(local.steps))
    # Where terms cancel, f tells nothing of their size. Half the digits of x should outweigh them.
    last = at_once & (seen.tries + 1 == _BOWL_TRIES)
    lengths = jnp.maximum(lengths, last * site.fine**0.5 * plan.most)
    steps = jnp.where(_tested(seen) & (lengths <= plan.most), lengths, 0)
    steps = jnp.where(local.slopes < 0, -steps, steps)
    if site.box is None:
        return steps
    move = vecmat(steps, local.basis)  # Turn round, or stop short, if a bound is in the way.
    ahead, behind = (jnp.minimum(site.box.reach(site.x, way), 1) for way in (move, -move))
    return steps * jnp.where(ahead >= behind, ahead, -behind)


def _tested(seen: Seen) -> jax.Array:
    return ~seen.firm & ((seen.stage == _BOWL) | (jnp.arange(seen.firm.size) == seen.tries))


def _jolt(site: Site, sample: _Sample) -> Scalar:
    """A change of f over a short step that is far beyond the slopes at both ends: noise."""
    slopes = dot(jnp.abs(site.model.slopes) + jnp.abs(sample.slopes), jnp.abs(sample.steps))
    near = jnp.all(jnp.abs(sample.steps) <= _NEAR * site.spans)
    return jnp.where(near, finite_or(jnp.abs(sample.fun - site.fun) - _CLEAR * slopes, 0), 0)


def _bowl_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """A direction is firm if the slope grows as the model says, to a factor of 2, and f with it."""
    growth, tested = site.model.curvatures * sample.steps, _tested(seen)
    ratio = (sample.slopes - site.model.slopes) / growth
    bent = jnp.all(((ratio > 0.5) & (ratio < 2)) | ~tested) & (sample.fun < jnp.inf)
    # Where f is rounded to steps, it may not change at all.
    follows = (sample.stray <= dot(growth, sample.steps) / 4) | (sample.fun == site.fun)
    noise = jnp.maximum(seen.noise, jnp.where(bent & ~follows & jnp.any(tested), sample.stray, 0))
    noise = jnp.maximum(noise, _jolt(site, sample))
    firm = seen.firm | (tested & bent & follows)
    tries = jnp.where(seen.stage == _BOWL, _BOWL_TRIES, firm.size)
    return seen._replace(noise=noise, firm=firm), jnp.all(firm) | (seen.tries + 1 >= tries)


def _noise_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """A few units in the last place of x stir up the rounding errors inside f."""
    stray = finite_or(jnp.minimum(sample.stray, jnp.abs(sample.fun - site.fun)), 0)
    return seen._replace(noise=jnp.maximum(seen.noise, stray)), seen.tries + 1 >= _NOISE_TRIES


def _newton_steps(site: Site, plan: _Plan, seen: Seen) -> Vector:
    """Those worth taking. The second time round, only along the firm directions."""
    local, length = site.model, jnp.array(_NEWTON_LENGTHS, site.x.dtype)[seen.tries]
    wanted = (local.gains > site.rounding / seen.firm.size) & (seen.firm | (seen.stage == _NEWTON))
    return jnp.where(wanted, length * local.steps, 0)


def _newton_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """Shorten the step until f falls, or until the fall would be too small to see."""
    steps, slopes = sample.steps, sample.slopes
    margin = site.rounding + site.bottom + 4 * seen.noise
    left = jnp.sum(jnp.where(steps == 0, 0, slopes * (slopes / site.model.slopes) * steps))
    before, after = dot(site.model.slopes, steps), dot(slopes, steps)
    rose = (seen.tries >= 2) & (sample.fun < jnp.inf) & (sample.fun > site.fun + margin)
    seen = _lower(site, seen, sample, margin + site.coarseness / _CLEAR)._replace(
        levels=seen.levels | ((seen.tries == 0) & (left > before / 16)),
        slope=jnp.where(rose, after, seen.slope),
    )
    last = seen.tries + 1 >= len(_NEWTON_LENGTHS)
    return seen, (seen.fun < site.fun) | (-before <= margin) | last


def _walk_steps(site: Site, plan: _Plan, seen: Seen) -> Vector:
    """Lengthen the walk until it meets a wall, and then close in on the wall's foot."""
    visible = jnp.sqrt(2 * _CLEAR * (site.rounding + seen.noise) / jnp.abs(site.model.curvatures))
    first = jnp.clip(finite_or(visible / site.spans, 1), site.eps, _NEAR)
    longer = jnp.where(seen.level > 0, seen.level * jnp.where(seen.level < 2.0**-12, 16, 4), first)
    length = jnp.where(seen.wall < jnp.inf, (seen.level + seen.wall) / 2, longer) * site.spans
    return jnp.where(jnp.arange(length.size) == seen.way >> 1, length, 0) * (1 - 2 * (seen.way & 1))


def _walk_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """Walk both ways along each direction that is not firm.

    That leaves a saddle. It also finds the edge of a plateau, such as where a rate has grown until
    its term has died: if there is lower ground, it lies between the plateau and the wall.
    """
    length, rise = largest(finite_or(sample.steps / site.spans, 0)), sample.fun - site.fun
    band = 4 * (site.rounding + seen.noise) + site.bottom + site.model.cost(site.eps * sample.x)
    found = seen.fun < site.fun
    rose = (rise > _CLEAR * band) | (found & (sample.fun >= seen.fun))
    seen = _lower(site, seen, sample, band)
    first = (seen.level == 0) & rose  # A fall is taken up instead.
    seen = seen._replace(noise=jnp.maximum(seen.noise, jnp.where(first, _jolt(site, sample), 0)))
    seen = select(rose, seen._replace(wall=length), seen._replace(level=length))
    at_foot = rose & (found | (seen.level == 0) | (rise <= 8 * _CLEAR * band))
    ended = at_foot | (seen.level > _FAR / 2) | (length == 0) | (seen.tries + 1 >= _WALK_TRIES)
    anew: dict[str, Any] = {"level": 0, "wall": jnp.inf, "tries": -1}
    fresh = seen._replace(way=_next_way(seen, seen.way), **anew)
    return select(ended, fresh, seen), ended & ((seen.fun < site.fun) | (fresh.way < 0))


def _next_way(seen: Seen, after: Scalar | int) -> Scalar:
    return _first(jnp.repeat(~seen.firm, 2), after)


def _first(wanted: jax.Array, after: Scalar | int) -> Scalar:
    """The first place beyond `after` that is wanted, or -1."""
    places = jnp.arange(wanted.size, dtype=jnp.int32)
    first = jnp.min(jnp.where(wanted & (places > after), places, wanted.size))
    return jnp.where(first < wanted.size, first, -1)


_PROBES: tuple[tuple[Callable[..., Vector], Callable[..., tuple[Seen, Scalar]]], ...] = (
    (_bowl_steps, _bowl_read),
    (lambda site, *_: jnp.zeros_like(site.spans), _noise_read),
    (_newton_steps, _newton_read),
    (_walk_steps, _walk_read),
)
_BOWL, _NOISE, _NEWTON, _EACH_BOWL, _WALK, _FIRM_NEWTON = range(6)
_PROBE_OF_STAGE = (0, 1, 2, 0, 3, 2)


def _plan(site: Site) -> _Plan:
    local, cost = site.model, site.model.cost(site.grain) / 4
    curved = local.relative > (_CLEAR * site.fine) ** 2  # A flat direction, rounded, has eps².
    most = jnp.where(curved, _FAR * local.spans(jnp.maximum(site.extent, 1)), 0)
    return _Plan(site.rounding + cost + jnp.sqrt(jnp.abs(site.fun)) * jnp.sqrt(cost) / 8, most)


def _nothing(site: Site) -> Seen:
    zero, count = jnp.zeros_like(site.fun), jnp.int32(0)
    walk, place = (count, zero, zero + jnp.inf), (count + _BOWL, count, count)
    return Seen(zero, site.spans == 0, jnp.bool(False), zero, site.x, site.fun, *walk, *place)


def _sample(objective: Objective, site: Site, steps: Vector, move: Vector) -> _Sample:
    x = position(objective.program, site.box, site.x, move, jnp.ones((), move.dtype))
    fun, grad = objective.value_and_grad(x)
    grad = jnp.where(site.free, grad, 0)
    fun = finite_or(fun + jnp.sum(0 * grad), jnp.inf)
    stray = jnp.abs(fun - site.fun - dot(grad / 2 + site.grad / 2, x - site.x))
    return _Sample(steps, x, fun, matvec(site.model.basis, grad), stray)


def is_plain(objective: Objective, site: Site) -> Scalar:
    """Whether `probe` would stop after its first evaluation, in a fraction of its code."""
    seen = _nothing(site)
    steps = finite_or(_bowl_steps(site, _plan(site), seen), 0)
    sample = _sample(objective, site, steps, vecmat(steps, site.model.basis))
    firm = jnp.all(_bowl_read(site, seen, sample)[0].firm)
    return firm & (jnp.sum(site.model.gains) <= site.rounding + site.bottom + site.coarseness)


def probe(objective: Objective, site: Site) -> Seen:
    """Run the stages that are called for, until one finds a lower point."""
    local, negligible = site.model, site.rounding + site.bottom + site.coarseness
    plan, gain = _plan(site), jnp.sum(local.gains)

    def wanted(seen: Seen) -> jax.Array:
        soft, gains = ~jnp.all(seen.firm), ~(gain <= negligible)
        firm_gains = soft & (jnp.sum(jnp.where(seen.firm, local.gains, 0)) > negligible)
        lucky = site.has_zero_slope & (seen.evaluations > 0)  # Noise can fit a later bowl.
        stages = jnp.stack([soft, soft | gains | lucky, gains, soft, soft, firm_gains])
        return stages & ~(seen.fun < site.fun)

    def evaluate(seen: Seen) -> Seen:
        which = jnp.array(_PROBE_OF_STAGE, jnp.int32)[seen.stage]
        proposals = (like(propose(site, plan, seen), site.spans) for propose, _ in _PROBES)
        steps = finite_or(jax.lax.select_n(which, *proposals), 0)
        stir = site.grain * scatter(site.x.size, seen.tries, site.x.dtype) * (1 << seen.tries)
        move = jnp.where(seen.stage == _NOISE, stir, vecmat(steps, local.basis))
        sample, types = _sample(objective, site, steps, move), (seen, jnp.bool(False))
        reads = [lambda s, read=read: like(read(site, s, sample), types) for _, read in _PROBES]
        seen, done = jax.lax.switch(which, reads, seen)
        stage = _first(wanted(seen), seen.stage)
        fresh = seen._replace(stage=stage, tries=jnp.int32(0), way=_next_way(seen, -1))
        seen = select(done, fresh, seen._replace(tries=seen.tries + 1))
        return seen._replace(evaluations=seen.evaluations + 1)

    return jax.lax.while_loop(lambda seen: seen.stage >= 0, evaluate, _nothing(site))
