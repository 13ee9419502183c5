"""The arrays that a trace has captured: some are compiled in, and others passed at each call."""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxdescent.base.jaxprs import bind, interpret, is_closed
from jaxdescent.base.pytree import is_traced

# Captured arrays up to this size are compiled in, where XLA can fold them. Larger ones would slow
# the compiler, and are passed as arguments.
_MAX_EMBEDDED = 4096


def embeds(const: Any) -> bool:
    """Whether a captured array can be compiled in: it is known, small and on no mesh."""
    small = not is_traced(const) and np.size(const) <= _MAX_EMBEDDED
    return small and jax.typeof(const).sharding.mesh.empty


def opened(closed: Any) -> Any:
    """Inline the `jit` calls that hide arrays which cannot be compiled in."""

    def hides(equation: Any) -> bool:
        inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
        return inner is not None and not (
            all(map(embeds, inner.consts)) and not any(map(hides, inner.eqns))
        )

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        if hides(equation):
            return interpret(apply, equation.params["jaxpr"], *inputs)
        return bind(equation, inputs)

    if not any(map(hides, closed.eqns)):
        return closed
    return jax.make_jaxpr(functools.partial(interpret, apply, closed))(*closed.in_avals)


def own_copy(item: Any) -> Any:
    """Return a constant, a jaxpr or a parameter that shares no NumPy array with `item`.

    The user may refill such an array. And while JAX's converted form of it lives, JAX gives that
    stale form to every later trace, the user's own included.
    """
    if isinstance(item, np.ndarray):
        return item.copy()
    if isinstance(item, Literal):
        return Literal(item.val.copy(), item.aval) if isinstance(item.val, np.ndarray) else item
    if type(item) in (tuple, list):
        return _if_changed(item, type(item)(map(own_copy, item)))
    parts = {"consts": own_copy(item.consts)} if is_closed(item) else {}
    if isinstance(item, Jaxpr):
        parts["eqns"] = _if_changed(item.eqns, list(map(_equation, item.eqns)))
        parts["outvars"] = own_copy(item.outvars)
    elif parts:
        parts["jaxpr"] = own_copy(item.jaxpr)
    return _replaced(item, parts)


def _equation(equation: Any) -> Any:
    old = equation.params
    new = {name: own_copy(value) for name, value in old.items()}
    params = old if all(new[name] is old[name] for name in old) else new
    return _replaced(equation, {"invars": own_copy(equation.invars), "params": params})


def _if_changed(old: Any, new: Any) -> Any:
    return old if all(a is b for a, b in zip(old, new, strict=True)) else new


def _replaced(item: Any, parts: dict[str, Any]) -> Any:
    """What has nothing to copy keeps its identity, by which JAX finds its cached derivatives."""
    same = all(getattr(item, name) is part for name, part in parts.items())
    return item if same else item.replace(**parts)
