"""Values and derivatives for code that calls the objective itself, counted as it asks for them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.base.jaxprs import primitives
from jaxdescent.base.linalg import (
    Matrix,
    Scalar,
    Vector,
    dot,
    finite_or,
    largest,
    positive,
    power_of_two,
)
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box


class Objective:
    """The function that one lane descends, on a flat vector.

    Each call puts a copy of the user's program in the compiled code.

    `calls` counts the values, gradients and Hessian-vector products asked for while tracing. A
    tick's cost is fixed, so that is also what it does when it runs. Code that asks from inside a
    `vmap` or a loop says how often with `times`.
    """

    def __init__(
        self, program: Any, params: Params, box: Box | None = None, form: Any = None
    ) -> None:
        self.box = box
        self.program = program
        self.params = params
        self.eps = program.eps
        self.calls = [0, 0, 0]
        self._data = params, form

    def uncounted(self) -> "Objective":
        return Objective(self.program, self.params, self.box, self._data[1])

    def value(self, x: Vector, times: int = 1) -> Scalar:
        self.calls[0] += times
        return self.program.guarded(self.program.value, x, *self._data)

    def value_and_grad(self, x: Vector, times: int = 1) -> tuple[Scalar, Vector]:
        self.calls[0] += times
        self.calls[1] += times
        return self.program.guarded(self.program.value_and_grad, x, *self._data)

    def hvp(self, x: Vector, v: Vector, times: int = 1) -> Vector:
        """The Hessian at x times v."""
        self.calls[2] += times
        product = functools.partial(_hvp, self.program)

        def times_hessian(v: Vector) -> Vector:
            return self.program.guarded(product, x, v, self._data, self.box)

        return _in_range(self.program, x, times_hessian, v)

    def hessian(self, x: Vector) -> Callable[[Vector], Vector]:
        """Return `hvp` at x, for many products. What they have in common is computed once."""
        program = self.program
        if program.has_custom_rule or program.factorises:
            return functools.partial(self.hvp, x)
        product = _linearised_gradient(program, x, self._data)
        return functools.partial(_in_range, program, x, product)

    def gauss_newton(self, x: Vector) -> Callable[[Vector], Vector]:
        """The same with JᵀJ, for a sum of squares. That needs both modes, or it is the Hessian."""
        program = self.program
        if program.has_custom_rule or program.factorises or "while" in primitives(program.jaxpr):
            return self.hessian(x)
        roots, push = jax.linearize(lambda x: program.residuals(x, *self._data), x)
        push = program.defined(push, x)
        pull = program.defined(jax.vjp(lambda x: program.residuals(x, *self._data), x)[1], roots)
        return lambda v: pull(push(v))[0]

    def linearised(self, x: Vector) -> tuple[Vector, Matrix]:
        """The residuals of a sum of squares, and their derivative by each variable in a row."""

        def both(x: Vector, *data: Any) -> Any:
            return self.program.columns(lambda x: (self.program.residuals(x, *data),) * 2, x)[::-1]

        return self.program.guarded(both, x, *self._data)


def _in_range(program: Program, x: Vector, linear: Callable[[Vector], Vector], v: Vector) -> Vector:
    """Return `linear(v)`. If that overflows, repeat it with a v of about eps |x|, and scale back.

    The tangent of exp u is exp(u) du, which overflows before exp u does unless |du| < 1. That
    happens in the tail of a sigmoid, which adds nothing to the Hessian. A short v is the second
    choice, since its tangents may underflow.
    """
    found = linear(v)
    if (eps := program.tangent_eps) is None:
        return found

    def shortened() -> Vector:
        length = jax.lax.stop_gradient(eps / largest(v / jnp.maximum(jnp.abs(x), eps)))
        length = power_of_two(jnp.where(positive(length), length, 1))
        return linear(v * length) / length

    return jax.lax.cond(jnp.all(jnp.isfinite(found)), lambda: found, shortened)


def _linearised_gradient(program: Program, x: Vector, data: Any) -> Callable[[Vector], Vector]:
    return program.defined(jax.linearize(lambda x: program.value_and_grad(x, *data)[1], x)[1], x)


def _works(program: Program, mode: Callable[..., Any]) -> bool:
    """Whether JAX can form `mode(x, v, data)`."""

    def works() -> bool:
        return program.traced(lambda x, params: mode(x, x, (params, program.plain))) is not None

    return program.cached((_works, mode.__qualname__), works)


def _hvp(program: Program, x: Vector, v: Vector, data: Any, box: Box | None) -> Vector:
    """Differentiate the gradient along v, in the cheapest mode that the objective allows."""

    def grad(x: Vector, data: Any) -> Vector:
        return program.value_and_grad(x, *data)[1]

    def forward(x: Vector, v: Vector, data: Any) -> Vector:
        if program.may_be_singular and not program.has_custom_rule:
            return _linearised_gradient(program, x, data)(v)
        return jax.jvp(lambda x: grad(x, data), (x,), (v,))[1]

    def reverse(x: Vector, v: Vector, data: Any) -> Vector:
        return jax.grad(lambda x: dot(grad(x, data), v))(x)

    if not program.has_custom_rule:
        return forward(x, v, data)
    for mode in (forward, reverse):
        if _works(program, mode):
            return mode(x, v, data)
    # The gradient is opaque, as from a callback, so take a difference of gradients.
    length = finite_or(1 / largest(v / jnp.maximum(jnp.abs(x), 1)), 0) * program.eps**0.5
    ahead, behind = length * v, jnp.zeros_like(v)
    if box is not None:  # A variable with no room ahead steps back instead.
        fits = box.clip(x + ahead) == x + ahead
        ahead, behind = jnp.where(fits, ahead, 0), jnp.where(fits, 0, ahead)
    ends = jnp.stack([x + ahead, x - behind])
    grads = jax.vmap(grad, (0, None))(ends if box is None else box.clip(ends), data)
    return finite_or((grads[0] - grads[1]) / length, 0)
