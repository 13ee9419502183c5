"""Keep a least-squares run within the range of its dtype.

f = ½‖r‖² overflows or underflows in float32 once r passes about 1e±19, and so does JᵀJ. A lane
therefore works on x / `units.x` and r / `units.residual`. Both are 1 until the sizes near those
limits, and are then set to powers of two, which changes no digit.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import finite_or, largest, positive, power_of_two
from jaxdescent.base.pytree import select
from jaxdescent.lane.state import Lane, Phase, descends
from jaxdescent.lane.task import Task
from jaxdescent.objective.kinds.squares import Units
from jaxdescent.objective.program import Evaluation, Problem
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.results.status import RUNNING, Status

# The range of sizes, as powers of the greatest number: 2⁻²⁴ to 2⁴⁰ in float32. Below it, the
# square of a residual's rounding error would be lost.
_LEAST, _MOST = -3 / 16, 5 / 16
_FAST = 100  # A step that divides f by so much is closing in on a regular zero of the residuals.


def scaled(task: Task, lane: Lane) -> Task:
    """Return the task in the lane's units."""
    if lane.units is None:
        return task
    box = task.box and Box(task.box.lower / lane.units.x, task.box.upper / lane.units.x)
    return dataclasses.replace(task, x0=lane.origin, box=box)


def rescaled(problem: Problem, before: Lane, lane: Lane, found: Evaluation) -> Lane:
    """Start afresh in new units if the lane has just moved to a point that is out of range."""
    info, begins = jnp.finfo(lane.x.dtype), before.at(Phase.START)
    low, most = (2.0 ** (info.maxexp * power) for power in (_LEAST, _MOST))
    # The start sets the least step that matters, which is too long once the signal is so much less.
    shrunk = problem.eps * jnp.sqrt(lane.ceiling)
    is_fast = ~begins & (_FAST * found.fun < before.fun)
    least = jnp.where(is_fast, jnp.fmax(low, shrunk), low)
    names = "x", "origin", "units", "fun", "ceiling", "audited", "phase", "status"
    kept = tuple(getattr(lane, name) for name in names)

    def examined() -> tuple[Any, ...]:
        x, (columns, residual) = jnp.abs(found.x), jnp.split(found.sizes, [lane.x.size])
        known = finite_or(columns, 0)
        signal = jnp.maximum(residual[0], largest(x * known))  # The size of the terms of r.
        extreme = (x > most) | ((columns > 0) & (columns < 1 / most)) | ~jnp.isfinite(columns)
        wanted = (signal < least) | (signal > most) | (largest(known) > most)
        wanted |= begins & jnp.any(extreme)
        # A rule of the user's is in the user's units, so it stands.
        stands = (lane.status <= Status.F_TARGET.value) | (lane.status == Status.RAISED.value)
        wanted &= descends(before.phase) & jnp.all(lane.x == found.x) & positive(signal) & ~stands

        unit = power_of_two(finite_or(signal / known, jnp.where(x > 0, x, 1)))
        old, limits = lane.units, (4 * info.tiny, 0.25 / info.tiny)
        sizes = old.x * unit, old.residual * power_of_two(signal)
        new = Units(*(jnp.clip(size, *limits) for size in sizes))
        there, fun = found.x * (old.x / new.x), lane.fun * (old.residual / new.residual) ** 2
        wanted &= jnp.any(new.x != old.x) | (new.residual != old.residual)
        fresh = there, there, new, fun, jnp.nan, jnp.inf, Phase.START.value, RUNNING
        return select(jax.lax.optimization_barrier(wanted), fresh, kept)

    in_doubt = begins | (found.sizes[-1] < least) | (jnp.sum(found.sizes) > most)
    parts = jax.lax.cond(in_doubt, examined, lambda: kept)
    return lane._replace(**dict(zip(names, parts, strict=True)))
