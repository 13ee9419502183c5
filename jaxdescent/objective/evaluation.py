"""Values and derivatives of the objective for one lane, counted as they are asked for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest
from jaxdescent.objective.bounds import Box
from jaxdescent.objective.program import Params, Program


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
        return self._call(self.program.value, x)

    def value_and_grad(self, x: Vector, times: int = 1) -> tuple[Scalar, Vector]:
        self.calls[0] += times
        self.calls[1] += times
        return self._call(functools.partial(value_and_grad, self.program), x)

    def hvp(self, x: Vector, v: Vector, times: int = 1) -> Vector:
        """The Hessian at x times v."""
        self.calls[2] += times
        return self._call(lambda x, v, box, p: hvp(self.program, x, v, p, box), x, v, self.box)

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Under `vmap` on a CPU, evaluate an objective that calls LAPACK one point at a time.

        jaxlib 0.10 spreads a batch of factorisations over XLA's threads and waits for them in one
        of those threads. As many such calls at once as there are cores wait for ever.
        """
        if self.program.factorisations and jax.default_backend() == "cpu":
            function = jax.custom_batching.sequential_vmap(function)
        return function(*args, self.params)


def value_and_grad(program: Program, x: Vector, params: Params) -> tuple[Scalar, Vector]:
    if program.reverse_mode:
        return jax.value_and_grad(program.value)(x, params)
    grad, value = jax.jacfwd(lambda x: (program.value(x, params),) * 2, has_aux=True)(x)
    return value, grad


def hvp(program: Program, x: Vector, v: Vector, params: Params, box: Box | None) -> Vector:
    """Differentiate the gradient along v, in the cheapest mode that the objective allows."""

    def grad(x: Vector, params: Params) -> Vector:
        return value_and_grad(program, x, params)[1]

    def forward(x: Vector, params: Params, v: Vector) -> Vector:
        return jax.jvp(lambda x: grad(x, params), (x,), (v,))[1]

    def reverse(x: Vector, params: Params, v: Vector) -> Vector:
        return jax.grad(lambda x: dot(grad(x, params), v))(x)

    if not program.has_custom_rule:
        return forward(x, params, v)
    for mode in (forward, reverse):
        if program.traces(lambda x, params, mode=mode: mode(x, params, x)):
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
