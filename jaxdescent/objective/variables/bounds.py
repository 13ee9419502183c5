"""Box constraints: the forms that users write, and the flat box that a lane stays in."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import is_traced, pytree
from jaxdescent.objective.variables.layout import Layout


@pytree
class Bounds:
    """Keep `lower <= x <= upper`. Equal limits fix a variable.

    Args:
        lower: A scalar, an array that broadcasts to x, or a pytree shaped like x (or like its upper
            levels). `None` or an infinity means no limit.
        upper: The same.

    Examples:
        >>> import jaxdescent as jd
        >>> float(jd.minimize(lambda x: (x - 2) ** 2, 0.5, bounds=jd.Bounds(0, 1)).x)
        1.0
    """

    lower: Any = None
    upper: Any = None


@pytree
class Box:
    """Bounds on the flat vector. In a batch they may have a row for each run."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        return jnp.clip(x, self.lower, self.upper)

    def blocks(self, x: Vector, direction: Vector) -> jax.Array:
        """Which variables sit on a bound that `direction` points through."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))

    def free(self, x: Vector, grad: Vector, tolerance: Any = 0) -> jax.Array:
        """Which variables are outside the active set.

        A bound is active if -`grad` points through it, and x is within `tolerance` of it.
        """
        room = jnp.where(grad > 0, x - self.lower, self.upper - x)
        return ~((room <= tolerance) & (jnp.abs(grad) > 0)) & (self.lower < self.upper)

    def max_step(self, x: Vector, direction: Vector) -> Scalar:
        """The step length at which the first variable meets a bound."""
        room = jnp.where(direction < 0, self.lower, self.upper) - x
        return jnp.min(jnp.where(direction == 0, jnp.inf, room / direction))


def limits_of(box: Box | None, x: Any) -> Any:
    """The lower and the upper bounds as two rows, for a vector like x or for each of its rows."""
    sides = (-np.inf, np.inf) if box is None else (box.lower, box.upper)
    xp = jnp if is_traced(sides) else np
    return xp.stack([xp.broadcast_to(side, x.shape) for side in sides], -2).astype(x.dtype)


def as_bounds(bounds: Any) -> tuple[Bounds, bool]:
    """Return any accepted form as `Bounds`, and whether it lists the variables one by one."""
    if isinstance(bounds, Bounds):
        return bounds, False
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        lower, upper = np.asarray(bounds.lb), np.asarray(bounds.ub)
        if lower.size == upper.size == 1:
            return Bounds(lower.reshape(()), upper.reshape(())), False
        return Bounds(lower, upper), lower.ndim == 1
    cure = "Write jd.Bounds(lower, upper), or a list with one (low, high) pair per variable."
    if isinstance(bounds, tuple | list) and len(bounds) == 2 and all(map(_is_one_limit, bounds)):
        return Bounds(*bounds), False
    if _ambiguous(bounds):
        raise TypeError(f"bounds=(a, b) could mean (lower, upper) or two pairs. {cure}")
    is_table = isinstance(bounds, jax.Array | np.ndarray) and bounds.dtype.kind != "O"
    if is_table and bounds.shape[1:] == (2,):
        bounds = bounds if is_traced(bounds) else np.asarray(bounds)
        return Bounds(bounds[:, 0], bounds[:, 1]), True
    try:
        pairs = [(_or(low, -np.inf), _or(high, np.inf)) for low, high in bounds]
        pairs = jax.tree.map(lambda a: a.reshape(()) if np.ndim(a) else a, pairs)
        lower, upper = (jnp if is_traced(pairs) else np).asarray(pairs, float).reshape(-1, 2).T
    except (TypeError, ValueError):
        raise TypeError(f"bounds is not in a form that can be read. {cure}") from None
    return Bounds(lower, upper), True


def _is_one_limit(item: Any) -> bool:
    return item is None or isinstance(item, numbers.Real)


def _ambiguous(bounds: Any) -> bool:
    """Whether `bounds` looks like (lower, upper). A list of two plain pairs is SciPy's form."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return False
    pair = tuple if isinstance(bounds, tuple) else tuple | list
    return not all(isinstance(entry, pair) for entry in bounds)


def _or(limit: Any, default: float) -> Any:
    if isinstance(limit, np.ndarray) and limit.dtype.kind == "O":
        return np.where(limit == np.array(None), default, limit).astype(float)
    return default if limit is None else limit


def make_box(bounds: Any, layout: Layout) -> Box | None:
    """Check `bounds` against x and flatten them. Limits are rounded to the dtype of their leaf."""
    if bounds is None or isinstance(bounds, Box):
        return bounds
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise TypeError("bounds need a real x. Split a complex x into real and imaginary parts.")
    given, listed = as_bounds(bounds)
    if listed and len(given.lower) == 1:  # One pair serves all the variables, as in SciPy.
        given = Bounds(given.lower[0], given.upper[0])
    elif listed:  # The list may take in what is fixed, or leave it out.
        given = Bounds(*(_from_list(side, layout) for side in (given.lower, given.upper)))
    lower = _flatten_side(given.lower, -np.inf, layout)
    upper = _flatten_side(given.upper, np.inf, layout)
    if not is_traced((lower, upper)):
        wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if wrong.size:
            i = wrong[0]
            raise ValueError(
                f"bounds must have lower <= upper, but variable {i} has lower = {lower[i]} and "
                f"upper = {upper[i]}. Swap them, or use None for no limit."
            )
    return Box(lower, upper)


def _from_list(limits: Any, layout: Layout) -> Any:
    if len(limits) == layout.size:
        return layout.unflatten(limits)
    if len(limits) != (total := sum(layout.sizes) + sum(size for _, size in layout.held)):
        raise ValueError(
            f"bounds has {len(limits)} pairs, but x has {total} variables. "
            "Give one (low, high) pair for each, or use jd.Bounds(lower, upper)."
        )
    leaves = sorted([*zip(layout.slots, layout.sizes, strict=True), *layout.held])
    moves = np.repeat([slot in layout.slots for slot, _ in leaves], [size for _, size in leaves])
    return dataclasses.replace(layout, moving=None).unflatten(limits[np.flatnonzero(moves)])


def _flatten_side(side: Any, default: float, layout: Layout) -> Any:
    xp = jnp if is_traced(side) else np
    slots = layout.tree(range(len(layout.shapes)))

    def is_limit(item: Any) -> bool:
        return item is None or isinstance(item, numbers.Number | np.ndarray | jax.Array)

    def spread(limit: Any, slot: int) -> Any:
        if isinstance(limit, list | tuple):
            limit = [_or(entry, default) for entry in limit]
        array = xp.asarray(_or(limit, default)).astype(layout.dtypes[slot])
        return xp.broadcast_to(array, layout.shapes[slot])

    def fill(limit: Any, slots: Any) -> Any:
        if not jax.tree.leaves(slots):  # Nothing here is optimised.
            return slots
        if isinstance(slots, int):
            return spread(limit, slots)
        if is_limit(limit):
            return jax.tree.map(lambda slot: spread(limit, slot), slots)
        return jax.tree.map(fill, limit, slots, is_leaf=lambda item: item is not limit)

    try:
        return layout.flatten(fill(side, slots))
    except (TypeError, ValueError) as error:
        shapes = layout.tree(map(str, layout.shapes))
        raise ValueError(
            f"bounds do not match x, which has shape {shapes}. Give each side as a scalar, or "
            f"with the shape and structure of x. ({error})"
        ) from None
