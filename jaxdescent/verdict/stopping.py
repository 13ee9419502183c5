"""The rules that end a run with success."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Matrix, Scalar, Vector, dot, largest, norm
from jaxdescent.base.pytree import pytree, static
from jaxdescent.results.status import Status


class Standing(NamedTuple):
    """Where a run stands, in any units.

    Attributes:
        size: The typical size of each variable.
        step: The last, if the run has `stepped`. `previous` is f before it.
        decrease: That of f since the start.
        factor: [R, Qᵀr] for the Jacobian J = QR of a sum of squares, or None.
    """

    x: Vector
    size: Vector
    fun: Scalar
    grad: Vector
    stepped: Scalar
    step: Vector
    previous: Scalar
    decrease: Scalar
    factor: Matrix | None


@pytree
class Stop:
    """The user's rules. One that is None is not compiled; with none, the default rule applies.

    Attributes:
        unit_free: Whether the tolerances come from a SciPy call, and so must hold in any units.
        confirms: Whether a run that stalls short of its tolerance is audited, so that it succeeds
            if it stands at a minimum.
    """

    gtol: Any = None
    gtol_rel: Any = None
    ftol: Any = None
    xtol: Any = None
    f_target: Any = None
    max_steps: Any = None
    unit_free: bool = static(default=False)
    confirms: bool = static(default=True)

    @property
    def has_tolerance(self) -> bool:
        return any(rule is not None for rule in (self.gtol, self.gtol_rel, self.ftol, self.xtol))

    @property
    def default(self) -> bool:
        return not self.has_tolerance and self.f_target is None

    def check(self) -> None:
        for name in ("gtol", "gtol_rel", "ftol", "xtol"):
            if (value := getattr(self, name)) is not None:
                require(name, value, lambda v: v >= 0, "zero or more")
        if self.f_target is not None:
            require("f_target", self.f_target, lambda v: v == v, "a number")
        require(
            "max_steps",
            self.max_steps,
            lambda v: 0 <= v < 2**31 and v == int(v),
            "a whole number from 0 to 2**31 - 1",
        )

    def met(
        self, sign: int, fun: Scalar, grad: Vector, step: Vector, previous: Scalar, stepped: Scalar
    ) -> list[tuple[Any, int]]:
        """Return (whether it holds, status) for each of the user's rules, in the user's units.

        `previous` is f before `step`, if the run has `stepped`. `sign` is -1 when maximising.
        """
        rules: list[tuple[Scalar, int]] = []
        if self.f_target is not None:
            rules.append((fun <= sign * self.f_target, Status.F_TARGET))
        if self.gtol is not None:
            rules.append((norm(grad) <= self.gtol, Status.GTOL))
        if self.gtol_rel is not None:
            rules.append((norm(grad) <= self.gtol_rel * (1 + jnp.abs(fun)), Status.GTOL_REL))
        # With no gradient left, any step would be null, and so would meet these two.
        if self.ftol is not None:
            small = jnp.abs(fun - previous) <= self.ftol * jnp.abs(previous)
            rules.append(((stepped & small) | (largest(grad) == 0), Status.FTOL))
        if self.xtol is not None:
            small = norm(step) <= self.xtol
            rules.append(((stepped & small) | (largest(grad) == 0), Status.XTOL))
        return rules

    def without_units(self, rules: list[tuple[Any, int]], at: Standing) -> list[tuple[Any, int]]:
        """Return the `rules` that `met` gave, with each tolerance free of units.

        A sum of squares gets MINPACK's tests in their place, and any other f must pass both.
        """
        if at.factor is None:
            tests = self._relative(at)
            return [(holds & tests.get(status, True), status) for holds, status in rules]
        tests = self._of_minpack(at, at.factor[:, :-1], at.factor[:, -1])
        return [(tests.get(status, holds), status) for holds, status in rules]

    def _relative(self, at: Standing) -> dict[int, Scalar]:
        """Each variable counts relative to its size, and f relative to its decrease so far."""
        tests: dict[int, Scalar] = {}
        if self.gtol is not None:
            tests[Status.GTOL] = largest(at.grad * at.size) <= self.gtol * at.decrease
        if self.xtol is not None:
            tests[Status.XTOL] = jnp.all(jnp.abs(at.step) <= self.xtol * at.size)
        return tests

    def _of_minpack(self, at: Standing, triangle: Matrix, side: Vector) -> dict[int, Scalar]:
        """A short step may be due to the damping alone, so the undamped one must be small too.

        That changes the residuals by ‖Qᵀr‖, the length of `side`. A column of zeros meets no rule.
        """
        columns, length = jnp.sqrt(jnp.sum(triangle * triangle, axis=0)), jnp.sqrt(2 * at.fun)
        counts = at.stepped & jnp.all(columns > 0)
        tests: dict[int, Scalar] = {}
        if self.gtol is not None:  # The cosine between r and each column of J.
            is_orthogonal = jnp.all(jnp.abs(at.grad) < self.gtol * columns * length)
            tests[Status.GTOL] = is_orthogonal | (self.gtol >= 1)
        if self.ftol is not None:
            fall = jnp.maximum(jnp.abs(at.previous - at.fun), dot(side, side) / 2)
            tests[Status.FTOL] = counts & (fall <= self.ftol * at.previous)
        if self.xtol is not None:
            is_short = jnp.all(jnp.abs(at.step) <= self.xtol * jnp.abs(at.x))
            is_near = norm(side) <= self.xtol * norm(columns * at.x)
            tests[Status.XTOL] = counts & is_short & is_near
        return tests
