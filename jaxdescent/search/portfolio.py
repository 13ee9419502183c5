"""Share the work of a global search among its strategies, and tell when they agree."""

from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import is_array, map_arrays
from jaxdescent.minimize import minimize_batch
from jaxdescent.search.context import SearchContext
from jaxdescent.search.population import Ends, Population
from jaxdescent.search.strategies import Strategy, cma_es
from jaxdescent.search.strategies.basin_hopping import BasinHopping
from jaxdescent.search.survey import Effort

_AGREEING = 3  # The search has settled once so many attempts have ended on the best value,
_UNSUCCESSFUL = 5  # or once so many of each competitive strategy have failed to beat it.
_LEAD = 3  # The strategy with the best value gets so many times the work of another.


class Portfolio:
    """The state of one search.

    Attributes:
        needs_target: Whether it goes on after it has settled.
        owed: For each strategy, its work so far, with that of the leader at a discount.
        reached: The best value of each.
        winners: The best minimum of each attempt. Its `data` is the strategy.
        phase: "exploring", then "merging" the best of all the attempts, then "settled".
    """

    def __init__(self, context: SearchContext, seeds: np.ndarray, needs_target: bool) -> None:
        self.context, self.needs_target, self.hopping = context, needs_target, BasinHopping(seeds)
        self.strategies: list[Strategy] = [self.hopping]
        # Values alone say nothing of constraints.
        if (
            context.n <= cma_es.MAX_VARIABLES
            and not context.classifier.objective.program.constrained
        ):
            self.strategies.append(cma_es.CMAES(seeds[0] if len(seeds) else None))
        self.owed, self.reached = (
            np.zeros(len(self.strategies)),
            np.full(len(self.strategies), np.inf),
        )
        self.winners = Ends(np.zeros((0, context.n)), np.zeros(0), np.zeros(0, int))
        self.phase = "exploring"

    def step(self) -> None:
        """Give one round to the strategy whose turn it is."""
        context, merging = self.context, self.phase == "merging"
        turn = 0 if merging or len(self.hopping.seeds) else int(np.argmin(self.owed))
        mine, before, lowest = (
            np.arange(len(self.owed)) == turn,
            context.work,
            context.lowest.costs[0],
        )
        winner = self.strategies[turn].step(context)
        if context.lowest.costs[0] < lowest:
            self.reached = np.where(mine, context.lowest.costs[0], self.reached)
        self.owed = self.owed + mine * (context.work - before) / self._share(turn)
        if winner is None:
            return
        if merging:
            self.phase = "exploring" if self.needs_target else "settled"
            return
        self.reached = np.where(mine, np.minimum(winner.costs[0], self.reached), self.reached)
        self.winners = self.winners.join(winner._replace(data=np.full(1, turn)))
        self._test_agreement(turn)

    def _share(self, turn: int) -> float:
        best = self.reached.min()
        leads = self.reached[turn] <= best + self.context.equivalence.tie * abs(best)
        return _LEAD if leads else 1

    def _test_agreement(self, turn: int) -> None:
        order, head = self.context.equivalence.group(self.winners)
        best, (_, costs, sources) = order[head == 0], self.winners
        if self.needs_target:
            due = turn == 0 and np.count_nonzero(sources == 0) % 2 == 0
        else:
            since = np.bincount(sources[best.min() + 1 :], minlength=len(self.owed))
            running = self.reached <= np.median(costs[sources == sources[best.min()]])
            due = len(best) >= _AGREEING or bool(np.all(since[running] >= _UNSUCCESSFUL))
        if not due:
            return
        if len(best) == len(costs):
            self.phase = "exploring" if self.needs_target else "settled"
        else:  # The best ends of independent attempts recombine well.
            self.phase, context = "merging", self.context
            mixed = Population(context.size, context.same_place)
            for ends in (self.winners, context.records[1].members):
                mixed.admit(Ends(*ends[:2]).take(np.argsort(ends.costs)[: context.size // 2]))
            self.hopping.begin(*mixed.members[:2])

    def state(self) -> dict[str, Any]:
        """Return all that has changed since the start, in plain arrays."""
        context = self.context
        return {
            "portfolio": {name: getattr(self, name) for name in ("owed", "reached", "phase")},
            "strategies": [dict(vars(strategy)) for strategy in self.strategies],
            "winners": list(self.winners),
            "records": [
                list(filter(is_array, jax.tree.leaves(r.members))) for r in context.records
            ],
            "sample": list(context.sample),
            "effort": vars(context.effort),
            "bill": context.work,  # The stored format's name for it.
            "random": context.rng.bit_generator.state,
        }

    def restore(self, state: dict[str, Any]) -> None:
        context = self.context
        vars(self).update(state["portfolio"])
        for strategy, saved in zip(self.strategies, state["strategies"], strict=True):
            vars(strategy).update(saved)
        self.winners, context.sample = Ends(*state["winners"]), Ends(*state["sample"])
        context.effort, context.work = Effort(**state["effort"]), state["bill"]
        context.rng.bit_generator.state = state["random"]
        if context.effort.rounds:  # A batch with no time gives the structure of the records.
            starts = context.starts(state["records"][0][0][:1])
            runs = minimize_batch(context.objective, starts, **context.options, max_seconds=0)
            like = Ends(np.zeros(0), np.zeros(0), (runs, starts, np.zeros(0)))
            for record, arrays in zip(context.records, map(iter, state["records"]), strict=True):
                record.members = map_arrays(lambda _, arrays=arrays: next(arrays), like)
