"""A hash of data, options or a trace that is the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxdescent.base.pytree import is_array, is_key
from jaxdescent.objective.tracing.signature import Opaque, Signature

_MAX_DEPTH = 8  # Of objects within objects, which may refer back to themselves.


def digest(value: Any) -> str:
    hasher = hashlib.sha256()
    for piece in _pieces(value, 0):
        hasher.update(piece.encode() + b";" if isinstance(piece, str) else piece)
    return hasher.hexdigest()[:32]


def _pieces(value: Any, depth: int) -> Iterator[Any]:
    """An object with no stable form counts by its class alone."""
    if is_key(value):
        value = jax.random.key_data(value)
    if is_array(value):
        array = np.asarray(value, jax.dtypes.canonicalize_dtype(value.dtype), order="C")
        yield from (f"{array.dtype}{array.shape}", array.reshape(-1).view(np.uint8))
    elif value is None or isinstance(value, int | float | complex | str | bytes | enum.Enum):
        yield repr(value)
    elif isinstance(value, np.dtype | Primitive):
        yield str(value)
    elif isinstance(value, jax.core.ShapedArray):
        yield f"{value.dtype}{value.shape}"
    elif isinstance(value, Signature):
        yield from _pieces(value.parts, depth)
    elif isinstance(value, Opaque):  # What a callback holds, such as a log, changes as it runs.
        yield from _pieces(None if value.live else value.value, depth)
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from _pieces(item, depth)
    else:
        yield value.__name__ if isinstance(value, type) else type(value).__name__
        if depth < _MAX_DEPTH:
            yield from _pieces(_contents(value), depth + 1)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        return [value.__qualname__, value.__closure__]
    if isinstance(value, types.CellType):
        return [value.cell_contents] if value != types.CellType() else []
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return []
