"""Keep a least-squares run within the range of its dtype.

f = ½‖r‖² overflows or underflows in float32 once r passes about 1e±19, and so does JᵀJ. A lane
therefore works on x / `units.x` and r / `units.residual`. Both are 1 until the sizes near those
limits, and are then set to powers of two, which changes no digit.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import (
    Scalar,
    Vector,
    finite_or,
    largest,
    positive,
    power_of_two,
)
from jaxdescent.base.pytree import once, select
from jaxdescent.lane.state import Lane, Phase, descends
from jaxdescent.lane.task import Task
from jaxdescent.objective.kinds.squares import Units
from jaxdescent.objective.program import Evaluation, Problem
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.results.status import RUNNING, Status

# The range of sizes, as powers of the greatest number: 2⁻²⁴ to 2⁴⁰ in float32. Below it, the
# square of a residual's rounding error would be lost.
_RANGE = -3 / 16, 5 / 16
# New units change what a published rule's step length means, so they wait until f is nearly lost.
_WIDE_RANGE = -6 / 16, 7 / 16
_FAST = 100  # A step that divides f by so much is closing in on a regular zero of the residuals.
_MAX_CHANGES = 4  # Of the units, at one point.


def scaled(task: Task, lane: Lane) -> Task:
    """Return the task in the lane's units."""
    if lane.units is None:
        return task
    box = task.box and Box(task.box.lower / lane.units.x, task.box.upper / lane.units.x)
    return dataclasses.replace(task, x0=lane.origin, box=box)


def _range(dtype: Any, safeguard: bool = True) -> list[float]:
    powers = _RANGE if safeguard else _WIDE_RANGE
    return [2.0 ** (jnp.finfo(dtype).maxexp * power) for power in powers]


def _proposed(task: Task, old: Units, found: Evaluation, least: Any, begins: Any) -> Any:
    """Return whether a size is out of range, and the units in which all are about 1."""
    most = _range(found.x.dtype, task.method.safeguard)[1]
    x, columns = jnp.abs(found.x), found.sizes[:-1]
    known = finite_or(columns, 0)
    signal = jnp.maximum(found.sizes[-1], largest(x * known))  # The size of the terms of r.
    extreme = (x > most) | ((columns > 0) & (columns < 1 / most)) | ~jnp.isfinite(columns)
    wanted = (signal < least) | (signal > most) | jnp.any((known > most) | (begins & extreme))
    # On a steep step the terms can be so much greater than r that f would underflow in their unit.
    signal = jnp.where(found.sizes[-1] > 0, jnp.minimum(signal, most * found.sizes[-1]), signal)
    unit = power_of_two(finite_or(signal / known, jnp.where(x > 0, x, 1)))
    new = old._replace(x=_times(old.x, unit), residual=_times(old.residual, power_of_two(signal)))
    changes = jnp.any(new.x != old.x) | (new.residual != old.residual)
    return wanted & positive(signal) & changes, new


def _may_change(changes: Scalar, found: Evaluation) -> Scalar:
    """Whether the units may change again at this point.

    The unit that suits a saturated variable can make its derivative overflow, and the unit that
    cures that is again too small. Such a cycle ends on the side where the derivatives are finite.
    """
    return changes < _MAX_CHANGES + ~jnp.all(jnp.isfinite(found.sizes))


def _times(unit: jax.Array, factor: jax.Array) -> jax.Array:
    """Its reciprocal stays in range too."""
    tiny = jnp.finfo(unit.dtype).tiny
    return jnp.clip(unit * factor, 4 * tiny, 0.25 / tiny)


def rescaled(problem: Problem, task: Task, before: Lane, lane: Lane, found: Evaluation) -> Lane:
    """Start afresh in new units if the lane has just moved to a point that is out of range."""
    (low, most), begins = _range(lane.x.dtype, task.method.safeguard), before.at(Phase.START)
    # The start sets the least step that matters, which is too long once the signal is so much less.
    shrunk = problem.eps * jnp.sqrt(lane.ceiling)
    is_fast = ~begins & (_FAST * found.fun < before.fun) & task.method.safeguard
    least = jnp.where(is_fast, jnp.fmax(low, shrunk), low)
    names = "x", "origin", "units", "fun", "ceiling", "audited", "phase", "status", "tries"
    kept = tuple(getattr(lane, name) for name in names)

    def examined() -> tuple[Any, ...]:
        wanted, new = _proposed(task, old := lane.units, found, least, begins)
        # A rule of the user's stands, unless it may have been met by an underflow at the start.
        stands = (lane.status <= Status.F_TARGET.value) & ~begins
        stands |= lane.status == Status.RAISED.value
        wanted &= descends(before.phase) & jnp.all(lane.x == found.x) & ~stands
        wanted &= task.method.safeguard or lane.nit == 0
        wanted &= _may_change(changes := jnp.where(begins, before.tries, 0), found)
        # Where the start is the smaller, it stays: the audit looks for a way back towards it.
        is_less = (lane.origin != 0) & (jnp.abs(lane.origin) < jnp.abs(found.x))
        there, origin = (
            x * (old.x / new.x) for x in (found.x, jnp.where(is_less, lane.origin, found.x))
        )
        fun = lane.fun * (old.residual / new.residual) ** 2
        fresh = there, origin, new, fun, jnp.nan, jnp.inf, Phase.START.value, RUNNING, changes + 1
        return select(once(wanted), fresh, kept)

    in_doubt = begins | (found.sizes[-1] < least) | (jnp.sum(found.sizes) > most)
    parts = jax.lax.cond(in_doubt, examined, lambda: kept)
    return lane._replace(**dict(zip(names, parts, strict=True)))


def for_constraints(
    task: Task, lane: Lane, found: Evaluation, scale: Vector
) -> tuple[Scalar, Lane]:
    """Whether a run under constraints needs other units at its start, and the lane in those.

    `scale` is that of each constraint, or 0 if it is not known.
    """
    (low, most), old = _range(lane.x.dtype, task.method.safeguard), lane.units
    wanted, new = _proposed(task, old, found, low, True)
    is_far = positive(scale) & ((scale < low) | (scale > most))
    unit = _times(old.constraints, jnp.where(is_far, power_of_two(scale), 1))
    new = select(wanted, new, old)._replace(constraints=unit)
    x, origin = (x * (old.x / new.x) for x in (lane.x, lane.origin))
    wanted = (wanted | jnp.any(unit != old.constraints)) & _may_change(lane.tries, found)
    return wanted, lane._replace(x=x, origin=origin, units=new, tries=lane.tries + 1)
