"""Tell from its trace where the chain rule can fail although the objective is finite.

The answer decides how the objective is differentiated, for every run and in every back end.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from jaxdescent.base.jaxprs import primitives

#: A `jax.named_scope` for code of ours whose derivatives are finite.
FINITE = "finite_slopes"
#: The operations with a body that our rules of differentiation can enter.
TRANSPARENT = frozenset({"jit", "closed_call", "scan", "cond"})

_ROOTS = frozenset({"acos", "acosh", "asin", "atan2", "cbrt", "sqrt"})
_POLES = frozenset({"atanh", "log", "log1p", "rsqrt"})
_EXPONENTIALS = frozenset({"cosh", "exp", "exp2", "expm1", "pow", "sinh"})
# These can give a finite value for an infinite one.
_ABSORBING = _EXPONENTIALS | {"atan", "erf", "erfc", "logistic", "tanh", "custom_jvp_call"}
_CHOICES = frozenset({"select_n", "max", "min", "clamp", "reduce_max", "reduce_min"})


class Hazard(enum.Flag):
    NONE = 0
    #: Some entries of an array may give 0·∞, as for (k t)^p or exp(-k / t) at t = 0.
    SINGULAR = enum.auto()
    #: So may a scalar, such as a width of 0. It spoils the slopes only at such a point.
    SCALAR = enum.auto()
    #: A choice may hide a NaN, which reverse mode then multiplies by 0.
    CHOICE = enum.auto()
    #: An exponential in a denominator may overflow, as in the tail of a sigmoid.
    OVERFLOW = enum.auto()
    #: A slope may really be infinite, as that of √x at 0, or be lost where no rule can enter.
    STEEP = enum.auto()


class _Value(NamedTuple):
    """What is known of a value that depends on x.

    Attributes:
        pole: The hazard if it is infinite, and a later operation makes it finite again.
        is_exponential: Whether it may have overflowed.
        is_sum: Whether it is one, and so is unlikely to be exactly zero.
    """

    pole: Hazard = Hazard.NONE
    is_exponential: bool = False
    is_sum: bool = False


def hazards(jaxpr: Any, variables: int) -> Hazard:
    """Those of the derivative by the first so many inputs."""
    return _walked(jaxpr, [_Value()] * variables)[0]


def _walked(jaxpr: Any, given: list[_Value | None]) -> tuple[Hazard, list[_Value | None]]:
    """Also returns what is known of each output. None stands for a constant."""
    known = dict(zip(map(id, jaxpr.invars), given, strict=False))
    found = Hazard.NONE
    for equation in jaxpr.eqns:
        inputs = [known.get(id(variable)) for variable in equation.invars]
        if not any(inputs) or equation.primitive.name == "stop_gradient":
            continue
        outputs: list[_Value | None] = [_Value()] * len(equation.outvars)
        if FINITE not in str(equation.source_info.name_stack):
            own, outputs = _applied(equation, inputs)
            found |= own
        for variable, value in zip(equation.outvars, outputs, strict=True):
            known[id(variable)] = value if _is_inexact(variable) else None
    return found, [known.get(id(variable)) for variable in jaxpr.outvars]


def _applied(equation: Any, inputs: list[_Value | None]) -> tuple[Hazard, list[_Value | None]]:
    name, bodies = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name == "jit":
        return _walked(bodies[0], inputs)
    found, pole = Hazard.NONE, Hazard.NONE
    for value in filter(None, inputs):
        pole |= value.pole
    is_exponential = any(value.is_exponential for value in inputs if value)
    carried = _Value(pole, is_exponential)
    for body in bodies:
        if name == "custom_jvp_call" and "while" not in primitives(body):
            continue  # A special function, whose own rule takes care of its edges.
        inner, outputs = _walked(body, [carried] * len(body.invars))
        found |= inner | (Hazard.STEEP if inner and name not in TRANSPARENT else Hazard.NONE)
        for value in filter(None, outputs):
            pole, is_exponential = pole | value.pole, is_exponential or value.is_exponential

    size = getattr(equation.outvars[0].aval, "size", 1) if equation.outvars else 1
    singular = Hazard.SINGULAR if size > 1 else Hazard.SCALAR
    if name == "pow":
        found |= Hazard.SINGULAR
    if name in _ROOTS or (name == "pow" and inputs[0]):
        found |= singular | Hazard.STEEP
    if name in _ABSORBING:
        found |= pole
    if name in _CHOICES and (pole or is_exponential):
        found |= Hazard.CHOICE
    if name in _POLES:
        pole |= singular
        found |= singular if is_exponential else Hazard.NONE  # That may have underflowed.
    if name == "div" or (name == "integer_pow" and equation.params["y"] < 0):
        below = inputs[-1] or _Value()
        is_array = equation.invars[-1].aval.size > 1
        found |= below.pole | (
            Hazard.OVERFLOW if below.is_exponential and is_array else Hazard.NONE
        )
        if not below.is_sum and (is_array or inputs[-1]):
            pole |= Hazard.SINGULAR if equation.invars[-1].aval.size == size > 1 else Hazard.SCALAR
    result = _Value(pole, is_exponential or name in _EXPONENTIALS, name in ("add", "sub"))
    return found, [result] * len(equation.outvars)


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)
