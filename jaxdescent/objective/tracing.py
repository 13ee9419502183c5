"""Trace the user's objective into a `Program`, or find the one traced before."""

import collections
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.jaxprs import abstract
from jaxdescent.base.pytree import is_traced
from jaxdescent.objective.captures import fingerprint
from jaxdescent.objective.program import Program

_MAX_PROGRAMS = 32


class _Cache:
    """The programs used last. The bound keeps a stream of new lambdas from filling the memory."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Any, tuple[Program, Any]] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any) -> Program | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key][0]

    def put(self, key: Any, keep: Any, program: Program) -> None:
        with self._lock:
            self._entries[key] = program, keep
            while len(self._entries) > _MAX_PROGRAMS:
                self._entries.popitem(last=False)[1][0].release()


_cache = _Cache()
_NEEDS_CONCRETE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def trace(
    fun: Callable[..., Any], x: Any, args: tuple[Any, ...], has_aux: bool, maximize: bool
) -> tuple[Program, list[bool]]:
    """Return the program of `fun(x, *args)`, and which leaves of `args` it takes as `params`.

    Leaves may be `ShapeDtypeStruct`s. Python numbers count as data, so that a new value compiles
    nothing, unless `fun` needs to know them while it is traced (as in `range(n)`).
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {type(fun).__name__}.")
    leaves, treedef = jax.tree.flatten(args)
    arrays = [isinstance(leaf, jax.Array | jax.ShapeDtypeStruct | np.ndarray) for leaf in leaves]
    numbers = [isinstance(leaf, int | float | complex | np.number | np.bool_) for leaf in leaves]
    x_leaves, x_treedef = jax.tree.flatten(x)
    x_types = tuple((leaf.shape, leaf.dtype) for leaf in x_leaves)

    def attempt(dynamic: list[bool], build: bool) -> Program | None:
        pairs = list(zip(leaves, dynamic, strict=True))
        types = [_as_type(leaf) for leaf, moves in pairs if moves]
        signature = (x_treedef, x_types, treedef, *dynamic, *types, has_aux, maximize)

        def identify() -> tuple[Any, Any]:
            marks, keep = fingerprint((fun, *(leaf for leaf, moves in pairs if not moves)))
            return (*marks, signature, jax.dtypes.canonicalize_dtype(float)), keep

        if not build:
            return _cache.get(identify()[0])

        def call(x: Any, values: list[Any]) -> Any:
            given = iter(values)
            return fun(
                x, *jax.tree.unflatten(treedef, [next(given) if m else leaf for leaf, m in pairs])
            )

        x_type = jax.tree.unflatten(x_treedef, [jax.ShapeDtypeStruct(*entry) for entry in x_types])
        program = Program(call, x_type, types, has_aux, maximize)
        if not is_traced(program.captured):
            _cache.put(*identify(), program)  # Tracing may itself change what `fun` captures.
        return program

    choices = [[a or n for a, n in zip(arrays, numbers, strict=True)], arrays][: 1 + any(numbers)]
    for build in (False, True):
        for dynamic in choices:
            try:
                if program := attempt(dynamic, build):
                    return program, dynamic
            except (*_NEEDS_CONCRETE, TypeError, IndexError) as error:
                if dynamic is not choices[-1]:
                    continue
                if isinstance(error, _NEEDS_CONCRETE):
                    raise TypeError(_advice(error)) from error
                shapes = jax.tree.map(lambda leaf: leaf.shape, x)
                error.add_note(f"fun was given an x of shape {shapes}: x0, or one row of starts.")
                raise
    raise AssertionError("The last choice either builds a program or raises.")


def _as_type(leaf: Any) -> jax.ShapeDtypeStruct:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else abstract(leaf)


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "fun branches on the value of an array, as in `if x > 0`, which JAX cannot trace. "
            "Use jnp.where(x > 0, a, b) or jax.lax.cond, and jnp.maximum in place of max."
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "fun indexes with a mask that JAX cannot know. Use jnp.where(mask, values, 0)."
    return (
        "fun hands a traced array to NumPy, SciPy, pandas, math or float(), which JAX cannot "
        "differentiate. Write it with jax.numpy (import jax.numpy as jnp) and jax.scipy, and "
        "convert pandas data with .to_numpy()."
    )
