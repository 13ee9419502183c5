"""Sample from a Gaussian that adapts its covariance to the ranks of the values: CMA-ES.

It needs no gradient, and a wide sample averages over local minima. The
update and its rates are those of Hansen's tutorial (2016), with negative weights, and with the
Cholesky factor in place of the symmetric root. Wide attempts double their sample each time (Auger
and Hansen, 2005), and share the work with small, narrow ones (Hansen, 2009).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxdescent.search.context import SearchContext
from jaxdescent.search.population import Ends
from jaxdescent.search.strategies.moves import reflected

MAX_VARIABLES = 256  # The matrix takes about n² samples to learn.
_LEAST, _FIRST, _MOST = 16, 64, 4096  # Points in a generation.
_FIRST_SIGMA = 0.2  # In widths of the box.
_MAX_LAG = 300  # An attempt ends once the best value is so many times its recent range below it.


class _Rates(NamedTuple):
    """The weights and learning rates, under the symbols of Hansen's tutorial."""

    weights: np.ndarray
    mu_eff: float  # The effective number of selected points.
    c_c: float
    c_sigma: float
    c_1: float
    c_mu: float
    d_sigma: float


@functools.cache
def _rates(n: int, count: int) -> _Rates:
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    good, bad = raw[raw > 0], raw[raw <= 0]
    mu_eff, bad_mu_eff = (w.sum() ** 2 / np.sum(w**2) for w in (good, bad))
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    against = min(1 + c_1 / c_mu, 1 + 2 * bad_mu_eff / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    weights = np.concatenate([good / good.sum(), against * bad / -bad.sum()])
    c_c, c_sigma = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n), (mu_eff + 2) / (n + mu_eff + 5)
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1)
    return _Rates(weights, mu_eff, c_c, c_sigma, c_1, c_mu, d_sigma)


class CMAES:
    """The first attempt is centred on `seed`, if there is one.

    Checkpoints hold the attributes by name. In Hansen's symbols `spread` is σ, `matrix` is C,
    `path` is p_c and `stride` is p_σ.
    """

    def __init__(self, seed: np.ndarray | None) -> None:
        self.mean: Any = seed
        self.wide_count, self.wide_work, self.narrow_work, self.count = _FIRST // 2, 0, 0, 0

    def _begin(self, context: SearchContext) -> None:
        n, rng = context.n, context.rng
        self.is_wide = self.wide_work <= self.narrow_work
        if self.is_wide:
            self.wide_count = self.count = min(2 * self.wide_count, _MOST)
            self.spread = _FIRST_SIGMA
        else:
            self.count = _LEAST * int((self.wide_count / 2 / _LEAST) ** (rng.random() ** 2))
            self.spread = _FIRST_SIGMA * 10 ** (-2 * rng.random())
        if self.mean is None:
            self.mean = rng.uniform(0.1, 0.9, n)
        self.matrix = self.factor = np.eye(n)
        self.path = self.stride = np.zeros(n)
        self.point, self.cost = self.mean, math.inf
        self.bests: list[float] = []
        self.medians: list[float] = []

    def step(self, context: SearchContext) -> Ends | None:
        if not self.count:
            self._begin(context)
        normal = context.rng.standard_normal((self.count, context.n))
        points = reflected(self.mean + normal @ (self.spread * self.factor.T))
        before, costs = context.work, context.values(points)
        order = np.argsort(costs, kind="stable")
        best, median = float(costs[order[0]]), float(costs[order[self.count // 2]])
        if best < self.cost:
            self.point, self.cost = points[order[0]], best
        self.bests, self.medians = [*self.bests, best], [*self.medians, median]
        self.wide_work += self.is_wide * (context.work - before)
        self.narrow_work += (not self.is_wide) * (context.work - before)
        if self._adapt(normal[order]) and not self._should_restart(context):
            return None
        self.count, self.mean = 0, None
        return context.descend(self.point[None])[0]

    def _adapt(self, normal: np.ndarray) -> bool:
        """Learn from the ranked draws, and say whether the matrix is still positive."""
        (count, n), steps = normal.shape, normal @ self.factor.T
        weights, mu_eff, c_c, c_sigma, c_1, c_mu, d_sigma = _rates(n, count)
        mean_step = np.maximum(weights, 0) @ normal
        self.mean = self.mean + self.spread * (self.factor @ mean_step)
        self.stride = (1 - c_sigma) * self.stride + math.sqrt(
            c_sigma * (2 - c_sigma) * mu_eff
        ) * mean_step
        length = math.sqrt(self.stride @ self.stride) / (
            math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
        )
        steady = length < (1.4 + 2 / (n + 1)) * math.sqrt(
            1 - (1 - c_sigma) ** (2 * len(self.bests))
        )
        self.path = (1 - c_c) * self.path + steady * math.sqrt(c_c * (2 - c_c) * mu_eff) * (
            self.factor @ mean_step
        )
        shares = np.where(weights < 0, weights * n / np.einsum("ij,ij->i", normal, normal), weights)
        kept = 1 - c_1 - c_mu * weights.sum() + c_1 * (not steady) * c_c * (2 - c_c)
        learnt = c_1 * self.path[:, None] * self.path + (c_mu * shares * steps.T) @ steps
        self.matrix = kept * self.matrix + learnt
        self.spread *= math.exp(min(1, c_sigma / d_sigma * (length - 1)))
        try:
            self.factor = np.linalg.cholesky(self.matrix)
        except np.linalg.LinAlgError:
            return False
        return True

    def _should_restart(self, context: SearchContext) -> bool:
        """Whether σ is out of range, or its values have stopped improving."""
        age, recent = len(self.bests), 10 + 30 * context.n // self.count
        if not context.eps < self.spread * math.sqrt(self.matrix.diagonal().max()) < 10:
            return True
        if age < recent:
            return False
        low = min(self.bests[-recent:])
        span, behind = max(self.medians[-recent:]) - low, low - float(context.lowest.costs[0])
        if not span > max(context.equivalence.tie * abs(low) / 100, behind / _MAX_LAG):
            return True
        window = max(100 + 30 * context.n // self.count, age // 5)
        if age % 10 or age < window:
            return False
        rows = np.array([self.bests[-window:], self.medians[-window:]])
        old, new = (
            np.median(part, axis=1) for part in (rows[:, : window // 3], rows[:, -window // 3 :])
        )
        return bool(np.all(new >= old))
