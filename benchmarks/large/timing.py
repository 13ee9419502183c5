"""Time each solver until f is within 1e-8 of its whole fall, warm and in float64."""

import functools
import math

import jax

import jaxdescent as jd
from benchmarks.large import peers
from benchmarks.large.problems import CASES
from benchmarks.speed.measurement import duration
from benchmarks.speed.timing import median_time, timed

HEADER = ["Problem", "n", "Default", "With no target", "L-BFGS", "SciPy's best", "optax"]


def _seconds(solve: peers.Solver, target: float, above: float) -> float:
    """A first call with a target just under the start, `above`, does the compiling."""
    solve(above)
    seconds, fun = median_time(lambda: solve(target), 0.7)
    return seconds if fun <= target else math.inf


def row(name: str) -> list[str]:
    jax.config.update("jax_enable_x64", True)
    case = CASES[name]()
    solve = functools.partial(jd.minimize, case.fun, case.x0, args=case.args, bounds=case.bounds)
    timed(solve)
    whole, best = median_time(solve, 0.7)
    assert best.success
    first, least = float(case.fun(case.x0, *case.args)), float(best.fun)
    levels = least + 1e-8 * (first - least), first - 1e-3 * (first - least)
    ours, lbfgs = (
        _seconds(lambda target, m=m: solve(method=m, f_target=target).fun, *levels)
        for m in (None, "lbfgs")
    )

    def cell(seconds: float) -> str:
        return f"{duration(seconds)} ({seconds / ours:.1f}×)" if seconds < math.inf else "fails"

    theirs = {label: _seconds(each, *levels) for label, each in peers.scipy_solvers(case).items()}
    label = min(theirs, key=theirs.__getitem__)
    other = "" if case.bounds else cell(_seconds(peers.optax_solver(case), *levels))
    own = f"{name}{', bounded' * bool(case.bounds)}", f"{case.x0.size:,}", duration(ours)
    return [*own, duration(whole), cell(lbfgs), f"{cell(theirs[label])}, {label}", other]
