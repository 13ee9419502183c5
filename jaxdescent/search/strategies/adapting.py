"""Sample from a Gaussian that adapts its covariance to the ranks of the values: CMA-ES.

It needs no gradient, and a wide sample sees the shape of the landscape through its ripples. The
update and its rates are those of Hansen's tutorial (2016), with negative weights, and with the
Cholesky factor in place of the symmetric root. Wide attempts double their sample each time (Auger
and Hansen, 2005), and share the work with small, narrow ones (Hansen, 2009).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.search.ground import Ground
from jaxdescent.search.population import Ends
from jaxdescent.search.strategies.moves import mirrored

MAX_VARIABLES = 256  # The matrix takes about n² samples to learn.
_LEAST, _FIRST, _MOST = 16, 64, 4096  # Points in a generation.
_SPREAD = 0.2  # In widths of the box.
_HOPELESS = 300  # An attempt ends once the best value is so many times its recent range below it.


class _Rates(NamedTuple):
    weights: np.ndarray
    mass: float  # The number of points that the mean is worth.
    path: float
    stride: float
    rank_one: float
    rank_many: float
    damping: float


@functools.cache
def _rates(n: int, count: int) -> _Rates:
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = raw[raw > 0], raw[raw <= 0]
    mass, bad_mass = (w.sum() ** 2 / np.sum(w**2) for w in (good, bad))
    one = 2 / ((n + 1.3) ** 2 + mass)
    many = min(1 - one, 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
    against = min(1 + one / many, 1 + 2 * bad_mass / (mass + 2), (1 - one - many) / (n * many))
    weights = np.concatenate([good / good.sum(), against * bad / -bad.sum()])
    path, stride = (4 + mass / n) / (n + 4 + 2 * mass / n), (mass + 2) / (n + mass + 5)
    damping = 1 + stride + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1)
    return _Rates(weights, mass, path, stride, one, many, damping)


class Adapting:
    """The first attempt is centred on `seed`, if there is one."""

    def __init__(self, seed: np.ndarray | None) -> None:
        self.mean: Any = seed
        self.wide_count, self.wide_work, self.narrow_work, self.count = _FIRST // 2, 0, 0, 0

    def _begin(self, ground: Ground) -> None:
        n, rng = ground.n, ground.rng
        self.is_wide = self.wide_work <= self.narrow_work
        if self.is_wide:
            self.wide_count = self.count = min(2 * self.wide_count, _MOST)
            self.spread = _SPREAD
        else:
            self.count = _LEAST * int((self.wide_count / 2 / _LEAST) ** (rng.random() ** 2))
            self.spread = _SPREAD * 10 ** (-2 * rng.random())
        if self.mean is None:
            self.mean = rng.uniform(0.1, 0.9, n)
        self.matrix = self.factor = np.eye(n)
        self.path = self.stride = np.zeros(n)
        self.point, self.cost = self.mean, math.inf
        self.bests: list[float] = []
        self.medians: list[float] = []

    def step(self, ground: Ground) -> Ends | None:
        if not self.count:
            self._begin(ground)
        normal = ground.rng.standard_normal((self.count, ground.n))
        points = mirrored(self.mean + normal @ (self.spread * self.factor.T))
        before, costs = ground.bill, ground.values(points)
        order = np.argsort(costs, kind="stable")
        best, median = float(costs[order[0]]), float(costs[order[self.count // 2]])
        if best < self.cost:
            self.point, self.cost = points[order[0]], best
        self.bests, self.medians = [*self.bests, best], [*self.medians, median]
        self.wide_work += self.is_wide * (ground.bill - before)
        self.narrow_work += (not self.is_wide) * (ground.bill - before)
        if self._adapt(normal[order]) and not self._is_spent(ground):
            return None
        self.count, self.mean = 0, None
        return ground.descend(self.point[None])[0]

    def _adapt(self, normal: np.ndarray) -> bool:
        """Learn from the ranked draws, and say whether the matrix is still positive."""
        (count, n), steps = normal.shape, normal @ self.factor.T
        weights, mass, path, stride, one, many, damping = _rates(n, count)
        pull = np.maximum(weights, 0) @ normal
        self.mean = self.mean + self.spread * (self.factor @ pull)
        self.stride = (1 - stride) * self.stride + math.sqrt(stride * (2 - stride) * mass) * pull
        length = math.sqrt(self.stride @ self.stride) / (
            math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        )
        steady = length < (1.4 + 2 / (n + 1)) * math.sqrt(1 - (1 - stride) ** (2 * len(self.bests)))
        self.path = (1 - path) * self.path + steady * math.sqrt(path * (2 - path) * mass) * (
            self.factor @ pull
        )
        shares = np.where(weights < 0, weights * n / np.einsum("ij,ij->i", normal, normal), weights)
        kept = 1 - one - many * weights.sum() + one * (not steady) * path * (2 - path)
        learnt = one * self.path[:, None] * self.path + (many * shares * steps.T) @ steps
        self.matrix = kept * self.matrix + learnt
        self.spread *= math.exp(min(1, stride / damping * (length - 1)))
        try:
            self.factor = np.linalg.cholesky(self.matrix)
        except np.linalg.LinAlgError:
            return False
        return True

    def _is_spent(self, ground: Ground) -> bool:
        """Whether the sample has collapsed or burst, or its values have stopped improving."""
        age, recent = len(self.bests), 10 + 30 * ground.n // self.count
        if not ground.eps < self.spread * math.sqrt(self.matrix.diagonal().max()) < 10:
            return True
        if age < recent:
            return False
        low = min(self.bests[-recent:])
        span, behind = max(self.medians[-recent:]) - low, low - float(ground.lowest.costs[0])
        if not span > max(ground.likeness.tie * abs(low) / 100, behind / _HOPELESS):
            return True
        window = max(100 + 30 * ground.n // self.count, age // 5)
        if age % 10 or age < window:
            return False
        rows = np.array([self.bests[-window:], self.medians[-window:]])
        old, new = (
            np.median(part, axis=1) for part in (rows[:, : window // 3], rows[:, -window // 3 :])
        )
        return bool(np.all(new >= old))
