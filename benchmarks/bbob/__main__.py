"""Run the 24 noiseless functions of BBOB."""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.bbob import tables
from benchmarks.bbob.trial import FUNCTIONS, SOLVERS, TARGETS, keep_to_one_core, run
from benchmarks.report import choices

CACHE = Path(__file__).resolve().parent.parent / ".cache" / "bbob"
SIZES, SEEDS, SECONDS = [5, 20], [1, 2, 3], 10.0


def _numbers(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bbob", description=__doc__)
    parser.add_argument(
        "--solvers",
        type=choices(SOLVERS),
        default=list(SOLVERS),
        help="the rest come from the cache",
    )
    parser.add_argument("--functions", type=choices(FUNCTIONS), default=FUNCTIONS)
    parser.add_argument("--sizes", type=_numbers, default=SIZES)
    parser.add_argument("--instances", type=_numbers, default=SEEDS)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of CPU time for a run")
    o = parser.parse_args()
    whole = (o.functions, o.sizes, o.instances, o.seconds) == (FUNCTIONS, SIZES, SEEDS, SECONDS)
    os.environ["OMP_NUM_THREADS"] = "1"
    context, allowed = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
    cores = context.SimpleQueue()
    for core in allowed:
        cores.put(core)
    with ProcessPoolExecutor(len(allowed), context, keep_to_one_core, (cores,)) as pool:
        for solver in o.solvers:
            cases = [(name, n) for n in o.sizes for name in o.functions]
            records = []
            for job in [pool.submit(run, solver, *case, o.instances, o.seconds) for case in cases]:
                records += (found := job.result())
                ends = (
                    f"{r['hits'][-1][0]:.2f} s"
                    if len(r["hits"]) == len(TARGETS)
                    else f"gap {r['best']:.1e} after {r['nfev']:.1e}"
                    for r in found
                )
                print(
                    f"{solver}, {found[0]['function']} {found[0]['n']}: {', '.join(ends)}",
                    flush=True,
                )
            if whole:
                CACHE.mkdir(parents=True, exist_ok=True)
                (CACHE / f"{solver}.json").write_text(json.dumps(records))
    files = {solver: CACHE / f"{solver}.json" for solver in SOLVERS}
    if whole and all(file.exists() for file in files.values()):
        tables.publish({solver: json.loads(file.read_text()) for solver, file in files.items()})


if __name__ == "__main__":
    main()
