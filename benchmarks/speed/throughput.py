"""Solved starts per second on every workload, beside the peers."""

import math
from collections.abc import Callable

from tqdm import tqdm

from benchmarks.report import Findings, table
from benchmarks.speed import ours, peers
from benchmarks.speed.measurement import (
    Measurement,
    duration,
    geometric_mean,
    rounded,
)
from benchmarks.speed.timing import in_turns
from benchmarks.speed.workloads import WORKLOADS, Workload, use_dtype

BATCH, VMAP, POOL, SCIPY = "minimize_batch", "vmap(minimize)", "pool alone", "SciPy loop"
SOLVERS = [BATCH, VMAP, POOL, *peers.VMAPPED, SCIPY]

Row = dict[str, Measurement]  # By solver.


def measure(names: list[str], dtype: str, ours_only: bool) -> dict[str, Row]:
    """Return a row for each workload."""
    use_dtype(dtype)
    workloads = tqdm([WORKLOADS[name] for name in names], desc=dtype, disable=None)
    return {workload.label: _row(workload, dtype, ours_only) for workload in workloads}


def _row(workload: Workload, dtype: str, ours_only: bool) -> Row:
    ready = {
        BATCH: ours.prepare(ours.engine, workload, dtype),
        VMAP: ours.prepare(ours.vmapped, workload, dtype),
        POOL: ours.prepare(ours.pooled, workload, dtype),
    }
    if not ours_only:
        for label, kind in peers.VMAPPED.items():
            ready[label] = peers.at_best(kind, workload, dtype)
    seconds = in_turns({label: call for label, (_, call) in ready.items()})
    row = {label: first._replace(seconds=seconds[label]) for label, (first, _) in ready.items()}
    return row if ours_only else row | {SCIPY: peers.scipy_loop(workload, dtype)}


def findings(rows: dict[str, Row], dtype: str) -> Findings:
    compared = all(SCIPY in row for row in rows.values())
    solvers = SOLVERS if compared else [BATCH, VMAP, POOL]

    def by_workload(columns: dict[str, Callable[[Row], str]]) -> str:
        lines = [[label, *(cell(row) for cell in columns.values())] for label, row in rows.items()]
        return table(["Workload", *columns], lines)

    def each(names: list[str], cell: Callable[[Measurement], str]) -> dict[str, Callable]:
        return {name: lambda row, name=name: cell(row[name]) for name in names}

    rates = each(solvers, lambda m: f"{rounded(m.rate)} ({math.floor(1000 * m.share) / 10:g}%)")
    sections = {
        f"rates-{dtype}": by_workload(rates),
        f"first-call-{dtype}": by_workload(each(solvers[:5], lambda m: duration(m.first_call))),
    }
    if compared:
        gains = [[_gain(row, name) for name in solvers[:3]] for row in rows.values()]
        means = map(geometric_mean, zip(*gains, strict=True))
        lines = [
            [label, *(f"{g:.1f}×" for g in row)] for label, row in zip(rows, gains, strict=True)
        ]
        lines.append(["Geometric mean", *(f"{mean:.1f}×" for mean in means)])
        sections[f"gains-{dtype}"] = table(["Workload", *solvers[:3]], lines)
        sections[f"settings-{dtype}"] = by_workload(each(solvers[3:], lambda m: m.setting))
    return sections


def _faster_peer(row: Row) -> Measurement:
    return max((row[name] for name in peers.VMAPPED), key=lambda peer: peer.rate)


def _gain(row: Row, solver: str) -> float:
    return row[solver].rate / rate if (rate := _faster_peer(row).rate) else math.inf
