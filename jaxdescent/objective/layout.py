"""The map between the user's pytree and the plain real vector that methods see."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_arrays(tree: Any, name: str) -> Any:
    """Give `tree` floating-point array leaves. A list or tuple of numbers becomes one array."""
    if type(tree) in (list, tuple) and tree and _only_numbers(tree):
        try:
            tree = np.asarray(tree)
        except ValueError:
            raise ValueError(f"The rows of {name} differ in length. Make them equal.") from None
    return jax.tree.map(functools.partial(_as_array, name=name), tree)


def _only_numbers(item: Any) -> bool:
    if type(item) in (list, tuple):
        return all(map(_only_numbers, item))
    return isinstance(item, numbers.Number)


def _as_array(leaf: Any, name: str) -> Any:
    array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if jnp.issubdtype(array.dtype, jnp.inexact):
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    elif jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        dtype = jax.dtypes.canonicalize_dtype(float)
    else:
        raise TypeError(
            f"{name} must hold numbers, but it holds a {type(leaf).__name__} of dtype "
            f"{array.dtype}. Pass anything that is not to be optimised through args."
        )
    return cast(array, dtype)


def cast(array: Any, dtype: Any) -> Any:
    """`astype` that never copies without need."""
    return array if array.dtype == dtype else array.astype(dtype)


def _namespace(*arrays: Any) -> Any:
    """NumPy for data on the host, so that handling it compiles nothing."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf sits in the vector. A complex leaf takes its real, then its imaginary part.

    `flatten` and `unflatten` keep leading batch axes, and take NumPy or JAX arrays.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, x: Any, value_dtype: Any = np.float32) -> "Layout":
        """The vector's dtype is the widest among the leaves, the objective's value and float32."""
        leaves, treedef = jax.tree.flatten(x)
        dtypes = tuple(np.dtype(leaf.dtype) for leaf in leaves)
        wide = any(jnp.finfo(dtype).bits > 32 for dtype in (*dtypes, value_dtype))
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(treedef, shapes, dtypes, np.dtype(np.float64 if wide else np.float32))

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return tuple(math.prod(shape) * (2 if dtype.kind == "c" else 1) for shape, dtype in pairs)

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.dtypes)

    def flatten(self, tree: Any) -> Any:
        leaves = self.treedef.flatten_up_to(tree)
        parts = []
        for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True):
            flat = leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            parts += [flat.real, flat.imag] if dtype.kind == "c" else [flat]
        parts = [cast(part, self.dtype) for part in parts]
        return parts[0] if len(parts) == 1 else _namespace(*parts).concatenate(parts, axis=-1)

    def unflatten(self, vector: Any) -> Any:
        leaves, start = [], 0
        for shape, dtype, size in zip(self.shapes, self.dtypes, self.sizes, strict=True):
            part = vector[..., start : start + size]
            if dtype.kind == "c":
                part = part[..., : size // 2] + 1j * part[..., size // 2 :]
            leaves.append(cast(part.reshape((*vector.shape[:-1], *shape)), dtype))
            start += size
        return self.treedef.unflatten(leaves)

    def round(self, vector: Any) -> Any:
        """Return the nearest vector that the leaves can hold."""
        if all(jnp.finfo(dtype).bits == jnp.finfo(self.dtype).bits for dtype in self.dtypes):
            return vector
        return self.flatten(self.unflatten(vector))
