"""Checks of single options."""

import contextlib
import operator
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import is_key

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep the caller is."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith((PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require(name: str, value: Any, test: Callable[[Any], bool], expected: str) -> None:
    """Refuse an option that is not one number or that fails `test`. Traced values pass."""
    if not isinstance(value, int | float):
        if getattr(value, "shape", None) != ():
            raise ValueError(
                f"{name} must be one number, not {value!r}. To try several, use jax.vmap."
            )
        if isinstance(value, jax.core.Tracer):
            return
        value = value.item()
    if not test(value):
        raise ValueError(f"{name} must be {expected}, not {value}.")


def as_key(key: Any, needed_by: str) -> jax.Array:
    """Return a typed key from a typed or a raw one."""
    if key is None:
        raise ValueError(f"{needed_by} is random, so it needs a key. Pass key=jax.random.key(0).")
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not is_key(key) or key.shape:
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0), not {key!r:.60}.")
    return key


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that fixes a shape."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} sets the size of an array, so it must be a Python int, not {value!r:.60}."
        ) from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return count
