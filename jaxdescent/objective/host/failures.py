"""Tell a function that JAX cannot trace from one that has an error, and keep that error whole."""

import inspect
import itertools
import os
import re
import traceback
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdescent.base import precision
from jaxdescent.base.cache import LRUCache
from jaxdescent.base.checks import PACKAGE, warn

T = TypeVar("T")

_MAX_TRIES = 64
_NEEDS_CONCRETE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_LIBRARIES = (PACKAGE, *(os.path.dirname(module.__file__ or "") + os.sep for module in (jax, np)))
_errors, _numbers, _announced = LRUCache(256), itertools.count(), LRUCache(4096)


class Untraced(Exception):
    """The user's function number `index` raised `error` while it was traced."""

    def __init__(self, error: Exception, index: int = 0) -> None:
        super().__init__(error, index)
        self.error, self.index = error, index


def reconsider_precision(error: Exception) -> None:
    """A trace may have failed only on float64, as a loop does whose carry begins in float32."""
    if not (isinstance(error, _NEEDS_CONCRETE) and jax.enable_x64.value):
        precision.reconsider(f"the objective cannot be traced in float64 ({_gist(error)})")


def _gist(error: Exception) -> str:
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line:.200}"


def to_try(count: int) -> range:
    """The runs of a batch at which to call a function, until it shows what it returns."""
    return range(0, count, count // _MAX_TRIES + 1)


def first_success(function: Callable[[Any], T], inputs: Iterable[Any]) -> T:
    """One run's error is no reason to refuse a batch. If all raise, the first error stands."""
    errors = []
    for given in inputs:
        try:
            return function(given)
        except Exception as error:
            errors.append(error)
    raise errors[0]


def users_error(traced: Exception, plain: Exception) -> Exception:
    """Of the errors on tracers and on plain arrays, the one that shows the user's mistake."""
    is_same = _users_lines(traced) == _users_lines(plain)
    return traced if is_same and not isinstance(traced, _NEEDS_CONCRETE) else plain


def _users_lines(error: Exception) -> list[tuple[str, int]]:
    frames = traceback.walk_tb(error.__traceback__)
    places = ((frame.f_code.co_filename, line) for frame, line in frames)
    return [place for place in places if not place[0].startswith(_LIBRARIES)]


def explained(error: Exception) -> Exception:
    """Return an error that says how to write what JAX could not trace, or else `error`."""
    if not isinstance(error, _NEEDS_CONCRETE):
        return error
    found = TypeError(f"fun {_advice(error)} Outside jit, vmap and grad it can run as it is.")
    found.__cause__ = error
    return found


def announce(function: Any, error: Exception) -> None:
    """Say, once for each function, that it runs on the host."""
    function = inspect.unwrap(function)
    name = getattr(function, "__name__", type(function).__name__)
    words = f"{name} runs on the host. Written with jax.numpy it would be far faster."
    key = getattr(function, "__code__", type(function))
    _announced.get(key, lambda: warn(f"{words} It {_advice(error)}"))


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "branches on the value of an array, as in `if x > 0`, which JAX cannot trace. "
            "Use jnp.where(x > 0, a, b) or jax.lax.cond, and jnp.maximum in place of max."
        )
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "indexes with a mask that JAX cannot know. Use jnp.where(mask, values, 0)."
    if not isinstance(error, _NEEDS_CONCRETE):
        return f"raised an error when JAX traced it ({_gist(error)})."
    return (
        "hands a traced array to NumPy, SciPy, pandas, math or float(), which JAX cannot "
        "differentiate. Write it with jax.numpy (import jax.numpy as jnp) and jax.scipy, and "
        "convert pandas data with .to_numpy()."
    )


def is_out_of_domain(error: Exception) -> bool:
    """Whether `math` raised where NumPy would have returned NaN or infinity."""
    words = "math (domain|range) error|result (out of range|too large)|expected a \\w+ input"
    is_kind = type(error) in (ValueError, OverflowError)
    return is_kind and re.search(words, str(error), re.IGNORECASE) is not None


def keeping_errors(function: Callable[[], Any]) -> Any:
    """XLA passes on only the text of an error, so that names the `original`."""
    try:
        return function()
    except Exception as error:
        _errors.get(number := next(_numbers), lambda error=error: error)  # type: ignore[misc]
        raise RuntimeError(f"{type(error).__name__}: {error} [host error {number}]") from None


def original(error: Exception) -> Exception:
    """The error that a function on the host raised, if `error` reports one, and else `error`."""
    found = re.search(r"\[host error (\d+)\]", str(error))
    return _errors.get(int(found[1]), lambda: error) if found else error
