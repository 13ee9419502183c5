"""The solvers under comparison, behind one interface."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

from benchmarks.cutest import constrained
from benchmarks.cutest.problems import KINDS, Problem

OURS = "jaxdescent"
MAX_STEPS = 10_000

# Neither library has a default tolerance.
OPTAX_GTOL = 1e-6
OPTIMISTIX_TOL = 1e-8

_NO_CAP = 2**31 - 1


class Answer(NamedTuple):
    """What a solver returns and claims."""

    x: Any
    success: bool
    status: str
    nit: int
    nfev: int


class Solver(NamedTuple):
    label: str
    kinds: tuple[str, ...]
    solve: Callable[[Problem], Answer]


def _jaxdescent(problem: Problem) -> Answer:
    import jaxdescent as jd  # Imported here so that the peers can run without it.

    bounds = None if problem.bounds is None else jd.Bounds(*problem.bounds)
    limits = problem.constraint and jd.Constraint(problem.constraint, *problem.limits)
    r = jd.minimize(problem.fun, problem.x0, bounds=bounds, constraints=limits)
    status = f"{jd.Status(int(r.status)).name}, {jd.Diagnosis(int(r.diagnosis)).name}"
    return Answer(r.x, bool(r.success), status, int(r.nit), int(r.nfev))


class _StepCapReached(Exception):
    pass


def _scipy(method: str, options: dict[str, int], problem: Problem) -> Answer:
    nit = nfev = 0

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal nfev
        nfev += 1
        value, grad = problem.value_and_grad(x)
        return float(value), np.array(grad)

    def count_step(x: np.ndarray) -> None:
        nonlocal nit
        nit += 1
        if nit >= MAX_STEPS:
            raise _StepCapReached(x.copy())

    try:
        r = scipy.optimize.minimize(
            value_and_grad,
            problem.x0,
            method=method,
            jac=True,
            bounds=None if problem.bounds is None else scipy.optimize.Bounds(*problem.bounds),
            callback=None if "maxiter" in options else count_step,  # TNC has no step cap.
            options=options,
        )
    except _StepCapReached as stop:
        return Answer(stop.args[0], False, "step cap", nit, nfev)
    return Answer(r.x, bool(r.success), str(r.message), int(r.nit), nfev)


def _optax_lbfgs(problem: Problem) -> Answer:
    """Loop until the gradient is small, or a step fails to reach a new finite point."""
    fun = jax.jit(problem.fun)  # Traced once, though the line search calls it in several places.
    solver = optax.lbfgs()

    def step(carry: tuple) -> tuple:
        x, value, grad, state, nit, nfev, _ = carry
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        trial = optax.apply_updates(x, updates)
        search = state[-1]
        moved = jnp.isfinite(search.value) & jnp.any(trial != x)
        x, value, grad = optax.tree.where(
            moved, (trial, search.value, search.grad), (x, value, grad)
        )
        return x, value, grad, state, nit + moved, nfev + search.info.num_linesearch_steps, moved

    def unfinished(carry: tuple) -> jax.Array:
        _, _, grad, _, nit, _, moved = carry
        return moved & (nit < MAX_STEPS) & (jnp.linalg.norm(grad) > OPTAX_GTOL)

    @jax.jit
    def run(x0: jax.Array, value: jax.Array, grad: jax.Array) -> tuple:
        return jax.lax.while_loop(unfinished, step, (x0, value, grad, solver.init(x0), 0, 1, True))

    x, _, grad, _, nit, nfev, _ = run(problem.x0, *problem.value_and_grad(problem.x0))
    success = bool(np.linalg.norm(grad) <= OPTAX_GTOL)
    status = "small gradient" if success else "step cap" if nit >= MAX_STEPS else "stalled"
    return Answer(x, success, status, int(nit), int(nfev))


class _CappedBFGS(optimistix.BFGS):
    """BFGS with a cap on accepted steps; optimistix's `max_steps` counts rejected ones too."""

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any
    ) -> tuple[jax.Array, optimistix.RESULTS]:
        done, result = super().terminate(fn, y, args, options, state, tags)
        results = optimistix.RESULTS
        capped = ~done & (state.num_accepted_steps > MAX_STEPS)  # The start counts as one.
        # Backtracking along a non-finite direction would never end.
        lost = ~done & ~jnp.all(jnp.isfinite(state.y_eval))
        result = results.where(capped, results.nonlinear_max_steps_reached, result)
        return done | capped | lost, results.where(lost, results.nonfinite, result)


def _optimistix_bfgs(problem: Problem) -> Answer:
    r = optimistix.minimise(
        lambda x, _: problem.fun(x),
        _CappedBFGS(rtol=OPTIMISTIX_TOL, atol=OPTIMISTIX_TOL),
        jnp.asarray(problem.x0),
        max_steps=_NO_CAP,
        throw=False,
    )
    success = bool(r.result == optimistix.RESULTS.successful)
    status = "successful" if success else optimistix.RESULTS[r.result].partition(".")[0]
    nit = int(r.state.num_accepted_steps) - 1
    return Answer(r.value, success, status, nit, int(r.stats["num_steps"]))


SOLVERS = {
    OURS: Solver("jaxdescent", KINDS, _jaxdescent),
    "scipy-bfgs": Solver(
        "SciPy BFGS", ("unconstrained",), functools.partial(_scipy, "BFGS", {"maxiter": MAX_STEPS})
    ),
    "scipy-lbfgsb": Solver(
        "SciPy L-BFGS-B",
        ("unconstrained", "bounded"),
        functools.partial(_scipy, "L-BFGS-B", {"maxiter": MAX_STEPS, "maxfun": _NO_CAP}),
    ),
    "scipy-tnc": Solver(
        "SciPy TNC", ("bounded",), functools.partial(_scipy, "TNC", {"maxfun": _NO_CAP})
    ),
    "optax-lbfgs": Solver("optax L-BFGS", ("unconstrained",), _optax_lbfgs),
    "optimistix-bfgs": Solver("optimistix BFGS", ("unconstrained",), _optimistix_bfgs),
    "slsqp": Solver("SciPy SLSQP", ("constrained",), lambda p: Answer(*constrained.slsqp(p)(p.x0))),
    "trust-constr": Solver(
        "SciPy trust-constr", ("constrained",), lambda p: Answer(*constrained.trust_constr(p))
    ),
    "ipopt": Solver("IPOPT", ("constrained",), lambda p: Answer(*constrained.ipopt(p))),
}
