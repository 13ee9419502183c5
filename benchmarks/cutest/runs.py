"""The record of one solve, its judgement, and the cache of records."""

import json
import math
from pathlib import Path
from typing import NamedTuple

CACHE = Path(__file__).resolve().parent.parent / ".cache" / "cutest"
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
    CACHE.mkdir(parents=True, exist_ok=True)
    records = {name: run._asdict() for name, run in sorted((cached(solver) | runs).items())}
    (CACHE / f"{solver}.json").write_text(json.dumps(records, indent=1))


def cached(solver: str) -> dict[str, Run]:
    """Return the solver's last run on each problem."""
    path = CACHE / f"{solver}.json"
    if not path.exists():
        return {}
    return {name: Run(**record) for name, record in json.loads(path.read_text()).items()}
