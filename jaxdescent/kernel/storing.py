"""Keep XLA from computing a long elementwise expression again for each sum that uses it.

XLA fuses such an expression into each of its consumers. The gradient of a pair potential has six
sums over the same matrix, and is two to three times as fast if that matrix is stored.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxdescent.base.jaxprs import bind, interpret
from jaxdescent.kernel.lowering import ELEMENTWISE

_MIN_SIZE = 32  # Numbers in the array.
_MIN_SAVED = 48  # Operations for each of them. Storing costs about as much as a dozen.
# XLA stores the results of these by itself.
_COSTLY = frozenset({"erf", "exp", "expm1", "log", "log1p", "logistic", "pow", "tanh"})


def evaluate(closed: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr. Only for a CPU, where a branch costs nothing."""
    shared = _worth_storing(closed.jaxpr)

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        if _has_any(equation):
            return evaluate(equation.params["jaxpr"], *inputs)
        outputs = zip(equation.outvars, bind(equation, inputs), strict=True)
        return [_stored(value) if variable in shared else value for variable, value in outputs]

    if shared or any(map(_has_any, closed.jaxpr.eqns)):
        return interpret(apply, closed, *args)
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args)


def _stored(array: jax.Array) -> jax.Array:
    """JAX 0.10 drops a barrier before it fuses, but nothing is fused across a branch."""
    return jax.lax.cond(jax.lax.optimization_barrier(np.True_), lambda a: a, jnp.zeros_like, array)


def _has_any(equation: Any) -> bool:
    if equation.primitive.name != "jit":
        return False
    body = equation.params["jaxpr"].jaxpr
    return bool(_worth_storing(body)) or any(map(_has_any, body.eqns))


def _is_elementwise(equation: Any) -> bool:
    if equation.primitive.name != "jit":
        return equation.primitive.name in ELEMENTWISE
    others = (e for e in equation.params["jaxpr"].eqns if not _is_elementwise(e))
    return all(e.primitive.name in ("broadcast_in_dim", "convert_element_type") for e in others)


def _worth_storing(jaxpr: Any) -> set[Any]:
    """The arrays at which an expression branches out to several consumers."""
    steps = [
        (e, [v for v in e.invars if not isinstance(v, Literal)], _is_elementwise(e))
        for e in jaxpr.eqns
    ]
    # For each array: the other operations that it reaches through elementwise ones, in all and
    # through the one use that reaches most.
    consumers: dict[Any, set[int]] = collections.defaultdict(set)
    widest: dict[Any, int] = collections.defaultdict(int)
    for k, (equation, inputs, is_elementwise) in reversed(list(enumerate(steps))):
        reached = set().union(*(consumers[v] for v in equation.outvars)) if is_elementwise else {k}
        for variable in inputs:
            consumers[variable] |= reached
            widest[variable] = max(widest[variable], len(reached))

    chosen, expressions = set(), collections.defaultdict(set)
    for k, (equation, inputs, is_elementwise) in enumerate(steps):
        if not is_elementwise or equation.primitive.name in _COSTLY:
            continue
        for array in (v for v in equation.outvars if v.aval.size >= _MIN_SIZE):
            own = {k}.union(*(expressions[v] for v in inputs if v.aval.size == array.aval.size))
            uses = len(consumers[array])
            if uses > widest[array] and len(own) * (uses - 1) >= _MIN_SAVED:
                chosen.add(array)
            else:
                expressions[array] = own
    return chosen
