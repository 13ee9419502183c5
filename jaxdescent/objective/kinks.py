"""Tell from its trace whether the gradient of an objective can jump."""

from typing import Any

from jax.extend.core import jaxprs_in_params

from jaxdescent.base.jaxprs import primitives

_KINKED = frozenset(
    {"abs", "max", "min", "clamp", "sign", "lt", "le", "gt", "ge", "sort", "top_k"}
    | {"reduce_max", "reduce_min", "argmax", "argmin", "cummax", "cummin"}
    | {"reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"}
)
_KEEP_SIGN = frozenset({"reduce_sum", "broadcast_in_dim", "reshape", "squeeze"})
_SPECIAL = frozenset({"exp", "log", "log1p", "erf", "erfc"})


def has_kinks(jaxpr: Any, variables: int) -> bool:
    """Whether its first output is piecewise smooth in its first so many inputs.

    An adaptive loop has jumps all over, which are noise to a solver, so that does not count.
    """
    if "while" in primitives(jaxpr):
        return False
    return _walked(jaxpr, dict.fromkeys(map(id, jaxpr.invars[:variables]), False))[0] is True


def _walked(jaxpr: Any, kinked: dict[int, bool]) -> list[bool | None]:
    """Whether each output has a kink, or None if it is constant. `kinked` has those that vary."""
    positive: set[int] = set()
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(id, equation.invars))
        varying = [kinked[v] for v in inputs if v in kinked]
        if not varying or name == "stop_gradient":
            continue
        # A length √(Σ xᵢ²) has a kink at zero, and √(c + Σ xᵢ²) has none.
        is_shifted = name == "add" and (len(varying) == 1 or not positive.isdisjoint(inputs))
        if name == "exp" or is_shifted or (name in _KEEP_SIGN and inputs[0] in positive):
            positive.add(id(equation.outvars[0]))
        found: list[Any] = [any(varying) or _is_kink(equation, positive)] * len(equation.outvars)
        for body in jaxprs_in_params(equation.params):
            if name == "jit":
                pairs = zip(map(id, body.invars), inputs, strict=True)
                found = _walked(body, {own: kinked[v] for own, v in pairs if v in kinked})
            # A special function with its own derivative, such as softplus, has pieces that meet.
            elif not name.startswith("custom_") or _SPECIAL.isdisjoint(primitives(body)):
                inner = any(_walked(body, dict.fromkeys(map(id, body.invars), False)))
                found = [own or inner for own in found]
        results = zip(map(id, equation.outvars), found, strict=True)
        kinked.update({v: own for v, own in results if own is not None})
    return [kinked.get(id(v)) for v in jaxpr.outvars]


def _is_kink(equation: Any, positive: set[int]) -> bool:
    return equation.primitive.name in _KINKED | {"sqrt"} and id(equation.invars[0]) not in positive
