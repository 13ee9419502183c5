"""Evolve a population of local minima: propose starts from them, descend, and keep the best."""

from typing import Any

import numpy as np

from jaxdescent.search.ground import Ground
from jaxdescent.search.population import Ends, Population
from jaxdescent.search.strategies.moves import MOVES, propose

_IDLE_ROUNDS = 8  # A population that finds no better minimum for so long is replaced.
_MEMORY = 0.6  # Of what each move has earned.


class Hopping:
    """`seeds` are the points to try before any is drawn."""

    def __init__(self, seeds: np.ndarray) -> None:
        self.seeds = seeds
        self.begin(None, None)

    def begin(self, points: Any, costs: Any) -> None:
        """Start an attempt, from these members or afresh."""
        self.points, self.costs, self.idle = points, costs, 0
        self.earned, self.tried = np.zeros(len(MOVES)), np.ones(len(MOVES))

    def step(self, ground: Ground) -> Ends | None:
        current = Population(ground.size, ground.likeness)
        current.members = None if self.costs is None else Ends(self.points, self.costs)
        if len(self.seeds) or self.costs is None or np.isinf(self.costs[0]):
            seeds, self.seeds = np.split(self.seeds, [ground.batch])
            drawn = ground.rng.random((ground.batch - len(seeds), ground.n))
            ranks = current.admit(ground.descend(np.vstack([seeds, drawn])))
        else:
            parents = self.points[np.isfinite(self.costs)]
            points, used = propose(parents, ground.batch, self.earned / self.tried, ground.rng)
            ranks = current.admit(ground.descend(points))
            earnings = np.log((ground.size + 1) / (ranks + 1))
            self.earned = _MEMORY * self.earned + np.bincount(used, earnings, len(MOVES))
            self.tried = _MEMORY * self.tried + np.bincount(used, minlength=len(MOVES))
        self.points, self.costs = current.members[:2]
        self.idle = 0 if ranks.min() == 0 or len(self.seeds) else self.idle + 1
        if self.idle < _IDLE_ROUNDS:
            return None
        self.begin(None, None)
        return current.members.take(np.arange(1))
