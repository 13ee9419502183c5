"""Time jaxdescent on a workload."""

import functools
import os
from collections.abc import Callable
from unittest import mock

import jax

import jaxdescent as jd
from benchmarks.speed.measurement import Measurement, Prepared
from benchmarks.speed.timing import timed, uncached
from benchmarks.speed.workloads import GTOL, Objective, Workload

Batch = Callable[[jax.Array], jd.Result]


def engine(fun: Objective, dtype: str) -> Batch:
    return lambda starts: jd.minimize_batch(fun, starts, gtol=GTOL[dtype], progress=False)


def pooled(fun: Objective, dtype: str) -> Batch:
    """The engine that an accelerator runs, here on the same device as the others."""
    return mock.patch.dict(os.environ, JAXDESCENT_KERNEL="0")(engine(fun, dtype))


def vmapped(fun: Objective, dtype: str) -> Batch:
    return jax.jit(jax.vmap(lambda x0: jd.minimize(fun, x0, gtol=GTOL[dtype])))


def prepare(solver: Callable[[Objective, str], Batch], workload: Workload, dtype: str) -> Prepared:
    call = functools.partial(solver(uncached(workload.fun), dtype), workload.starts())
    first, result = timed(call)
    solved = int(workload.solved(result.x, dtype).sum())
    return Measurement(workload.count, solved, first, first), call
