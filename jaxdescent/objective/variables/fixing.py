"""Read an option that picks parts of x, such as `fixed`: names, classes, or a mask."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import is_traced
from jaxdescent.objective.variables.layout import Layout


def masks(fixed: Any, x: Any, name: str, option: str = "fixed") -> list[Any]:
    """Return for each leaf of x whether `option` picks it: a bool, or an array of them."""
    if fixed is None:
        return [False] * len(jax.tree.leaves(x))
    if is_traced(fixed):
        raise TypeError(f"{option} must be known, and not traced. Give it in Python or NumPy.")
    choices = list(fixed) if type(fixed) in (list, tuple, set, frozenset) else [fixed]
    if all(isinstance(choice, str | type) for choice in choices):
        found = [_chosen(choice, x, name, option) for choice in choices]
        return [any(marks) for marks in zip(masks(None, x, name), *found, strict=True)]
    try:
        return _by_mask(fixed, x)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{option} must be names or classes of parts of {name}, or True and False in its "
            f"structure. ({error})"
        ) from None


def _chosen(choice: str | type, x: Any, name: str, option: str) -> list[bool]:
    if isinstance(choice, str):
        paths = [path for path, _ in jax.tree.leaves_with_path(x)]
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
        marks = [f".{choice}." in f".{dotted}." for dotted in names]
        known = f" Its leaves are {', '.join(names)[:200]}." if any(names) else ""
    else:
        nodes, known = jax.tree.leaves(x, lambda node: isinstance(node, choice)), ""
        marks = [isinstance(node, choice) for node in nodes for _ in jax.tree.leaves(node)]
    if not any(marks):
        raise ValueError(f"{option} names {choice!r}, which is no part of {name}.{known}")
    return marks


def _by_mask(mask: Any, node: Any) -> list[Any]:
    """A mask may give only the upper levels, and a dict only some of the keys."""
    count = len(jax.tree.leaves(node))
    if mask is None or isinstance(mask, bool | np.bool_) or not count:
        return [bool(mask)] * count
    if jax.tree_util.all_leaves([node]):
        if (entries := np.asarray(mask)).dtype != bool:
            raise TypeError(f"It holds {mask!r:.40}.")
        return [entries]
    if isinstance(mask, dict) and isinstance(node, dict):
        mask = dict.fromkeys(node) | mask
    treedef: Any
    children, treedef = jax.tree.flatten(node, lambda item: item is not node)
    pairs = zip(treedef.flatten_up_to(mask), children, strict=True)
    return [mark for pair in pairs for mark in _by_mask(*pair)]


def spread(
    mask: np.ndarray, shape: tuple[int, ...], path: Any, option: str = "fixed"
) -> np.ndarray:
    try:
        return np.broadcast_to(mask, shape)
    except ValueError:
        raise ValueError(
            f"{option} has shape {mask.shape}, but x{jax.tree_util.keystr(path)} has {shape}."
        ) from None


def has_statistics(x: Any) -> bool:
    """Whether x holds flax's running means and variances, which are not meant to be optimised."""

    def holds(node: Any) -> bool:
        is_linen = isinstance(node, Mapping) and "batch_stats" in node
        return is_linen or type(node).__name__ == "BatchStat"

    return any(map(holds, jax.tree.leaves(x, holds)))


def flat_mask(choice: Any, tree: Any, layout: Layout, option: str) -> np.ndarray:
    """Which entries of the flat vector the `option`, a choice among the parts of x, picks."""
    chosen = masks(choice, tree, "x", option)
    pairs = zip(layout.slots, layout.shapes, strict=True)
    marks = (spread(np.asarray(chosen[k]), shape, (), option) for k, shape in pairs)
    return layout.flatten(layout.tree(marks)) != 0
