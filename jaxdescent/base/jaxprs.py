"""Walk and replay traced functions."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside calls and loops included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def interpret(apply: Callable[[Any, list[Any]], list[Any]], closed: Any, *args: Any) -> list[Any]:
    """Evaluate a closed jaxpr, with `apply(equation, inputs)` giving each equation's outputs."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *args), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def rewritten(value: Any, apply: Callable[..., list[Any]], wanted: Callable[[Any], bool]) -> Any:
    """Replay through `apply` the closed jaxprs in a parameter that have a `wanted` equation."""
    if isinstance(value, tuple):
        items = [rewritten(item, apply, wanted) for item in value]
        is_same = all(map(operator.is_, items, value))
        return value if is_same else getattr(value, "_make", tuple)(items)
    if is_closed(value) and any(map(wanted, equations(value.jaxpr))):
        return jax.make_jaxpr(functools.partial(interpret, apply, value))(*value.in_avals)
    return value


def bind(equation: Any, inputs: list[Any], params: dict[str, Any] | None = None) -> list[Any]:
    """Apply an equation as it stands, or with other `params`."""
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params or equation.params))
    return outputs if primitive.multiple_results else [outputs]


def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = (
        leaf if isinstance(leaf, jax.ShapeDtypeStruct | jax.core.ShapedArray) else jax.typeof(leaf)
    )
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def type_key(tree: Any) -> tuple[Any, ...]:
    """The structure and the types of a tree of arrays or of their shapes, as a key."""
    leaves, treedef = jax.tree.flatten(tree)
    avals = (x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in leaves)
    return treedef, *((aval.shape, aval.dtype, aval.weak_type) for aval in avals)


def is_closed(value: Any) -> bool:
    """Whether `value` is a jaxpr together with its constants."""
    return hasattr(value, "eqns") and hasattr(value, "consts")


def primitives(jaxpr: Any) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def nbytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def live_bytes(jaxpr: Any) -> int:
    """The most bytes that are alive at once, if the operations run one by one in their order."""
    last = {v: k for k, e in enumerate(jaxpr.eqns) for v in e.invars if not isinstance(v, Literal)}
    change, inside = [0] * (len(jaxpr.eqns) + 1), [0] * len(jaxpr.eqns)
    for k, equation in enumerate(jaxpr.eqns):
        inside[k] = max(map(live_bytes, jaxprs_in_params(equation.params)), default=0)
        for variable in equation.outvars:
            size = nbytes(variable.aval) if hasattr(variable.aval, "shape") else 0
            change[k] += size
            change[last.get(variable, k) + 1] -= size
    return max(map(operator.add, itertools.accumulate(change), inside), default=0) + 1
