"""Worker threads that outlive a call, since starting them can take longer than a small batch."""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import threadpoolctl

# Each thread is lent to one call at a time, so calls that overlap or nest never wait for another.
_idle: list[ThreadPoolExecutor] = []
# Calls may overlap, so the last to leave restores the number of BLAS threads.
_lock, _restore, _limiting = threading.Lock(), contextlib.ExitStack(), 0
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


@contextlib.contextmanager
def running(work: Callable[[int], None], count: int) -> Iterator[set[Future[None]]]:
    """Run `work(0)` to `work(count - 1)` side by side. Leaving the block waits for them all."""
    threads = [_borrow() for _ in range(count)]
    futures: set[Future[None]] = set()
    try:
        futures.update(thread.submit(work, k) for k, thread in enumerate(threads))
        yield set(futures)
    finally:
        concurrent.futures.wait(futures)
        _idle.extend(threads)


@contextlib.contextmanager
def own_blas() -> Iterator[None]:
    """Keep BLAS to its caller's thread. Every core has a run, so more threads would contend."""
    global _limiting
    with _lock:
        if not _limiting:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _limiting += 1
    try:
        yield
    finally:
        with _lock:
            _limiting -= 1
            if not _limiting:
                _restore.close()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


def _borrow() -> ThreadPoolExecutor:
    try:
        return _idle.pop()
    except IndexError:
        return ThreadPoolExecutor(1, "jaxdescent")
