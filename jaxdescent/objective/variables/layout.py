"""The map between the user's pytree and the plain real vector that methods see."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace


def cast(array: Any, dtype: Any) -> Any:
    """`astype` that never copies without need."""
    return array if array.dtype == dtype else array.astype(dtype)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf sits in the vector. A complex leaf takes its real, then its imaginary part.

    `flatten` and `unflatten` keep leading batch axes, and take NumPy or JAX arrays. What is not
    optimised has no place in the vector: `unflatten` gives None for such a leaf, and zero for such
    an entry.

    Attributes:
        slots: The positions, among the leaves of `treedef`, of those that hold variables.
        shapes: Their shapes.
        moving: One byte for each of their entries, which is 0 if it is fixed. None if none is.
        held: The position and the size of each leaf of numbers that is fixed as a whole.
    """

    treedef: Any
    slots: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    moving: bytes | None = None
    held: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, x: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(x)
        return cls.of_leaves(treedef, dict(enumerate(leaves)))

    @classmethod
    def of_leaves(
        cls, treedef: Any, leaves: dict[int, Any], moving: bytes | None = None
    ) -> "Layout":
        """The vector's dtype is the widest among the leaves and float32."""
        shapes = tuple(leaf.shape for leaf in leaves.values())
        dtypes = tuple(np.dtype(leaf.dtype) for leaf in leaves.values())
        return cls(treedef, tuple(leaves), shapes, dtypes, _widest(*dtypes), moving)

    def widened(self, dtype: np.dtype) -> "Layout":
        """Return the layout for an objective whose value has `dtype`."""
        return dataclasses.replace(self, dtype=_widest(self.dtype, dtype))

    def with_precision(self, dtype: Any) -> "Layout":
        """Return the layout whose real and complex leaves all have the precision of `dtype`."""
        real = np.dtype(dtype)
        whole = np.promote_types(real, np.complex64)
        dtypes = tuple(whole if own.kind == "c" else real for own in self.dtypes)
        return dataclasses.replace(self, dtypes=dtypes, dtype=real)

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return tuple(math.prod(shape) * (2 if dtype.kind == "c" else 1) for shape, dtype in pairs)

    @property
    def size(self) -> int:
        return sum(self.sizes) if self.moving is None else self.moving.count(1)

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def leaves(self, tree: Any) -> list[Any]:
        """Return the leaves that hold variables."""
        leaves = self.treedef.flatten_up_to(tree)
        return [leaves[slot] for slot in self.slots]

    def tree(self, leaves: Iterable[Any]) -> Any:
        """The inverse of `leaves`."""
        given = dict(zip(self.slots, leaves, strict=True))
        return self.treedef.unflatten(map(given.get, range(self.treedef.num_leaves)))

    def flatten(self, tree: Any) -> Any:
        parts = []
        for leaf, shape, dtype in zip(self.leaves(tree), self.shapes, self.dtypes, strict=True):
            flat = leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            parts += [flat.real, flat.imag] if dtype.kind == "c" else [flat]
        parts = [cast(part, self.dtype) for part in parts]
        whole = parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts, axis=-1)
        if self.moving is None:
            return whole
        return whole[..., np.flatnonzero(np.frombuffer(self.moving, bool))]

    def unflatten(self, vector: Any) -> Any:
        if self.moving is not None:
            moves = np.frombuffer(self.moving, bool)
            spread = vector[..., np.maximum(np.cumsum(moves) - 1, 0)]
            vector = namespace(vector).where(moves, spread, 0)
        leaves, start = [], 0
        for shape, dtype, size in zip(self.shapes, self.dtypes, self.sizes, strict=True):
            part = vector[..., start : start + size]
            if dtype.kind == "c":
                part = part[..., : size // 2] + 1j * part[..., size // 2 :]
            leaves.append(cast(part.reshape((*vector.shape[:-1], *shape)), dtype))
            start += size
        return self.tree(leaves)

    def marks(self, vector: Any) -> Any:
        """`unflatten` for a vector of bools. A complex entry is marked if either part is."""
        return jax.tree.map(lambda leaf: leaf != 0, self.unflatten(cast(vector, self.dtype)))

    def round(self, vector: Any) -> Any:
        """Return the nearest vector that the leaves can hold."""
        if all(jnp.finfo(dtype).bits == jnp.finfo(self.dtype).bits for dtype in self.dtypes):
            return vector
        return self.flatten(self.unflatten(vector))


def _widest(*dtypes: np.dtype) -> np.dtype:
    return np.dtype(np.float64 if any(jnp.finfo(d).bits > 32 for d in dtypes) else np.float32)
