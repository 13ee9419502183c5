"""The objective's `args`, and which of them differ between starts."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.precision import unconverted
from jaxdescent.objective.variables import tables


@dataclasses.dataclass(frozen=True)
class Arguments:
    """The objective's `args`, with each start's own data moved to a leading axis."""

    leaves: list[Any]
    treedef: Any
    own: list[bool]

    @classmethod
    def of(cls, args: Any, args_axes: Any = None, count: int | None = None) -> "Arguments":
        if type(args) is not tuple:  # One argument, as SciPy allows.
            args = (args,)
            args_axes = args_axes if type(args_axes) is tuple else (args_axes,)
        paths, treedef = jax.tree.flatten_with_path(args)
        paths = [(path, unconverted(leaf)) for path, leaf in paths]
        if args_axes is None:
            return cls([leaf for _, leaf in paths], treedef, [False] * len(paths))
        axes = _broadcast(tuple(args_axes) if isinstance(args_axes, list) else args_axes, args)
        leaves = [
            leaf if axis is None else _axis_first(leaf, axis, count, jax.tree_util.keystr(path))
            for (path, leaf), axis in zip(paths, axes, strict=True)
        ]
        return cls(leaves, treedef, [axis is not None for axis in axes])

    def without_pandas(self) -> "Arguments | None":
        """With an array for each Series, and `Columns` for each DataFrame. None if there is none.

        Also None if their rows have different labels, which pandas would align.
        """
        labelled = [leaf for leaf in self.leaves if tables.is_labelled(leaf)]
        if not labelled or not all(leaf.index.equals(labelled[0].index) for leaf in labelled):
            return None

        def plain(leaf: Any) -> Any:
            if not tables.is_labelled(leaf):
                return leaf
            return tables.Columns.of(leaf) if tables.is_table(leaf) else tables.as_array(leaf)

        nodes = list(map(plain, self.leaves))
        own = [
            mark for node, mark in zip(nodes, self.own, strict=True) for _ in jax.tree.leaves(node)
        ]
        return dataclasses.replace(Arguments.of(self.treedef.unflatten(nodes)), own=own)


def _broadcast(args_axes: Any, args: tuple[Any, ...]) -> list[int | None]:
    axes: list[int | None] = []

    def add(axis: Any, subtree: Any) -> None:
        axes.extend(
            [axis if axis is None else operator.index(axis)] * len(jax.tree.leaves(subtree))
        )

    try:
        jax.tree.map(add, args_axes, args, is_leaf=lambda axis: axis is None)
    except (TypeError, ValueError):
        raise ValueError(
            f"args_axes={args_axes!r} does not match args, which has {len(args)} entries. As with "
            "vmap's in_axes, give an int or None, or a tuple of one for each entry."
        ) from None
    return axes


def _axis_first(leaf: Any, axis: int, count: int | None, path: str) -> Any:
    shape = np.shape(leaf)
    if not -len(shape) <= axis < len(shape) or shape[axis] != count:
        raise ValueError(
            f"args_axes maps axis {axis} of args{path}, which has shape {shape}, but there are "
            f"{count} starts. Give it one entry for each start, or mark it None to share it."
        )
    leaf = tables.as_array(leaf)
    return (
        leaf if axis == 0 else (jnp if isinstance(leaf, jax.Array) else np).moveaxis(leaf, axis, 0)
    )
