"""Count how often each solver finds the global minimum in the same time."""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxdescent as jd
from benchmarks.landscape.cases import CASES, Case
from benchmarks.landscape.rivals import RIVALS
from benchmarks.landscape.trial import Trial
from benchmarks.report import choices, save, table

OURS = "global_minimize"
SOLVERS = [OURS, *RIVALS]
SEEDS = 10
MOST_SECONDS = 13.0


class Score(NamedTuple):
    """One solver on one problem. `seconds` and `gap`, which is f − f*, are medians over seeds."""

    wins: int
    seconds: float
    gap: float
    compiling: float


def score(case: Case, run: Callable[[int], np.ndarray], seeds: int, compiling: float) -> Score:
    values, times = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        x = run(seed)
        times.append(time.perf_counter() - start)
        values.append(case.judge(x))
    gap = max(0.0, statistics.median(values) - case.problem.minimum)
    return Score(sum(f <= case.target for f in values), statistics.median(times), gap, compiling)


def score_ours(case: Case, seeds: int) -> Score:
    def run(seed: int, seconds: float | None = MOST_SECONDS) -> np.ndarray:
        fun, box, key = case.problem.fun, case.problem.box, jax.random.key(seed)
        survey = jd.global_minimize(fun, box, key=key, max_seconds=seconds, progress=False)
        return np.asarray(survey.x)

    jax.clear_caches()
    first, warm = (score(case, lambda seed: run(seed, None), 1, 0).seconds for _ in range(2))
    return score(case, run, seeds, max(0.0, first - warm))


def score_rival(name: str, case: Case, seeds: int, seconds: float) -> Score:
    jax.clear_caches()
    start = time.perf_counter()
    attempt = RIVALS[name](case, seconds)
    jax.block_until_ready((case.value(case.lower), case.value_and_grad(case.lower)))
    compiling = time.perf_counter() - start
    return score(case, lambda seed: Trial(case, seed, seconds).run(attempt), seeds, compiling)


def tables(case: Case, scores: dict[str, Score]) -> dict[str, dict[str, str]]:
    """Return this problem's row in each table, as cells by column."""
    cells: dict[str, Callable[[Score], str]] = {
        "successes": lambda s: str(s.wins),
        "seconds": lambda s: f"{s.seconds:.2f}",
        "gaps": lambda s: f"{round(s.gap, 4):.3g}",
        "compiling": lambda s: f"{s.compiling:.1f}",
    }
    rows = {
        title: {"Problem": case.label} | {name: cell(s) for name, s in scores.items()}
        for title, cell in cells.items()
    }
    return rows


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.landscape", description=__doc__)
    for flag, names in (("--problems", list(CASES)), ("--solvers", SOLVERS)):
        parser.add_argument(
            flag, type=choices(names), default=names, help=f"any of {','.join(names)}"
        )
    parser.add_argument("--seeds", type=int, default=SEEDS, help=f"runs (default: {SEEDS})")
    parser.add_argument(
        "--seconds", type=float, help=f"time for a rival's run (default: the median of {OURS})"
    )
    options = parser.parse_args()
    if options.seeds < 1 or not (options.seconds is None or 0 < options.seconds < math.inf):
        parser.error("--seeds and --seconds must be positive")
    if OURS not in options.solvers and options.seconds is None:
        parser.error(f"without {OURS}, give the rivals their time with --seconds")
    return options


def main() -> None:
    options = parse_options()
    jax.config.update("jax_enable_x64", True)
    publish = (options.solvers, options.seeds, options.seconds) == (SOLVERS, SEEDS, None)
    successes = []
    for case in (CASES[name] for name in options.problems):
        scores: dict[str, Score] = {}
        for name in options.solvers:
            if name == OURS:
                s = score_ours(case, options.seeds)
            else:
                s = score_rival(name, case, options.seeds, options.seconds or scores[OURS].seconds)
            scores[name] = s
            print(
                f"{case.label}, {name}: {s.wins} of {options.seeds}, {s.seconds:.2f} s a run, "
                f"median gap {s.gap:.3g}, {s.compiling:.1f} s to compile",
                flush=True,
            )
        rows = tables(case, scores)
        successes.append(rows["successes"])
        if publish:
            found = {title: table(row, [row.values()]) for title, row in rows.items()}
            save("landscape", found, "scipy", "evosax", merge=True)
    print(f"\n{table(successes[0], [row.values() for row in successes])}")


if __name__ == "__main__":
    main()
