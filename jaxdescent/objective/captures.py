"""Notice when the data that a function captures has changed since it was traced.

`jax.jit` keeps the first value of a captured variable for ever. A minimiser that did so would
report success on yesterday's data after a notebook cell is run again.
"""

import collections
import functools
import sys
import types
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_MAX_OBJECTS = 2000
_BY_VALUE = (bool, int, float, complex, str, bytes, type(None), np.generic)
_OPAQUE = (jax.Array, types.ModuleType, type)
_LIBRARIES = frozenset(
    {"jax", "jaxlib", "numpy", "scipy", "builtins", "logging", "math", "jaxdescent"}
)


def fingerprint(fun: Any) -> tuple[list[Any], list[Any]]:
    """Return marks that differ once `fun` captures other data, and the objects marked by `id`.

    The caller keeps the objects alive for as long as the marks, so that no `id` is used twice.
    """
    marks: list[Any] = []
    keep: list[Any] = []
    seen: dict[int, int] = {}
    queue = [fun]
    for item in queue:  # Breadth first: if the limit cuts anything off, it is the farthest.
        if isinstance(item, _BY_VALUE):
            marks.append((type(item), item))
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            marks.append((item.shape, item.dtype, zlib.crc32(_bytes(item))))
        elif id(item) in seen:
            marks.append(seen[id(item)])
        else:
            seen[id(item)] = len(seen)
            identity = _identity(item)
            marks.append(id(identity))
            keep.append(identity)
            if not isinstance(item, _OPAQUE):
                room = range(_MAX_OBJECTS - len(queue))
                queue.extend(part for _, part in zip(room, _parts(item), strict=False))
    return marks, keep


def _bytes(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).ravel().view(np.uint8).data  # Dates have no buffer format.


def _identity(item: Any) -> Any:
    """What stands for `item` itself. Things whose parts say everything stand as their type.

    A list or a dict is not one of those: a callback in the function may write to it.
    """
    if isinstance(item, types.FunctionType):
        return item.__code__
    if type(item) in (types.MethodType, functools.partial, tuple):
        return type(item)
    return item


def _parts(item: Any) -> Iterator[Any]:
    if isinstance(item, list | tuple | collections.deque | set):
        yield len(item)
        yield from item
    elif isinstance(item, dict):
        yield from (tuple(item), tuple(item.values()))
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, property):
        yield item.fget
    elif isinstance(item, types.SimpleNamespace):
        yield vars(item)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, tuple(item.keywords.items()))
    elif isinstance(item, types.FunctionType):
        yield from (item.__defaults__, tuple((item.__kwdefaults__ or {}).items()))
        for cell in item.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # The variable is not assigned yet.
                yield None
        if not _from_library(item):
            scope = item.__globals__
            names = _names(item.__code__)
            for value in (scope[name] for name in names if name in scope):
                yield value
                if isinstance(value, types.ModuleType | type):  # As in `settings.DATA`.
                    members = {} if _from_library(value) else vars(value)
                    yield from (members[name] for name in names if name in members)
    elif _is_table(item):  # Its values are behind compiled classes, which show no attributes.
        table = item.to_frame() if item.ndim == 1 else item
        yield str(table.columns.tolist())
        for column in (table.index, *(column for _, column in table.items())):
            values = column.to_numpy()
            yield str(values.tolist()) if values.dtype.hasobject else values
    elif type(item).__module__.startswith("scipy."):  # A sparse matrix, say.
        yield from (v for v in getattr(item, "__dict__", {}).values() if isinstance(v, np.ndarray))
    elif not _from_library(type(item)):
        yield from getattr(item, "__dict__", {}).values()
        for name in getattr(item, "__slots__", ()):
            yield getattr(item, name, None)
        for base in type(item).__mro__:
            if not _from_library(base):
                own = vars(base).items()
                yield from (v for name, v in own if name == "__call__" or name[:2] != "__")


def _is_table(item: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(item, pandas.DataFrame | pandas.Series)


def _from_library(item: Any) -> bool:
    module = item.__name__ if isinstance(item, types.ModuleType) else item.__module__
    return (module or "").partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return code.co_names + tuple(name for names in inner for name in names)
