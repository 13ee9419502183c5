"""Sort the leaves of x0 into variables, arrays that are held, and leaves that are not numbers."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import memory, precision
from jaxdescent.base.checks import warn
from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import is_array, is_key
from jaxdescent.objective.variables import fixing
from jaxdescent.objective.variables.layout import Layout, cast

_MANY = 2**20  # Numbers, from which the memory is checked before anything is copied.


@dataclasses.dataclass(frozen=True)
class Start:
    """One start, or a batch of `count` starts.

    Attributes:
        leaves: Every leaf, with the variables as floating-point arrays.
        held: The arrays of which some entries or all stay as they are, by their position among the
            leaves, each with the mask of those entries.
    """

    layout: Layout
    leaves: list[Any]
    held: dict[int, Any]
    count: int | None

    @classmethod
    def of(cls, x: Any, name: str, fixed: Any = None, batch: bool = False) -> "Start":
        x = _listed(x, name)
        paths, treedef = jax.tree.flatten_with_path(x)
        paths = [(path, precision.unconverted(leaf)) for path, leaf in paths]
        is_model = not all(is_number(leaf) for _, leaf in paths)
        moves = [_is_variable(path, leaf, is_model, batch) for path, leaf in paths]
        if paths and not any(moves):
            raise TypeError(
                f"{name} must hold numbers, but it holds a {type(paths[0][1]).__name__}. Pass "
                "anything that is not to be optimised through args."
            )
        arrays = [leaf for _, leaf in paths if is_array(leaf) and leaf.ndim]
        if batch and (total := sum(leaf.size for leaf in arrays)) > _MANY:
            # Even at 4 bytes a number, x0, x and the gradient take this, with six counts a run.
            memory.require_starts(len(arrays[0]), 12 * total / len(arrays[0]) + 24)
        if fixed is None and fixing.has_statistics(x):
            warn(
                f"{name} holds batch statistics, which will be optimised like weights. Hold them "
                "with fixed='batch_stats' or fixed=nnx.BatchStat, or pass fixed=False."
            )
        masks = fixing.masks(fixed, x, name)
        leaves, types = [leaf for _, leaf in paths], {}
        held: dict[int, Any] = {}
        for k, leaf in enumerate(leaves):
            if moves[k] and np.ndim(masks[k]):
                masks[k] = fixing.spread(masks[k], np.shape(leaf)[batch:], paths[k][0])
            if moves[k] and not np.all(masks[k]):
                leaves[k] = leaf = _floating(leaf)
                types[k] = jax.ShapeDtypeStruct(leaf.shape[batch:], leaf.dtype)
                if np.any(masks[k]):
                    held[k] = masks[k]
            elif is_array(leaf) or isinstance(leaf, float | complex) & moves[k]:
                leaves[k], held[k] = leaf if is_array(leaf) else np.asarray(leaf), True
        whole = (k for k, moving in enumerate(moves) if moving and k not in types)
        sizes = tuple((k, math.prod(np.shape(leaves[k])[batch:])) for k in whole)
        layout = dataclasses.replace(Layout.of_leaves(treedef, types), held=sizes)
        if held.keys() & types.keys():  # Flattening the masks lines them up with the vector.
            ones = [np.full(t.shape, 1 + 1j if t.dtype.kind == "c" else 1) for t in types.values()]
            free = layout.tree(
                one * ~held.get(k, np.False_) for k, one in zip(types, ones, strict=True)
            )
            layout = dataclasses.replace(layout, moving=(layout.flatten(free) != 0).tobytes())
        count = _count([leaves[k] for k in (*types, *held)], x) if batch and types else None
        if not layout.size or count == 0:
            cause = "has no variable that is not fixed" if held and count != 0 else "is empty"
            raise ValueError(
                f"{name} {cause}. Give at least one start, with at least one variable."
            )
        return cls(layout, leaves, held, count)

    @property
    def is_plain(self) -> bool:
        """Whether everything in it is optimised."""
        return len(self.layout.slots) == len(self.leaves) and not self.held

    @property
    def tree(self) -> Any:
        """The start in the user's form."""
        return self.layout.treedef.unflatten(self.leaves)

    @property
    def variables(self) -> Any:
        return self.layout.tree(self.leaves[slot] for slot in self.layout.slots)

    @property
    def data(self) -> list[Any]:
        """The held arrays, which the objective takes as data."""
        return [self.leaves[k] for k in self.held]

    def whole(self, variables: Any, data: Sequence[Any] | None = None) -> Any:
        """Put what is not optimised back beside `variables`, with other `data` if that is given."""
        if self.is_plain:
            return variables
        leaves, data = list(self.leaves), self.data if data is None else data
        for slot, leaf in zip(self.layout.slots, self.layout.leaves(variables), strict=True):
            leaves[slot] = leaf
        for (k, mask), array in zip(self.held.items(), data, strict=True):
            leaves[k] = (
                array if mask is True else namespace(array, leaves[k]).where(mask, array, leaves[k])
            )
        return self.layout.treedef.unflatten(leaves)

    def path(self, variables: Any) -> Any:
        """Restore the fixed entries in the rows of a history. Leaves with no variable stay None."""
        rows = self.count is not None
        data = [
            a if m is True else a[:, None] if rows else a
            for a, m in zip(self.data, self.held.values(), strict=True)
        ]
        return self.layout.tree(self.layout.leaves(self.whole(variables, data)))

    def take(self, index: np.ndarray) -> "Start":
        """Return some starts of a batch."""
        leaves = [leaf[index] if is_array(leaf) else leaf for leaf in self.leaves]
        return dataclasses.replace(self, leaves=leaves, count=len(index))


def _listed(x: Any, name: str) -> Any:
    """A list or tuple of numbers is one array."""
    if type(x) in (list, tuple) and x and _only_numbers(x):
        try:
            return np.asarray(x)
        except ValueError:
            raise ValueError(f"The rows of {name} differ in length. Make them equal.") from None
    return x


def _only_numbers(item: Any) -> bool:
    if type(item) in (list, tuple):
        return all(map(_only_numbers, item))
    return isinstance(item, numbers.Number)


def _dtype(leaf: Any) -> Any:
    return leaf.dtype if is_array(leaf) else np.asarray(leaf).dtype


def is_number(leaf: Any) -> bool:
    if not isinstance(leaf, numbers.Number | range) and not hasattr(leaf, "__array__"):
        return isinstance(leaf, jax.Array)
    return not is_key(leaf) and (
        jnp.issubdtype(_dtype(leaf), jnp.number) or _dtype(leaf).kind == "b"
    )


def _is_variable(path: Any, leaf: Any, is_model: bool, batch: bool) -> bool:
    """Whole numbers are variables, as in `{"a": 1}`, but not a model's sizes and counters."""
    if not is_number(leaf):
        return False
    attribute = any(isinstance(entry, jax.tree_util.GetAttrKey) for entry in path)
    if batch and attribute and not is_array(leaf):  # All the models of a batch share it.
        return False
    if _dtype(leaf).kind == "b":
        return not path
    return jnp.issubdtype(_dtype(leaf), jnp.inexact) or not (is_model and attribute)


def _floating(leaf: Any) -> Any:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    return cast(array, precision.floating(array.dtype))


def _count(arrays: list[Any], starts: Any) -> int:
    lengths = {array.shape[:1] for array in arrays}
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "starts needs a leading axis of the same length on every leaf, one entry for each "
            f"start, but its shapes are {jax.tree.map(np.shape, starts)}. For one start, use "
            "jd.minimize."
        )
    return lengths.pop()[0]
