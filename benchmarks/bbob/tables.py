"""Turn the trials into tables and COCO's picture of the targets reached."""

import statistics
from typing import Any

import numpy as np

from benchmarks.bbob.trial import FUNCTIONS, OURS, TARGETS
from benchmarks.report import path, save, show, table

Records = dict[str, list[dict[str, Any]]]  # By solver.


def _solved(records: list[dict[str, Any]], n: int) -> dict[tuple[str, int], list[float]]:
    """The seconds and the evaluations of each instance that was solved."""
    wins = (r for r in records if r["n"] == n and len(r["hits"]) == len(TARGETS))
    return {(r["function"], r["seed"]): r["hits"][-1] for r in wins}


def publish(results: Records) -> None:
    sizes, seeds = (sorted({r[field] for r in results[OURS]}) for field in ("n", "seed"))
    rows, misses = [], []
    for n in sizes:
        ours = _solved(results[OURS], n)
        for solver, records in results.items():
            theirs = _solved(records, n)
            counts = [sum(seed == s for _, s in theirs) for seed in seeds]
            ratios = [np.divide(theirs[case], ours[case]) for case in ours.keys() & theirs.keys()]
            seconds, nfev = map(statistics.geometric_mean, zip(*ratios, strict=True))
            solved = f"{np.mean(counts):.1f} ({', '.join(map(str, counts))})"
            rows.append([n, solver, solved, f"{seconds:.2g}×", f"{nfev:.2g}×"])
        for name in FUNCTIONS:
            wins = [sum(f == name for f, _ in _solved(records, n)) for records in results.values()]
            if wins[0] < len(seeds):
                misses.append([n, name, *wins])
    header = ["n", "Solver", "Solved of 24 (each instance)", "Time ÷ ours", "Evaluations ÷ ours"]
    findings = {"solved": table(header, rows), "misses": table(["n", "Function", *results], misses)}
    show(findings)
    save("bbob", findings, "scipy", "cma", "bbobax")
    _draw(results, sizes)


def _draw(results: Records, sizes: list[int]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    grid = figure.subplots(2, len(sizes), sharey=True)
    for column, n in enumerate(sizes):
        for row, label in enumerate(("CPU seconds", "evaluations")):
            ax = grid[row, column]
            for solver, records in results.items():
                mine = [r for r in records if r["n"] == n]
                costs = np.sort([hit[row] for r in mine for hit in r["hits"]])
                shares = np.arange(1, len(costs) + 1) / (len(mine) * len(TARGETS))
                ax.step(costs, shares, where="post", label=solver)
            ax.set(xscale="log", xlabel=label, ylim=(0, 1), title=f"n = {n}")
            ax.grid(alpha=0.3)
            grid[row, 0].set_ylabel("share of targets reached")
    grid[0, 0].legend(loc="upper left")
    figure.savefig(path("bbob/targets", ".png"), dpi=100)
