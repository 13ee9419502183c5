"""Derivatives of a solution, from the implicit function theorem.

At a minimum the gradient g of the free variables is zero, so a change of the parameters θ moves
them by dx = -H⁻¹ (∂g/∂θ dθ), while a variable on a bound follows that bound. The loop is never
differentiated, and nothing here is compiled unless a derivative is asked for.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxdescent.base.factorisations import gram_schmidt
from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, finite_or, matvec
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import is_inexact
from jaxdescent.derivatives import hessian_solve
from jaxdescent.objective.evaluation import Objective
from jaxdescent.objective.kinds.squares import Linearised
from jaxdescent.objective.program import Params, Program
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.verdict.candidate import irregular


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimiser(
    program: Program, x: Vector, valid: Scalar, params: Params, box: Box | None
) -> Vector:
    """Return x, as a function of `params` and `box`. Unless it is `valid`, its derivative is 0."""
    return x


@functools.partial(minimiser.defjvp, symbolic_zeros=True)
@relaxed()
def _minimiser_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    valid = primals[1]
    (params, box), (d_params, d_box) = _gated(valid, primals[2:], tangents[2:])
    x = minimiser(program, primals[0], valid, params, box)
    free, held = _active_set(program, x, params, box, d_box)
    near = x + jnp.where(free, _nudge(jax.lax.stop_gradient((x, box)), program.eps), 0)

    def grad(x: Vector, params: Params) -> Vector:
        return program.value_and_grad(x, params)[1]

    def product(v: Vector) -> Vector:
        image = Objective(program, params, box).hvp(near, jnp.where(free, v, 0))
        return jnp.where(free & valid, image, v)

    side = jnp.where(free & valid, -_push(program, grad, (near, params), (held, d_params)), 0)
    solve = functools.partial(hessian_solve.solve, program.eps, program.is_saddle)
    move = jax.lax.custom_linear_solve(product, side, solve, symmetric=True)
    return x, jnp.where(valid, jnp.where(free, move, 0 if held is None else held), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimum(
    program: Program, fun: Scalar, x: Vector, valid: Scalar, params: Params, box: Box | None
) -> Scalar:
    """Return `fun`, as a function of `params` and `box`. Its derivative needs no Hessian."""
    return fun


@functools.partial(minimum.defjvp, symbolic_zeros=True)
@relaxed()
def _minimum_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    fun, x, valid = primals[:3]
    (params, box), (d_params, d_box) = _gated(valid, primals[3:], tangents[3:])
    x = minimiser(program, x, valid, params, box)
    held = _active_set(program, x, params, box, d_box)[1]
    change = _push(program, program.value, (x, params), (None, d_params))
    if held is not None:
        change += dot(finite_or(Objective(program, params).value_and_grad(x)[1], 0), held)
    return minimum(program, fun, x, valid, params, box), jnp.where(valid, change, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def auxiliary(program: Program, x: Vector, valid: Scalar, params: Params) -> Any:
    """Return the objective's aux at x. Unless x is `valid`, its derivative is 0."""
    # Under `vmap` an output must have the batch axis if its derivative does.
    aux = program.guarded(program.aux, x, params)
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, leaf), aux)


@functools.partial(auxiliary.defjvp, symbolic_zeros=True)
@relaxed()
def _auxiliary_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Any, Any]:
    valid = primals[1]
    (x, params), changes = _gated(valid, primals[::2], tangents[::2])
    aux = auxiliary(program, x, valid, params)

    def smooth(x: Vector, params: Params) -> Any:
        return jax.tree.map(lambda a: a if is_inexact(a) else None, program.aux(x, params))

    def tangent(leaf: jax.Array, change: jax.Array | None) -> Any:
        if change is None:
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.where(valid, change, 0)

    return aux, jax.tree.map(tangent, aux, _push(program, smooth, (x, params), changes))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def factor(program: Program, known: Linearised, x: Vector, params: Params) -> Linearised:
    """Return what is `known` of a sum of squares at x, as a function of x and `params`."""
    return known


@functools.partial(factor.defjvp, symbolic_zeros=True)
@relaxed()
def _factor_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Linearised, Linearised]:
    units, valid = primals[0].units, jnp.all(jnp.isfinite(primals[0].triangle))

    def computed(x: Vector, params: Params) -> tuple[Matrix, Scalar]:
        z = x / units.x
        found = program.evaluate(z, params, units, jacobian=True)
        return gram_schmidt(found.factor[:-1], x.size)[1], found.fun

    triangle, fun = _push(program, computed, *_gated(valid, primals[1:], tangents[1:]))
    change = Linearised(triangle, fun, jax.tree.map(jnp.zeros_like, units))
    return factor(program, *primals), change


def _gated(valid: Scalar, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Cut an invalid lane off from its inputs, so that its NaNs never reach a shared gradient.

    An input that does not vary gets the tangent None, not zeros: the objective may have an
    infinite derivative in it, as √data has at 0.
    """

    def gate(primal: Any, tangent: Any) -> tuple[Any, Any]:
        if isinstance(tangent, SymbolicZero) or not is_inexact(tangent):
            return primal, None
        return jnp.where(valid, primal, jax.lax.stop_gradient(primal)), jnp.where(valid, tangent, 0)

    treedef: Any
    leaves, treedef = jax.tree.flatten(primals)
    pairs = list(map(gate, leaves, treedef.flatten_up_to(tangents)))
    return treedef.unflatten(p for p, _ in pairs), treedef.unflatten(t for _, t in pairs)


def _active_set(
    program: Program, x: Vector, params: Params, box: Box | None, d_box: Any
) -> tuple[jax.Array, Vector | None]:
    """Return which variables are free, and how the others move with their bounds, if those do."""
    if box is None:
        return jnp.ones(x.shape, bool), None
    grad = Objective(program, params).value_and_grad(x)[1]
    free = box.free(x, grad, 2 * program.eps * jnp.abs(x))
    if not jax.tree.leaves(d_box):
        return free, None
    lower, upper = (jnp.zeros_like(x) if d is None else d for d in (d_box.lower, d_box.upper))
    return free, jnp.where(free, 0, jnp.where(grad > 0, lower, upper))


def _nudge(place: tuple[Vector, Box | None], eps: float) -> Vector:
    """A move of a few rounding errors, to where second derivatives are taken.

    A run can land exactly on z = 0 of `abs(z) ** 2`, where JAX gives a complex z no curvature.
    """
    x, box = place
    size = jnp.where(x == 0, float(jnp.finfo(x.dtype).tiny) ** 0.25, 4 * eps * jnp.abs(x))
    move = size * irregular(x.size, 0, x.dtype)
    return move if box is None else jnp.where(box.clip(x + 2 * move) == x + 2 * move, move, 0)


def _push(program: Program, function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """The derivative of `function` along `tangents`, in a form that reverse mode can transpose."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(primals)
    moving = {k: t for k, t in enumerate(treedef.flatten_up_to(tangents)) if t is not None}
    values = {k: leaves[k] for k in moving}

    def of_moving(values: dict[int, Any]) -> Any:
        inputs = treedef.unflatten(values.get(k, leaf) for k, leaf in enumerate(leaves))
        return program.guarded(function, *inputs)

    output = of_moving(values)
    if not jax.tree.leaves(output) or not any(t.size for t in moving.values()):
        return jax.tree.map(jnp.zeros_like, output)

    def transposed(changes: Any) -> Any:
        return jax.vjp(jax.vjp(of_moving, values)[1], output)[1]((changes,))[0]

    if program.traced(lambda *_: transposed(values)) is not None:
        if program.has_custom_rule:  # A `custom_vjp` has no forward rule: transpose the reverse.
            return transposed(moving)
        return jax.jvp(of_moving, (values,), (moving,))[1]

    # Reverse mode fails, as it does through a `while_loop`, so form the Jacobian.
    inputs, outputs = Layout.of(values), Layout.of(output)

    def flat(theta: Vector) -> Vector:
        return outputs.flatten(of_moving(inputs.unflatten(theta)))

    jacobian, theta = jax.jacfwd(flat), inputs.flatten(values)
    if program.traced(lambda *_: jacobian(theta)) is None:  # The gradient is opaque.
        jacobian = functools.partial(_differences, flat, max(program.eps, inputs.eps))
    change = matvec(jacobian(theta), inputs.flatten(moving))
    return outputs.unflatten(change)


def _differences(function: Callable[[Vector], Vector], eps: float, theta: Vector) -> jax.Array:
    """The Jacobian by central differences."""
    lengths = eps ** (1 / 3) * jnp.where(theta == 0, 1, jnp.abs(theta))

    def column(k: Scalar) -> Vector:
        shift = jnp.where(jnp.arange(theta.size) == k, lengths, 0)
        return (function(theta + shift) - function(theta - shift)) / (2 * lengths[k])

    return jax.lax.map(column, jnp.arange(theta.size)).T
