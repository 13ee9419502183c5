"""Count the starts that succeed at the minimum, and those that succeed elsewhere."""

import argparse

import numpy as np

import jaxdescent as jd
from benchmarks.kinks.problems import Case, convex, nonconvex
from benchmarks.report import save, table
from benchmarks.speed.measurement import duration
from benchmarks.speed.timing import timed

STARTS = 16


def _cells(case: Case, dtype: str) -> list[str]:
    """A start is right within 1e-6 of the minimum, and in float32 within 1e-4 of 1 + its size."""
    starts = np.random.default_rng(1).normal(size=(STARTS, case.n))
    options = {"args": case.args, "bounds": case.bounds, "dtype": dtype, "progress": False}
    first, r = timed(lambda: jd.minimize_batch(case.fun, starts, **options))
    size = abs(case.minimum)
    allowed = 1e-6 * (size or 1) if dtype == "float64" else 1e-4 * (1 + size)
    success, is_right = np.asarray(r.success), np.asarray(r.fun) <= case.minimum + allowed
    counts = f"{np.sum(success & is_right)} ({np.sum(success & ~is_right)})"
    if dtype == "float32":
        return [counts]
    warm = timed(lambda: jd.minimize_batch(case.fun, starts, **options))[0]
    return [f"{np.median(r.nfev):,.0f}", duration(first), duration(warm), counts]


def main() -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.kinks", description=__doc__).parse_args()
    rows = []
    for case in (*convex(), *nonconvex()):
        rows.append([case.name, *_cells(case, "float64"), *_cells(case, "float32")])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Problem", "Evaluations", "First call", "Warm", "float64", "float32"]
    save("kinks", {"successes": table(header, rows)})


if __name__ == "__main__":
    main()
