"""Measure the Hessian with the objective's gradient alone, one point at a time.

Each product H v is (g(x + h v) - g(x)) / h. A first pass of these resolves relative curvatures down
to some √eps. Smaller ones count if a further pass, with other lengths h, gives the same. Where that
fails too, the audit needs exact products.

Levenberg-Marquardt never does. JᵀJ serves if the power method shows that H differs little from it,
and otherwise two passes supply the `second_order` term.
"""

import enum
import functools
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
from jaxdescent.verdict import second_order, subspace
from jaxdescent.verdict.candidate import Candidate, irregular, spans, within
from jaxdescent.verdict.curvature import RESOLVED, Hessian
from jaxdescent.verdict.second_order import AGREEMENT

_MAX_PASSES = 3
_RELIABLE = 8  # A relative curvature must exceed the error of a first pass by this factor.
# The power method ends once its vector has shrunk to this. It can then have missed a saddle only if
# the first vector, whose entries are about 1, had so small a component along it.
_CONTRACTION = 1e-3


class Stage(enum.IntEnum):
    NOT_BEGUN, POWER_METHOD, SUBSPACE, PASS, LONGER_PASS, MEASURED, UNRESOLVED = range(7)


class Differences(NamedTuple):
    """The state of a measurement.

    Attributes:
        taken: The differences of this stage so far.
        length: h for the next one.
        matrix: The rows of B H Bᵀ that they have given, for the Hessian's basis B.
        stretch: For each row of B, the greatest relative move of a variable in its difference.
        iterate: The power method's vector, in the basis where JᵀJ is the identity.
        earlier: For a sum of squares, the `matrix` of the pass with the shorter lengths.
    """

    stage: Scalar
    taken: Scalar
    length: Scalar
    free: jax.Array
    matrix: Matrix
    stretch: Vector
    iterate: Any
    earlier: Any
    search: Any

    @classmethod
    def before(cls, x: Vector, directions: int, squares: bool) -> "Differences":
        count, each = zeros((), jnp.int32), zeros(directions, x.dtype)
        matrix = zeros((directions, directions), x.dtype)
        return cls(
            stage=count,
            taken=count,
            length=zeros((), x.dtype),
            free=zeros(x.size, bool),
            matrix=matrix,
            stretch=each,
            iterate=each if squares else None,
            earlier=matrix if squares else None,
            search=subspace.begin(x) if directions < x.size else None,
        )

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
        row, in_pass = (
            matvec(hessian.basis, image),
            self.at(Stage.PASS) | self.at(Stage.LONGER_PASS),
        )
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

    def next_stage(self, point: Candidate, old: Hessian) -> tuple["Differences", Hessian]:
        """Take in what the last stage has measured."""
        step = self._of_any if self.iterate is None else self._of_squares
        new, hessian = step(point, old)
        # XLA would compute the stage again for each of its uses.
        stage = jax.lax.optimization_barrier(new.stage)
        return new._replace(stage=stage, taken=jnp.int32(0), free=point.free), hessian

    def _of_any(self, point: Candidate, old: Hessian) -> tuple["Differences", Hessian]:
        begins, passed, eps = self.at(Stage.NOT_BEGUN), self.at(Stage.PASS), point.eps
        cases: list[tuple[Any, int]] = [(self.at(Stage.MEASURED), Stage.MEASURED)]
        if self.search is None:
            search, unmeasured = None, _coordinates(point)
        else:
            search = subspace.next_stage(point, self.search)
            search = select(begins, subspace.begin(point.x), search)
            unmeasured = Hessian.in_subspace(point, search)
            goes_on = self.at(Stage.SUBSPACE) & (search.stage != subspace.Stage.DONE.value)
            cases.append((begins | goes_on, Stage.SUBSPACE))
        hessian = jax.lax.cond(passed, lambda: old.after_pass(point, self.matrix), lambda: old)

        # H is symmetric, so the asymmetry of the scaled matrix shows its error.
        sizes, skew = jnp.sqrt(jnp.abs(diagonal_of(self.matrix))), self.matrix - self.matrix.T
        error, least = (
            largest(jnp.where(skew == 0, 0, skew / sizes / sizes[:, None])),
            _least(hessian),
        )
        change = jnp.abs(hessian.curvatures - old.curvatures)
        agrees = jnp.all((change < AGREEMENT * jnp.abs(hessian.curvatures)) | ~_used(hessian))
        reliable = least > _RELIABLE * jnp.maximum(eps**0.5, error)
        reliable = jnp.where(hessian.passes == 1, reliable, agrees & (error < AGREEMENT))
        # No difference has an error below eps^⅔, and a curvature that the first pass puts below
        # √eps is seldom above that. A subspace is found only once.
        hopeless = least < jnp.where(hessian.passes == 1, eps**0.5, 4 * eps ** (2 / 3))
        spent = hessian.passes >= (_MAX_PASSES if search is None else 1)
        cases.append((passed & hopeless, Stage.UNRESOLVED))
        cases.append((passed & reliable, Stage.MEASURED))
        cases.append((passed & spent, Stage.UNRESOLVED))
        stage = jax.lax.optimization_barrier(first_of(cases, Stage.PASS))

        longer = _stretch(hessian, eps) * jnp.where(hessian.passes == 1, 4, 1)
        # A probe of any length tests a curvature that the first two lengths agree on.
        tested = jnp.where(passed & (hessian.passes == 2), 0, self.stretch)
        stretch = jnp.where(
            stage == Stage.MEASURED.value, tested, jnp.where(passed, longer, eps**0.5)
        )
        hessian = select((stage == Stage.PASS.value) & ~passed, unmeasured, hessian)
        return self._replace(stage=stage, stretch=stretch, search=search), hessian

    def _of_squares(self, point: Candidate, old: Hessian) -> tuple["Differences", Hessian]:
        begins, ends, eps = self.at(Stage.NOT_BEGUN), self.at(Stage.LONGER_PASS), point.eps
        old = select(begins, _coordinates(point)._replace(is_exact=jnp.bool(True)), old)

        def measured() -> Hessian:
            gram = second_order.gauss_newton(point.factor, old.basis)
            lengths = self.stretch * spans(old.basis, point.size)
            whole = functools.partial(
                second_order.with_second_order, point, old.basis, gram, self.earlier, self.matrix
            )
            return old.after_pass(point, jax.lax.cond(ends, whole, lambda _: gram, lengths))

        hessian = jax.lax.cond(begins | ends, measured, lambda: old)
        contracts = self.at(Stage.POWER_METHOD) & (norm(self.iterate) <= _CONTRACTION)
        cases = [
            (self.at(Stage.MEASURED) | contracts | ends, Stage.MEASURED),
            (begins & (_least(hessian) > RESOLVED * eps), Stage.POWER_METHOD),
            (self.at(Stage.PASS), Stage.LONGER_PASS),
        ]
        stage = first_of(cases, Stage.PASS)
        stretch = _stretch(hessian, eps) * jnp.where(stage == Stage.PASS.value, 0.5, 2)
        new = self._replace(
            stage=stage,
            stretch=jnp.where(stage == Stage.POWER_METHOD.value, eps**0.5, stretch),
            iterate=jnp.where(_used(hessian), irregular(point.x.size, 0, point.x.dtype), 0),
            earlier=self.matrix,
        )
        return new, hessian


def _coordinates(point: Candidate) -> Hessian:
    return Hessian.along(diagonal(point.free.astype(point.x.dtype)))


def _used(hessian: Hessian) -> jax.Array:
    return jnp.any(hessian.basis != 0, axis=1)


def _least(hessian: Hessian) -> Scalar:
    """The least relative curvature, or 0 if one is not known."""
    relative = jnp.where(_used(hessian), finite_or(jnp.abs(hessian.relative), 0), 1)
    return jnp.where(hessian.finite & ~jnp.any(hessian.unsure), jnp.min(relative), 0)


def _stretch(hessian: Hessian, eps: float) -> Vector:
    """The error of a difference is least at a relative length of √eps, or more for a weak one."""
    best = finite_or(jnp.sqrt(eps / jnp.abs(hessian.relative)), 1)
    return jnp.clip(best, eps**0.5, eps ** (1 / 3))
