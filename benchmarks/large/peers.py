"""SciPy with jitted derivatives, and optax. Each solver runs until f is at most a target."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.sparse.linalg

import jaxdescent as jd
from benchmarks.large.problems import Case

PATIENCE = 20  # Seconds, after which a SciPy solver counts as having failed.
Solver = Callable[[float], float]  # From the target to the last f.


def _watch(target: float, name: str) -> Callable[..., None]:
    deadline = time.monotonic() + PATIENCE

    def callback(intermediate_result: Any) -> None:
        if intermediate_result[name] <= target or time.monotonic() > deadline:
            raise StopIteration

    return callback


def scipy_solvers(case: Case) -> dict[str, Solver]:
    x0, args = case.x0.ravel(), jax.device_put(case.args)

    def flat(x: Any, args: Any, fun: Any = case.fun) -> Any:
        return fun(x.reshape(case.x0.shape), *args)

    both = jax.jit(jax.value_and_grad(flat))
    bend = jax.jit(lambda x, v, args: jax.jvp(lambda x: both(x, args)[1], (x,), (v,))[1])

    def solver(**options: Any) -> Solver:
        def value(x: np.ndarray) -> tuple[float, np.ndarray]:
            fun, grad = both(x, args)
            return float(fun), np.asarray(grad)

        return lambda target: (
            scipy.optimize.minimize(
                value, x0, jac=True, callback=_watch(target, "fun"), **options
            ).fun
        )

    sides = case.bounds and (case.bounds.lower, case.bounds.upper)
    bounds = sides and scipy.optimize.Bounds(*map(np.ravel, sides))
    endless = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    found = {"L-BFGS-B": solver(method="L-BFGS-B", bounds=bounds, options=endless)}
    if not bounds:
        products = {"hessp": lambda x, v: np.asarray(bend(x, v, args)), "options": {"gtol": 0}}
        found["trust-ncg"] = solver(method="trust-ncg", **products)
    if isinstance(case.fun, jd.LeastSquares):
        found["least_squares"] = _least_squares(lambda x: flat(x, args, case.fun.residuals), x0)
    return found


def _least_squares(residuals: Callable[[Any], Any], x0: np.ndarray) -> Solver:
    value, push = jax.jit(residuals), jax.jit(lambda x, v: jax.jvp(residuals, (x,), (v,))[1])
    pull, shape = jax.jit(lambda x, u: jax.vjp(residuals, x)[1](u)[0]), (value(x0).size, x0.size)

    def jacobian(x: np.ndarray) -> Any:
        ways = (lambda v, own=own: np.array(own(x, v.ravel())) for own in (push, pull))
        return scipy.sparse.linalg.LinearOperator(shape, *ways, dtype=float)

    def solve(target: float) -> float:
        options = {"ftol": 1e-15, "xtol": None, "gtol": None, "callback": _watch(target, "cost")}
        return scipy.optimize.least_squares(
            lambda x: np.array(value(x)), x0, jacobian, **options
        ).cost

    return solve


def optax_solver(case: Case) -> Solver:
    """Its L-BFGS in one compiled loop. It takes no bounds."""
    optimiser = optax.lbfgs()

    @jax.jit
    def solve(x0: Any, args: Any, target: float) -> Any:
        def fun(x: Any) -> Any:
            return case.fun(x, *args)

        def step(carry: Any) -> Any:
            x, state, _, count = carry
            value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
            move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            return x + move, state, optax.tree.get(state, "value"), count + 1

        first = x0, optimiser.init(x0), jnp.inf, 0
        return jax.lax.while_loop(lambda c: (c[2] > target) & (c[3] < 10_000), step, first)[2]

    return lambda target: float(solve(case.x0, case.args, target))
