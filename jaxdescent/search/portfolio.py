"""Share the work of a global search among its strategies, and tell when they agree."""

from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import is_array, map_arrays
from jaxdescent.minimize import minimize_batch
from jaxdescent.search.ground import Ground
from jaxdescent.search.population import Ends, Population
from jaxdescent.search.strategies import Strategy, adapting
from jaxdescent.search.strategies.hopping import Hopping
from jaxdescent.search.survey import Effort

_AGREEING = 3  # The search has settled once so many attempts have ended on the best value,
_FRUITLESS = 5  # or once so many of each strategy that is in the running have failed to beat it.
_LEAD = 3  # The strategy with the best value gets so many times the work of another.


class Portfolio:
    """The state of one search.

    Attributes:
        patient: Whether it goes on after it has settled.
        owed: For each strategy, its work so far, with that of the leader at a discount.
        reached: The best value of each.
        winners: The best minimum of each attempt. Its `data` is the strategy.
        phase: "exploring", then "merging" the best of all the attempts, then "settled".
    """

    def __init__(self, ground: Ground, seeds: np.ndarray, patient: bool) -> None:
        self.ground, self.patient, self.hopping = ground, patient, Hopping(seeds)
        self.strategies: list[Strategy] = [self.hopping]
        # Values alone say nothing of constraints.
        if ground.n <= adapting.MAX_VARIABLES and not ground.census.terrain.program.constrained:
            self.strategies.append(adapting.Adapting(seeds[0] if len(seeds) else None))
        self.owed, self.reached = (
            np.zeros(len(self.strategies)),
            np.full(len(self.strategies), np.inf),
        )
        self.winners = Ends(np.zeros((0, ground.n)), np.zeros(0), np.zeros(0, int))
        self.phase = "exploring"

    def step(self) -> None:
        """Give one round to the strategy whose turn it is."""
        ground, merging = self.ground, self.phase == "merging"
        turn = 0 if merging or len(self.hopping.seeds) else int(np.argmin(self.owed))
        mine, bill, lowest = np.arange(len(self.owed)) == turn, ground.bill, ground.lowest.costs[0]
        winner = self.strategies[turn].step(ground)
        if ground.lowest.costs[0] < lowest:
            self.reached = np.where(mine, ground.lowest.costs[0], self.reached)
        self.owed = self.owed + mine * (ground.bill - bill) / self._share(turn)
        if winner is None:
            return
        if merging:
            self.phase = "exploring" if self.patient else "settled"
            return
        self.reached = np.where(mine, np.minimum(winner.costs[0], self.reached), self.reached)
        self.winners = self.winners.join(winner._replace(data=np.full(1, turn)))
        self._take_stock(turn)

    def _share(self, turn: int) -> float:
        best = self.reached.min()
        leads = self.reached[turn] <= best + self.ground.likeness.tie * abs(best)
        return _LEAD if leads else 1

    def _take_stock(self, turn: int) -> None:
        order, head = self.ground.likeness.group(self.winners)
        best, (_, costs, makers) = order[head == 0], self.winners
        if self.patient:
            due = turn == 0 and np.count_nonzero(makers == 0) % 2 == 0
        else:
            since = np.bincount(makers[best.min() + 1 :], minlength=len(self.owed))
            running = self.reached <= np.median(costs[makers == makers[best.min()]])
            due = len(best) >= _AGREEING or bool(np.all(since[running] >= _FRUITLESS))
        if not due:
            return
        if len(best) == len(costs):
            self.phase = "exploring" if self.patient else "settled"
        else:  # Near misses from independent attempts combine well.
            self.phase, ground = "merging", self.ground
            mixed = Population(ground.size, ground.same_place)
            for ends in (self.winners, ground.records[1].members):
                mixed.admit(Ends(*ends[:2]).take(np.argsort(ends.costs)[: ground.size // 2]))
            self.hopping.begin(*mixed.members[:2])

    def state(self) -> dict[str, Any]:
        """Return all that has changed since the start, in plain arrays."""
        ground = self.ground
        return {
            "portfolio": {name: getattr(self, name) for name in ("owed", "reached", "phase")},
            "strategies": [dict(vars(strategy)) for strategy in self.strategies],
            "winners": list(self.winners),
            "records": [list(filter(is_array, jax.tree.leaves(r.members))) for r in ground.records],
            "sample": list(ground.sample),
            "effort": vars(ground.effort),
            "bill": ground.bill,
            "random": ground.rng.bit_generator.state,
        }

    def restore(self, state: dict[str, Any]) -> None:
        ground = self.ground
        vars(self).update(state["portfolio"])
        for strategy, saved in zip(self.strategies, state["strategies"], strict=True):
            vars(strategy).update(saved)
        self.winners, ground.sample = Ends(*state["winners"]), Ends(*state["sample"])
        ground.effort, ground.bill = Effort(**state["effort"]), state["bill"]
        ground.rng.bit_generator.state = state["random"]
        if ground.effort.rounds:  # A batch with no time lends the structure of the records.
            starts = ground.starts(state["records"][0][0][:1])
            runs = minimize_batch(ground.objective, starts, **ground.options, max_seconds=0)
            like = Ends(np.zeros(0), np.zeros(0), (runs, starts, np.zeros(0)))
            for record, arrays in zip(ground.records, map(iter, state["records"]), strict=True):
                record.members = map_arrays(lambda _, arrays=arrays: next(arrays), like)
