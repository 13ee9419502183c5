"""Measure the Hessian with the objective's gradient alone, one point at a time.

For a sum of squares the first try is JᵀJ, which serves once the power method has shown that H
differs little from it. Otherwise each product H v is (g(x + h v) - g(x)) / h. A first pass of these
resolves relative curvatures down to some √eps. Smaller ones count if a further pass, with other
lengths h, gives the same. Where that fails too, the audit needs exact products.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import (
    Matrix,
    Scalar,
    Vector,
    diagonal,
    diagonal_of,
    finite_or,
    largest,
    matvec,
    norm,
    row_of,
    vecmat,
    with_row,
    zeros,
)
from jaxdescent.base.pytree import first_of, select
from jaxdescent.objective.variables.bounds import Box
from jaxdescent.verdict import subspace
from jaxdescent.verdict.candidate import Candidate, irregular, spans, within
from jaxdescent.verdict.curvature import RESOLVED, Hessian

_MAX_PASSES = 3
_RELIABLE = 8  # A relative curvature must exceed the error of a first pass by this factor.
_AGREEMENT = 0.2  # The relative difference up to which two passes give the same curvature.
# The power method ends once its vector has shrunk to this. It can then have missed a saddle only if
# the first vector, whose entries are about 1, had so small a component along it.
_CONTRACTION = 1e-3


class Stage(enum.IntEnum):
    NOT_BEGUN, POWER_METHOD, SUBSPACE, PASS, MEASURED, UNRESOLVED = range(6)


class Differences(NamedTuple):
    """The state of a measurement.

    Attributes:
        taken: The differences of this stage so far.
        length: h for the next one.
        matrix: The rows of B H Bᵀ that they have given, for the Hessian's basis B.
        stretch: For each row of B, the greatest relative move of a variable in its difference.
        iterate: The power method's vector, in the basis where JᵀJ is the identity.
    """

    stage: Scalar
    taken: Scalar
    length: Scalar
    free: jax.Array
    matrix: Matrix
    stretch: Vector
    iterate: Any
    search: Any

    @classmethod
    def before(cls, x: Vector, directions: int, squares: bool) -> "Differences":
        count, each = zeros((), jnp.int32), zeros(directions, x.dtype)
        rows = zeros(x.size, bool), zeros((directions, directions), x.dtype), each
        search = subspace.begin(x) if directions < x.size else None
        return cls(count, count, zeros((), x.dtype), *rows, each if squares else None, search)

    def at(self, stage: Stage) -> Scalar:
        return self.stage == stage.value

    def move(self, hessian: Hessian, box: Box | None, x: Vector, size: Vector) -> tuple[Any, Any]:
        """Return h and v for the next difference."""
        way = row_of(hessian.basis, self.taken)
        if self.iterate is not None:
            whitened = finite_or(self.iterate * jax.lax.rsqrt(hessian.curvatures), 0)
            way = jnp.where(self.at(Stage.POWER_METHOD), vecmat(whitened, hessian.basis), way)
        if self.search is not None:
            wanted = self.free * self.search.unit * self.search.direction
            way = jnp.where(self.at(Stage.SUBSPACE), wanted, way)
        length = row_of(self.stretch, self.taken) * spans(way, size)
        if box is not None:  # With next to no room either way, the move is projected instead.
            share = within(box, x, length * way)
            length *= jnp.where(jnp.abs(share) < 1 / 64, 1, share)
        return jnp.where(length == 0, 1, length), way

    def record(self, hessian: Hessian, change: Vector, eps: float) -> tuple["Differences", Scalar]:
        """Take in the `change` of the gradient, and say whether the stage wants another."""
        image = jnp.where(self.free, change / self.length, 0)
        row, in_pass = matvec(hessian.basis, image), self.at(Stage.PASS)
        matrix = with_row(self.matrix, self.taken, row, in_pass)
        new, more = self._replace(matrix=matrix, taken=self.taken + 1), self.taken + 1 < len(row)
        more &= in_pass
        if self.iterate is not None:  # v ← (I - (JᵀJ)⁻¹H) v
            iterate = self.iterate - finite_or(jax.lax.rsqrt(hessian.curvatures), 0) * row
            size, new = norm(iterate), new._replace(iterate=iterate)
            shrinks = (size < norm(self.iterate) / 2) & (size > _CONTRACTION)
            more |= self.at(Stage.POWER_METHOD) & shrinks
        if self.search is not None:
            search, ended = subspace.advance(self.search, image, eps, _RELIABLE * eps**0.5)
            new = new._replace(search=select(self.at(Stage.SUBSPACE), search, self.search))
            more |= self.at(Stage.SUBSPACE) & ~ended
        return new, more

    def next_stage(
        self, point: Candidate, old: Hessian, factor: Any
    ) -> tuple["Differences", Hessian]:
        """Take in what the last stage has measured. `factor` is R for a sum of squares."""
        begins, passed, eps = self.at(Stage.NOT_BEGUN), self.at(Stage.PASS), point.eps
        hessian, matrix, search, iterate, is_new = old, self.matrix, None, None, passed
        cases: list[tuple[Any, int]] = [(self.at(Stage.MEASURED), Stage.MEASURED)]
        if self.search is None:
            unmeasured = Hessian.along(diagonal(point.free.astype(point.x.dtype)))
        else:
            search = subspace.next_stage(point, self.search)
            search = select(begins, subspace.begin(point.x), search)
            unmeasured = Hessian.in_subspace(point, search)
            goes_on = self.at(Stage.SUBSPACE) & (search.stage != subspace.Stage.DONE.value)
            cases.append((begins | goes_on, Stage.SUBSPACE))
        if factor is not None:
            columns, is_new = jnp.where(point.free, factor[:, :-1], 0), passed | begins
            gram = jnp.sum(columns[:, :, None] * columns[:, None], axis=0)
            hessian, matrix = select(begins, (unmeasured, gram), (hessian, matrix))
        hessian = jax.lax.cond(is_new, lambda: hessian.after_pass(point, matrix), lambda: hessian)

        used, relative = jnp.any(hessian.basis != 0, axis=1), jnp.abs(hessian.relative)
        sound = hessian.finite & ~jnp.any(hessian.unsure)
        least = jnp.where(sound, jnp.min(jnp.where(used, finite_or(relative, 0), 1)), 0)
        # H is symmetric, so the asymmetry of the scaled matrix shows its error.
        sizes, skew = jnp.sqrt(jnp.abs(diagonal_of(matrix))), matrix - matrix.T
        error = largest(jnp.where(skew == 0, 0, skew / sizes / sizes[:, None]))
        change = jnp.abs(hessian.curvatures - old.curvatures)
        agrees = jnp.all((change < _AGREEMENT * jnp.abs(hessian.curvatures)) | ~used)
        reliable = least > _RELIABLE * jnp.maximum(eps**0.5, error)
        reliable = jnp.where(hessian.passes == 1, reliable, agrees & (error < _AGREEMENT))
        # No length of a difference has an error below eps^⅔, and a subspace is found only once.
        hopeless = (hessian.passes > 1) & (least < 4 * eps ** (2 / 3))
        spent = hessian.passes >= (_MAX_PASSES if search is None else 1)
        cases += [(passed & hopeless, Stage.UNRESOLVED), (passed & reliable, Stage.MEASURED)]
        cases.append((passed & spent, Stage.UNRESOLVED))
        if factor is not None:
            contracts = self.at(Stage.POWER_METHOD) & (norm(self.iterate) <= _CONTRACTION)
            cases.append((begins & (least > RESOLVED * eps), Stage.POWER_METHOD))
            cases.append((contracts, Stage.MEASURED))
            iterate = jnp.where(used, irregular(point.x.size, 0, point.x.dtype), 0)
        # XLA would compute all this again for each of its uses.
        stage = jax.lax.optimization_barrier(first_of(cases, Stage.PASS))

        # The error of a difference is least at a relative length of √eps, or more for a weak one.
        longer = jnp.clip(finite_or(jnp.sqrt(eps / relative), 1), eps**0.5, eps ** (1 / 3))
        stretch = jnp.where(passed, longer * jnp.where(hessian.passes == 1, 4, 1), eps**0.5)
        # A probe of any length tests JᵀJ, or a curvature that the first two lengths agree on.
        any_length = (passed & (hessian.passes == 2)) | (factor is not None and contracts)
        tested = jnp.where(any_length, 0, self.stretch)
        stretch = jnp.where(stage == Stage.MEASURED.value, tested, stretch)
        new = stage, jnp.int32(0), self.length, point.free, self.matrix, stretch, iterate, search
        return Differences(*new), select((stage == Stage.PASS.value) & ~passed, unmeasured, hessian)
