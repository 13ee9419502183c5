"""Find the points whose x is missing. Of a table, only the columns that the model reads count."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.pytree import is_array, is_traced, under_transform
from jaxdescent.fit.model import Model
from jaxdescent.objective.variables import tables


def known_points(model: Model, x: Any, own_x: bool, points: tuple[int, ...], p: Any) -> Any:
    """Which points have their x, in a row for each curve or one for all. None if all do.

    With `own_x`, the arrays of x have a leading axis for the curves.
    """
    known = None
    for column in _with_gaps(model, x, own_x, p):
        gaps = _gaps(column)
        if gaps.shape[gaps.ndim - len(points) :] == points:
            here = ~gaps.reshape(len(gaps) if own_x else 1, -1, *points).any(axis=1)
            known = here if known is None else known & here
    return known


def spoils_fit(model: Model, x: Any, own_x: bool, p: Any) -> bool:
    """Whether x has a NaN that the model reads. One that gets xdata as given may deal with it."""
    if is_traced(x) or next(_with_gaps(model, x, own_x, p), None) is None:
        return False
    return not model.read or _count_nans(model, None, p) > 0


def filled(x: Any, own_x: bool, points: tuple[int, ...]) -> Any:
    """Replace each NaN by the curve's first point that has none, so that no slope is NaN."""
    xp = jnp if is_traced(x) else np

    def fill(leaf: Any) -> Any:
        if leaf.shape[leaf.ndim - len(points) :] != points:
            return leaf
        table = leaf.reshape(len(leaf) if own_x else 1, -1, np.prod(points, dtype=int))
        known = ~xp.isnan(table).any(axis=1, keepdims=True)
        first = xp.take_along_axis(table, xp.argmax(known, axis=2, keepdims=True), axis=2)
        return xp.where(known, table, first).reshape(leaf.shape)

    return jax.tree.map(fill, x)


def _with_gaps(model: Model, x: Any, own_x: bool, p: Any) -> Iterator[Any]:
    """The arrays of x that the model reads, and that may lack a value."""
    source = model.source(x) if model.read else x
    named = tables.columns_of(source)
    for name, entry in named.items() if named else [(None, source)]:
        arrays = [a for a in jax.tree.leaves(entry) if is_array(a) or hasattr(a, "isna")]
        arrays = [a for a in arrays if is_traced(a) or _gaps(a).any()]
        if arrays and (not named or _reads(model, source, name, own_x, p)):
            yield from arrays


def _gaps(column: Any) -> Any:
    if hasattr(column, "isna"):
        return np.asarray(column.isna())
    if is_traced(column):
        return jnp.isnan(column)
    column = np.asanyarray(column)
    return np.asarray(np.ma.filled(column != column, True))


def _reads(model: Model, source: Any, name: Any, own_x: bool, p: Any) -> bool:
    """By name, if it fails without that. By position, if a NaN there reaches its values."""
    x = model.with_source(source)[1]
    model.shape(x, int(own_x), p)  # If this form fails anyway, another is to be tried.
    lacking, x = model.with_source(tables.without_name(source, name))
    if not lacking.runs(x, int(own_x), p):
        return True
    if not tables.is_table(source):
        return False
    stand_ins = {
        other: column.ffill().bfill().fillna(1)
        for other, column in source.items()
        if column.dtype.kind in "iuf"
    }
    if name not in stand_ins:
        return False
    whole, spoilt = (
        _count_nans(*model.with_source(tables.with_columns(source, stand_ins | change)), p)
        for change in ({}, {name: np.nan})
    )
    return spoilt > whole


def _count_nans(model: Model, x: Any, p: Any) -> int:
    """Among the model's values. Under a trace they cannot be seen."""
    if under_transform():
        return 0
    with np.errstate(all="ignore"):
        values = model.function(model.argument(x), *(p if model.on_host else jnp.asarray(p)))
    return int(np.isnan(np.asarray(values, complex)).sum())
