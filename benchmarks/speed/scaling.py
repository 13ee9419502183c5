"""How time and memory follow the number of starts, and time the number of cores."""

import functools
import math
import os
from pathlib import Path

import jax
import numpy as np

from benchmarks.report import Findings, table, usable_cores
from benchmarks.speed import ours
from benchmarks.speed.measurement import duration
from benchmarks.speed.timing import in_fresh_process, median_time, timed, warm_time
from benchmarks.speed.workloads import WORKLOADS, use_dtype

COUNTS = 10**5, 10**6


def starts() -> Findings:
    runs = [in_fresh_process(_time_and_memory, count) for count in COUNTS]
    rows = [
        [f"{count:,}", duration(seconds), f"{arrays:.0f} MB", f"{rest:.0f} MB"]
        for count, (seconds, arrays, rest) in zip(COUNTS, runs, strict=True)
    ]
    header = ["Starts", "Time", "Inputs and outputs", "Peak memory beyond them"]
    return {"scaling": table(header, rows)}


def _time_and_memory(count: int) -> tuple[float, float, float]:
    use_dtype("float64")
    workload = WORKLOADS["rosenbrock10"]
    x0 = workload.starts(count)
    call = functools.partial(ours.engine(workload.fun, "float64"), x0)
    arrays = sum(leaf.nbytes for leaf in jax.tree.leaves((x0, timed(call)[1])))
    peak = peak_bytes()
    return median_time(call, 4)[0], arrays / 1e6, (peak - arrays) / 1e6


def peak_bytes() -> float:
    """Return the peak memory of the accelerator, or else of this process; NaN if unknown."""
    if stats := jax.devices()[0].memory_stats():
        return stats["peak_bytes_in_use"]
    status = Path("/proc/self/status")
    fields = status.read_text().partition("VmHWM:")[2].split() if status.exists() else []
    return 1024 * int(fields[0]) if fields else math.nan


def cores(names: list[str]) -> Findings:
    if jax.default_backend() != "cpu" or usable_cores() < 2 or not hasattr(os, "sched_setaffinity"):
        return {"cores": "Not measured: this needs the CPU backend, Linux and two cores."}
    turns = [[in_fresh_process(_times, names, cores=count) for count in (1, 2)] for _ in range(3)]
    one, two = np.median(turns, axis=0)
    gains = [a / b for a, b in zip(one, two, strict=True)]
    rows = [
        [WORKLOADS[name].label, duration(a), duration(b), f"{gain:.2f}×"]
        for name, a, b, gain in zip(names, one, two, gains, strict=True)
    ]
    return {"cores": table(["Workload", "One core", "Two cores", "Gain"], rows)}


def _times(names: list[str]) -> list[float]:
    use_dtype("float64")
    workloads = [WORKLOADS[name] for name in names]
    calls = [functools.partial(ours.engine(w.fun, "float64"), w.starts()) for w in workloads]
    return [warm_time(call, 0.5)[0] for call in calls]
