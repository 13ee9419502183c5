"""A model's parameters: their names, starts and bounds, given by position or by name."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import is_traced
from jaxdescent.fit.curves import numbers
from jaxdescent.objective.variables.bounds import Bounds

#: Puts an entry that is labelled by curve in the order of the curves.
Align = Callable[[Any], Any]


class Parameters(NamedTuple):
    """The last axis of each array is that of the `names`. Any others are those of the curves."""

    names: tuple[str, ...]
    start: Any
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, model: Any, p0: Any, bounds: Any, align: Align = lambda a: a) -> "Parameters":
        if isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
            bounds = (
                (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else (bounds.lower, bounds.upper)
            )
        signature = _Signature.of(model)
        given = None if p0 is None or isinstance(p0, Mapping) else numbers(align(p0), "p0")
        if given is None:
            names = signature.covering(p0)
        else:
            given = given.reshape(given.shape or (1,))
            names = signature.first(given.shape[-1])
        lower, upper = _limits(bounds, names, align)
        if given is not None:
            return cls(names, given, lower, upper)
        with np.errstate(invalid="ignore"):
            inside = np.where(np.isinf(lower), upper - 1, (lower + upper) / 2)
            inside = np.where(np.isinf(upper), lower + 1, inside)
        usual = dict(
            zip(names, np.moveaxis(np.where(np.isfinite(inside), inside, 1), -1, 0), strict=True)
        )
        entries = usual if p0 is None else usual | signature.defaults | dict(p0)
        return cls(
            names, _stacked([numbers(align(entries[n]), "p0") for n in names], "p0"), lower, upper
        )

    def for_curves(self, batch: tuple[int, ...]) -> "Parameters":
        """With a row of starts for each curve, and of bounds too unless the curves share them."""

        def rows(array: Any, name: str) -> Any:
            n = len(self.names)
            try:
                return (
                    namespace(array).broadcast_to(array, (*batch, n)).reshape(math.prod(batch), n)
                )
            except ValueError:
                raise ValueError(
                    f"{name} has shape {array.shape}, but ydata needs {(*batch, n)} or {(n,)}."
                ) from None

        sides = (rows(side, "bounds") if side.ndim > 1 else side for side in self[2:])
        return Parameters(self.names, rows(self.start, "p0"), *sides)

    def take(self, rows: np.ndarray) -> "Parameters":
        return Parameters(self.names, *(a[rows] if a.ndim > 1 else a for a in self[1:]))

    def picked(self, choice: Any, option: str) -> np.ndarray:
        """The mask for a name, several names, or True and False by position or by name."""
        if is_traced(choice):
            raise TypeError(f"{option} must be known, and not traced. Give it in Python or NumPy.")
        if isinstance(choice, Mapping) and all(
            isinstance(v, bool | np.bool_) for v in choice.values()
        ):
            require_known(choice, self.names, option)
            choice = [name for name in choice if choice[name]]
        choice = () if choice is None else [choice] if isinstance(choice, str) else choice
        if isinstance(choice, list | tuple | set | frozenset) and all(
            isinstance(c, str) for c in choice
        ):
            require_known(choice, self.names, option)
            return np.array([name in choice for name in self.names])
        mask = np.asarray(choice)
        if mask.dtype != bool or mask.shape not in ((), (1,), (len(self.names),)):
            raise ValueError(
                f"{option} must be names among {', '.join(self.names)}, or True or False for each "
                f"of them, not {choice!r:.60}. Values go in p0."
            )
        return np.broadcast_to(mask, len(self.names))


def require_known(given: Iterable[Any], names: Iterable[str], option: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{option} names {unknown[0]!r}, but the model takes {', '.join(names)}.")


class _Signature(NamedTuple):
    """The parameters after xdata. The first `needed` have no default."""

    names: tuple[str, ...]
    needed: int
    defaults: dict[str, Any]
    takes_more: bool

    @classmethod
    def of(cls, model: Any) -> "_Signature":
        if not callable(model):
            raise TypeError(f"The model must be a function, not {type(model).__name__}.")
        try:
            given = list(inspect.signature(model).parameters.values())
        except (TypeError, ValueError):
            return cls((), 0, {}, True)
        own = [p for p in given if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
        defaults = {p.name: p.default for p in own if isinstance(p.default, int | float)}
        takes_more = not given or any(p.kind == p.VAR_POSITIONAL for p in given)
        needed = sum(p.default is p.empty for p in own)
        return cls(tuple(p.name for p in own), needed, defaults, takes_more)

    def first(self, n: int) -> tuple[str, ...]:
        if n < self.needed or (n > len(self.names) and not self.takes_more):
            takes = ", ".join(self.names) or "none"
            raise ValueError(f"p0 has {n} entries, but the model takes {takes}.")
        return (*self.names, *(f"p{k}" for k in range(len(self.names), n)))[:n]

    def covering(self, p0: Mapping[str, Any] | None) -> tuple[str, ...]:
        """Up to the last that is needed or named. A model with `*p` takes any further names."""
        names = self.names
        if p0 is not None:
            names += tuple(name for name in p0 if name not in names and self.takes_more)
            require_known(p0, names, "p0")
            names = names[: max([self.needed, *(names.index(name) + 1 for name in p0)])]
        if not names:
            raise ValueError(
                "The model does not name its parameters, so p0 must give their number."
            )
        return names


def _stacked(columns: list[Any], name: str) -> Any:
    xp = jnp if is_traced(columns) else np
    try:
        return xp.stack(xp.broadcast_arrays(*columns), -1)
    except ValueError:
        raise ValueError(
            f"Each entry of {name} must be a number, or have a value for each curve. Their shapes "
            f"are {', '.join(str(np.shape(column)) for column in columns)}."
        ) from None


def _limits(bounds: Any, names: tuple[str, ...], align: Align) -> list[np.ndarray]:
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if not (hasattr(pair, "__len__") and len(pair) == 2):
                raise ValueError(f"bounds[{name!r}] must be a pair (low, high), not {pair!r:.60}.")
        bounds = [{name: pair[k] for name, pair in bounds.items()} for k in (0, 1)]

    def side(given: Any, open_: float) -> np.ndarray:
        if isinstance(given, Mapping):
            given = _stacked([np.array(align(given.get(n)), float) for n in names], "bounds")
        limits = np.array(given, float)
        limits = np.where(np.isnan(limits), open_, limits)
        return np.broadcast_to(limits, (*limits.shape[:-1], len(names)))

    for given in bounds if isinstance(bounds, list | tuple) else ():
        require_known(given if isinstance(given, Mapping) else (), names, "bounds")
    try:
        lower, upper = (None, None) if bounds is None else bounds
        lower, upper = np.broadcast_arrays(side(lower, -np.inf), side(upper, np.inf))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be (lower, upper), each a number or {len(names)} of them, or a dict of "
            f"pairs by name. ({error})"
        ) from None
    if len(wrong := np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf))):
        at = tuple(wrong[0])
        raise ValueError(
            f"bounds must have lower <= upper, but {names[at[-1]]} has lower = {lower[at]} and "
            f"upper = {upper[at]}. Swap them, or use None for no limit."
        )
    return [lower, upper]
