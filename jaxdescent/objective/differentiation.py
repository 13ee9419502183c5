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

Rule = Callable[[Any, list[Any]], list[Any]]

#: A `jax.named_scope` for code of ours whose derivatives are finite.
FINITE = "finite_slopes"
_ROOTS = frozenset({"acos", "acosh", "asin", "atan2", "cbrt", "log", "rsqrt", "sqrt"})
_TRANSPARENT = frozenset({"jit", "closed_call", "scan", "cond"})
_EXPONENTIALS = frozenset({"cosh", "exp", "exp2", "expm1", "pow", "sinh"})
_ITERATIVE = frozenset({"while", "custom_linear_solve"})
_OF_JAX = {p.name for p in vars(primitives).values() if isinstance(p, Primitive)} | {
    "platform_index"
}


def _bodies(equation: Any) -> list[Any]:
    values = equation.params.values() if equation.primitive.name in _TRANSPARENT else ()
    return list(filter(is_closed, jax.tree.leaves(list(values))))


def _reachable(jaxpr: Any) -> Iterator[Any]:
    """The equations that a rule can replace."""
    for equation in jaxpr.eqns:
        yield equation
        for body in _bodies(equation):
            yield from _reachable(body.jaxpr)


def hazards(jaxpr: Any) -> Iterator[str]:
    """Name the operations at which some entries of an array may give 0·∞ while others do not.

    They are a "power", an "overflow" of an exponential in a denominator, a "root" or logarithm, a
    "pole" where a denominator is not a sum, and a "choice" that may hide any of these. A scalar,
    such as a width in a denominator, is singular only where the whole model is.
    """
    exponentials: set[int] = set()
    sums: set[int] = set()
    for equation in jaxpr.eqns:
        if FINITE in str(equation.source_info.name_stack):
            continue
        name, inputs = equation.primitive.name, list(map(id, equation.invars))
        if name in _EXPONENTIALS or not exponentials.isdisjoint(inputs):
            exponentials.update(map(id, equation.outvars))
        if name in ("add", "sub"):
            sums.add(id(equation.outvars[0]))
        for body in _bodies(equation):
            yield from hazards(body.jaxpr)
        if name == "pow":
            yield "power"
        divides = name == "div" or (name == "integer_pow" and equation.params["y"] < 0)
        if not (divides or name in _ROOTS or name == "select_n") or not _is_inexact(equation):
            continue
        if not 1 < equation.invars[-1].aval.size == equation.outvars[0].aval.size:
            continue
        if not divides:
            yield "choice" if name == "select_n" else "root"
        elif inputs[-1] in exponentials:
            yield "overflow"
        elif inputs[-1] not in sums:
            yield "pole"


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


def recovered(function: Callable[[Vector], Any], x: Vector, slopes: Any, limits: Any) -> Any:
    """Replace the `slopes` of `function` that are not finite by differences within the `limits`.

    They have a row for each variable. A difference is central unless only one side is finite.
    """

    def row(k: jax.Array) -> Any:
        step = jnp.finfo(x.dtype).eps ** (1 / 3) * jnp.where(x[k] == 0, 1, jnp.abs(x[k]))
        ends = jnp.clip(x[k] + step * jnp.array([-1, 0, 1], x.dtype), limits[0][k], limits[1][k])

        def slope(values: jax.Array) -> jax.Array:
            has_left, has_right = jnp.isfinite(values[0]), jnp.isfinite(values[2])

            def change(three: jax.Array) -> jax.Array:
                left, middle, right = three
                return jnp.where(has_right, right, middle) - jnp.where(has_left, left, middle)

            return jnp.where(limits[0][k] == limits[1][k], 0, change(values) / change(ends))

        return jax.tree.map(slope, jax.lax.map(lambda end: function(x.at[k].set(end)), ends))

    def mended() -> Any:
        differences = jax.lax.map(row, jnp.arange(x.size))
        return jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), a, b), slopes, differences)

    is_finite = jnp.all(jnp.array([jnp.isfinite(a).all() for a in jax.tree.leaves(slopes)]))
    return jax.lax.cond(is_finite, lambda: slopes, mended)
