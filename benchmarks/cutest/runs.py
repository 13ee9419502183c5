"""The record of one solve, its judgement, and the files of records."""

import math
from typing import NamedTuple

from benchmarks import report

PACKAGES = "scipy", "optax", "optimistix", "sif2jax"
TIME_LIMIT = "time limit"


class Run(NamedTuple):
    """One solver on one problem. `f` is recomputed at the returned point, NaN if there is none."""

    status: str
    seconds: float
    f: float = math.nan
    feasible: bool = True
    success: bool = False
    nit: int = 0
    nfev: int = 0
    tolerance: float = 0.0

    @property
    def valid(self) -> bool:
        return self.feasible and math.isfinite(self.f)

    def solved(self, best: float) -> bool:
        return self.valid and self.f - best <= self.tolerance * max(1.0, abs(best))

    def verdict(self, best: float) -> str:
        if self.solved(best):
            return "solved" if self.success else "false failure"
        return "false success" if self.success else "missed"


Results = dict[str, dict[str, Run]]  # By solver, then by problem.


def best_value(results: Results, problem: str) -> float:
    """Return the lowest finite f that any solver found at a feasible point, or NaN."""
    runs = [by_problem[problem] for by_problem in results.values() if problem in by_problem]
    return min((run.f for run in runs if run.valid), default=math.nan)


def save(solver: str, runs: dict[str, Run]) -> None:
    rows = [
        [name, *run._replace(seconds=round(run.seconds, 2))] for name, run in sorted(runs.items())
    ]
    found = {f"runs/{solver}": report.table(["problem", *Run._fields], rows)}
    report.save("cutest", found, *PACKAGES, merge=True)


def saved(solver: str) -> dict[str, Run]:
    """Return the solver's last run on each problem."""
    if not report.path(name := f"cutest/runs/{solver}").exists():
        return {}
    parsers = [{bool: "True".__eq__}.get(kind, kind) for kind in Run.__annotations__.values()]
    return {
        problem: Run(*(parse(cell) for parse, cell in zip(parsers, cells, strict=True)))
        for problem, *cells in report.read(name).rows
    }
