"""Restate a function in the operations that XLA can compile into a single CPU kernel.

Its code generator for such kernels has no scatter, and cannot call the library that multiplies
matrices. Both are common in objectives (a scatter is the gradient of `x[indices]`), so they are
rewritten as loops and sums; sines and cosines are rewritten for speed.
Anything else that is not listed here is refused.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.jaxprs import bind, equations, interpret, is_closed, rewritten
from jaxdescent.kernel import trigonometry

# fmt: off
ELEMENTWISE = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "and", "asin", "asinh", "atan", "atan2", "atanh",
    "bessel_i0e", "bessel_i1e", "cbrt", "ceil", "clamp", "cos", "cosh", "digamma", "div", "eq",
    "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow",
    "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg",
    "not", "one_minus_square", "or", "polygamma", "polynomial", "pow", "rem", "round", "rsqrt",
    "select_n", "shift_left", "shift_right_arithmetic",
    "shift_right_logical", "sign", "sin", "sinh", "sqrt", "square", "sub",
    "tan", "tanh", "xor",
})
_STRUCTURAL = frozenset({
    "argmax", "argmin", "bitcast_convert_type", "broadcast_in_dim", "concatenate",
    "convert_element_type", "copy", "cumsum", "cumprod", "dynamic_slice", "dynamic_update_slice",
    "gather", "iota", "optimization_barrier", "pad",
    "random_bits", "random_fold_in", "random_split", "random_unwrap", "random_wrap", "reduce_and",
    "reduce_max", "reduce_min", "reduce_or", "reduce_prod", "reduce_sum", "reshape", "rev", "slice",
    "split", "squeeze", "stack", "stop_gradient", "tile", "transpose", "unstack",
})
# fmt: on
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"})
_LOOPS = frozenset({"while", "scan", "cond"})
_SCATTERS = frozenset({"scatter", "scatter-add"})
_TRIGONOMETRY = {"sin": trigonometry.sin, "cos": trigonometry.cos}


class Unsupported(Exception):
    """The function holds an operation that a kernel cannot have."""


def largest_operation(jaxpr: Any) -> float:
    """The most numbers that one operation takes, gives or multiplies; inf if one is unsupported."""
    sizes = [variable.aval.size for variable in jaxpr.invars]
    for equation in equations(jaxpr):
        if not _supported(equation):
            return math.inf
        sizes.append(work_of(equation))
    return max(sizes)


def work_of(equation: Any) -> int:
    """The most numbers that an operation gives or combines."""
    return max([_terms(equation), *(getattr(v.aval, "size", 0) for v in equation.outvars)])


def _terms(equation: Any) -> int:
    """How many numbers a reduction or a matrix product combines in all."""
    if equation.primitive.name == "dot_general":
        left, (summed, _) = equation.invars[0].aval, equation.params["dimension_numbers"][0]
        return equation.outvars[0].aval.size * math.prod(left.shape[axis] for axis in summed)
    return equation.invars[0].aval.size if equation.primitive.name.startswith("reduce_") else 0


def _supported(equation: Any) -> bool:
    known = (ELEMENTWISE, _STRUCTURAL, _CALLS, _LOOPS, _SCATTERS, {"dot_general"})
    dtypes = [variable.aval.dtype for variable in equation.outvars]
    inexact = (dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    return (
        any(equation.primitive.name in names for names in known)
        and all(dtype in (np.float32, np.float64) for dtype in inexact)
        and _is_plain(equation)
    )


def is_always_native(equation: Any) -> bool:
    """Whether XLA has no library to which it could hand the operation."""
    return any(
        equation.primitive.name in names for names in (ELEMENTWISE, _STRUCTURAL, _CALLS, _LOOPS)
    )


def _is_plain(equation: Any) -> bool:
    """Whether an operation that may be rewritten has only parameters that its rewrite honours."""
    name, params = equation.primitive.name, equation.params
    if name == "scatter":  # With a function, it is `x.at[i].apply(f)`.
        return params["update_jaxpr"] is None
    if name == "dot_general":
        dtypes = {variable.aval.dtype for variable in (*equation.invars, *equation.outvars)}
        exact = params["precision"] is None or isinstance(params["precision"], tuple)
        return exact and len(dtypes) == 1 and jnp.issubdtype(dtypes.pop(), jnp.number)
    return name not in _TRIGONOMETRY or params.get("accuracy") is None


def _needs_rewriting(equation: Any) -> bool:
    if equation.primitive.name in _TRIGONOMETRY:
        return equation.outvars[0].aval.size >= 4
    if equation.primitive.name != "dot_general":
        return equation.primitive.name in _SCATTERS
    # XLA writes its own code for a product with one vector, and good code too.
    left, right = (variable.aval for variable in equation.invars)
    (summed, _), (shared, _) = equation.params["dimension_numbers"]
    return not (len(summed) == 1 and not shared and left.ndim + right.ndim <= 3)


def simplified(function: Callable[..., Any], max_sum: float) -> Callable[..., Any]:
    """Return `function` as a kernel needs it. Tracing may raise `Unsupported`."""

    def replayed(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        for equation in equations(closed.jaxpr):
            if not _supported(equation) or _terms(equation) > max_sum:
                raise Unsupported(equation.primitive.name)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), interpret(_apply, closed, *jax.tree.leaves(args))
        )

    return replayed


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return interpret(_apply, next(filter(is_closed, params.values())), *inputs)
    if primitive.name in _LOOPS:
        params = {
            name: rewritten(value, _apply, _needs_rewriting) for name, value in params.items()
        }
    elif _needs_rewriting(equation):
        inputs = list(map(jnp.asarray, inputs, (v.aval.dtype for v in equation.invars)))
        if primitive.name in _TRIGONOMETRY:
            return [_TRIGONOMETRY[primitive.name](*inputs)]
        rewrite = _scatter if primitive.name in _SCATTERS else _product
        return [rewrite(equation, *inputs)]
    return bind(equation, inputs, params)


def _product(equation: Any, left: jax.Array, right: jax.Array) -> jax.Array:
    """A general matrix product as multiply-and-sum."""
    summed, shared = equation.params["dimension_numbers"]
    out = equation.outvars[0].aval

    def arranged(side: int, operand: jax.Array) -> jax.Array:
        own = [axis for axis in range(operand.ndim) if axis not in (*summed[side], *shared[side])]
        groups = (shared[side], own, summed[side])
        shape = [math.prod(operand.shape[axis] for axis in group) for group in groups]
        order = [axis for group in groups for axis in group]
        return jnp.transpose(operand, order).reshape(shape)

    terms = arranged(0, left)[:, :, None] * arranged(1, right)[:, None]
    return jnp.sum(terms, axis=-1, dtype=out.dtype).reshape(out.shape)


def _scatter(
    equation: Any, operand: jax.Array, indices: jax.Array, updates: jax.Array
) -> jax.Array:
    """A scatter as a loop over single numbers."""
    params = equation.params
    if not operand.size or not updates.size:
        return operand
    if operand.size >= 2**24:
        raise Unsupported("a scatter too large to number in float32")

    def spread(updates: jax.Array) -> jax.Array:
        zeros = jnp.zeros(operand.shape, jnp.float32)
        # XLA drops an update that breaks a promise to be in bounds, where a gather would clip it.
        clips = params["mode"] == jax.lax.GatherScatterMode.CLIP
        numbers, mode = params["dimension_numbers"], "clip" if clips else "drop"
        return jax.lax.scatter_add(zeros, indices, updates, numbers, mode=mode)

    # The transpose of a scatter is a gather. Gathering the positions 1, 2, ... says where each
    # update goes, with 0 for one that is dropped.
    positions = jnp.arange(1, operand.size + 1, dtype=jnp.float32).reshape(operand.shape)
    (targets,) = jax.linear_transpose(spread, jax.ShapeDtypeStruct(updates.shape, jnp.float32))(
        positions
    )
    targets, values = targets.ravel().astype(jnp.int32), jnp.ravel(updates)

    def entry(vector: jax.Array, k: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice(vector, (k,), (1,), allow_negative_indices=False)

    def write(k: jax.Array, flat: jax.Array) -> jax.Array:
        (target,), value = entry(targets, k), entry(values, k)
        if equation.primitive.name == "scatter-add":
            value += entry(flat, target)
        return jax.lax.dynamic_update_slice(flat, value, (target,), allow_negative_indices=False)

    flat = jax.lax.fori_loop(0, values.size, write, jnp.pad(operand.ravel(), (1, 0)))
    return flat[1:].reshape(operand.shape)
