"""Write a run's iterates into the rows of its history."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxdescent.kernel.rows import updated
from jaxdescent.lane.task import Task
from jaxdescent.results.history import History


def blank(task: Task) -> History | None:
    """Return the rows of a run that has not begun."""
    if not task.rows:
        return None
    column = jax.ShapeDtypeStruct((task.rows,), task.x0.dtype)
    x = (
        jax.ShapeDtypeStruct((task.rows, task.x0.shape[-1]), task.x0.dtype)
        if task.keeps_x
        else None
    )
    notes = {name: column for part in task.method.parts() for name in part.diagnostics}
    nit = jax.ShapeDtypeStruct((task.rows,), jnp.int32)
    like: tuple[Any, ...] = (nit, x, column, column, column, notes)
    return unused(History(*like), jnp)


def no_row(task: Task) -> History | None:
    """Return the row of a tick that has nothing to record."""
    return jax.tree.map(
        lambda rows: rows[0], blank(dataclasses.replace(task, rows=min(task.rows, 1)))
    )


def unused(like: History | None, xp: Any) -> History | None:
    """Return unused rows of the shapes `like`, in NumPy or JAX arrays."""
    return jax.tree.map(
        lambda leaf: xp.full(leaf.shape, -1 if leaf.dtype == jnp.int32 else xp.nan, leaf.dtype),
        like,
    )


def record(
    task: Task, history: History | None, row: History | None, run: jax.Array
) -> History | None:
    """Write `row` in place. Steps between strides overwrite one row, so the last always stays.

    `run` is the run's position in a batch of histories. Several rows may be written at once.
    After the last row it begins again at the first.
    """
    if history is None or row is None:
        return None
    place = (run, jnp.where(row.nit < 0, task.rows, -(-row.nit // task.stride) % task.rows))

    def write(rows: jax.Array, new: jax.Array) -> jax.Array:
        if row.nit.ndim:
            return rows.at[place].set(new, mode="drop")
        corner = (*place, *[jnp.int32(0)] * new.ndim)

        # One row needs no scatter. A slice cannot be dropped, so it is written back unchanged.
        def change(rows: jax.Array) -> jax.Array:
            old = jax.lax.dynamic_slice(rows, corner, (1,) * len(place) + new.shape)
            return jax.lax.dynamic_update_slice(rows, jnp.where(row.nit < 0, old, new), corner)

        return updated(change, rows, place[0])

    return jax.tree.map(write, history, row)
