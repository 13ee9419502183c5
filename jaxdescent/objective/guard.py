"""Give LAPACK one matrix at a time, even if `vmap` or the objective makes a stack of them.

jaxlib spreads a stack of factorisations over XLA's threads and waits for them in one of those
threads. As many such calls at once as there are cores wait for ever, even within one program. JAX's
`sequential_vmap` has no reverse mode, so this is an operation of its own, whose derivatives are
guarded in turn.
"""

import functools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdescent.base import platforms
from jaxdescent.base.jaxprs import bind, equations, interpret, primitives, rewritten

# fmt: off
_LAPACK = frozenset({
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr",
    "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve",
})
# fmt: on

_guard = Primitive("one_at_a_time")
_guard.multiple_results = True


def factorises(jaxpr: Any) -> bool:
    return not primitives(jaxpr).isdisjoint(_LAPACK)


def one_at_a_time(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`. On a CPU, `vmap` of it and each stack in it are loops."""
    if platforms.device().platform != "cpu":
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def explicit(consts: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves)

    leaves = jax.tree.leaves(args)
    # The constants may be traced, and so must be operands.
    call = jax.make_jaxpr(explicit)(closed.consts, leaves) if closed.consts else closed
    outputs = _guard.bind(*closed.consts, *leaves, call=call)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _run(*args: Any, call: Any) -> list[Any]:
    return jax.core.eval_jaxpr(call.jaxpr, call.consts, *args)


def _stack(equation: Any) -> tuple[int, ...]:
    """The leading axes of a factorisation's matrices."""
    if equation.primitive.name not in _LAPACK:
        return ()
    return max((variable.aval.shape for variable in equation.invars), key=len)[:-2]


def _is_stacked(equation: Any) -> bool:
    return math.prod(_stack(equation)) > 1


def _looped(equation: Any, inputs: list[Any]) -> list[Any]:
    """Apply an equation, with a loop for each stack in it."""
    if _is_stacked(equation):
        axes = _stack(equation)
        rows = [jax.lax.collapse(jnp.asarray(array), 0, len(axes)) for array in inputs]
        outputs = jax.lax.map(functools.partial(bind, equation), rows)
        return [output.reshape(axes + output.shape[1:]) for output in outputs]
    if equation.primitive.name.startswith(("remat", "checkpoint")):  # Its jaxpr is not closed.
        body = SimpleNamespace(jaxpr=equation.params["jaxpr"], consts=())
        if any(map(_is_stacked, equations(body.jaxpr))):
            return interpret(_looped, body, *inputs)
    params = {name: rewritten(p, _looped, _is_stacked) for name, p in equation.params.items()}
    return bind(equation, inputs, params)


def _lowered(*args: Any, call: Any) -> list[Any]:
    """The loops are made last, so that they take in the stacks which derivatives have added."""
    if any(map(_is_stacked, equations(call.jaxpr))):
        return interpret(_looped, call, *args)
    return _run(*args, call=call)


def _of_some(call: Any, args: Any, which: list[int]) -> Callable[[list[Any]], list[Any]]:
    """`call` as a function of the arguments at the positions `which`."""

    def function(some: list[Any]) -> list[Any]:
        given = dict(zip(which, some, strict=True))
        return _run(*(given.get(k, arg) for k, arg in enumerate(args)), call=call)

    return function


def _batch(args: Any, axes: Any, *, call: Any) -> tuple[list[Any], list[int]]:
    which = [k for k, axis in enumerate(axes) if axis is not None]
    rows = [jnp.moveaxis(args[k], axes[k], 0) for k in which]
    outputs = jax.lax.map(lambda row: one_at_a_time(_of_some(call, args, which), row), rows)
    return outputs, [0] * len(outputs)


def _jvp(args: Any, changes: Any, *, call: Any) -> tuple[list[Any], list[Any]]:
    which = [k for k, change in enumerate(changes) if type(change) is not ad.Zero]
    smooth = [k for k, aval in enumerate(call.out_avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def push(args: Any, moving: list[Any]) -> dict[int, Any]:
        moved = jax.jvp(_of_some(call, args, which), ([args[k] for k in which],), (moving,))[1]
        return {k: moved[k] for k in smooth}

    moved = one_at_a_time(push, args, [changes[k] for k in which])
    zeros = (ad.Zero(aval.to_tangent_aval()) for aval in call.out_avals)
    return _guard.bind(*args, call=call), [moved.get(k, zero) for k, zero in enumerate(zeros)]


def _transpose(changes: Any, *args: Any, call: Any) -> list[Any]:
    which = [k for k, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    types = [jax.ShapeDtypeStruct(args[k].aval.shape, args[k].aval.dtype) for k in which]

    def pull(known: list[Any], changes: list[Any]) -> list[Any]:
        return jax.linear_transpose(_of_some(call, known, which), types)(changes)[0]

    known = [None if k in which else arg for k, arg in enumerate(args)]
    pulled = iter(one_at_a_time(pull, known, list(map(ad.instantiate_zeros, changes))))
    return [next(pulled) if k in which else None for k in range(len(args))]


_guard.def_impl(_lowered)
_guard.def_effectful_abstract_eval(lambda *_, call: (call.out_avals, call.effects))
mlir.register_lowering(_guard, mlir.lower_fun(_lowered, multiple_results=True))
batching.primitive_batchers[_guard] = _batch
ad.primitive_jvps[_guard] = _jvp
ad.primitive_transposes[_guard] = _transpose
