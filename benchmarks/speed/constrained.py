"""Constrained problems with many local minima, against a loop of SLSQP."""

import functools
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from benchmarks.cutest.constrained import slsqp
from benchmarks.cutest.problems import Problem
from benchmarks.report import Findings, table
from benchmarks.speed.timing import timed, warm_time

STARTS, PEER_STARTS = 2048, 128


def _squared_distances(points: jax.Array) -> jax.Array:
    i, j = np.triu_indices(len(points), 1)
    return jnp.sum((points[i] - points[j]) ** 2, axis=1)


def charges(count: int = 16) -> Problem:
    """Thomson's problem. Sixteen is the least number with more than one minimum."""

    def energy(x: jax.Array) -> jax.Array:
        return jnp.sum(jax.lax.rsqrt(_squared_distances(x.reshape(-1, 3))))

    def on_sphere(x: jax.Array) -> jax.Array:
        return jnp.sum(x.reshape(-1, 3) ** 2, axis=1) - 1

    side = np.full(3 * count, 1.5)
    return Problem(f"{count} charges on a sphere", energy, side, (-side, side), on_sphere, count)


def circles(count: int = 8) -> Problem:
    """Spread the centres in a unit square. The last variable is their least squared distance."""

    def apart(x: jax.Array) -> jax.Array:
        return _squared_distances(x[:-1].reshape(-1, 2)) - x[-1]

    ones = np.ones(2 * count + 1)
    return Problem(f"{count} circles in a square", lambda x: -x[-1], ones, (0 * ones, ones), apart)


def beam() -> Problem:
    """The cost of a welded beam (Ragsdell and Phillips, 1976), in inches and pounds."""

    def cost(x: jax.Array) -> jax.Array:
        return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])

    def margins(x: jax.Array) -> jax.Array:
        weld, length, height, width = x
        arm = jnp.hypot(length, weld + height) / 2
        inertia = 2**1.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
        direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * arm / inertia
        shear = jnp.sqrt(direct**2 + direct * twist * length / arm + twist**2)
        second_derivative, sag = 504_000 / (width * height**2), 2.1952 / (width * height**3)
        buckling = 102_372.4 * (1 - 0.0282346 * height) * height * width**3
        return jnp.array(
            [13_600 - shear, 30_000 - second_derivative, width - weld, 0.25 - sag, buckling - 6000]
        )

    box = np.full(4, 0.1), np.array([2.0, 10, 10, 2])
    return Problem("A welded beam", cost, box[0], box, margins)


PROBLEMS = (charges, circles, beam)


def starts(problem: Problem, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(*problem.bounds, (count, problem.x0.size))


def _solved(problem: Problem, x: np.ndarray, success: np.ndarray) -> float:
    c, (lower, upper) = jax.vmap(problem.constraint)(x), problem.limits
    return float(np.mean(success & np.all((c >= lower - 1e-6) & (c <= upper + 1e-6), axis=1)))


def _each(solve: Callable[[np.ndarray], tuple], x0: np.ndarray) -> list[np.ndarray]:
    return [np.array(column) for column in zip(*(solve(x)[:2] for x in x0), strict=True)]


def compare() -> Findings:
    rows, gains = [], []
    for problem in (make() for make in PROBLEMS):
        x0, limits = starts(problem, STARTS), jd.Constraint(problem.constraint, *problem.limits)
        options = {"bounds": jd.Bounds(*problem.bounds), "constraints": limits, "progress": False}
        seconds, ours = warm_time(functools.partial(jd.minimize_batch, problem.fun, x0, **options))
        (solve := slsqp(problem))(x0[0])
        loop, theirs = timed(functools.partial(_each, solve, x0[:PEER_STARTS]))
        shares = _solved(problem, ours.x, np.asarray(ours.success)), _solved(problem, *theirs)
        rates = shares[0] * STARTS / seconds, shares[1] * PEER_STARTS / loop
        gains.append(rates[0] / rates[1])
        cells = (f"{rate:,.0f} ({share:.0%})" for rate, share in zip(rates, shares, strict=True))
        rows.append([problem.name, *cells, f"{gains[-1]:.1f}×"])
    rows.append(["Geometric mean", "", "", f"{statistics.geometric_mean(gains):.1f}×"])
    return {"constrained": table(["Problem", "jaxdescent", "SLSQP loop", "Ratio"], rows)}
