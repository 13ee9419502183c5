"""Everyday models from rough starts, at each solver's defaults."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from tqdm import tqdm

import jaxdescent as jd
from benchmarks.report import Findings, table

FITS, FACTOR, NOISE = 200, 4, 0.02


class Case(NamedTuple):
    """The last `offsets` parameters start at zero."""

    model: Callable[..., Any]
    x: np.ndarray
    truth: tuple[float, ...]
    offsets: int = 1


CASES = {
    "Decay": Case(
        lambda t, a, k, c: a * jnp.exp(-k * t) + c, np.linspace(0.05, 5, 50), (3, 0.7, 1)
    ),
    "Two decays": Case(
        lambda t, a, k, b, m: a * jnp.exp(-k * t) + b * jnp.exp(-m * t),
        np.linspace(0, 10, 80),
        (4, 2.5, 2, 0.3),
        offsets=0,
    ),
    "Stretched decay": Case(
        lambda t, a, tau, beta, c: a * jnp.exp(-((t / tau) ** beta)) + c,
        np.linspace(0.05, 10, 60),
        (5, 2, 0.7, 0.5),
    ),
    "Gaussian": Case(
        lambda t, a, m, s, c: a * jnp.exp(-(((t - m) / s) ** 2) / 2) + c,
        np.linspace(-5, 7, 80),
        (4, 1, 1.2, 0.5),
    ),
    "Lorentzian": Case(
        lambda t, a, m, w, c: a / (1 + ((t - m) / w) ** 2) + c,
        np.linspace(-5, 7, 80),
        (4, 1, 0.9, 1),
    ),
    "Logistic": Case(
        lambda t, a, k, m, c: a / (1 + jnp.exp(-k * (t - m))) + c,
        np.linspace(0, 10, 50),
        (4, 1.2, 3, 1),
    ),
    "Hill": Case(
        lambda s, top, half, n, c: top / (1 + (half / s) ** n) + c,
        np.geomspace(0.03, 100, 30),
        (80, 2, 1.4, 10),
    ),
    "Michaelis-Menten": Case(
        lambda s, top, half: top * s / (half + s), np.linspace(0.2, 20, 25), (12, 3), offsets=0
    ),
    "Power law": Case(lambda t, a, p, c: a * t**p + c, np.linspace(0.5, 10, 40), (2, 0.6, 1)),
    "Ringdown": Case(
        lambda t, a, k, w, c: a * jnp.exp(-k * t) * jnp.cos(w * t) + c,
        np.linspace(0, 5, 100),
        (3, 0.9, 2, 0.5),
    ),
}


def simulated(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The data, and starts within `FACTOR` of the truth."""
    rng, clean = np.random.default_rng(seed), np.asarray(case.model(case.x, *case.truth))
    starts = case.truth * float(FACTOR) ** rng.uniform(-1, 1, (FITS, len(case.truth)))
    starts[:, len(case.truth) - case.offsets :] = 0
    return rng.normal(clean, NOISE * np.ptp(clean), (FITS, clean.size)), starts


def by_minpack(case: Case, ys: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sums of squares, which are infinite after a failure, and the numbers of evaluations."""
    misfit = jax.jit(lambda p, y: case.model(case.x, *p) - y)
    slopes = jax.jit(jax.jacfwd(misfit))

    def fit(y: np.ndarray, start: np.ndarray) -> tuple[float, int]:
        with np.errstate(all="ignore"):
            found = scipy.optimize.leastsq(misfit, start, (y,), slopes, full_output=True)
            details, succeeded = found[2], found[4] in (1, 2, 3, 4)
            return np.sum(details["fvec"] ** 2) if succeeded else np.inf, details["nfev"]

    squares, counts = np.array(list(map(fit, ys, starts))).T
    return squares, counts


def compare() -> Findings:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for seed, (name, case) in enumerate(tqdm(CASES.items(), disable=None)):
        ys, starts = simulated(case, seed)
        allowed = by_minpack(case, ys, np.tile(np.array(case.truth, float), (FITS, 1)))[0] * 1.0001
        r = jd.curve_fit(case.model, case.x, ys, starts, progress=False).result
        ours = np.where(r.success, 2 * r.fun, np.inf), np.asarray(r.nfev + r.nhev)
        both = ours, by_minpack(case, ys, starts)
        misses = [np.count_nonzero(~(squares <= allowed)) for squares, _ in both]
        rows.append([name, *misses, *(counts.mean() for _, counts in both)])
    totals = np.sum([row[1:] for row in rows], axis=0)
    rows.append([f"All {FITS * len(CASES):,} fits", *totals[:2], *totals[2:] / len(CASES)])
    header = ["Model", "Our misses", "MINPACK's", "Our evaluations", "MINPACK's evaluations"]
    cells = [[r[0], int(r[1]), int(r[2]), f"{r[3]:.1f}", f"{r[4]:.1f}"] for r in rows]
    return {"rough-starts": table(header, cells)}
