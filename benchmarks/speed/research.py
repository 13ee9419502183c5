"""Fits and likelihoods of the kinds that researchers bring, on simulated data, in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Rng = np.random.Generator


class Job(NamedTuple):
    """Minimise `fun(x, *own)` from each start. `own` has a row for each."""

    fun: Callable[..., jax.Array]
    starts: np.ndarray
    own: tuple[np.ndarray, ...] = ()


def logistic(rng: Rng) -> Job:
    """Logistic regression, 4,000 rows, 256 bootstrap samples"""
    features = np.c_[np.ones(4000), rng.normal(size=(4000, 7))]
    labels = rng.random(4000) < 1 / (1 + np.exp(-features @ rng.normal(size=8) / 2))

    def fun(beta: jax.Array, weights: jax.Array) -> jax.Array:
        z = features @ beta
        return jnp.sum(weights * (jnp.logaddexp(0, z) - labels * z))

    return Job(fun, np.zeros((256, 8)), (rng.poisson(size=(256, 4000)).astype(float),))


def mixture(rng: Rng) -> Job:
    """Mixture of three Gaussians, 500 points"""
    data = rng.normal([-3, 0, 4], [1, 0.6, 1.5], (500, 3))[np.arange(500), rng.integers(0, 3, 500)]

    def fun(p: jax.Array) -> jax.Array:
        weights = jax.nn.log_softmax(jnp.append(p[6:], 0))
        parts = jax.scipy.stats.norm.logpdf(data[:, None], p[:3], jnp.exp(p[3:6]))
        return -jnp.sum(jax.nn.logsumexp(weights + parts, axis=1))

    return Job(fun, np.c_[rng.uniform(-5, 5, (256, 3)), rng.uniform(-0.5, 0.5, (256, 5))])


def gaussian_process(rng: Rng) -> Job:
    """Gaussian process, 60 × 60 Cholesky"""
    t = np.sort(rng.uniform(0, 10, 60))
    y, squares = np.sin(t) + 0.2 * rng.normal(size=60), (t[:, None] - t) ** 2

    def fun(p: jax.Array) -> jax.Array:
        kernel = jnp.exp(p[0] - squares * jnp.exp(-2 * p[1]) / 2) + jnp.exp(p[2]) * np.eye(60)
        factor = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    return Job(fun, rng.uniform([-1, -1, -4], [1, 1, 0], (128, 3)))


def garch(rng: Rng) -> Job:
    """GARCH(1, 1), a scan of 500"""
    returns, variance = np.zeros(500), 1.0
    for k in range(500):
        returns[k] = np.sqrt(variance) * rng.normal()
        variance = 0.1 + 0.2 * returns[k] ** 2 + 0.7 * variance

    def fun(p: jax.Array) -> jax.Array:
        floor, (shock, memory, _) = jnp.exp(p[1]), jax.nn.softmax(jnp.append(p[2:], 0))

        def step(variance: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
            square = (value - p[0]) ** 2
            return floor + shock * square + memory * variance, jnp.log(variance) + square / variance

        return jnp.sum(jax.lax.scan(step, jnp.ones_like(floor), returns)[1]) / 2

    return Job(fun, rng.uniform([-0.2, -3, -1, 0], [0.2, -1, 1, 2], (256, 4)))


def _predation(y: jax.Array, rates: jax.Array) -> jax.Array:
    return y * jnp.stack([rates[0] - rates[1] * y[1], rates[2] * y[0] - rates[3]])


def _ode_fit(rng: Rng, path: Callable[[jax.Array], jax.Array], count: int) -> Job:
    truth = np.log([1.0, 0.5, 0.4, 0.8])
    seen = np.asarray(jax.jit(path)(np.exp(truth)))
    seen = seen + 0.05 * rng.normal(size=seen.shape)
    starts = truth + rng.uniform(-0.4, 0.4, (count, 4))
    return Job(lambda p: jnp.sum((path(jnp.exp(p)) - seen) ** 2), starts)


def runge_kutta(rng: Rng) -> Job:
    """ODE fit, 100 fixed Runge-Kutta steps"""

    def path(rates: jax.Array) -> jax.Array:
        def step(y: jax.Array, _: None, h: float = 0.1) -> tuple[jax.Array, jax.Array]:
            a = _predation(y, rates)
            b = _predation(y + h / 2 * a, rates)
            c = _predation(y + h / 2 * b, rates)
            y += h / 6 * (a + 2 * b + 2 * c + _predation(y + h * c, rates))
            return y, y

        return jax.lax.scan(step, jnp.array([3.0, 1.0]), length=100)[1]

    return _ode_fit(rng, path, 256)


def adaptive(rng: Rng) -> Job:
    """ODE fit, adaptive diffrax solve"""
    import diffrax

    term = diffrax.ODETerm(lambda t, y, rates: _predation(y, rates))
    options: dict[str, Any] = {
        "saveat": diffrax.SaveAt(ts=np.linspace(0.5, 10, 20)),
        "stepsize_controller": diffrax.PIDController(rtol=1e-6, atol=1e-8),
        "max_steps": 256,
        "throw": False,
    }

    def path(rates: jax.Array) -> jax.Array:
        first = jnp.array([3.0, 1.0])
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, first, rates, **options).ys

    return _ode_fit(rng, path, 64)


def network(rng: Rng) -> Job:
    """Network of six tanh units, 64 points"""
    t = np.linspace(-2, 2, 64)
    y = np.sin(2 * t) + 0.1 * rng.normal(size=64)

    def fun(p: jax.Array) -> jax.Array:
        hidden = jnp.tanh(t[:, None] * p[:6] + p[6:12])
        return jnp.sum((hidden @ p[12:18] + p[18] - y) ** 2) + 0.01 * p @ p

    return Job(fun, rng.normal(size=(256, 19)))


def images(rng: Rng) -> Job:
    """4,096 spots on 7 × 7 pixels"""
    rows, columns = np.mgrid[:7, :7].reshape(2, -1)

    def spot(p: Any, xp: Any) -> Any:
        return p[0] * xp.exp(-((rows - p[1]) ** 2 + (columns - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]

    truth = rng.uniform([300, 2.5, 2.5, 0.9, 5], [700, 3.5, 3.5, 1.4, 20], (4096, 5))
    counts = rng.poisson(spot(truth.T[..., None], np)).astype(float)
    starts = truth * rng.uniform(0.8, 1.2, truth.shape)
    return Job(lambda p, seen: jnp.sum((spot(p, jnp) - seen) ** 2), starts, (counts,))


JOBS = {
    make.__name__: make
    for make in (logistic, mixture, gaussian_process, garch, runge_kutta, network, images, adaptive)
}


def load(name: str) -> Job:
    jax.config.update("jax_enable_x64", True)
    return JOBS[name](np.random.default_rng(0))
