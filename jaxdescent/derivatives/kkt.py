"""Derivatives of a constrained solution, from the conditions of Karush, Kuhn and Tucker.

The point and the multipliers of the active constraints make the Lagrangian stationary. So the
implicit function theorem applies to it as it does to a minimum.
"""

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot
from jaxdescent.derivatives import implicit
from jaxdescent.objective.program import Params, Program, no_mesh
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.layout import Layout


def solution(
    program: Program,
    point: tuple[Vector, Vector, Scalar],
    valid: Scalar,
    params: Params,
    box: Box | None,
) -> tuple[Vector, Vector, Scalar]:
    """Return `point`, which is x, the multipliers and f, as a function of `params` and `box`."""
    (x, multipliers, fun), n = point, point[0].size
    limited = program.guarded(program.limited, x, jax.lax.stop_gradient(params))
    active = (multipliers != 0) | (limited.lower == limited.upper)
    room, open_ = jnp.where(active, jnp.inf, 0).astype(x.dtype), jnp.full_like(x, jnp.inf)
    lower, upper = (-open_, open_) if box is None else (box.lower, box.upper)
    box = Box(jnp.hstack([lower, -room]), jnp.hstack([upper, room]))
    saddle = program.cached(_lagrangian, lambda: _lagrangian(program))
    both, params = jnp.hstack([x, multipliers]), (*params, active, multipliers > 0)
    fun = implicit.minimum(saddle, fun, both, valid, params, box)
    both = implicit.minimiser(saddle, both, valid, params, box)
    return both[:n], both[n:], fun


def _lagrangian(program: Program) -> Program:
    """f + λ·(c - limit), as a function of x and λ. Two more params say which limits are active."""
    n, m = program.layout.size, program.constrained.size

    def value(both: Vector, params: Params) -> tuple[Scalar, None, None, None]:
        x, (*own, active, at_upper) = both[:n], params
        values, lower, upper = program.limited(x, tuple(own))
        gaps = jnp.where(active, values - jnp.where(at_upper, upper, lower), 0)
        return program.value(x, tuple(own)) + dot(both[n:], gaps), None, None, None

    both = jax.ShapeDtypeStruct((n + m,), program.layout.dtype)
    types = (*program.example[1], *[jax.ShapeDtypeStruct((m,), bool)] * 2)
    with no_mesh():
        closed, shapes = jax.make_jaxpr(value, return_shape=True)(both, types)
    outputs = jax.tree.structure(shapes)
    saddle = Program(closed.jaxpr, closed.consts, outputs, Layout.of(both), types, False, False)
    saddle.eps, saddle.is_saddle = program.eps, True
    return saddle
