"""The arguments of `scipy.optimize.minimize` that have other names or places here."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from jaxdescent.base.checks import require, warn
from jaxdescent.lane.method import Method
from jaxdescent.verdict.stopping import Stop

F = TypeVar("F", bound=Callable[..., Any])

_ORDER = "args method jac hess hessp bounds constraints tol callback options".split()  # noqa: SIM905
_RULES = {"gtol": "gtol", "ftol": "ftol", "xtol": "xtol"}
_LIMITS = ("maxiter", "maxfun", "maxfev")
_PARAMETERS = {"maxcor": "memory", "c1": "c1", "c2": "c2"}
# These tune what works differently here, and change no minimum.
_IGNORED = frozenset(
    {
        "disp",
        "eps",
        "finite_diff_rel_step",
        "hess_inv0",
        "iprint",
        "maxls",
        "norm",
        "workers",
        "xrtol",
    }
)


def in_either_order(minimize: F) -> F:
    """A tuple in the third place, or any fourth positional argument, shows SciPy's order."""

    @functools.wraps(minimize)
    def call(*given: Any, **named: Any) -> Any:
        rest = given[2:]
        if not (1 < len(rest) <= len(_ORDER) or (len(rest) == 1 and type(rest[0]) is tuple)):
            return minimize(*given, **named)
        return minimize(*given[:2], **dict(zip(_ORDER, rest, strict=False)), **named)

    return call  # type: ignore[return-value]


def with_options(
    method: Method, stop: Stop, tol: Any, options: Mapping[str, Any] | None, eps: float
) -> tuple[Method, Stop]:
    """Apply SciPy's `tol` and `options`.

    Each tolerance must also hold free of units. One below √eps gives way to the default rule, which
    goes on to the working precision.
    """
    given = {name: value for name, value in (options or {}).items() if value is not None}
    if tol is not None:
        given.setdefault("gtol", tol)
    if given.pop("return_all", False):
        raise ValueError("In place of options={'return_all': True}, pass history=True.")
    for name in _RULES.keys() & given.keys():
        require(name, given[name], lambda v: v >= 0, "zero or more")
    rules = {own: given[name] for name, own in _RULES.items() if given.get(name, 0) >= eps**0.5}
    if rules:
        rules["unit_free"] = True
    if limits := [given[name] for name in _LIMITS if name in given]:
        rules["max_steps"] = int(min(*limits, 2**31 - 1))
    own = {own: given[name] for name, own in _PARAMETERS.items() if name in given}
    changed: Any = method
    changed = dataclasses.replace(changed, **{k: v for k, v in own.items() if hasattr(method, k)})
    if unknown := given.keys() - {*_RULES, *_LIMITS, *_PARAMETERS, *_IGNORED}:
        from scipy.optimize import OptimizeWarning  # It takes a tenth of a second to import.

        warn(f"Unknown solver options: {', '.join(sorted(unknown))}", OptimizeWarning)
    return changed, dataclasses.replace(stop, **rules)


def as_callback(callback: Any) -> Callable[[Any], Any]:
    """Return it as a function of the result so far. SciPy's rule is by the parameter's name."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}.")
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:
        names = []
    if names == ["intermediate_result"]:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)
