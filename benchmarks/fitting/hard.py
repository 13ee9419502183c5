"""The Moré-Garbow-Hillstrom problems from x0, 10·x0 and 100·x0, at each solver's defaults."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from tqdm import tqdm

import jaxdescent as jd
from benchmarks.fitting.problems import PROBLEMS
from benchmarks.report import Findings, table

OURS = "jaxdescent"
Solve = Callable[[np.ndarray], tuple[Any, Any]]


def _solvers(residuals: Callable[[Any], Any]) -> dict[str, Solve]:
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def ours(x0: np.ndarray) -> tuple[Any, Any]:
        r = jd.minimize(jd.LeastSquares(residuals), x0)
        return r.x, r.success

    def by_scipy(method: str, x0: np.ndarray, **options: Any) -> tuple[Any, Any]:
        try:
            r = scipy.optimize.least_squares(
                values, x0, lambda x: np.array(jacobian(x)), method=method, **options
            )
        except (ValueError, np.linalg.LinAlgError):  # It refuses values that are not finite.
            return x0, False
        return r.x, r.success

    @jax.jit
    def by_optimistix(x0: np.ndarray) -> tuple[Any, Any]:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        r = optimistix.least_squares(
            lambda x, _: residuals(x), solver, x0, max_steps=10_000, throw=False
        )
        return r.value, r.result == optimistix.RESULTS.successful

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "max_nfev": 300}
    return {
        OURS: ours,
        "SciPy lm": lambda x0: by_scipy("lm", x0),
        "SciPy trf": lambda x0: by_scipy("trf", x0),
        "optimistix LM": by_optimistix,
        "polish": lambda x0: by_scipy("trf", x0, **tight),
    }


def compare() -> Findings:
    jax.config.update("jax_enable_x64", True)
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    misses = []
    for name, (parts, start, least) in tqdm(PROBLEMS.items(), disable=None):

        def residuals(x: Any, parts: Any = parts) -> Any:
            return jnp.hstack(jax.tree.leaves(parts(x)))

        cost, solvers = jax.jit(lambda x, r=residuals: jnp.sum(r(x) ** 2)), _solvers(residuals)
        polish = solvers.pop("polish")
        for factor in (1, 10, 100):
            x0 = factor * np.array(start, float) if np.any(start) or factor == 1 else start + factor
            for label, solve in solvers.items():
                with np.errstate(all="ignore"):
                    x, success = solve(x0)
                    f = float(cost(x))
                    solved = f <= least * (1 + 1e-5) + 1e-12
                    false = (
                        bool(success)
                        and not solved
                        and not cost(polish(np.array(x))[0]) > f * (1 - 1e-5)
                    )
                counts[label].update(
                    runs=1, solved=solved, false=false, modest=solved and not success
                )
                if label == OURS and not (solved and success):
                    claim = "false success" if false else "success" if success else "failure"
                    misses.append([name, factor, f"{f:.6g}", f"{least:.6g}", claim])
    rows = [
        [k, f"{c['solved']} of {c['runs']}", c["false"], c["modest"]] for k, c in counts.items()
    ]
    return {
        "hard-fits": table(["Solver", "Solved", "False successes", "False failures"], rows),
        "hard-fit-misses": table(
            ["Problem", "Start", "Sum of squares", "Least", "Verdict"], misses
        ),
    }
