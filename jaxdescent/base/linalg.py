"""Vector algebra for one lane.

Products are written as multiply-and-sum, which fuses with its neighbours, or ask for the highest
precision. Either way a GPU cannot lower them to TF32.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxdescent.base.modes import relaxed

Scalar: TypeAlias = jax.Array
Vector: TypeAlias = jax.Array
Matrix: TypeAlias = jax.Array

_MIN_DOT = 64  # Entries of a matrix.
_VECTOR = 16  # Rows of a multiple of this length fill the CPU's vector registers.
_UNROLLED = 8


def dot(a: Vector, b: Vector) -> Scalar:
    return jnp.sum(a * b)


def norm(a: Vector) -> Scalar:
    return jnp.sqrt(dot(a, a))


def largest(a: Vector) -> Scalar:
    """The maximum norm. Having no squares, it neither overflows nor underflows."""
    return jnp.max(jnp.abs(a))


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


def _with_row(matrix: Matrix, k: Scalar, row: Vector, wanted: Scalar) -> Matrix:
    return jnp.where((jnp.arange(len(matrix)) == k)[:, None] & wanted, row, matrix)


@jax.custom_batching.custom_vmap
def with_row(matrix: Matrix, k: Scalar, row: Vector, wanted: Scalar) -> Matrix:
    """Replace row k, if `wanted`. One lane does it in place; for many, a scatter would be slow."""
    return jax.lax.dynamic_update_index_in_dim(matrix, jnp.where(wanted, row, matrix[k]), k, 0)


@with_row.def_vmap
@relaxed()
def _with_rows(size: int, has_axis: list[bool], *args: Any) -> tuple[Matrix, bool]:
    return jax.vmap(_with_row, [0 if own else None for own in has_axis])(*args), True


def outer(a: Vector, b: Vector) -> Matrix:
    return a[:, None] * b


def diagonal(v: Vector) -> Matrix:
    return jnp.where(jnp.eye(v.size, dtype=bool), v, 0)


def finite_or(value: jax.Array, fallback: Any) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, fallback)


def positive(value: jax.Array) -> jax.Array:
    """Whether `value` is above zero and finite."""
    return (value > 0) & (value < jnp.inf)


def orthogonalise(rows: Matrix, damping: Any, count: int) -> tuple[Matrix, Matrix, Vector]:
    """Make each row orthogonal to those before it, among the first `count`.

    This is modified Gram-Schmidt, a QR factorisation in plain operations, of the rows beside the
    identity times √`damping`, which is positive. Returns the new rows, how much of each of the
    first `count` old ones they hold, and the squared lengths of the first `count`.
    """
    (height, m), root = rows.shape, jnp.sqrt(damping)
    whole = jnp.hstack([rows, root * jnp.eye(height, count, dtype=rows.dtype)])
    whole = jnp.pad(whole, ((0, 0), (0, -(m + count) % _VECTOR)))

    def step(k: Scalar, whole: Matrix) -> Matrix:
        products = jnp.sum(whole * whole[k], axis=1)
        return (
            whole - jnp.where(jnp.arange(height) > k, products / products[k], 0)[:, None] * whole[k]
        )

    if count > _UNROLLED:
        whole = jax.lax.fori_loop(0, count, step, whole)
    else:  # Written out, each step is only as large as the rows that are left.
        done = []
        for _ in range(count):
            done.append(whole[0])
            products = jnp.sum(whole * whole[0], axis=1)
            whole = whole[1:] - (products[1:] / products[0])[:, None] * whole[0]
        whole = jnp.vstack([*done, whole])
    return whole[:, :m], whole[:, m : m + count] / root, jnp.sum(whole[:count] ** 2, axis=1)
