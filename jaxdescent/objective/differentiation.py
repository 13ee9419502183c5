"""Automatic differentiation that stays finite wherever the derivative is.

The chain rule forms 0·∞ for (k t)^p at t = 0, or for 1 / (1 + exp u) where exp u overflows. The
term does not vary there, so such a product is taken as 0. And JAX differentiates a / b with b⁻²,
which leaves the range of float32 long before b does, so a quotient has a rule of its own.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, primitives

from jaxdescent.base.jaxprs import bind, equations, interpret, is_closed, rewritten
from jaxdescent.base.linalg import Vector
from jaxdescent.kernel.lowering import is_always_native
from jaxdescent.objective.hazards import TRANSPARENT

Rule = Callable[[Any, list[Any]], list[Any]]

_ITERATIVE = frozenset({"while", "custom_linear_solve"})
_OF_JAX = {p.name for p in vars(primitives).values() if isinstance(p, Primitive)} | {
    "platform_index"
}


def _bodies(equation: Any) -> list[Any]:
    values = equation.params.values() if equation.primitive.name in TRANSPARENT else ()
    return list(filter(is_closed, jax.tree.leaves(list(values))))


def _reachable(jaxpr: Any) -> Iterator[Any]:
    """The equations that a rule can replace."""
    for equation in jaxpr.eqns:
        yield equation
        for body in _bodies(equation):
            yield from _reachable(body.jaxpr)


def tangent_eps(jaxpr: Any) -> float | None:
    """The greatest eps in a trace, if its tangents can be that short.

    They cannot if eps² is out of range, or if an operation may compare them with a tolerance, as an
    iterative solve does. Any operation of another library may.
    """
    found = list(equations(jaxpr))
    is_known = all(e.primitive.name in _OF_JAX or is_always_native(e) for e in found)
    if not is_known or any(equation.primitive.name in _ITERATIVE for equation in found):
        return None
    types = {getattr(v.aval, "dtype", bool) for equation in found for v in equation.outvars}
    floats = [jnp.finfo(dtype) for dtype in types if jnp.issubdtype(dtype, jnp.inexact)]
    eps = max(float(info.eps) for info in floats)
    return eps if all(eps**2 > float(info.tiny) for info in floats) else None


def _is_inexact(equation: Any) -> bool:
    return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.inexact)


def _replaying(names: tuple[str, ...], rule: Rule) -> Callable[..., list[Any]]:
    """Return an evaluator of closed jaxprs that applies `rule` in place of those operations."""

    def wanted(equation: Any) -> bool:
        return equation.primitive.name in names and _is_inexact(equation)

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        bodies = _bodies(equation)
        if not any(wanted(e) for body in bodies for e in _reachable(body.jaxpr)):
            return (rule if wanted(equation) else bind)(equation, inputs)
        if equation.primitive.name in ("scan", "cond"):
            params = {k: rewritten(v, apply, wanted) for k, v in equation.params.items()}
            return bind(equation, inputs, params)
        return replay(bodies[0], *inputs)

    replay = functools.partial(interpret, apply)
    return replay


@jax.custom_jvp
def _quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    return jax.lax.div(a, b)


@functools.partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """d(a / b) = (da - (a / b) db) / b"""
    (da, db), q, b = tangents, _quotient(*primals), primals[1]
    if isinstance(db, SymbolicZero):
        return q, _quotient(da, b)
    change = -q * db if isinstance(da, SymbolicZero) else da - q * db
    return q, change * _quotient(jnp.ones_like(b), b)


def _divide(equation: Any, inputs: list[Any]) -> list[Any]:
    """A denominator that is known here is a constant."""
    is_known = not isinstance(inputs[1], jax.core.Tracer)
    return bind(equation, inputs) if is_known else [_quotient(*inputs)]


#: Evaluates a closed jaxpr such that its derivatives square no denominator.
with_quotient_rule = _replaying(("div",), _divide)


def _zero_for_nan(saturates: bool, equation: Any, inputs: list[Any]) -> list[Any]:
    (product,) = bind(equation, inputs)
    kept = product
    if saturates and not jnp.iscomplexobj(product):
        most = jnp.finfo(product.dtype).max
        kept = jax.lax.clamp(-most, product, most)
    return [jax.lax.select(jax.lax.ne(product, product), jax.lax.full_like(kept, 0), kept)]


def defined(linear: Callable[..., Any], like: Any, saturates: bool = False) -> Callable[..., Any]:
    """Return the `linear` map of a derivative, for arguments `like`, with 0·∞ = 0.

    If it `saturates`, a product that overflows is the greatest finite number. That serves forward
    mode, where the slope of exp u overflows before the value does.
    """
    closed, shapes = jax.make_jaxpr(linear, return_shape=True)(like)
    replay = _replaying(("mul", "div"), functools.partial(_zero_for_nan, saturates))
    treedef: Any = jax.tree.structure(shapes)
    return lambda v: treedef.unflatten(replay(closed, *jax.tree.leaves(v)))


def of_unit_vectors(
    function: Callable[[Vector, Any], Any], count: int, dtype: Any, block: int, each: Any = None
) -> Any:
    """Stack `function(eₖ, each[k])` for all k, `block` at a time to bound the memory."""
    if count <= block:
        return jax.vmap(function)((np if count <= 256 else jnp).eye(count, dtype=dtype), each)

    def one(k: jax.Array) -> Any:
        return function((jnp.arange(count) == k).astype(dtype), None if each is None else each[k])

    # The last block is filled up, since a shorter one would be compiled apart.
    places = jnp.minimum(jnp.arange(-(-count // block) * block), count - 1).reshape(-1, block)
    found = jax.lax.map(jax.vmap(one), places)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], found)
