"""The point under audit, and the sizes by which a change of x or f there is judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, largest, vecmat
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.moves import resolution
from jaxdescent.verdict.curvature import Model, model


class Halt(NamedTuple):
    """Where a run has stopped, where it began, f there, and f at its last audit."""

    x: Vector
    fun: Scalar
    grad: Vector
    x0: Vector
    ceiling: Scalar
    audited: Scalar | None


class Site(NamedTuple):
    """What is known before any probe.

    Attributes:
        grad: The gradient, with zeros for the variables that are not `free`.
        eps: The machine epsilon.
        fine: The same, but at most float32's. Half precision gets no greater indulgence.
        fallen: How far f has fallen since the start.
        extent: A long move of each variable: its size here or at the start.
        grain: The least move of each variable that matters.
        rounding: The rounding error of f itself.
        bottom: Where f falls to zero in a flat bottom, it would go on falling in proportion for
            ever. So once the steps are short, eps² of the whole fall counts as nothing.
        coarseness: The gain that the spacing of x puts out of reach. What need not move adds none.
        spans: The length along each direction of the model that is one extent.
    """

    x: Vector
    fun: Scalar
    grad: Vector
    free: jax.Array
    box: Box | None
    model: Model
    eps: float
    fine: float
    fallen: Scalar
    extent: Vector
    grain: Vector
    rounding: Scalar
    bottom: Scalar
    coarseness: Scalar
    spans: Vector

    @property
    def has_zero_slope(self) -> Scalar:
        return jnp.any(self.free & (self.grad == 0))

    @classmethod
    def of(cls, objective: Objective, halt: Halt) -> "Site":
        x, fun, box, eps = halt.x, halt.fun, objective.box, objective.eps
        fine, fallen = min(eps, float(jnp.finfo(jnp.float32).eps)), jnp.abs(halt.ceiling - fun)
        size = jnp.where(halt.x0 == 0, 1, jnp.abs(halt.x0))  # A start at zero tells no size.
        extent, ulps = jnp.maximum(jnp.abs(x), size), 2 * eps * jnp.abs(x)
        grain = resolution(objective.program, halt.x0, x)
        rounding = 2 * eps * jnp.abs(fun) + float(jnp.finfo(x.dtype).tiny) / eps
        free = jnp.ones(x.shape, bool)
        if box is not None:
            room, pull = jnp.where(halt.grad > 0, x - box.lower, box.upper - x), jnp.abs(halt.grad)
            # A bound that is too close to matter counts as met.
            met = (room <= ulps) | ((room <= grain) & (room * pull <= eps * fallen))
            met |= room * pull <= rounding / (2 * x.size)
            # It holds a variable only if leaving it would cost something.
            free = ~(met & (pull * extent > rounding)) & (box.lower < box.upper)
        grad = jnp.where(free, halt.grad, 0)
        local = model(objective, x, fun, grad, free, jnp.maximum(extent, 1))
        # Near zero the resolution has a floor. Beside a pole, as of log x, that much matters.
        grain = jnp.where(free, jnp.clip(eps * jnp.sqrt(fallen / local.diagonal), ulps, grain), 0)
        # A bad start makes the fall huge, so a short step is one against sizes of at most 1.
        step = vecmat(local.steps * (local.gains > rounding), local.basis)
        short = largest(step / jnp.maximum(jnp.abs(x), jnp.minimum(size, 1))) <= fine**0.5
        return cls(
            *(x, fun, grad, free, box, local, eps, fine, fallen, extent, grain, rounding),
            bottom=jnp.where(short, fine**2 * fallen, 0),
            coarseness=local.cost(jnp.fmin(grain, 4 * jnp.abs(step))),
            spans=local.spans(extent),
        )
