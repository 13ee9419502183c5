"""From a batch of finished runs to a `Survey`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import on_device, pick
from jaxdescent.objective.arguments import Arguments
from jaxdescent.objective.start import Start
from jaxdescent.objective.tracing import Traced, trace
from jaxdescent.results.result import Result
from jaxdescent.results.status import Status
from jaxdescent.search import merge
from jaxdescent.search.starts import Region, require_concrete
from jaxdescent.search.survey import FAILED, SADDLE, Minima, Survey
from jaxdescent.search.terrain import Terrain

_NEAR = 0.05  # Within so many widths, noise in f might hide that two ends share a bowl.


@dataclasses.dataclass(frozen=True)
class Census:
    """Judges runs of one objective in one region. Ends within `tolerance` widths are one."""

    objective: Traced
    region: Region
    terrain: Terrain
    tolerance: float

    @classmethod
    def of(
        cls, fun: Callable[..., Any], region: Region, starts: Any, options: dict[str, Any]
    ) -> "Census":
        """`options` are the keyword arguments of the `minimize_batch` call from `starts`."""
        start = Start.of(starts, "starts", options.get("fixed"), batch=True)
        args = Arguments.of(options.get("args", ()), options.get("args_axes"), start.count)
        flags = options.get("has_aux", False), options.get("maximize", False)
        objective = trace(fun, start, args, *flags)
        params, own = objective.params(start)
        require_concrete(params)
        terrain = Terrain(objective.program, params, own, options["bounds"])
        return cls(objective, region, terrain, objective.program.eps**0.5 / 32)

    def costs(self, runs: Result) -> np.ndarray:
        """Return the values to be minimised, with infinity for a run that is not finite."""
        values = self.terrain.program.sign * np.asarray(runs.fun, float)
        finite = np.isfinite(values) & np.isfinite(self.region.flatten(runs.x)).all(axis=1)
        return np.where(finite, values, np.inf)

    def survey(self, runs: Result, starts: Any, places: np.ndarray | None = None) -> Survey:
        """`places` are the positions of the runs in their batch, if some are missing."""
        x, slopes = self.region.flatten(runs.x), self.region.flatten(runs.jac)
        costs, status = self.costs(runs), np.asarray(runs.status)
        places = np.arange(len(x)) if places is None else places
        order = np.argsort(costs, kind="stable")
        good = order[(np.asarray(runs.success) & np.isfinite(costs))[order]]

        joined = functools.partial(self._joined, x[good], costs[good], slopes[good])
        head = merge.by_position(self.region.to_unit(x[good]), self.tolerance, joined)
        heads, group = np.unique(head, return_inverse=True)
        found = good[heads]
        # The default stopping rule has examined the curvature already.
        saddle = status[found] != Status.CONVERGED
        doubtful = found[saddle]
        saddle[saddle] = self.terrain.falls_away(places[doubtful], x[doubtful], self.region.width)
        labels = np.full(len(x), FAILED)
        labels[good] = np.where(saddle, SADDLE, np.cumsum(~saddle) - 1)[group]
        found, best = found[~saddle], order[0]
        if found.size and best != found[0]:  # A failed run may be lower by rounding alone.
            gap, eps = costs[found[0]] - costs[best], self.terrain.program.eps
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

    def _joined(
        self,
        x: np.ndarray,
        costs: np.ndarray,
        slopes: np.ndarray,
        worse: np.ndarray,
        better: np.ndarray,
    ) -> np.ndarray:
        """Whether each pair shares a bowl. Most differ too much, in x and f, to need asking."""
        way = x[better] - x[worse]
        with np.errstate(all="ignore"):
            fall = 4 * np.abs(np.sum(slopes[worse] * way, axis=1))  # The most that a bowl allows.
        fall += self.terrain.program.eps**0.5 * np.abs(costs[worse])
        near = np.max(np.abs(way) / self.region.width, axis=1) < _NEAR
        asked = near | ~(costs[worse] - costs[better] > fall)
        asked[:1] = True  # So that what is compiled does not depend on the data.
        asked[asked] = self.terrain.joined(x[worse[asked]], x[better[asked]])
        return asked

    def _beside(self, a: np.ndarray, b: np.ndarray) -> bool:
        """Whether two points differ by less than values of f can resolve at a smooth minimum."""
        return bool(np.all(np.abs(a - b) <= 32 * self.tolerance * self.region.width))
