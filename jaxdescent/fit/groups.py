"""A long table as a batch of curves, one for each group, padded to the longest."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.pytree import is_traced
from jaxdescent.fit.model import Columns, is_table


class Groups(NamedTuple):
    """The groups in sorted order.

    Attributes:
        labels: One for each group: a tuple, if there are several keys.
        names: Those of the keys.
        rows: For each group, its rows of the table. The padding repeats the first.
        present: Which of those are not padding.
        length: The rows of the table. One whose label is missing belongs to no group.
    """

    labels: tuple[Any, ...]
    names: tuple[Any, ...]
    rows: np.ndarray
    present: np.ndarray
    length: int

    @classmethod
    def of(cls, groups: Any) -> "Groups":
        if is_traced(groups):
            raise TypeError("groups sets the number of curves, so it cannot be traced.")
        if is_table(groups):
            keys = [groups[name] for name in groups.columns]
        else:
            is_list = isinstance(groups, list | tuple) and groups and hasattr(groups[0], "shape")
            keys = list(groups) if is_list and groups[0].ndim else [groups]
        if np.ndim(keys[0]) != 1 or len({len(key) for key in keys}) != 1:
            raise ValueError("groups must have one label for each row of the table.")
        codes, labels = zip(*map(_factorised, keys), strict=True)
        known = np.flatnonzero(np.all(np.array(codes) >= 0, axis=0))
        if not known.size:
            raise ValueError("groups has no label that is not missing.")
        joint = np.ravel_multi_index([code[known] for code in codes], list(map(len, labels)))
        order = known[np.argsort(joint, kind="stable")]
        _, first, sizes = np.unique(np.sort(joint), return_index=True, return_counts=True)
        what = f"{len(sizes):,} groups, each padded to the {sizes.max():,} rows of the longest,"
        memory.require(48 * len(sizes) * sizes.max(), what, "Fit the longest groups apart.")
        present = np.arange(sizes.max()) < sizes[:, None]
        rows = order[first[:, None] + np.arange(sizes.max()) * present]
        own = [
            [each[k] for k in code[rows[:, 0]]] for code, each in zip(codes, labels, strict=True)
        ]
        names = tuple(getattr(key, "name", None) for key in keys)
        found = tuple(zip(*own, strict=True) if keys[1:] else own[0])
        return cls(found, names, rows, present, len(keys[0]))

    def padded(self, data: Any, name: str) -> Any:
        """Give each array, whose last axis is the table's rows, a first axis for the groups."""
        if is_table(data):
            return Columns.of(data).mapped(lambda column: self.padded(column, name))
        if isinstance(data, Mapping):
            return {key: self.padded(column, name) for key, column in data.items()}
        if hasattr(data, "to_numpy"):
            is_nullable = data.dtype.kind in "iuf" and not isinstance(data.dtype, np.dtype)
            data = data.to_numpy(float, na_value=np.nan) if is_nullable else data.to_numpy()
        array = data if isinstance(data, jax.Array) else np.asanyarray(data)
        if array.shape[-1:] != (self.length,):
            raise ValueError(
                f"{name} has shape {array.shape}, but groups has {self.length} rows. Its last axis "
                "must have as many."
            )
        array = array[..., self.rows]
        return array.transpose(-2, *range(array.ndim - 2), -1)

    def unpadded(self, values: np.ndarray) -> np.ndarray:
        """The inverse for one value a row."""
        table = np.full(self.length, np.nan, values.dtype)
        table[self.rows[self.present]] = values[self.present]
        return table

    def aligned(self, entry: Any) -> Any:
        """Put a pandas object that is indexed by group in the order of the groups."""
        if not hasattr(entry, "loc"):
            return entry
        if missing := [label for label in self.labels if label not in entry.index]:
            raise ValueError(f"A value for each group is needed, but {missing[0]!r} has none.")
        return entry.loc[list(self.labels)].to_numpy()


def _factorised(key: Any) -> tuple[np.ndarray, list[Any]]:
    """The code of each row, which is -1 if its label is missing, and the sorted labels."""
    if hasattr(key, "factorize"):
        codes, labels = key.factorize(sort=True)
    else:
        key = np.asarray(key)
        known, codes = (key == key) & (key != np.array(None)), np.full(len(key), -1)
        labels, codes[known] = np.unique(key[known], return_inverse=True)
    labels = np.asarray(labels)
    return codes, list(labels) if labels.dtype.kind in "mM" else labels.tolist()
