"""Kiran (2021): random step lengths against the exact search, on eleven functions."""

from typing import Any

import jax
import numpy as np

import jaxdescent as jd
from benchmarks.papers.runs import each, one_of, spread
from benchmarks.report import Findings, table

NAMES = (
    "tilted_quadratic",
    "sine_valley",
    "booth",
    "matyas",
    "easom",
    "mccormick",
    "mixed_quartic",
    "schwefel_2_21",
    "schwefel_2_22",
    "biquadratic",
    "shifted_abs",
)
RANDOM = jd.RandomStep(safeguard=False)
EXACT = jd.SD(first=True, safeguard=False)
_objective = one_of(NAMES)


def run(name: str, method: Any, seeds: int = 1) -> jd.Result:
    """Solve from the paper's start with its stopping rule, once for each seed."""
    x0 = jd.problems.get(name).starts[0]
    options = {"args": (NAMES.index(name),), "gtol_rel": 1e-4, "max_steps": 1000}
    keys = [jax.random.key(seed) for seed in range(seeds)]
    return each(lambda key: jd.minimize(_objective, x0, method, key=key, **options), keys)


def evaluations(runs: jd.Result) -> np.ndarray:
    """The values that the published rule needs: the start, 3 a round and 1 a fallback.

    The start, each round and each fallback cost one gradient here, so `njev` counts them.
    """
    fallbacks = runs.counts["fallbacks"]
    return 1 + RANDOM.candidates * (runs.njev - 1 - fallbacks) + fallbacks


def sections() -> Findings:
    # A run on a kink spends 100 rounds on nearly every one of its 1000 steps.
    random = {n: run(n, RANDOM, 100 if jd.problems.get(n).smooth else 10) for n in NAMES}
    exact = {name: run(name, EXACT)[0] for name in NAMES}
    header = ["Function", "Random: converged", "Steps", "Values", "`nfev`", "f − minimum"]
    rows = [
        [
            f"{number} `{name}`",
            f"{runs.success.sum()} of {runs.success.size}",
            spread(runs.nit),
            f"{np.median(evaluations(runs)):,.0f}",
            f"{np.median(runs.nfev):,.0f}",
            f"{np.median(runs.fun) - jd.problems.get(name).minimum:.0e}",
            f"{exact[name].nit}{'' if exact[name].success else ', not converged'}",
            f"{exact[name].nfev:,}",
        ]
        for number, (name, runs) in enumerate(random.items(), 1)
    ]
    return {
        "kiran-functions": table([*header, "Exact: steps", "`nfev`"], rows),
        "kiran-claims": table(["Claim", "Paper", "Ours", "Verdict"], _claims(random, exact)),
    }


def _claims(random: dict[str, jd.Result], exact: dict[str, jd.Result]) -> list[list[str]]:
    runs, search = random["mccormick"], exact["mccormick"]
    values = evaluations(runs)
    figures = [
        ("exact search, steps", 3, search.nit),
        ("exact search, evaluations", 921, search.nfev),
        ("random lengths, mean steps", 13, runs.nit.mean()),
        ("random lengths, mean evaluations", 77, values.mean()),
        ("the same, with 4 values for a gradient", 77, (values + 4 * (runs.nit + 1)).mean()),
    ]
    rows = [
        [f"Function 6: {what}", str(paper), f"{ours:.4g}", _verdict(ours / paper)]
        for what, paper, ours in figures
    ]
    both = [name for name in NAMES if random[name].success.all() and exact[name].success]
    shorter = sum(exact[n].nit < np.median(random[n].nit) for n in both)
    cheaper = sum(np.median(evaluations(random[n])) < exact[n].nfev for n in both)
    for what, paper, ours, among in [
        ("Both methods converge", 11, len(both), len(NAMES)),
        ("The exact search takes fewer steps", 11, shorter, len(both)),
        ("Random lengths take fewer evaluations", 9, cheaper, len(both)),
    ]:
        ratio = ours / among / (paper / len(NAMES))
        rows.append([what, f"{paper} of {len(NAMES)}", f"{ours} of {among}", _verdict(ratio)])
    return rows


def _verdict(ratio: float) -> str:
    if ratio == 1:
        return "equal"
    return "within 25%" if abs(ratio - 1) <= 0.25 else "not reproduced"
