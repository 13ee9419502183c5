"""Keep `vmap` from handing LAPACK a batch of matrices.

jaxlib spreads a batch of factorisations over XLA's threads and waits for them in one of those
threads. As many such calls at once as there are cores wait for ever. JAX's `sequential_vmap` has no
reverse mode, so this is an operation of its own, whose derivatives are guarded in turn.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdescent.base import platforms
from jaxdescent.base.jaxprs import equations

# fmt: off
_LAPACK = frozenset({
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr",
    "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve",
})
# fmt: on

_guard = Primitive("one_at_a_time")
_guard.multiple_results = True


def factorisations(jaxpr: Any) -> int:
    """The most matrices that one operation would give to LAPACK."""
    calls = (e for e in equations(jaxpr) if e.primitive.name in _LAPACK)
    return max((math.prod(e.invars[0].aval.shape[:-2]) for e in calls), default=0)


def one_at_a_time(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`. Under `vmap` on a CPU, it is a loop."""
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


_guard.def_impl(_run)
_guard.def_effectful_abstract_eval(lambda *_, call: (call.out_avals, call.effects))
mlir.register_lowering(_guard, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_guard] = _batch
ad.primitive_jvps[_guard] = _jvp
ad.primitive_transposes[_guard] = _transpose
