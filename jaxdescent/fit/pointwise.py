"""Tell from its trace whether a model treats each point alone, so that padding cannot change it.

The model is traced with symbols for the lengths of the points' axes. Every operation must then
carry each such axis from its inputs to its outputs, and act only along the others. A sum over the
points loses the axis, `len(x)` fails, and `x.size` or `arange` brings one in from nowhere. In doubt
the answer is no, which costs only compiling.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import export
from jax.extend.core import jaxprs_in_params

from jaxdescent.base.jaxprs import equations

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1
    floor ge gt igamma igammac imag integer_pow is_finite le le_to lgamma log log1p logistic lt
    lt_to max min mul ne neg nextafter not or polygamma pow real regularized_incomplete_beta rem
    round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt
    square stop_gradient sub tan tanh xor zeta bitcast_convert_type polynomial log2 log10
"""
# If one of these worked along the points, their axis would be lost or change its length.
_OF_OTHER_AXES = """
    argmax argmin broadcast_in_dim concatenate dot_general dynamic_slice reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum slice split squeeze stack transpose unstack
"""
_CALLS = "jit closed_call custom_jvp_call custom_vjp_call remat2 checkpoint cond while"
_SAFE = frozenset(f"{_ELEMENTWISE} {_OF_OTHER_AXES} {_CALLS}".split())


def treats_points_alone(model: Callable[..., Any], x: Any, points: tuple[int, ...], p: Any) -> bool:
    """For `model(x, p)`, where the arrays of x that belong to the points end in that shape."""
    lengths = export.symbolic_shape(", ".join(f"points{k}" for k in range(len(points))))

    def symbolic(leaf: Any) -> jax.ShapeDtypeStruct:
        others = leaf.shape[: max(leaf.ndim - len(points), 0)]
        shape = others + lengths if others + points == leaf.shape else leaf.shape
        return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(leaf.dtype))

    try:
        jaxpr = jax.make_jaxpr(model)(jax.tree.map(symbolic, x), p).jaxpr
    except Exception:  # It needs to know the lengths, or cannot be traced at all.
        return False
    names = set(map(str, lengths))
    return all(_keeps_points_apart(equation, names) for equation in equations(jaxpr))


def _keeps_points_apart(equation: Any, lengths: set[str]) -> bool:
    name = equation.primitive.name
    if name == "call_hi_primitive":  # Newer JAX wraps some operations, which are named by class.
        name = type(equation.params.get("_prim")).__name__
    inputs, outputs = list(map(_symbols, equation.invars)), list(map(_symbols, equation.outvars))
    if name == "dim_as_value":
        return False
    if not any(inputs + outputs):
        return True
    if any(len(set(own)) < len(own) or not lengths.issuperset(own) for own in outputs):
        return False
    if name == "scan":  # Its own equations are tested too.
        return not export.is_symbolic_dim(equation.params["length"])
    if any(jaxprs_in_params(equation.params)):
        return name in _SAFE
    if any(not set(own).issuperset(given) for own in outputs for given in inputs):
        return False
    if name == "reshape":
        before, after = equation.invars[0], equation.outvars[0]
        return equation.params["dimensions"] is None and _strides(before) == _strides(after)
    if name == "gather":  # Each point looks up a table, or all of them take one row.
        return not inputs[0] or not inputs[1]
    if name in ("cumsum", "cumprod"):
        return not export.is_symbolic_dim(equation.invars[0].aval.shape[equation.params["axis"]])
    if name == "SearchSorted":
        return not inputs[0]
    return name in _SAFE


def _symbols(variable: Any) -> list[str]:
    return [str(n) for n in getattr(variable.aval, "shape", ()) if export.is_symbolic_dim(n)]


def _strides(variable: Any) -> list[str]:
    shape = variable.aval.shape
    return [str(math.prod(shape[k:])) for k, n in enumerate(shape) if export.is_symbolic_dim(n)]
