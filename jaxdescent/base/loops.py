"""A `while_loop` that XLA compiles sooner."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def uncounted_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`, for a condition that reads one leaf of the state, which is no counter.

    XLA would copy the whole body to see if that leaf counts the rounds, and do so again in each of
    some thirty passes. A condition that reads two leaves stops that, so this one is given a second.
    """

    def with_flag(carry: tuple[T, Any]) -> tuple[T, Any]:
        after = step(carry[0])
        return after, goes_on(after)

    first = state, goes_on(state)
    return jax.lax.while_loop(lambda carry: carry[1] & goes_on(carry[0]), with_flag, first)[0]
