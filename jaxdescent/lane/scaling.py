"""Keep a least-squares run within the range of its dtype.

f = ½‖r‖² overflows or underflows in float32 once r passes about 1e±19, and so does JᵀJ. A lane
therefore works on x / `units.x` and r / `units.residual`. Both are 1 until the sizes near those
limits, and are then set to powers of two, which changes no digit.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import finite_or, largest, power_of_two
from jaxdescent.base.pytree import select
from jaxdescent.lane.state import Lane, Phase, descends
from jaxdescent.lane.task import Task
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
    least, most = (2.0 ** (info.maxexp * power) for power in (_LEAST, _MOST))
    x, (columns, residual) = jnp.abs(found.x), jnp.split(found.sizes, [lane.x.size])
    known = finite_or(columns, 0)
    signal = jnp.maximum(residual[0], largest(x * known))  # The size of the terms that make up r.

    # The start sets the least step that matters, which is too long once the signal is so much less.
    shrunk = (signal < problem.eps * jnp.sqrt(lane.ceiling)) & (_FAST * found.fun < before.fun)
    extreme = (x > most) | ((columns > 0) & (columns < 1 / most)) | ~jnp.isfinite(columns)
    outside = (signal < least) | (signal > most) | (largest(known) > most)
    wanted = jax.lax.select(begins, outside | jnp.any(extreme), outside | shrunk)

    unit = power_of_two(finite_or(signal / known, jnp.where(x > 0, x, 1)))
    new = lane.units.x * unit, lane.units.residual * power_of_two(signal)
    units = type(lane.units)(*(jnp.clip(u, 4 * info.tiny, 0.25 / info.tiny) for u in new))
    changes = jnp.any(units.x != lane.units.x) | (units.residual != lane.units.residual)
    is_there = descends(before.phase) & jnp.all(lane.x == found.x) & (signal > 0)
    # A rule of the user's is in the user's units, so it stands.
    stands = (lane.status <= Status.F_TARGET.value) | (lane.status == Status.RAISED.value)
    restarts = jax.lax.optimization_barrier(
        wanted & changes & is_there & ~stands & jnp.isfinite(signal)
    )
    there = found.x * (lane.units.x / units.x)
    fun = lane.fun * (lane.units.residual / units.residual) ** 2
    fresh: dict[str, Any] = {
        **{"x": there, "origin": there, "units": units, "fun": fun},
        **{"ceiling": jnp.nan, "audited": jnp.inf, "phase": Phase.START.value, "status": RUNNING},
    }
    return lane._replace(**select(restarts, fresh, {name: getattr(lane, name) for name in fresh}))
