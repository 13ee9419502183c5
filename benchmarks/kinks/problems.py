"""Twenty convex problems with their exact minima, and nonconvex ones with one local minimum."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize


class Case(NamedTuple):
    name: str
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    n: int
    minimum: float
    bounds: Any = None


def deviations(x: Any, a: Any, y: Any) -> Any:
    return jnp.sum(jnp.abs(a @ x - y))


def quantile(x: Any, a: Any, y: Any, tau: Any) -> Any:
    r = y - a @ x
    return jnp.mean(jnp.where(r > 0, tau * r, (tau - 1) * r))


def minimax(x: Any, a: Any, y: Any) -> Any:
    return jnp.max(jnp.abs(a @ x - y))


def hinge(x: Any, a: Any, weight: Any) -> Any:
    return jnp.sum(jnp.maximum(0, 1 - a @ x)) + weight * jnp.sum(jnp.abs(x))


def lasso(x: Any, a: Any, y: Any, weight: Any) -> Any:
    return jnp.sum((a @ x - y) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))


def linear_programme(a: Any, y: Any, above: Any, below: Any, bounds: Any) -> np.ndarray:
    """The x that minimises Σ `above` max(r, 0) + `below` max(-r, 0), where r = y - A x."""
    m, n = a.shape
    costs = np.concatenate([np.zeros(n), above + np.zeros(m), below + np.zeros(m)])
    limits = [bounds or (None, None)] * n + [(0, None)] * (2 * m)
    matrix = np.hstack([a, np.eye(m), -np.eye(m)])
    return scipy.optimize.linprog(costs, A_eq=matrix, b_eq=y, bounds=limits).x[:n]


def _chebyshev(a: Any, y: Any, bounds: Any) -> np.ndarray:
    """A second programme, on the scaled residuals of the first, gives the last digits."""
    (m, n), x, size = a.shape, np.zeros(a.shape[1]), 1.0
    matrix = np.block([[a, -np.ones((m, 1))], [-a, -np.ones((m, 1))]])
    for _ in range(2):
        r, limits = (y - a @ x) / size, (np.array(bounds or (-np.inf, np.inf)) - x[:, None]) / size
        limits = np.vstack([limits, [0, np.inf]])
        found = scipy.optimize.linprog(np.eye(n + 1)[n], matrix, np.append(r, -r), bounds=limits)
        x, size = x + size * found.x[:n], found.fun
    return x


def _coordinate_descent(a: Any, y: Any, weight: float, bounds: Any) -> np.ndarray:
    gram, side, x = a.T @ a, a.T @ y, np.zeros(a.shape[1])
    for k in list(range(len(x))) * 2000:
        z = side[k] - gram[k] @ x + gram[k, k] * x[k]
        x[k] = np.sign(z) * max(abs(z) - weight, 0) / gram[k, k]
        x[k] = min(max(x[k], bounds[0]), bounds[1]) if bounds else x[k]
    return x


def _case(kind: str, fun: Callable[..., Any], args: Any, x: np.ndarray, bounds: Any) -> Case:
    with jax.enable_x64(True):
        least = float(fun(x, *map(np.copy, args)))
    return Case(
        f"{kind}, n = {x.size}{', bounded' * bool(bounds)}", fun, args, x.size, least, bounds
    )


def convex() -> Iterator[Case]:
    """The columns of the problems in 20 variables have sizes from 1e-2 to 1e2."""
    rng = np.random.default_rng(0)
    for n, bounds in ((5, None), (12, (-0.5, 0.7)), (20, None), (50, None)):
        m, truth = 6 * n + 1, rng.normal(size=n) * (rng.random(n) < 0.7)
        a = rng.normal(size=(m, n)) + 0.7 * rng.normal(size=(m, 1))
        y = a @ truth + rng.standard_t(2, m)
        a = a * np.geomspace(1e-2, 1e2, n) if n == 20 else a
        yield _case("Deviations", deviations, (a, y), linear_programme(a, y, 1, 1, bounds), bounds)
        yield _case(
            "Quantile", quantile, (a, y, 0.9), linear_programme(a, y, 0.9, 0.1, bounds), bounds
        )
        t = np.linspace(-1, 1, 101)
        data = (np.vander(t, 7), np.exp(1.5 * t)) if n == 5 else (a, y)
        yield _case("Minimax", minimax, data, _chebyshev(*data, bounds), bounds)
        signed, weights = a * np.sign(y)[:, None], np.full(n, 0.5)
        rows = np.vstack([signed, np.eye(n)]), np.append(np.ones(m), np.zeros(n))
        sides = (np.append(np.full(m, own), weights) for own in (1, 0))
        yield _case("Hinge", hinge, (signed, 0.5), linear_programme(*rows, *sides, bounds), bounds)
        yield _case("Lasso", lasso, (a, y, m / 4), _coordinate_descent(a, y, m / 4, bounds), bounds)


def _crescent(x: Any) -> Any:
    bowl = x[:-1] ** 2 + (x[1:] - 1) ** 2
    return jnp.sum(jnp.maximum(bowl + x[1:] - 1, -bowl + x[1:] + 1))


def _mifflin(x: Any) -> Any:
    excess = x @ x - 1
    return -x[0] + 2 * excess + 1.75 * jnp.abs(excess)


def _active_faces(x: Any) -> Any:
    return jnp.max(jnp.log1p(jnp.abs(jnp.append(x, jnp.sum(x)))))


def _nesterov(x: Any) -> Any:
    """It has 2ⁿ⁻¹ points where a combination of the gradients is zero, and one is a minimum."""
    return jnp.abs(x[0] - 1) / 4 + jnp.sum(jnp.abs(x[1:] - 2 * jnp.abs(x[:-1]) + 1))


def _cusp(x: Any) -> Any:
    """Bukin's sixth function, a curved valley with infinitely steep sides."""
    return 100 * jnp.sqrt(jnp.abs(x[1] - x[0] ** 2 / 100)) + jnp.abs(x[0] + 10) / 100


def nonconvex() -> Iterator[Case]:
    """Crescent and Mifflin 2 are from Lukšan and Vlček's collection."""
    yield Case("Crescent", _crescent, (), 2, 0)
    yield Case("Mifflin 2", _mifflin, (), 2, -1)
    yield Case("Active faces, n = 10", _active_faces, (), 10, 0)
    yield Case(
        "Rosenbrock, kinked", lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2, (), 2, 0
    )
    yield from (Case(f"Nesterov, n = {n}", _nesterov, (), n, 0) for n in (2, 5))
    yield Case("Bukin 6", _cusp, (), 2, 0)
