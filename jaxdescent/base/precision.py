"""The precision of a call, which holds for that call and its thread alone.

It follows the data, as in NumPy: float32 if some of the arrays that the call is given are float32
or narrower and none is float64, and otherwise float64. JAX's own setting decides instead under a
trace, on a device with no float64, and when `jax_enable_x64` is on.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import platforms
from jaxdescent.base.checks import warn
from jaxdescent.base.pytree import is_key, map_arrays, under_transform

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_EXACT_IN_FLOAT32 = 2**24  # Above it, float32 skips integers.


@dataclasses.dataclass
class _Choice:
    """The precision of the call in progress.

    Attributes:
        dtype: "float32", "float64", or None for JAX's own setting.
        from_data: Whether the data chose it, and not the user.
        is_trial: Whether `reconsider` may still change it.
        warning: To be given once the objective has been traced.
    """

    dtype: str | None
    from_data: bool = False
    is_trial: bool = False
    warning: str | None = None


_choice: contextvars.ContextVar[_Choice | None] = contextvars.ContextVar("dtype", default=None)


class _Reconsidered(BaseException):
    """Makes the entry point begin again. No handler of the objective's errors may take it."""


def with_dtype(arrays: Callable[[Mapping[str, Any]], Any]) -> Callable[[F], F]:
    """Give an entry point its `dtype` option. Results that JAX would round stay in NumPy.

    `arrays` picks, from the call's arguments by name, those that set the precision.
    """

    def decorate(entry: F) -> F:
        names = list(inspect.signature(entry).parameters)

        @functools.wraps(entry)
        def call(*args: Any, dtype: Any = None, **options: Any) -> Any:
            run = functools.partial(entry, *args, **options)
            if dtype is not None:
                return _run(run, _Choice(_name(dtype)))
            if _choice.get() is not None:  # One entry point has called another.
                return run()
            given = dict(zip(names, args, strict=False)) | options
            if jax.enable_x64.value or is_imposed() or _is_float32(arrays(given)):
                return _run(run, _Choice(None))
            return _in_float64_if_possible(run)

        return call  # type: ignore[return-value]

    return decorate


def is_imposed() -> bool:
    """Whether a call cannot turn float64 on."""
    return under_transform() or platforms.device().platform not in ("cpu", "gpu")


def is_trial() -> bool:
    choice = _choice.get()
    return choice is not None and choice.is_trial and not under_transform()


def reconsider(reason: str) -> None:
    """Begin the call again if the data chose its precision, and that does not work for `reason`.

    Float64 gives way to float32. If that is no better, the call goes on in float64.
    """
    if is_trial():
        raise _Reconsidered(reason)


def announce() -> None:
    """Warn, once in a call, that float64 has given way."""
    if (choice := _choice.get()) and (warning := choice.warning):
        choice.warning = None
        warn(warning)


def floating(dtype: Any) -> Any:
    """The dtype in which a start of that one is solved."""
    if (choice := _choice.get()) and choice.dtype == "float64":
        dtype = complex if dtype.kind == "c" else float
    return jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, np.inexact) else float)


def unconverted(data: T) -> T:
    """In a call with its own dtype, a new view of a NumPy array: see `tracing/conversions.py`."""
    is_switched = (choice := _choice.get()) and choice.dtype
    return data.view() if is_switched and isinstance(data, np.ndarray) else data


@contextlib.contextmanager
def as_outside() -> Iterator[None]:
    """For the user's callback, which keeps JAX's setting unless the user gave a `dtype`."""
    choice = _choice.get()
    with _chosen(None), jax.enable_x64(jax.enable_x64.value and not (choice and choice.from_data)):
        yield


def _is_float32(tree: Any) -> bool:
    bits = {size for leaf in jax.tree.leaves(tree) for size in _bits_needed(leaf)}
    return bool(bits) and max(bits) <= 32


def _bits_needed(leaf: Any) -> Iterator[int]:
    """Those of the floats in an array or a table. Integers that float32 would round need 64."""
    if hasattr(leaf, "columns") and hasattr(leaf, "items"):
        for _, column in leaf.items():
            yield from _bits_needed(column)
        return
    if not (isinstance(leaf, jax.Array) or hasattr(leaf, "__array__")) or is_key(leaf):
        return
    if not isinstance(getattr(leaf, "dtype", None), np.dtype):  # Such as pandas' nullable types.
        leaf = np.asarray(leaf)
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        yield 64 if leaf.dtype.char in "gG" else jnp.finfo(leaf.dtype.type).bits
    elif leaf.dtype.kind == "i" and not isinstance(leaf, jax.Array):
        integers = np.asarray(leaf)
        if (
            integers.max(initial=0) > _EXACT_IN_FLOAT32
            or integers.min(initial=0) < -_EXACT_IN_FLOAT32
        ):
            yield 64


def _in_float64_if_possible(run: Callable[[], T]) -> T:
    try:
        return _run(run, _Choice("float64", from_data=True, is_trial=True))
    except _Reconsidered as reason:
        warning = f'This call computes in float32, since {reason}. dtype="float32" says so itself.'
    with contextlib.suppress(_Reconsidered):
        return _run(run, _Choice("float32", from_data=True, is_trial=True, warning=warning))
    return _run(run, _Choice("float64", from_data=True))


def _name(dtype: Any) -> str:
    with contextlib.suppress(TypeError):
        if (name := np.dtype(dtype).name) in ("float32", "float64"):
            return name
    raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r:.60}.")


def _run(run: Callable[[], T], choice: _Choice) -> T:
    wanted = choice.dtype == "float64"
    switches = choice.dtype is not None and wanted != jax.enable_x64.value
    if switches and under_transform():
        raise ValueError(
            f"dtype={choice.dtype!r} cannot change the precision inside jit, vmap or grad. Put "
            f"the transformed call in `with jax.enable_x64({wanted}):`."
        )
    try:
        with _chosen(choice), jax.enable_x64(wanted) if switches else contextlib.nullcontext():
            found = run()
    except BaseException as stop:
        if switches and wanted and hasattr(stop, "holding"):
            stopped: Any = stop
            stopped.result = _in_numpy(stopped.result)
        raise
    return _in_numpy(found) if switches and wanted else found


@contextlib.contextmanager
def _chosen(choice: _Choice | None) -> Iterator[None]:
    token = _choice.set(choice)
    try:
        yield
    finally:
        _choice.reset(token)


def _in_numpy(found: Any) -> Any:
    """A result in NumPy arrays that can be written to, with the attributes that are not fields."""
    if not (dataclasses.is_dataclass(found) and type(found).__module__.startswith("jaxdescent")):
        return map_arrays(lambda leaf: leaf if is_key(leaf) else np.array(leaf), found)
    copy = object.__new__(type(found))
    fields = {f.name for f in dataclasses.fields(found) if not f.metadata.get("static")}
    vars(copy).update({k: _in_numpy(v) if k in fields else v for k, v in vars(found).items()})
    return copy
