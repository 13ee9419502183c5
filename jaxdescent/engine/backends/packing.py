"""Hold the many small arrays of a lane in one array of floats and one of integers.

A compiled call costs some microseconds for each array that it takes or returns, and a loop over
lanes must be compiled to read and write each. A lane has dozens.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import pytree, static

_MAX_PACKED = 4096  # Numbers. A larger array stays apart, where it need not be copied.


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where each leaf of a tree goes. `pack` and `unpack` keep leading axes, in NumPy or JAX."""

    treedef: Any
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @functools.cached_property
    def groups(self) -> list[list[int]]:
        """The leaves of each array."""
        groups: dict[Any, list[int]] = {}
        for k, (shape, dtype) in enumerate(self.types):
            key = _stored(dtype).name if math.prod(shape) <= _MAX_PACKED else k
            groups.setdefault(key, []).append(k)
        return list(groups.values())

    def pack(self, tree: Any) -> "Packed":
        leaves = self.treedef.flatten_up_to(tree)
        xp = namespace(*leaves)

        def flat(k: int) -> Any:
            shape, dtype = self.types[k]
            leaf = xp.asarray(leaves[k], _stored(dtype))
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))

        def joined(group: list[int]) -> Any:
            return xp.concatenate([*map(flat, group)], -1) if group[1:] else leaves[group[0]]

        return Packed(tuple(map(joined, self.groups)), self)

    def unpack(self, arrays: tuple[Any, ...]) -> Any:
        leaves = {}
        for group, array in zip(self.groups, arrays, strict=True):
            start, leaves[group[0]] = 0, array
            for k in group if group[1:] else ():
                shape, dtype = self.types[k]
                part = array[..., start : (start := start + math.prod(shape))]
                leaves[k] = part.reshape((*array.shape[:-1], *shape)).astype(dtype)
        return self.treedef.unflatten(leaves[k] for k in range(len(leaves)))


@pytree
class Packed:
    arrays: tuple[Any, ...]
    packing: Packing = static()


def _stored(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype.kind == "b" else dtype


_interned = functools.lru_cache(256)(Packing)  # Equal ones then compare by identity.


def _packing(tree: Any) -> Packing:
    leaves, treedef = jax.tree.flatten(tree)
    return _interned(treedef, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def pack(tree: Any) -> Packed:
    """Pack one row, which has no leading axes."""
    return _packing(tree).pack(tree)


def packed_shapes(shapes: Any) -> Packed:
    """The shapes of `pack`'s result, without tracing it."""
    packing = _packing(shapes)

    def array(group: list[int]) -> jax.ShapeDtypeStruct:
        shape, dtype = packing.types[group[0]]
        total = sum(math.prod(packing.types[k][0]) for k in group)
        return jax.ShapeDtypeStruct(*((total,), _stored(dtype)) if group[1:] else (shape, dtype))

    return Packed(tuple(map(array, packing.groups)), packing)


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)


def unpack(tree: Any) -> Any:
    """Unpack whatever is packed in `tree`."""

    def opened(node: Any) -> Any:
        return node.packing.unpack(node.arrays) if _is_packed(node) else node

    return jax.tree.map(opened, tree, is_leaf=_is_packed)


def packed_like(model: Any, tree: Any) -> Any:
    """The inverse of `unpack(model)`."""

    def closed(node: Any, part: Any) -> Any:
        return node.packing.pack(part) if _is_packed(node) else part

    return jax.tree.map(closed, model, tree, is_leaf=_is_packed)
