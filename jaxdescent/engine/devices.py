"""Share a batch among the devices of a mesh, which may span several processes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdescent.base.pytree import is_traced
from jaxdescent.lane.task import Batched, Task, batch_size, take


def in_context() -> Mesh | None:
    """The mesh of an enclosing `jax.set_mesh`, under which no call can keep to one device."""
    return None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()


def replicate(mesh: Mesh, tree: Any) -> Any:
    """Make `tree` whole on every device, however it was placed or sharded before.

    `jit` does that for what has no place yet, with no message between processes.
    """

    def place(leaf: Any) -> Any:
        if not is_traced(leaf):
            if not isinstance(leaf, jax.Array) or not leaf.committed:
                return leaf
            if mesh.is_multi_process and leaf.is_fully_addressable:
                return jax.device_get(leaf)
        return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(place, tree)


def spread(mesh: Mesh, solve: Callable[[Task], Any], batched: Batched, task: Task) -> Any:
    """Deal the starts out in turn, `solve` each device's share, and give every device all results.

    Dealing in turn shares the hard starts evenly even if they are sorted. The devices communicate
    once, after their loops have ended.
    """
    total, names = batch_size(task, batched), mesh.axis_names
    each, whole = -(-total // mesh.size), PartitionSpec()

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    def on_device(task: Task) -> Any:
        index = jnp.minimum(jax.lax.axis_index(names) + mesh.size * jnp.arange(each), total - 1)
        shares = jax.lax.all_gather(solve(take(task, batched, index)), names, axis=1)
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:total], shares)

    return on_device(task)
