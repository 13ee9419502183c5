"""Keep XLA from computing a long elementwise expression again for each sum that uses it.

XLA fuses such an expression into each of its consumers. The gradient of a pair potential has six
sums over the same matrix, and is up to twice as fast if that matrix is stored.
"""

import collections
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.jaxprs import bind, interpret
from jaxdescent.kernel.lowering import ELEMENTWISE

_MIN_SIZE = 32  # Numbers in the array.
_MIN_SAVED = 48  # Operations for each of them. Storing costs about as much as a dozen.
# XLA stores the results of these by itself.
_COSTLY = frozenset({"erf", "exp", "expm1", "log", "log1p", "logistic", "pow", "tanh"})


class _Operation(NamedTuple):
    """`inputs` are the numbers of the operations that give them."""

    number: int
    name: str
    size: int
    inputs: list[int]


def evaluate(closed: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr. Only for a CPU, where a branch costs nothing."""
    if not (chosen := _worth_storing(_operations(closed))):
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *args)
    numbers = itertools.count()

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        outputs = bind(equation, inputs)
        return list(map(_stored, outputs)) if next(numbers) in chosen else outputs

    return _inlined(apply, closed, *args)


def _stored(array: jax.Array) -> jax.Array:
    """JAX 0.10 drops a barrier before it fuses, but nothing is fused across a branch."""
    return jax.lax.cond(jax.lax.optimization_barrier(np.True_), lambda a: a, jnp.zeros_like, array)


def _inlined(apply: Callable[..., list[Any]], closed: Any, *args: Any) -> list[Any]:
    def each(equation: Any, inputs: list[Any]) -> list[Any]:
        if equation.primitive.name == "jit":
            return interpret(each, equation.params["jaxpr"], *inputs)
        return apply(equation, inputs)

    return interpret(each, closed, *args)


def _operations(closed: Any) -> list[_Operation]:
    found: list[_Operation] = []

    def note(equation: Any, inputs: list[Any]) -> list[Any]:
        size = sum(getattr(variable.aval, "size", 0) for variable in equation.outvars)
        sources = [given.number for given in inputs if isinstance(given, _Operation)]
        found.append(_Operation(len(found), equation.primitive.name, size, sources))
        return found[-1:] * len(equation.outvars)

    _inlined(note, closed, *closed.in_avals)
    return found


def _worth_storing(operations: list[_Operation]) -> set[int]:
    """The operations at which an expression branches out to several consumers, the last first."""
    expressions: dict[int, set[int]] = collections.defaultdict(set)
    for k, name, size, inputs in operations:
        if name in ELEMENTWISE and name not in _COSTLY and size >= _MIN_SIZE:
            earlier = (expressions[j] for j in inputs if operations[j].size == size)
            expressions[k] = {k}.union(*earlier)

    # The sums and stored arrays that each operation reaches, and the most through one of its uses.
    consumers: dict[int, set[int]] = collections.defaultdict(set)
    widest: dict[int, int] = collections.defaultdict(int)
    chosen: set[int] = set()
    for k, name, _, inputs in reversed(operations):
        uses = len(consumers[k])
        if uses > widest[k] and len(expressions[k]) * (uses - 1) >= _MIN_SAVED:
            chosen.add(k)
        reached = consumers[k] if name in ELEMENTWISE and k not in chosen else {k}
        for source in inputs:
            consumers[source] |= reached
            widest[source] = max(widest[source], len(reached))
    return chosen
