"""Evolve a population of local minima: propose starts from them, descend, and keep the better.

A child replaces only its own parent. So where recombination does not help, each member follows its
own funnel, as in monotonic basin hopping (Leary, 2000), and they do not all enter the widest.
"""

from typing import Any

import numpy as np

from jaxdescent.search.context import SearchContext
from jaxdescent.search.population import Ends, Population
from jaxdescent.search.strategies.moves import MOVES, MoveInputs, hop, propose

_IDLE_ROUNDS = 8  # An attempt ends after so many with no better minimum, or a third of its age.
_STALE_ROUNDS = 5  # Any member but the best starts afresh after so many.
_MEMORY = 0.7  # The decay, in each round, of each move's rewards and evaluations.
_RETURNS = 0.55  # The share of hops that should fall back into their parent's basin.


class BasinHopping:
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

    def step(self, context: SearchContext) -> Ends | None:
        if len(self.seeds) or self.costs is None or np.isinf(self.costs[0]):
            gains = self._draw(context)
        else:
            gains = self._next_generation(context)
        self.idle = 0 if gains or len(self.seeds) else self.idle + 1
        self.age += 1
        if self.idle < max(_IDLE_ROUNDS, self.age / 3):
            return None
        winner = Ends(self.points[:1], self.costs[:1])
        self.begin(None, None)
        return winner

    def _draw(self, context: SearchContext) -> bool:
        """Keep the best ends from the seeds and from uniform starts. Say if one is a new best."""
        current = Population(context.size, context.equivalence)
        current.members = None if self.costs is None else Ends(self.points, self.costs)
        seeds, self.seeds = np.split(self.seeds, [context.batch])
        drawn = context.rng.random((context.batch - len(seeds), context.n))
        ranks = current.admit(context.descend(np.vstack([seeds, drawn]))[0])
        self.points, self.costs = current.members[:2]
        self.stale = np.zeros(len(self.costs), int)
        return bool(ranks.min() == 0)

    def _next_generation(self, context: SearchContext) -> bool:
        """Descend from each member's children (random starts, if stale). True if improved."""
        members, known = Ends(self.points, self.costs), len(self.costs)
        points, costs, stale = self._places(context.size)
        parent = np.arange(context.batch) % context.size
        inputs = MoveInputs(self.points[np.isfinite(self.costs)], self.stride, context.rng)
        starts, used = propose(points[parent], inputs, self.earned / self.tried)
        has_parent = np.isfinite(costs[parent])
        ends, work = context.descend(
            np.where(has_parent[:, None], starts, context.rng.random(starts.shape))
        )

        order, head = context.equivalence.group(members.join(ends))
        basin = head[np.argsort(order)]
        hops = has_parent & (used == MOVES.index(hop))
        self._tune_stride(basin[known:][hops] == basin[parent[hops]])
        taken, won = set(basin[:known]), np.zeros(context.batch, bool)
        for child in order[order >= known] - known:
            place, cost = parent[child], ends.costs[child]
            if cost < costs[place] and basin[known + child] not in taken:
                taken.add(basin[known + child])
                points[place], costs[place], stale[place] = ends.points[child], cost, 0
                won[child] = True
        ranks = np.searchsorted(self.costs, ends.costs)
        rewards = won * np.maximum(np.log((context.size / 2 + 1) / (ranks + 1)), 0)
        self._reward(used[has_parent], rewards[has_parent], work[has_parent] / work.mean())
        order = np.argsort(costs, kind="stable")
        self.points, self.costs, self.stale = points[order], costs[order], stale[order]
        return bool(self.costs[0] < members.costs[0])

    def _places(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The members, aged by a round. The cost is infinite for one that is to be replaced."""
        places = np.arange(size)
        held = np.minimum(places, len(self.costs) - 1)
        vacant = (places > held) | ((self.stale[held] >= _STALE_ROUNDS) & (places > 0))
        return self.points[held], np.where(vacant, np.inf, self.costs[held]), self.stale[held] + 1

    def _tune_stride(self, returned: np.ndarray) -> None:
        change = np.exp(0.3 * np.sum(returned - _RETURNS) / max(len(returned), 8))
        self.stride = float(np.clip(self.stride * change, 1e-3, 0.3))

    def _reward(self, moves: np.ndarray, rewards: np.ndarray, work: np.ndarray) -> None:
        self.earned = _MEMORY * self.earned + np.bincount(moves, rewards, len(MOVES))
        self.tried = _MEMORY * self.tried + np.bincount(moves, work, len(MOVES))
