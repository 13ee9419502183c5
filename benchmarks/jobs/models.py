"""Models from public JAX libraries, with simulated data, in float64.

Each function imports its library and returns a `Job`. Nothing is traced or compiled until
`simulate` is called, which happens in a process of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Rng = np.random.Generator
Data = tuple[np.ndarray, np.ndarray]  # The starts, and the data of each.


class Job(NamedTuple):
    """A batch of problems.

    Attributes:
        kind: "scalar" minimises `fun(p, data)`, and "residuals" its sum of squares. "curve" fits
            `fun(xdata, *p)` to the data, with error bars.
    """

    kind: str
    fun: Callable[..., jax.Array]
    simulate: Callable[[Rng], Data]
    bounds: tuple[list[float], list[float]] | None = None
    xdata: Any = None


def _curves(model: Callable[..., Any], x: Any, truth: np.ndarray, noise: float, rng: Rng) -> Any:
    exact = np.asarray(jax.jit(jax.vmap(lambda p: model(x, *p)))(truth))
    return exact + noise * rng.normal(size=exact.shape)


def arm() -> Job:
    """2,000 poses of a six-joint arm (jaxlie)"""
    from jaxlie import SE3

    axes = np.array([[0, 0, 1], [0, 1, 0], [0, 1, 0], [1, 0, 0], [0, 1, 0], [1, 0, 0]], float)
    joints = np.array([[0, 0, 0], [0, 0, 4], [4, 0, 4], [6, 0, 5], [8, 0, 5], [9, 0, 5]]) / 10
    twists = np.hstack([np.cross(joints, axes), axes])

    def pose(angles: jax.Array) -> Any:
        hand = SE3.identity()
        for k, twist in enumerate(twists):
            hand = hand @ SE3.exp(twist * angles[k])
        return hand

    def simulate(rng: Rng) -> Data:
        truth = rng.uniform(-1.5, 1.5, (2000, 6))
        targets = jax.jit(jax.vmap(lambda angles: pose(angles).wxyz_xyz))(truth)
        return truth + rng.normal(0, 0.4, truth.shape), np.asarray(targets)

    return Job("residuals", lambda q, target: (SE3(target).inverse() @ pose(q)).log(), simulate)


def _light_curve() -> Callable[..., jax.Array]:
    from jaxoplanet.light_curves import limb_dark_light_curve
    from jaxoplanet.orbits import TransitOrbit

    def flux(t: Any, middle: Any, duration: Any, impact: Any, ratio: Any, *rest: Any) -> jax.Array:
        orbit = TransitOrbit(
            period=3.0,
            duration=duration,
            time_transit=middle,
            impact_param=impact,
            radius_ratio=ratio,
        )
        return rest[2] + limb_dark_light_curve(orbit, jnp.stack(rest[:2]))(t)

    return flux


def transit() -> Job:
    """200 bounded transit light curves (jaxoplanet)"""
    flux, t = _light_curve(), np.linspace(-0.12, 0.12, 150)

    def simulate(rng: Rng) -> Data:
        low, high = [-0.01, 0.11, 0.2, 0.08, 0.2, 0.1, 1], [0.01, 0.14, 0.6, 0.12, 0.5, 0.3, 1]
        ys = _curves(flux, t, rng.uniform(low, high, (200, 7)), 2e-4, rng)
        return np.tile([0, 0.12, 0.4, 0.1, 0.3, 0.2, 1], (200, 1)), ys

    bounds = [-0.05, 0.05, 0, 0.01, 0, 0, 0.9], [0.05, 0.2, 0.95, 0.3, 1, 1, 1.1]
    return Job("curve", flux, simulate, bounds, t)


def trajectory(change: Callable[..., jax.Array], first: list[float]) -> Callable[..., jax.Array]:
    """y at 20 times, by an adaptive solve of y' = `change(t, y, k)`, as a function of log k."""
    import diffrax

    def path(logs: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(change), diffrax.Tsit5(), 0, 10, 0.1, jnp.array(first)),
            args=jnp.exp(logs),
            saveat=diffrax.SaveAt(ts=np.linspace(0.5, 10, 20)),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
            throw=False,
        ).ys

    return path


def ode() -> Job:
    """256 fits of an adaptive ODE solve (diffrax)"""

    def predation(t: Any, y: jax.Array, k: jax.Array) -> jax.Array:
        return y * jnp.stack([k[0] - k[1] * y[1], k[2] * y[0] - k[3]])

    path = trajectory(predation, [3.0, 1.0])

    def simulate(rng: Rng) -> Data:
        usual = np.log([1.0, 0.5, 0.4, 0.8])
        truth = usual + rng.uniform(-0.2, 0.2, (256, 4))
        return np.tile(usual, (256, 1)), _curves(lambda _, p: path(p), 0, truth[:, None], 0.05, rng)

    return Job("scalar", lambda p, seen: jnp.sum((path(p) - seen) ** 2), simulate)


def _gaussian_process(count: int) -> Job:
    import tinygp

    t = np.sort(np.random.default_rng(1).uniform(0, 10, 50))

    def misfit(p: jax.Array, y: jax.Array) -> jax.Array:
        kernel = jnp.exp(p[0]) * tinygp.kernels.Matern52(jnp.exp(p[1]))
        return -tinygp.GaussianProcess(kernel, t, diag=jnp.exp(p[2]), mean=p[3]).log_probability(y)

    def simulate(rng: Rng) -> Data:
        waves = np.sin(rng.uniform(1, 2, (count, 1)) * t + rng.uniform(0, 6, (count, 1)))
        return np.tile([0.0, 0, -2, 0], (count, 1)), waves + 0.2 * rng.normal(size=waves.shape)

    return Job("scalar", misfit, simulate)


def process() -> Job:
    """500 Gaussian processes, by Cholesky (tinygp)"""
    return _gaussian_process(500)


def circuit() -> Job:
    """500 ground states of a four-qubit circuit, in complex numbers (qujax)"""
    import qujax

    turns, links = [[k] for k in range(4)], [[k, k + 1] for k in range(3)]
    angles = [*turns, *[[]] * 3, *([k] for k in range(4, 8))]
    gates = ["Ry"] * 4 + ["CZ"] * 3 + ["Ry"] * 4
    state = qujax.get_params_to_statetensor_func(gates, turns + links + turns, angles, 4)
    expectation = qujax.get_statetensor_to_expectation_func
    bonds, spins = (
        expectation([["Z", "Z"]] * 3, links, [1] * 3),
        expectation([["X"]] * 4, turns, [1] * 4),
    )

    def energy(p: jax.Array, field: jax.Array) -> jax.Array:
        amplitudes = state(p)
        return bonds(amplitudes) + field * spins(amplitudes)

    def simulate(rng: Rng) -> Data:
        return rng.uniform(0, 2, (500, 8)), rng.uniform(0.5, 1.5, 500)

    return Job("scalar", energy, simulate)


def markov() -> Job:
    """300 hidden Markov models of 200 observations (dynamax)"""
    from dynamax.hidden_markov_model.inference import hmm_filter

    def misfit(p: jax.Array, y: jax.Array) -> jax.Array:
        stay = jax.nn.sigmoid(p[4:])
        moves = jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
        likelihoods = jax.scipy.stats.norm.logpdf(y[:, None], p[:2], jnp.exp(p[2:4]))
        return -hmm_filter(jnp.full(2, 0.5), moves, likelihoods).marginal_loglik

    def simulate(rng: Rng) -> Data:
        states = np.cumsum(rng.random((300, 200)) < 0.1, axis=1) % 2
        return np.tile([-0.5, 1.5, 0, 0, 1, 1], (300, 1)), rng.normal(2.0 * states, 0.7)

    return Job("scalar", misfit, simulate)


def counts() -> Job:
    """1,000 posterior modes of a negative binomial regression (numpyro)"""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer.util import potential_energy

    features = np.c_[np.ones(200), np.random.default_rng(1).normal(size=(200, 4))]

    def model(seen: jax.Array) -> None:
        slopes = numpyro.sample("slopes", dist.Normal(0, 2).expand([5]).to_event(1))
        shape = numpyro.sample("shape", dist.LogNormal(1, 1))
        numpyro.sample("seen", dist.NegativeBinomial2(jnp.exp(features @ slopes), shape), obs=seen)

    def misfit(p: jax.Array, seen: jax.Array) -> jax.Array:
        return potential_energy(model, (seen,), {}, {"slopes": p[:5], "shape": p[5]})

    def simulate(rng: Rng) -> Data:
        means = np.exp(1.5 + rng.normal(0, 0.3, (1000, 5)) @ features.T)
        return np.zeros((1000, 6)), rng.negative_binomial(4, 4 / (4 + means)).astype(float)

    return Job("scalar", misfit, simulate)


def harmonics() -> Job:
    """2,000 fibre directions from spherical harmonics (e3nn-jax)"""
    import e3nn_jax as e3nn

    def signal(p: jax.Array) -> jax.Array:
        axis = e3nn.angles_to_xyz(p[0], p[1])
        parts = e3nn.spherical_harmonics("2e + 4e + 6e", axis, normalize=True).array
        return p[2] * parts * jnp.exp(-p[3] * np.repeat([6, 20, 42], [5, 9, 13]))

    def simulate(rng: Rng) -> Data:
        truth = rng.uniform([0, 0.5, 0.5, 0.01], [6, 2.6, 2, 0.05], (2000, 4))
        starts = np.c_[truth[:, :2] + rng.normal(0, 0.2, (2000, 2)), np.tile([1, 0.03], (2000, 1))]
        return starts, _curves(lambda _, p: signal(p), 0, truth[:, None], 0.02, rng)

    return Job("residuals", lambda p, seen: signal(p) - seen, simulate)


def damped_cosine(t: Any, height: Any, rate: Any, speed: Any, phase: Any) -> jax.Array:
    return height * jnp.exp(-rate * t) * jnp.cos(speed * t + phase)


def one_curve() -> Job:
    """One damped cosine of 50 points, with error bars"""
    t = np.linspace(0, 10, 50)

    def simulate(rng: Rng) -> Data:
        ys = _curves(damped_cosine, t, np.array([[2.0, 0.3, 2.0, 0.5]]), 0.05, rng)
        return np.array([[1.5, 0.2, 1.9, 0.3]]), ys

    return Job("curve", damped_cosine, simulate, None, t)


def one_process() -> Job:
    """One Gaussian process (tinygp)"""
    return _gaussian_process(1)


BATCHES = arm, transit, ode, process, circuit, markov, counts, harmonics
JOBS = {make.__name__: make for make in (*BATCHES, one_curve, one_process)}


def load(name: str) -> Job:
    jax.config.update("jax_enable_x64", True)
    return JOBS[name]()


def simulated(name: str) -> Data:
    return load(name).simulate(np.random.default_rng(0))
