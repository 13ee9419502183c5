"""Profile likelihoods: the least f at each value of one variable, and the intervals they give."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.checks import as_count, require
from jaxdescent.base.modes import relaxed
from jaxdescent.base.pytree import on_host, pytree, static
from jaxdescent.fit.covariance import as_result, as_rows, estimate
from jaxdescent.fit.gram import Spread
from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.kinds.squares import LeastSquares
from jaxdescent.objective.program import Program
from jaxdescent.objective.tracing.trace import trace
from jaxdescent.objective.variables.arguments import Arguments
from jaxdescent.objective.variables.bounds import Bounds, make_box
from jaxdescent.objective.variables.start import Start
from jaxdescent.results import summary
from jaxdescent.search.starts import require_concrete

_ROUNDS = 40
_FAR = 1e6  # In first steps. A profile that is still low there has no end but its bound.


@pytree
class Profile:
    """The profile of each variable, in the order of `names`.

    Attributes:
        x: The minimum.
        lower: Shaped like x: where each profile has risen by `sigma`²/2 on the left. It is the
            bound if that comes first, and infinite if the profile never rises so far.
        upper: The same on the right.
        values: A row of values for each variable.
        rise: The least f at each of them, less the minimum. For a `LeastSquares`, in units of s².
        lower_at_bound: Shaped like x: True where `lower` is a bound that the profile reached below
            its level. `upper_at_bound` is the same on the right.
    """

    x: Any
    lower: Any
    upper: Any
    values: np.ndarray
    rise: np.ndarray
    sigma: float = static()
    names: tuple[str, ...] = static()
    lower_at_bound: Any = None
    upper_at_bound: Any = None

    def _rows(self) -> list[tuple[str, ...]]:
        tables = [summary.columns("x", tree, ()) for tree in (self.x, self.lower, self.upper)]
        marks = [
            summary.columns("x", at, ()) for at in (None, self.lower_at_bound, self.upper_at_bound)
        ]

        def cells(name: str) -> Iterator[str]:
            for table, cut in zip(tables, marks, strict=True):
                yield summary.number(table[name]) + " (bound)" * bool(np.any(cut.get(name)))

        return [("", "value", "lower", "upper"), *((name, *cells(name)) for name in self.names)]

    def __repr__(self) -> str:
        return summary.text(f"Profile ({self.sigma:g}σ)", self._rows())

    def _repr_html_(self) -> str:
        return summary.html(f"Profile ({self.sigma:g}σ)", self._rows())


@relaxed()
def profile(
    fun: Callable[..., Any],
    result: Any,
    *,
    sigma: float = 1.0,
    points: int = 21,
    args: Any = (),
    bounds: Any = None,
    has_aux: bool = False,
    fixed: Any = None,
    absolute_sigma: bool = False,
) -> Profile:
    """Return the profile likelihood of every variable, and its interval of `sigma` deviations.

    `fun` is a negative log-likelihood or a `LeastSquares`. Unlike standard errors, the intervals
    follow a skewed or bent likelihood. All variables and all their `points` are solved together.
    `bounds` are those of the fit, and the other arguments are those of `covariance`.

    >>> import jax.numpy as jnp, jaxdescent as jd
    >>> poisson = lambda rate: rate - 3 * jnp.log(rate)
    >>> p = jd.profile(poisson, jd.minimize(poisson, 1.0))
    >>> round(float(p.lower), 2), round(float(p.upper), 2)
    (1.58, 5.08)
    """
    result = as_result(result)
    require_concrete(result.x)
    require("sigma", sigma, lambda v: 0 < v < np.inf, "positive")
    half = as_count(points, "points", least=3) // 2
    if np.ndim(result.status):
        raise ValueError("profile takes one run. Pick it from the batch, as in result[0].")
    if not result.success:
        raise ValueError(f"profile needs a minimum, but this run failed: {result.message}")
    if bounds is None and any(map(np.any, jax.tree.leaves(result.at_bound))):
        raise ValueError("This result lies on a bound. Pass the same bounds= here.")
    start = Start.of(result.x, "result.x", False if fixed is None else fixed)
    objective = trace(fun, start, Arguments.of(args), has_aux, result.maximize)
    program, params = objective.program, objective.params(start)[0]
    x, least = program.layout.flatten(on_host(start.variables)), program.sign * float(result.fun)
    found = estimate(fun, as_rows(result), (args, None), has_aux, fixed, absolute_sigma, bounds)
    noise = found.noise[0]
    if not 0 < noise < np.inf:
        raise ValueError("An exact fit does not tell the noise. Pass absolute_sigma=True.")
    if program.is_squares:  # In units of s², since f itself may be out of range.
        roots = np.asarray(program.jit(Program.residuals)(x, params)) / noise
        least = float(np.sum(np.square(roots, dtype=float))) / 2
    box = make_box(bounds, program.layout)
    sides = (-np.inf, np.inf) if box is None else on_host((box.lower, box.upper))
    if any(dtype.kind == "c" for dtype in program.layout.dtypes):
        raise TypeError("profile needs a real x. Split a complex x into its two parts.")
    slicer = _Slicer(program, params, x, least, noise, *np.broadcast_arrays(*sides, x)[:2])
    spread = Spread(*(np.asarray(rows[0], float) for rows in found.spread))
    ends, at_bound, reach, paths = slicer.ends(spread, sigma)

    shares = np.linspace(0, 1.5, half + 1)[1:, None]
    which = np.broadcast_to(slicer.which, (half, 2 * x.size)).ravel()
    starts = (x + shares[:, :, None] * (paths - x)).reshape(-1, x.size)
    values = slicer.inside(which, x[which] + (shares * reach).ravel())
    rise = slicer.solve(which, values, starts, np.abs(reach)[which])[0]
    if np.nanmin(rise) < -0.05 * sigma**2:
        warnings.warn(
            "A profile falls below the minimum, so that is only a local one.", stacklevel=3
        )

    def joined(both: np.ndarray, middle: np.ndarray) -> np.ndarray:
        left, right = np.split(both.reshape(half, -1), 2, axis=1)
        return np.vstack([left[::-1], middle, right]).T

    def shaped(row: np.ndarray) -> Any:
        return start.layout.tree(start.layout.leaves(start.whole(program.layout.unflatten(row))))

    names = summary.columns("x", program.layout.unflatten(x), ())
    moving = tuple(itertools.compress(names, program.layout.moving or [1] * x.size))
    lower, upper = map(shaped, np.split(ends, 2))
    curves, cut = (joined(values, x), joined(rise, 0 * x)), np.split(at_bound, 2)
    return Profile(shaped(x), lower, upper, *curves, sigma, moving, *map(program.layout.marks, cut))


@dataclasses.dataclass
class _Slicer:
    """Minimises with one variable pinned. Arrays of 2n entries hold every left side, then right."""

    program: Program
    params: Any
    x: np.ndarray
    least: float
    noise: Any
    lower: np.ndarray
    upper: np.ndarray

    @property
    def which(self) -> np.ndarray:
        return np.tile(np.arange(self.x.size), 2)

    def inside(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.lower[which], self.upper[which])

    def solve(
        self, which: np.ndarray, values: np.ndarray, starts: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rise, and the point, with each variable `which` pinned at its value."""
        program, dtype = self.program, self.x.dtype

        def pinned(z: jax.Array, mask: Any, value: Any, scale: Any, noise: Any, params: Any) -> Any:
            # A spring holds the unused entry of z, so that the minimum stays isolated.
            x, spring = jnp.where(mask, value, z), jnp.sum(jnp.where(mask, z - value, 0)) / scale
            if program.is_squares:
                return program.residuals(x, params) / noise, spring
            return program.value(x, params) + spring**2 / 2

        masks = np.arange(self.x.size) == which[:, None]
        bounded = np.isfinite([self.lower, self.upper]).any()
        runs = minimize_batch(
            LeastSquares(pinned) if program.is_squares else pinned,
            np.where(masks, values[:, None], starts).astype(dtype),
            args=(
                masks,
                values.astype(dtype),
                np.where(scales > 0, scales, 1).astype(dtype),
                self.noise,
                self.params,
            ),
            args_axes=(0, 0, 0, None, None),
            bounds=Bounds(self.lower, self.upper) if bounded else None,
            progress=False,
            on_error="skip",
        )
        return np.asarray(runs.fun, float) - self.least, np.asarray(runs.x, float)

    def ends(self, spread: Spread, sigma: float) -> tuple[np.ndarray, ...]:
        """Return where each profile reaches sigma²/2, or a bound before that, and which of the two.

        Also returns a finite move and a point that far. √(2·rise) is nearly linear in the distance,
        so the secant method soon finds it.
        """
        x, which, signs = self.x, self.which, np.repeat([-1, 1], self.x.size)
        with np.errstate(all="ignore"):
            error, guess = spread.stderr, np.where(x == 0, 1, abs(x)) / 10
            first = np.where((error > 0) & (error < np.inf), sigma * error, guess)[which]
            lean = spread.shape / np.diag(spread.shape)[:, None]
            lean = np.nan_to_num(lean * spread.unit / spread.unit[:, None], False, 0, 0, 0)[which]
        bounds = np.concatenate([self.lower, self.upper])
        room, cut = np.abs(bounds.astype(float) - x[which]), np.zeros(len(which), bool)
        low, high = np.zeros((2, len(which))), np.full((2, len(which)), np.inf)  # Distance, root.
        distance, found = np.minimum(first, room), np.full(len(which), np.nan)
        starts, paths = x + (signs * distance)[:, None] * lean, np.tile(x, (len(which), 1))
        tolerance = sigma * max(1e-6, 8 * self.program.eps * abs(self.least))
        for round_ in range(_ROUNDS):
            rise, points = self.solve(which, x[which] + signs * distance, starts, first)
            root = np.sqrt(2 * np.maximum(np.nan_to_num(rise, nan=np.inf, posinf=np.inf), 0))
            open_, below = np.isnan(found), root < sigma
            low, high = (
                np.where(below, [distance, root], low),
                np.where(below, high, [distance, root]),
            )
            near = open_ & np.isfinite(root) & (distance <= 30 * first)
            starts = paths = np.where(near[:, None], points, paths)
            starts = np.where(below[:, None], points, starts)
            met = (abs(root - sigma) <= tolerance) | (high[0] - low[0] <= 1e-6 * low[0])
            cut |= open_ & below & (distance >= room)
            found = np.where(open_ & (met | cut), distance, found)
            is_far = np.isnan(found) & below & (distance >= _FAR * first)
            found[is_far & np.isinf(room)] = np.inf
            if not np.isnan(found).any():
                break
            with np.errstate(all="ignore"):
                share = np.nan_to_num((sigma - low[1]) / (high[1] - low[1]))
                share = np.where((share > 0) & (round_ % 4 < 3), share, 0.5)
                further = np.where(is_far, room, distance * np.clip(1.02 * sigma / root, 1, 8))
                guess = np.where(high[0] < np.inf, low[0] + share * (high[0] - low[0]), further)
            distance = np.where(np.isnan(found), np.minimum(guess, room), distance)
        found = np.where(np.isnan(found), np.minimum(high[0], room), found)
        ends = np.where(cut, bounds, x[which] + signs * found)
        return ends, cut, signs * np.minimum(found, 30 * first), paths
