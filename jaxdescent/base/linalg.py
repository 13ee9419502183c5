"""Vector algebra for one lane.

Products are written as multiply-and-sum, which fuses with its neighbours, or ask for the highest
precision. Either way a GPU cannot lower them to TF32.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxlib.version import __version_info__ as _jaxlib

from jaxdescent.base.modes import relaxed

Scalar: TypeAlias = jax.Array
Vector: TypeAlias = jax.Array
Matrix: TypeAlias = jax.Array

# Entries of a matrix. From jaxlib 0.12.2 on, sums are up to five times as fast in a kernel.
_MIN_DOT = 2**17 if _jaxlib >= (0, 12, 2) else 64


def dot(a: Vector, b: Vector) -> Scalar:
    return jnp.sum(a * b)


def norm(a: Vector) -> Scalar:
    return jnp.sqrt(dot(a, a))


def largest(a: Vector) -> Scalar:
    """The maximum norm. Having no squares, it neither overflows nor underflows."""
    return lax.reduce_max(lax.abs(a), tuple(range(a.ndim)))


def _product(axis: int) -> Callable[[Matrix, Vector], Vector]:
    """Contract one axis of a matrix. XLA is fastest with a dot for one, and with sums for many."""

    def by_sums(matrix: Matrix, v: Vector) -> Vector:
        return jnp.sum(matrix * jnp.expand_dims(v, 1 - axis), axis=axis)

    @jax.custom_batching.custom_vmap
    def product(matrix: Matrix, v: Vector) -> Vector:
        return jnp.dot(*((matrix, v) if axis else (v, matrix)), precision="highest")

    @product.def_vmap
    @relaxed()
    def batched(size: int, has_axis: list[bool], matrix: Matrix, v: Vector) -> tuple[Vector, bool]:
        return jax.vmap(by_sums, [0 if own else None for own in has_axis])(matrix, v), True

    return lambda matrix, v: (product if matrix.size >= _MIN_DOT else by_sums)(matrix, v)


def matvec(matrix: Matrix, v: Vector) -> Vector:
    return _product(axis=1)(matrix, v)


def vecmat(v: Vector, matrix: Matrix) -> Vector:
    return _product(axis=0)(matrix, v)


def row_of(rows: jax.Array, k: Any) -> jax.Array:
    """`rows[k]` for k ≥ 0, in fewer operations. Past the end, it is the last."""
    return lax.dynamic_index_in_dim(rows, k, 0, False, allow_negative_indices=False)


def _with_row(matrix: Matrix, k: Scalar, row: Vector, wanted: Scalar) -> Matrix:
    return jnp.where((jnp.arange(len(matrix)) == k)[:, None] & wanted, row, matrix)


@jax.custom_batching.custom_vmap
def with_row(matrix: Matrix, k: Scalar, row: Vector, wanted: Scalar) -> Matrix:
    """Replace row k, if `wanted`. One lane does it in place; for many, a scatter would be slow."""

    def write(matrix: Matrix) -> Matrix:
        return lax.dynamic_update_index_in_dim(matrix, row, k, 0, allow_negative_indices=False)

    # Writing the old row back, in place of a branch, would make XLA copy the whole matrix.
    return lax.cond(wanted, write, lambda matrix: matrix, matrix)


@with_row.def_vmap
@relaxed()
def _with_rows(size: int, has_axis: list[bool], *args: Any) -> tuple[Matrix, bool]:
    return jax.vmap(_with_row, [0 if own else None for own in has_axis])(*args), True


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b


def diagonal(v: Vector) -> Matrix:
    return jnp.where(jnp.eye(v.size, dtype=bool), v, 0)


def diagonal_of(matrix: Matrix) -> Vector:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def zeros(shape: Any, dtype: Any) -> Any:
    """A NumPy constant, which adds no operation to a trace, unless it is too large to embed."""
    return (np if np.prod(shape) <= 4096 else jnp).zeros(shape, dtype)


def finite_or(value: jax.Array, fallback: Any) -> jax.Array:
    if isinstance(fallback, int | float) and isinstance(value, jax.Array):  # Far quicker to trace.
        return lax.select(lax.is_finite(value), value, lax.full_like(value, fallback))
    return jnp.where(jnp.isfinite(value), value, fallback)


def power_of_two(size: Any) -> Any:
    """The greatest that is at most `size`, which must be positive."""
    bits = jnp.finfo(size.dtype)
    whole = np.dtype(f"int{bits.bits}")
    exponent = lax.bitcast_convert_type(size, whole) & (-1 << bits.nmant)
    return lax.bitcast_convert_type(exponent, size.dtype)


def positive(value: jax.Array) -> jax.Array:
    """Whether `value` is above zero and finite."""
    return (value > 0) & (value < jnp.inf)


def namespace(*arrays: Any) -> Any:
    """NumPy for data on the host, so that handling it compiles nothing."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
