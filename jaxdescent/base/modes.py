"""Keep JAX's strict modes for the user's code, and away from ours.

The solver broadcasts, mixes integers with floats, moves data and computes NaNs that it then
discards. The settings here are local to a thread and a block, so nothing global changes.
"""

import contextlib
import contextvars
import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import source_info_util

_RELAXED: dict[Any, Any] = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
}
_users: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("user", default=None)


@contextlib.contextmanager
def _switched(settings: dict[Any, Any], users: dict[Any, Any] | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_users.reset, _users.set(users))
        for setting, value in settings.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def _chosen() -> dict[Any, Any]:
    return _users.get() or {setting: setting.value for setting in _RELAXED}


@contextlib.contextmanager
def relaxed() -> Iterator[None]:
    """For every entry point, and every rule of ours that JAX may call after that has returned."""
    with _switched(_RELAXED, _chosen()), jax.transfer_guard("allow"):
        yield


def as_the_user_set() -> contextlib.AbstractContextManager[None]:
    """Restore the modes that `relaxed` turned off, to call the user's function."""
    return _switched(_chosen(), None)


@contextlib.contextmanager
def quick_tracing() -> Iterator[None]:
    """Save about a fifth of the time that tracing the solver takes.

    Its operations share one traceback. And Python's cycle collector waits until the end, since a
    trace makes many objects and little garbage.
    """
    collects = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if collects:
            gc.enable()


def numerics() -> dict[Any, Any]:
    """The settings that change what the solver, a derivative or a random draw computes."""
    settings = (jax.enable_x64, jax.default_matmul_precision, jax.threefry_partitionable)
    return {setting: setting.value for setting in settings}


def inherited(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` for another thread, where it has the settings of this one."""
    settings = numerics() | {jax.default_device: jax.default_device.value}
    return _switched(settings, None)(relaxed()(function))


def debugs_nans() -> bool:
    """Whether the user wants an error from the operation that first makes a NaN or an infinity."""
    return _chosen()[jax.debug_nans] or _chosen()[jax.debug_infs]
