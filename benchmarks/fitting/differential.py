"""Compare `curve_fit`, in any units and either precision, with SciPy in float64."""

from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from tqdm import tqdm

import jaxdescent as jd
from benchmarks.fitting.catalogue import MODELS, Model
from benchmarks.report import Findings, table

FITS = 50  # Of each model.
DECADES = {"x": 10, "y": 22}  # Half of the fits have units drawn from 10 to ± these powers.
VALUES, ERRORS = 0.1, 0.05  # Agreement: in error bars, and relative.
OUTCOMES = ("agrees", "another minimum", "failure", "wrong success")


class Minimum(NamedTuple):
    x: np.ndarray
    stderr: np.ndarray
    cost: float

    def agrees(self, x: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        close = np.abs(x - self.x) <= VALUES * self.stderr
        return close & (np.abs(stderr - self.stderr) <= ERRORS * self.stderr)


def _by_scipy(values: Any, x: np.ndarray, y: np.ndarray, start: np.ndarray) -> Minimum | None:
    """`trf` with central differences and tight tolerances, in the model's own units."""

    def residuals(shares: np.ndarray) -> np.ndarray:
        return (np.asarray(values(x, shares * start)) - y).view(float)

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    with np.errstate(all="ignore"):
        try:
            r = scipy.optimize.least_squares(residuals, np.ones(len(start)), "3-point", **tight)
            variances = np.sum(np.linalg.pinv(r.jac, 0) ** 2, axis=1)
        except ValueError:  # The model is not finite at the start.
            return None
    stderr = np.abs(start) * np.sqrt(variances * 2 * r.cost / (r.fun.size - r.x.size))
    return Minimum(r.x * start, stderr, r.cost) if r.success else None


def outcomes(model: Model, seed: int) -> dict[str, list[str]]:
    """Judge, in each precision, the fits in which SciPy finds the minimum, and every success."""
    rng, (truth, powers) = (
        np.random.default_rng(seed),
        map(np.array, zip(*model.parameters, strict=True)),
    )
    values = jax.jit(lambda x, p: model.fun(x, *p))
    clean = np.asarray(values(model.x, truth))
    noise = rng.normal(size=(FITS, clean.view(float).size)).view(clean.dtype)
    ys = clean + noise * np.abs(clean).max() * 10 ** rng.uniform(-3, -1.7, (FITS, 1))
    starts = truth * np.exp(rng.uniform(-0.2, 0.2, (FITS, len(truth))))
    exponents = (
        rng.uniform(-1, 1, (FITS, 2)) * list(DECADES.values()) * (np.arange(FITS) % 2)[:, None]
    )
    units, (x_units, y_units) = 10 ** (exponents @ powers.T), 10 ** exponents.T[..., None]
    found = [_by_scipy(values, model.x, y, start) for y, start in zip(ys, starts, strict=True)]
    least = [_by_scipy(values, model.x, y, truth) for y in ys]

    def judged(k: int, x: np.ndarray, stderr: np.ndarray, success: bool) -> str | None:
        known = found[k] and least[k] and found[k].cost <= least[k].cost * (1 + 1e-8)
        if not success:
            return "failure" if known else None
        if known and found[k].agrees(x, stderr).all():
            return "agrees"
        near = _by_scipy(values, model.x, ys[k], x)
        if near is None or not (near.agrees(x, stderr) | np.isinf(stderr)).all():
            return "wrong success"
        return "another minimum" if known else None

    def run(dtype: str) -> list[str]:
        with jax.enable_x64(dtype == "float64"):
            data = model.x * x_units, ys * y_units, starts * units
            fit = jd.curve_fit(model.fun, *data, progress=False, dtype=dtype)
        rows = zip(
            np.asarray(fit.x) / units,
            np.asarray(fit.stderr) / units,
            np.asarray(fit.success),
            strict=True,
        )
        return [verdict for k, row in enumerate(rows) if (verdict := judged(k, *row))]

    return {dtype: run(dtype) for dtype in ("float32", "float64")}


def compare() -> Findings:
    jax.config.update("jax_enable_x64", True)
    totals: dict[str, Counter[str]] = {"float32": Counter(), "float64": Counter()}
    misses = []
    for seed, (name, model) in enumerate(tqdm(MODELS.items(), desc="models", disable=None)):
        for dtype, verdicts in outcomes(model, seed).items():
            totals[dtype] += (count := Counter(verdicts))
            misses += [[name, dtype, k, count[k]] for k in OUTCOMES[1:] if count[k]]
    rows = [
        [dtype, count.total(), *(count[k] for k in OUTCOMES)] for dtype, count in totals.items()
    ]
    header = ["Precision", "Fits", *map(str.capitalize, OUTCOMES)]
    return {
        "differential": table(header, rows),
        "differential-misses": table(["Model", "Precision", "Outcome", "Fits"], misses),
    }
