"""Ask for a precision in every call of a test."""

import contextlib
import functools
from unittest import mock

import jax

import jaxdescent as jd

_SOLVERS = "minimize", "minimize_batch", "multistart", "psdm", "global_minimize", "curve_fit"


@contextlib.contextmanager
def working_in(dtype):
    """For float32, JAX's float64 is off, and each call that has no `dtype` gets "float32"."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(dtype == "float64"))
        for name in _SOLVERS if dtype == "float32" else ():
            stack.enter_context(mock.patch.object(jd, name, _asking(getattr(jd, name))))
        yield


def _asking(entry):
    @functools.wraps(entry)
    def call(*given, **options):
        return entry(*given, **({} if jax.enable_x64.value else {"dtype": "float32"}) | options)

    return call
