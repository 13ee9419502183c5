"""Eliminate each curve's own parameters from a Jacobian that has shared ones, in linear time.

Curve i has the residuals rᵢ and the Jacobian [Aᵢ, Bᵢ], by its own and by the shared parameters. A
QR factorisation of [Aᵢ, Bᵢ, rᵢ] leaves, below the rows of Aᵢ, the part of [Bᵢ, rᵢ] that the curve's
own parameters cannot absorb. The factor R of all those parts, stacked, has RᵀR equal to the Schur
complement of JᵀJ, without forming it.
"""

from typing import NamedTuple

import numpy as np

from jaxdescent.objective.kinds.squares import Linearised, Units

_DEPENDENT = 64  # A column is dependent if no more than so many eps of its length are left.


class Reduced(NamedTuple):
    """The curves are on the last axis. The residuals are in one `unit`, and x in `units`.

    Attributes:
        order: The variables, with each curve's own first.
        own: The rows of each curve's factor that belong to its own variables.
        factor: [R, Qᵀr] of the shared variables. A dependent one has a row of zeros.
        lengths: Those of the shared columns before the elimination.
        sizes: For each curve, Σⱼ ‖Jⱼ‖ |xⱼ|, which sets the rounding of its model.
    """

    order: np.ndarray
    own: np.ndarray
    factor: np.ndarray
    lengths: np.ndarray
    sizes: np.ndarray
    units: np.ndarray
    unit: float

    @classmethod
    def of(
        cls, known: Linearised, x: np.ndarray, shared: np.ndarray, held: np.ndarray, eps: float
    ) -> "Reduced":
        """`known` has each curve's [R, Qᵀr], or zeros. The variables that are `held` stay."""
        order, count = np.argsort(shared, kind="stable"), np.count_nonzero(~shared)
        weights, units = np.asarray(known.units.residual, float), np.asarray(known.units.x, float)
        units = units.T[order]
        weights = weights / (unit := float(weights.max()) or 1.0)
        columns = np.ascontiguousarray(known.triangle.T[[*order, -1]], float) * weights
        units = np.where(weights > 0, units, 1)
        common = np.where(weights > 0, units[count:] / weights, np.inf).min(axis=1, keepdims=True)
        common = np.where(np.isfinite(common), common, 1)
        columns[count:-1] *= (common / units[count:])[:, None]
        units[count:] = common
        lengths = np.sqrt(np.einsum("jmb,jmb->jb", columns, columns))[:-1]
        sizes = np.nansum(lengths * np.abs(x.T[order]) / units, axis=0)
        least = np.where(held.T[order], np.inf, _DEPENDENT * eps * lengths)
        own = _triangular(columns, least[:count])
        lengths = np.linalg.norm(lengths[count:], axis=1)
        least = np.where(held[:, shared].all(axis=0), np.inf, _DEPENDENT * eps * lengths)
        factor = _triangular(columns[count:].reshape(len(least) + 1, -1, 1), least[:, None])
        return cls(order, own, factor[..., 0], lengths, sizes, units, unit)

    @property
    def shared_units(self) -> np.ndarray:
        return self.units[len(self.own) :, 0]

    def following(self, step: np.ndarray) -> np.ndarray:
        """The move of all the variables that keeps each curve at its least, to first order."""
        moves, count = np.zeros_like(self.units), len(self.own)
        moves[count:] = (step / self.shared_units)[:, None]
        for k in reversed(range(count)):
            pivot, rest = self.own[k, k], np.sum(self.own[k, :-1] * moves, axis=0)
            moves[k] = -rest / np.where(pivot > 0, pivot, np.inf)
        return (moves * self.units)[np.argsort(self.order)].T

    def joined(self) -> Linearised:
        """For each curve, in `order`, a triangle T with (TᵀT)⁻¹ its block of the whole (JᵀJ)⁻¹."""
        count, (n, curves) = len(self.own), self.units.shape
        triangles = np.zeros((curves, n, n))
        triangles[:, :count] = np.moveaxis(self.own[:, :-1], -1, 0)
        triangles[:, count:, count:] = self.factor[:, :-1]
        return Linearised(triangles, None, Units(self.units.T, self.unit))  # type: ignore[arg-type]


def _triangular(columns: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The first rows of R by modified Gram-Schmidt, in place. A pivot up to `least` is skipped."""
    rows = np.zeros((len(least), len(columns), columns.shape[-1]))
    for k, pivot in enumerate(columns[: len(least)]):
        length = np.sqrt(np.einsum("mb,mb->b", pivot, pivot))
        unit = pivot / np.where(length > least[k], length, np.inf)
        rows[k, k:] = np.einsum("jmb,mb->jb", columns[k:], unit)
        columns[k + 1 :] -= rows[k, k + 1 :, None] * unit
    return rows
