"""Trace a function that captures NumPy arrays, in another precision than its user's.

JAX converts a NumPy array once, and hands out that copy for as long as any cached trace holds it,
whatever `jax_enable_x64` then says. So after the user has called a jitted objective in float32, our
float64 trace would get the rounded data. And after ours, the user's own calls would fail on a
float64 constant. JAX has no call that drops such a copy. But its cache watches each through a weak
reference, whose callback does.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdescent.base.jaxprs import equations, is_closed

T = TypeVar("T")

# JAX's caches of traces are keyed by it, so raising it leaves behind those with a stale copy.
_context = jax.make_user_context(0)
_generation = 0


def make_jaxpr(function: Callable[..., T], *args: Any) -> tuple[Any, T]:
    """The trace of `function` and the shapes of its outputs, with no copy stale or left behind."""
    global _generation

    def attempt() -> tuple[Any, T, bool]:
        with _context(_generation):
            closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        copies = [array for array in _constants(closed) if _is_cached(array)]
        is_stale = any(map(_is_of_other_precision, copies))
        for copy in copies:
            for reference in weakref.getweakrefs(copy):
                if reference.__callback__:
                    reference.__callback__(reference)
        return closed, shapes, is_stale

    closed, shapes, is_stale = attempt()
    if is_stale:
        _generation += 1
        closed, shapes, _ = attempt()
    return closed, shapes


def _constants(closed: Any) -> Iterator[Any]:
    yield from closed.consts
    for equation in equations(closed.jaxpr):
        yield from (v.val for v in equation.invars if isinstance(v, Literal))
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                yield from item.consts if is_closed(item) else ()


def _is_cached(array: Any) -> bool:
    return type(array).__name__ == "TypedNdArray" and weakref.getweakrefcount(array) > 0


def _is_of_other_precision(copy: np.ndarray) -> bool:
    """A copy that was not rounded is a view of the user's array, which the cache watches too."""
    if not jax.enable_x64.value:
        return copy.dtype != jax.dtypes.canonicalize_dtype(copy.dtype)
    is_narrow = copy.dtype.name in ("float32", "complex64", "int32", "uint32")
    return is_narrow and not weakref.getweakrefcount(copy.base)
