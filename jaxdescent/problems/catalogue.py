"""Look problems up by name."""

import copy
import difflib
import numbers

from jaxdescent.problems import assorted, clusters, fitting, large, multimodal, polynomials, valleys
from jaxdescent.problems.problem import Problem

_FIXED = {p.name: p for p in (*polynomials.FIXED, *assorted.FIXED, *valleys.FIXED, *fitting.FIXED)}
# Each of these takes n, and has a default for it.
_SCALABLE = {**large.SCALABLE, **valleys.SCALABLE, **multimodal.SCALABLE, **clusters.SCALABLE}


def names() -> list[str]:
    """Every name that `get` accepts, in alphabetical order.

    Examples:
        >>> import jaxdescent as jd
        >>> "rosenbrock" in jd.problems.names()
        True
    """
    return sorted([*_FIXED, *_SCALABLE])


def get(name: str, n: int | None = None) -> Problem:
    """Return a test problem.

    Every call gives the same `fun` object, so code compiled for it is reused. The box and the
    arrays are the caller's own.

    Args:
        name: One of `names()`.
        n: The number of variables, if the problem's size can be chosen.

    Raises:
        ValueError: If the name is unknown, or the problem has no version with `n` variables.

    Examples:
        >>> import jaxdescent as jd
        >>> problem = jd.problems.get("rastrigin", 3)
        >>> len(problem.box), problem.minimum
        (3, 0.0)
    """
    if n is not None and (isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1):
        raise ValueError(f"n must be a positive integer, got {n!r}.")
    if name in _SCALABLE:
        return _SCALABLE[name]() if n is None else _SCALABLE[name](int(n))
    if name not in _FIXED:
        nearest = difflib.get_close_matches(str(name).lower(), names(), cutoff=0.5)
        hint = f" Did you mean {' or '.join(map(repr, nearest))}?" if nearest else ""
        raise ValueError(f"Unknown problem {name!r}.{hint} problems.names() lists them all.")
    problem = _FIXED[name]
    if n not in (None, problem.n):
        raise ValueError(f"{name!r} has a fixed size of {problem.n} variables, got n={n}.")
    return copy.deepcopy(problem)
