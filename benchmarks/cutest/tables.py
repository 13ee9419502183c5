"""Turn the runs into tables and a performance profile."""

import math
from collections import Counter

from benchmarks.cutest.problems import KINDS, MOVED
from benchmarks.cutest.runs import PACKAGES, TIME_LIMIT, Results, Run, best_value
from benchmarks.cutest.solvers import OURS, SOLVERS
from benchmarks.report import Table, path, save, table

_UNBOUNDED = -1e20  # A feasible f below this shows that the problem has no minimum.


def starts(results: Results, kinds: dict[str, str]) -> dict[str, dict[str, str]]:
    """Split the problems that are bounded below into the standard starts and the moved ones."""
    unbounded = {n.removesuffix(MOVED) for n in kinds if best_value(results, n) < _UNBOUNDED}
    standard = {n: kind for n, kind in kinds.items() if not (n.endswith(MOVED) or n in unbounded)}
    return {"standard": standard, "moved": {n + MOVED: kind for n, kind in standard.items()}}


def summary(results: Results, kinds: dict[str, str], kind: str) -> Table:
    """Count each solver's verdicts on the problems of one kind."""
    rows = []
    for start, problems in starts(results, kinds).items():
        for label, runs in _by_label(results, problems, kind).items():
            count = Counter(run.verdict(best_value(results, name)) for name, run in runs.items())
            wrong = count["false success"], count["false failure"]
            solved = count["solved"] + count["false failure"]
            outside = sum(run.success and not run.feasible for run in runs.values())
            silent = sum(run.status.startswith((TIME_LIMIT, "error")) for run in runs.values())
            rows.append([start, label, f"{solved} of {len(runs)}", *wrong, outside, silent])
    header = ["Start", "Solver", "Solved", "False successes", "False failures"]
    return table([*header, "Successes at an infeasible point", "No answer"], rows)


def misses(results: Results, kinds: dict[str, str]) -> Table:
    """List the problems that jaxdescent misses or misjudges."""
    rows, parts = [], starts(results, kinds)
    kinds = dict(sorted((parts["standard"] | parts["moved"]).items()))
    for kind in KINDS:
        for name in (name for name in kinds if kinds[name] == kind and name in results[OURS]):
            run, best = results[OURS][name], best_value(results, name)
            if (verdict := run.verdict(best)) != "solved":
                rows.append([name, kind, verdict, f"{run.f:.9g}", f"{best:.9g}", run.status])
    return table(["Problem", "Set", "Outcome", "Our f", "Best f", "Status"], rows)


def details(results: Results, kinds: dict[str, str]) -> Table:
    """Give one row for every run."""
    rows = []
    for name in kinds:
        best = best_value(results, name)
        for solver, runs in results.items():
            if run := runs.get(name):
                costs = run.nit, run.nfev, f"{run.seconds:.1f}"
                rows.append([name, solver, run.verdict(best), f"{run.f:.9g}", *costs, run.status])
    return table(["Problem", "Solver", "Outcome", "f", "nit", "nfev", "Seconds", "Status"], rows)


def publish(results: Results, kinds: dict[str, str]) -> None:
    findings = {kind: summary(results, kinds, kind) for kind in KINDS}
    save("cutest", findings | {"misses": misses(results, kinds)}, *PACKAGES)
    _draw_profile(results, starts(results, kinds)["standard"])


def _draw_profile(results: Results, kinds: dict[str, str]) -> None:
    from matplotlib.colors import to_hex
    from matplotlib.figure import Figure

    from jaxdescent.plot import performance_profile

    figure = Figure(figsize=(14, 4.2), layout="constrained")
    colours = {solver.label: to_hex(f"C{i}") for i, solver in enumerate(SOLVERS.values())}
    for kind, ax in zip(KINDS, figure.subplots(1, len(KINDS)), strict=True):
        costs = {
            label: [
                run.nfev if run.solved(best_value(results, name)) else math.inf
                for name, run in runs.items()
            ]
            for label, runs in _by_label(results, kinds, kind).items()
        }
        ax.set_prop_cycle(color=[colours[label] for label in costs])
        performance_profile(costs, ax=ax)
        ax.set_title(f"{Counter(kinds.values())[kind]} {kind} problems")
        ax.set_xlabel("function evaluations relative to the best solver, τ")
    figure.savefig(path("cutest/profile", ".png"), dpi=130)


def _by_label(results: Results, kinds: dict[str, str], kind: str) -> dict[str, dict[str, Run]]:
    return {
        SOLVERS[solver].label: {
            name: runs[name] for name in kinds if kinds[name] == kind and name in runs
        }
        for solver, runs in results.items()
        if kind in SOLVERS[solver].kinds
    }
