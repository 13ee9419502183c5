"""Take back the tracers that a function has stored, when tracing it fails.

A NumPy model may remember its last argument, so as not to compute the same thing twice. A tracer
left there would make every later call fail, ours on the host and the user's own.
"""

import contextlib
import functools
import itertools
import types
from collections import deque
from collections.abc import Iterator
from typing import Any

from jaxdescent.base.pytree import is_array, is_traced

_MAX_PLACES = 256  # The objects that are watched, nearest to the function first.
_MAX_ITEMS = 64  # Of a container, whose contents are watched too.
_STATELESS = types.ModuleType, type, str, bytes, int, float, complex, types.NoneType
_EMPTY = object()


@contextlib.contextmanager
def kept_clean(function: Any) -> Iterator[None]:
    """If the block fails, restore whatever `function` reaches that has come to hold a tracer."""
    states = [(place, _state(place)) for place in _places(function)]
    try:
        yield
    except Exception:
        for place, state in states:
            _restore(place, state)
        raise


def _places(function: Any) -> Iterator[Any]:
    """The cells, dicts and lists in which it could store something."""
    waiting, seen = deque([function]), set[int]()
    while waiting and len(seen) < _MAX_PLACES:
        item = waiting.popleft()
        if id(item) in seen or isinstance(item, _STATELESS) or is_array(item):
            continue
        seen.add(id(item))
        if isinstance(item, types.CellType | dict | list):
            yield item
        if isinstance(item, types.FunctionType) and id(item.__globals__) not in seen:
            seen.add(id(item.__globals__))
            yield item.__globals__
        waiting.extend(_contents(item))


def _contents(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        named = (item.__globals__.get(name) for name in item.__code__.co_names)
        return [*(item.__closure__ or ()), *(item.__defaults__ or ()), *named, vars(item)]
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, types.CellType):
        return [_state(item)]
    if isinstance(item, dict | list | tuple):
        return list(itertools.islice(item.values() if isinstance(item, dict) else item, _MAX_ITEMS))
    return [vars(item)] if hasattr(type(item), "__dict__") and hasattr(item, "__dict__") else []


def _state(place: Any) -> Any:
    if isinstance(place, types.CellType):
        return _EMPTY if place == types.CellType() else place.cell_contents
    return dict(place) if isinstance(place, dict) else list(place)


def _restore(place: Any, state: Any) -> None:
    if isinstance(place, types.CellType):
        if state is not _EMPTY and _is_new_tracer(place.cell_contents, state):
            place.cell_contents = state
    elif isinstance(place, list):
        if any(map(_is_new_tracer, place, itertools.chain(state, itertools.repeat(_EMPTY)))):
            place[:] = state
    else:
        for key in [k for k, new in place.items() if _is_new_tracer(new, state.get(k, _EMPTY))]:
            if key in state:
                place[key] = state[key]
            else:
                del place[key]


def _is_new_tracer(new: Any, old: Any) -> bool:
    return new is not old and is_traced(new)
