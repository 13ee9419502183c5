"""Least squares for one lane, in operations that a CPU kernel can hold and `vmap` can batch.

A matrix A is given by its `rows`, Aᵀ. Its first `count` columns are factorised, and a further one
is a right-hand side. The normal equations are far quicker than QR, and square the condition number,
so they serve only where no column is nearly a combination of those before it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdescent.base.linalg import Matrix, Scalar, Vector, diagonal_of, dot, outer, row_of

MAX_UNROLLED = 8  # Steps of a loop.
MAX_UNBLOCKED = 64  # Variables. With more, LAPACK's blocked factorisations are far quicker.


def gram_schmidt(
    rows: Matrix, count: int, unroll: bool = True, wanted: Any = None
) -> tuple[Matrix, Matrix]:
    """Make each row orthogonal to those before it, among the first `count`.

    This is the QR factorisation of the transpose by modified Gram-Schmidt, in operations that a
    CPU kernel can hold. Returns the new rows, which are not normalised, and the first `count` rows
    of R. `unroll` lets a short loop be written out, which halves its work but takes longer to
    compile. A longer loop takes no step unless it is `wanted`, even under `vmap`.
    """
    height = len(rows)

    def step(k: Scalar, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        (rows, factor), index, pivot = state, jnp.arange(height), row_of(state[0], k)
        products, square = (rows * pivot).sum(-1), dot(pivot, pivot)
        shares = jnp.where((index >= k) & (square > 0), products / square, 0)
        factor = jnp.where((jnp.arange(count) == k)[:, None], shares * jnp.sqrt(square), factor)
        return rows - outer(jnp.where(index > k, shares, 0), pivot), factor

    if not unroll or count > MAX_UNROLLED or rows.dtype.itemsize < 4:
        steps = count if wanted is None else jnp.where(wanted, count, 0)
        return lax.fori_loop(0, steps, step, (rows, jnp.zeros((count, height), rows.dtype)))
    # Each step has shapes of its own, for which `jax.numpy` would trace each function anew.
    done, factor, zero = [], [], np.zeros((), rows.dtype)
    for k in range(count):
        done.append(pivot := lax.slice_in_dim(rows, 0, 1))
        products = lax.reduce_sum(lax.mul(rows, pivot), (1,))
        square = lax.index_in_dim(products, 0, keepdims=False)
        shares = lax.select(
            lax.gt(square, zero), lax.div(products, square), np.zeros(height - k, zero.dtype)
        )
        factor.append(lax.pad(lax.mul(shares, lax.sqrt(square)), zero, [(k, 0, 0)]))
        later = lax.expand_dims(lax.slice_in_dim(shares, 1, None), [1])
        rows = lax.sub(lax.slice_in_dim(rows, 1, None), lax.mul(later, pivot))
    return lax.concatenate([*done, rows], 0), lax.concatenate(factor, 0).reshape(count, height)


def triangle(rows: Matrix, count: int, unroll: bool = True) -> Matrix:
    """The first `count` rows of R, where A = QR: by Cholesky if that is accurate."""
    if count <= MAX_UNROLLED:
        return gram_schmidt(rows, count, unroll)[1]
    reduced, is_accurate = _eliminated(rows, count, above=False)
    upper = jnp.triu(reduced[:count])
    pivots = diagonal_of(upper[:, :count])[:, None]
    quick = jnp.where(pivots > 0, upper * lax.rsqrt(pivots), 0)
    return jnp.where(is_accurate, quick, gram_schmidt(rows, count, wanted=~is_accurate)[1])


def normal_equations(rows: Matrix, count: int) -> tuple[Vector, Scalar]:
    """The least-squares solution for the last column, and whether it is accurate."""
    reduced, is_accurate = _eliminated(rows, count, above=True)
    return reduced[:count, count] / diagonal_of(reduced[:count, :count]), is_accurate


def _eliminated(rows: Matrix, count: int, above: bool) -> tuple[Matrix, Scalar]:
    """Gaussian elimination on AᵀA, below each pivot and perhaps `above` it too."""
    gram, index = jnp.matmul(rows, rows.T, precision="highest"), jnp.arange(len(rows))

    def step(k: Scalar, matrix: Matrix) -> Matrix:
        row, column = row_of(matrix, k), lax.dynamic_index_in_dim(matrix, k, 1, False)
        changes = ((index != k) if above else (index > k)) & (row_of(row, k) > 0)
        return matrix - outer(jnp.where(changes, column / row_of(row, k), 0), row)

    reduced = lax.fori_loop(0, count, step, gram)
    least = float(jnp.finfo(rows.dtype).eps) ** (1 / 3) * diagonal_of(gram)
    return reduced, jnp.all((diagonal_of(reduced) >= least)[:count])
