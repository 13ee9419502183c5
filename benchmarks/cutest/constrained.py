"""The peers for constrained problems, each with exact, compiled derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from benchmarks.cutest.problems import Problem

MAX_STEPS = 1000  # The default of trust-constr. SLSQP's own 100 would cost it problems.
Found = tuple[np.ndarray, bool, str, int, int]


def _compiled(function: Callable[..., Any]) -> Callable[..., np.ndarray]:
    fast = jax.jit(function)
    return lambda *args: np.array(fast(*args))


def _scipy(problem: Problem, method: str, **more: Any) -> Callable[[np.ndarray], Found]:
    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = problem.value_and_grad(x)
        return float(value), np.array(grad)

    def solve(x0: np.ndarray) -> Found:
        r = scipy.optimize.minimize(
            value_and_grad,
            x0,
            method=method,
            jac=True,
            bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
            options={"maxiter": MAX_STEPS},
            **more,
        )
        return r.x, bool(r.success), str(r.message), int(r.get("nit", 0)), int(r.nfev)

    return solve


def slsqp(problem: Problem) -> Callable[[np.ndarray], Found]:
    def rows(kind: str, part: slice) -> dict[str, Any]:
        def values(x: jax.Array) -> jax.Array:
            return problem.constraint(x)[part]

        return {"type": kind, "fun": _compiled(values), "jac": _compiled(jax.jacfwd(values))}

    parts = {"eq": slice(problem.equalities), "ineq": slice(problem.equalities, None)}
    given = [rows(kind, part) for kind, part in parts.items() if problem.limits[0][part].size]
    return _scipy(problem, "SLSQP", constraints=given)


def trust_constr(problem: Problem) -> Found:
    limits = scipy.optimize.NonlinearConstraint(
        _compiled(problem.constraint),
        *problem.limits,
        jac=_compiled(jax.jacfwd(problem.constraint)),
        hess=_compiled(jax.hessian(lambda x, weights: weights @ problem.constraint(x))),
    )
    hessian = _compiled(jax.hessian(problem.fun))
    return _scipy(problem, "trust-constr", hess=hessian, constraints=limits)(problem.x0)


def ipopt(problem: Problem) -> Found:
    import ipyopt

    n, m, calls = problem.x0.size, problem.limits[0].size, [0]
    below = np.tril_indices(n)

    def lagrangian(x: jax.Array, weights: jax.Array, share: jax.Array) -> jax.Array:
        return share * problem.fun(x) + weights @ problem.constraint(x)

    def value(x: np.ndarray) -> float:
        calls[0] += 1
        return float(problem.value(x))

    def filling(function: Callable[..., Any]) -> Callable[..., None]:
        fast = _compiled(function)
        return lambda *args: np.copyto(args[-1], fast(*args[:-1]).ravel())

    solver = ipyopt.Problem(
        n,
        *(problem.bounds or (np.full(n, -np.inf), np.full(n, np.inf))),
        m,
        *problem.limits,
        tuple(np.indices((m, n)).reshape(2, -1)),
        below,
        value,
        filling(jax.grad(problem.fun)),
        filling(problem.constraint),
        filling(jax.jacfwd(problem.constraint)),
        filling(lambda *args: jax.hessian(lagrangian)(*args)[below]),
        ipopt_options={"print_level": 0, "sb": "yes"},
    )
    x, _, code = solver.solve(problem.x0.copy())
    return x, code in (0, 1), f"code {code}", solver.stats["n_iter"], calls[0]
