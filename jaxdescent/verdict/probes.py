"""Ask the objective what the quadratic model cannot tell.

Each probe is a pair of functions: one proposes a move from x, and the other reads what is there and
says whether it has finished. One loop runs them in turn, so the objective is compiled once. At a
plain minimum the first evaluation is the last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, matvec, vecmat
from jaxdescent.base.pytree import like, select
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.moves import position
from jaxdescent.verdict.curvature import scatter
from jaxdescent.verdict.site import Site

_CLEAR = 32  # A change of so many times the noise can be measured to a few per cent.
_FAR = 16  # In extents: how far a probe goes.
_BOWL_TRIES, _NOISE_TRIES, _WALK_TRIES = 3, 4, 32
_NEWTON_LENGTHS = (1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)


class Seen(NamedTuple):
    """What the probes have found, and where the present one has got to.

    Attributes:
        noise: How far f strays from the integral of its gradient beside x.
        firm: The directions along which f follows its positive curvature.
        levels: Whether the Newton step removes the gradient.
        kinked: Whether the slope reverses within a small part of that step.
        contrary: Whether f rises where its gradient says that it falls.
        x: The lowest point, if one is clearly lower.
        way: The walk in progress: twice its direction's index, plus 1 if it goes backwards.
        level: The greatest length along it at which f has not risen.
        wall: The least at which it has.
    """

    noise: Scalar
    firm: jax.Array
    levels: Scalar
    kinked: Scalar
    contrary: Scalar
    x: Vector
    fun: Scalar
    way: Scalar
    level: Scalar
    wall: Scalar
    stage: Scalar
    tries: Scalar
    evaluations: Scalar


class _Sample(NamedTuple):
    x: Vector
    fun: Scalar  # Infinite unless the gradient is finite too.
    grad: Vector
    rise: Scalar
    stray: Scalar  # The part of the rise that the gradients at both ends do not explain.


def _lower(site: Site, seen: Seen, sample: _Sample, margin: Scalar) -> Seen:
    lower = (sample.rise < -margin) & (sample.fun < seen.fun)
    return select(lower, seen._replace(x=sample.x, fun=sample.fun), seen)


def _bowl_lengths(site: Site, seen: Seen) -> Vector:
    """How far up each direction the model rises clearly; infinite if that is out of reach.

    It is at least four Newton steps, over which the curvature of a flat bottom more than doubles.
    """
    local = site.model
    rise = _CLEAR * (site.rounding + seen.noise + site.cost(site.grain) / 4)
    rise *= jnp.where(seen.stage == _BOWL, 64.0**seen.tries, 1).astype(rise.dtype)
    lengths = jnp.maximum(jnp.sqrt(2 * rise / local.curvatures), 4 * jnp.abs(local.steps))
    reached = lengths <= _FAR * local.spans(jnp.maximum(site.extent, 1))
    # A flat direction, once rounded, has a curvature of about eps².
    reached &= local.curvatures > (_CLEAR * site.fine) ** 2 * local.own_curvatures
    return jnp.where(reached, jnp.where(local.slopes < 0, -lengths, lengths), jnp.inf)


def _tested(seen: Seen) -> jax.Array:
    """All the directions at once, or else one."""
    return (seen.stage == _BOWL) | (jnp.arange(seen.firm.size) == seen.tries)


def _bowl_steps(site: Site, seen: Seen) -> Vector:
    """The step along each direction, turned round or shortened if a bound is in the way."""
    steps = jnp.where(_tested(seen), finite_or(_bowl_lengths(site, seen), 0), 0)
    if site.box is None:
        return steps
    move = vecmat(steps, site.model.basis)
    ahead, behind = (jnp.minimum(site.box.reach(site.x, way), 1) for way in (move, -move))
    return steps * jnp.where(ahead >= behind, ahead, -behind)


def _bowl_move(site: Site, seen: Seen) -> Vector:
    return vecmat(_bowl_steps(site, seen), site.model.basis)


def _bowl_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """A direction is firm if the slope grows as the model says, to a factor of 2, and f with it."""
    local, steps = site.model, _bowl_steps(site, seen)
    ratio = matvec(local.basis, sample.grad - site.grad) / (local.curvatures * steps)
    tested = _tested(seen) & ~seen.firm
    bent = jnp.isfinite(_bowl_lengths(site, seen)) & ((steps == 0) | ((ratio > 0.5) & (ratio < 2)))
    bent = jnp.all(bent | ~tested) & (sample.fun < jnp.inf)
    # Where f is rounded to steps, it may not change at all.
    follows = (sample.stray <= dot(local.curvatures * steps, steps) / 4) | (sample.rise == 0)
    noise = jnp.maximum(seen.noise, jnp.where(bent & ~follows, sample.stray, 0))
    firm = seen.firm | (tested & bent & follows)
    tries = jnp.where(seen.stage == _BOWL, _BOWL_TRIES, firm.size)
    return seen._replace(noise=noise, firm=firm), jnp.all(firm) | (seen.tries + 1 >= tries)


def _noise_move(site: Site, seen: Seen) -> Vector:
    return site.grain * scatter(site.x.size, seen.tries, site.x.dtype) * (1 << seen.tries)


def _noise_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """A few units in the last place of x stir up the rounding errors inside f."""
    noise = jnp.maximum(seen.noise, finite_or(jnp.minimum(sample.stray, jnp.abs(sample.rise)), 0))
    return seen._replace(noise=noise), seen.tries + 1 >= _NOISE_TRIES


def _newton_steps(site: Site, seen: Seen) -> Vector:
    """Those worth taking. The second time round, only along the firm directions."""
    local = site.model
    wanted = (local.gains > site.rounding / seen.firm.size) & (seen.firm | (seen.stage == _NEWTON))
    return jnp.where(wanted, local.steps, 0)


def _newton_move(site: Site, seen: Seen) -> Vector:
    length = jnp.array(_NEWTON_LENGTHS, site.x.dtype)[seen.tries]
    return length * vecmat(_newton_steps(site, seen), site.model.basis)


def _newton_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """Shorten the step until f falls, or until the fall would be too small to see."""
    local, steps = site.model, _newton_steps(site, seen)
    slopes, margin = matvec(local.basis, sample.grad), site.rounding + site.bottom + 4 * seen.noise
    left = jnp.sum(jnp.where(steps == 0, 0, slopes * (slopes / local.slopes) * steps))
    before, after = dot(local.slopes, steps), dot(slopes, steps)
    short = (seen.tries >= 2) & (sample.fun < jnp.inf)
    seen = _lower(site, seen, sample, margin + site.coarseness / _CLEAR)._replace(
        levels=seen.levels | ((seen.tries == 0) & (left > before / 16)),
        kinked=jnp.where(short & (sample.rise > margin), after > 0, seen.kinked),
        contrary=jnp.where(short & (sample.rise > margin), after < 0, seen.contrary),
    )
    unseen = -dot(site.grad, sample.x - site.x) <= margin
    return seen, (seen.fun < site.fun) | unseen | (seen.tries + 1 >= len(_NEWTON_LENGTHS))


def _walk_length(site: Site, seen: Seen) -> Scalar:
    """In extents. Lengthen the walk until it meets a wall, and then close in on the wall's foot."""
    local, k = site.model, seen.way // 2
    visible = jnp.sqrt(2 * _CLEAR * (site.rounding + seen.noise) / jnp.abs(local.curvatures))
    first = jnp.clip(finite_or((visible / local.spans(site.extent))[k], 1), site.eps, 2.0**-8)
    longer = jnp.where(seen.level > 0, seen.level * jnp.where(seen.level < 2.0**-12, 16, 4), first)
    return jnp.where(seen.wall < jnp.inf, (seen.level + seen.wall) / 2, longer)


def _walk_move(site: Site, seen: Seen) -> Vector:
    local, sign = site.model, 1 - 2 * (seen.way % 2)
    way = jnp.where(jnp.arange(seen.firm.size) == seen.way // 2, local.spans(site.extent), 0)
    return vecmat(sign * _walk_length(site, seen) * way, local.basis)


def _walk_read(site: Site, seen: Seen, sample: _Sample) -> tuple[Seen, Scalar]:
    """Walk both ways along each direction that is not firm.

    That leaves a saddle. It also finds the edge of a plateau, such as where a rate has grown until
    its term has died: if there is lower ground, it lies between the plateau and the wall.
    """
    length = _walk_length(site, seen)
    band = 4 * (site.rounding + seen.noise) + site.bottom + site.cost(site.eps * sample.x)
    found = seen.fun < site.fun
    rose = (sample.rise > _CLEAR * band) | (found & (sample.fun >= seen.fun))
    seen = _lower(site, seen, sample, band)
    seen = select(rose, seen._replace(wall=length), seen._replace(level=length))
    at_foot = rose & (found | (seen.level == 0) | (sample.rise <= 8 * _CLEAR * band))
    ended = at_foot | (seen.level >= _FAR) | (seen.tries + 1 >= _WALK_TRIES)
    anew: dict[str, Any] = {"level": 0, "wall": jnp.inf, "tries": -1}
    fresh = seen._replace(way=_next_way(seen, seen.way), **anew)
    return select(ended, fresh, seen), ended & ((seen.fun < site.fun) | (fresh.way < 0))


def _next_way(seen: Seen, after: Scalar | int) -> Scalar:
    return _first(jnp.repeat(~seen.firm, 2), after)


def _first(wanted: jax.Array, after: Scalar | int) -> Scalar:
    """The first place beyond `after` that is wanted, or -1."""
    later = wanted & (jnp.arange(wanted.size) > after)
    return jnp.where(jnp.any(later), jnp.argmax(later), -1).astype(jnp.int32)


_Read = Callable[[Site, Seen, _Sample], tuple[Seen, Scalar]]
_PROBES: tuple[tuple[Callable[[Site, Seen], Vector], _Read], ...] = (
    (_bowl_move, _bowl_read),
    (_noise_move, _noise_read),
    (_newton_move, _newton_read),
    (_walk_move, _walk_read),
)
_BOWL, _NOISE, _NEWTON, _EACH_BOWL, _WALK, _FIRM_NEWTON = range(6)
_PROBE_OF_STAGE = (0, 1, 2, 0, 3, 2)


def probe(objective: Objective, site: Site) -> Seen:
    """Run the stages that are called for, until one finds a lower point."""
    gains, negligible = site.model.gains, site.negligible

    def wanted(seen: Seen) -> jax.Array:
        soft, gain = ~jnp.all(seen.firm), ~(jnp.sum(gains) <= negligible)
        firm_gain = soft & (jnp.sum(jnp.where(seen.firm, gains, 0)) > negligible)
        return jnp.stack([soft, soft | gain, gain, soft, soft, firm_gain]) & ~(seen.fun < site.fun)

    def evaluate(seen: Seen) -> Seen:
        which = jnp.array(_PROBE_OF_STAGE, jnp.int32)[seen.stage]
        moves = [lambda s, move=move: move(site, s) for move, _ in _PROBES]
        move = finite_or(jax.lax.switch(which, moves, seen), 0)
        x = position(objective.program, site.box, site.x, move, jnp.ones((), move.dtype))
        fun, grad = objective.value_and_grad(x)
        grad = jnp.where(site.free, grad, 0)
        fun = finite_or(fun + jnp.sum(0 * grad), jnp.inf)
        stray = jnp.abs(fun - site.fun - dot(grad / 2 + site.grad / 2, x - site.x))
        sample, model = _Sample(x, fun, grad, fun - site.fun, stray), (seen, jnp.bool(False))
        reads = [lambda s, read=read: like(read(site, s, sample), model) for _, read in _PROBES]
        seen, done = jax.lax.switch(which, reads, seen)
        stage = _first(wanted(seen), seen.stage)
        fresh = seen._replace(stage=stage, tries=jnp.int32(0), way=_next_way(seen, -1))
        seen = select(done, fresh, seen._replace(tries=seen.tries + 1))
        return seen._replace(evaluations=seen.evaluations + 1)

    zero, no, count = jnp.zeros_like(site.fun), jnp.bool(False), jnp.int32(0)
    absent = jnp.all(site.model.basis == 0, axis=1)
    seen = Seen(
        zero, absent, no, no, no, site.x, site.fun, count, zero, zero + jnp.inf, *[count] * 3
    )
    seen = seen._replace(stage=_first(wanted(seen), -1))
    return jax.lax.while_loop(lambda seen: seen.stage >= 0, evaluate, seen)
