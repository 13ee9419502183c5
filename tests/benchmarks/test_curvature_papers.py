"""The counts of Liu (2014) and of Liu, Chang and Chen (2015) that rounding does not move."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import jaxdescent as jd
from benchmarks.papers import curvature
from benchmarks.papers.curvature import MSDM, OA, SDM


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "method", "steps", "slack"),
    [
        (curvature.PARABOLIC, jd.SDM(safeguard=False), 6867, 0),
        (curvature.POWELL_2015, SDM, 49845, 0),
        (curvature.ROSENBROCK_2015, MSDM(0.0005), 93, 1),
        (curvature.ROSENBROCK_2014, OA(0.0), 5, 0),
        (curvature.POWELL_2014, OA(0.001), 95, 0),
        (curvature.PARABOLIC, jd.GOA(0.0, safeguard=False), 81, 0),
        (curvature.PARABOLIC, OA(0.3, "bfgs", "hessian"), 34, 0),
        (curvature.PARABOLIC, OA(0.05, "bfgs1"), 31, 0),
        (curvature.POWELL_2014, OA(0.1, "bfgs1"), 28, 0),
        (curvature.POWELL_2014, OA(0.22, "bfgs1"), 29, 0),
        (curvature.POWELL_2014, OA(0.0, "bfgs2"), 41, 0),
    ],
)
def test_stable_counts(example, method, steps, slack):
    runs = curvature.run(example, method)
    assert curvature.solved(example, runs).all()
    assert abs(runs.nit[0] - steps) <= slack


def test_sdm_crawls_on_schwefel_and_msdm_does_not():
    slow, fast = (curvature.run(curvature.SCHWEFEL, MSDM(gamma))[0] for gamma in (0.0, 0.01))
    assert slow.status == jd.Status.MAX_STEPS
    assert slow.fun == pytest.approx(1.73295e-4, rel=1e-5)
    assert fast.success and 200 < fast.nit < 3000  # Chaotic.


def test_msdm_is_far_faster_on_powell():
    runs = curvature.run(curvature.POWELL_2015, MSDM(0.15), perturbations=4)
    assert runs.success.all() and np.all(runs.nit < 10_000)  # Chaotic.


@pytest.mark.parametrize(
    ("example", "method", "value"),
    [(curvature.POWELL_2015, SDM, 71.0552203176), (curvature.POWELL_2014, OA(0.0), 41.2078927820)],
)
def test_first_step_on_powell(example, method, value):
    assert curvature.run(example._replace(max_steps=1), method).fun[0] == pytest.approx(
        value, abs=1e-9
    )


def test_the_safeguard_leaves_a_sound_run_alone():
    method = dataclasses.replace(OA(0.001), safeguard=True)
    assert curvature.run(curvature.POWELL_2014, method).nit[0] == 95


@pytest.mark.parametrize(
    ("paper", "steps", "status", "expected"),
    [
        (96, [95, 94, 97], jd.Status.GTOL, "exact"),
        (96, [95, 80, 97], jd.Status.GTOL, "inside the spread"),
        (96, [96, 96, 96], jd.Status.GTOL, "not reproduced"),
        (1001, [994, 995, 996], jd.Status.GTOL, "within 1%"),
        (96, [95, 95, 95], jd.Status.NONFINITE, "not reproduced"),
        (curvature.CAP, [9, 9, 9], jd.Status.MAX_STEPS, "cap agrees"),
        (curvature.CAP, [9, 9, 9], jd.Status.GTOL, "not reproduced"),
        (curvature.DIVERGES, [9, 9, 9], jd.Status.NONFINITE, "failure agrees"),
        (curvature.DIVERGES, [9, 9, 9], jd.Status.GTOL, "not reproduced"),
    ],
)
def test_verdicts(paper, steps, status, expected):
    status = np.full(3, status)
    success = status == jd.Status.GTOL
    runs = SimpleNamespace(nit=np.array(steps), status=status, success=success, fun=np.zeros(3))
    assert curvature.verdict(curvature.Row("", curvature.POWELL_2014, SDM, paper), runs) == expected
