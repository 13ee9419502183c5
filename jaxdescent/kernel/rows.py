"""Read and write one row of a batch inside a kernel.

From jaxlib 0.12.2 on, XLA ignores the mark of a kernel if a loop or branch in it has two
independent operations that each touch 256 KiB, which it would rather run on two threads. It counts
the whole array for one row. So each access to a large array gets a branch of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxlib.version import __version_info__ as _jaxlib

from jaxdescent.base.linalg import row_of

# Bytes. An operation may touch several arrays, and one that it updates counts twice.
_LARGE = 2**16 if _jaxlib >= (0, 12, 2) else float("inf")


def updated(change: Callable[[jax.Array], jax.Array], rows: jax.Array, k: Any) -> jax.Array:
    """Return `change(rows)`, which writes row k ≥ 0."""
    return _in_branch(change, rows, k) if _is_large(rows) else change(rows)


def read(tree: Any, k: Any) -> Any:
    """Row k ≥ 0 of each array."""

    def row(rows: jax.Array) -> jax.Array:
        if not _is_large(rows):
            return row_of(rows, k)
        return _in_branch(lambda _: row_of(rows, k), jnp.zeros(rows.shape[1:], rows.dtype), k)

    return jax.tree.map(row, tree)


def write(tree: Any, k: Any, row: Any) -> Any:
    """Replace row k ≥ 0 of each array."""

    def replaced(rows: jax.Array, new: jax.Array) -> jax.Array:
        def change(rows: jax.Array) -> jax.Array:
            return lax.dynamic_update_index_in_dim(rows, new, k, 0, allow_negative_indices=False)

        return updated(change, rows, k)

    return jax.tree.map(replaced, tree, row)


def _is_large(rows: jax.Array) -> bool:
    return len(rows) > 1 and rows.size * rows.dtype.itemsize >= _LARGE


def _in_branch(function: Callable[[jax.Array], jax.Array], other: jax.Array, k: Any) -> jax.Array:
    """XLA cannot tell that k ≥ 0. Without the barrier it would turn the branch into a selection."""
    return lax.cond(k >= 0, lambda a: lax.optimization_barrier(function(a)), lambda a: a, other)
