"""General constraints: the forms that users write, and the penalty that they add to f."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import Scalar, Vector
from jaxdescent.base.pytree import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """Keep `lower <= fun(x, *args) <= upper`. Equal limits make an equality.

    Args:
        fun: Takes the objective's arguments, and returns a real scalar, an array or a pytree.
        lower: A number, or limits in the shape of what `fun` returns. None is no limit.
        upper: The same.

    Examples:
        >>> import jax.numpy as jnp, jaxdescent as jd
        >>> total = jd.Constraint(jnp.sum, 1, 1)
        >>> r = jd.minimize(lambda x: jnp.sum(x**2), jnp.zeros(2), constraints=total)
        >>> [round(float(v), 3) for v in (*r.x, r.multipliers)]
        [0.5, 0.5, -1.0]
    """

    fun: Callable[..., Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"A Constraint needs a function, not {type(self.fun).__name__}.")
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs a lower limit, an upper one, or both.")


class Limited(NamedTuple):
    """The values of all the constraints, and their limits, as flat vectors."""

    values: Vector
    lower: Vector
    upper: Vector

    def gaps(self, shift: Any) -> Vector:
        """How far each value is past its limit. With room to spare, it is no less than `-shift`."""
        above, below = self.values - self.upper, self.values - self.lower
        inside = jnp.where(jnp.isnan(self.values), jnp.nan, -shift)
        return jnp.where(above >= -shift, above, jnp.where(below <= -shift, below, inside))


class Lagrangian(NamedTuple):
    """The coefficients of F = `objective`·f + `linear`·c + Σ ρ d (s + d/2).

    s is the `shift`, ρ the `weight`, and d are the gaps of the constraints c. The sum is the
    augmented Lagrangian of Powell, Hestenes and Rockafellar, whose multipliers are ρ s. The other
    two let the same compiled code give the gradient of f alone, or of one constraint. For a sum
    of squares, x, f and c are in `units`.
    """

    objective: Scalar
    linear: Vector
    shift: Vector
    weight: Vector
    units: Any = None

    @classmethod
    def plain(cls, count: int, dtype: Any) -> "Lagrangian":
        """F = f."""
        zeros: Any = np.zeros(count, dtype)
        return cls(zeros.sum() + dtype.type(1), zeros, zeros, zeros)

    def linear_term(self, limited: Limited) -> Scalar:
        return jnp.sum(self.linear * jnp.where(self.linear == 0, 0, limited.values))

    def value(self, fun: Scalar, limited: Limited) -> Scalar:
        gaps = limited.gaps(self.shift)
        penalty = jnp.sum(self.weight * gaps * (self.shift + gaps / 2))
        return self.objective * fun + self.linear_term(limited) + penalty

    def residuals(self, roots: Vector, limited: Limited) -> Vector:
        """For f = ½‖`roots`‖², those whose squares give F, less a constant and the linear term."""
        penalty = jnp.sqrt(self.weight) * (self.shift + limited.gaps(self.shift))
        return jnp.hstack([jnp.sqrt(self.objective) * roots, penalty])


@dataclasses.dataclass(frozen=True)
class Constraints:
    """The constraints of a call. The limits are data, so that new ones compile nothing."""

    functions: tuple[Callable[..., Any], ...]
    limits: list[Any]
    structure: Any
    listed: bool

    @classmethod
    def of(cls, given: Any) -> "Constraints | None":
        listed = isinstance(given, Iterable) and not isinstance(given, Mapping | str)
        entries = [_converted(e) for e in (given if listed else [] if given is None else [given])]
        sides = [(_numbers(e.lower, -np.inf), _numbers(e.upper, np.inf)) for e in entries]
        for lower, upper in sides:
            _check(lower, upper)
        limits, structure = jax.tree.flatten(sides)
        return cls(tuple(e.fun for e in entries), limits, structure, listed) if entries else None

    @property
    def has_equalities(self) -> bool:
        """Whether two limits are known to be equal."""

        def meet(lower: Any, upper: Any) -> bool:
            lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
            if min(len(lows), len(highs)) == 1:
                lows, highs = lows * len(highs), highs * len(lows)
            return any(np.any(low == high) for low, high in zip(lows, highs, strict=False))

        if is_traced(self.limits):
            return False
        return any(meet(*sides) for sides in self.structure.unflatten(self.limits))

    def spread(self, found: list[Any], limits: list[Any]) -> tuple[Any, Any, Any] | None:
        """From what the functions returned, the values with a lower and an upper limit for each.

        They are shaped as the user's multipliers will be. None if there are no values.
        """
        values = [jax.tree.map(_real, _stacked(value)) for value in found]
        if not sum(leaf.size for leaf in jax.tree.leaves(values)):
            return None
        pairs = zip(values, self.structure.unflatten(limits), strict=True)
        sides = [[_spread(side, value) for side in pair] for value, pair in pairs]
        lower, upper = map(list, zip(*sides, strict=True))
        return (values, lower, upper) if self.listed else (values[0], lower[0], upper[0])


def _converted(entry: Any) -> Constraint:
    """SciPy's forms do not take the objective's `args`, and their derivatives are not needed."""
    if isinstance(entry, Constraint):
        return entry
    if isinstance(entry, Mapping):
        if (kind := str(entry.get("type")).lower()) not in ("eq", "ineq") or "fun" not in entry:
            raise ValueError("A constraint's dict needs 'fun', and a 'type' of 'eq' or 'ineq'.")
        own, upper = entry.get("args", ()), 0 if kind == "eq" else None
        return Constraint(lambda x, *_: entry["fun"](x, *own), 0, upper)
    if not (hasattr(entry, "lb") and (hasattr(entry, "A") or hasattr(entry, "fun"))):
        raise TypeError(
            "constraints must be a jd.Constraint(fun, lower, upper), one of SciPy's forms, or a "
            f"list of those, not {entry!r:.60}."
        )
    if np.any(entry.keep_feasible):
        raise ValueError("keep_feasible is not supported: only bounds hold at every evaluation.")
    if not hasattr(entry, "A"):
        return Constraint(lambda x, *_: _row(entry.fun(x)), entry.lb, entry.ub)
    matrix = np.asarray(entry.A.toarray() if hasattr(entry.A, "toarray") else entry.A)

    def product(x: Any, *_: Any) -> Vector:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
        if matrix.shape[1] != flat.size:
            raise ValueError(f"A has {matrix.shape[1]} columns, but x has {flat.size} variables.")
        return jnp.dot(matrix.astype(flat.dtype), flat, precision="highest")

    return Constraint(product, entry.lb, entry.ub)


def _row(value: Any) -> Any:
    return jnp.atleast_1d(_stacked(value)) if is_traced(value) else np.atleast_1d(value)


def _is_row(item: Any) -> bool:
    """Whether `item` is a list of scalars, which counts as one array."""
    if type(item) not in (list, tuple) or not item:
        return False
    return all(a is None or (jax.tree_util.all_leaves([a]) and not np.ndim(a)) for a in item)


def _stacked(value: Any) -> Any:
    def stack(item: Any) -> Any:
        return jnp.array(item) if _is_row(item) else item

    return jax.tree.map(stack, value, is_leaf=_is_row)


def _real(leaf: Any) -> jax.Array:
    leaf = float(leaf) if type(leaf) is int else leaf
    if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
        raise TypeError(
            f"A constraint must return real floating-point numbers, not {jnp.result_type(leaf)}. "
            "For `c(x) <= b`, write jd.Constraint(c, upper=b)."
        )
    return jnp.asarray(leaf)


def _numbers(side: Any, default: float) -> Any:
    def array(item: Any) -> Any:
        item = [default if a is None else a for a in item] if _is_row(item) else item
        xp = jnp if is_traced(item) else np
        return xp.asarray(default if item is None else item, jax.dtypes.canonicalize_dtype(float))

    return jax.tree.map(array, side, is_leaf=lambda item: item is None or _is_row(item))


def _check(lower: Any, upper: Any) -> None:
    lows, highs = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if is_traced((lower, upper)) or (len(lows) != len(highs) and min(len(lows), len(highs)) > 1):
        return
    for low, high in zip(lows * len(highs), highs * len(lows), strict=True):
        if low.shape != high.shape and min(low.size, high.size) > 1:
            continue  # They meet the shape of the values when those are known.
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(f"A constraint must have lower <= upper, not {low} and {high}.")


def _spread(side: Any, value: Any) -> Any:
    def fill(limit: Any, part: Any) -> Any:
        limit = limit.reshape(()) if limit.size == 1 else limit
        return jax.tree.map(lambda leaf: jnp.broadcast_to(limit, leaf.shape), part)

    try:
        return jax.tree.map(fill, side, value)
    except (TypeError, ValueError):
        shapes = [jax.tree.map(lambda leaf: str(leaf.shape), tree) for tree in (value, side)]
        raise ValueError(
            f"A constraint returns the shape {shapes[0]}, but its limits have {shapes[1]}."
        ) from None
