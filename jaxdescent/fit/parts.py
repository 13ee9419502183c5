"""Curves that differ in length, as a few parts in each of which they have one length.

A model may centre, normalise, convolve or integrate, so it must see its own points and no others.
Curves are padded to a common length only if it treats each point alone. Any other model gets a part
for each length.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import is_traced, map_arrays
from jaxdescent.engine import histories
from jaxdescent.fit import missing
from jaxdescent.fit.curves import Curves, Noise, abscissa, first, line_up
from jaxdescent.fit.groups import Groups, gathered
from jaxdescent.fit.model import Model
from jaxdescent.fit.pointwise import treats_points_alone
from jaxdescent.objective.variables import tables
from jaxdescent.results.result import Result

T = TypeVar("T")

_FREE_PADDING = 2**20  # Points. To fit so many takes about as long as to compile another length.


class Part(NamedTuple):
    """Some of the curves of a fit.

    Attributes:
        members: The place of each in the whole batch, flattened.
        positions: For each of their points, its place in its own curve, or -1 for padding. None if
            they are all there, in order.
    """

    model: Model
    curves: Curves
    members: np.ndarray
    positions: np.ndarray | None


@dataclasses.dataclass(frozen=True)
class Splitter:
    """Lines up the data of a fit, in parts.

    Attributes:
        p: The starts, of which the first serves to try the model.
        least: The fewest points that a curve can be fitted to.
        pads_freely: Whether to pad all the groups to the longest, as the first release did.
    """

    model: Model
    p: Any
    nan_policy: str | None
    least: int
    pads_freely: bool

    def of_arrays(
        self, xdata: Any, ydata: Any, noise: Noise
    ) -> tuple[list[Part], tuple[int, ...], tuple[int, ...]]:
        """Also returns the shape of the curves' axes, and that of ydata."""
        model, x = self.model, None if self.model.read else abscissa(xdata)
        is_long = tables.is_table(xdata) and np.shape(ydata)[-1:] == (len(xdata),)
        if x is not None and is_long and x.shape != np.shape(ydata) and np.isnan(x).any():
            # As an array it has its points on the first axis, so their gaps are found in the table.
            model, x = dataclasses.replace(model, constant=(xdata,), read=abscissa), None
        model = model.with_floats(x, 0, first(self.p))
        curves = line_up(model, x, ydata, self.p, noise, self.nan_policy)
        whole = Part(model, curves, np.arange(len(curves.y)), None)
        return list(self._without_gaps(whole)), curves.batch, curves.batch + curves.y.shape[1:]

    def of_groups(self, table: Groups, x: Any, y: Any, noise: Noise) -> list[Part]:
        """The last axis of each array is the table's rows."""
        longest, p = int(table.sizes.max()), first(self.p)
        example = abscissa(tables.rows_of(x, table.longest, table.length), True)
        model = self.model.with_floats(example, 0, p)
        is_ragged = table.sizes.min() < longest
        pads = is_ragged and _is_pointwise(model, example, (longest,), p)
        parts: list[Part] = []
        for members, width in self._by_width(table.sizes, pads):
            present = np.arange(width) < table.sizes[members, None]
            rows = table.rows(members[:, None], np.arange(width) * present)
            own = (
                noise._replace(sigma=gathered(noise.sigma, rows)) if np.ndim(noise.sigma) else noise
            )
            data = abscissa(gathered(x, rows), True), gathered(y, rows)
            curves = line_up(model, *data, self.p, own, self.nan_policy, present)
            positions = np.where(present, np.arange(width), -1)
            parts += self._without_gaps(Part(model, curves, members, positions))
        return parts

    def _by_width(self, sizes: np.ndarray, pads: bool) -> Iterator[tuple[np.ndarray, int]]:
        """Yield the curves of each part, and its length. Padding at most doubles a large one.

        A curve that is too short to be fitted joins the next longer, where the model can be traced.
        """
        enough = sizes[sizes >= self.least]
        sizes = np.maximum(sizes, enough.min() if enough.size else max(sizes.max(), 1))
        widths, counts = (array[::-1] for array in np.unique(sizes, return_counts=True))
        while widths.size:
            taken = 1
            if pads:
                real, padded = np.cumsum(counts * widths), np.cumsum(counts) * widths[0]
                taken = int(np.sum((padded <= 2 * real + _FREE_PADDING) | self.pads_freely))
            yield np.flatnonzero((sizes <= widths[0]) & (sizes >= widths[taken - 1])), widths[0]
            widths, counts = widths[taken:], counts[taken:]

    def _without_gaps(self, part: Part) -> Iterator[Part]:
        """Hide the points that lack their x from a model that could notice them."""
        model, curves, p = part.model, part.curves, first(self.p)
        points, own_x = curves.y.shape[1:], curves.axes[0] is not None
        if curves.known is None:
            yield part
        elif _is_pointwise(model, curves.first_x, points, p):
            yield part._replace(curves=curves._replace(x=missing.filled(curves.x, own_x, points)))
        elif len(points) > 1 or is_traced(curves.known):
            yield part
        else:
            pieces = list(self._compacted(part))
            # A model that captures an array of the full length can only be given the NaNs.
            fits = all(own.model.runs(own.curves.first_x, 0, p) for own in pieces)
            yield from pieces if fits else [part]

    def _compacted(self, part: Part) -> Iterator[Part]:
        curves, (count, width) = part.curves, part.curves.y.shape
        positions = np.arange(width) if part.positions is None else part.positions
        positions = np.broadcast_to(positions, (count, width))
        kept = curves.known & (positions >= 0)
        for members, length in self._by_width(kept.sum(axis=1), pads=False):
            columns = np.argsort(~kept[members], axis=1, kind="stable")[:, :length]
            own, model = curves.take(members).with_points(columns), part.model
            if model.constant:
                model = model.with_source(tables.rows_of(model.source(None), columns[0], width))[0]
            own = own._replace(batch=curves.batch) if len(members) == count else own
            places = np.where(
                kept[members[:, None], columns], positions[members[:, None], columns], -1
            )
            yield Part(model, own, part.members[members], places)


def _is_pointwise(model: Model, x: Any, points: tuple[int, ...], p: Any) -> bool:
    return not (model.constant or model.on_host) and treats_points_alone(model, x, points, p)


def joined(members: Sequence[np.ndarray], trees: Sequence[T]) -> T:
    """Join the rows of several parts, in the order of their `members`."""
    if len(trees) == 1:
        return trees[0]
    order = np.argsort(np.concatenate(members))
    runs = [node for node in jax.tree.leaves(trees, _is_result) if _is_result(node)]
    if runs and runs[0].history is not None and not is_traced(runs):
        rows = max(own.history.nit.shape[1] for own in runs)

        def lengthened(node: Any) -> Any:
            if not _is_result(node):
                return node
            return dataclasses.replace(node, history=histories.resized(node.history, rows))

        trees = jax.tree.map(lengthened, trees, is_leaf=_is_result)
    return map_arrays(lambda *each: namespace(*each).concatenate(each)[order], *trees)


def _is_result(node: Any) -> bool:
    return isinstance(node, Result)


def placed(
    parts: Sequence[Part], pieces: Sequence[Any], table: Groups | None, shape: tuple[int, ...]
) -> Any:
    """Put each part's values in an array of ydata's `shape`, with NaN where there are none."""
    if parts[0].positions is None:
        return pieces[0].reshape(shape)
    places, values = [], []
    for part, piece in zip(parts, pieces, strict=True):
        assert part.positions is not None
        curve, column = np.nonzero(part.positions >= 0)
        member, position = part.members[curve], part.positions[curve, column]
        places.append(table.rows(member, position) if table else member * shape[-1] + position)
        values.append(piece[curve, column])
    if is_traced(values):
        whole = jnp.full(math.prod(shape), np.nan, values[0].dtype)
        return whole.at[np.concatenate(places)].set(jnp.concatenate(values)).reshape(shape)
    flat = np.full(math.prod(shape), np.nan, values[0].dtype)
    flat[np.concatenate(places)] = np.concatenate(values)
    return flat.reshape(shape)
