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
        ranks = current.admit(ground.descend(np.vstack([seeds, drawn]))[0])
        self.points, self.costs = current.members[:2]
        self.stale = np.zeros(len(self.costs), int)
        return bool(ranks.min() == 0)

    def _breed(self, ground: Ground) -> bool:
        """Give every member a brood, or fresh starts if it is stale. Say if there is a new best."""
        members, known = Ends(self.points, self.costs), len(self.costs)
        points, costs, stale = self._places(ground.size)
        parent = np.arange(ground.batch) % ground.size
        stock = Stock(self.points[np.isfinite(self.costs)], self.stride, ground.rng)
        starts, used = propose(points[parent], stock, self.earned / self.tried)
        bred = np.isfinite(costs[parent])
        ends, work = ground.descend(
            np.where(bred[:, None], starts, ground.rng.random(starts.shape))
        )

        order, head = ground.likeness.group(members.join(ends))
        basin = head[np.argsort(order)]
        hops = bred & (used == MOVES.index(hop))
        self._tune_stride(basin[known:][hops] == basin[parent[hops]])
        taken, won = set(basin[:known]), np.zeros(ground.batch, bool)
        for child in order[order >= known] - known:
            place, cost = parent[child], ends.costs[child]
            if cost < costs[place] and basin[known + child] not in taken:
                taken.add(basin[known + child])
                points[place], costs[place], stale[place] = ends.points[child], cost, 0
                won[child] = True
        ranks = np.searchsorted(self.costs, ends.costs)
        merits = won * np.maximum(np.log((ground.size / 2 + 1) / (ranks + 1)), 0)
        self._credit(used[bred], merits[bred], work[bred] / work.mean())
        order = np.argsort(costs, kind="stable")
        self.points, self.costs, self.stale = points[order], costs[order], stale[order]
        return bool(self.costs[0] < members.costs[0])

    def _places(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The members, a round staler. The cost is infinite where a fresh one is wanted."""
        places = np.arange(size)
        held = np.minimum(places, len(self.costs) - 1)
        vacant = (places > held) | ((self.stale[held] >= _STALE_ROUNDS) & (places > 0))
        return self.points[held], np.where(vacant, np.inf, self.costs[held]), self.stale[held] + 1

    def _tune_stride(self, returned: np.ndarray) -> None:
        change = np.exp(0.3 * np.sum(returned - _RETURNS) / max(len(returned), 8))
        self.stride = float(np.clip(self.stride * change, 1e-3, 0.3))

    def _credit(self, moves: np.ndarray, merits: np.ndarray, work: np.ndarray) -> None:
        self.earned = _MEMORY * self.earned + np.bincount(moves, merits, len(MOVES))
        self.tried = _MEMORY * self.tried + np.bincount(moves, work, len(MOVES))
