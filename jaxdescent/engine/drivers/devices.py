"""Share a batch among the devices of a mesh, inside the user's `jit`, `vmap` or `grad`."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdescent.base.pytree import is_traced


def in_context() -> Mesh | None:
    """The mesh of an enclosing `jax.set_mesh`."""
    return None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()


def outside_mesh() -> Any:
    """A context with no mesh, for work on single devices."""
    return contextlib.nullcontext() if in_context() is None else jax.set_mesh(None)


def spread(mesh: Mesh, solve: Callable[[Any], Any], own: Any, inputs: Any) -> Any:
    """Give each device a block of the rows that `own` marks, and every device all the results.

    The devices communicate once, after their loops have ended.
    """
    marks, (leaves, treedef) = jax.tree.leaves(own), jax.tree.flatten(inputs)
    total, names = len(leaves[marks.index(True)]), mesh.axis_names
    rows, whole = PartitionSpec(names), PartitionSpec()

    def place(leaf: Any, has_rows: bool) -> Any:
        if not is_traced(leaf) and mesh.is_multi_process and getattr(leaf, "committed", False):
            leaf = jax.device_get(leaf) if leaf.is_fully_addressable else leaf
        if has_rows and total % mesh.size:
            leaf = jax.device_put(leaf, NamedSharding(mesh, whole))
            leaf = jnp.concatenate([leaf, *[leaf[-1:]] * (-total % mesh.size)])
        return jax.device_put(leaf, NamedSharding(mesh, rows if has_rows else whole))

    specs = ([rows if has_rows else whole for has_rows in marks],)

    @jax.jit
    @functools.partial(jax.shard_map, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    def on_device(leaves: list[Any]) -> Any:
        shares = jax.lax.all_gather(solve(jax.tree.unflatten(treedef, leaves)), names, tiled=True)
        return jax.tree.map(lambda leaf: leaf[:total], shares)

    return on_device(list(map(place, leaves, marks)))
