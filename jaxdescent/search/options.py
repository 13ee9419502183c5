"""The options that a search hands on to `minimize_batch`."""

import inspect
from collections.abc import Mapping
from typing import Any

from jaxdescent.minimize import minimize_batch
from jaxdescent.objective.variables.labels import like_start
from jaxdescent.search.starts import Region, require_concrete


def given_arrays(given: Mapping[str, Any]) -> tuple[Any, Any]:
    """Those that set a search's precision. The box stands for the starts that are drawn from it."""
    starts, box = given.get("starts"), given.get("bounds")
    box = (box.lb, box.ub) if hasattr(box, "lb") else box  # type: ignore[union-attr]
    return box if starts is None else starts, given.get("args")


def aligned(bounds: Any, starts: Any, options: dict[str, Any]) -> Any:
    """Return the box in the order of the starts' labels, and put the option `fixed` in it too."""
    if "fixed" in options:
        options["fixed"] = like_start(options["fixed"], starts, "fixed")
    return like_start(bounds, starts, "bounds")


def batch_options(
    caller: str,
    options: dict[str, Any],
    region: Region,
    confine: bool,
    method: Any,
    key: Any,
    starts: Any = None,
) -> dict[str, Any]:
    """Check the names of `options`, and return all the keyword arguments of the batch."""
    known = inspect.signature(minimize_batch).parameters
    if unknown := [name for name in options if name not in known or name == "starts"]:
        raise TypeError(f"{caller}() got an unexpected keyword argument {unknown[0]!r}.")
    if starts is None and options.get("fixed") is not None and options["fixed"] is not False:
        raise ValueError(
            f"{caller}() draws its starts, so there are no values for `fixed` to hold. Give those "
            "variables equal bounds, or pass your own starts."
        )
    require_concrete((options.get("args"), key))
    return options | {"bounds": region.bounds if confine else None, "method": method, "key": key}


def has_rule(options: dict[str, Any]) -> bool:
    """Whether the user has replaced the default stopping rule."""
    rules = ("gtol", "gtol_rel", "ftol", "xtol", "f_target")
    return any(options.get(rule) is not None for rule in rules)
