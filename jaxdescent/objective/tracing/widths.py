"""Tell from a trace where its numbers are narrower than the call's data."""

from typing import Any

import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from jaxdescent.base.jaxprs import equations

_PRODUCTS = ("mul", "square", "integer_pow", "dot_general", "reduce_prod", "cumprod")


def rounds_variables(jaxpr: Any, variables: int) -> bool:
    """Whether its first output rounds, from float64, what depends on its first so many inputs."""
    if not any(map(_narrows, equations(jaxpr))):
        return False
    needed = dce_jaxpr(jaxpr, [k == 0 for k in range(len(jaxpr.outvars))], instantiate=True)[0]
    return _rounds(needed, set(map(id, needed.invars[:variables])))


def _rounds(jaxpr: Any, varying: set[int]) -> bool:
    for equation in jaxpr.eqns:
        marks = [id(variable) in varying for variable in equation.invars]
        if not any(marks):
            continue
        varying.update(map(id, equation.outvars))
        if equation.primitive.name == "jit":
            body = equation.params["jaxpr"].jaxpr
            if _rounds(body, {id(v) for v, mark in zip(body.invars, marks, strict=True) if mark}):
                return True
        elif any(map(_narrows, equations(jaxpr.replace(eqns=[equation])))):
            return True
    return False


def _narrows(equation: Any) -> bool:
    """A Python number is a weak float64, and loses nothing that float32 would have kept."""
    if equation.primitive.name != "convert_element_type":
        return False
    old, new = equation.invars[0].aval, equation.outvars[0].aval
    is_wide = old.dtype.name in ("float64", "complex128") and not old.weak_type
    return is_wide and jnp.issubdtype(new.dtype, jnp.inexact) and jnp.finfo(new.dtype).bits < 64


def multiplies_integers(jaxpr: Any) -> bool:
    """Whether it has a product in int32, which may wrap around where NumPy's would not."""
    return any(
        equation.primitive.name in _PRODUCTS and equation.outvars[0].aval.dtype == jnp.int32
        for equation in equations(jaxpr)
    )
