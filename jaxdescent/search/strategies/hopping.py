"""Evolve a population of local minima: propose starts from them, descend, and keep the better.

A child replaces only its own parent. So where mixing the members does not pay, each follows a
funnel of its own, as in monotonic basin hopping (Leary, 2000), and the widest cannot take them all.
"""

from typing import Any

import numpy as np

from jaxdescent.search.ground import Ground
from jaxdescent.search.population import Ends, Population
from jaxdescent.search.strategies.moves import MOVES, Stock, hop, propose

_IDLE_ROUNDS = 8  # An attempt ends after so many with no better minimum, or a third of its age.
_STALE_ROUNDS = 5  # Any member but the best starts afresh after so many.
_MEMORY = 0.7  # Of what each move has earned.
_RETURNS = 0.55  # The share of hops that should fall back into their parent's basin.


class Hopping:
    """`seeds` are the points to try before any is drawn."""

    def __init__(self, seeds: np.ndarray) -> None:
        self.seeds, self.stride = seeds, 0.05
        self.earned, self.tried = np.zeros(len(MOVES)), np.ones(len(MOVES))
        self.begin(None, None)

    def begin(self, points: Any, costs: Any) -> None:
        """Start an attempt, from these members or afresh."""
        self.points, self.costs, self.idle, self.age = points, costs, 0, 0
        self.stale: Any = None if costs is None else np.zeros(len(costs), int)
        self.earned, self.tried = self.earned / self.tried, np.ones(len(MOVES))

    def step(self, ground: Ground) -> Ends | None:
        if len(self.seeds) or self.costs is None or np.isinf(self.costs[0]):
            gains = self._draw(ground)
        else:
            gains = self._breed(ground)
        self.idle = 0 if gains or len(self.seeds) else self.idle + 1
        self.age += 1
        if self.idle < max(_IDLE_ROUNDS, self.age / 3):
            return None
        winner = Ends(self.points[:1], self.costs[:1])
        self.begin(None, None)
        return winner

    def _draw(self, ground: Ground) -> bool:
        """Keep the best ends from the seeds and from uniform starts. Say if one is a new best."""
        current = Population(ground.size, ground.likeness)
        current.members = None if self.costs is None else Ends(self.points, self.costs)
        seeds, self.seeds = np.split(self.seeds, [ground.batch])
        drawn = ground.rng.random((ground.batch - len(seeds), ground.n))
        ranks = current.admit(ground.descend(np.vstack([seeds, drawn]))._replace(data=None))
        self.points, self.costs = current.members[:2]
        self.stale = np.zeros(len(self.costs), int)
        return bool(ranks.min() == 0)

    def _breed(self, ground: Ground) -> bool:
        """Give every member a brood, or fresh starts if it is stale. Say if there is a new best."""
        places, known = np.arange(ground.size), len(self.costs)
        points, costs, stale = (
            a[np.minimum(places, known - 1)] for a in (self.points, self.costs, self.stale)
        )
        costs = np.where(
            (places >= known) | ((stale >= _STALE_ROUNDS) & (places > 0)), np.inf, costs
        )
        parent = np.arange(ground.batch) % ground.size
        stock = Stock(self.points[np.isfinite(self.costs)], self.stride, ground.rng)
        starts, used = propose(points[parent], stock, self.earned / self.tried)
        bred = np.isfinite(costs[parent])
        ends = ground.descend(np.where(bred[:, None], starts, ground.rng.random(starts.shape)))

        order, head = ground.likeness.group(
            Ends(self.points, self.costs).join(ends._replace(data=None))
        )
        group = head[np.argsort(order)]
        taken, earnings = set(group[:known]), np.zeros(len(MOVES))
        hops = bred & (used == MOVES.index(hop))
        returns = group[known:][hops] == group[parent[hops]]
        self.stride *= np.exp(0.3 * np.sum(returns - _RETURNS) / max(len(returns), 8))
        self.stride = float(np.clip(self.stride, 1e-3, 0.3))
        best, stale = costs[0], stale + 1
        for child in order[order >= known] - known:
            place, cost = parent[child], ends.costs[child]
            if cost < costs[place] and group[known + child] not in taken:
                taken.add(group[known + child])
                points[place], costs[place], stale[place] = ends.points[child], cost, 0
                rank = np.searchsorted(self.costs, cost)
                earnings[used[child]] += bred[child] * max(
                    0, np.log((ground.size / 2 + 1) / (rank + 1))
                )
        self.earned = _MEMORY * self.earned + earnings
        self.tried = _MEMORY * self.tried + np.bincount(
            used[bred], ends.data[bred] / ends.data.mean(), len(MOVES)
        )
        order = np.argsort(costs, kind="stable")
        self.points, self.costs, self.stale = points[order], costs[order], stale[order]
        return bool(self.costs[0] < best)
