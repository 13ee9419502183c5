"""The `dtype` option of the entry points, which holds for one call and one thread."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdescent.base.pytree import on_host, under_transform

F = TypeVar("F", bound=Callable[..., Any])

# None outside an entry point, and "default" inside one that was given no dtype.
_requested: contextvars.ContextVar[str | None] = contextvars.ContextVar("dtype", default=None)


class NeedsFloat64(Exception):
    """Makes the entry point begin again in float64."""


def can_choose() -> bool:
    return _requested.get() is not None and not under_transform()


def require_float64(*dtypes: Any) -> None:
    """Begin the call again in float64, unless it is on and the `dtypes` have it."""
    if not jax.enable_x64.value or any(jax.numpy.finfo(dtype).bits < 64 for dtype in dtypes):
        raise NeedsFloat64


def floating(dtype: Any) -> Any:
    """The dtype in which a start of that one is solved."""
    if _requested.get() == "float64":
        dtype = complex if dtype.kind == "c" else float
    return jax.dtypes.canonicalize_dtype(
        dtype if jax.numpy.issubdtype(dtype, np.inexact) else float
    )


def unconverted(data: Any) -> Any:
    """In a call with its own dtype, a new view of a NumPy array.

    JAX keeps its conversion of an array object while a trace refers to it, whatever the precision.
    """
    is_switched = _requested.get() not in (None, "default")
    return data.view() if is_switched and isinstance(data, np.ndarray) else data


def with_dtype(entry: F) -> F:
    """Give an entry point its `dtype` option. Results that JAX would round stay in NumPy."""

    @functools.wraps(entry)
    def call(*args: Any, dtype: Any = None, **options: Any) -> Any:
        run = functools.partial(entry, *args, **options)
        with contextlib.suppress(NeedsFloat64):
            return _run(run, (_requested.get() or "default") if dtype is None else _name(dtype))
        return _run(run, "float64")

    return call  # type: ignore[return-value]


def _name(dtype: Any) -> str:
    with contextlib.suppress(TypeError):
        if (name := np.dtype(dtype).name) in ("float32", "float64"):
            return name
    raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r:.60}.")


def _run(run: Callable[[], Any], name: str) -> Any:
    stays_on_host = name == "float64" and not jax.enable_x64.value
    try:
        with _chosen(name):
            found = run()
    except BaseException as stop:
        if stays_on_host and hasattr(stop, "holding"):
            stopped: Any = stop
            stopped.result = _on_host(stopped.result)
        raise
    return _on_host(found) if stays_on_host else found


@contextlib.contextmanager
def _chosen(name: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_requested.reset, _requested.set(name))
        if name != "default" and (name == "float64") != jax.enable_x64.value:
            if under_transform():
                raise ValueError(
                    f"dtype={name!r} cannot change the precision inside jit, vmap or grad. Put "
                    f"the transformed call in `with jax.enable_x64({name == 'float64'}):`."
                )
            stack.enter_context(jax.enable_x64(name == "float64"))
        yield


def _on_host(found: Any) -> Any:
    """A copy of a result in NumPy arrays, with the attributes that are not fields."""
    if not (dataclasses.is_dataclass(found) and type(found).__module__.startswith("jaxdescent")):
        return on_host(found)
    copy = object.__new__(type(found))
    fields = {field.name for field in dataclasses.fields(found)}
    vars(copy).update({k: _on_host(v) if k in fields else v for k, v in vars(found).items()})
    return copy
