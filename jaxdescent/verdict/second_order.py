"""The Hessian of a sum of squares, H = JᵀJ + S, with no second derivative of the residuals.

JᵀJ comes from the factor R of J, and resolves curvatures down to eps². S = Σ rᵢ ∇²rᵢ comes from
differences of the gradient, along directions that are conjugate for JᵀJ. Each of its entries counts
only if two lengths of the difference agree on it, so their errors cannot swamp a weak direction.
"""

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Matrix, Vector, diagonal_of, dot, matvec, vecmat
from jaxdescent.verdict.candidate import Candidate

AGREEMENT = 0.2  # The relative difference up to which two lengths of a difference give the same.
_ROUNDING = 4  # The error of a residual or of a sum, in eps times the size of its terms.


def gauss_newton(factor: Matrix, basis: Matrix) -> Matrix:
    """B JᵀJ Bᵀ for the `factor` [R, Qᵀr]. RᵀR is never formed, which would lose the weak rows."""
    triangle = factor[:, :-1]
    return jax.lax.map(lambda row: matvec(basis, vecmat(matvec(triangle, row), triangle)), basis)


def slope_errors(point: Candidate, basis: Matrix) -> Vector:
    """What rounding in the sum Jᵀr adds to the slope along each row of the `basis`."""
    residual = jnp.sqrt(2 * jnp.abs(point.fun))
    return _ROUNDING * point.eps * residual * matvec(jnp.abs(basis), _columns(point))


def _columns(point: Candidate) -> Vector:
    """The length of each column of J."""
    return jnp.sqrt(jnp.sum(point.factor[:, :-1] ** 2, axis=0))


def with_second_order(
    point: Candidate, basis: Matrix, gram: Matrix, short: Matrix, long: Matrix, lengths: Vector
) -> Matrix:
    """B H Bᵀ from its `gram` part, and from its rows by `short` and by `long` differences.

    Row k of the long ones has come from a step of `lengths[k]` times row k of the basis.
    """
    # A slope has the rounding of r through its own column of J, and that of the sum Jᵀr.
    terms = jnp.sqrt(2 * jnp.abs(point.fun)) + dot(_columns(point), jnp.abs(point.x))
    of_residuals = _ROUNDING * point.eps * terms * jnp.sqrt(jnp.abs(diagonal_of(gram)))
    error = (of_residuals + slope_errors(point, basis)) / lengths[:, None]
    second = long - gram
    counts = (jnp.abs(long - short) < AGREEMENT * jnp.abs(second)) & (jnp.abs(second) > error)
    second = jnp.where(counts, second, 0)
    return gram + jnp.where(error <= error.T, second, second.T)
