"""Hold the many small arrays of a lane in one array of floats and one of integers.

A compiled call costs some microseconds for each array that it takes or returns, and a loop over
lanes must be compiled to read and write each. A lane has dozens.
"""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import pytree, static
from jaxdescent.objective.variables.layout import cast

_MAX_PACKED = 4096  # Numbers. A larger array stays apart, where it need not be copied.


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where each leaf of a tree goes. `pack` and `unpack` keep the leading axes of NumPy arrays."""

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

    def pack(self, tree: Any, old: Any = None) -> "Packed":
        """`old` is a packed tree and its unpacked form. Runs of their leaves are copied whole."""
        leaves = self.treedef.flatten_up_to(tree)
        xp, before = namespace(*leaves), jax.tree.leaves(old[1]) if old else [None] * len(leaves)

        def flat(k: int) -> Any:
            (shape, dtype), leaf = self.types[k], leaves[k]
            leaf = (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, _stored(dtype))
            return leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))

        def source(k: int) -> str:
            is_computed = isinstance(leaves[k], jax.Array)
            return "old" if leaves[k] is before[k] else "computed" if is_computed else "constant"

        def joined(g: int, group: list[int]) -> Any:
            if len(group) == 1:
                return xp.asarray(leaves[group[0]], self.types[group[0]][1])
            parts, end = [], 0
            for kind, run in ((kind, list(run)) for kind, run in itertools.groupby(group, source)):
                start, end = end, end + sum(math.prod(self.types[k][0]) for k in run)
                if kind == "old":
                    parts.append(old[0].arrays[g][..., start:end])
                else:
                    rows = list(map(flat, run))
                    parts += rows if kind == "computed" else [np.concatenate(rows, -1)]
            return np.concatenate(parts, -1) if xp is np else jax.lax.concatenate(parts, 0)

        return Packed(tuple(itertools.starmap(joined, enumerate(self.groups))), self)

    def unpack(self, arrays: tuple[Any, ...]) -> Any:
        leaves = {}
        for group, array in zip(self.groups, arrays, strict=True):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            ends = list(itertools.accumulate(math.prod(self.types[k][0]) for k in group))
            for k, part in zip(group, namespace(array).split(array, ends[:-1], -1), strict=True):
                shape, dtype = self.types[k]
                leaves[k] = cast(part.reshape((*array.shape[:-1], *shape)), dtype)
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


def packed_like(model: Any, tree: Any, unpacked: Any = None) -> Any:
    """The inverse of `unpack(model)`. It is cheaper if given that, for what has not changed."""

    def closed(node: Any, part: Any, *old: Any) -> Any:
        return node.packing.pack(part, old and (node, *old)) if _is_packed(node) else part

    return jax.tree.map(closed, model, tree, *[unpacked] * bool(unpacked), is_leaf=_is_packed)
