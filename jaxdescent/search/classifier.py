"""From a batch of finished runs to a `Survey`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import on_device, pick
from jaxdescent.engine.drivers.job import Job
from jaxdescent.engine.drivers.placement import fetched
from jaxdescent.inputs import make_job
from jaxdescent.objective.tracing.trace import Traced, trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.start import Start
from jaxdescent.results.result import Result
from jaxdescent.results.status import Diagnosis, Status
from jaxdescent.search import merge
from jaxdescent.search.basin_tests import BasinTests
from jaxdescent.search.starts import Region, require_concrete
from jaxdescent.search.survey import FAILED, PLATEAU, SADDLE, Minima, Survey

_NEAR = 0.05  # Within so many widths, noise in f might hide that two ends share a basin.


@dataclasses.dataclass(frozen=True)
class Classifier:
    """Groups the runs of one objective into minima. Ends within `tolerance` widths are one."""

    objective: Traced
    region: Region
    tests: BasinTests
    tolerance: float

    @classmethod
    def of(
        cls, fun: Callable[..., Any], region: Region, starts: Any, options: dict[str, Any]
    ) -> "Classifier":
        """`options` are the keyword arguments of the `minimize_batch` call from `starts`."""
        start = Start.of(starts, "starts", options.get("fixed"), batch=True)
        args = Arguments.of(options.get("args", ()), options.get("args_axes"), start.count)
        flags = options.get("has_aux", False), options.get("maximize", False)
        more: Any = {name: options.get(name) for name in ("constraints", "bounds", "jac")}
        objective = trace(fun, start, args, *flags, **more)
        params, own = objective.params(start)
        require_concrete(params)
        if start.count == 1:  # Its rows serve any number of runs.
            pairs = zip(fetched(params), own, strict=True)
            params, own = tuple(p[0] if mine else p for p, mine in pairs), (False,) * len(own)
        job = make_job((start.leaves, params), 0, options)
        # A verdict that is left out would pass a saddle as a minimum, so it has no deadline.
        job = Job(job.placement, skip=True, max_lanes=job.max_lanes, uploads=objective.uploads)
        tests = BasinTests(objective.program, params, own, options["bounds"], job)
        return cls(objective, region, tests, objective.program.eps**0.5 / 32)

    def costs(self, runs: Result) -> np.ndarray:
        """Return the values to be minimised, with infinity where not finite or not feasible."""
        values = self.tests.program.sign * np.asarray(runs.fun, float)
        finite = np.isfinite(values) & np.isfinite(self.region.flatten(runs.x)).all(axis=1)
        return np.where(
            finite & (runs.feasible is None or np.asarray(runs.feasible)), values, np.inf
        )

    def survey(self, runs: Result, starts: Any, places: np.ndarray | None = None) -> Survey:
        """`places` are the positions of the runs in their batch, if some are missing."""
        x, slopes = self.region.flatten(runs.x), self.region.flatten(runs.jac)
        costs, status = self.costs(runs), np.asarray(runs.status)
        places = np.arange(len(x)) if places is None else places
        order = np.lexsort((0 * status if runs.violation is None else runs.violation, costs))
        good = order[(np.asarray(runs.success) & np.isfinite(costs))[order]]

        tests = self.tests.of_lagrangians(runs.multipliers, good)
        compare = functools.partial(self._compare, tests, x[good], costs[good], slopes[good])
        head = merge.by_position(self.region.to_unit(x[good]), self.tolerance, compare)
        heads, group = np.unique(head, return_inverse=True)
        found = good[heads]
        kinds = self._kinds(runs, found, places[found], x[found], costs[found])
        labels = np.full(len(x), FAILED)
        if runs.diagnosis is not None:
            labels[np.asarray(runs.diagnosis) == Diagnosis.PLATEAU] = PLATEAU
        labels[good] = np.where(kinds < 0, kinds, np.cumsum(kinds == 0) - 1)[group]
        found, best = found[kinds == 0], order[0]
        if found.size and best != found[0]:  # A failed run may be lower by rounding alone.
            gap, eps = costs[found[0]] - costs[best], self.tests.program.eps
            if gap <= 8 * eps * abs(costs[best]) or self._beside(x[found[0]], x[best]):
                best = found[0]
        return Survey(
            x=pick(runs.x, best),
            fun=pick(runs.fun, best),
            success=bool(labels[best] >= 0 or status[best] == Status.F_TARGET),
            best=int(best),
            runs=runs,
            starts=on_device(starts),
            minima=Minima.of(runs, found, labels),
            labels=jax.device_put(labels),
        )

    def _kinds(
        self, runs: Result, found: np.ndarray, places: np.ndarray, x: np.ndarray, costs: np.ndarray
    ) -> np.ndarray:
        """Return 0 for each of the ascending ends `found` that is a minimum, or else its label."""
        # The default stopping rule has examined the curvature already.
        audited = np.asarray(runs.status)[found] == Status.CONVERGED
        above = costs - costs[:1] > 32 * self.tests.program.eps * np.abs(costs)
        flat = above & (
            runs.diagnosis is None or np.asarray(runs.diagnosis)[found] != Diagnosis.ISOLATED
        )
        asked, kinds = ~audited | flat, np.zeros(len(found), int)
        if asked.any() and runs.feasible is None:  # Its probes would leave the feasible set.
            asked[0] = True
            points = places[asked], x[asked], self.region.width
            falls, level = self.tests.inspect(*points, audited[asked].all())
            plateau = np.where(level & flat[asked], PLATEAU, 0)
            kinds[asked] = np.where(falls & ~audited[asked], SADDLE, plateau)
        return kinds

    def _compare(
        self,
        tests: BasinTests,
        x: np.ndarray,
        costs: np.ndarray,
        slopes: np.ndarray,
        worse: np.ndarray,
        better: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`BasinTests.compare` for indices. Most pairs differ too much, in x and f, to ask."""
        way = x[better] - x[worse]
        with np.errstate(all="ignore"):
            fall = 4 * np.abs(
                np.sum(slopes[worse] * way, axis=1)
            )  # The most that a convex f allows.
        fall += self.tests.program.eps**0.5 * np.abs(costs[worse])
        near = np.max(np.abs(way) / self.region.width, axis=1) < _NEAR
        asked = near | ~(costs[worse] - costs[better] > fall)
        asked[:1] = True  # So that what is compiled does not depend on the data.
        joined, apart = np.zeros((2, len(asked)), bool)
        joined[asked], apart[asked] = tests.compare(worse[asked], x[worse[asked]], x[better[asked]])
        return joined, apart

    def _beside(self, a: np.ndarray, b: np.ndarray) -> bool:
        """Whether two points differ by less than values of f can resolve at a smooth minimum."""
        unit = np.minimum(self.region.width, np.maximum(np.abs(a), 1))
        return bool(np.all(np.abs(a - b) <= 32 * self.tolerance * unit))
