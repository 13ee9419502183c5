"""Run the CUTEst problems."""

import argparse

from benchmarks.cutest import runs, tables
from benchmarks.cutest.problems import KINDS, catalogue
from benchmarks.cutest.solvers import OURS, SOLVERS
from benchmarks.cutest.workers import run_all
from benchmarks.report import choices


def _names(text: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for name in text.split(",") if name.strip()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
    parser.add_argument(
        "--solvers",
        type=choices(SOLVERS),
        default=list(SOLVERS),
        help=f"run only these and take the rest from their files: any of {','.join(SOLVERS)}",
    )
    parser.add_argument(
        "--kinds", type=choices(KINDS), default=KINDS, help=f"run only these: {','.join(KINDS)}"
    )
    parser.add_argument(
        "--problems",
        type=_names,
        help="run only these, as A,B, and print every run; saves nothing",
    )
    parser.add_argument("--workers", type=int, default=2, help="processes (default: 2)")
    parser.add_argument(
        "--time-limit", type=float, default=120, help="seconds a solve may take (default: 120)"
    )
    options = parser.parse_args()
    if options.workers < 1 or not options.time_limit > 0:
        parser.error("--workers and --time-limit must be positive")
    kinds = catalogue()
    if options.problems is not None:
        if unknown := set(options.problems) - set(kinds):
            parser.error(f"unknown problems {sorted(unknown)}")
        kinds = {name: kinds[name] for name in options.problems}

    plan = {
        name: [solver for solver in options.solvers if kind in SOLVERS[solver].kinds]
        for name, kind in kinds.items()
        if kind in options.kinds
    }
    fresh = run_all(plan, options.workers, options.time_limit)
    results = {
        solver: found for solver in SOLVERS if (found := runs.saved(solver) | fresh.get(solver, {}))
    }
    if options.problems is not None:
        print(tables.details(results, kinds))
        return

    for solver, found in fresh.items():
        runs.save(solver, found)
        seconds = sum(run.seconds for run in found.values())
        print(f"{solver}: {seconds:.0f} s over {len(found)} problems, compilation included")
    for kind in options.kinds:
        print(f"\n{kind.capitalize()}\n\n{tables.summary(results, kinds, kind)}")
    if OURS in results:
        print(f"\n{tables.misses(results, kinds)}")
    if absent := [
        solver
        for solver in SOLVERS
        if any(
            kind in SOLVERS[solver].kinds and name not in results.get(solver, ())
            for name, kind in kinds.items()
        )
    ]:
        print(f"\nThe tables are unchanged: there are no results yet for {', '.join(absent)}.")
    else:
        tables.publish(results, kinds)


if __name__ == "__main__":
    main()
