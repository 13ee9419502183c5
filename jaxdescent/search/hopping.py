"""`global_minimize`: evolve populations of local minima until they agree on the best."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdescent.base.checks import as_count, require
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import map_arrays, on_device, on_host, pick
from jaxdescent.engine.progress import bar
from jaxdescent.lane.method import Method
from jaxdescent.minimize import minimize_batch
from jaxdescent.results.interrupt import Interrupted, ObjectiveError
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.search.census import Census
from jaxdescent.search.moves import Proposer
from jaxdescent.search.options import batch_options, has_rule
from jaxdescent.search.population import Ends, Likeness, Population
from jaxdescent.search.starts import Region, generator
from jaxdescent.search.survey import Effort, Survey

_BROOD = 8  # The runs of a round, for each member.
_IDLE_ROUNDS = 8  # A population that finds no better minimum for so long is replaced.
_AGREEING = 3  # The search has settled once so many populations have ended on the best value,
_FRUITLESS = 5  # or once so many in a row have failed to beat it.
_EXPLORING_STEPS = 1000


@relaxed()
def global_minimize(
    fun: Callable[..., Any],
    bounds: Any,
    population: int = 16,
    method: Method | str | None = None,
    *,
    key: Any = None,
    f_target: float | None = None,
    max_runs: int | None = None,
    max_seconds: float | None = None,
    confine: bool = True,
    progress: bool | None = None,
    **options: Any,
) -> Survey:
    """Seek the lowest minimum in a box, among however many local ones.

    Each round proposes starts from a population of local minima, descends from all of them in one
    batch, and keeps the best distinct ends. A population that stops improving gives way to a fresh
    one. The search has settled when three populations end on the same best value, or five in a row
    fail to beat it. That is evidence, not proof, that the minimum is global.

    The survey's `runs` are a last descent from the best points seen, and `effort` tells the work
    done and the `reason` for stopping. Ctrl-C raises `Interrupted`, which holds a survey of the
    best runs so far.

    Args:
        population: The number of members. A round has eight runs for each. Raise it for a more
            thorough search.
        f_target: Stop after the first round that reaches it.
        max_runs: The most runs, apart from the last descent.
        max_seconds: Begin no round after this time, which includes compiling.

    The other arguments are those of `multistart`.

    >>> import jax, jaxdescent as jd
    >>> rastrigin = jd.problems.get("rastrigin", 5)
    >>> s = jd.global_minimize(rastrigin.fun, rastrigin.box, key=jax.random.key(0))
    >>> round(float(s.fun), 3), s.effort.reason
    (0.0, 'settled')
    """
    began = time.monotonic()
    region, size = Region.of(bounds), as_count(population, "population", least=2)
    options = batch_options("global_minimize", options, region, confine, method, key)
    _check(f_target, max_seconds, options)
    most = math.inf if max_runs is None else as_count(max_runs, "max_runs")
    deadline = began + (math.inf if max_seconds is None else max_seconds)
    rng = generator(key, "global_minimize")
    search = _Search(fun, region, size, int(min(_BROOD * size, most)), rng, options)
    try:
        with bar(progress, None, "run") as report:
            for _ in search.rounds():
                report(search.effort.runs)
                if reason := search.reason_to_stop(f_target, most, deadline):
                    break
            else:
                reason = "settled" if search.has_finite else "nonfinite"
        return search.conclude(reason, f_target)
    except KeyboardInterrupt:
        raise Interrupted(*search.so_far()) from None
    except ObjectiveError as error:
        raise error.holding(*search.so_far()) from error.__cause__


def _check(f_target: Any, max_seconds: Any, options: dict[str, Any]) -> None:
    if f_target is not None:
        require("f_target", f_target, lambda v: v == v, "a number")
    if max_seconds is not None:
        require("max_seconds", max_seconds, lambda v: v >= 0, "zero or more")
        if getattr(options.get("mesh"), "is_multi_process", False):
            raise ValueError(
                "With a mesh over several processes, max_seconds would stop each at a different "
                "round. Use max_runs."
            )
    if options.get("args_axes") is not None:
        raise ValueError(
            "global_minimize compares runs of one objective, so it takes no args_axes. Call it "
            "once for each data set, which compiles only once."
        )


class _Search:
    """The state of one call. `batch` is the number of runs in a round."""

    def __init__(
        self,
        fun: Callable[..., Any],
        region: Region,
        size: int,
        batch: int,
        rng: np.random.Generator,
        options: dict[str, Any],
    ) -> None:
        self.region, self.size, self.batch, self.rng = region, size, batch, rng
        self.options: dict[str, Any] = dict(options, progress=False)
        self.census = Census.of(
            fun, region, self._starts(np.zeros((1, len(region.lower)))), options
        )
        self.effort = Effort("interrupted", rounds=0, runs=0, nfev=0)
        eps = self.census.terrain.program.eps
        # Cells are wide, or the scattered ends at one minimum could fill a whole population.
        cell = max(1e-6, 16 * self.census.tolerance)
        self.likeness = Likeness(cell, tie=max(1e-8, 32 * eps))
        self.same_place = self.likeness._replace(tie=None)
        self.exploring: dict[str, Any] = dict(self.options, history=False)
        self.exploring.setdefault("max_steps", _EXPLORING_STEPS)
        if not has_rule(options):  # The default rule's Hessian can cost more than the descent.
            short = 1e-3 * max(1e-6, self.census.tolerance) * float(region.width.min())
            self.exploring |= {"ftol": max(1e-11, 2 * eps), "xtol": short}
        # What the survey will list: the best values, and the best places even if they tie.
        self.records = [Population(size, self.likeness), Population(size, self.same_place)]

    def rounds(self) -> Iterator[None]:
        """Yield after each round, until the search has settled."""
        winners: list[Ends] = []
        agreeing = fruitless = 0
        while agreeing < _AGREEING and fruitless < _FRUITLESS:
            current = Population(self.size, self.likeness)
            yield from self._evolve(current)
            winners.append(current.members.take(np.arange(1)))
            order, head = self.likeness.group(functools.reduce(Ends.join, winners))
            best = order[head == 0]
            agreeing, fruitless = len(best), len(winners) - 1 - best.min()
        if agreeing < len(winners):  # Near misses from independent populations combine well.
            final = Population(self.size, self.likeness)
            final.members = self.records[1].members._replace(data=None)
            yield from self._evolve(final)

    def _evolve(self, current: Population) -> Iterator[None]:
        proposer, idle = Proposer(self.rng), 0
        while idle < _IDLE_ROUNDS:
            members = current.members
            if members is None or np.isinf(members.costs[0]):
                ranks = current.admit(self._explore(self.rng.random(self._shape)))
            else:
                parents = members.points[np.isfinite(members.costs)]
                ranks = current.admit(self._explore(proposer.propose(parents, self.batch)))
                proposer.reward(np.log((self.size + 1) / (ranks + 1)))
            idle = 0 if ranks.min() == 0 else idle + 1
            yield

    @property
    def has_finite(self) -> bool:
        return bool(np.isfinite(self.records[0].members.costs[0]))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.batch, self.region.layout.size

    def _starts(self, points: np.ndarray) -> Any:
        return self.region.starts(self.region.from_unit(points))

    def _explore(self, points: np.ndarray) -> Ends:
        starts = self._starts(points)
        try:
            runs = minimize_batch(self.census.objective, starts, **self.exploring)
        except (Interrupted, ObjectiveError) as stop:
            if len(stop.indices):
                self._record(stop.result, starts, stop.indices)
            raise
        return self._record(runs, starts, np.arange(len(points)))

    def _record(self, runs: Result, starts: Any, finished: np.ndarray) -> Ends:
        runs, spent = on_host(runs), self.effort
        data = runs, map_arrays(lambda leaf: leaf[finished], starts), spent.runs + finished
        ends = Ends(self.region.to_unit(self.region.flatten(runs.x)), self.census.costs(runs))
        for record in self.records:
            record.admit(ends._replace(data=data))
        nfev = spent.nfev + int(runs.nfev.sum())
        self.effort = Effort(spent.reason, spent.rounds + 1, spent.runs + len(finished), nfev)
        return ends

    def reason_to_stop(self, f_target: float | None, most: float, deadline: float) -> str | None:
        best, sign = self.records[0].members, self.census.terrain.program.sign
        reasons = {
            "diverged": best.data[0].status[0] == Status.DIVERGED,
            "f_target": f_target is not None and best.costs[0] <= sign * f_target,
            "max_runs": self.effort.runs + self.batch > most,
            "max_seconds": time.monotonic() >= deadline,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def _best(self) -> Ends:
        """Return the ends on record, best first and each once."""
        ends = self.records[0].members.join(self.records[1].members)
        order, head = self.same_place.group(ends)
        return ends.take(order[np.unique(head)])

    def conclude(self, reason: str, f_target: float | None) -> Survey:
        """Descend once more from the best ends, by the user's stopping rule or the default one."""
        found, starts, _ = self._best().data
        if reason == "diverged":  # From so far out, a run could not tell that it diverges.
            return self._survey(on_device(found), starts, reason, 0)
        count = len(found.fun)
        padded = pick(found.x, np.minimum(np.arange(2 * self.size), count - 1))
        runs = pick(minimize_batch(self.census.objective, padded, **self.options), slice(count))
        if f_target is not None:  # It is a stopping rule too, and holds even at a kink.
            met = self.census.costs(runs) <= self.census.terrain.program.sign * f_target
            status = np.where(met & ~np.asarray(runs.success), Status.F_TARGET.value, runs.status)
            changes = {"status": status, "success": met | np.asarray(runs.success)}
            runs = dataclasses.replace(runs, **jax.device_put(changes))
        return self._survey(runs, found.x, reason, int(np.asarray(runs.nfev).sum()))

    def so_far(self) -> tuple[Survey | None, np.ndarray]:
        """Return a survey of the best runs, and their places among all the runs."""
        if any(record.members is None for record in self.records):
            return None, np.zeros(0, int)
        runs, starts, indices = self._best().data
        return self._survey(on_device(runs), starts, "interrupted", 0), indices

    def _survey(self, runs: Result, starts: Any, reason: str, nfev: int) -> Survey:
        effort = dataclasses.replace(self.effort, reason=reason, nfev=self.effort.nfev + nfev)
        return dataclasses.replace(self.census.survey(runs, starts), effort=effort)
