"""Data with named columns: a DataFrame, a dict, or `Columns`."""

import datetime
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import pytree, static

_ABOUT_DATES = (
    "dates or durations, which have no unit. Convert them to numbers: subtract the first date and "
    "divide by a unit, as in (t - t.min()) / np.timedelta64(1, 'D')."
)


class NotNumbers(TypeError):
    """Some data cannot be read as numbers."""


def is_labelled(data: Any) -> bool:
    """Whether it is a Series or a DataFrame."""
    return hasattr(data, "iloc") and hasattr(data, "reindex")


def is_table(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


@pytree
class Columns:
    """The numeric columns of a DataFrame as arrays, by name or as attributes.

    `dates` are the names of those that hold dates, which a model cannot use.
    """

    arrays: dict[Any, Any]
    dates: tuple[Any, ...] = static(default=())

    @classmethod
    def of(cls, table: Any) -> "Columns":
        arrays = {name: as_array(table[name]) for name in table.columns}
        numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
        return cls(numeric, tuple(name for name, array in arrays.items() if holds_dates(array)))

    def mapped(self, function: Callable[[Any], Any]) -> "Columns":
        return jax.tree.map(function, self)

    def __getitem__(self, name: Any) -> Any:
        if name in self.dates:
            raise refusal_of_dates(f"The column {name!r}")
        if name not in self.arrays:
            raise KeyError(f"The table has no numeric column {name!r}.")
        return self.arrays[name]

    def __getattr__(self, name: str) -> Any:
        if name not in (*vars(self).get("arrays", ()), *vars(self).get("dates", ())):
            raise AttributeError(f"The table has no numeric column {name!r}.")
        return self[name]


def as_array(column: Any) -> Any:
    """A column in NumPy, with NaN for pandas' own missing value."""
    if not hasattr(column, "to_numpy"):
        return column if isinstance(column, jax.Array) else np.asanyarray(column)
    is_numeric = getattr(getattr(column, "dtype", None), "kind", "O") in "biuf"
    if is_numeric and hasattr(column, "isna") and column.isna().any():
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy()


def columns_of(x: Any) -> dict[Any, Any]:
    """By name. It is empty if x has no names."""
    if isinstance(x, Columns):
        return x.arrays
    if is_labelled(x) and is_table(x):
        return dict(x.items())
    return dict(x) if isinstance(x, Mapping) else {}


def with_columns(x: Any, changed: Mapping[Any, Any]) -> Any:
    """A copy of x in which those columns are replaced."""
    if not changed:
        return x
    if isinstance(x, Columns):
        return Columns(x.arrays | dict(changed), x.dates)
    copy = dict(x) if isinstance(x, Mapping) else x.copy(deep=False)
    for name, column in changed.items():
        copy[name] = column
    return copy


def without_name(x: Any, name: Any) -> Any:
    """A copy of x in which nothing has that name. A DataFrame's column keeps its place."""
    if is_table(x):
        return x.rename(columns={name: f"{name}, renamed"})
    rest = {other: column for other, column in columns_of(x).items() if other != name}
    return Columns(rest) if isinstance(x, Columns) else rest


def integer_columns(x: Any) -> list[Any]:
    kinds = {name: getattr(column, "dtype", None) for name, column in columns_of(x).items()}
    return [name for name, dtype in kinds.items() if getattr(dtype, "kind", "f") in "iu"]


def with_floats(x: Any, names: Collection[Any]) -> Any:
    columns = columns_of(x) if names else {}
    return with_columns(x, {name: columns[name].astype(float) for name in names if name in columns})


def rows_of(x: Any, rows: np.ndarray, count: int) -> Any:
    """Some of the `count` rows of a table, or of each array with so many along its last axis."""

    def taken(leaf: Any) -> Any:
        if is_labelled(leaf):
            return leaf.iloc[rows] if len(leaf) == count else leaf
        return leaf[..., rows] if getattr(leaf, "shape", ())[-1:] == (count,) else leaf

    return jax.tree.map(taken, x)


def holds_dates(data: Any) -> bool:
    """Whether an array or a list has dates, times, periods or durations."""
    if getattr(getattr(data, "dtype", None), "kind", "O") != "O":
        return data.dtype.kind in "mM"
    items = data if isinstance(data, list | tuple) else np.ravel(data)
    kinds = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
    first = next((item for item in items if item is not None), None)
    return isinstance(first, kinds) or hasattr(first, "to_timestamp")


def refusal_of_dates(name: str) -> NotNumbers:
    return NotNumbers(f"{name} holds {_ABOUT_DATES}")
