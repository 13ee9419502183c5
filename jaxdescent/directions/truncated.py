"""Newton's step, or Levenberg and Marquardt's, by conjugate gradients on matrix-vector products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, largest, positive
from jaxdescent.base.pytree import pytree, select, static
from jaxdescent.directions.limited_memory import Lbfgs
from jaxdescent.lane.method import Direction, Point
from jaxdescent.verdict.candidate import irregular

Product = Callable[[Vector], Vector]

_LOOSEST = 0.5  # Forcing term.
_SAMPLES, _SWEEPS = 4, 6  # Of the estimate of the diagonal.
_STALE = 200  # Products, after which that gets another sweep.
_NOISE = 1.5  # In the logarithm of an entry.


class Scaling(NamedTuple):
    """The estimate d of the diagonal of H, from products with random signs z (Bradley and Murray).

    A sweep sets d to √d times the mean of |H z/√d|, until the rows of the scaled H have length 1.
    """

    unit: Vector  # 1/√d
    inverse: Vector  # 1/d, without its noise.
    wanted: Scalar  # The products still to take.
    taken: Scalar
    age: Scalar  # The products of the solves since.


class Solve(NamedTuple):
    """Conjugate gradients on H p = -g, preconditioned by M.

    Attributes:
        squares: rᵀM⁻¹r for the residual r = -g - H p, which was `first` at p = 0.
        gain: The decrease of the quadratic model at the `step` p.
        lengths: pᵀMp, pᵀMv and vᵀMv, for the search direction v, the `way`.
    """

    step: Vector
    residual: Vector
    way: Vector
    squares: Scalar
    first: Scalar
    gain: Scalar
    lengths: tuple[Scalar, Scalar, Scalar]
    taken: Scalar
    is_done: Scalar


class State(NamedTuple):
    """The solve at the point where f is `fun` and the gradient along its step was `slope`."""

    scaling: Scaling
    solve: Solve
    pairs: Any
    forcing: Scalar
    radius: Scalar
    damping: Scalar
    fun: Scalar
    slope: Scalar


@pytree
class TruncatedNewton(Direction):
    """d ≈ -H⁻¹g, by preconditioned conjugate gradients (Nocedal and Wright, algorithm 7.1).

    They stop at negative curvature, at a trust radius (Steihaug, 1983), or once the residual is
    below η‖g‖. η is Eisenstat and Walker's first choice, |‖g‖ - ‖last residual‖| / ‖last g‖.

    M⁻¹v is `preconditioner(x, v)`, both in the structure of x. Without one it is a diagonal that
    is estimated from products, and updated by L-BFGS with the last `memory` steps.
    """

    preconditioner: Callable[[Any, Any], Any] | None = static(default=None)
    memory: int = static(default=0)
    iterates = True
    patience = 6

    def check(self) -> None:
        require("memory", self.memory, lambda m: isinstance(m, int) and m >= 0, "an int, 0 or more")
        if not (self.preconditioner is None or callable(self.preconditioner)):
            raise TypeError("preconditioner must be a function (x, v) that returns about H⁻¹v.")

    def _product(self, point: Point) -> Product:
        return point.objective.hessian(point.x)

    def _first_damping(self) -> Any:
        return 0

    def init(self, point: Point) -> State:
        none, zero, count = jnp.zeros_like(point.x), jnp.zeros_like(point.fun), jnp.int32(0)
        wanted = count + _SAMPLES * _SWEEPS * (self.preconditioner is None)
        scaling = Scaling(none + 1, point.scale, wanted, count, count)
        solve = Solve(none, none, none, zero, zero, zero, (zero,) * 3, count, jnp.bool(False))
        pairs = Lbfgs(self.memory).init(point) if self.memory else None
        first = zero + _LOOSEST, zero + jnp.inf, zero + self._first_damping()
        return State(scaling, solve, pairs, *first, point.fun, zero)

    def __call__(self, point: Point, last: State) -> tuple[Vector, State]:
        """Take in how the last step fared. The direction is a stand-in until `iterate` ends."""
        solve, scaling, stepped = last.solve, last.scaling, point.age > 0
        state = last._replace(fun=point.fun)
        if self.memory:
            pairs = Lbfgs(self.memory).remember(last.pairs, point.s, point.y)
            state = state._replace(pairs=pairs)
        size = jnp.sqrt(dot(point.grad, self._solved(point, state, point.grad)))
        forcing = jnp.abs(size - jnp.sqrt(solve.squares)) / jnp.sqrt(solve.first)
        eased = last.forcing**1.618  # One lucky step is no reason to solve far more closely.
        forcing = jnp.maximum(finite_or(forcing, 1), jnp.where(eased > 0.1, eased, 0))
        forcing = jnp.clip(forcing, point.objective.eps**0.25, _LOOSEST)

        is_unseen = solve.gain <= point.objective.eps ** (2 / 3) * jnp.abs(point.fun)
        ratio = jnp.where(is_unseen, 1, (last.fun - point.fun) / solve.gain)
        share = jnp.clip(finite_or(dot(point.grad - point.y, point.s) / last.slope, 1), 0.1, 1e3)
        length = share * jnp.sqrt(solve.lengths[0])
        radius = jnp.where(ratio > 0.5, jnp.maximum(last.radius, 3 * length), length)
        damping = last.damping * jnp.where(ratio > 0.75, 0.1, jnp.where(ratio > 0.25, 1, 4))
        adapted = state._replace(forcing=forcing, radius=radius, damping=damping)
        state = select(stepped & positive(length), adapted, state)

        age = scaling.age + solve.taken
        is_stale = (age > _STALE) & (self.preconditioner is None)
        wanted = jnp.where(is_stale, _SAMPLES, scaling.wanted)
        scaling = scaling._replace(wanted=wanted, age=jnp.where(is_stale, 0, age))
        fresh = solve._replace(step=0 * point.x, taken=0 * solve.taken, is_done=jnp.bool(False))
        return -scaling.inverse * point.grad, state._replace(scaling=scaling, solve=fresh)

    def iterate(self, point: Point, state: State, most: Scalar) -> tuple[State, Scalar, Scalar]:
        times, count = self._product(point), jnp.int32(0)
        if self.preconditioner is None:
            scaling, total, count = _estimated(times, state.scaling, state.solve.step, most)
            state = state._replace(scaling=scaling, solve=state.solve._replace(step=total))
        z = -self._solved(point, state, point.grad)
        size, zero = -dot(point.grad, z), jnp.zeros_like(point.fun)
        first = state.solve.step, -point.grad, z, size, size, zero, (zero, zero, size)
        solve = select(state.solve.taken == 0, Solve(*first, *state.solve[-2:]), state.solve)

        def step(carry: tuple[Solve, Scalar]) -> tuple[Solve, Scalar]:
            return self._advanced(point, state, carry[0], times), carry[1] + 1

        solve, count = jax.lax.while_loop(
            lambda carry: ~carry[0].is_done & (carry[1] < most), step, (solve, count)
        )
        return state._replace(solve=solve, slope=dot(point.grad, solve.step)), count, solve.is_done

    def heading(self, state: State) -> Vector:
        return state.solve.step

    def _solved(self, point: Point, state: State, v: Vector) -> Vector:
        """M⁻¹v for the free variables, where v is zero for the others."""
        if self.preconditioner is not None:
            layout = point.objective.program.layout
            found = self.preconditioner(layout.unflatten(point.x), layout.unflatten(v))
            return point.restrict(layout.flatten(found).astype(v.dtype))
        if not self.memory:
            return state.scaling.inverse * v
        pairs = state.pairs._replace(scale=state.scaling.inverse)
        return point.restrict(Lbfgs(self.memory).times(point, pairs, v))

    def _image(self, state: State, times: Product, v: Vector) -> Vector:
        return times(v)

    def _advanced(self, point: Point, state: State, old: Solve, times: Product) -> Solve:
        image = point.restrict(self._image(state, times, old.way))
        curvature, (pp, pv, vv) = dot(old.way, image), old.lengths
        edge = (jnp.sqrt(pv * pv + vv * (state.radius**2 - pp)) - pv) / vv
        own = old.squares / jnp.abs(curvature)
        length = finite_or(jnp.where(curvature > 0, jnp.fmin(own, edge), finite_or(edge, own)), 0)
        residual = old.residual - length * image
        z = self._solved(point, state, residual)
        squares = dot(residual, z)
        beta, gain = squares / old.squares, length * (old.squares - length * curvature / 2)
        lengths = pp + length * (2 * pv + length * vv), beta * (pv + length * vv)
        # So many more steps like this one would gain less than the rounding of f.
        is_spent = (old.taken + 10) * gain < point.objective.eps * jnp.abs(point.fun) / 1000
        goes_on = (curvature > 0) & (length == own) & (squares > state.forcing**2 * old.first)
        return Solve(
            *(old.step + length * old.way, residual, z + beta * old.way, squares, old.first),
            gain=old.gain + finite_or(gain, 0),
            lengths=(*lengths, squares + beta * beta * vv),
            taken=old.taken + 1,
            is_done=~goes_on | is_spent | (old.taken >= 2 * point.x.size + 10),
        )


@pytree
class TruncatedGaussNewton(TruncatedNewton):
    """The same with JᵀJ + λD for H, where D is the diagonal of JᵀJ and λ starts at `damping`."""

    damping: Any = 1e-3

    def check(self) -> None:
        super().check()
        require("damping", self.damping, lambda v: 0 < v < float("inf"), "positive")

    def _product(self, point: Point) -> Product:
        return point.objective.gauss_newton(point.x)

    def _first_damping(self) -> Any:
        return self.damping

    def _image(self, state: State, times: Product, v: Vector) -> Vector:
        if self.preconditioner is not None:  # There is no D, and the trust radius serves alone.
            return times(v)
        return times(v) + state.damping * v / state.scaling.inverse


def _estimated(times: Product, old: Scaling, total: Vector, most: Scalar) -> tuple[Any, ...]:
    """Take at `most` so many of the wanted products. `total` sums those of a sweep."""

    def sample(carry: tuple[Scaling, Vector, Scalar]) -> tuple[Scaling, Vector, Scalar]:
        s, total, count = carry
        signs = jnp.sign(irregular(total.size, s.taken + 1, total.dtype))
        total += finite_or(jnp.abs(times(s.unit * signs)), 0) / _SAMPLES
        s = s._replace(wanted=s.wanted - 1, taken=s.taken + 1)
        swept = jax.lax.cond(s.wanted % _SAMPLES == 0, _swept, lambda *same: same, s, total)
        return *swept, count + 1

    def goes_on(carry: tuple[Scaling, Vector, Scalar]) -> Scalar:
        return (carry[0].wanted > 0) & (carry[2] < most)

    return jax.lax.while_loop(goes_on, sample, (old, total, jnp.int32(0)))


def _swept(s: Scaling, total: Vector) -> tuple[Scaling, Vector]:
    """A diagonal that is about even is taken as even, since its noise would slow the solve."""
    known = total > 0
    logs, count = jnp.log(jnp.where(known, total / s.unit, 1)), jnp.sum(known)
    mean = jnp.sum(logs) / count
    apart = jnp.where(known, logs - mean, 0)
    is_even = dot(apart, apart) < count / 2
    kept = jnp.where(is_even, apart - jnp.clip(apart, -_NOISE, _NOISE), apart)
    new = s._replace(unit=jnp.exp(-(mean + apart) / 2), inverse=jnp.exp(-(mean + kept)))
    is_final = is_even & (largest(kept) < _NOISE)
    new = select(count > 0, new, s)._replace(wanted=jnp.where(is_final, 0, s.wanted))
    return new, jnp.zeros_like(total)
