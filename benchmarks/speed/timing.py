"""Clocks, and fresh processes to run them in."""

import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

ROUNDS = 5


def timed(call: Callable[[], T]) -> tuple[float, T]:
    """Return the seconds until the result of `call` is ready, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def median_time(call: Callable[[], T], budget: float = 1.0) -> tuple[float, T]:
    """Repeat an already compiled `call` for `budget` seconds, and at least once."""
    times: list[float] = []
    while sum(times) < budget:
        seconds, result = timed(call)
        times.append(seconds)
    return statistics.median(times), result


def warm_time(call: Callable[[], T], budget: float = 1.0) -> tuple[float, T]:
    """Like `median_time`, after one call that compiles."""
    timed(call)
    return median_time(call, budget)


def in_turns(calls: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Return the seconds of a warm call of each. They take turns, as a machine's speed drifts."""
    for call in calls.values():
        timed(call)
    rounds = [[median_time(call, 0.2)[0] for call in calls.values()] for _ in range(ROUNDS)]
    return dict(zip(calls, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def uncached(fun: Callable[[Any], T]) -> Callable[[Any], T]:
    """Empty JAX's caches and ours, and return a copy of `fun` that no library has seen."""
    from jaxdescent.objective.tracing import programs  # Another version may have it elsewhere.

    jax.clear_caches()
    programs.forget()
    return lambda x: fun(x)


def in_fresh_process(task: Callable[..., T], *args: object, cores: int | None = None) -> T:
    """Return `task(*args)` from a new process, which may be held to so many cores."""
    allowed = os.sched_getaffinity(0) if cores else set()
    if cores:
        os.sched_setaffinity(0, sorted(allowed)[:cores])  # The child inherits this.
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(task, *args).result()
    finally:
        if cores:
            os.sched_setaffinity(0, allowed)
