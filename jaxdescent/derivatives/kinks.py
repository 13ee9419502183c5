"""At a kink the implicit function theorem does not hold, so a derivative there is NaN.

Each function is the identity, and marks the tangent that passes through it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxdescent.base.linalg import Scalar, Vector, dot, largest
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_inexact
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.verdict.candidate import irregular


class Place(NamedTuple):
    """A solution, with the typical `size` of each variable."""

    x: Vector
    size: Vector
    params: Params
    box: Box | None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def of_minimiser(program: Program, x: Vector, place: Place) -> Vector:
    return x


@functools.partial(of_minimiser.defjvp, symbolic_zeros=True)
@relaxed()
def _of_minimiser_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    place = jax.lax.stop_gradient(primals[1])
    return of_minimiser(program, *primals), _marked(tangents[0], _is_kink(program, place))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def of_minimum(program: Program, fun: Scalar, place: Place) -> Scalar:
    """∂f/∂θ is still the derivative of the least value if it is the same on both sides."""
    return fun


@functools.partial(of_minimum.defjvp, symbolic_zeros=True)
@relaxed()
def _of_minimum_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    place, changes = jax.lax.stop_gradient(primals[1]), tangents[1].params
    moving = [k for k, t in enumerate(changes) if is_inexact(t) and type(t) is not SymbolicZero]

    def by_params(x: Vector) -> dict[int, Any]:
        def value(own: dict[int, Any]) -> Scalar:
            params = tuple(own.get(k, p) for k, p in enumerate(place.params))
            return program.guarded(program.value, x, params)

        return jax.grad(value)({k: place.params[k] for k in moving if place.params[k].size})

    jumps: Any = False
    for near, far in map(_changes, _around(program, place, by_params).values()):
        jumps |= 2 * largest(jnp.abs(near)) > largest(jnp.abs(far))
    return of_minimum(program, *primals), _marked(tangents[0], jumps & _is_kink(program, place))


def _is_kink(program: Program, place: Place) -> Scalar:
    """Over a quarter of a move, a smooth slope changes a quarter as much, and a jump fully."""

    def slope(x: Vector) -> Scalar:
        grad = program.guarded(program.value_and_grad, x, place.params)[1]
        return dot(grad, _move(program, place))

    near, far = _changes(_around(program, place, slope))
    return 2 * jnp.abs(near) > jnp.abs(far)


def _move(program: Program, place: Place) -> Vector:
    """It leaves alone a variable that it would take past a bound."""
    x, box = place.x, place.box
    move = 4 * program.eps**0.5 * place.size * irregular(x.size, 0, x.dtype)
    if box is None:
        return move
    return jnp.where((x - jnp.abs(move) > box.lower) & (x + jnp.abs(move) < box.upper), move, 0)


def _around(program: Program, place: Place, function: Callable[[Vector], Any]) -> Any:
    shares = np.array([-1, -0.25, 0.25, 1], place.x.dtype)
    return jax.lax.map(function, place.x + shares[:, None] * _move(program, place))


def _changes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Over the inner two points and the outer two. One that rounding could explain is none."""
    near, far = values[2] - values[1], values[3] - values[0]
    rounding = 64 * jnp.finfo(values.dtype).eps * largest(jnp.abs(values))
    return jnp.where(jnp.abs(near) > rounding, near, 0), far


def _marked(tangent: Any, is_wrong: Any) -> Any:
    if type(tangent) is SymbolicZero:
        return jnp.zeros(tangent.shape, tangent.dtype)
    return tangent * jnp.where(is_wrong, jnp.nan, 1).astype(tangent.dtype)
