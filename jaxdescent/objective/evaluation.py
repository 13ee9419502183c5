"""Values and derivatives of the objective for one lane, counted as they are asked for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, largest
from jaxdescent.objective.kinds.constraints import Limited
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box


class Objective:
    """The objective of one lane, as a function of a flat vector.

    `calls` counts the values, gradients and Hessian-vector products asked for while tracing. A
    tick's cost is fixed, so that is also what it does when it runs. Code that asks from inside a
    `vmap` or a loop says how often with `times`.
    """

    def __init__(self, program: Program, params: Params, box: Box | None = None) -> None:
        self.box = box
        self.program = program
        self.params = params
        self.eps = program.eps
        self.calls = [0, 0, 0]

    def value(self, x: Vector, times: int = 1) -> Scalar:
        self.calls[0] += times
        return self.program.guarded(self.program.value, x, self.params)

    def value_and_grad(self, x: Vector, times: int = 1) -> tuple[Scalar, Vector]:
        self.calls[0] += times
        self.calls[1] += times
        return self.program.guarded(self.program.value_and_grad, x, self.params)

    def hvp(self, x: Vector, v: Vector, times: int = 1) -> Vector:
        """The Hessian at x times v."""
        self.calls[2] += times
        product = functools.partial(_hvp, self.program)
        return self.program.guarded(product, x, v, self.params, self.box)

    def linearised(self, x: Vector) -> tuple[Vector, Matrix]:
        """The residuals of a sum of squares, and their derivative by each variable in a row."""
        jacobian = functools.partial(_linearised, self.program, self.program.residuals)
        return self.program.guarded(jacobian, x, self.params)

    def normals(self, x: Vector) -> tuple[Limited, Matrix]:
        """The constraints, and the gradient of each in a row."""
        return self.program.guarded(functools.partial(_normals, self.program), x, self.params)

    def bending(self, x: Vector, v: Vector) -> Vector | None:
        """The second derivative of the residuals along v, if forward mode can give it."""

        def twice(x: Vector, params: Params, v: Vector) -> Vector:
            def once(x: Vector) -> Vector:
                return jax.jvp(lambda x: program.residuals(x, params), (x,), (v,))[1]

            return jax.jvp(once, (x,), (v,))[1]

        program = self.program
        if program.has_custom_rule and not _works(program, twice):
            return None
        return program.guarded(twice, x, self.params, v)

    def hessian(self, x: Vector) -> Callable[[Vector], Vector]:
        """Return `hvp` at x, for many products. What they have in common is computed once."""
        program = self.program
        if program.has_custom_rule or program.factorisations:
            return functools.partial(self.hvp, x)
        return jax.linearize(lambda x: program.value_and_grad(x, self.params)[1], x)[1]


def _works(program: Program, mode: Callable[..., Any]) -> bool:
    """Whether JAX can form `mode(x, params, v)`."""

    def works() -> bool:
        return program.traced(lambda x, params: mode(x, params, x)) is not None

    return program.cached((_works, mode.__qualname__), works)


def _linearised(
    program: Program, function: Callable[..., Vector], x: Vector, params: Params
) -> tuple[Vector, Matrix]:
    def along(x: Vector, params: Params, v: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda x: function(x, params), (x,), (v,))

    if program.has_custom_rule and not _works(program, along):
        return function(x, params), jax.jacrev(function)(x, params).T
    units: Any = np.eye(x.size, dtype=x.dtype)
    return jax.vmap(along, (None, None, 0), (None, 0))(x, params, units)


def _normals(program: Program, x: Vector, params: Params) -> tuple[Limited, Matrix]:
    def values(x: Vector, params: Params) -> Vector:
        return program.constraints(x, params).values

    def backwards(x: Vector, params: Params, _: Vector) -> Matrix:
        return jax.jacrev(values)(x, params)

    if program.constrained.size < x.size and _works(program, backwards):
        return program.constraints(x, params), backwards(x, params, x)
    return program.constraints(x, params), _linearised(program, values, x, params)[1].T


def _hvp(program: Program, x: Vector, v: Vector, params: Params, box: Box | None) -> Vector:
    """Differentiate the gradient along v, in the cheapest mode that the objective allows."""

    def grad(x: Vector, params: Params) -> Vector:
        return program.value_and_grad(x, params)[1]

    def forward(x: Vector, params: Params, v: Vector) -> Vector:
        return jax.jvp(lambda x: grad(x, params), (x,), (v,))[1]

    def reverse(x: Vector, params: Params, v: Vector) -> Vector:
        return jax.grad(lambda x: dot(grad(x, params), v))(x)

    if not program.has_custom_rule:
        return forward(x, params, v)
    for mode in (forward, reverse):
        if _works(program, mode):
            return mode(x, params, v)
    # The gradient is opaque, as from a callback, so take a difference of gradients.
    reach = finite_or(1 / largest(v / jnp.maximum(jnp.abs(x), 1)), 0) * program.eps**0.5
    ahead, behind = reach * v, jnp.zeros_like(v)
    if box is not None:  # A variable with no room ahead steps back instead.
        fits = box.clip(x + ahead) == x + ahead
        ahead, behind = jnp.where(fits, ahead, 0), jnp.where(fits, 0, ahead)
    ends = jnp.stack([x + ahead, x - behind])
    grads = jax.vmap(grad, (0, None))(ends if box is None else box.clip(ends), params)
    return finite_or((grads[0] - grads[1]) / reach, 0)
