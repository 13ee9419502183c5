"""Copy a call's data to a device, and what all its runs share only once."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxdescent.objective.program import Params

#: An array and its copy, by the array's `id` and the device.
Uploads = dict[tuple[int, Any], tuple[Any, Any]]
_SMALL_LEAF = 2**15  # Numbers. On a CPU, fewer travel more cheaply with each compiled call.


def _place(leaf: Any, device: Any) -> Any:
    """With no device, it stays where it is."""
    if device is None:
        return leaf
    if isinstance(leaf, jax.Array):
        wanted = leaf.devices() != {device}
    else:
        wanted = device.platform != "cpu" or np.size(leaf) > _SMALL_LEAF
    return jax.device_put(leaf, device) if wanted else leaf


def placed(tree: Any, which: Sequence[bool], device: Any) -> Any:
    """Return `tree` with the leaves that `which` marks on the device."""
    leaves, treedef = jax.tree.flatten(tree)
    pairs = zip(leaves, which, strict=True)
    return jax.tree.unflatten(treedef, [_place(x, device) if moves else x for x, moves in pairs])


def shared(params: Params, own: Sequence[bool], device: Any, uploads: Uploads) -> Params:
    """Return `params` with all but those of each run on the device."""

    def copy(leaf: Any) -> Any:
        if (key := (id(leaf), device)) not in uploads:
            uploads[key] = leaf, _place(leaf, device)
        return uploads[key][1]

    return tuple(leaf if mine else copy(leaf) for leaf, mine in zip(params, own, strict=True))
