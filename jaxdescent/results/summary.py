"""Short descriptions of results, for terminals, notebooks and data frames."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any

import jax
import numpy as np

from jaxdescent.base.pytree import is_array, is_key

_MAX_ENTRIES = 6
_MAX_LEAVES = 4


def number(value: Any) -> str:
    return f"{np.asarray(value).item():.7g}"


def _arrays(tree: Any) -> list[tuple[Any, Any]]:
    """The paths and leaves that hold numbers."""
    leaves = jax.tree.leaves_with_path(tree)
    return [(path, leaf) for path, leaf in leaves if is_array(leaf) and not is_key(leaf)]


def point(x: Any) -> str:
    """One line for a point of any structure, with the ends of long arrays only."""
    leaves = _arrays(x)
    parts = []
    for path, leaf in leaves[:_MAX_LEAVES]:
        flat = np.ravel(leaf)
        shown = [number(value) for value in flat[:_MAX_ENTRIES]]
        if flat.size > _MAX_ENTRIES:
            shown[-2:] = ["...", number(flat[-1])]
        values = f"[{', '.join(shown)}]" if np.ndim(leaf) else shown[0]
        parts.append(f"{jax.tree_util.keystr(path)} = {values}" if path else values)
    return "; ".join(parts + ["..."] * (len(leaves) > _MAX_LEAVES))


def spread(values: Any) -> str:
    """The least, the median and the greatest of the finite values."""
    finite = np.asarray(values)[np.isfinite(np.asarray(values))]
    if not finite.size:
        return "none is finite"
    low, median, high = map(number, (finite.min(), np.median(finite), finite.max()))
    return f"min {low}, median {median}, max {high}"


def listing(names: Sequence[str]) -> str:
    more = len(names) - _MAX_ENTRIES
    return ", ".join(names[:_MAX_ENTRIES]) + (f" and {more:,} more" if more > 0 else "")


def text(title: str, rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([title, *lines])


def html(title: str, rows: Sequence[Sequence[str]]) -> str:
    body = "".join(
        "<tr>"
        + "".join(f'<td style="text-align:left">{escape(cell)}</td>' for cell in row)
        + "</tr>"
        for row in rows
    )
    return f"<table><caption>{escape(title)}</caption>{body}</table>"


def columns(name: str, tree: Any, batch: tuple[int, ...]) -> dict[str, np.ndarray]:
    """One column for each number in `tree`, whose leaves have the leading axes `batch`."""
    found = {}
    for path, leaf in _arrays(tree):
        shape = leaf.shape[len(batch) :]
        table = np.asarray(leaf).reshape(math.prod(batch), math.prod(shape))
        for index, column in zip(np.ndindex(shape), table.T, strict=True):
            found[f"{name}{jax.tree_util.keystr(path)}{list(index) or ''}"] = column
    return found
