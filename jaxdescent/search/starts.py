"""The finite region that a search covers, and the ways to draw starts from it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base import memory
from jaxdescent.base.checks import as_key
from jaxdescent.base.pytree import is_traced, map_arrays, on_host, under_transform
from jaxdescent.objective.variables import fixing
from jaxdescent.objective.variables.bounds import Bounds, as_bounds, make_box
from jaxdescent.objective.variables.layout import Layout
from jaxdescent.objective.variables.start import Start

_NEEDS_BOX = (
    "A search draws its starts from bounds, so every variable needs a finite lower and upper "
    "limit{}. To let the runs leave that box, pass confine=False."
)


@dataclasses.dataclass(frozen=True)
class Region:
    """A finite box. Its sides are flat float64 vectors, and `example` gives the user's form."""

    example: Start
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, bounds: Any, like: Start | None = None) -> "Region":
        """Check `bounds`. They set the structure and dtypes of x, unless an example is given."""
        if bounds is None:
            raise ValueError(_NEEDS_BOX.format(""))
        require_concrete(bounds)
        like = like or Start.of(_example(bounds), "bounds", False)
        box: Any = make_box(bounds, like.layout)
        lower, upper = np.asarray(box.lower, float), np.asarray(box.upper, float)
        if (wrong := np.flatnonzero(~np.isfinite(upper - lower))).size:
            i = wrong[0]
            raise ValueError(_NEEDS_BOX.format(f", but variable {i} has ({lower[i]}, {upper[i]})"))
        return cls(like, lower, upper)

    @property
    def layout(self) -> Layout:
        return self.example.layout

    def starts(self, rows: np.ndarray) -> Any:
        """Return rows in the user's form. What is not optimised is the same in all."""
        same = np.zeros(len(rows), int)
        data = [array[None][same] for array in self.example.data]
        return self.example.whole(self.layout.unflatten(rows), data)

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.layout.unflatten(self.lower), self.layout.unflatten(self.upper))

    @property
    def width(self) -> np.ndarray:
        """The length of each side, or 1 where it has none: the unit of each variable."""
        return np.where(self.upper > self.lower, self.upper - self.lower, 1)

    def flatten(self, points: Any) -> np.ndarray:
        """Return a row for each of the user's points."""
        return self.layout.flatten(on_host(points))

    def to_unit(self, rows: np.ndarray) -> np.ndarray:
        """Scale rows so that the box becomes the unit cube."""
        return (rows - self.lower) / self.width

    def from_unit(self, rows: np.ndarray) -> np.ndarray:
        return np.minimum(self.lower + (self.upper - self.lower) * rows, self.upper)

    def require_room(self, count: int) -> None:
        """Refuse so many starts if they, their results and the survey's arrays cannot fit."""
        memory.require_starts(count, 48 * self.layout.size + 80)

    def draw(
        self, sampler: str, count: int, rng: np.random.Generator, log_scale: Any = None
    ) -> np.ndarray:
        """Return `count` rows in the box, even in the logarithm of the variables `log_scale`."""
        if not isinstance(sampler, str) or (name := sampler.lower()) not in SAMPLERS:
            raise ValueError(f"sampler must be one of {', '.join(SAMPLERS)}, not {sampler!r:.60}.")
        self.require_room(count)
        units = SAMPLERS[name](count, self.layout.size, rng)
        logs = fixing.flat_mask(log_scale, self.example.tree, self.layout, "log_scale")
        rows, lower, upper = self.from_unit(units), self.lower[logs], self.upper[logs]
        if (wrong := np.flatnonzero(logs & ~(self.lower * self.upper > 0))).size:
            i = wrong[0]
            raise ValueError(
                f"log_scale needs limits of one sign, but variable {i} has ({self.lower[i]}, "
                f"{self.upper[i]}). Give it a small positive lower limit."
            )
        rows[:, logs] = np.clip(lower * (upper / lower) ** units[:, logs], lower, upper)
        return rows


def require_concrete(inputs: Any) -> None:
    # Inside `jit` even a constant becomes a tracer.
    if is_traced(inputs) or (under_transform() and is_traced(jax.device_put(0))):
        raise TypeError(
            "A search cannot run under jax.jit, vmap or grad, since the number of minima is not "
            "known in advance. Call it outside, or use jd.minimize_batch, which can."
        )


def generator(key: Any, needed_by: str) -> np.random.Generator:
    """Return a stream on the host that depends only on `key`, so every process draws alike."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key, needed_by))))


def _example(bounds: Any) -> Any:
    """Return a point with the structure, shapes and dtypes that the two sides imply."""
    given = as_bounds(bounds)[0]
    sides = [side for side in (given.lower, given.upper) if side is not None]
    if len(sides) < 2 or any(x is None for x in jax.tree.leaves(sides, lambda x: x is None)):
        raise ValueError(_NEEDS_BOX.format(", not None"))
    # A bare number adapts to the other side, as it does in arithmetic.
    sides = [side for side in sides if type(side) not in (int, float)] or sides
    if not sum(map(np.size, jax.tree.leaves(sides))):
        raise ValueError("bounds is empty. Give one (low, high) pair for each variable.")
    sides = [Start.of(side, "bounds", False).tree for side in sides]
    trees: list[Any] = [jax.tree.structure(side) for side in sides]
    if trees[0] != trees[-1]:  # One side gives only the upper levels of the other.
        return sides[trees[0].num_nodes < trees[-1].num_nodes]

    def join(a: Any, b: Any) -> Any:
        if not jnp.issubdtype(a.dtype, jnp.inexact):
            return a
        return np.empty(np.broadcast_shapes(a.shape, b.shape), np.promote_types(a.dtype, b.dtype))

    try:
        return map_arrays(join, sides[0], sides[-1])
    except ValueError:
        lower, upper = jax.tree.map(np.shape, sides)
        raise ValueError(
            f"The sides of bounds have the shapes {lower} and {upper}. Make them the same."
        ) from None


def _uniform(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random((count, n))


def _latin_hypercube(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    strata = rng.permuted(np.broadcast_to(np.arange(count)[:, None], (count, n)), axis=0)
    return (strata + rng.random((count, n))) / count


def _sobol(count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc  # It takes about as long to import as JAX does.

    if n > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol points exist for up to {qmc.Sobol.MAXDIM:,} variables, not {n:,}. "
            "Pass sampler='lhs'."
        )
    return qmc.Sobol(n, rng=rng).random_base2((count - 1).bit_length())[:count]


SAMPLERS: dict[str, Callable[[int, int, np.random.Generator], np.ndarray]] = {
    "sobol": _sobol,
    "lhs": _latin_hypercube,
    "uniform": _uniform,
}
