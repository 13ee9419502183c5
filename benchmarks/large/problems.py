"""Problems with 500 to a million variables. The first three are after MINPACK-2's applications."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd


class Case(NamedTuple):
    fun: Any
    x0: np.ndarray
    args: tuple[Any, ...] = ()
    bounds: jd.Bounds | None = None


def _slopes(v: Any) -> tuple[Any, Any]:
    return v[1:, :-1] - v[:-1, :-1], v[:-1, 1:] - v[:-1, :-1]


def torsion(side: int = 100) -> Case:
    """Elastic-plastic torsion: a quadratic, with |v| at most the distance to the boundary."""
    h = 1 / (side + 1)
    edge = h * np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1))
    distance = np.minimum.outer(edge, edge)

    def energy(v: Any) -> Any:
        dx, dy = _slopes(jnp.pad(v, 1))
        return jnp.sum(dx**2 + dy**2) / 2 - 5 * h**2 * jnp.sum(v)

    return Case(energy, np.zeros((side, side)), (), jd.Bounds(-distance, distance))


def surface(side: int = 64) -> Case:
    """The surface of least area over a square, whose edge is that of a saddle."""
    t = np.linspace(-1, 1, side + 2)
    frame = np.subtract.outer(t**2, t**2)
    frame[1:-1, 1:-1] = 0

    def area(v: Any, frame: Any) -> Any:
        dx, dy = _slopes(jnp.pad(v, 1) + frame)
        return jnp.sum(jnp.sqrt((t[1] - t[0]) ** 2 + dx**2 + dy**2)) * (t[1] - t[0])

    return Case(area, np.zeros((side, side)), (frame,))


def combustion(side: int = 200) -> Case:
    """Steady-state combustion, the Bratu problem with λ = 5."""

    def energy(v: Any) -> Any:
        dx, dy = _slopes(jnp.pad(v, 1))
        return jnp.sum(dx**2 + dy**2) / 2 - 5 * jnp.sum(jnp.exp(v)) / (side + 1) ** 2

    return Case(energy, np.zeros((side, side)))


def _blurred(image: Any) -> Any:
    for _ in range(2):
        wide = jnp.pad(image, 2)
        rows = sum(w * wide[k : k + len(image)] for k, w in enumerate((1, 4, 6, 4, 1)))
        image = sum(w * rows[:, k : k + len(image)] for k, w in enumerate((1, 4, 6, 4, 1))) / 256
    return image


def _phantom(side: int) -> np.ndarray:
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    return 0.6 * (np.hypot(x, y) < 0.7) + 0.4 * ((abs(x - 0.2) < 0.25) & (abs(y) < 0.15))


def _variation(image: Any, smoothing: float) -> Any:
    dx, dy = _slopes(image)
    return jnp.sum(jnp.sqrt(smoothing**2 + dx**2 + dy**2))


def deblurring(side: int = 128) -> Case:
    """A nonnegative image from a blurred one, with a smoothed total variation."""
    seen = np.random.default_rng(0).normal(_blurred(_phantom(side)), 0.01)

    def misfit(image: Any, seen: Any) -> Any:
        return jnp.sum((_blurred(image) - seen) ** 2) / 2 + 1e-3 * _variation(image, 0.03)

    return Case(misfit, np.full((side, side), 0.5), (seen,), jd.Bounds(0, np.inf))


def classifier(n: int = 500) -> Case:
    """Logistic regression on correlated features whose sizes span a factor of 1,000."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(4 * n, n)) + 0.5 * rng.normal(size=(4 * n, 1))
    labels = np.sign(features @ rng.normal(size=n) / n**0.5 + rng.logistic(size=4 * n) / 2)

    def loss(w: Any, signed: Any) -> Any:
        return jnp.sum(jax.nn.softplus(-(signed @ w))) + w @ w / 200

    return Case(loss, np.zeros(n), (labels[:, None] * features * np.geomspace(0.03, 30, n),))


def positions(points: int = 2500) -> Case:
    """A sparse nonlinear fit: points in a plane, from noisy distances to their neighbours."""
    import scipy.spatial

    rng = np.random.default_rng(0)
    truth = rng.random((points, 2))
    near = scipy.spatial.KDTree(truth).query(truth, 11)[1]
    first, second = near[:, 0].repeat(10), near[:, 1:].ravel()
    lengths = np.linalg.norm(truth[first] - truth[second], axis=1)

    def residuals(x: Any, first: Any, second: Any, squares: Any) -> Any:
        gaps = jnp.sum((x[first] - x[second]) ** 2, axis=1) - squares
        return jnp.concatenate([gaps * points**0.5, (x[:20] - truth[:20]).ravel()])

    data = first, second, rng.normal(lengths, 0.01 * lengths) ** 2
    return Case(jd.LeastSquares(residuals), rng.normal(truth, 0.05 / points**0.5), data)


def denoising(side: int = 1000) -> Case:
    """A million pixels, with a smoothed total variation."""
    seen = np.random.default_rng(0).normal(_phantom(side), 0.1)

    def misfit(image: Any, seen: Any) -> Any:
        return jnp.sum((image - seen) ** 2) / 2 + 0.1 * _variation(image, 0.03)

    return Case(misfit, seen, (seen,))


CASES: dict[str, Callable[[], Case]] = {
    case.__name__: case
    for case in (classifier, surface, positions, torsion, deblurring, combustion, denoising)
}
