"""What the strategies of a global search share: the objective, the best points and the work."""

import dataclasses
from typing import Any

import numpy as np

from jaxdescent.base.pytree import map_arrays, on_host
from jaxdescent.engine.backends import tuning
from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.tracing.trace import Traced
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.search.classifier import Classifier
from jaxdescent.search.options import has_rule
from jaxdescent.search.population import Ends, Equivalence, Population
from jaxdescent.search.sampler import Sampler
from jaxdescent.search.survey import Effort

GRACE_SECONDS = 10.0  # What the first round and the last descent may take beyond a deadline.
_EXPLORING_STEPS = 1000
# Work is counted in values of f, and not in seconds, so that the same key gives the same search.
_GRADIENT_COST, _CALL_COST = 4, 100


class OutOfTimeError(Exception):
    """The deadline has cut a round short."""


class SearchContext:
    """One objective in one box. Points are rows in the unit cube.

    Attributes:
        batch: The number of runs in a full round.
        records: What the survey will list: the best values, and the best places even if they tie.
        sample: The best point that has only been sampled.
        work: The cost so far, in values of f.
        job: Has the search's deadline.
    """

    def __init__(
        self, classifier: Classifier, size: int, batch: int, rng: np.random.Generator, options: Any
    ) -> None:
        self.classifier, self.region, self.size, self.batch = (
            classifier,
            classifier.region,
            size,
            batch,
        )
        self.rng, self.n, self.eps = (
            rng,
            classifier.region.layout.size,
            classifier.objective.program.eps,
        )
        # Cells are wide, or the scattered ends at one minimum could fill a whole population.
        self.equivalence = Equivalence(
            max(1e-6, 16 * classifier.tolerance), tie=max(1e-8, 32 * self.eps)
        )
        self.same_place = self.equivalence._replace(tie=0)
        self.options = {"max_steps": _EXPLORING_STEPS} | options | {"history": False}
        if not has_rule(options):  # The default rule's Hessian can cost more than the descent.
            short = 1e-3 * max(1e-6, classifier.tolerance) * float(self.region.width.min())
            self.options |= {"ftol": max(1e-11, 2 * self.eps), "xtol": short}
        self._sampler = Sampler(classifier.tests)
        self.records = [Population(size, self.equivalence), Population(size, self.same_place)]
        self.sample = Ends(np.zeros((1, self.n)), np.full(1, np.inf))
        self.effort, self.work = Effort("interrupted", rounds=0, runs=0, nfev=0), 0
        self.job = classifier.tests.job
        self.store: Any = None

    @property
    def objective(self) -> Traced:
        return dataclasses.replace(
            self.classifier.objective, capacity=self.batch, on_host=True, for_search=True
        )

    @property
    def lowest(self) -> Ends:
        """The best point seen."""
        ends = self.records[0].members
        if ends is None or self.sample.costs[0] < ends.costs[0]:
            return self.sample
        return Ends(ends.points[:1], ends.costs[:1])

    def starts(self, points: np.ndarray) -> Any:
        return self.region.starts(self.region.from_unit(points))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the costs of points, with no descent."""
        costs, spent = self._sampler(self.region.from_unit(points)), self.effort
        if costs[best := np.argmin(costs)] < self.sample.costs[0]:
            self.sample = Ends(points[best][None], costs[best][None])
        self.effort = dataclasses.replace(spent, nfev=spent.nfev + len(costs))
        self.work += round(len(costs) * (1 + (self.n / 32) ** 2)) + _CALL_COST  # With its matrix.
        return costs

    def descend(self, points: np.ndarray) -> tuple[Ends, np.ndarray]:
        """Run a round from up to `batch` points. Also return the evaluations of each run."""
        starts, rounds = self.starts(points), self.effort.rounds
        left = max(self.job.left(), 0 if rounds else GRACE_SECONDS)
        store = self.store and self.store.within(f"round-{rounds}", if_long=True)
        try:
            runs = minimize_batch(
                self.objective, starts, **self.options, max_seconds=left, checkpoint=store
            )
        except (Interrupted, ObjectiveError) as stop:
            if len(stop.indices):
                self._record(stop.result, starts, stop.indices)
            raise
        ends = self._record(runs, starts, np.arange(len(points)))
        if Status.UNFINISHED in np.asarray(runs.status):
            raise OutOfTimeError
        return ends, np.asarray(runs.nfev)

    def _record(self, runs: Result, starts: Any, finished: np.ndarray) -> Ends:
        runs, spent = on_host(runs), self.effort
        data = runs, map_arrays(lambda leaf: leaf[finished], starts), spent.runs + finished
        ends = Ends(self.region.to_unit(self.region.flatten(runs.x)), self.classifier.costs(runs))
        for record in self.records:
            record.admit(ends._replace(data=data))
        nfev = int(runs.nfev.sum())
        self.effort = Effort(
            spent.reason, spent.rounds + 1, spent.runs + len(finished), spent.nfev + nfev
        )
        # An accelerator's wide round takes about as long as the narrow one of a CPU.
        share = min(1, tuning.CPU.runs_per_member * self.size / len(finished))
        self.work += round(share * _GRADIENT_COST * nfev) + 10 * _CALL_COST
        return ends

    def best(self) -> Ends:
        """Return the ends on record, best first and each once."""
        ends = self.records[0].members.join(self.records[1].members)
        order, head = self.same_place.group(ends)
        return ends.take(order[np.unique(head)])
