"""Time this checkout beside another, such as a `git worktree` of the last release.

Each case runs in one new process for each checkout, and the two take turns.
"""

import argparse
import functools
import multiprocessing
import statistics
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
Case = Callable[[], Callable[[], Any]]  # Returns the call to be timed, which gives `success`.


def _cases() -> dict[str, Case]:
    """Imports jaxdescent, from whichever checkout comes first on the path."""
    import jax

    import jaxdescent as jd
    from benchmarks.fitting import spots
    from benchmarks.jobs import models, solvers
    from benchmarks.speed import constrained, ours, research
    from benchmarks.speed.workloads import WORKLOADS

    def batch(fun: Any, starts: Any, **options: Any) -> Callable[[], Any]:
        return lambda: jd.minimize_batch(fun, starts, progress=False, **options).success

    def function(name: str, solver: Any) -> Callable[[], Any]:
        solve, starts = solver(WORKLOADS[name].fun, "float64"), WORKLOADS[name].starts()
        return lambda: solve(starts).success

    def audited(fun: Any, _: str) -> Any:
        return functools.partial(jd.minimize_batch, fun, progress=False)

    def likelihood(name: str) -> Callable[[], Any]:
        job = research.load(name)
        return batch(job.fun, job.starts, args=job.own, args_axes=0)

    def limited(make: Any) -> Callable[[], Any]:
        p = make()
        limits = {
            "bounds": jd.Bounds(*p.bounds),
            "constraints": jd.Constraint(p.constraint, *p.limits),
        }
        return batch(p.fun, constrained.starts(p, 512), **limits)

    def spot_fits(count: int) -> Callable[[], Any]:
        jax.config.update("jax_enable_x64", False)
        starts, images = (rows[:count] for rows in spots.simulate(spots.COUNT))
        return lambda: jd.curve_fit(spots.spot, spots.PIXELS, images, starts).success

    def single(n: int, wrap: Any) -> Callable[[], Any]:
        fun, x0 = wrap(jd.problems.get("rosenbrock", n).fun), np.resize([-1.2, 1.0], n)
        return lambda: jd.minimize(fun, x0, max_steps=500).success

    def job(name: str) -> Callable[[], Any]:
        solve, data = solvers.ours(models.load(name)), models.simulated(name)
        return lambda: solve(data)[1]

    def search() -> Callable[[], Any]:
        p = jd.problems.get("rastrigin", 10)
        return lambda: jd.global_minimize(p.fun, p.box, key=jax.random.key(0)).success

    def traced(fun: Any, _: str) -> Any:
        return jax.jit(jax.vmap(functools.partial(jd.minimize, fun)))

    jax.config.update("jax_enable_x64", True)
    kinds = {"": ours.engine, "-audited": audited, "-vmap": ours.vmapped, "-pool": ours.pooled}
    kinds["-traced"] = traced
    cases = {
        **{w + kind: (function, w, solver) for kind, solver in kinds.items() for w in WORKLOADS},
        **{name: (likelihood, name) for name in research.JOBS},
        **{make.__name__: (limited, make) for make in constrained.PROBLEMS},
        **{f"spots-{count}": (spot_fits, count) for count in (100, 10_000, spots.COUNT)},
        "single": (single, 2, lambda fun: fun),
        "single-jitted": (single, 2, jax.jit),
        "single-large": (single, 100_000, jax.jit),
        "search": (search,),
        **{f"job-{name}": (job, name) for name in models.JOBS},
    }
    return {name: functools.partial(*case) for name, case in cases.items()}


def _serve(checkout: Path, name: str, pipe: Connection) -> None:
    sys.path.insert(0, str(checkout))
    import jaxdescent  # noqa: F401

    sys.path.pop(0)  # The benchmarks are this checkout's in both processes.
    from benchmarks.speed.scaling import peak_bytes
    from benchmarks.speed.timing import median_time, timed

    call = _cases()[name]()
    pipe.send(timed(call)[0])
    while pipe.recv():
        seconds, success = median_time(call, 0.3)
        pipe.send((seconds, np.mean(np.asarray(success)), peak_bytes()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.against", description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("cases", nargs="*", help="only those whose names hold one of these words")
    parser.add_argument("--rounds", type=int, default=7)
    options, context = parser.parse_intermixed_args(), multiprocessing.get_context("spawn")
    print(
        "| Case | Warm, ms | Ratio | First call, s | Peak, MB | Successes |\n" + "| --- " * 6 + "|"
    )
    for name in _cases():
        if options.cases and not any(word in name for word in options.cases):
            continue
        pipes, first = [], []
        for checkout in (ROOT, options.other):
            pipe, far_end = context.Pipe()
            context.Process(target=_serve, args=(checkout, name, far_end), daemon=True).start()
            far_end.close()
            pipes.append(pipe)
            first.append(pipe.recv())
        rounds = [[pipe.send(True) or pipe.recv() for pipe in pipes] for _ in range(options.rounds)]
        for pipe in pipes:
            pipe.send(False)
        warm = [1000 * statistics.median(turn[k][0] for turn in rounds) for k in (0, 1)]
        _, shares, peaks = zip(*rounds[-1], strict=True)
        pairs = warm, first, [peak / 1e6 for peak in peaks], shares
        cells = [f"{this:.3g} : {other:.3g}" for this, other in pairs]
        print(
            f"| {name} | {cells[0]} | {warm[0] / warm[1]:.2f} | {' | '.join(cells[1:])} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
