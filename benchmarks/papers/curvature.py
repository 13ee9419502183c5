"""The examples of Liu, Chang and Chen (2015) and of Liu (2014)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.papers.runs import each, perturbed, spread
from benchmarks.report import Findings, table

CAP, DIVERGES = "cap", "diverges"
_LONG = 5000  # Rows with more steps than this get fewer perturbed starts.


@jax.custom_jvp
def _height(s: jax.Array) -> jax.Array:
    """The circular roof, continued past its end with the derivatives that hold under it."""
    return jnp.sqrt(jnp.abs(1296 - s**2))


@_height.defjvp
def _height_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, ...]:
    height = _height(*primals)
    return height, -primals[0] / height * tangents[0]


def _continued_roof(x: jax.Array) -> jax.Array:
    return -jnp.sum(x * _height(jnp.cumsum(x)))


class Example(NamedTuple):
    """A problem, its start and its stopping rule. `fun` replaces the problem's own function."""

    name: str
    n: int
    start: Any
    stop: dict[str, float]
    max_steps: int = 50_000
    fun: Callable[[jax.Array], jax.Array] | None = None
    perturbation: float = 1e-13


class Row(NamedTuple):
    """`paper` is its count of iterates, CAP or DIVERGES; None marks a row that it lacks."""

    label: str
    example: Example
    method: Any
    paper: int | str | None
    final: float | None = None
    note: str = ""


CUBIC = Example("cubic", 2, 10, {"gtol": 1e-15})
ROSENBROCK_2015 = Example("rosenbrock", 2, (2, 0.5), {"gtol": 1e-10}, 10_000)
ROSENBROCK_2014 = Example("rosenbrock", 2, (3, 2), {"gtol": 1e-10})
ROSENBROCK_11 = Example("rosenbrock", 11, 0.7, {"gtol": 1e-3})
ROSENBROCK_20 = Example("rosenbrock", 20, 0, {"gtol": 1e-8}, 20_000)
ROSENBROCK_30 = Example("rosenbrock", 30, 0.1, {"f_target": 1e-6})
POWELL_2015 = Example("powell", 4, (3, -1, 0, 1), {"f_target": 1e-8})
POWELL_2014 = POWELL_2015._replace(stop={"gtol": 1e-6})
PARABOLIC = Example("parabolic_roof", 95, 0.05, {"gtol": 1e-5})
CIRCULAR = Example("circular_roof", 20, 1, {"gtol": 1e-3}, fun=_continued_roof)
CIRCULAR_INSIDE = CIRCULAR._replace(start=1.78, fun=None)
SCHWEFEL = Example("schwefel_1_2", 100, 1, {"gtol": 1e-3}, 10_000)
# The count grows with any asymmetry between the variables, so perturb them by rounding only.
WHITLEY = Example("whitley", 8, 1.12, {"gtol": 1e-8}, 2000, perturbation=3e-16)

# SDM is MSDM at γ = 0 and GOA is OA; one class for each pair halves the compilations.
MSDM, OA = partial(jd.MSDM, safeguard=False), partial(jd.OA, safeguard=False)
SDM = MSDM(0.0)

ROWS_2015 = [
    Row("1 SDM", CUBIC, SDM, 50),
    Row("1 MSDM", CUBIC, MSDM(0.006), 22),
    Row("2 SDM", ROSENBROCK_2015, SDM, CAP, 4.95e-19),
    Row("2 MSDM", ROSENBROCK_2015, MSDM(0.0005), 94, 1.12e-23),
    Row("3 MSDM", ROSENBROCK_11, MSDM(0.2), 850, 2.02e-10),
    Row("3 SDM", ROSENBROCK_20, SDM, CAP, 4.97e-15),
    Row("3 MSDM", ROSENBROCK_20, MSDM(0.0008), 8663, 1.3e-16),
    Row("4 SDM", POWELL_2015, SDM, 49846, 1e-7),
    Row("4 MSDM", POWELL_2015, MSDM(0.15), 1301, 9.96e-9),
    Row("5 SDM", PARABOLIC, SDM, 6868, -661.9945),
    Row("5 MSDM", PARABOLIC, MSDM(0.35), 502, -661.9945),
    Row("6 SDM", CIRCULAR, SDM, 2358, -994.2315),
    Row("6 MSDM", CIRCULAR, MSDM(0.3), 356, -994.2315),
    Row("6 SDM", CIRCULAR_INSIDE, SDM, None, note="from 1.78"),
    Row("6 MSDM", CIRCULAR_INSIDE, MSDM(0.3), None, note="from 1.78"),
    Row("7 SDM", SCHWEFEL, SDM, CAP, 1.733e-4),
    Row("7 MSDM", SCHWEFEL, MSDM(0.01), 634, 7.65e-7),
    Row("8 SDM", WHITLEY, SDM, DIVERGES),
    Row("8 MSDM", WHITLEY, MSDM(0.06), 26, 1.54e-13),
]
_ASSUMED, _FITTED = "γ assumed", "γ fitted"
ROWS_2014 = [
    Row("1 SDM", ROSENBROCK_2014, SDM, 3749),
    Row("1 OA, GOA", ROSENBROCK_2014, OA(0.0), 6, note=_ASSUMED),
    Row("2 SDM", ROSENBROCK_30, SDM, 13830, note="a stand-in problem"),
    Row("2 OA", ROSENBROCK_30, OA(0.0), 9956, note="a stand-in problem"),
    Row("2 GOA", ROSENBROCK_30, OA(0.0), 9846, note="a stand-in problem"),
    Row("3 SDM", POWELL_2014, SDM, CAP),
    Row("3 OA", POWELL_2014, OA(0.01), 349, note=_ASSUMED),
    Row("3 GOA", POWELL_2014, OA(0.001), 96, note=_FITTED),
    Row("3 OA/BFGS", POWELL_2014, OA(0.3, "bfgs", "identity"), 1043, note=f"{_ASSUMED}, M₀ = I"),
    Row("3 OA/BFGS", POWELL_2014, OA(0.3, "bfgs"), 1043, note=f"{_ASSUMED}, scaled M₀"),
    Row("3 OA/BFGS1", POWELL_2014, OA(0.1, "bfgs1"), 29, note=_FITTED),
    Row("3 GOA/BFGS1", POWELL_2014, OA(0.22, "bfgs1"), 30, note=_FITTED),
    Row("3 OA/BFGS2", POWELL_2014, OA(0.0, "bfgs2", "identity"), 116, note=f"{_ASSUMED}, M₀ = I"),
    Row("3 OA/BFGS2", POWELL_2014, OA(0.0, "bfgs2"), 116, note=f"{_ASSUMED}, scaled M₀"),
    Row("3 DFP", POWELL_2014, jd.DFP(safeguard=False), 131),
    Row("4 SDM", PARABOLIC, SDM, 6868, -661.9945),
    Row("4 OA, GOA", PARABOLIC, OA(0.0), 96, note=_ASSUMED),
    Row("4 OA/BFGS", PARABOLIC, OA(0.3, "bfgs", "hessian"), 35, note="M₀ = Hessian"),
    Row("4 OA/BFGS1", PARABOLIC, OA(0.05, "bfgs1"), 32),
    Row("4 DFP", PARABOLIC, jd.DFP(safeguard=False), 46),
    Row("5 SDM", SCHWEFEL, SDM, CAP),
    Row("5 OA", SCHWEFEL, OA(0.1), 276, note=_ASSUMED),
    Row("5 GOA", SCHWEFEL, OA(0.1), 299, note=_ASSUMED),
    Row("6 SDM", WHITLEY, SDM, DIVERGES),
    Row("6 OA", WHITLEY, OA(0.07), 24, note=_FITTED),
]


def run(example: Example, method: Any, perturbations: int = 0) -> jd.Result:
    """Solve from the published start, and then from perturbed copies of it."""
    fun = example.fun or jd.problems.get(example.name, example.n).fun
    x0 = np.broadcast_to(np.array(example.start, float), example.n)
    options = {"max_steps": example.max_steps, **example.stop}
    starts = perturbed(x0, perturbations, example.perturbation)
    return each(lambda start: jd.minimize(fun, start, method, **options), starts)


def solved(example: Example, runs: jd.Result) -> np.ndarray:
    """Which runs met the stopping rule at the problem's minimum, not at another level point."""
    minimum = jd.problems.get(example.name, example.n).minimum
    return runs.success & (np.abs(runs.fun - minimum) < 1e-3)


def verdict(row: Row, runs: jd.Result) -> str:
    good = solved(row.example, runs)
    if row.paper is None:
        return "not in the paper"
    if row.paper == DIVERGES:
        agrees = "failure agrees" if not good.any() else ""
    elif row.paper == CAP:
        agrees = "cap agrees" if np.all(runs.status == jd.Status.MAX_STEPS) else ""
        if agrees and row.final is not None:
            same = abs(runs.fun[0] / row.final - 1) < 0.02
            agrees = "cap and f agree" if same else "cap agrees, f does not"
    else:
        counts, steps = runs.nit[good], row.paper - 1
        if good.all() and counts[0] == steps and np.all(np.abs(counts - steps) <= 2):
            return "exact"
        agrees = "inside the spread" if good.any() and counts.min() <= steps <= counts.max() else ""
        if not agrees and good.all() and np.all(np.abs(counts / steps - 1) < 0.01):
            agrees = "within 1%"
    return agrees or "not reproduced"


def section(name: str, rows: Sequence[Row]) -> Findings:
    header = [
        "Example",
        "Problem (n)",
        "γ",
        "Paper: steps",
        "f",
        "Ours: steps",
        "f",
        "Spread",
    ]
    return {name: table([*header, "Verdict"], map(_line, rows))}


def _line(row: Row) -> list[str]:
    example = row.example
    alone = run(example, row.method)
    runs = run(example, row.method, 8 if alone.nit[0] > _LONG else 100)
    good, capped = solved(example, runs), runs.status == jd.Status.MAX_STEPS
    ends = [spread(runs.nit[good])] if good.any() else []
    for word, marks in (("capped", capped), ("fail", ~good & ~capped)):
        ends += [f"{marks.sum()} of {marks.size} {word}"] if marks.any() else []
    gamma = getattr(row.method, "gamma", None)
    return [
        row.label + (f" ({row.note})" if row.note else ""),
        f"`{example.name}` ({example.n})",
        "" if gamma is None else f"{gamma:g}",
        str(row.paper - 1 if isinstance(row.paper, int) else row.paper or ""),
        _value(row.final),
        str(runs.nit[0]) if good[0] else CAP if capped[0] else "fails",
        _value(runs.fun[0]),
        "; ".join(ends),
        verdict(row, runs),
    ]


def _value(f: float | None) -> str:
    return "" if f is None else f"{f:.7g}" if 1 < abs(f) < 1e4 else f"{f:.4g}"
