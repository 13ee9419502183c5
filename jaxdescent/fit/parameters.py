"""A model's parameters: their names, starts and bounds, given by position or by name."""

import inspect
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdescent.base.linalg import namespace
from jaxdescent.base.pytree import is_array, is_traced
from jaxdescent.fit import labels
from jaxdescent.fit.curves import numbers
from jaxdescent.objective.variables.bounds import Bounds
from jaxdescent.objective.variables.tables import is_labelled


class Parameters(NamedTuple):
    """The last axis of each array is that of the `names`. Any others are those of the curves."""

    names: tuple[str, ...]
    start: Any
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(
        cls, model: Any, p0: Any, bounds: Any, curves: Sequence[Any] | None = None
    ) -> "Parameters":
        """`curves` are their labels, if they have any."""
        if isinstance(bounds, Bounds):
            bounds = bounds.lower, bounds.upper
        elif hasattr(bounds, "lb") and not is_labelled(bounds):  # scipy.optimize.Bounds
            bounds = bounds.lb, bounds.ub
        p0, bounds = (
            labels.by_parameter(p0, "p0", curves),
            labels.bounds_by_parameter(bounds, curves),
        )
        signature = _Signature.of(model)
        given = None if p0 is None or isinstance(p0, Mapping) else numbers(p0, "p0")
        if given is None:
            names = signature.covering(p0)
        else:
            given = given.reshape(given.shape or (1,))
            names = signature.first(given.shape[-1])
        lower, upper = _limits(bounds, names)
        if given is not None:
            return cls(names, given, lower, upper)
        with np.errstate(invalid="ignore"):
            inside = np.where(np.isinf(lower), upper - 1, (lower + upper) / 2)
            inside = np.where(np.isinf(upper), lower + 1, inside)
        usual = dict(
            zip(names, np.moveaxis(np.where(np.isfinite(inside), inside, 1), -1, 0), strict=True)
        )
        entries = usual if p0 is None else usual | signature.defaults | dict(p0)
        return cls(names, _stacked([numbers(entries[n], "p0") for n in names], "p0"), lower, upper)

    def holding(self, model: Any, fixed: Any, has_p0: bool) -> tuple["Parameters", np.ndarray]:
        """Return them, and which are `fixed`. One that p0 leaves out is held at its default."""
        signature, count = _Signature.of(model), len(self.names)
        names = self.names + signature.names[count:]
        chosen = _names_in(fixed, "fixed", self.names, names)
        require_known(chosen, names + signature.keywords, "fixed")
        held = np.array([name in chosen for name in names])
        last = max([count, *(np.flatnonzero(held) + 1)])
        if not all(name in signature.defaults for name in names[count:last]):
            last = count  # The model takes its defaults by itself.
        held[count:] = True  # Those before a fixed one were not to be fitted either.
        takes_default = held & ((np.arange(len(names)) >= count) | (not has_p0))
        if not takes_default[:last].any():
            return self, held[:count]
        columns = [
            numbers(signature.defaults[name], name)
            if takes_default[k] and name in signature.defaults
            else self.start[..., k]
            for k, name in enumerate(names[:last])
        ]
        more = [(0, 0)] * (self.lower.ndim - 1) + [(0, last - count)]
        lower = np.pad(self.lower, more, constant_values=-np.inf)
        upper = np.pad(self.upper, more, constant_values=np.inf)
        return Parameters(names[:last], _stacked(columns, "p0"), lower, upper), held[:last]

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
        chosen = _names_in(choice, option, self.names)
        require_known(chosen, self.names, option)
        return np.array([name in chosen for name in self.names])


def _names_in(choice: Any, option: str, *orders: tuple[str, ...]) -> list[str]:
    """The names that a choice picks. A mask may be as long as any of the `orders` of names."""
    if is_traced(choice):
        raise TypeError(f"{option} must be known, and not traced. Give it in Python or NumPy.")
    if is_labelled(choice) and choice.dtype == bool:
        choice = labels.by_parameter(choice, option, None)
    if isinstance(choice, Mapping) and all(isinstance(v, bool | np.bool_) for v in choice.values()):
        require_known(choice, orders[-1], option)
        return [name for name in choice if choice[name]]
    choice = () if choice is None else [choice] if isinstance(choice, str) else choice
    is_several = isinstance(choice, set | frozenset) or np.ndim(choice) == 1
    if is_several and all(isinstance(entry, str) for entry in choice):
        return list(choice)
    mask = np.asarray(choice)
    for names in orders:
        if mask.dtype == bool and mask.shape in ((), (1,), (len(names),)):
            return list(itertools.compress(names, np.broadcast_to(mask, len(names))))
    raise ValueError(
        f"{option} must be names among {', '.join(orders[0])}, or True or False for each of them, "
        f"not {choice!r:.60}. Values go in p0."
    )


def require_known(given: Iterable[Any], names: Iterable[str], option: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{option} names {unknown[0]!r}, but the model takes {', '.join(names)}.")


class _Signature(NamedTuple):
    """The parameters after xdata. The first `needed` have no default, and `keywords` no place."""

    names: tuple[str, ...]
    needed: int
    defaults: dict[str, Any]
    takes_more: bool
    keywords: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Any) -> "_Signature":
        if not callable(model):
            raise TypeError(f"The model must be a function, not {type(model).__name__}.")
        try:
            given = list(inspect.signature(model).parameters.values())
        except (TypeError, ValueError):
            return cls((), 0, {}, True)
        own = [p for p in given if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
        defaults = {p.name: p.default for p in own if _is_number(p.default)}
        takes_more = not given or any(p.kind == p.VAR_POSITIONAL for p in given)
        needed = sum(p.default is p.empty for p in own)
        keywords = tuple(p.name for p in given if p.kind == p.KEYWORD_ONLY)
        return cls(tuple(p.name for p in own), needed, defaults, takes_more, keywords)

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


def _is_number(default: Any) -> bool:
    return isinstance(default, int | float) or (is_array(default) and default.shape == ())


def _stacked(columns: list[Any], name: str) -> Any:
    xp = jnp if is_traced(columns) else np
    try:
        return xp.stack(xp.broadcast_arrays(*columns), -1)
    except ValueError:
        raise ValueError(
            f"Each entry of {name} must be a number, or have a value for each curve. Their shapes "
            f"are {', '.join(str(np.shape(column)) for column in columns)}."
        ) from None


def _limits(bounds: Any, names: tuple[str, ...]) -> list[np.ndarray]:
    if isinstance(bounds, Mapping):
        for name, pair in bounds.items():
            if not (hasattr(pair, "__len__") and len(pair) == 2):
                raise ValueError(f"bounds[{name!r}] must be a pair (low, high), not {pair!r:.60}.")
        bounds = [{name: pair[k] for name, pair in bounds.items()} for k in (0, 1)]

    def side(given: Any, open_: float) -> np.ndarray:
        if isinstance(given, Mapping):
            given = _stacked([np.array(given.get(n), float) for n in names], "bounds")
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
