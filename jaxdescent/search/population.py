"""The best distinct points seen so far."""

from typing import Any, NamedTuple

import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import map_arrays
from jaxdescent.search import merge


class Ends(NamedTuple):
    """Ends of runs: their rows in the unit cube, their values, and any NumPy data on each."""

    points: np.ndarray
    costs: np.ndarray
    data: Any = None

    def take(self, index: np.ndarray) -> "Ends":
        return map_arrays(lambda leaf: leaf[index], self)

    def join(self, other: "Ends") -> "Ends":
        return map_arrays(lambda a, b: namespace(a, b).concatenate([a, b]), self, other)


class Equivalence(NamedTuple):
    """Two ends count as one if they share a `cell` of a grid, or values to within a `tie`.

    The second rule keeps symmetric copies of one minimum from crowding out the rest.
    """

    cell: float
    tie: float

    def group(self, ends: Ends) -> tuple[np.ndarray, np.ndarray]:
        """Return the order of the ends, best first, and in that order the first of each's group."""
        order = np.argsort(ends.costs, kind="stable")
        head, costs = merge.by_cell(ends.points[order], self.cell), ends.costs[order]
        if self.tie:
            head = merge.by_value(costs, self.tie * np.abs(costs))[head]
        return order, head


class Population:
    """Up to `size` unlike ends, best first."""

    def __init__(self, size: int, equivalence: Equivalence) -> None:
        self.size, self._equivalence = size, equivalence
        self.members: Any = None

    def admit(self, ends: Ends) -> np.ndarray:
        """Return for each end the rank that it took as a new member, or `size` if it took none."""
        old = 0 if self.members is None else len(self.members.costs)
        if old == self.size and not np.any(ends.costs < self.members.costs[-1]):
            return np.full(len(ends.costs), self.size)
        pool = self.members.join(ends) if old else ends
        order, head = self._equivalence.group(pool)
        kept = np.unique(head)[: self.size]
        self.members = pool.take(order[kept])
        ranks = np.full(len(order), self.size)
        new = ~np.isin(kept, head[order < old]) & np.isfinite(self.members.costs)
        ranks[order[kept[new]]] = np.flatnonzero(new)
        return ranks[old:]
