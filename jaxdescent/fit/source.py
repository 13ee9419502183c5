"""The call behind a fit: a `Problem` for each part of its curves."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdescent.fit import parts as splitting
from jaxdescent.fit.groups import Groups
from jaxdescent.fit.parameters import Parameters
from jaxdescent.fit.parts import Part
from jaxdescent.fit.problem import Problem

T = TypeVar("T")

_MAX_COPIED = 2**20  # Numbers. A `Fit` keeps larger data by reference.


@dataclasses.dataclass(frozen=True)
class Source:
    """Every curve of a fit.

    Attributes:
        common: The problem of the first part, whose options hold for all.
        parameters: Those of all the curves, on one leading axis.
        batch: The shape of the curves' axes.
        shape: That of ydata.
    """

    parts: tuple[Part, ...]
    common: Problem
    parameters: Parameters
    batch: tuple[int, ...]
    shape: tuple[int, ...]
    table: Groups | None

    @functools.cached_property
    def problems(self) -> list[Problem]:
        def problem(part: Part) -> Problem:
            own = self.parameters.take(part.members) if self.parts[1:] else self.parameters
            return dataclasses.replace(
                self.common, model=part.model, curves=part.curves, parameters=own
            )

        return list(map(problem, self.parts))

    def joined(self, trees: Sequence[T]) -> T:
        """A row for each curve, from those of each part."""
        return splitting.joined([part.members for part in self.parts], trees)

    def placed(self, pieces: Sequence[Any]) -> Any:
        """An array shaped like ydata, from each part's values at its points."""
        return splitting.placed(self.parts, pieces, self.table, self.shape)

    def each(self, function: Callable[[Problem, Part], T]) -> list[T]:
        return list(map(function, self.problems, self.parts))

    def take(self, rows: np.ndarray) -> "Source":
        """Those curves, in a batch of the shape of `rows`."""
        flat, parts = np.ravel(rows), list[Part]()
        for part in self.parts:
            members = np.flatnonzero(np.isin(flat, part.members))
            if members.size or (not flat.size and not parts):
                own = np.searchsorted(part.members, flat[members])
                positions = None if part.positions is None else part.positions[own]
                parts.append(Part(part.model, part.curves.take(own), members, positions))
        table = self.table and self.table.take(flat)
        shape = (table.length,) if table else rows.shape + self.shape[len(self.batch) :]
        return Source(
            tuple(parts), self.common, self.parameters.take(flat), rows.shape, shape, table
        )

    def kept(self) -> "Source":
        """As a `Fit` keeps it. The user may refill an array before the residuals are read."""

        def own_copy(data: Any) -> Any:
            return (
                data.copy() if isinstance(data, np.ndarray) and data.size <= _MAX_COPIED else data
            )

        def copied(part: Part) -> Part:
            x, y = jax.tree.map(own_copy, (part.curves.x, part.curves.y))
            return part._replace(curves=part.curves._replace(x=x, y=y))

        parts = tuple(map(copied, self.parts))
        common = dataclasses.replace(self.common, curves=parts[0].curves, job=None, options={})
        return dataclasses.replace(self, parts=parts, common=common)
