"""Newton's step, or Levenberg and Marquardt's, by conjugate gradients on matrix-vector products."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxdescent.base.checks import require
from jaxdescent.base.linalg import Scalar, Vector, dot, finite_or, positive
from jaxdescent.base.pytree import pytree, select, static
from jaxdescent.directions.diagonal import Scaling, estimated
from jaxdescent.directions.limited_memory import Lbfgs
from jaxdescent.lane.method import Direction, Point
from jaxdescent.verdict.subspace import Product

_TIGHTEST, _LOOSEST = 0.01, 0.5  # Forcing terms. Below the first, a solve is longer than its use.
# L-BFGS counts as slow once f falls by more than this share of its fall over the last window.
_WINDOW, _SLOW = 6, 0.35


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
    """The solve at the point where f is `fun` and the gradient along its step was `slope`.

    Until it `solves`, the steps are those of L-BFGS, and `window` is f some steps ago and its fall
    over the window before.
    """

    scaling: Scaling
    solve: Solve
    pairs: Any
    forcing: Scalar
    radius: Scalar
    damping: Scalar
    fun: Scalar
    slope: Scalar
    solves: Scalar
    window: tuple[Scalar, Scalar]
    products: Scalar


@pytree
class TruncatedNewton(Direction):
    """d ≈ -H⁻¹g, by preconditioned conjugate gradients (Nocedal and Wright, algorithm 7.1).

    They stop at negative curvature, at a trust radius (Steihaug, 1983), or once the residual is
    below η‖g‖. η is Eisenstat and Walker's first choice, |‖g‖ - ‖last residual‖| / ‖last g‖. They
    also stop once iteration k gains less than √η/k of their total (Nash and Sofer, 1990).

    The arguments are those of `NewtonCG`.
    """

    preconditioner: Callable[[Any, Any], Any] | None = static(default=None)
    memory: int = static(default=4)
    lbfgs_first: bool = static(default=False)
    max_products: Any = math.inf
    iterates = True
    patience = 6

    def check(self) -> None:
        require("memory", self.memory, lambda m: isinstance(m, int) and m >= 0, "an int, 0 or more")
        if self.lbfgs_first and (self.preconditioner or not self.memory):
            raise ValueError("lbfgs_first needs a memory above 0, and no preconditioner.")
        if not (self.preconditioner is None or callable(self.preconditioner)):
            raise TypeError("preconditioner must be a function (x, v) that returns about H⁻¹v.")

    def _product(self, point: Point) -> Product:
        return point.objective.hessian(point.x)

    def _first_damping(self) -> Any:
        return 0

    def init(self, point: Point) -> State:
        none, zero, count = jnp.zeros_like(point.x), jnp.zeros_like(point.fun), jnp.int32(0)
        solve = Solve(none, none, none, zero, zero, zero, (zero,) * 3, count, jnp.bool(False))
        pairs = Lbfgs(self.memory).init(point) if self._remembers else None
        first = zero + _LOOSEST, zero + jnp.inf, zero + self._first_damping(), point.fun, zero
        waiting = jnp.bool(not self.lbfgs_first), (point.fun, zero + jnp.inf), count
        return State(Scaling.before(point.scale), solve, pairs, *first, *waiting)

    def _afresh(self, point: Point, old: State) -> State:
        """A run whose line search has failed is no longer one that converges fast."""
        pairs = old.pairs and Lbfgs(self.memory)._afresh(point, old.pairs)
        new = self.init(point)
        return new._replace(
            pairs=pairs, solves=new.solves | (old.forcing > 0), products=old.products
        )

    @property
    def _remembers(self) -> bool:
        return self.memory > 0 and self.preconditioner is None

    def __call__(self, point: Point, last: State) -> tuple[Vector, State]:
        """Adapt to the last step. While it `waits`, the direction is a placeholder."""
        state = last._replace(fun=point.fun, scaling=last.scaling.aged(last.solve.taken))
        if self._remembers:
            pairs = Lbfgs(self.memory).remember(last.pairs, point.s, point.y)
            state = state._replace(pairs=pairs)
        if self.lbfgs_first:
            fall, is_due = last.window[0] - point.fun, (point.age % _WINDOW == 0) & (point.age > 0)
            products = last.products + last.solve.taken
            solves = last.solves | (is_due & (fall > _SLOW * last.window[1]))
            solves &= products < self.max_products
            inverse = jnp.where(last.solves & solves, last.scaling.inverse, pairs.scale)
            # The short steps of L-BFGS make a poor preconditioner.
            unused = pairs._replace(sy=0 * pairs.sy, inverse=0 * pairs.inverse)
            state = state._replace(
                scaling=state.scaling._replace(inverse=inverse),
                pairs=select(solves & ~last.solves, unused, pairs),
                solves=solves,
                window=select(is_due, (point.fun, fall), last.window),
                products=products,
            )
        z = self._solved(point, state, point.grad)
        adapted = state._replace(**_adapted(point, last, jnp.sqrt(dot(point.grad, z))))
        state = select(positive(last.solve.lengths[0]), adapted, state)
        return -z, state._replace(
            solve=last.solve._replace(taken=0 * point.age, is_done=jnp.bool(False))
        )

    def waits(self, state: State) -> Scalar:
        return state.solves

    def iterate(self, point: Point, state: State, most: Scalar) -> tuple[State, Scalar, Scalar]:
        times, count = self._product(point), jnp.int32(0)
        is_new = (state.solve.taken == 0) & state.scaling.is_between_sweeps
        total = jnp.where(is_new, 0, state.solve.step)  # The diagonal's estimate reuses this array.
        if self.preconditioner is None:
            scaling, total, count = estimated(times, state.scaling, total, most)
            state = state._replace(scaling=scaling)
        z = -self._solved(point, state, point.grad)
        size, zero = -dot(point.grad, z), jnp.zeros_like(point.fun)
        first = total, -point.grad, z, size, size, zero, (zero, zero, size)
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
        goes_on &= (old.taken + 1) * gain > jnp.sqrt(state.forcing) * (old.gain + gain)
        return Solve(
            *(old.step + length * old.way, residual, z + beta * old.way, squares, old.first),
            gain=old.gain + finite_or(gain, 0),
            lengths=(*lengths, squares + beta * beta * vv),
            taken=old.taken + 1,
            is_done=~goes_on | is_spent | (old.taken >= 2 * point.x.size + 10),
        )


@pytree
class TruncatedGaussNewton(TruncatedNewton):
    """`TruncatedNewton` with JᵀJ + λD for H, where D is the diagonal of JᵀJ.

    The arguments are those of `MatrixFreeLM`.
    """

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


def _adapted(point: Point, last: State, size: Scalar) -> dict[str, Any]:
    """The forcing term, the radius and the damping. `size` is √(gᵀM⁻¹g)."""
    solve = last.solve
    forcing = jnp.abs(size - jnp.sqrt(solve.squares)) / jnp.sqrt(solve.first)
    eased = last.forcing**1.618  # Limit how fast the forcing term can fall in one step.
    forcing = jnp.maximum(finite_or(forcing, 1), jnp.where(eased > 0.1, eased, 0))
    is_unseen = solve.gain <= point.objective.eps ** (2 / 3) * jnp.abs(point.fun)
    ratio = jnp.where(is_unseen, 1, (last.fun - point.fun) / solve.gain)
    share = jnp.clip(finite_or(dot(point.grad - point.y, point.s) / last.slope, 1), 0.1, 1e3)
    length = share * jnp.sqrt(solve.lengths[0])
    return {
        "forcing": jnp.clip(forcing, _TIGHTEST, _LOOSEST),
        "radius": jnp.where(ratio > 0.5, jnp.maximum(last.radius, 3 * length), length),
        "damping": last.damping * jnp.where(ratio > 0.75, 0.1, jnp.where(ratio > 0.25, 1, 4)),
    }
