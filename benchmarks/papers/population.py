"""Jabeen and Bhunia: GASDM, PSDM and Armijo's rule on seven problems."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import fisher_exact

import jaxdescent as jd
from benchmarks.papers.runs import each
from benchmarks.report import Findings, table

TRIALS = 15
SOLVED = 1e-6
ARMIJO_LENGTHS = (2.0, 1e4)


class Published(NamedTuple):
    """The GA's size, the successes in 15 trials and the mean evaluations."""

    individuals: int
    successes: int
    evaluations: int


class Case(NamedTuple):
    """`trials` is how often PSDM is run by default; `htga` is a count that the paper quotes."""

    name: str
    n: int
    gasdm: Published
    psdm: Published
    population: int = 20
    trials: int = TRIALS
    htga: int | None = None

    @property
    def label(self) -> str:
        return f"`{self.name}` ({self.n})"

    @property
    def problem(self) -> jd.problems.Problem:
        return jd.problems.get(self.name, self.n)


CASES = [
    Case("griewank", 1000, Published(10, 12, 7392), Published(10, 15, 61_280), trials=3),
    Case("levy_montalvo", 10, Published(20, 11, 5881), Published(20, 15, 11_336)),
    Case("levy_montalvo", 100, Published(20, 5, 8834), Published(20, 15, 77_507), trials=3),
    Case("levy_montalvo", 1000, Published(20, 7, 28_279), Published(20, 12, 457_040), trials=1),
    Case("schwefel_1_2", 30, Published(10, 13, 9726), Published(10, 15, 96_831), htga=26_469),
    Case("sphere", 30, Published(9, 15, 42), Published(20, 15, 115), htga=20_844),
    Case("rosenbrock", 100, Published(17, 15, 36_110), Published(15, 15, 325_878), 15, 3, 60_737),
]


def run(case: Case, method: Any, trials: int = TRIALS) -> jd.Result:
    """Solve from uniform starts in the box, which does not confine the iterates."""
    problem = case.problem
    starts = np.random.RandomState(0).uniform(*np.array(problem.box).T, (trials, case.n))

    def solve(k: int) -> jd.Result:
        key = jax.random.key(k)
        return jd.minimize(problem.fun, starts[k], method, key=key, gtol=1e-6, max_steps=20_000)

    return each(solve, range(trials))


def evaluations(runs: jd.Result, individuals: int) -> np.ndarray:
    """The GA's values: six generations' worth for each attempted step, which costs a gradient."""
    return 6 * individuals * (np.asarray(runs.njev, np.int64) - 1)


def verdict(successes: int, trials: int, paper: int) -> str:
    """Compare success rates, by Fisher's exact test at 5% where ours is the lower."""
    if successes / trials >= paper / TRIALS:
        return "reached"
    counts = [[successes, trials - successes], [paper, TRIALS - paper]]
    return "lower, within chance" if fisher_exact(counts).pvalue >= 0.05 else "lower"


def sections(all_trials: bool = False) -> Findings:
    gasdm, psdm, armijo, quoted = [], [], [], []
    for case in CASES:
        runs = run(case, jd.GASDM(case.gasdm.individuals, safeguard=False))
        alone = evaluations(runs, case.gasdm.individuals)
        gasdm.append([*_compare(case, case.gasdm, runs.fun, alone), f"{np.median(runs.nit):,.0f}"])

        surveys = _surveys(case, TRIALS if all_trials else case.trials)
        together = [evaluations(s.runs, case.psdm.individuals).sum() for s in surveys]
        members = np.concatenate([s.runs.fun for s in surveys]) < SOLVED
        row = _compare(case, case.psdm, np.array([s.fun for s in surveys]), together)
        psdm.append([*row, f"{members.sum()} of {members.size}"])

        halved = (run(case, jd.Armijo(length, safeguard=False)) for length in ARMIJO_LENGTHS)
        cells = [f"{np.sum(r.fun < SOLVED)} ({np.median(r.nit):,.0f})" for r in halved]
        armijo.append([case.label, *cells])
        if case.htga:
            counts = case.htga, np.mean(alone), np.mean(together)
            quoted.append([case.label, *(f"{count:,.0f}" for count in counts)])
    header = ["Problem (n)", "Solved: paper", "Ours", "Verdict", "Worst f"]
    header += ["Values: paper", "Ours", "Verdict"]
    return {
        "gasdm": table([*header, "Median steps"], gasdm),
        "psdm": table([*header, "Members that solve it"], psdm),
        "armijo": table(["Problem (n)", *(f"λ⁰ = {v:g}" for v in ARMIJO_LENGTHS)], armijo),
        "quoted": table(["Problem (n)", "HTGA, quoted", "Our GASDM", "Our PSDM"], quoted),
    }


def _surveys(case: Case, trials: int) -> list[jd.Survey]:
    problem, method = case.problem, jd.GASDM(case.psdm.individuals, safeguard=False)
    options = {"gtol": 1e-6, "progress": False}
    return [
        jd.psdm(problem.fun, problem.box, case.population, method, key=jax.random.key(k), **options)
        for k in range(trials)
    ]


def _compare(case: Case, paper: Published, finals: np.ndarray, counts: Sequence[int]) -> list[str]:
    successes, ratio = int(np.sum(finals < SOLVED)), np.mean(counts) / paper.evaluations
    return [
        case.label,
        f"{paper.successes} of {TRIALS}",
        f"{successes} of {finals.size}",
        verdict(successes, finals.size, paper.successes),
        f"{finals.max():.2g}",
        f"{paper.evaluations:,}",
        f"{np.mean(counts):,.0f}",
        "reached" if ratio <= 1 else f"{ratio:.1f}× as many",
    ]
