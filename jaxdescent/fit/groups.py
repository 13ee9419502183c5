"""A long table as a batch of curves, one for each group."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.base.pytree import is_traced
from jaxdescent.objective.variables.tables import Columns, as_array, is_table


class Groups(NamedTuple):
    """The groups in sorted order.

    Attributes:
        labels: One for each group: a tuple, if there are several keys.
        names: Those of the keys.
        order: The rows of the table, group after group.
        sizes: The number of rows in each group.
        length: The rows of the table. One whose label is missing belongs to no group.
    """

    labels: tuple[Any, ...]
    names: tuple[Any, ...]
    order: np.ndarray
    sizes: np.ndarray
    length: int

    @classmethod
    def of(cls, groups: Any) -> "Groups":
        if is_traced(groups):
            raise TypeError("groups sets the number of curves, so it cannot be traced.")
        keys = keys_of(groups)
        if np.ndim(keys[0]) != 1 or len({len(key) for key in keys}) != 1:
            raise ValueError("groups must have one label for each row of the table.")
        codes, labels = zip(*map(_factorised, keys), strict=True)
        known = np.flatnonzero(np.all(np.array(codes) >= 0, axis=0))
        if not known.size:
            raise ValueError("groups has no label that is not missing.")
        joint = np.ravel_multi_index([code[known] for code in codes], list(map(len, labels)))
        order = known[np.argsort(joint, kind="stable")]
        _, first, sizes = np.unique(np.sort(joint), return_index=True, return_counts=True)
        own = [
            [each[k] for k in code[order[first]]] for code, each in zip(codes, labels, strict=True)
        ]
        names = tuple(getattr(key, "name", None) for key in keys)
        found = tuple(zip(*own, strict=True) if keys[1:] else own[0])
        return cls(found, names, order, sizes, len(keys[0]))

    @property
    def longest(self) -> np.ndarray:
        """The rows of the longest group."""
        return self.rows(np.argmax(self.sizes), np.arange(self.sizes.max()))

    def rows(self, groups: Any, positions: np.ndarray) -> np.ndarray:
        """The table's rows at those positions within those groups."""
        return self.order[(np.cumsum(self.sizes) - self.sizes)[groups] + positions]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each row of the table the value of its group, or NaN if it has none."""
        column = np.full(self.length, np.nan)
        column[self.order] = np.repeat(values, self.sizes)
        return column

    def take(self, groups: np.ndarray) -> "Groups":
        """Those groups as a table of their own, one after another."""
        sizes, labels = self.sizes[groups], tuple(self.labels[k] for k in groups)
        return Groups(labels, self.names, np.arange(sizes.sum()), sizes, int(sizes.sum()))

    def as_arrays(self, data: Any, name: str) -> Any:
        """Arrays whose last axis is the table's rows, in the structure of `data`."""
        if is_table(data):
            return Columns.of(data).mapped(lambda column: self.as_arrays(column, name))
        if isinstance(data, Mapping):
            return {key: self.as_arrays(column, name) for key, column in data.items()}
        array = as_array(data)
        if array.shape[-1:] != (self.length,):
            raise ValueError(
                f"{name} has shape {array.shape}, but groups has {self.length} rows. Its last axis "
                "must have as many."
            )
        return array


def gathered(arrays: Any, rows: np.ndarray) -> Any:
    """Give each array a first axis for the groups, which have those `rows` of the table."""

    def gather(array: Any) -> Any:
        return array[..., rows].transpose(-2, *range(array.ndim - 1), -1)

    return jax.tree.map(gather, arrays)


def keys_of(groups: Any) -> list[Any]:
    """The columns of labels."""
    if is_table(groups):
        return [groups[name] for name in groups.columns]
    is_several = isinstance(groups, list | tuple) and any(getattr(k, "ndim", 0) for k in groups[:1])
    return list(groups) if is_several else [groups]


def _factorised(key: Any) -> tuple[np.ndarray, list[Any]]:
    """The code of each row, which is -1 if its label is missing, and the sorted labels."""
    if hasattr(key, "factorize"):
        import pandas as pd

        codes, labels = pd.Series(key).factorize(sort=True)
    else:
        known, key = ~_is_missing(key), np.asarray(key)
        codes = np.full(len(key), -1)
        labels, codes[known] = np.unique(key[known], return_inverse=True)
    labels = np.asarray(labels)
    return codes, list(labels) if labels.dtype.kind in "mM" else labels.tolist()


def _is_missing(key: Any) -> np.ndarray:
    """Masked, None, or not equal to itself, as NaN, NaT and pandas' NA are."""
    masked = np.ma.getmaskarray(key) if np.ma.isMaskedArray(key) else False
    items = np.array(key, object) if isinstance(key, list | tuple) else np.asarray(key)
    if items.dtype != object:
        return masked | (items != items)
    equal = (item is not None and item == item for item in items)
    return masked | np.array([own is not True and own is not np.True_ for own in equal])
