"""Forty models that people fit, with usual values and the dimensions of their parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.numpy import cos, exp, log, sin, sqrt, tanh
from jax.scipy.special import erf, erfc

# The powers of the units of x and of y.
ONE, X, Y, RATE, SLOPE, AREA = (0, 0), (1, 0), (0, 1), (-1, 0), (-1, 1), (1, 1)


class Model(NamedTuple):
    """`parameters` holds the true value and the dimension of each."""

    fun: Callable[..., Any]
    x: np.ndarray
    parameters: list[tuple[float, tuple[float, float]]]


def _gauss(x: Any, centre: Any, width: Any) -> Any:
    return exp(-(((x - centre) / width) ** 2) / 2)


def _lorentz(x: Any, centre: Any, width: Any) -> Any:
    return 1 / (1 + ((x - centre) / width) ** 2)


def _tailed(x: Any, height: Any, centre: Any, width: Any, tau: Any) -> Any:
    u, k = (x - centre) / width, width / tau
    return height * k * exp(k * k / 2 - k * u) * erfc((k - u) / 2**0.5)


_AXIS, _TIME = np.linspace(0, 10, 80), np.linspace(0, 10, 40)
_DOSE = np.repeat(np.r_[0, np.logspace(-2, 2, 9)], 3)
_B = np.array([0, 10, 20, 30, 40, 60, 80, 100, 150, 200, 300, 400, 600, 800, 1000.0])
_HIGH_B, _OMEGA = np.linspace(0, 3000, 25), np.logspace(-2, 2, 30)
_PEAK = [(4.0, Y), (5.0, X), (0.8, X)]

# fmt: off
MODELS = {
    # Spectroscopy
    "Gaussian": Model(lambda x, a, c, w, b: a * _gauss(x, c, w) + b, _AXIS, [*_PEAK, (1, Y)]),
    "Lorentzian": Model(lambda x, a, c, w, b: a * _lorentz(x, c, w) + b, _AXIS, [*_PEAK, (1, Y)]),
    "Pseudo-Voigt": Model(
        lambda x, a, c, w, s: a * (s * _lorentz(x, c, w) + (1 - s) * _gauss(x, c, w / 1.177)),
        _AXIS, [*_PEAK, (0.4, ONE)]),
    "Two Gaussians": Model(
        lambda x, a, c, w, b, d, v: a * _gauss(x, c, w) + b * _gauss(x, d, v),
        _AXIS, [(4, Y), (3, X), (0.9, X), (2.5, Y), (7, X), (1.1, X)]),
    "Gaussian area on a slope": Model(
        lambda x, area, c, w, b, s: area / (2.5066 * w) * _gauss(x, c, w) + b + s * x,
        _AXIS, [(8, AREA), *_PEAK[1:], (1, Y), (0.1, SLOPE)]),
    "Fano": Model(
        lambda x, a, c, w, q: a * (q + (x - c) / w) ** 2 * _lorentz(x, c, w),
        _AXIS, [*_PEAK, (1.5, ONE)]),
    "Tailed Gaussian": Model(_tailed, _AXIS, [(4, Y), (3, X), (0.8, X), (1.5, X)]),
    "Moffat": Model(lambda x, a, c, w, p: a * _lorentz(x, c, w) ** p, _AXIS, [*_PEAK, (2, ONE)]),
    "Absorption edge": Model(
        lambda x, a, c, w, b: a * erf((x - c) / w) + b, _AXIS, [*_PEAK, (5, Y)]),
    "Damped oscillation": Model(
        lambda t, a, tau, w, p: a * exp(-t / tau) * cos(w * t + p),
        _AXIS, [(2, Y), (4, X), (1.5, RATE), (0.5, ONE)]),
    # Kinetics
    "Decay": Model(
        lambda t, a, k, b: a * exp(-k * t) + b, _TIME, [(5, Y), (0.6, RATE), (1, Y)]),
    "Two lifetimes": Model(
        lambda t, a, s, b, u: a * exp(-t / s) + b * exp(-t / u),
        _AXIS, [(5, Y), (0.4, X), (3, Y), (4, X)]),
    "Stretched exponential": Model(
        lambda t, a, tau, p: a * exp(-((t / tau) ** p)), _TIME, [(5, Y), (2, X), (0.6, ONE)]),
    "Michaelis-Menten": Model(lambda s, v, k: v * s / (k + s), _TIME, [(3, Y), (1.5, X)]),
    "Substrate inhibition": Model(
        lambda s, v, k, i: v * s / (k + s * (1 + s / i)), _TIME, [(3, Y), (0.8, X), (5, X)]),
    "Bateman": Model(
        lambda t, a, u, e: a * u / (u - e) * (exp(-e * t) - exp(-u * t)),
        _TIME, [(5, Y), (1.5, RATE), (0.25, RATE)]),
    "Second order": Model(lambda t, a, k: a / (1 + k * t), _TIME, [(4, Y), (0.7, RATE)]),
    "Avrami": Model(
        lambda t, a, k, n: a * (1 - exp(-((k * t) ** n))),
        _TIME, [(2, Y), (0.3, RATE), (2.5, ONE)]),
    "Arrhenius": Model(
        lambda t, a, e: a * exp(-e / t), np.linspace(280, 380, 20), [(400, Y), (2000, X)]),
    "Inversion recovery": Model(
        lambda t, a, s, tau: a * (1 - s * exp(-t / tau)), _TIME, [(3, Y), (1.9, ONE), (2, X)]),
    # Dose and response
    "Hill": Model(
        lambda d, a, k, n: a / (1 + (k / d) ** n), _DOSE, [(10, Y), (1.2, X), (1.4, ONE)]),
    "Four-parameter logistic": Model(
        lambda d, a, b, k, n: b + (a - b) / (1 + (d / k) ** n),
        _DOSE, [(10, Y), (1, Y), (0.8, X), (0.7, ONE)]),
    "Five-parameter logistic": Model(
        lambda d, a, b, k, n, s: b + (a - b) / (1 + (d / k) ** n) ** s,
        _DOSE, [(10, Y), (1, Y), (0.5, X), (1.5, ONE), (0.6, ONE)]),
    "Log-dose sigmoid": Model(
        lambda d, a, k, n: a / (1 + exp(n * log(d / k))), _DOSE, [(10, Y), (2, X), (1.1, ONE)]),
    "Boltzmann": Model(
        lambda v, a, c, w, b: b + a / (1 + exp((c - v) / w)), _AXIS, [*_PEAK, (1, Y)]),
    "Sips": Model(
        lambda c, a, k, n: a * (k * c) ** n / (1 + (k * c) ** n),
        _DOSE, [(3, Y), (0.7, RATE), (0.8, ONE)]),
    # Diffusion MRI
    "Apparent diffusion": Model(lambda b, s, d: s * exp(-b * d), _B, [(1e3, Y), (1e-3, RATE)]),
    "IVIM": Model(
        lambda b, s, f, p, d: s * (f * exp(-b * p) + (1 - f) * exp(-b * d)),
        _B, [(1e3, Y), (0.25, ONE), (0.03, RATE), (1e-3, RATE)]),
    "Kurtosis": Model(
        lambda b, s, d, k: s * exp(-b * d + (b * d) ** 2 * k / 6),
        _HIGH_B, [(1e3, Y), (8e-4, RATE), (0.9, ONE)]),
    "Gamma diffusion": Model(
        lambda b, s, t, k: s / (1 + b * t) ** k, _HIGH_B, [(1e3, Y), (6e-4, RATE), (2, ONE)]),
    # Impedance
    "Randles": Model(
        lambda w, s, r, tau: s + r / (1 + 1j * w * tau), _OMEGA, [(10, Y), (100, Y), (1.5, RATE)]),
    "Cole-Cole": Model(
        lambda w, s, r, tau, p: s + r / (1 + (w * tau) ** p * exp(0.5j * np.pi * p)),
        _OMEGA, [(10, Y), (100, Y), (1.5, RATE), (0.8, ONE)]),
    "Two arcs": Model(
        lambda w, r, s, q, u: r / (1 + 1j * w * s) + q / (1 + 1j * w * u),
        _OMEGA, [(40, Y), (0.1, RATE), (100, Y), (8, RATE)]),
    "Warburg": Model(
        lambda w, s, r, tau: s + r * tanh(sqrt(1j * w * tau)) / sqrt(1j * w * tau),
        _OMEGA, [(10, Y), (100, Y), (2, RATE)]),
    # Growth
    "Logistic": Model(
        lambda t, k, r, c: k / (1 + exp(-r * (t - c))), _TIME, [(9, Y), (1.2, RATE), (4, X)]),
    "Gompertz": Model(
        lambda t, k, r, c: k * exp(-exp(-r * (t - c))), _TIME, [(9, Y), (0.8, RATE), (3, X)]),
    "Richards": Model(
        lambda t, k, r, c, v: k / (1 + v * exp(-r * (t - c))) ** (1 / v),
        _AXIS, [(9, Y), (1.5, RATE), (4, X), (2, ONE)]),
    "von Bertalanffy": Model(
        lambda t, a, k, c: a * (1 - exp(-k * (t - c))) ** 3,
        _TIME, [(9, Y), (0.4, RATE), (-1, X)]),
    "Square-root law": Model(lambda t, a, k: a * (1 + sqrt(k * t)), _TIME, [(2, Y), (0.8, RATE)]),
    "Seasonal trend": Model(
        lambda t, b, s, a, w: b + s * t + a * sin(w * t),
        _AXIS, [(3, Y), (0.4, SLOPE), (1.5, Y), (0.9, RATE)]),
}
# fmt: on
