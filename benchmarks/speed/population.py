"""`psdm` beside the same method in NumPy, on the problems of its paper."""

import functools

import jax
import numpy as np

import jaxdescent as jd
from benchmarks.report import Findings, table
from benchmarks.speed import numpy_psdm
from benchmarks.speed.measurement import duration, geometric_mean
from benchmarks.speed.timing import in_turns
from jaxdescent import problems

GTOL = 1e-6
MAX_STEPS = 100
INDIVIDUALS = 20

# The name, the number of variables, the box of the starts and the number of members.
PROBLEMS = [
    ("griewank", 1000, (-1000, 1000), 20),
    ("levy_montalvo", 10, (-10, 10), 20),
    ("levy_montalvo", 100, (-10, 10), 20),
    ("levy_montalvo", 1000, (-10, 10), 20),
    ("schwefel_1_2", 30, (-100, 100), 20),
    ("sphere", 30, (-100, 100), 20),
    ("rosenbrock", 100, (-5, 10), 15),
]


def psdm() -> Findings:
    rows, gains = zip(*(_compare(*problem) for problem in PROBLEMS), strict=True)
    header = ["Problem", "`psdm`", "NumPy", "Gain", "Steps: ours, NumPy", "Median f: ours, NumPy"]
    mean = ["Geometric mean", "", "", f"{geometric_mean(gains):.1f}×", "", ""]
    return {"psdm": table(header, [*rows, mean])}


def _compare(name: str, n: int, side: tuple[int, int], members: int) -> tuple[list[str], float]:
    stopping = {"gtol": GTOL, "max_steps": MAX_STEPS}
    search = functools.partial(
        jd.psdm,
        problems.get(name, n).fun,
        [side] * n,
        members,
        key=jax.random.key(0),
        confine=False,
        progress=False,
        **stopping,
    )
    survey = search()
    function, starts = numpy_psdm.FUNCTIONS[name], np.asarray(survey.starts)

    def by_numpy() -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(0)
        return numpy_psdm.psdm(function, starts, INDIVIDUALS, rng=rng, **stopping)

    values, steps = by_numpy()
    seconds, baseline = in_turns({"ours": search, "NumPy": by_numpy}).values()
    return [
        f"{name} n = {n}",
        duration(seconds),
        duration(baseline),
        f"{baseline / seconds:.1f}×",
        f"{np.sum(survey.runs.nit)}, {steps.sum()}",
        f"{np.median(survey.runs.fun):.2g}, {np.median(values):.2g}",
    ], baseline / seconds
