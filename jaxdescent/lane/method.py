"""What a direction and a step rule are given, and what they return."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest, norm
from jaxdescent.objective.evaluation import Objective

_SMALL_UNIT = 0.03


@dataclasses.dataclass(frozen=True)
class Point:
    """The iterate from which a new direction is wanted.

    Attributes:
        x: The flat vector of variables.
        fun: f(x).
        grad: The gradient, with zeros for variables that a bound holds.
        s: The step that led here; zero at a start or a reset.
        y: The change of the gradient over that step.
        age: The number of steps since the start or the last reset.
        measured: The inverse of the Hessian's diagonal, where it is known and so above zero.
        free: Which variables no bound holds, or None if there are no bounds.
        safeguard: The method's switch of that name.
        key: A random key, new at every tick, or None if the user gave none.
        objective: The function, for evaluations of your own. `hvp` is the usual one.
        notes: What `note` has been given.
        tries: The steps from here that a rule which `trusts` its direction has rejected.
        trial: The `Evaluation` at the last of them, if `tries` is above zero.
        factor: [R, Qᵀr] for the Jacobian QR and the residuals r, if the direction needs residuals.
    """

    x: Vector
    fun: Scalar
    grad: Vector
    s: Vector
    y: Vector
    age: Scalar
    measured: Vector | None
    free: jax.Array | None
    safeguard: bool
    key: Any
    objective: Objective
    notes: dict[str, Scalar]
    tries: Any = 0
    trial: Any = None
    factor: Any = None

    @property
    def scale(self) -> Vector:
        """A positive diagonal guess at the inverse Hessian, for a direction to start from.

        Unless it was measured, it gives a step of length 1, or less for small variables. A line
        search soon lengthens a short step. A long one may move a rate of 1e-4 onto a plateau.

        A variable that is both far smaller and far steeper than the large ones is taken to have
        small units. Either condition alone often holds by chance.
        """
        x, grad = jnp.abs(self.x), jnp.abs(self.grad)
        share = x / largest(x)
        unit = jnp.maximum(share, dot(grad * share, share) / (dot(share, share) * grad))
        unit = jnp.where((unit < _SMALL_UNIT) & (x > 0), jnp.maximum(unit, 1e-12), 1)
        peak = largest(unit * grad)  # Dividing by it first keeps the squares in range.
        size = norm(unit * grad / peak)
        extent = norm(x * (grad / peak)) / size  # Of the variables that would move.
        length = jnp.where(extent > 0, jnp.clip(extent, 1e-8, 1), 1)
        guess = unit * finite_or(length / (peak * size), 1) * unit
        known = self.measured
        return guess if known is None else jnp.where(known > 0, known, guess)

    def restrict(self, v: Vector) -> Vector:
        """Zero the entries of variables that a bound holds."""
        return v if self.free is None else jnp.where(self.free, v, 0)

    def hvp(self, v: Vector, times: int = 1) -> Vector:
        """The Hessian of the free variables times v."""
        return self.restrict(self.objective.hvp(self.x, self.restrict(v), times))

    def note(self, name: str, value: Scalar) -> None:
        """Offer a diagnostic to the history. It is computed only if a history is kept."""
        self.notes[name] = value


@dataclasses.dataclass(frozen=True)
class Line:
    """The ray from `point` along `direction`, bent along the bounds where it meets them.

    Attributes:
        point: Where it begins.
        direction: d.
        slope: The derivative of f along it at length 0.
        at: `at(length)` is a position on it.
        slope_at: `slope_at(x, grad)` is the derivative along it at the position x.
    """

    point: Point
    direction: Vector
    slope: Scalar
    at: Callable[[Scalar], Vector]
    slope_at: Callable[[Vector, Vector], Scalar]

    def values(self, lengths: Vector, times: int = 1) -> Vector:
        """f at several lengths, with +inf where it is not finite."""
        objective = self.point.objective
        values = jax.vmap(lambda t: objective.value(self.at(t), times * lengths.size))(lengths)
        return jnp.where(jnp.isfinite(values), values, jnp.inf)

    def value_and_slope(self, length: Scalar, times: int = 1) -> tuple[Scalar, Scalar]:
        x = self.at(length)
        value, grad = self.point.objective.value_and_grad(x, times)
        return value, self.slope_at(x, grad)

    def curvature(self) -> Scalar:
        """The second derivative of f along the line at length 0."""
        return dot(self.direction, self.point.hvp(self.direction))


@dataclasses.dataclass(frozen=True)
class Trial:
    """The point that a tick evaluated, for the step rule to judge.

    Attributes:
        length: Its step length.
        fun: f there, or +inf if the value or the gradient is not finite.
        slope: The derivative along the line there.
        fun0: f at length 0.
        slope0: The derivative along the line at length 0.
        change: The change of f that the gradient at length 0 predicts.
        noise: Changes of f up to this size may be rounding error.
        ceiling: f at the start of the run, which a safeguarded method never exceeds.
        reach: The length at which the line first meets a bound, or None without bounds.
        safeguard: The method's switch of that name.
    """

    length: Scalar
    fun: Scalar
    slope: Scalar
    fun0: Scalar
    slope0: Scalar
    change: Scalar
    noise: Scalar
    ceiling: Scalar
    reach: Scalar | None
    safeguard: bool

    def decreases(self, fraction: Any = 1e-4, reference: Scalar | None = None) -> Scalar:
        """Armijo's test: f lies below `reference` by `fraction` of the predicted decrease.

        Where rounding hides the change of f, the slopes decide instead: for a quadratic the two
        tests are the same (Hager and Zhang's approximate Wolfe condition).
        """
        reference = self.fun0 if reference is None else reference
        by_value = self.fun - reference <= fraction * jnp.minimum(self.change, 0)
        by_slope = (self.slope <= (2 * fraction - 1) * self.slope0) & (self.fun <= self.ceiling)
        return jnp.where(jnp.abs(self.fun - self.fun0) <= self.noise, by_slope, by_value)

    def shorter(self) -> Scalar:
        """The minimiser of the parabola through what is known, kept to 1% to 50% of the length."""
        share = 0.5 * self.change / (self.change - (self.fun - self.fun0))
        return self.length * jnp.where(share > 0, jnp.clip(share, 0.01, 0.5), 0.1)


class Part:
    """What directions and step rules have in common."""

    #: The names that it passes to `Point.note`.
    diagnostics: ClassVar[tuple[str, ...]] = ()
    #: Whether it draws from `Point.key`.
    random: ClassVar[bool] = False
    #: Whether it may evaluate `Point.objective`. If not, one compiled solver serves all objectives.
    #: A subclass does not inherit False.
    calls_objective: ClassVar[bool] = True
    #: Steps that lower neither f nor the gradient before a safeguarded run counts as stalled.
    patience: ClassVar[int] = 500

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.calls_objective = vars(cls).get("calls_objective", True)

    def check(self) -> None:
        """Raise `ValueError` if an option is out of range. Called before anything compiles."""


class Direction(Part):
    """Base class of search directions. Subclasses are decorated with `pytree`."""

    #: Whether the objective must be a `LeastSquares`.
    needs_residuals: ClassVar[bool] = False
    #: Whether its direction is a placeholder, until `iterate` has found the `heading`.
    iterates: ClassVar[bool] = False

    def init(self, point: Point) -> Any:
        """Return the state at a start or a reset: any pytree of arrays."""
        return ()

    def _afresh(self, point: Point, old: Any) -> Any:
        """`init`, for a lane that has the state `old` already."""
        return self.init(point)

    def __call__(self, point: Point, state: Any) -> tuple[Vector, Any]:
        """Return the direction from `point` and the next state."""
        raise NotImplementedError

    def unit(self, state: Any) -> Any:
        """The λ of a step of length 1, for the history, if the direction has λ built in."""
        return 1

    def waits(self, state: Any) -> Scalar:
        """Whether this step needs `iterate`."""
        raise NotImplementedError

    def iterate(self, point: Point, state: Any, most: Scalar) -> tuple[Any, Scalar, Scalar]:
        """Take at `most` so many products. Return the state, their number, and if that was all."""
        raise NotImplementedError

    def heading(self, state: Any) -> Vector:
        raise NotImplementedError


class Step(Part):
    """Base class of step rules. Subclasses are decorated with `pytree`.

    A length of zero or NaN, from `begin` or `judge`, gives the line up.
    """

    #: Whether `begin` picks the length after a rejection too, in place of `judge`.
    redraws: ClassVar[bool] = False
    #: Whether the direction sets the length. It is asked again after a rejection, and a run may
    #: stop because its next step would gain nothing.
    trusts: ClassVar[bool] = False

    def init(self, x: Vector) -> Any:
        """Return the state at the start of a run: any pytree of arrays."""
        return ()

    def begin(self, line: Line, state: Any) -> tuple[Scalar, Any]:
        """Return the first length to try on a new line, and the next state."""
        raise NotImplementedError

    def judge(self, trial: Trial, state: Any) -> tuple[Any, Scalar, Any]:
        """Return whether to accept `trial`, the length to try if not, and the next state.

        By default the safeguard shortens the step until f falls, and without it all is accepted.
        """
        return trial.decreases() if trial.safeguard else True, trial.shorter(), state

    def counts(self, state: Any) -> dict[str, Scalar]:
        """Return the entries of `Result.counts`."""
        return {}


class Method:
    """Base class of methods: a direction, a step rule and the safeguard switch."""

    safeguard: bool

    def parts(self) -> tuple[Direction, Step]:
        raise NotImplementedError
